//! Responses that turn a request down.

use std::fmt::Display;
use std::hash::{DefaultHasher, Hash, Hasher};

use rsipstack::sip::{Header, Request, Response, StatusCode};
use trestle_service::Error;

use super::USER_AGENT;
use super::headers::{call_id, from_tag, header, to_tag};

/// With a longer one, a refusal could be larger than the forged request that drew it.
const MAX_WARNING_CHARS: usize = 200;

#[derive(Debug)]
pub(crate) struct Refusal {
    status: StatusCode,
    headers: Vec<Header>,
}

impl Refusal {
    pub(crate) fn new(status: StatusCode) -> Self {
        Self { status, headers: Vec::new() }
    }

    pub(crate) fn with(mut self, headers: impl IntoIterator<Item = Header>) -> Self {
        self.headers.extend(headers);
        self
    }

    /// Says why in a `Warning`, which devices log or show.
    pub(crate) fn because(self, why: &(impl Display + ?Sized)) -> Self {
        let text =
            why.to_string().replace(|c: char| !(' '..='~').contains(&c) || "\"\\".contains(c), "'");
        self.with([header("Warning", format!("399 trestle \"{text:.MAX_WARNING_CHARS$}\""))])
    }

    pub(crate) fn status(&self) -> &StatusCode {
        &self.status
    }

    pub(crate) fn into_parts(self) -> (StatusCode, Vec<Header>) {
        (self.status, self.headers)
    }

    pub(crate) fn response_to(self, request: &Request) -> Response {
        stateless_response(request, self.status, self.headers)
    }
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        match error {
            // It must not differ from that for a conference that is closed.
            Error::NoConference(_) => Self::new(StatusCode::NotFound),
            Error::NoLeg(_) => Self::new(StatusCode::CallTransactionDoesNotExist),
            Error::Refused(why) => Self::new(StatusCode::NotAcceptableHere).because(&why),
            Error::TooOften => {
                Self::new(StatusCode::ServerInternalError).with([header("Retry-After", "1")])
            }
            // The reason is the operator's to know. With `Retry-After`, a proxy would send no calls at all.
            _ => Self::new(StatusCode::ServiceUnavailable),
        }
    }
}

/// A response that is the same for each retransmission of `request` (RFC 3261 section 8.2.7).
pub(crate) fn stateless_response(
    request: &Request,
    status_code: StatusCode,
    extra: Vec<Header>,
) -> Response {
    let mut tag = DefaultHasher::new();
    (call_id(request), from_tag(request)).hash(&mut tag);
    let echoed = |own: &Header| match own {
        Header::To(to) if to_tag(request).is_none() => {
            Some(header("To", format!("{};tag={:x}", to.value(), tag.finish())))
        }
        Header::Via(_) | Header::From(_) | Header::To(_) | Header::CallId(_) | Header::CSeq(_) => {
            Some(own.clone())
        }
        _ => None,
    };
    let last = [header("Server", USER_AGENT), header("Content-Length", "0")];
    let headers =
        Vec::from_iter(request.headers.iter().filter_map(echoed).chain(extra).chain(last));
    Response { status_code, headers: headers.into(), ..Response::default() }
}
