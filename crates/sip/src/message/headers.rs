//! The headers that a call reads and writes.

use std::net::SocketAddr;

use rsipstack::sip::prelude::{HasHeaders, HeadersExt, ToTypedHeader};
use rsipstack::sip::{Header, Host, Method, Request, Response, StatusCode, Uri};

use super::Refusal;

use super::read::STAND_INS;
use crate::uri::decoded;

/// As for the name of any other leg.
const MAX_NAME_CHARS: usize = 100;

pub(crate) fn header(name: &str, value: impl Into<String>) -> Header {
    rsipstack::sip::headers::make_header(name, value.into())
}

/// What the bridge can do, for the messages that set up or refresh a call, and for OPTIONS.
pub(crate) fn capabilities() -> Vec<Header> {
    vec![
        header("Allow", "INVITE, ACK, BYE, CANCEL, OPTIONS, UPDATE, INFO"),
        header("Accept", "application/sdp, application/media_control+xml, application/dtmf-relay"),
        header("Supported", "timer"),
    ]
}

/// The values of all headers that have one of these `names`.
pub(crate) fn values<'a>(
    message: &'a impl HasHeaders,
    names: &'a [&str],
) -> impl Iterator<Item = &'a str> {
    let is_wanted =
        |header: &&Header| names.iter().any(|name| name.eq_ignore_ascii_case(header.name()));
    message.headers().iter().filter(is_wanted).map(Header::value)
}

/// The same, cut at commas.
pub(crate) fn tokens<'a>(
    message: &'a impl HasHeaders,
    names: &'a [&str],
) -> impl Iterator<Item = &'a str> {
    values(message, names)
        .flat_map(|value| value.split(','))
        .map(str::trim)
        .filter(|token| !token.is_empty())
}

pub(crate) fn has_token(message: &impl HasHeaders, names: &[&str], token: &str) -> bool {
    tokens(message, names).any(|own| own.eq_ignore_ascii_case(token))
}

/// Fails if a request needs an extension other than session timers (RFC 3261 section 8.2.2.3).
pub(crate) fn check_required(request: &Request) -> Result<(), Refusal> {
    let unknown = Vec::from_iter(
        tokens(request, &["Require"]).filter(|tag| !tag.eq_ignore_ascii_case("timer")),
    );
    match unknown[..] {
        [] => Ok(()),
        _ => Err(Refusal::new(StatusCode::BadExtension)
            .with([header("Unsupported", unknown.join(", "))])),
    }
}

pub(crate) fn call_id(message: &impl HeadersExt) -> &str {
    message.call_id_header().map_or("", |id| id.value())
}

pub(crate) fn cseq(message: &impl HeadersExt) -> u32 {
    message.cseq_header().and_then(|cseq| cseq.seq()).unwrap_or_default()
}

/// That of the request which a response is for.
pub(crate) fn method_of(response: &Response) -> Option<Method> {
    response.cseq_header().and_then(|cseq| cseq.method()).ok()
}

pub(crate) fn from_tag(message: &impl HeadersExt) -> Option<String> {
    Some(message.from_header().ok()?.tag().ok()??.0)
}

pub(crate) fn to_tag(message: &impl HeadersExt) -> Option<String> {
    Some(message.to_header().ok()?.tag().ok()??.0)
}

/// Where later requests are to be addressed.
pub(crate) fn contact(message: &impl HeadersExt) -> Option<Uri> {
    Some(decoded(message.typed_contact_headers().ok()?.into_iter().next()?.uri))
}

/// Where the requests of the dialog that a 200 sets up go to and come from, if that is given as an address:
/// the nearest proxy that has recorded its route, or else the device.
pub(crate) fn next_hop(response: &Response) -> Option<SocketAddr> {
    let routes = response.typed_record_route_headers().ok()?;
    let uri =
        routes.into_iter().next_back().map(|route| route.uri).or_else(|| contact(response))?;
    let &Host::IpAddr(ip) = uri.host() else { return None };
    Some(SocketAddr::new(ip.to_canonical(), uri.host_with_port.port.map_or(5060, |port| port.0)))
}

/// A peer's text, on one line and of a bounded length. `None` if that leaves nothing.
pub(crate) fn as_text(text: &str) -> Option<String> {
    let text =
        String::from_iter(text.replace(char::is_control, " ").trim().chars().take(MAX_NAME_CHARS));
    (!text.is_empty()).then_some(text)
}

pub(crate) fn user_agent(message: &impl HasHeaders) -> Option<String> {
    values(message, &["User-Agent", "Server"]).find_map(as_text)
}

/// The user, or else the host.
pub(crate) fn name_in(uri: &Uri) -> Option<String> {
    uri.user().and_then(as_text).or_else(|| as_text(&uri.host().to_string()))
}

/// The display name in `From`, or else its user or host.
pub(crate) fn caller_name(request: &Request) -> Option<String> {
    let from = request.from_header().ok()?.typed().ok()?;
    let as_written = |name: String| {
        let restore = |name: String, (escape, stand_in): &(&str, &str)| {
            name.replace(stand_in, &escape[escape.len() - 1..])
        };
        as_text(&STAND_INS.iter().fold(name, restore))
    };
    from.display_name.and_then(as_written).or_else(|| name_in(&decoded(from.uri)))
}
