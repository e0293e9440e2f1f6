//! The long pieces of work that are under way, for `status` and the metrics.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum JobKind {
    Repair,
    Scrub,
    Audit,
    Migrate,
    Gc,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct JobStatus {
    pub kind: JobKind,
    /// Stripes in an audit, and else bytes.
    pub done: u64,
    /// Zero when it is not known.
    pub total: u64,
    /// Since it began, or was resumed.
    pub per_second: u64,
}

#[derive(Default)]
pub struct Jobs(Arc<Mutex<Board>>);

#[derive(Default)]
struct Board {
    running: BTreeMap<u64, Entry>,
    next_number: u64,
}

struct Entry {
    status: JobStatus,
    started: Instant,
    done_at_start: u64,
}

/// Its job is listed until it is dropped.
pub struct RunningJob {
    board: Arc<Mutex<Board>>,
    number: u64,
}

impl JobKind {
    pub fn name(self) -> &'static str {
        match self {
            Self::Repair => "repair",
            Self::Scrub => "scrub",
            Self::Audit => "audit",
            Self::Migrate => "migrate",
            Self::Gc => "gc",
        }
    }
}

impl JobStatus {
    pub fn fraction(&self) -> Option<f64> {
        (self.total > 0).then(|| self.done as f64 / self.total as f64)
    }

    /// As in "25% of 4.0 GiB, 100.0 MiB/s, 31s left".
    pub fn describe(&self) -> String {
        let Some(fraction) = self.fraction() else { return "running".into() };
        let amount = |count: u64| match self.kind {
            JobKind::Audit => format!("{count} stripes"),
            _ => bytesize::ByteSize(count).to_string(),
        };
        let percent = (100.0 * fraction).floor();
        let Some(seconds) = (self.total - self.done).checked_div(self.per_second) else {
            return format!("{percent}% of {}", amount(self.total));
        };
        let rounded = if seconds > 600 { seconds / 60 * 60 } else { seconds };
        let left = humantime::format_duration(std::time::Duration::from_secs(rounded));
        format!("{percent}% of {}, {}/s, {left} left", amount(self.total), amount(self.per_second))
    }
}

impl Jobs {
    pub fn start(&self, kind: JobKind, done: u64, total: u64) -> RunningJob {
        let mut board = self.0.lock();
        let (number, status) = (board.next_number, JobStatus { kind, done, total, per_second: 0 });
        board.next_number += 1;
        board.running.insert(number, Entry { status, started: Instant::now(), done_at_start: done });
        RunningJob { board: self.0.clone(), number }
    }

    pub fn list(&self) -> Vec<JobStatus> {
        let describe = |Entry { status, started, done_at_start }: &Entry| JobStatus {
            // Totals are estimates, and data is written meanwhile.
            total: if status.total == 0 { 0 } else { status.total.max(status.done) },
            per_second: ((status.done - done_at_start) as f64 / started.elapsed().as_secs_f64().max(1.0))
                as u64,
            ..*status
        };
        self.0.lock().running.values().map(describe).collect()
    }
}

impl RunningJob {
    pub fn advance(&self, more: u64) {
        self.change(|status| status.done += more);
    }

    pub fn set_total(&self, total: u64) {
        self.change(|status| status.total = total);
    }

    fn change(&self, change: impl FnOnce(&mut JobStatus)) {
        if let Some(entry) = self.board.lock().running.get_mut(&self.number) {
            change(&mut entry.status);
        }
    }
}

impl Drop for RunningJob {
    fn drop(&mut self) {
        self.board.lock().running.remove(&self.number);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn progress_is_told_with_its_rate_and_the_time_left() {
        let told = |kind, done, total, per_second| JobStatus { kind, done, total, per_second }.describe();
        assert_eq!(
            told(JobKind::Repair, 1 << 30, 4 << 30, 100 << 20),
            "25% of 4.0 GiB, 100.0 MiB/s, 30s left"
        );
        assert_eq!(told(JobKind::Audit, 999, 10_000, 2), "9% of 10000 stripes, 2 stripes/s, 1h 15m left");
        assert_eq!(told(JobKind::Scrub, 0, 1024, 0), "0% of 1.0 KiB");
        assert_eq!(told(JobKind::Gc, 0, 0, 0), "running");
    }
}
