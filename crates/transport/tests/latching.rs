//! Where a plain session sends, and whom it listens to.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use trestle_transport::Refused;
use trestle_transport::plain::Channel::{self, Rtcp, Rtp};
use trestle_transport::plain::{AddressError, Offered, PlainSession};
use trestle_wire::sdp::Description;

const RTP: &[u8] = &[0x80, 96, 0, 1, 0, 0, 0, 0, 0, 0, 0, 7, 1];
const RTCP: &[u8] = &[0x80, 201, 0, 1, 0, 0, 0, 7];

fn offered(host: &str, extra: &str, latch: bool) -> Result<Offered, AddressError> {
    let offer: Description =
        format!("v=0\nc=IN IP4 {host}\nm=video 5000 RTP/AVP 96\n{extra}").parse().unwrap();
    Offered::new(&offer.media[0], latch)
}

fn session(extra: &str, latch: bool) -> PlainSession {
    PlainSession::new(offered("192.0.2.1", extra, latch).unwrap(), None)
}

fn at(host: u8, port: u16) -> SocketAddr {
    ([192, 0, 2, host], port).into()
}

fn accept(
    session: &mut PlainSession,
    channel: Channel,
    from: SocketAddr,
    datagram: &[u8],
    now: Instant,
) -> Result<(), Refused> {
    session.receive_on(channel, from, datagram, &mut Vec::new(), now).map(drop)
}

fn to(session: &PlainSession, kind: Channel) -> Option<SocketAddr> {
    session.destination(kind).map(|(_, to)| to)
}

#[test]
fn rtcp_goes_where_the_offer_says() {
    for (extra, expected) in [
        ("", (Rtcp, at(1, 5001))),
        ("a=rtcp:6007", (Rtcp, at(1, 6007))),
        ("a=rtcp:6007 IN IP4 192.0.2.9", (Rtcp, at(9, 6007))),
        ("a=rtcp:6007\na=rtcp-mux", (Rtp, at(1, 5000))),
    ] {
        assert_eq!(session(extra, false).destination(Rtcp), Some(expected));
    }
}

#[test]
fn any_port_of_the_offers_host_is_heard_and_moves_nothing() {
    let (mut session, now) = (session("", false), Instant::now());
    assert_eq!(accept(&mut session, Rtp, at(1, 7777), RTP, now), Ok(()));
    assert_eq!(accept(&mut session, Rtp, at(2, 5000), RTP, now), Err(Refused::WrongAddress));
    assert_eq!(to(&session, Rtp), Some(at(1, 5000)));
}

#[test]
fn rtp_and_rtcp_latch_apart_on_the_first_valid_packet() {
    let (mut session, now) = (session("", true), Instant::now());
    assert_eq!(accept(&mut session, Rtp, at(6, 1), b"junk", now), Err(Refused::Malformed));
    assert_eq!(to(&session, Rtp), None);
    accept(&mut session, Rtp, at(5, 100), RTP, now).unwrap();
    assert_eq!((to(&session, Rtp), to(&session, Rtcp)), (Some(at(5, 100)), None));
    accept(&mut session, Rtcp, at(5, 333), RTCP, now).unwrap();
    assert_eq!(to(&session, Rtcp), Some(at(5, 333)));
}

#[test]
fn a_stray_packet_does_not_move_a_live_leg_but_a_restart_does() {
    let (mut session, now) = (session("", true), Instant::now());
    accept(&mut session, Rtcp, at(5, 101), RTCP, now).unwrap();
    for from in [at(5, 100), at(5, 100), at(5, 200)] {
        accept(&mut session, Rtp, from, RTP, now).unwrap();
    }
    let later = now + Duration::from_secs(3);
    assert_eq!(accept(&mut session, Rtp, at(6, 200), RTP, later), Err(Refused::WrongAddress));
    assert_eq!(to(&session, Rtp), Some(at(5, 100)));
    accept(&mut session, Rtp, at(5, 200), RTP, later).unwrap();
    accept(&mut session, Rtcp, at(5, 201), RTCP, later).unwrap();
    assert_eq!((to(&session, Rtp), to(&session, Rtcp)), (Some(at(5, 200)), Some(at(5, 201))));
}

