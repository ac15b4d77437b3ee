//! What a shard does with the mail of the node's other threads.

use std::io;
use std::sync::atomic::Ordering;

use bpaxos_wire::handshake::verdict;
use bpaxos_wire::ids::Role;
use bpaxos_wire::message::Message;

use super::Shard;
use crate::machine::records::is_damage;
use crate::net::links::Peer;
use crate::net::{Channel, Reactor};
use crate::node::epoch_state::Mail;
use crate::node::shard::report;
use crate::node::shard::roles::Roles;
use crate::node::welcome::{dismiss, welcome};
use crate::protocol::{self, VotePage, VoteRead};
use crate::status::ShardStatus;
use crate::util::locked;

impl Shard {
    pub(super) fn on_mail(&mut self, mail: Mail, reactor: &mut dyn Reactor) {
        let Roles { hosted, out, .. } = &mut self.roles;
        match mail {
            Mail::Connection(stream, peer, tail) => self.adopt(stream, peer, &tail, reactor),
            Mail::Pipe(client, pipe) => {
                self.farewell.iter().for_each(|farewell| pipe.offer(&[farewell], usize::MAX));
                self.pipes.retain(|(other, _)| *other != client);
                self.pipes.push((client, pipe));
            }
            Mail::Frames(mut frames) => {
                self.roles.deliver_frames(&frames, self.now);
                let address = &self.epoch.shards[self.number];
                address.frame_bytes.fetch_sub(frames.len(), Ordering::Relaxed);
                frames.clear();
                // With enough spare buffers, this one is freed.
                let _ = address.spare.push(frames);
            }
            Mail::Logged(position, log) => {
                let role = &mut hosted[position];
                role.log.as_mut().expect("the log came from this role").on_logged(log);
                self.roles.on_synced(position, &self.epoch, self.now);
            }
            Mail::LogFailing(position, error) => {
                hosted[position].log.as_mut().expect("the log came from this role").error =
                    Some(error);
            }
            Mail::Done(done) => {
                let replica = hosted.iter_mut().find(|role| role.jobs.is_some());
                replica.expect("the job came from a replica").actor.on_done(done, self.now, out);
            }
            Mail::Rumour => {
                let leader = hosted.iter_mut().find(|role| role.instance.role == Role::Leader);
                let barrier = Message::BarrierRequest(&protocol::EMPTY_BARRIER, ());
                leader
                    .expect("it goes to a leader's shard")
                    .actor
                    .on_message(0, barrier, self.now, out);
            }
            Mail::Superseded(farewell) => {
                hosted.iter_mut().for_each(|role| role.actor.on_superseded());
                self.links.clients().for_each(|token| reactor.queue(token).push(&farewell));
                self.pipes.iter().for_each(|(_, pipe)| pipe.offer(&[&farewell], usize::MAX));
                self.farewell = Some(farewell);
            }
            Mail::Read(read) => self.on_read(&read.0, read.1),
            Mail::Status(asker) => {
                *locked(&self.epoch.shards[self.number].status) = self.status(reactor);
                // The asker may have given up.
                let _ = asker.try_send(());
            }
        }
    }

    fn on_read(&mut self, read: &VoteRead, page: io::Result<VotePage>) {
        let (page, error) =
            page.map_or_else(|error| (None, Some(error)), |page| (Some(page), None));
        let Roles { hosted, out, .. } = &mut self.roles;
        let acceptor = hosted.iter_mut().find(|role| role.reads.is_some());
        let is_in_use =
            acceptor.expect("the read came from an acceptor").actor.on_read(read, page, out);
        match error.filter(|_| is_in_use && !self.epoch.life.is_over()) {
            Some(error) if is_damage(&error) => {
                self.epoch.life.end();
                self.epoch.node.tell(|decider, _| decider.on_damage(error.to_string()));
            }
            Some(error) if self.epoch.node.may_warn() => {
                tracing::error!(%error, "cannot read old votes")
            }
            _ => {}
        }
    }

    fn status(&self, reactor: &mut dyn Reactor) -> ShardStatus {
        let unreachable = self.partners.iter().filter(|&other| self.links.route(other).is_none());
        ShardStatus {
            system_calls: reactor.system_calls(),
            unacknowledged_bytes: self
                .links
                .tokens()
                .map(|token| reactor.unacknowledged_bytes(token) as u64)
                .sum(),
            clients: self.links.clients().len() + self.pipes.len(),
            unreachable: unreachable.map(|instance| instance.to_string()).collect(),
            ..report::status(&self.epoch.shards[self.number], &self.roles, self.now)
        }
    }

    fn adopt(&mut self, stream: Channel, peer: Peer, tail: &[u8], reactor: &mut dyn Reactor) {
        if matches!(peer, Peer::Client(_)) && self.links.clients().len() >= self.clients.limit {
            let reason = format!(
                "it has its limit of {} clients; use more sessions on fewer clients",
                self.clients.limit
            );
            return dismiss(stream, verdict::BUSY, reason.as_bytes());
        }
        let Ok(token) = self.links.add(stream, peer, reactor) else { return };
        let instances = self.epoch.shards[self.number].instances;
        reactor.queue(token).push(&welcome(verdict::ACCEPTED, instances, tail));
        match (peer, &self.farewell) {
            (Peer::Shard(instances), _) => self.roles.on_link(instances.iter(), true, self.now),
            (Peer::Client(_), Some(farewell)) => reactor.queue(token).push(farewell),
            (Peer::Client(_), None) => {}
        }
    }
}
