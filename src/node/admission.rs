//! Keeps a node that has lost its promises, or that has another cluster's, from taking part.
//!
//! Each acceptor and dependency node has a random incarnation, and every node keeps a roster of the
//! first that it has heard of under each name. Two nodes connect only if their rosters agree.
//!
//! Voters also greet each other at every start. A new incarnation stays silent until it has tried
//! them all, and enough have recorded it to form a quorum with it. It stops when it learns that its
//! name belongs to another.
//!
//! That is for the first epoch. The charter of any later one names its incarnations.

use std::io;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use bpaxos_wire::U64;
use bpaxos_wire::handshake::{Hello, purpose};
use zerocopy::FromBytes;

use super::context::Context;
use super::data::Data;
use crate::cluster::{Cluster, Member, Storage, VOTING_ROLES};
use crate::net::dial;
use crate::net::links::Credentials;
use crate::storage::Roster;
use crate::util::locked;

const FIRST_REST: Duration = Duration::from_millis(5);
const LAST_REST: Duration = Duration::from_millis(500);

#[derive(Clone, Copy, PartialEq)]
enum Greeted {
    NotYet,
    InVain,
    /// It works in a later epoch or with other members, so the cluster must not be founded again.
    Elsewhere,
    /// Each knows the other by another incarnation, so one of the two is from another cluster.
    Estranged,
    Recorded,
}

pub(super) struct Admission {
    cluster: Arc<Cluster>,
    node: usize,
    /// Where the roster is kept, in the first epoch.
    data: Option<Arc<Data>>,
    state: Mutex<(Roster, Vec<Greeted>)>,
}

fn works_elsewhere(context: &Context, peer: usize, refusal: &io::Error) -> bool {
    let profile = || dial::exchange(&context.cluster, &context.cluster.nodes[peer], None);
    dial::moved_to(refusal).is_some()
        || (refusal.kind() == dial::MISMATCH && profile().is_ok_and(|profile| profile.is_admitted))
}

impl Admission {
    pub fn new(context: &Context, data: &Arc<Data>) -> Arc<Admission> {
        let (nodes, me) = (&context.cluster.nodes, context.node);
        let is_founding = context.config.charter.is_founding();
        let roster = match is_founding {
            true => data.directory.roster(),
            false => Roster {
                incarnations: nodes.iter().map(|node| node.incarnation).collect(),
                is_admitted: true,
            },
        };
        if roster.is_admitted || !nodes[me].votes() {
            context.admit();
        }
        let greeted = |(node, member): (usize, &Member)| match is_founding
            && member.votes()
            && nodes[me].votes()
            && node != me
        {
            true => Greeted::NotYet,
            false => Greeted::Recorded,
        };
        let state = Mutex::new((roster, nodes.iter().enumerate().map(greeted).collect()));
        let data = is_founding.then(|| Arc::clone(data));
        Arc::new(Admission { cluster: Arc::clone(&context.cluster), node: me, data, state })
    }

    /// Starts a thread for each peer. They end by themselves, and do not keep the directory locked.
    pub fn greet_peers(self: &Arc<Self>, context: &Arc<Context>) -> io::Result<()> {
        let greeted = locked(&self.state).1.clone();
        for peer in (0..greeted.len()).filter(|&peer| greeted[peer] == Greeted::NotYet) {
            let from_node = (self.node as u16).into();
            let hello = Hello { from_node, ..dial::hello(&self.cluster, purpose::GREETING, peer) };
            let (admission, own) = (Arc::downgrade(self), self.present());
            context.spawn("greet", move |context| {
                let mut rest = FIRST_REST;
                loop {
                    let answer = dial::dial(&context.cluster, &hello, &own);
                    let is_elsewhere =
                        answer.as_ref().is_err_and(|error| works_elsewhere(context, peer, error));
                    let Some(admission) = admission.upgrade() else { return Ok(()) };
                    let is_done = admission.on_answer(
                        context,
                        peer,
                        answer.map(|answer| answer.tail),
                        is_elsewhere,
                    )?;
                    drop(admission);
                    if is_done || !context.life.sleep(rest) {
                        return Ok(());
                    }
                    rest = LAST_REST.min(rest * 2);
                }
            })?;
        }
        Ok(())
    }

    /// Only the incarnations of voters count: other nodes may come back without anything.
    fn read(&self, tail: &[u8]) -> io::Result<Vec<u64>> {
        let nodes = &self.cluster.nodes;
        let told = <[U64]>::ref_from_bytes_with_elems(tail, nodes.len())
            .map_err(|_| io::Error::new(dial::MISMATCH, "the roster is malformed"))?;
        Ok(told
            .iter()
            .zip(nodes)
            .map(|(told, node)| if node.votes() { told.get() } else { 0 })
            .collect())
    }

