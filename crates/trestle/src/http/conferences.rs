//! `/v1/conferences`

use std::num::{NonZeroU32, NonZeroU64};
use std::time::Duration;

use axum::Json;
use axum::extract::State;
use axum::http::{StatusCode, Uri, header};
use axum::response::{IntoResponse, Response};
use serde::{Deserialize, Serialize};
use trestle_conference::{Exit, Passcode, RatePolicy, ReportEstimator, Settings, VideoCodecs};
use trestle_service::{Summary, random};
use trestle_wire::Bitrate;
use utoipa::openapi::{Object, RefOr, Schema, Type};
use utoipa::{PartialSchema, ToSchema};

use super::Shared;
use super::extract::{Body, Path, Query, nullable, patch, segment};
use super::paging::Paging;
use super::problem::Problem;
use super::sender_limits::{self, Level};

const MAX_ID_CHARS: usize = 64;

/// No packet is kept for longer.
const MAX_PLAYOUT_DELAY_MS: u64 = 2000;

/// A set of legs that hear and see each other.
#[derive(Serialize, ToSchema)]
pub(super) struct Conference {
    /// Names it in routes.
    id: String,
    /// The video codecs that offers are answered with, best first.
    video_codecs: Vec<&'static str>,
    rate_policy: RatePolicy,
    /// No video sender is asked below this.
    min_sender_bitrate: u64,
    /// Nor below this many macroblocks in a frame.
    min_sender_frame_size: u32,
    /// No plain sender is answered with more than this H.264 level allows, in any codec.
    max_sender_level: Option<String>,
    /// Nor with more macroblocks in a frame.
    max_sender_frame_size: Option<u32>,
    /// Nor with more macroblocks a second.
    max_sender_macroblock_rate: Option<u32>,
    /// Nor with a higher `b=AS` for a video stream, in bit/s.
    max_sender_bitrate: Option<u64>,
    report_estimator: ReportEstimator,
    /// The least that `report_estimator` comes to.
    min_estimate: u64,
    /// The most that it comes to.
    max_estimate: Option<u64>,
    /// How late a packet may be and still be played. It decides between resends and parity.
    playout_delay_ms: u64,
    /// Whether a leg that reports loss and can ask for nothing gets key frames at intervals.
    adaptive_key_frames: bool,
    /// It ends when it has had no legs for this long.
    empty_timeout_seconds: Option<u64>,
    /// Whether it takes SIP calls.
    sip: bool,
    /// The digits that a SIP caller must give.
    passcode: Option<String>,
    /// Newcomers wait until a host admits them.
    locked: bool,
    /// Whether the audience reads and writes chat.
    audience_chat: bool,
    /// How many legs it has.
    legs: usize,
    /// How many of them have the role `audience`.
    audience: usize,
    /// The leg of the dominant speaker.
    speaker: Option<String>,
}

impl From<Summary> for Conference {
    fn from(Summary { id, settings, legs, audience, speaker, .. }: Summary) -> Self {
        Self {
            id,
            video_codecs: settings.video_codecs.names(),
            rate_policy: settings.rate_policy,
            min_sender_bitrate: settings.floor().0,
            min_sender_frame_size: settings.frame_size_floor(),
            max_sender_level: settings.sender_limits.level.map(Level::name),
            max_sender_frame_size: settings.sender_limits.frame_size,
            max_sender_macroblock_rate: settings.sender_limits.macroblock_rate,
            max_sender_bitrate: settings.sender_limits.bitrate.map(|rate| rate.0),
            report_estimator: settings.report_estimator,
            min_estimate: settings.min_estimate.0,
            max_estimate: settings.max_estimate.map(|rate| rate.0),
            playout_delay_ms: settings.playout_delay.as_millis() as u64,
            adaptive_key_frames: settings.adaptive_key_frames,
            empty_timeout_seconds: settings.empty_timeout.map(|span| span.as_secs()),
            sip: settings.dial_in.open,
            passcode: settings.dial_in.passcode.map(String::from),
            locked: settings.house_rules.locked,
            audience_chat: settings.house_rules.audience_chat,
            legs,
            audience,
            speaker,
        }
    }
}

/// Stands for an encoding name in the API's description.
struct VideoCodec;

impl ToSchema for VideoCodec {}

