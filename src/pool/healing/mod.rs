//! Decides when to check, repair and audit: on a schedule in the daemon, or when a command asks.
//!
//! One piece of this work runs at a time. The background gives way to a command at once.

mod audit;
mod metadata;
mod on_demand;
mod record;
mod repair;
mod throttle;

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};
use serde::{Deserialize, Serialize};

use super::jobs::RunningJob;
use super::{Pool, PoolError};
use crate::backoff::Backoff;
use crate::heal::{Deferral, Finding, Pace};
use crate::ids::DeviceId;
use crate::plural::counted;
pub use on_demand::{Task, Watcher};
pub use throttle::Throttle;

/// A device that has changed is listed this often, or less where that takes long.
const LISTING_INTERVAL: Duration = Duration::from_secs(30);
const METADATA_INTERVAL: Duration = Duration::from_secs(10);
const MAX_FINDINGS: usize = 1000;

#[derive(Clone, Copy, Debug)]
pub struct Settings {
    /// From the end of one audit of everything to the start of the next.
    pub audit_interval: Duration,
    /// Bytes of data a second, as is the next. Zero is no limit.
    pub audit_rate: u64,
    pub repair_rate: u64,
    /// A device that is away for less than this is not rebuilt elsewhere, while there is margin.
    pub repair_grace: Duration,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            audit_interval: Duration::from_secs(30 * 24 * 3600),
            audit_rate: 32 << 20,
            repair_rate: 0,
            repair_grace: Duration::from_secs(60),
        }
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Progress {
    pub stage: String,
    /// Stripes in the stage of that name, and else bytes.
    pub done: u64,
    pub total: u64,
}

/// What a piece of work came to.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Report {
    pub audited_objects: u64,
    pub audited_bytes: u64,
    pub stripes: u64,
    pub inconsistent_stripes: u64,
    pub repaired_objects: u64,
    pub unrepaired_objects: u64,
    /// The first thousand.
    pub findings: Vec<Finding>,
    /// The first reason that something could not be audited or repaired.
    pub problem: Option<String>,
}

#[derive(Default)]
pub struct Healing {
    pub settings: Settings,
    healer: Mutex<Healer>,
    waiting_commands: AtomicUsize,
    schedule: Mutex<audit::Schedule>,
    /// Two threads must not write the health record's temporary file at once.
    saving: Mutex<()>,
}

pub(super) struct Healer {
    away_since: BTreeMap<DeviceId, Duration>,
    last_pass: Option<Circumstances>,
    /// When to go over the failed jobs again.
    retry: Backoff,
    last_step: Option<Duration>,
    next_listing: Option<Duration>,
    /// At the last listing.
    commits_elsewhere: u64,
    last_saved: Option<(Duration, record::Urgency)>,
    scheduled_audit: Option<RunningJob>,
    /// When, and how many objects were known to be unreadable then.
    metadata_mended: Option<(Duration, usize)>,
}

/// While these stay the same, a pass would find nothing new.
#[derive(Clone, PartialEq)]
struct Circumstances {
    /// For each online device: whether it has room, is suspect, is poor and is draining.
    devices: Vec<(DeviceId, [bool; 4])>,
    arrivals: u64,
    losses: u64,
    deferral: Deferral,
}

impl Default for Healer {
    fn default() -> Self {
        Self {
            away_since: BTreeMap::new(),
            last_pass: None,
            retry: Backoff::new(Duration::from_secs(5), Duration::from_secs(3600)),
            last_step: None,
            next_listing: None,
            commits_elsewhere: 0,
            last_saved: None,
            scheduled_audit: None,
            metadata_mended: None,
        }
    }
}

impl Healer {
    /// To a command, or to another mount.
    fn give_way(&mut self) {
        (self.last_pass, self.scheduled_audit) = (None, None);
    }
}

impl Report {
    fn add_findings(&mut self, findings: Vec<Finding>) {
        self.findings.extend(findings);
        self.findings.truncate(MAX_FINDINGS);
    }

    fn note_problem(&mut self, problem: String) {
        self.problem.get_or_insert(problem);
    }
}

impl Pool {
    /// Does the repair and audit that are due. To be called about once a second.
    pub fn heal_step(&self, repair_pace: &mut Pace, audit_pace: &mut Pace) -> Result<(), PoolError> {
        let has_command = || self.healing.waiting_commands.load(Ordering::Acquire) > 0;
        let is_wanted = || has_command() || self.parts.mounts.lead_if_leader().is_none();
        let Some(mut healer) = self.healing.healer.try_lock().filter(|_| !has_command()) else {
            return Ok(());
        };
        self.watch_devices(&mut healer);
        if !self.fs.is_writable() || self.parts.objects.devices.check_write_quorum().is_err() {
            healer.scheduled_audit = None;
            return Ok(());
        }
        let Some(_leading) = self.parts.mounts.lead_if_leader() else {
            healer.give_way();
            return Ok(());
        };
        let rewritten = self.mend_metadata_if_due(&mut healer);
        let repaired = self.repair_if_due(&mut healer, &mut |bytes| repair_pace(bytes) && !is_wanted());
        let audited =
            self.audit_if_due(&mut healer.scheduled_audit, &mut |bytes| audit_pace(bytes) && !is_wanted());
        self.save_record_if_due(&mut healer);
        rewritten.and(repaired).and(audited)
    }

