//! What the table holds for a key.
//!
//! A string without a deadline is held as it is. Anything else starts with a *head*: [`MARK`], a byte of
//! flags and the deadline if there is one. So does a string that would look like that.

/// Long enough that random values hardly ever start with it.
const MARK: [u8; 4] = [0xf5, 0xa7, 0xc1, 0x9e];
/// The length of the mark and the flags.
pub(super) const MARKED_BYTES: usize = MARK.len() + 1;
const KIND_MASK: u8 = 0x3f;
const HAS_DEADLINE: u8 = 0x40;
const IS_LARGE: u8 = 0x80;

/// Its number is stored in checkpoints.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) enum Kind {
    #[default]
    String,
    List,
    Set,
    Hash,
    Sorted,
    Stream,
}

impl Kind {
    pub const ALL: [Kind; 6] =
        [Kind::String, Kind::List, Kind::Set, Kind::Hash, Kind::Sorted, Kind::Stream];

    /// As `TYPE` gives it.
    pub fn name(self) -> &'static str {
        ["string", "list", "set", "hash", "zset", "stream"][self as usize]
    }

    pub fn named(name: &[u8]) -> Option<Kind> {
        Kind::ALL.into_iter().find(|kind| name.eq_ignore_ascii_case(kind.name().as_bytes()))
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Head {
    pub kind: Kind,
    /// In milliseconds since 1970.
    pub deadline_ms: Option<u64>,
    /// A collection that lies outside the table.
    pub is_large: bool,
}

impl Head {
    pub fn string(deadline_ms: Option<u64>) -> Head {
        Head { deadline_ms, ..Head::default() }
    }

    #[inline]
    pub fn is_expired(&self, woken_ms: u64) -> bool {
        self.deadline_ms.is_some_and(|deadline_ms| deadline_ms <= woken_ms)
    }

    pub fn put(&self, bytes: &mut Vec<u8>) {
        let flag = |flag: u8, is_set: bool| if is_set { flag } else { 0 };
        let flags = flag(HAS_DEADLINE, self.deadline_ms.is_some()) | flag(IS_LARGE, self.is_large);
        bytes.extend_from_slice(&MARK);
        bytes.push(self.kind as u8 | flags);
        self.deadline_ms.into_iter().for_each(|ms| bytes.extend_from_slice(&ms.to_le_bytes()));
    }
}

#[derive(Clone, Copy)]
pub(super) struct Entry<'a> {
    pub head: Head,
    /// The string, or the packed items of a small collection.
    pub body: &'a [u8],
}

/// Whether `held` starts with a head.
#[inline]
pub(super) fn is_marked(held: &[u8]) -> bool {
    held.len() > MARK.len() && held.starts_with(&MARK)
}

impl<'a> Entry<'a> {
    #[inline]
    pub fn string(body: &'a [u8], deadline_ms: Option<u64>) -> Entry<'a> {
        Entry { head: Head::string(deadline_ms), body }
    }

    /// For what the table holds, which [`Entry::checked`] has passed if it came from a file.
    #[inline]
    pub fn read(held: &'a [u8]) -> Entry<'a> {
        match is_marked(held) {
            true => Entry::checked(held).expect("the table holds only whole entries"),
            false => Entry::string(held, None),
        }
    }

    pub fn checked(held: &'a [u8]) -> Option<Entry<'a>> {
        if !is_marked(held) {
            return Some(Entry::string(held, None));
        }
        let (flags, mut body, mut deadline_ms) = (held[MARK.len()], &held[MARKED_BYTES..], None);
        if flags & HAS_DEADLINE != 0 {
            let (bytes, rest) = body.split_first_chunk()?;
            (deadline_ms, body) = (Some(u64::from_le_bytes(*bytes)), rest);
        }
        let kind = *Kind::ALL.get(usize::from(flags & KIND_MASK))?;
        Some(Entry { head: Head { kind, deadline_ms, is_large: flags & IS_LARGE != 0 }, body })
    }

    /// Whether the table holds just its body.
    #[inline]
    pub fn is_bare(&self) -> bool {
        self.head == Head::default() && !is_marked(self.body)
    }
}
