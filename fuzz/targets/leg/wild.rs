//! A leg that does what the fuzzer says: on the wire, and through the API.

use arbitrary::Arbitrary;
use trestle_conference::negotiate::Agreement;
use trestle_conference::{Caps, Conference, Exit, Io, LegKey, SlotPreferences};
use trestle_fuzz::input::{Bytes, Damage, Magnitude, Rare, pick};
use trestle_wire::Bitrate;

use crate::bridge::{Bridge, Leg};
use crate::feedback::Message;
use crate::media::{Camera, Place, Shot};
use crate::offer::{self, MAX_LINES, Offer};
use crate::steady;

/// Something done on one m-line, which is mostly the first.
#[derive(Debug, Arbitrary)]
pub struct Act(Rare<u8>, Deed);

impl Act {
    pub fn is_offer(&self) -> bool {
        matches!(self.1, Deed::Other(Other::Offer(_) | Other::Rejoin(_)))
    }
}

#[derive(Debug, Arbitrary)]
enum Deed {
    Video(Shot),
    /// On the next m-line.
    Audio(Shot),
    Resend {
        encoding: Rare<u8>,
        back: u8,
    },
    Rtcp {
        message: Message,
        about: Rare<u8>,
        damage: Rare<Damage>,
    },
    Other(Other),
}

/// Apart, so that all of these together are as frequent as a frame.
#[derive(Debug, Arbitrary)]
enum Other {
    Junk(Bytes<40>),
    /// The last packet that the leg got.
    Echo,
    Offer(Box<Offer>),
    Rejoin(Box<Offer>),
    Request(Request),
    Look,
}

#[derive(Debug, Arbitrary)]
enum Request {
    /// The source on an m-line of a leg.
    Pin(Option<(u8, u8)>),
    Height(Option<u16>),
    Cap {
        whole_leg: bool,
        layer: Option<u8>,
        rate: Option<Magnitude>,
    },
    Mute(bool),
    Path(bool),
    KeyFrames,
}

pub struct Wild {
    leg: Leg,
    agreement: Option<Agreement>,
    cameras: [[Camera; 3]; MAX_LINES],
    transport_number: u16,
}

impl Wild {
    pub fn join(offer: &Offer, bridge: &mut Bridge) -> Self {
        let leg = bridge.join();
        let agreement = bridge.offer(leg, &offer.text(), None);
        Self { leg, agreement, cameras: <_>::default(), transport_number: 0 }
    }

    pub fn look(&self, bridge: &mut Bridge) {
        bridge.call(self.leg, |shard, io| shard.view(self.leg.key, io.now));
    }

    pub fn act(&mut self, Act(line, deed): &Act, bridge: &mut Bridge) {
        let lines = Vec::from_iter(self.agreement.iter().flat_map(|own| own.terms.accepted()));
        let choice = line.0.unwrap_or(0).wrapping_add(matches!(deed, Deed::Audio(_)).into());
        let Some((line, terms)) = pick(&lines, choice).map(|(at, terms)| (*at, (*terms).clone()))
        else {
            return;
        };
        let (leg, elapsed) = (self.leg, bridge.elapsed());
        let encoding = match deed {
            Deed::Video(Shot { encoding, .. }) | Deed::Resend { encoding, .. } => {
                encoding.0.unwrap_or(0) % 3
            }
            _ => 0,
        };
        let (camera, link) =
            (&mut self.cameras[line][usize::from(encoding)], &bridge.wire.links[leg.link]);
        let transport_number = &mut self.transport_number;
        let place = Place { terms: &terms, line, encoding, elapsed, transport_number };
        let datagrams = match deed {
            Deed::Video(shot) | Deed::Audio(shot) => camera.shoot(shot, place),
            Deed::Resend { back, .. } => Vec::from_iter(camera.resend(*back, place)),
            Deed::Rtcp { message, about, damage } => {
                let ([own, _], mut datagram) = (offer::ssrcs(line, 0), Vec::new());
                let others = [terms.resend_ssrc, own, steady::SSRC];
                let about = about.0.and_then(|choice| pick(&others, choice)).unwrap_or(&terms.ssrc);
                message
                    .packet((own, *about), &terms, link, elapsed.as_millis() as u32)
                    .write(&mut datagram);
                vec![damage.apply(datagram)]
            }
            Deed::Other(Other::Junk(bytes)) => vec![bytes.0.clone()],
            Deed::Other(Other::Echo) => Vec::from_iter(link.packets.values().next_back().cloned()),
            Deed::Other(Other::Offer(offer)) => {
                let renewed = bridge.offer(leg, &offer.text(), self.agreement.as_ref());
                return self.agreement = renewed.or(self.agreement.take());
            }
            Deed::Other(Other::Rejoin(offer)) => {
                bridge.call(leg, |shard, io| shard.leave(leg.key, Exit::Deleted, io));
                return *self = Self::join(offer, bridge);
            }
            Deed::Other(Other::Request(request)) => {
                return bridge.call(leg, |shard, io| {
                    request.make((leg.key, line, terms.session), shard, io)
                });
            }
            Deed::Other(Other::Look) => return self.look(bridge),
        };
        datagrams.iter().for_each(|datagram| bridge.send(leg, terms.session, datagram));
    }
}

impl Request {
    fn make(
        &self,
        (key, line, session): (LegKey, usize, u8),
        shard: &mut Conference,
        io: &mut Io<'_>,
    ) {
        let mut prefer = |change: &dyn Fn(&mut SlotPreferences)| {
            _ = shard.set_preferences(key, line, change, io)
        };
        match *self {
            Self::Pin(source) => {
                let id = |(leg, line): (u8, u8)| format!("leg{}-{}", leg % 5, line % 4);
                prefer(&|own| own.pin = source.map(id));
            }
            Self::Height(height) => prefer(&|own| own.max_height = height),
            Self::Cap { whole_leg, layer, rate } => {
                let max_bitrate = rate.map(|rate| Bitrate(rate.get()));
                let caps = Caps { max_temporal_layer: layer.map(|layer| layer % 4), max_bitrate };
                match whole_leg {
                    true => shard.cap(key, |own| *own = caps, io),
                    false => prefer(&|own| own.caps = caps),
                }
            }
            Self::Mute(muted) => _ = shard.mute(key, line, muted, io),
            Self::Path(true) => shard.path_up(key, session, io),
            Self::Path(false) => shard.path_down(key, session, io),
            Self::KeyFrames => shard.request_key_frames(key, io.now),
        }
    }
}