impl PartialSchema for VideoCodec {
    fn schema() -> RefOr<Schema> {
        Object::builder()
            .schema_type(Type::String)
            .enum_values(Some(VideoCodecs::default().names()))
            .into()
    }
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct NewConference {
    /// Up to 64 letters of any script, digits, `-`, `_` and `.`. Made up if left out.
    #[schema(
        max_length = 64,
        pattern = r"^\.*[^\x00-,./:-@\[-^`{-\x9F\s][^\x00-,/:-@\[-^`{-\x9F\s]*$"
    )]
    id: Option<String>,
    /// Encoding names as in SDP, best first. The default is all that the bridge carries, VP8 first.
    #[schema(value_type = Option<Vec<VideoCodec>>)]
    video_codecs: Option<Vec<String>>,
    rate_policy: Option<RatePolicy>,
    /// No video sender is asked below this. The default is 100000 under `layered`, 0 under `slowest`.
    min_sender_bitrate: Option<u64>,
    /// Nor below this many macroblocks in a frame. The default is 396 (CIF) under `layered`, 0 under `slowest`.
    min_sender_frame_size: Option<u32>,
    /// No plain sender is answered with more than this H.264 level allows, in any codec.
    #[schema(value_type = Option<String>, pattern = r"^(1\.[0-3]|[2-6]\.[0-2])$")]
    max_sender_level: Option<Level>,
    /// Nor with more macroblocks in a frame.
    #[schema(value_type = Option<u32>, minimum = 1)]
    max_sender_frame_size: Option<NonZeroU32>,
    /// Nor with more macroblocks a second.
    #[schema(value_type = Option<u32>, minimum = 1)]
    max_sender_macroblock_rate: Option<NonZeroU32>,
    /// Nor with a higher `b=AS` for a video stream, in bit/s.
    #[schema(value_type = Option<u64>, minimum = 1)]
    max_sender_bitrate: Option<NonZeroU64>,
    report_estimator: Option<ReportEstimator>,
    /// The least that `report_estimator` comes to. The default is 200000.
    min_estimate: Option<u64>,
    /// The most that it comes to. The default is no bound.
    max_estimate: Option<u64>,
    /// How late a packet may be and still be played, up to 2000. The default is 400.
    #[schema(maximum = 2000)]
    playout_delay_ms: Option<u64>,
    /// The default is true.
    adaptive_key_frames: Option<bool>,
    /// It ends when it has had no legs for this long; `null` is never. The default is the bridge's `empty_timeout`.
    #[serde(default, deserialize_with = "nullable")]
    #[schema(value_type = Option<u32>, minimum = 1)]
    empty_timeout_seconds: Option<Option<NonZeroU32>>,
    /// Whether it takes SIP calls. The default is false.
    sip: Option<bool>,
    /// The digits that a SIP caller must give, by DTMF or in the URI. A string, so that it keeps its zeros.
    #[schema(value_type = Option<String>, pattern = r"^[0-9]{1,32}$")]
    passcode: Option<Passcode>,
    /// Newcomers wait until a host admits them. The default is false.
    locked: Option<bool>,
    /// Whether the audience reads and writes chat. The default is false.
    audience_chat: Option<bool>,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct ConferencePatch {
    /// It binds the offers that come from now on.
    #[schema(value_type = Option<Vec<VideoCodec>>)]
    video_codecs: Option<Vec<String>>,
    rate_policy: Option<RatePolicy>,
    /// `null` goes back to the policy's default.
    #[serde(default, deserialize_with = "nullable")]
    min_sender_bitrate: Option<Option<u64>>,
    /// `null` goes back to the policy's default.
    #[serde(default, deserialize_with = "nullable")]
    min_sender_frame_size: Option<Option<u32>>,
    /// `null` lifts this limit and the next three. They bind the offers that come from now on.
    #[serde(default, deserialize_with = "nullable")]
    #[schema(value_type = Option<String>, pattern = r"^(1\.[0-3]|[2-6]\.[0-2])$")]
    max_sender_level: Option<Option<Level>>,
    #[serde(default, deserialize_with = "nullable")]
    #[schema(value_type = Option<u32>, minimum = 1)]
    max_sender_frame_size: Option<Option<NonZeroU32>>,
    #[serde(default, deserialize_with = "nullable")]
    #[schema(value_type = Option<u32>, minimum = 1)]
    max_sender_macroblock_rate: Option<Option<NonZeroU32>>,
    #[serde(default, deserialize_with = "nullable")]
    #[schema(value_type = Option<u64>, minimum = 1)]
    max_sender_bitrate: Option<Option<NonZeroU64>>,
    report_estimator: Option<ReportEstimator>,
    min_estimate: Option<u64>,
    /// `null` lifts the bound.
    #[serde(default, deserialize_with = "nullable")]
    max_estimate: Option<Option<u64>>,
    /// Up to 2000.
    #[schema(maximum = 2000)]
    playout_delay_ms: Option<u64>,
    adaptive_key_frames: Option<bool>,
    /// `null` is never.
    #[serde(default, deserialize_with = "nullable")]
    #[schema(value_type = Option<u32>, minimum = 1)]
    empty_timeout_seconds: Option<Option<NonZeroU32>>,
    /// Closing it ends no call that is in.
    sip: Option<bool>,
    /// `null` lets callers in without one.
    #[serde(default, deserialize_with = "nullable")]
    #[schema(value_type = Option<String>, pattern = r"^[0-9]{1,32}$")]
    passcode: Option<Option<Passcode>>,
    /// Unlocking admits all who wait.
    locked: Option<bool>,
    audience_chat: Option<bool>,
}

