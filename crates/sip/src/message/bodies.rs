//! The bodies that a call reads and writes: SDP, DTMF and `picture_fast_update` (RFC 5168).

use rsipstack::sip::prelude::HasHeaders;
use rsipstack::sip::{Header, Request, StatusCode};
use trestle_service::Offer;
use trestle_wire::payload::dtmf::KEYS;
use trestle_wire::sdp::Description;

use super::Refusal;
use super::headers::{capabilities, header, values};

/// Each takes two ports. A room system offers up to five.
pub(crate) const MAX_RTP_LINES: usize = 8;

pub(crate) const MEDIA_CONTROL: &str = "application/media_control+xml";

pub(crate) const FAST_UPDATE: &str = "<?xml version=\"1.0\" encoding=\"utf-8\"?>\r\n\
    <media_control><vc_primitive><to_encoder><picture_fast_update/></to_encoder></vc_primitive></media_control>\r\n";

fn media_type(message: &impl HasHeaders) -> String {
    let value = values(message, &["Content-Type", "c"]).next().unwrap_or_default();
    value.split(';').next().unwrap_or_default().trim().to_ascii_lowercase()
}

fn unsupported() -> Refusal {
    Refusal::new(StatusCode::UnsupportedMediaType).with(capabilities())
}

/// Those of a message that carries SDP.
pub(crate) fn sdp_headers() -> Vec<Header> {
    [capabilities(), vec![header("Content-Type", "application/sdp")]].concat()
}

/// The offer or answer in a message, if it has one.
pub(crate) fn sdp(message: &impl HasHeaders, body: &[u8]) -> Result<Option<Offer>, Refusal> {
    let body = String::from_utf8_lossy(body);
    let text = match media_type(message).as_str() {
        _ if body.trim().is_empty() => return Ok(None),
        "application/sdp" | "" => &body[..],
        kind if kind.starts_with("multipart/") => match body.split_once("\nv=0") {
            Some((before, _)) => body[before.len()..].split("\n--").next().unwrap_or_default(),
            None => return Ok(None),
        },
        _ => return Err(unsupported()),
    };
    let parsed = text.parse::<Description>();
    let mut description =
        parsed.map_err(|error| Refusal::new(StatusCode::BadRequest).because(&error))?;
    let wanted =
        description.media.iter_mut().filter(|line| line.kind().is_some() && !line.is_rejected());
    wanted.skip(MAX_RTP_LINES).for_each(|line| (line.port, line.bundle_only) = (0, false));
    Ok(Some(Offer::new(description, text.to_owned())))
}

/// What an INFO says.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Info {
    Key(char),
    FastUpdate,
    /// Some send an empty one to see whether the call is still there.
    Nothing,
}

impl Info {
    pub(crate) fn of(request: &Request) -> Result<Self, Refusal> {
        let body = String::from_utf8_lossy(&request.body).to_ascii_uppercase();
        let key = |name: &str| {
            let by_code = name.trim().parse::<usize>().ok().and_then(|code| KEYS.get(code));
            let by_name = KEYS.iter().find(|key| name.trim().as_bytes() == [**key]);
            by_code.or(by_name).map_or(Self::Nothing, |key| Self::Key((*key).into()))
        };
        Ok(match media_type(request).as_str() {
            _ if body.trim().is_empty() => Self::Nothing,
            MEDIA_CONTROL if body.contains("PICTURE_FAST_UPDATE") => Self::FastUpdate,
            MEDIA_CONTROL => Self::Nothing,
            "application/dtmf" => key(&body),
            "application/dtmf-relay" => {
                let mut fields = body.lines().filter_map(|line| line.split_once('='));
                fields
                    .find(|(name, _)| name.trim() == "SIGNAL")
                    .map_or(Self::Nothing, |(_, name)| key(name))
            }
            _ => return Err(unsupported()),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn request(kind: &str, body: &str) -> Request {
        let length = body.len();
        format!("INFO sip:a SIP/2.0\r\nc: {kind}\r\nl: {length}\r\n\r\n{body}").try_into().unwrap()
    }

    #[test]
    fn a_key_is_read_by_its_name_or_its_code() {
        for (kind, body, key) in [
            ("application/dtmf-relay", "Signal=5\r\nDuration=160\r\n", '5'),
            ("Application/DTMF-Relay", "Duration= 100\nsignal= #\n", '#'),
            ("application/dtmf-relay", "Signal=10", '*'),
            ("application/dtmf", "11\r\n", '#'),
        ] {
            assert_eq!(Info::of(&request(kind, body)).ok(), Some(Info::Key(key)));
        }
        assert!(Info::of(&request("text/plain", "5")).is_err());
    }

    #[test]
    fn an_offer_is_found_among_other_parts_and_cut_to_eight_streams() {
        let lines = "m=audio 4000 RTP/AVP 0\r\n".repeat(10);
        let body = format!(
            "--x\r\nContent-Type: application/sdp\r\n\r\nv=0\r\n{lines}--x\r\n\r\nm=video 2 RTP/AVP 31\r\n--x--"
        );
        let request = request("multipart/mixed;boundary=x", &body);
        let offer = sdp(&request, &request.body).ok().flatten().unwrap();
        let ports = Vec::from_iter(offer.description().media.iter().map(|line| line.port));
        assert_eq!(ports, [&[4000; 8][..], &[0; 2]].concat());
    }
}
