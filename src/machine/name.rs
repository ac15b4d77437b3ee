//! Which state machines may work together, by their [names](crate::StateMachine::NAME).

pub(crate) const STORE: &str = "bpaxos.kv";
pub(crate) const STORE_WITHOUT_LUA: &str = "bpaxos.kv without Lua";
pub(crate) const MAX_BYTES: usize = 64;

fn is_store(name: &str) -> bool {
    [STORE, STORE_WITHOUT_LUA].contains(&name)
}

/// A machine without a name passes for any but the store, so that it can get one in a rolling restart.
pub(crate) fn may_mix(one: &str, other: &str) -> bool {
    one == other || ((one.is_empty() || other.is_empty()) && !is_store(one) && !is_store(other))
}

/// Whether a client of `wanted` may use a node of `own`.
pub(crate) fn may_serve(own: &str, wanted: &str) -> bool {
    may_mix(own, wanted) || (is_store(own) && is_store(wanted))
}

/// A name from outside, cut to its limit.
pub(crate) fn read(bytes: &[u8]) -> String {
    String::from_utf8_lossy(&bytes[..bytes.len().min(MAX_BYTES)]).into_owned()
}

pub(crate) fn describe(name: &str) -> String {
    match name {
        "" => "a state machine without a name".to_owned(),
        name => format!("the state machine {name:?}"),
    }
}

#[test]
fn only_equal_names_mix_and_a_missing_one_with_any_but_the_store() {
    let names = ["", "bank", "locks", STORE, STORE_WITHOUT_LUA];
    let table = |holds: fn(&str, &str) -> bool| {
        names.map(|one| {
            String::from_iter(names.map(|other| if holds(one, other) { 'x' } else { '.' }))
        })
    };
    assert_eq!(table(may_mix), ["xxx..", "xx...", "x.x..", "...x.", "....x"]);
    assert_eq!(table(may_serve), ["xxx..", "xx...", "x.x..", "...xx", "...xx"]);
}
