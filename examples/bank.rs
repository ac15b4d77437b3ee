//! A replicated bank: `cargo run --release --example bank`.
//!
//! A transfer declares its two accounts, so transfers between other accounts commute. One of three
//! nodes stops on the way, and the total is checked at the end.

use std::collections::BTreeMap;
use std::error::Error;
use std::time::Duration;

use bpaxos::Footprint;
use bpaxos::testing::TestCluster;
use bpaxos::typed::{self, AsyncClient, Context, Service};
use serde::{Deserialize, Serialize};

const ACCOUNTS: u32 = 256;
const OPENING_BALANCE: u64 = 100;
const TRANSFERS: usize = 10_000;
const TIMEOUT: Duration = Duration::from_secs(30);

#[derive(Clone, Serialize, Deserialize)]
struct Bank {
    balances: BTreeMap<u32, u64>,
}

#[derive(Serialize, Deserialize)]
enum Command {
    Transfer { from: u32, to: u32, amount: u64 },
    Audit,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
enum Reply {
    Paid,
    Refused,
    Total(u64),
}

impl Service for Bank {
    const NAME: &str = "bank";
    type Command = Command;
    type Reply = Reply;

    fn footprint(command: &Command, footprint: &mut Footprint) {
        match command {
            Command::Transfer { from, to, .. } => {
                footprint.write(&from.to_le_bytes());
                footprint.write(&to.to_le_bytes());
            }
            Command::Audit => footprint.read_everything(),
        }
    }

    fn apply(&mut self, command: Command, _: &Context) -> Reply {
        let Command::Transfer { from, to, amount } = command else {
            return Reply::Total(self.balances.values().sum());
        };
        let is_covered = self.balances.get(&from).is_some_and(|balance| *balance >= amount);
        if !is_covered || !self.balances.contains_key(&to) {
            return Reply::Refused;
        }
        self.balances.entry(from).and_modify(|balance| *balance -= amount);
        self.balances.entry(to).and_modify(|balance| *balance += amount);
        Reply::Paid
    }
}

fn random_transfer(random: &mut fastrand::Rng) -> Command {
    Command::Transfer {
        from: random.u32(..ACCOUNTS),
        to: random.u32(..ACCOUNTS),
        amount: random.u64(..50),
    }
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn Error>> {
    let bank = Bank { balances: (0..ACCOUNTS).map(|account| (account, OPENING_BALANCE)).collect() };
    let random = &mut fastrand::Rng::with_seed(1);
    let sample = |number| if number % 20 == 0 { Command::Audit } else { random_transfer(random) };
    typed::check(&bank, &Vec::from_iter((0..100).map(sample)))?;

    // A real cluster would run `typed::start` on each of its machines.
    let mut nodes = TestCluster::start_typed(bank)?;
    let client = AsyncClient::<Bank>::connect(nodes.cluster(), TIMEOUT).await?;

    let mut transfers = tokio::task::JoinSet::new();
    for _ in 0..TRANSFERS {
        let (client, transfer) = (client.clone(), random_transfer(random));
        transfers.spawn(async move { client.call(&transfer, TIMEOUT).await });
    }
    let mut paid = 0;
    while let Some(reply) = transfers.join_next().await {
        paid += usize::from(reply?? == Reply::Paid);
        if transfers.len() == TRANSFERS * 9 / 10 {
            nodes.kill(2);
            println!("node 2 is gone");
        }
    }

    let total = client.call(&Command::Audit, TIMEOUT).await?;
    println!("{paid} of {TRANSFERS} transfers were paid, and the audit finds {total:?}");
    assert_eq!(total, Reply::Total(u64::from(ACCOUNTS) * OPENING_BALANCE));
    Ok(())
}

#[test]
fn no_money_is_lost() {
    main().unwrap();
}
