//! Opens a node's own port, or says why it cannot.

use std::io;
use std::net::TcpListener;

use crate::cluster::Address;
use crate::net::listen::check_exposure;
use crate::node::error::NodeError;
use crate::node::state::NodeState;

pub(super) fn bind(
    node: &NodeState,
    address: &Address,
    bind: fn(&Address) -> io::Result<TcpListener>,
) -> Result<TcpListener, NodeError> {
    check_exposure(&node.file, address, node.file.tls.is_some(), "tls_directory")
        .map_err(NodeError::Usage)?;
    bind(address).map_err(|error| {
        let fix = match error.kind() {
            io::ErrorKind::AddrInUse => "stop what uses that port, or give the node another",
            _ => "give the node an address of this machine, or use --listen",
        };
        NodeError::Failed(format!(
            "node {:?} cannot listen on {address}: {error}; {fix}",
            node.me.name
        ))
    })
}
