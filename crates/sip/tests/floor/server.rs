//! The bridge as the floor control server.

use crate::support::*;

const UDP: &str = "5 UDP/BFCP *";
const TCP: &str = "5 TCP/BFCP *";

const GRANT: [&str; 2] = ["FLOOR_REQUEST_STATUS PENDING", "FLOOR_REQUEST_STATUS GRANTED"];
const RELEASED: &str = "FLOOR_REQUEST_STATUS RELEASED";
const REVOKED: &str = "FLOOR_REQUEST_STATUS REVOKED";
const OTHERS_BEGIN: &str = "FLOOR_STATUS GRANTED to 8";
const OTHERS_END: &str = "FLOOR_STATUS RELEASED to 8";

fn presenting(offered: &str) -> Call {
    let mut call = Call::new(offered);
    assert_eq!(call.ask(Primitive::HELLO, &[]), ["HELLO_ACK"]);
    assert_eq!(call.ask(Primitive::FLOOR_REQUEST, &[FLOOR]), GRANT);
    assert!(call.bridge.device_presents());
    call
}

#[test]
fn a_request_is_granted_and_its_release_confirmed() {
    for mut call in [UDP, TCP].map(presenting) {
        assert_eq!(call.ask(Primitive::FLOOR_RELEASE, &[call.request_id()]), [RELEASED]);
        assert!(!call.bridge.device_presents());
        assert_eq!(call.wait(100), NOTHING);
    }
}

#[test]
fn over_tcp_a_notification_has_transaction_id_0() {
    let ids = presenting(TCP).sent.into_iter().map(|sent| sent.header.transaction_id);
    assert_eq!(Vec::from_iter(ids), [1, 2, 0]);
}

#[test]
fn the_newest_presenter_wins() {
    for mut call in [UDP, TCP].map(presenting) {
        assert_eq!(call.others(true), [REVOKED, OTHERS_BEGIN]);
        assert!(!call.bridge.device_presents());
        assert_eq!(call.ask(Primitive::FLOOR_REQUEST, &[FLOOR]), GRANT);
        assert_eq!(call.others(true), NOTHING);
        assert!(call.bridge.device_presents());
        assert_eq!(
            call.ask(Primitive::FLOOR_RELEASE, &[call.request_id()]),
            [RELEASED, OTHERS_BEGIN]
        );
        assert_eq!(call.others(false), [OTHERS_END]);
    }
}

#[test]
fn a_presenter_hears_of_the_others_end_only_after_its_own() {
    let mut call = Call::new(UDP);
    assert_eq!(call.others(true), [OTHERS_BEGIN]);
    assert_eq!(call.ask(Primitive::FLOOR_REQUEST, &[FLOOR]), GRANT);
    assert_eq!(call.others(false), NOTHING);
    assert_eq!(call.ask(Primitive::FLOOR_RELEASE, &[call.request_id()]), [RELEASED, OTHERS_END]);
}

#[test]
fn a_hello_is_told_that_the_floor_is_taken() {
    let mut call = Call::new(TCP);
    call.others(true);
    assert_eq!(call.ask(Primitive::HELLO, &[]), ["HELLO_ACK", OTHERS_BEGIN]);
}

#[test]
fn a_subscriber_also_sees_its_own_requests() {
    let mut call = Call::new(UDP);
    assert_eq!(call.ask(Primitive::FLOOR_QUERY, &[FLOOR]), ["FLOOR_STATUS"]);
    assert_eq!(call.ask(Primitive::FLOOR_REQUEST, &[FLOOR])[2], "FLOOR_STATUS GRANTED to 7");
    let released = call.ask(Primitive::FLOOR_RELEASE, &[call.request_id()]);
    assert_eq!(released, [RELEASED, "FLOOR_STATUS RELEASED to 7"]);
    assert_eq!(call.ask(Primitive::FLOOR_QUERY, &[]), ["FLOOR_STATUS"]);
    assert_eq!(call.ask(Primitive::FLOOR_REQUEST, &[FLOOR]), GRANT);
}

#[test]
fn queries_and_a_second_request_show_the_grant() {
    let mut call = presenting(UDP);
    let id = call.request_id();
    assert_eq!(call.ask(Primitive::FLOOR_REQUEST, &[FLOOR]), [GRANT[1]]);
    assert_eq!(call.ask(Primitive::FLOOR_REQUEST_QUERY, &[id]), [GRANT[1]]);
    assert_eq!(call.ask(Primitive::USER_QUERY, &[]), ["USER_STATUS GRANTED to 7"]);
    assert_eq!(call.ask(Primitive::FLOOR_QUERY, &[FLOOR]), ["FLOOR_STATUS GRANTED to 7"]);
}

