//! Real offers get a right answer, or an error that names the cause.

use trestle_wire::sdp::Description;

use crate::support::*;

/// Each m-line of an answer in a few words, with each format named once.
fn summary(answer: &Description) -> String {
    let line = |media: &trestle_wire::sdp::Media| {
        let mut formats = Vec::new();
        for name in media.formats.iter().map(|format| format.name.as_str()) {
            formats.extend((media.port != 0 && !formats.contains(&name)).then_some(name));
        }
        let rids = media.received_rids.iter().map(String::as_str);
        let suites = media.crypto.iter().map(|crypto| crypto.suite.as_str());
        [media.media.as_str()]
            .into_iter()
            .chain(formats)
            .chain(rids)
            .chain(suites)
            .collect::<Vec<_>>()
            .join(" ")
    };
    answer.media.iter().map(line).collect::<Vec<_>>().join(", ")
}

const BROWSER_AUDIO: &str = "audio opus G722 PCMU PCMA";
const OTHERS: &str = "H264 red ulpfec";

#[test]
fn every_offer_gets_its_answer_or_its_cause() {
    check_answers([
        (
            "tests/data/chromium-simulcast.offer.sdp",
            Ok(format!("{BROWSER_AUDIO}, video VP8 rtx {OTHERS} q h f")),
        ),
        (
            "tests/data/firefox153-tmmbr.sdp",
            Ok(format!("{BROWSER_AUDIO}, video VP8 rtx red ulpfec")),
        ),
        ("tests/data/made-every-ccm.sdp", Ok("video VP8".into())),
        (
            "tests/data/made-room-system.sdp",
            Ok("audio G722 PCMU PCMA telephone-event, video H264 H263-1998 H263 H261, \
                application, application"
                .into()),
        ),
        (
            "tests/data/made-softphone-sdes.sdp",
            Ok("audio opus PCMU telephone-event AES_CM_128_HMAC_SHA1_80, video VP8 AEAD_AES_128_GCM".into()),
        ),
    ]);
}

#[test]
#[ignore = "needs ../shared/data"]
fn shared_data_offers_get_their_answers_or_their_causes() {
    check_answers([
        (
            "../shared/data/sdp/bfcp-two-video.sdp",
            Ok("audio G722, video H264, application, video".into()),
        ),
        (
            "../shared/data/sdp/chrome102-simulcast.sdp",
            Ok(format!("video VP8 rtx {OTHERS} high middle low, {BROWSER_AUDIO}, application")),
        ),
        (
            "../shared/data/sdp/chromium-av.sdp",
            Ok(format!("{BROWSER_AUDIO}, video VP8 rtx {OTHERS}")),
        ),
        ("../shared/data/sdp/ffmpeg-vp8-plain.sdp", Ok("video VP8".into())),
        (
            "../shared/data/sdp/firefox152-simulcast.sdp",
            Ok(format!("video VP8 rtx red ulpfec h m l, {BROWSER_AUDIO}")),
        ),
        (
            "../shared/data/sdp/gstreamer-webrtcbin-vp8-nobundle.sdp",
            Err("bundle-policy=max-bundle"),
        ),
        ("../shared/data/sdp/obs-av.sdp", Ok("audio opus, video H264".into())),
        (
            "../shared/data/sdp/safari26-av-data.sdp",
            Ok(format!("{BROWSER_AUDIO}, video VP8 rtx H264 H265 red ulpfec, application")),
        ),
    ]);
}

/// Each file gets an answer with this summary, or a refusal with these words.
fn check_answers<'a>(files: impl IntoIterator<Item = (&'a str, Result<String, &'a str>)>) {
    let (root, bridge) = (concat!(env!("CARGO_MANIFEST_DIR"), "/../.."), Bridge::start());
    for (file, expected) in files {
        let text = std::fs::read_to_string(format!("{root}/{file}")).expect(file);
        let reply = bridge.sdp("POST", "/v1/conferences/a/legs", &text);
        let expected = match expected {
            Ok(expected) => expected,
            Err(words) => {
                reply.problem(422, words);
                continue;
            }
        };
        let reply = reply.expect(201);
        bridge.call("DELETE", reply.header("location")).expect(204);
        let (offer, mut answer): (Description, Description) =
            (text.parse().unwrap(), reply.text.parse().unwrap());
        for (media, part) in answer.media.iter_mut().zip(reply.text.split("\r\nm=").skip(1)) {
            let rids = part.lines().find_map(|line| line.strip_prefix("a=simulcast:recv "));
            media.received_rids =
                rids.into_iter().flat_map(|rids| rids.split(';')).map(str::to_owned).collect();
        }
        assert_eq!(summary(&answer), expected, "{file}");
        assert!(!reply.text.contains("video-orientation"));
        for (offered, answered) in
            offer.media.iter().zip(&answer.media).filter(|(_, answered)| answered.port != 0)
        {
            assert_eq!(
                (&answered.mid, &answered.protocol, answered.direction),
                (&offered.mid, &offered.protocol, offered.direction.reversed())
            );
            assert!(answered.extensions.iter().all(|map| offered.extensions.iter().any(|o| (
                o.id, &o.uri
            ) == (
                map.id, &map.uri
            ))));
            let credentials = answered.ice.ufrag.chars().chain(answered.ice.password.chars());
            assert!(credentials.clone().all(|c| c.is_ascii_alphanumeric() || "+/".contains(c)));
            assert_eq!(credentials.count() >= 26, !offered.fingerprints.is_empty(), "{file}");
            assert_eq!(
                answer.bundle.iter().any(|mid| Some(mid) == answered.mid.as_ref()),
                answer.ice_lite
            );
        }
    }
}

