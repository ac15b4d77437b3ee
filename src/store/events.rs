//! What the store tells the listeners on its own node.

pub(crate) use super::entry::Kind;

/// Events that nobody takes are dropped beyond this.
const MAX_BYTES: usize = 32 << 20;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Event<'a> {
    /// A client that waits for this key of this database to be of this kind may find something.
    Ready(u8, Kind, &'a [u8]),
    /// The same for any key.
    AnyReady,
    /// Some events before this one are missing.
    Dropped,
    /// Messages are numbered from 1, alike on all nodes.
    Message { number: u64, channel: &'a [u8], text: &'a [u8] },
}

impl<'a> Event<'a> {
    pub fn decode(bytes: &'a [u8]) -> Option<Event<'a>> {
        match bytes {
            [0, database, kind, key @ ..] => {
                Some(Event::Ready(*database, *Kind::ALL.get(usize::from(*kind))?, key))
            }
            [1] => Some(Event::AnyReady),
            [3] => Some(Event::Dropped),
            [2, rest @ ..] => {
                let (number, rest) = rest.split_first_chunk()?;
                let (length, rest) = rest.split_first_chunk()?;
                let (channel, text) = rest.split_at_checked(u32::from_le_bytes(*length) as usize)?;
                Some(Event::Message { number: u64::from_le_bytes(*number), channel, text })
            }
            _ => None,
        }
    }
}

#[derive(Default)]
pub(super) struct Events {
    bytes: Vec<u8>,
    ends: Vec<usize>,
    has_dropped: bool,
}

impl Events {
    pub fn add(&mut self, event: Event<'_>) {
        self.has_dropped |= self.bytes.len() + size_of_val(&self.ends[..]) >= MAX_BYTES;
        let parts: &[&[u8]] = match event {
            _ if self.has_dropped => return,
            Event::Ready(database, kind, key) => &[&[0, database, kind as u8], key],
            Event::AnyReady => &[&[1]],
            Event::Dropped => &[&[3]],
            Event::Message { number, channel, text } => {
                &[&[2], &number.to_le_bytes(), &(channel.len() as u32).to_le_bytes(), channel, text]
            }
        };
        parts.iter().for_each(|part| self.bytes.extend_from_slice(part));
        self.ends.push(self.bytes.len());
    }

    #[inline]
    pub fn take(&mut self, sink: &mut dyn FnMut(&[u8])) {
        if self.ends.is_empty() {
            return;
        }
        let mut start = 0;
        for end in self.ends.drain(..) {
            sink(&self.bytes[std::mem::replace(&mut start, end)..end]);
        }
        self.bytes.clear();
        self.bytes.shrink_to(MAX_BYTES / 64);
        if std::mem::take(&mut self.has_dropped) {
            sink(&[3]);
        }
    }
}
