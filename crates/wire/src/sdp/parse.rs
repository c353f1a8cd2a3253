//! Reads a description. A line that cannot be used costs that line, and never the others.

use std::str::FromStr;

use super::lines::{self, Attribute, Line};
use super::values::{self, first_word, items, token};
use super::{Bandwidth, Description, Host, Media};
use crate::Bitrate;

/// Why some text is not a usable description.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Error(String);

/// The most m-lines: a gallery of 49, each with its audio, and room to spare.
pub const MAX_MEDIA: usize = 128;

/// How much of a bad line an error quotes.
const QUOTED_CHARS: usize = 80;

/// An m-line with the attributes under it, or those at session level.
struct Section<'a> {
    media: Media,
    /// Whether the m-line itself could be read.
    readable: bool,
    attributes: Vec<Attribute<'a>>,
}

impl FromStr for Description {
    type Err = Error;

    /// Fails only on text that is not SDP, or that has too many m-lines or no readable one among them.
    fn from_str(text: &str) -> Result<Self, Error> {
        let lines = lines::split(text);
        check_outline(&lines)?;
        let (head, body) = lines.split_at(lines.iter().take_while(|l| l.kind != 'm').count());
        let session = Section::session(head);
        let sections = body.chunk_by(|_, next| next.kind != 'm');
        let mut sections: Vec<_> = sections.map(|lines| Section::media(lines, &session)).collect();
        if let Some(first) = body.first().filter(|_| sections.iter().all(|s| !s.readable)) {
            return Err(Error(format!(
                "not valid SDP: line {}, {:?}: expected m=MEDIA PORT PROTOCOL FORMATS, \
                 such as m=audio 5004 RTP/AVP 0",
                first.number,
                format!("m={:.QUOTED_CHARS$}", first.value),
            )));
        }
        read_formats(&session, &mut sections);

        let media = sections.into_iter().map(|section| section.media).collect();
        let mut description = Self { bandwidth: bandwidth(head), media, ..Self::default() };
        description.read_session_lines(&lines);
        description.share_only_address();
        Ok(description)
    }
}

fn check_outline(lines: &[Line]) -> Result<(), Error> {
    let count = lines.iter().filter(|line| line.kind == 'm').count();
    let why = match lines.iter().find(|line| line.kind == 'v') {
        _ if count > MAX_MEDIA => format!("there are {count} m-lines; the most is {MAX_MEDIA}"),
        None if count == 0 => "not valid SDP: no line starts with v= or m=".into(),
        Some(version) if count == 0 && version.value.contains("m=") => {
            "not valid SDP: its line ends are missing; with curl, use --data-binary and not -d"
                .into()
        }
        _ => return Ok(()),
    };
    Err(Error(why))
}

impl<'a> Section<'a> {
    fn session(lines: &'a [Line]) -> Self {
        let mut media = Media { address: address(lines), ..Media::default() };
        let attributes: Vec<_> = lines.iter().filter_map(Line::attribute).collect();
        attributes.iter().for_each(|attribute| media.read_inheritable(attribute));
        Self { media, readable: true, attributes }
    }

    /// `lines` start with the m-line.
    fn media(lines: &'a [Line], session: &Self) -> Self {
        let mut media = Media { bandwidth: bandwidth(lines), ..session.media.clone() };
        media.address = address(lines).or(media.address);
        let readable = media.read_m_line(&lines[0].value);
        let attributes: Vec<_> = lines.iter().filter_map(Line::attribute).collect();
        attributes.iter().for_each(|attribute| media.read(attribute));
        media.bundle_only &= readable;
        Self { media, readable, attributes }
    }
}

/// Some devices put a format's attributes before its m-line, or after all the m-lines. Such a stray
/// goes to the m-line that lists its payload type without an `a=rtpmap`, if there is only one.
fn read_formats<'a>(session: &Section<'a>, sections: &mut [Section<'a>]) {
    let mut lacking: [Vec<usize>; 128] = std::array::from_fn(|_| Vec::new());
    for (index, section) in sections.iter().enumerate() {
        let rtpmaps = section.attributes.iter().filter(|attribute| attribute.name == "rtpmap");
        let mapped: Vec<_> = rtpmaps.filter_map(Attribute::payload_type).collect();
        for format in section.media.formats.iter().filter(|f| !mapped.contains(&f.payload_type)) {
            lacking[usize::from(format.payload_type)].push(index);
        }
    }
    let mut strays = vec![Vec::new(); sections.len()];
    for section in std::iter::once(session).chain(&*sections) {
        for attribute in &section.attributes {
            let stray = attribute.payload_type().filter(|number| !section.media.lists(*number));
            if let Some(&[only]) = stray.map(|number| &lacking[usize::from(number)][..]) {
                strays[only].push(attribute.clone());
            }
        }
    }
    for (section, strays) in sections.iter_mut().zip(strays) {
        section.media.read_formats(strays.iter().chain(&section.attributes));
    }
}

impl Description {
    /// Reads the lines that can only be about the whole session, wherever they stand.
    fn read_session_lines(&mut self, lines: &[Line]) {
        if let Some(origin) = lines.iter().find(|line| line.kind == 'o') {
            // The user name may be missing, or have spaces in it.
            let words = origin.value.split(' ').take_while(|word| !word.eq_ignore_ascii_case("IN"));
            let numbers: Vec<_> = words.filter(|w| w.bytes().all(|b| b.is_ascii_digit())).collect();
            if let [.., id, version] = numbers[..] {
                self.session_id = id.parse().unwrap_or(0);
                self.version = version.parse().unwrap_or(0);
            }
        }
        for Attribute { name, value } in lines.iter().filter_map(Line::attribute) {
            let (semantics, mids) = first_word(value);
            self.ice_lite |= name == "ice-lite";

            if name == "group" && semantics.eq_ignore_ascii_case("BUNDLE") && self.bundle.is_empty()
            {
                for mid in items(mids).filter_map(token) {
                    if self.bundle.len() < MAX_MEDIA && !self.bundle.contains(&mid) {
                        self.bundle.push(mid);
                    }
                }
            }
        }
    }

    /// A session's `c=` line that stands too low looks like that of one m-line.
    fn share_only_address(&mut self) {
        let mut addresses = self.media.iter().filter_map(|media| media.address.as_ref());
        let only = addresses.next().filter(|first| addresses.all(|other| other == *first)).cloned();
        for media in self.media.iter_mut().filter(|media| media.address.is_none()) {
            media.address.clone_from(&only);
        }
    }
}

fn address(lines: &[Line]) -> Option<Host> {
    lines.iter().filter(|line| line.kind == 'c').find_map(|line| values::host(&line.value))
}

fn bandwidth(lines: &[Line]) -> Bandwidth {
    let find = |name: &str, unit: &str, bits: f64| {
        let stated = lines.iter().filter(|line| line.kind == 'b');
        stated.filter_map(|line| line.value.split_once([':', '='])).find_map(|(kind, rate)| {
            let rate = kind.trim().eq_ignore_ascii_case(name).then_some(rate.trim())?;
            Some(Bitrate((values::decimal(rate, unit)? * bits).round() as u64))
        })
    };
    Bandwidth {
        application: find("AS", "kbps", 1000.0),
        payload: find("TIAS", "bps", 1.0),
        rtcp_senders: find("RS", "bps", 1.0),
        rtcp_receivers: find("RR", "bps", 1.0),
    }
}
