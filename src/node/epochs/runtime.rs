//! A node's part in one epoch: its roles there, with their files and threads.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::thread::JoinHandle;

use bpaxos_wire::U64;
use bpaxos_wire::ids::Role;
use bpaxos_wire::message::{Fixed, Moved, Position};
use crossbeam_channel::Receiver;

use super::witness;
use crate::cluster::Charter;
use crate::machine::Executors;
use crate::net::{Team, release_free_memory};
use crate::node::data::Data;
use crate::node::epoch_state::{EpochState, Mail};
use crate::node::placement;
use crate::node::shard::{self, HostedRole, Positions};
use crate::node::state::{self, NodeState};
use crate::node::worker::Workers;
use crate::protocol::Outbox;
use crate::protocol::membership::Seat;
use crate::protocol::replica::{Done, FinalState};
use crate::storage::log::Owner;
use crate::storage::roles::{Source, StoredRole, log_ends};
use crate::storage::witness::WitnessFile;
use crate::util::random;

/// Dropping it ends its shards and threads.
pub(super) struct Runtime {
    pub state: Arc<EpochState>,
    /// Where its logs ended when they were opened.
    pub start: [u64; 2],
    /// Each shard gives its roles back here when it has ended.
    ends: Vec<Receiver<Vec<HostedRole>>>,
    threads: Vec<JoinHandle<()>>,
    /// Keeps the directory locked until the last of those threads has ended.
    _data: Arc<Data>,
}

/// The roles of each shard, with what they have counted while loading.
fn load_roles(
    state: &EpochState,
    source: &Source<'_>,
) -> io::Result<Vec<(Vec<StoredRole>, Outbox)>> {
    let mut shards = Vec::new();
    for address in &state.shards {
        let (mut roles, mut out) = (Vec::new(), Outbox::default());
        for instance in address.instances.iter() {
            let mut actor = crate::baseline::start(
                instance,
                &state.config,
                state.node.machine.clone(),
                random(),
            );
            if let Some((actor, executors)) = actor.as_mut().zip(state.executors.as_ref()) {
                let team = Arc::<Team>::clone(&executors.team);
                actor.use_executors(Executors::new(team, address.notifier()));
            }
            roles.extend(actor.map(|actor| source.load(instance, actor, &mut out)).transpose()?);
        }
        shards.push((roles, out));
    }
    Ok(shards)
}

impl Runtime {
    /// `elder` is that of the epoch before, if it runs.
    pub fn start(
        node: &Arc<NodeState>,
        (workers, data): (&Workers, &Arc<Data>),
        seat: Seat,
        elder: Option<&Runtime>,
    ) -> io::Result<Runtime> {
        let folder = data.directory.folder_of(&seat.charter);
        let (file, witness) = WitnessFile::open(Arc::clone(&folder), seat.charter.nodes.len());
        let elder = elder.map(|elder| Arc::downgrade(&elder.state.checkpoints)).unwrap_or_default();
        let state =
            Arc::new(EpochState::new(node, workers, seat, Arc::clone(&folder), elder, witness)?);
        let EpochState { seat, config, checkpoints, .. } = &*state;
        let (incarnation, life) = {
            let decider = node.decider();
            (decider.record().incarnation, decider.life)
        };
        let owner = Owner { identity: config.identity, incarnation };
        // Every file is read before any role runs, so a node with a damaged log casts no vote.
        let shards =
            load_roles(&state, &Source { seat, config, folder: &folder, owner, checkpoints })?;
        let start = log_ends(shards.iter().flat_map(|(roles, _)| roles));
        if start != [0; 2] {
            // Replay has held whole segments, and votes that later records have collected.
            release_free_memory();
        }
        state
            .log_ends
            .iter()
            .zip(start)
            .for_each(|(end, start)| end.store(start, Ordering::Release));

        let (threads, _data) = (Vec::new(), Arc::clone(data));
        let mut runtime =
            Runtime { state: Arc::clone(&state), start, ends: Vec::new(), threads, _data };
        let (on_sighting, sightings) = crossbeam_channel::bounded(1);
        let (incarnation, life, start) = (incarnation.into(), life.into(), start.map(U64::new));
        let own = Position { incarnation, life, start, end: start };
        let positions = Positions::new(seat.reports_position().then_some(own), on_sighting);
        if config.is_durable && config.has_guards() {
            runtime.threads.push(state.spawn("witness", move |state| {
                witness::keep(file, &sightings, state);
                Ok(())
            })?);
        }
        for (number, (stored, out)) in shards.into_iter().enumerate() {
            runtime.start_shard(number, stored, out, positions.clone())?;
        }
        placement::log(&state);
        Ok(runtime)
    }

    fn start_shard(
        &mut self,
        number: usize,
        stored: Vec<StoredRole>,
        out: Outbox,
        positions: Positions,
    ) -> io::Result<()> {
        let host = |(position, role)| {
            HostedRole::start(role, (number, position), &self.state, &mut self.threads)
        };
        let hosted = stored.into_iter().enumerate().map(host).collect::<io::Result<_>>()?;
        self.ends.push(shard::start(&self.state, number, hosted, out, positions));
        Ok(())
    }

    pub fn epoch(&self) -> u64 {
        self.state.seat.epoch()
    }

    /// Gives its replica the state that the epoch starts from.
    pub fn inherit(&self, final_state: Box<FinalState>) {
        if let Some(shard) = self.state.shard_with(Role::Replica) {
            self.state.deliver(shard, Mail::Done(Done::Inherited(final_state)));
        }
    }

    /// Tells its roles and its clients of a `later` epoch.
    pub fn supersede(&self, later: &Charter) {
        let mut frame = Vec::new();
        Moved {}.encode(0, 0, &[&later.encode()], &mut frame);
        (0..self.state.shards.len())
            .for_each(|shard| self.state.deliver(shard, Mail::Superseded(frame.clone())));
    }
}

impl Drop for Runtime {
    fn drop(&mut self) {
        self.state.life.end();
        // Closing a log and freeing a state take time that the worker owes to its other tenants.
        self.ends.drain(..).flat_map(|end| end.recv()).flatten().for_each(HostedRole::close);
        state::join(&mut self.threads);
    }
}
