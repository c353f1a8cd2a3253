//! A conference on two nodes, whose trunk damages the notes between them and adds some of its own.
#![no_main]
#![allow(dead_code, reason = "it uses a part of the leg target's modules")]

mod bridge;
mod feedback;
mod media;
mod offer;
mod steady;
mod wild;
mod wire;

use std::time::Duration;

use arbitrary::Arbitrary;
use trestle_conference::{Settings, TRUNK_VERSION};
use trestle_engine::trunk::translate;
use trestle_fuzz::input::{Bytes, Damage, Script};
use trestle_fuzz::seeds;

use bridge::Bridge;
use offer::Offer;
use steady::Steady;
use wild::{Act, Wild};

/// It keeps a run to some milliseconds.
const MAX_STEPS: usize = 100;

#[derive(Debug, Arbitrary)]
struct Setup {
    through_version_1: bool,
    offers: [Offer; 2],
}

#[derive(Debug, Arbitrary)]
enum Step {
    First(Act),
    Second(Act),
    Frames(u8),
    /// Of the note after the next few.
    Damage {
        spare: u8,
        damage: Damage,
    },
    Note(bool, Bytes<200>),
    /// Bytes as they are read from the connection.
    Stream(Bytes<200>),
}

libfuzzer_sys::fuzz_target!(init: seeds::plant(seeds::noise(800)), |script: Script<Setup, Step>| {
    let Script(setup, steps) = script;
    let mut bridge = Bridge::on_two_nodes(Settings::default());
    bridge.wire.through_version_1 = setup.through_version_1;
    let mut steady = Steady::join(&mut bridge);
    let mut wild = setup.offers.each_ref().map(|offer| Wild::join(offer, &mut bridge));
    for step in steps.iter().take(MAX_STEPS) {
        match step {
            Step::First(act) => wild[0].act(act, &mut bridge),
            Step::Second(act) => wild[1].act(act, &mut bridge),
            Step::Frames(count) => (0..count % 8).for_each(|_| {
                bridge.run_until(steady.next_frame.max(bridge.now));
                steady.send_frame(&mut bridge);
            }),
            Step::Damage { spare, damage } => {
                let spared = std::iter::repeat_n(None, usize::from(spare % 4));
                bridge.wire.damage.extend(spared.chain([Some(*damage)]));
            }
            Step::Note(second, Bytes(note)) => bridge.wire.trunk.push_back((usize::from(*second), note.clone())),
            Step::Stream(Bytes(stream)) => {
                for (from, to) in [(1, TRUNK_VERSION), (TRUNK_VERSION, 1)] {
                    let Ok(mut frames) = translate(&mut stream.clone(), from, to) else { continue };
                    translate(&mut frames, to, from).expect("what it writes can be read");
                    assert!(frames.is_empty(), "it writes whole frames");
                }
            }
        }
    }
    bridge.run_until(bridge.now + Duration::from_secs(1));
    wild.iter().for_each(|wild| wild.look(&mut bridge));
});
