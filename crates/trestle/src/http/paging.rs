//! Lists, a page at a time. A page is a plain array, and `Link` leads to the next (RFC 8288).

use std::num::NonZeroU32;

use axum::Json;
use axum::http::{Uri, header};
use axum::response::{AppendHeaders, IntoResponse, Response};
use serde::{Deserialize, Serialize};
use utoipa::IntoParams;

use super::extract::segment;

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub(super) struct Paging {
    /// The most items. If left out, all of them.
    #[param(value_type = Option<u32>, minimum = 1)]
    limit: Option<NonZeroU32>,
    /// Where the last page ended, as its `Link` has it.
    pub(super) after: Option<String>,
}

impl Paging {
    pub(super) fn limit(&self) -> usize {
        self.limit.map_or(usize::MAX, |limit| limit.get() as usize)
    }

    /// `next` is the cursor of the page that follows, if one does.
    pub(super) fn respond<T: Serialize>(
        &self,
        uri: &Uri,
        items: Vec<T>,
        next: Option<String>,
    ) -> Response {
        let link = next.map(|after| {
            let target = format!("{}?limit={}&after={}", uri.path(), self.limit(), segment(&after));
            (header::LINK, format!("<{target}>; rel=\"next\""))
        });
        (AppendHeaders(link), Json(items)).into_response()
    }
}
