//! The words, numbers and addresses in a line, as devices write them.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::time::Duration;

use super::Host;
use crate::Ssrc;

/// As long as a host name can be, and far longer than any mid, label or URI in use.
const MAX_WORD_BYTES: usize = 255;

pub(super) fn first_word(value: &str) -> (&str, &str) {
    value.split_once(' ').unwrap_or((value, ""))
}

/// The items of a list that should have spaces between them, and may have commas.
pub(super) fn items(list: &str) -> impl Iterator<Item = &str> + Clone {
    list.split([' ', ',']).filter(|item| !item.is_empty())
}

/// One word of printable ASCII.
pub(super) fn word(value: &str) -> Option<&str> {
    let fits = (1..=MAX_WORD_BYTES).contains(&value.len());
    (fits && value.bytes().all(|byte| byte.is_ascii_graphic())).then_some(value)
}

/// A token of RFC 8866 section 9. Text that an answer repeats must not be able to say anything else
/// there.
pub(super) fn token(value: &str) -> Option<String> {
    word(value).filter(|word| !word.contains(|c| "\"(),/:;<=>?@[\\]".contains(c))).map(Into::into)
}

pub(super) fn strip_prefix_in_any_case<'a>(text: &'a str, prefix: &str) -> Option<&'a str> {
    let (start, rest) = text.split_at_checked(prefix.len())?;
    start.eq_ignore_ascii_case(prefix).then_some(rest)
}

/// A number that is not negative, perhaps with a fraction, and perhaps followed by `unit`.
pub(super) fn decimal(text: &str, unit: &str) -> Option<f64> {
    let text = text.to_ascii_lowercase();
    let number: f64 = text.trim_end_matches(unit).trim_end_matches([' ', ';']).parse().ok()?;
    (number.is_finite() && number >= 0.0).then_some(number)
}

pub(super) fn packet_time(millis: &str) -> Option<Duration> {
    let micros = (decimal(millis, "ms")? * 1000.0).round();
    (1.0..1e9).contains(&micros).then(|| Duration::from_micros(micros as u64))
}

/// Stacks that keep an SSRC in a signed integer print half of them as negative numbers.
pub(super) fn ssrc(text: &str) -> Option<Ssrc> {
    let bits = match strip_prefix_in_any_case(text, "0x") {
        Some(digits) => u32::from_str_radix(digits, 16).ok(),
        None => text.parse().ok().or_else(|| text.parse().ok().map(i32::cast_unsigned)),
    };
    bits.map(Ssrc)
}

/// The address in `IN IP4 address`. Its own form tells its family, which devices often misname.
pub(super) fn host(connection: &str) -> Option<Host> {
    let is_type = |word: &&str| {
        ["IN", "IP4", "IP6", "IPV4", "IPV6"].iter().any(|name| name.eq_ignore_ascii_case(word))
    };
    let address = connection.split(' ').find(|word| !is_type(word))?;
    // A multicast address is followed by its time to live, and a link-local one by its zone.
    let address = word(address.split(['/', '%']).next()?.trim_matches('"'))?;
    Some(ip(address).map_or_else(|| Host::Name(address.to_owned()), Host::Ip))
}

fn ip(text: &str) -> Option<IpAddr> {
    let with_port = || text.parse().ok().map(|address: SocketAddr| address.ip());
    text.trim_matches(['[', ']']).parse().ok().or_else(with_port).or_else(|| padded_ipv4(text))
}

/// Phones show addresses as `192.168.001.020`. With every part padded, none is meant as octal.
fn padded_ipv4(text: &str) -> Option<IpAddr> {
    let parts = text.split('.').map(|part| part.parse().ok().filter(|_| part.len() == 3));
    let octets: [u8; 4] = parts.collect::<Option<Vec<_>>>()?.try_into().ok()?;
    Some(Ipv4Addr::from(octets).into())
}
