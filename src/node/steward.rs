//! Takes a node from epoch to epoch: starts and ends its terms, and moves its door.
//!
//! It starts a term only once that epoch is in the manifest, and ends one only once the epoch after it
//! is settled.

use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use crossbeam::channel::Receiver;

use super::data::{self, Data};
use super::home::{self, Home, Notice, View};
use super::listeners::Listeners;
use super::term::Running;
use super::{NodeError, herald};
use crate::cluster::{Charter, KnownEpochs, Member};
use crate::protocol::replica::{Estate, Tidings};
use crate::storage::directory::other_members;

const RETRY: Duration = Duration::from_millis(250);

pub(super) struct Steward {
    home: Arc<Home>,
    data: Arc<Data>,
    listeners: Listeners,
    terms: Vec<Running>,
    /// News that is not in the manifest yet, and whether writing it has failed.
    news: Option<KnownEpochs>,
    is_disk_failing: bool,
    /// With the number of the epoch that it is for.
    estate: Option<(u64, Box<Estate>)>,
    retiring: Vec<JoinHandle<()>>,
}

/// A directory of a first epoch fits no other file, unless the cluster has changed meanwhile.
fn catch_up_with_file(home: &Home, data: &Data) -> Result<(), NodeError> {
    let (profile, file) = (data.directory.profile(), home.file.charter());
    let Some(KnownEpochs { current, .. }) = &profile.outlook else { return Ok(()) };
    if profile.is_joiner || !current.is_founding() || current.shape() == file.shape() {
        return Ok(());
    }
    let news = herald::ask_around(home, current.nodes.iter().chain(&file.nodes));
    let news =
        news.into_iter().filter(|news| profile.learns_from(news)).max_by_key(KnownEpochs::rank);
    let path = home.options.data.clone().unwrap_or_default();
    (news.ok_or_else(other_members).and_then(|news| data.directory.adopt(&news)))
        .map_err(data::data_error(&path))
}

impl Steward {
    /// Returns once the node has read its data and listens.
    pub fn start(home: &Arc<Home>, data: Data) -> Result<Steward, NodeError> {
        catch_up_with_file(home, &data)?;
        let (data, (terms, news, estate, retiring)) = (Arc::new(data), Default::default());
        let outlook = data.directory.profile().outlook;
        let listeners = Listeners::bind(home, &data, outlook.as_ref())?;
        let home = Arc::clone(home);
        let mut steward = Steward {
            home,
            data,
            listeners,
            terms,
            news,
            is_disk_failing: false,
            estate,
            retiring,
        };
        steward.arrange()?;
        herald::start(&steward.home)?;
        let is_stale = |known: &Charter| {
            !known.is_founding()
                && known.epoch.waypoint.is_none()
                && known.fingerprint() != steward.home.file.charter().fingerprint()
        };
        if outlook.is_none() {
            tracing::info!("waiting for `bpaxos reconfigure` to make this node a member");
        } else if outlook.is_some_and(|outlook| is_stale(&outlook.current)) {
            tracing::warn!(
                "the cluster file has other members than the cluster; going by the cluster"
            );
        }
        Ok(steward)
    }

    pub fn run(mut self, notices: Receiver<Notice>) -> Result<(), String> {
        while !self.home.life.is_over() {
            let is_behind = self.news.is_some() || !self.listeners.are_right;
            match notices.recv_timeout(if is_behind { RETRY } else { Duration::from_secs(3600) }) {
                Ok(Notice::Heard(outlook)) => self.hear(*outlook, false),
                Ok(Notice::Told(charter, tidings)) => self.on_tidings(&charter, *tidings),
                Ok(Notice::Stop) => {}
                Err(_) => self.arrange().map_err(|error| error.to_string())?,
            }
            if self.record_news() {
                self.arrange().map_err(|error| error.to_string())?;
            }
            self.hand_over();
        }
        Ok(())
    }

    fn on_tidings(&mut self, charter: &Charter, tidings: Tidings) {
        let outlook = match tidings {
            Tidings::Settled => KnownEpochs::settled(charter.clone()),
            Tidings::Closed(current, estate) => {
                self.estate = Some((current.epoch.number, estate));
                KnownEpochs { current, previous: Some(charter.clone()) }
            }
        };
        self.hear(outlook, true);
    }

    /// Peers are told first, as the news holds whether or not this node has recorded it.
    fn hear(&mut self, outlook: KnownEpochs, is_own: bool) {
        let mut profile = self.data.directory.profile();
        profile.outlook = self.news.clone().or(profile.outlook);
        let is_later = profile.outlook.iter().all(|known| known.rank() < outlook.rank());
        if profile.learns_from(&outlook) || (is_own && is_later) {
            herald::announce(&self.home, &outlook, profile.outlook.as_ref());
            self.news = Some(outlook);
        }
    }

