//! Finds and parses messages.

use std::cmp::Reverse;
use std::net::{IpAddr, SocketAddr};

use rsipstack::sip::param::Received;
use rsipstack::sip::prelude::{HeadersExt, ToTypedHeader};
use rsipstack::sip::{Host, Param, Request, SipMessage, typed};
use trestle_transport::scope::Scope;

/// A room system's INVITE has up to 6 kB.
pub(crate) const MAX_MESSAGE: usize = 32 << 10;

/// What stands in a display name for the characters that rsipstack takes for its end.
pub(super) const STAND_INS: [(&str, &str); 3] =
    [("\\\\", "\u{FF3C}"), ("\\\"", "\u{FF02}"), ("<", "\u{FF1C}")];

/// A stream that cannot be read on.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Unframed;

/// The head without its last line end, and the body. Lines may end in LF alone.
fn split(bytes: &[u8]) -> Option<(&[u8], &[u8])> {
    let mut line_ends = (0..bytes.len()).filter(|at| bytes[*at] == b'\n');
    line_ends.find_map(|at| {
        let rest = &bytes[at + 1..];
        Some((&bytes[..at], rest.strip_prefix(b"\r\n").or(rest.strip_prefix(b"\n"))?))
    })
}

fn is_named(line: &str, names: &[&str]) -> bool {
    let name = line.split_once(':').map_or("", |(name, _)| name.trim_end());
    names.iter().any(|known| known.eq_ignore_ascii_case(name))
}

fn content_length(head: &str) -> Option<Result<usize, Unframed>> {
    let line = head.lines().find(|line| is_named(line, &["content-length", "l"]))?;
    Some(line.split_once(':')?.1.trim().parse().map_err(|_| Unframed))
}

/// The length of the message that a stream's `buffer` starts with. `None` until all of it is there.
pub(crate) fn frame(buffer: &[u8]) -> Result<Option<usize>, Unframed> {
    let Some((head, body)) = split(buffer) else {
        return if buffer.len() > MAX_MESSAGE { Err(Unframed) } else { Ok(None) };
    };
    let stated = content_length(&String::from_utf8_lossy(head)).unwrap_or(Ok(0))?;
    match (buffer.len() - body.len()).saturating_add(stated) {
        length if length > MAX_MESSAGE => Err(Unframed),
        length => Ok((length <= buffer.len()).then_some(length)),
    }
}

/// `None` unless it is a message with the headers that every one must have.
pub(crate) fn parse(bytes: &[u8]) -> Option<SipMessage> {
    let (head, body) = split(bytes.trim_ascii_start()).filter(|_| bytes.len() <= MAX_MESSAGE)?;
    // rsipstack stops reading at a line that is not UTF-8, such as a name in Latin-1.
    let head = str::from_utf8(head)
        .map_or_else(|_| head.iter().copied().map(char::from).collect(), str::to_owned);
    // Over UDP the length may be left out (RFC 3261 section 18.3).
    let length = content_length(&head).and_then(Result::ok).unwrap_or(usize::MAX).min(body.len());
    let mut mended = String::with_capacity(head.len() + 32);
    for line in head.lines().filter(|line| !is_named(line, &["content-length", "l"])) {
        let line = line.replace(|c: char| c.is_control() && c != '\t', "");
        match is_named(&line, &["from", "f", "to", "t", "contact", "m"]) {
            true => mended += &with_stand_ins(&line),
            false => mended += &line,
        }
        mended += "\r\n";
    }
    mended += &format!("Content-Length: {length}\r\n\r\n");
    let message = SipMessage::try_from([mended.as_bytes(), &body[..length]].concat()).ok()?;
    let is_whole = message.top_via_header().and_then(|via| via.typed()).is_ok()
        && message.call_id_header().is_ok()
        && message.cseq_header().and_then(|cseq| cseq.seq()).is_ok()
        && message.from_header().and_then(|from| from.typed()).is_ok()
        && message.to_header().and_then(|to| to.typed()).is_ok();
    is_whole.then_some(message)
}

fn with_stand_ins(line: &str) -> String {
    let Some((before, rest)) = line.split_once('"').filter(|(before, _)| !before.contains('<'))
    else {
        return line.to_owned();
    };
    let [escapes @ .., (bracket, stand_in)] = STAND_INS;
    let rest = escapes
        .iter()
        .fold(rest.to_owned(), |rest, (escape, stand_in)| rest.replace(escape, stand_in));
    match rest.split_once('"') {
        Some((name, after)) => format!("{before}\"{}\"{after}", name.replace(bracket, stand_in)),
        None => line.to_owned(),
    }
}

/// Where a request has come from, by its top `Via`.
pub(crate) struct Origin {
    /// The port that its sender says it listens on.
    pub(crate) sent_by_port: Option<u16>,
    /// The host that it says it is.
    pub(crate) sent_by_host: String,
    /// It asks to be answered at the port that it sends from (RFC 3581).
    pub(crate) wants_rport: bool,
    /// It names an address that it has not come from.
    pub(crate) is_behind_nat: bool,
}

impl Origin {
    pub(crate) fn of(request: &Request, source: SocketAddr) -> Option<Self> {
        let via = request.top_via_header().ok()?.typed().ok()?;
        let sent_by = via.sent_by();
        Some(Self {
            sent_by_port: sent_by.port.map(|port| port.0).filter(|port| *port != 0),
            sent_by_host: sent_by.host.to_string().replace(['[', ']'], ""),
            wants_rport: via.rport().is_some(),
            is_behind_nat: matches!(sent_by.host, Host::IpAddr(ip) if ip.to_canonical() != source.ip()),
        })
    }

