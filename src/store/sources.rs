//! The Lua scripts that the store knows, by their SHA-1.

use std::sync::Arc;

const MAX_BYTES: usize = 64 << 20;
/// What a script counts for besides its source.
const ENTRY_BYTES: usize = 128;

/// In lower-case hex.
pub(super) type Sha = [u8; 40];

pub(super) fn sha_of(bytes: &[u8]) -> Sha {
    let text = sha1_smol::Sha1::from(bytes).digest().to_string();
    text.as_bytes().try_into().expect("a SHA-1 has 40 digits")
}

#[derive(Clone, Default)]
pub(super) struct Sources {
    by_sha: imbl::OrdMap<Sha, Arc<[u8]>>,
    pub bytes: usize,
}

impl Sources {
    pub fn get(&self, sha: &[u8]) -> Option<(Sha, Arc<[u8]>)> {
        let mut sha = Sha::try_from(sha).ok()?;
        sha.make_ascii_lowercase();
        Some((sha, Arc::clone(self.by_sha.get(&sha)?)))
    }

    /// Returns whether it is known now. The first source with a SHA-1 keeps it.
    pub fn add(&mut self, sha: Sha, source: &[u8]) -> bool {
        if !self.by_sha.contains_key(&sha) && self.bytes < MAX_BYTES {
            self.by_sha.insert(sha, source.into());
            self.bytes += source.len() + ENTRY_BYTES;
        }
        self.by_sha.contains_key(&sha)
    }

    /// Whatever the order, all that were known fit again.
    pub fn restore(&mut self, source: &[u8]) {
        if self.by_sha.insert(sha_of(source), source.into()).is_none() {
            self.bytes += source.len() + ENTRY_BYTES;
        }
    }

    pub fn len(&self) -> usize {
        self.by_sha.len()
    }

    pub fn iter(&self) -> impl Iterator<Item = &[u8]> {
        self.by_sha.values().map(|source| &source[..])
    }
}
