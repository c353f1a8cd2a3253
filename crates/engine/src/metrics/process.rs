//! The standard `process_*` metrics, read from `/proc` at each scrape.
//!
//! The `prometheus` crate has such a collector, but it builds `procfs` and a second `rustix` to read
//! these seven numbers.

use std::fs;

use prometheus::core::{Collector, Desc};
use prometheus::proto::MetricFamily;
use prometheus::{IntCounter, IntGauge};

/// `USER_HZ`, the unit of the times in `/proc`. It is part of the kernel's ABI.
const TICKS_PER_SECOND: i64 = 100;

/// Fields of `/proc/self/stat`, numbered as in proc_pid_stat(5).
const STATE: usize = 3;
const USER_TIME: usize = 14;
const SYSTEM_TIME: usize = 15;
const THREADS: usize = 20;
const START_TIME: usize = 22;
const VIRTUAL_BYTES: usize = 23;

#[derive(Clone)]
pub(super) struct ProcessMetrics {
    cpu_seconds: IntCounter,
    open_fds: IntGauge,
    max_fds: IntGauge,
    virtual_bytes: IntGauge,
    resident_bytes: IntGauge,
    start_time: IntGauge,
    threads: IntGauge,
}

impl ProcessMetrics {
    pub(super) fn new() -> prometheus::Result<Self> {
        let gauge = |name, help| IntGauge::new(format!("process_{name}"), help);
        let start_time =
            gauge("start_time_seconds", "Start time of the process since unix epoch in seconds.")?;
        let (booted, started) = (number_after("/proc/stat", "btime"), Stat::read().get(START_TIME));
        if let Some((booted, started)) = booted.zip(started) {
            start_time.set(booted + started / TICKS_PER_SECOND);
        }
        Ok(Self {
            cpu_seconds: IntCounter::new(
                "process_cpu_seconds_total",
                "Total user and system CPU time spent in seconds.",
            )?,
            open_fds: gauge("open_fds", "Number of open file descriptors.")?,
            max_fds: gauge("max_fds", "Maximum number of open file descriptors.")?,
            virtual_bytes: gauge("virtual_memory_bytes", "Virtual memory size in bytes.")?,
            resident_bytes: gauge("resident_memory_bytes", "Resident memory size in bytes.")?,
            start_time,
            threads: gauge("threads", "Number of OS threads in the process.")?,
        })
    }

    fn all(&self) -> [&dyn Collector; 7] {
        [
            &self.cpu_seconds,
            &self.open_fds,
            &self.max_fds,
            &self.virtual_bytes,
            &self.resident_bytes,
            &self.start_time,
            &self.threads,
        ]
    }

    /// What cannot be read keeps its last value.
    fn update(&self) {
        let stat = Stat::read();
        let readings = [
            (&self.open_fds, open_descriptors()),
            (&self.max_fds, number_after("/proc/self/limits", "Max open files")),
            (&self.virtual_bytes, stat.get(VIRTUAL_BYTES)),
            (
                &self.resident_bytes,
                number_after("/proc/self/status", "VmRSS:").map(|kib| kib << 10),
            ),
            (&self.threads, stat.get(THREADS)),
        ];
        for (gauge, reading) in readings {
            reading.inspect(|value| gauge.set(*value));
        }
        if let Some((user, system)) = stat.get(USER_TIME).zip(stat.get(SYSTEM_TIME)) {
            let total = ((user + system) / TICKS_PER_SECOND) as u64;
            self.cpu_seconds.inc_by(total.saturating_sub(self.cpu_seconds.get()));
        }
    }
}

impl Collector for ProcessMetrics {
    fn desc(&self) -> Vec<&Desc> {
        self.all().into_iter().flat_map(Collector::desc).collect()
    }

    fn collect(&self) -> Vec<MetricFamily> {
        self.update();
        self.all().into_iter().flat_map(Collector::collect).collect()
    }
}

/// The line in `/proc/self/stat`.
struct Stat(String);

impl Stat {
    fn read() -> Self {
        Self(fs::read_to_string("/proc/self/stat").unwrap_or_default())
    }

    fn get(&self, field: usize) -> Option<i64> {
        // The program's name comes before the state, in parentheses, and may hold anything.
        let (_, from_state) = self.0.rsplit_once(')')?;
        from_state.split_whitespace().nth(field - STATE)?.parse().ok()
    }
}

/// The first number on the line of a file that starts with `label`.
fn number_after(path: &str, label: &str) -> Option<i64> {
    let text = fs::read_to_string(path).ok()?;
    let rest = text.lines().find_map(|line| line.strip_prefix(label))?;
    rest.split_whitespace().next()?.parse().ok()
}

fn open_descriptors() -> Option<i64> {
    // Since Linux 6.2 the directory's size is the count, which saves listing thousands of sockets.
    match fs::metadata("/proc/self/fd").ok()?.len() {
        0 => Some(fs::read_dir("/proc/self/fd").ok()?.count() as i64),
        count => Some(count as i64),
    }
}

#[cfg(test)]
mod tests {
    use std::time::SystemTime;

    use super::*;

    #[test]
    fn the_running_process_is_described() {
        let metrics = ProcessMetrics::new().unwrap();
        assert_eq!(metrics.collect().len(), 7);
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs() as i64;
        assert!((now - 600..=now + 1).contains(&metrics.start_time.get()));
        assert!((1..metrics.max_fds.get()).contains(&metrics.open_fds.get()));
        assert!((1 << 20..metrics.virtual_bytes.get()).contains(&metrics.resident_bytes.get()));
        assert!(metrics.threads.get() >= 1);
    }
}
