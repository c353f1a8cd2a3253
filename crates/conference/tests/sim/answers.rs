//! What offers are answered with.

use std::collections::HashSet;

use trestle_conference::negotiate::{self, Agreement, Rights};
use trestle_wire::sdp::Description;

use crate::support::*;

fn answer(offer: &Description) -> Result<Agreement, String> {
    negotiate::answer(offer, None, Rights::ALL, &mut fastrand::Rng::with_seed(1))
        .map_err(|refusal| refusal.0)
}

fn lines(offer: &str, prefix: &str) -> Vec<String> {
    let answer = answer(&offer.parse().unwrap()).unwrap().answer.to_string();
    answer.lines().filter(|line| line.starts_with(prefix)).map(str::to_owned).collect()
}

fn feedback(offered: &str) -> Vec<String> {
    let offer =
        offer(&format!("m=video 5000 RTP/AVP 96\na=rtpmap:96 VP8/90000\n{offered}\n")).to_string();
    lines(&offer, "a=rtcp-fb:96 ").iter().map(|line| line[13..].to_owned()).collect()
}

#[test]
fn every_ccm_value_is_answered() {
    let expected = [
        "nack",
        "nack pli",
        "ccm fir",
        "ccm lrr",
        "ccm tstr",
        "ccm tmmbr smaxpr=120",
        "ccm vbcm 1 2 5",
    ];
    let offer = include_str!("../../../../tests/data/made-every-ccm.sdp");
    assert_eq!(lines(offer, "a=rtcp-fb"), expected.map(|value| format!("a=rtcp-fb:98 {value}")));
    let format =
        answer(&offer.parse().unwrap()).unwrap().terms.lines[0].as_ref().unwrap().formats[0];
    assert_eq!((format.max_frame_rate, format.max_macroblocks), (Some(15), Some(3600)));
}

#[test]
fn the_answer_adds_nothing_and_drops_what_the_bridge_does_not_act_on() {
    assert_eq!(feedback("a=rtcp-fb:* ccm fir tmmbr"), ["ccm fir", "ccm tmmbr"]);
    assert_eq!(feedback("a=rtcp-fb:96 ccm vbcm 0 1 3 4"), ["ccm vbcm 1"]);
    for nothing in [
        "",
        "a=rtcp-fb:96 ccm vbcm",
        "a=rtcp-fb:96 ccm pause",
        "a=rtcp-fb:97 nack",
        "a=rtcp-fb:96 nack app",
    ] {
        assert!(feedback(nothing).is_empty(), "{nothing}");
    }
}

#[test]
fn what_cannot_be_carried_gets_port_0_in_its_place() {
    let room = include_str!("../../../../tests/data/made-room-system.sdp");
    let expected = [
        "m=audio 9 RTP/AVP 9 0 8 101",
        "m=video 9 RTP/AVP 110 109 96 34 31",
        "m=application 0 UDP/BFCP *",
        "m=application 0 RTP/AVP 100",
    ];
    assert_eq!(lines(room, "m="), expected);
}

#[test]
fn directions_are_reversed_and_orientation_is_declined() {
    let media = video("sendonly", "a=extmap:4 urn:3gpp:video-orientation")
        + &video("recvonly", "")
        + &opus("inactive");
    let answer = answer(&offer(&media)).unwrap().answer.to_string();
    let directions: Vec<_> =
        answer.lines().filter(|line| line.ends_with("only") || *line == "a=inactive").collect();
    assert_eq!(directions, ["a=recvonly", "a=sendonly", "a=inactive"]);
    assert!(!answer.contains("extmap"));
}

#[test]
fn an_offer_that_cannot_be_answered_is_told_why() {
    for (media, why) in [
        (
            "m=video 5000 RTP/AVP 45\na=rtpmap:45 AV1/90000\n",
            "video m-line 1 offers only AV1; this conference carries VP8/90000",
        ),
        ("m=video 5000 RTP/AVP 96\n", "payload type 96 without a=rtpmap"),
        ("m=video 5000 TCP/RTP/AVP 96\n", "uses TCP/RTP/AVP"),
        ("", "no m-line"),
    ] {
        let refusal = answer(&offer(media)).unwrap_err();
        assert!(refusal.contains(why), "{refusal}");
    }
}

#[test]
fn a_leg_never_has_an_ssrc_twice_whatever_the_dice_say() {
    let (first, closed) = (video("recvonly", ""), "m=video 0 RTP/AVP 96\n");
    let mut agreement = answer(&offer(&first)).unwrap();
    let ssrcs = |agreement: &Agreement, index: usize| {
        agreement.terms.lines[index].as_ref().map(|line| [line.ssrc, line.resend_ssrc])
    };
    let kept = ssrcs(&agreement, 0);
    let mut seen: HashSet<_> = kept.into_iter().flatten().collect();
    for second in [&first, closed, &first, &opus("recvonly"), &first] {
        let (offer, rng) = (offer(&(first.clone() + second)), &mut fastrand::Rng::with_seed(1));
        agreement = negotiate::answer(&offer, Some(&agreement), Rights::ALL, rng).unwrap();
        assert_eq!(ssrcs(&agreement, 0), kept);
        seen.extend(ssrcs(&agreement, 1).into_iter().flatten());
    }
    assert_eq!(seen.len(), 10);
}
