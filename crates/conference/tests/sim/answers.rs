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

const KEY: &str = "inline:0123456789012345678901234567890123456789";

/// The ports of the answer's m-lines: 9 where accepted.
fn ports(media: &str) -> Vec<u16> {
    answer(&offer(media)).unwrap().answer.media.iter().map(|media| media.port).collect()
}

#[test]
fn a_secure_m_line_that_cannot_be_carried_costs_only_itself() {
    for first in [
        format!("m=audio 5000 RTP/SAVP 0\na=crypto:1 F8_128_HMAC_SHA1_80 {KEY}\n"),
        "m=audio 5000 RTP/SAVP 0\n".into(),
        "m=audio 5000 UDP/TLS/RTP/SAVP 0\na=fingerprint:sha-256 AB:CD\n".into(),
    ] {
        assert_eq!(ports(&(first + "m=audio 5000 RTP/AVP 0\n")), [0, 9]);
    }
}

#[test]
fn of_one_stream_that_is_offered_twice_only_the_encrypted_m_line_is_taken() {
    let (clear, secure) = (
        "m=audio 5000 RTP/AVP 0\n",
        format!("m=audio 5000 RTP/SAVP 0\na=crypto:1 AES_CM_128_HMAC_SHA1_32 {KEY}\n"),
    );
    assert_eq!(ports(&format!("{secure}{clear}")), [9, 0]);
    assert_eq!(ports(&format!("{clear}{secure}")), [0, 9]);
    assert_eq!(ports(&format!("{}{clear}", clear.replace("AVP", "AVPF"))), [9, 0]);
    assert_eq!(ports(&format!("{secure}{}", clear.replace("5000", "5002"))), [9, 9]);
}

#[test]
fn keys_under_a_profile_without_encryption_are_not_answered() {
    let offer =
        offer(&format!("m=audio 5000 RTP/AVP 0\na=crypto:1 AES_CM_128_HMAC_SHA1_80 {KEY}\n"));
    let media = answer(&offer).unwrap().answer.media.remove(0);
    assert_eq!((&media.protocol[..], media.port, media.crypto.len()), ("RTP/AVP", 9, 0));
}

#[test]
fn labels_content_dtmf_and_stereo_are_echoed() {
    let media = "m=audio 5000 RTP/AVP 111 101 102\na=rtpmap:111 opus/48000/2\na=fmtp:111 stereo=1;sprop-stereo=1\n\
a=rtpmap:101 telephone-event/48000\na=fmtp:101 0-16\na=rtpmap:102 telephone-event/16000\n";
    let offer =
        offer(&(media.to_owned() + &video("sendrecv", "a=label:11, a=content:main"))).to_string();
    assert_eq!(lines(&offer, "m=audio"), ["m=audio 9 RTP/AVP 111 101"]);
    assert_eq!(
        lines(&offer, "a=fmtp:1"),
        ["a=fmtp:111 useinbandfec=1;stereo=1;sprop-stereo=1", "a=fmtp:101 0-16"]
    );
    assert_eq!(
        [lines(&offer, "a=label"), lines(&offer, "a=content")],
        [["a=label:11"], ["a=content:main"]]
    );
}

#[test]
fn slides_that_wait_for_a_floor_are_declined_with_it() {
    let videos = video("sendrecv", "a=label:1, a=content:main")
        + &video("sendrecv", "a=label:3, a=content:slides");
    for (control, slides) in [
        ("5004 UDP/BFCP *\na=floorid:1 m-stream:3", 0),
        ("5004 TCP/BFCP *", 0),
        ("5004 UDP/BFCP *\na=floorid:1 mstrm:1", 9),
        ("0 UDP/BFCP *", 9),
    ] {
        assert_eq!(
            ports(&format!("{videos}m=application {control}\n")),
            [9, slides, 0],
            "{control}"
        );
    }
}

#[test]
fn a_direction_of_the_session_holds_where_an_m_line_has_none() {
    let offer = offer(&format!("a=recvonly\n{}{}", pcmu(""), pcmu("a=sendonly"))).to_string();
    assert_eq!(
        [lines(&offer, "a=send"), lines(&offer, "a=recv")],
        [["a=sendonly"], ["a=recvonly"]]
    );
}

#[test]
fn a_later_offer_may_give_up_every_m_line_but_not_turn_to_fax() {
    let first = answer(&offer(&pcmu(""))).unwrap();
    let later = |media| {
        negotiate::answer(
            &offer(media),
            Some(&first),
            Rights::ALL,
            &mut fastrand::Rng::with_seed(1),
        )
    };
    assert_eq!(later("m=audio 0 RTP/AVP 0\n").unwrap().answer.media[0].port, 0);
    assert!(
        later("m=image 6049 udptl t38\n").is_err()
            && answer(&offer("m=audio 0 RTP/AVP 0\n")).is_err()
    );
}
