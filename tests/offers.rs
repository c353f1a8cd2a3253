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

#[test]
fn every_offer_gets_its_answer_or_its_cause() {
    let (root, bridge) = (concat!(env!("CARGO_MANIFEST_DIR"), "/../.."), Bridge::start());
    let browser_audio = "audio opus G722 PCMU PCMA";
    let others = "H264 red ulpfec";
    for (file, expected) in [
        (
            "tests/data/chromium-simulcast.offer.sdp",
            Ok(format!("{browser_audio}, video VP8 rtx {others} q h f")),
        ),
        (
            "tests/data/firefox153-tmmbr.sdp",
            Ok(format!("{browser_audio}, video VP8 rtx red ulpfec")),
        ),
        ("tests/data/made-every-ccm.sdp", Ok("video VP8".into())),
        (
            "tests/data/made-room-system.sdp",
            Ok("audio G722 PCMU PCMA, video H264 H263-1998 H263 H261, application, application"
                .into()),
        ),
        (
            "tests/data/made-softphone-sdes.sdp",
            Ok("audio opus PCMU AES_CM_128_HMAC_SHA1_80, video VP8 AEAD_AES_128_GCM".into()),
        ),
        (
            "../shared/data/sdp/bfcp-two-video.sdp",
            Ok("audio G722, video H264, application, video H264".into()),
        ),
        (
            "../shared/data/sdp/chrome102-simulcast.sdp",
            Ok(format!("video VP8 rtx {others} high middle low, {browser_audio}, application")),
        ),
        (
            "../shared/data/sdp/chromium-av.sdp",
            Ok(format!("{browser_audio}, video VP8 rtx {others}")),
        ),
        ("../shared/data/sdp/ffmpeg-vp8-plain.sdp", Ok("video VP8".into())),
        (
            "../shared/data/sdp/firefox152-simulcast.sdp",
            Ok(format!("video VP8 rtx red ulpfec h m l, {browser_audio}")),
        ),
        (
            "../shared/data/sdp/gstreamer-webrtcbin-vp8-nobundle.sdp",
            Err("bundle-policy=max-bundle"),
        ),
        ("../shared/data/sdp/obs-av.sdp", Ok("audio opus, video H264".into())),
        (
            "../shared/data/sdp/safari26-av-data.sdp",
            Ok(format!("{browser_audio}, video VP8 rtx H264 H265 red ulpfec, application")),
        ),
    ] {
        let Ok(text) = std::fs::read_to_string(format!("{root}/{file}")) else {
            eprintln!("skipped: {file} is not beside the checkout");
            continue;
        };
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
