//! Random numbers that follow from the seed that a role's host gave it.

use bpaxos_wire::hash::hash_with_seed;

#[derive(Clone, Debug, Hash)]
pub(crate) struct Random {
    seed: u64,
    drawn: u64,
}

impl Random {
    pub fn new(seed: u64) -> Random {
        Random { seed, drawn: 0 }
    }

    pub fn draw(&mut self) -> u64 {
        self.drawn += 1;
        hash_with_seed(
            self.seed,
            [self.drawn.to_le_bytes(), self.seed.to_le_bytes()].as_flattened(),
        )
    }
}
