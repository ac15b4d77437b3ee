//! The bodies of the targets of `fuzz/run.sh`. They exist only in builds by `cargo fuzz`, which also pass
//! any checksum, so that the fuzzer reaches what lies behind them.

use std::cell::RefCell;
use std::sync::Arc;

use bpaxos_wire::WireError;
use bpaxos_wire::frame::{Deframer, Frame};
use bpaxos_wire::ids::{Instance, Role};
use bpaxos_wire::level;
use bpaxos_wire::message::{Kind, Message};
use bpaxos_wire::request::{Entries, Vote};

use crate::client::core::Core;
use crate::cluster::change::next_charter;
use crate::cluster::{Charter, Epoch, KnownEpochs, Profile};
use crate::machine::{MachineType, RecordReader, RecordWriter, StateMachine};
use crate::protocol::Destination;
use crate::protocol::membership::{Action, Arrangement, Ask, Decider, Record};
use crate::protocol::support::gauge::{Gauge, Holder};
use crate::protocol::{self, Actor, Config, Outbox, VoteRead};
use crate::storage::checkpoints::{CHECKPOINT, CheckpointFiles};
use crate::storage::directory::Directory;
use crate::storage::log::{Log, Owner};
use crate::storage::witness::WitnessFile;
use crate::storage::{Folder, MemoryFolder, backup};
use crate::store::Store;
use crate::store::script::{SEND_ALONE, Script, Verb, put_step};

fn config() -> Arc<Config> {
    let config = Config::for_tests(1, &vec![Role::ALL.to_vec(); 3], true);
    Arc::new(Config { identity: Default::default(), ..config })
}

fn start(role: Role, config: &Arc<Config>) -> Box<dyn Actor> {
    protocol::start(Instance { role, index: 0 }, config, MachineType::of::<Store>(), 0)
}

/// Whatever a role writes must be a sound message.
fn check(out: &mut Outbox) {
    for parcel in out.frames() {
        let bytes = parcel.parts().concat();
        let frame = Frame::take(&mut &bytes[..]).unwrap().unwrap();
        Message::decode(frame, 3).unwrap();
    }
    out.clear();
}

/// Cuts `bytes` into frames, and gives each message to a live role or client.
pub fn frames(bytes: &[u8]) {
    let (config, mut out, mut now) = (config(), Outbox::default(), 0);
    let mut actors = Role::ALL.map(|role| start(role, &config));
    let (mut client, mut deframer) = (Core::new(&config, None, 0), Deframer::default());
    let mut gauge = Gauge::new(Arc::clone(&config), Holder::Shard { node: 0, chooses: true });
    // With its peers in reach, the leader takes the short route.
    for peer in config.membership.instances().filter(|_| bytes.len() % 2 == 1) {
        actors.iter_mut().for_each(|actor| actor.on_link(peer, true, 0));
        gauge.on_link(peer, true, 0);
        client.on_link(peer, true, 0);
        client.on_offers(peer, u8::MAX, 0);
    }
    let sessions = [client.open(), client.open()];
    client.submit(sessions[0], b"", 0, 1 << 20, 0).unwrap();
    client.submit_read(sessions[1], b"", 1, 1 << 20, 0).unwrap();
    let mut deliver = |frame: Frame<'_>| -> Result<(), WireError> {
        now += 7000;
        match (Kind::from_number(frame.header.kind)?.receiver(), Message::decode(frame, 3)?) {
            (Some(role), message) => {
                let actor = &mut actors[role as usize];
                actor.on_message((frame.header.from % 3).into(), message, now, &mut out);
                actor.end_turn(now, &mut out);
                if actor.take_write(&mut Vec::new()).is_some() {
                    actor.on_synced(&mut out);
                }
            }
            (None, Message::Replies(_, replies)) => client.on_replies(replies, now, &mut |_| {}),
            (None, Message::Results(_, replies)) => client.on_results(replies, now, &mut |_| {}),
            (None, Message::Pong(pong, ())) => {
                client.on_pong(pong, now);
                gauge.on_pong(pong, now);
            }
            (None, message) => gauge.on_message(Destination::Client(1), message, now, &mut out),
        }
        gauge.end_turn(now, &mut out);
        if let Some(delays) = gauge.take_news() {
            actors.iter_mut().for_each(|actor| actor.on_delays(delays, now));
        }
        client.end_turn(now, &mut |_| {});
        check(&mut out);
        Ok(())
    };
    // An error ends the connection, which is what should happen.
    let _ = bytes.chunks(61).try_for_each(|piece| deframer.feed(piece, &mut deliver));
}

