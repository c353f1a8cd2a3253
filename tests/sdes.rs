//! SRTP with keys in SDP, against GStreamer's libsrtp.

use std::process::Command;

use trestle_transport::sdes;
use trestle_transport::srtp::{MasterKey, Profile, Sealer};
use trestle_wire::rtcp::Packet;
use trestle_wire::sdp::Description;
use trestle_wire::{Ssrc, rtp};

use crate::support::*;

/// The key of an `a=crypto` line as GStreamer takes it.
fn hex_key(line: &str) -> String {
    let encoded = line.split("inline:").nth(1).unwrap().split_whitespace().next().unwrap();
    let script = format!("printf %s {encoded} | base64 -d | od -An -v -tx1 | tr -d ' \\n'");
    String::from_utf8(Command::new("sh").args(["-c", &script]).output().unwrap().stdout).unwrap()
}

/// A suite, GStreamer's names for it, and what the peer adds to its `a=crypto`.
#[derive(Clone, Copy)]
struct Protection {
    profile: Profile,
    cipher: &'static str,
    authentication: &'static str,
    mki: bool,
    unencrypted_rtcp: bool,
}

const fn suite(profile: Profile, cipher: &'static str, authentication: &'static str) -> Protection {
    Protection { profile, cipher, authentication, mki: false, unencrypted_rtcp: false }
}

const AES_CM: Protection = suite(Profile::Aes128CmSha1_80, "aes-128-icm", "hmac-sha1-80");
const AES_GCM: Protection = suite(Profile::Aes128Gcm, "aes-128-gcm", "null");

#[test]
fn gstreamer_decrypts_what_the_bridge_encrypts_and_the_other_way_round() {
    exchange_with_gstreamer(&[AES_CM, AES_GCM, suite(Profile::Aes256Gcm, "aes-256-gcm", "null")]);
}

#[test]
fn gstreamer_agrees_on_short_tags_and_long_keys() {
    exchange_with_gstreamer(&[
        suite(Profile::Aes128CmSha1_32, "aes-128-icm", "hmac-sha1-32"),
        suite(Profile::Aes256CmSha1_80, "aes-256-icm", "hmac-sha1-80"),
        suite(Profile::Aes256CmSha1_32, "aes-256-icm", "hmac-sha1-32"),
    ]);
}

#[test]
fn gstreamer_agrees_on_the_mki_and_on_unencrypted_srtcp() {
    exchange_with_gstreamer(&[
        Protection { mki: true, ..AES_CM },
        Protection { mki: true, ..AES_GCM },
        Protection { unencrypted_rtcp: true, ..AES_CM },
    ]);
}

