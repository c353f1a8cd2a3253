//! Offers are read however they are written, and a line that cannot be used costs only that line.

mod support;

use std::time::Duration;

use proptest::prelude::*;
use trestle_wire::payload::Codec;
use trestle_wire::sdp::{Description, Direction, Host, Media};
use trestle_wire::{Bitrate, Ssrc};

const KEY: &str = "QUJDREVGR0hJSktMTU5PUFFSU1RVVldYWVphYmNk";

const CLEAN: &str = "v=0
o=phone 7 8 IN IP4 192.0.2.1
s=Call
c=IN IP4 192.0.2.1
t=0 0
a=group:BUNDLE a v
m=audio 5000 RTP/SAVP 111 9 0 101
b=AS:64
a=mid:a
a=rtpmap:111 opus/48000/2
a=rtpmap:9 G722/8000
a=rtpmap:101 telephone-event/8000
a=fmtp:101 0-15,32
a=ptime:20
a=extmap:1 urn:ietf:params:rtp-hdrext:ssrc-audio-level
a=crypto:1 AES_CM_128_HMAC_SHA1_80 inline:QUJDREVGR0hJSktMTU5PUFFSU1RVVldYWVphYmNk
m=video 5002 RTP/AVPF 96 34
c=IN IP6 2001:db8::1
a=mid:v
a=sendonly
a=rtcp:5009
a=content:main
a=label:11
a=rtpmap:96 H264/90000
a=fmtp:96 packetization-mode=1;sprop-parameter-sets=Z0LgHw==,aM4=;profile-level-id=42e01f
a=fmtp:34 CIF=1;QCIF=2
a=rtcp-fb:96 ccm fir tmmbr
a=fingerprint:sha-256 AB:CD
a=candidate:1 1 udp 5 192.0.2.1 5002 typ host
a=simulcast:send h;l
a=ssrc-group:FID 4294967291 2
a=ssrc:4294967291 cname:me
";

fn read(text: &str) -> Description {
    text.parse().unwrap_or_else(|error| panic!("{error} in {text:?}"))
}

/// The first m-line of a description that has no more than these lines.
fn media(lines: &str) -> Media {
    read(&format!("v=0\n{lines}")).media.remove(0)
}

fn codecs(media: &Media) -> Vec<Option<Codec>> {
    media.formats.iter().map(|format| format.codec()).collect()
}

/// Each replacement leaves the clean offer's meaning as it is.
#[track_caller]
fn same_as_clean(replacements: &[(&str, &str)]) {
    for (clean, bent) in replacements {
        assert!(CLEAN.contains(clean), "{clean:?}");
        assert_eq!(read(&CLEAN.replace(clean, bent)), read(CLEAN), "{bent:?}");
    }
}

#[test]
fn the_clean_offer_says_what_its_lines_say() {
    let offer = read(CLEAN);
    let [audio, video] = &offer.media[..] else { panic!("not two m-lines") };
    assert_eq!((offer.session_id, offer.version, offer.bundle.join(" ")), (7, 8, "a v".into()));
    assert_eq!(codecs(audio), [Some(Codec::Opus), Some(Codec::G722), Some(Codec::Pcmu), None]);
    assert_eq!(audio.bandwidth.limit(), Some(Bitrate(64_000)));
    assert_eq!(audio.chosen_crypto().unwrap().key(), Some(KEY));
    assert_eq!((audio.ptime, audio.extensions.len()), (Some(Duration::from_millis(20)), 1));
    assert_eq!(video.address, Some(Host::Ip("2001:db8::1".parse().unwrap())));
    assert_eq!(video.formats[0].parameter("sprop-parameter-sets"), Some("Z0LgHw==,aM4="));
    assert_eq!(video.formats[0].feedback.values(), ["ccm fir", "ccm tmmbr"]);
    assert_eq!(video.ssrcs, [(Ssrc(u32::MAX - 4), "me".into())]);
    assert_eq!(video.resend_groups, [(Ssrc(u32::MAX - 4), Ssrc(2))]);
    assert_eq!(
        (video.sent_rids.len(), video.candidates.len(), video.fingerprints.len()),
        (2, 1, 1)
    );
    assert_eq!(read(&offer.to_string()), offer);
}

