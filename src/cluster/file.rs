//! Reads the TOML of a cluster file. Every error names the item and the fix.

use std::ops::RangeInclusive;
use std::path::Path;

use bpaxos_wire::ids::Role;
use bpaxos_wire::limits::MAX_INSTANCES;
use toml::{Table, Value};

use super::names::{MAX_NAME_BYTES, is_name, parse_role, unknown};
use super::tls::Tls;
use super::{
    Address, Cluster, DEFAULT_BATCH_SIZE, DEFAULT_TIMEOUT_MS, Listing, MAX_BATCH_SIZE, Member,
    Membership, Protocol, Storage, text,
};

pub(super) const MAX_FAULTS: u64 = (MAX_INSTANCES as u64 - 1) / 2;
const MIN_SIZE_BYTES: f64 = 1e6;
const MAX_SIZE_BYTES: f64 = 1e15;
const CLUSTER_KEYS: &[&str] = &[
    "name",
    "faults",
    "storage",
    "batch_size",
    "timeout_ms",
    "max_memory",
    "thrifty",
    "protocol",
    "insecure",
    "tls_directory",
    "redis_tls",
    "redis_password_file",
    "node",
];
const NODE_KEYS: &[&str] = &["name", "address", "roles", "redis", "metrics"];

/// Paths in the file are relative to `base`.
pub(super) fn parse(source: &str, base: &Path) -> Result<Cluster, String> {
    let table: Table = source.parse().map_err(|error| syntax_error(source, &error))?;
    from_table(table, base)
}

pub(super) fn from_table(table: Table, base: &Path) -> Result<Cluster, String> {
    check_keys(&table, CLUSTER_KEYS)?;
    let name = name(
        &table,
        "the cluster's \"name\" is missing; add one like name = \"orders\" above the first [[node]]",
    )?;
    let protocol = string(&table, "protocol")?.map_or(Ok(Protocol::Bpaxos), |text| {
        (Protocol::ALL
            .into_iter()
            .find(|protocol| protocol.name().eq_ignore_ascii_case(text.trim())))
        .ok_or_else(|| unknown("protocol", text, &Protocol::ALL.map(Protocol::name)))
    })?;
    let faults = integer(
        &table,
        "faults",
        if protocol == Protocol::Unreplicated { 0..=0 } else { 1..=MAX_FAULTS },
    )?
    .ok_or("\"faults\" is missing; add faults = 1 to outlive one failed node")?;
    let storage = match string(&table, "storage")?.map(|text| text.trim().to_ascii_lowercase()) {
        None => Storage::Disk,
        Some(text) if text == "disk" => Storage::Disk,
        Some(text) if text == "memory" => Storage::Memory,
        Some(text) => return Err(unknown("storage", &text, &["disk", "memory"])),
    };
    if protocol != Protocol::Bpaxos && storage == Storage::Disk {
        return Err(format!(
            "protocol {:?} is for comparison only; set storage = \"memory\"",
            protocol.name()
        ));
    }
    let batch_size = integer(&table, "batch_size", 1..=MAX_BATCH_SIZE as u64)?;
    let timeout_ms = integer(&table, "timeout_ms", 6..=60_000)?;
    let tls = string(&table, "tls_directory")?.map(|path| Tls::new(&base.join(path), None));
    let has_redis_tls = boolean(&table, "redis_tls")?.unwrap_or(false);
    if has_redis_tls && tls.is_none() {
        return Err(
            "redis_tls needs certificates; add tls_directory = \"certs\" and run `bpaxos certs`"
                .to_owned(),
        );
    }
    let nodes = nodes(&table)?;
    let roles: Vec<&[Role]> = nodes.iter().map(|node| &node.roles[..]).collect();
    Ok(Cluster {
        name,
        storage,
        batch_size: batch_size.map_or(DEFAULT_BATCH_SIZE, |size| size as usize),
        timeout_ms: timeout_ms.unwrap_or(DEFAULT_TIMEOUT_MS),
        max_memory_bytes: size(&table, "max_memory")?,
        is_insecure: boolean(&table, "insecure")?.unwrap_or(false),
        redis_password_file: string(&table, "redis_password_file")?.map(|path| base.join(path)),
        tls,
        has_redis_tls,
        is_thrifty: boolean(&table, "thrifty")?.unwrap_or(true),
        membership: Membership::new(protocol, faults as usize, &roles)?,
        listed: nodes
            .iter()
            .map(|node| (node.name.clone(), Listing::new(node.address.clone())))
            .collect(),
        nodes,
        epoch: Default::default(),
        machine: None,
    })
}

fn syntax_error(source: &str, error: &toml::de::Error) -> String {
    let number = text::line_at(source.as_bytes(), error.span().map_or(0, |span| span.start));
    let line: String = source.lines().nth(number - 1).unwrap_or("").chars().take(120).collect();
    let hint = if line.contains(['“', '”', '‘', '’']) {
        "use straight quotes"
    } else {
        "mend the TOML there"
    };
    format!("line {number}, {line:?}: {}; {hint}", error.message().replace(char::is_control, " "))
}

fn nodes(table: &Table) -> Result<Vec<Member>, String> {
    let tables = (table.get("node").and_then(Value::as_array))
        .ok_or("there are no nodes; give each a table that starts with [[node]]")?;
    let mut nodes = Vec::new();
    for (position, value) in tables.iter().enumerate() {
        let table = value.as_table().ok_or("\"node\" must hold tables; write [[node]]")?;
        nodes.push(node(table).map_err(|problem| match name(table, "") {
            Ok(name) => format!("node {name:?}: {problem}"),
            Err(_) => format!("[[node]] number {}: {problem}", position + 1),
        })?);
        if nodes.len() > MAX_INSTANCES * Role::ALL.len() {
            return Err(format!("there are too many nodes; the limit is {MAX_INSTANCES} a role"));
        }
    }
    nodes.sort_by(|left, right| left.name.cmp(&right.name));
    if let Some([node, _]) = nodes.windows(2).find(|pair| pair[0].name == pair[1].name) {
        return Err(format!("two nodes are named {:?}; give each its own name", node.name));
    }
    check_addresses(&nodes)?;
    Ok(nodes)
}

