//! The `m=` line itself. An answer repeats all of it but the port, so only tokens are kept.

use super::formats::payload_type;
use super::lines::MAX_LINE_BYTES;
use super::values::{items, token, word};
use super::{Format, Media};

/// As many as there are payload types.
const MAX_FORMATS: usize = 128;

/// What a rejected m-line says in place of a part that could not be read.
const ANY_MEDIA: &str = "application";
const ANY_PROTOCOL: &str = "RTP/AVP";

impl Media {
    /// Reads `media port protocol formats`, and says whether it could. If not, the port is 0 and the
    /// rest is fit for an answer that rejects the m-line in its place (RFC 3264 section 6).
    pub(super) fn read_m_line(&mut self, value: &str) -> bool {
        let value = value.replace(" /", "/").replace("/ ", "/");
        let mut words = items(&value);
        let media = words.next().and_then(token);
        // Further ports would be for the layers of a multicast stream.
        let port = words.next().and_then(|ports| ports.split('/').next()?.parse().ok());
        let protocol = words.next().and_then(protocol);
        // Taking the first of two protocols could send in the clear what was meant to be encrypted.
        let is_secure_profile = |word: &str| word.to_ascii_uppercase().contains("SAVP");
        let ambiguous = words.clone().any(is_secure_profile);
        let readable = media.is_some() && port.is_some() && protocol.is_some() && !ambiguous;

        self.media = media.map_or(ANY_MEDIA.into(), |name| name.to_ascii_lowercase());
        self.port = port.filter(|_| readable).unwrap_or(0);
        self.protocol = protocol.unwrap_or(ANY_PROTOCOL.into());
        self.read_format_list(words.filter(|word| !is_secure_profile(word)));
        readable
    }

    fn read_format_list<'a>(&mut self, words: impl Iterator<Item = &'a str>) {
        let list: Vec<String> = if self.is_rtp() {
            for number in words.filter_map(payload_type) {
                if !self.lists(number) {
                    self.formats.push(Format::listed(number));
                }
            }
            self.formats.iter().map(|format| format.payload_type.to_string()).collect()
        } else {
            words.filter_map(token).take(MAX_FORMATS).collect()
        };
        self.format_list = Some(list.join(" "))
            .filter(|list| (1..MAX_LINE_BYTES).contains(&list.len()))
            .unwrap_or_else(|| self.any_format().into());
    }

    fn is_rtp(&self) -> bool {
        self.protocol.contains("RTP/")
    }

    /// Even a rejected m-line must list a format.
    pub(super) fn any_format(&self) -> &'static str {
        if self.is_rtp() { "0" } else { "*" }
    }
}

/// RTP's profiles are spelt as they are registered, and other protocols as they came.
fn protocol(text: &str) -> Option<String> {
    word(text)?.split('/').try_for_each(|part| token(part).map(drop))?;
    let upper = text.to_ascii_uppercase();
    // RTSP names the lower transport as well.
    let profile = upper.strip_suffix("/UDP").unwrap_or(&upper);
    Some(if profile.contains("RTP/") { profile } else { text }.to_owned())
}
