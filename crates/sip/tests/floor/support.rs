//! A device that a test scripts, and messages as short texts.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use tokio::time::timeout;
pub(crate) use trestle_sip::floor::{self, Floor, Ids, Local, Session, Socket, Terms};
pub(crate) use trestle_wire::bfcp::{
    Attribute, AttributeType, ErrorCode, Header, Message, Primitive, RequestStatus, Transport,
};
use trestle_wire::sdp::{Description, Media};

pub(crate) const CONFERENCE: u32 = 4321;
pub(crate) const USER: u16 = 7;
pub(crate) const FLOOR: Attribute = Attribute::FloorId(2);

/// What a device adds to its m-line to be the server, with the same ids.
pub(crate) const SERVES: &str =
    "a=floorctrl:s-only, a=confid:4321, a=userid:7, a=floorid:2 mstrm:3";

pub(crate) const NOTHING: [&str; 0] = [];

/// Far longer than anything takes on loopback.
const PATIENCE: Duration = Duration::from_secs(20);

pub(crate) fn local() -> Local {
    let address: SocketAddr = "127.0.0.1:6000".parse().unwrap();
    Local::new(address, Ids::new(CONFERENCE, USER, 2), Some("3"))
}

/// `lines` start with the m-line's port, and have commas between them.
pub(crate) fn media(lines: &str) -> Media {
    let text = format!("v=0\nc=IN IP4 127.0.0.1\nm=application {}\n", lines.replace(", ", "\n"));
    text.parse::<Description>().unwrap().media.remove(0)
}

pub(crate) fn terms(offered: &str) -> Terms {
    floor::answer(&media(offered), &local(), None).unwrap().0
}

pub(crate) fn message(primitive: Primitive, id: u16, attributes: &[Attribute]) -> Message {
    let mut header = Header::new(primitive, CONFERENCE, USER);
    header.transaction_id = id;
    Message::new(header, attributes.to_vec())
}

pub(crate) fn group(kind: AttributeType, id: u16, attributes: &[Attribute]) -> Attribute {
    Attribute::Grouped { kind, id, attributes: attributes.to_vec() }
}

pub(crate) fn information(id: u16, status: RequestStatus, user: Option<u16>) -> Attribute {
    let status = Attribute::RequestStatus { status, queue_position: 0 };
    let mut parts = vec![group(AttributeType::OVERALL_REQUEST_STATUS, id, &[status])];
    parts.extend(user.map(|user| group(AttributeType::BENEFICIARY_INFORMATION, user, &[])));
    group(AttributeType::FLOOR_REQUEST_INFORMATION, id, &parts)
}

/// The primitive, with any status, beneficiary, released request and error code.
pub(crate) fn describe(message: &Message) -> String {
    let details = message.attributes.iter().flat_map(Attribute::flatten).map(|part| match part {
        Attribute::RequestStatus { status, .. } => format!(" {status:?}"),
        Attribute::ErrorCode { code, .. } => format!(" {code:?}"),
        Attribute::FloorRequestId(id) => format!(" {id}"),
        Attribute::Grouped { kind: AttributeType::BENEFICIARY_INFORMATION, id, .. } => {
            format!(" to {id}")
        }
        _ => String::new(),
    });
    format!("{:?}{}", message.header.primitive, String::from_iter(details))
}

pub(crate) async fn soon<T>(future: impl Future<Output = T>) -> T {
    timeout(PATIENCE, future).await.expect("it happens")
}

pub(crate) async fn until_presenting(floor: &Floor, presents: bool) {
    soon(floor.device_presents().wait_for(|now| *now == presents)).await.unwrap();
}

/// A session in virtual time, and the device's end of it.
pub(crate) struct Call {
    pub(crate) bridge: Session,
    pub(crate) version: u8,
    /// Whether the device acknowledges notifications.
    pub(crate) acknowledges: bool,
    /// All that the bridge has sent.
    pub(crate) sent: Vec<Message>,
    transport: Transport,
    now: Instant,
    last_id: u16,
}

