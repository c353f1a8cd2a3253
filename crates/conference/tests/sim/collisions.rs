//! Legs that send under one SSRC (RFC 3550 section 8.2).

use crate::support::*;

const FIXED: Ssrc = Ssrc(1234);

fn names(peer: &Peer, ssrc: Ssrc) -> bool {
    peer.rtp.iter().any(|packet| packet.rtp().csrc == Some(ssrc))
}

#[test]
fn no_leg_is_sent_as_a_csrc_an_ssrc_that_it_has_declared_sent_under_or_reported_under() {
    let mut sim = Sim::new();
    let first = sim.sender("ccm fir");
    sim[first].camera.ssrc = FIXED;
    let declaring = sim.join(&video("recvonly", "a=ssrc:1234 cname:x"));
    let (sending, reporting, other) =
        (sim.join(&video("sendrecv", "")), sim.receiver(""), sim.receiver(""));
    sim.run(secs(1));
    sim[sending].camera.ssrc = FIXED;
    sim.send_frames(sending, 1);
    sim.report_as(reporting, FIXED);
    for id in [sending, reporting] {
        sim[id].rtp.clear();
    }
    sim.run(secs(1));
    for id in [declaring, sending, reporting] {
        assert!(!names(&sim[id], FIXED) && sim[id].frames().len() >= 59);
    }
    assert!(names(&sim[other], FIXED));
}

#[test]
fn a_slot_that_is_made_anew_still_avoids_its_legs_ssrc() {
    let secure = |tag_bits| {
        let key = format!("a=crypto:1 AES_CM_128_HMAC_SHA1_{tag_bits} inline:{:040}", 0);
        video("recvonly", &key).replace("RTP/AVPF", "RTP/SAVPF")
    };
    let mut sim = Sim::new();
    let (sender, receiver) = (sim.sender("ccm fir"), sim.join(&secure(80)));
    sim[sender].camera.ssrc = FIXED;
    sim[receiver].assembles = false;
    sim.report_as(receiver, FIXED);
    sim.run(secs(1));
    sim.reoffer(receiver, &secure(32));
    sim[receiver].restart_decoder();
    sim[receiver].rtp.clear();
    sim.run(secs(1));
    assert!(!sim[receiver].rtp.is_empty() && !names(&sim[receiver], FIXED));
}

#[test]
fn a_viewer_goes_on_when_a_sender_changes_only_its_ssrc() {
    for frames_before_bye in [None, Some(0), Some(2)] {
        let mut sim = Sim::new();
        let (receiver, sender) = (sim.receiver(""), sim.silent_sender(""));
        sim.send_frames(sender, 30);
        let old = std::mem::replace(&mut sim[sender].camera.ssrc, FIXED);
        sim.send_frames(sender, frames_before_bye.unwrap_or(0));
        if frames_before_bye.is_some() {
            sim.send_rtcp(sender, &[Packet::Bye { ssrcs: vec![old] }]);
        }
        sim.send_frames(sender, 150);
        assert_eq!(sim[receiver].frames().len(), sim[sender].camera.serial as usize);
        assert_eq!((sim.source(sender).encodings[0].ssrc, sim[sender].exit), (FIXED.0, None));
    }
}