impl ConferencePatch {
    fn video_codecs(&self) -> Result<Option<VideoCodecs>, Problem> {
        let parse = |names: &Vec<String>| VideoCodecs::from_names(names.iter().map(String::as_str));
        self.video_codecs
            .as_ref()
            .map(parse)
            .transpose()
            .map_err(|why| Problem::bad_request(format!("video_codecs: {why}")))
    }

    fn check(&self) -> Result<(), Problem> {
        self.video_codecs()?;
        let problem = match *self {
            Self { playout_delay_ms: Some(delay), .. } if delay > MAX_PLAYOUT_DELAY_MS => {
                format!(
                    "playout_delay_ms: expected 0 to {MAX_PLAYOUT_DELAY_MS}, since no packet is kept for longer"
                )
            }
            Self { min_estimate: Some(least), max_estimate: Some(Some(most)), .. }
                if least > most =>
            {
                format!("min_estimate: {least} is above max_estimate, {most}")
            }
            _ => return Ok(()),
        };
        Err(Problem::bad_request(problem))
    }

    fn apply(&self, settings: &mut Settings) {
        settings.video_codecs = self.video_codecs().ok().flatten().unwrap_or(settings.video_codecs);
        settings.rate_policy = self.rate_policy.unwrap_or(settings.rate_policy);
        patch(&mut settings.min_sender_bitrate, self.min_sender_bitrate, Bitrate);
        let limits = sender_limits::Changes {
            min_frame_size: self.min_sender_frame_size,
            level: self.max_sender_level,
            frame_size: self.max_sender_frame_size,
            macroblock_rate: self.max_sender_macroblock_rate,
            bitrate: self.max_sender_bitrate,
        };
        limits.apply(settings);
        settings.report_estimator = self.report_estimator.unwrap_or(settings.report_estimator);
        settings.min_estimate = self.min_estimate.map_or(settings.min_estimate, Bitrate);
        patch(&mut settings.max_estimate, self.max_estimate, Bitrate);
        settings.playout_delay =
            self.playout_delay_ms.map_or(settings.playout_delay, Duration::from_millis);
        settings.adaptive_key_frames =
            self.adaptive_key_frames.unwrap_or(settings.adaptive_key_frames);
        settings.dial_in.open = self.sip.unwrap_or(settings.dial_in.open);
        patch(&mut settings.dial_in.passcode, self.passcode, Passcode::from);
        let rules = &mut settings.house_rules;
        rules.locked = self.locked.unwrap_or(rules.locked);
        rules.audience_chat = self.audience_chat.unwrap_or(rules.audience_chat);
        patch(&mut settings.empty_timeout, self.empty_timeout_seconds, |seconds| {
            Duration::from_secs(seconds.get().into())
        });
    }
}

fn check_id(id: &str) -> Result<(), Problem> {
    let allowed = |c: char| match c.is_ascii() {
        true => c.is_ascii_alphanumeric() || "-_.".contains(c),
        false => !c.is_control() && !c.is_whitespace(),
    };
    // A client would take "." or ".." in a path for a step.
    if id.chars().all(allowed) && id.chars().count() <= MAX_ID_CHARS && id.chars().any(|c| c != '.')
    {
        return Ok(());
    }
    Err(Problem::bad_request(format!(
        "id: expected 1 to {MAX_ID_CHARS} letters, digits, '-', '_' or '.'"
    )))
}

