//! The payloads of one stream, in the format that the first byte picks, and its parameter sets.
#![no_main]

use trestle_fuzz::samples::{self, Frame};
use trestle_fuzz::{input, seeds};
use trestle_wire::payload::{
    Codec, Context, Indices, Normalizer, PictureId, RunningNumbers, TOP_LAYER, Unit,
};
use trestle_wire::rtp::{self, Head};

libfuzzer_sys::fuzz_target!(init: seeds::plant(seeds()), |input: &[u8]| {
    let Some((choice, rest)) = input.split_first() else { return };
    let (codec, mut context) = (*input::pick(&Codec::ALL, *choice).unwrap(), Context::default());
    let (mut normalizer, mut header) = (Normalizer::default(), rtp::Header::default());
    for payload in input::packets(rest) {
        describe(codec, payload);
        header.timestamp += u32::from(header.marker);
        header.sequence_number = header.sequence_number.wrapping_add(1);
        header.marker = payload.len() % 2 == 0;
        let repacked = normalizer.repack(codec, &header, payload);
        let payload = repacked.as_deref().unwrap_or(payload);
        let Ok(mut unit) = context.inspect(codec, payload, header.marker) else { continue };
        renumber(codec, payload, unit);
        normalizer.verify(codec, &header, payload, &mut unit);
        assert!(unit.layer <= TOP_LAYER);
        rewrite(codec, payload, unit);
        context = context.after(codec, payload, &unit).unwrap_or(context);
        if unit.refresh_point {
            for set in context.preamble(codec, &unit, true) {
                codec.inspect(set, false).expect("what the bridge sends before a key frame reads");
            }
        }
    }
});

fn seeds() -> Vec<Vec<u8>> {
    let seed = |choice, payloads: &[Vec<u8>]| [vec![choice], seeds::framed(payloads)].concat();
    let made = Codec::ALL.into_iter().zip(0..).map(|(codec, choice)| {
        let key = Frame { key: true, ..Frame::default() };
        let upper = Frame { layer: 1, sync: true, ..Frame::default() };
        let [first, next] = [key, upper].map(|frame| samples::first(codec, frame, 8));
        seed(choice, &[first, samples::later(codec, key, 8), next])
    });
    let captured = seeds::captured();
    let packets = captured.iter().step_by(50).filter_map(|bytes| rtp::Packet::parse(bytes).ok());
    let real = packets.map(|packet| seed(0, &[packet.payload.iter().copied().take(100).collect()]));
    made.chain(real).collect()
}

fn describe(codec: Codec, payload: &[u8]) {
    _ = codec.resolution(payload).map(|size| size.fits(3600));
    assert!(codec.coarseness(payload).is_none_or(|share| (0.0..=1.0).contains(&share)));
    codec.is_long_term_reference(payload);
    if let Some(picture) = codec.read_rpsi(payload) {
        assert_eq!(codec.read_rpsi(&codec.write_rpsi(picture).unwrap()), Some(picture));
    }
}

/// A forwarded payload differs in its running numbers, and in nothing else.
fn renumber(codec: Codec, payload: &[u8], unit: Unit) {
    let (indices, mut head) = (Indices { picture: 300, base: 20, key: 10 }, Head::new());
    codec.write_descriptor(payload, indices, &mut head);
    let forwarded = [&head, &payload[unit.descriptor_len.into()..]].concat();
    let expected = Unit {
        picture: unit.picture.map(|_| PictureId::wide(indices.picture)),
        base_index: unit.base_index.map(|_| indices.base),
        key_index: unit.key_index.map(|_| indices.key),
        descriptor_len: head.len() as u8,
        ..codec.inspect(payload, false).unwrap()
    };
    assert_eq!(codec.inspect(&forwarded, false), Ok(expected));
}

/// So does one that is written as the gate has judged it.
fn rewrite(codec: Codec, payload: &[u8], unit: Unit) {
    let (numbers, mut head) = (RunningNumbers::new(Some(300), Some(20), Some(10)), Head::new());
    codec.rewrite_descriptor(payload, &unit, numbers, &mut head);
    let forwarded = [&head, &payload[unit.descriptor_len.into()..]].concat();
    let read = codec.inspect(&forwarded, false).expect("what the bridge forwards reads");
    assert_eq!(usize::from(read.descriptor_len), head.len());
    if codec == Codec::Vp8 {
        assert_eq!((read.picture, read.key_index), (Some(PictureId::wide(300)), Some(10)));
        assert_eq!((read.starts_frame, read.discardable), (unit.starts_frame, unit.discardable));
    }
}
