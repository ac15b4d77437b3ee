#!/usr/bin/env python3
"""Shows that the checks can fail: plants one fault at a time in a copy of the source, runs the
simulator and the exhaustive check on it, and prints what caught it. The stories are tried where the
random seeds find nothing."""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent

# Each fault is a list of edits: a file under src/, the text to find once, and what replaces it.
FAULTS: dict[str, list[tuple[str, str, str]]] = {
    "a quorum of f": [("cluster/membership.rs", "self.count(role) / 2 + 1", "self.count(role) / 2")],
    "an answer before the sync": [
        (
            "protocol/acceptor/mod.rs",
            "self.journal.after_sync(out).send(self.index, proposer, &Accepted",
            "out.send(self.index, proposer, &Accepted",
        )
    ],
    "a forgotten floor": [("protocol/dependency/mod.rs", "self.table.raise_floor(column, count);", "")],
    "one field for promise and vote": [
        ("protocol/acceptor/ledger.rs", "vote.put(value, page);", "Vote { ballot: self.promised, ..*vote }.put(value, page);")
    ],
    "collected read as empty": [
        (
            "protocol/acceptor/ledger.rs",
            "self.chosen = self.chosen.max(mark);",
            "self.chosen = 0;",
        )
    ],
    "a repeat executed twice": [
        (
            "protocol/replica/execution.rs",
            "} else if due.sequence < next {",
            "} else if due.sequence < next && false {",
        )
    ],
    "a value that lacks one answer": [
        ("protocol/proposer/seat/offers.rs", "offer.answered.count_ones() as usize >= quorum", "offer.answered.count_ones() as usize >= quorum - 1")
    ],
    "a vertex learned from one vote": [("protocol/leader/short_route.rs", "vertex.has_own_vote && self", "(vertex.has_own_vote || true) && self")],
    "a vector from another ballot": [("protocol/leader/learner.rs", "*self.ballot.get_or_insert(ballot) == ballot", "*self.ballot.insert(ballot) == ballot")],
    # A chosen vertex that is still blocked gets its reads answered from the state as it is.
    "a reply before execution": [
        (
            "protocol/replica/mod.rs",
            "self.graph.insert(column, index, bytes, Some(chosen.replier));",
            """self.graph.insert(column, index, bytes, Some(chosen.replier));
            for (client, requests) in value.groups() {
                for (request, command) in requests.filter(|(request, _)| request.operation == 0) {
                    if index >= self.graph.executed()[column] && command[9] == 0 {
                        let (body, mut replies) = (self.execution.state.machine.peek(command), Vec::new());
                        let (session, sequence, length) = (request.session, request.sequence, (body.len() as u32).into());
                        let reply = bpaxos_wire::request::Reply { session, sequence, length, status: 0 };
                        bpaxos_wire::request::Entry::put(&reply, &body, &mut replies);
                        out.reply(self.index, client, &replies);
                    }
                }
            }""",
        ),
        ("machine/mod.rs", "    fn freeze(&mut self) -> Snapshot;", "fn freeze(&mut self) -> Snapshot; fn peek(&self, command: &[u8]) -> Vec<u8>;"),
        ("machine/mod.rs", "impl<M: StateMachine> Machine for M {", "impl<M: StateMachine> Machine for M { fn peek(&self, command: &[u8]) -> Vec<u8> { self.look(command) }"),
        ("machine/mod.rs", "    fn snapshot(&mut self) -> Snapshot;", "fn snapshot(&mut self) -> Snapshot; fn look(&self, _: &[u8]) -> Vec<u8> { Vec::new() }"),
        (
            "simulator/machine.rs",
            "impl StateMachine for Registers {",
            "impl StateMachine for Registers { fn look(&self, command: &[u8]) -> Vec<u8> "
            "{ Command::decode(command).keys().flat_map(|key| self.keys[key].writer.to_le_bytes()).collect() }",
        ),
    ],
}

# These can show only when the members change.
CHANGE_FAULTS: dict[str, list[tuple[str, str, str]]] = {
    "an epoch settled by one checkpoint": [
        ("protocol/replica/mod.rs", "self.archive.holders() > self.config.membership.faults", "self.archive.holders() > 0")
    ],
    "a new replica that starts empty": [("protocol/replica/mod.rs", "&& self.config.identity.epoch != 0", "&& false")],
    "a place taken by another incarnation": [("protocol/membership/record.rs", "&& holder != self.incarnation", "&& holder != self.incarnation && !self.retired.is_empty()")],
    "a read past the closing barrier": [("protocol/replica/mod.rs", "&& !self.is_blank() && !self.handover.is_closed", "&& !self.is_blank()")],
    "a level that falls": [("protocol/replica/execution.rs", "epoch.level.max(self.charter.epoch.level)", "epoch.level")],
}