fn exchange_with_gstreamer(protections: &[Protection]) {
    for &Protection { profile, cipher, authentication, mki, unencrypted_rtcp } in protections {
        let bridge = Bridge::start();
        let crypto = sdes::write(7, &MasterKey::random(profile));
        let (mki_field, mki_property) = if mki { ("|258:4", "mki=00000102") } else { ("", "") };
        let (parameter, rtcp_cipher) =
            if unencrypted_rtcp { (" UNENCRYPTED_SRTCP", "null") } else { ("", cipher) };
        let rtcp_authentication = authentication.replace("32", "80");
        let line = format!(
            "rtcp-mux, crypto:7 {} {}|2^31{mki_field}{parameter}",
            crypto.suite, crypto.parameters
        );
        let secure = |direction: &str| Peer::join(&bridge, &format!("{direction}, {line}"));
        let (receiver, mut witness, sender) =
            (secure("recvonly"), Peer::join(&bridge, "recvonly, rtcp-mux"), secure("sendonly"));
        let gstreamer = |pipeline: String| {
            Process::spawn(
                Command::new("gst-launch-1.0").arg("-q").args(pipeline.split_whitespace()),
            )
        };

        // The sequence number wraps within the first second.
        let _sending = gstreamer(format!(
            "rtpbin name=rtp srtpenc name=srtp key={} {mki_property} rtp-cipher={cipher} rtcp-cipher={rtcp_cipher} rtp-auth={authentication} rtcp-auth={rtcp_authentication} \
             videotestsrc is-live=true num-buffers=900 ! video/x-raw,width=160,height=90 ! vp8enc deadline=1 keyframe-max-dist=10 \
             ! rtpvp8pay pt=96 seqnum-offset=65520 picture-id-mode=15-bit ! rtp.send_rtp_sink_0 \
             rtp.send_rtp_src_0 ! srtp.rtp_sink_0 srtp.rtp_src_0 ! udpsink host=127.0.0.1 port={1} \
             rtp.send_rtcp_src_0 ! srtp.rtcp_sink_0 srtp.rtcp_src_0 ! udpsink host=127.0.0.1 port={1} sync=false async=false",
            hex_key(&crypto.parameters),
            sender.remote().port(),
        ));
        assert!((0..40).all(|_| witness.frame().decodable));

        let (port, ssrc) = (free_port(), receiver.answer.media[0].ssrcs[0].0);
        let (own, key, rtcp) = (
            &receiver.answer.media[0].crypto[0],
            hex_key(&receiver.answer.to_string()),
            bridge.path("rtcp"),
        );
        assert!(own.tag == 7 && own.suite == crypto.suite && own.parameters != crypto.parameters);
        assert_eq!(own.parameters.ends_with(" UNENCRYPTED_SRTCP"), unencrypted_rtcp);
        let old = format!("m=video {}", receiver.rtp.local_addr().unwrap().port());
        bridge
            .sdp("PUT", &receiver.path, &receiver.offer.replace(&old, &format!("m=video {port}")))
            .expect(200);
        let mut receiving = gstreamer(format!(
            "udpsrc address=127.0.0.1 port={port} caps=application/x-srtp,media=video,encoding-name=VP8,clock-rate=90000,payload=96,ssrc=(uint){ssrc},\
srtp-key=(buffer){key},srtp-cipher={cipher},srtcp-cipher={rtcp_cipher},srtp-auth={authentication},srtcp-auth={rtcp_authentication} \
             ! srtpdec name=srtp srtp.rtp_src ! rtpvp8depay wait-for-keyframe=true ! vp8dec ! identity eos-after=61 ! filesink location={} \
             srtp.rtcp_src ! filesink async=false buffer-mode=unbuffered location={}",
            bridge.path("pictures").display(),
            rtcp.display(),
        ));
        let size = |name| std::fs::metadata(bridge.path(name)).map_or(0, |file| file.len());
        eventually("it has pictures and a report", || {
            (size("pictures") >= 50 * 160 * 90 * 3 / 2 && size("rtcp") > 0).then_some(())
        });
        receiving.0.kill().unwrap();
        let mut reporters = Vec::new();
        trestle_wire::rtcp::parse(&std::fs::read(rtcp).unwrap(), |packet| {
            reporters.extend(if let Ok(Packet::Report { ssrc, .. }) = packet {
                Some(ssrc)
            } else {
                None
            });
        });
        assert_eq!(reporters.first(), Some(&ssrc));

        bridge.await_metric("packets_received_total{type=\"rtcp\"}", |count| count > 0.0);
        assert_eq!(
            bridge.metrics()["trestle_packets_dropped_total{reason=\"unauthenticated\"}"],
            0.0
        );
    }
}

#[test]
fn a_new_offer_keeps_the_bridges_key_and_a_packet_in_the_clear_is_refused() {
    let bridge = Bridge::start();
    let peer = Peer::join(
        &bridge,
        "sendrecv, crypto:1 AEAD_AES_128_GCM inline:AAECAwQFBgcICQoLDA0ODxAREhMUFRYXGBkaGw",
    );
    let again = bridge.sdp("PUT", &peer.path, &peer.offer).expect(200).text;
    assert_eq!(hex_key(&again), hex_key(&peer.answer.to_string()));
    peer.send(&l1t3()[0][..1]);
    bridge.await_metric("packets_dropped_total{reason=\"unauthenticated\"}", |count| count == 1.0);
}

