//! `node.json`: whose a data directory is, whom that node has met, and which epochs it knows of.

use std::io;
use std::path::Path;

use bpaxos_wire::hash::hash;
use bpaxos_wire::level;
use serde::{Deserialize, Serialize};

use super::Folder;
use crate::cluster::KnownEpochs;
use crate::protocol::membership::{REPLACE_NODE, Record, Roster};

pub(super) const MANIFEST: &str = "node.json";
const NEW_MANIFEST: &str = "node.json.new";
const MAX_MANIFEST_BYTES: u64 = 1 << 20;

/// The format is the feature level that the directory needs. These two fields never change, so that
/// any program can refuse a later one.
#[derive(Deserialize)]
struct Format {
    format: u32,
    needs: Option<String>,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Manifest {
    pub format: u32,
    /// The first version of bpaxos that reads this format, from format 2 on.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub needs: Option<String>,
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
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub retired: Vec<u64>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub has_voted: bool,
    /// The hash of this file's compact JSON, with 0 here.
    pub checksum: u64,
}

impl Manifest {
    fn proper_checksum(&self) -> u64 {
        hash(&serde_json::to_vec(&Manifest { checksum: 0, ..self.clone() }).unwrap_or_default())
    }

    /// Its incarnation is 0 if it has none.
    pub fn into_record(self) -> Record {
        let Manifest { cluster, node: name, roster, outlook: known, retired, has_voted, .. } = self;
        let (first, incarnation) = ((self.membership, self.epoch), self.incarnation.unwrap_or(0));
        Record { cluster, name, first, roster, incarnation, retired, has_voted, known }
    }

    pub fn write(record: &Record, folder: &dyn Folder) -> io::Result<()> {
        let format = record.level();
        let needs = level::first_version(format).filter(|_| format > level::FIRST);
        let Record { cluster, name, first, roster, incarnation, retired, has_voted, known } =
            record.clone();
        let mut manifest = Manifest {
            format,
            needs: needs.map(str::to_owned),
            cluster,
            membership: first.0,
            epoch: first.1,
            node: name,
            roster,
            incarnation: Some(incarnation),
            outlook: known,
            retired,
            has_voted,
            checksum: 0,
        };
        manifest.checksum = manifest.proper_checksum();
        let text = format!("{}\n", serde_json::to_string_pretty(&manifest)?);
        folder.replace(MANIFEST, NEW_MANIFEST, text.as_bytes())
    }

    pub fn read(folder: &dyn Folder) -> io::Result<Manifest> {
        let bytes = folder.open(MANIFEST)?.read(0, MAX_MANIFEST_BYTES)?;
        if let Ok(Format { format, needs }) = serde_json::from_slice(&bytes)
            && format > level::NEWEST
        {
            let needs = needs.map_or("a later bpaxos".to_owned(), |version| {
                format!("bpaxos {version:?} or later")
            });
            return Err(io::Error::other(format!(
                "it has format {format}, and this program reads up to {}; it needs {needs}",
                level::NEWEST
            )));
        }
        let is_sound = |known: &KnownEpochs| known.check().is_ok();
        (serde_json::from_slice::<Manifest>(&bytes).ok())
            .filter(|manifest| manifest.checksum == manifest.proper_checksum())
            .filter(|manifest| manifest.outlook.iter().all(is_sound))
            .ok_or_else(|| io::Error::other(format!("{MANIFEST} is damaged; {REPLACE_NODE}")))
    }
}

/// The name of the cluster that the directory at `path` belongs to, as far as it can still be read.
pub(crate) fn cluster_of(path: &Path) -> Option<String> {
    let bytes = crate::util::read_at_most(&path.join(MANIFEST), MAX_MANIFEST_BYTES).ok()?;
    let manifest: serde_json::Value = serde_json::from_slice(&bytes).ok()?;
    manifest["cluster"].as_str().map(str::to_owned)
}
