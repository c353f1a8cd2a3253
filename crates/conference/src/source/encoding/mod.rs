//! One encoding of a source: its stream, the slots that subscribe to it, and what its sender is asked.

mod backlog;
mod ingest;
mod mirror;
mod requests;

use std::cell::Cell;
use std::time::Instant;

use trestle_feedback::{KeyFrameLimiter, LayerRefresh, References};
use trestle_stream::{Arrival, Received, Receiver, Recovery, Stream};
use trestle_wire::Ssrc;
use trestle_wire::payload::{FormatTerms, Kind, Unit};

pub(crate) use ingest::{Accepted, Incoming, Ingested};
pub(super) use mirror::Mirrored;
pub(super) use requests::CommandNumbers;

use crate::keys::SlotKey;
use crate::prefetch::Share;
use crate::terms::{EncodingTerms, LineTerms};
use crate::view::{EncodingView, LayerView, rounded};

/// Something that the log says once of each stream.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Warning {
    Oversize,
    BFrames,
}

pub(crate) struct Encoding {
    /// The SSRCs that its packets and its RTX are known by, declared or learnt.
    ssrc: Option<Ssrc>,
    rtx_ssrc: Option<Ssrc>,
    receiver: Receiver,
    recovery: Recovery,
    /// The slots that forward or await it, and some that did lately.
    subscribers: Vec<SlotKey>,
    key_frames: KeyFrameLimiter,
    refresh: LayerRefresh,
    references: References,
    /// How many key frames its owner has had.
    key_frames_seen: u32,
    /// Packets that were missing, and came as RTX or from FEC.
    retransmitted: u64,
    recovered: u64,
    /// On a mirror, how the owner's last packet came.
    relayed: Option<mirror::LastRelayed>,
    prefetch: Option<Share>,
    /// On a mirror: the owner has shown that it keeps a backlog, and the parts of that are being taken.
    is_kept_by_owner: bool,
    takes_backlog: bool,
    /// Indexed by [`Warning`].
    warned: [Cell<bool>; 2],
}

impl Encoding {
    pub(super) fn new(terms: &EncodingTerms, now: Instant) -> Self {
        Self {
            ssrc: terms.ssrc,
            rtx_ssrc: terms.resend_ssrc,
            receiver: Receiver::new(now),
            recovery: Recovery::default(),
            subscribers: Vec::new(),
            key_frames: KeyFrameLimiter::default(),
            refresh: LayerRefresh::default(),
            references: References::default(),
            key_frames_seen: 0,
            retransmitted: 0,
            recovered: 0,
            relayed: None,
            prefetch: None,
            is_kept_by_owner: false,
            takes_backlog: false,
            warned: <_>::default(),
        }
    }

    pub(crate) fn receiver(&self) -> &Receiver {
        &self.receiver
    }

    pub(crate) fn stream(&self) -> Option<&Stream> {
        self.receiver.stream()
    }

    pub(crate) fn top_layer(&self) -> u8 {
        self.receiver.meter().top_layer()
    }

    pub(super) fn ssrc(&self) -> Option<Ssrc> {
        self.ssrc
    }

    pub(super) fn is_known_by(&self, ssrc: Ssrc) -> bool {
        self.ssrc == Some(ssrc) || self.rtx_ssrc == Some(ssrc)
    }

    pub(super) fn learn_ssrc(&mut self, ssrc: Ssrc, is_rtx: bool) {
        *(if is_rtx { &mut self.rtx_ssrc } else { &mut self.ssrc }) = Some(ssrc);
    }

    /// Whether the log has yet to say this of its stream. It is then taken to have.
    pub(crate) fn should_warn(&self, warning: Warning) -> bool {
        self.stream().is_some() && !self.warned[warning as usize].replace(true)
    }

    pub(crate) fn subscribers(&self) -> &[SlotKey] {
        &self.subscribers
    }

    /// Whether a slot may forward the packet that comes now. Video starts only at a key frame, but audio
    /// starts where its speaker did, which is known only later.
    #[inline]
    fn is_wanted(&self, terms: &LineTerms) -> bool {
        terms.kind == Kind::Audio || !self.subscribers.is_empty()
    }

    pub(super) fn set_prefetch_share(&mut self, share: Share) {
        self.prefetch = Some(share);
    }

    /// How many bytes of it may be kept from its last key frame on, if its sender makes none on request.
    /// WHIP encoders such as OBS offer PLI and ignore it. Browsers, which obey, offer FIR too.
    #[inline]
    fn prefetch_limit(
        &mut self,
        format: Option<&FormatTerms>,
        terms: &LineTerms,
        now: Instant,
    ) -> Option<usize> {
        let share = self.prefetch.as_mut()?;
        let format = format.or(self.receiver.stream().map(Stream::format))?;
        let is_suspect = terms.webrtc && !format.feedback.fir;
        share.limit_if(
            !format.takes_key_frame_requests()
                || self.is_kept_by_owner
                || self.key_frames.is_ignored(now).unwrap_or(is_suspect),
        )
    }

    /// The memory that its packets take, in bytes.
    pub(crate) fn memory(&self) -> usize {
        self.receiver.memory() + self.recovery.memory()
    }

    pub(crate) fn subscribe(&mut self, slot: SlotKey) {
        if !self.subscribers.contains(&slot) {
            self.subscribers.push(slot);
        }
    }

