//! The requests of `bpaxos reconfigure` and `bpaxos backup`. They block, so each gets a thread.

use std::io::{self, Write};
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use bpaxos_wire::handshake::verdict;
use bpaxos_wire::ids::InstanceSet;

use super::data::Data;
use super::home::Home;
use super::listeners;
use super::reception::{dismiss, welcome};
use super::term::Term;
use crate::cluster::Vetting;
use crate::net::{Channel, dial, listen};
use crate::protocol::replica::Standing;

const MAX_ERRANDS: usize = 8;
const PIECE_BYTES: u64 = 256 << 10;

/// A reader that takes nothing for this long is given up.
const WRITE_TIMEOUT: Duration = Duration::from_secs(30);

pub(super) enum Errand {
    Vet(Arc<Data>, Box<Vetting>),
    /// Send a checkpoint from this barrier or a later one.
    Lend(Arc<Term>, u64),
}

/// Their threads end by themselves.
#[derive(Default)]
pub(super) struct Errands(Vec<JoinHandle<()>>);

impl Errands {
    pub fn start(&mut self, home: &Arc<Home>, errand: Errand, stream: Channel) {
        self.0.retain(|thread| !thread.is_finished());
        if self.0.len() >= MAX_ERRANDS {
            let reason = format!("it has its limit of {MAX_ERRANDS} backups and checks under way");
            return dismiss(stream, verdict::BUSY, reason.as_bytes());
        }
        self.0.extend(home.spawn("errand", move |home| {
            match errand {
                Errand::Vet(data, vetting) => match vet(home, data, &vetting) {
                    Ok(()) => dismiss(stream, verdict::ACCEPTED, &[]),
                    Err(problem) => dismiss(stream, verdict::MISMATCH, problem.as_bytes()),
                },
                // The reader notices that the checkpoint is cut short.
                Errand::Lend(term, barrier) => drop(lend(home, term, barrier, stream)),
            }
            Ok(())
        }));
    }
}

fn vet(home: &Home, data: Arc<Data>, vetting: &Vetting) -> Result<(), String> {
    let Vetting { place, storage, is_moving, peers } = vetting;
    if *storage != home.file.storage {
        return Err(format!("its cluster file says storage = {:?}", home.file.storage.name()));
    } else if !data.suits(place, *storage) {
        return Err(
            "it has no data directory; prepare one with `bpaxos init --join`, and restart \
                    the node with --data"
                .to_owned(),
        );
    } else if *is_moving && home.options.listen.is_some() {
        return Err(format!("it runs with --listen, and does not answer at {}", place.address));
    }
    drop(data);
    if *is_moving {
        listeners::bind(home, &place.address, listen::at_once)
            .map_err(|error| error.to_string())?;
    }
    let answers = dial::ask_all(peers, |peer| dial::exchange(&home.file, peer, None));
    for (peer, answer) in peers.iter().zip(answers) {
        answer.map_err(|error| format!("it cannot reach {}", peer.blame(error)))?;
    }
    Ok(())
}

fn lend(home: &Home, term: Arc<Term>, barrier: u64, mut stream: Channel) -> io::Result<()> {
    let is_sound = || term.status().replica().is_some_and(|own| own.standing == Standing::Sound);
    let Some(checkpoint) = term.checkpoints.since(barrier).filter(|_| is_sound()) else {
        dismiss(stream, verdict::BUSY, b"it has no sound checkpoint that is recent enough");
        return Ok(());
    };
    drop(term);
    stream.stream.set_nonblocking(false)?;
    stream.stream.set_write_timeout(Some(WRITE_TIMEOUT))?;
    stream.write_all(&welcome(verdict::ACCEPTED, InstanceSet::default(), &[]))?;
    let offsets = (0..checkpoint.length()?).step_by(PIECE_BYTES as usize);
    (offsets.take_while(|_| !home.life.is_over()))
        .try_for_each(|offset| stream.write_all(&checkpoint.read(offset, PIECE_BYTES)?))
}
