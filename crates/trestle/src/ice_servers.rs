//! The TURN servers that clients are told of. The bridge itself uses none.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde::Serialize;
use trestle_service::{random, unix_time};
use trestle_transport::ice::hmac_sha1;

/// Outlasts any meeting, since a TURN server checks the credential again at each refresh.
const CREDENTIAL_SECONDS: u64 = 24 * 3600;

/// What is configured. It has no `Debug`, since it holds secrets.
#[derive(Clone, Default)]
pub(crate) struct IceServers {
    pub(crate) urls: Vec<String>,
    pub(crate) login: Option<Login>,
}

#[derive(Clone)]
pub(crate) enum Login {
    Fixed {
        username: String,
        password: String,
    },
    /// Shared with the server, as coturn's `use-auth-secret` is; each client gets a login that expires.
    Secret(String),
}

/// An `RTCIceServer`.
#[derive(Serialize, utoipa::ToSchema)]
pub(crate) struct IceServer {
    urls: Vec<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    username: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    credential: Option<String>,
}

impl IceServers {
    pub(crate) fn issue(&self) -> Vec<IceServer> {
        let login = self.login.clone().map(|login| match login {
            Login::Fixed { username, password } => (username, password),
            Login::Secret(secret) => {
                // coturn counts its `user-quota` by what follows the colon.
                let username =
                    format!("{}:{}", unix_time() + CREDENTIAL_SECONDS, random::hex::<8>());
                let password =
                    STANDARD.encode(hmac_sha1(secret.as_bytes(), &[username.as_bytes()]));
                (username, password)
            }
        });
        let (username, credential) = login.unzip();
        Vec::from_iter((!self.urls.is_empty()).then(|| IceServer {
            urls: self.urls.clone(),
            username,
            credential,
        }))
    }
}

impl IceServer {
    /// As `Link` headers (RFC 9725 section 4.6).
    pub(crate) fn links(&self) -> impl Iterator<Item = String> {
        let parameter = |name: &str, value: &Option<String>| {
            let quoted = |value: &String| {
                format!("; {name}=\"{}\"", value.replace('\\', r"\\").replace('"', "\\\""))
            };
            value.as_ref().map(quoted).unwrap_or_default()
        };
        let login =
            parameter("username", &self.username) + &parameter("credential", &self.credential);
        self.urls.iter().map(move |url| format!("<{url}>; rel=\"ice-server\"{login}"))
    }
}
