//! Counts the port's connections, and deals new ones out to its threads in turn.

use std::io::Write;
use std::net::TcpStream;
use std::sync::Arc;

use crate::net::Mailbox;

pub(super) const MAX_CONNECTIONS: usize = 16_384;

/// A connection's place in the count, for as long as it is held.
pub(super) struct Admission {
    pub id: u64,
    _count: Arc<()>,
}

/// It has room for as many as the port may have.
pub(super) type Arrivals = Mailbox<(TcpStream, Admission)>;

pub(super) struct Listener {
    threads: Vec<Arc<Arrivals>>,
    limit: usize,
    /// Each admission holds a reference.
    count: Arc<()>,
    last_id: u64,
}

impl Listener {
    pub fn new(threads: Vec<Arc<Arrivals>>, limit: usize) -> Listener {
        Listener { threads, limit, count: Arc::new(()), last_id: 0 }
    }

    pub fn deal(&mut self, mut stream: TcpStream) {
        if Arc::strong_count(&self.count) > self.limit {
            // A new socket has room for this. If its peer has gone, there is nobody to tell.
            let _ = stream.write_all(b"-ERR max number of clients reached\r\n");
            return;
        }
        let thread = &self.threads[self.last_id as usize % self.threads.len()];
        self.last_id += 1;
        drop(
            thread.post((stream, Admission { id: self.last_id, _count: Arc::clone(&self.count) })),
        );
    }
}
