//! Requests that belong to no dialog: new calls, OPTIONS, and what scanners send.
//!
//! Whatever is turned down is answered once and forgotten, so it costs no memory and no retransmissions.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use rsipstack::sip::prelude::{HeadersExt, ToTypedHeader};
use rsipstack::sip::{Host, Method, Request, Scheme, SipMessage, StatusCode, Uri};
use tokio::sync::mpsc;
use tokio::time::Instant;
use trestle_conference::view::SipView;
use trestle_service::shares::{Eviction, network_of};
use trestle_service::{Offer, random};

use crate::budget::Budgets;
use crate::call::{Answered, Media, Seat, SipCall, pairs_for};
use crate::context::{Context, LOG};
use crate::link::Route;
use crate::message::bodies::{self, sdp_headers};
use crate::message::headers::{self, call_id, capabilities, from_tag, header, to_tag};
use crate::message::read::{Origin, beyond_proxy};
use crate::message::{Refusal, stateless_response};
use crate::metrics::{Dropped, Outcome};
use crate::session_timer::Interval;
use crate::switchboard::{Key, Line, Sorted};
use crate::transport::{Flow, Hop, Received, Transport};
use crate::uri::{Dialled, decoded, shown};

/// The answers without state that one address gets at once, and the time in which it earns another.
const REPLIES: (u32, Duration) = (1000, Duration::from_millis(2));

/// An INVITE that has passed every check that costs nothing.
struct Invitation {
    conference: String,
    passcode: Option<String>,
    line: Line,
}

struct Reception {
    context: Arc<Context>,
    replies: Budgets<IpAddr>,
}

/// Sorts all that the transports read.
pub(crate) async fn run(context: Arc<Context>, mut received: mpsc::Receiver<Received>) {
    let mut reception = Reception { context, replies: Budgets::new(REPLIES.0, REPLIES.1) };
    while let Some(next) = received.recv().await {
        let Context { switchboard, metrics, .. } = &*reception.context;
        match switchboard.sort(next) {
            Sorted::Delivered => {}
            Sorted::Dropped => metrics.count_drops(Dropped::Flood, 1),
            Sorted::Unclaimed(unclaimed) => match unclaimed.message {
                // It is for a refusal.
                SipMessage::Request(Request { method: Method::Ack, .. }) => {}
                SipMessage::Request(request) => reception.take(request, unclaimed.flow),
                SipMessage::Response(_) => metrics.count_drops(Dropped::Stray, 1),
            },
        }
    }
}

fn outcome_of(refusal: &Refusal) -> Outcome {
    match refusal.status() {
        StatusCode::NotFound => Outcome::NotFound,

        StatusCode::ServiceUnavailable => Outcome::Unavailable,
        _ => Outcome::Unacceptable,
    }
}

impl Reception {
    fn take(&mut self, request: Request, flow: Flow) {
        let (context, host) = (&self.context, flow.peer().ip());
        let gate = context.transports.gate();
        let refusal = match request.method {
            _ if to_tag(&request).is_some() => {
                Refusal::new(StatusCode::CallTransactionDoesNotExist)
            }
            // It is heard only for the sake of a call to it.
            _ if !gate.allows(host) && !gate.is_registrar(host) => {
                return context.metrics.count_drops(Dropped::NotAllowed, 1);
            }
            Method::Invite => match self.screen(&request, &flow) {
                Ok(invitation) => {
                    tokio::spawn(answer(context.clone(), request, flow, invitation));
                    return;
                }
                Err(refusal) => {
                    context.metrics.count_call(
                        false,
                        flow.transport().name(),
                        outcome_of(&refusal),
                    );
                    refusal
                }
            },
            Method::Options if context.bridge.draining().is_some() => {
                Refusal::new(StatusCode::ServiceUnavailable)
            }
            Method::Options => {
                return self
                    .reply(&flow, || stateless_response(&request, StatusCode::OK, capabilities()));
            }
            Method::Cancel | Method::Bye | Method::Info | Method::Update => {
                Refusal::new(StatusCode::CallTransactionDoesNotExist)
            }
            _ => Refusal::new(StatusCode::MethodNotAllowed).with(capabilities()),
        };
        self.reply(&flow, || refusal.response_to(&request));
    }

