//! Writes replies in the Redis protocol, RESP2 or RESP3.

use bpaxos_wire::bytes::append;
use bpaxos_wire::limits::MAX_REPLY_BYTES;

pub(crate) struct Writer<'a> {
    pub bytes: &'a mut Vec<u8>,
    pub is_resp3: bool,
}

impl Writer<'_> {
    fn line(&mut self, mark: u8, text: &[u8]) {
        self.bytes.push(mark);
        append(self.bytes, text);
        self.bytes.extend_from_slice(b"\r\n");
    }

    fn number(&mut self, mark: u8, number: impl itoa::Integer) {
        self.line(mark, itoa::Buffer::new().format(number).as_bytes());
    }

    #[inline]
    pub fn simple(&mut self, text: &'static str) {
        self.line(b'+', text.as_bytes());
    }

    /// A line break in `text`, which may quote a user, would start another reply.
    pub fn error(&mut self, text: &str) {
        self.line(b'-', text.replace(['\r', '\n'], " ").as_bytes());
    }

    pub fn integer(&mut self, number: i64) {
        self.number(b':', number);
    }

    pub fn count(&mut self, count: usize) {
        self.number(b':', count);
    }

    pub fn array(&mut self, length: usize) {
        self.number(b'*', length);
    }

    pub fn map(&mut self, pairs: usize) {
        if self.is_resp3 { self.number(b'%', pairs) } else { self.array(2 * pairs) }
    }

    /// Past the limit of a reply it writes nothing more, as that reply will be thrown away.
    pub fn bulk(&mut self, value: &[u8]) {
        if self.bytes.len() <= MAX_REPLY_BYTES {
            self.number(b'$', value.len());
            append(self.bytes, value);
            self.bytes.extend_from_slice(b"\r\n");
        }
    }

    pub fn optional(&mut self, value: Option<&[u8]>) {
        match value {
            Some(value) => self.bulk(value),
            None => self.bytes.extend_from_slice(if self.is_resp3 { b"_\r\n" } else { b"$-1\r\n" }),
        }
    }

    pub fn null_array(&mut self) {
        self.bytes.extend_from_slice(if self.is_resp3 { b"_\r\n" } else { b"*-1\r\n" });
    }
}