/// Creates a conference.
#[utoipa::path(
    post, path = "/v1/conferences", tag = "conferences", operation_id = "create_conference",
    request_body = Option<NewConference>,
    responses((status = 201, description = "It was created.", body = Conference), Problem)
)]
pub(super) async fn create(
    State(bridge): Shared,
    Body(new): Body<NewConference>,
) -> Result<impl IntoResponse, Problem> {
    let id = new.id.unwrap_or_else(random::hex::<8>);
    check_id(&id)?;
    let location = format!("/v1/conferences/{}", segment(&id));
    let choices = ConferencePatch {
        video_codecs: new.video_codecs,
        rate_policy: new.rate_policy,
        min_sender_bitrate: Some(new.min_sender_bitrate),
        min_sender_frame_size: Some(new.min_sender_frame_size),
        max_sender_level: Some(new.max_sender_level),
        max_sender_frame_size: Some(new.max_sender_frame_size),
        max_sender_macroblock_rate: Some(new.max_sender_macroblock_rate),
        max_sender_bitrate: Some(new.max_sender_bitrate),
        report_estimator: new.report_estimator,
        min_estimate: new.min_estimate,
        max_estimate: Some(new.max_estimate),
        playout_delay_ms: new.playout_delay_ms,
        adaptive_key_frames: new.adaptive_key_frames,
        empty_timeout_seconds: new.empty_timeout_seconds,
        sip: new.sip,
        passcode: Some(new.passcode),
        locked: new.locked,
        audience_chat: new.audience_chat,
    };
    choices.check()?;
    let created = bridge.create_conference(id, |settings| choices.apply(settings)).await?;
    Ok((StatusCode::CREATED, [(header::LOCATION, location)], Json(Conference::from(created))))
}

/// Lists the conferences, by id.
#[utoipa::path(
    get, path = "/v1/conferences", tag = "conferences", operation_id = "list_conferences",
    params(Paging),
    responses(
        (status = 200, description = "The conferences.", body = [Conference],
         headers(("Link" = String, description = "The next page, if there is one."))),
        Problem
    )
)]
pub(super) async fn list(
    State(bridge): Shared,
    uri: Uri,
    Query(paging): Query<Paging>,
) -> Response {
    let mut all = bridge.conferences();
    let next = paging.cut(&mut all, |conference| conference.id().to_owned());
    // While Redis is away, this node answers from its copy.
    _ = bridge.follow(&Vec::from_iter(all.iter().map(|it| it.id())), false).await;
    let mut page = Vec::new();
    for conference in all {
        page.extend(conference.summary().await.map(Conference::from));
    }
    paging.respond(&uri, page, next)
}

/// Shows a conference.
#[utoipa::path(
    get, path = "/v1/conferences/{conference}", tag = "conferences", operation_id = "show_conference",
    params(("conference" = String, Path)),
    responses((status = 200, description = "The conference.", body = Conference), Problem)
)]
pub(super) async fn show(
    State(bridge): Shared,
    Path(id): Path<String>,
) -> Result<Json<Conference>, Problem> {
    Ok(Json(bridge.conference(&id)?.summary().await?.into()))
}

/// Changes a conference's settings, at once.
#[utoipa::path(
    patch, path = "/v1/conferences/{conference}", tag = "conferences", operation_id = "update_conference",
    params(("conference" = String, Path)), request_body = Option<ConferencePatch>,
    responses((status = 200, description = "The conference as it now is.", body = Conference), Problem)
)]
pub(super) async fn update(
    State(bridge): Shared,
    Path(id): Path<String>,
    Body(changes): Body<ConferencePatch>,
) -> Result<Json<Conference>, Problem> {
    changes.check()?;
    Ok(Json(bridge.configure(&id, |settings| changes.apply(settings)).await?.into()))
}

/// Ends a conference and all its legs.
#[utoipa::path(
    delete, path = "/v1/conferences/{conference}", tag = "conferences", operation_id = "delete_conference",
    params(("conference" = String, Path)),
    responses((status = 204, description = "It has ended."), Problem)
)]
pub(super) async fn delete(
    State(bridge): Shared,
    Path(id): Path<String>,
) -> Result<StatusCode, Problem> {
    bridge.delete_conference(&id, Exit::Deleted).await?;
    Ok(StatusCode::NO_CONTENT)
}
