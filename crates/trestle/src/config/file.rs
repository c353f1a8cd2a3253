//! Reads the config file, with errors that name the line and the key.

use std::path::Path;

use anyhow::{Context, Result};

use super::options::Options;

pub(super) fn read(path: &Path) -> Result<Options> {
    let name = path.display();
    let bytes =
        std::fs::read(path).with_context(|| format!("cannot read the config file {name}"))?;
    let text = crate::text::decode(&bytes).with_context(|| format!("the config file {name}"))?;
    // The error's own display quotes the line, which may be the one with the token.
    serde_path_to_error::deserialize(
        toml::Deserializer::parse(&text).map_err(|e| at_line(&text, path, None, &e))?,
    )
    .map_err(|error| at_line(&text, path, Some(error.path().to_string()), error.inner()))
}

fn at_line(text: &str, path: &Path, key: Option<String>, error: &toml::de::Error) -> anyhow::Error {
    let before = error.span().and_then(|span| text.get(..span.start)).unwrap_or_default();
    let key = key.map(|key| format!(", {key}")).unwrap_or_default();
    let line = before.matches('\n').count() + 1;
    let message = match error.message().split_once(", expected one of `admin`") {
        Some((unknown, rest)) => {
            let keys = rest
                .split('`')
                .skip(1)
                .step_by(2)
                .chain(["admin"])
                .filter(|key| !key.contains('-'));
            let hint = did_you_mean(unknown.split('`').nth(1).unwrap_or_default(), keys);
            format!(
                "{unknown}{}",
                hint.as_deref().unwrap_or("; the keys are the flags of `trestle serve --help`")
            )
        }
        None => error.message().to_owned(),
    };
    anyhow::anyhow!("{}, line {line}{key}: {message}", path.display())
}

/// The end of a message about a name that is close to a `known` one.
pub(crate) fn did_you_mean<'a>(name: &str, known: impl Iterator<Item = &'a str>) -> Option<String> {
    let distance =
        |other: &str| strsim::damerau_levenshtein(&name.to_lowercase(), &other.to_lowercase());
    let closest = known.min_by_key(|other| distance(other)).filter(|other| distance(other) <= 2)?;
    Some(format!("; did you mean `{closest}`?"))
}