impl Call {
    pub(crate) fn new(offered: &str) -> Self {
        let terms = terms(offered);
        Self::of(Session::new(terms, 0), terms)
    }

    pub(crate) fn of(mut bridge: Session, terms: Terms) -> Self {
        let transport = terms.transport();
        if transport == Transport::Tcp {
            bridge.connected();
        }
        let version = if transport == Transport::Tcp { 1 } else { 2 };
        let now = Instant::now();
        Self { bridge, version, acknowledges: true, sent: Vec::new(), transport, now, last_id: 0 }
    }

    /// The device starts a transaction. This and the like give what the bridge then sends.
    pub(crate) fn ask(&mut self, primitive: Primitive, attributes: &[Attribute]) -> Vec<String> {
        self.last_id += 1;
        self.deliver(message(primitive, self.last_id, attributes))
    }

    /// The device responds to the bridge's last message.
    pub(crate) fn respond(
        &mut self,
        primitive: Primitive,
        attributes: &[Attribute],
    ) -> Vec<String> {
        let mut response = message(primitive, self.last().header.transaction_id, attributes);
        response.header.responder = self.version == 2;
        self.deliver(response)
    }

    pub(crate) fn deliver(&mut self, mut message: Message) -> Vec<String> {
        message.header.version = self.version;
        self.deliver_bytes(&message.to_bytes().unwrap())
    }

    pub(crate) fn deliver_bytes(&mut self, bytes: &[u8]) -> Vec<String> {
        _ = self.bridge.receive(bytes, self.now);
        self.poll()
    }

    pub(crate) fn others(&mut self, presenting: bool) -> Vec<String> {
        self.bridge.set_others_presenting(presenting);
        self.poll()
    }

    pub(crate) fn disconnect(&mut self) {
        self.bridge.disconnected(self.now);
    }

    /// What the bridge sends in this time, each after the milliseconds at which it does.
    pub(crate) fn wait(&mut self, seconds: u64) -> Vec<String> {
        let (start, mut sent) = (self.now, Vec::new());
        let end = start + Duration::from_secs(seconds);
        while let Some(deadline) = self.bridge.deadline().filter(|deadline| *deadline <= end) {
            self.now = deadline;
            let millis = (deadline - start).as_millis();
            sent.extend(self.poll().into_iter().map(|text| format!("{millis} {text}")));
        }
        self.now = end;
        sent
    }

    pub(crate) fn poll(&mut self) -> Vec<String> {
        let mut texts = Vec::new();
        while let Some(bytes) = self.bridge.poll_transmit(self.now) {
            let sent = Message::parse(&bytes, self.transport).unwrap();
            let mut ack = sent.header;
            texts.push(describe(&sent));
            self.sent.push(sent);
            ack.primitive = match ack.primitive {
                _ if ack.responder || self.transport == Transport::Tcp || !self.acknowledges => {
                    continue;
                }
                Primitive::FLOOR_REQUEST_STATUS => Primitive::FLOOR_REQUEST_STATUS_ACK,
                Primitive::FLOOR_STATUS => Primitive::FLOOR_STATUS_ACK,
                _ => continue,
            };
            ack.responder = true;
            self.bridge
                .receive(&Message::new(ack, Vec::new()).to_bytes().unwrap(), self.now)
                .unwrap();
        }
        texts
    }

    pub(crate) fn last(&self) -> &Message {
        self.sent.last().unwrap()
    }

    /// Names the request of the latest FloorRequestStatus.
    pub(crate) fn request_id(&self) -> Attribute {
        let is_status = |sent: &&Message| sent.header.primitive == Primitive::FLOOR_REQUEST_STATUS;
        match self.sent.iter().rfind(is_status).unwrap().attributes[0] {
            Attribute::Grouped { id, .. } => Attribute::FloorRequestId(id),
            _ => panic!("no FLOOR-REQUEST-INFORMATION"),
        }
    }
}
