//! Prepares and opens a node's data: a directory on disk, or its stand-in in memory.

use std::io;
use std::path::Path;
use std::sync::Arc;

use bpaxos_wire::level;

use super::error::{NodeError, find};
use super::options::NodeOptions;
use crate::cluster::{Charter, Cluster, KnownEpochs, Member, Profile, Storage};
use crate::machine::{MachineType, name};
use crate::net::dial;
use crate::protocol::Config;
use crate::protocol::membership::Record;
use crate::protocol::replica::checkpoint::Image;
use crate::storage::backup::Backup;
use crate::storage::checkpoints::CheckpointFiles;
use crate::storage::directory::{Directory, other_members};
use crate::storage::lock::{self, Lock};
use crate::storage::watched::{Calls, Watched};
use crate::storage::{Folder, MemoryFolder, label};
use crate::store::Store;
use crate::util::random;

/// The directory stays locked for as long as any thread holds this.
pub(super) struct Data {
    pub directory: Directory,
    /// The calls to the disk that are under way. None for a directory in memory.
    pub calls: Option<Calls>,
    lock: Option<Lock>,
}

fn data_error(path: &Path) -> impl Fn(io::Error) -> NodeError {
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
pub(super) fn prepare(
    cluster: &Cluster,
    name: &str,
    path: &Path,
    is_joiner: bool,
    add: impl FnOnce(&Directory) -> io::Result<()>,
) -> Result<(), NodeError> {
    find(cluster, name)?;
    if cluster.storage == Storage::Memory {
        return Err(no_disk());
    }
    let fill = |folder| {
        let directory = Directory(folder);
        add(&directory)?;
        directory.create(&Record::new(&cluster.charter(), name, is_joiner, random()))
    };
    lock::initialise(path, fill).map_err(data_error(path))
}

pub(super) fn restore(
    cluster: &Cluster,
    name: &str,
    data: &Path,
    path: &Path,
) -> Result<(), NodeError> {
    let member = &cluster.nodes[find(cluster, name)?];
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
    prepare(&cluster, name, data, false, |directory| {
        if !member.is_replica() {
            return Ok(());
        }
        let image = Image::without_sessions(backup.snapshot(), &config);
        // Saving asks nothing of the machine's type.
        let (folder, machine) = (directory.folder_of(&config.charter), MachineType::of::<Store>());
        CheckpointFiles::new(folder, config, machine).save(image).map(drop)
    })
}

impl Data {
    pub fn open(
        file: &Cluster,
        me: &Member,
        options: &NodeOptions,
    ) -> Result<(Data, Record), NodeError> {
        let is_wanted = |path: &&Path| me.stores_data() || lock::is_initialised(path);
        match (file.storage, options.data.as_deref()) {
            (Storage::Memory, Some(_)) => Err(no_disk()),
            (Storage::Disk, None) if me.stores_data() => {
                Err(NodeError::Usage(needs_directory(&me.name)))
            }
            (_, path) => match path.filter(is_wanted) {
                Some(path) => Data::on_disk(file, me, path).map_err(data_error(path)),
                None => {
                    let directory = Directory(Arc::new(MemoryFolder::default()));
                    let record = Record::new(&file.charter(), &me.name, options.join, random());
                    directory.create(&record)?;
                    Ok((Data { directory, calls: None, lock: None }, record))
                }
            },
        }
    }

    fn on_disk(file: &Cluster, me: &Member, path: &Path) -> io::Result<(Data, Record)> {
        let (lock, calls) = (lock::open(path)?, Calls::default());
        let folder = Watched { inner: Arc::clone(&lock.folder), calls: calls.clone() };
        let directory = Directory(Arc::new(folder));
        let record = directory.open(&file.charter(), &me.name)?;
        Ok((Data { directory, calls: Some(calls), lock: Some(lock) }, record))
    }

    /// Refuses a replica's directory that is another state machine's. Returns it if it has yet to be labelled.
    pub fn check_label(
        &self,
        me: &Member,
        own: &str,
    ) -> Result<Option<Arc<dyn Folder>>, NodeError> {
        let Some(lock) = self.lock.as_ref().filter(|_| me.is_replica()) else { return Ok(None) };
        let check = || match label::read(&*self.directory.0)? {
            Some(known) if !name::may_mix(&known, own) => Err(io::Error::other(format!(
                "it holds {}, and this program runs {}; start the program that it belongs to, or if \
                 this is that program, delete machine.json",
                name::describe(&known),
                name::describe(own)
            ))),
            known => Ok(known.is_none_or(|known| known.is_empty() && !own.is_empty())),
        };
        let is_due = check().map_err(data_error(&lock.folder.path("")))?;
        Ok(is_due.then(|| Arc::clone(&self.directory.0)))
    }

    /// A directory of a first epoch fits no other `file`, unless the cluster has changed meanwhile.
    pub fn catch_up_with(&self, file: &Cluster, record: Record) -> Result<Record, NodeError> {
        let own = record.profile(level::NEWEST);
        let is_misfit = |current: &&Charter| {
            !own.is_joiner && current.is_founding() && current.shape() != file.charter().shape()
        };
        let Some(current) = record.current().filter(is_misfit) else { return Ok(record) };
        let peers = current.nodes.iter().chain(&file.nodes).filter(|peer| peer.name != own.name);
        let profiles = dial::ask_all(peers, |peer| dial::exchange(file, peer, None));
        let is_usable = |news: &&KnownEpochs| {
            own.learns_from(news) && news.current.epoch.level <= level::NEWEST
        };
        let news = profiles.iter().flatten().filter_map(Profile::reliable_news).filter(is_usable);
        let adopt = |news: &KnownEpochs| {
            let mut next = record.clone();
            next.adopt(news.clone());
            self.directory.save(&record, &next).map(|()| next)
        };
        let path = self.lock.as_ref().map(|lock| lock.folder.path("")).unwrap_or_default();
        (news.max_by_key(|news| news.rank()).ok_or_else(other_members).and_then(adopt))
            .map_err(data_error(&path))
    }
}
