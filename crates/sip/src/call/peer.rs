//! The peer's requests in a call.

use std::time::Duration;

use rsipstack::sip::{Header, Method, Request, SipMessage, StatusCode};
use rsipstack::transaction::transaction::Transaction;
use tokio::time::{Instant, timeout_at};

use super::stage::KeySource;
use super::{End, Finished, SipCall, Step};
use crate::message::Refusal;
use crate::message::bodies::{self, Info, sdp_headers};
use crate::message::headers::{capabilities, check_required, cseq, header};
use crate::metrics::Outcome;
use crate::session_timer::Interval;

/// Well under T1, after which the peer would send its request again.
const OVERTAKEN: Duration = Duration::from_millis(100);

/// A 200.
#[derive(Default)]
struct Acceptance {
    headers: Vec<Header>,
    body: Option<Vec<u8>>,
    /// The body is an offer.
    is_offer: bool,
}

/// The transaction sends its response again until then. `None` if it never comes.
async fn wait_for_ack(mut invite: Transaction) -> Option<Request> {
    loop {
        match invite.receive().await? {
            SipMessage::Request(ack) if ack.method == Method::Ack => return Some(ack),
            _ => {}
        }
    }
}

impl SipCall {
    /// rsipstack's dialog would ignore a request that overtakes the ACK, and knows nothing of glare. So
    /// these are answered on their transactions.
    pub(super) async fn on_request(&mut self, mut transaction: Transaction) -> Step {
        self.catch_up().await?;
        let (request, number) = (&transaction.original, cseq(&transaction.original));
        let method = request.method;
        let is_late = number < self.remote_cseq;
        self.remote_cseq = number.max(self.remote_cseq);
        let verdict =
            match method {
                Method::Bye => {
                    _ = transaction.reply(StatusCode::OK).await;
                    return Err(End::Quietly(Outcome::Cancelled));
                }
                _ if is_late => Err(Refusal::new(StatusCode::ServerInternalError)
                    .because("the CSeq is out of order")),
                Method::Invite | Method::Update => self.on_session_request(request).await,
                Method::Info => self.on_info(request).await.map(|()| Acceptance::default()),
                Method::Options => Ok(Acceptance { headers: capabilities(), ..<_>::default() }),
                _ => Err(Refusal::new(StatusCode::MethodNotAllowed).with(capabilities())),
            };
        match verdict {
            Ok(Acceptance { headers, body, is_offer }) => {
                _ = transaction.reply_with(StatusCode::OK, headers, body).await;
                if method == Method::Invite {
                    self.pending.spawn(async move {
                        Finished::Ack { ack: wait_for_ack(transaction).await, is_answer: is_offer }
                    });
                }
            }
            Err(refusal) => {
                let (status, headers) = refusal.into_parts();
                _ = transaction.reply_with(status, headers, None).await;
                if method == Method::Invite {
                    tokio::spawn(wait_for_ack(transaction));
                }
            }
        }
        Ok(())
    }

    /// An ACK or a 200 comes by way of its transaction, and so may be overtaken here by a request that followed it.
    async fn catch_up(&mut self) -> Step {
        let deadline = Instant::now() + OVERTAKEN;
        while (self.is_offering || !self.stage.is_confirmed())
            && let Ok(Some(Ok(finished))) = timeout_at(deadline, self.pending.join_next()).await
        {
            self.on_finished(finished).await?;
        }
        self.enter_if_admitted().await
    }

    /// A re-INVITE or an UPDATE.
    async fn on_session_request(&mut self, request: &Request) -> Result<Acceptance, Refusal> {
        check_required(request)?;
        let (offer, is_invite) =
            (bodies::sdp(request, &request.body)?, request.method == Method::Invite);
        // RFC 3261 section 14.2, RFC 3311 section 5.2, and RFC 5407 section 3.1.5.
        if (is_invite || offer.is_some()) && (self.is_offering || !self.stage.is_confirmed()) {
            return Err(Refusal::new(StatusCode::RequestPending));
        }
        let (interval, mut headers) = Interval::answer(request)?;
        let body = match &offer {
            Some(offer) => Some(self.media.answer(offer).await?),
            None if is_invite => Some(self.media.offer(true).await?),
            None => None,
        };
        let is_offer = is_invite && offer.is_none();
        self.is_offering |= is_offer;
        self.learn_from(request);
        self.restart_timer(interval);
        if offer.is_some() {
            self.settle().await;
        }
        headers.extend(if body.is_some() { sdp_headers() } else { capabilities() });
        headers.extend(
            self.dialog.snapshot().local_contact.map(|uri| header("Contact", format!("<{uri}>"))),
        );
        Ok(Acceptance { headers, body, is_offer })
    }

    pub(super) async fn on_ack(&mut self, ack: &Request, is_answer: bool) -> Step {
        if is_answer {
            self.is_offering = false;
            self.media.take_answer(bodies::sdp(ack, &ack.body).unwrap_or_default()).await?;
        }
        if self.confirm()? || is_answer {
            self.settle().await;
        }
        Ok(())
    }

    async fn on_info(&mut self, request: &Request) -> Result<(), Refusal> {
        match Info::of(request)? {
            Info::Key(key) => self.on_key(key, KeySource::Info).await,
            // It fails before the call is a leg, which begins with a key frame.
            Info::FastUpdate => _ = self.media.call.refresh_pictures().await,
            Info::Nothing => {}
        }
        Ok(())
    }
}