# These need a damaged disk, a full log, two levels or replicas.
GUARD_FAULTS: dict[str, list[tuple[str, str, str]]] = {
    "no mark before the answer": [("storage/log/mod.rs", "self.blob.write_at(mark, mark_offset)", "self.blob.write_at(&mark[..0], mark_offset)")],
    "a torn mark taken for damage": [("storage/log/recovery.rs", "later != offset + MARK_BYTES &&", "")],
    "a mark that is never synced": [("storage/log/mod.rs", "MARK_SYNC_US: Micros = 100_000", "MARK_SYNC_US: Micros = 1 << 50")],
    "a vote before the roll call": [("protocol/membership/decider.rs", "seat.votes() && !self.is_cleared", "false")],
    "a sighting that is ignored": [("protocol/membership/witness.rs", "start < end", "start < end && false")],
    "a voter that is never repaired": [("protocol/membership/roll_call.rs", "next.nodes[node].incarnation = record.incarnation;", "next.nodes.get(node + 999)?;")],
    "an old log replayed at the newest level": [("protocol/replica/execution.rs", "(self.charter.epoch.level, self", "(bpaxos_wire::level::NEWEST, self")],
    "a first level that is not followed": [("protocol/membership/admission.rs", "is_binding && !has_part", "is_binding && !has_part && false")],
    "a full log that refuses votes": [("protocol/acceptor/mod.rs", "!self.config.has_guards() && self.log_bytes() / 2 >= limits.log_bytes", "self.fill() != fill::ROOMY && limits.log_bytes > 0")],
    "a leader that ignores the limit": [("protocol/leader/mod.rs", "if log_fill == fill::FULL", "if false")],
    "a throttle that a new stream lifts": [("protocol/leader/mod.rs", "self.throttle.rebase(base);", "self.throttle.rebase(0); self.throttle.release(0);")],
    "a vote evicted before it is chosen": [("protocol/acceptor/mod.rs", "ledger.chosen.min(self.segments.stored_mark(column))", "(ledger.chosen + 9).min(self.segments.stored_mark(column))")],
    "a page from a damaged segment": [("storage/log/votes.rs", "if found < votes", "if found < votes && false")],
    "a copy that votes on digests": [("protocol/replica/archive.rs", "summary.is_copy && self.copied_at.is_some()", "false")],
    "an alarm that a checkpoint forgets": [("protocol/replica/checkpoint.rs", "alarms: state.alarms,", "alarms: 0,")],
    "two keys read after the query": [("protocol/replica/reader/mod.rs", "usize::from(self.keys.reads_several_keys())", "usize::from(self.keys.reads_several_keys() && false)")],
    "a read that asks one dependency node": [("protocol/replica/reader/mod.rs", "count_ones() as usize >= quorum", "count_ones() as usize >= quorum - 1")],
    "a ride without its keys": [("protocol/support/intake.rs", "ride.scope == 0 && hashes.reads.len() <= MAX_KEYS;", "MAX_KEYS > 0; let hashes = Hashes { reads: &[], ..hashes };")],
    "a read that overtakes its session's write": [("client/core/reads.rs", "line.held().count > 0", "line.in_flight().count > 0")],
    "a vertex announced ahead of an open index": [("protocol/leader/learner.rs", "index == self.chosen && index < self.voted", "index < self.voted")],
    "a forwarded value that is not the vote": [("protocol/acceptor/ledger.rs", "vote.index == index && vote.ballot == ballot", "vote.index >= index || vote.ballot == ballot")],
    "a cut run that keeps its number": [("protocol/support/intake.rs", "request = request.skip(self.requests - before);", "request = request.skip(self.requests - before - 1);")],
    "a resumed run that starts again": [("protocol/replica/execution.rs", "            body = rest;", "body = if rest.is_empty() { rest } else { body };")],
    "executors that swap two commands": [("machine/executors/dealer.rs", "hands[part].commands.push(Routed { span, hash });", "hands[part].commands.insert(0, Routed { span, hash });")],
    # Each part runs the pieces of a job backwards, and the replies are put in their usual order.
    "a pipeline out of order": [
        ("machine/executors/share.rs", "self.positions.extend_from_slice(&scratch[..count]);", "self.positions.extend(scratch[..count].iter().rev());"),
        ("machine/executors/parts.rs", "share.results.get(share.taken);", "share.results.get(share.results.len() - 1 - share.taken);"),
    ],
    # A reader of several keys looks at the parts when only the first has caught up, and then gives them back.
    # Splitting with work under way upsets the parts' record of session order, so that check is taken out.
    "half a transaction": [
        ("simulator/machine.rs", "assert!(last < Some(id),", "assert!(last != Some(id),"),
        ("protocol/replica/mod.rs", "counts as executed.\n        self.execution.cut(out);", "\nlet was_split = self.execution.glance(out);"),
        (
            "protocol/replica/mod.rs",
            "self.reader.end_turn(source, now, out)",
            "let due = self.reader.end_turn(source, now, out); if was_split { self.execution.executors.give_back(&mut *self.execution.state.machine); } due",
        ),
        (
            "protocol/replica/execution.rs",
            "    /// The whole state, after every vertex so far.",
            "pub fn glance(&mut self, out: &mut Outbox) -> bool { self.submit(&[], out); self.executors.glance(&mut *self.state.machine) }",
        ),
        (
            "machine/executors/mod.rs",
            "    /// The same, and then makes `machine` whole.",
            """pub fn glance(&mut self, machine: &mut dyn Machine) -> bool { self.parts.as_mut().is_some_and(|parts| parts.glance(machine)) }
            pub fn give_back(&mut self, machine: &mut dyn Machine) { self.parts.as_mut().unwrap().give_back(machine) }""",
        ),
        (
            "machine/executors/parts.rs",
            "    /// Makes the state whole, after all jobs have been collected.",
            """pub fn glance(&mut self, machine: &mut dyn Machine) -> bool {
                self.lanes[0].work(&|| {});
                if !self.reports.is_empty() { machine.rejoin(self.lanes.iter().map(|lane| lane.take_part()).collect()); }
                !self.reports.is_empty()
            }
            pub fn give_back(&mut self, machine: &mut dyn Machine) {
                self.lanes.iter().zip(machine.split(&self.groups)).for_each(|(lane, part)| lane.give_part(part));
            }""",
        ),
    ],
    "a tick that overtakes a new deadline": [("protocol/replica/execution.rs", "if self.executors.may_set_deadlines() {", "if self.executors.may_set_deadlines() && false {")],
    "a tick that no leader carries": [("protocol/support/stamper.rs", "self.own_tick_us.is_none_or(|own_us| is_overdue", "self.own_tick_us.is_some_and(|own_us| is_overdue")],
    "the own clock for the median": [("protocol/support/clocks.rs", "if agrees {", "if agrees || true {")],
    "a cut-off replica's schedule": [("protocol/support/stamper.rs", "(self.own_tick_us, self.ticked_us, self.due_us) = (None, Micros::MAX, 0);", "")],
    "a read ahead of an overdue tick": [("protocol/replica/reader/mod.rs", "&& flight.time_us < source.stale_from_us", "")],
    "a changed state saved as the barrier's": [("protocol/replica/mod.rs", "if !self.execution.is_changed {", "if !self.execution.is_changed || true {")],
}