#[test]
fn a_softphones_offer_is_read_whatever_its_line_ends() {
    let text = include_str!("../../../tests/data/made-softphone-sdes.sdp").replace('\r', "");
    let offer: Description = text.parse().unwrap();
    for variant in [text.replace('\n', "\r\n"), format!("\u{FEFF}\n{}", text.replace('\n', " \r"))]
    {
        assert_eq!(variant.parse(), Ok(offer.clone()));
    }
    let [audio, video] = &offer.media[..] else { panic!("not two m-lines") };
    assert_eq!(
        Vec::from_iter(audio.formats.iter().map(|f| f.codec())),
        [Some(Codec::Opus), Some(Codec::Pcmu), None]
    );
    assert_eq!((&video.rtcp, video.direction), (&Some((42_213, None)), Direction::SendRecv));
    let values = ["nack pli", "nack sli", "ack rpsi", "ccm fir", "ccm tmmbr", "trr-int 1000"];
    assert_eq!(video.formats[0].feedback.values(), values);
}

#[test]
fn any_line_ends_and_spaces_will_do() {
    let ends = ["\r\n", "\r", "\r\r\n", "\n\r", "\n\n", " \t\n  ", "\0\n", "\u{2028}", "\\r\\n"];
    same_as_clean(&ends.map(|end| ("\n", end)));
    same_as_clean(&["  ", "\t", "\u{A0}", "\u{3000}", " \u{200B}"].map(|space| (" ", space)));
    same_as_clean(&[
        ("v=0", "\u{FEFF}\r\nv=0"),
        ("cname:me\n", "cname:me"),
        ("cname:me\n", "cname:me\n\0"),
        ("cname:me\n", "cname:me\0\0left over"),
        ("cname:me\n", "cname:me\n\u{1A}"),
        ("\na=", "\na = "),
        ("\nm=", "\nm= "),
        ("rtpmap:", "rtpmap : "),
        ("rtpmap:", "rtpmap "),
        ("/", " / "),
        ("AS:64", "AS: 64 kbps"),
        ("ptime:20", "ptime:20.0ms"),
        ("111 9 0 101", "111, 9, 0, 101"),
        ("cname:", "cname: "),
        ("inline:", "inline: "),
        (" inline:", "\n  inline:"),
        ("h;l", "h; l"),
        ("H264", "\u{1B}[01;31m\u{1B}[KH264\u{1B}[m"),
    ]);
}

#[test]
fn a_session_name_cannot_start_a_line() {
    same_as_clean(&[("Call", "Call\u{2028}a=inactive"), ("Call", "Call\0a=inactive")]);
    same_as_clean(&[("Call", "Call\\na=inactive"), ("Call", "Call\u{85}a=inactive")]);
}

#[test]
fn letter_case_matters_only_in_names_and_keys() {
    for word in [
        "\nm=",
        "\na=",
        "\nc=",
        "\nb=",
        "\no=",
        "audio ",
        "video",
        "RTP/SAVP",
        "RTP/AVPF",
        "IN IP",
        "group:BUNDLE",
        "AS:",
        "rtpmap",
        "opus",
        "G722",
        "H264",
        "FID",
        "cname",
        "sendonly",
        "main",
        "send ",
        "inline",
        "AES_CM",
        "ccm fir",
        "sha-256 AB:CD",
        "udp",
        "typ host",
        "urn:ietf",
    ] {
        same_as_clean(&[(word, &word.to_uppercase()), (word, &word.to_lowercase())]);
    }
}

#[test]
fn the_lines_that_the_bridge_has_no_use_for_may_be_missing_or_wrong() {
    same_as_clean(&[
        ("v=0\n", ""),
        ("v=0", "SDP:\nv=0"),
        ("s=Call\n", ""),
        ("s=Call", "s="),
        ("s=Call", "s=Caf\u{E9}\ns=Again"),
        ("t=0 0\n", ""),
        ("t=0 0", "t=0\nr=often\nz=\nk=\nx=y\n# a comment\nnonsense\n=\n\u{E9}=1"),
        ("o=phone ", "o="),
        ("o=phone ", "o=Room 101 "),
        ("8 IN IP4 192.0.2.1", "8 IN IP4"),
        ("8 IN IP4 192.0.2.1", "8"),
    ]);
    for origin in ["", "o=- 7 IN IP4 192.0.2.1", "o=- x 99999999999999999999999 IN IP4 ::"] {
        let text = CLEAN.replace("o=phone 7 8 IN IP4 192.0.2.1", origin);
        assert_eq!(read(&text).media, read(CLEAN).media);
    }
}

