//! Loss, repeats, and the habits of version 1 over UDP.

use crate::support::*;

const TAKEN: &str = "FLOOR_STATUS GRANTED to 8";

/// The device acknowledges only what the test has it acknowledge.
fn call(offered: &str, version: u8) -> Call {
    let mut call = Call::new(offered);
    (call.acknowledges, call.version) = (false, version);
    call
}

#[test]
fn a_notification_is_sent_four_times_and_again_after_a_pause() {
    let mut call = call("5 UDP/BFCP *, a=bfcpver:2", 2);
    assert_eq!(call.others(true), [TAKEN]);
    assert_eq!(call.wait(37), [500, 1500, 3500].map(|millis| format!("{millis} {TAKEN}")));
    assert!(call.sent.iter().all(|sent| sent == call.last()));
    assert_eq!(call.wait(1)[0], format!("500 {TAKEN}"));
    assert_eq!([call.respond(Primitive::FLOOR_STATUS_ACK, &[]), call.wait(100)].concat(), NOTHING);
}

#[test]
fn one_notification_is_outstanding_and_overtaken_news_is_not_sent() {
    let mut call = call("5 UDP/BFCP *", 2);
    call.others(true);
    assert_eq!([false, true, false].map(|on| call.others(on)).concat(), NOTHING);
    assert_eq!(call.respond(Primitive::FLOOR_STATUS_ACK, &[]), ["FLOOR_STATUS RELEASED to 8"]);
    assert_eq!(call.respond(Primitive::FLOOR_STATUS_ACK, &[]), NOTHING);
}

#[test]
fn no_retransmission_contradicts_a_later_grant() {
    let mut call = call("5 UDP/BFCP *", 2);
    call.ask(Primitive::HELLO, &[]);
    call.others(true);
    assert_eq!(call.ask(Primitive::FLOOR_REQUEST, &[FLOOR])[1], "FLOOR_REQUEST_STATUS GRANTED");
    call.respond(Primitive::FLOOR_REQUEST_STATUS_ACK, &[]);
    assert_eq!(call.wait(100), NOTHING);
}

#[test]
fn a_repeated_request_gets_the_same_response_and_has_no_effect() {
    let mut call = Call::new("5 UDP/BFCP *");
    let request = message(Primitive::FLOOR_REQUEST, 1, &[FLOOR]);
    call.deliver(request.clone());
    call.others(true);
    call.wait(9);
    assert_eq!(call.deliver(request.clone()).len(), 1);
    assert!(*call.last() == call.sent[0] && !call.bridge.device_presents());
    call.wait(1);
    call.deliver(request);
    assert!(call.bridge.device_presents());
}

#[test]
fn version_1_is_accepted_over_udp_and_then_spoken() {
    let mut call = call("5 UDP/BFCP *", 1);
    call.others(true);
    assert_eq!(call.ask(Primitive::HELLO, &[]), ["HELLO_ACK", TAKEN]);
    assert_eq!(Vec::from_iter(call.sent.iter().map(|sent| sent.header.version)), [2, 1, 1]);
}

#[test]
fn a_silent_device_that_stated_no_version_is_tried_in_both() {
    let mut call = call("5 UDP/BFCP *", 1);
    call.others(true);
    call.wait(30);
    let versions = Vec::from_iter(call.sent.iter().map(|sent| sent.header.version));
    assert_eq!(versions, [2, 2, 2, 2, 1, 1, 1, 1]);
}

#[test]
fn in_version_1_the_numbers_of_the_drafts_and_of_the_rfc_are_told_apart() {
    for [ack, goodbye, goodbye_ack] in [[15, 16, 17], [16, 17, 18]] {
        let mut call = call("5 UDP/BFCP *, a=bfcpver:1", 1);
        call.others(true);
        assert_eq!([call.respond(ack.into(), &[]), call.wait(100)].concat(), NOTHING);
        call.ask(Primitive::FLOOR_REQUEST, &[FLOOR]);
        assert!(call.bridge.device_presents());
        call.ask(goodbye.into(), &[]);
        assert_eq!(call.last().header.primitive, goodbye_ack.into());
        assert!(!call.bridge.device_presents());
        assert_eq!(call.bridge.goodbye().unwrap()[1], goodbye);
    }
}

#[test]
fn a_drafts_ack_of_a_response_is_no_goodbye() {
    let mut call = call("5 UDP/BFCP *", 1);
    call.ask(Primitive::FLOOR_REQUEST, &[FLOOR]);
    call.ask(Primitive::FLOOR_QUERY, &[FLOOR]);
    assert_eq!(call.respond(16.into(), &[]), NOTHING);
    assert!(call.bridge.device_presents());
}

#[test]
fn an_ack_of_an_unknown_primitive_counts() {
    let mut call = call("5 UDP/BFCP *", 1);
    call.ask(Primitive::FLOOR_REQUEST, &[FLOOR]);
    assert_eq!([call.respond(91.into(), &[]), call.wait(100)].concat(), NOTHING);
}

#[test]
fn unpolled_responses_do_not_pile_up() {
    let mut call = Call::new("5 UDP/BFCP *");
    for id in 1..1000 {
        let hello = message(Primitive::HELLO, id, &[]).to_bytes().unwrap();
        call.bridge.receive(&hello, std::time::Instant::now()).unwrap();
    }
    assert_eq!(call.poll().len(), 16);
}
