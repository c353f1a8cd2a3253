//! What one answer hands on to the next.

use trestle_wire::Ssrc;
use trestle_wire::payload::Kind;
use trestle_wire::sdp::Description;

use super::ssrcs::{SdesPeer, Unused};
use super::{Agreement, LegKind};

/// All that the bridge chose for an answer. With it, the same offer gets the same answer.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Choices {
    /// The bridge's canonical name on the leg.
    pub cname: String,
    /// Of the `o=` line.
    pub session_id: u64,
    /// Of the `o=` line.
    pub version: u64,
    /// The lowest SSRC that the leg has never had.
    pub unused_ssrc: u32,
    /// For each m-line, the SSRCs of its slot and of its resends. One without takes new ones.
    pub ssrcs: Vec<Option<[Ssrc; 2]>>,
}

impl Choices {
    pub(super) fn new(rng: &mut fastrand::Rng) -> Self {
        Self {
            cname: format!("{:016x}", rng.u64(..)),
            unused_ssrc: Unused::new(rng).first,
            session_id: rng.u64(..1 << 62),
            version: 1,
            ssrcs: Vec::new(),
        }
    }
}

impl Agreement {
    /// What was chosen for it.
    pub fn choices(&self) -> Choices {
        Choices {
            cname: self.terms.cname.clone(),
            session_id: self.answer.session_id,
            version: self.answer.version,
            unused_ssrc: self.unused.first,
            ssrcs: self
                .terms
                .lines
                .iter()
                .map(|line| line.as_ref().map(|line| [line.ssrc, line.resend_ssrc]))
                .collect(),
        }
    }

    /// What stays of that for the leg's next offer.
    pub(super) fn choices_for(&self, offer: &Description) -> Choices {
        let mut choices = self.choices();
        choices.version += 1;
        for (index, offered) in offer.media.iter().enumerate().take(choices.ssrcs.len()) {
            let peer = SdesPeer::of(offered).filter(|_| self.kind == LegKind::Plain);
            let afresh =
                peer.is_some_and(|peer| peer.starts_afresh(self.sdes_peers[index].as_ref()));
            let kind: Option<Kind> = self.terms.lines[index].as_ref().map(|line| line.kind);
            choices.ssrcs[index].take_if(|_| afresh || kind != offered.kind());
        }
        choices
    }
}
