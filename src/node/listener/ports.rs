//! Where a node listens. That is one address, or two while a change moves it.

use std::net::{SocketAddr, TcpListener};
use std::sync::Arc;
use std::thread::JoinHandle;

use super::accept;
use super::bind::bind;
use crate::cluster::Address;
use crate::net::listen;
use crate::node::error::NodeError;
use crate::node::lifetime::Lifetime;
use crate::node::state::{self, NodeState};
use crate::node::view::SharedView;

struct Port {
    /// A change may only spell its address in another way. These are the spellings seen to fit.
    names: Vec<Address>,
    socket: Option<SocketAddr>,
    /// Until a thread serves it.
    listener: Option<TcpListener>,
    life: Arc<Lifetime>,
    threads: Vec<JoinHandle<()>>,
}

pub(crate) struct Ports {
    node: Arc<NodeState>,
    view: SharedView,
    open: Vec<Port>,
    /// Whether it listens where the latest epoch looks for it.
    pub are_right: bool,
}

/// The node's address in each epoch that runs, latest first. There is none if it has no place.
fn wanted(node: &NodeState) -> Vec<Address> {
    if let Some(address) = node.options.listen.as_ref().and_then(|text| text.parse().ok()) {
        return vec![address];
    }
    let record = node.decider().record().clone();
    let own =
        record.seats().map(|seat| node.file.under(&seat.charter).nodes[seat.node].address.clone());
    let mut addresses: Vec<Address> = own.collect();
    addresses.reverse();
    addresses
}

impl Port {
    fn new(address: &Address, listener: TcpListener) -> Port {
        let (names, socket) = (vec![address.clone()], listener.local_addr().ok());
        Port { names, socket, listener: Some(listener), life: Arc::default(), threads: Vec::new() }
    }

    fn is_at(&self, address: &Address) -> bool {
        self.names.iter().any(|name| name.is_same_as(address))
    }
}

impl Ports {
    /// Takes one address, and does not serve it yet. A node that has moved to another machine cannot
    /// have the one that the cluster knows, and takes that of its file.
    pub fn bind(node: &Arc<NodeState>, view: &SharedView) -> Result<Ports, NodeError> {
        let listed = &node.me.address;
        let first = wanted(node).into_iter().next().unwrap_or_else(|| listed.clone());
        let open =
            |address| bind(node, address, listen::patiently).map(|bound| Port::new(address, bound));
        let port = open(&first).or_else(|error| {
            match node.options.listen.is_none() && first != *listed {
                true => open(listed).map_err(|_| error),
                false => Err(error),
            }
        })?;
        Ok(Ports { node: Arc::clone(node), view: view.clone(), open: vec![port], are_right: true })
    }

    /// With `--listen` it cannot tell, and takes every address for its own.
    pub fn has(&self, address: &Address) -> bool {
        self.node.options.listen.is_some() || self.open.iter().any(|port| port.is_at(address))
    }

    /// Looks `address` up, and returns whether it is that of an open port. The answer is kept, so
    /// that a later lookup which fails closes no port.
    fn recognise(&mut self, address: &Address) -> bool {
        let sockets = address.resolve().unwrap_or_default();
        let is_among = |port: &&mut Port| port.socket.is_some_and(|own| sockets.contains(&own));
        self.open.iter_mut().find(is_among).map(|port| port.names.push(address.clone())).is_some()
    }

    /// Takes the addresses that its epochs call for, as far as it can, and gives up the others.
    pub fn follow_epochs(&mut self) {
        let wanted = wanted(&self.node);
        let were_right = std::mem::replace(&mut self.are_right, true);
        for (age, address) in wanted.iter().enumerate() {
            if self.has(address) || self.recognise(address) {
                continue;
            }
            match bind(&self.node, address, listen::at_once) {
                Ok(listener) => self.open.push(Port::new(address, listener)),
                Err(error) if age == 0 => {
                    self.are_right = false;
                    if were_right {
                        tracing::warn!(%error, "peers cannot reach this node; if it has moved, run `bpaxos reconfigure`");
                    }
                }
                Err(_) => {}
            }
        }
        if self.are_right && !wanted.is_empty() {
            self.open.retain_mut(|port| {
                port.names.retain(|name| wanted.iter().any(|address| name.is_same_as(address)));
                !port.names.is_empty()
            });
        }
    }

    pub fn serve(&mut self) -> Result<(), NodeError> {
        for port in &mut self.open {
            let Some(listener) = port.listener.take() else { continue };
            let (life, view) = (Arc::clone(&port.life), self.view.clone());
            port.threads.push(self.node.spawn("listener", move |node| {
                accept::run(node, &view, listener, &life)
                    .map_err(|error| format!("cannot accept connections: {error}"))
            })?);
            tracing::info!(address = %port.names[0], io = %self.node.options.io.name(), "listening");
        }
        Ok(())
    }
}

impl Drop for Port {
    fn drop(&mut self) {
        self.life.end();
        state::join(&mut self.threads);
    }
}
