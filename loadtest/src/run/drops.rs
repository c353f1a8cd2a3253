//! Finds the loss that is the tester's own doing.

use std::collections::HashSet;
use std::fs;

/// The columns of `/proc/net/udp`.
const INODE: usize = 9;
const DROPS: usize = 12;

/// Datagrams that the kernel dropped at this process's open sockets, for want of room.
pub(super) fn on_own_sockets() -> u64 {
    let inode = |entry: fs::DirEntry| {
        let target = fs::read_link(entry.path()).ok()?;
        Some(target.to_str()?.strip_prefix("socket:[")?.strip_suffix(']')?.to_owned())
    };
    let own: HashSet<_> =
        fs::read_dir("/proc/self/fd").into_iter().flatten().flatten().filter_map(inode).collect();
    let drops = |line: &str| {
        let columns: Vec<_> = line.split_whitespace().collect();
        columns.get(DROPS).filter(|_| own.contains(columns[INODE]))?.parse::<u64>().ok()
    };
    let tables = ["/proc/net/udp", "/proc/net/udp6"].map(fs::read_to_string);
    tables.iter().flatten().flat_map(|table| table.lines()).filter_map(drops).sum()
}
