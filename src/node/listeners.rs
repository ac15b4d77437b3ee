//! Where a node listens. That is one address, or two while a change moves it.

use std::io;
use std::net::{SocketAddr, TcpListener};
use std::sync::Arc;
use std::thread::JoinHandle;

use super::data::Data;
use super::home::{self, Home};
use super::lifetime::Lifetime;
use super::{NodeError, door};
use crate::cluster::{Address, KnownEpochs};
use crate::net::listen::{self, check_exposure};

struct Door {
    /// A change may only spell its address in another way. These are the spellings seen to fit.
    names: Vec<Address>,
    socket: Option<SocketAddr>,
    /// Until a thread serves it.
    listener: Option<TcpListener>,
    life: Arc<Lifetime>,
    threads: Vec<JoinHandle<()>>,
}

pub(super) struct Listeners {
    home: Arc<Home>,
    data: Arc<Data>,
    open: Vec<Door>,
    /// Whether it listens where the latest epoch looks for it.
    pub are_right: bool,
}

/// The node's address in each epoch that runs, latest first. There is none if it has no place.
fn wanted(home: &Home, data: &Data, outlook: Option<&KnownEpochs>) -> Vec<Address> {
    if let Some(address) = home.options.listen.as_ref().and_then(|text| text.parse().ok()) {
        return vec![address];
    }
    let own = outlook.into_iter().flat_map(KnownEpochs::charters).filter_map(|charter| {
        Some(home.file.under(charter).nodes[data.directory.place_in(charter)?].address.clone())
    });
    let mut addresses: Vec<Address> = own.collect();
    addresses.reverse();
    addresses
}

pub(super) fn bind(
    home: &Home,
    address: &Address,
    bind: fn(&Address) -> io::Result<TcpListener>,
) -> Result<TcpListener, NodeError> {
    check_exposure(&home.file, address, home.file.tls.is_some(), "tls_directory")
        .map_err(NodeError::Usage)?;
    bind(address).map_err(|error| {
        let fix = match error.kind() {
            io::ErrorKind::AddrInUse => "stop what uses that port, or give the node another",
            _ => "give the node an address of this machine, or use --listen",
        };
        NodeError::Failed(format!(
            "node {:?} cannot listen on {address}: {error}; {fix}",
            home.me.name
        ))
    })
}

impl Door {
    fn new(address: &Address, listener: TcpListener) -> Door {
        let (names, socket) = (vec![address.clone()], listener.local_addr().ok());
        Door { names, socket, listener: Some(listener), life: Arc::default(), threads: Vec::new() }
    }

    fn is_at(&self, address: &Address) -> bool {
        self.names.iter().any(|name| name.is_same_as(address))
    }
}

impl Listeners {
    /// Takes one address, and does not serve it yet. A node that has moved to another machine cannot
    /// have the one that the cluster knows, and takes that of its file.
    pub fn bind(
        home: &Arc<Home>,
        data: &Arc<Data>,
        outlook: Option<&KnownEpochs>,
    ) -> Result<Listeners, NodeError> {
        let listed = &home.me.address;
        let first =
            wanted(home, data, outlook).into_iter().next().unwrap_or_else(|| listed.clone());
        let open =
            |address| bind(home, address, listen::patiently).map(|bound| Door::new(address, bound));
        let door = open(&first).or_else(|error| {
            match home.options.listen.is_none() && first != *listed {
                true => open(listed).map_err(|_| error),
                false => Err(error),
            }
        })?;
        Ok(Listeners {
            home: Arc::clone(home),
            data: Arc::clone(data),
            open: vec![door],
            are_right: true,
        })
    }

    /// With `--listen` it cannot tell, and takes every address for its own.
    pub fn has(&self, address: &Address) -> bool {
        self.home.options.listen.is_some() || self.open.iter().any(|door| door.is_at(address))
    }

    /// Looks `address` up, and returns whether it is that of an open door. The answer is kept, so
    /// that a later lookup which fails closes no door.
    fn recognise(&mut self, address: &Address) -> bool {
        let sockets = address.resolve().unwrap_or_default();
        let is_among = |door: &&mut Door| door.socket.is_some_and(|own| sockets.contains(&own));
        self.open.iter_mut().find(is_among).map(|door| door.names.push(address.clone())).is_some()
    }

    /// Takes the addresses that `outlook` calls for, as far as it can, and gives up the others.
    pub fn open_for(&mut self, outlook: &KnownEpochs) {
        let wanted = wanted(&self.home, &self.data, Some(outlook));
        let were_right = std::mem::replace(&mut self.are_right, true);
        for (age, address) in wanted.iter().enumerate() {
            if self.has(address) || self.recognise(address) {
                continue;
            }
            match bind(&self.home, address, listen::at_once) {
                Ok(listener) => self.open.push(Door::new(address, listener)),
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
            self.open.retain_mut(|door| {
                door.names.retain(|name| wanted.iter().any(|address| name.is_same_as(address)));
                !door.names.is_empty()
            });
        }
    }

    pub fn serve(&mut self) -> Result<(), NodeError> {
        for door in &mut self.open {
            let Some(listener) = door.listener.take() else { continue };
            let (life, data) = (Arc::clone(&door.life), Arc::clone(&self.data));
            door.threads.push(self.home.spawn("door", move |home| {
                door::run(home, &data, listener, &life)
                    .map_err(|error| format!("cannot accept connections: {error}"))
            })?);
            tracing::info!(address = %door.names[0], io = %self.home.options.io.name(), "listening");
        }
        Ok(())
    }
}

impl Drop for Door {
    fn drop(&mut self) {
        self.life.end();
        home::join(&mut self.threads);
    }
}
