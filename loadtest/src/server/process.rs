//! Servers that the tester starts itself, and ends.

use std::fs::{self, File};
use std::net::IpAddr;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use nix::time::clock_getcpuclockid;
use nix::unistd::Pid;
use serde_json::Value;
use tempfile::TempDir;
use trestle_transport::ice;

use super::Usage;
use super::admin::Bridge;

/// Janus takes about a second to start on an idle machine.
const START_TIMEOUT: Duration = Duration::from_secs(20);
const START_POLL: Duration = Duration::from_millis(20);

/// A child process with a folder of its own. Dropping it ends the one and removes the other.
pub(crate) struct Process {
    pub(crate) child: Child,
    folder: TempDir,
}

impl Process {
    pub(crate) fn spawn(command: &mut Command, folder: TempDir) -> Result<Self> {
        let log = File::create(folder.path().join("log"))?;
        // In its own group Ctrl-C does not reach it, so the tester can still clean up.
        let child = command.stdout(log.try_clone()?).stderr(log).process_group(0).spawn();
        let child = child.with_context(|| format!("cannot start {:?}", command.get_program()))?;
        Ok(Self { child, folder })
    }

    /// Waits until `ready`, given the log, has an answer.
    pub(crate) fn wait_for<T>(&mut self, ready: impl Fn(&str) -> Option<T>) -> Result<T> {
        let started = Instant::now();
        loop {
            let ended = self.child.try_wait()?.is_some();
            let log = fs::read(self.folder.path().join("log"))?;
            let log = String::from_utf8_lossy(&log);
            if ended || started.elapsed() > START_TIMEOUT {
                bail!("a server did not start. It said:\n{log}");
            }
            match ready(&log) {
                Some(answer) => return Ok(answer),
                None => std::thread::sleep(START_POLL),
            }
        }
    }

    /// CPU is that of all its threads, in the kernel and outside it, to the nanosecond.
    pub(crate) fn usage(&self) -> Result<Usage> {
        let id = self.child.id();
        let cpu = clock_getcpuclockid(Pid::from_raw(id as i32))?.now()?;
        let status = fs::read_to_string(format!("/proc/{id}/status"))?;
        let resident = status.lines().find_map(|line| line.strip_prefix("VmRSS:"));
        let resident = resident.context("the server has ended")?.trim_end_matches("kB");
        Ok(Usage {
            cpu_seconds: Duration::from(cpu).as_secs_f64(),
            resident_bytes: resident.trim().parse::<f64>()? * 1024.0,
        })
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

/// `given`, or else the `trestle` that was built beside this program.
pub(crate) fn trestle_program(given: Option<&Path>) -> Result<PathBuf> {
    let beside = std::env::current_exe()?.with_file_name("trestle");
    let path = given.unwrap_or(&beside);
    path.canonicalize().with_context(|| {
        format!("there is no bridge at {}; build it, or pass --trestle", path.display())
    })
}

/// Starts a bridge on free ports of `ip`. `command` runs the program, and `flags` are for `serve`.
pub(crate) fn start_bridge(mut command: Command, ip: IpAddr, flags: &[&str]) -> Result<Bridge> {
    let (folder, any_port) = (TempDir::new()?, format!("{ip}:0"));
    let token = ice::new_credentials("").password;
    command.args(["serve", "--log-format", "json", "--log-level", "info"]).args(flags);
    command.args(["--admin", &any_port, "--http", &any_port, "--media", &any_port]);
    command.arg("--state-dir").arg(folder.path()).env("TRESTLE_ADMIN_TOKEN", &token);
    let mut process = Process::spawn(&mut command, folder)?;
    let address_in =
        |line: &str| serde_json::from_str::<Value>(line).ok()?["admin"].as_str()?.parse().ok();
    let address = process.wait_for(|log| log.lines().find_map(address_in))?;
    let mut bridge = Bridge::new(vec![address], token, !ip.is_loopback())?;
    bridge.process = Some(process);
    Ok(bridge)
}
