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
    fn limit(&self) -> u32 {
        self.limit.map_or(u32::MAX, NonZeroU32::get)
    }

    /// Leaves the page of a list that is in the order of its cursors. Returns the cursor to go on from, if more follow.
    pub(super) fn cut<T>(&self, all: &mut Vec<T>, cursor: impl Fn(&T) -> String) -> Option<String> {
        let (passed, limit) =
            (all.partition_point(|item| Some(cursor(item)) <= self.after), self.limit() as usize);
        all.drain(..passed);
        let next = all.get(limit).map(|_| cursor(&all[limit - 1]));
        all.truncate(limit);
        next
    }

    /// The path and query of the page of this size that follows a cursor.
    pub(super) fn target(&self, uri: &Uri, after: Option<&str>) -> String {
        format!(
            "{}?limit={}&after={}",
            uri.path(),
            self.limit(),
            segment(after.unwrap_or_default())
        )
    }

    pub(super) fn respond<T: Serialize>(
        &self,
        uri: &Uri,
        items: Vec<T>,
        next: Option<String>,
    ) -> Response {
        let link = next.map(|after| {
            (header::LINK, format!("<{}>; rel=\"next\"", self.target(uri, Some(&after))))
        });
        (AppendHeaders(link), Json(items)).into_response()
    }
}
