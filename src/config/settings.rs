//! The pool file's settings for background jobs.

use std::time::Duration;

#[derive(Clone, Copy, Debug)]
pub struct JobSettings {
    /// The time from the end of one scrub to the start of the next.
    pub audit_interval: Duration,
    pub is_audit_interval_set: bool,
    /// Both rates are in bytes of data a second, and zero is no limit. Without `audit_rate`, a scrub goes as
    /// fast as its interval needs.
    pub audit_rate: Option<u64>,
    pub repair_rate: u64,
    /// A device that is away for less than this is not rebuilt elsewhere, while there is margin.
    pub repair_grace: Duration,
}

impl Default for JobSettings {
    fn default() -> Self {
        Self {
            audit_interval: Duration::from_secs(30 * 24 * 3600),
            is_audit_interval_set: false,
            audit_rate: None,
            repair_rate: 0,
            repair_grace: Duration::from_secs(60),
        }
    }
}