#[test]
fn a_line_that_cannot_be_used_changes_nothing_wherever_it_stands() {
    let long = format!("a=ice-pwd:{}", "x".repeat(5000));
    let lines: Vec<_> = CLEAN.lines().collect();
    for bad in [
        "a=",
        "a=rtpmap:",
        "a=rtpmap:96",
        "a=rtpmap:96 /90000",
        "a=rtpmap:* rtx/90000",
        "a=rtpmap:255 X/1",
        "a=fmtp:* apt=96",
        "a=fmtp:96",
        "a=rtcp:port",
        "a=rtcp:0",
        "a=rtcp:70000",
        "a=mid:a b",
        "a=mid:",
        "a=label:a b",
        "a=content:;",
        "a=extmap:x y",
        "a=extmap:2",
        "a=extmap:2/up urn:x",
        "a=fingerprint:sha-256 XY",
        "a=fingerprint",
        "a=ssrc:x cname:y",
        "a=ssrc:4294967296 cname:y",
        "a=ssrc-group:FID 1 x",
        "a=ssrc-group:SIM",
        "a=simulcast:send (",
        "a=rtcp-fb:x nack",
        "a=rtcp-fb:* trr-int soon",
        "a=crypto:x",
        "a=candidate:",
        "a=setup:maybe",
        "a=ptime:0",
        "a=maxptime:-1",
        "a=ptime:NaN",
        "b=AS:",
        "b=AS:-1",
        "b=AS:inf",
        "b=AS:1,920",
        "b=AS",
        "c=",
        "c=IN IP4",
        &long,
    ] {
        for at in 0..=lines.len() {
            let text = [&lines[..at], &[bad], &lines[at..]].concat().join("\n");
            assert_eq!(read(&text), read(CLEAN), "{bad:.40} at {at}");
        }
    }
    let limited = media("m=video 5 RTP/AVP 96\na=rtcp-fb:* ccm tmmbr smaxpr=x");
    assert_eq!(limited.formats[0].feedback.values(), ["ccm tmmbr"]);
}

#[test]
fn lines_may_be_repeated_or_out_of_order() {
    for line in CLEAN.split_inclusive('\n').filter(|line| !line.starts_with("m=")) {
        same_as_clean(&[(line, &line.repeat(2))]);
    }
    let moved = |line: &str, before: &str| {
        let text = CLEAN.replacen(line, "", 1).replace(before, &format!("{line}{before}"));
        assert_eq!(read(&text), read(CLEAN), "{line}");
    };
    moved("v=0\n", "t=");
    moved("a=group:BUNDLE a v\n", "a=label");
    moved("b=AS:64\n", "a=ptime");
    moved("a=rtpmap:96 H264/90000\n", "a=rtcp-fb");
    moved("a=rtpmap:96 H264/90000\n", "m=video");
    moved("a=rtpmap:96 H264/90000\n", "m=audio");
    moved("a=rtpmap:111 opus/48000/2\n", "a=label");
    let low = read("m=audio 5 RTP/AVP 0\nm=video 7 RTP/AVP 34\nc=IN IP4 192.0.2.1");
    assert_eq!(low.media[0].address, read(CLEAN).media[0].address);
}

#[test]
fn an_rtpmap_is_not_borrowed_from_another_m_line_or_guessed_at() {
    let offer = read("m=audio 5 RTP/AVP 8 96\nm=video 7 RTP/AVP 96\na=rtpmap:96 VP8/90000");
    assert_eq!(codecs(&offer.media[0]), [Some(Codec::Pcma), None]);
    assert_eq!(offer.media[0].formats[1].name, "");
    let offer = read("a=rtpmap:96 VP8/90000\nm=video 5 RTP/AVP 96\nm=video 7 RTP/AVP 96");
    assert!(offer.media.iter().all(|media| codecs(media) == [None]));
}

