//! SIP for the bridge: calls in and out, registration, and BFCP floor control. It is a client of
//! `trestle-service`, and takes its transactions and dialogs from rsipstack.
//!
//! [`Sip`] is the front. A message is read by a `transport`, and the `switchboard` takes it to the `link` of
//! its dialog, or else to `reception`, which lets new calls in. `dial` and `registration` begin dialogs of
//! the bridge's own. A `call` is one task from its 200 to its BYE; it may wait in the `lobby` for a passcode,
//! and has its slides governed by `content` and [`floor`].
#![forbid(unsafe_code)]

mod account;
mod budget;
mod call;
mod config;
mod content;
mod context;
mod dial;
mod dial_pattern;
pub mod floor;
mod guesses;
mod link;
mod lobby;
mod message;
mod metrics;
mod protocol;
mod reception;
mod registration;
mod server;
mod session_timer;
mod switchboard;
mod transport;
mod unconfirmed;
mod uri;

pub use config::{Certificate, Config, Registration};
pub use dial::Dialler;
pub use dial_pattern::DialPattern;
pub use server::Sip;
pub use uri::SipUri;

/// Reads bytes as a stream and as a datagram, and all that a call would read of the message.
#[doc(hidden)]
pub fn fuzz_message(bytes: &[u8]) {
    use message::{bodies, headers, read};
    _ = read::frame(bytes);
    let Some(rsipstack::sip::SipMessage::Request(mut request)) = read::parse(bytes) else { return };
    read::stamp(&mut request, ([192, 0, 2, 7], 5060).into());
    _ = (
        headers::caller_name(&request),
        headers::contact(&request),
        uri::Dialled::of(&request.uri),
    );
    _ = (
        bodies::sdp(&request, &request.body),
        bodies::Info::of(&request),
        session_timer::Interval::answer(&request),
    );
    let response = message::stateless_response(&request, <_>::default(), Vec::new()).to_bytes();
    let lines = |bytes: &[u8]| bytes.iter().filter(|byte| b"\r\n".contains(byte)).count();
    assert_eq!(lines(&response), 2 * response.windows(2).filter(|end| end == b"\r\n").count());
}
