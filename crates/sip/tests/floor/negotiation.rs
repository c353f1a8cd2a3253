//! Offers and answers of the BFCP m-line.

use trestle_sip::floor::Declined;
use trestle_wire::sdp::{Description, FloorRole, Media};

use crate::support::*;

/// The lines of an answer after `m=` and `c=`.
fn attributes(media: &Media) -> String {
    Vec::from_iter(media.to_string().lines().skip(2)).join(", ")
}

fn answer(offered: &str, previous: Option<&Terms>) -> (Terms, Media) {
    floor::answer(&media(offered), &local(), previous).unwrap()
}

#[test]
fn the_answer_takes_the_one_role_of_server_where_it_can() {
    for roles in ["a=floorctrl:c-s", "a=floorctrl:c-only", "a=floorctrl:s-only c-only", "a=x"] {
        let (terms, answer) =
            answer(&format!("5070 UDP/BFCP *, a=confid:1, a=userid:5, {roles}"), None);
        assert_eq!((terms.role(), terms.ids()), (FloorRole::Server, Ids::new(CONFERENCE, USER, 2)));
        assert_eq!(
            answer.to_string(),
            "m=application 6000 UDP/BFCP *\r\nc=IN IP4 127.0.0.1\r\na=floorctrl:s-only\r\n\
             a=confid:4321\r\na=userid:7\r\na=floorid:2 mstrm:3\r\na=bfcpver:2\r\n"
        );
    }
}

#[test]
fn a_device_that_will_only_serve_gives_the_ids_and_its_own_address() {
    let (terms, answer) = answer(
        "5070 UDP/BFCP *, c=IN IP4 127.0.0.9, a=floorctrl:s-only, a=confid:1, a=userid:5, \
         a=floorid:8 m-stream:1, a=floorid:9 m-stream:3, a=setup:passive",
        None,
    );
    assert_eq!((terms.role(), terms.ids()), (FloorRole::Client, Ids::new(1, 5, 9)));
    assert_eq!(terms.remote(), "127.0.0.9:5070".parse().ok());
    assert_eq!(
        attributes(&answer),
        "a=setup:active, a=connection:new, a=floorctrl:c-only, a=bfcpver:2"
    );
}

#[test]
#[ignore = "needs ../shared/data"]
fn shared_data_offer_of_a_room_system_makes_the_bridge_a_client() {
    let path = concat!(env!("CARGO_MANIFEST_DIR"), "/../../../shared/data/sdp/bfcp-two-video.sdp");
    let offer: Description = std::fs::read_to_string(path).unwrap().parse().unwrap();
    let (terms, _) = floor::answer(&offer.media[2], &local(), None).unwrap();
    assert_eq!((terms.role(), terms.ids()), (FloorRole::Client, Ids::new(1, 1, 1)));
}

#[test]
fn the_version_is_the_transports_unless_the_offer_lacks_it() {
    for (offered, version) in [
        ("UDP/BFCP *", 2),
        ("TCP/BFCP *", 1),
        ("UDP/BFCP *, a=bfcpver:1 2", 2),
        ("TCP/BFCP *, a=bfcpver:2 1", 1),
        ("UDP/BFCP *, a=bfcpver:3 1", 1),
        ("TCP/BFCP *, a=bfcpver:2", 2),
    ] {
        assert_eq!(answer(&format!("5 {offered}"), None).1.floor_control.versions, [version]);
    }
}

#[test]
fn the_bridge_connects_only_to_a_passive_device() {
    for (setup, port, answered) in [
        ("a=setup:active", 6000, "a=setup:passive"),
        ("a=setup:actpass", 6000, "a=setup:passive"),
        ("a=x", 6000, "a=setup:passive"),
        ("a=setup:passive", 9, "a=setup:active"),
    ] {
        let (terms, answer) = answer(&format!("5070 TCP/BFCP *, {setup}"), None);
        assert_eq!((terms.connects(), answer.port), (port == 9, port));
        assert!(attributes(&answer).starts_with(&format!("{answered}, a=connection:new")));
    }
}

#[test]
fn what_cannot_be_served_is_declined_with_its_cause() {
    for (offered, cause) in [
        ("0 UDP/BFCP *", Declined::Rejected),
        ("5 TCP/TLS/BFCP *", Declined::Protocol),
        ("5 UDP/TLS/BFCP *", Declined::Protocol),
        ("5 TCP/DTLS/BFCP *", Declined::Protocol),
        ("5 UDP/BFCP *, a=bfcpver:3", Declined::Version),
        ("5 UDP/BFCP *, a=floorctrl:s-only, a=confid:1", Declined::MissingIds),
        ("5 TCP/BFCP *, c=IN IP4 0.0.0.0, a=setup:passive", Declined::NoAddress),
    ] {
        assert_eq!(floor::answer(&media(offered), &local(), None), Err(cause));
    }
}

#[test]
fn a_repeated_offer_gives_the_same_terms_also_from_the_store() {
    for offered in ["5 UDP/BFCP *".into(), format!("5 TCP/BFCP *, a=setup:passive, {SERVES}")] {
        let first = answer(&offered, None);
        let stored: Terms =
            serde_json::from_str(&serde_json::to_string(&first.0).unwrap()).unwrap();
        assert_eq!(answer(&offered, Some(&stored)), first);
    }
}

#[test]
fn a_later_offer_that_leaves_the_choice_keeps_the_roles_and_the_connection() {
    let first = terms(&format!("5 TCP/BFCP *, a=setup:passive, {SERVES}"));
    let open = format!("5 TCP/BFCP *, a=setup:actpass, a=connection:existing, {SERVES} ");
    let open = open.replace("s-only", "c-s");
    let (terms, again) = answer(&open, Some(&first));
    assert_eq!(terms, first);
    assert!(attributes(&again).starts_with("a=setup:active, a=connection:existing"));
    assert!(attributes(&answer(&open, None).1).contains("a=connection:new"));

    let offer = floor::offer(&local(), Some(&first));
    assert_eq!((&offer.protocol, attributes(&offer)), (&again.protocol, attributes(&again)));
    let answered = media(&format!("5 TCP/BFCP *, a=setup:passive, {SERVES}"));
    assert_eq!(floor::read_answer(&answered, &local(), Some(&first)), Ok(first));
}

#[test]
fn the_bridge_offers_to_serve_over_udp() {
    let offer = floor::offer(&local(), None);
    assert_eq!(
        attributes(&offer),
        "a=setup:passive, a=connection:new, a=floorctrl:s-only, a=confid:4321, a=userid:7, \
         a=floorid:2 mstrm:3, a=bfcpver:2 1"
    );
    let read = |answered: &str| floor::read_answer(&media(answered), &local(), None);
    for roles in ["a=floorctrl:c-only", "a=floorctrl:c-s", "a=x"] {
        assert_eq!(read(&format!("5 UDP/BFCP *, {roles}")), Ok(terms("5 UDP/BFCP *")));
    }
    assert_eq!(read(&format!("5 UDP/BFCP *, {SERVES}")).unwrap().role(), FloorRole::Client);
    assert_eq!(read("0 UDP/BFCP *"), Err(Declined::Rejected));
    assert_eq!(read("5 TCP/BFCP *"), Err(Declined::ChangedTransport));
}
