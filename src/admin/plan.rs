//! Works out what is left to do of a change of members, and whether it can be done. It changes nothing.

use bpaxos_wire::handshake::purpose;
use bpaxos_wire::ids::Role;

use super::roll_call::RollCall;
use crate::cluster::change::next_charter;
use crate::cluster::{Charter, Cluster, Member, Profile, Protocol, Vetting};
use crate::net::dial;

pub(crate) struct Plan {
    /// These two have the incarnations, as far as they are known.
    pub current: Charter,
    pub target: Charter,
    pub is_settled: bool,
    /// The nodes of the target that answer, at the address where they do.
    pub present: Vec<Member>,
    /// The others, each with the reason. They are members already, and will learn of the change.
    pub absent: Vec<(Member, String)>,
}

/// What is wrong with the two files themselves, if anything.
pub(crate) fn check_files(old: &Cluster, new: &Cluster) -> Result<(), String> {
    let fixed = |what: &str| {
        Err(format!("a cluster's {what} cannot change; back it up and restore it instead"))
    };
    if [old, new].iter().any(|file| file.membership.protocol != Protocol::Bpaxos) {
        Err("only protocol \"bpaxos\" can change its members".to_owned())
    } else if old.name != new.name {
        fixed("name")
    } else if old.storage != new.storage {
        fixed("storage")
    } else if old.tls.is_some() != new.tls.is_some() {
        Err("only one of the files has tls_directory; turn TLS on or off by restarting every node"
            .to_owned())
    } else {
        old.charter().check().and(new.charter().check())
    }
}

/// Whether `charter` is the one of `file`, or a waypoint towards it.
pub(super) fn leads_to(charter: &Charter, file: &Cluster) -> bool {
    let end = charter.epoch.waypoint.map_or(charter.fingerprint(), |waypoint| waypoint.to);
    end == file.charter().fingerprint()
}

fn check_origin(current: &Charter, old: &Cluster, new: &Cluster) -> Result<(), String> {
    let epoch = current.epoch.number;
    match current.epoch.waypoint {
        _ if leads_to(current, new) && !current.is_founding() => Ok(()),
        Some(waypoint) if waypoint.from == new.charter().fingerprint() => Ok(()),
        _ if leads_to(current, old) => Ok(()),
        Some(_) => Err(format!(
            "another change is under way, in epoch {epoch}; run that again to finish it, undo it by \
             giving the file that it started from as both --cluster and --to, or turn it elsewhere \
             by giving its target as --cluster"
        )),
        None => Err(format!(
            "the cluster, in epoch {epoch}, has other members than the --cluster file, so another \
             change has come first or the file is wrong; `bpaxos status` lists them"
        )),
    }
}

/// A node that has worked with others belongs to their cluster.
fn is_free_for(profile: &Profile, target: &Charter) -> bool {
    let is_untouched = profile.known.iter().all(|own| own.current.epoch.number == 0)
        && profile.voters.iter().all(|voter| [0, profile.incarnation].contains(voter));
    is_untouched || profile.is_kin(target)
}

impl Plan {
    pub fn new(old: &Cluster, new: &Cluster) -> Result<Plan, String> {
        let mut roll = RollCall::new(old);
        roll.call(&old.nodes, &new.nodes);
        let known = roll.latest()?;
        let (mut current, mut target) = (old.under(&known.current).charter(), new.charter());
        check_origin(&current, old, new)?;
        target.epoch = current.epoch.clone();
        if current.is_founding() {
            current.identify(roll.profiles());
            target.epoch.founders = current.founders();
            if target.is_founding() {
                return Err(
                    "too few of the cluster's nodes have started; see `bpaxos status`".to_owned()
                );
            }
        }
        let (is_settled, present, absent) = (known.is_settled(), Vec::new(), Vec::new());
        let mut plan = Plan { current, target, is_settled, present, absent };
        for node in 0..plan.target.nodes.len() {
            plan.locate(node, &roll).map_err(|problem| plan.target.nodes[node].blame(problem))?;
        }
        plan.check_counts()?;
        Ok(plan)
    }

