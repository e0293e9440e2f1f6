//! Counts the live objects by their margins, at a cost that does not grow with the pool.
//!
//! A large pool serves before its catalog has been read and its devices listed. Until a partition is listed, its
//! objects count as the last mount left them.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{Base, Catalog, Ledger};
use crate::archive::{Mark, ObjectInfo};
use crate::fs::FsError;
use crate::heal::is_unreadable;
use crate::ids::PolicyId;
use crate::locks::Mutex;
use crate::meta::RootStore;
use crate::object::{Class, Cohort, ObjectStore, margin_of};

/// The state of all live objects.
#[derive(Debug, Default)]
pub struct Census {
    pub objects: u64,
    pub lowest_margin: Option<isize>,
    /// Objects with less margin than their policy gives, but readable.
    pub degraded: u64,
    pub unreadable: u64,
    /// Objects whose archives no listing of this mount has reached yet.
    pub unlisted: u64,
    pub stored_bytes: BTreeMap<PolicyId, u64>,
}

/// All that a census is made from, apart from which devices are online. Stored in the health record.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Roll {
    /// The root's epoch when the roll was made.
    epoch: u32,
    pub objects: u64,
    stored_bytes: BTreeMap<PolicyId, u64>,
    entries: Vec<Entry>,
}

#[derive(Clone, Serialize, Deserialize)]
struct Entry {
    cohort: Cohort,
    full_margin: usize,
    /// A read has failed, although there may be enough archives.
    is_unreadable: bool,
}

/// What is known of the partitions that are unlisted.
#[derive(Clone)]
enum Memory {
    Nothing,
    OfLastMount(Arc<Roll>),
    /// This mount has listed everything once, so the inventory knows more than any record.
    Inventory,
}

pub struct CensusTaker {
    objects: Arc<ObjectStore>,
    root: Arc<dyn RootStore>,
    catalog: Arc<Catalog>,
    ledger: Arc<Ledger>,
    is_writable: bool,
    memory: Mutex<Memory>,
}

impl CensusTaker {
    pub fn new(base: &Base, catalog: Arc<Catalog>, ledger: Arc<Ledger>) -> Self {
        let (objects, root, memory) = (base.objects.clone(), base.root.clone(), Mutex::new(Memory::Nothing));
        Self { objects, root, catalog, ledger, is_writable: base.is_writable, memory }
    }

    /// Takes in the last mount's roll, unless another writer has had the pool since.
    pub fn remember(&self, roll: Roll) {
        let last_epoch = self.root.root().version.epoch.wrapping_sub(self.is_writable.into());
        let mut memory = self.memory.lock();
        if roll.epoch == last_epoch && matches!(*memory, Memory::Nothing) {
            *memory = Memory::OfLastMount(roll.into());
        }
    }

    /// Counts what has been stored and freed since the last census. A failure is left for the next census to
    /// report.
    pub fn catch_up(&self) {
        let _ = self.ledger.catch_up();
    }

    /// Makes sure that a census covers every object. With nothing remembered, that takes a whole listing.
    pub fn cover_everything(&self) -> Result<(), FsError> {
        if matches!(*self.memory.lock(), Memory::Nothing) && self.objects.devices.defers_listings() {
            self.ledger.complete()?;
            self.objects.devices.finish_listing();
        }
        Ok(())
    }

    /// Counts the objects, and reads no archive. Unlisted objects of which nothing is remembered are taken to have
    /// an archive on each device that is away.
    pub fn census(&self) -> Result<Census, FsError> {
        let (Roll { objects, stored_bytes, entries, .. }, listed) = self.build_roll()?;
        let unlisted = objects.saturating_sub(listed.unwrap_or(objects));
        let mut census = Census { objects, stored_bytes, unlisted, ..Census::default() };
        for Entry { cohort, full_margin, is_unreadable } in entries {
            let layout = cohort.class.layout;
            let margin = margin_of(layout, &self.objects.devices.online_among(cohort.places()));
            if is_unreadable || self.objects.locator().lack(layout, cohort.places()) {
                census.unreadable += cohort.count;
            } else if margin < full_margin as isize {
                census.degraded += cohort.count;
            }
            census.lowest_margin = Some(census.lowest_margin.map_or(margin, |lowest| lowest.min(margin)));
        }
        if listed.is_some() && matches!(*self.memory.lock(), Memory::Nothing) {
            let (topology, devices) = (self.objects.topology(), &self.objects.devices);
            let is_away = |id| devices.online_slot_of(id).is_none();
            let margins = topology.policies().map(|policy| {
                let away =
                    topology.devices.iter().filter(|device| policy.allows(device.id) && is_away(device.id));
                policy.layout.tolerance() as isize - away.count() as isize
            });
            census.lowest_margin = margins.chain(census.lowest_margin).min();
        }
        Ok(census)
    }

    /// What the next mount should remember. `None` if the roll would not cover every object, or if the pool's
    /// devices are always listed at once.
    pub fn roll(&self) -> Option<Roll> {
        let (roll, _) = self.ledger.is_kept().then(|| self.build_roll().ok()).flatten()?;
        Some(roll).filter(|_| !matches!(*self.memory.lock(), Memory::Nothing))
    }

