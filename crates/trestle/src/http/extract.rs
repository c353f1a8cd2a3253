//! Reads requests, with errors that name the field or the line.

use axum::body::Bytes;
use axum::extract::{FromRequest, FromRequestParts, Request};
use axum::http::request::Parts;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Deserializer};
use trestle_service::Offer;
use trestle_wire::sdp::{Description, IceCredentials};

use super::problem::Problem;
use crate::config::HttpLimits;
use crate::text;

const SDP: &str = "application/sdp";

/// An id as one segment of a path.
pub(crate) fn segment(id: &str) -> impl std::fmt::Display {
    const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.');
    utf8_percent_encode(id, RESERVED)
}

fn limits(request: &Request) -> Result<HttpLimits, Problem> {
    let limits = request.extensions().get().copied();
    limits.ok_or_else(|| Problem::new(StatusCode::INTERNAL_SERVER_ERROR, "the route has no limits"))
}

pub(super) async fn body_bytes(request: Request) -> Result<Bytes, Problem> {
    let HttpLimits { max_body_bytes, http_timeout, .. } = limits(&request)?;
    let too_large = || {
        Problem::new(
            StatusCode::PAYLOAD_TOO_LARGE,
            format!("the body is over the limit, max_body_bytes, of {max_body_bytes}"),
        )
    };
    let bytes = tokio::time::timeout(http_timeout, Bytes::from_request(request, &())).await;
    let bytes = bytes.map_err(|_| {
        let detail = format!("the body did not arrive within {} s", http_timeout.as_secs());
        Problem::new(StatusCode::REQUEST_TIMEOUT, detail)
    })?;
    bytes.map_err(|rejection| match rejection.status() {
        StatusCode::PAYLOAD_TOO_LARGE => too_large(),
        status => Problem::new(status, rejection.body_text()),
    })
}

/// A JSON object, whatever the content type says. No body is an empty object.
pub(super) struct Body<T>(pub(super) T);

impl<S: Sync, T: DeserializeOwned> FromRequest<S> for Body<T> {
    type Rejection = Problem;

    async fn from_request(request: Request, _: &S) -> Result<Self, Problem> {
        let text = text::decode(&body_bytes(request).await?)
            .map_err(|error| Problem::bad_request(format!("the body {error}")))?;
        let text = if ["", "null"].contains(&text.trim()) { "{}" } else { &text };
        let mut object: serde_json::Map<_, _> = serde_json::from_str(text).map_err(|error| {
            Problem::bad_request(format!("the body is not a JSON object: {error}"))
        })?;
        // To JSON, 3e5 and 300000.0 are integers too.
        for value in object.values_mut().filter(|value| value.is_f64()) {
            let whole = value
                .as_f64()
                .filter(|number| number.fract() == 0.0 && (0.0..u64::MAX as f64).contains(number));
            whole.inspect(|number| *value = (*number as u64).into());
        }
        serde_path_to_error::deserialize(serde_json::Value::Object(object))
            .map(Self)
            .map_err(|error| Problem::bad_request(with_example(&error)))
    }
}

/// People write rates with units, which JSON's numbers do not have.
fn with_example(error: &serde_path_to_error::Error<serde_json::Error>) -> String {
    let (field, said) = (error.path().to_string(), error.to_string());
    let is_rate = field.ends_with("_bitrate") || field.ends_with("_estimate");
    match said.split_once(", expected u64").filter(|_| is_rate) {
        Some((cause, _)) => {
            format!("{cause}; give bits a second as a number, such as 500000 for 500k")
        }
        None => said,
    }
}

/// A session description, as a response's body.
pub(super) struct Sdp(pub(super) Description);

/// An offer, as a request's body.
pub(super) struct SdpOffer(pub(super) Offer);

impl<S: Sync> FromRequest<S> for SdpOffer {
    type Rejection = Problem;

    async fn from_request(request: Request, _: &S) -> Result<Self, Problem> {
        OfferText::from_request(request, &()).await?.parse().map(Self)
    }
}

/// The same, not yet parsed.
pub(super) struct OfferText {
    text: String,
    max_media_lines: usize,
}

impl<S: Sync> FromRequest<S> for OfferText {
    type Rejection = Problem;

    async fn from_request(request: Request, _: &S) -> Result<Self, Problem> {
        let max_media_lines = limits(&request)?.max_media_lines;
        Ok(Self { text: sdp_text(request, SDP).await?, max_media_lines })
    }
}

impl OfferText {
    pub(super) fn as_str(&self) -> &str {
        &self.text
    }

