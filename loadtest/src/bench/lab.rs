//! Where the benchmark runs: a network of its own, with one core for a server and one for the load.
//!
//! ```text
//! the benchmark's namespace                     the far namespace
//! lo 127.0.0.1      near 10.99.0.1 <-- veth --> far 10.99.0.2
//! ```

use std::ffi::OsStr;
use std::fs;
use std::net::Ipv4Addr;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Command, Stdio};

use anyhow::{Context, Result, bail, ensure};
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;
use tempfile::TempDir;

use crate::server::process::Process;

pub(super) const NEAR: Ipv4Addr = Ipv4Addr::new(10, 99, 0, 1);
pub(super) const FAR: Ipv4Addr = Ipv4Addr::new(10, 99, 0, 2);
pub(super) const NEAR_DEVICE: &str = "near";

/// Names the namespace that the benchmark was started in, once it has left it.
const OUTSIDE: &str = "TRESTLE_LOAD_LEFT_NAMESPACE";

/// The kernel's default for a device.
const MANY_SEGMENTS: &str = "65535";

pub(super) struct Lab {
    /// Keeps the far namespace in being.
    far: Process,
    pub(super) server_core: usize,
    pub(super) load_core: usize,
}

fn namespace_of(process: impl std::fmt::Display) -> Option<PathBuf> {
    fs::read_link(format!("/proc/{process}/ns/net")).ok()
}

fn succeed(command: &mut Command) -> Result<()> {
    let output = command.output().with_context(|| format!("cannot run {command:?}"))?;
    ensure!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
    Ok(())
}

/// `ip`, which Debian keeps off an ordinary user's path.
fn ip(arguments: &str, far: Option<&Process>) -> Result<()> {
    let mut command = Command::new("env");
    command.env("PATH", std::env::var("PATH").unwrap_or_default() + ":/usr/sbin:/sbin");
    command.args(far.into_iter().flat_map(enter)).arg("ip").args(arguments.split(' '));
    succeed(&mut command)
}

fn enter(far: &Process) -> [String; 3] {
    ["nsenter".into(), "--net".into(), format!("--target={}", far.child.id())]
}

/// Starts the program again in a new namespace, unless that is where it is.
fn leave_the_machines_network() -> Result<()> {
    let own = namespace_of("self").context("/proc does not show network namespaces")?;
    if std::env::var_os(OUTSIDE).is_some_and(|outside| own != outside) {
        return Ok(());
    }
    succeed(Command::new("unshare").args(["-rn", "true"])).context(
        "the benchmark needs user and network namespaces; allow them, or run it as root",
    )?;
    let mut again = Command::new("unshare");
    again.arg("-rn").arg(std::env::current_exe()?).args(std::env::args_os().skip(1));
    Err(again.env(OUTSIDE, own).exec().into())
}

impl Lab {
    /// Takes the last two cores that the process may use, as interrupts favour the first.
    pub(super) fn enter() -> Result<Self> {
        let this = Pid::from_raw(0);
        let allowed = sched_getaffinity(this)?;
        let cores: Vec<_> =
            (0..CpuSet::count()).filter(|n| allowed.is_set(*n) == Ok(true)).collect();
        let [.., server_core, load_core] = cores[..] else {
            bail!("the benchmark needs two cores")
        };
        leave_the_machines_network()?;
        let mut only = CpuSet::new();
        only.set(load_core)?;
        sched_setaffinity(this, &only)?;

        let mut holder = Command::new("unshare");
        let mut far =
            Process::spawn(holder.args(["-n", "cat"]).stdin(Stdio::piped()), TempDir::new()?)?;
        let id = far.child.id();
        far.wait_for(|_| {
            namespace_of(id).filter(|new| Some(new) != namespace_of("self").as_ref())
        })?;
        ip("link set dev lo up", None)?;
        ip(&format!("link add name {NEAR_DEVICE} type veth peer name far netns {id}"), None)?;
        for (device, address, side) in [(NEAR_DEVICE, NEAR, None), ("far", FAR, Some(&far))] {
            ip(&format!("address add {address}/24 dev {device}"), side)?;
            ip(&format!("link set dev {device} up"), side)?;
        }
        Ok(Self { far, server_core, load_core })
    }

    /// Runs `program` on the server's core, and never past the benchmark's own end.
    pub(super) fn server(&self, program: impl AsRef<OsStr>, far: bool) -> Command {
        let mut command = Command::new("setpriv");
        command
            .args(["--pdeathsig", "KILL"])
            .args(far.then(|| enter(&self.far)).into_iter().flatten());
        command.args(["taskset", "-c", &self.server_core.to_string()]).arg(program);
        command
    }

    /// Without offload, trains are cut before the device, as for a network card that cannot do it.
    pub(super) fn set_offload(&self, offload: bool) -> Result<()> {
        let segments = if offload { MANY_SEGMENTS } else { "1" };
        ip(&format!("link set dev far gso_max_segs {segments}"), Some(&self.far))
    }
}

/// The processor and the kernel.
pub(super) fn hardware() -> String {
    let read = |path| fs::read_to_string(path).unwrap_or_default();
    let (processors, kernel) = (read("/proc/cpuinfo"), read("/proc/sys/kernel/osrelease"));
    let model =
        processors.lines().find_map(|line| line.strip_prefix("model name")?.split_once(':'));
    format!(
        "{}, Linux {}",
        model.map_or(std::env::consts::ARCH, |(_, name)| name.trim()),
        kernel.trim()
    )
}
