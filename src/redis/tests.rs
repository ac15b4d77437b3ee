//! Conversations without sockets or a cluster.

use std::sync::atomic::Ordering;

use super::conversation::Conversation;
use super::parser::Words;
use super::registry::Facts;
use crate::ClientError;
use crate::store::script::Script;

static FACTS: std::sync::LazyLock<Facts> = std::sync::LazyLock::new(|| Facts::new(None, false));

#[test]
fn only_a_script_that_changes_nothing_counts_as_read_only() {
    for (requests, expected) in [
        ("GET a\nMGET a b\n", true),
        ("MULTI\nGET a\nPING\nEXEC\n", true),
        ("GET a\nGETDEL a\n", false),
        ("MULTI\nGET a\nINCR a\nEXEC\n", false),
        ("WATCH a\n", false),
    ] {
        let mut conversation = Conversation::new(1, 1, &FACTS);
        conversation.input.extend_from_slice(requests.as_bytes());
        conversation.advance(&mut Words::default(), &FACTS);
        assert_eq!(conversation.is_script_read_only(), expected, "{requests}");
    }
}

/// A conversation whose first script has failed, on a clock of its own.
struct Story {
    conversation: Conversation,
    now_us: u64,
}

impl Story {
    fn failing(requests: &str, error: ClientError) -> Story {
        let mut story = Story { conversation: Conversation::new(1, 1, &FACTS), now_us: 0 };
        story.send(requests);
        story.conversation.on_result(Err(error), &FACTS);
        story
    }

    fn send(&mut self, requests: &str) {
        self.conversation.receive(requests.as_bytes());
        self.conversation.advance(&mut Words::default(), &FACTS);
    }

    /// The first word of each reply that comes in this time, in which nothing may run.
    fn wait_ms(&mut self, time_ms: u64) -> Vec<String> {
        let mut replies = Vec::new();
        for _ in 0..time_ms / 10 {
            self.now_us += 10_000;
            self.conversation.review_refusal(&mut Words::default(), self.now_us, false, || false);
            self.conversation.advance(&mut Words::default(), &FACTS);
            assert!(self.conversation.script.is_empty());
            replies.append(&mut self.conversation.output);
        }
        let first_word = |line: &str| line.split(' ').next().unwrap().to_owned();
        String::from_utf8(replies).unwrap().lines().map(first_word).collect()
    }
}

#[test]
fn a_client_that_retries_at_once_is_tried_each_time() {
    let mut story = Story::failing("INCR k\n", ClientError::LogFull);
    for _ in 0..20 {
        assert_eq!(story.wait_ms(270), ["-CLUSTERDOWN"]);
        story.send("INCR k\n");
        assert!(!story.conversation.script.is_empty());
        story.conversation.on_result(Err(ClientError::LogFull), &FACTS);
    }
}

#[test]
fn a_pipeline_that_still_arrives_behind_an_error_is_refused() {
    let mut story = Story::failing(&"INCR k\n".repeat(6000), ClientError::LogFull);
    for (piece, pause_ms) in
        [("INCR k\n", 200), ("INC", 500), ("R k\nMULTI\n", 500), ("INCR k\nEXEC\n", 0)]
    {
        story.send(piece);
        assert!(story.wait_ms(pause_ms).is_empty());
    }
    assert_eq!(story.wait_ms(1000), ["-CLUSTERDOWN"; 6005]);
    story.send("PING\n");
    assert_eq!(story.wait_ms(10), ["+PONG"]);
}

#[test]
fn an_unfinished_request_or_transaction_behind_an_error_ends_the_connection() {
    for (rest, refused) in [("PING\nINC", 1), ("MULTI\nINCR k\n", 2), ("MULTI\nDISCARD x\n", 2)] {
        let mut story = Story::failing(&format!("INCR k\n{rest}"), ClientError::TimedOut);
        assert!(story.wait_ms(1900).is_empty());
        assert_eq!(story.wait_ms(200), [vec!["-TIMEOUT"], vec!["-CLUSTERDOWN"; refused]].concat());
        assert!(story.conversation.is_over);
    }
}

#[test]
fn quit_and_protocol_errors_are_answered_behind_the_refusals() {
    for (last, reply) in [("QUIT\n", "+OK"), ("*1\r\n*1\r\n", "-ERR")] {
        let mut story =
            Story::failing(&format!("INCR k\nPING\n{last}INCR k\n"), ClientError::ReplyLost);
        assert_eq!(story.wait_ms(10), ["-TIMEOUT", "-CLUSTERDOWN", reply]);
        assert!(story.conversation.is_over);
    }
}

#[test]
fn a_subscribed_connection_pipelines_in_resp3_and_only_listens_in_resp2() {
    let facts = Facts::new(None, false);
    facts.is_wide.store(true, Ordering::Relaxed);
    facts.has_replica.store(true, Ordering::Relaxed);
    let subscribe_and_set = |protocol: u8| {
        let mut conversation = Conversation::new(1, 1, &facts);
        conversation.receive(format!("HELLO {protocol}\nSUBSCRIBE news\n").as_bytes());
        conversation.advance(&mut Words::default(), &facts);
        conversation.on_result(Ok(b"\x01\0\0\0:0\r\n"), &facts);
        assert!(conversation.is_subscribed());
        conversation.output.clear();
        conversation.receive(b"SET a 1\nSET b 2\nUNSUBSCRIBE\n");
        conversation.advance(&mut Words::default(), &facts);
        conversation
    };
    assert!(subscribe_and_set(2).output.starts_with(b"-ERR Can't execute 'set'"));

    let mut conversation = subscribe_and_set(3);
    assert_eq!(Script::decode(&conversation.script).unwrap().steps().count(), 2);
    conversation.deliver(None, b"news", b"hi");
    conversation.on_result(Ok(b"\x02\0\0\0+OK\r\n+OK\r\n"), &facts);
    conversation.advance(&mut Words::default(), &facts);
    assert_eq!(
        String::from_utf8_lossy(&conversation.output).replace("\r\n", " "),
        ">3 $7 message $4 news $2 hi +OK +OK >3 $11 unsubscribe $4 news :0 "
    );

    conversation.receive(b"SUBSCRIBE news\n");
    conversation.advance(&mut Words::default(), &facts);
    conversation.on_result(Ok(b"\x01\0\0\0:1\r\n"), &facts);
    conversation.receive(b"SET a 1\nPUBLISH other hi\nPUBLISH news hi\nSET b 2\nEVAL x 0\n");
    let steps = [(); 4].map(|()| {
        conversation.advance(&mut Words::default(), &facts);
        Script::decode(&std::mem::take(&mut conversation.script)).unwrap().steps().count()
    });
    assert_eq!(steps, [2, 1, 1, 1], "what may publish to the connection itself goes alone");
}