    fn reply(&mut self, flow: &Flow, response: impl FnOnce() -> rsipstack::sip::Response) {
        match self.replies.take(network_of(flow.peer().ip()), Instant::now()) {
            true => flow.send(response().to_bytes()),
            false => self.context.metrics.count_drops(Dropped::Flood, 1),
        }
    }

    fn screen(&self, request: &Request, flow: &Flow) -> Result<Invitation, Refusal> {
        let (context, host, not_found) =
            (&*self.context, flow.peer().ip(), || Refusal::new(StatusCode::NotFound));
        let Dialled { conference, passcode } = Dialled::of(&request.uri).ok_or_else(not_found)?;
        // Some PBXs address a call to the extension, and not to the `Contact` that was registered.
        let mut extensions =
            context.config.registrations.iter().filter(|it| it.uri.user() == Some(&conference));
        let extension = extensions.next().filter(|_| context.transports.gate().is_registrar(host));
        let conference =
            extension.map_or(conference, |registration| registration.conference.clone());
        let dial_in = context.bridge.conference(&conference).ok().map(|found| found.dial_in());
        dial_in.filter(|dial_in| dial_in.open).ok_or_else(not_found)?;
        let malformed = |why: &str| Refusal::new(StatusCode::BadRequest).because(why);
        let tag = from_tag(request).ok_or_else(|| malformed("From has no tag"))?;
        headers::contact(request).ok_or_else(|| malformed("the INVITE has no usable Contact"))?;
        let unavailable = || Refusal::new(StatusCode::ServiceUnavailable);

        let line = context
            .switchboard
            .open(Key::new(call_id(request), Some(tag)))
            .ok_or_else(unavailable)?;
        Ok(Invitation { conference, passcode, line })
    }
}

/// What the 200 to an INVITE is made of.
struct Acceptance {
    media: Media,
    body: Vec<u8>,
    is_offer: bool,
    interval: Interval,
    headers: Vec<rsipstack::sip::Header>,
    eviction: Eviction,
}

async fn accept(
    context: &Context,
    request: &Request,
    flow: &Flow,
    conference: &str,
) -> Result<Acceptance, Refusal> {
    headers::check_required(request)?;
    let (interval, timer_headers) = Interval::answer(request)?;
    let offer: Option<Offer> = bodies::sdp(request, &request.body)?;
    let (pairs, mut caller) = (pairs_for(offer.as_ref()), context.caller(flow.peer().ip()));
    let eviction = context
        .unconfirmed
        .claim(caller.host, pairs)
        .ok_or(Refusal::new(StatusCode::ServiceUnavailable))?;
    caller.beyond_proxy = beyond_proxy(request);
    let seat =
        Seat { conference, id: random::hex::<8>(), name: headers::caller_name(request), caller };
    let mut media = Media::open(context, seat, flow, pairs).await?;
    let body = match &offer {
        Some(offer) => media.answer(offer).await?,
        None => media.offer(true).await?,
    };
    Ok(Acceptance {
        media,
        body,
        is_offer: offer.is_none(),
        interval,
        headers: [sdp_headers(), timer_headers].concat(),
        eviction,
    })
}

