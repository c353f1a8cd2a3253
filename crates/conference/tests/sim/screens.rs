//! Screen shares, which are still for long and then move all at once.

use crate::support::*;

#[test]
fn a_share_with_two_layers_in_clumps_arrives_whole_with_nothing_asked() {
    let mut sim = Sim::new();
    let (receiver, sender) =
        (sim.receiver("nack pli"), sim.silent_sender("nack, nack pli, a=content:slides"));
    for (pattern, interval, frames) in [
        ("0", 1000, 5),
        ("0", 5, 3),
        ("0 1y 1 1 1 1", 66, 60),
        ("0", 3500, 2),
        ("1y 1 1 0", 66, 30),
    ] {
        sim[sender].camera.set_pattern(pattern);
        sim[sender].camera.interval = ms(interval);
        // A run of the upper layer begins with a sync frame.
        sim[sender].camera.restart_pattern();
        sim.send_frames(sender, frames);
    }
    assert_eq!((sim[receiver].frames().len(), sim[sender].feedback()), (100, vec![]));
}

#[test]
fn a_viewer_of_a_still_screen_has_a_picture_though_its_key_frame_is_lost_wholly_or_in_part() {
    for (feedback, arriving) in [("nack pli", 0), ("ccm fir", 0), ("nack pli", 7), ("ccm fir", 7)] {
        let mut sim = Sim::new();
        let sender = sim.silent_sender(&format!("{feedback}, a=content:slides"));
        sim.send_frames(sender, 1);
        sim.run(secs(1));
        let (receiver, mut first) = (sim.receiver(""), true);
        // It sends only when asked.
        for _ in 0..40 {
            sim.run(ms(50));
            if sim[sender].camera.key_due {
                let frame = sim[sender].camera.frame();
                sim.send(sender, &frame[..if std::mem::take(&mut first) { arriving } else { 8 }]);
            }
        }
        assert!(
            sim[receiver].frames_despite_loss().iter().any(|frame| frame.key),
            "{feedback}, {arriving}"
        );
    }
}
