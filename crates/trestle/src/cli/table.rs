//! Prints a list: as a table on a terminal, and as the API's JSON anywhere else.

use std::io::IsTerminal;
use std::time::{Duration, UNIX_EPOCH};

use anyhow::Result;
use clap::Args;
use serde_json::Value;
use unicode_width::UnicodeWidthStr;

use crate::output::{print, print_json};

/// Stands for a value that is absent, so that a row has something in every column.
const NONE: &str = "-";

/// The last second that RFC 3339 can write, at the end of 9999.
const LATEST_SECONDS: u64 = 253_402_300_799;

/// A column's heading, and what it shows of an item.
pub(super) struct Column(pub(super) &'static str, pub(super) fn(&Value) -> String);

/// The flag of each command that prints something else on a terminal.
#[derive(Args)]
pub(super) struct Format {
    /// Print only JSON on a terminal too, as into a pipe
    #[arg(long)]
    json: bool,
}

impl Format {
    pub(super) fn is_for_a_person(&self) -> bool {
        !self.json && std::io::stdout().is_terminal()
    }

    pub(super) fn print(&self, list: &Value, columns: &[Column]) -> Result<()> {
        match list.as_array() {
            Some(items) if self.is_for_a_person() => print(table(items, columns)),
            _ => print_json(list),
        }
    }
}

/// A string, number or boolean, or an array of them.
pub(super) fn plain(value: &Value) -> String {
    match value {
        Value::Null => String::new(),
        Value::Bool(flag) => if *flag { "yes" } else { "no" }.into(),
        Value::String(text) => text.clone(),
        Value::Array(items) => Vec::from_iter(items.iter().map(plain)).join(","),
        other => other.to_string(),
    }
}

/// A number, rounded, with its unit.
pub(super) fn measure(number: Option<f64>, unit: &str) -> String {
    number.map(|number| format!("{number:.0}{unit}")).unwrap_or_default()
}

/// Seconds since 1970, as a time in UTC.
pub(super) fn time(seconds: &Value) -> String {
    let time = seconds.as_u64().map(|it| UNIX_EPOCH + Duration::from_secs(it.min(LATEST_SECONDS)));
    time.map(|time| humantime::format_rfc3339_seconds(time).to_string()).unwrap_or_default()
}

fn table(items: &[Value], columns: &[Column]) -> String {
    let headings = Vec::from_iter(columns.iter().map(|column| column.0.to_owned()));
    let row = |item| Vec::from_iter(columns.iter().map(|column| harmless(&column.1(item))));
    let rows = Vec::from_iter([headings].into_iter().chain(items.iter().map(row)));
    let widest = |at: usize| rows.iter().map(|row| row[at].width()).max().unwrap_or(0);
    let widths = Vec::from_iter((0..columns.len()).map(widest));
    let line = |row: &Vec<String>| {
        let padded = |(cell, width): (&String, &usize)| {
            format!("{cell}{}", " ".repeat(width - cell.width() + 2))
        };
        row.iter().zip(&widths).map(padded).collect::<String>().trim_end().to_owned()
    };
    Vec::from_iter(rows.iter().map(line)).join("\n")
}

/// Spells out what would command the terminal, break the line or turn the rest of it around.
fn harmless(text: &str) -> String {
    let is_layout = |c| matches!(c, '\u{61C}' | '\u{200E}' | '\u{200F}' | '\u{2028}'..='\u{202E}' | '\u{2066}'..='\u{2069}');
    let spell = |c: char| {
        if c.is_control() || is_layout(c) { c.escape_default().to_string() } else { c.into() }
    };
    if text.is_empty() { NONE.into() } else { text.chars().map(spell).collect() }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    const COLUMNS: [Column; 2] =
        [Column("NAME", |it| plain(&it["name"])), Column("ENDS", |it| time(&it["ends"]))];

    #[test]
    fn wide_and_combining_characters_keep_the_columns_aligned() {
        let items = [json!({"name": "会議室", "ends": 0}), json!({"name": "e\u{301}"}), json!({})];
        let expected = "NAME    ENDS\n会議室  1970-01-01T00:00:00Z\ne\u{301}       -\n-       -";
        assert_eq!(table(&items, &COLUMNS), expected);
    }

    #[test]
    fn a_name_cannot_command_the_terminal() {
        let items = [json!({"name": "a\x1B[2J\n\u{9B}\u{202E}b", "ends": u64::MAX})];
        let expected = r"a\u{1b}[2J\n\u{9b}\u{202e}b  9999-12-31T23:59:59Z";
        assert_eq!(table(&items, &COLUMNS).lines().nth(1), Some(expected));
    }
}
