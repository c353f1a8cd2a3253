//! Extractors that authenticate a participant's request.

use std::sync::Arc;

use axum::extract::{FromRequestParts, RawPathParams};
use axum::http::HeaderMap;
use axum::http::request::Parts;
use trestle_service::{Bridge, Claims, Error, Proof};
use utoipa::IntoParams;

use crate::http::auth::bearer;
use crate::http::problem::Problem;

async fn path_parameter(parts: &mut Parts, name: &str) -> Result<String, Problem> {
    let parameters = RawPathParams::from_request_parts(parts, &()).await;
    let parameters = parameters.map_err(|rejection| Problem::bad_request(rejection.body_text()))?;
    Ok(parameters.iter().filter(|(key, _)| *key == name).map(|(_, value)| value).collect())
}

fn join_token(headers: &HeaderMap) -> Result<String, Error> {
    let token = bearer(headers)
        .ok_or(Error::Unauthorized("send the join token as Authorization: Bearer TOKEN"))?;
    Ok(String::from_utf8_lossy(token).into_owned())
}

/// The bearer of a token that is good for the conference in the path.
pub(super) struct TokenHolder {
    pub(super) conference: String,
    pub(super) token: String,
    pub(super) claims: Claims,
}

impl FromRequestParts<Arc<Bridge>> for TokenHolder {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, bridge: &Arc<Bridge>) -> Result<Self, Problem> {
        let (conference, token) =
            (path_parameter(parts, "conference").await?, join_token(&parts.headers)?);
        Ok(Self { claims: bridge.check_token(&conference, &token)?, conference, token })
    }
}

/// The bearer of a host's token for the conference in the path.
#[derive(IntoParams)]
#[into_params(parameter_in = Path)]
pub(super) struct Host {
    pub(super) conference: String,
}

impl FromRequestParts<Arc<Bridge>> for Host {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, bridge: &Arc<Bridge>) -> Result<Self, Problem> {
        let conference = path_parameter(parts, "conference").await?;
        bridge.check_host(&conference, &join_token(&parts.headers)?).await?;
        Ok(Self { conference })
    }
}

/// The bearer of a host's token for the conference in the path, and the leg that it acts on.
#[derive(IntoParams)]
#[into_params(parameter_in = Path)]
pub(super) struct HostOver {
    pub(super) conference: String,
    pub(super) leg: String,
}

impl FromRequestParts<Arc<Bridge>> for HostOver {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, bridge: &Arc<Bridge>) -> Result<Self, Problem> {
        let Host { conference } = Host::from_request_parts(parts, bridge).await?;
        Ok(Self { conference, leg: path_parameter(parts, "leg").await? })
    }
}

/// The owner of the leg in the path.
#[derive(IntoParams)]
#[into_params(parameter_in = Path)]
pub(super) struct OwnLeg {
    pub(super) conference: String,
    pub(super) leg: String,
}

impl FromRequestParts<Arc<Bridge>> for OwnLeg {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, bridge: &Arc<Bridge>) -> Result<Self, Problem> {
        let proof =
            Proof::new(&join_token(&parts.headers)?, &path_parameter(parts, "secret").await?);
        let (conference, leg) =
            (path_parameter(parts, "conference").await?, path_parameter(parts, "leg").await?);
        bridge.check_proof(&conference, &leg, &proof).await?;
        Ok(Self { conference, leg })
    }
}
