//! Reads an option's value as people type it. Flags, variables and the file all come through here.

use std::ffi::OsStr;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs};
use std::path::{Path, PathBuf};
use std::str::FromStr;

use clap::builder::{PossibleValue, TypedValueParser};
use clap::{Arg, Command};
use ipnet::IpNet;
use rustls::pki_types::DnsName;
use ureq::http::Uri;

/// The value, or what is wrong and an example.
type Read<T> = Result<T, String>;

/// The items of one value. Under its own name, clap would take `Vec` to mean several values.
pub(super) type List<T> = Vec<T>;

/// Those that a web page or a word processor slips in count too.
pub(super) fn is_space(c: char) -> bool {
    c.is_whitespace() || matches!(c, '\u{200B}'..='\u{200D}' | '\u{2060}' | '\u{FEFF}')
}

/// Without the spaces around it, and the quotes that Docker's `--env-file` and Compose's lists leave on.
pub(super) fn bare(typed: &str) -> &str {
    let typed = typed.trim_matches(is_space);
    let unquoted = [('"', '"'), ('\'', '\''), ('“', '”'), ('‘', '’')]
        .into_iter()
        .find_map(|(open, close)| typed.strip_prefix(open)?.strip_suffix(close));
    unquoted.map_or(typed, |inner| inner.trim_matches(is_space))
}

fn items(typed: &str) -> impl Iterator<Item = &str> {
    let parts = typed.split(|c| c == ',' || is_space(c));
    parts.map(|item| item.trim_matches(['"', '\''])).filter(|item| !item.is_empty())
}

/// The rest, if `typed` starts with `prefix` in either case.
fn after<'a>(prefix: &str, typed: &'a str) -> Option<&'a str> {
    typed.get(..prefix.len())?.eq_ignore_ascii_case(prefix).then(|| &typed[prefix.len()..])
}

pub(super) fn text(typed: &str) -> Read<String> {
    Ok(bare(typed).to_owned())
}

pub(super) fn words(typed: &str) -> Read<List<String>> {
    Ok(items(typed).map(str::to_lowercase).collect())
}

pub(super) fn parsed<T: FromStr<Err: ToString>>(typed: &str) -> Read<T> {
    bare(typed).parse().map_err(|error: T::Err| error.to_string())
}

pub(super) fn all_parsed<T: FromStr<Err: ToString>>(typed: &str) -> Read<List<T>> {
    items(bare(typed)).map(parsed).collect()
}

/// One of a few values, which the help and the shell's completion list. Each has other spellings too.
#[derive(Clone)]
pub(super) struct Choice<T: 'static>(pub(super) &'static [(T, &'static [&'static str])]);

pub(super) const SWITCH: Choice<bool> =
    Choice(&[(true, &["true", "yes", "on", "1"]), (false, &["false", "no", "off", "0"])]);

impl<T: Copy + Send + Sync> TypedValueParser for Choice<T> {
    type Value = T;

    fn parse_ref(
        &self,
        command: &Command,
        flag: Option<&Arg>,
        typed: &OsStr,
    ) -> Result<T, clap::Error> {
        let choices = self.0;
        let read = move |typed: &str| {
            let typed = bare(typed).to_lowercase();
            let found = choices.iter().find(|(_, spellings)| spellings.contains(&typed.as_str()));
            let names = Vec::from_iter(choices.iter().map(|(_, spellings)| spellings[0]));
            found.map(|(value, _)| *value).ok_or(format!("expected {}", names.join(" or ")))
        };
        read.parse_ref(command, flag, typed)
    }

    fn possible_values(&self) -> Option<Box<dyn Iterator<Item = PossibleValue> + '_>> {
        Some(Box::new(self.0.iter().map(|(_, spellings)| spellings[0].into())))
    }
}

/// A name that exists as it was typed is left so.
pub(super) fn path(typed: &str) -> Read<PathBuf> {
    let home = std::env::var_os("HOME").filter(|home| !home.is_empty());
    match (bare(typed), bare(typed).strip_prefix("~/").zip(home)) {
        _ if Path::new(typed).exists() => Ok(typed.into()),
        ("", _) => Err("expected a path".into()),
        (_, Some((rest, home))) => Ok(Path::new(&home).join(rest)),
        (path, None) => Ok(path.into()),
    }
}

