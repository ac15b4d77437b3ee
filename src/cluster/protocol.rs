//! The protocols that a cluster can run, and the nodes that the baselines need.

use bpaxos_wire::ids::Role;
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[cfg_attr(feature = "cli", derive(clap::ValueEnum))]
#[serde(rename_all = "lowercase")]
pub(crate) enum Protocol {
    Bpaxos,
    #[cfg_attr(feature = "cli", value(alias = "multi-paxos"))]
    Multipaxos,
    Epaxos,
    Unreplicated,
}

impl Protocol {
    pub const ALL: [Protocol; 4] =
        [Protocol::Bpaxos, Protocol::Multipaxos, Protocol::Epaxos, Protocol::Unreplicated];

    pub fn name(self) -> &'static str {
        ["bpaxos", "multipaxos", "epaxos", "unreplicated"][self as usize]
    }

    /// A baseline's nodes as in the paper's evaluation: the roles of each kind, and how many there are.
    pub fn layout(self, faults: usize) -> Option<Vec<(&'static [Role], usize)>> {
        use Role::*;
        match self {
            Protocol::Bpaxos => None,
            Protocol::Multipaxos => Some(vec![
                (&[Leader, Proposer, Replica], faults + 1),
                (&[Acceptor], 2 * faults + 1),
            ]),
            Protocol::Epaxos => Some(vec![(&Role::ALL, 2 * faults + 1)]),
            Protocol::Unreplicated => Some(vec![(&[Leader, Replica], 1)]),
        }
    }

    /// MultiPaxos with an acceptor on each leader's node, which sends each command over the fewest links.
    pub fn coupled_layout(self, faults: usize) -> Option<Vec<(&'static [Role], usize)>> {
        use Role::*;
        (self == Protocol::Multipaxos).then(|| {
            vec![(&[Leader, Proposer, Acceptor, Replica][..], faults + 1), (&[Acceptor], faults)]
        })
    }
}
