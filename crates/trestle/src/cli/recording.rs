//! `trestle recording …`

use std::fs::File;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use clap::{Args, Subcommand};
use serde_json::{Value, json};
use ureq::http::Method;

use super::client::Client;
use super::paths;
use super::table::{Column, Format, plain, time};
use crate::http::segment;
use crate::output::{print, print_json};

const COLUMNS: &[Column] = &[
    Column("ID", |recording| plain(&recording["id"])),
    Column("STATE", |recording| plain(&recording["state"])),
    Column("STARTED", |recording| time(&recording["started_at"])),
    Column("LENGTH", length),
    Column("FILES", |recording| recording["files"].as_array().map_or(0, Vec::len).to_string()),
    Column("SIZE", |recording| {
        format!("{:.1} MB", recording["bytes"].as_f64().unwrap_or(0.0) / 1e6)
    }),
    Column("REASON", |recording| plain(&recording["reason"])),
];

fn length(recording: &Value) -> String {
    let times = recording["stopped_at"].as_u64().zip(recording["started_at"].as_u64());
    let seconds = times.map(|(stop, start)| stop.saturating_sub(start));
    seconds
        .map(|it| format!("{}:{:02}:{:02}", it / 3600, it / 60 % 60, it % 60))
        .unwrap_or_default()
}

#[derive(Subcommand)]
pub(super) enum Command {
    /// Starts to record a conference
    #[command(alias = "create")]
    Start { conference: String },
    /// Lists the recordings of a conference, which may have ended
    List {
        conference: String,
        #[command(flatten)]
        format: Format,
    },
    /// Shows a recording and its files
    Show(Recording),
    /// Stops a recording
    Stop(Recording),
    /// Copies a recording's files from the bridge, and prints their paths
    Fetch {
        #[command(flatten)]
        recording: Recording,
        /// The names of the files [default: all, and manifest.json]
        files: Vec<String>,
        /// The folder to put them in [default: one with the recording's id as its name]
        #[arg(long, short, value_name = "DIR")]
        output: Option<PathBuf>,
    },
    /// Deletes a recording that has stopped, with its files
    Delete(Recording),
}

#[derive(Args)]
pub(super) struct Recording {
    conference: String,
    recording: String,
}

fn recordings(conference: &str) -> String {
    paths::conference(conference) + "/recordings"
}

impl Recording {
    fn path(&self) -> String {
        format!("{}/{}", recordings(&self.conference), segment(&self.recording))
    }

    fn fetch(
        &self,
        client: &Client,
        mut names: Vec<String>,
        folder: Option<PathBuf>,
    ) -> Result<()> {
        let recording = client.json(Method::GET, &self.path(), Value::Null)?;
        if names.is_empty() {
            let files = recording["files"].as_array().into_iter().flatten();
            names =
                files.map(|file| plain(&file["name"])).chain(["manifest.json".into()]).collect();
        }
        let folder = folder.unwrap_or_else(|| self.recording.clone().into());
        std::fs::create_dir_all(&folder)
            .with_context(|| format!("cannot create {}", folder.display()))?;
        for name in names {
            let is_plain = Path::new(&name).file_name().is_some_and(|last| *last == *name);
            ensure!(is_plain, "{name:?} is not the name of a file");
            let mut body = client.download(&format!("{}/files/{}", self.path(), segment(&name)))?;
            let path = folder.join(name);
            File::create(&path)
                .and_then(|mut file| std::io::copy(&mut body, &mut file))
                .with_context(|| format!("cannot fetch {}", path.display()))?;
            print(path.display())?;
        }
        Ok(())
    }
}

impl Command {
    pub(super) fn run(self, client: &Client) -> Result<()> {
        match self {
            Self::Start { conference } => {
                print_json(&client.json(Method::POST, &recordings(&conference), json!({}))?)
            }
            Self::List { conference, format } => {
                let list = client.json(Method::GET, &recordings(&conference), Value::Null)?;
                format.print(&list, COLUMNS)
            }
            Self::Show(it) => print_json(&client.json(Method::GET, &it.path(), Value::Null)?),
            Self::Stop(it) => {
                print_json(&client.json(Method::POST, &(it.path() + "/stop"), Value::Null)?)
            }
            Self::Fetch { recording, files, output } => recording.fetch(client, files, output),
            Self::Delete(it) => client.json(Method::DELETE, &it.path(), Value::Null).map(drop),
        }
    }
}
