//! Tests of the `bpaxos` program as real processes. Most run on both back ends.

mod backups;
mod bad_input;
mod bench;
mod commands;
mod crashes;
mod disks;
mod executors;
mod figures;
mod formats;
mod identity;
mod limits;
mod logs;
mod members;
mod monitoring;
mod network;
mod redis_endings;
mod redis_expiry;
mod redis_memory;
mod redis_port;
mod redis_replies;
mod redis_waiting;
mod repairs;
mod scan;
mod short_paths;
mod store_limits;
#[path = "../support/mod.rs"]
mod support;
mod tls;
mod tuning;
mod up;