    /// At once when an object has been found unreadable, and else at intervals.
    fn mend_metadata_if_due(&self, healer: &mut Healer) -> Result<(), PoolError> {
        let devices = &self.parts.objects.devices;
        let (now, unreadable) = (devices.clock().elapsed(), devices.inventory.unreadable_count());
        if healer
            .metadata_mended
            .is_some_and(|(then, known)| now < then + METADATA_INTERVAL && known == unreadable)
        {
            return Ok(());
        }
        healer.metadata_mended = Some((now, unreadable));
        metadata::mend_metadata(self)
    }

    /// Stops the background, and keeps it and other commands out.
    pub(super) fn take_over_healing(&self) -> MutexGuard<'_, Healer> {
        self.healing.waiting_commands.fetch_add(1, Ordering::AcqRel);
        let mut healer = self.healing.healer.lock();
        self.healing.waiting_commands.fetch_sub(1, Ordering::AcqRel);
        healer.give_way();
        healer
    }

    fn watch_devices(&self, healer: &mut Healer) {
        let devices = &self.parts.objects.devices;
        let now = devices.clock().elapsed();
        let since_last = now - healer.last_step.replace(now).unwrap_or(now);
        let topology = self.parts.objects.topology();
        healer
            .away_since
            .retain(|device, _| topology.has(*device) && devices.online_slot_of(*device).is_none());
        for device in topology.devices.iter().map(|device| device.id) {
            let slot = devices.online_slot_of(device);
            devices.reputations.note_time(device, since_last, slot.map(|slot| slot.latency()));
            if slot.is_none() {
                healer.away_since.entry(device).or_insert(now);
            }
        }
        // This is what finds archives that were deleted behind the pool's back.
        if now >= *healer.next_listing.get_or_insert(now + LISTING_INTERVAL) {
            devices.rescan_changed();
            // Another mount may have stored objects with archives missing.
            let elsewhere = self.parts.mounts.commits_elsewhere();
            if std::mem::replace(&mut healer.commits_elsewhere, elsewhere) != elsewhere {
                healer.last_pass = None;
            }
            healer.next_listing = Some(now + LISTING_INTERVAL.max(200 * (devices.clock().elapsed() - now)));
        }
    }

    fn repair_if_due(&self, healer: &mut Healer, pace: &mut Pace) -> Result<(), PoolError> {
        let (store, devices) = (&self.parts.objects, &self.parts.objects.devices);
        let (now, draining) = (devices.clock().elapsed(), store.topology().draining.clone());
        let awaited = healer
            .away_since
            .iter()
            .filter(|(_, since)| now < since.saturating_add(self.healing.settings.repair_grace));
        let describe = |(device, slot): (DeviceId, &std::sync::Arc<_>)| {
            let reputations = &devices.reputations;
            (
                device,
                [
                    store.spare_bytes(slot) > 0,
                    reputations.is_suspect(device),
                    reputations.is_poor(device),
                    draining.contains(&device),
                ],
            )
        };
        let circumstances = Circumstances {
            devices: devices.online().map(describe).collect(),
            arrivals: devices.arrivals(),
            losses: devices.inventory.losses(),
            deferral: Deferral {
                awaited: awaited.map(|(device, _)| *device).collect(),
                heeds_threshold: draining.is_empty(),
            },
        };
        if healer.last_pass.as_ref() == Some(&circumstances) && !healer.retry.is_retry_due(now) {
            return Ok(());
        }

        let mut report = Report::default();
        let is_complete =
            self.repair_pass(&circumstances.deferral, &mut report, &mut |_, bytes| pace(bytes))?;
        if let Some(problem) = &report.problem {
            log::warn!("{} could not be repaired: {problem}", counted(report.unrepaired_objects, "object"));
        }
        if report.repaired_objects > 0 {
            log::info!("repaired or moved {}", counted(report.repaired_objects, "object"));
        }
        // One move can free the home of another, so a pass that did something is followed by another.
        if !is_complete || report.repaired_objects > 0 {
            healer.last_pass = None;
            return Ok(());
        }
        let retired = self.retire_drained_devices();
        let has_failed = report.unrepaired_objects > 0 || !store.topology().draining.is_empty();
        if has_failed {
            healer.retry.fail(devices.clock().elapsed())
        } else {
            healer.retry.reset()
        }
        healer.last_pass = Some(circumstances);
        retired
    }
}
