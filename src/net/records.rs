//! Follows the bounds of TLS records, as `rustls` does not tell when it holds part of one.

/// A type, a version and the length of the body.
const HEADER_BYTES: usize = 5;

#[derive(Default)]
pub(super) struct Records {
    header: [u8; HEADER_BYTES],
    header_bytes: usize,
    missing_body_bytes: usize,
}

impl Records {
    pub fn follow(&mut self, mut bytes: &[u8]) {
        loop {
            let skipped = self.missing_body_bytes.min(bytes.len());
            self.missing_body_bytes -= skipped;
            let Some((&byte, rest)) = bytes[skipped..].split_first() else { return };
            self.header[self.header_bytes] = byte;
            (self.header_bytes, bytes) = ((self.header_bytes + 1) % HEADER_BYTES, rest);
            if self.header_bytes == 0 {
                self.missing_body_bytes =
                    u16::from_be_bytes([self.header[3], self.header[4]]).into();
            }
        }
    }

    pub fn is_within_one(&self) -> bool {
        self.header_bytes + self.missing_body_bytes > 0
    }
}

#[test]
fn a_record_is_whole_only_at_its_last_byte() {
    let stream = [23, 3, 3, 0, 2, 9, 9, 23, 3, 3, 0, 0, 23, 3, 3, 0, 1, 9];
    for cut in 0..=stream.len() {
        let mut records = Records::default();
        records.follow(&stream[..cut]);
        assert_eq!(records.is_within_one(), ![0, 7, 12, 18].contains(&cut));
        records.follow(&stream[cut..]);
        assert!(!records.is_within_one());
    }
}
