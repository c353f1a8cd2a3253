//! RTP headers and extensions, RED, recovery from parity, and pcap files.
#![no_main]

use trestle_endpoint::capture;
use trestle_fuzz::{input, seeds};
use trestle_wire::fec::{self, Decoder, red};
use trestle_wire::rtp::{self, Head, Packet};

libfuzzer_sys::fuzz_target!(init: seeds::plant(seeds()), |input: &[u8]| {
    if let Ok(datagrams) = capture::read(input) {
        capture::streams(&datagrams, 96);
    }
    let datagrams: Vec<_> = input::packets(input).collect();
    datagrams.iter().for_each(|datagram| read(datagram));
    recover_from_anything(&datagrams);
    recover_what_was_protected(&datagrams);
});

fn seeds() -> Vec<Vec<u8>> {
    let mut captured = seeds::captured();
    captured.iter_mut().for_each(|datagram| datagram.truncate(80));
    let runs = captured.chunks(4).step_by(40).map(|run| {
        let mut parity = Vec::new();
        fec::protect(run.iter().map(Vec::as_slice), &mut parity);
        seeds::framed(run[1..].iter().chain([&parity]))
    });
    let one = capture::Captured { at: <_>::default(), bytes: captured[0].clone() };
    runs.chain([capture::write(&[one], 5000).unwrap()]).collect()
}

fn read(datagram: &[u8]) {
    let header_len = rtp::header_len(datagram);
    let Ok(packet) = Packet::parse(datagram) else { return };
    // SRTP finds the payload by the one, and everything else by the other.
    assert_eq!(header_len, Some(packet.payload.as_ptr().addr() - datagram.as_ptr().addr()));

    let fits = |(id, value): &(u8, &[u8])| (1..=14).contains(id) && (1..=16).contains(&value.len());
    let extensions: Vec<_> = packet.extensions.filter(fits).take(4).collect();
    let mut head = Head::new();
    packet.header.write(packet.csrc, &extensions, false, &mut head);
    let again = Packet::parse(&head).unwrap();
    assert_eq!((again.header, again.csrc), (packet.header, packet.csrc));
    assert!(again.extensions.eq(extensions));

    let mut copy = datagram.to_vec();
    if let Some((id, _)) = packet.extensions.last() {
        rtp::blank_extension(&mut copy, id);
        assert_eq!(Packet::parse(&copy).unwrap().payload, packet.payload);
    }
    if let Ok(primary) = red::split(packet.payload, |_| {}) {
        red::unwrap(datagram, &mut copy).unwrap();
        let inner = Packet::parse(&copy).unwrap();
        assert_eq!(
            (inner.header.payload_type, inner.payload),
            (primary.payload_type, primary.data)
        );
    }
}

/// What is not RTP is taken for the payload of a parity packet.
fn recover_from_anything(datagrams: &[&[u8]]) {
    let (mut decoder, mut unused) = (Decoder::new(<_>::default()), 0);
    for datagram in datagrams {
        match datagram {
            [0x80..=0xFF, ..] => decoder.add_media(datagram),
            _ => unused += usize::from(decoder.add_parity(datagram).is_ok()),
        }
        while decoder.recover().is_some() {
            unused = unused.checked_sub(1).expect("a parity packet recovers at most one");
        }
    }
}

/// Numbers the packets as one stream, and loses the first.
fn recover_what_was_protected(datagrams: &[&[u8]]) {
    let mut packets =
        datagrams.iter().filter_map(|bytes| Some((Packet::parse(bytes).ok()?, bytes)));
    let Some((Packet { header, .. }, lost)) = packets.next() else { return };
    let (mut decoder, mut stream) = (Decoder::new(header.ssrc), vec![lost.to_vec()]);
    for ((_, bytes), offset) in packets.zip((1..fec::MAX_SPAN).step_by(5)) {
        let mut bytes = bytes.to_vec();
        bytes[2..4].copy_from_slice(&header.sequence_number.wrapping_add(offset).to_be_bytes());
        decoder.add_media(&bytes);
        stream.push(bytes);
    }
    let mut parity = Vec::new();
    fec::protect(stream.iter().map(Vec::as_slice), &mut parity);
    decoder.add_parity(&parity).unwrap();
    assert_eq!(decoder.recover().as_deref(), Some(*lost));
}
