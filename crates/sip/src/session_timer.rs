//! Session timers (RFC 4028).
//!
//! Where the peer has none, the bridge refreshes all the same. That is how it finds a device that has
//! vanished and never sent RTCP.

use std::time::Duration;

use rsipstack::sip::prelude::HasHeaders;
use rsipstack::sip::{Header, Request, Response, StatusCode};
use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use crate::message::Refusal;
use crate::message::headers::{has_token, header, values};

/// The least and the recommended seconds (section 4).
const LEAST: u32 = 90;
const USUAL: u32 = 1800;

/// The side that does not refresh ends the call at most this much before it expires (section 10).
const MARGIN: Duration = Duration::from_secs(32);

/// What was last agreed.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Interval {
    seconds: u32,
    /// The highest `Min-SE` that has been seen.
    least: u32,
    bridge_refreshes: bool,
}

impl Default for Interval {
    fn default() -> Self {
        Self { seconds: USUAL, least: LEAST, bridge_refreshes: true }
    }
}

/// The seconds that a header starts with, and the rest of it in lower case.
fn read(message: &impl HasHeaders, names: &[&str]) -> Option<(u32, String)> {
    let value = values(message, names).next()?.replace([' ', '\t'], "").to_ascii_lowercase();
    Some((value.split(';').next()?.parse().ok()?, value))
}

fn session_expires(message: &impl HasHeaders) -> Option<(u32, String)> {
    read(message, &["Session-Expires", "x"])
}

fn min_se(message: &impl HasHeaders) -> u32 {
    read(message, &["Min-SE"]).map_or(LEAST, |(seconds, _)| seconds.max(LEAST))
}

impl Interval {
    /// What a peer's INVITE or UPDATE comes to, and the headers of the 200 that say so (section 9).
    pub(crate) fn answer(request: &Request) -> Result<(Self, Vec<Header>), Refusal> {
        let is_supported = has_token(request, &["Supported", "k", "Require"], "timer");
        let (asked, least) = (session_expires(request), min_se(request));
        let bridge_refreshes =
            !is_supported || asked.as_ref().is_none_or(|(_, rest)| rest.contains("refresher=uas"));
        let seconds = match asked {
            Some((..LEAST, _)) if is_supported => {
                return Err(Refusal::new(StatusCode::SessionIntervalTooSmall)
                    .with([header("Min-SE", LEAST.to_string())]));
            }
            Some((seconds, _)) => seconds.clamp(least, least.max(USUAL)),
            None => least.max(USUAL),
        };
        let refresher = if bridge_refreshes { "uas" } else { "uac" };
        let mut headers =
            vec![header("Session-Expires", format!("{seconds};refresher={refresher}"))];
        headers.extend(is_supported.then(|| header("Require", "timer")));
        Ok((Self { seconds, least, bridge_refreshes }, headers))
    }

    /// For an INVITE or UPDATE of the bridge's.
    pub(crate) fn headers(self) -> Vec<Header> {
        let (seconds, refresher) =
            (self.seconds, if self.bridge_refreshes { "uac" } else { "uas" });
        vec![
            header("Session-Expires", format!("{seconds};refresher={refresher}")),
            header("Min-SE", self.least.to_string()),
        ]
    }

    /// What the 200 to that comes to (section 7.2).
    pub(crate) fn accepted(self, response: &Response) -> Self {
        match session_expires(response) {
            Some((seconds, rest)) => Self {
                seconds: seconds.max(LEAST),
                bridge_refreshes: !rest.contains("refresher=uas"),
                ..self
            },
            None => Self { bridge_refreshes: true, ..self },
        }
    }

    /// What to ask for after a 422. `None` if asking again would not help.
    pub(crate) fn raised(self, response: &Response) -> Option<Self> {
        let least = Some(min_se(response)).filter(|least| *least > self.seconds)?;
        Some(Self { seconds: least, least, ..self })
    }

    pub(crate) fn bridge_refreshes(self) -> bool {
        self.bridge_refreshes
    }

    /// When a call that was `refreshed` is to be refreshed again, or else ended.
    pub(crate) fn deadline(self, refreshed: Instant) -> Instant {
        let whole = Duration::from_secs(self.seconds.into());
        refreshed + if self.bridge_refreshes { whole / 2 } else { whole - MARGIN.min(whole / 3) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The headers of the 200, and the seconds until the bridge acts; or else the status.
    fn answered(headers: &str) -> Result<(String, u64), u16> {
        let request = format!("INVITE sip:a SIP/2.0\r\n{headers}\r\n\r\n").try_into().unwrap();
        let (interval, headers) =
            Interval::answer(&request).map_err(|refusal| refusal.status().code())?;
        let (now, values) = (Instant::now(), Vec::from_iter(headers.iter().map(Header::value)));
        Ok((values.join(" "), (interval.deadline(now) - now).as_secs()))
    }

    #[test]
    fn the_refresher_is_chosen_as_in_table_2_of_the_rfc() {
        for (request, response, seconds) in [
            ("To: a", "1800;refresher=uas", 900),
            ("Session-Expires: 120", "120;refresher=uas", 60),
            ("k: 100rel, Timer", "1800;refresher=uas timer", 900),
            ("Supported: timer\r\nx: 90", "90;refresher=uac timer", 60),
            (
                "Supported: timer\r\nSession-Expires: 600 ; Refresher = UAS",
                "600;refresher=uas timer",
                300,
            ),
            (
                "Supported: timer\r\nSession-Expires: 7200;refresher=uac",
                "1800;refresher=uac timer",
                1768,
            ),
            (
                "Supported: timer\r\nSession-Expires: 7200\r\nMin-SE: 3600",
                "3600;refresher=uac timer",
                3568,
            ),
        ] {
            assert_eq!(answered(request), Ok((response.into(), seconds)), "{request}");
        }
        assert_eq!(answered("Supported: timer\r\nSession-Expires: 89"), Err(422));
    }

    #[test]
    fn a_422_raises_the_interval_once() {
        let response = Response::try_from("SIP/2.0 422 Too Small\r\nMin-SE: 3600\r\n\r\n").unwrap();
        let raised = Interval::default().raised(&response).unwrap();
        assert_eq!(raised.headers()[0].value(), "3600;refresher=uac");
        assert_eq!(raised.raised(&response), None);
    }
}
