//! What repair and scrub remember across restarts, in the state directory: reputations, flaws, the scrub's
//! cursor and the census. Losing it loses no data; the next scrub finds the flaws again.
//!
//! The file has up to three records. The first release reads the first one, and ignores what follows.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::Scrubber;
use super::scrubber::ScrubSchedule;
use crate::config::{ConfigError, Host, StateDirectory, replace_file};
use crate::format::Format;
use crate::fs::Parts;
use crate::fs::data::{CensusTaker, Roll};
use crate::ids::{DeviceId, ObjectId};
use crate::locks::{Mutex, rank};
use crate::object::{Devices, Flaws, Reputation, SectorList, Survey};

const RECORD: Format = Format { name: "health record", magic: *b"ECFSHLTH", version: 1 };
const DAMAGE: Format = Format { name: "damage record", magic: *b"ECFSDAMG", version: 1 };
const ROLL: Format = Format { name: "census record", magic: *b"ECFSCNSS", version: 1 };
const AFTER_NEWS: Duration = Duration::from_secs(2);
/// How often the record is saved with no news, when only uptime and latency change.
const WITHOUT_NEWS: Duration = Duration::from_secs(3600);

/// The scrub's schedule, the inventory's `damage_version`, and in a large pool its `cohorts_version`. A change in
/// any is news.
type News = (ScrubSchedule, u64, Option<u64>);

#[derive(Serialize, Deserialize)]
struct Record {
    reputations: BTreeMap<DeviceId, Reputation>,
    flaws: Flaws,
    schedule: ScrubSchedule,
}

#[derive(Default, Serialize, Deserialize)]
struct DamageRecord {
    bad_sectors: BTreeMap<DeviceId, SectorList>,
    surveys: BTreeMap<ObjectId, Survey>,
}

pub struct HealthRecord {
    devices: Arc<Devices>,
    is_writable: bool,
    census: Arc<CensusTaker>,
    scrubber: Arc<Scrubber>,
    host: Option<Arc<Host>>,
    /// Held while the file is written. Its value is the time of the last save, and the news that was saved.
    last_saved: Mutex<Option<(Duration, News)>, rank::StateFile>,
}

/// What follows the record of this format at the start of `bytes`.
fn after(format: Format, bytes: &[u8]) -> &[u8] {
    format.payload(bytes).map_or(&[], |(_, length)| &bytes[length..])
}

fn roll_in(bytes: &[u8]) -> Option<Roll> {
    ROLL.open(after(DAMAGE, after(RECORD, bytes))).ok()
}

impl HealthRecord {
    /// How many objects the pool had when its record was saved; zero if that is not known.
    pub fn objects_last_counted(state: &StateDirectory) -> u64 {
        std::fs::read(state.health()).ok().and_then(|bytes| roll_in(&bytes)).map_or(0, |roll| roll.objects)
    }

    pub(super) fn load(parts: &Parts, scrubber: Arc<Scrubber>, host: Option<Arc<Host>>) -> Self {
        let record = Self {
            devices: parts.objects.devices.clone(),
            is_writable: parts.gate.is_writable(),
            census: parts.census.clone(),
            scrubber,
            host,
            last_saved: Mutex::default(),
        };
        if let Some(Ok(bytes)) = record.host.as_ref().map(|host| std::fs::read(host.state.health())) {
            record.restore(&bytes);
        }
        record
    }

    pub fn restore(&self, bytes: &[u8]) {
        let Ok(Record { reputations, flaws, schedule }) =
            RECORD.open(bytes).inspect_err(|error| log::warn!("starting afresh: {error}"))
        else {
            return;
        };
        let devices = &self.devices;
        devices.reputations.restore(reputations);
        devices.inventory.restore(flaws);
        self.scrubber.restore(schedule);
        let DamageRecord { bad_sectors, surveys } = DAMAGE.open(after(RECORD, bytes)).unwrap_or_default();
        devices.restore_bad_sectors(bad_sectors);
        devices.inventory.surveys.restore(surveys);
        devices.forget_unmatched_flaws();
        roll_in(bytes).into_iter().for_each(|roll| self.census.remember(roll));
    }

    pub fn encode(&self) -> Vec<u8> {
        let devices = &self.devices;
        let (flaws, schedule) = (devices.inventory.flaws(), self.scrubber.schedule());
        let record = Record { reputations: devices.reputations.all(), flaws, schedule };
        let is_all_listed = devices.is_all_listed();
        let surveys =
            devices.inventory.surveys.all(|id| !is_all_listed || !devices.inventory.places(id).is_empty());
        let damage = DAMAGE.frame(&DamageRecord { bad_sectors: devices.bad_sectors(), surveys });
        [RECORD.frame(&record), damage, self.census.roll().map(|roll| ROLL.frame(&roll)).unwrap_or_default()]
            .concat()
    }

    fn news(&self) -> News {
        let inventory = &self.devices.inventory;
        let cohorts = self.devices.defers_listings().then(|| inventory.cohorts_version());
        (self.scrubber.schedule(), inventory.damage_version(), cohorts)
    }

    fn write(&self) -> Result<(), ConfigError> {
        let Some(path) = self.host.as_ref().map(|host| host.state.health()) else { return Ok(()) };
        let mut last_saved = self.last_saved.lock();
        *last_saved = Some((self.devices.clock().elapsed(), self.news()));
        replace_file(&path, &self.encode(), None).map_err(ConfigError::io("write", &path))
    }

    pub fn save(&self) {
        self.write().unwrap_or_else(|error| log::warn!("{error}"));
    }

    /// A pool that is only read saves its record only if it has met damage, or has been through a long listing.
    pub fn save_on_closing(&self) {
        let has_damage = || {
            !self.devices.bad_sectors().is_empty() || !self.devices.inventory.surveys.all(|_| true).is_empty()
        };
        if self.is_writable || has_damage() || self.devices.defers_listings() && self.devices.is_all_listed()
        {
            self.save();
        }
    }

    /// Saves the record if that is due. To be called about once a second.
    pub fn step(&self) -> Result<(), ConfigError> {
        // The census of the next mount must have what this mount has stored.
        self.census.catch_up();
        let (last_saved, now) = (*self.last_saved.lock(), self.devices.clock().elapsed());
        let is_due = last_saved.is_none_or(|(then, known)| {
            now >= then + if known == self.news() { WITHOUT_NEWS } else { AFTER_NEWS }
        });
        if self.is_writable && is_due { self.write() } else { Ok(()) }
    }
}
