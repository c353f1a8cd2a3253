//! The bridge's requests in a call: new offers, refreshes, and `picture_fast_update`.

use std::time::Duration;

use rsipstack::sip::{Header, Method, Response};
use tokio::time::Instant;
use trestle_conference::Exit;

use super::{End, Finished, SipCall, Step};
use crate::message::bodies::{self, FAST_UPDATE, MEDIA_CONTROL, sdp_headers};
use crate::message::headers::{capabilities, header, values};

/// A device may restart its media for each offer, so those that the other legs cause are spaced out ever further.
const FIRST_GAP: Duration = Duration::from_secs(2);
const LONGEST_GAP: Duration = Duration::from_secs(64);

/// When the bridge is next to make an offer.
#[derive(Default)]
pub(super) struct Reoffers {
    due: Option<Instant>,
    /// When the other legs last caused one, and the gap that follows it.
    last: Option<(Instant, Duration)>,
}

impl Reoffers {
    pub(super) fn due(&self) -> Option<Instant> {
        self.due
    }

    /// The last answer no longer suits the other legs.
    pub(super) fn on_misfit(&mut self, now: Instant) {
        if self.due.is_none() {
            let recent = self.last.filter(|(at, gap)| now < *at + 2 * *gap);
            let (at, gap) = recent.map_or((now, FIRST_GAP), |(at, gap)| {
                (now.max(at + gap), LONGEST_GAP.min(2 * gap))
            });
            (self.due, self.last) = (Some(at), Some((at, gap)));
        }
    }
}

/// The wait after a 491, which is longer for whoever chose the `Call-ID` (RFC 3261 section 14.1).
fn glare_wait(has_dialled: bool) -> Duration {
    Duration::from_millis(10 * fastrand::u64(if has_dialled { 210..=400 } else { 0..=200 }))
}

impl SipCall {
    fn send(&mut self, method: Method, headers: Vec<Header>, body: Option<Vec<u8>>) {
        let dialog = self.dialog.clone();
        self.pending.spawn(async move {
            Finished::Own(method, dialog.request(method, Some(headers), body).await.ok().flatten())
        });
    }

    pub(super) async fn send_offer(&mut self) -> Step {
        self.reoffers.due = None;
        // Without a free port, the call stays as it is.
        if let Ok(offer) = self.media.offer(false).await {
            self.is_offering = true;
            self.send(
                Method::Invite,
                [sdp_headers(), self.interval.headers()].concat(),
                Some(offer),
            );
        }
        Ok(())
    }

    pub(super) fn on_deadline(&mut self) -> Step {
        if !self.interval.bridge_refreshes() {
            return Err(End::hang_up(Exit::Timeout, "the session was not refreshed"));
        }
        self.restart_timer(self.interval);
        match self.takes_update {
            true => {
                self.send(Method::Update, [capabilities(), self.interval.headers()].concat(), None)
            }
            false => self.reoffers.due = Some(Instant::now()),
        }
        Ok(())
    }

    pub(super) fn ask_for_key_frame(&mut self) {
        if std::mem::take(&mut self.may_ask_for_key_frame) {
            self.send(
                Method::Info,
                vec![header("Content-Type", MEDIA_CONTROL)],
                Some(FAST_UPDATE.into()),
            );
        }
    }

    fn retry(&mut self, method: Method, wait: Duration) {
        match method {
            Method::Invite => self.reoffers.due = Some(Instant::now() + wait),
            _ if self.interval.bridge_refreshes() => self.deadline = Instant::now() + wait,
            _ => {}
        }
    }

    pub(super) async fn on_response(&mut self, method: Method, response: Option<Response>) -> Step {
        self.is_offering &= method != Method::Invite;
        let status = response.as_ref().map_or(408, |response| response.status_code.code());
        match (status, response) {
            // Some devices ignore an INFO that they do not know.
            (_, _) if method == Method::Info && status != 481 => {
                self.may_ask_for_key_frame = matches!(status, 200..300 | 491 | 500 | 503);
            }
            (408 | 481, _) | (_, None) => {
                return Err(End::hang_up(Exit::Timeout, "the device does not answer"));
            }
            (200..300, Some(response)) => {
                self.learn_from(&response);
                self.restart_timer(self.interval.accepted(&response));
                if method == Method::Invite {
                    self.media
                        .take_answer(bodies::sdp(&response, &response.body).unwrap_or_default())
                        .await?;
                    self.settle().await;
                }
            }
            (491, _) => self.retry(method, glare_wait(self.party.dialled)),
            (500, Some(response)) if values(&response, &["Retry-After"]).count() > 0 => {
                self.retry(method, glare_wait(true))
            }
            (422, Some(response)) => {
                if let Some(raised) = self.interval.raised(&response) {
                    self.interval = raised;
                    self.retry(method, Duration::ZERO);
                }
            }
            (405 | 501, _) if method == Method::Update => {
                self.takes_update = false;
                self.retry(Method::Invite, Duration::ZERO);
            }
            _ => {}
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_device_that_never_fits_is_offered_less_and_less_often() {
        let (start, mut reoffers) = (Instant::now(), Reoffers::default());
        let mut offer = |at: u64| {
            reoffers.on_misfit(start + Duration::from_secs(at));
            (reoffers.due.take().unwrap() - start).as_secs()
        };
        assert_eq!([0, 1, 3, 7, 15, 31, 63, 127].map(&mut offer), [0, 2, 6, 14, 30, 62, 126, 190]);
        assert_eq!([1000, 1001].map(offer), [1000, 1002]);
    }
}