    /// Takes in what `theirs` adds, unless it contradicts. A change counts only once it is on disk.
    fn merge(&self, roster: &mut Roster, theirs: &[u64], is_admitted: bool) -> io::Result<()> {
        let mut merged = Roster { is_admitted, ..roster.clone() };
        for ((known, &told), node) in
            merged.incarnations.iter_mut().zip(theirs).zip(&self.cluster.nodes)
        {
            if *known != 0 && told != 0 && *known != told {
                let problem = format!(
                    "the two know node {:?} with different data, so one of them is left over from \
                     another cluster, or from an earlier run of this one in memory; stop that one",
                    node.name
                );
                return Err(io::Error::new(dial::MISMATCH, problem));
            }
            *known = told.max(*known);
        }
        if let Some(data) = self.data.as_ref().filter(|_| merged != *roster) {
            data.directory.save_roster(&merged)?;
        }
        *roster = merged;
        Ok(())
    }

    /// Records a peer that greets, if it can. From the roster that is returned, the peer can tell.
    pub fn on_greeting(&self, tail: &[u8]) -> io::Result<Vec<u8>> {
        match self.accept(tail) {
            Err(error) if error.kind() != dial::MISMATCH => Err(error),
            _ => Ok(self.present()),
        }
    }

    /// Returns whether `peer` has recorded this node.
    fn on_answer(
        &self,
        context: &Context,
        peer: usize,
        answer: io::Result<Vec<u8>>,
        is_elsewhere: bool,
    ) -> Result<bool, String> {
        let (roster, greeted) = &mut *locked(&self.state);
        let (nodes, me) = (&self.cluster.nodes, self.node);
        let before = greeted[peer];
        greeted[peer] = if is_elsewhere || before == Greeted::Elsewhere && answer.is_err() {
            Greeted::Elsewhere
        } else {
            Greeted::InVain
        };
        if is_elsewhere && before != Greeted::Elsewhere && !roster.is_admitted {
            tracing::warn!(
                peer = ?nodes[peer].name,
                "the cluster runs already, and does not know this node's data; to make it a member, \
                 run `bpaxos reconfigure`"
            );
        }
        let outcome = answer.and_then(|tail| self.read(&tail));
        let mut outcome = match outcome {
            Ok(theirs) if ![0, roster.incarnations[me]].contains(&theirs[me]) => {
                greeted[peer] = Greeted::Estranged;
                let is_trusted = [0, theirs[peer]].contains(&roster.incarnations[peer]);
                let estranged =
                    greeted.iter().filter(|&&other| other == Greeted::Estranged).count();
                let is_outvoted = 2 * estranged > nodes.iter().filter(|node| node.votes()).count();
                return if is_trusted || is_outvoted {
                    Err(self.refusal(&nodes[peer].name))
                } else {
                    Ok(false)
                };
            }
            Ok(theirs) => self.merge(roster, &theirs, roster.is_admitted).map(|()| theirs[me] != 0),
            Err(error) => Err(error),
        };
        if let Ok(true) = outcome {
            greeted[peer] = Greeted::Recorded;
        }
        let has_quorum = |role| {
            let recorded = (nodes.iter().zip(&*greeted)).filter(|(node, greeted)| {
                node.roles.contains(&role) && **greeted == Greeted::Recorded
            });
            !nodes[me].roles.contains(&role)
                || recorded.count() >= self.cluster.membership.quorum(role)
        };
        if !roster.is_admitted
            && !greeted.iter().any(|other| matches!(other, Greeted::NotYet | Greeted::Elsewhere))
            && VOTING_ROLES.into_iter().all(has_quorum)
        {
            outcome = self.merge(roster, &[], true).inspect(|()| context.admit()).and(outcome);
        }
        if let Err(error) = &outcome
            && before == Greeted::NotYet
            && !dial::is_passing(error)
        {
            tracing::warn!(peer = ?nodes[peer].name, %error, "cannot greet a peer; trying again");
        }
        Ok(outcome.unwrap_or(false))
    }

    fn refusal(&self, peer: &str) -> String {
        match self.cluster.storage {
            Storage::Memory => format!(
                "refused by node {peer:?}: this node ran before, and with storage = \"memory\" it has \
                 forgotten its promises. Start it with --join and run `bpaxos reconfigure`. Or else: \
                 Stop every node and start them all again"
            ),
            Storage::Disk => format!(
                "refused by node {peer:?}: it knows this node with another data directory, and this \
                 one lacks its promises. Start it with the original; if that is lost, {}",
                crate::storage::REPLACE_NODE
            ),
        }
    }
}

impl Credentials for Admission {
    fn present(&self) -> Vec<u8> {
        locked(&self.state).0.incarnations.iter().flat_map(|known| known.to_le_bytes()).collect()
    }

    fn accept(&self, tail: &[u8]) -> io::Result<()> {
        let (roster, _) = &mut *locked(&self.state);
        self.merge(roster, &self.read(tail)?, roster.is_admitted)
    }
}