#[test]
fn releasing_a_revoked_request_leaves_the_next_one() {
    let mut call = presenting(UDP);
    let revoked = call.request_id();
    call.others(true);
    call.ask(Primitive::FLOOR_REQUEST, &[FLOOR]);
    assert_eq!(call.ask(Primitive::FLOOR_RELEASE, &[revoked]), [RELEASED]);
    assert!(call.bridge.device_presents());
}

#[test]
fn each_fault_gets_its_error_and_no_floor() {
    let unknown = |mandatory| Attribute::Unknown { kind: 99.into(), mandatory, contents: vec![1] };
    let mut call = Call::new(UDP);
    for (primitive, attributes, error) in [
        (Primitive::FLOOR_REQUEST, vec![Attribute::FloorId(9)], "INVALID_FLOOR_ID"),
        (
            Primitive::FLOOR_REQUEST,
            vec![FLOOR, Attribute::BeneficiaryId(9)],
            "UNAUTHORIZED_OPERATION",
        ),
        (Primitive::FLOOR_REQUEST, vec![FLOOR, unknown(true)], "UNKNOWN_MANDATORY_ATTRIBUTE"),
        (Primitive::FLOOR_RELEASE, vec![], "UNABLE_TO_PARSE_MESSAGE"),
        (Primitive::CHAIR_ACTION, vec![], "UNAUTHORIZED_OPERATION"),
        (
            Primitive::FLOOR_REQUEST_QUERY,
            vec![Attribute::FloorRequestId(1)],
            "FLOOR_REQUEST_ID_DOES_NOT_EXIST",
        ),
        (77.into(), vec![], "UNKNOWN_PRIMITIVE"),
    ] {
        assert_eq!(call.ask(primitive, &attributes), [format!("ERROR {error}")]);
    }
    let request = message(Primitive::FLOOR_REQUEST, 50, &[FLOOR]).to_bytes().unwrap();
    for (at, byte, error) in [
        (0, 3 << 5, "UNSUPPORTED_VERSION"),
        (0, 2 << 5 | 8, "UNABLE_TO_PARSE_MESSAGE"),
        (3, 2, "INCORRECT_MESSAGE_LENGTH"),
        (4, 1, "CONFERENCE_DOES_NOT_EXIST"),
        (11, 1, "USER_DOES_NOT_EXIST"),
        (13, 9, "UNABLE_TO_PARSE_MESSAGE"),
    ] {
        let mut faulty = request.clone();
        faulty[at] = byte;
        assert_eq!(call.deliver_bytes(&faulty), [format!("ERROR {error}")]);
        faulty[1] = Primitive::ERROR.into();
        assert_eq!(call.deliver_bytes(&faulty), NOTHING);
    }
    assert!(!call.bridge.device_presents());
    assert_eq!(call.ask(Primitive::FLOOR_REQUEST, &[FLOOR, unknown(false)]), GRANT);
}

#[test]
fn after_goodbye_nothing_is_sent_until_the_device_returns() {
    let mut call = presenting(UDP);
    assert_eq!(call.ask(Primitive::GOODBYE, &[]), ["GOODBYE_ACK"]);
    assert!(!call.bridge.device_presents());
    assert_eq!([call.others(true), call.wait(100)].concat(), NOTHING);
    assert_eq!(call.ask(Primitive::HELLO, &[]), ["HELLO_ACK", OTHERS_BEGIN]);
}

#[test]
fn the_floor_is_kept_for_30_seconds_without_a_connection() {
    let mut call = presenting(TCP);
    call.disconnect();
    call.wait(29);
    call.bridge.connected();
    assert_eq!([call.poll(), call.wait(100)].concat(), [GRANT[1]]);
    call.disconnect();
    call.wait(30);
    assert!(!call.bridge.device_presents());
    call.bridge.connected();
    assert_eq!(call.poll(), [REVOKED]);
}

#[test]
fn after_a_restart_the_device_goes_on_without_hello() {
    let resume = |presents| Call::of(Session::resume(terms(UDP), 99, presents), terms(UDP));
    let old = [presenting(UDP).request_id()];

    let mut call = resume(true);
    assert!(call.poll().is_empty() && call.bridge.device_presents());
    assert_eq!(call.ask(Primitive::FLOOR_RELEASE, &old), [RELEASED, OTHERS_END]);
    assert!(!call.bridge.device_presents());

    let mut call = resume(false);
    assert_eq!(call.poll(), [OTHERS_END]);
    assert_eq!(call.ask(Primitive::FLOOR_RELEASE, &old), [RELEASED]);
    assert_eq!([call.request_id()], old);
    assert_eq!(call.ask(Primitive::FLOOR_REQUEST, &[FLOOR]), GRANT);

    assert_eq!(resume(true).others(true), [REVOKED, OTHERS_BEGIN]);
}
