//! Recovery: what a majority's answers allow a new coordinator to do with an instance.
//!
//! The owner names its fast quorum of 2f, itself included, before it asks. A majority without the
//! owner then holds at least f of its members. If the instance was committed on the fast path, all
//! of those pre-accepted one vector; and if they all did, that vector is safe to choose, because
//! with the owner they are a majority. Counting equal answers from any nodes, as published, cannot
//! tell which of two vectors was committed when f is 1.

use bpaxos_wire::ids::Ballot;
use bpaxos_wire::message::Recovered;

use super::stage::Stage;

#[derive(Default)]
pub(super) struct Inquiry {
    answers: Vec<(u8, Recovered, Vec<u8>)>,
}

#[derive(Debug, PartialEq)]
pub(super) enum Finding {
    /// This value may be chosen already, or it is a no-op.
    Accept(Vec<u8>),
    /// Nothing is chosen, and this batch needs its dependencies again.
    PreAccept(Vec<u8>),
}

impl Inquiry {
    pub fn add(&mut self, node: u8, answer: Recovered, value: &[u8]) {
        self.answers.push((node, answer, value.to_vec()));
    }

    /// The answers must be those of a majority.
    pub fn conclude(&self, owner: u8) -> Finding {
        let at = |stage: Stage| {
            self.answers.iter().filter(move |(_, answer, _)| answer.stage == stage as u8)
        };
        if let Some((_, _, value)) = at(Stage::Accepted).max_by_key(|(_, answer, _)| answer.voted) {
            return Finding::Accept(value.clone());
        }
        let is_original = |answer: &Recovered| {
            answer.stage == Stage::PreAccepted as u8 && answer.voted == Ballot::default()
        };
        let fast_quorum = self
            .answers
            .iter()
            .find(|(_, answer, _)| is_original(answer))
            .map_or(0, |(_, answer, _)| answer.fast_quorum.get());
        let mut members = self.answers.iter().filter(|(node, ..)| fast_quorum >> node & 1 == 1);
        // An owner that answers has not committed, and with its promise it never will.
        if self.answers.iter().all(|(node, ..)| *node != owner)
            && let Some((_, _, first)) = members.clone().next()
            && members.all(|(_, answer, value)| is_original(answer) && value == first)
        {
            return Finding::Accept(first.clone());
        }
        at(Stage::PreAccepted)
            .next()
            .map_or(Finding::Accept(Vec::new()), |(_, _, value)| Finding::PreAccept(value.clone()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Node 0 owns the instance, with node 1 as its fast quorum. An answer is a node, its stage, its
    /// vote's round and its value.
    fn conclude(answers: [(u8, Stage, u64, u8); 2]) -> Finding {
        let mut inquiry = Inquiry::default();
        for (node, stage, round, value) in answers {
            let voted = Ballot { round: round.into(), ..Ballot::default() };
            inquiry.add(
                node,
                Recovered {
                    stage: stage as u8,
                    voted,
                    fast_quorum: 2.into(),
                    ..Recovered::default()
                },
                &[value],
            );
        }
        inquiry.conclude(0)
    }

    #[test]
    fn only_the_named_fast_quorum_speaks_for_the_fast_path() {
        use Stage::*;
        assert_eq!(
            conclude([(2, PreAccepted, 0, 8), (1, PreAccepted, 0, 7)]),
            Finding::Accept(vec![7])
        );
        assert_eq!(
            conclude([(2, PreAccepted, 0, 8), (1, Empty, 0, 0)]),
            Finding::PreAccept(vec![8])
        );
        assert_eq!(
            conclude([(0, PreAccepted, 0, 6), (1, PreAccepted, 0, 7)]),
            Finding::PreAccept(vec![6])
        );
        assert_eq!(conclude([(2, Accepted, 3, 9), (1, Accepted, 1, 7)]), Finding::Accept(vec![9]));
        assert_eq!(conclude([(2, Empty, 0, 0), (1, Empty, 0, 0)]), Finding::Accept(vec![]));
    }
}
