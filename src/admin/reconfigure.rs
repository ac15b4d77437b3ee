//! Carries out a change of members, one epoch at a time.
//!
//! Each step starts from what the nodes say, so a second run picks up wherever the first has ended.
//! An epoch is closed only once it is settled, so no node ever runs more than two.

use std::time::{Duration, Instant};

use bpaxos_wire::request::operation;

use super::plan::{Plan, leads_to};
use crate::client::survey::status_of;
use crate::cluster::{Charter, Cluster, Member};
use crate::net::dial;
use crate::protocol::replica::{ReplicaStatus, Standing};
use crate::status::NodeStatus;
use crate::{Client, ClientError};

const POLL: Duration = Duration::from_millis(25);
const PROGRESS_EVERY: Duration = Duration::from_secs(2);
const COMMIT_TIMEOUT: Duration = Duration::from_secs(10);

/// A change takes two epochs. More come of repairs, and of nodes that come back with other data.
const MAX_STEPS: usize = 6;

pub(crate) struct Change<'a> {
    pub old: &'a Cluster,
    pub new: &'a Cluster,
    /// For each wait.
    pub timeout: Duration,
    pub on_progress: &'a dyn Fn(&str),
}

fn lost(charter: &Charter) -> String {
    format!(
        "another change has won epoch {}; `bpaxos status` lists the members",
        charter.epoch.number
    )
}

fn cannot_commit(error: ClientError) -> String {
    match error {
        ClientError::Unreachable(reasons) => format!("cannot reach the cluster ({reasons})"),
        _ => {
            "the cluster cannot commit; see `bpaxos status`, and bring back the nodes that are down"
                .to_owned()
        }
    }
}

