//! Sound as telephones and gateways send it, and as they need it.

use crate::support::*;

fn payload_lengths(peer: &Peer) -> Vec<usize> {
    peer.rtp.iter().map(|packet| packet.rtp().payload.len()).collect()
}

#[test]
fn a_caller_with_nobody_to_hear_is_sent_silence_and_then_the_partner_under_the_same_numbers() {
    let mut sim = Sim::new();
    let (caller, browser) = (sim.join(&pcmu("")), sim.viewer("", 1));
    sim.run(secs(16));
    let (partner, mut feed) = (sim.join(&pcmu("a=sendonly")), Feed::new(0, 7));
    for (muted, packets) in [(false, 50), (true, 600), (false, 50)] {
        sim.mute(partner, muted);
        sim.speak(partner, &mut feed, 20, packets);
        // It pauses without a word.
        sim.run(secs(7));
    }
    let (peer, silence) = (&sim[caller], [0xFF; 160]);
    let spoken = peer.rtp.iter().filter(|packet| packet.rtp().payload != silence).count();
    assert!(
        spoken == 100 && peer.rtp.len() >= 108 && peer.has_unbroken_numbers(),
        "{spoken} of {}",
        peer.rtp.len()
    );
    for (pair, ticks) in peer.rtp.windows(2).zip(peer.timestamp_steps()) {
        let gap = pair[1].at - pair[0].at;
        assert!(
            gap <= secs(6) && (gap.as_millis() as i32 - ticks / 8).abs() <= 20,
            "{gap:?}, {ticks}"
        );
    }
    assert!(sim.passages(browser, secs(0), secs(16)).iter().all(|passage| passage.size < 150));
}

#[test]
fn the_silence_of_each_codec_is_silent_to_ffmpeg() {
    for (codec, input) in [("0", "-f mulaw -ar 8000"), ("8", "-f alaw -ar 8000"), ("9", "-f g722")]
    {
        let mut sim = Sim::new();
        let caller = sim.join(&format!("m=audio 5002 RTP/AVP {codec}\n"));
        sim.run(secs(21));
        let octal = sim[caller]
            .rtp
            .iter()
            .flat_map(|packet| packet.rtp().payload)
            .map(|byte| format!("\\{byte:o}"));
        let (samples, _) = Tools::new().run(&format!(
            "printf '{}' | ffmpeg -v error {input} -i - -f s16le -",
            String::from_iter(octal)
        ));
        let peak = samples.chunks(2).map(|pair| i16::from_le_bytes([pair[0], pair[1]]).abs()).max();
        assert!(samples.len() >= 1280 && peak <= Some(16), "{codec}: {peak:?}");
    }
}

#[test]
fn no_packet_is_longer_than_a_receivers_maxptime() {
    for (speakers, sent, longest) in
        [(1, 60, 20), (1, 20, 10), (2, 20, 10), (2, 60, 20), (1, 30, 40)]
    {
        let mut sim = Sim::new();
        let phone = sim.join(&pcmu(&format!("a=recvonly\na=maxptime:{longest}")));
        let mut speakers = Vec::from_iter(
            (0..speakers).map(|n| (sim.join(&pcmu("a=sendonly")), Feed::new(0, 7 + n))),
        );
        for _ in 0..3000 / sent {
            for (id, feed) in &mut speakers {
                sim.send(*id, [&feed.packet(8 * sent, false, &vec![0x20; 8 * sent as usize])]);
            }
            sim.run(ms(sent.into()));
        }
        let lengths = payload_lengths(&sim[phone]);
        let (most, total) = (lengths.iter().max().unwrap() / 8, lengths.iter().sum::<usize>() / 8);
        assert!(
            most <= longest && (2900..3100).contains(&total),
            "{sent} to {longest}: {most}, {total}"
        );
        assert!(sim[phone].has_unbroken_numbers());
        assert!(
            sim[phone]
                .timestamp_steps()
                .iter()
                .zip(lengths)
                .skip(4)
                .all(|(step, len)| *step as usize == len)
        );
    }
}

#[test]
fn one_long_packet_does_not_have_a_voice_transcoded_for_good() {
    let mut sim = Sim::new();
    let phone = sim.join(&pcmu("a=recvonly\na=maxptime:20"));
    let (speaker, mut feed) = (sim.join(&pcmu("a=sendonly")), Feed::new(0, 7));
    sim.speak(speaker, &mut feed, 40, 1);
    // The mixer makes packets of 20 ms.
    sim.speak(speaker, &mut feed, 10, 200);
    assert_eq!(payload_lengths(&sim[phone]).last(), Some(&160));
    sim.speak(speaker, &mut feed, 10, 1000);
    assert_eq!(payload_lengths(&sim[phone]).last(), Some(&80));
}

#[test]
fn dtmf_reaches_no_listener_leaves_no_hole_and_is_no_loss() {
    let mut sim = Sim::new();
    let with_events = "m=audio 5002 RTP/AVP 0 101\na=rtpmap:101 telephone-event/8000\n";
    let (listener, phone, mut feed) =
        (sim.join(with_events), sim.join(with_events), Feed::new(0, 7));
    let mut own_stream = Feed::new(101, 8);
    for digit in 0..5 {
        // Before any voice too, and under an SSRC of its own.
        sim.send(phone, &[(); 6].map(|()| own_stream.packet(0, false, &[digit, 10, 1, 64])));
        sim.speak(phone, &mut feed, 20, 10);
        feed.0.payload_type = 101;
        sim.send(phone, &[(); 6].map(|()| feed.packet(0, false, &[digit, 10, 1, 64])));
        feed.0.payload_type = 0;
    }
    assert_eq!(payload_lengths(&sim[listener]), [160; 50]);
    assert!(sim[listener].has_unbroken_numbers() && sim[listener].timestamp_steps() == [160; 49]);
    assert_eq!(sim.source(phone).encodings[0].packets_lost, 0);
}