    /// The roll as of now, and how many of its objects have been listed, or `None` if all have.
    fn build_roll(&self) -> Result<(Roll, Option<u64>), FsError> {
        self.ledger.refresh()?;
        // The state of the listings is read first, so that the cohorts have at least what it calls listed.
        let (is_read, unlisted) = (self.ledger.is_complete(), self.objects.devices.unlisted());
        let memory = {
            let mut memory = self.memory.lock();
            if is_read && unlisted.is_empty() {
                *memory = Memory::Inventory;
            }
            memory.clone()
        };
        let is_listed = |class: &Class| {
            self.objects.devices.needs_no_listing(class) || is_read && !unlisted.contains(&class.partition)
        };
        let is_counted =
            |class: &Class| matches!(memory, Memory::Inventory) || class.is_own || is_listed(class);
        let (mut roll, checkpoints) = (Roll::default(), self.catalog.checkpoints());
        roll.epoch = self.root.root().version.epoch;
        roll.entries
            .extend(checkpoints.iter().filter_map(|object| self.entry_of_checkpoint(object, is_counted)));
        let cohorts = self.objects.devices.inventory.cohorts();
        roll.objects = checkpoints.len() as u64 + cohorts.iter().map(|cohort| cohort.count).sum::<u64>();
        for cohort in cohorts.into_iter().filter(|cohort| is_counted(&cohort.class)) {
            roll.entries.push(self.entry_of(cohort)?);
        }
        let listed = roll.entries.iter().map(|entry| &entry.cohort).filter(|cohort| is_listed(&cohort.class));
        let listed =
            Some(listed.map(|cohort| cohort.count).sum()).filter(|_| !is_read || !unlisted.is_empty());
        roll.entries.extend(self.entries_of_prefixes(is_counted)?);
        let mut add_bytes = |policy, bytes| *roll.stored_bytes.entry(policy).or_default() += bytes;
        checkpoints.iter().for_each(|object| add_bytes(object.policy, object.length.into()));
        self.ledger.each_stock(|_, stock| add_bytes(stock.policy, stock.object_bytes));
        if let Memory::OfLastMount(last) = memory {
            roll.entries.extend(last.entries.iter().filter(|entry| !is_listed(&entry.cohort.class)).cloned());
            if !is_read {
                (roll.objects, roll.stored_bytes) = (last.objects, last.stored_bytes.clone());
            }
        }
        Ok((roll, listed))
    }

    fn entry_of(&self, cohort: Cohort) -> Result<Entry, FsError> {
        let (topology, Class { partition: (policy, _), layout, .. }) =
            (self.objects.topology(), cohort.class);
        let only = cohort.only_row.map(|pack| self.catalog.object_of(pack)).transpose()?.flatten();
        Ok(Entry {
            cohort,
            full_margin: topology.policy(policy).map_or(layout, |policy| policy.layout).tolerance(),
            is_unreadable: only.is_some_and(|object| is_unreadable(&self.objects, &object)),
        })
    }

    /// A prefix has been synced, although its archives are not marked so.
    fn entries_of_prefixes(&self, is_counted: impl Fn(&Class) -> bool) -> Result<Vec<Entry>, FsError> {
        let (store, topology, mut cohorts) = (&self.objects, self.objects.topology(), Vec::new());
        for object in if self.ledger.is_kept() { self.catalog.prefixes()? } else { Vec::new() } {
            let mut places = store.devices.inventory.places(object.id);
            places.iter_mut().for_each(|place| place.name.mark = Mark::InName);
            // A prefix that has just been replaced and freed looks lost, and must raise no alarm.
            if self.catalog.prefixes()?.iter().any(|other| other.id == object.id) {
                cohorts.push(Cohort::of_one(store.class_of(&topology, &object), &places));
            }
        }
        cohorts
            .into_iter()
            .filter(|cohort| is_counted(&cohort.class))
            .map(|cohort| self.entry_of(cohort))
            .collect()
    }

    fn entry_of_checkpoint(&self, object: &ObjectInfo, is_counted: impl Fn(&Class) -> bool) -> Option<Entry> {
        let (store, topology) = (&self.objects, self.objects.topology());
        let is_known = |object: &ObjectInfo| is_counted(&store.class_of(&topology, object));
        let full_margin = topology.metadata_policy().layout.tolerance().max(object.layout.tolerance());
        // A lost checkpoint object has the margin of its copy, and counts as degraded even if the copy is whole.
        let is_lost = is_known(object) && is_unreadable(store, object);
        let copy = is_lost.then(|| self.root.root().copy_of(object.id)).flatten();
        let (counted, full_margin) = copy.map_or((*object, full_margin), |copy| (copy, full_margin + 1));
        if copy.is_some() {
            store.look_for(&counted);
        }
        let cohort =
            Cohort::of_one(store.class_of(&topology, object), &store.devices.inventory.places(counted.id));
        let entry = Entry { cohort, full_margin, is_unreadable: is_unreadable(store, &counted) };
        // A checkpoint that was replaced and freed just now looks lost too, and must raise no alarm.
        let is_whole = !entry.is_unreadable
            && margin_of(object.layout, &entry.cohort.places()) >= entry.full_margin as isize;
        (is_known(object) && (is_whole || self.catalog.checkpoints().contains(object))).then_some(entry)
    }
}
