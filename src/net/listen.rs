//! Opens a port.

use std::io;
use std::net::{SocketAddr, TcpListener};
use std::time::{Duration, Instant};

use socket2::{Domain, Socket, Type};

use crate::cluster::{Address, Cluster};

/// The port of a killed process can stay taken while the kernel takes its ring apart.
const BIND_PATIENCE: Duration = Duration::from_millis(1500);

fn is_taken(outcome: &io::Result<TcpListener>) -> bool {
    outcome.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::AddrInUse)
}

fn bind(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    socket.set_reuse_address(true)?;
    socket.bind(&address.into())?;
    socket.listen(4096).map(|()| TcpListener::from(socket))
}

pub(crate) fn at_once(address: &Address) -> io::Result<TcpListener> {
    let mut outcome = Err(io::Error::other("the host has no address"));
    for address in address.resolve()? {
        outcome = bind(address);
        if outcome.is_ok() || is_taken(&outcome) {
            break;
        }
    }
    outcome
}

pub(crate) fn patiently(address: &Address) -> io::Result<TcpListener> {
    let start = Instant::now();
    loop {
        let outcome = at_once(address);
        if !is_taken(&outcome) || start.elapsed() >= BIND_PATIENCE {
            return outcome;
        }
        std::thread::sleep(Duration::from_millis(20));
    }
}

/// Listens on the address that a node has under `key` in its cluster file.
pub(crate) fn for_key(key: &str, address: &Address) -> Result<TcpListener, String> {
    patiently(address).map_err(|error| {
        format!("cannot listen on the {key} address {address}: {error}; give the node another")
    })
}

/// Refuses an address beyond loopback that is not guarded by what the `keys` set up.
pub(crate) fn check_exposure(
    cluster: &Cluster,
    address: &Address,
    is_guarded: bool,
    keys: &str,
) -> Result<(), String> {
    let is_beyond = |one: &SocketAddr| !one.ip().to_canonical().is_loopback();
    let is_exposed = || address.resolve().is_ok_and(|all| all.iter().any(is_beyond));
    if is_guarded || cluster.is_insecure || !is_exposed() {
        return Ok(());
    }
    Err(format!(
        "{address} is beyond loopback, where anyone could use it; set {keys} in the cluster file, or \
         insecure = true on a network that you trust"
    ))
}
