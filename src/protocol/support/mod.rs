//! What the roles have in common.

pub(crate) mod clocks;
pub(crate) mod collection;
pub(crate) mod config;
pub(crate) mod delays;
pub(crate) mod event;
pub(crate) mod fill;
pub(crate) mod gauge;
pub(crate) mod histogram;
pub(crate) mod intake;
pub(crate) mod journal;
pub(crate) mod outbox;
pub(crate) mod peers;
pub(crate) mod pool;
pub(crate) mod random;
pub(crate) mod retry;
pub(crate) mod stamper;
pub(crate) mod sync_clock;