/// Opens a log whose segments hold the parts of `bytes`. One that opens must open again, and give
/// sound pages of votes. The bytes are also read as a witness file.
pub fn log(bytes: &[u8]) {
    let (config, folder) = (config(), Arc::new(MemoryFolder::default()));
    let owner = Owner { identity: config.identity, incarnation: 1 };
    let Some((&choice, bytes)) = bytes.split_first() else { return };
    let role = if choice & 1 == 0 { Role::Acceptor } else { Role::Dependency };
    let parts: Vec<&[u8]> = bytes.splitn(3, |&byte| byte == 0xfe).collect();
    for (segment, part) in (0..).zip(&parts) {
        let state = if segment + 1 < parts.len() as u64 { ".closed" } else { "" };
        let header = if choice & 2 == 0 { owner.segment_header(segment) } else { Vec::new() };
        let blob = folder.create(&format!("{role}-{segment:010}{state}.log")).unwrap();
        blob.write_at(&[&header[..], part].concat(), 0).unwrap();
    }
    let open = || {
        let mut actor = start(role, &config);
        Log::open(folder.clone(), role, owner, &mut |segment, records| {
            actor.replay(segment, records)
        })
    };
    if open().is_ok() {
        let log = open().unwrap();
        let (from, segments) = (Default::default(), vec![(0, 0), (1, 1)]);
        let read = VoteRead { replica: 0, from, end: 1 << 20, segments, page_bytes: 100 };
        if let Ok(page) = log.vote_reader().read(&read) {
            let mut votes = Entries::<Vote>::new(&page.votes);
            assert!(votes.all(|(vote, _)| vote.index < page.end) && votes.rest().is_empty());
        }
        log.close().unwrap();
    }
    folder.create("witness").unwrap().write_at(bytes, 0).unwrap();
    assert_eq!(WitnessFile::open(folder, 3).1.positions.len(), 3);
}

/// Loads `bytes` as a checkpoint into a replica.
pub fn checkpoint(bytes: &[u8]) {
    let (config, folder, mut out) =
        (config(), Arc::new(MemoryFolder::default()), Outbox::default());
    folder.create(CHECKPOINT).unwrap().write_at(bytes, 0).unwrap();
    if let Ok(Some(loaded)) =
        CheckpointFiles::new(folder, Arc::clone(&config), MachineType::of::<Store>()).load()
    {
        let mut replica = start(Role::Replica, &config);
        replica.on_done(loaded, 0, &mut out);
        replica.end_turn(0, &mut out);
        check(&mut out);
    }
}

/// Makes a backup of `bytes` as a checkpoint, which must read back, and reads them as a backup.
pub fn backup(bytes: &[u8]) {
    let mut made = Vec::new();
    if backup::write(&mut &*bytes, "test", &mut made).is_ok() {
        backup::read(&mut &*made, |_| Ok(())).unwrap();
    }
    let _ = backup::read(&mut &*bytes, |_| Ok(()));
}

/// Takes the decider's actions, as far as they concern its directory.
fn drive(decider: &mut Decider, directory: &Directory, now: u64, asks: &mut Vec<Ask>) {
    while let Some(action) = decider.next(now, &|_| true) {
        match action {
            Action::Ask(ask) => asks.push(ask),
            Action::Save(records) => {
                directory.save(&records.0, &records.1).unwrap();
                decider.on_saved(true, now);
            }
            Action::Arrange(Arrangement { start, .. }) => {
                start.into_iter().for_each(|seat| decider.on_started(seat, [0; 2]));
            }
            Action::Retire(_, record) => drop(directory.sweep(&record).unwrap()),
            Action::Order(next) => {
                assert!(decider.record().current().unwrap().may_lead_to(&next));
                decider.on_ordered();
            }
            _ => {}
        }
    }
}

/// Gives each line of `bytes` to a node as a peer's news, profile or roster. Its directory must open
/// again, the roles of each epoch must start, and the way back to the first members must be sound.
pub fn outlook(bytes: &[u8]) {
    let (first, directory) =
        (config().charter.clone(), Directory(Arc::new(MemoryFolder::default())));
    let record = Record::new(&first, "n00", false, 1);
    directory.create(&record).unwrap();
    let mut decider = Decider::new(record, Charter::clone(&first), level::NEWEST, 0, 0);
    let mut asks = Vec::new();
    for (line, now) in bytes.split(|&byte| byte == b'\n').zip((0..).step_by(1_000_000)).take(64) {
        drive(&mut decider, &directory, now, &mut asks);
        let is_sound = |profile: &Profile| profile.known.iter().all(|known| known.check().is_ok());
        let profile = serde_json::from_slice::<Profile>(line).ok().filter(is_sound);
        for ask in asks.drain(..) {
            let profile = profile.clone().map(|own| Profile { name: ask.peer.name.clone(), ..own });
            decider.on_answer(ask, profile, now);
        }
        let current = decider.record().current().unwrap().clone();
        let _ = decider.on_roster(&current, line);
        let news =
            serde_json::from_slice::<KnownEpochs>(line).ok().filter(|news| news.check().is_ok());
        news.iter().for_each(|news| decider.on_news(news));
        drive(&mut decider, &directory, now, &mut asks);
        assert_eq!(directory.open(&first, "n00").unwrap(), *decider.record());
        let Some(news) = news.filter(|news| decider.record().known.as_ref() == Some(news)) else {
            continue;
        };
        for charter in news.charters() {
            let config = Arc::new(config().under(charter));
            Role::ALL.into_iter().for_each(|role| drop(start(role, &config)));
        }
        let epoch = Epoch { waypoint: None, ..news.current.epoch.clone() };
        let target = Charter { epoch, storage: news.current.storage, ..Charter::clone(&first) };
        let mut current = news.current;
        if target.is_founding() || target.cluster != current.cluster {
            continue;
        }
        for _ in 0..2 {
            let Some(next) = next_charter(&current, &target) else { break };
            assert!(current.may_lead_to(&next));
            current = next;
        }
        assert_eq!(next_charter(&current, &target), None);
    }
}

