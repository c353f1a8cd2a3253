//! One call, from its 200 to its BYE. It is a task that takes one thing at a time.
//!
//! This file has its life. `peer` answers the peer's requests, `own` makes the bridge's, `stage` lets it into
//! the conference, and `saved` carries it over a restart.

mod media;
mod own;
mod peer;
mod saved;
mod stage;

use std::sync::Arc;
use std::time::Duration;

use rsipstack::dialog::dialog::Dialog;
use rsipstack::dialog::invite_dialog::InviteDialog;
use rsipstack::sip::prelude::HeadersExt;
use rsipstack::sip::{Method, Request, Response, StatusCode};
use rsipstack::transaction::transaction::Transaction;
use tokio::sync::oneshot;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep_until, timeout};
use trestle_conference::Exit;
use trestle_conference::view::SipView;
use trestle_service::Error;
use trestle_service::shares::{Eviction, Share};

pub(crate) use media::{Media, Seat, pairs_for};
pub(crate) use saved::restore;

use crate::context::{Context, LOG};
use crate::link::Link;
use crate::message::headers::{contact, cseq, has_token, header};
use crate::metrics::{Counted, Dropped, Outcome};
use crate::session_timer::Interval;
use own::Reoffers;
use stage::{Keypad, Stage};

/// The 200 is sent again for 64 × T1, and rsipstack then sends BYE. That need not be repeated for long.
const ACK_TIMEOUT: Duration = Duration::from_secs(34);

/// A dialog that has been answered, and all that goes with it.
pub(crate) struct Answered {
    pub(crate) link: Link,
    pub(crate) dialog: InviteDialog,
    pub(crate) media: Media,
    pub(crate) party: SipView,
    pub(crate) interval: Interval,
}

pub(crate) struct SipCall {
    context: Arc<Context>,
    link: Link,
    dialog: InviteDialog,
    media: Media,
    party: SipView,
    stage: Stage,
    keypad: Keypad,
    /// Its place among the calls that wait to be let in.
    waiting: Option<Share<String>>,
    /// Ends the call when it gets `Ok`.
    dismissal: Option<oneshot::Receiver<()>>,
    /// The transactions that it waits for.
    pending: JoinSet<Finished>,
    /// An offer of the bridge's awaits its answer, in a 200 or in an ACK.
    is_offering: bool,
    reoffers: Reoffers,
    interval: Interval,
    /// When the session is to be refreshed, or else has expired.
    deadline: Instant,
    remote_cseq: u32,
    takes_update: bool,
    /// The m-line that it has muted for want of the floor.
    muted_slides: Option<usize>,
    /// No `picture_fast_update` is on its way, and none has been turned down.
    may_ask_for_key_frame: bool,
    _counted: Counted,
}

/// A transaction that has come to its end.
enum Finished {
    /// The ACK of a 200, which has an answer if that was an offer. `None` if it never came.
    Ack {
        ack: Option<Request>,
        is_answer: bool,
    },
    Cancelled,
    /// A request of the bridge's. It has no response if it could not be sent.
    Own(Method, Option<Response>),
}

enum End {
    /// The peer has sent BYE, or was never there to be sent one.
    Quietly(Outcome),
    /// The bridge sends BYE, with this reason. The outcome counts if the call never became a leg.
    HangUp(Exit, Outcome, String),
    /// The next run of the bridge takes it up.
    Suspend,
}

/// `Err` ends the call.
type Step = Result<(), End>;

impl End {
    fn hang_up(exit: Exit, why: &str) -> Self {
        Self::HangUp(exit, Outcome::Unavailable, why.into())
    }
}

impl From<Error> for End {
    fn from(error: Error) -> Self {
        match error {
            Error::Refused(why) => Self::HangUp(Exit::Failed, Outcome::Unacceptable, why),
            Error::NoConference(_) | Error::NoLeg(_) => {
                Self::HangUp(Exit::Deleted, Outcome::NotFound, "ended".into())
            }
            _ => Self::hang_up(Exit::Failed, "the bridge cannot take the call"),
        }
    }
}

async fn is_fired(signal: &mut Option<oneshot::Receiver<()>>) -> Option<()> {
    let fired = signal.as_mut()?.await.ok();
    *signal = None;
    fired
}

impl SipCall {
    fn new(context: Arc<Context>, answered: Answered, stage: Stage) -> Self {
        let Answered { link, dialog, media, party, interval } = answered;
        link.route().confirm(dialog.id());
        Self {
            _counted: Counted::new(&context.metrics.active),
            context,
            link,
            dialog,
            media,
            party,
            stage,
            keypad: Keypad::default(),
            waiting: None,
            dismissal: None,
            pending: JoinSet::new(),
            is_offering: false,
            reoffers: Reoffers::default(),
            interval,
            deadline: interval.deadline(Instant::now()),
            remote_cseq: 0,
            takes_update: false,
            muted_slides: None,
            may_ask_for_key_frame: true,
        }
    }

    /// A call whose `invite` has been given its 200, with an offer if it had none.
    pub(crate) fn incoming(
        context: Arc<Context>,
        answered: Answered,
        mut invite: Transaction,
        is_offering: bool,
        passcode: Option<String>,
        eviction: Eviction,
    ) -> Self {
        let mut call = Self::new(context, answered, Stage::Unconfirmed { passcode });
        call.dismissal = Some(eviction);
        (call.is_offering, call.remote_cseq) = (is_offering, cseq(&invite.original));
        call.learn_from(&invite.original);
        let mut dialog = call.dialog.clone();
        call.pending.spawn(async move {
            _ = timeout(ACK_TIMEOUT, dialog.handle(&mut invite)).await;
            match invite.last_response.as_ref().map(|response| &response.status_code) {
                Some(StatusCode::RequestTerminated) => Finished::Cancelled,
                _ => Finished::Ack { ack: dialog.last_remote_ack(), is_answer: is_offering },
            }
        });
        call
    }

