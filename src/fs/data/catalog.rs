//! Walks the objects that are in use: the checkpoints, and the stored packs.

use std::sync::Arc;

use super::{Base, Ledger};
use crate::archive::ObjectInfo;
use crate::fs::FsError;
use crate::fs::namespace::schema::PackId;
use crate::fs::namespace::{Namespace, schema};
use crate::heal::is_unreadable;
use crate::meta::{Mounts, RootStore};
use crate::object::{Cohort, ObjectStore};

pub struct Catalog {
    objects: Arc<ObjectStore>,
    namespace: Arc<Namespace>,
    root: Arc<dyn RootStore>,
    mounts: Arc<dyn Mounts>,
    ledger: Arc<Ledger>,
}

impl Catalog {
    pub fn new(base: &Base, ledger: Arc<Ledger>) -> Self {
        Self {
            objects: base.objects.clone(),
            namespace: base.namespace.clone(),
            root: base.root.clone(),
            mounts: base.mounts.clone(),
            ledger,
        }
    }

    pub fn object_of(&self, pack: PackId) -> Result<Option<ObjectInfo>, FsError> {
        Ok(self.namespace.view(|view| schema::objects().get(view, &pack))?.map(|stored| stored.object))
    }

    /// The unfinished objects that hold the starts of packs.
    pub fn prefixes(&self) -> Result<Vec<ObjectInfo>, FsError> {
        let rows = self.namespace.view(|view| schema::prefixes().all(view))?;
        Ok(rows.into_iter().map(|(_, prefix)| prefix.object).collect())
    }

    /// The cohorts of the stored packs whose partitions have been listed.
    pub fn listed_cohorts(&self) -> Result<Vec<Cohort>, FsError> {
        self.ledger.complete().map(|()| self.cohorts_so_far())
    }

    /// Like `listed_cohorts`, as far as the ledger has read the catalog.
    pub fn cohorts_so_far(&self) -> Vec<Cohort> {
        let unlisted = self.objects.devices.unlisted();
        let mut cohorts = self.objects.devices.inventory.cohorts();
        cohorts.retain(|Cohort { class, .. }| {
            self.objects.devices.needs_no_listing(class) || !unlisted.contains(&class.partition)
        });
        cohorts
    }

    /// The packs that are known to have lost part of their object.
    pub fn damaged_packs(&self) -> Result<Vec<PackId>, FsError> {
        let (cohorts, mut damaged) = (self.listed_cohorts()?, Vec::new());
        for cohort in &cohorts {
            let is_damaged = match cohort.only_row {
                Some(pack) => {
                    self.object_of(pack)?.is_some_and(|object| is_unreadable(&self.objects, &object))
                }
                None => self.objects.locator().lack(cohort.class.layout, cohort.places()),
            };
            damaged.extend(is_damaged.then_some(cohort));
        }
        Ok(self.objects.devices.inventory.rows_of(&damaged).concat())
    }

    /// The mean length of the objects that hold packs.
    pub fn mean_length(&self) -> u64 {
        let (mut objects, mut bytes) = (0, 0);
        self.ledger.each_stock(|_, stock| {
            (objects, bytes) = (objects + u64::from(stock.objects), bytes + stock.object_bytes);
        });
        bytes / objects.max(1)
    }

    /// The bytes of the catalog's objects before `cursor`, and of all.
    pub fn bytes_before(&self, cursor: u64) -> Result<(u64, u64), FsError> {
        let (mut before, mut all) = (0, 0);
        self.namespace.walk(schema::objects(), |pack, stored| {
            all += u64::from(stored.object.length);
            before = if pack < cursor { all } else { before };
            Ok(())
        })?;
        Ok((before, all))
    }

    /// Visits every live object, the metadata's own first.
    pub fn each_object(&self, mut visit: impl FnMut(&ObjectInfo)) -> Result<(), FsError> {
        self.try_each_object(|object| {
            visit(object);
            Ok(())
        })
    }

    /// Like `each_object`, and ends at the first failure of `visit`.
    pub fn try_each_object<E: From<FsError>>(
        &self,
        mut visit: impl FnMut(&ObjectInfo) -> Result<(), E>,
    ) -> Result<(), E> {
        for object in self.checkpoints() {
            self.objects.look_for(&object);
            visit(&object)?;
        }
        self.namespace.try_walk(schema::objects(), |pack, stored| {
            let is_live = self.objects.look_for(&stored.object)
                || self.namespace.view(|view| schema::objects().get(view, &pack))?.is_some();
            if is_live { visit(&stored.object) } else { Ok(()) }
        })
    }

    /// The metadata's own objects, without any that another mount has just replaced and freed.
    pub fn checkpoints(&self) -> Vec<ObjectInfo> {
        let mut checkpoints = self.root.root().objects();
        let mut lacking = checkpoints.clone();
        lacking.retain(|object| self.objects.is_listed(object) && !self.objects.look_for(object));
        if !lacking.is_empty() {
            self.mounts.catch_up();
            let present = self.root.root().objects();
            checkpoints.retain(|object| present.contains(object));
        }
        checkpoints
    }

    /// The checkpoints' objects whose partitions have been listed.
    pub fn listed_checkpoints(&self) -> Vec<ObjectInfo> {
        let mut checkpoints = self.checkpoints();
        checkpoints.retain(|object| self.objects.is_listed(object));
        checkpoints
    }

    /// Whether part of a checkpoint is known to be unreadable.
    pub fn has_lost_checkpoint(&self) -> bool {
        self.listed_checkpoints().iter().any(|object| is_unreadable(&self.objects, object))
    }

    /// The first object in the catalog from `cursor` on, and the cursor for the one after it.
    pub fn next_object(&self, cursor: u64) -> Result<Option<(ObjectInfo, u64)>, FsError> {
        let row = self.namespace.view(|view| schema::objects().page(view, &cursor, 1))?.pop();
        row.inspect(|(_, stored)| _ = self.objects.look_for(&stored.object));
        Ok(row.map(|(pack, stored)| (stored.object, pack + 1)))
    }
}
