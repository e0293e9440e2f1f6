//! In a large pool, reads the catalog and works off the devices' backlog of listings, at a pace that leaves the
//! disks to their users.

use std::sync::Arc;
use std::time::Duration;

use crate::fs::data::Ledger;
use crate::fs::space::Activity;
use crate::fs::{FsError, Parts};
use crate::locks::{Mutex, rank};
use crate::meta::Durability;
use crate::object::{Devices, ListingNeed};

/// A step goes on for about this long, so that an unmount need not wait for more.
const STEP_TIME: Duration = Duration::from_millis(500);
/// The lister rests for a multiple of the time that a partition took: the first while users are active, the
/// second after a partition of which nothing was suspected.
const REST_FOR_USERS: u32 = 1;
const REST_AFTER_ROUTINE: u32 = 200;

pub struct Lister {
    devices: Arc<Devices>,
    durability: Arc<dyn Durability>,
    ledger: Arc<Ledger>,
    activity: Arc<Activity>,
    /// When the last partition's listing ended, how long it took, and whether users were active meanwhile.
    last: Mutex<(Duration, Duration, bool), rank::Worker>,
}

impl Lister {
    pub fn new(parts: &Parts) -> Self {
        let (devices, ledger) = (parts.objects.devices.clone(), parts.ledger.clone());
        let (durability, activity) = (parts.durability.clone(), parts.activity.clone());
        Self { devices, durability, ledger, activity, last: Mutex::default() }
    }

    pub fn step(&self) -> Result<(), FsError> {
        let mut has_read = self.durability.verify_index().map(|()| true).map_err(FsError::from);
        let ((ended, took, was_busy), clock) = (&mut *self.last.lock(), self.devices.clock());
        let deadline = clock.elapsed() + STEP_TIME;
        while clock.elapsed() < deadline && matches!(has_read, Ok(true)) {
            has_read = self.ledger.read_on();
        }
        while clock.elapsed() < deadline
            && let Some(need) = self.devices.greatest_need()
        {
            let rest_factor = match need {
                ListingNeed::Routine => REST_AFTER_ROUTINE,
                _ => REST_FOR_USERS * u32::from(*was_busy),
            };
            let (started, requests) = (clock.elapsed(), self.activity.requests());
            if started < *ended + rest_factor * *took || !self.devices.list_next(need) {
                break;
            }
            (*ended, *was_busy) = (clock.elapsed(), self.activity.requests() != requests);
            *took = *ended - started;
            self.devices.forget_unmatched_flaws();
        }
        has_read.map(drop)
    }
}
