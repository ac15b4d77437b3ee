//! How far an EPaxos instance has come on one node.

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Stage {
    #[default]
    Empty,
    PreAccepted,
    Accepted,
    Committed,
}
