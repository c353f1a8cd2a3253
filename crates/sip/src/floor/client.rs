//! The bridge as a floor participant, for a device that will only be the server (RFC 8855 sections 10
//! and 12).

use trestle_wire::bfcp::{Attribute, ErrorCode, Message, Primitive};

use super::report::{self, Report};
use super::role::{Body, Role};
use super::terms::Ids;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    HelloDue,
    /// The server has not responded, or has left.
    Unreachable,
    QueryDue,
    /// Some servers respond to a FloorQuery only while the floor is taken, so all else goes on.
    QueryUnanswered,
    Subscribed,
}

/// The bridge's own floor request.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Claim {
    None,
    Ongoing(Report),
    /// Denied or revoked. Asking again at once would fight the device for the floor.
    Lost,
}

pub(super) struct Client {
    ids: Ids,
    stage: Stage,
    wants_floor: bool,
    claim: Claim,
    /// The id of the bridge's latest request, for a FloorStatus that names no beneficiary.
    request_id: Option<u16>,
    device_presents: bool,
    /// The request of the device's whose end last made the bridge ask again.
    ended_id: Option<u16>,
}

impl Client {
    pub(super) fn new(ids: Ids) -> Self {
        Self {
            ids,
            stage: Stage::HelloDue,
            wants_floor: false,
            claim: Claim::None,
            request_id: None,
            device_presents: false,
            ended_id: None,
        }
    }

    fn is_own(&self, report: &Report) -> bool {
        match report.beneficiary {
            Some(user) => user == self.ids.user(),
            None => self.request_id == Some(report.request_id),
        }
    }

    /// An ongoing request that is not known here may be from before a restart, and is taken over.
    fn update_claim(&mut self, report: Report) {
        match self.claim {
            Claim::Ongoing(own) if own.request_id != report.request_id => {}
            Claim::Ongoing(_) if !report.is_ongoing() => self.claim = Claim::Lost,
            _ if report.is_ongoing() => {
                self.claim = Claim::Ongoing(report);
                self.request_id = Some(report.request_id);
                self.device_presents &= !report.is_granted();
            }
            _ => {}
        }
    }

    fn read_floor_status(&mut self, status: &Message) {
        if report::floor_ids(status).any(|floor| floor != self.ids.floor()) {
            return;
        }
        let (own, others): (Vec<_>, Vec<_>) =
            Report::all_in(status).partition(|it| self.is_own(it));
        // The FloorStatus that showed its grant may have been lost.
        let ended_id = others.iter().find(|it| !it.is_ongoing()).map(|it| it.request_id);
        let presented =
            self.device_presents || ended_id.is_some_and(|id| Some(id) != self.ended_id);
        own.into_iter().for_each(|report| self.update_claim(report));
        self.device_presents = others.iter().any(|report| report.is_granted());
        match self.claim {
            // Not every server revokes before it takes the floor.
            Claim::Ongoing(own) if own.is_granted() && self.device_presents => {
                self.claim = Claim::Lost
            }
            Claim::Lost if presented && !self.device_presents => {
                self.claim = Claim::None;
                self.ended_id = ended_id;
            }
            _ => {}
        }
    }
}

impl Role for Client {
    fn device_presents(&self) -> bool {
        self.device_presents
    }

    fn set_others_presenting(&mut self, presenting: bool) {
        self.wants_floor = presenting;
        if self.claim == Claim::Lost {
            self.claim = Claim::None;
        }
    }

    fn resume(&mut self, device_presents: bool) {
        self.device_presents = device_presents;
    }

    fn respond(&mut self, request: &Message) -> Result<Body, ErrorCode> {
        match request.header.primitive {
            Primitive::FLOOR_REQUEST_STATUS => {
                Report::all_in(request).for_each(|report| self.update_claim(report));
                Ok(Body::new(Primitive::FLOOR_REQUEST_STATUS_ACK, []))
            }
            Primitive::FLOOR_STATUS => {
                self.read_floor_status(request);
                Ok(Body::new(Primitive::FLOOR_STATUS_ACK, []))
            }
            _ => Err(ErrorCode::UNKNOWN_PRIMITIVE),
        }
    }

    /// A notification can overtake the response (section 6.2).
    fn supersede(&mut self, outstanding: Primitive, request: &Message) -> bool {
        let is_news = |it: &Report| it.is_ongoing() || Some(it.request_id) != self.request_id;
        let is_response = outstanding == Primitive::FLOOR_REQUEST
            && request.header.primitive == Primitive::FLOOR_REQUEST_STATUS
            && Report::all_in(request).any(|report| is_news(&report));
        if is_response {
            self.answered(outstanding, request);
        }
        is_response
    }

    fn next_request(&mut self) -> Option<Body> {
        let floor = [Attribute::FloorId(self.ids.floor())];
        Some(match (self.stage, self.claim) {
            (Stage::Unreachable, _) => return None,
            (Stage::HelloDue, _) => Body::new(Primitive::HELLO, []),
            (_, Claim::None) if self.wants_floor => Body::new(Primitive::FLOOR_REQUEST, floor),
            (_, Claim::Ongoing(own)) if !self.wants_floor => {
                Body::new(Primitive::FLOOR_RELEASE, [Attribute::FloorRequestId(own.request_id)])
            }
            (Stage::QueryDue, _) => Body::new(Primitive::FLOOR_QUERY, floor),
            _ => return None,
        })
    }

    fn answered(&mut self, request: Primitive, response: &Message) {
        match request {
            Primitive::HELLO => self.stage = Stage::QueryDue,
            Primitive::FLOOR_QUERY => {
                self.stage = Stage::Subscribed;
                if response.header.primitive == Primitive::FLOOR_STATUS {
                    self.read_floor_status(response);
                }
            }
            Primitive::FLOOR_REQUEST => {
                self.claim = Claim::Lost;
                Report::all_in(response).for_each(|report| self.update_claim(report));
            }
            _ => self.claim = Claim::None,
        }
    }

    fn unanswered(&mut self, request: Primitive) {
        let is_query = request == Primitive::FLOOR_QUERY;
        self.stage = if is_query { Stage::QueryUnanswered } else { Stage::Unreachable };
        // The release may have arrived. If not, the next FloorStatus shows the request again.
        if request == Primitive::FLOOR_RELEASE {
            self.claim = Claim::None;
        }
    }

    fn retry(&mut self) {
        match self.stage {
            Stage::Unreachable => self.stage = Stage::HelloDue,
            Stage::QueryUnanswered => self.stage = Stage::QueryDue,
            _ => {}
        }
    }

    fn greeted(&mut self) {}

    /// A server may forget a client's requests with its connection.
    fn connected(&mut self) {
        self.stage = Stage::HelloDue;
        if self.wants_floor && self.claim != Claim::Lost {
            self.claim = Claim::None;
        }
    }

    fn departed(&mut self) {
        *self = Self {
            stage: Stage::Unreachable,
            wants_floor: self.wants_floor,
            ..Self::new(self.ids)
        };
    }
}
