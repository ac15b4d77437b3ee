//! A running node: where the protocol meets threads, sockets and files.
//!
//! [`handle`] starts it. [`epochs`] starts and ends the [`shard`]s of each epoch, as
//! [`membership`](crate::protocol::membership) decides. [`listener`] brings them connections, and
//! [`monitor`] tells how they are. The other files hold what these share.

mod data;
mod descriptors;
mod epoch_state;
mod epochs;
mod error;
mod handle;
mod lifetime;
mod listener;
mod memory;
mod monitor;
mod options;
pub(crate) mod pin;
mod shard;
mod state;
mod view;
mod welcome;

pub(crate) use descriptors::spare_descriptors;
pub use error::NodeError;
pub(crate) use error::find;
pub use handle::{Node, Stopper};
pub(crate) use lifetime::Lifetime;
pub use options::NodeOptions;
pub use pin::PinMap;
