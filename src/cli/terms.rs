//! The definitions at the end of each `--help`, for the terms that it or the command's output uses.

/// A term and its meaning.
type Term = (&'static str, &'static str);

pub(super) const BARRIER: Term =
    ("barrier", "A numbered point among the commands, at which all replicas save a checkpoint");
pub(super) const BASELINE: Term =
    ("baseline", "Any protocol but bpaxos; it is there for comparison only");
pub(super) const CHECKPOINT: Term = ("checkpoint", "A replica's saved state");
pub(super) const DIGEST: Term = ("digest", "A hash of a replica's saved state, the same on all");
pub(super) const EPOCH: Term =
    ("epoch", "A period in which the cluster has one set of nodes and roles");
pub(super) const EXECUTOR: Term = ("executor", "A thread that applies a replica's commands");
pub(super) const FAULTS: Term =
    ("faults, f", "How many nodes may fail without stopping the cluster");
pub(super) const LAG: Term =
    ("lag", "How many batches of commands a replica is behind the other replicas");
pub(super) const LOG: Term = ("log", "The acceptors' votes on the batches of commands");
pub(super) const PAPER: Term = ("the paper", "\"Bipartisan Paxos\", by Whittaker et al.");
pub(super) const POINT: Term = ("point", "One combination of settings; a run measures it once");
pub(super) const QUORUM: Term =
    ("quorum", "A majority of the acceptors, or of the dependency nodes");
pub(super) const ROLE: Term = (
    "role",
    "A job of a node: a leader batches commands, a dependency node finds conflicts,\n\
     a proposer has the acceptors vote on each batch, and a replica holds the state",
);
pub(super) const SESSION: Term =
    ("session", "A client's numbered sequence of commands, of which none runs twice");
pub(super) const SHARD: Term = ("shard", "A thread of a node that runs one or more of its roles");
pub(super) const VOTER: Term = ("voter", "A node that runs an acceptor or a dependency node");

/// A section of help that defines `terms`.
pub(super) fn define(terms: &[Term]) -> String {
    let line = |(term, meaning): &Term| {
        format!("\n  {term:<12}{}", meaning.replace('\n', &format!("\n  {:12}", "")))
    };
    terms.iter().map(line).fold("Terms:".to_owned(), |text, line| text + &line)
}
