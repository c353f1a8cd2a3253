//! One RTP stream in, and one out: the part of an SFU that every packet passes through.
//!
//! A [`Receiver`] puts a sender's packets in order and keeps them. Any number of [`Route`]s read from
//! it. Each withholds the temporal layers above its cap, and renumbers the rest so that its receiver sees
//! no gap. Nothing here opens a socket or reads a clock.
//!
//! ```
//! use std::time::Instant;
//! use trestle_stream::{Handover, Outgoing, Receiver, Route, SenderClock, Sink};
//! use trestle_wire::payload::{Codec, FormatTerms};
//! use trestle_wire::rtp::Packet;
//!
//! struct Timestamps(Vec<(u64, u32)>);
//! impl Sink for Timestamps {
//!     fn send(&mut self, packet: &Outgoing<'_>) {
//!         self.0.push((packet.index, packet.timestamp));
//!     }
//! }
//!
//! // Four VP8 frames of one packet each: a key frame, and then temporal layers 1, 0 and 1.
//! let (now, vp8) = (Instant::now(), FormatTerms::new(Codec::Vp8, 96));
//! let mut receiver = Receiver::new(now);
//! for n in 0..4 {
//!     let rtp_header = [0x80, 0x80 | 96, 0, n, 0, 0, 0, 10 * n, 0, 0, 0, 1];
//!     let payload = [0x90, 0x20, (n % 2) << 6, u8::from(n > 0)];
//!     let (datagram, mut scratch) = ([&rtp_header[..], &payload].concat(), Vec::new());
//!     let arrival = receiver.read(Packet::parse(&datagram)?, Some(&vp8), &mut scratch, now);
//!     receiver.accept(&arrival, &datagram, now);
//! }
//! receiver.release();
//!
//! // A route that is capped at layer 0 forwards the first and the third, under consecutive numbers.
//! let stream = receiver.stream().unwrap();
//! let key_frame = stream.key_frame().unwrap().number;
//! let numbers = Handover::new(500, 9000);
//! let mut route = Route::start(stream, key_frame, 0, &SenderClock::default(), &numbers).unwrap();
//! let mut sent = Timestamps(Vec::new());
//! route.advance(&receiver, &mut sent, now);
//! assert_eq!(sent.0, [(500, 9000), (501, 9020)]);
//! # Ok::<(), trestle_wire::Malformed>(())
//! ```
#![forbid(unsafe_code)]

mod cache;
mod forward;
mod layers;
mod parity;
mod receive;

pub use cache::{Cache, Packet, PacketInfo};
pub use forward::{Handover, Outgoing, Replay, Route, Sending, Sink};
pub use layers::{LAYERS, LayerSet};
pub use parity::{ParityFormat, Protection, Protector, Recovery, Unwrapped};
pub use receive::{
    Arrival, Backlog, ClockOffset, Insertion, KeyFrame, Learnt, Load, Media, Meter, Origin,
    Reading, Received, Receiver, Refusal, SenderClock, Stored, Stream, Traits,
};