impl Change<'_> {
    /// Whether `later` is a step of this change, or has the members of the epoch `before` it, as when
    /// the nodes have repaired a voter or raised the feature level by themselves.
    fn is_on_course(&self, later: &Charter, before: &Charter) -> bool {
        leads_to(later, self.new)
            || (later.fingerprint(), later.epoch.waypoint)
                == (before.fingerprint(), before.epoch.waypoint)
    }

    /// Makes a plan, and checks it with every node and with the cluster.
    pub fn prepare(&self) -> Result<Plan, String> {
        let plan = Plan::new(self.old, self.new)?;
        if !plan.steps().is_empty() {
            plan.vet(self.old)?;
            let mut driver =
                Client::driver(&self.reach(&plan), COMMIT_TIMEOUT).map_err(cannot_commit)?;
            driver.call(operation::PING, COMMIT_TIMEOUT).map_err(cannot_commit)?;
        }
        Ok(plan)
    }

    /// Returns the epoch in which the cluster has the new members.
    pub fn run(&self, mut plan: Plan) -> Result<u64, String> {
        for _ in 0..=MAX_STEPS {
            self.await_settled(&plan)?;
            let Some(next) = plan.steps().into_iter().next() else {
                return self.await_members(&plan).map(|()| plan.current.epoch.number);
            };
            if plan.current.replicas().any(|name| next.replicas().all(|kept| kept != name)) {
                self.await_members(&plan)?;
            }
            self.close(&plan, &next)?;
            let before = std::mem::replace(&mut plan, self.prepare()?).current;
            if !self.is_on_course(&plan.current, &before) {
                return Err(lost(&plan.current));
            }
        }
        Err("the nodes keep changing their data; see their logs".to_owned())
    }

    /// The current epoch, with its nodes where they answer.
    fn reach(&self, plan: &Plan) -> Cluster {
        let mut cluster = self.old.under(&plan.current);
        for found in &plan.present {
            let same = cluster.nodes.iter_mut().filter(|node| node.name == found.name);
            same.for_each(|node| node.address = found.address.clone());
        }
        cluster
    }

    /// Calls `pending` until it no longer names anything to wait for.
    fn wait(
        &self,
        mut pending: impl FnMut() -> Result<Option<String>, String>,
    ) -> Result<(), String> {
        let (start, mut told_at) = (Instant::now(), Instant::now());
        while let Some(what) = pending()? {
            if start.elapsed() >= self.timeout {
                return Err(format!(
                    "gave up waiting {what}; run this again to go on, with a longer --timeout if need be"
                ));
            } else if told_at.elapsed() >= PROGRESS_EVERY {
                (self.on_progress)(&format!("Waiting {what}."));
                told_at = Instant::now();
            }
            std::thread::sleep(POLL);
        }
        Ok(())
    }

    fn await_settled(&self, plan: &Plan) -> Result<(), String> {
        let (epoch, needed) = (plan.current.epoch.number, plan.current.faults + 1);
        let has_settled = || {
            let profiles = dial::ask_all(&plan.current.nodes, |node| {
                let is_absent = plan.absent.iter().any(|(absent, _)| absent.name == node.name);
                (!is_absent).then(|| dial::exchange(self.old, node, None)).transpose()
            });
            let mut epochs = profiles.into_iter().filter_map(|profile| profile.ok()??.known);
            epochs.any(|known| {
                known.rank() > 2 * epoch && known.current.epoch.shares_origin(&plan.current.epoch)
            })
        };
        let what = format!(
            "for {needed} replicas to save a checkpoint of epoch {epoch} (if fewer are left for good, back up and restore)"
        );
        self.wait(|| Ok((!plan.is_settled && !has_settled()).then(|| what.clone())))
    }

    /// Waits until the target's nodes that are in the current epoch work in it, and each replica among
    /// them has executed what the fastest had a moment before.
    fn await_members(&self, plan: &Plan) -> Result<(), String> {
        let (found, listed) = (self.reach(plan), self.old.under(&plan.current));
        let is_present = |name: &str| plan.present.iter().any(|node| node.name == name);
        let is_held = |node: &Member| {
            plan.target.member(&node.name).is_some_and(|new| new.incarnation == node.incarnation)
        };
        let members = plan.current.nodes.iter().enumerate();
        let members: Vec<_> =
            members.filter(|(_, node)| is_present(&node.name) && is_held(node)).collect();
        let mut front: Option<Vec<u64>> = None;
        self.wait(|| {
            let ask = |&(node, _): &(usize, _)| {
                status_of(&found, node).or_else(|_| status_of(&listed, node))
            };
            let survey = dial::ask_all(&members, ask);
            let errors = survey.iter().filter_map(|status| status.as_ref().err());
            if let Some(later) = dial::later_epoch(&plan.current.epoch, errors, 0) {
                // If that is a second run of this change, the next step finds it done.
                return self.is_on_course(later, &plan.current).then_some(None).ok_or(lost(later));
            }
            let pending = members.iter().zip(&survey).find_map(|((_, node), status)| {
                let problem = match status {
                    Ok(status) => unreadiness(status, front.as_deref())?.to_owned(),
                    Err(error) => error.to_string(),
                };
                Some(format!("for node {:?}: {problem}", node.name))
            });
            let replicas = survey.iter().flatten().filter_map(NodeStatus::replica);
            front = replicas
                .map(|replica| replica.executed.clone())
                .max_by_key(|vector| vector.iter().sum::<u64>());
            Ok(pending)
        })
    }

    /// Orders the closing barrier, and waits until the cluster has moved on, in whatever direction.
    fn close(&self, plan: &Plan, next: &Charter) -> Result<(), String> {
        let epoch = next.epoch.number;
        (self.on_progress)(&match next.epoch.waypoint {
            Some(_) => format!("Starting epoch {epoch}, in which the new replicas copy the state."),
            None => format!("Starting epoch {epoch}, with the new members."),
        });
        let mut driver =
            Client::driver(&self.reach(plan), COMMIT_TIMEOUT).map_err(cannot_commit)?;
        driver.core.call(operation::END_EPOCH, &next.encode(), 0, u64::MAX);
        self.wait(|| {
            let deadline = driver.deadline(PROGRESS_EVERY);
            while driver.cluster.epoch.number < epoch && driver.now() < deadline {
                driver.turn(deadline, &mut |_| {}).map_err(cannot_commit)?;
            }
            Ok((driver.cluster.epoch.number < epoch)
                .then(|| format!("for the cluster to start epoch {epoch}")))
        })?;
        let winner = driver.cluster.charter();
        self.is_on_course(&winner, &plan.current).then_some(()).ok_or_else(|| lost(&winner))
    }
}

/// Why a node does not yet do its part, if it has to have executed `front`.
fn unreadiness(status: &NodeStatus, front: Option<&[u64]>) -> Option<&'static str> {
    let has_caught_up = |replica: &ReplicaStatus| {
        front.is_some_and(|front| replica.executed.iter().zip(front).all(|(own, most)| own >= most))
    };
    match status.replica() {
        _ if status.shards.is_empty() => Some("it does not run its roles yet"),
        Some(replica) if replica.is_blank => Some("it copies the state"),
        Some(replica) if replica.standing != Standing::Sound => {
            Some("its digest differs from a peer's")
        }
        Some(replica) if !has_caught_up(replica) => Some("it catches up"),
        _ => None,
    }
}
