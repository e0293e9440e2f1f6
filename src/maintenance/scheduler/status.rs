//! What is told about jobs: to `status`, the metrics, `job list`, and the command that waits for one.

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum JobKind {
    Repair,
    Scrub,
    Audit,
    Migrate,
    Gc,
    /// The part of repair that empties a device. `status` shows it as repair.
    Drain,
    /// Moves data from the tier to its own policy.
    Tier,
    /// Writes the objects of an elastic policy again, at another width.
    Reshape,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct JobStatus {
    pub kind: JobKind,
    /// Stripes in an audit, and else bytes.
    pub done: u64,
    /// Zero when it is not known.
    pub total: u64,
    /// The rate since the job began, or was resumed.
    pub per_second: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum JobState {
    Running,
    /// A more urgent job has the disks.
    Waiting,
    Paused,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct JobListing {
    pub state: JobState,
    pub status: JobStatus,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Progress {
    pub stage: String,
    /// Stripes or files in the stages `stripes` and `files`, and else bytes.
    pub done: u64,
    pub total: u64,
}

/// Is shown the progress, and returns whether to go on.
pub type OnProgress<'a> = dyn FnMut(&Progress) -> bool + 'a;

impl JobKind {
    pub const ALL: [Self; 8] = [
        Self::Repair,
        Self::Scrub,
        Self::Audit,
        Self::Migrate,
        Self::Gc,
        Self::Drain,
        Self::Tier,
        Self::Reshape,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::Repair => "repair",
            Self::Scrub => "scrub",
            Self::Audit => "audit",
            Self::Migrate => "migrate",
            Self::Gc => "gc",
            Self::Drain => "drain",
            Self::Tier => "tier",
            Self::Reshape => "reshape",
        }
    }

    /// The label of its progress bar.
    pub(super) fn stage(self) -> &'static str {
        match self {
            Self::Repair | Self::Drain => "repairing",
            Self::Scrub => "verifying",
            Self::Audit => "stripes",
            Self::Migrate => "migrating",
            Self::Gc => "compacting",
            Self::Tier => "flushing",
            Self::Reshape => "reshaping",
        }
    }
}

impl std::str::FromStr for JobKind {
    type Err = String;

    fn from_str(name: &str) -> Result<Self, String> {
        let known = Self::ALL.into_iter().find(|kind| kind.name().eq_ignore_ascii_case(name));
        known.ok_or_else(|| format!("the kinds of job are {}", Self::ALL.map(Self::name).join(", ")))
    }
}

impl JobState {
    pub fn name(self) -> &'static str {
        match self {
            Self::Running => "running",
            Self::Waiting => "waiting",
            Self::Paused => "paused",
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
        let Some(seconds) = self.total.saturating_sub(self.done).checked_div(self.per_second) else {
            return format!("{percent}% of {}", amount(self.total));
        };
        let rounded = if seconds > 600 { seconds / 60 * 60 } else { seconds };
        let left = humantime::format_duration(std::time::Duration::from_secs(rounded));
        format!("{percent}% of {}, {}/s, {left} left", amount(self.total), amount(self.per_second))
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
