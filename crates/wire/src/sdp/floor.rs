//! The attributes of a BFCP m-line (RFC 8856 section 5, and `a=connection` of RFC 4145).

use std::fmt::{self, Display, Formatter};

use super::values::{first_word, items, token};

/// The most floors, labels of one floor, or versions that are kept. Devices list one or two.
const MAX_LISTED: usize = 16;

/// What a BFCP m-line says of floor control.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct FloorControl {
    /// `a=floorctrl`: the roles that the author would take. `c-s` is read as both.
    pub roles: Vec<FloorRole>,
    /// `a=confid`.
    pub conference_id: Option<u32>,
    /// `a=userid`: what the author, as server, calls the client.
    pub user_id: Option<u16>,
    /// `a=floorid`.
    pub floors: Vec<Floor>,
    /// `a=bfcpver`.
    pub versions: Vec<u8>,
    /// `a=connection`.
    pub connection: Option<Connection>,
}

/// A side of a BFCP stream.
#[derive(Debug, Clone, Copy, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[non_exhaustive]
pub enum FloorRole {
    /// `c-only`.
    Client,
    /// `s-only`.
    Server,
}

/// One `a=floorid` line.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Floor {
    /// The FLOOR-ID in messages.
    pub id: u16,
    /// The `a=label` of each stream that the floor governs.
    pub labels: Vec<String>,
}

/// Whether an offer or answer keeps the TCP connection that is there.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
#[allow(missing_docs)]
pub enum Connection {
    New,
    Existing,
}

impl Floor {
    /// A floor for the streams with these labels. One that is not an SDP token is left out.
    pub fn new<'a>(id: u16, labels: impl IntoIterator<Item = &'a str>) -> Self {
        Self { id, labels: labels.into_iter().filter_map(token).take(MAX_LISTED).collect() }
    }
}

/// The labels in the value of `a=floorid`. They follow `mstrm:`, or the `m-stream:` of RFC 4583's
/// examples.
pub(super) fn labels(floorid: &str) -> impl Iterator<Item = &str> {
    items(first_word(floorid).1.split_once(':').map_or("", |(_, labels)| labels))
}

impl FloorControl {
    /// Passes over any other attribute, and any value that cannot be read.
    pub(super) fn read(&mut self, name: &str, value: &str) {
        match (name, value.to_ascii_lowercase().as_str()) {
            ("floorctrl", roles) => {
                for (role, own) in [(FloorRole::Client, "c-only"), (FloorRole::Server, "s-only")] {
                    if items(roles).any(|item| item == own || item == "c-s")
                        && !self.roles.contains(&role)
                    {
                        self.roles.push(role);
                    }
                }
            }
            ("confid", id) => self.conference_id = id.parse().ok().or(self.conference_id),
            ("userid", id) => self.user_id = id.parse().ok().or(self.user_id),
            ("floorid", _) if self.floors.len() < MAX_LISTED => {
                let id = first_word(value).0.parse().ok();
                self.floors.extend(id.map(|id| Floor::new(id, labels(value))));
            }
            ("bfcpver", versions) => {
                self.versions.extend(items(versions).filter_map(|item| item.parse::<u8>().ok()));
                self.versions.truncate(MAX_LISTED);
            }
            ("connection", "new") => self.connection = Some(Connection::New),
            ("connection", "existing") => self.connection = Some(Connection::Existing),
            _ => {}
        }
    }
}

impl Display for FloorControl {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let connection = self.connection.map(|connection| match connection {
            Connection::New => "new",
            Connection::Existing => "existing",
        });
        let roles = self.roles.iter().map(|role| match role {
            FloorRole::Client => "c-only",
            FloorRole::Server => "s-only",
        });
        write_list(f, "connection", connection)?;
        write_list(f, "floorctrl", roles)?;
        write_list(f, "confid", self.conference_id)?;
        write_list(f, "userid", self.user_id)?;
        for Floor { id, labels } in &self.floors {
            let streams = if labels.is_empty() { "" } else { " mstrm:" };
            write!(f, "a=floorid:{id}{streams}{}\r\n", labels.join(" "))?;
        }
        write_list(f, "bfcpver", &self.versions)
    }
}

/// Writes nothing if there are no values.
fn write_list(
    f: &mut Formatter<'_>,
    name: &str,
    values: impl IntoIterator<Item = impl Display>,
) -> fmt::Result {
    let values: Vec<_> = values.into_iter().map(|value| value.to_string()).collect();
    if values.is_empty() { Ok(()) } else { write!(f, "a={name}:{}\r\n", values.join(" ")) }
}
