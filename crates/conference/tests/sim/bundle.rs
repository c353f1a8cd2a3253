//! A browser's m-lines in one session: telling streams apart, RTX, and transport-wide feedback.

use trestle_conference::Metric;
use trestle_conference::events::Event;
use trestle_wire::rtcp::{ReportBlock, TransportFeedback};
use trestle_wire::rtp::{Head, Header};

use crate::audio::audio_packet;
use crate::support::*;

const MID: u8 = 4;
const COUNT: u8 = 3;

/// A WebRTC offer with these m-lines, each `v` or `a` and then a direction.
fn bundle(lines: &[&str]) -> String {
    let line = |(mid, line): (usize, &&str)| {
        let formats = match &line[..1] {
            "v" => {
                "video 9 UDP/TLS/RTP/SAVPF 96 97\na=rtpmap:96 VP8/90000\na=rtpmap:97 rtx/90000\na=fmtp:97 apt=96\na=rtcp-fb:96 nack\na=rtcp-fb:96 ccm fir\na=rtcp-fb:96 nack pli"
            }
            _ => "audio 9 UDP/TLS/RTP/SAVPF 111\na=rtpmap:111 opus/48000/2",
        };
        format!(
            "m={formats}\na=rtcp-fb:* transport-cc\na=mid:{mid}\na={}\na=extmap:{MID} urn:ietf:params:rtp-hdrext:sdes:mid\n\
             a=extmap:{COUNT} http://www.ietf.org/id/draft-holmer-rmcat-transport-wide-cc-extensions-01\n",
            &line[2..]
        )
    };
    let mids: Vec<_> = (0..lines.len()).map(|mid| mid.to_string()).collect();
    format!(
        "a=group:BUNDLE {}\n{}",
        mids.join(" "),
        lines.iter().enumerate().map(line).collect::<String>()
    )
}

fn packet(header: Header, extensions: &[(u8, &[u8])], payload: &[u8]) -> Vec<u8> {
    let mut head = Head::new();
    header.write(None, extensions, false, &mut head);
    [&head[..], payload].concat()
}

fn as_resend(original: &[u8], sequence_number: u16) -> Vec<u8> {
    let rtp::Packet { header, payload, .. } = rtp::Packet::parse(original).unwrap();
    let resend = Header { payload_type: 97, ssrc: Ssrc(555), sequence_number, ..header };
    packet(resend, &[], &[&header.sequence_number.to_be_bytes(), payload].concat())
}

#[test]
fn streams_are_told_apart_by_mid_and_then_by_ssrc_or_else_by_payload_type() {
    for labelled in [true, false] {
        let mut sim = Sim::new();
        let sender = sim.join(&bundle(&["a sendonly", "v sendonly", "v sendonly"]));
        let mut cameras = [(); 2].map(|()| Camera::new(&mut sim.rng));
        for round in 0..2 {
            for (camera, mid) in cameras.iter_mut().zip(["2", "1"]) {
                camera.extensions =
                    Vec::from_iter((labelled && round == 0).then(|| (MID, mid.into())));
                sim.send(sender, &camera.frame());
            }
            sim.send(sender, [&audio_packet(7, 111, 960, round)]);
        }
        let seen: Vec<_> = sim
            .view(sender)
            .sources
            .iter()
            .map(|s| (s.encodings[0].ssrc, s.encodings[0].packets))
            .collect();
        let [first, second] = cameras.map(|camera| (camera.ssrc.0, 12));
        assert_eq!(seen, if labelled { [(7, 2), second, first] } else { [(7, 2), first, second] });
    }
}

#[test]
fn a_senders_rtx_mends_a_hole_and_its_probes_change_nothing() {
    let mut sim = Sim::new();
    let (receiver, sender) = (sim.receiver(""), sim.join(&bundle(&["v sendonly"])));
    let old = sim.next_frame(sender);
    sim.send(sender, &old);
    sim.send_frames(sender, 99);
    let mut frame = sim.next_frame(sender);
    let lost = frame.remove(1);
    sim.send(sender, &frame);
    sim.send(sender, [&as_resend(&lost, 1), &as_resend(&lost, 2)]);
    sim.run(ms(2000));
    sim.send(sender, [&as_resend(&old[0], 3), &as_resend(&old[1], 4)]);
    sim.send_frames(sender, 1);
    assert_eq!(sim[receiver].frames().len(), 102);
    assert_eq!(sim.source(sender).encodings[0].packets_lost, 1);
}

