//! Files and request bodies as editors save them.

/// Bytes that are not text in an encoding that says what it is.
#[derive(Debug, thiserror::Error)]
#[error("is not UTF-8 (line {line}); save it as UTF-8")]
pub(crate) struct NotText {
    line: usize,
}

/// Decodes UTF-8, or the UTF-16 that a byte-order mark announces, and drops the mark.
pub(crate) fn decode(bytes: &[u8]) -> Result<String, NotText> {
    let utf16 = |bytes: &[u8], unit: fn([u8; 2]) -> u16| {
        let units: Vec<u16> = bytes.as_chunks().0.iter().copied().map(unit).collect();
        String::from_utf16(&units).map_err(|_| NotText { line: 1 })
    };
    match bytes {
        [0xFF, 0xFE, rest @ ..] => utf16(rest, u16::from_le_bytes),
        [0xFE, 0xFF, rest @ ..] => utf16(rest, u16::from_be_bytes),
        [0xEF, 0xBB, 0xBF, rest @ ..] | rest => {
            str::from_utf8(rest).map(str::to_owned).map_err(|e| NotText {
                line: rest[..e.valid_up_to()].split(|byte| *byte == b'\n').count(),
            })
        }
    }
}

/// Decodes SDP in any character set. All that the bridge acts on is ASCII, so bytes that are not
/// UTF-8 are read as Latin-1. That garbles only names, and keeps a no-break space a space.
pub(crate) fn decode_sdp(bytes: &[u8]) -> String {
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        String::from_utf16_lossy(&Vec::from_iter(bytes.as_chunks().0.iter().copied().map(unit)))
    };
    let text = match bytes {
        // Without a byte-order mark, UTF-16 shows in the zeros of its first two characters.
        [0xFF, 0xFE, ..] | [1..=0x7F, 0, 1..=0x7F, 0, ..] => utf16(u16::from_le_bytes),
        [0xFE, 0xFF, ..] | [0, 1..=0x7F, 0, 1..=0x7F, ..] => utf16(u16::from_be_bytes),
        _ => bytes.utf8_chunks().fold(String::new(), |mut text, chunk| {
            text.push_str(chunk.valid());
            text.extend(chunk.invalid().iter().copied().map(char::from));
            text
        }),
    };
    text.trim_start_matches('\u{FEFF}').to_owned()
}
