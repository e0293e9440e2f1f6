//! Walks the objects that are in use: the checkpoints, and the stored packs.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::Base;
use crate::archive::ObjectInfo;
use crate::fs::FsError;
use crate::fs::namespace::{Namespace, schema};
use crate::heal::is_unreadable;
use crate::ids::PolicyId;
use crate::meta::{Mounts, RootStore};
use crate::object::{ObjectStore, margin_of};

pub struct Catalog {
    objects: Arc<ObjectStore>,
    namespace: Arc<Namespace>,
    root: Arc<dyn RootStore>,
    mounts: Arc<dyn Mounts>,
}

/// The state of all live objects.
#[derive(Debug, Default)]
pub struct Census {
    pub objects: u64,
    pub lowest_margin: Option<isize>,
    /// Objects with less margin than their policy gives, but readable.
    pub degraded: u64,
    pub unreadable: u64,
    pub stored_bytes: BTreeMap<PolicyId, u64>,
}

impl Catalog {
    pub fn new(base: &Base) -> Self {
        Self {
            objects: base.objects.clone(),
            namespace: base.namespace.clone(),
            root: base.root.clone(),
            mounts: base.mounts.clone(),
        }
    }

    /// Counts the objects by their margin. It reads no archive.
    pub fn census(&self) -> Result<Census, FsError> {
        let (mut census, topology) = (Census::default(), self.objects.topology());
        let mut count = |object: &ObjectInfo, full: usize, is_live: &dyn Fn() -> Result<bool, FsError>| {
            let margin = margin_of(object.layout, &self.objects.devices.online_places(object.id));
            let lowest = census.lowest_margin.unwrap_or(isize::MAX);
            let harmed = match is_unreadable(&self.objects, object) {
                true => Some(&mut census.unreadable),
                false => (margin < full as isize).then_some(&mut census.degraded),
            };
            if let Some(harmed) = harmed {
                // An object that was freed since it was listed looks harmed too, and must raise no alarm.
                if (*harmed == 0 || margin < lowest) && !is_live()? {
                    return Ok(());
                }
                *harmed += 1;
            }
            census.objects += 1;
            census.lowest_margin = Some(lowest.min(margin));
            *census.stored_bytes.entry(object.policy).or_default() += u64::from(object.length);
            Ok(())
        };
        for object in self.checkpoints() {
            let full = topology.metadata_policy().layout.tolerance().max(object.layout.tolerance());
            // A checkpoint object that is lost has the margin of its copy, and is degraded whatever that is.
            let copy =
                is_unreadable(&self.objects, &object).then(|| self.root.root().copy_of(object.id)).flatten();
            let (counted, full) = copy.map_or((object, full), |copy| (copy, full + 1));
            count(&counted, full, &|| Ok(self.checkpoints().contains(&object)))?;
        }
        self.namespace.walk(schema::objects(), |pack, stored| {
            let object = &stored.object;
            self.objects.look_for(object);
            let full =
                topology.policy(object.policy).map_or(object.layout, |policy| policy.layout).tolerance();
            count(object, full, &|| {
                let row = self.namespace.view(|view| schema::objects().get(view, &pack))?;
                Ok(row.is_some_and(|row| row.object.id == object.id))
            })
        })?;
        Ok(census)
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
        self.checkpoints().iter().try_for_each(&mut visit)?;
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
        lacking.retain(|object| !self.objects.look_for(object));
        if !lacking.is_empty() {
            self.mounts.catch_up();
            let present = self.root.root().objects();
            checkpoints.retain(|object| present.contains(object));
        }
        checkpoints
    }

    /// Whether part of a checkpoint is known to be unreadable.
    pub fn has_lost_checkpoint(&self) -> bool {
        self.checkpoints().iter().any(|object| is_unreadable(&self.objects, object))
    }

    /// The first object in the catalog from `cursor` on, and the cursor for the one after it.
    pub fn next_object(&self, cursor: u64) -> Result<Option<(ObjectInfo, u64)>, FsError> {
        let row = self.namespace.view(|view| schema::objects().page(view, &cursor, 1))?.pop();
        row.inspect(|(_, stored)| _ = self.objects.look_for(&stored.object));
        Ok(row.map(|(pack, stored)| (stored.object, pack + 1)))
    }
}