#[test]
fn comfort_noise_keeps_a_leg_alive_and_the_next_word_is_whole() {
    let mut sim = Sim::new();
    let (listener, phone, mut feed) = (
        sim.join(&pcmu("a=recvonly")),
        sim.join("m=audio 5002 RTP/AVP 0 13\na=sendonly\n"),
        Feed::new(0, 7),
    );
    sim.speak(phone, &mut feed, 20, 50);
    feed.0.payload_type = 13;
    for _ in 0..70 {
        sim.send(phone, [&feed.packet(16_000, false, &[0x40])]);
        sim.run(secs(2));
    }
    feed.0.payload_type = 0;
    sim.speak(phone, &mut feed, 20, 50);
    let spoken = sim[listener].rtp.iter().filter(|packet| packet.rtp().payload == [0x20; 160]);
    assert_eq!((spoken.count(), sim.source(phone).encodings[0].packets_lost), (100, 0));
    assert!(sim[listener].has_unbroken_numbers());
}

#[test]
fn one_packet_with_timestamp_zero_moves_no_listeners_clock() {
    let mut sim = Sim::new();
    let (listener, phone, mut feed) =
        (sim.join(&pcmu("a=recvonly")), sim.join(&pcmu("a=sendonly")), Feed::new(0, 7));
    for _ in 0..3 {
        sim.speak(phone, &mut feed, 20, 49);
        let mut stray = feed.packet(160, true, &[0x20; 160]);
        stray[4..8].fill(0);
        sim.send(phone, [&stray]);
        sim.run(ms(20));
    }
    assert_eq!(sim[listener].timestamp_steps(), [160; 149]);
}

#[test]
fn packets_that_share_a_timestamp_are_forwarded_back_to_back() {
    let mut sim = Sim::new();
    let (listener, phone, mut feed) =
        (sim.join(&pcmu("a=recvonly")), sim.join(&pcmu("a=sendonly")), Feed::new(0, 7));
    for _ in 0..10 {
        sim.send(
            phone,
            &[feed.packet(1600, false, &[0x20; 1400]), feed.packet(0, false, &[0x20; 200])],
        );
        sim.run(ms(200));
    }
    assert_eq!(sim[listener].timestamp_steps(), [1400, 200].repeat(10)[..19]);
}

#[test]
fn any_codec_of_the_answer_is_heard_at_any_time_under_its_own_number() {
    let mut sim = Sim::new();
    let (listener, phone) = (
        sim.join("m=audio 5002 RTP/AVP 9 0 8\na=recvonly\n"),
        sim.join("m=audio 5002 RTP/AVP 9 0 8\na=sendonly\n"),
    );
    let mut feed = Feed::new(9, 7);
    for payload_type in [9, 0, 8, 9] {
        feed.0.payload_type = payload_type;
        sim.speak(phone, &mut feed, 20, 10);
    }
    sim.reoffer(phone, "m=audio 5002 RTP/AVP 0 9\na=sendonly\n");
    sim.speak(phone, &mut feed, 20, 10);
    let types = sim[listener].rtp.iter().map(|packet| packet.rtp().header.payload_type);
    assert_eq!(Vec::from_iter(types), [9, 0, 8, 9, 9].map(|number| [number; 10]).concat());
}

#[test]
fn a_new_offer_may_change_every_codec_or_only_its_number() {
    let mut sim = Sim::new();
    let (phone, other) =
        (sim.join("m=audio 5002 RTP/AVP 0 101\n"), sim.join("m=audio 5002 RTP/AVP 0 8\n"));
    let (mut own, mut theirs) = (Feed::new(0, 7), Feed::new(8, 8));
    for (media, number) in [("8 96\na=rtpmap:8 PCMA/8000", 8), ("102\na=rtpmap:102 PCMA/8000", 102)]
    {
        sim.reoffer(phone, &format!("m=audio 5002 RTP/AVP {media}\n"));
        own.0.payload_type = number;
        sim.speak(phone, &mut own, 20, 10);
        sim.speak(other, &mut theirs, 20, 10);
        let types = |id| {
            Vec::from_iter(
                sim[id].rtp.iter().rev().take(10).map(|packet| packet.rtp().header.payload_type),
            )
        };
        assert_eq!((types(phone), types(other)), (vec![number; 10], vec![8; 10]));
        assert_eq!(sim[phone].agreement.answer.media[0].formats.len(), 1);
    }
}

#[test]
fn a_stray_first_packet_delays_a_voice_by_two_packets_at_most() {
    for behind in [50, 2000, 20_000] {
        let mut sim = Sim::new();
        let (listener, phone, mut feed) =
            (sim.join(&pcmu("a=recvonly")), sim.join(&pcmu("a=sendonly")), Feed::new(0, 7));
        sim.speak(phone, &mut feed, 20, 1);
        feed.0.sequence_number -= behind;
        sim.speak(phone, &mut feed, 20, 10);
        assert!(sim[listener].rtp.len() >= 10, "{behind}: {}", sim[listener].rtp.len());
    }
}
