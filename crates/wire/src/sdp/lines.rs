//! Finds the lines of a description, however it was saved, typed or pasted.

use std::borrow::Cow;

/// A longer line is passed over, since some are copied into every m-line.
pub(super) const MAX_LINE_BYTES: usize = 4096;

/// The ASCII characters that need no tidying.
const PRINTABLE: std::ops::RangeInclusive<u8> = b' '..=b'~';

/// One `x=value` line.
pub(super) struct Line {
    /// From 1, as an editor counts.
    pub(super) number: usize,
    /// The letter, in lower case.
    pub(super) kind: char,
    /// Its words, with one plain space between them.
    pub(super) value: String,
}

/// An `a=` line.
#[derive(Clone)]
pub(super) struct Attribute<'a> {
    /// In lower case.
    pub(super) name: String,
    pub(super) value: &'a str,
}

/// The lines that have the form of SDP. Blank lines, headings and comments are left out.
pub(super) fn split(text: &str) -> Vec<Line> {
    let mut lines: Vec<Line> = Vec::new();
    for (index, line) in with_line_feeds(text).split('\n').enumerate() {
        let line = tidy(line);
        if let Some((kind, value)) = kind_and_value(&line) {
            lines.push(Line { number: index + 1, kind, value: value.to_owned() });
        } else if let Some(last) = lines.last_mut().filter(|last| last.goes_on_with(&line)) {
            last.value.extend([" ", &line]);
        }
    }
    lines
}

/// Unusual line ends count only in a text that has no usual ones. Elsewhere they may be part of a
/// session name, which must not be able to start a line.
fn with_line_feeds(text: &str) -> String {
    let text = without_carriage_returns(text.trim_end());
    if text.contains('\n') {
        text
    } else if text.starts_with("v=0\\") {
        // It was copied out of a JSON string or a log.
        text.replace("\\r", "").replace("\\n", "\n")
    } else {
        text.replace(['\u{85}', '\u{2028}', '\u{2029}'], "\n")
    }
}

/// CR LF, CR CR LF and a lone CR each end one line.
fn without_carriage_returns(text: &str) -> String {
    let (mut result, mut rest) = (String::with_capacity(text.len()), text);
    while let Some((line, after)) = rest.split_once('\r') {
        result.extend([line, "\n"]);
        rest = after.strip_prefix("\r\n").or_else(|| after.strip_prefix('\n')).unwrap_or(after);
    }
    result + rest
}

/// Whether a line is as a program writes it, as nearly all are.
fn is_tidy(line: &[u8]) -> bool {
    line.iter().fold(true, |all, byte| all & PRINTABLE.contains(byte))
        && line.windows(2).fold(true, |all, pair| all & (pair != b"  "))
        && line.trim_ascii().len() == line.len()
}

fn tidy(line: &str) -> Cow<'_, str> {
    if is_tidy(line.as_bytes()) {
        return line.into();
    }
    // A NUL ends a C string, and what follows it is whatever was in the buffer.
    let is_invisible = |c| matches!(c, '\u{FEFF}' | '\u{200B}'..='\u{200F}' | '\u{2060}');
    let line = line.trim_start_matches('\0').split('\0').next().unwrap_or_default();
    let line = without_colours(line).replace(is_invisible, "");
    let words = line.split(|c: char| c.is_whitespace() || c.is_control());
    words.filter(|word| !word.is_empty()).collect::<Vec<_>>().join(" ").into()
}

/// A SIP tracer colours what it prints, and a capture of its output keeps the terminal's codes.
fn without_colours(line: &str) -> String {
    let mut parts = line.split("\u{1B}[");
    let first = parts.next();
    let is_argument = |c: char| c.is_ascii_digit() || c == ';';
    let texts = parts.map(|part| part.trim_start_matches(is_argument).get(1..).unwrap_or_default());
    first.into_iter().chain(texts).collect()
}

fn kind_and_value(line: &str) -> Option<(char, &str)> {
    let kind = line.chars().next().filter(char::is_ascii_alphabetic)?;
    let value = line[1..].trim_start().strip_prefix('=')?;
    Some((kind.to_ascii_lowercase(), value.trim_start()))
}

impl Line {
    pub(super) fn attribute(&self) -> Option<Attribute<'_>> {
        let end = self.value.find([':', ' ', ';']).unwrap_or(self.value.len());
        let (name, value) = self.value.split_at(end);
        let value = value.trim_start();
        let value = value.strip_prefix(':').unwrap_or(value).trim_start();
        let value = value.strip_prefix('"').and_then(|v| v.strip_suffix('"')).unwrap_or(value);
        (self.kind == 'a').then(|| Attribute { name: name.to_ascii_lowercase(), value })
    }

    /// The RFCs and manuals print long `a=fmtp` and `a=crypto` lines folded, and people copy them.
    fn goes_on_with(&self, next: &str) -> bool {
        let is = |name: &str| {
            self.kind == 'a'
                && self.value.get(..name.len()).is_some_and(|own| own.eq_ignore_ascii_case(name))
        };
        let is_parameter = next.split_once('=').is_some_and(|(name, _)| {
            name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-')
        });
        (is("fmtp") && self.value.ends_with(';') && is_parameter)
            || (is("crypto") && next.starts_with("inline:"))
    }
}