/// There is no 100 Trying, since the final response takes milliseconds. So a caller that misses a refusal asks again.
async fn answer(
    context: Arc<Context>,
    request: Request,
    flow: Flow,
    invitation: Invitation,
) -> Option<()> {
    let Invitation { conference, passcode, line } = invitation;
    let Acceptance { media, body, is_offer, interval, mut headers, eviction } =
        match accept(&context, &request, &flow, &conference).await {
            Ok(acceptance) => acceptance,
            Err(refusal) => {
                let (source, status) = (flow.peer().to_string(), refusal.status().code());
                tracing::debug!(target: LOG, conference, source, status, "call refused");
                context.metrics.count_call(false, flow.transport().name(), outcome_of(&refusal));
                drop(line);
                flow.send(refusal.response_to(&request).to_bytes());
                return None;
            }
        };
    let party = party_of(&request, &flow);
    // A challenge in the call is the registrar's own only if nobody is beyond it.
    let is_of_pbx =
        context.transports.gate().is_registrar(flow.peer().ip()) && !request.has_multiple_vias();
    let login = context.account.of_extension(&context.config, &conference).filter(|_| is_of_pbx);
    let (credential, challenges) =
        login.map(|it| (it.credential, it.challenges)).unwrap_or_default();
    let route = route_of(&context, &request, flow).answering(challenges);
    let link = context.link(line, route).await?;
    let contact = link.contact(&conference, request.uri.scheme == Some(Scheme::Sips));
    let (invite, dialogs) = (link.first_transaction(request)?, link.dialogs());
    let dialog = dialogs
        .get_or_create_server_invite(
            &invite,
            dialogs.new_dialog_state_channel().0,
            credential,
            Some(contact),
        )
        .ok()?;
    // rsipstack would write it anew, and not as it came.
    headers.push(header(
        "To",
        format!("{};tag={}", invite.original.to_header().ok()?.value(), dialog.id().local_tag),
    ));
    dialog.accept(Some(headers), Some(body)).ok()?;
    let answered = Answered { link, dialog, media, party, interval };
    SipCall::incoming(context, answered, invite, is_offer, passcode, eviction).run().await;
    Some(())
}

fn party_of(request: &Request, flow: &Flow) -> SipView {
    let from = request.from_header().and_then(|from| from.typed());
    let mut party = SipView::default();
    party.address =
        from.ok().and_then(|from| headers::as_text(&shown(&decoded(from.uri)))).unwrap_or_default();
    (party.user_agent, party.source) = (headers::user_agent(request), flow.peer().to_string());
    party.transport = flow.transport().name().into();
    party
}

/// The bridge's requests go back the way that the INVITE came. Over UDP they go by the route set or the
/// `Contact` instead, where that names another port of the same host, or a host that may call too.
fn route_of(context: &Context, request: &Request, flow: Flow) -> Route {
    let (source, transport) = (flow.peer(), flow.transport());
    let origin = Origin::of(request, source);
    let is_behind_nat = origin.as_ref().is_some_and(|origin| origin.is_behind_nat);
    let routes = request.typed_record_route_headers().unwrap_or_default();
    let next =
        routes.into_iter().next().map(|route| route.uri).or_else(|| headers::contact(request));
    let address_in = |uri: &Uri| match *uri.host() {
        Host::IpAddr(ip) => Some(SocketAddr::new(
            ip,
            uri.host_with_port.port.map_or(transport.default_port(), |it| it.0),
        )),
        Host::Domain(_) => None,
    };
    let is_beyond_proxy = |ip| {
        request.has_multiple_vias()
            && context.transports.gate().allows(ip)
            && context.caller(source.ip()).may_name(ip)
    };
    let stated = next.as_ref().and_then(address_in).filter(|_| !is_behind_nat);
    let target = match stated.filter(|it| it.ip() == source.ip() || is_beyond_proxy(it.ip())) {
        Some(address)
            if request.has_multiple_vias() || origin.as_ref().is_some_and(|it| !it.wants_rport) =>
        {
            flow.toward(address)
        }
        _ => flow.clone(),
    };
    let listener = origin.filter(|_| transport != Transport::Udp && !is_behind_nat).map(|origin| {
        let port =
            stated.filter(|it| it.ip() == source.ip()).map(|it| it.port()).or(origin.sent_by_port);
        let address = SocketAddr::new(source.ip(), port.unwrap_or(transport.default_port()));
        Hop { transport, address, name: origin.sent_by_host }
    });
    let route = Route::inbound(flow, target, listener, is_behind_nat).unproven();
    // Its registration may lapse during the call, and a proxy that records no route drops out of it.
    let device = stated.filter(|_| request.has_multiple_vias()).map(|address| address.ip());
    for host in device.into_iter().chain([source.ip()]) {
        route.hear(context.transports.gate().pass(host, false));
    }
    route
}
