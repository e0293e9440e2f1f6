//! Finds devices that have lost the root record or their copy of the journal behind the pool's back.
//!
//! Only names and lengths are compared. Damage inside the files is for a scrub to find.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::device::{Medium, ROOT_PATH};
use crate::ids::DeviceId;
use crate::locks::Mutex;
use crate::meta::journal;
use crate::meta::root::Version;
use crate::object::{Devices, Round};

/// What the devices are believed to hold.
#[derive(Clone)]
pub struct Expected {
    pub version: Version,
    pub root_holders: Vec<DeviceId>,
    pub journal_holders: Vec<DeviceId>,
    pub journal_bytes: u64,
}

#[derive(Default)]
pub struct Missing {
    pub roots: Vec<DeviceId>,
    pub journals: Vec<DeviceId>,
}

/// Each device's count of changes when it last had both records. A device that has not changed since is not
/// read, so that its disk can sleep.
#[derive(Default)]
pub struct RecordWatch(Mutex<BTreeMap<DeviceId, u64>>);

impl RecordWatch {
    pub fn find_missing(&self, devices: &Arc<Devices>, expected: &Expected) -> Missing {
        let mut round = Round::new(devices);
        for (device, slot) in devices.online() {
            let (expected, seen) = (expected.clone(), self.0.lock().get(&device).copied());
            // In a bucket the journal is a key for each batch, and those are not worth listing.
            let journal_bytes = if slot.medium == Medium::Bucket { 0 } else { expected.journal_bytes };
            round.read(device.0.into(), slot, move |connection| {
                let changes = connection.device.changes();
                if changes.is_some() && changes == seen {
                    return Ok((changes, false, false));
                }
                let has_root =
                    || connection.device.list("").map(|names| names.iter().any(|name| name == ROOT_PATH));
                let lacks_root = expected.root_holders.contains(&device) && !has_root()?;
                let lacks_journal = expected.journal_holders.contains(&device)
                    && !journal::is_on(&*connection.device, expected.version, journal_bytes)?;
                Ok((changes, lacks_root, lacks_journal))
            });
        }
        let mut missing = Missing::default();
        for (tag, answer) in round.finish_soon() {
            let (device, Ok((changes, lacks_root, lacks_journal))) = (DeviceId(tag as u16), answer) else {
                continue;
            };
            missing.roots.extend(lacks_root.then_some(device));
            missing.journals.extend(lacks_journal.then_some(device));
            self.0
                .lock()
                .extend(changes.filter(|_| !lacks_root && !lacks_journal).map(|count| (device, count)));
        }
        missing
    }
}
