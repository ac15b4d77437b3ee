//! The decider's questions to other nodes. They block, so each gets a thread that ends by itself.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use bpaxos_wire::handshake::{Hello, purpose};
use bpaxos_wire::level;
use bpaxos_wire::request::operation;

use crate::client::Client;
use crate::cluster::{Charter, Cluster, Member, Profile};
use crate::net::dial;
use crate::node::allegiance::rivalry;
use crate::node::state::NodeState;
use crate::protocol::membership::{Ask, Greeting};

/// For the connection, and then for the epoch to end. The decider orders again after that.
const ORDER_TIMEOUT: Duration = Duration::from_secs(2);

pub(super) fn ask(node: &Arc<NodeState>, ask: Ask) {
    let unasked = ask.clone();
    let thread = node.spawn("ask", move |node| {
        let mut profile = dial::exchange(&node.file, &ask.peer, ask.news.as_ref()).ok();
        profile.iter_mut().for_each(|profile| hold_level(node, &ask.peer, profile));
        node.tell(|decider, now| decider.on_answer(ask, profile, now));
        Ok(())
    });
    if thread.is_err() {
        node.tell(|decider, now| decider.on_answer(unasked, None, now));
    }
}

/// The first level knows no machines' names. Leaving it would cut off a peer that has another.
fn hold_level(node: &NodeState, peer: &Member, profile: &mut Profile) {
    let is_first =
        profile.known.as_ref().is_some_and(|known| known.current.epoch.level == level::FIRST);
    if is_first && let Some(problem) = rivalry(&node.me, node.machine.name, peer, profile) {
        profile.newest_level = level::FIRST;
        if node.may_warn() {
            tracing::warn!("this node does not raise the feature level: {problem}");
        }
    }
}

fn works_elsewhere(cluster: &Cluster, peer: usize, refusal: &io::Error) -> bool {
    let profile = || dial::exchange(cluster, &cluster.nodes[peer], None);
    dial::moved_to(refusal).is_some()
        || (refusal.kind() == dial::MISMATCH && profile().is_ok_and(|profile| profile.is_admitted))
}

pub(super) fn greet(node: &Arc<NodeState>, charter: Charter, peer: usize, roster: Vec<u8>) {
    let (cluster, ungreeted) = (node.file.under(&charter), charter.clone());
    let from_node = (charter.position(&node.me.name).unwrap_or(0) as u16).into();
    let thread = node.spawn("greet", move |node| {
        let hello = Hello { from_node, ..dial::hello(&cluster, purpose::GREETING, peer) };
        let greeting = match dial::dial(&cluster, &hello, &roster) {
            Ok(answer) => Greeting::Roster(answer.tail),
            Err(error) if works_elsewhere(&cluster, peer, &error) => Greeting::Elsewhere,
            Err(error) => Greeting::Failed((!dial::is_passing(&error)).then(|| error.to_string())),
        };
        node.tell(|decider, now| decider.on_greeted(&charter, peer, greeting, now));
        Ok(())
    });
    if thread.is_err() {
        node.tell(|decider, now| decider.on_greeted(&ungreeted, peer, Greeting::Failed(None), now));
    }
}

/// Has the epoch of `cluster` end in favour of `next`.
pub(super) fn order(node: &Arc<NodeState>, cluster: Arc<Cluster>, next: Charter) {
    let thread = node.spawn("order", move |node| {
        if let Ok(mut driver) = Client::driver(&cluster, ORDER_TIMEOUT) {
            let deadline = driver.deadline(ORDER_TIMEOUT);
            driver.core.call(operation::END_EPOCH, &next.encode(), 0, deadline);
            while driver.cluster.epoch.number < next.epoch.number
                && driver.now() < deadline
                && driver.turn(deadline, &mut |_| {}).is_ok()
            {}
        }
        node.tell(|decider, _| decider.on_ordered());
        Ok(())
    });
    if thread.is_err() {
        node.tell(|decider, _| decider.on_ordered());
    }
}
