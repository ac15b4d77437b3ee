//! A node's part in one epoch: its roles there, with their files, shards and connections.

use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use bpaxos_wire::ids::{Instance, Role};
use bpaxos_wire::message::{Fixed, Moved};

use super::admission::Admission;
use super::context::{Address, Context, Mail};
use super::crew::Hand;
use super::data::Data;
use super::helpers::{JobRunner, LogWriter};
use super::home::{self, Home};
use super::{NodeError, shard};
use crate::cluster::{Charter, VOTING_ROLES};
use crate::machine::records::is_damage;
use crate::protocol::Outbox;
use crate::protocol::replica::{Done, Estate};
use crate::status::NodeStatus;
use crate::storage::checkpoints::CheckpointFiles;
use crate::storage::log::Log;

const STATUS_TIMEOUT: Duration = Duration::from_millis(500);

pub(super) struct Term {
    pub context: Arc<Context>,
    pub admission: Arc<Admission>,
    /// It stays empty without a replica.
    pub checkpoints: Arc<CheckpointFiles>,
}

/// A term with its threads. Dropping it ends them.
pub(super) struct Running {
    pub term: Arc<Term>,
    threads: Vec<JoinHandle<()>>,
    is_superseded: bool,
    /// Keeps the directory locked until the last of those threads has ended.
    _data: Arc<Data>,
}

impl Term {
    /// Has one of its leaders find out whether the epoch has ended.
    pub fn sound(&self) {
        if let Some(shard) = self.context.shard_with(Role::Leader) {
            // If the shard is swamped, the client dials again.
            let _ = self.context.shards[shard].mailbox.post(Mail::Rumour);
        }
    }

    pub fn status(&self) -> NodeStatus {
        let ask = |shard: &Address| {
            let (sender, receiver) = crossbeam::channel::bounded(1);
            shard.mailbox.post(Mail::Status(sender)).ok().map(|()| receiver)
        };
        let context = &self.context;
        let answers: Vec<_> = context.shards.iter().filter_map(ask).collect();
        let deadline = Instant::now() + STATUS_TIMEOUT;
        NodeStatus {
            batch_size: context.config.batch_size,
            is_outside: false,
            is_admitted: context.is_admitted(),
            shards: answers
                .iter()
                .filter_map(|answer| answer.recv_deadline(deadline).ok())
                .collect(),
            ..NodeStatus::outside(context.home.options.io.name())
        }
    }
}

impl Running {
    /// Starts the roles of the `node` at that position in `charter`. `elder` is its term in the epoch
    /// before, if it has one.
    pub fn start(
        home: &Arc<Home>,
        data: &Arc<Data>,
        charter: &Charter,
        node: usize,
        elder: Option<&Running>,
    ) -> Result<Running, NodeError> {
        let context = Arc::new(Context::new(home, home.file.under(charter), node)?);
        let (folder, config) = (data.directory.folder_of(charter), Arc::clone(&context.config));
        let elder = elder.map(|elder| Arc::downgrade(&elder.term.checkpoints)).unwrap_or_default();
        let term = Arc::new(Term {
            admission: Admission::new(&context, data),
            checkpoints: Arc::new(CheckpointFiles::new(folder, config, home.machine).after(elder)),
            context: Arc::clone(&context),
        });
        let mut running = Running {
            term: Arc::clone(&term),
            threads: Vec::new(),
            is_superseded: false,
            _data: Arc::clone(data),
        };
        // Every file is read before any role runs, so a node with a damaged log casts no vote.
        let mut crews = Vec::new();
        for (number, address) in context.shards.iter().enumerate() {
            let (mut hands, mut out) = (Vec::new(), Outbox::default());
            for instance in address.instances.iter() {
                hands.extend(running.hire(data, instance, (number, hands.len()), &mut out)?);
            }
            crews.push((hands, out));
        }
        for (number, (hands, out)) in crews.into_iter().enumerate() {
            let name = if hands.len() > 2 { "shard" } else { hands[0].instance.role.name() };
            let credentials = Arc::downgrade(&term.admission);
            running.threads.push(context.spawn(name, move |context| {
                shard::run(context, number, hands, out, credentials)
            })?);
        }
        term.admission.greet_peers(&context)?;
        Ok(running)
    }

    /// Makes one role, with what it has stored. `place` is its shard and its position there.
    fn hire(
        &mut self,
        data: &Data,
        instance: Instance,
        place: (usize, usize),
        out: &mut Outbox,
    ) -> Result<Option<Hand>, NodeError> {
        let (Term { context, checkpoints, .. }, threads) = (&*self.term, &mut self.threads);
        let (config, machine) = (&context.config, context.home.machine);
        let Some(mut actor) =
            crate::baseline::start(instance, config, machine, crate::util::random())
        else {
            return Ok(None);
        };
        let (mut log, mut jobs) = (None, None);
        if config.is_durable && VOTING_ROLES.contains(&instance.role) {
            let (folder, owner) =
                (data.directory.folder_of(&config.charter), data.directory.owner(&config.charter));
            let replay = &mut |segment, records: &[u8]| actor.replay(segment, records);
            let opened = Log::open(Arc::clone(&folder), instance.role, owner, replay);
            let opened = opened.map_err(|error| {
                NodeError::Failed(match is_damage(&error) {
                    true => format!(
                        "{error}. This node will not vote: {}",
                        crate::storage::REPLACE_NODE
                    ),
                    false => format!("cannot open the log in {:?}: {error}", folder.path("")),
                })
            })?;
            log = Some(LogWriter::start(opened, place, context, threads)?);
        } else if instance.role == Role::Replica {
            checkpoints.load()?.into_iter().for_each(|loaded| actor.on_done(loaded, 0, out));
            jobs = Some(JobRunner::start(checkpoints, place.0, context, threads)?);
        }
        Ok(Some(Hand { instance, actor, log, jobs }))
    }

    pub fn charter(&self) -> &Charter {
        &self.term.context.config.charter
    }

    /// Gives its replica the state that the epoch starts from.
    pub fn inherit(&self, estate: Box<Estate>) {
        let context = &self.term.context;
        if let Some(shard) = context.shard_with(Role::Replica) {
            context.deliver(shard, Mail::Done(Done::Inherited(estate)));
        }
    }

    /// Tells its roles and its clients, once, if `later` is past its epoch.
    pub fn supersede(&mut self, later: &Charter) {
        if self.charter().epoch.number < later.epoch.number
            && !std::mem::replace(&mut self.is_superseded, true)
        {
            let (context, mut frame) = (&self.term.context, Vec::new());
            Moved {}.encode(0, 0, &[&later.encode()], &mut frame);
            (0..context.shards.len())
                .for_each(|shard| context.deliver(shard, Mail::Superseded(frame.clone())));
        }
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.term.context.life.end();
        home::join(&mut self.threads);
    }
}
