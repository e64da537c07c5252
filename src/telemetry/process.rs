//! What the process takes of its machine. What only Linux's `/proc` tells is absent elsewhere.

use std::fs;

use super::Metric;
use crate::clock;

/// `USER_HZ`, which is part of the kernel's interface.
const TICKS_PER_SECOND: f64 = 100.0;

pub fn observe() {
    let started = clock::unix_millis() / 1000;
    Metric::new("build_info", "Always 1; its label has the version.")
        .label("version", env!("CARGO_PKG_VERSION"))
        .sample(|| Some(true));
    Metric::new("process_start_time_seconds", "When the hub started, in Unix time.")
        .sample(move || Some(started));
    Metric::new("process_cpu_seconds_total", "CPU time, user and kernel.").sample(cpu_seconds);
    Metric::new("process_resident_memory_bytes", "Memory in use.").sample(resident_bytes);
    Metric::new("process_open_fds", "Open file descriptors.").sample(open_descriptors);
    #[cfg(unix)]
    Metric::new("process_max_fds", "The limit on open file descriptors.")
        .sample(|| rlimit::Resource::NOFILE.get_soft().ok());
}

fn cpu_seconds() -> Option<f64> {
    let stat = fs::read_to_string("/proc/self/stat").ok()?;
    // The command's name, in brackets, may have spaces. `utime` and `stime` follow eleven fields on.
    let times = stat.rsplit_once(')')?.1.split_whitespace().skip(11).take(2);
    Some(times.map(|ticks| ticks.parse::<f64>().ok()).sum::<Option<f64>>()? / TICKS_PER_SECOND)
}

fn resident_bytes() -> Option<u64> {
    let status = fs::read_to_string("/proc/self/status").ok()?;
    let size = status.lines().find_map(|line| line.strip_prefix("VmRSS:"))?;
    Some(size.split_whitespace().next()?.parse::<u64>().ok()? * 1024)
}

fn open_descriptors() -> Option<u64> {
    const FOLDER: &str = "/proc/self/fd";
    // Since Linux 6.2 the folder's size is the count, which saves listing a million sockets.
    match fs::metadata(FOLDER).ok()?.len() {
        0 => Some(fs::read_dir(FOLDER).ok()?.count() as u64),
        count => Some(count),
    }
}
