//! A running node: where the protocol meets threads, sockets and files.
//!
//! [`handle`] starts it. [`epochs`] starts and ends the [`shard`]s of each epoch, as
//! [`membership`](crate::protocol::membership) decides, and [`worker`]s run them. [`listener`] brings them connections, and
//! [`monitor`] tells how they are. The other files hold what these share.

mod allegiance;
mod audience;
mod data;
mod descriptors;
mod epoch_state;
mod epochs;
mod error;
mod executors;
mod handle;
mod lifetime;
mod listener;
mod loopback;
mod memory;
mod monitor;
mod options;
pub(crate) mod pin;
mod placement;
mod shard;
mod state;
mod view;
mod welcome;
mod worker;

pub use audience::{Heard, Listener};
pub(crate) use descriptors::spare_descriptors;
pub use error::NodeError;
pub(crate) use error::find;
pub use handle::{Node, Stopper};
pub(crate) use loopback::Loopback;
pub use options::NodeOptions;
pub use pin::PinMap;
pub(crate) use worker::Tenant;