fn node(table: &Table) -> Result<Member, String> {
    if let Some(key) = (table.keys())
        .find(|key| CLUSTER_KEYS.contains(&key.as_str()) && !NODE_KEYS.contains(&key.as_str()))
    {
        return Err(format!("{key:?} belongs to the cluster; move it above the first [[node]]"));
    }
    check_keys(table, NODE_KEYS)?;
    let address = |key: &str| {
        (string(table, key)?.map(str::parse::<Address>).transpose())
            .map_err(|problem| format!("{key} {problem}"))
    };
    Ok(Member {
        name: name(table, "\"name\" is missing; add one like name = \"a\"")?,
        address: address("address")?
            .ok_or("\"address\" is missing; add one like address = \"127.0.0.1:7101\"")?,
        roles: roles(table)?,
        incarnation: 0,
        redis: address("redis")?,
        metrics: address("metrics")?,
    })
}

fn roles(table: &Table) -> Result<Vec<Role>, String> {
    let wanted = "\"roles\" must list at least one role, like roles = [\"leader\", \"proposer\"]";
    let list = table.get("roles").and_then(Value::as_array).filter(|list| !list.is_empty());
    let mut roles = (list.ok_or(wanted)?.iter())
        .map(|value| parse_role(value.as_str().ok_or(wanted)?))
        .collect::<Result<Vec<Role>, String>>()?;
    roles.sort();
    match roles.windows(2).find(|pair| pair[0] == pair[1] && !pair[0].repeats()) {
        Some([role, _]) => Err(format!(
            "role \"{role}\" is listed twice; only leader and proposer may repeat, so remove one"
        )),
        _ => Ok(roles),
    }
}

fn check_addresses(nodes: &[Member]) -> Result<(), String> {
    let mut seen: Vec<(&Address, &str)> = Vec::new();
    for node in nodes {
        for address in [Some(&node.address), node.redis.as_ref(), node.metrics.as_ref()] {
            let Some(address) = address else { continue };
            if let Some((_, first)) = seen.iter().find(|(known, _)| known.is_same_as(address)) {
                return Err(format!(
                    "address {address} is used twice, by nodes {first:?} and {:?}; \
                     give each its own port",
                    node.name
                ));
            }
            seen.push((address, &node.name));
        }
    }
    Ok(())
}

fn check_keys(table: &Table, known: &[&str]) -> Result<(), String> {
    match table.keys().find(|key| !known.contains(&key.as_str())) {
        Some(key) => Err(unknown("key", key, known)),
        None => Ok(()),
    }
}

fn name(table: &Table, if_missing: &str) -> Result<String, String> {
    let name = string(table, "name")?.ok_or(if_missing)?;
    let name = name.trim();
    if !is_name(name) {
        return Err(format!("name {name:?} must be 1 to {MAX_NAME_BYTES} bytes of printable text"));
    }
    Ok(name.to_owned())
}

fn string<'a>(table: &'a Table, key: &str) -> Result<Option<&'a str>, String> {
    (table.get(key))
        .map(|value| value.as_str().ok_or(format!("{key:?} must be text; put it in quotes")))
        .transpose()
}

fn boolean(table: &Table, key: &str) -> Result<Option<bool>, String> {
    table
        .get(key)
        .map(|value| {
            value.as_bool().ok_or(format!("{key:?} must be true or false, without quotes"))
        })
        .transpose()
}

fn integer(table: &Table, key: &str, range: RangeInclusive<u64>) -> Result<Option<u64>, String> {
    let read = |value: &Value| {
        let (least, most) = (range.start(), range.end());
        (value.as_integer().and_then(|number| u64::try_from(number).ok()))
            .filter(|number| range.contains(number))
            .ok_or(format!("{key:?} must be a whole number from {least} to {most}, without quotes"))
    };
    table.get(key).map(read).transpose()
}

/// A count of bytes, or text with a unit.
fn size(table: &Table, key: &str) -> Result<Option<u64>, String> {
    let from_text = |text: &str| {
        let text = text.trim().to_ascii_lowercase();
        let (number, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
        let power =
            |prefix: &str| Some(["k", "m", "g", "t"].iter().position(|p| *p == prefix)? + 1);
        let factor = match (unit.strip_suffix("ib"), unit.strip_suffix('b')) {
            _ if ["", "b"].contains(&unit) => 1.0,
            (Some(prefix), _) => 1024f64.powi(power(prefix)? as i32),
            (_, prefix) => 1000f64.powi(power(prefix?)? as i32),
        };
        Some(number.trim().parse::<f64>().ok()? * factor)
    };
    let read = |value: &Value| {
        (value.as_integer().map(|bytes| bytes as f64).or_else(|| from_text(value.as_str()?)))
            .filter(|bytes| (MIN_SIZE_BYTES..=MAX_SIZE_BYTES).contains(bytes))
            .map(|bytes| bytes as u64)
            .ok_or(format!(
                "{key:?} must be a size from 1 MB to 1000 TB, like {key} = \"8GiB\" or \"500MB\""
            ))
    };
    table.get(key).map(read).transpose()
}
