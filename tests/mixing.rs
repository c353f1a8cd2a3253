//! Four legs of one audio slot each, sent and heard by ffmpeg, each in another codec.

use std::f64::consts::TAU;
use std::net::UdpSocket;

use trestle_wire::sdp::Description;

use crate::support::*;

/// The m-line's formats, ffmpeg's encoder, and the tone.
const LEGS: [(&str, &str, f64); 4] = [
    ("111\r\na=rtpmap:111 opus/48000/2", "libopus -ar 48000 -payload_type 111", 410.0),
    ("0", "pcm_mulaw -ar 8000", 730.0),
    ("9", "g722 -ar 16000", 1190.0),
    ("8", "pcm_alaw -ar 8000", 1870.0),
];

/// The level of a tone in samples at 8 kHz, in dB against the 1/8 of full scale that is sent. It is
/// the median over stretches of 100 ms, so that a stall of a busy machine does not count.
fn decibels(samples: &[f64], hertz: f64) -> f64 {
    let level = |stretch: &[f64]| {
        let weighted = stretch.iter().zip(0..).map(|(sample, n)| {
            (
                sample * (1.0 - (TAU * f64::from(n) / 800.0).cos()),
                TAU * hertz * f64::from(n) / 8000.0,
            )
        });
        let (real, imaginary) = weighted.fold((0.0, 0.0), |sum, (value, angle): (f64, f64)| {
            (sum.0 + value * angle.cos(), sum.1 + value * angle.sin())
        });
        20.0 * (f64::hypot(real, imaginary) / 400.0 / 0.125).log10()
    };
    let mut levels: Vec<_> = samples.chunks_exact(800).map(level).collect();
    levels.sort_by(f64::total_cmp);
    levels[levels.len() / 2]
}

/// A jitter buffer plays up to a percent faster or slower to find its depth.
fn loudest_near(samples: &[f64], hertz: f64) -> f64 {
    (990..=1010)
        .map(|speed| decibels(samples, hertz * f64::from(speed) / 1000.0))
        .fold(f64::MIN, f64::max)
}

#[test]
fn each_leg_hears_the_tones_of_the_others_and_not_its_own() {
    let bridge = Bridge::start();
    let join = |(formats, encoder, hertz): (&str, &str, f64)| {
        let pair =
            |port: &u16| port.is_multiple_of(2) && UdpSocket::bind(("127.0.0.1", port + 1)).is_ok();
        let port = std::iter::repeat_with(free_port).find(pair).unwrap();
        let sdp = offer([127, 0, 0, 1].into(), &format!("m=audio {port} RTP/AVP {formats}\r\n"));
        let answer: Description =
            bridge.sdp("POST", "/v1/conferences/a/legs", &sdp).expect(201).text.parse().unwrap();
        std::fs::write(bridge.path(&format!("{hertz}.sdp")), sdp).unwrap();
        let to = answer.media[0].port;
        let sender = bridge.shell(&format!("ffmpeg -v error -re -f lavfi -i sine={hertz}:samples_per_frame=882 -t 60 -c:a {encoder} -f rtp rtp://127.0.0.1:{to} >/dev/null"));
        (sender, hertz)
    };
    let legs = LEGS.map(join);
    bridge.await_metric("mixer_encoders{worker=\"0\"}", |encoders| encoders == 4.0);
    let listen = |(_, hertz): &(_, f64)| {
        bridge.shell(&format!("ffmpeg -v fatal -protocol_whitelist file,udp,rtp -i {hertz}.sdp -t 3 -ar 8000 -af pan='mono|c0=c0' -f f64le {hertz}.pcm"))
    };
    legs.each_ref().map(listen).iter_mut().for_each(Process::succeeds);
    for (_, own) in &legs {
        let bytes = std::fs::read(bridge.path(&format!("{own}.pcm"))).unwrap();
        let samples: Vec<_> =
            bytes.as_chunks().0.iter().map(|sample| f64::from_le_bytes(*sample)).collect();
        let levels = LEGS.map(|(.., hertz)| (hertz, loudest_near(&samples, hertz)));
        eprintln!("{own} Hz hears {levels:.1?}");
        // Opus is tuned for speech, and does not keep the level of a pure tone.
        let margin = if *own == LEGS[0].2 { 5.0 } else { 0.5 };
        let is_right = |(hertz, level): &(f64, f64)| {
            if hertz == own { *level < -40.0 } else { level.abs() < margin }
        };
        assert!(levels.iter().all(is_right));
    }
}