/// A number with any of the prefixes k, M, G, Ki, Mi and Gi, and then any of the `units`.
fn quantity(typed: &str, units: &[&str]) -> Option<u64> {
    let typed = bare(typed).replace(|c| c == '_' || is_space(c), "").to_lowercase();
    let typed = units.iter().find_map(|unit| typed.strip_suffix(unit)).unwrap_or(&typed);
    let digits = typed.trim_end_matches(char::is_alphabetic);
    let scale: u64 = match &typed[digits.len()..] {
        "" => 1,
        "k" => 1000,
        "m" => 1_000_000,
        "g" => 1_000_000_000,
        "ki" => 1 << 10,
        "mi" => 1 << 20,
        "gi" => 1 << 30,
        _ => return None,
    };
    let (whole, fraction) = digits.split_once('.').unwrap_or((digits, ""));
    // Where a point groups thousands, 10.000 does not mean ten.
    if scale == 1 && !fraction.is_empty() {
        return None;
    }
    let scaled = format!("{whole}{fraction}").parse::<u64>().ok()?.checked_mul(scale)?;
    let divisor = 10u64.checked_pow(fraction.len() as u32)?;
    (scaled % divisor == 0).then_some(scaled / divisor)
}

fn fitted<T: TryFrom<u64>>(number: Option<u64>, expected: &str) -> Read<T> {
    let number = number.ok_or_else(|| format!("expected {expected}"))?;
    T::try_from(number).map_err(|_| format!("it is too large; expected {expected}"))
}

pub(super) fn count<T: TryFrom<u64>>(typed: &str) -> Read<T> {
    fitted(quantity(typed, &[]), "a whole number, such as 500")
}

pub(super) fn bytes<T: TryFrom<u64>>(typed: &str) -> Read<T> {
    fitted(quantity(typed, &["bytes", "b"]), "a number of bytes, such as 1400 or 64kB")
}

pub(crate) fn bitrate(typed: &str) -> Read<u64> {
    let units = ["bit/s", "bps", "b/s", "bit"];
    fitted(quantity(typed, &units), "bits a second, such as 500000, 500k or 1.5M")
}

pub(crate) fn seconds(typed: &str) -> Read<u32> {
    let with_unit = || {
        let time = humantime::parse_duration(&bare(typed).to_lowercase()).ok()?;
        (time.subsec_nanos() == 0).then_some(time.as_secs())
    };
    let seconds = bare(typed).replace('_', "").parse().ok().or_else(with_unit);
    fitted(seconds, "whole seconds, or a time such as 90s, 5m or 1h")
}

/// `HOST:PORT`, where no host or `*` stands for every address of the machine.
pub(super) fn address(typed: &str) -> Read<SocketAddr> {
    let typed = bare(typed);
    if after("https://", typed).is_some() {
        return Err("expected an address such as 0.0.0.0:443; HTTPS comes from https, acme or tls_cert, and only on the http port".into());
    }
    let typed = after("http://", typed).unwrap_or(typed).trim_end_matches('/');
    if let Ok(address) = typed.parse() {
        return Ok(address);
    }
    let expected =
        "expected an address and a port, such as 127.0.0.1:8080, or :8080 for every address";
    let (host, port) = typed.rsplit_once(':').ok_or(expected)?;
    let port: u16 = port.parse().map_err(|_| expected)?;
    match &*host.to_lowercase() {
        "" | "*" => Ok((Ipv4Addr::UNSPECIFIED, port).into()),
        "localhost" => Ok((Ipv4Addr::LOCALHOST, port).into()),
        host if host.contains(':') => {
            Err("an IPv6 address needs brackets, as in [::1]:8080".into())
        }
        // The resolver would read 10.0.1 as 10.0.0.1.
        host if !is_host_name(host) => Err(expected.into()),
        host => {
            let found = (host, port).to_socket_addrs().into_iter().flatten();
            found
                .min_by_key(SocketAddr::is_ipv6)
                .ok_or(format!("{host} has no address; {expected}"))
        }
    }
}

fn is_host_name(host: &str) -> bool {
    host.bytes().all(|b| b.is_ascii_alphanumeric() || b"-._".contains(&b))
        && host.bytes().any(|b| b.is_ascii_alphabetic())
}