    /// Lends out the subscribers, so that they can be visited while the encoding is read.
    pub(crate) fn take_subscribers(&mut self) -> Vec<SlotKey> {
        std::mem::take(&mut self.subscribers)
    }

    pub(crate) fn return_subscribers(&mut self, subscribers: Vec<SlotKey>) {
        self.subscribers = subscribers;
    }

    /// Takes a new offer. Its stream goes on if its codec is still in that.
    pub(super) fn renew(
        &mut self,
        declared: &EncodingTerms,
        terms: &LineTerms,
        new_sets: bool,
        now: Instant,
    ) {
        self.ssrc = declared.ssrc.or(self.ssrc);
        self.rtx_ssrc = declared.resend_ssrc.or(self.rtx_ssrc);
        self.receiver.expect_restart(now);
        if new_sets {
            self.receiver.forget_context();
        }
        match self.stream().map(|stream| terms.successor(stream.format())) {
            Some(Some(format)) => self.receiver.set_format(*format),
            Some(None) => self.end_stream(),
            None => {}
        }
    }

    /// The next media packet starts a new stream, which owes no answer to the old one's requests.
    fn end_stream(&mut self) {
        self.receiver.end_stream();
        self.key_frames.withdraw();
        self.prefetch.iter_mut().for_each(|share| _ = share.limit_if(false));
    }

    /// Ends its stream. Returns whether it had one.
    pub(super) fn end(&mut self) -> bool {
        self.stream().is_some().then(|| self.end_stream()).is_some()
    }

    /// Takes an RTCP BYE. Returns whether it names the stream.
    pub(super) fn on_bye(&mut self, ssrcs: &[Ssrc], now: Instant) -> bool {
        self.receiver.on_bye(ssrcs, now)
    }

    /// Ends a stream that has not gone on after its BYE. Returns whether it did.
    pub(super) fn end_after_bye(&mut self, now: Instant) -> bool {
        self.receiver.has_left(now).then(|| self.end_stream()).is_some()
    }

    /// Stores a packet, and lets the requests to its sender see what it answers.
    #[inline]
    fn accept(&mut self, new: &Arrival<'_>, datagram: &[u8], now: Instant) -> Received {
        let received = self.receiver.accept(new, datagram, now);
        match &received {
            Received::Stored(stored) => {
                if stored.follows_bye {
                    self.key_frames.withdraw();
                }
                if stored.starts_stream {
                    self.references.clear();
                    self.warned = <_>::default();
                }
                if let Some(unit) = &stored.unit {
                    self.observe(new, unit, now);
                }
            }
            Received::Replaced(_) => self.key_frames.withdraw(),
            _ => {}
        }
        received
    }

    #[inline]
    fn observe(&mut self, new: &Arrival<'_>, unit: &Unit, now: Instant) {
        let Some(stream) = self.receiver.stream() else { return };
        let (format, newest) = (stream.format(), stream.newest());
        self.refresh.set_spatial(stream.top_spatial());
        if !unit.starts_frame || format.codec.kind() != Kind::Video {
            return;
        }
        if new.opens_key_frame() {
            self.key_frames.judge_answer(now);
            self.key_frames.arrived();
            self.references.clear();
        } else if unit.recovery_point {
            self.key_frames.recovery_point_arrived(now);
        }
        self.refresh.observe(unit);
        if format.feedback.ack_rpsi
            && newest.number as u16 == new.header.sequence_number
            && format.codec.is_long_term_reference(new.payload)
        {
            self.references.propose(newest, now);
        }
    }

    /// Lets the slots have the packets that wait for the end of their frame.
    pub(super) fn release(&mut self) {
        self.receiver.release();
    }

    /// Returns whether a frame that nothing has followed can now be released.
    pub(crate) fn stop_waiting_for_frame(&mut self, can_nack: bool, now: Instant) -> bool {
        self.receiver.stop_waiting_for_frame(can_nack, now)
    }

    /// Stops waiting for lost packets. Returns whether that calls for a key frame: nobody can decode past
    /// a lost base-layer packet, and some receivers have no way to say so.
    pub(crate) fn give_up_on_lost(&mut self, watched_elsewhere: bool, now: Instant) -> bool {
        let harmed = self.receiver.give_up_on_lost(now)
            && (watched_elsewhere || !self.subscribers.is_empty());
        if harmed {
            self.key_frames.answer_may_be_lost();
        }
        harmed
    }

    pub(super) fn view(&self, now: Instant) -> Option<EncodingView> {
        let (stream, meter) = (self.stream()?, self.receiver.meter());
        let layer = |temporal_layer| {
            let load = meter.load(temporal_layer, now);
            LayerView {
                temporal_layer,
                bitrate: load.net.0,
                packet_rate: rounded(load.packet_rate),
                frame_rate: rounded(load.frame_rate),
            }
        };
        Some(EncodingView {
            ssrc: stream.ssrc().0,
            width: stream.resolution().map(|size| size.width),
            height: stream.resolution().map(|size| size.height),
            layers: meter.layers().iter().map(layer).collect(),
            packets: self.receiver.packets(),
            bytes: self.receiver.bytes(),
            packets_lost: stream.packets_lost(),
            packets_resent: self.retransmitted,
            packets_recovered: self.recovered,
            key_frame_requests: self.key_frames.sent(),
        })
    }
}
