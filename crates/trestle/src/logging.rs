//! The log, which goes to standard error.

use std::io::IsTerminal;

use anyhow::{Context, Result};
use tracing_subscriber::EnvFilter;
use tracing_subscriber::filter::LevelFilter;

use crate::config::{Config, LogFormat};

/// The STUN and DTLS libraries warn about input that anyone can send, on the media threads, and up to
/// hundreds of times for one datagram. The SIP library logs whole messages, with their passcodes and keys. They
/// log only if `log_level` names them.
const QUIET_TARGETS: [&str; 4] = ["is", "dimpl", "rtc_dtls", "rsipstack"];

pub(crate) fn filter(config: &Config) -> Result<EnvFilter> {
    // A lone word that is no level would be read as the name of a module, and silence the log.
    for directive in config.log_level.split(',').filter(|directive| !directive.contains('=')) {
        directive
            .trim()
            .parse::<LevelFilter>()
            .with_context(|| format!("log_level {directive:?}"))?;
    }
    let mut filter = EnvFilter::try_new(&config.log_level).context("log_level")?;
    for target in QUIET_TARGETS {
        let named = format!("{target}=");
        if !config.log_level.split(',').any(|directive| directive.trim().starts_with(&named)) {
            filter = filter.add_directive(format!("{target}=off").parse()?);
        }
    }
    Ok(filter)
}

pub(crate) fn start(config: &Config) -> Result<()> {
    let logger =
        tracing_subscriber::fmt().with_env_filter(filter(config)?).with_writer(std::io::stderr);
    match config.log_format {
        LogFormat::Text => {
            logger.with_ansi(std::io::stderr().is_terminal()).with_target(false).init()
        }
        LogFormat::Json => logger.json().flatten_event(true).init(),
    }
    Ok(())
}
