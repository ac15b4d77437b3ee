//! What a client does with the replies that come from the log.

use bpaxos_wire::U64;
use bpaxos_wire::request::{Entries, Reply, Run, session_slot, status};
use zerocopy::FromBytes;

use super::{Core, failure};
use crate::client::sessionless::Purpose;
use crate::client::{ClientError, Completion, Session};
use crate::protocol::Micros;

impl Core {
    fn line_of(&self, id: u64) -> Option<u32> {
        let index = *self.by_slot.get(session_slot(id))?;
        (self.lines.get(index as usize)?.id == id).then_some(index)
    }

    #[inline]
    pub fn on_replies(
        &mut self,
        replies: Entries<'_, Reply>,
        now: Micros,
        sink: &mut impl FnMut(Completion<'_>),
    ) {
        for (reply, body) in replies {
            if reply.session == 0 {
                self.on_sessionless_reply(reply, body, now, sink);
                continue;
            }
            let Some(index) = self.line_of(reply.session.get()) else { continue };
            let (session, line) = (self.session(index), &mut self.lines[index as usize]);
            if reply.status == status::EXPIRED {
                self.lose_session(index, now, sink);
                continue;
            }
            let (waited_us, mut is_news) = (now.saturating_sub(line.waiting_since), false);
            let mut complete = |sequence: u64, result: Result<&[u8], ClientError>| {
                if let Some(tag) = line.answer(sequence) {
                    is_news = true;
                    self.pace.on_result(result.as_ref().map_or(0, |body| body.len()));
                    sink(Completion { session, tag, result, is_logged: true });
                }
            };
            let first = reply.sequence.get();
            match reply.status {
                status::OK => complete(first, Ok(body)),
                status::RUN => (0..)
                    .zip(Run::new(body))
                    .for_each(|(count, result)| complete(first.wrapping_add(count), Ok(result))),
                status::REPLY_TOO_LARGE => complete(first, Err(ClientError::ReplyTooLarge)),
                _ => complete(first, Err(ClientError::ReplyLost)),
            }
            if is_news {
                self.pace.on_waited(waited_us, true);
                if line.tries == 0 && self.pace.is_stall(waited_us) {
                    self.dispatch.stalls.add(line.leader);
                }
            }
            let retired = line.retire();
            if retired.count > 0 {
                (line.waiting_since, line.resent_at, line.tries) = (now, now, 0);
                self.pace.release(retired);
                self.forget(retired);
            }
        }
    }

    fn on_sessionless_reply(
        &mut self,
        reply: &Reply,
        body: &[u8],
        now: Micros,
        sink: &mut impl FnMut(Completion<'_>),
    ) {
        if reply.status == status::LOG_FULL {
            self.sweep_at = if self.hold.is_on() { self.sweep_at } else { 0 };
            return self.hold.on_notice(now);
        }
        // An open that found the table full stays pending, and is tried again.
        let Ok(number) = U64::read_from_bytes(body).map(U64::get) else { return };
        if reply.status != status::OK {
            return;
        }
        match self.sessionless.finish(reply.sequence.get()) {
            Some(Purpose::Call { tag, .. }) => {
                sink(Completion { session: Session::NONE, tag, result: Ok(body), is_logged: true });
            }
            Some(Purpose::Probe(leader)) => {
                // This one works, so nothing needs to wait for the other suspects.
                self.dispatch.suspected &= !(1 << leader);
                self.urgent |= self.dispatch.suspected;
            }
            Some(Purpose::Open(session)) if self.line(session).is_some() => {
                self.on_opened(session.index, number, now, sink);
            }
            // A resent open, or one for a session that is closed already, made one too many.
            _ if self.line_of(number).is_none() => self.close_on_cluster(number),
            _ => {}
        }
    }

    fn on_opened(
        &mut self,
        index: u32,
        id: u64,
        now: Micros,
        sink: &mut impl FnMut(Completion<'_>),
    ) {
        let slot = session_slot(id);
        self.by_slot.resize(self.by_slot.len().max(slot + 1), 0);
        let rival = self.by_slot[slot];
        let rival_id = self.lines[rival as usize].id;
        self.lines[index as usize].is_opening = false;
        // Two sessions in one slot: one of them has expired, and ids only rise.
        if rival_id != 0 && session_slot(rival_id) == slot {
            if rival_id > id {
                return self.pump(index, false, now);
            }
            self.lose_session(rival, now, sink);
        }
        (self.lines[index as usize].id, self.by_slot[slot]) = (id, index);
        self.pump(index, false, now);
    }

    fn lose_session(&mut self, index: u32, now: Micros, sink: &mut impl FnMut(Completion<'_>)) {
        let session = self.session(index);
        let lost = self.lines[index as usize]
            .lose_session(|tag, error| sink(failure(session, tag, error)));
        self.pace.release(lost);
        self.forget(lost);
        self.pump(index, false, now);
    }
}
