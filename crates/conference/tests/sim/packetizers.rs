//! VP8 from every packetizer in real use, with libvpx as the judge.

use std::sync::LazyLock;

use proptest::prelude::*;
use trestle_endpoint::assembler::Assembler;
use trestle_endpoint::capture::{self, Captured};

use crate::support::*;

/// An encoder's frames, each with what is true of it as in a [`Pattern`].
struct Clip {
    name: &'static str,
    frames: Vec<Vec<u8>>,
    kinds: Vec<String>,
    judge: Judge,
}

impl Clip {
    fn new(name: &'static str, frames: Vec<Vec<u8>>, kinds: Vec<String>) -> Self {
        let mut judge = Judge::default();
        judge.learn_frames(&frames);
        Self { name, frames, kinds, judge }
    }

    /// 210 frames of libvpx's, with a key frame every `interval`.
    fn encoded(name: &'static str, options: &str, interval: usize, kinds: &[&str]) -> Self {
        let (file, _) = Tools::new().run(&format!(
            "ffmpeg -v error -f lavfi -i testsrc2=s=160x96:r=30 -frames:v 210 -c:v libvpx -threads 1 -deadline realtime \
             -cpu-used -8 -b:v 200k -g {interval} -keyint_min {interval} {options} -f ivf -"
        ));
        let (mut rest, mut frames) = (&file[32..], Vec::new());
        while let Some((header, tail)) = rest.split_first_chunk::<12>() {
            let (frame, tail) =
                tail.split_at(u32::from_le_bytes(*header.first_chunk().unwrap()) as usize);
            frames.push(frame.to_vec());
            rest = tail;
        }
        assert_eq!(frames.len(), 210);
        Self::new(
            name,
            frames,
            kinds.iter().cycle().take(210).map(|kind| kind.to_string()).collect(),
        )
    }

    fn of_chromium() -> Self {
        let mut assembler = Assembler::keeping_data();
        let (_, packets) = &capture::streams(&own_capture("chromium-l1t3.pcap"), 96)[0];
        packets.iter().for_each(|packet| assembler.push(&packet.bytes));
        let frames = &assembler.frames[..210];
        let kinds = frames.iter().map(|frame| {
            let flags = [(frame.descriptor.layer_sync, "y"), (frame.descriptor.non_reference, "n")];
            flags
                .iter()
                .filter(|(set, _)| *set)
                .fold(frame.layer().to_string(), |kind, (_, flag)| kind + flag)
        });
        Self::new(
            "three layers",
            frames.iter().map(|frame| frame.data.clone()).collect(),
            kinds.collect(),
        )
    }

    fn packed(&self, habit: Habit) -> Vec<Captured> {
        let mut camera = Camera::new(&mut fastrand::Rng::with_seed(1));
        (camera.habit, camera.packet_len) =
            (habit, self.frames.iter().map(Vec::len).sum::<usize>() / 600);
        let packets = self.frames.iter().zip(&self.kinds).flat_map(|(frame, kind)| {
            camera.set_pattern(kind);
            let at = camera.interval * camera.serial;
            camera.carry(frame).into_iter().map(move |bytes| Captured { at, bytes })
        });
        packets.collect()
    }
}

/// Every second frame refreshes no buffer.
const TWO_LAYERS: &str = "-ts-parameters ts_number_layers=2:ts_target_bitrate=120,200:ts_rate_decimator=2,1:\
                          ts_periodicity=2:ts_layer_id=0,1:ts_layering_mode=2";

static CHAIN: LazyLock<Clip> =
    LazyLock::new(|| Clip::encoded("each frame needs the last", "", 250, &["-"]));
static CLIPS: LazyLock<[Clip; 4]> = LazyLock::new(|| {
    [
        Clip::encoded("each frame needs the last", "-error-resilient default", 70, &["-"]),
        Clip::encoded(
            "every second frame can go",
            &format!("-error-resilient default {TWO_LAYERS}"),
            70,
            &["-", "-n"],
        ),
        Clip::encoded("every second frame leaves only probabilities", TWO_LAYERS, 70, &["-", "-n"]),
        Clip::of_chromium(),
    ]
});

/// The pictures that were right. None may be wrong.
fn right_pictures(clip: &Clip, (name, habit): (&str, Habit), network: Network, seed: u64) -> usize {
    println!("{name}, {}, {network:?}, seed {seed}", clip.name);
    let (right, wrong) = clip.judge.judge(&play(&clip.packed(habit), network, seed));
    assert_eq!(wrong, 0, "beside {right} that are right");
    right
}

#[test]
fn on_a_clean_link_no_habit_costs_a_frame_that_is_needed_and_true_marks_are_still_used() {
    for habit in HABITS {
        let [chain, droppable, probabilities, layered] =
            CLIPS.each_ref().map(|clip| right_pictures(clip, habit, Network::Clean, 1));
        assert_eq!((chain, probabilities), (210, 210), "{}", habit.0);
        assert!(droppable >= 105 && layered >= 52, "{}: {droppable}, {layered}", habit.0);
        if ["libwebrtc", "GStreamer", "LiveKit"].contains(&habit.0) {
            assert!(droppable < 200 && layered < 180, "{}: {droppable}, {layered}", habit.0);
        }
    }
}

