//! One join link that tries to use up the bridge. What becomes of its own legs is not judged.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::os::fd::{AsRawFd, OwnedFd};
use std::time::{Duration, Instant};

use anyhow::Result;
use nix::sys::socket::{self, AddressFamily, SockFlag, SockType, SockaddrStorage};

use ureq::http::Method;

use super::roster::Board;
use super::worker::Handle;
use crate::scenario::{Group, MAX_SLOTS, Misdeed, Role, Scenario, Video};
use crate::server::admin::Bridge;
use crate::server::link::{EventStream, JoinLink};
use crate::server::offer::Offer;
use crate::tally::Attempts;

/// What each misdeed takes at most, so that the tester has descriptors and time left for the others.
const MAX_CONNECTIONS: usize = 12_000;
const MAX_LARGE_LEGS: usize = 1000;
const SENDERS: usize = 16;
const MAX_VIEWERS: usize = 1000;

/// The mutes of one leg before it leaves: more than its burst allows.
const MUTES: usize = 60;

/// On loopback the rogue has an address of its own, as it would anywhere else.
const OWN_ADDRESS: Ipv4Addr = Ipv4Addr::new(127, 0, 0, 2);

pub(super) struct Rogue<'a> {
    bridge: &'a Bridge,
    link: JoinLink,
    /// Runs its peers.
    worker: &'a Handle,
    connections: Vec<OwnedFd>,
    /// It never reads these.
    streams: Vec<EventStream>,
    /// The paths of the legs that are there only to take memory.
    large_legs: Vec<String>,
}

impl<'a> Rogue<'a> {
    pub(super) fn new(bridge: &'a Bridge, conference: &str, worker: &'a Handle) -> Result<Self> {
        let link = bridge.link(conference, Role::Member)?;
        Ok(Self {
            bridge,
            link,
            worker,
            connections: Vec::new(),
            streams: Vec::new(),
            large_legs: Vec::new(),
        })
    }

    /// Returns when the run is over.
    pub(super) fn run(
        mut self,
        scenario: &Scenario,
        board: &Board,
    ) -> Result<BTreeMap<String, Attempts>> {
        let (mut all, Some(mut until)) = (BTreeMap::new(), board.wait_for_measuring()) else {
            return Ok(BTreeMap::new());
        };
        let each = Duration::from_secs(scenario.seconds.into()) / scenario.rogue.len() as u32;
        for misdeed in &scenario.rogue {
            until += each;
            let attempts: &mut Attempts = all.entry(format!("{misdeed:?}")).or_default();
            while Instant::now() < until && !board.is_over() {
                // The bridge may close the connection that a request is on.
                match self.commit(*misdeed, attempts.accepted) {
                    Some(accepted) => attempts.accepted += usize::from(accepted.unwrap_or(false)),
                    None => break,
                }
                attempts.tried += 1;
            }
            board.sleep_until(until);
        }
        while board.sleep_until(Instant::now() + each) {}
        Ok(all)
    }

    /// Tries a misdeed that has been `accepted` so many times. `None` if that is enough.
    fn commit(&mut self, misdeed: Misdeed, accepted: usize) -> Option<Result<bool>> {
        let viewer =
            |video_slots, audio_slots| Group { video_slots, audio_slots, ..Group::default() };
        Some(match misdeed {
            Misdeed::Handshakes => self.offer(&viewer(1, 0)).and_then(|sdp| self.post(&sdp)),
            Misdeed::LargeOffers => self.post(&self.large_offer()),
            Misdeed::Connections if accepted < MAX_CONNECTIONS => self.open_connection(),
            Misdeed::Events => self.fidget(),
            Misdeed::Memory if accepted < MAX_LARGE_LEGS => self.connect(&viewer(0, 2 * MAX_SLOTS)),
            Misdeed::WorkerTime if accepted < SENDERS => {
                self.connect(&Group { video: Some(Video::L1t3), ..Group::default() })
            }
            Misdeed::WorkerTime if accepted < MAX_VIEWERS => self.connect(&viewer(SENDERS, 0)),
            Misdeed::Connections | Misdeed::Memory | Misdeed::WorkerTime => return None,
        })
    }

    fn offer(&self, group: &Group) -> Result<String> {
        Offer::new(group, self.bridge.network())?.sdp()
    }

    fn post(&self, sdp: &str) -> Result<bool> {
        Ok(self.link.join(sdp)?.is_some())
    }

    fn large_offer(&self) -> String {
        let types = Vec::from_iter((32..128).map(|number: u8| number.to_string()));
        let formats = String::from_iter(
            types.iter().map(|number| format!("a=rtpmap:{number} VP8/90000\r\n")),
        );
        let (mids, types) = (Vec::from_iter((0..128).map(|mid| mid.to_string())), types.join(" "));
        let mut sdp = format!(
            "v=0\r\na=group:BUNDLE {}\r\na=ice-ufrag:rogue\r\na=ice-pwd:{:x<24}\r\na=fingerprint:{}\r\na=setup:actpass\r\n",
            mids.join(" "),
            "",
            self.bridge.network().identity.fingerprint()
        );
        for mid in mids {
            sdp += &format!(
                "m=video 9 UDP/TLS/RTP/SAVPF {types}\r\na=mid:{mid}\r\na=rtcp-mux\r\na=recvonly\r\n{formats}"
            );
        }
        sdp
    }

    fn open_connection(&mut self) -> Result<bool> {
        let to = self.link.address();
        let family = if to.is_ipv4() { AddressFamily::Inet } else { AddressFamily::Inet6 };
        let own = socket::socket(family, SockType::Stream, SockFlag::SOCK_CLOEXEC, None)?;
        if matches!(to.ip(), IpAddr::V4(ip) if ip.is_loopback()) {
            socket::bind(
                own.as_raw_fd(),
                &SockaddrStorage::from(SocketAddr::from((OWN_ADDRESS, 0))),
            )?;
        }
        socket::connect(own.as_raw_fd(), &SockaddrStorage::from(to))?;
        self.connections.push(own);
        Ok(true)
    }

    fn fidget(&mut self) -> Result<bool> {
        let sdp = self.offer(&Group { audio: true, audio_slots: 1, ..Group::default() })?;
        let Some(leg) = self.link.join(&sdp)? else { return Ok(false) };
        let (stream, source) =
            (self.link.listen(&leg.location)?, format!("{}/sources/0", leg.location));
        for turn in 0..MUTES {
            let body = format!(r#"{{"muted":{}}}"#, turn % 2 == 0);
            if !self
                .link
                .request(Method::PATCH, &source, "application/json", &body)?
                .status()
                .is_success()
            {
                break;
            }
        }
        // Some stay, to be told of the others.
        match self.streams.len() < SENDERS {
            true => self.streams.push(stream),
            false => self.link.leave(&leg.location)?,
        }
        Ok(true)
    }

    /// A leg that is refused takes the place of one that only takes memory, unless it is such a one itself.
    fn connect(&mut self, group: &Group) -> Result<bool> {
        let is_large = group.audio_slots > 0;
        let offer = Offer::new(group, self.bridge.network())?;
        let Some(answer) = self.link.join(&offer.sdp()?)? else {
            if let Some(large) = self.large_legs.pop_if(|_| !is_large) {
                self.link.leave(&large)?;
            }
            return Ok(false);
        };
        let mut peers = offer.accept(&answer.sdp.parse()?)?;
        peers.iter_mut().for_each(|peer| peer.ignore_media());
        self.worker.add(0, peers);
        self.large_legs.extend(is_large.then_some(answer.location));
        Ok(true)
    }
}