pub(super) fn ips(typed: &str) -> Read<List<IpAddr>> {
    let ip = |item: &str| {
        let expected = "give one such as 192.0.2.7 or 2001:db8::7, with no port or prefix length";
        let ip = item.trim_matches(['[', ']']).parse::<IpAddr>();
        ip.map(|ip| ip.to_canonical()).map_err(|_| format!("{item} is no IP address; {expected}"))
    };
    items(typed).map(ip).collect()
}

pub(super) fn networks(typed: &str) -> Read<List<IpNet>> {
    let network = |item: &str| {
        let single = || item.parse::<IpAddr>().map(|ip| ip.to_canonical().into());
        let expected = "give one such as 127.0.0.1 or 10.0.0.0/8";
        item.parse()
            .or_else(|_| single())
            .map_err(|_| format!("{item} is no IP address; {expected}"))
    };
    items(typed).map(network).collect()
}

/// With no slash at the end.
pub(super) fn public_url(typed: &str) -> Read<String> {
    let typed = bare(typed).trim_end_matches('/');
    let url = ["http://", "https://"]
        .into_iter()
        .find_map(|scheme| Some(format!("{scheme}{}", after(scheme, typed)?)));
    let is_sound = |url: &String| {
        let authority = url.parse::<Uri>().ok().and_then(|url| url.authority().cloned());
        authority.is_some_and(|authority| is_host_and_port(authority.as_str()))
            && url.bytes().all(|b| b.is_ascii_graphic() && !b">?#".contains(&b))
    };
    url.filter(is_sound)
        .ok_or("expected a URL with no query, such as https://call.example.com".into())
}

/// Names that an authority can validate by TLS-ALPN-01.
pub(super) fn domains(typed: &str) -> Read<List<String>> {
    let is_label = |label: &str| {
        (1..=63).contains(&label.len())
            && label.bytes().all(|b| b.is_ascii_alphanumeric() || b == b'-')
    };
    let domain = |item: &str| {
        let name = after("https://", item).unwrap_or(item).trim_end_matches(['/', '.']);
        if name.parse::<IpAddr>().is_ok() {
            Err(format!("{item} is no domain name; for an IP address, use https"))
        } else if name.starts_with('*') {
            Err("a wildcard needs validation by DNS; list the names, or use tls_cert".into())
        } else if name.split('.').all(is_label) && DnsName::try_from(name).is_ok() {
            Ok(name.to_lowercase())
        } else {
            Err(format!(
                "{item} is no domain name; give one such as call.example.com, in ASCII and with no port"
            ))
        }
    };
    items(bare(typed)).map(domain).collect()
}

pub(super) fn https_url(typed: &str) -> Read<String> {
    let url = after("https://", bare(typed)).map(|rest| format!("https://{rest}"));
    url.filter(|url| url.parse::<Uri>().is_ok_and(|url| url.host().is_some()))
        .ok_or("expected a URL such as https://ca.example.com/directory".into())
}

/// An e-mail address, as a `mailto:` URL.
pub(super) fn mailto(typed: &str) -> Read<String> {
    let address = after("mailto:", bare(typed)).unwrap_or(bare(typed));
    let is_sound = address.bytes().all(|b| b.is_ascii_graphic() && !b",?<>".contains(&b))
        && address
            .split_once('@')
            .is_some_and(|(user, host)| !user.is_empty() && is_host_name(host));
    is_sound
        .then(|| format!("mailto:{address}"))
        .ok_or("expected one e-mail address, such as operator@example.com".into())
}

/// Whether it is a host, with or without a port.
fn is_host_and_port(authority: &str) -> bool {
    let (host, port) = match authority.rsplit_once(':') {
        Some((host, port)) if !port.ends_with(']') => (host, Some(port)),
        _ => (authority, None),
    };
    let bracketed = host.strip_prefix('[').and_then(|host| host.strip_suffix(']'));
    port.is_none_or(|port| port.parse::<u16>().is_ok_and(|port| port > 0))
        && (is_host_name(host)
            || host.parse::<Ipv4Addr>().is_ok()
            || bracketed.is_some_and(|ip| ip.parse::<Ipv6Addr>().is_ok()))
}

