//! Prepares and opens a node's data: a directory on disk, or its stand-in in memory.

use std::io;
use std::path::Path;
use std::sync::Arc;

use super::{Node, NodeError, NodeOptions, find};
use crate::cluster::{Cluster, Member, Storage};
use crate::machine::MachineType;
use crate::protocol::Config;
use crate::protocol::replica::checkpoint::Image;
use crate::storage::backup::Backup;
use crate::storage::checkpoints::CheckpointFiles;
use crate::storage::directory::{Directory, folder_of};
use crate::storage::lock::{self, Lock};
use crate::storage::{Folder, MemoryFolder};
use crate::store::Store;

pub(super) struct Data {
    pub directory: Directory,
    lock: Option<Lock>,
}

pub(super) fn data_error(path: &Path) -> impl Fn(io::Error) -> NodeError {
    move |error| NodeError::Failed(format!("data directory {path:?}: {error}"))
}

fn no_disk() -> NodeError {
    let problem = "the cluster file says storage = \"memory\", so there is no data directory; \
                   leave it out, or set storage = \"disk\"";
    NodeError::Usage(problem.to_owned())
}

pub(super) fn needs_directory(name: &str) -> String {
    format!(
        "node {name:?} stores to disk: prepare a directory with `bpaxos init` and pass it as --data, \
         or set storage = \"memory\" in the cluster file"
    )
}

/// `add` writes what the directory is to hold besides the logs and the manifest, which comes last.
fn prepare(
    cluster: &Cluster,
    name: &str,
    path: &Path,
    is_joiner: bool,
    add: impl FnOnce(&Arc<dyn Folder>) -> io::Result<()>,
) -> Result<(), NodeError> {
    find(cluster, name)?;
    if cluster.storage == Storage::Memory {
        return Err(no_disk());
    }
    let fill = |folder| {
        add(&folder)?;
        Directory::create(folder, &cluster.charter(), name, is_joiner, crate::util::random())
            .map(drop)
    };
    lock::initialise(path, fill).map_err(data_error(path))
}

impl Node {
    /// Prepares the data directory of the node called `name`. Do this once, before its first start.
    pub fn init(cluster: &Cluster, name: &str, data: impl AsRef<Path>) -> Result<(), NodeError> {
        prepare(cluster, name, data.as_ref(), false, |_| Ok(()))
    }

    /// Like [`Node::init`], for a cluster that runs already. Once started, the node waits until
    /// `bpaxos reconfigure` makes it a member.
    pub fn init_joining(
        cluster: &Cluster,
        name: &str,
        data: impl AsRef<Path>,
    ) -> Result<(), NodeError> {
        prepare(cluster, name, data.as_ref(), true, |_| Ok(()))
    }

    /// Like [`Node::init`], for a new cluster that starts from a file of `bpaxos backup`. Prepare
    /// each of its nodes from the same one.
    pub fn restore(
        cluster: &Cluster,
        name: &str,
        data: impl AsRef<Path>,
        backup: impl AsRef<Path>,
    ) -> Result<(), NodeError> {
        let (member, path) = (&cluster.nodes[find(cluster, name)?], backup.as_ref());
        let backup = Backup::open(path)
            .map_err(|error| NodeError::Failed(format!("backup {path:?}: {error}")))?;
        tracing::info!(cluster = ?backup.head.cluster, backup.head.barrier, "the backup is whole");
        // Only epoch 0 starts from nothing, so no replica can take the empty state for the first.
        let mut cluster = cluster.clone();
        (cluster.epoch.number, cluster.epoch.backup) = (1, backup.id);
        let config = Arc::new(Config::new(&cluster));
        if cluster.storage == Storage::Disk {
            config.charter.check().map_err(NodeError::Usage)?;
        }
        prepare(&cluster, name, data.as_ref(), false, |folder| {
            if !member.is_replica() {
                return Ok(());
            }
            let image = Image::without_sessions(backup.snapshot(), &config);
            // Saving asks nothing of the machine's type.
            let machine = MachineType::of::<Store>();
            CheckpointFiles::new(folder_of(folder, &config.charter), config, machine)
                .save(image)
                .map(drop)
        })
    }
}

impl Data {
    pub fn open(file: &Cluster, me: &Member, options: &NodeOptions) -> Result<Data, NodeError> {
        let is_wanted = |path: &&Path| me.stores_data() || lock::is_initialised(path);
        match (file.storage, options.data.as_deref()) {
            (Storage::Memory, Some(_)) => Err(no_disk()),
            (Storage::Disk, None) if me.stores_data() => {
                Err(NodeError::Usage(needs_directory(&me.name)))
            }
            (_, path) => match path.filter(is_wanted) {
                Some(path) => Data::on_disk(file, me, path).map_err(data_error(path)),
                None => {
                    let (folder, charter) = (Arc::new(MemoryFolder::default()), file.charter());
                    let directory = Directory::create(
                        folder,
                        &charter,
                        &me.name,
                        options.join,
                        crate::util::random(),
                    )?;
                    Ok(Data { directory, lock: None })
                }
            },
        }
    }

    fn on_disk(file: &Cluster, me: &Member, path: &Path) -> io::Result<Data> {
        let lock = lock::open(path)?;
        let directory = Directory::open(Arc::clone(&lock.folder), &file.charter(), &me.name)?;
        Ok(Data { directory, lock: Some(lock) })
    }

    /// Whether it can keep what `member` has to in a cluster with this `storage`.
    pub fn suits(&self, member: &Member, storage: Storage) -> bool {
        self.lock.is_some() || storage == Storage::Memory || !member.stores_data()
    }
}
