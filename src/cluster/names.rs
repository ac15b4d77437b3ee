//! Names in cluster files and charters, and the error for one that is not known.

use bpaxos_wire::ids::Role;

pub(super) const MAX_NAME_BYTES: usize = 64;

/// Reads a role's name in any letter case.
pub(crate) fn parse_role(text: &str) -> Result<Role, String> {
    (Role::ALL.into_iter().find(|role| role.name().eq_ignore_ascii_case(text.trim())))
        .ok_or_else(|| unknown("role", text, &Role::ALL.map(Role::name)))
}

pub(super) fn unknown(what: &str, given: &str, known: &[&str]) -> String {
    let given: String = given.chars().take(MAX_NAME_BYTES).collect();
    let distance = |name: &&&str| strsim::damerau_levenshtein(name, &given.to_lowercase());
    let guess = (known.iter().min_by_key(distance).filter(|name| distance(name) <= 2))
        .map_or(String::new(), |name| format!(" did you mean {name:?}?"));
    format!("unknown {what} {given:?};{guess} (known: {})", known.join(", "))
}

pub(super) fn is_name(text: &str) -> bool {
    (1..=MAX_NAME_BYTES).contains(&text.len()) && !text.contains(char::is_control)
}
