//! What a receiver must be able to decode to be sent a source.

use std::time::Duration;

use trestle_stream::Stream;
use trestle_wire::Net;
use trestle_wire::payload::{FormatTerms, Mismatch, Profile, Tools};

use super::Source;
use crate::terms::{Bitstream, LineTerms};

/// A level allows far more bits than most streams take. Its limit is put to a sender only from this share on.
const NEAR_LIMIT: f64 = 0.8;

impl Source {
    /// The format that it sends, or until it does the one that it is most likely to.
    pub(crate) fn format(&self) -> &FormatTerms {
        self.streams().next().map_or(&self.terms.formats[0], Stream::format)
    }

    /// The longest of the audio packets that it sends.
    pub(crate) fn packet_time(&self) -> Duration {
        self.streams().map(Stream::packet_time).max().unwrap_or_default()
    }

    /// The stream itself says which tools it uses, and whether it fragments.
    fn bitstream_of(&self, format: &FormatTerms) -> Bitstream {
        let sending = self.encodings.iter().find(|encoding| encoding.stream().is_some());
        let tools =
            sending.map_or(Tools::default(), |encoding| encoding.receiver().context().tools);
        let fragments = format.profile.fragments || self.streams().any(Stream::needs_mode_1);
        Bitstream { codec: format.codec, profile: Profile { tools, fragments } }
    }

    pub(crate) fn bitstream(&self) -> Bitstream {
        self.bitstream_of(self.format())
    }

    /// What it sends, or until it does all that it may.
    pub(crate) fn possible_bitstreams(&self) -> impl Iterator<Item = Bitstream> {
        let sending = self.streams().next().map(|stream| std::slice::from_ref(stream.format()));
        sending.unwrap_or(&self.terms.formats).iter().map(|format| self.bitstream_of(format))
    }

    /// The format in which to send it to a receiver with these terms: the first that takes all of it, or
    /// else the roomiest that takes its codec and profile.
    pub(crate) fn format_for<'a>(&self, terms: &'a LineTerms) -> Result<&'a FormatTerms, Mismatch> {
        let sent = self.bitstream();
        let first = terms.taking(sent)?;
        let takers = terms.formats.iter().filter(|format| sent.fits(format).is_ok());
        let room = |format: &&FormatTerms| format.limits().room();
        let whole = takers.clone().find(|format| self.ladder.fits(format));
        Ok(whole.or_else(|| takers.rev().max_by_key(room)).unwrap_or(first))
    }

    /// The format of a receiver's that would take the most of it.
    pub(crate) fn roomiest_format<'a>(&self, terms: &'a LineTerms) -> Option<&'a FormatTerms> {
        let takes = |format: &&_| self.possible_bitstreams().any(|sent| sent.fits(format).is_ok());
        terms.formats.iter().filter(takes).max_by_key(|format| format.limits().room())
    }

    pub(crate) fn can_be_sent_to(&self, terms: &LineTerms) -> bool {
        self.possible_bitstreams().any(|sent| terms.takes(sent))
    }

    /// A decoder's limit on the bit rate, if this source comes near it.
    pub(crate) fn bitrate_limit_of(&self, format: &FormatTerms) -> Option<Net> {
        let limit = Net::kbps(format.max_kilobits?.into());
        (self.ladder.rungs().last()?.load.net > limit.scaled(NEAR_LIMIT)).then_some(limit)
    }
}
