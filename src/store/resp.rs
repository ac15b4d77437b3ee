//! Writes replies in the Redis protocol, RESP2 or RESP3.

use bpaxos_wire::bytes::append;

use super::number::general;

pub(crate) struct Writer<'a> {
    pub bytes: &'a mut Vec<u8>,
    pub is_resp3: bool,
    /// Past this it writes no more strings, as the reply will be thrown away.
    pub limit_bytes: usize,
}

impl<'a> Writer<'a> {
    pub fn new(bytes: &'a mut Vec<u8>, is_resp3: bool) -> Writer<'a> {
        Writer { bytes, is_resp3, limit_bytes: usize::MAX }
    }

    #[inline]
    pub fn reborrow(&mut self) -> Writer<'_> {
        Writer { bytes: self.bytes, is_resp3: self.is_resp3, limit_bytes: self.limit_bytes }
    }

    #[inline]
    pub fn is_full(&self) -> bool {
        self.bytes.len() > self.limit_bytes
    }

    fn line(&mut self, mark: u8, text: &[u8]) {
        self.bytes.push(mark);
        append(self.bytes, text);
        self.bytes.extend_from_slice(b"\r\n");
    }

    /// A line break in `text`, which may quote a user, would start another reply.
    pub fn flat_line(&mut self, mark: u8, text: &[u8]) {
        let flatten = |&byte: &u8| if matches!(byte, b'\r' | b'\n') { b' ' } else { byte };
        self.line(mark, &Vec::from_iter(text.iter().map(flatten)));
    }

    #[inline]
    fn number(&mut self, mark: u8, number: impl itoa::Integer + TryInto<u8>) {
        match number.try_into() {
            _ if self.is_full() => {}
            Ok(digit @ 0..=9) => self.bytes.extend_from_slice(&[mark, b'0' + digit, b'\r', b'\n']),
            _ => self.line(mark, itoa::Buffer::new().format(number).as_bytes()),
        }
    }

    #[inline(always)]
    pub fn simple(&mut self, text: &'static str) {
        match *text.as_bytes() {
            // `OK`, in one step.
            [one, other] => self.bytes.extend_from_slice(&[b'+', one, other, b'\r', b'\n']),
            ref text => self.line(b'+', text),
        }
    }

    pub fn error(&mut self, text: &str) {
        self.flat_line(b'-', text.as_bytes());
    }

    pub fn integer(&mut self, number: i64) {
        self.number(b':', number);
    }

    pub fn count(&mut self, count: usize) {
        self.number(b':', count);
    }

    pub fn flag(&mut self, is_set: bool) {
        self.count(is_set.into());
    }

    pub fn array(&mut self, length: usize) {
        self.number(b'*', length);
    }

    pub fn set(&mut self, length: usize) {
        self.number(if self.is_resp3 { b'~' } else { b'*' }, length);
    }

    pub fn push(&mut self, length: usize) {
        self.number(if self.is_resp3 { b'>' } else { b'*' }, length);
    }

    pub fn map(&mut self, pairs: usize) {
        if self.is_resp3 { self.number(b'%', pairs) } else { self.array(2 * pairs) }
    }

    /// An array of pairs, which RESP2 flattens. Each starts with [`Writer::pair`].
    pub fn pairs(&mut self, count: usize) {
        self.array(if self.is_resp3 { count } else { 2 * count });
    }

    pub fn pair(&mut self) {
        if self.is_resp3 {
            self.array(2);
        }
    }

    pub fn bulk(&mut self, value: &[u8]) {
        if !self.is_full() {
            self.number(b'$', value.len());
            append(self.bytes, value);
            self.bytes.extend_from_slice(b"\r\n");
        }
    }

    pub fn bulks<'b>(&mut self, values: impl ExactSizeIterator<Item = &'b [u8]>) {
        self.array(values.len());
        values.for_each(|value| self.bulk(value));
    }

    /// `format` is three letters, such as `txt`.
    pub fn verbatim(&mut self, format: &[u8], text: &[u8]) {
        if !self.is_resp3 {
            return self.bulk(text);
        }
        self.number(b'=', format.len() + 1 + text.len());
        [format, b":", text, b"\r\n"].iter().for_each(|part| self.bytes.extend_from_slice(part));
    }

    pub fn double(&mut self, number: f64) {
        match self.is_resp3 {
            _ if self.is_full() => {}
            true => self.line(b',', general(number, 17).as_bytes()),
            false => self.bulk(general(number, 17).as_bytes()),
        }
    }

    pub fn null(&mut self) {
        self.bytes.extend_from_slice(if self.is_resp3 { b"_\r\n" } else { b"$-1\r\n" });
    }

    pub fn optional(&mut self, value: Option<&[u8]>) {
        match value {
            Some(value) => self.bulk(value),
            None => self.null(),
        }
    }

    pub fn null_array(&mut self) {
        self.bytes.extend_from_slice(if self.is_resp3 { b"_\r\n" } else { b"*-1\r\n" });
    }
}
