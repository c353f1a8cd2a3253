//! Offer and answer for the BFCP m-line (RFC 8856 section 10).

use std::net::SocketAddr;

use trestle_wire::bfcp::Transport;
use trestle_wire::sdp::{self, Connection, FloorControl, FloorRole, Host, Media, Setup};

use super::terms::{Ids, Path, Terms, Version};

/// What the side that connects gives as its port (RFC 4145 section 4.1).
const DISCARD_PORT: u16 = 9;

/// What the bridge brings to an offer or an answer.
#[derive(Debug, Clone)]
pub struct Local {
    address: SocketAddr,
    ids: Ids,
    slides_label: Option<String>,
}

impl Local {
    /// `ids` count where the bridge is the server. There is no label before there is a slides m-line,
    /// which some devices add only when they first present.
    pub fn new(address: SocketAddr, ids: Ids, slides_label: Option<&str>) -> Self {
        Self { address, ids, slides_label: slides_label.map(str::to_owned) }
    }
}

/// Why a call has no floor control.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs)]
pub enum Declined {
    #[error("the BFCP m-line has port 0")]
    Rejected,
    #[error("the bridge speaks BFCP only as UDP/BFCP and TCP/BFCP, without TLS or DTLS")]
    Protocol,
    #[error("the answer's BFCP m-line has another transport than the offer's")]
    ChangedTransport,
    #[error("a=bfcpver lists neither 1 nor 2")]
    Version,
    #[error("the device is to be the floor control server, but gives no a=confid or no a=userid")]
    MissingIds,
    #[error("the device waits for a BFCP connection, but its c= line has no IP address")]
    NoAddress,
}

/// Answers a device's m-line. `previous` are the terms in force, if any.
pub fn answer(
    offered: &Media,
    local: &Local,
    previous: Option<&Terms>,
) -> Result<(Terms, Media), Declined> {
    let control = &offered.floor_control;
    let role = match control.roles[..] {
        [FloorRole::Server] => FloorRole::Client,
        [] | [_] => FloorRole::Server,
        _ => previous.map_or(FloorRole::Server, Terms::role),
    };
    let stays_active =
        offered.setup == Some(Setup::Either) && previous.is_some_and(Terms::connects);
    let connects = offered.setup == Some(Setup::Passive) || stays_active;
    let terms = settle(offered, local, role, connects)?;

    let mut media = line(local, role, terms.path());
    media.protocol.clone_from(&offered.protocol);
    media.mid.clone_from(&offered.mid);
    media.floor_control.versions = vec![terms.version().number()];
    // Devices put these two on UDP lines as well, where they are answered in kind.
    if terms.transport() == Transport::Tcp || offered.setup.is_some() {
        let keeps = control.connection == Some(Connection::Existing) && previous == Some(&terms);
        media.setup = Some(if connects { Setup::Active } else { Setup::Passive });
        media.floor_control.connection =
            Some(if keeps { Connection::Existing } else { Connection::New });
    }
    Ok((terms, media))
}

/// The bridge's own m-line: as the server over UDP, or else as `previous` terms have it.
pub fn offer(local: &Local, previous: Option<&Terms>) -> Media {
    let path = previous.map_or(Path::Udp, Terms::path);
    let mut media = line(local, previous.map_or(FloorRole::Server, Terms::role), path);
    media.floor_control.versions = match previous.map(Terms::version) {
        Some(Version::Known(number)) => vec![number],
        _ => vec![2, 1],
    };
    // As devices do, this has the two attributes over UDP too.
    media.setup = Some(if path == Path::TcpActive { Setup::Active } else { Setup::Passive });
    media.floor_control.connection =
        Some(if path == Path::Udp { Connection::New } else { Connection::Existing });
    media
}

/// Reads the device's answer to the [`offer`] that was made from the same `local` and `previous`.
pub fn read_answer(
    answered: &Media,
    local: &Local,
    previous: Option<&Terms>,
) -> Result<Terms, Declined> {
    let role = match answered.floor_control.roles[..] {
        // A device that can only be the server says so whatever it was offered.
        [FloorRole::Server] => FloorRole::Client,
        [_] => FloorRole::Server,
        _ => previous.map_or(FloorRole::Server, Terms::role),
    };
    let terms = settle(answered, local, role, previous.is_some_and(Terms::connects))?;
    let offered = previous.map_or(Transport::Udp, Terms::transport);
    if terms.transport() == offered { Ok(terms) } else { Err(Declined::ChangedTransport) }
}

fn settle(
    device: &Media,
    local: &Local,
    role: FloorRole,
    connects: bool,
) -> Result<Terms, Declined> {
    let path = match device.bfcp_transport() {
        _ if device.port == 0 => return Err(Declined::Rejected),
        Some(Transport::Udp) => Path::Udp,
        Some(Transport::Tcp) if connects => Path::TcpActive,
        Some(Transport::Tcp) => Path::TcpPassive,
        _ => return Err(Declined::Protocol),
    };
    let remote = match device.address {
        Some(Host::Ip(ip)) => Some(SocketAddr::new(ip.to_canonical(), device.port)),
        _ => None,
    };
    let remote = remote.filter(|to| !to.ip().is_unspecified() && !to.ip().is_multicast());
    if path == Path::TcpActive && remote.is_none() {
        return Err(Declined::NoAddress);
    }
    let control = &device.floor_control;
    let ids = if role == FloorRole::Server { local.ids } else { servers_ids(control, local)? };
    Ok(Terms::new(role, ids, path, version(&control.versions, path)?, remote))
}

fn version(listed: &[u8], path: Path) -> Result<Version, Declined> {
    let preferred = if path == Path::Udp { [2, 1] } else { [1, 2] };
    match listed {
        [] if path == Path::Udp => Ok(Version::Assumed(2)),
        [] => Ok(Version::Known(1)),
        _ => {
            let common = preferred.into_iter().find(|version| listed.contains(version));
            common.map(Version::Known).ok_or(Declined::Version)
        }
    }
}

/// The floor is that of the slides, or else the first.
fn servers_ids(control: &FloorControl, local: &Local) -> Result<Ids, Declined> {
    let (conference, user) =
        control.conference_id.zip(control.user_id).ok_or(Declined::MissingIds)?;
    let governs = |floor: &&sdp::Floor| local.slides_label.iter().any(|l| floor.labels.contains(l));
    let floor = control.floors.iter().find(governs).or(control.floors.first());
    Ok(Ids::new(conference, user, floor.map_or(local.ids.floor(), |floor| floor.id)))
}

/// What offers and answers have in common.
fn line(local: &Local, role: FloorRole, path: Path) -> Media {
    let mut floor_control = FloorControl::default();
    floor_control.roles = vec![role];
    if role == FloorRole::Server {
        floor_control.conference_id = Some(local.ids.conference());
        floor_control.user_id = Some(local.ids.user());
        floor_control.floors =
            vec![sdp::Floor::new(local.ids.floor(), local.slides_label.as_deref())];
    }
    Media {
        media: "application".into(),
        port: if path == Path::TcpActive { DISCARD_PORT } else { local.address.port() },
        protocol: if path == Path::Udp { "UDP/BFCP" } else { "TCP/BFCP" }.into(),
        format_list: "*".into(),
        address: Some(Host::Ip(local.address.ip())),
        floor_labels: floor_control.floors.iter().flat_map(|floor| floor.labels.clone()).collect(),
        floor_control,
        ..Media::default()
    }
}