#[test]
fn a_codec_is_known_by_its_name_whatever_rate_is_left_out_or_mistaken() {
    same_as_clean(&[
        ("telephone-event/8000", "telephone-event"),
        ("G722/8000", "G722/16000"),
        ("G722/8000", "G.722"),
        ("a=ptime", "a=rtpmap:0 G.711u/8000\na=ptime"),
        ("opus/48000/2", "opus/48000"),
        ("opus/48000/2", "opus/48000/1"),
        ("opus/48000/2", "opus/16000"),
        ("opus/48000/2", "opus"),
        ("H264/90000", "H264"),
        ("H264/90000", "H264/"),
        ("H264/90000", "H264/0"),
        ("H264/90000", "H.264/9000"),
        ("H264/90000", "H264/90000/2"),
        ("H264/90000", "\"H264/90000\""),
    ]);
    for other in ["PCMU/16000", "PCMA/8000/2", "H264/1000"] {
        assert_eq!(codecs(&media(&format!("m=audio 5 RTP/AVP 96\na=rtpmap:96 {other}"))), [None]);
    }
}

#[test]
fn parameters_are_told_apart_however_they_are_separated() {
    for gap in ["; ", " ; ", ";;", ",", ", ", " ", ";\n   ", "\na=fmtp:96 "] {
        same_as_clean(&[(";sprop", &format!("{gap}sprop")), (";prof", &format!("{gap}prof"))]);
    }
    same_as_clean(&[
        ("CIF=1;", "CIF=1 "),
        ("CIF=1;", "CIF=1/"),
        ("42e01f", "\"42e01f\";"),
        ("mode=1", "mode = 1"),
        ("Z0LgHw==,aM4=", "\"Z0LgHw==, aM4=\""),
        ("0-15,32", "0-15, 32"),
        ("a=fmtp:96 ", "a=fmtp:96 packetization-mode=0\na=fmtp:96 "),
        ("a=fmtp:96 ", &format!("a=fmtp:96 config={};", "0".repeat(5000))),
    ]);
    let custom = media("m=video 5 RTP/AVP 34\na=fmtp:34 CUSTOM=640,480,2 CUSTOM=320,240,1;F");
    assert_eq!(custom.formats[0].parameters, "CUSTOM=640,480,2;CUSTOM=320,240,1;F");
}

#[test]
fn numbers_and_addresses_are_read_as_devices_print_them() {
    same_as_clean(&[
        ("4294967291", "-5"),
        ("4294967291", "0xFFFFFFFB"),
        ("audio 5000", "audio 5000/2"),
        ("RTP/AVPF", "RTP/AVPF/UDP"),
        ("IP6 2001:db8::1", "IP6 [2001:db8::1]"),
        ("IP6 2001:db8::1", "IP4 2001:DB8::1"),
        ("IP6 2001:db8::1", "IP6 2001:db8::1%eth0"),
        ("c=IN IP4 192.0.2.1", "c=192.0.2.1"),
        ("c=IN IP4 192.0.2.1", "c=IN IP6 192.0.2.1/127"),
        ("c=IN IP4 192.0.2.1", "c=IN IP4 192.0.2.1:5000"),
        ("c=IN IP4 192.0.2.1", "c=IN IP4 192.000.002.001"),
        ("rtcp:5009", "rtcp:5009 IN IP4 0.0.0.0"),
        ("rtcp:5009", "rtcp:5009 IN IP6 phone.invalid"),
        ("mid:v", "mid:\"v\""),
        ("send h;l", " send rid=h,x;~l;("),
    ]);
    let fractional = media("a=maxptime:2.5\nm=audio 5 RTP/AVP 0\nb=AS:64.5");
    assert_eq!(fractional.bandwidth.limit(), Some(Bitrate(64_500)));
    assert_eq!(fractional.max_ptime, Some(Duration::from_micros(2500)));
    assert!(fractional.to_string().contains("a=maxptime:2.5\r\n"));
}

