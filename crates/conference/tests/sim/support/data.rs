//! Real streams, and the decoder that judges what the bridge makes of them.

use std::collections::{HashMap, HashSet};
use std::path::Path;

use trestle_endpoint::assembler::{Assembler, Frame};
use trestle_endpoint::capture::{self, Captured};
use trestle_endpoint::libvpx::{Decoder, Picture};

fn root() -> &'static Path {
    Path::new(concat!(env!("CARGO_MANIFEST_DIR"), "/../.."))
}

pub(crate) fn own_capture(name: &str) -> Vec<Captured> {
    capture::read(&std::fs::read(root().join("tests/data").join(name)).unwrap()).unwrap()
}

/// A file of other people's, which is not part of the project.
pub(crate) fn shared_file(name: &str) -> Vec<u8> {
    std::fs::read(root().join("../shared/data").join(name)).expect("it is beside the checkout")
}

/// Knows the picture that libvpx makes of each frame in the senders' full streams.
#[derive(Default)]
pub(crate) struct Judge {
    pictures: HashMap<Vec<u8>, HashSet<Option<Picture>>>,
}

impl Judge {
    /// Decodes a sender's stream from its first key frame. Returns the number of frames.
    pub(crate) fn learn(&mut self, packets: &[Captured]) -> usize {
        let mut assembler = Assembler::keeping_data();
        packets.iter().for_each(|packet| assembler.push(&packet.bytes));
        let frames = assembler.frames.into_iter().skip_while(|frame| !frame.key);
        self.learn_frames(&Vec::from_iter(frames.map(|frame| frame.data)))
    }

    /// The same from an encoder's frames.
    pub(crate) fn learn_frames(&mut self, frames: &[Vec<u8>]) -> usize {
        let mut decoder = Decoder::new().unwrap();
        for frame in frames {
            let picture = decoder.decode(frame);
            assert!(picture.is_some(), "libvpx refuses the sender's own frame");
            self.pictures.entry(frame.clone()).or_default().insert(picture);
        }
        frames.len()
    }

    /// Decodes the frames that a receiver has the references of. Returns how many were right and wrong.
    pub(crate) fn judge(&self, frames: &[Frame]) -> (usize, usize) {
        let mut decoder = Decoder::new().unwrap();
        let verdicts = frames.iter().filter(|frame| frame.decodable).map(|frame| {
            let picture = decoder.decode(&frame.data);
            self.pictures.get(&frame.data).is_some_and(|right| right.contains(&picture))
        });
        verdicts.fold((0, 0), |(right, wrong), same| {
            (right + usize::from(same), wrong + usize::from(!same))
        })
    }
}