#[test]
fn a_peer_whose_rollover_counter_starts_again_gets_a_new_ssrc() {
    let bridge = Bridge::start();
    let peer = Peer::join(&bridge, "recvonly");
    let [first, second, third, other_suite] =
        [Profile::Aes128Gcm, Profile::Aes128Gcm, Profile::Aes128Gcm, Profile::Aes256Gcm].map(
            |profile| {
                let line = sdes::write(2, &MasterKey::random(profile));
                format!("crypto:2 {} {}", line.suite, line.parameters)
            },
        );
    let restated =
        format!("crypto:1 F8_128_HMAC_SHA1_80 inline:AAAA, {second}|2^31, {other_suite}");
    let (here, there, mut ssrc) = (free_port(), free_port(), peer.answer.media[0].ssrcs[0].0);
    for (change, port, crypto, is_new) in [
        ("SRTP begins", here, &first, true),
        ("nothing", here, &first, false),
        ("the key alone", here, &second, false),
        ("the port alone", there, &second, false),
        ("the port, and lines that are not taken", here, &restated, false),
        ("the port and the key", there, &third, true),
        ("the suite", there, &other_suite, true),
    ] {
        let offer =
            offer([127, 0, 0, 1].into(), &video(port, &format!("recvonly, rtcp-mux, {crypto}")));
        let answer: Description =
            bridge.sdp("PUT", &peer.path, &offer).expect(200).text.parse().unwrap();
        let before = std::mem::replace(&mut ssrc, answer.media[0].ssrcs[0].0);
        assert_eq!(ssrc != before, is_new, "{change}");
    }
}

#[test]
fn a_phone_that_keeps_its_rollover_count_is_heard_after_a_new_key_and_after_port_0() {
    let bridge = Bridge::start();
    let keys = [(); 3].map(|()| MasterKey::random(Profile::Aes128CmSha1_80));
    let line = |port, key| {
        let crypto = sdes::write(1, key);
        video(port, &format!("sendonly, crypto:1 {} {}", crypto.suite, crypto.parameters))
    };
    let (phone, port) = (Peer::socket([127, 0, 0, 1].into()), free_port());
    let with = |video: String| {
        offer([127, 0, 0, 1].into(), &format!("{video}m=audio 9 RTP/AVP 0\r\na=sendonly\r\n"))
    };
    let leg = bridge.sdp("POST", "/v1/conferences/a/legs", &with(line(port, &keys[0]))).expect(201);
    let (mut viewer, frames, mut own_keys) = (Peer::join(&bridge, "recvonly"), l1t3(), Vec::new());
    for (key, frame) in keys.iter().zip([&frames[0], &frames[1], &frames[181]]) {
        if key == &keys[2] {
            bridge.sdp("PUT", leg.header("location"), &with(line(0, key))).expect(200);
        }
        let answer =
            bridge.sdp("PUT", leg.header("location"), &with(line(port, key))).expect(200).text;
        let to = ("127.0.0.1", answer.parse::<Description>().unwrap().media[0].port);
        own_keys.push(hex_key(&answer));
        for mut packet in frame.iter().cloned() {
            let index = 2 << 16 | u64::from(u16::from_be_bytes([packet[2], packet[3]]));
            let ssrc = Ssrc(u32::from_be_bytes(packet[8..12].try_into().unwrap()));
            let header_len = rtp::header_len(&packet).unwrap();
            Sealer::new(key).seal_rtp(&mut packet, 0, header_len, ssrc, index);
            phone.send_to(&packet, to).unwrap();
        }
        assert_eq!(viewer.frame().data, data_of(frame));
    }
    // The m-line's indices ended with it, so its key must not come back.
    assert!(own_keys[0] == own_keys[1] && own_keys[1] != own_keys[2]);
}
