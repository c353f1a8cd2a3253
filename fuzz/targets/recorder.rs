//! Any packets, reports and timing to a recorder: it never fails on a sound disk, and its files last no
//! longer than the call did.
#![no_main]

use std::io::{self, Cursor};

use arbitrary::Arbitrary;
use trestle_fuzz::input::{self, Bytes, Damage, Rare, Script};
use trestle_fuzz::samples::{self, Frame};
use trestle_fuzz::seeds;
use trestle_matroska::{Recorder, Storage, Tracks};
use trestle_wire::NtpTime;
use trestle_wire::payload::{Codec, Kind};
use trestle_wire::rtcp::SenderInfo;
use trestle_wire::rtp::{Extensions, Header, Packet};

/// How far a frame may be placed from its arrival, before and after, with the push of crowded pictures.
const SLACK: f64 = 15.0;

struct Memory;

impl Storage for Memory {
    type File = Cursor<Vec<u8>>;

    fn create(&mut self, _: &'static str, _: NtpTime) -> io::Result<Self::File> {
        Ok(Cursor::default())
    }
}

#[derive(Debug, Arbitrary)]
enum Payload {
    First { key: bool, layer: bool },
    Later,
    Any(Bytes<60>),
}

#[derive(Debug, Arbitrary)]
enum Step {
    Packet {
        audio: bool,
        payload: Payload,
        damage: Rare<Damage>,
        marker: bool,
        renumber: Rare<i16>,
        jump: Rare<i32>,
    },
    Report {
        audio: bool,
        milliseconds: i16,
        ticks: i16,
    },
    Codec(u8),
    Wait(u8),
}

libfuzzer_sys::fuzz_target!(init: seeds::plant(seeds::noise(2000)), |script: Script<(bool, u8), Step>| {
    let Script((audio, choice), steps) = script;
    let mut video = *input::pick(&Codec::ALL, choice).unwrap();
    let mut recorder = Recorder::new(Memory, Tracks::new(audio, Some(video)));
    let (mut headers, mut seconds) = ([Header::default(); 2], 0.0);
    for step in steps {
        let now = NtpTime(0).shifted(seconds);
        match step {
            Step::Packet { audio, payload, damage, marker, renumber, jump } => {
                let (codec, header) = (if audio { Codec::Opus } else { video }, &mut headers[usize::from(audio)]);
                let ticks = if header.marker { 960 } else { 0 };
                header.timestamp = header.timestamp.wrapping_add_signed(jump.0.unwrap_or(ticks));
                header.sequence_number = header.sequence_number.wrapping_add_signed(renumber.0.unwrap_or(1));
                header.marker = marker;
                let payload = &damage.apply(match payload {
                    Payload::First { key, layer } => {
                        samples::first(codec, Frame { key, layer: layer.into(), ..Frame::default() }, 8)
                    }
                    Payload::Later => samples::later(codec, Frame::default(), 8),
                    Payload::Any(bytes) => bytes.0,
                });
                let packet = Packet { header: *header, csrc: None, extensions: Extensions::default(), payload };
                if audio { recorder.audio(&packet, now) } else { recorder.video(&packet, codec, now) }
            }
            Step::Report { audio, milliseconds, ticks } => {
                let timestamp = headers[usize::from(audio)].timestamp.wrapping_add_signed(ticks.into());
                let ntp = now.shifted(f64::from(milliseconds) / 4000.0);
                let kind = if audio { Kind::Audio } else { Kind::Video };
                recorder.sender_report(kind, SenderInfo { ntp, timestamp, packets: 0, octets: 0 });
            }
            Step::Codec(choice) => video = *input::pick(&Codec::ALL, choice).unwrap(),
            Step::Wait(hundredths) => {
                seconds += f64::from(hundredths) / 100.0;
                recorder.tick(NtpTime(0).shifted(seconds)).unwrap();
                recorder.take_key_frame_request();
            }
        }
    }
    recorder.finish().unwrap();
    for part in recorder.parts() {
        assert!(part.complete && part.duration.as_secs_f64() < seconds + SLACK, "{part:?}");
    }
    assert!(recorder.parts().is_sorted_by(|one, next| next.start.seconds_since(one.start) >= 0.0));
});
