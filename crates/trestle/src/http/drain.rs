//! `/v1/drain`

use std::time::Duration;

use axum::Json;
use axum::extract::State;
use serde::{Deserialize, Serialize};
use trestle_service::Bridge;
use utoipa::ToSchema;

use super::Shared;
use super::extract::Body;
use super::problem::Problem;

/// Whether the bridge is being taken out of service.
#[derive(Serialize, ToSchema)]
pub(super) struct Drain {
    /// It refuses new legs, and `/readyz` fails.
    draining: bool,
    /// Until the legs that are left are ended.
    seconds_left: Option<u64>,
    /// How many are left.
    legs: u64,
}

impl Drain {
    fn of(bridge: &Bridge) -> Json<Self> {
        let seconds_left = bridge.draining().map(|left| left.as_secs_f64().ceil() as u64);
        Json(Self {
            draining: seconds_left.is_some(),
            seconds_left,
            legs: bridge.leg_count().into(),
        })
    }
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct NewDrain {
    /// How long calls may run on. The default is the bridge's `drain_timeout`.
    deadline_seconds: Option<u32>,
}

/// Refuses new legs from now on, and ends those that are left at a deadline. The process runs on.
#[utoipa::path(
    post, path = "/v1/drain", tag = "health", operation_id = "start_drain", request_body = Option<NewDrain>,
    responses((status = 200, description = "The bridge is draining.", body = Drain), Problem)
)]
pub(super) async fn start(State(bridge): Shared, Body(new): Body<NewDrain>) -> Json<Drain> {
    bridge.drain(new.deadline_seconds.map(|seconds| Duration::from_secs(seconds.into())));
    Drain::of(&bridge)
}

/// Shows whether the bridge is draining.
#[utoipa::path(
    get, path = "/v1/drain", tag = "health", operation_id = "show_drain",
    responses((status = 200, description = "How things stand.", body = Drain), Problem)
)]
pub(super) async fn show(State(bridge): Shared) -> Json<Drain> {
    Drain::of(&bridge)
}

/// Puts the bridge back in service, unless a signal began the drain.
#[utoipa::path(
    delete, path = "/v1/drain", tag = "health", operation_id = "cancel_drain",
    responses((status = 200, description = "It takes legs again.", body = Drain), Problem)
)]
pub(super) async fn cancel(State(bridge): Shared) -> Result<Json<Drain>, Problem> {
    bridge.cancel_drain()?;
    Ok(Drain::of(&bridge))
}
