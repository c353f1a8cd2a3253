//! Reads a description. `sdp-types` splits the lines; this gives the attributes their meaning.

use std::str::FromStr;
use std::time::Duration;

use sdp_types::Attribute;

use super::{
    Bandwidth, Candidate, Crypto, Description, Direction, ExtensionMap, FeedbackSet, Fingerprint,
    Format, Host, Media, Setup,
};
use crate::{Bitrate, Ssrc};

/// Why some text is not a usable description.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Error(String);

/// The payload types of RFC 3551 that need no `a=rtpmap`, as far as conference devices use them.
const STATIC_TYPES: [(u8, &str, u32); 12] = [
    (0, "PCMU", 8000),
    (3, "GSM", 8000),
    (4, "G723", 8000),
    (8, "PCMA", 8000),
    (9, "G722", 8000),
    (13, "CN", 8000),
    (15, "G728", 8000),
    (18, "G729", 8000),
    (26, "JPEG", 90_000),
    (31, "H261", 90_000),
    (32, "MPV", 90_000),
    (34, "H263", 90_000),
];

/// The most m-lines: a gallery of 49, each with its audio, and room to spare.
pub const MAX_MEDIA: usize = 128;

/// Session-level attributes are copied into every m-line, so their number and length are bounded.
const MAX_EXTENSIONS: usize = 64;
const MAX_FINGERPRINTS: usize = 8;
const MAX_LINE_BYTES: usize = 4096;

/// How much of a bad line an error quotes.
const QUOTED_CHARS: usize = 80;

impl FromStr for Description {
    type Err = Error;

    /// Takes any line ending, a byte-order mark, and space around lines.
    fn from_str(text: &str) -> Result<Self, Error> {
        let text = text.trim_start_matches('\u{FEFF}').replace("\r\n", "\n");
        let lines: Vec<&str> = text.split(['\n', '\r']).map(str::trim).collect();
        if let Some(index) = lines.iter().position(|line| line.len() > MAX_LINE_BYTES) {
            return Err(Error(format!("line {} is longer than {MAX_LINE_BYTES} bytes", index + 1)));
        }
        let count = lines.iter().filter(|line| line.starts_with("m=")).count();
        if count > MAX_MEDIA {
            return Err(Error(format!("there are {count} m-lines; the most is {MAX_MEDIA}")));
        }
        let session = sdp_types::Session::parse(lines.join("\n").as_bytes())
            .map_err(|error| Error(format!("not valid SDP: {error}")))?;
        let bad_line = |attribute: &Attribute, why: &str| {
            let value = attribute.value.as_deref().unwrap_or_default();
            let line = format!("a={}:{value}", attribute.attribute);
            let number = lines.iter().position(|found| line.trim_end_matches(':') == *found);
            let place = number.map(|index| format!("line {}, ", index + 1)).unwrap_or_default();
            let quoted: String = line.chars().take(QUOTED_CHARS).collect();
            Error(format!("{place}{quoted:?}: {why}"))
        };

        let mut description = Self {
            session_id: session.origin.sess_id.parse().unwrap_or(0),
            version: session.origin.sess_version,
            bandwidth: bandwidth(&session.bandwidths),
            ..Self::default()
        };
        let mut inherited = Media::default();
        for attribute in &session.attributes {
            let (name, value) = parts(attribute);
            description.ice_lite |= name == "ice-lite";
            if let ("group", ("BUNDLE", mids), []) =
                (name.as_str(), first_word(value), &description.bundle[..])
            {
                description.bundle = mids.split_whitespace().map(str::to_owned).collect();
            }
            inherited.read_inheritable(attribute).map_err(|why| bad_line(attribute, why))?;
        }
        for (index, line) in session.medias.iter().enumerate() {
            let connection = line.connections.first().or(session.connection.as_ref());
            let mut media = Media {
                media: line.media.clone(),
                port: line.port,
                protocol: line.proto.clone(),
                formats: formats(line)
                    .map_err(|why| Error(format!("m-line {}: {why}", index + 1)))?,
                format_list: line.fmt.clone(),
                address: connection.map(|connection| host(&connection.connection_address)),
                bandwidth: bandwidth(&line.bandwidths),
                ..inherited.clone()
            };
            for attribute in &line.attributes {
                media.read(attribute).map_err(|why| bad_line(attribute, why))?;
            }
            description.media.push(media);
        }
        Ok(description)
    }
}

type Reading = Result<(), &'static str>;

