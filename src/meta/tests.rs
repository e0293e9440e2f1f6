//! What the election makes of root records, and the fixtures that the other tests of `meta` share.

use std::collections::BTreeMap;
use std::ops::ControlFlow;
use std::path::PathBuf;
use std::sync::Arc;

use proptest::collection::vec;
use proptest::prelude::*;
use tempfile::TempDir;

use super::root::Root;
use super::{Changes, Direction, Roots, View};
use crate::archive::{Layout, SegmentSize};
use crate::clock::SystemClock;
use crate::codec::{CodeType, Scheme};
use crate::device::{Connector, Directories, Label, Platform};
use crate::ids::{DeviceId, PoolId};
use crate::object::{Devices, ObjectStore, Policy, Topology};
use crate::ring::RingDevice;

/// Keys with their new values, or with `None` for a deletion, in the order in which they are set.
pub type Batch = Vec<(Vec<u8>, Option<Vec<u8>>)>;
pub type Model = BTreeMap<Vec<u8>, Vec<u8>>;

/// Above every key of `batches`.
pub const END: &[u8] = &[u8::MAX];

pub fn cases(cases: u32) -> ProptestConfig {
    ProptestConfig { cases, failure_persistence: None, ..ProptestConfig::default() }
}

/// There are 84 keys, so that batches often meet, and some keys are prefixes of others.
pub fn keys() -> impl Strategy<Value = Vec<u8>> {
    vec(0..4u8, 1..4)
}

pub fn batches(max_changes: usize, max_value_bytes: usize) -> impl Strategy<Value = Batch> {
    let value = (any::<u8>(), 0..=max_value_bytes).prop_map(|(byte, length)| vec![byte; length]);
    vec((keys(), proptest::option::weighted(0.75, value)), 0..=max_changes)
}

pub fn changes_of<'a>(batches: impl IntoIterator<Item = &'a Batch>) -> Changes {
    let mut changes = Changes::default();
    for (key, value) in batches.into_iter().flatten() {
        changes.set(key[..].into(), value.as_deref().map(Into::into));
    }
    changes
}

pub fn apply(model: &mut Model, batch: &Batch) {
    for (key, value) in batch {
        match value {
            Some(value) => model.insert(key.clone(), value.clone()),
            None => model.remove(key),
        };
    }
}

pub fn scan(view: &dyn View, start: &[u8], end: &[u8], direction: Direction) -> Vec<(Vec<u8>, Vec<u8>)> {
    let mut rows = Vec::new();
    let mut collect = |key: &[u8], value: &[u8]| {
        rows.push((key.to_vec(), value.to_vec()));
        ControlFlow::Continue(())
    };
    view.scan(start, end, direction, &mut collect).unwrap();
    rows
}

/// Labelled directories for a new pool, with nothing on them yet.
pub struct Disks {
    pub root: Root,
    pub objects: Arc<ObjectStore>,
    directory: TempDir,
}

impl Disks {
    pub fn new(scheme: &str) -> Self {
        // In memory if possible, as these tests sync thousands of times.
        let directory = tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir()).unwrap();
        let (root, mut locations) = (root_of(scheme), Vec::new());
        for device in &root.topology.devices {
            let location = directory.path().join(device.id.to_string()).display().to_string();
            std::fs::create_dir(&location).unwrap();
            let label = Label { pool: root.pool, pool_name: root.name.clone(), device: device.id };
            label.write(&*Directories.connect(&location).unwrap()).unwrap();
            locations.push(location);
        }
        let (connector, clock) = (Arc::new(Directories), Arc::new(SystemClock::start()));
        let platform = Platform::new(connector, clock, 0);
        let devices = Devices::discover(&platform, root.pool, &locations).unwrap();
        let objects = ObjectStore::new(devices, root.topology.clone(), 1, 0);
        objects.devices.allow_writes(root.topology.majority());
        Self { root, objects, directory }
    }

    pub fn path(&self, device: DeviceId, name: &str) -> PathBuf {
        self.directory.path().join(device.to_string()).join(name)
    }

    /// An empty file for an index.
    pub fn file(&self) -> std::fs::File {
        tempfile::tempfile_in(self.directory.path()).unwrap()
    }
}

