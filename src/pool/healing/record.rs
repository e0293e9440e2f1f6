//! What healing remembers across restarts, in the state directory: reputations, flaws and the
//! audit's cursor. Losing it loses no data; the next audit finds the flaws again.
//!
//! The file has two records. The first release reads the first one, and ignores what follows.

use std::collections::BTreeMap;
use std::io::Write;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::Healer;
use super::audit::Schedule;
use crate::format::Format;
use crate::ids::{DeviceId, ObjectId};
use crate::object::{Flaws, Reputation, SectorList, Survey};
use crate::pool::Pool;

const RECORD: Format = Format { name: "health record", magic: *b"ECFSHLTH", version: 1 };
const DAMAGE: Format = Format { name: "damage record", magic: *b"ECFSDAMG", version: 1 };
const AFTER_NEWS: Duration = Duration::from_secs(2);
/// With no news, only uptime and latency change.
const WITHOUT_NEWS: Duration = Duration::from_secs(3600);

/// A change in this is news.
pub type Urgency = (Schedule, u64);

#[derive(Serialize, Deserialize)]
struct Record {
    reputations: BTreeMap<DeviceId, Reputation>,
    flaws: Flaws,
    schedule: Schedule,
}

#[derive(Default, Serialize, Deserialize)]
struct DamageRecord {
    bad_sectors: BTreeMap<DeviceId, SectorList>,
    surveys: BTreeMap<ObjectId, Survey>,
}

impl Pool {
    pub(in crate::pool) fn load_record(&self) {
        if let Some(Ok(bytes)) = self.local.as_ref().map(|local| std::fs::read(local.state.health())) {
            self.restore_record(&bytes);
        }
    }

    pub fn restore_record(&self, bytes: &[u8]) {
        let Ok(Record { reputations, flaws, schedule }) =
            RECORD.open(bytes).inspect_err(|error| log::warn!("starting afresh: {error}"))
        else {
            return;
        };
        let devices = &self.parts.objects.devices;
        devices.reputations.restore(reputations);
        devices.inventory.restore(flaws);
        *self.healing.schedule.lock() = schedule;
        let rest = RECORD.payload(bytes).map_or(&[][..], |(_, length)| &bytes[length..]);
        let DamageRecord { bad_sectors, surveys } = DAMAGE.open(rest).unwrap_or_default();
        devices.restore_bad_sectors(bad_sectors);
        devices.inventory.surveys.restore(surveys);
    }

    pub fn health_record(&self) -> Vec<u8> {
        let devices = &self.parts.objects.devices;
        let (flaws, schedule) = (devices.inventory.flaws(), self.healing.schedule.lock());
        let record = Record { reputations: devices.reputations.all(), flaws, schedule: *schedule };
        let surveys = devices.inventory.surveys.all(|object| !devices.inventory.places(object).is_empty());
        [RECORD.frame(&record), DAMAGE.frame(&DamageRecord { bad_sectors: devices.bad_sectors(), surveys })]
            .concat()
    }

    /// For a pool that is only read, and saves its record only when it has met damage.
    pub(in crate::pool) fn save_record_if_damaged(&self) {
        let devices = &self.parts.objects.devices;
        if !devices.bad_sectors().is_empty() || !devices.inventory.surveys.all(|_| true).is_empty() {
            self.save_record();
        }
    }

    pub fn save_record(&self) {
        let Some(local) = &self.local else { return };
        let _one_at_a_time = self.healing.saving.lock();
        let record = self.health_record();
        let (path, temporary) = (local.state.health(), local.state.health().with_extension("new"));
        let written = std::fs::File::create(&temporary)
            .and_then(|mut file| file.write_all(&record).and_then(|()| file.sync_data()));
        if let Err(error) = written.and_then(|()| std::fs::rename(&temporary, &path)) {
            log::warn!("cannot write {path:?}: {error}");
        }
    }

    pub(super) fn save_record_if_due(&self, healer: &mut Healer) {
        let devices = &self.parts.objects.devices;
        let (now, urgency) =
            (devices.clock().elapsed(), (*self.healing.schedule.lock(), devices.inventory.losses()));
        if healer.last_saved.is_none_or(|(then, known)| {
            now >= then + if known == urgency { WITHOUT_NEWS } else { AFTER_NEWS }
        }) {
            self.save_record();
            healer.last_saved = Some((now, urgency));
        }
    }
}