#[test]
fn an_m_line_that_cannot_be_used_keeps_its_place_and_is_written_back_valid() {
    for (offered, written) in [
        ("video 0 RTP/AVP 255", "video 0 RTP/AVP 0"),
        ("video 0 RTP/AVP", "video 0 RTP/AVP 0"),
        ("video 5 RTP/AVP 128 x 34", "video 5 RTP/AVP 34"),
        ("video 70000 RTP/AVP 96", "video 0 RTP/AVP 96"),
        ("video -1 RTP/AVP 96\na=bundle-only", "video 0 RTP/AVP 96"),
        ("video", "video 0 RTP/AVP 0"),
        ("", "application 0 RTP/AVP 0"),
        ("vid\u{E9}o 5 RTP;x 96", "application 0 RTP/AVP 96"),
        ("application 5 UDP/BFCP", "application 5 UDP/BFCP *"),
        ("image 6049 udptl t38 a=b\na=T38FaxVersion:0", "image 6049 udptl t38"),
    ] {
        let offer = read(&CLEAN.replace("m=video", &format!("m={offered}\na=inactive\nm=video")));
        let [audio, odd, video] = &offer.media[..] else { panic!("not three m-lines") };
        assert_eq!([audio.clone(), video.clone()], read(CLEAN).media[..]);
        assert_eq!(odd.to_string().lines().next(), Some(&*format!("m={written}")));
        assert_eq!(odd.is_rejected(), odd.port == 0);
    }
}

#[test]
fn no_unreadable_line_makes_a_secure_m_line_clear() {
    let long = format!("inline:{KEY}{}", " -x".repeat(2000));
    for (clean, bent) in [
        ("crypto:1", "crypto:one"),
        ("inline:", "in line:"),
        (&format!("inline:{KEY}")[..], &long[..]),
        ("RTP/SAVP", "RTP/SAVP;"),
        ("RTP/SAVP", "RTP/AVP RTP/SAVP"),
        ("RTP/SAVP", "RTP/\u{1}SAVP"),
    ] {
        let audio = &read(&CLEAN.replace(clean, bent)).media[0];
        assert!(audio.is_secure() || audio.is_rejected(), "{bent:.40}");
    }
}

#[test]
fn an_m_lines_own_direction_overrides_the_sessions() {
    let offer = read("a=recvonly\nm=audio 5 RTP/AVP 0\nm=audio 7 RTP/AVP 0\na=sendonly");
    let directions = Vec::from_iter(offer.media.iter().map(|media| media.direction));
    assert_eq!(directions, [Direction::RecvOnly, Direction::SendOnly]);
}

#[test]
fn a_floor_names_the_labels_of_its_streams() {
    let floors = "a=floorid:1 mstrm:10 11\na=floorid:2 m-stream:3\na=floorid:4";
    let bfcp = media(&format!("m=application 5 UDP/BFCP *\n{floors}"));
    assert_eq!(bfcp.floor_labels, ["10", "11", "3"]);
    let slides = media("m=video 5 RTP/AVP 34\na=content:Slides, a b,alt");
    assert_eq!(slides.content.as_deref(), Some("slides,alt"));
}

#[test]
fn what_ffmpeg_prints_is_read_with_its_heading() {
    let offer = read(
        "SDP:\nv=0\r\no=- 0 0 IN IP4 127.0.0.1\r\ns=No Name\r\nt=0 0\r\na=tool:libavformat\r\n\
         m=audio 5000 RTP/AVP 9\r\nc=IN IP4 127.0.0.1\r\nb=AS:128\r\n\
         m=video 5002 RTP/AVP 96\r\nc=IN IP4 127.0.0.1\r\na=rtpmap:96 H264/90000\r\n\
         a=fmtp:96 packetization-mode=1; sprop-parameter-sets=Z2QAC6zZ,aOvjyyLA; \
         profile-level-id=64000B\r\n\n",
    );
    assert_eq!(codecs(&offer.media[0]), [Some(Codec::G722)]);
    assert_eq!(offer.media[1].formats[0].parameter("profile-level-id"), Some("64000B"));
}

#[test]
fn gstreamers_upper_case_names_and_stream_attributes_are_read() {
    let audio = media(
        "m=audio 9 UDP/TLS/RTP/SAVPF 96\na=rtpmap:96 OPUS/48000\na=rtcp-fb:96 transport-cc\n\
         a=fmtp:96 sprop-stereo=0;sprop-maxcapturerate=48000\na=ts-refclk:local\n\
         a=ssrc:3 msid:user@host webrtctransceiver0\na=ssrc:3 cname:user@host\na=mid:audio0",
    );
    assert_eq!(codecs(&audio), [Some(Codec::Opus)]);
    assert_eq!(audio.formats[0].parameter("sprop-maxcapturerate"), Some("48000"));
    assert_eq!(audio.ssrcs, [(Ssrc(3), "user@host".into())]);
}

