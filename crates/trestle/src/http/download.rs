//! Streams a recorded file, or the one range of it that is asked for (RFC 9110 section 14).

use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use axum::body::Body;
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::{IntoResponse, Response};
use trestle_record::OpenFile;

use super::problem::Problem;

/// Each chunk is read on a thread that may block, and only when the client has taken the last.
const CHUNK: u64 = 256 << 10;

/// The part of `len` bytes that a `Range` header asks for, which may be empty. `None` for a header that is to
/// be ignored, as one with several ranges is.
fn asked_range(header: &str, len: u64) -> Option<Range<u64>> {
    let (_, range) = header.split_once('=').filter(|it| it.0.eq_ignore_ascii_case("bytes"))?;
    let (first, last) = range.trim().split_once('-')?;
    if first.is_empty() {
        return Some(len.saturating_sub(last.parse().ok()?)..len);
    }
    let first: u64 = first.parse().ok()?;
    let last = if last.is_empty() { u64::MAX } else { last.parse().ok()? };
    (first <= last).then(|| first..len.min(last.saturating_add(1)))
}

/// `name` is one that the bridge has made, and so needs no quoting.
pub(super) fn respond(open: OpenFile, name: &str, request: &HeaderMap) -> Response {
    let len = open.len;
    // No validator is given out, so none that a request has can match.
    let range = request.get(header::RANGE).filter(|_| !request.contains_key(header::IF_RANGE));
    let asked = range.and_then(|range| asked_range(range.to_str().ok()?, len));
    let (status, part) = match &asked {
        None => (StatusCode::OK, None),
        Some(range) if range.is_empty() => {
            let why = format!("the file has {len} bytes");
            let size = [(header::CONTENT_RANGE, format!("bytes */{len}"))];
            return (size, Problem::new(StatusCode::RANGE_NOT_SATISFIABLE, why)).into_response();
        }
        Some(Range { start, end }) => {
            let part = format!("bytes {start}-{}/{len}", end - 1);
            (StatusCode::PARTIAL_CONTENT, Some([(header::CONTENT_RANGE, part)]))
        }
    };
    let content_type = match name.rsplit('.').next() {
        Some("webm") => "video/webm",
        Some("mkv") => "video/x-matroska",
        _ => "application/json",
    };
    let range = asked.unwrap_or(0..len);
    let headers = [
        (header::CONTENT_TYPE, content_type.to_owned()),
        (header::CONTENT_LENGTH, (range.end - range.start).to_string()),
        (header::CONTENT_DISPOSITION, format!("attachment; filename=\"{name}\"")),
        (header::ACCEPT_RANGES, "bytes".to_owned()),
        (header::CACHE_CONTROL, "no-store".to_owned()),
    ];
    (status, headers, part, body(Arc::new(open.file), range)).into_response()
}

fn body(file: Arc<std::fs::File>, range: Range<u64>) -> Body {
    Body::from_stream(futures_util::stream::try_unfold(range, move |Range { start, end }| {
        let (file, len) = (file.clone(), CHUNK.min(end - start));
        async move {
            let read = move || {
                let mut chunk = vec![0; len as usize];
                file.read_exact_at(&mut chunk, start).map(|()| (chunk, start + len..end))
            };
            match len {
                0 => Ok(None),
                _ => tokio::task::spawn_blocking(read).await.map_err(io::Error::other)?.map(Some),
            }
        }
    }))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_range_is_cut_to_the_file_and_an_odd_one_is_ignored() {
        for (header, part) in [
            ("bytes=0-0", 0..1),
            ("Bytes=90-", 90..100),
            ("bytes=90-18446744073709551615", 90..100),
            ("bytes=-10", 90..100),
            ("bytes=-500", 0..100),
        ] {
            assert_eq!(asked_range(header, 100), Some(part), "{header}");
        }
        assert!(
            ["bytes=100-", "bytes=-0"].iter().all(|it| asked_range(it, 100).unwrap().is_empty())
        );
        for header in ["bytes=5-4", "bytes=0-1,5-6", "lines=0-1", "bytes=-", "bytes=x-", ""] {
            assert_eq!(asked_range(header, 100), None, "{header}");
        }
    }
}
