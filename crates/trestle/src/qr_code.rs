//! A link as a QR code, for a phone to read off the terminal.

use std::io::IsTerminal;

use qrcodegen::{QrCode, QrCodeEcc};

use crate::addresses;

/// The light modules around the code that ISO/IEC 18004 asks for.
const QUIET_ZONE: i32 = 4;

/// Black on white, whatever the terminal's theme. Themes redefine only the first 16 colours.
const COLOURS: &str = "\x1B[38;5;16;48;5;231m";
const RESET: &str = "\x1B[0m";

/// None unless standard output is a terminal, and the link is of use to another machine.
pub(crate) fn for_terminal(link: &str) -> Option<String> {
    if !std::io::stdout().is_terminal() || addresses::is_loopback(link) {
        return None;
    }
    // A screen is not soiled, and the least redundancy makes the smallest code.
    let code = QrCode::encode_text(link, QrCodeEcc::Low).ok()?;
    let span = -QUIET_ZONE..code.size() + QUIET_ZONE;
    // A character is twice as tall as it is wide, so it holds two modules.
    let line = |y| {
        let cell = |x| match (code.get_module(x, y), code.get_module(x, y + 1)) {
            (true, true) => '█',
            (true, false) => '▀',
            (false, true) => '▄',
            (false, false) => ' ',
        };
        format!("{COLOURS}{}{RESET}", String::from_iter(span.clone().map(cell)))
    };
    Some(Vec::from_iter(span.clone().step_by(2).map(line)).join("\n"))
}