/// The root of a new pool with as many devices as the scheme needs.
pub fn root_of(scheme: &str) -> Root {
    let (scheme, none): (Scheme, _) = (scheme.parse().unwrap(), String::new);
    let device = |id| RingDevice {
        id: DeviceId(id),
        weight: 1,
        region: none(),
        zone: none(),
        host: none(),
        disk: none(),
    };
    let layout = Layout { code: CodeType::RsVand, scheme, segment_size: SegmentSize::DEFAULT };
    let devices: Vec<_> = (0..scheme.width() as u16).map(device).collect();
    let policy = Policy::first(layout, &devices).unwrap();
    Root::of_new_pool(PoolId([1; 16]), none(), Topology::of_new_pool(devices, &[], policy))
}

/// The first root of the next writer, before it knows that a majority has it.
fn attempted(root: &Root, writer: u64) -> Root {
    let mut next = Root { promised_epoch: root.promised_epoch + 1, ..root.clone() };
    next.advance_to(1);
    next.lineage.writer = writer;
    next
}

/// The last root of a writer that has opened the pool and closed it.
fn after(root: &Root, writer: u64) -> Root {
    let mut next = attempted(root, writer);
    next.advance_to(2);
    next
}

/// Elects among `roots`, of which device 0 has the first, and so on.
fn elect(roots: &[&Root]) -> Roots {
    let records = (0..).zip(roots).map(|(id, root)| (DeviceId(id), Some(Ok(Root::clone(root)))));
    Roots::among(records.collect()).unwrap()
}

/// The elected root's writer and the devices that are set aside. `None` if the election is disputed.
fn verdict(roots: &[&Root]) -> Option<(u64, Vec<u16>)> {
    let elected = elect(roots);
    let set_aside = elected.set_aside.iter().map(|device| device.0).collect();
    (!elected.is_disputed).then_some((elected.newest.lineage.writer, set_aside))
}

#[test]
fn one_device_short_of_a_majority_is_not_certain() {
    for scheme in ["1+1", "1+2", "2+2", "3+2", "4+2"] {
        let root = after(&root_of(scheme), 1);
        let needed = root.topology.devices.len() / 2 + 1;
        assert!(elect(&vec![&root; needed]).is_certain(), "{scheme}");
        assert!(!elect(&vec![&root; needed - 1]).is_certain(), "{scheme}");
    }
}

#[test]
fn a_device_from_a_copy_is_set_aside_however_far_either_side_has_gone() {
    let fork = after(&root_of("4+2"), 1);
    let line =
        |writers: std::ops::Range<u64>| writers.fold(fork.clone(), |root, writer| after(&root, writer));
    for (live, copy) in [(0, 1), (0, 3), (1, 1), (1, 3), (3, 1)] {
        let (live, copy) = (line(10..10 + live), line(20..20 + copy));
        let expected = Some((live.lineage.writer, vec![5]));
        assert_eq!(verdict(&[&live, &live, &live, &live, &live, &copy]), expected);
    }
}

#[test]
fn stale_devices_and_failed_attempts_are_of_the_same_history() {
    let old = after(&root_of("4+2"), 1);
    let failed = attempted(&old, 2);
    let new = after(&Root { promised_epoch: failed.promised_epoch, ..old.clone() }, 3);
    assert_eq!(verdict(&[&new, &new, &new, &new, &old, &failed]), Some((3, vec![])));
}

#[test]
fn a_root_that_a_majority_holds_is_no_failed_attempt() {
    let copied = attempted(&root_of("4+2"), 1);
    let (mut live, copy) = (copied.clone(), after(&copied, 2));
    // The live writer had a later root, and no other writer has promised these devices anything.
    live.advance_to(2);
    live.promised_epoch += 1;
    assert_eq!(verdict(&[&live, &live, &live, &live, &live, &copy]), Some((1, vec![5])));
}

