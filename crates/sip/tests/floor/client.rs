//! The bridge as the client of a device that will only serve.

use crate::support::*;

const PENDING: RequestStatus = RequestStatus::PENDING;
const GRANTED: RequestStatus = RequestStatus::GRANTED;

fn started(protocol: &str) -> Call {
    let mut call = Call::new(&format!("5 {protocol}/BFCP *, {SERVES}"));
    assert_eq!(call.poll(), ["HELLO"]);
    call
}

fn subscribed(protocol: &str) -> Call {
    let mut call = started(protocol);
    assert_eq!(call.respond(Primitive::HELLO_ACK, &[]), ["FLOOR_QUERY"]);
    assert_eq!(call.respond(Primitive::FLOOR_STATUS, &[FLOOR]), NOTHING);
    call
}

/// The bridge has the floor, as request 40.
fn granted(protocol: &str) -> Call {
    let mut call = subscribed(protocol);
    assert_eq!(call.others(true), ["FLOOR_REQUEST"]);
    call.respond(Primitive::FLOOR_REQUEST_STATUS, &[information(40, GRANTED, None)]);
    call
}

fn device_takes_floor(call: &mut Call) -> Vec<String> {
    call.ask(Primitive::FLOOR_STATUS, &[FLOOR, information(41, GRANTED, Some(1))])
}

#[test]
fn the_bridge_holds_the_floor_while_others_present() {
    for mut call in ["UDP", "TCP"].map(granted) {
        call.ask(Primitive::FLOOR_STATUS, &[FLOOR, information(40, GRANTED, None)]);
        assert!(!call.bridge.device_presents());
        assert_eq!(call.others(false), ["FLOOR_RELEASE 40"]);
        let released = information(40, RequestStatus::RELEASED, None);
        call.respond(Primitive::FLOOR_REQUEST_STATUS, &[released]);
        assert_eq!(call.wait(100), NOTHING);
    }
}

#[test]
fn floor_status_shows_when_the_device_presents_and_is_acknowledged_over_udp() {
    for (protocol, acks) in [("UDP", &["FLOOR_STATUS_ACK"][..]), ("TCP", &[])] {
        let mut call = subscribed(protocol);
        assert_eq!(device_takes_floor(&mut call), acks);
        assert!(call.bridge.device_presents());
        assert_eq!(call.ask(Primitive::FLOOR_STATUS, &[FLOOR]), acks);
        assert!(!call.bridge.device_presents());
    }
}

#[test]
fn a_lost_floor_is_asked_for_again_only_when_the_device_stops() {
    for revokes in [true, false] {
        let mut call = granted("TCP");
        if revokes {
            call.ask(
                Primitive::FLOOR_REQUEST_STATUS,
                &[information(40, RequestStatus::REVOKED, None)],
            );
        }
        assert_eq!([device_takes_floor(&mut call), call.wait(100)].concat(), NOTHING);
        assert_eq!(call.ask(Primitive::FLOOR_STATUS, &[FLOOR]), ["FLOOR_REQUEST"]);
    }
}

#[test]
fn the_end_of_a_grant_that_was_never_seen_frees_the_floor_once() {
    let mut call = granted("TCP");
    let ended = [FLOOR, information(41, RequestStatus::RELEASED, Some(1))];
    call.ask(Primitive::FLOOR_REQUEST_STATUS, &[information(40, RequestStatus::REVOKED, None)]);
    assert_eq!(call.ask(Primitive::FLOOR_STATUS, &[FLOOR]), NOTHING);
    assert_eq!(call.ask(Primitive::FLOOR_STATUS, &ended), ["FLOOR_REQUEST"]);
    call.respond(Primitive::FLOOR_REQUEST_STATUS, &[information(42, RequestStatus::DENIED, None)]);
    assert_eq!(call.ask(Primitive::FLOOR_STATUS, &ended), NOTHING);
}

#[test]
fn a_refused_request_is_repeated_only_for_a_new_presenter() {
    let mut call = subscribed("UDP");
    call.others(true);
    let error = Attribute::ErrorCode { code: ErrorCode::UNAUTHORIZED_OPERATION, details: vec![] };
    assert_eq!([call.respond(Primitive::ERROR, &[error]), call.wait(100)].concat(), NOTHING);
    assert_eq!([false, true].map(|on| call.others(on)).concat(), ["FLOOR_REQUEST"]);
}

#[test]
fn a_notification_that_overtakes_the_response_ends_the_transaction() {
    for (status, release) in [(GRANTED, &["FLOOR_RELEASE 40"][..]), (RequestStatus::REVOKED, &[])] {
        let mut call = subscribed("UDP");
        call.others(true);
        call.ask(Primitive::FLOOR_REQUEST_STATUS, &[information(40, status, None)]);
        assert_eq!(call.wait(100), NOTHING);
        assert_eq!(call.others(false), release);
    }
}

#[test]
fn a_presenter_who_stops_before_the_response_still_releases() {
    let mut call = subscribed("UDP");
    assert_eq!([true, false].map(|on| call.others(on)).concat(), ["FLOOR_REQUEST"]);
    let pending = information(40, PENDING, None);
    assert_eq!(call.respond(Primitive::FLOOR_REQUEST_STATUS, &[pending]), ["FLOOR_RELEASE 40"]);
}

#[test]
fn a_grant_from_before_a_restart_is_released() {
    let mut call = started("UDP");
    call.respond(Primitive::HELLO_ACK, &[]);
    let old = [FLOOR, information(33, GRANTED, Some(USER))];
    assert_eq!(call.respond(Primitive::FLOOR_STATUS, &old), ["FLOOR_RELEASE 33"]);
}

#[test]
fn a_server_that_refuses_version_2_is_greeted_in_version_1_and_by_its_numbers() {
    for (last_primitive, ack) in [(17, 15), (18, 16)] {
        let mut call = started("UDP");
        call.version = 1;
        let error = Attribute::ErrorCode { code: ErrorCode::UNSUPPORTED_VERSION, details: vec![] };
        assert_eq!(call.respond(Primitive::ERROR, &[error]), ["HELLO"]);
        assert_eq!(call.last().header.version, 1);
        let primitives = (1..=last_primitive).map(Primitive::from).collect();
        call.respond(Primitive::HELLO_ACK, &[Attribute::SupportedPrimitives(primitives)]);
        device_takes_floor(&mut call);
        assert_eq!(call.last().header.primitive, ack.into());
    }
}

#[test]
fn an_unanswered_query_holds_no_request_up() {
    let mut call = started("UDP");
    call.respond(Primitive::HELLO_ACK, &[]);
    assert_eq!(call.others(true), ["FLOOR_REQUEST"]);
}

#[test]
fn notifications_that_all_have_id_0_each_count() {
    let mut call = subscribed("UDP");
    for status in [GRANTED, RequestStatus::RELEASED, GRANTED] {
        call.deliver(message(
            Primitive::FLOOR_STATUS,
            0,
            &[FLOOR, information(5, status, Some(1))],
        ));
        assert_eq!(call.bridge.device_presents(), status == GRANTED);
    }
}

#[test]
fn a_servers_hello_is_answered_and_after_its_goodbye_the_bridge_returns_later() {
    let mut call = subscribed("UDP");
    device_takes_floor(&mut call);
    assert_eq!(call.ask(Primitive::HELLO, &[]), ["HELLO_ACK"]);
    assert_eq!(call.ask(Primitive::GOODBYE, &[]), ["GOODBYE_ACK"]);
    assert!(!call.bridge.device_presents());
    assert_eq!(call.wait(30), ["30000 HELLO"]);
}