    /// The port that a response goes to over UDP. A NAT lets it through only to the one that was sent from.
    pub(crate) fn reply_port(&self, source: SocketAddr) -> u16 {
        match self.wants_rport || self.is_behind_nat {
            true => source.port(),
            false => self.sent_by_port.unwrap_or(5060),
        }
    }
}

/// Where a request was before it reached the proxy that has sent it. Of several hosts it is the nearest of
/// those with the widest scope, since a caller can make up the `Via`s below its own.
pub(crate) fn beyond_proxy(request: &Request) -> Option<IpAddr> {
    let host_of = |via: &str| {
        let via = typed::Via::parse(via).ok()?;
        let stated = match via.sent_by().host {
            Host::IpAddr(ip) => Some(ip),
            Host::Domain(_) => None,
        };
        via.received().and_then(Result::ok).or(stated).map(|ip| ip.to_canonical())
    };
    let hosts = super::headers::tokens(request, &["Via"]).skip(1).filter_map(host_of);
    hosts.min_by_key(|ip| Reverse(Scope::of(*ip)))
}

/// Writes `received` and `rport` into the top `Via` (RFC 3261 section 18.2.1).
pub(crate) fn stamp(request: &mut Request, source: SocketAddr) {
    let Ok(via) = request.via_header_mut() else { return };
    _ = via.update_first_value(|via| {
        let mut typed = via.typed()?;
        let (wants_rport, is_elsewhere) =
            (typed.rport().is_some(), typed.sent_by().host != source.ip().into());
        if !wants_rport && !is_elsewhere && typed.received().is_none() {
            return Ok(via);
        }
        typed.params.retain(|param| !matches!(param, Param::Received(_) | Param::Rport(_)));
        typed.params.push(Param::Received(Received::new(source.ip().to_string())));
        typed.params.extend(wants_rport.then_some(Param::Rport(Some(source.port()))));
        Ok(typed.into())
    });
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::message::headers::caller_name;

    fn invite(from: &[u8], rest: &str) -> Vec<u8> {
        let head = b"INVITE sip:a@b SIP/2.0\nv: SIP/2.0/UDP 10.0.0.5:5062;branch=z9hG4bK1\nf: ";
        [head, from, b";tag=1\nt: <sip:a@b>\ni: 1\nCSeq: 1 INVITE\n", rest.as_bytes()].concat()
    }

    fn request(bytes: &[u8]) -> Request {
        parse(bytes).unwrap().try_into().unwrap()
    }

    #[test]
    fn a_name_is_read_as_it_was_written_and_stays_on_one_line() {
        for (from, name) in [
            (&br#""Room <3> \"B\" \\" <sip:r@h>"#[..], r#"Room <3> "B" \"#),
            (b"\"M\xFCller\" <sip:r@h>", "Müller"),
            (b"Big Room <sip:r@h>", "Big Room"),
            (b"\"\" <sip:r%C3%BC%0D%0Ax:secret@h>", "rü  x"),
            (b"sip:192.0.2.7", "192.0.2.7"),
        ] {
            let request = request(&invite(from, "\n"));
            assert_eq!(caller_name(&request).unwrap(), name);
            assert_eq!(request.from_header().unwrap().tag().unwrap().unwrap().value(), "1");
        }
    }

    #[test]
    fn a_body_ends_with_its_length_or_else_with_the_datagram() {
        for (rest, body) in
            [("\nv=0", "v=0"), ("l : 1\n\nv=0", "v"), ("Content-Length: 9\r\n\r\nv=0", "v=0")]
        {
            assert_eq!(request(&invite(b"<sip:r@h>", rest)).body, body.as_bytes());
        }
    }

    #[test]
    fn a_stream_is_cut_at_each_message_and_given_up_when_one_is_too_long() {
        let one = invite(b"<sip:r@h>", "l: 3\n\nv=0");
        assert!((0..one.len()).all(|length| frame(&one[..length]) == Ok(None)));
        assert_eq!(frame(&one.repeat(2)), Ok(Some(one.len())));
        for length in ["40000", "18446744073709551615", "-1"] {
            assert_eq!(frame(&invite(b"<sip:r@h>", &format!("l: {length}\n\n"))), Err(Unframed));
        }
        assert_eq!(frame(&[b'a'; MAX_MESSAGE + 1]), Err(Unframed));
    }

    #[test]
    fn a_caller_cannot_make_itself_out_to_be_nearer_than_its_proxy_has_seen() {
        let vias = "v: SIP/2.0/UDP 10.0.0.9;received=198.51.100.7, SIP/2.0/UDP 127.0.0.1\n\
                    Via: SIP/2.0/UDP 203.0.113.1\n\n";
        let beyond = |rest| beyond_proxy(&request(&invite(b"<sip:r@h>", rest)));
        assert_eq!([beyond(vias), beyond("\n")], [Some([198, 51, 100, 7].into()), None]);
    }

    #[test]
    fn a_response_goes_to_the_sending_port_only_on_request_or_through_a_nat() {
        let request = request(&invite(b"<sip:r@h>", "\n"));
        let port = |source: &str| {
            source.parse().map(|it| Origin::of(&request, it).unwrap().reply_port(it))
        };
        assert_eq!(["10.0.0.5:40000", "192.0.2.7:40000"].map(port), [Ok(5062), Ok(40_000)]);
    }
}