    /// A call of the bridge's that has had this `response`, and whose media has taken the answer in it.
    pub(crate) fn outgoing(
        context: Arc<Context>,
        answered: Answered,
        response: &Response,
        dismissal: oneshot::Receiver<()>,
    ) -> Self {
        let mut call = Self::new(context, answered, Stage::Admitted(None));
        call.dismissal = Some(dismissal);
        call.learn_from(response);
        call.media.content.apply();
        call
    }

    /// Takes the target and the methods that a message of the peer's names (RFC 3261 section 12.2).
    fn learn_from(&mut self, message: &impl HeadersExt) {
        self.takes_update |= has_token(message, &["Allow"], "UPDATE");
        if let Some(target) = contact(message) {
            Dialog::Invite(self.dialog.clone())
                .set_remote_target(target, message.contact_header().ok().cloned());
        }
    }

    fn restart_timer(&mut self, interval: Interval) {
        (self.interval, self.deadline) = (interval, interval.deadline(Instant::now()));
    }

    /// Puts a finished exchange of offer and answer in force.
    async fn settle(&mut self) {
        self.media.content.apply();
        self.waiting.iter().for_each(|share| share.grow_to(self.media.pairs));
        if let Stage::Lobby(lobby) = &mut self.stage {
            lobby.use_port(self.media.call.audio_port());
        }
        self.govern_slides().await;
        self.save().await;
    }

    pub(crate) async fn run(mut self) {
        let end = loop {
            if let Err(end) = self.step().await {
                break end;
            }
        };
        self.end(end).await;
    }

    async fn step(&mut self) -> Step {
        self.enter_if_admitted().await?;
        self.context.metrics.count_drops(Dropped::Floor, self.media.content.take_drops());
        let offer_at =
            self.reoffers.due().filter(|_| !self.is_offering && self.stage.is_confirmed());
        let Media { content, ports, .. } = &mut self.media;
        tokio::select! {
            biased;
            Some(Ok(finished)) = self.pending.join_next() => self.on_finished(finished).await,
            Some(request) = self.link.next_request() => self.on_request(request).await,
            happened = self.stage.next() => self.on_stage(happened).await,
            () = self.context.stopping() => Err(match self.stage {
                // The bridge has ended every leg that it has not stored.
                Stage::Joined(_) => End::Suspend,
                _ => End::hang_up(Exit::Shutdown, "the bridge is stopping"),
            }),
            Some(()) = is_fired(&mut self.dismissal) => Err(End::hang_up(Exit::Deleted, "ended")),
            Some(_) = async { Some((&mut ports.as_mut()?.1).await) } => {
                Err(End::hang_up(Exit::Deleted, "the bridge is out of ports"))
            }
            Some(()) = content.floor_changed() => self.on_floor().await,
            () = sleep_until(self.deadline) => self.on_deadline(),
            () = sleep_until(offer_at.unwrap_or(self.deadline)), if offer_at.is_some() => self.send_offer().await,
        }
    }

    async fn on_finished(&mut self, finished: Finished) -> Step {
        match finished {
            Finished::Ack { ack: Some(ack), is_answer } => self.on_ack(&ack, is_answer).await,
            Finished::Ack { .. } if self.stage.is_confirmed() => {
                Err(End::hang_up(Exit::Timeout, "no ACK"))
            }
            Finished::Ack { .. } => Err(End::Quietly(Outcome::NoAck)),
            Finished::Cancelled => Err(End::Quietly(Outcome::Cancelled)),
            Finished::Own(method, response) => self.on_response(method, response).await,
        }
    }

    async fn end(self, end: End) {
        let Self {
            context,
            mut link,
            dialog,
            mut media,
            party,
            stage,
            pending,
            waiting,
            _counted,
            ..
        } = self;
        let (exit, outcome, reason) = match end {
            End::Suspend => return media.content.suspend(),
            End::Quietly(outcome) => (Exit::Bye, outcome, None),
            End::HangUp(exit, outcome, why) => (exit, outcome, Some(why)),
        };
        if !matches!(stage, Stage::Joined(_)) {
            context.metrics.count_call(party.dialled, &party.transport, outcome);
        }
        let (conference, source) = (media.conference().id(), party.source);
        tracing::debug!(target: LOG, conference, call = media.call.id(), source, reason, "call ended");
        // No BYE may come before the ACK (RFC 3261 section 15).
        let reason = reason.filter(|_| stage.is_confirmed());
        drop((stage, pending, waiting));
        media.call.end(exit).await;
        drop(media);
        if let Some(reason) = reason {
            say_bye(&mut link, &dialog, &reason).await;
        }
    }
}

/// Returns when the peer has answered it, or has sent its own.
pub(crate) async fn say_bye(link: &mut Link, dialog: &InviteDialog, reason: &str) {
    let text = reason.replace(|c: char| !(' '..='~').contains(&c) || "\"\\".contains(c), "'");
    let headers = vec![header("Reason", format!("SIP;text=\"{text:.200}\""))];
    let crossing = async {
        while let Some(mut request) = link.next_request().await {
            if request.original.method == Method::Bye {
                _ = request.reply(StatusCode::OK).await;
                return;
            }
            _ = request.reply(StatusCode::CallTransactionDoesNotExist).await;
        }
    };
    tokio::select! {
        biased;
        _ = dialog.bye_with_headers(Some(headers)) => {}
        () = crossing => {}
    }
}
