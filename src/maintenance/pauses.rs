//! Pauses and resumes kinds of jobs, and keeps the list of paused ones in the state directory.
//!
//! So a pause outlasts a remount, and can be set while the pool is not mounted. Losing the list resumes all.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::{JobKind, Scheduler};
use crate::config::{ConfigError, Host, replace_file};
use crate::locks::{Mutex, rank};

pub struct Pauses {
    scheduler: Arc<Scheduler>,
    host: Option<Arc<Host>>,
    /// Keeps the file and the scheduler in step.
    changing: Mutex<(), rank::StateFile>,
}

pub(super) fn load(host: Option<&Host>) -> BTreeSet<JobKind> {
    let text =
        host.and_then(|host| std::fs::read_to_string(host.state.paused_jobs()).ok()).unwrap_or_default();
    text.split_whitespace().filter_map(|name| name.parse().ok()).collect()
}

impl Pauses {
    pub(super) fn new(scheduler: Arc<Scheduler>, host: Option<Arc<Host>>) -> Self {
        Self { scheduler, host, changing: Mutex::default() }
    }

    /// The change takes effect even if it cannot be saved: a full disk must not keep a repair paused.
    pub fn set(&self, kind: JobKind, is_paused: bool) -> Result<(), ConfigError> {
        let _changing = self.changing.lock();
        self.scheduler.set_paused(kind, is_paused);
        let Some(path) = self.host.as_ref().map(|host| host.state.paused_jobs()) else { return Ok(()) };
        let text: String = self.scheduler.paused().iter().map(|kind| format!("{}\n", kind.name())).collect();
        replace_file(&path, text.as_bytes(), None).map_err(ConfigError::io("write", &path))
    }

    /// Resumes a kind that a command is about to run, since asking for a job is the wish that it works.
    pub fn lift(&self, kind: JobKind) {
        if self.scheduler.is_paused(kind) {
            log::info!("{} is resumed", kind.name());
            self.set(kind, false).unwrap_or_else(|error| log::warn!("{error}"));
        }
    }
}
