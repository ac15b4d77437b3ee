//! A host and a port, in one spelling, so that a repeat can be found without a lookup.

use std::fmt;
use std::io;
use std::net::{SocketAddr, ToSocketAddrs};
use std::str::FromStr;

const MAX_HOST_BYTES: usize = 253;

#[derive(Clone, Debug, PartialEq, Eq, Hash, serde::Serialize, serde::Deserialize)]
#[serde(try_from = "String")]
pub(crate) struct Address(String);

impl Address {
    /// Looks the host up afresh. This can block.
    pub fn resolve(&self) -> io::Result<Vec<SocketAddr>> {
        self.0.to_socket_addrs().map(Iterator::collect)
    }

    pub fn host(&self) -> &str {
        self.0.rsplit_once(':').map_or("", |(host, _)| host.trim_matches(['[', ']']))
    }

    /// Whether both surely name one socket.
    pub fn is_same_as(&self, other: &Address) -> bool {
        let plain = |address: &Address| match address.0.strip_prefix("localhost:") {
            Some(port) => format!("127.0.0.1:{port}"),
            None => address.0.clone(),
        };
        plain(self) == plain(other)
    }
}

impl FromStr for Address {
    type Err = String;

    fn from_str(text: &str) -> Result<Address, String> {
        let wrong = |problem: &str| {
            format!("{text:?} {problem}; write it like 127.0.0.1:7101, [::1]:7101 or host:7101")
        };
        let (host, port) = text.trim().rsplit_once(':').ok_or_else(|| wrong("has no port"))?;
        let port = (port.parse::<u16>().ok().filter(|&port| port != 0))
            .ok_or_else(|| wrong("has no port from 1 to 65535"))?;
        let joined = format!("{}:{port}", host.to_ascii_lowercase());
        if let Ok(socket) = joined.parse::<SocketAddr>() {
            return Ok(Address(socket.to_string()));
        }
        let is_name = host.len() <= MAX_HOST_BYTES
            && host.chars().all(|c| c.is_ascii_alphanumeric() || "-._".contains(c))
            && host.chars().any(|c| c.is_ascii_alphabetic());
        if is_name { Ok(Address(joined)) } else { Err(wrong("has no valid host")) }
    }
}

impl TryFrom<String> for Address {
    type Error = String;

    fn try_from(text: String) -> Result<Address, String> {
        text.parse()
    }
}

impl fmt::Display for Address {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(&self.0)
    }
}