#[test]
fn two_histories_that_could_each_be_read_are_never_chosen_between() {
    for scheme in ["1+1", "1+2", "2+2", "4+2"] {
        let fork = after(&root_of(scheme), 1);
        let (count, left, right) = (fork.topology.devices.len(), after(&fork, 2), after(&fork, 3));
        let roots: Vec<_> = (0..count).map(|id| if id < count / 2 { &left } else { &right }).collect();
        assert_eq!(verdict(&roots), None, "{scheme}");
    }
}

#[test]
fn a_rejected_history_is_no_rival_until_it_moves_on() {
    let fork = after(&root_of("1+2"), 1);
    let (mut kept, rejected) = (after(&fork, 2), after(&fork, 3));
    kept.lineage.reject(rejected.point());
    assert_eq!(verdict(&[&kept, &kept, &rejected]), Some((2, vec![2])));
    assert_eq!(verdict(&[&kept, &kept, &after(&rejected, 4)]), None);
    assert_eq!(verdict(&[&kept, &rejected, &rejected]), None);
}

#[test]
fn roots_of_the_first_release_still_show_a_device_that_a_majority_never_followed() {
    let stripped = |root: &Root| Root::decode(&root.as_of_first_release(), root.pool).unwrap();
    let live = after(&root_of("4+2"), 1);
    let copy = stripped(&after(&after(&live, 2), 3));
    for live in [stripped(&live), live] {
        assert_eq!(verdict(&[&live, &live, &live, &live, &live, &copy]).unwrap().1, [5]);
        assert_eq!(verdict(&[&copy, &copy, &copy, &copy, &live, &live]), Some((0, vec![])));
    }
}

#[test]
fn keeping_a_copy_that_has_moved_on_sets_the_originals_aside() {
    let original = after(&root_of("4+2"), 1);
    let copy = after(&original, 2);
    let kept =
        elect(&[&original, &original, &original, &original, &copy, &copy]).keeping(DeviceId(4)).unwrap();
    assert_eq!(kept.set_aside, [0, 1, 2, 3].map(DeviceId));
    assert!(kept.newest.lineage.rejects(original.point()));
}

#[test]
fn the_half_of_a_mirror_that_was_given_up_is_known_as_such() {
    let mut roots = elect(&[&after(&root_of("1+1"), 1)]);
    roots.discount(&[DeviceId(0)]);
    assert!(roots.is_abandoned);
}

#[test]
fn a_replaced_secret_opens_no_history_that_has_replaced_it() {
    let secret = |text: &str| crate::cipher::Secret::new(text.into()).unwrap();
    let mut fork = after(&root_of("2+2"), 1);
    fork.encrypt(&secret("first"));
    let rekeyed = |writer, text| Root {
        wrapped_key: fork.cipher.wrapped(&secret(text), fork.pool),
        ..after(&fork, writer)
    };
    let stored = |root: &Root| Root::decode(&root.encode().unwrap(), root.pool).unwrap();
    let [stale, same, left, right] =
        [&fork, &after(&fork, 2), &rekeyed(3, "left"), &rekeyed(4, "right")].map(stored);
    let opens = |roots: &[&Root], text, device| {
        let unlocked = elect(roots).unlock(&secret(text));
        unlocked.is_ok_and(|roots| roots.keeping(DeviceId(device)).unwrap().newest.check_unlocked().is_ok())
    };

    let disputed = [&same, &same, &left, &left];
    assert!(opens(&disputed, "first", 0) && opens(&disputed, "left", 2));
    assert!(!opens(&disputed, "first", 2) && !opens(&disputed, "left", 0));
    assert!(!opens(&[&same, &same, &same, &left], "first", 3));
    // Only a device from before the fork still has the first secret.
    assert!(elect(&[&stale, &left, &right]).unlock(&secret("first")).is_err());
}
