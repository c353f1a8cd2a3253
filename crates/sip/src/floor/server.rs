//! The bridge as the floor control server (RFC 8855 section 13).

use trestle_wire::bfcp::{Attribute, ErrorCode, Message, Primitive, RequestStatus};

use super::report::{self, Report};
use super::role::{Body, Role};
use super::terms::Ids;

/// Whether the device has been told the present state of something.
#[derive(Clone, Copy, PartialEq, Eq)]
enum News {
    Told,
    Due,
    Unacknowledged,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Audience {
    /// Devices expect to hear of other presenters without asking.
    Unsubscribed,
    /// After a FloorQuery, FloorStatus shows the device's own requests too.
    Subscribed,
}

pub(super) struct Server {
    ids: Ids,
    others_present: bool,
    last_request_id: u16,
    /// The device's latest request.
    own: Option<Report>,
    /// The id of its request before that.
    earlier_own: Option<u16>,
    /// The latest grant to the rest of the conference.
    others: Option<Report>,
    audience: Audience,
    /// No notification goes to a device that has left, until it is heard again.
    departed: bool,
    request_news: News,
    floor_news: News,
}

impl Server {
    pub(super) fn new(ids: Ids, last_request_id: u16) -> Self {
        Self {
            ids,
            others_present: false,
            last_request_id,
            own: None,
            earlier_own: None,
            others: None,
            audience: Audience::Unsubscribed,
            departed: false,
            request_news: News::Told,
            floor_news: News::Told,
        }
    }

    fn grant(&mut self, user: u16) -> Report {
        self.last_request_id = self.last_request_id.checked_add(1).unwrap_or(1);
        let request_id = self.last_request_id;
        Report { request_id, status: RequestStatus::GRANTED, beneficiary: Some(user) }
    }

    fn own_grant(&self) -> Option<Report> {
        self.own.filter(|own| own.is_granted())
    }

    fn others_grant(&self) -> Option<Report> {
        self.others.filter(|others| others.is_granted())
    }

    fn grant_to_others(&mut self) {
        self.others = Some(self.grant(self.ids.user().checked_add(1).unwrap_or(1)));
        self.floor_news = News::Due;
    }

    fn release_others(&mut self) {
        if let Some(grant) = self.others_grant() {
            self.others = Some(grant.with(RequestStatus::RELEASED));
            self.floor_news = News::Due;
        }
    }

    fn set_own(&mut self, own: Report, news: News) {
        self.own = Some(own);
        self.request_news = news;
        if self.audience == Audience::Subscribed {
            self.floor_news = News::Due;
        }
    }

    /// The floor goes back to whoever else still presents.
    fn release_own(&mut self) {
        if let Some(grant) = self.own_grant() {
            self.set_own(grant.with(RequestStatus::RELEASED), News::Told);
            if self.others_present {
                self.grant_to_others();
            }
        }
    }

    fn request_floor(&mut self) -> Body {
        if let Some(grant) = self.own_grant() {
            return self.request_status(grant);
        }
        self.release_others();
        self.earlier_own = self.own.map(|own| own.request_id);
        let grant = self.grant(self.ids.user());
        self.set_own(grant, News::Due);
        self.request_status(grant.with(RequestStatus::PENDING))
    }

    /// An unknown id may be from before a restart, and an Error would leave the device stuck with it.
    fn release_floor(&mut self, request_id: u16) -> Body {
        if self.earlier_own != Some(request_id) {
            self.release_own();
        }
        self.request_status(Report {
            request_id,
            status: RequestStatus::RELEASED,
            beneficiary: None,
        })
    }

    /// A query that names no floor ends the subscription (section 13.5.1).
    fn query_floor(&mut self, request: &Message) -> Body {
        if report::floor_ids(request).next().is_none() {
            self.audience = Audience::Unsubscribed;
            return Body::new(Primitive::FLOOR_STATUS, []);
        }
        self.audience = Audience::Subscribed;
        self.floor_status(self.own_grant().or(self.others_grant()))
    }

    /// The beneficiary is named only in requests of a third party.
    fn request_status(&self, report: Report) -> Body {
        let beneficiary = report.beneficiary.filter(|user| *user != self.ids.user());
        let information = Report { beneficiary, ..report }.to_attribute(self.ids.floor());
        Body::new(Primitive::FLOOR_REQUEST_STATUS, [information])
    }

    fn floor_status(&self, report: Option<Report>) -> Body {
        let mut attributes = vec![Attribute::FloorId(self.ids.floor())];
        attributes.extend(report.map(|report| report.to_attribute(self.ids.floor())));
        Body::new(Primitive::FLOOR_STATUS, attributes)
    }
}

impl Role for Server {
    fn device_presents(&self) -> bool {
        self.own_grant().is_some()
    }

