//! Brings the `a=fmtp` lines of one payload type into the form `name=value;name=value`.

use super::lines::MAX_LINE_BYTES;
use super::values::strip_prefix_in_any_case;

/// H.264 and H.265 each define about thirty.
const MAX_PARAMETERS: usize = 64;

/// The parameters of all `lines`. Where two lines name the same one, the later stands. One that is
/// too long to keep is left out, and costs none of the others.
pub(super) fn join(lines: &[&str]) -> String {
    let mut all: Vec<String> = Vec::new();
    for line in lines.iter().take(MAX_PARAMETERS) {
        let line = line.replace(['"', '\'', '\u{201C}', '\u{201D}'], "");
        let found = line.split(';').flat_map(separate).filter_map(tidy);
        let found: Vec<_> = found.take(MAX_PARAMETERS).collect();
        all.retain(|old| !found.iter().any(|new| name(new).eq_ignore_ascii_case(name(old))));
        all.extend(found);
        all.truncate(MAX_PARAMETERS);
    }
    let mut room = MAX_LINE_BYTES;
    all.retain(|text| room.checked_sub(text.len() + 1).inspect(|left| room = *left).is_some());
    all.join(";")
}

fn name(parameter: &str) -> &str {
    parameter.split_once('=').map_or(parameter, |(name, _)| name)
}

/// Cuts at each comma, space or slash that another `name=` follows. Others are part of a value.
fn separate(text: &str) -> Vec<&str> {
    let text = text.trim_start();
    let (mut parameters, mut start) = (Vec::new(), 0);
    for (at, _) in text.match_indices([',', ' ', '/']) {
        let current = &text[start..at];
        let in_base64 = strip_prefix_in_any_case(current, "sprop-").is_some();
        if starts_parameter(&text[at + 1..], in_base64) {
            parameters.push(current);
            start = at + 1;
        }
    }
    parameters.push(&text[start..]);
    parameters
}

/// Base64 may end in `=` too, but it has no hyphen, and no letter or digit follows its padding.
fn starts_parameter(text: &str, in_base64: bool) -> bool {
    let end = text.find(|c: char| !c.is_ascii_alphanumeric() && !"-_".contains(c));
    let (name, rest) = text.split_at(end.unwrap_or(text.len()));
    let Some(value) = rest.trim_start().strip_prefix('=') else { return false };
    name.starts_with(|c: char| c.is_ascii_alphabetic())
        && (!in_base64
            || name.contains('-')
            || value.starts_with(|c: char| c.is_ascii_alphanumeric()))
}

fn tidy(parameter: &str) -> Option<String> {
    let parameter = parameter.trim_matches([' ', ',']).replace(", ", ",").replace(" ,", ",");
    let parameter = match parameter.split_once('=') {
        Some((name, value)) => format!("{}={}", name.trim_end(), value.trim_start()),
        None => parameter,
    };
    (!parameter.is_empty() && parameter.is_ascii()).then_some(parameter)
}