#[test]
fn whip_refuses_an_offer_whose_video_it_cannot_carry_and_names_the_codecs() {
    let bridge = Bridge::start();
    let mut client = Client::new("127.0.0.1", str0m::media::Direction::SendOnly);
    client.offer =
        include_str!("data/firefox153-tmmbr.sdp").replace("VP8", "AV2").replace("H264", "H266");
    client
        .enter(&bridge, "whip", &bridge.token(json!({})))
        .problem(422, "video m-line 2 offers only AV2, rtx, VP9");
}

#[test]
fn a_transport_that_cannot_be_used_is_told_why() {
    let bridge = Bridge::start();
    let (browser, softphone) =
        (include_str!("data/firefox153-tmmbr.sdp"), include_str!("data/made-softphone-sdes.sdp"));
    for (offer, words) in [
        (browser.replace("ice-pwd", "x"), "no a=ice-ufrag and a=ice-pwd"),
        (browser.replace("sha-256", "md5"), "no a=fingerprint"),
        (browser.replace("a=rtcp-mux", "a=x"), "no a=rtcp-mux"),
        (browser.replace("a=ice-options:trickle", "a=ice-lite"), "full ICE agent"),
        (softphone.replace("inline:", "uri:"), "audio m-line 1 has no a=crypto"),
    ] {
        bridge.sdp("POST", "/v1/conferences/a/legs", &offer).problem(422, words);
    }
}

#[test]
fn an_offer_in_any_character_set_gets_the_same_answer_and_json_stays_strict() {
    let bridge = Bridge::start();
    let answer = |body: &[u8]| {
        let reply = bridge.admin("POST", "/v1/conferences/a/legs", "application/sdp", body);
        summary(&reply.expect(201).text.parse().unwrap())
    };
    let clean = include_str!("data/made-room-system.sdp");
    let (before, after) = clean.split_once("Room").unwrap();
    let named = |name: &[u8]| [before.as_bytes(), name, after.as_bytes()].concat();
    let utf16 =
        |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect();
    for body in [
        named(b"R\xE9union"),
        named(b"\xBB\xE1\xD2\xE9\x81\x5C"),
        clean.bytes().map(|byte| if byte == b' ' { 0xA0 } else { byte }).collect(),
        [clean.as_bytes(), b"\0"].concat(),
        utf16(&format!("\u{FEFF}{clean}"), u16::to_le_bytes),
        utf16(clean, u16::to_le_bytes),
        utf16(clean, u16::to_be_bytes),
    ] {
        assert_eq!(answer(&body), answer(clean.as_bytes()));
    }
    bridge
        .admin("POST", "/v1/conferences", "application/json", b"{\"id\": \"\xE9\"}")
        .problem(400, "not UTF-8");
    bridge
        .admin("POST", "/v1/conferences/a/legs", "application/sdp", b"\x89PNG\r\n\x1A\n\0\0")
        .problem(400, "not valid SDP");
}

#[test]
fn an_unusable_m_line_is_rejected_in_its_place() {
    let bridge = Bridge::start();
    let media = "m=video 0 RTP/AVP 255\r\nm=audio 5000 RTP/AVP 9\r\na=rtpmap:9 G722/16000\r\n\
                 a=rtcp:none\r\nm=video 0 RTP/AVP\r\n";
    let answer = bridge
        .sdp("POST", "/v1/conferences/a/legs", &offer([127, 0, 0, 1].into(), media))
        .expect(201)
        .text;
    assert_eq!(summary(&answer.parse().unwrap()), "video, audio G722, video");
    assert_eq!(answer.matches("m=video 0 RTP/AVP 0\r\n").count(), 2);
}
