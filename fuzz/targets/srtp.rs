//! A plain session under SDES: only what the peer sealed opens, unchanged, and only once.
#![no_main]

use std::collections::HashSet;
use std::time::{Duration, Instant};

use arbitrary::Arbitrary;
use trestle_fuzz::input::{Bytes, Damage, Rare, Script, pick};
use trestle_fuzz::seeds;
use trestle_transport::plain::{Channel, Offered, PlainSession};
use trestle_transport::sdes::{self, Keys};
use trestle_transport::srtp::{MasterKey, Profile, Sealer};
use trestle_wire::sdp::{Host, Media};
use trestle_wire::{Ssrc, rtp};

#[derive(Debug, Arbitrary)]
struct Setup {
    profile: u8,
    key_line: Rare<Damage>,
    latch: bool,
    mux: bool,
}

#[derive(Debug, Arbitrary)]
enum Step {
    SealRtp { stream: bool, advance: i8, leap: Rare<i32>, flags: Rare<u8>, body: Bytes<40> },
    SealRtcp { stream: bool, body: Bytes<40> },
    Deliver { back: u8, from: u8, damage: Rare<Damage> },
    Junk { from: u8, bytes: Bytes<60> },
    Wait(u8),
    Renew { port: u16 },
}

libfuzzer_sys::fuzz_target!(init: seeds::plant(seeds::noise(1000)), |script: Script<Setup, Step>| {
    run(script);
});

/// The key as the bridge reads it from a line that may be damaged.
fn key(setup: &Setup) -> Option<MasterKey> {
    let profiles = [Profile::Aes128CmSha1_80, Profile::Aes128Gcm, Profile::Aes256Gcm];
    // Under a fixed key, libFuzzer learns sealed packets from one run and sends them as junk in another.
    let key = MasterKey::random(*pick(&profiles, setup.profile)?);
    let mut line = sdes::write(1, &key);
    let damaged = setup.key_line.apply(format!("{}|2^31 WSH=64", line.parameters).into());
    line.parameters = String::from_utf8_lossy(&damaged).into();
    let read = sdes::read(&line);
    assert!(setup.key_line.0.is_some() || read == Some(key));
    read
}

fn run(Script(setup, steps): Script<Setup, Step>) {
    let Some(key) = key(&setup) else { return };
    let keys = || Some(Keys { local: key.clone(), remote: key.clone() });
    let offered = |port| {
        let address = Some(Host::Ip([192, 0, 2, 0].into()));
        let media = Media { port, address, rtcp_mux: setup.mux, ..Media::default() };
        Offered::new(&media, setup.latch).unwrap()
    };
    let (mut session, mut sealer) = (PlainSession::new(offered(5000), keys()), Sealer::new(&key));
    let (mut now, mut indices) = (Instant::now(), [65_500u64; 2]);
    let (mut sealed, mut opened) = (Vec::new(), HashSet::new());
    for step in steps {
        let (from, datagram) = match step {
            Step::SealRtp { stream, advance, leap, flags, body } => {
                let (index, ssrc) = (&mut indices[usize::from(stream)], Ssrc(stream.into()));
                *index = index
                    .saturating_add_signed(leap.0.map_or(advance.into(), |by| by >> 13).into());
                let (first, [.., high, low]) =
                    (0x80 | flags.0.unwrap_or(0) & 0x3F, index.to_be_bytes());
                let header = [first, 96, high, low, 0, 0, 0, 0, 0, 0, 0, stream.into()];
                let plain = [&header[..], &body.0].concat();
                if let Some(header_len) = rtp::header_len(&plain) {
                    let mut datagram = plain.clone();
                    sealer.seal_rtp(&mut datagram, 0, header_len, ssrc, *index);
                    sealed.push((datagram, plain));
                }
                continue;
            }
            Step::SealRtcp { stream, body } => {
                let plain = [&[0x80, 201, 0, 1, 0, 0, 0, stream.into()][..], &body.0].concat();
                let mut datagram = plain.clone();
                sealer.seal_rtcp(&mut datagram, 0);
                sealed.push((datagram, plain));
                continue;
            }
            Step::Wait(tenths) => {
                now += Duration::from_millis(100) * tenths.into();
                continue;
            }
            Step::Renew { port } => {
                session.renew(offered(port), keys());
                continue;
            }
            Step::Deliver { back, from, damage } => match sealed.iter().nth_back((back % 8).into())
            {
                Some((datagram, _)) => (from, damage.apply(datagram.clone())),
                None => continue,
            },
            Step::Junk { from, bytes } => (from, bytes.0),
        };
        let channel = if from & 1 == 0 { Channel::Rtp } else { Channel::Rtcp };
        let address = ([192, 0, 2, u8::from(from > 223)], 5000 + u16::from(from & 3)).into();
        if let Ok(plain) = session.receive_on(channel, address, &datagram, &mut Vec::new(), now) {
            assert!(sealed.contains(&(datagram.clone(), plain.to_vec())), "it was never sealed");
            assert!(opened.insert(datagram), "it opened twice");
        }
        session.destination(channel);
    }
}
