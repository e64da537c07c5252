//! What a server's process uses, read from Linux's `/proc`.

use std::{fs, path::PathBuf, time::Duration};

use anyhow::{Context, Result};

/// The unit of the times in `stat`, on every Linux.
const CLOCK_TICK: Duration = Duration::from_millis(10);

pub struct Process(PathBuf);

#[derive(Debug, Clone, Copy)]
pub struct Usage {
    pub resident_bytes: u64,
    /// To the nanosecond, but without threads that have ended.
    exact_cpu: Duration,
    /// With every thread there ever was, but in clock ticks.
    coarse_cpu: Duration,
}

impl Process {
    pub fn find(id: u32) -> Result<Self> {
        let process = Self(format!("/proc/{id}").into());
        process.usage().with_context(|| format!("cannot read process {id} from /proc"))?;
        Ok(process)
    }

    /// `None` once the process has ended.
    pub fn usage(&self) -> Option<Usage> {
        let read = |path: PathBuf| fs::read_to_string(path).ok();
        let number = |text: &str, field| text.split_whitespace().nth(field)?.parse::<u64>().ok();

        let threads = fs::read_dir(self.0.join("task")).ok()?.flatten();
        let nanos = threads.filter_map(|thread| number(&read(thread.path().join("schedstat"))?, 0));
        let exact_cpu = Duration::from_nanos(nanos.sum());

        let stat = read(self.0.join("stat"))?;
        let (_, after_name) = stat.rsplit_once(')')?;
        let ticks = number(after_name, 11)? + number(after_name, 12)?;

        let status = read(self.0.join("status"))?;
        let kibibytes = number(status.split_once("VmRSS:")?.1, 0)?;
        Some(Usage {
            resident_bytes: kibibytes * 1024,
            exact_cpu,
            coarse_cpu: CLOCK_TICK * ticks as u32,
        })
    }

    /// `None` for another user's process.
    pub fn open_files(&self) -> Option<usize> {
        Some(fs::read_dir(self.0.join("fd")).ok()?.count())
    }
}

impl Usage {
    pub fn cpu_since(self, earlier: Self) -> Duration {
        let at_least = self.coarse_cpu.saturating_sub(earlier.coarse_cpu + 2 * CLOCK_TICK);
        self.exact_cpu.saturating_sub(earlier.exact_cpu).max(at_least)
    }
}
