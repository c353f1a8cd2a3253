//! Reads the config file, with errors that name the line and the key.

use std::collections::{BTreeMap, BTreeSet};
use std::error::Error;
use std::path::Path;

use anyhow::{Context, Result, anyhow, bail};
use clap::{Arg, Args, Command, FromArgMatches};
use toml::{Spanned, Value};

use super::options::{Location, Options};
use super::values::{bare, is_space};

/// The keys that have no flag, since other users of the machine can read a command line.
pub(super) const SECRETS: [&str; 5] =
    ["admin_token", "sip_password", "turn_password", "turn_secret", "webhook_secret"];

type Table = BTreeMap<Spanned<String>, Spanned<Value>>;

#[derive(Default)]
pub(super) struct File {
    pub(super) location: Location,
    pub(super) options: Options,
    pub(super) secrets: BTreeMap<String, String>,
}

impl File {
    /// Reads the keys that are `wanted`. With no `path`, nothing is set.
    pub(super) fn read(path: Option<&Path>, wanted: impl Fn(&str) -> bool) -> Result<Self> {
        let Some(path) = path else { return Ok(Self::default()) };
        let name = path.display();
        let bytes =
            std::fs::read(path).with_context(|| format!("cannot read the config file {name}"))?;
        let text =
            crate::text::decode(&bytes).with_context(|| format!("the config file {name}"))?;
        let (text, table) = parse(text).map_err(|error| anyhow!("{name}, {error}"))?;

        let flags = Options::augment_args(Location::augment_args(Command::new("trestle")));
        let flags = flags.no_binary_name(true).mut_args(|flag| flag.env(None).global(false));
        let (mut file, mut seen) = (Self::default(), BTreeSet::new());
        for (typed, value) in &table {
            let key = typed.as_ref().to_lowercase().replace('-', "_");
            let place = || format!("{name}, line {}, {typed}", line_at(&text, typed.span().start));
            if !seen.insert(key.clone()) {
                bail!("{}: it is given twice", place());
            }
            if wanted(&key) {
                check_known(&key, &flags).with_context(place)?;
                as_typed(value, &text)
                    .and_then(|it| file.set(key, it, &flags))
                    .with_context(place)?;
            }
        }
        Ok(file)
    }

    /// Gives the value to the parser of its flag.
    fn set(&mut self, key: String, value: String, flags: &Command) -> Result<()> {
        if SECRETS.contains(&key.as_str()) {
            self.secrets.insert(key, value);
        } else if !bare(&value).is_empty() {
            let flag = format!("--{}={value}", key.replace('_', "-"));
            // The error's own display quotes the value, which may hold a password.
            let why = |error: clap::Error| match error.source() {
                Some(why) => anyhow!("{why}"),
                None => anyhow!("{}", error.kind()),
            };
            let matches = flags.clone().try_get_matches_from([flag]).map_err(why)?;
            self.location.update_from_arg_matches(&matches)?;
            self.options.update_from_arg_matches(&matches)?;
        }
        Ok(())
    }
}

fn check_known(key: &str, flags: &Command) -> Result<()> {
    let keys = flags.get_arguments().map(Arg::get_id).map(|id| id.as_str());
    let keys = Vec::from_iter(keys.filter(|key| *key != "config").chain(SECRETS));
    if !keys.contains(&key) {
        let hint = did_you_mean(key.trim_start_matches("trestle_"), keys.into_iter());
        let hint = hint.as_deref().unwrap_or("; the keys are the flags of `trestle serve --help`");
        bail!("unknown field `{key}`{hint}");
    }
    Ok(())
}

/// A value as it would follow its flag.
fn as_typed(value: &Spanned<Value>, text: &str) -> Result<String> {
    let item = |value: &Value| value.as_str().map_or_else(|| value.to_string(), str::to_owned);
    Ok(match value.as_ref() {
        Value::String(text) => text.clone(),
        Value::Array(items) => Vec::from_iter(items.iter().map(item)).join(","),
        Value::Table(_) => bail!("expected a value, not a table"),
        // A token of digits must keep its spelling.
        _ => text[value.span()].to_owned(),
    })
}

fn line_at(text: &str, offset: usize) -> usize {
    text.bytes().take(offset).filter(|byte| *byte == b'\n').count() + 1
}

/// Parses TOML, after mending each line that is not TOML but whose meaning is plain.
fn parse(mut text: String) -> Result<(String, Table)> {
    loop {
        let error = match toml::from_str(&text) {
            Ok(table) => return Ok((text, table)),
            Err(error) => error,
        };
        let number = line_at(&text, error.span().map_or(0, |span| span.start));
        let mut lines = Vec::from_iter(text.split('\n').map(str::to_owned));
        let is_toml = |line: &str| line.trim_end().parse::<toml::Table>().is_ok();
        let faulty = &lines[number - 1];
        let better = mended(faulty).find(|line| is_toml(line)).filter(|line| line != faulty);
        match better {
            Some(line) => lines[number - 1] = line,
            // The error's own display quotes the line, which may be the one with the token.
            None => bail!(
                "line {number}: {}; write each option once, as in: media = \"0.0.0.0:10000\"",
                error.message().trim_end()
            ),
        }
        text = lines.join("\n");
    }
}

/// The line with plain spaces around its key and its value, and then with its value in quotes too.
fn mended(line: &str) -> impl Iterator<Item = String> {
    let line = line.trim_matches(is_space);
    let (spaced, quoted) = match line.split_once('=').filter(|_| !line.starts_with('#')) {
        None => (line.to_owned(), None),
        Some((key, rest)) => {
            let (key, rest) = (key.trim_matches(is_space), rest.trim_matches(is_space));
            let value = bare(rest.split_once(" #").map_or(rest, |(value, _)| value));
            let is_open = value.starts_with(['"', '\'', '“', '‘']) || value == "[";
            (format!("{key} = {rest}"), (!is_open).then(|| format!("{key} = '{value}'")))
        }
    };
    [spaced].into_iter().chain(quoted)
}

/// The end of a message about a name that is close to a `known` one.
pub(crate) fn did_you_mean<'a>(name: &str, known: impl Iterator<Item = &'a str>) -> Option<String> {
    let distance =
        |other: &str| strsim::damerau_levenshtein(&name.to_lowercase(), &other.to_lowercase());
    let closest = known.min_by_key(|other| distance(other)).filter(|other| distance(other) <= 2)?;
    Some(format!("; did you mean `{closest}`?"))
}