#[test]
fn under_loss_that_is_repaired_no_habit_gives_a_wrong_picture_or_stops_the_stream() {
    for habit in HABITS {
        let [chain, _, _, layered] =
            CLIPS.each_ref().map(|clip| right_pictures(clip, habit, Network::Repaired, 1));
        // Such an index cannot say what a hole holds, so the first whole frame that is late costs a key frame.
        let least = if habit.0 == "a base index for each frame" { 10 } else { 40 };
        assert!(chain >= 140 && layered >= least, "{}: {chain}, {layered}", habit.0);
    }
}

proptest! {
    #![proptest_config(cases(60))]

    #[test]
    fn no_habit_gives_a_wrong_picture(habit in 0..HABITS.len(), clip in 0..4usize, repaired: bool, seed in 0..u64::MAX / 2) {
        right_pictures(&CLIPS[clip], HABITS[habit], if repaired { Network::Repaired } else { Network::Unrepaired }, seed);
    }
}

/// A call in which `CHAIN` is sent with a habit.
fn call(habit: Habit, viewer: &str) -> (Sim, Id, Id) {
    let mut sim = Sim::new();
    let (receiver, sender) = (sim.receiver(viewer), sim.silent_sender("nack pli"));
    sim[sender].script = CHAIN.packed(habit).into();
    (sim, sender, receiver)
}

#[test]
fn a_dip_in_a_viewers_rate_takes_no_frame_out_of_linphones_chain() {
    let (mut sim, sender, receiver) = call(LINPHONE, "ccm tmmbr");
    sim.run(ms(2500));
    sim.tell(receiver, tmmbr(60_000, 40));
    sim.run(ms(700));
    sim.tell(receiver, tmmbr(2_000_000, 40));
    sim.run(ms(5000));
    assert_eq!(CHAIN.judge.judge(&sim[receiver].frames()), (76, 0));
    assert_eq!(kinds(&sim[sender].feedback())[0], FeedbackKind::Pli);
}

#[test]
fn max_fr_takes_no_frame_out_of_linphones_chain() {
    let (mut sim, _, receiver) = call(LINPHONE, "a=fmtp:96 max-fr=15");
    sim.run(ms(8000));
    let frames = sim[receiver].frames();
    assert_eq!(CHAIN.judge.judge(&frames), (210, 0));
    assert!(frames.iter().all(|frame| !frame.descriptor.non_reference));
}

#[test]
fn an_sli_for_one_of_linphones_interframes_asks_for_a_key_frame() {
    let (mut sim, sender, receiver) = call(LINPHONE, "nack sli");
    sim.run(ms(1000));
    let picture = sim[receiver].frames()[20].descriptor.picture.unwrap().value as u8 & 0x3F;
    sim.tell(receiver, |media| Feedback::Sli { media, first: 0, number: 60, picture });
    sim.run(ms(100));
    assert_eq!(kinds(&sim[sender].feedback()), [FeedbackKind::Pli]);
}

#[test]
fn pions_stream_arrives_whole_and_in_one_form_of_descriptor() {
    let (mut sim, sender, receiver) = call(PION, "");
    sim.run(ms(8000));
    let frames = sim[receiver].frames();
    assert_eq!((CHAIN.judge.judge(&frames), sim[sender].feedback()), ((210, 0), vec![]));
    // A browser follows either ids or sequence numbers, and cannot change over between key frames.
    assert!(frames.iter().all(|frame| frame.descriptor.picture.is_none()));
}

#[test]
fn a_viewer_that_went_without_frames_which_turn_out_to_be_needed_gets_no_more_until_a_key_frame() {
    let mut sim = Sim::new();
    let (thinned, whole, sender) =
        (sim.receiver(""), sim.receiver(""), sim.silent_sender("ccm fir"));
    sim.cap_layer(thinned, 0);
    sim[sender].camera.set_pattern(Pattern::NEVER_SYNCS);
    let upper_reference =
        CLIPS[3].frames.iter().zip(&CLIPS[3].kinds).find(|(_, kind)| kind.starts_with('1'));
    // The last is marked as of layer 1, and refreshes the buffer that the base layer predicts from.
    for frame in [&CHAIN.frames[0], upper_reference.unwrap().0, &CHAIN.frames[1]] {
        let packets = sim[sender].camera.carry(frame);
        sim.send(sender, &packets);
        sim.run(ms(300));
    }
    assert_eq!((sim[thinned].frames().len(), sim[whole].frames().len()), (1, 3));
    assert_eq!(kinds(&sim[sender].feedback()), [FeedbackKind::Fir]);
}
