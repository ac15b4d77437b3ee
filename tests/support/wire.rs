//! A bare connection to a Redis port.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};

use super::*;

pub struct Wire(pub BufReader<TcpStream>);

pub fn request(words: &[impl AsRef<str>]) -> String {
    let bulks =
        words.iter().map(AsRef::as_ref).map(|word| format!("${}\r\n{word}\r\n", word.len()));
    format!("*{}\r\n{}", words.len(), bulks.collect::<String>())
}

impl Wire {
    pub fn to(address: SocketAddr) -> Wire {
        eventually("it listens", || TcpStream::connect(address).is_ok());
        Wire(BufReader::new(dial(address)))
    }

    pub fn send(&mut self, text: &str) {
        self.0.get_mut().write_all(text.as_bytes()).unwrap();
    }

    /// One reply, as its lines. A list is sorted if `is_unordered`. Bytes that are no text are escaped.
    pub fn read(&mut self, is_unordered: bool) -> String {
        let mut bytes = Vec::new();
        self.0.read_until(b'\n', &mut bytes).unwrap();
        let count =
            bytes.get(1..).and_then(|line| str::from_utf8(line).ok()?.trim().parse::<usize>().ok());
        match (bytes.first().copied(), count) {
            (Some(b'$' | b'='), Some(length)) => {
                self.0.by_ref().take(length as u64 + 2).read_to_end(&mut bytes).unwrap();
            }
            (Some(mark @ (b'*' | b'%' | b'~' | b'>')), Some(count)) => {
                let mut items: Vec<String> = (0..count * if mark == b'%' { 2 } else { 1 })
                    .map(|_| self.read(false))
                    .collect();
                items.sort_by_key(|item| is_unordered.then(|| item.clone()));
                bytes.extend(items.concat().into_bytes());
            }
            _ => {}
        }
        String::from_utf8(bytes).unwrap_or_else(|error| error.as_bytes().escape_ascii().to_string())
    }

    /// The next reply, with a space between lines.
    pub fn hear(&mut self) -> String {
        self.read(false).replace("\r\n", " ").trim().to_owned()
    }

    pub fn ask(&mut self, command: &str) -> String {
        self.send(&format!("{command}\r\n"));
        self.hear()
    }
}

/// Three running nodes with every role, and their Redis ports.
pub fn start(io: &str, storage: &str) -> (TestCluster, Vec<(Socket, SocketAddr)>) {
    let cluster = TestCluster::plan(io, storage, 1, &[ALL_ROLES; 3]);
    let ports = cluster.add_ports("redis");
    (cluster.started(), ports)
}
