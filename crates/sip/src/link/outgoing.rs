//! Mends the requests that rsipstack writes.

/// rsipstack escapes a URI that it has read once more, so that `%20` becomes `%2520`.
fn escaped_once(line: &str) -> String {
    let mut parts = line.split("%25");
    let first = parts.next().unwrap_or_default().to_owned();
    parts.fold(first, |line, part| {
        let is_escape = part.bytes().take(2).filter(u8::is_ascii_hexdigit).count() == 2;
        line + if is_escape { "%" } else { "%25" } + part
    })
}

fn is_credential(line: &str) -> bool {
    line.starts_with("Authorization:") || line.starts_with("Proxy-Authorization:")
}

/// A request of the bridge's, as text.
pub(super) struct Outgoing<'a> {
    head: &'a str,
    body: &'a str,
}

impl<'a> Outgoing<'a> {
    /// `None` for a response.
    pub(super) fn of(message: &'a [u8]) -> Option<Self> {
        let (head, body) = str::from_utf8(message).ok()?.split_once("\r\n\r\n")?;
        (!head.starts_with("SIP/")).then_some(Self { head, body })
    }

    pub(super) fn is_ack(&self) -> bool {
        self.head.starts_with("ACK ")
    }

    pub(super) fn has_credentials(&self) -> bool {
        self.head.lines().any(is_credential)
    }

    /// An ACK loses its credentials: nobody can challenge it, and a proxy passes them on to the callee.
    pub(super) fn mended(&self) -> Vec<u8> {
        let mend = |line: &str| {
            let was_read = ["ACK ", "To:", "From:", "Route:"].iter().any(|it| line.starts_with(it));
            let line = match was_read {
                true => escaped_once(line),
                false if is_credential(line) => {
                    line.replace("algorithm=SHA256", "algorithm=SHA-256")
                }
                false => line.to_owned(),
            };
            line + "\r\n"
        };
        let lines = self.head.lines().filter(|line| !(self.is_ack() && is_credential(line)));
        (String::from_iter(lines.map(mend)) + "\r\n" + self.body).into_bytes()
    }
}
