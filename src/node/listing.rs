//! What a device holds: in pages of names, and as digests.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};
use std::time::Duration;

use twox_hash::XxHash3_64;

use super::served::{DRAIN_DEADLINE, Served};
use crate::archive::partition_directory;
use crate::clock::since_boot;
use crate::device::node::Scope;
use crate::device::node::wire::{Assignment, Page};
use crate::device::{Device, DeviceError, Label};
use crate::ids::ObjectId;
use crate::meta::Root;
use crate::object::each_partition;

/// Few enough that a page fits in a body even with the longest names.
const ENTRIES_IN_A_PAGE: usize = if cfg!(test) { 7 } else { 2000 };
/// A page is sent after this long, so that a client sees progress on a cold disk.
const TIME_FOR_A_PAGE: Duration = Duration::from_millis(200);
/// Where a directory cannot be watched, a summary is believed for this long.
const UNWATCHED_AGE: Duration = Duration::from_secs(20);

/// All that repair needs to know of a device, kept until the device changes so that its disk can sleep.
pub struct Summary {
    pub label: Label,
    pub root: Option<Root>,
    /// For each assignment, a hash of the objects that have a durable archive there, in any order.
    pub digests: BTreeMap<Assignment, u64>,
    device: Weak<dyn Device>,
    changes: Option<u64>,
    taken: Duration,
}

/// What one object's archive adds to the digest of its assignment.
pub fn digest_of(object: ObjectId) -> u64 {
    XxHash3_64::oneshot_with_seed(object.epoch.into(), &object.microseconds.to_le_bytes())
}

pub fn page_of<T>(entries: impl Iterator<Item = T>) -> Page<T> {
    let mut entries: Vec<T> = entries.take(ENTRIES_IN_A_PAGE + 1).collect();
    let has_more = entries.len() > ENTRIES_IN_A_PAGE;
    entries.truncate(ENTRIES_IN_A_PAGE);
    Page { entries, has_more, fault: None }
}

fn sorted_after(device: &dyn Device, path: &str, after: Option<&str>) -> Result<Vec<String>, DeviceError> {
    let mut names = device.list(path)?;
    names.retain(|name| Some(&**name) > after);
    names.sort_unstable();
    Ok(names)
}

pub fn names(device: &dyn Device, path: &str, after: Option<&str>) -> Result<Page<String>, DeviceError> {
    Ok(page_of(sorted_after(device, path, after)?.into_iter()))
}

/// Goes on past a directory that cannot be read, and says so in the page.
pub fn names_below(
    device: &dyn Device,
    scope: Scope,
    path: &str,
    after: Option<(String, String)>,
) -> Result<Page<(String, String)>, DeviceError> {
    let (started, mut entries, mut fault, mut is_late) = (since_boot(), Vec::new(), None, false);
    let (first, after) = after.map_or((String::new(), None), |(directory, name)| (directory, Some(name)));
    let mut directories = sorted_after(device, path, None)?;
    directories.retain(|directory| *directory >= first && directory.parse::<u32>().is_ok());
    if let Scope::Partition(policy, partition) = scope {
        directories
            .retain(|directory| format!("{path}/{directory}") == partition_directory((policy, partition)));
    }
    for directory in directories {
        is_late = !entries.is_empty() && since_boot() - started > TIME_FOR_A_PAGE;
        if is_late || entries.len() > ENTRIES_IN_A_PAGE {
            break;
        }
        match sorted_after(
            device,
            &format!("{path}/{directory}"),
            after.as_deref().filter(|_| directory == first),
        ) {
            Ok(names) => entries.extend(names.into_iter().map(|name| (directory.clone(), name))),
            Err(DeviceError::NotFound) => {}
            Err(error) => fault = Some(error.into()),
        }
    }
    let page = page_of(entries.into_iter());
    Ok(Page { has_more: page.has_more || is_late, fault, ..page })
}

impl Served {
    /// Fails while a mount holds the device, which then does its own repair.
    pub fn summary(&self) -> Result<Arc<Summary>, DeviceError> {
        if self.sessions.is_held_whole() {
            return Err(DeviceError::InUse);
        }
        let device = self.device()?;
        let mut kept = self.summary.try_lock_for(DRAIN_DEADLINE).ok_or(DeviceError::TimedOut)?;
        let changes = device.changes();
        let is_current = |summary: &&Arc<Summary>| {
            Weak::ptr_eq(&summary.device, &Arc::downgrade(&device))
                && summary.changes == changes
                && (changes.is_some() || since_boot() - summary.taken < UNWATCHED_AGE)
        };
        if let Some(summary) = kept.as_ref().filter(is_current) {
            return Ok(summary.clone());
        }
        let label = Label::read(&*device).map_err(DeviceError::remote)?;
        let mut digests = BTreeMap::<Assignment, u64>::new();
        each_partition(&*device, &mut |_, archives, _| {
            for name in archives.iter().filter(|name| name.is_durable()) {
                let digest = digests.entry((name.policy, name.partition, name.index)).or_default();
                *digest = digest.wrapping_add(digest_of(name.object));
            }
        })?;
        let root = Root::read(&*device, label.pool)?.and_then(Result::ok);
        let summary =
            Summary { label, root, digests, device: Arc::downgrade(&device), changes, taken: since_boot() };
        Ok(kept.insert(summary.into()).clone())
    }
}
