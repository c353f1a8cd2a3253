//! A worker's legs, as far as transport goes: sockets, addresses and SRTP contexts.

mod plain;
mod session;
mod webrtc;

use slab::Slab;
use trestle_conference::{LegTerms, Path};
use trestle_transport::ice::Pair;
use trestle_transport::plain::Channel;
use trestle_transport::srtp::Sealer;
use trestle_transport::webrtc::Transport;

pub(crate) use plain::PlainLeg;
pub(crate) use session::Session;
pub use session::{Latched, PlainLine};
pub use webrtc::Handshake;
pub(crate) use webrtc::WebRtcLeg;

use crate::keys::{LegRef, ShardKey};
use crate::port_pool::PortPair;
use crate::socket::Destination;
use crate::tap::TapKey;

/// What offer and answer have agreed, as far as a worker needs it.
#[non_exhaustive]
pub struct LegMedia {
    pub(crate) terms: LegTerms,
    pub(crate) lines: Vec<Option<PlainLine>>,
}

impl LegMedia {
    /// A plain leg has one of `lines` for each m-line, with `None` where that was rejected. A WebRTC
    /// leg has none.
    pub fn new(terms: LegTerms, lines: Vec<Option<PlainLine>>) -> Self {
        Self { terms, lines }
    }

    /// Takes over the ports that were opened for an `earlier` description, which no worker was given.
    pub fn inherit(&mut self, earlier: Self) {
        for (line, earlier) in self.lines.iter_mut().zip(earlier.lines) {
            if let Some((line, earlier)) = line.as_mut().zip(earlier) {
                line.inherit(earlier);
            }
        }
    }

    /// The transport of the m-line at `index`, if that is plain and was accepted.
    pub fn line(&self, index: usize) -> Option<&PlainLine> {
        self.lines.get(index)?.as_ref()
    }

    /// Drops what has come to its new ports so far.
    pub fn discard_received(&self) {
        self.lines
            .iter()
            .flatten()
            .filter_map(PlainLine::new_ports)
            .for_each(PortPair::discard_received);
    }
}

/// A leg that is to join a shard.
#[non_exhaustive]
pub struct NewLeg {
    pub(crate) id: String,
    pub(crate) name: Option<String>,
    pub(crate) media: LegMedia,
    pub(crate) transport: LegTransport,
}

impl NewLeg {
    /// A plain RTP leg.
    pub fn new(id: String, name: Option<String>, media: LegMedia) -> Self {
        Self { id, name, media, transport: LegTransport::Plain(PlainLeg::default()) }
    }

    /// Makes it a WebRTC leg. `handshake` is dropped when it connects or leaves.
    pub fn over_webrtc(self, transport: Transport, handshake: Handshake) -> Self {
        let leg = WebRtcLeg::new(transport, handshake);
        Self { transport: LegTransport::WebRtc(Box::new(leg)), ..self }
    }
}

pub(crate) enum LegTransport {
    Plain(PlainLeg),
    WebRtc(Box<WebRtcLeg>),
    Tap(TapKey),
}

/// Where the next packet of a session goes, and what encrypts it.
pub(crate) enum Route<'a> {
    Ice(&'a Pair, &'a mut Sealer),
    Udp(Destination, Option<&'a mut Sealer>),
    Tap(TapKey),
}

struct Leg {
    id: String,
    reference: LegRef,
    transport: LegTransport,
}

/// The legs by index, which a conference knows as [`Path::link`].
#[derive(Default)]
pub(crate) struct Legs(Slab<Leg>);

impl Legs {
    /// The index that the next leg will have.
    pub(crate) fn next_index(&self) -> usize {
        self.0.vacant_key()
    }

    pub(crate) fn insert(&mut self, id: String, reference: LegRef, transport: LegTransport) {
        let index = self.0.insert(Leg { id, reference, transport });
        debug_assert_eq!(index, reference.index);
    }

    /// Closes the leg's sockets.
    pub(crate) fn remove(&mut self, index: usize) {
        self.0.remove(index);
    }

    #[inline]
    pub(crate) fn reference(&self, index: usize) -> Option<LegRef> {
        self.0.get(index).map(|leg| leg.reference)
    }

    /// Whether the leg is still there, and not another that has taken its index.
    pub(crate) fn contains(&self, leg: LegRef) -> bool {
        self.reference(leg.index) == Some(leg)
    }

    /// The id that the API knows the leg by. The leg must exist.
    pub(crate) fn id(&self, index: usize) -> &str {
        &self.0[index].id
    }

    pub(crate) fn indices_in(&self, shard: ShardKey) -> Vec<usize> {
        let legs = self.0.iter().filter(|(_, leg)| leg.reference.shard == shard);
        legs.map(|(index, _)| index).collect()
    }

    #[inline]
    pub(crate) fn plain(&mut self, index: usize) -> Option<&mut PlainLeg> {
        match &mut self.0.get_mut(index)?.transport {
            LegTransport::Plain(leg) => Some(leg),
            _ => None,
        }
    }

    /// Like [`Self::plain`], for a leg that may have left since `leg` was taken.
    pub(crate) fn plain_if_present(&mut self, leg: LegRef) -> Option<&mut PlainLeg> {
        self.contains(leg).then(|| self.plain(leg.index))?
    }

    #[inline]
    pub(crate) fn session(&mut self, index: usize, session: u8) -> Option<&mut Session> {
        self.plain(index)?.session(session)
    }

    #[inline]
    pub(crate) fn webrtc(&mut self, index: usize) -> Option<&mut WebRtcLeg> {
        match &mut self.0.get_mut(index)?.transport {
            LegTransport::WebRtc(leg) => Some(leg),
            _ => None,
        }
    }

    pub(crate) fn tap(&self, index: usize) -> Option<TapKey> {
        if let LegTransport::Tap(tap) = self.0.get(index)?.transport { Some(tap) } else { None }
    }

    /// `None` while the peer has no address or no keys.
    #[inline]
    pub(crate) fn route(&mut self, path: Path, channel: Channel) -> Option<Route<'_>> {
        match &mut self.0.get_mut(path.link)?.transport {
            LegTransport::WebRtc(leg) => leg.route().map(|(to, sealer)| Route::Ice(to, sealer)),
            LegTransport::Plain(leg) => {
                leg.session(path.session)?.route(channel).map(|(to, sealer)| Route::Udp(to, sealer))
            }
            LegTransport::Tap(tap) => Some(Route::Tap(*tap)),
        }
    }

    /// Takes the next transport-wide sequence number.
    #[inline]
    pub(crate) fn next_transport_number(&mut self, path: Path) -> Option<u16> {
        Some(match &mut self.0.get_mut(path.link)?.transport {
            LegTransport::WebRtc(leg) => leg.next_transport_number(),
            LegTransport::Plain(leg) => leg.session(path.session)?.next_transport_number(),
            LegTransport::Tap(_) => return None,
        })
    }
}