    /// Returns whether the manifest has changed.
    fn record_news(&mut self) -> bool {
        let Some(news) = &self.news else { return false };
        let outcome = self.data.directory.adopt(news);
        let was_failing = std::mem::replace(&mut self.is_disk_failing, outcome.is_err());
        let Err(error) = outcome else {
            self.news = None;
            return true;
        };
        if !was_failing {
            tracing::error!(%error, "cannot record a change of members; trying again");
        }
        // Clients must not be kept in an epoch that has ended.
        for running in &mut self.terms {
            running.supersede(&news.current);
            running.term.checkpoints.free_spares();
        }
        false
    }

    /// Makes the terms and the listeners those that the manifest calls for.
    fn arrange(&mut self) -> Result<(), NodeError> {
        let Some(outlook) = self.data.directory.profile().outlook else {
            return self.listeners.serve();
        };
        self.listeners.open_for(&outlook);
        for charter in outlook.charters() {
            let is_running =
                self.terms.iter().any(|term| term.charter().identity() == charter.identity());
            let place = self.data.directory.place_in(charter);
            if let Some(node) = place.filter(|&node| !is_running && self.is_holder(charter, node)) {
                if !self.data.suits(&charter.nodes[node], charter.storage) {
                    return Err(NodeError::Usage(data::needs_directory(&self.home.me.name)));
                }
                let elder = self.terms.last();
                self.terms.push(Running::start(&self.home, &self.data, charter, node, elder)?);
            }
        }
        self.hand_over();
        let is_over = |term: &mut Running| {
            outlook.charters().all(|charter| charter.identity() != term.charter().identity())
        };
        let mut over: Vec<Running> = self.terms.extract_if(.., is_over).collect();
        let before = self.home.view();
        self.home.show(View {
            cluster: Arc::new(self.home.file.under(&outlook.current)),
            terms: self.terms.iter().map(|running| Arc::clone(&running.term)).collect(),
            outlook: Some(Arc::new(outlook.clone())),
        });
        self.terms.iter_mut().chain(&mut over).for_each(|term| term.supersede(&outlook.current));
        if before.outlook.as_deref() != Some(&outlook) {
            self.report(&before, &outlook);
            self.retire(over)?;
        }
        self.listeners.serve()
    }

    /// A place without a vote may pass to another incarnation. If two claim it, it is the one's that
    /// has its address.
    fn is_holder(&self, charter: &Charter, node: usize) -> bool {
        let Member { incarnation, address, .. } = &charter.nodes[node];
        charter.is_founding()
            || *incarnation == self.data.directory.incarnation
            || self.listeners.has(address)
    }

    fn report(&self, before: &View, outlook: &KnownEpochs) {
        let (view, epoch) = (self.home.view(), outlook.current.epoch.number);
        match view.current() {
            Some(term) if epoch != before.cluster.epoch.number => {
                let roles = term.context.cluster.nodes[term.context.node].role_names().join(",");
                tracing::info!(epoch, %roles, "a member of the cluster's latest epoch");
            }
            None if outlook.is_settled() => tracing::info!(
                epoch,
                "not a member: this node only tells clients who is, and can be stopped unless it is \
                 to join"
            ),
            _ => {}
        }
    }

    fn hand_over(&mut self) {
        if let Some((epoch, estate)) = self.estate.take_if(|_| self.news.is_none())
            && let Some(heir) = self.terms.iter().find(|term| term.charter().epoch.number == epoch)
        {
            heir.inherit(estate);
        }
    }

    /// That can take as long as a checkpoint, and the next change must not wait for it.
    fn retire(&mut self, terms: Vec<Running>) -> Result<(), NodeError> {
        self.retiring.retain(|thread| !thread.is_finished());
        let data = Arc::clone(&self.data);
        let outlook = data.directory.profile().outlook;
        self.retiring.push(self.home.spawn("retire", move |home| {
            drop(terms);
            let mut has_warned = false;
            let mut sweep = || {
                data.directory.sweep().unwrap_or_else(|error| {
                    if !std::mem::replace(&mut has_warned, true) {
                        tracing::warn!(%error, "cannot remove the files of an earlier epoch");
                    }
                    false
                })
            };
            // Later news brings a sweep of its own.
            while !sweep() && home.life.sleep(RETRY) && data.directory.profile().outlook == outlook
            {
            }
            Ok(())
        })?);
        Ok(())
    }
}

impl Drop for Steward {
    fn drop(&mut self) {
        self.home.show(View { terms: Vec::new(), ..self.home.view() });
        self.home.life.end();
        self.terms.iter().for_each(|running| running.term.context.life.end());
        home::join(&mut self.retiring);
    }
}
