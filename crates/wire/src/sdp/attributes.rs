//! The attributes of an m-line, other than those of its formats. One that cannot be read is passed
//! over.

use super::lines::{Attribute, MAX_LINE_BYTES};
use super::values::{self, first_word, items, strip_prefix_in_any_case, token};
use super::{Candidate, Crypto, Direction, ExtensionMap, Fingerprint, Host, Media, Setup, floor};
use crate::rtp::Extension;

/// The most that is kept of any attribute that can be repeated. No device comes near it.
const MAX_REPEATS: usize = 64;

/// A certificate has one for each hash function.
const MAX_FINGERPRINTS: usize = 8;

impl Media {
    /// Reads an attribute that may stand at either level.
    pub(super) fn read_inheritable(&mut self, Attribute { name, value }: &Attribute<'_>) {
        match name.as_str() {
            _ if value.len() > MAX_LINE_BYTES => {}
            "extmap" => {
                if let Some(map) = extension_map(value) {
                    self.extensions.retain(|earlier| earlier.id != map.id);
                    add(&mut self.extensions, [map]);
                }
            }
            "ice-ufrag" if !value.is_empty() => self.ice.ufrag = (*value).to_owned(),
            "ice-pwd" if !value.is_empty() => self.ice.password = (*value).to_owned(),
            "setup" => self.setup = Setup::from_name(value).or(self.setup),
            "fingerprint" => {
                let (algorithm, digest) = first_word(value);
                if let Some(fingerprint) = Fingerprint::parse(algorithm, &digest.replace(' ', "")) {
                    self.fingerprints.retain(|earlier| *earlier != fingerprint);
                    self.fingerprints.truncate(MAX_FINGERPRINTS - 1);
                    self.fingerprints.insert(0, fingerprint);
                }
            }
            "ptime" => self.ptime = values::packet_time(value).or(self.ptime),
            "maxptime" => self.max_ptime = values::packet_time(value).or(self.max_ptime),
            "rtcp-mux" => self.rtcp_mux = true,
            "rtcp-rsize" => self.rtcp_rsize = true,
            "rtcp-xr" => self.receiver_rtt |= value.to_ascii_lowercase().contains("rcvr-rtt"),
            name => self.direction = Direction::from_name(name).unwrap_or(self.direction),
        }
    }

    pub(super) fn read(&mut self, attribute: &Attribute<'_>) {
        let value = attribute.value;
        let (first, rest) = first_word(value);
        match attribute.name.as_str() {
            _ if value.len() > MAX_LINE_BYTES => {}
            "rtcp" => {
                if let Ok(port @ 1..) = first.parse() {
                    let host = values::host(rest).filter(|host| self.can_send_rtcp_to(host));
                    self.rtcp = Some((port, host));
                }
            }
            "mid" => self.mid = token(value).or(self.mid.take()),
            "label" => self.label = token(value).or(self.label.take()),
            "content" => self.content = content(value).or(self.content.take()),
            "floorid" => {
                add(&mut self.floor_labels, floor::labels(value).filter_map(token));
                self.floor_control.read("floorid", value);
            }
            name @ ("floorctrl" | "confid" | "userid" | "bfcpver" | "connection") => {
                self.floor_control.read(name, value);
            }
            "ssrc" => {
                let cname = strip_prefix_in_any_case(rest, "cname:").map(|name| name.trim().into());
                add(&mut self.ssrcs, values::ssrc(first).zip(cname));
            }
            "ssrc-group" => self.read_ssrc_group(first, rest),
            "simulcast" => add(&mut self.sent_rids, sent_rids(value)),
            "msid" => self.msid = Some(value.to_owned()),
            "x-fallback-for" => self.fallback_for = token(value),
            "bundle-only" => self.bundle_only = true,
            "candidate" => add(&mut self.candidates, Candidate::parse(&value.to_ascii_lowercase())),
            "crypto" => add(&mut self.crypto, crypto(value)),
            _ => self.read_inheritable(attribute),
        }
    }

    /// Where it cannot, RTCP goes to the address of RTP.
    fn can_send_rtcp_to(&self, host: &Host) -> bool {
        let Host::Ip(rtcp) = host else { return false };
        let is_other_family = |rtp: &Host| match rtp {
            Host::Ip(rtp) => rtp.to_canonical().is_ipv4() != rtcp.to_canonical().is_ipv4(),
            Host::Name(_) => false,
        };
        !rtcp.is_multicast() && !self.address.as_ref().is_some_and(is_other_family)
    }

    fn read_ssrc_group(&mut self, semantics: &str, list: &str) {
        let ssrcs: Option<Vec<_>> = items(list).take(MAX_REPEATS).map(values::ssrc).collect();
        match (semantics.to_ascii_uppercase().as_str(), ssrcs.as_deref()) {
            ("FID", Some(&[stream, resends])) => add(&mut self.resend_groups, [(stream, resends)]),
            ("SIM", Some(ssrcs @ [_, ..])) => self.simulcast_group = ssrcs.to_vec(),
            _ => {}
        }
    }
}

/// Adds what is not there yet, while there is room.
fn add<T: PartialEq>(list: &mut Vec<T>, new: impl IntoIterator<Item = T>) {
    for item in new {
        if list.len() < MAX_REPEATS && !list.contains(&item) {
            list.push(item);
        }
    }
}

fn content(value: &str) -> Option<String> {
    let tags: Vec<_> = value.split(',').filter_map(|tag| token(tag.trim())).collect();
    (!tags.is_empty()).then(|| tags.join(",").to_ascii_lowercase())
}

/// Of `send a,b;~c recv d` this is `a` and `c`: the first choice for each stream, paused or not.
fn sent_rids(value: &str) -> Vec<String> {
    let value = value.replace("; ", ";").replace(" ;", ";").replace(", ", ",");
    let mut words = value.split(' ').skip_while(|word| !word.eq_ignore_ascii_case("send"));
    let streams = words.nth(1).unwrap_or_default();
    // The drafts of RFC 8853 had this before the list.
    let streams = streams.strip_prefix("rid=").unwrap_or(streams);
    let first_choice = |stream: &str| token(stream.split(',').next()?.trim_start_matches('~'));
    streams.split(';').filter_map(first_choice).collect()
}

fn extension_map(value: &str) -> Option<ExtensionMap> {
    let (id, rest) = first_word(value);
    let (id, direction) = id.split_once('/').unwrap_or((id, "sendrecv"));
    let uri = values::word(first_word(rest).0.trim_matches('"'))?;
    let mut known = Extension::ALL.into_iter().map(|extension| extension.uri());
    Some(ExtensionMap {
        id: id.parse().ok()?,
        direction: Direction::from_name(direction)?,
        uri: known.find(|known| known.eq_ignore_ascii_case(uri)).unwrap_or(uri).to_owned(),
    })
}

/// The key is the only part in which letter case matters.
fn crypto(value: &str) -> Option<Crypto> {
    let (tag, rest) = first_word(value);
    let (suite, parameters) = first_word(rest);
    let spelt = |word: &str| match strip_prefix_in_any_case(word, "inline:") {
        Some(key) => format!("inline:{key}"),
        None => word.to_ascii_uppercase(),
    };
    let words: Vec<_> = parameters.replace(": ", ":").split(' ').map(spelt).collect();
    Some(Crypto {
        tag: tag.parse().ok()?,
        suite: suite.to_ascii_uppercase(),
        parameters: words.join(" "),
    })
}