#[test]
fn a_cameras_description_is_read_with_its_vendors_lines_and_partial_parameter_sets() {
    let offer = read(
        "v=0\no=- 1109162014219182 1109162014219192 IN IP4 x.y.z.w\ns=Media Presentation\ne=NONE\n\
         b=AS:5100\nt=0 0\na=control:rtsp://camera.invalid/main/\na=range:npt=now-\n\
         m=video 5000 RTP/AVP 96 97\nc=IN IP4 0.0.0.0\na=x-dimensions:1920,1080\n\
         a=rtpmap:96 H264/90000\na=fmtp:96 sprop-parameter-sets=Z0IAH5WoPASaEAAAcIAAFfkIQA==,\n\
         a=rtpmap:97 H265/90000\na=fmtp:97 sprop-sps=QgE/Ab=; sprop-pps=RAHBcrCcFApiQAAA\n\
         m=application 0 RTP/AVP smart/1/90000\na=rtpmap:107 vnd.onvif.metadata\n\
         a=Media_header:MEDIAINFO=494D4B48;\na=appversion:1.0\n",
    );
    let [h264, h265] = &offer.media[0].formats[..] else { panic!("not two formats") };
    assert_eq!(h264.parameter("sprop-parameter-sets"), Some("Z0IAH5WoPASaEAAAcIAAFfkIQA=="));
    assert_eq!(h265.parameters, "sprop-sps=QgE/Ab=;sprop-pps=RAHBcrCcFApiQAAA");
    assert!(offer.media[1].is_rejected());
}

#[test]
fn what_is_no_description_at_all_is_told_why() {
    for (text, expected) in [
        ("", "not valid SDP: no line starts with v= or m="),
        ("<html>\n<p>m=1</p>", "not valid SDP"),
        (r#"{"type": "offer", "sdp": "v=0\r\nm=audio 9 RTP/AVP 0\r\n"}"#, "not valid SDP"),
        (&CLEAN.replace('\n', ""), "--data-binary"),
        ("v=0\r\n\r\nm=video 70000 RTP/AVP 96", "line 3, \"m=video 70000 RTP/AVP 96\": expected"),
        (&"M=a 0 b c\n".repeat(129), "129 m-lines; the most is 128"),
    ] {
        let error = text.parse::<Description>().unwrap_err();
        assert!(error.to_string().contains(expected), "{error}");
    }
}

#[test]
fn what_can_be_repeated_is_kept_only_up_to_a_limit() {
    let lines =
        (1..500).map(|n| format!("a=extmap:{n} urn:x\na=ssrc:{n} cname:x\na=fmtp:0 p{n}=1\n"));
    let audio = media(&format!("m=audio 5 RTP/AVP 0\n{}", String::from_iter(lines)));
    let parameters = audio.formats[0].parameters.split(';').count();
    assert_eq!([audio.extensions.len(), audio.ssrcs.len(), parameters], [64; 3]);
}

proptest! {
    #![proptest_config(support::repeatable(3000))]

    #[test]
    fn what_an_answer_repeats_says_nothing_else_there(
        edits in prop::collection::vec((0..CLEAN.len(), 0..4usize, "[ -~\r\n\t\0\u{85}\u{A0}\u{E9}]{0,3}"), 1..30),
    ) {
        let mut text: Vec<char> = CLEAN.chars().collect();
        for (at, cut, new) in edits {
            text.splice(at.min(text.len())..(at + cut).min(text.len()), new.chars());
        }
        let Ok(offer) = String::from_iter(text).parse::<Description>() else { return Ok(()) };
        for Media { media: name, protocol, format_list, mid, label, content, .. } in offer.media {
            let meant = Media { media: name, port: 9, protocol, format_list, mid, label, content, ..Media::default() };
            let written = meant.to_string();
            prop_assert!(written.split("\r\n").all(|line| line.bytes().all(|byte| (b' '..=b'~').contains(&byte))));
            prop_assert_eq!(Media { formats: Vec::new(), ..media(&written) }, meant);
        }
    }
}