    /// Finds the target's `node`, and learns its incarnation.
    fn locate(&mut self, node: usize, roll: &RollCall<'_>) -> Result<(), String> {
        let wanted = self.target.nodes[node].clone();
        let held = self.current.member(&wanted.name).cloned();
        let before = held.as_ref().and_then(|held| Some((held, roll.of(held).ok()?)));
        let (address, profile) = match (roll.of(&wanted), before) {
            (Ok(profile), Some((held, other))) if other.incarnation != profile.incarnation => {
                return Err(format!(
                    "another node of that name runs at {}; stop that one, or give this one a new name",
                    held.address
                ));
            }
            (Ok(profile), _) => (&wanted.address, profile),
            (Err(_), Some((held, profile))) => (&held.address, profile),
            (Err(problem), None) => {
                let is_unchanged = |held: &Member| {
                    let is_kept = |role: &Role| role.repeats() || held.roles.contains(role);
                    held.address == wanted.address && wanted.roles.iter().all(is_kept)
                };
                let held = held.filter(is_unchanged).ok_or(format!(
                    "{problem}; start it first, and if it is new, after `bpaxos init --join`"
                ))?;
                self.target.nodes[node].incarnation = held.incarnation;
                self.absent.push((wanted, problem));
                return Ok(());
            }
        };
        let level = self.current.epoch.level;
        if profile.newest_level < level {
            return Err(format!(
                "its program is too old for the cluster's feature level {level}; upgrade it"
            ));
        } else if !is_free_for(profile, &self.target) {
            return Err(
                "it has data of another cluster; give it a new directory with `bpaxos init \
                        --join`, or without a directory start it with --join"
                    .to_owned(),
            );
        }
        self.target.nodes[node].incarnation = profile.incarnation;
        self.present.push(Member { address: address.clone(), ..wanted.clone() });
        // A place without a vote is held by whoever has its name, but not in a first epoch by a joiner.
        let is_seated = !self.current.is_founding()
            || (!profile.is_joiner
                && profile.known.iter().any(|own| own.current.shape() == self.current.shape()));
        let is_its = |held: &&mut Member| held.name == wanted.name && !held.votes() && is_seated;
        self.current
            .nodes
            .iter_mut()
            .filter(is_its)
            .for_each(|held| held.incarnation = profile.incarnation);
        Ok(())
    }

    fn check_counts(&self) -> Result<(), String> {
        let faults = self.target.faults;
        let replicas = self.present.iter().filter(|node| node.is_replica()).count();
        if self.absent.len() > faults || replicas <= faults {
            let absent = self.absent.iter().map(|(node, problem)| node.blame(problem));
            return Err(format!(
                "with faults = {faults}, at most {faults} nodes of the target may be down, and {} of \
                 its replicas must run ({}); start them, or leave them out",
                faults + 1,
                absent.collect::<Vec<_>>().join("; ")
            ));
        }
        let mut current = &self.current;
        for next in &self.steps() {
            next.check().map_err(|problem| format!("old and new nodes together: {problem}"))?;
            assert!(current.may_lead_to(next), "a step keeps enough replicas");
            current = next;
        }
        Ok(())
    }

    /// The epochs that are still to come.
    pub fn steps(&self) -> Vec<Charter> {
        let next = |charter: &Charter| next_charter(charter, &self.target);
        std::iter::successors(next(&self.current), next).collect()
    }

    /// Has each node that answers check that it could take its place, and reach the others.
    pub fn vet(&self, file: &Cluster) -> Result<(), String> {
        let ask = |node: &Member| {
            let place = self.target.member(&node.name).expect("it is of the target").clone();
            let vetting = Vetting {
                is_moving: place.address != node.address,
                place,
                storage: self.target.storage,
                peers: self.present.iter().filter(|peer| peer.name != node.name).cloned().collect(),
            };
            let hello = dial::hello(file, purpose::VETTING, 0);
            dial::dial_member(file, node, &hello, &serde_json::to_vec(&vetting)?)
        };
        for (node, answer) in self.present.iter().zip(dial::ask_all(&self.present, ask)) {
            answer.map_err(|error| node.blame(error))?;
        }
        Ok(())
    }
}
