//! How much memory the process may use.

use std::path::Path;

fn read_number(path: &Path) -> Option<u64> {
    std::fs::read_to_string(path).ok()?.trim().parse().ok()
}

/// The lowest limit on the way from each group in `listing`, as in `/proc/self/cgroup`, up to `root`.
fn cgroup_bytes(root: &Path, listing: &str) -> Option<u64> {
    let limit = |line: &str| {
        let (controllers, group) = line.split_once(':')?.1.split_once(':')?;
        let (tree, file) = match controllers {
            "" => (root.to_owned(), "memory.max"),
            _ if controllers.split(',').any(|name| name == "memory") => {
                (root.join("memory"), "memory.limit_in_bytes")
            }
            _ => return None,
        };
        let groups = Path::new(group.trim_start_matches('/')).ancestors();
        groups.filter_map(|group| read_number(&tree.join(group).join(file))).min()
    };
    listing.lines().filter_map(limit).min()
}

/// A quarter of what the host or the cgroup allows. A state can take twice its size while a
/// checkpoint is saved or copied, and queues and the log need room beside it.
pub(super) fn default_share_bytes() -> u64 {
    let host = rustix::system::sysinfo();
    let host_bytes = host.totalram as u64 * u64::from(host.mem_unit);
    let listing = std::fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
    cgroup_bytes(Path::new("/sys/fs/cgroup"), &listing).unwrap_or(u64::MAX).min(host_bytes) / 4
}

#[test]
fn the_lowest_limit_above_the_process_counts_in_both_kinds_of_cgroup() {
    let root = tempfile::tempdir().unwrap();
    let limits = [
        ("a/memory.max", "5000\n"),
        ("a/b/memory.max", "max\n"),
        ("c/memory.max", "10\n"),
        ("memory/memory.limit_in_bytes", "700\n"),
    ];
    for (name, text) in limits {
        std::fs::create_dir_all(root.path().join(name).parent().unwrap()).unwrap();
        std::fs::write(root.path().join(name), text).unwrap();
    }
    assert_eq!(cgroup_bytes(root.path(), "0::/a/b\n"), Some(5000));
    assert_eq!(cgroup_bytes(root.path(), "3:cpu:/c\n2:memory:/not/mounted\n"), Some(700));
    assert_eq!(cgroup_bytes(root.path(), "0::/\n"), None);
}
