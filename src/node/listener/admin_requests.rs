//! The requests of `bpaxos reconfigure` and `bpaxos backup`. They block, so each gets a thread.

use std::io::{self, Write};
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use bpaxos_wire::handshake::verdict;
use bpaxos_wire::ids::InstanceSet;

use super::bind::bind;
use crate::cluster::Vetting;
use crate::net::{Channel, dial, listen};
use crate::node::allegiance::rivalry;
use crate::node::epoch_state::EpochState;
use crate::node::state::NodeState;
use crate::node::welcome::{dismiss, welcome};
use crate::protocol::replica::Standing;

const MAX_REQUESTS: usize = 8;
const PIECE_BYTES: u64 = 256 << 10;

/// A reader that takes nothing for this long is given up.
const WRITE_TIMEOUT: Duration = Duration::from_secs(30);

pub(super) enum AdminRequest {
    Vet(Box<Vetting>),
    /// Send a checkpoint from this barrier or a later one.
    Lend(Arc<EpochState>, u64),
}

/// Their threads end by themselves.
#[derive(Default)]
pub(super) struct AdminRequests(Vec<JoinHandle<()>>);

impl AdminRequests {
    pub fn start(&mut self, node: &Arc<NodeState>, request: AdminRequest, stream: Channel) {
        self.0.retain(|thread| !thread.is_finished());
        if self.0.len() >= MAX_REQUESTS {
            let reason = format!("it has its limit of {MAX_REQUESTS} backups and checks under way");
            return dismiss(stream, verdict::BUSY, reason.as_bytes());
        }
        self.0.extend(node.spawn("admin", move |node| {
            match request {
                AdminRequest::Vet(vetting) => match vet(node, &vetting) {
                    Ok(()) => dismiss(stream, verdict::ACCEPTED, &[]),
                    Err(problem) => dismiss(stream, verdict::MISMATCH, problem.as_bytes()),
                },
                // The reader notices that the checkpoint is cut short.
                AdminRequest::Lend(epoch, barrier) => drop(lend(node, epoch, barrier, stream)),
            }
            Ok(())
        }));
    }
}

fn vet(node: &NodeState, vetting: &Vetting) -> Result<(), String> {
    let Vetting { place, storage, is_moving, peers } = vetting;
    if *storage != node.file.storage {
        return Err(format!("its cluster file says storage = {:?}", node.file.storage.name()));
    } else if !node.suits(place, *storage) {
        return Err(
            "it has no data directory; prepare one with `bpaxos init --join`, and restart \
                    the node with --data"
                .to_owned(),
        );
    } else if *is_moving && node.options.listen.is_some() {
        return Err(format!("it runs with --listen, and does not answer at {}", place.address));
    }
    if *is_moving {
        bind(node, &place.address, listen::at_once).map_err(|error| error.to_string())?;
    }
    let answers = dial::ask_all(peers, |peer| dial::exchange(&node.file, peer, None));
    for (peer, answer) in peers.iter().zip(answers) {
        let profile = answer.map_err(|error| format!("it cannot reach {}", peer.blame(error)))?;
        rivalry(place, node.machine.name, peer, &profile).map_or(Ok(()), Err)?;
    }
    Ok(())
}

fn lend(
    node: &NodeState,
    epoch: Arc<EpochState>,
    barrier: u64,
    mut stream: Channel,
) -> io::Result<()> {
    let is_sound = || {
        epoch
            .ask_shards()
            .into_iter()
            .filter_map(|shard| shard.replica)
            .any(|own| own.standing == Standing::Sound)
    };
    let Some(checkpoint) = epoch.checkpoints.since(barrier).filter(|_| is_sound()) else {
        dismiss(stream, verdict::BUSY, b"it has no sound checkpoint that is recent enough");
        return Ok(());
    };
    drop(epoch);
    stream.stream.set_nonblocking(false)?;
    stream.stream.set_write_timeout(Some(WRITE_TIMEOUT))?;
    stream.write_all(&welcome(verdict::ACCEPTED, InstanceSet::default(), &[]))?;
    let offsets = (0..checkpoint.length()?).step_by(PIECE_BYTES as usize);
    (offsets.take_while(|_| !node.life.is_over()))
        .try_for_each(|offset| stream.write_all(&checkpoint.read(offset, PIECE_BYTES)?))
}