#[test]
fn resends_go_as_rtx_and_each_ssrc_names_its_mid_until_it_is_reported_on() {
    let mut sim = Sim::new();
    let (receiver, sender) = (sim.join(&bundle(&["v recvonly"])), sim.silent_sender(""));
    sim[receiver].assembles = false;
    let (slot, resends) = sim[receiver].agreement.answer.media[0].resend_groups[0];
    let mut named = Vec::new();
    for reported in [slot, resends, Ssrc(0)] {
        sim.send_frames(sender, 1);
        let first = sim[receiver].rtp.last().unwrap().clone();
        sim.tell(receiver, |media| Feedback::Nack { media, lost: vec![first.number()] });
        let (first, again) = (first.rtp(), sim[receiver].rtp.last().unwrap().rtp());
        assert_eq!(
            (again.header.ssrc, again.header.payload_type, again.header.timestamp),
            (resends, 97, first.header.timestamp)
        );
        assert_eq!(
            again.payload,
            [&first.header.sequence_number.to_be_bytes(), first.payload].concat()
        );
        named.push([first, again].map(|packet| packet.extensions.get(MID) == Some(b"0")));
        let blocks = vec![ReportBlock { ssrc: reported, ..<_>::default() }];
        sim.send_rtcp(receiver, &[Packet::Report { ssrc: ME, sender_info: None, blocks }]);
    }
    assert_eq!(named, [[true, true], [false, true], [false, false]]);
    let numbers =
        sim[receiver].rtp.iter().map(|packet| packet.rtp().extensions.get(COUNT).unwrap()[1]);
    assert!(numbers.eq(0..19));
}

/// The arrival times that a sender has been told, in ms, by transport-wide number.
fn arrivals(sim: &mut Sim, sender: Id) -> Vec<(u16, u64)> {
    let mut told = std::collections::BTreeMap::new();
    for (_, message) in sim[sender].feedback() {
        let Feedback::Transport(TransportFeedback { base, reference_time, deltas, .. }) = message
        else {
            continue;
        };
        let mut ticks = i64::from(reference_time) * 256;
        for (offset, delta) in
            (0..).zip(deltas).filter_map(|(offset, delta)| Some((offset, delta?)))
        {
            ticks += i64::from(delta);
            told.insert(base.wrapping_add(offset), ticks as u64 / 4);
        }
    }
    told.into_iter().collect()
}

#[test]
fn transport_feedback_covers_every_packet_probes_and_strangers_included() {
    let mut sim = Sim::new();
    let sender = sim.join(&bundle(&["a sendonly", "v sendonly"]));
    // Audio, a probe on SSRC 0, RTX that belongs to nothing, and a type that was never agreed.
    let kinds = [(7, 111, &b"opus"[..]), (0, 96, b""), (555, 97, b"\0\0old"), (9, 50, b"?")];
    let mut expected = Vec::new();
    // Some are lost and some overtaken, across the wrap, with a pause too long for one delta.
    let numbers = (65_000..=65_535).chain(0..500u16).filter(|number| number % 97 != 0);
    let mut numbers: Vec<_> = numbers.collect();
    (10..1000).step_by(50).for_each(|at| numbers.swap(at, at + 3));
    for (step, number) in numbers.into_iter().enumerate() {
        let (ssrc, payload_type, payload) = kinds[step % 4];
        let header = Header {
            ssrc: Ssrc(ssrc),
            payload_type,
            sequence_number: step as u16 / 4,
            ..<_>::default()
        };
        sim.send(sender, [&packet(header, &[(COUNT, &number.to_be_bytes())], payload)]);
        expected.push((number, sim.elapsed().as_millis() as u64));
        let pause = if step == 700 { 20_000 } else { sim.rng.u64(0..8).pow(2) };
        sim.run(ms(pause));
    }
    sim.run(ms(100));
    expected.sort_unstable();
    assert_eq!(arrivals(&mut sim, sender), expected);

    let sent = sim.count(Metric::Sent(FeedbackKind::Transport));
    assert_eq!(
        crate::dissection::dissect(&sim[sender], "rtcp.rtpfb.fmt==15 && !_ws.malformed", "pt").len()
            as u64,
        sent
    );
    let bases =
        crate::dissection::dissect(&sim[sender], "rtcp.rtpfb.fmt==15", "rtpfb.transportcc.baseseq");
    assert_eq!(bases[0], "65000");
}

