//! How much memory the process may use.

use std::fs::read_to_string;
use std::path::Path;

/// Half of the machine's memory, or of the tightest cgroup's that the process is in. The rest is for
/// connections, queues, the kernel's socket buffers, and what the allocator has yet to give back.
pub(crate) fn default_max_memory() -> usize {
    let groups = read_to_string("/proc/self/cgroup").unwrap_or_default();
    let physical = read_to_string("/proc/meminfo").ok().and_then(|text| total(&text));
    let limits = cgroup_limits(Path::new("/sys/fs/cgroup"), &groups);
    limits.into_iter().chain(physical).min().unwrap_or(usize::MAX) / 2
}

fn total(meminfo: &str) -> Option<usize> {
    let line = meminfo.lines().find_map(|line| line.strip_prefix("MemTotal:"))?;
    line.split_whitespace().next()?.parse::<usize>().ok()?.checked_mul(1024)
}

/// In a container the mount's root is the process's own group, whatever its path is said to be. That is
/// among the path's ancestors.
fn cgroup_limits(mount: &Path, groups: &str) -> Vec<usize> {
    let mut limits = Vec::new();
    for line in groups.lines() {
        let (root, file, path) = match line.splitn(3, ':').collect::<Vec<_>>()[..] {
            [_, "", path] => (mount.to_owned(), "memory.max", path),
            [_, "memory", path] => (mount.join("memory"), "memory.limit_in_bytes", path),
            _ => continue,
        };
        let read = |group: &Path| read_to_string(root.join(group).join(file)).ok();
        let texts = Path::new(path.trim_start_matches('/')).ancestors().filter_map(read);
        limits.extend(texts.filter_map(|text| text.trim().parse::<usize>().ok()));
    }
    limits
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn limits_are_read_from_either_kind_of_cgroup_and_from_those_above_it() {
        let mount = tempfile::tempdir().unwrap();
        for (path, limit) in [
            ("slice/unit/memory.max", "max\n"),
            ("slice/memory.max", "1073741824\n"),
            ("memory/memory.limit_in_bytes", "4096\n"),
        ] {
            let path = mount.path().join(path);
            std::fs::create_dir_all(path.parent().unwrap()).unwrap();
            std::fs::write(path, limit).unwrap();
        }
        assert_eq!(cgroup_limits(mount.path(), "0::/slice/unit\n"), [1 << 30]);
        assert_eq!(cgroup_limits(mount.path(), "5:cpu:/\n4:memory:/docker/abc\n"), [4096]);
        assert_eq!(total("MemTotal:       2048 kB\nMemFree: 1 kB\n"), Some(2 << 20));
    }
}