impl Media {
    /// Reads an attribute that may stand at either level.
    fn read_inheritable(&mut self, attribute: &Attribute) -> Reading {
        let (name, value) = parts(attribute);
        match name.as_str() {
            "extmap" if self.extensions.len() == MAX_EXTENSIONS => {
                return Err("too many extensions");
            }
            "extmap" => self.extensions.push(extension_map(value).ok_or("expected ID URI")?),
            "ice-ufrag" => value.clone_into(&mut self.ice.ufrag),
            "ice-pwd" => value.clone_into(&mut self.ice.password),
            "setup" => self.setup = Setup::from_name(value),
            "fingerprint" => {
                let (algorithm, digest) = first_word(value);
                let fingerprint =
                    Fingerprint::parse(algorithm, digest).ok_or("expected HASH AB:CD:…")?;
                self.fingerprints.truncate(MAX_FINGERPRINTS - 1);
                self.fingerprints.insert(0, fingerprint);
            }
            "ptime" => self.ptime = packet_time(value).or(self.ptime),
            "maxptime" => self.max_ptime = packet_time(value).or(self.max_ptime),
            "rtcp-xr" => self.receiver_rtt |= value.contains("rcvr-rtt"),
            name => self.direction = Direction::from_name(name).unwrap_or(self.direction),
        }
        Ok(())
    }

    fn read(&mut self, attribute: &Attribute) -> Reading {
        let (name, value) = parts(attribute);
        let (first, rest) = first_word(value);
        match name.as_str() {
            // What follows the name belongs to another protocol on m-lines that are not RTP.
            "rtpmap" | "fmtp" | "rtcp-fb" if self.formats.is_empty() => {}
            "rtpmap" => self.with_format(first, |format| read_rtpmap(format, rest))?,
            "fmtp" => self.with_format(first, |format| {
                rest.clone_into(&mut format.parameters);
                Ok(())
            })?,
            // Only this attribute has a wildcard (RFC 4585 section 4.2).
            "rtcp-fb" if first == "*" => {
                let mut shared = FeedbackSet::default();
                shared.add(rest)?;
                self.formats.iter_mut().for_each(|format| format.feedback.merge(shared));
            }
            "rtcp-fb" => self.with_format(first, |format| format.feedback.add(rest))?,
            "rtcp" => {
                let port = first.parse().map_err(|_| "expected a port")?;
                self.rtcp = Some((port, rest.split_whitespace().nth(2).map(host)));
            }
            "rtcp-mux" => self.rtcp_mux = true,
            "rtcp-rsize" => self.rtcp_rsize = true,
            "mid" => self.mid = Some(token(value)?),
            "content" => {
                let tags = value.split(',').filter_map(|tag| token(tag.trim()).ok());
                let tags = tags.collect::<Vec<_>>().join(",").to_ascii_lowercase();
                self.content = Some(tags).filter(|tags| !tags.is_empty());
            }
            "label" => self.label = token(value).ok(),
            "floorid" => {
                let labels = rest.split_once(':').map_or("", |(_, labels)| labels);
                self.floor_labels.extend(labels.split_whitespace().flat_map(token));
            }
            "ssrc" => {
                let ssrc = Ssrc(first.parse().map_err(|_| "expected a 32-bit SSRC")?);
                self.ssrcs.extend(rest.strip_prefix("cname:").map(|name| (ssrc, name.to_owned())));
            }
            "ssrc-group" => {
                let ssrcs = rest.split_whitespace().map(|ssrc| ssrc.parse().map(Ssrc));
                let ssrcs: Vec<_> =
                    ssrcs.collect::<Result<_, _>>().map_err(|_| "expected 32-bit SSRCs")?;
                match (first, &ssrcs[..]) {
                    ("FID", &[stream, resends]) => self.resend_groups.push((stream, resends)),
                    ("SIM", _) => self.simulcast_group = ssrcs,
                    _ => {}
                }
            }
            "simulcast" => self.sent_rids = sent_rids(value)?,
            "msid" => self.msid = Some(value.to_owned()),
            "bundle-only" => self.bundle_only = true,
            "candidate" => self.candidates.extend(Candidate::parse(value)),
            // A line that cannot be read is passed over, since an error would quote its key.
            "crypto" => self.crypto.extend(first.parse().ok().map(|tag| {
                let (suite, parameters) = first_word(rest);
                Crypto { tag, suite: suite.to_ascii_uppercase(), parameters: parameters.to_owned() }
            })),
            _ => self.read_inheritable(attribute)?,
        }
        Ok(())
    }