#[test]
fn voices_sit_beside_their_faces() {
    let mut sim = Sim::new();
    let viewer = sim.join(&bundle(&["v recvonly", "v recvonly", "a recvonly", "a recvonly"]));
    let people = [(); 2].map(|()| sim.join(&bundle(&["v sendonly", "a sendonly"])));
    sim.pin(viewer, people[1]);
    let seats: Vec<_> =
        sim.view(viewer).slots.into_iter().map(|slot| slot.source.unwrap()).collect();
    assert_eq!(seats, ["leg2-0", "leg1-0", "leg2-1", "leg1-1"]);
    let streams =
        sim[viewer].agreement.answer.media.iter().map(|media| &media.msid.as_ref().unwrap()[..6]);
    assert!(streams.eq(["slot-0", "slot-1", "slot-0", "slot-1"]));
}

#[test]
fn a_muted_source_gives_up_its_slot_and_the_host_hears_of_each_step() {
    let mut sim = Sim::new();
    let (sender, receiver) = sim.call_between("ccm fir", "");
    let leg = sim[sender].leg;
    sim[receiver].events.clear();
    for (muted, frames) in [(true, 0), (false, 30)] {
        sim.call(sender, |conference, io| conference.mute(leg, 0, muted, io)).unwrap();
        sim.run(ms(1000));
        assert_eq!(sim[receiver].frames().len(), frames);
        let Some(Event::Sources { sources, .. }) = sim[sender].events.last() else {
            panic!("no event")
        };
        assert_eq!((sources[0].muted, sources[0].live), (muted, !muted));
    }
    let step = |event: &Event| match event {
        Event::Slot { seat, .. } => {
            format!("{:?} {}", seat.state, seat.showing.as_deref().unwrap_or("-"))
        }
        other => panic!("{other:?}"),
    };
    assert_eq!(
        Vec::from_iter(sim[receiver].events.iter().map(step)),
        ["Empty -", "Switching -", "Forwarding leg1-0"]
    );
}

#[test]
fn a_browser_leg_is_ended_by_its_transport_and_not_by_silence_or_bye() {
    let mut sim = Sim::new();
    let leg = sim.join(&bundle(&["v sendrecv"]));
    sim.send_rtcp(leg, &[Packet::Bye { ssrcs: vec![ME] }]);
    sim.run(ms(600_000));
    assert_eq!(sim[leg].exit, None);
}

#[test]
fn a_browser_that_let_a_fir_pass_is_sent_a_pli() {
    let mut sim = Sim::new();
    let sender = sim.join(&bundle(&["v sendonly"]));
    sim.send_frames(sender, 3);
    sim[sender].camera.obeys = false;
    sim.receiver("");
    sim.send_frames(sender, 60);
    assert_eq!(
        kinds(&sim[sender].feedback()),
        [FeedbackKind::Fir, FeedbackKind::Pli, FeedbackKind::Fir]
    );
}

#[test]
fn a_frame_whose_first_packets_are_a_byte_short_is_padded_into_one_train() {
    let mut sim = Sim::new();
    let (browser, plain) = (sim.join(&bundle(&["v recvonly"])), sim.receiver(""));
    let sender = sim.silent_sender("");
    let mut frame = sim.next_frame(sender);
    frame[..3].iter_mut().for_each(|packet| _ = packet.pop());
    sim.send(sender, &frame);
    let lengths = |id: Id| {
        std::collections::HashSet::<_>::from_iter(sim[id].rtp.iter().map(|p| p.bytes.len())).len()
    };
    assert_eq!((lengths(browser), lengths(plain)), (1, 2));
    assert_eq!(sim[browser].frames()[0].data, sim[plain].frames()[0].data);
}
