//! Who asks for a leg.

use std::net::IpAddr;

use trestle_conference::VideoCodecs;
use trestle_conference::negotiate::Rights;
use trestle_transport::plain::Caller;

use crate::capacity::Claimant;
use crate::negotiation::{Policy, Reach};
use crate::shares::network_of;
use crate::tokens::{Claims, Proof, Role, Ticket};

/// Who asks for a new leg, and on what terms.
#[non_exhaustive]
pub struct Applicant {
    pub(crate) name: Option<String>,
    pub(super) rights: Rights,
    reach: Reach,
    pub(super) bearer: Option<Bearer>,
    /// Where the request came from, if that is known.
    pub address: Option<IpAddr>,
    /// Refuse the offer rather than reject some of its audio or video.
    pub all_or_nothing: bool,
    /// If the bridge is full, whoever holds most may lose a leg for this one. That is the default.
    pub may_displace: bool,
    /// Which of the people who share the token it is.
    pub ticket: Option<Ticket>,
    /// The conference is locked, and a ticket that is passed round must not let a crowd in.
    pub(crate) is_sole_leg: bool,
}

/// A participant's token, and what that says.
pub(crate) struct Bearer {
    pub(crate) proof: Proof,
    /// `None` if it cannot be read, which no join gets past.
    pub(crate) claims: Option<Claims>,
}

impl Applicant {
    /// An admin, who may also add plain RTP legs. With `latch`, the address of such a leg is learnt
    /// from its first valid packet.
    pub fn admin(name: Option<String>, latch: bool) -> Self {
        Self {
            name,
            rights: Rights::ALL,
            reach: Reach { latch, caller: None },
            bearer: None,
            address: None,
            all_or_nothing: false,
            may_displace: true,
            ticket: None,
            is_sole_leg: false,
        }
    }

    /// The bearer of a join token, who will show `proof` to act on its leg.
    pub fn participant(name: Option<String>, rights: Rights, proof: Proof) -> Self {
        let bearer = Some(Bearer { claims: Claims::read_unverified(proof.token()), proof });
        Self { rights, bearer, ..Self::admin(name, false) }
    }

    /// The far end of a SIP call. It has a share of the bridge as a participant does, under its address.
    pub fn caller(name: Option<String>, caller: Caller) -> Self {
        let reach = Reach { latch: false, caller: Some(caller) };
        Self { reach, address: Some(caller.host), ..Self::admin(name, false) }
    }

    pub(crate) fn proof(&self) -> Option<&Proof> {
        self.bearer.as_ref().map(|bearer| &bearer.proof)
    }

    pub(crate) fn claims(&self) -> Option<&Claims> {
        self.bearer.as_ref()?.claims.as_ref()
    }

    pub(crate) fn person(&self) -> Option<&str> {
        self.ticket.as_ref().map(Ticket::person)
    }

    /// Whether it is a participant whom a lock keeps out. Only those who were in, or were admitted, have a ticket.
    pub(crate) fn is_newcomer(&self) -> bool {
        self.claims().is_some_and(|claims| claims.role != Role::Host)
            && !self.ticket.as_ref().is_some_and(Ticket::is_returning)
    }

    /// Whether its leg ends its person's earlier ones, which would otherwise count against `max_legs`
    /// until they time out.
    pub(crate) fn replaces(&self) -> bool {
        (self.is_sole_leg || self.claims().is_some_and(|claims| claims.max_legs.is_some()))
            && self.ticket.as_ref().is_some_and(Ticket::is_returning)
    }

    /// The conference, token and address that it is counted under.
    pub(crate) fn holder(&self, conference: &str) -> [String; 3] {
        let token = self.claims().map(|claims| claims.id.clone());
        let address = self.address.map(|ip| network_of(ip).to_string());
        [Some(conference.to_owned()), token, address].map(Option::unwrap_or_default)
    }

    pub(crate) fn claimant(&self, conference: &str) -> Claimant {
        let holder =
            (self.bearer.is_some() || self.reach.caller.is_some()).then(|| self.holder(conference));
        Claimant { holder, may_displace: self.may_displace }
    }

    pub(crate) fn policy(&self, codecs: VideoCodecs) -> Policy {
        let (rights, reach) = (self.rights, self.reach);
        Policy { rights, codecs, by_participant: self.bearer.is_some(), reach }
    }
}
