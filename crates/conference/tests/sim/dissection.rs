//! tshark reads every kind of RTCP that the bridge sends, and finds the values that were meant.

use std::process::Command;

use trestle_endpoint::capture::{self, Captured};
use trestle_wire::rtcp::TradeOff;

use crate::support::*;

/// The `fields` of each datagram that matches `filter`.
pub(crate) fn dissect(peer: &Peer, filter: &str, fields: &str) -> Vec<String> {
    let datagrams = peer
        .rtcp
        .iter()
        .map(|datagram| Captured { at: datagram.at, bytes: datagram.bytes.clone() });
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, capture::write(&datagrams.collect::<Vec<_>>(), 5005).unwrap()).unwrap();
    let output = Command::new("tshark")
        .args([
            "-n",
            "-d",
            "udp.port==5005,rtcp",
            "-T",
            "fields",
            "-E",
            "separator=/s",
            "-Y",
            filter,
            "-r",
        ])
        .arg(file.path())
        .args(fields.split(' ').flat_map(|field| ["-e".to_owned(), format!("rtcp.{field}")]))
        .output()
        .expect("tshark is installed");
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap().lines().map(str::to_owned).collect()
}

#[test]
fn tshark_finds_the_values_that_were_meant() {
    let mut sim = Sim::slowest();
    let receiver = sim.join(&video("recvonly", ALL_FEEDBACK).repeat(2));
    let sender = sim.silent_sender(&format!("{ALL_FEEDBACK}, ack rpsi, a=rtcp-xr:rcvr-rtt=all"));
    let camera = &mut sim[sender].camera;
    (camera.ssrc, camera.sequence_number, camera.picture) = (Ssrc(0xAABB_CCDD), 999, 0x1233);
    camera.set_pattern(Pattern::NEVER_SYNCS);
    sim.send_frames(sender, 20);
    let by_remb = sim.sender("goog-remb, ccm vbcm 5");
    sim[by_remb].camera.ssrc = Ssrc(0x1122_3344);

    let frame = sim.next_frame(sender);
    sim.send(sender, [&frame[0], &frame[2], &frame[4], &frame[5], &frame[6], &frame[7]]);
    sim.run(ms(30));
    sim.send(sender, [&frame[1], &frame[3]]);
    sim.send_rtcp(
        sender,
        &[Packet::ReferenceTime { ssrc: Ssrc(0xAABB_CCDD), time: NtpTime(0x1234_5678_9ABC_DEF0) }],
    );
    sim[sender].camera.next_frame = Some(sim.elapsed());
    let (own, slot, other) = (
        sim[sender].agreement.terms.lines[0].as_ref().unwrap().ssrc.0,
        sim.ssrc(receiver).0,
        Ssrc(sim.view(receiver).slots[1].ssrc),
    );
    let steps: [&dyn Fn(&mut Sim); 8] = [
        &|sim| sim.tell(receiver, fir(200)),
        &|sim| sim.tell(receiver, pli),
        &|sim| sim.cap_layer(receiver, 0),
        &|sim| sim.cap_layer(receiver, None),
        &|sim| {
            sim.tell(receiver, |ssrc| Feedback::Tstr(TradeOff { ssrc, number: 0x42, index: 0x1B }))
        },
        &|sim| sim.tell(receiver, tmmbr(4_000_000, 40)),
        &|sim| {
            sim.send_in(
                receiver,
                1,
                compound(&[Packet::Feedback { sender: ME, message: tmmbr(3_000_000, 40)(other) }]),
            )
        },
        &|sim| {
            sim.send_in(
                receiver,
                1,
                compound(&[Packet::Feedback { sender: ME, message: fir(1)(other) }]),
            )
        },
    ];
    for step in steps {
        step(&mut sim);
        sim.run(ms(700));
    }
    sim.leave(receiver);
    sim.run(ms(10));

    let (cname, ntp) = (&sim[receiver].agreement.terms.cname, Sim::EPOCH.0 >> 32);
    let tmmbr = "rtpfb.tmmbr.fci.ssrc rtpfb.tmmbr.fci.exp rtpfb.tmmbr.fci.mantissa rtpfb.tmmbr.fci.measuredoverhead";
    for (peer, filter, fields, expected) in [
        (
            sender,
            "rtcp.rtpfb.fmt==1",
            "mediassrc rtpfb.nack_pid rtpfb.nack_blp",
            "0xaabbccdd 1101,1103 0x0002".to_owned(),
        ),
        (
            sender,
            "rtcp.psfb.fmt==1",
            "senderssrc mediassrc",
            format!("{own:#010x},{own:#010x},{own:#010x} 0xaabbccdd"),
        ),
        (sender, "rtcp.psfb.fmt==3", "mediassrc fci", "0xaabbccdd 00609234".into()),
        (sender, "rtcp.psfb.fmt==4", "psfb.fir.fci.ssrc psfb.fir.fci.csn", "0xaabbccdd 1".into()),
        (sender, "rtcp.psfb.fmt==5", "fci", "aabbccdd0100001b".into()),
        (sender, "rtcp.psfb.fmt==10", "fci", "aabbccdd01e0000002000000".into()),
        (sender, "rtcp.rtpfb.fmt==3", tmmbr, "0xaabbccdd 5 125000 40".into()),
        (
            sender,
            "rtcp.ssrc.ext_high==1107",
            "ssrc.cum_nr ssrc.fraction",
            format!("2 {}", 2 * 256 / 32),
        ),
        (sender, "rtcp.xr.bt==5", "xr.bt xr.lrr", format!("4,5 {}", 0x5678_9ABC)),
        (
            by_remb,
            "rtcp.psfb.fmt==15",
            "psfb.remb.fci.ssrc psfb.remb.fci.br_exp psfb.remb.fci.br_mantissa",
            // Less the headers, since REMB counts payload.
            "0x11223344 4 184551".into(),
        ),
        (by_remb, "rtcp.psfb.fmt==7", "fci", "112233440160000305018000".into()),
        (receiver, "rtcp.rtpfb.fmt==4", tmmbr, "0x00000001 5 125000 40".into()),
        (receiver, "rtcp.psfb.fmt==6", "fci", "000000014200001b".into()),
        (
            receiver,
            "rtcp.pt==200",
            "senderssrc timestamp.ntp.msw sender.packetcount sender.octetcount sdes.text",
            format!("{slot:#010x} {ntp} 76 76000 {cname}"),
        ),
        (
            receiver,
            "rtcp.pt==203",
            "pt ssrc.identifier",
            format!("201,202,203 {slot:#010x},{slot:#010x}"),
        ),
    ] {
        assert_eq!(dissect(&sim[peer], filter, fields).first(), Some(&expected), "{filter}");
    }
    for peer in [sender, by_remb, receiver] {
        assert!(
            dissect(&sim[peer], "_ws.malformed || _ws.expert.severity >= warning || !rtcp", "pt")
                .is_empty()
        );
    }
}
