//! A replicated bank: `cargo run --release --example bank`.
//!
//! A transfer declares its two accounts, so transfers between other accounts commute. One of three
//! nodes stops half-way, and the total is checked at the end.

use std::error::Error;
use std::io;
use std::net::TcpListener;
use std::time::Duration;

use bpaxos::{
    AsyncClient, Cluster, Footprint, Node, NodeOptions, RecordReader, Snapshot, StateMachine,
};

const OPENING_BALANCE: u64 = 100;
const TIMEOUT: Duration = Duration::from_secs(30);

/// The balances of 256 accounts. A command `[from, to, amount]` is a transfer, and `[]` an audit.
struct Bank([u64; 256]);

impl Default for Bank {
    fn default() -> Bank {
        Bank([OPENING_BALANCE; 256])
    }
}

impl StateMachine for Bank {
    fn footprint(command: &[u8], footprint: &mut Footprint) {
        match *command {
            [from, to, _] => [from, to].iter().for_each(|&account| footprint.write(&[account])),
            _ => footprint.read_everything(),
        }
    }

    fn apply(&mut self, command: &[u8], reply: &mut Vec<u8>) {
        match *command {
            [from, to, amount] if self.0[usize::from(from)] >= amount.into() => {
                self.0[usize::from(from)] -= u64::from(amount);
                self.0[usize::from(to)] += u64::from(amount);
                reply.extend(b"paid");
            }
            [] => reply.extend(self.0.iter().sum::<u64>().to_string().bytes()),
            _ => reply.extend(b"refused"),
        }
    }

    fn snapshot(&mut self) -> Snapshot {
        let balances = self.0.map(u64::to_le_bytes);
        Snapshot::new(move |records| records.write(balances.as_flattened()))
    }

    fn restore(records: &mut RecordReader<'_>) -> io::Result<Bank> {
        let (balances, _) = records.read()?.unwrap_or_default().as_chunks();
        let balances: [[u8; 8]; 256] = balances.try_into().map_err(io::Error::other)?;
        Ok(Bank(balances.map(u64::from_le_bytes)))
    }
}

/// A real cluster would read its file with `Cluster::load`, and run each node on its own machine.
fn local_cluster() -> Result<Cluster, Box<dyn Error>> {
    let mut text = "name = \"bank\"\nfaults = 1\nstorage = \"memory\"\n".to_owned();
    let free_ports = [(); 3].map(|()| TcpListener::bind("127.0.0.1:0"));
    for (name, port) in ["a", "b", "c"].iter().zip(&free_ports) {
        let address = port.as_ref().map_err(|error| error.to_string())?.local_addr()?;
        text += &format!("[[node]]\nname = \"{name}\"\naddress = \"{address}\"\n");
        text += "roles = [\"leader\", \"proposer\", \"dependency\", \"acceptor\", \"replica\"]\n";
    }
    Ok(text.parse()?)
}

fn random_transfer() -> Vec<u8> {
    vec![fastrand::u8(..), fastrand::u8(..), fastrand::u8(..50)]
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn Error>> {
    let samples =
        (0..200).map(|number| if number % 20 == 0 { Vec::new() } else { random_transfer() });
    bpaxos::check_machine::<Bank>(&samples.collect::<Vec<_>>())?;

    let cluster = local_cluster()?;
    let start = |name| Node::start::<Bank>(&cluster, name, NodeOptions::default());
    let mut nodes = cluster.node_names().map(start).collect::<Result<Vec<Node>, _>>()?;
    let client = AsyncClient::connect(&cluster, TIMEOUT).await?;

    let mut transfers = tokio::task::JoinSet::new();
    for _ in 0..10_000 {
        let client = client.clone();
        transfers.spawn(async move { client.call(random_transfer(), TIMEOUT).await });
    }
    let mut paid = 0;
    while let Some(reply) = transfers.join_next().await {
        paid += usize::from(reply?? == b"paid");
        if transfers.len() == 9000 {
            drop(nodes.pop());
            println!("node c is gone");
        }
    }

    let total = String::from_utf8(client.call([], TIMEOUT).await?)?;
    println!("{paid} of 10000 transfers were paid, and the bank holds {total}");
    assert_eq!(total, (256 * OPENING_BALANCE).to_string());
    Ok(())
}
