//! The roles of an epoch that share a thread, and the helpers that do its blocking disk work.

mod clients;
mod jobs;
mod log_writer;
mod positions;
mod report;
mod roles;
mod turn;

pub(super) use positions::Positions;
pub(super) use roles::HostedRole;
pub(super) use turn::start;
