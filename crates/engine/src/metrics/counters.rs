//! The counters of packets and feedback.

use prometheus::IntCounter;
use trestle_conference::{DropReason, FeedbackKind, Repair, Switch};
use trestle_transport::{dtls, ice};

use super::registry::Registry;

trestle_conference::labels! {
    /// What a datagram holds.
    Traffic {
        Rtp = "rtp",
        Rtcp = "rtcp",
        /// STUN and DTLS.
        Control = "control",
    }
}

impl Traffic {
    #[inline]
    pub(crate) fn of_media(datagram: &[u8]) -> Self {
        if trestle_wire::rtp::is_rtcp(datagram) { Self::Rtcp } else { Self::Rtp }
    }

    #[inline]
    pub(crate) fn of_webrtc(datagram: &[u8]) -> Self {
        let is_control = ice::is_stun(datagram) || dtls::is_dtls(datagram);
        if is_control { Self::Control } else { Self::of_media(datagram) }
    }
}

/// Each list is indexed by the enum of its label.
pub(super) struct Counters<C> {
    pub(super) packets_received: Vec<C>,
    pub(super) bytes_received: Vec<C>,
    pub(super) packets_sent: Vec<C>,
    pub(super) bytes_sent: Vec<C>,
    pub(super) dropped: Vec<C>,
    pub(super) feedback_received: Vec<C>,
    pub(super) feedback_sent: Vec<C>,
    pub(super) feedback_suppressed: Vec<C>,
    pub(super) switches: Vec<C>,
    pub(super) repair: Vec<C>,
    pub(super) withheld: C,
    pub(super) resent: C,
    pub(super) oversize: C,
    pub(super) send_calls: C,
}

impl Counters<IntCounter> {
    pub(super) fn new(registry: &Registry) -> Self {
        let by_type = |name, values, help| registry.counters(name, "type", values, help);
        let traffic = |name, help| by_type(name, Traffic::LABELS, help);
        let feedback = |name, help| by_type(name, FeedbackKind::LABELS, help);
        let total = |name, help| registry.counter(name, help);
        Self {
            packets_received: traffic("packets_received_total", "Datagrams received."),
            bytes_received: traffic("bytes_received_total", "UDP payload received."),
            packets_sent: traffic("packets_sent_total", "Datagrams sent."),
            bytes_sent: traffic("bytes_sent_total", "UDP payload sent."),
            dropped: registry.counters(
                "packets_dropped_total",
                "reason",
                DropReason::LABELS,
                "Packets thrown away.",
            ),
            feedback_received: feedback("feedback_received_total", "Feedback from legs."),
            feedback_sent: feedback("feedback_sent_total", "Feedback from the bridge."),
            feedback_suppressed: feedback(
                "feedback_suppressed_total",
                "Feedback from legs that led to nothing new.",
            ),
            switches: by_type("switches_total", Switch::LABELS, "Changes in what a slot carries."),
            repair: by_type(
                "repair_packets_total",
                Repair::LABELS,
                "Parity, probes, and resends that would have been late.",
            ),
            withheld: total("packets_withheld_total", "Packets kept from a slot by thinning."),
            resent: total("packets_resent_total", "Packets sent again for a NACK."),
            oversize: total("packets_oversize_total", "Packets sent that outgrew the MTU."),
            send_calls: total("send_calls_total", "System calls that sent media."),
        }
    }
}

impl<C> Counters<C> {
    pub(super) fn map<D>(&self, each: impl Fn(&C) -> D) -> Counters<D> {
        let all = |list: &[C]| list.iter().map(&each).collect();
        Counters {
            packets_received: all(&self.packets_received),
            bytes_received: all(&self.bytes_received),
            packets_sent: all(&self.packets_sent),
            bytes_sent: all(&self.bytes_sent),
            dropped: all(&self.dropped),
            feedback_received: all(&self.feedback_received),
            feedback_sent: all(&self.feedback_sent),
            feedback_suppressed: all(&self.feedback_suppressed),
            switches: all(&self.switches),
            repair: all(&self.repair),
            withheld: each(&self.withheld),
            resent: each(&self.resent),
            oversize: each(&self.oversize),
            send_calls: each(&self.send_calls),
        }
    }
}
