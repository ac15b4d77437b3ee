//! Spreads a node's outlook, and fetches those of its peers.
//!
//! News goes to everyone at once. Besides, one peer is asked each second, which reaches whoever was
//! down or cut off at the time.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use super::home::Home;
use crate::cluster::{KnownEpochs, Member, Protocol};
use crate::net::dial;

const PATROL_REST: Duration = Duration::from_secs(1);
const FIRST_REST: Duration = Duration::from_millis(5);
const TRIES: u32 = 8;

/// The others among `nodes`, once for each of their addresses.
fn peers<'a>(home: &Home, nodes: impl Iterator<Item = &'a Member>) -> Vec<Member> {
    let others = nodes.filter(|node| node.name != home.me.name);
    let distinct: BTreeMap<_, _> =
        others.map(|node| ((&node.name, node.address.to_string()), node)).collect();
    distinct.into_values().cloned().collect()
}

/// Returns whether `peer` has answered. Only a node that an outlook names may pass it on.
fn visit(home: &Home, peer: &Member, own: Option<&KnownEpochs>) -> bool {
    let is_named = |own: &&KnownEpochs| own.members().any(|node| node.name == home.me.name);
    let told = own.filter(|own| own.current.epoch.number > 0).filter(is_named);
    let Ok(profile) = dial::exchange(&home.file, peer, told) else { return false };
    let is_news = |theirs: &KnownEpochs| own.is_none_or(|own| own.rank() < theirs.rank());
    profile.outlook.filter(is_news).into_iter().for_each(|news| home.hear(news));
    true
}

pub(super) fn ask_around<'a>(
    home: &Home,
    nodes: impl Iterator<Item = &'a Member>,
) -> Vec<KnownEpochs> {
    let profiles =
        dial::ask_all(peers(home, nodes), |peer| dial::exchange(&home.file, &peer, None));
    profiles.into_iter().filter_map(|profile| profile.ok()?.outlook).collect()
}

/// Tells those in `outlook`, and those in the one `before` it.
pub(super) fn announce(home: &Arc<Home>, outlook: &KnownEpochs, before: Option<&KnownEpochs>) {
    let outlook = Arc::new(outlook.clone());
    for peer in
        peers(home, outlook.members().chain(before.into_iter().flat_map(KnownEpochs::members)))
    {
        let outlook = Arc::clone(&outlook);
        // Without a thread, the patrol gets there later.
        let _ = home.spawn("herald", move |home| {
            let is_over = |tries: u32| {
                visit(home, &peer, Some(&outlook)) || !home.life.sleep(FIRST_REST * (1 << tries))
            };
            (0..TRIES).any(is_over);
            Ok(())
        });
    }
}

/// Starts the patrol. Its threads end by themselves.
pub(super) fn start(home: &Arc<Home>) -> io::Result<()> {
    if home.file.membership.protocol != Protocol::Bpaxos {
        return Ok(());
    }
    let patrol = |home: &Arc<Home>| {
        let known = || {
            let view = home.view();
            // The members that it knows of may all have left or moved, and its file may know better.
            (peers(home, view.cluster.nodes.iter().chain(&home.file.nodes)), view.outlook)
        };
        let (everyone, outlook) = known();
        dial::ask_all(&everyone, |peer| Ok(visit(home, peer, outlook.as_deref())));
        let mut turn = crate::util::random() as u32 as usize;
        while home.life.sleep(PATROL_REST) {
            let (peers, outlook) = known();
            turn += 1;
            visit(home, &peers[turn % peers.len()], outlook.as_deref());
        }
        Ok(())
    };
    home.spawn("patrol", patrol).map(drop)
}