/// Holds a Redis conversation with a store. The bytes must also be safe as a command of the store.
pub fn redis(bytes: &[u8]) {
    use crate::redis::{conversation::Conversation, parser::Words, registry::Facts};

    let (facts, mut store) = (Facts::new(None, true), Store::default());
    let (mut conversation, mut words) = (Conversation::new(1, 1, &facts), Words::default());
    let mut now_us = 1 << 50;
    let mut run = |command: &[u8]| {
        let mut reply = Vec::new();
        now_us += 400_000;
        if store.next_deadline_us().is_some_and(|due_us| due_us <= now_us) {
            store.wake(now_us);
        }
        store.set_time(crate::Time::at(now_us));
        Store::footprint(command, &mut Default::default());
        store.prefetch(command);
        store.apply(command, &mut reply);
        reply
    };
    for piece in bytes.chunks(37) {
        conversation.input.extend_from_slice(piece);
        while conversation.advance(&mut words, &facts) || !conversation.script.is_empty() {
            if !conversation.script.is_empty() {
                let reply = run(&conversation.script);
                assert!(
                    reply[..4] != [0; 4] || reply == SEND_ALONE,
                    "the store could not read the port's script"
                );
                conversation.on_result(Ok(&reply), &facts);
            }
            conversation.output.clear();
        }
    }
    run(bytes);
    let mut saved = Vec::new();
    let mut writer = RecordWriter::new(&mut saved);
    store.snapshot().write(&mut writer).and_then(|()| writer.end_section()).unwrap();
    Store::restore(&mut RecordReader::new(&mut &saved[..], 0)).expect("its own checkpoint loads");
}

/// Gives the two parts of `bytes` to one of the Lua functions that are written here. A second store, whose
/// Lua has another past, must give the same reply.
pub fn lua(bytes: &[u8]) {
    const SOURCES: [&str; 10] = [
        "return cjson.encode(cjson.decode(ARGV[1]))",
        "return cmsgpack.pack(cmsgpack.unpack(ARGV[1]))",
        "return {cmsgpack.unpack_limit(ARGV[1], #ARGV[2], tonumber(ARGV[2]) or 0)}",
        "return struct.pack(ARGV[1], struct.unpack(ARGV[1], ARGV[2]))",
        "return {struct.size(ARGV[1]), struct.pack(ARGV[1], cmsgpack.unpack(ARGV[2]))}",
        "return {string.find(ARGV[2], ARGV[1])}",
        "return {string.gsub(ARGV[2], ARGV[1], ARGV[2])}",
        "local all = {} for part in ARGV[2]:gmatch(ARGV[1]) do all[#all + 1] = part end return all",
        "return {bit[ARGV[1]](cmsgpack.unpack(ARGV[2]))}",
        "return loadstring(ARGV[1])(ARGV[2])",
    ];
    thread_local!(static VETERAN: RefCell<Store> = RefCell::default());
    let Some((&choice, bytes)) = bytes.split_first() else { return };
    let mut parts = bytes.splitn(2, |&byte| byte == 0xfe);
    let source = SOURCES[usize::from(choice) % SOURCES.len()].as_bytes();
    let words = [source, b"0", parts.next().unwrap_or_default(), parts.next().unwrap_or_default()];
    let mut script = Vec::new();
    Script { is_wide: true, ..Script::default() }.encode(&mut script);
    put_step(Verb::EvalRo, words.into_iter(), &mut script);
    let (mut first, mut second) = (Vec::new(), Vec::new());
    VETERAN.with_borrow_mut(|store| store.apply(&script, &mut first));
    Store::default().apply(&script, &mut second);
    assert_eq!(first, second);
}
