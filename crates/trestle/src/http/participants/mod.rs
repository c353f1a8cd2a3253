//! What participants do with a join token: WHIP (RFC 9725), WHEP, and `/join`, which is both at once.
//!
//! A leg's URL is `/{endpoint}/{conference}/{secret}/{leg}`. A whole meeting may share one token, so
//! the token alone does not show whose leg it is; the secret does.

mod credentials;
mod endpoint;
mod host;
mod joining;
mod leg;
mod meeting;
mod recordings;

use std::sync::Arc;

use axum::Extension;
use trestle_service::Bridge;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use endpoint::Endpoint;

pub(super) fn routes() -> OpenApiRouter<Arc<Bridge>> {
    let mut router = OpenApiRouter::new()
        .routes(routes!(joining::info))
        .routes(routes!(joining::wait))
        .routes(routes!(host::lock))
        .routes(routes!(host::admit, host::decline))
        .routes(routes!(host::mute_all))
        .routes(routes!(host::lower_hand))
        .routes(routes!(host::dial))
        .routes(routes!(host::hang_up))
        .routes(routes!(recordings::start_recording))
        .routes(routes!(recordings::stop_recording))
        .routes(routes!(host::remove))
        .routes(routes!(host::mute));
    for endpoint in [Endpoint::Whip, Endpoint::Whep, Endpoint::Join] {
        let routes = OpenApiRouter::new()
            .routes(routes!(joining::entrance, joining::join))
            .routes(routes!(leg::probe, leg::leave, leg::patch_ice, leg::renegotiate))
            .routes(routes!(leg::show))
            .routes(routes!(leg::listen))
            .routes(routes!(leg::update_slot))
            .routes(routes!(leg::update_source))
            .routes(routes!(meeting::chat))
            .routes(routes!(meeting::hand))
            .routes(routes!(meeting::invite))
            .layer(Extension(endpoint));
        router = router.nest(&format!("/{}", endpoint.name()), routes);
    }
    router
}