    /// Applies `read` to the format that `which` names, if the m-line lists it.
    fn with_format(&mut self, which: &str, read: impl FnOnce(&mut Format) -> Reading) -> Reading {
        let wanted = payload_type(which).ok_or("expected a payload type from 0 to 127")?;
        self.formats.iter_mut().find(|format| format.payload_type == wanted).map_or(Ok(()), read)
    }
}

fn parts(attribute: &Attribute) -> (String, &str) {
    (attribute.attribute.to_ascii_lowercase(), attribute.value.as_deref().unwrap_or("").trim())
}

fn first_word(value: &str) -> (&str, &str) {
    value.split_once(char::is_whitespace).map_or((value, ""), |(first, rest)| (first, rest.trim()))
}

/// Text that an answer repeats must not be able to say anything else there.
fn token(value: &str) -> Result<String, &'static str> {
    let plain = |byte: u8| byte.is_ascii_graphic() && !b"\"(),/:;<=>?@[\\]".contains(&byte);
    let valid = !value.is_empty() && value.bytes().all(plain);
    valid.then(|| value.to_owned()).ok_or("expected one word of letters and digits")
}

/// Of `send a,b;~c recv d` this is `a` and `c`: the first choice for each stream, paused or not.
fn sent_rids(value: &str) -> Result<Vec<String>, &'static str> {
    let streams = value.split_whitespace().skip_while(|word| *word != "send").nth(1);
    let first_choice =
        |stream: &str| token(stream.split(',').next().unwrap_or("").trim_start_matches('~'));
    streams.into_iter().flat_map(|streams| streams.split(';')).map(first_choice).collect()
}

fn packet_time(millis: &str) -> Option<Duration> {
    let micros = (millis.parse::<f64>().ok()? * 1000.0).round();
    (1.0..1e9).contains(&micros).then(|| Duration::from_micros(micros as u64))
}

fn payload_type(text: &str) -> Option<u8> {
    text.parse().ok().filter(|number| *number < 128)
}

fn formats(line: &sdp_types::Media) -> Result<Vec<Format>, String> {
    let mut formats: Vec<Format> = Vec::new();
    if !line.proto.to_ascii_uppercase().contains("RTP/") {
        return Ok(formats);
    }
    for word in line.fmt.split_whitespace() {
        let payload_type = payload_type(word)
            .ok_or_else(|| format!("{word:.20} is not a payload type from 0 to 127"))?;
        let known = STATIC_TYPES.into_iter().find(|(number, ..)| *number == payload_type);
        let (_, name, clock_rate) = known.unwrap_or_default();
        if formats.iter().all(|format| format.payload_type != payload_type) {
            formats.push(Format { payload_type, name: name.into(), clock_rate, ..<_>::default() });
        }
    }
    Ok(formats)
}

fn read_rtpmap(format: &mut Format, value: &str) -> Reading {
    let mut parts = value.split('/').map(str::trim);
    let (name, clock_rate) = (parts.next(), parts.next().and_then(|rate| rate.parse().ok()));
    let (name, clock_rate) = name.zip(clock_rate).ok_or("expected NAME/CLOCK-RATE")?;
    (format.name, format.clock_rate) = (name.to_owned(), clock_rate);
    format.channels = parts.next().and_then(|channels| channels.parse().ok());
    Ok(())
}

fn extension_map(value: &str) -> Option<ExtensionMap> {
    let mut words = value.split_whitespace();
    let (id, uri) = (words.next()?, words.next()?);
    let (id, direction) = id.split_once('/').unwrap_or((id, "sendrecv"));
    let direction = Direction::from_name(direction)?;
    Some(ExtensionMap { id: id.parse().ok()?, direction, uri: uri.to_owned() })
}

/// A multicast address is followed by its time to live.
fn host(address: &str) -> Host {
    let address = address.split('/').next().unwrap_or_default();
    address.parse().map_or_else(|_| Host::Name(address.to_owned()), Host::Ip)
}

fn bandwidth(lines: &[sdp_types::Bandwidth]) -> Bandwidth {
    let find = |name: &str| {
        lines.iter().find(|line| line.bwtype.eq_ignore_ascii_case(name)).map(|line| line.bandwidth)
    };
    Bandwidth {
        application: find("AS").map(Bitrate::kbps),
        payload: find("TIAS").map(Bitrate),
        rtcp_senders: find("RS").map(Bitrate),
        rtcp_receivers: find("RR").map(Bitrate),
    }
}
