//! `node.json`: whose a data directory is, whom that node has met, and which epochs it knows of.

use std::io;
use std::path::Path;

use bpaxos_wire::hash::hash;
use serde::{Deserialize, Serialize};

use super::Folder;
use crate::cluster::KnownEpochs;

pub(super) const MANIFEST: &str = "node.json";
const NEW_MANIFEST: &str = "node.json.new";
const FORMAT: u32 = 1;
const MAX_MANIFEST_BYTES: u64 = 1 << 20;

/// The incarnations that a node knows in the first epoch.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Roster {
    /// One for each node, its own included, or 0 where it knows none.
    pub incarnations: Vec<u64>,
    /// Whether enough peers have recorded its own for it to vote.
    pub is_admitted: bool,
}

impl Roster {
    pub fn new(nodes: usize, node: usize, incarnation: u64) -> Roster {
        let mut incarnations = vec![0; nodes];
        incarnations[node] = incarnation;
        Roster { incarnations, is_admitted: false }
    }
}

#[derive(Serialize, Deserialize)]
struct Format {
    format: u32,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Manifest {
    pub format: u32,
    pub cluster: String,
    /// These two are from the identity of the epoch that the directory was made for. A joiner has 0.
    pub membership: u64,
    pub epoch: u64,
    pub node: String,
    pub roster: Roster,
    /// Where these two are missing, they follow from the roster and the cluster file.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub incarnation: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub outlook: Option<KnownEpochs>,
    /// The hash of this file's compact JSON, with 0 here.
    pub checksum: u64,
}

impl Manifest {
    fn proper_checksum(&self) -> u64 {
        hash(&serde_json::to_vec(&Manifest { checksum: 0, ..self.clone() }).unwrap_or_default())
    }

    pub fn write(&self, folder: &dyn Folder) -> io::Result<()> {
        let mut manifest = Manifest { format: FORMAT, ..self.clone() };
        manifest.checksum = manifest.proper_checksum();
        let blob = folder.create(NEW_MANIFEST)?;
        blob.write_at(format!("{}\n", serde_json::to_string_pretty(&manifest)?).as_bytes(), 0)?;
        blob.sync()?;
        folder.rename(NEW_MANIFEST, MANIFEST)?;
        folder.sync()
    }

    pub fn read(folder: &dyn Folder) -> io::Result<Manifest> {
        let bytes = folder.open(MANIFEST)?.read(0, MAX_MANIFEST_BYTES)?;
        if let Ok(Format { format }) = serde_json::from_slice(&bytes)
            && format != FORMAT
        {
            return Err(io::Error::other(format!(
                "it has format {format}, and this program reads {FORMAT}; run the bpaxos that wrote it"
            )));
        }
        // The first epoch comes from a cluster file, which may list more nodes than a change can.
        let is_sound = |outlook: &KnownEpochs| match outlook.current.is_founding() {
            true => outlook.current.check_members().is_ok() && outlook.is_settled(),
            false => outlook.check().is_ok(),
        };
        (serde_json::from_slice::<Manifest>(&bytes).ok())
            .filter(|manifest| manifest.checksum == manifest.proper_checksum())
            .filter(|manifest| manifest.outlook.iter().all(is_sound))
            .ok_or_else(|| {
                io::Error::other(format!("{MANIFEST} is damaged; {}", crate::storage::REPLACE_NODE))
            })
    }
}

/// The name of the cluster that the directory at `path` belongs to, as far as it can still be read.
pub(crate) fn cluster_of(path: &Path) -> Option<String> {
    let bytes = crate::util::read_at_most(&path.join(MANIFEST), MAX_MANIFEST_BYTES).ok()?;
    let manifest: serde_json::Value = serde_json::from_slice(&bytes).ok()?;
    manifest["cluster"].as_str().map(str::to_owned)
}