#[test]
fn a_new_offer_arms_latching_again_and_stragglers_do_not_spoil_it() {
    let (mut session, now) = (session("", true), Instant::now());
    accept(&mut session, Rtp, at(5, 100), RTP, now).unwrap();
    session.renew(offered("192.0.2.2", "", true).unwrap(), None);
    assert_eq!(to(&session, Rtp), Some(at(5, 100)));
    for from in [at(5, 100), at(6, 200)] {
        accept(&mut session, Rtp, from, RTP, now).unwrap();
    }
    assert_eq!(to(&session, Rtp), Some(at(6, 200)));
}

#[test]
fn only_the_address_of_one_host_is_sent_to() {
    assert!(matches!(offered("224.2.1.1/127", "", false), Err(AddressError::NotUnicast(_))));
    assert!(matches!(offered("example.test", "", false), Err(AddressError::Name(_))));
    assert_eq!(to(&PlainSession::new(offered("0.0.0.0", "", false).unwrap(), None), Rtp), None);
}

#[test]
fn nobody_else_can_take_an_unused_rtcp_port() {
    for extra in ["", "a=rtcp-mux"] {
        let (mut session, now) = (session(extra, true), Instant::now());
        accept(&mut session, Rtp, at(5, 100), RTP, now).unwrap();
        assert_eq!(accept(&mut session, Rtcp, at(6, 101), RTCP, now), Err(Refused::WrongAddress));
    }
}

#[test]
fn a_peer_that_stays_where_it_was_after_a_new_offer_latches_there_again() {
    let (mut session, now) = (session("", true), Instant::now());
    accept(&mut session, Rtp, at(5, 100), RTP, now).unwrap();
    session.renew(offered("192.0.2.2", "", true).unwrap(), None);
    let later = now + Duration::from_secs(3);
    accept(&mut session, Rtp, at(5, 100), RTP, now).unwrap();
    accept(&mut session, Rtp, at(5, 100), RTP, later).unwrap();
    assert_eq!(accept(&mut session, Rtp, at(6, 200), RTP, later), Err(Refused::WrongAddress));
}

#[test]
fn a_peer_that_withdraws_its_address_is_sent_nothing_and_still_heard() {
    for (host, latch) in [("0.0.0.0", false), ("::", false), ("0.0.0.0", true)] {
        let (mut session, now) = (session("", latch), Instant::now());
        accept(&mut session, Rtp, at(1, 5000), RTP, now).unwrap();
        for _ in 0..2 {
            session.renew(offered(host, "a=rtcp:5001 IN IP4 192.0.2.1", latch).unwrap(), None);
            assert_eq!(
                accept(&mut session, Rtp, at(2, 5000), RTP, now),
                Err(Refused::WrongAddress)
            );
            assert_eq!(accept(&mut session, Rtp, at(1, 5000), RTP, now), Ok(()));
            assert_eq!(accept(&mut session, Rtcp, at(1, 5001), RTCP, now), Ok(()));
            assert_eq!((to(&session, Rtp), to(&session, Rtcp)), (None, None));
        }
        session.renew(offered("192.0.2.1", "", latch).unwrap(), None);
        assert_eq!(to(&session, Rtp), Some(at(1, 5000)));
    }
}

#[test]
fn a_hold_outlasts_a_restart_of_the_bridge() {
    let (mut before, hold) = (session("", false), offered("0.0.0.0", "", false).unwrap());
    before.renew(hold, None);
    let mut after = PlainSession::new(hold, None);
    after.resume(before.latched());
    assert_eq!(accept(&mut after, Rtp, at(1, 5000), RTP, Instant::now()), Ok(()));
    assert_eq!(to(&after, Rtp), None);
}

#[test]
fn a_peer_that_has_never_named_a_host_is_heard_only_if_it_latches() {
    for latch in [false, true] {
        let nowhere = offered("0.0.0.0", "", latch).unwrap();
        let mut session = PlainSession::new(nowhere, None);
        session.renew(nowhere, None);
        assert_eq!(accept(&mut session, Rtp, at(5, 100), RTP, Instant::now()).is_ok(), latch);
        assert_eq!(to(&session, Rtp), latch.then_some(at(5, 100)));
    }
}
