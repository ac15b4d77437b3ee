//! Copies and compares bytes. For a short run, two overlapping words cost less than a library call.

#[inline(always)]
fn ends<const N: usize>(bytes: &[u8]) -> Option<(&[u8; N], &[u8; N])> {
    bytes.first_chunk().zip(bytes.last_chunk()).filter(|_| bytes.len() <= 2 * N)
}

/// The same as `left == right`.
#[inline(always)]
pub fn are_equal(left: &[u8], right: &[u8]) -> bool {
    left.len() == right.len()
        && match ends::<8>(left) {
            Some(words) => Some(words) == ends(right),
            None => left == right,
        }
}

/// The same as `target.copy_from_slice(source)`.
#[inline(always)]
pub fn copy(target: &mut [u8], source: &[u8]) {
    match ends::<8>(source) {
        Some((first, last)) if target.len() == source.len() => {
            target[..8].copy_from_slice(first);
            target[source.len() - 8..].copy_from_slice(last);
        }
        _ => target.copy_from_slice(source),
    }
}

/// The same as `buffer.extend_from_slice(bytes)`.
#[inline(always)]
pub fn append(buffer: &mut Vec<u8>, bytes: &[u8]) {
    #[inline(always)]
    fn overlap<const N: usize>(buffer: &mut Vec<u8>, bytes: &[u8]) -> Option<()> {
        let (first, last) = ends::<N>(bytes)?;
        let end = buffer.len() + bytes.len();
        buffer.extend_from_slice(first);
        buffer.truncate(end - N);
        buffer.extend_from_slice(last);
        Some(())
    }
    match bytes {
        [] => {}
        [byte] => buffer.push(*byte),
        _ if overlap::<8>(buffer, bytes).is_some() => {}
        _ if overlap::<16>(buffer, bytes).is_some() => {}
        _ if overlap::<32>(buffer, bytes).is_some() => {}
        _ => buffer.extend_from_slice(bytes),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_short_length_matches_the_library() {
        for length in 0..70 {
            let source: Vec<u8> = (1..=length).collect();
            let (mut buffer, mut target) = (vec![9], vec![0; source.len()]);
            append(&mut buffer, &source);
            copy(&mut target, &source);
            assert_eq!((&buffer[1..], &target), (&source[..], &source));
            assert!(are_equal(&source, &target) && !are_equal(&source, &buffer));
            for at in 0..source.len() {
                target[at] = 0;
                assert!(!are_equal(&source, &target));
                target[at] = source[at];
            }
        }
    }
}
