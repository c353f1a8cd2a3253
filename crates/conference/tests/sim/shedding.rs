//! An overloaded thread gives up video by degrees, and never audio.

use trestle_conference::Pressure;
use trestle_conference::view::Restraint;

use crate::support::*;

#[test]
fn each_step_of_pressure_sheds_a_little_more_and_all_of_it_comes_back() {
    let mut sim = Sim::new();
    let sender = sim.sender(ALL_FEEDBACK);
    let viewers: Vec<_> = (0..8).map(|_| sim.receiver(ALL_FEEDBACK)).collect();
    sim.run(ms(2000));
    let mut frames_under = |pressure| {
        sim.call(sender, |conference, io| conference.shed(pressure, io));
        sim.run(ms(1000));
        viewers.iter().for_each(|id| drop(sim[*id].frames()));
        sim.run(sim[sender].camera.interval * 32);
        let frames: usize = viewers.iter().map(|id| sim[*id].frames().len()).sum();
        let asked = kinds(&sim[sender].feedback());
        (frames, sim.slot(viewers[0]).limited_by, asked)
    };
    assert_eq!(frames_under(Pressure::NONE).0, 8 * 32);
    for (steps, frames) in
        [(1, 7 * 32 + 16), (4, 4 * 32 + 4 * 16), (8, 8 * 16), (16, 8 * 8), (28, 4 * 8)]
    {
        let (sent, _, asked) = frames_under(Pressure::NONE.stepped(steps));
        assert_eq!((sent, asked), (frames, vec![]), "at {steps} steps");
    }
    assert_eq!(frames_under(Pressure::FULL), (0, Some(Restraint::Overload), vec![]));
    assert_eq!(frames_under(Pressure::NONE), (8 * 32, None, vec![FeedbackKind::Fir]));
}

#[test]
fn audio_is_whole_under_full_pressure() {
    let mut sim = Sim::new();
    let (listener, speaker) = (sim.join(&opus("recvonly")), sim.join(&opus("sendonly")));
    sim.call(listener, |conference, io| conference.shed(Pressure::FULL, io));
    for number in 0..50u8 {
        sim.send(speaker, [&vec![0x80, 111, 0, number, 0, 0, number, 0, 0, 0, 0, 7, 0xFC, number]]);
        sim.run(ms(20));
    }
    assert_eq!(sim[listener].rtp.len(), 50);
}
