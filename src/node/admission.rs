//! Keeps a node that has lost its promises from voting.
//!
//! Acceptors and dependency nodes greet each other at every start, and remember the first
//! incarnation that they meet under each name. A new incarnation stays silent until it has tried all
//! of them and enough have recorded it to form a quorum with it. It stops as soon as any knows its
//! name by another incarnation.

use std::io;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use bpaxos_wire::U64;
use bpaxos_wire::handshake::{Hello, purpose};
use zerocopy::{FromBytes, IntoBytes};

use super::context::{Context, lock};
use crate::cluster::Member;
use crate::net::dial;
use crate::storage::directory::{Directory, Roster, VOTING_ROLES};

const FIRST_REST: Duration = Duration::from_millis(5);
const LAST_REST: Duration = Duration::from_millis(500);

#[derive(Clone, Copy, PartialEq)]
enum Greeted {
    NotYet,
    InVain,
    Recorded,
}

pub(super) struct Admission {
    directory: Option<Arc<Directory>>,
    state: Mutex<(Roster, Vec<Greeted>)>,
}

pub(super) fn votes(member: &Member) -> bool {
    VOTING_ROLES.iter().any(|role| member.roles.contains(role))
}

impl Admission {
    /// Without a directory, each process is a new incarnation.
    pub fn new(context: &Context, directory: Option<Arc<Directory>>) -> Arc<Admission> {
        let nodes = &context.cluster.nodes;
        let fresh = || {
            let mut incarnations = vec![0; nodes.len()];
            incarnations[context.node] = crate::random();
            Roster { incarnations, is_admitted: false }
        };
        let roster = directory.as_ref().map_or_else(fresh, |directory| directory.roster().clone());
        if roster.is_admitted || !votes(&nodes[context.node]) {
            context.admit();
        }
        let greeted = |(node, member)| match votes(member) && node != context.node {
            true => Greeted::NotYet,
            false => Greeted::Recorded,
        };
        let greeted = nodes.iter().enumerate().map(greeted).collect();
        Arc::new(Admission { directory, state: Mutex::new((roster, greeted)) })
    }

    /// Starts a thread for each peer. They end by themselves, and do not keep the directory locked.
    pub fn greet_peers(self: &Arc<Self>, context: &Arc<Context>) -> io::Result<()> {
        let nodes = &context.cluster.nodes;
        let incarnation = lock(&self.state).0.incarnations[context.node];
        for peer in (0..nodes.len()).filter(|&peer| peer != context.node) {
            if !votes(&nodes[context.node]) || !votes(&nodes[peer]) {
                continue;
            }
            let hello = Hello {
                from_node: (context.node as u16).into(),
                sender: incarnation.into(),
                ..dial::hello(&context.cluster, purpose::GREETING, peer)
            };
            let admission = Arc::downgrade(self);
            context.spawn("greet", move |context| {
                let mut rest = FIRST_REST;
                loop {
                    let answer = dial::dial(&context.cluster.nodes[peer].address, &hello);
                    let Some(admission) = admission.upgrade() else { return Ok(()) };
                    let is_done =
                        admission.on_answer(context, peer, answer.map(|answer| answer.tail))?;
                    drop(admission);
                    if is_done || !context.sleep(rest) {
                        return Ok(());
                    }
                    rest = LAST_REST.min(rest * 2);
                }
            })?;
        }
        Ok(())
    }

    /// A change counts only once it is on disk.
    fn change(&self, roster: &mut Roster, changed: Roster) -> io::Result<()> {
        if let Some(directory) = self.directory.as_ref().filter(|_| changed != *roster) {
            directory.save_roster(&changed)?;
        }
        *roster = changed;
        Ok(())
    }

    /// Records a peer that greets, unless another incarnation has its name. Returns the roster.
    pub fn on_greeting(
        &self,
        context: &Context,
        peer: usize,
        incarnation: u64,
    ) -> io::Result<Vec<u8>> {
        let (roster, _) = &mut *lock(&self.state);
        let mut changed = roster.clone();
        if roster.incarnations[peer] == 0 {
            changed.incarnations[peer] = incarnation;
        } else if roster.incarnations[peer] != incarnation && context.may_warn() {
            let peer = &context.cluster.nodes[peer].name;
            tracing::warn!(?peer, "refused a node that has come back without its data");
        }
        self.change(roster, changed)?;
        Ok(roster
            .incarnations
            .iter()
            .map(|&known| U64::new(known))
            .collect::<Vec<U64>>()
            .as_bytes()
            .to_vec())
    }

    /// Returns whether `peer` has recorded this node.
    fn on_answer(
        &self,
        context: &Context,
        peer: usize,
        answer: io::Result<Vec<u8>>,
    ) -> Result<bool, String> {
        let (roster, greeted) = &mut *lock(&self.state);
        let (nodes, me) = (&context.cluster.nodes, context.node);
        if let Err(error) = &answer
            && error.kind() == dial::MISMATCH
            && greeted[peer] == Greeted::NotYet
        {
            tracing::warn!(peer = ?nodes[peer].name, %error, "a peer refuses this node");
        }
        let theirs = (answer.as_ref().ok())
            .and_then(|tail| <[U64]>::ref_from_bytes_with_elems(tail, nodes.len()).ok())
            // A peer that has lost its own data vouches for nobody.
            .filter(|theirs| [0, theirs[peer].get()].contains(&roster.incarnations[peer]));
        let mut changed = roster.clone();
        greeted[peer] = Greeted::InVain;
        if let Some(theirs) = theirs {
            if theirs[me] != roster.incarnations[me] {
                return Err(self.refusal(&nodes[peer].name));
            }
            for (known, told) in changed.incarnations.iter_mut().zip(theirs) {
                *known = if *known == 0 { told.get() } else { *known };
            }
            greeted[peer] = Greeted::Recorded;
        }
        let has_quorum = |role| {
            let recorded = (nodes.iter().zip(&*greeted)).filter(|(node, greeted)| {
                node.roles.contains(&role) && **greeted == Greeted::Recorded
            });
            !nodes[me].roles.contains(&role)
                || recorded.count() >= context.cluster.membership.quorum(role)
        };
        changed.is_admitted |=
            !greeted.contains(&Greeted::NotYet) && VOTING_ROLES.into_iter().all(has_quorum);
        if let Err(error) = self.change(roster, changed) {
            if context.may_warn() {
                tracing::error!(%error, "cannot record a peer in the data directory; trying again");
            }
            return Ok(false);
        }
        if roster.is_admitted && !context.is_admitted() {
            context.admit();
        }
        Ok(greeted[peer] == Greeted::Recorded)
    }

    fn refusal(&self, peer: &str) -> String {
        match self.directory {
            None => format!(
                "refused by node {peer:?}: this node ran before, and with storage = \"memory\" it has \
                 forgotten its promises. Stop every node and start them all again, or use \
                 storage = \"disk\""
            ),
            Some(_) => format!(
                "refused by node {peer:?}: this node ran before with another data directory, and this \
                 one lacks its promises. Start it with the original; if that is lost, {}",
                crate::REPLACE_NODE
            ),
        }
    }
}