    fn set_others_presenting(&mut self, presenting: bool) {
        self.others_present = presenting;
        if !presenting {
            return self.release_others();
        }
        if let Some(grant) = self.own_grant() {
            self.set_own(grant.with(RequestStatus::REVOKED), News::Due);
        }
        self.grant_to_others();
    }

    /// The device may believe in another presenter who has stopped since.
    fn resume(&mut self, device_presents: bool) {
        self.grant_to_others();
        self.release_others();
        if device_presents {
            self.own = Some(self.grant(self.ids.user()));
        }
    }

    fn respond(&mut self, request: &Message) -> Result<Body, ErrorCode> {
        self.departed = false;
        let mut request_id = Err(ErrorCode::UNABLE_TO_PARSE_MESSAGE);
        for attribute in &request.attributes {
            match *attribute {
                Attribute::FloorRequestId(id) => request_id = Ok(id),
                Attribute::FloorId(id) if id != self.ids.floor() => {
                    return Err(ErrorCode::INVALID_FLOOR_ID);
                }
                Attribute::BeneficiaryId(id) if id != 0 && id != self.ids.user() => {
                    return Err(ErrorCode::UNAUTHORIZED_OPERATION);
                }
                _ => {}
            }
        }
        match request.header.primitive {
            Primitive::FLOOR_REQUEST => Ok(self.request_floor()),
            Primitive::FLOOR_RELEASE => Ok(self.release_floor(request_id?)),
            Primitive::FLOOR_QUERY => Ok(self.query_floor(request)),
            Primitive::FLOOR_REQUEST_QUERY => {
                let id = request_id?;
                let known = self.own.into_iter().chain(self.others).find(|it| it.request_id == id);
                Ok(self.request_status(known.ok_or(ErrorCode::FLOOR_REQUEST_ID_DOES_NOT_EXIST)?))
            }
            Primitive::USER_QUERY => {
                let own = self.own_grant().map(|grant| grant.to_attribute(self.ids.floor()));
                Ok(Body::new(Primitive::USER_STATUS, Vec::from_iter(own)))
            }
            Primitive::CHAIR_ACTION => Err(ErrorCode::UNAUTHORIZED_OPERATION),
            _ => Err(ErrorCode::UNKNOWN_PRIMITIVE),
        }
    }

    /// A retransmission that came after the response would contradict it.
    fn supersede(&mut self, outstanding: Primitive, request: &Message) -> bool {
        let is_overtaken =
            matches!(request.header.primitive, Primitive::FLOOR_REQUEST | Primitive::FLOOR_RELEASE);
        if is_overtaken {
            self.unanswered(outstanding);
            self.retry();
        }
        is_overtaken
    }

    fn next_request(&mut self) -> Option<Body> {
        if self.departed {
            return None;
        }
        if self.request_news == News::Due {
            self.request_news = News::Told;
            // The device has had a release in the response to its own message.
            if let Some(own) = self.own.filter(|own| own.status != RequestStatus::RELEASED) {
                return Some(self.request_status(own));
            }
        }
        // A presenter that did not ask could take any FloorStatus for the end of its turn.
        let is_held_back = self.audience == Audience::Unsubscribed && self.device_presents();
        if self.floor_news != News::Due || is_held_back {
            return None;
        }
        self.floor_news = News::Told;
        Some(self.floor_status(self.own_grant().or(self.others).or(self.own)))
    }

    fn answered(&mut self, _: Primitive, _: &Message) {}

    fn unanswered(&mut self, request: Primitive) {
        let is_floor = request == Primitive::FLOOR_STATUS;
        let news = if is_floor { &mut self.floor_news } else { &mut self.request_news };
        if *news == News::Told {
            *news = News::Unacknowledged;
        }
    }

    fn retry(&mut self) {
        // A revocation is followed by its cause.
        let is_revoked = self.own.is_some_and(|own| own.status == RequestStatus::REVOKED);
        if is_revoked && self.request_news == News::Unacknowledged {
            self.floor_news = News::Due;
        }
        for news in [&mut self.request_news, &mut self.floor_news] {
            if *news == News::Unacknowledged {
                *news = News::Due;
            }
        }
    }

    fn greeted(&mut self) {
        self.departed = false;
        if self.others_grant().is_some() {
            self.floor_news = News::Due;
        }
    }

    fn connected(&mut self) {
        self.departed = false;
        self.request_news = News::Due;
        if self.others.is_some() {
            self.floor_news = News::Due;
        }
    }

    fn departed(&mut self) {
        self.audience = Audience::Unsubscribed;
        if let Some(grant) = self.own_grant() {
            self.release_own();
            self.set_own(grant.with(RequestStatus::REVOKED), News::Told);
        }
        self.departed = true;
    }
}
