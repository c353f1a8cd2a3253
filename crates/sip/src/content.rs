//! A call's BFCP m-line: its port, its terms, and the floor control that runs on them.

use std::io;
use std::net::{IpAddr, SocketAddr, TcpListener, UdpSocket};

use serde::{Deserialize, Serialize};
use tokio::sync::watch;
use trestle_engine::PortLease;
use trestle_service::Call;
use trestle_transport::plain::Caller;
use trestle_wire::bfcp::Transport;
use trestle_wire::sdp::{Description, Host, Media};

use crate::floor::{self, Floor, Ids, Local, Socket, Terms};

/// What takes floor control up after a restart.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Saved {
    terms: Terms,
    ids: Ids,
    port: u16,
    slides_line: Option<usize>,
    device_presents: bool,
}

struct Running {
    floor: Floor,
    device_presents: watch::Receiver<bool>,
}

pub(crate) struct Content {
    caller: Caller,
    ids: Ids,
    terms: Option<Terms>,
    slides_line: Option<usize>,
    /// What the bridge's offer was made from, and the index of its m-line, until it is answered.
    offered: Option<(Local, usize)>,
    /// It is bound as soon as it is named, since a device may come to it before the ACK does.
    bound: Option<(Transport, Socket)>,
    running: Option<Running>,
    others_present: bool,
    /// Last, so that the port is closed before it is free again.
    port: Option<(IpAddr, PortLease)>,
}

fn slides_in(own: &Description) -> Option<usize> {
    own.media.iter().position(|line| {
        line.port != 0 && line.content.as_ref().is_some_and(|it| it.contains("slides"))
    })
}

impl Content {
    pub(crate) fn new(caller: Caller) -> Self {
        // Some devices read the conference id as a signed number.
        let ids = Ids::new(fastrand::u32(1..1 << 31), fastrand::u16(2..1 << 15), 1);
        let (terms, slides_line, offered, bound, running, port) = <_>::default();
        Self {
            caller,
            ids,
            terms,
            slides_line,
            offered,
            bound,
            running,
            others_present: false,
            port,
        }
    }

    pub(crate) fn caller(&self) -> Caller {
        self.caller
    }

    /// The index of the m-line that the floor governs, while the device does not have that.
    pub(crate) fn silenced_line(&self) -> Option<usize> {
        self.slides_line
            .filter(|_| self.running.as_ref().is_some_and(|it| !*it.device_presents.borrow()))
    }

    /// Has a port bound for `transport`, at the address of the other m-lines of `own`.
    fn local(&mut self, own: &Description, transport: Transport, call: &Call) -> Option<Local> {
        let announced = own.media.iter().find_map(|line| match line.address {
            Some(Host::Ip(ip)) if line.port != 0 => Some(ip),
            _ => None,
        })?;
        if self.port.is_none() {
            self.port = call.lease_port(announced, None).ok();
        }
        let in_use = self.running.as_ref().and(self.terms).map(|terms| terms.transport());
        if in_use != Some(transport)
            && self.bound.as_ref().is_none_or(|(bound, _)| *bound != transport)
        {
            self.bind(transport).ok()?;
        }
        self.slides_line = slides_in(own);
        let label = self.slides_line.and_then(|line| own.media[line].label.as_deref());
        Some(Local::new(SocketAddr::new(announced, self.port.as_ref()?.1.port()), self.ids, label))
    }

    fn bind(&mut self, transport: Transport) -> io::Result<()> {
        let (ip, lease) = self.port.as_ref().ok_or(io::ErrorKind::AddrNotAvailable)?;
        let socket = match transport {
            Transport::Udp => Socket::Udp(UdpSocket::bind((*ip, lease.port()))?),
            _ => Socket::Tcp(TcpListener::bind((*ip, lease.port()))?),
        };
        self.bound = Some((transport, socket));
        Ok(())
    }

    /// Fills in the BFCP m-line of an `answer`.
    pub(crate) fn answer(&mut self, offer: &Description, answer: &mut Description, call: &Call) {
        let mut lines = offer.media.iter().enumerate().filter(|(_, line)| line.port != 0);
        let settled = lines.find_map(|(index, line)| {
            let local = self.local(answer, line.bfcp_transport()?, call)?;
            Some((index, floor::answer(line, &local, self.terms.as_ref()).ok()?))
        });
        self.terms = settled.map(|(index, (terms, line))| {
            answer.media[index] = line;
            terms
        });
    }

