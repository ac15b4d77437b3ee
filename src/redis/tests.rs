//! Conversations without sockets or a cluster.

use super::conversation::Conversation;
use super::parser::Words;
use super::registry::Facts;
use crate::ClientError;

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