    pub(super) fn parse(&self) -> Result<Offer, Problem> {
        let (description, most) = (parse_sdp(&self.text)?, self.max_media_lines);
        match description.media.len() {
            count if count > most => Err(Problem::bad_request(format!(
                "there are {count} m-lines; max_media_lines is {most}"
            ))),
            _ => Ok(Offer::new(description, self.text.clone())),
        }
    }
}

async fn sdp_text(request: Request, expected: &str) -> Result<String, Problem> {
    let content_type =
        request.headers().get(header::CONTENT_TYPE).and_then(|value| value.to_str().ok());
    let media_type = content_type.and_then(|value| value.split(';').next()).unwrap_or_default();
    if !media_type.trim().eq_ignore_ascii_case(expected) {
        let detail = format!("send the body with Content-Type: {expected}");
        return Err(Problem::new(StatusCode::UNSUPPORTED_MEDIA_TYPE, detail));
    }
    Ok(text::decode_sdp(&body_bytes(request).await?))
}

fn parse_sdp(text: &str) -> Result<Description, Problem> {
    text.parse().map_err(|error: trestle_wire::sdp::Error| Problem::bad_request(error.to_string()))
}

/// The ICE credentials in a fragment of SDP (RFC 8840), if it has any.
pub(super) struct Fragment(pub(super) Option<IceCredentials>);

impl Fragment {
    pub(super) const MEDIA_TYPE: &str = "application/trickle-ice-sdpfrag";

    /// The ICE lines of an answer, with the m-line that has the candidates.
    pub(super) fn of(answer: &Description) -> impl IntoResponse + use<> {
        let media =
            answer.media.iter().filter(|media| !media.candidates.is_empty()).cloned().collect();
        let text = Description { media, ..answer.clone() }.to_string();
        let wanted = ["m=", "a=mid", "a=group", "a=ice-", "a=candidate", "a=end-of-candidates"];
        let lines = text
            .split_inclusive('\n')
            .filter(|line| wanted.iter().any(|start| line.starts_with(start)));
        ([(header::CONTENT_TYPE, Self::MEDIA_TYPE)], lines.collect::<String>())
    }
}

impl<S: Sync> FromRequest<S> for Fragment {
    type Rejection = Problem;

    async fn from_request(request: Request, _: &S) -> Result<Self, Problem> {
        // The last m-line picks up credentials that stand at session level.
        let text = sdp_text(request, Self::MEDIA_TYPE).await?;
        let description = parse_sdp(&format!("v=0\n{text}\nm=none 0 none none"))?;
        let mut credentials = description.media.into_iter().map(|media| media.ice);
        Ok(Self(credentials.find(|ice| !ice.ufrag.is_empty() && !ice.password.is_empty())))
    }
}

/// A participant's name: any text on one line. An empty one is none.
pub(super) fn checked_name(name: Option<String>) -> Result<Option<String>, Problem> {
    const MAX_CHARS: usize = 100;
    match name.as_deref().map(str::trim) {
        Some(name) if name.chars().count() > MAX_CHARS || name.contains(char::is_control) => {
            Err(Problem::bad_request(format!(
                "name: expected at most {MAX_CHARS} characters on one line"
            )))
        }
        name => Ok(name.filter(|name| !name.is_empty()).map(str::to_owned)),
    }
}

impl IntoResponse for Sdp {
    fn into_response(self) -> Response {
        ([(header::CONTENT_TYPE, SDP)], self.0.to_string()).into_response()
    }
}

/// The parameters in the path.
pub(super) struct Path<T>(pub(super) T);

impl<S: Send + Sync, T: DeserializeOwned + Send> FromRequestParts<S> for Path<T> {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, Problem> {
        let path = axum::extract::Path::from_request_parts(parts, state).await;
        path.map(|path| Self(path.0))
            .map_err(|rejection| Problem::bad_request(rejection.body_text()))
    }
}

/// The parameters in the query.
pub(super) struct Query<T>(pub(super) T);

impl<S: Sync, T: DeserializeOwned> FromRequestParts<S> for Query<T> {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Problem> {
        let query = axum::extract::Query::try_from_uri(&parts.uri);
        query
            .map(|query| Self(query.0))
            .map_err(|rejection| Problem::bad_request(rejection.body_text()))
    }
}

/// For a field of a PATCH: left out is `None`, and `null` is `Some(None)`.
pub(super) fn nullable<'de, D: Deserializer<'de>, T: Deserialize<'de>>(
    field: D,
) -> Result<Option<Option<T>>, D::Error> {
    Option::deserialize(field).map(Some)
}

/// Applies such a field.
pub(super) fn patch<T, U>(
    value: &mut Option<U>,
    field: Option<Option<T>>,
    convert: impl FnOnce(T) -> U,
) {
    if let Some(new) = field {
        *value = new.map(convert);
    }
}