    /// Fills in that of an `offer`, if it has slides or the call has floor control.
    pub(crate) fn offer(&mut self, offer: &mut Description, call: &Call) {
        let is_wanted = self.terms.is_some() || slides_in(offer).is_some();
        let transport = self.terms.map_or(Transport::Udp, |terms| terms.transport());
        let index = offer.media.iter().position(Media::is_bfcp).filter(|_| is_wanted);
        self.offered = index.and_then(|index| Some((self.local(offer, transport, call)?, index)));
        if let Some((local, index)) = &self.offered {
            let mid = offer.media[*index].mid.take();
            offer.media[*index] = Media { mid, ..floor::offer(local, self.terms.as_ref()) };
        }
    }

    pub(crate) fn take_answer(&mut self, answer: &Description) {
        let read = |(local, index): (Local, usize)| {
            let in_place = answer.media.get(index).filter(|line| line.is_bfcp());
            let line = in_place.or(answer.media.iter().find(|line| line.is_bfcp()))?;
            floor::read_answer(line, &local, self.terms.as_ref()).ok()
        };
        self.terms = self.offered.take().and_then(read);
    }

    fn hosts(&self, terms: &Terms) -> Vec<IpAddr> {
        let stated =
            terms.remote().map(|address| address.ip()).filter(|ip| self.caller.may_name(*ip));
        match self.caller.latches_anywhere && !terms.connects() {
            true => Vec::new(),
            false => stated.into_iter().chain(self.caller.hosts()).collect(),
        }
    }

    /// Puts what was last agreed in force. Only for a call that has been acknowledged.
    pub(crate) fn apply(&mut self) {
        let Some(terms) = self.terms else {
            (self.running, self.bound, self.port) = (None, None, None);
            return;
        };
        let (hosts, socket) =
            (self.hosts(&terms), self.bound.take().filter(|(it, _)| *it == terms.transport()));
        if let Some((_, socket)) = socket {
            self.run(Floor::start(terms, socket, hosts));
        } else if self
            .running
            .as_ref()
            .is_some_and(|running| running.floor.update(terms, hosts).is_err())
        {
            self.running = None;
        }
    }

    fn run(&mut self, floor: io::Result<Floor>) {
        self.running = floor.ok().map(|floor| {
            floor.set_others_presenting(self.others_present);
            Running { device_presents: floor.device_presents(), floor }
        });
    }

    pub(crate) fn set_others_presenting(&mut self, presenting: bool) {
        self.others_present = presenting;
        self.running.iter().for_each(|running| running.floor.set_others_presenting(presenting));
    }

    /// Completes when the device gets the floor or loses it.
    pub(crate) async fn floor_changed(&mut self) -> Option<()> {
        self.running.as_mut()?.device_presents.changed().await.ok()
    }

    pub(crate) fn take_drops(&self) -> u64 {
        self.running.as_ref().map_or(0, |running| running.floor.take_drops())
    }

    pub(crate) fn save(&self) -> Option<Saved> {
        let device_presents =
            self.running.as_ref().is_some_and(|running| *running.device_presents.borrow());
        let (terms, port) = (self.terms?, self.port.as_ref()?.1.port());
        Some(Saved { terms, ids: self.ids, port, slides_line: self.slides_line, device_presents })
    }

    /// A call whose port cannot be had again goes on without floor control.
    pub(crate) fn restore(&mut self, saved: Saved, call: &Call) {
        let Saved { terms, ids, port, slides_line, device_presents } = saved;
        self.port = call.lease_port(self.caller.host, Some(port)).ok();
        if let Some((_, socket)) =
            self.bind(terms.transport()).ok().and_then(|()| self.bound.take())
        {
            (self.terms, self.ids, self.slides_line) = (Some(terms), ids, slides_line);
            self.run(Floor::resume(terms, socket, self.hosts(&terms), device_presents));
        }
    }

    /// Stops without a Goodbye, for a call that the next run takes up.
    pub(crate) fn suspend(&mut self) {
        self.running.take().into_iter().for_each(|running| running.floor.suspend());
    }
}
