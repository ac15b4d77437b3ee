//! Carries out what [`membership`](crate::protocol::membership) decides. Nothing is decided here.

mod driver;
mod peers;
mod runtime;
mod witness;

pub(super) use driver::Driver;