def verdict(copy: Path, test: str) -> str:
    """What the tests whose names contain `test` make of the copy."""
    environment = {**os.environ, "CARGO_TARGET_DIR": str(ROOT / "target" / "planted"), "RUST_BACKTRACE": "0"}
    done = subprocess.run(["cargo", "test", "--lib", test], cwd=copy, env=environment, capture_output=True, text=True)
    if "test result:" not in done.stdout:
        raise SystemExit(done.stderr)
    if done.returncode == 0:
        return "not caught"
    seed = re.search(r"seed \d+", done.stdout)
    check = re.search(r'counterexample "(\w+)"|"(\w+)" counterexample', done.stdout) or re.search(r"panicked at .*\n(.*)", done.stdout)
    name = next(group for group in check.groups() if group)[:110] if check else "?"
    return f"{seed.group()}: {name}" if seed else name


def main() -> None:
    missed = []
    with tempfile.TemporaryDirectory() as directory:
        copy = Path(directory) / "bpaxos"
        shutil.copytree(ROOT, copy, ignore=shutil.ignore_patterns("target", ".git", "fuzz"))
        for name, edits in (FAULTS | CHANGE_FAULTS | GUARD_FAULTS).items():
            if sys.argv[1:] and name not in sys.argv[1:]:
                continue
            for file, old, new in edits:
                text = (copy / "src" / file).read_text()
                if text.count(old) != 1:
                    raise SystemExit(f"src/{file} no longer has exactly one {old!r}; update this script")
                (copy / "src" / file).write_text(text.replace(old, new))
            simulator = verdict(copy, "changes_of_members" if name in CHANGE_FAULTS else "random_faults_break_nothing")
            if simulator == "not caught":
                simulator = verdict(copy, "stories")
            exhaustive = verdict(copy, "exhaustive") if name in FAULTS else "outside its model"
            print(f"{name}\n  simulator: {simulator}\n  exhaustive: {exhaustive}", flush=True)
            missed += [name] if simulator == "not caught" else []
            for file, _, _ in edits:
                shutil.copy(ROOT / "src" / file, copy / "src" / file)
    sys.exit(f"not caught: {missed}" if missed else 0)


if __name__ == "__main__":
    main()
