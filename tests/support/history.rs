//! Checks what clients saw of a set of registers for linearizability.

use std::collections::BTreeMap;

use porcupine_rs::{Model, Operation, check_operations};

/// One operation on one register, which starts at 0.
#[derive(Clone, Debug)]
pub struct Access {
    pub key: u64,
    /// The value that it found, if it told.
    pub found: Option<u64>,
    pub wrote: Option<u64>,
    pub called: i64,
    /// `i64::MAX` if the outcome is unknown.
    pub returned: i64,
}

#[derive(Clone)]
struct Register;

impl Model for Register {
    type State = u64;
    type Op = Access;
    type Metadata = ();

    fn init() -> u64 {
        0
    }

    fn step(state: &u64, access: &Access) -> (bool, u64) {
        (access.found.is_none_or(|found| found == *state), access.wrote.unwrap_or(*state))
    }
}

/// The first key whose accesses have no valid order.
pub fn first_violation(history: &[Access]) -> Option<u64> {
    let mut by_key: BTreeMap<u64, Vec<Operation<Register>>> = BTreeMap::new();
    for access in history {
        by_key.entry(access.key).or_default().push(Operation {
            client_id: None,
            call_time: access.called,
            return_time: access.returned,
            op: access.clone(),
            metadata: None,
        });
    }
    by_key.into_iter().find(|(_, operations)| !check_operations(operations)).map(|(key, _)| key)
}

#[test]
fn a_stale_read_is_a_violation_and_a_concurrent_one_is_not() {
    let write = Access { key: 7, found: None, wrote: Some(1), called: 0, returned: 5 };
    let read = |called| Access { key: 7, found: Some(0), wrote: None, called, returned: 9 };
    assert_eq!(first_violation(&[write.clone(), read(4)]), None);
    assert_eq!(first_violation(&[write, read(6)]), Some(7));
}
