//! What a client does with the replies that come from the log.

use bpaxos_wire::U64;
use bpaxos_wire::request::{Entries, Reply, Run, session_slot, status};
use zerocopy::FromBytes;

use super::{Core, failure};
use crate::client::line::Lone;
use crate::client::load::Load;
use crate::client::sessionless::Purpose;
use crate::client::{ClientError, Completion, Session};
use crate::protocol::Micros;

impl Core {
    #[inline]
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
            if reply.status == status::OK
                && let Some(Lone { tag, sent_at, load }) = line.answer_lone(reply.sequence.get())
            {
                self.pace.on_result(body.len());
                self.on_answered(index, sent_at, load, now);
                sink(Completion { session, tag, result: Ok(body), is_logged: true });
            } else if reply.status == status::EXPIRED {
                self.lose_session(index, now, sink);
            } else {
                self.on_pipelined_reply(index, reply, body, now, sink);
            }
        }
    }

    #[inline(never)]
    fn on_pipelined_reply(
        &mut self,
        index: u32,
        reply: &Reply,
        body: &[u8],
        now: Micros,
        sink: &mut impl FnMut(Completion<'_>),
    ) {
        let (session, line) = (self.session(index), &mut self.lines[index as usize]);
        let first = reply.sequence.get();
        // A repeated run can start with results that are known, and go on with the oldest that is not.
        let sent_at = line.sent_at(first).or(line.oldest_sent_at());
        let mut is_news = false;
        let mut complete = |tag: u64, result: Result<&[u8], ClientError>| {
            is_news = true;
            self.pace.on_result(result.as_ref().map_or(0, |body| body.len()));
            sink(Completion { session, tag, result, is_logged: true });
        };
        match reply.status {
            status::OK => line.answer(first, [Ok(body)], complete),
            status::RUN => {
                line.answer(first, Run::new(body), |tag, result| complete(tag, Ok(result)))
            }
            status::REPLY_TOO_LARGE => {
                line.answer(first, [Err(ClientError::ReplyTooLarge)], complete)
            }
            _ => line.answer(first, [Err(ClientError::ReplyLost)], complete),
        }
        let retired = line.retire();
        match sent_at {
            Some(sent_at) if is_news => self.on_answered(index, sent_at, retired, now),
            // Nobody waits for these any more, so their time says nothing about the usual latency.
            Some(sent_at) if retired.count > 0 => self.on_progress(index, sent_at, retired, now),
            _ => {}
        }
    }

    /// A command that went out at `sent_at` has its reply, and `retired` has left the line.
    #[inline(always)]
    fn on_answered(&mut self, index: u32, sent_at: Micros, retired: Load, now: Micros) {
        let line = &self.lines[index as usize];
        let waited_us = now.saturating_sub(line.waiting_since);
        self.pace.on_waited(waited_us, true);
        if line.tries == 0 && self.pace.is_stall(waited_us) {
            self.dispatch.stalls.add(line.leader);
        }
        self.on_progress(index, sent_at, retired, now);
    }

    #[inline(always)]
    fn on_progress(&mut self, index: u32, sent_at: Micros, retired: Load, now: Micros) {
        let line = &mut self.lines[index as usize];
        self.leader_progress.on_reply(line.leader, sent_at, now);
        self.pace.command_window.on_replies(retired.count, now.saturating_sub(sent_at));
        if retired.count > 0 {
            (line.waiting_since, line.progress_at) = (now, now);
            line.tries = 0;
            self.pace.release(retired);
            self.forget(retired);
        }
    }

    #[inline(never)]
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
        let Ok(number) = U64::read_from_bytes(body).map(U64::get) else { return };
        if reply.status != status::OK {
            return self.sessionless.on_refused(reply.sequence.get());
        }
        let (purpose, attempt) = self.sessionless.finish(reply.sequence.get()).unzip();
        if let Some(attempt) = attempt.flatten() {
            self.leader_progress.on_reply(attempt.leader, attempt.sent_at, now);
            if matches!(purpose, Some(Purpose::Open(_))) {
                let waited_us = now.saturating_sub(attempt.sent_at);
                self.pace.on_waited(waited_us, true);
                self.pace.command_window.on_replies(1, waited_us);
            }
        }
        match purpose {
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
