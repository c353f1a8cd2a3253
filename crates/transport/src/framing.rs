//! Packets on a TCP connection, each after its length in two bytes (RFC 4571).

/// Splits the first whole packet off `bytes`.
pub fn split(bytes: &[u8]) -> Option<(&[u8], &[u8])> {
    let (len, rest) = bytes.split_first_chunk()?;
    rest.split_at_checked(u16::from_be_bytes(*len).into())
}

/// Appends the packet that `write` appends, with its length before it. Returns that length.
pub fn append(out: &mut Vec<u8>, write: impl FnOnce(&mut Vec<u8>)) -> usize {
    let start = out.len();
    out.extend_from_slice(&[0; 2]);
    write(out);
    let len = out.len() - start - 2;
    match u16::try_from(len) {
        Ok(len @ 1..) => out[start..start + 2].copy_from_slice(&len.to_be_bytes()),
        _ => out.truncate(start),
    }
    len
}
