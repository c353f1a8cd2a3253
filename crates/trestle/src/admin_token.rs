//! The secret that guards `/v1`.

use std::fs::{self, DirBuilder, OpenOptions};
use std::io::{ErrorKind, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::PathBuf;

use anyhow::{Context, Result};
use trestle_service::random;

use crate::config::Admin;

pub(crate) fn path(admin: &Admin) -> PathBuf {
    admin.state_dir.join("admin-token")
}

/// The configured token, or else the stored one.
pub(crate) fn find(admin: &Admin) -> Result<Option<String>> {
    if admin.token.is_some() {
        return Ok(admin.token.clone());
    }
    match fs::read_to_string(path(admin)) {
        Ok(text) => Ok(Some(text.trim().to_owned()).filter(|token| !token.is_empty())),
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        Err(error) => Err(error).with_context(|| format!("cannot read {}", path(admin).display())),
    }
}

/// The same, but the first start makes one and stores it where only its user can read it.
pub(crate) fn find_or_make(admin: &Admin) -> Result<String> {
    let path = path(admin);
    if let Some(token) = find(admin)? {
        if admin.token.is_none() {
            tracing::info!("the admin token is in {}", path.display());
        }
        return Ok(token);
    }
    let token = random::hex::<24>();
    let store = || {
        DirBuilder::new().recursive(true).mode(0o700).create(&admin.state_dir)?;
        // An empty file may be there, with any mode.
        let _ = fs::remove_file(&path);
        let mut file = OpenOptions::new().write(true).create_new(true).mode(0o600).open(&path)?;
        writeln!(file, "{token}")?;
        file.sync_all()
    };
    store().with_context(|| {
        format!(
            "cannot store an admin token in {}; set state_dir or TRESTLE_ADMIN_TOKEN",
            path.display()
        )
    })?;
    tracing::info!("made an admin token and stored it in {}", path.display());
    Ok(token)
}