/// As RFC 7065 spells them, since a browser refuses the whole configuration for one that is not.
pub(super) fn turn_urls(typed: &str) -> Read<List<String>> {
    let url = |item: &str| {
        let item = item.to_lowercase();
        let (scheme, rest) = item.split_once(':').filter(|it| matches!(it.0, "turn" | "turns"))?;
        let (authority, query) = rest.split_at(rest.find('?').unwrap_or(rest.len()));
        let authority = authority.trim_matches('/');
        (is_host_and_port(authority) && matches!(query, "" | "?transport=udp" | "?transport=tcp"))
            .then(|| format!("{scheme}:{authority}{query}"))
    };
    let expected = "expected a URL such as turn:turn.example.com:3478 or turns:turn.example.com:443?transport=tcp, with no login in it";
    items(typed).map(|item| url(item).ok_or(expected.into())).collect()
}

pub(super) fn log_filter(typed: &str) -> Read<String> {
    let directives = bare(typed).split(',').map(bare).filter(|directive| !directive.is_empty());
    let level = |it| if str::eq_ignore_ascii_case(it, "warning") { "warn" } else { it };
    Ok(Vec::from_iter(directives.map(level)).join(","))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn addresses_are_read_as_other_programs_write_them() {
        for (typed, meant) in [
            (":8080", "0.0.0.0:8080"),
            ("*:8080", "0.0.0.0:8080"),
            ("LocalHost:8080\r", "127.0.0.1:8080"),
            ("\"[::1]:8080\"", "[::1]:8080"),
            ("HTTP://10.0.0.5:8081/", "10.0.0.5:8081"),
            ("\u{A0}10.0.0.5:1\u{200B}", "10.0.0.5:1"),
        ] {
            assert_eq!(address(typed), Ok(meant.parse().unwrap()), "{typed}");
        }
        for typed in ["8080", "10.0.0.5", "10.0.5:80", "::1:80", ":70000", "https://[::1]:1", ""] {
            assert!(address(typed).unwrap_err().contains(":"), "{typed}");
        }
    }

    #[test]
    fn numbers_take_units_and_are_never_rounded_or_guessed() {
        let rates = ["500k", "500 kbit/s", "0.5Mbps", "500_000", "'500000'"];
        assert_eq!(rates.map(bitrate), [const { Ok(500_000) }; 5]);
        assert_eq!(["1MiB", "64 kB", "1400"].map(bytes::<u32>), [1 << 20, 64_000, 1400].map(Ok));
        assert_eq!(["90", "90s", "1m 30s", "1H"].map(seconds), [90, 90, 90, 3600].map(Ok));
        for typed in ["10.000", "1,500", "-1", "1.0005k", "5x", "k", "", "5G", "1e3"] {
            assert!(count::<u32>(typed).is_err(), "{typed}");
        }
        assert!(["1.5", "500ms", "-1", "soon"].map(seconds).iter().all(Result::is_err));
    }

    #[test]
    fn a_turn_url_is_respelt_for_browsers_or_refused() {
        let typed = "turn://a.example:3478/, TURNS:[2001:db8::1]?transport=TCP,";
        let meant = ["turn:a.example:3478", "turns:[2001:db8::1]?transport=tcp"];
        assert_eq!(turn_urls(typed).unwrap(), meant);
        for typed in
            ["turn:", "turn:a:0", "turn:u:p@a", "turn:a?transport=tls", "a:3478", "turn:a/b"]
        {
            assert!(turn_urls(typed).is_err(), "{typed}");
        }
    }

    #[test]
    fn a_domain_is_one_that_can_be_validated_and_is_never_a_path() {
        let typed = "HTTPS://Call.Example.com/, xn--bcher-kva.example.";
        assert_eq!(domains(typed).unwrap(), ["call.example.com", "xn--bcher-kva.example"]);
        for typed in ["*.a.example", "192.0.2.7", "a.example:443", "../a", "a..b", "-a.b", "bü.de"]
        {
            assert!(domains(typed).is_err(), "{typed}");
        }
    }

    #[test]
    fn a_public_url_must_make_a_working_link() {
        assert_eq!(public_url("HTTPS://a.example/Call/").unwrap(), "https://a.example/Call");
        for typed in
            ["a.example", "https://", "https://a?b", "https://a#b", "https://u@a", "http://a:x"]
        {
            assert!(public_url(typed).is_err(), "{typed}");
        }
    }
}
