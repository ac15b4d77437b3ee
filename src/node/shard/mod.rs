//! A thread that drives some of an epoch's roles, and the helpers that do its blocking disk work.

mod clients;
mod jobs;
mod log_writer;
mod positions;
mod report;
mod roles;
mod turn;

pub(super) use positions::Positions;
pub(super) use roles::HostedRole;
pub(super) use turn::run;
