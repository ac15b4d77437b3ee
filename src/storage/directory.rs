//! A node's data directory: whose it is, that only one process uses it, and whom it has met.
//!
//! Each directory has a random *incarnation*. Peers remember it, so that a node which comes back
//! without its promises is refused.

use std::fs::{self, File, TryLockError};
use std::io;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bpaxos_wire::hash::hash;
use bpaxos_wire::ids::Role;
use serde::{Deserialize, Serialize};

use super::log::{Log, Owner};
use super::{DiskFolder, Folder};
use crate::cluster::Cluster;

const MANIFEST: &str = "node.json";
const NEW_MANIFEST: &str = "node.json.new";
const FORMAT: u32 = 1;
const MAX_MANIFEST_BYTES: u64 = 1 << 20;

/// A killed process can keep its lock for a moment while the kernel takes its ring apart.
const LOCK_PATIENCE: Duration = Duration::from_millis(1500);

/// The incarnations that a node knows.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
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

#[derive(Clone, Serialize, Deserialize)]
struct Manifest {
    format: u32,
    cluster: String,
    membership: u64,
    epoch: u64,
    node: String,
    roster: Roster,
    /// The hash of this file's compact JSON, with 0 here.
    checksum: u64,
}

impl Manifest {
    fn proper_checksum(&self) -> u64 {
        hash(&serde_json::to_vec(&Manifest { checksum: 0, ..self.clone() }).unwrap_or_default())
    }
}

pub(crate) struct Directory {
    pub folder: Arc<dyn Folder>,
    manifest: Manifest,
    pub owner: Owner,
    _lock: File,
}

/// The roles that keep a log.
pub(crate) const VOTING_ROLES: [Role; 2] = [Role::Dependency, Role::Acceptor];

fn lock(path: &Path) -> io::Result<File> {
    let (directory, start) = (File::open(path)?, Instant::now());
    loop {
        match directory.try_lock() {
            Ok(()) => return Ok(directory),
            Err(TryLockError::Error(error)) => return Err(error),
            Err(TryLockError::WouldBlock) if start.elapsed() > LOCK_PATIENCE => {
                return Err(io::Error::other(
                    "it is in use by another process; stop that one, or give this node its own",
                ));
            }
            Err(TryLockError::WouldBlock) => std::thread::sleep(Duration::from_millis(20)),
        }
    }
}

fn write_manifest(folder: &dyn Folder, manifest: &Manifest) -> io::Result<()> {
    let manifest = Manifest { checksum: manifest.proper_checksum(), ..manifest.clone() };
    let blob = folder.create(NEW_MANIFEST)?;
    blob.write_at(format!("{}\n", serde_json::to_string_pretty(&manifest)?).as_bytes(), 0)?;
    blob.sync()?;
    folder.rename(NEW_MANIFEST, MANIFEST)?;
    folder.sync()
}

fn read_manifest(folder: &dyn Folder) -> io::Result<Manifest> {
    let bytes = folder.open(MANIFEST)?.read(0, MAX_MANIFEST_BYTES)?;
    if let Ok(Format { format }) = serde_json::from_slice(&bytes)
        && format != FORMAT
    {
        return Err(io::Error::other(format!(
            "it has format {format}, and this program reads {FORMAT}; run the bpaxos that wrote it"
        )));
    }
    (serde_json::from_slice::<Manifest>(&bytes).ok())
        .filter(|manifest| manifest.checksum == manifest.proper_checksum())
        .ok_or_else(|| io::Error::other(format!("{MANIFEST} is damaged; {}", crate::REPLACE_NODE)))
}

impl Directory {
    pub fn is_initialised(path: &Path) -> bool {
        path.join(MANIFEST).exists()
    }

    /// Prepares a missing or empty directory for `node`.
    pub fn init(path: &Path, cluster: &Cluster, node: usize, incarnation: u64) -> io::Result<()> {
        fs::create_dir_all(path)?;
        let (_lock, folder) = (lock(path)?, DiskFolder(path.to_owned()));
        if let Some(name) = folder.list()?.iter().find(|name| *name != "lost+found") {
            return Err(io::Error::other(match Directory::is_initialised(path) {
                true => "it is initialised already; start its node with `bpaxos node`".to_owned(),
                false => format!("it is not empty (it holds {name:?}); name an empty or new one"),
            }));
        }
        let (identity, member) = (cluster.identity(), &cluster.nodes[node]);
        for role in VOTING_ROLES.into_iter().filter(|role| member.roles.contains(role)) {
            Log::create(&folder, role, &Owner { identity, incarnation })?;
        }

        let manifest = Manifest {
            format: FORMAT,
            cluster: cluster.name.clone(),
            membership: identity.membership.get(),
            epoch: identity.epoch.get(),
            node: member.name.clone(),
            roster: Roster::new(cluster.nodes.len(), node, incarnation),
            checksum: 0,
        };
        write_manifest(&folder, &manifest)?;
        // The directory, and any that were made on the way to it, must outlive a power cut too. One
        // that cannot be opened was not made here.
        let parents = fs::canonicalize(path)?;
        let parents = parents.ancestors().skip(1).filter_map(|parent| File::open(parent).ok());
        parents.for_each(|parent| drop(parent.sync_all()));
        Ok(())
    }

    /// Locks the directory, and checks that it is the one of `node`.
    pub fn open(path: &Path, cluster: &Cluster, node: usize) -> io::Result<Directory> {
        if !Directory::is_initialised(path) {
            return Err(io::Error::other(format!(
                "it is missing or not initialised. For a node that has never run, run `bpaxos init`. \
                 Otherwise check the path and the mount; if the data is lost, {}",
                crate::REPLACE_NODE
            )));
        }
        let (_lock, folder) = (lock(path)?, Arc::new(DiskFolder(path.to_owned())));
        let manifest = read_manifest(&*folder)?;
        let (identity, name) = (cluster.identity(), &cluster.nodes[node].name);
        let problem = if manifest.cluster != cluster.name {
            format!("it belongs to cluster {:?}, not {:?}", manifest.cluster, cluster.name)
        } else if manifest.node != *name {
            format!("it belongs to node {:?}, not {name:?}", manifest.node)
        } else if identity.membership != manifest.membership
            || manifest.roster.incarnations.len() != cluster.nodes.len()
        {
            "it was made for other nodes, roles or faults than the cluster file has".to_owned()
        } else {
            let owner = Owner { identity, incarnation: manifest.roster.incarnations[node] };
            return Ok(Directory { folder, manifest, owner, _lock });
        };
        Err(io::Error::other(format!(
            "{problem}; use the directory, name and cluster file that `bpaxos init` was given"
        )))
    }

    pub fn roster(&self) -> &Roster {
        &self.manifest.roster
    }

    pub fn save_roster(&self, roster: &Roster) -> io::Result<()> {
        write_manifest(&*self.folder, &Manifest { roster: roster.clone(), ..self.manifest.clone() })
    }
}
