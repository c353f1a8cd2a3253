//! A bridge as the holder of a join link sees it.

use std::io::{ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpStream, ToSocketAddrs};

use anyhow::{Context, Result, bail};
use ureq::http::{Method, Request, Response, StatusCode, header};

use super::negotiate::check_address;
use super::{HTTP_TIMEOUT, http_agent};

#[derive(Clone)]
pub(crate) struct JoinLink {
    agent: ureq::Agent,
    address: SocketAddr,
    conference: String,
    token: String,
}

/// A leg that a link has made.
pub(crate) struct Answer {
    /// Its path on the participants' port.
    pub(crate) location: String,
    pub(crate) sdp: String,
}

/// Server-sent events that are counted, and not parsed.
pub(crate) struct EventStream(TcpStream);

impl JoinLink {
    pub(super) fn new(
        url: &str,
        conference: &str,
        token: String,
        allow_remote: bool,
    ) -> Result<Self> {
        let host = url.strip_prefix("http://").and_then(|rest| rest.split('/').next());
        let host = host.context("the tester joins by token only over plain HTTP")?;
        let addresses = host.to_socket_addrs().or_else(|_| (host, 80).to_socket_addrs())?;
        let address =
            addresses.min_by_key(SocketAddr::is_ipv6).context("the join link names no host")?;
        check_address("participants'", address, allow_remote)?;
        Ok(Self { agent: http_agent(), address, conference: conference.to_owned(), token })
    }

    pub(crate) fn address(&self) -> SocketAddr {
        self.address
    }

    pub(crate) fn request(
        &self,
        method: Method,
        path: &str,
        content_type: &str,
        body: &str,
    ) -> Result<Response<String>> {
        let request = Request::builder()
            .method(method)
            .uri(format!("http://{}{path}", self.address))
            .header(header::AUTHORIZATION, format!("Bearer {}", self.token))
            .header(header::CONTENT_TYPE, content_type);
        let (head, mut body) = self.agent.run(request.body(body)?)?.into_parts();
        Ok(Response::from_parts(head, body.read_to_string()?))
    }

    /// `None` if the bridge is full.
    pub(crate) fn join(&self, offer: &str) -> Result<Option<Answer>> {
        let path = format!("/join/{}", self.conference);
        let (head, sdp) = self.request(Method::POST, &path, "application/sdp", offer)?.into_parts();
        match (head.status, head.headers.get(header::LOCATION)) {
            (StatusCode::CREATED, Some(location)) => {
                Ok(Some(Answer { location: location.to_str()?.to_owned(), sdp }))
            }
            (StatusCode::SERVICE_UNAVAILABLE, _) => Ok(None),
            (status, _) => bail!("POST {path}: {status}: {sdp}"),
        }
    }

    pub(crate) fn leave(&self, location: &str) -> Result<()> {
        self.request(Method::DELETE, location, "text/plain", "").map(drop)
    }

    pub(crate) fn listen(&self, location: &str) -> Result<EventStream> {
        let stream = open_events(self.address, &format!("{location}/events"), &self.token)?;
        stream.set_nonblocking(true)?;
        Ok(EventStream(stream))
    }
}

/// Returns once the response has begun. With HTTP/1.0 its body comes in no chunks.
pub(super) fn open_events(address: SocketAddr, path: &str, token: &str) -> Result<TcpStream> {
    let mut stream = TcpStream::connect_timeout(&address, HTTP_TIMEOUT)?;
    stream.set_read_timeout(Some(HTTP_TIMEOUT))?;
    stream.write_all(
        format!("GET {path} HTTP/1.0\r\nauthorization: Bearer {token}\r\n\r\n").as_bytes(),
    )?;
    let mut status = [0; b"HTTP/1.0 200".len()];
    stream.read_exact(&mut status)?;
    match status.ends_with(b"200") {
        true => Ok(stream),
        false => bail!("a stream of events was refused with {}", String::from_utf8_lossy(&status)),
    }
}

impl EventStream {
    /// Reads what has come. Returns how many bytes that was, and whether the stream is still open.
    pub(crate) fn drain(&mut self) -> (u64, bool) {
        let (mut buffer, mut bytes) = ([0; 16 << 10], 0);
        loop {
            match self.0.read(&mut buffer) {
                Ok(0) => return (bytes, false),
                Ok(len) => bytes += len as u64,
                Err(error) => return (bytes, error.kind() == ErrorKind::WouldBlock),
            }
        }
    }
}
