//! Repair of an elastic policy, by repairers that are run pass by pass against a node on loopback.

use std::net::TcpListener;
use std::path::PathBuf;
use std::time::Instant;

use super::*;
use crate::archive::{ArchiveName, Layout, SegmentSize};
use crate::clock::SystemClock;
use crate::codec::CodeType;
use crate::device::node::{ClusterSecret, Scope};
use crate::device::{Connections, Connector, Directories, Holder, Label, Platform};
use crate::ids::{PolicyId, PoolId};
use crate::object::{Devices, ObjectStore, Topology, each_partition};
use crate::ring::RingDevice;

const POOL: PoolId = PoolId([1; 16]);
const INTERVAL: Duration = Duration::from_secs(30);

/// Archives with their devices' numbers.
type Archives = BTreeSet<(ArchiveName, u16)>;

/// A pool with one elastic policy. One node serves all of it, whatever hosts the devices are said to be on.
struct Cluster {
    top: tempfile::TempDir,
    secret: ClusterSecret,
    roots: Roots,
    repairers: Vec<Repairer>,
}

impl Cluster {
    /// `hosts` has a letter for each device.
    fn new(hosts: &str, widest: &str) -> Self {
        let (top, secret) = (tempfile::tempdir().unwrap(), ClusterSecret::derive(b"secret"));
        let (listener, numbers) = (TcpListener::bind("127.0.0.1:0").unwrap(), 0..hosts.len());
        let directories: Vec<_> = numbers.clone().map(|number| top.path().join(number.to_string())).collect();
        let address = listener.local_addr().unwrap();
        let locations: Vec<_> = numbers.map(|number| format!("ecfs://{address}/{number}")).collect();
        let label = |((number, host), directory): ((u16, char), &PathBuf)| {
            let (id, none) = (DeviceId(number), String::new);
            std::fs::create_dir(directory).unwrap();
            let device = Directories.connect(directory.to_str().unwrap()).unwrap();
            Label { pool: POOL, pool_name: none(), device: id }.write(&*device).unwrap();
            RingDevice {
                id,
                weight: 1,
                region: none(),
                zone: none(),
                host: host.into(),
                disk: id.to_string(),
            }
        };
        let devices: Vec<_> = (0..).zip(hosts.chars()).zip(&directories).map(label).collect();
        let layout = Layout {
            code: CodeType::RsVand,
            scheme: widest.parse().unwrap(),
            segment_size: SegmentSize::DEFAULT,
        };
        let policy = Policy { max_data: Some(20), ..Policy::first(layout, &devices).unwrap() };
        let root = Root::of_new_pool(POOL, String::new(), Topology::of_new_pool(devices, &locations, policy));
        let node = Arc::new(Node::new(&directories, Arc::new(Directories)).unwrap());
        let repairers = node.names().map(|name| Repairer::new(node.clone(), name, secret.clone())).collect();
        let servers_secret = secret.clone();
        std::thread::spawn(move || crate::node::listen(&node, &listener, &servers_secret));
        Self { top, secret, roots: Roots::of_new_pool(root), repairers }
    }

    fn topology(&mut self) -> &mut Topology {
        &mut self.roots.newest.topology
    }

    /// Takes all devices as a mount does, and gives them the root.
    fn as_a_mount<T>(&mut self, work: impl FnOnce(&Arc<Devices>, &Root) -> T) -> T {
        let connections = Connections::new(Holder::new(fastrand::u64(..), true, Scope::Device), None);
        connections.set_secret(Some(self.secret.clone()));
        let platform = Platform::new(Arc::new(connections), Arc::new(SystemClock::start()), 2);
        let locations = Vec::from_iter(self.topology().locations.values().cloned());
        let devices = Devices::discover(&platform, POOL, &locations).unwrap();
        self.roots.claim(&devices).unwrap();
        let outcome = work(&devices, &self.roots.newest);
        devices.release();
        drop((devices, platform));
        // The node hears of the release only later.
        let (node, started) = (&self.repairers[0].node, Instant::now());
        while node.devices.values().any(|served| served.sessions.is_held_whole()) {
            assert!(started.elapsed() < INTERVAL, "the devices are not released");
            std::thread::sleep(Duration::from_millis(5));
        }
        outcome
    }

    /// Stores objects as if only these devices had room.
    fn put_on(&mut self, roomy: &[u16], count: usize) {
        self.as_a_mount(|devices, root| {
            let mut topology = root.topology.clone();
            topology.draining =
                topology.locations.keys().copied().filter(|id| !roomy.contains(&id.0)).collect();
            let store = ObjectStore::new(devices.clone(), topology.clone(), root.promised_epoch, 0);
            store.set_topology(topology);
            for _ in 0..count {
                store.put(PolicyId::DEFAULT, None, |put| put.write(&[7; 9000])).unwrap();
            }
        })
    }

    fn directory(&self, device: u16) -> PathBuf {
        self.top.path().join(device.to_string())
    }

    fn archives(&self) -> Archives {
        let mut found = Archives::new();
        for (number, repairer) in (0..).zip(&self.repairers) {
            let Ok(device) = repairer.node.devices[&repairer.name].device() else { continue };
            each_partition(&*device, &mut |_, names, _| {
                found.extend(names.iter().map(|name| (*name, number)))
            })
            .unwrap();
        }
        found
    }

    fn lose(&self, is_lost: impl Fn(&ArchiveName, u16) -> bool) {
        let lost: Vec<_> =
            self.archives().into_iter().filter(|(name, device)| is_lost(name, *device)).collect();
        assert!(!lost.is_empty());
        for (name, device) in lost {
            std::fs::remove_file(self.directory(device).join(name.path())).unwrap();
        }
    }

    /// Runs passes until no repairer wants another soon.
    fn repair(&mut self) {
        let mut busy = |_| {
            // A partition stays held for a moment after a pass.
            std::thread::sleep(Duration::from_millis(20));
            self.repairers.iter_mut().map(|one| one.pass(INTERVAL)).filter(|rest| *rest < INTERVAL).count()
        };
        assert!((0..5).map(&mut busy).any(|count| count == 0), "repair does not come to rest");
    }

    /// How often partitions would be gone over after the repairers' rest has run out.
    fn due_later(&mut self) -> usize {
        let mut peers = Peers { transport: &self.secret, digests: BTreeMap::new(), was_held: false };
        let due = |repairer: &mut Repairer| {
            repairer.tried.clear();
            let own = repairer.node.devices[&repairer.name].summary().unwrap();
            repairer.due(&own, &self.roots.newest, &mut peers).len()
        };
        self.repairers.iter_mut().map(due).sum()
    }
}

fn names(archives: &Archives) -> Vec<ArchiveName> {
    archives.iter().map(|(name, _)| *name).collect()
}

#[test]
fn whole_objects_stay_where_they_lie_and_are_gone_over_once() {
    let mut cluster = Cluster::new("abcdef", "3+1");
    cluster.put_on(&[2, 3, 4, 5], 6);
    assert_eq!(cluster.due_later(), 0, "objects of full width need no look");
    cluster.put_on(&[0, 1], 1);
    assert_eq!(cluster.due_later(), 2, "two holders look at a narrow object");
    let before = cluster.archives();
    cluster.repair();
    assert_eq!((cluster.archives(), cluster.due_later()), (before, 0));
}

#[test]
fn any_lost_archive_of_a_narrow_or_off_ring_object_is_rebuilt_each_time() {
    let mut cluster = Cluster::new("abcdef", "3+1");
    cluster.put_on(&[2, 3, 4, 5], 2);
    cluster.put_on(&[0, 1, 2], 2);
    cluster.put_on(&[4, 5], 2);
    let expected = names(&cluster.archives());
    for index in [0, 1, 2, 3, 1, 1] {
        cluster.lose(|name, _| name.index == index);
        let left = cluster.archives();
        cluster.repair();
        assert_eq!(names(&cluster.archives()), expected, "index {index}");
        assert!(left.is_subset(&cluster.archives()), "a sound archive was moved");
    }
    assert_eq!(cluster.due_later(), 0);
}

#[test]
fn a_loss_that_another_mended_first_is_not_remembered_as_whole() {
    let mut cluster = Cluster::new("abc", "2+1");
    cluster.put_on(&[0, 1], 1);
    let before = cluster.archives();
    let [(_, survivor), (lost, device)] = Vec::from_iter(before.clone())[..] else { panic!("{before:?}") };
    let (path, secret) = (cluster.directory(device).join(lost.path()), cluster.secret.clone());
    let bytes = std::fs::read(&path).unwrap();
    std::fs::remove_file(&path).unwrap();
    let mut stale = Peers { transport: &secret, digests: BTreeMap::new(), was_held: false };
    stale.holdings(&cluster.roots.newest, (lost.policy, lost.partition));
    std::fs::write(&path, bytes).unwrap();
    let repairer = &mut cluster.repairers[usize::from(survivor)];
    assert!(repairer.go_over(&repairer.node.clone().devices[&survivor.to_string()], &mut stale));
    assert_eq!(repairer.whole.len(), 1);

    std::fs::remove_file(&path).unwrap();
    cluster.repair();
    assert_eq!(names(&cluster.archives()), names(&before));
}

#[test]
fn a_rebuild_keeps_the_caps_or_waits() {
    let mut cluster = Cluster::new("aabbcc", "2+1");
    cluster.put_on(&[0, 2, 4], 6);
    let expected = names(&cluster.archives());
    cluster.lose(|_, device| device == 4);
    let left = cluster.archives();
    // Only the hosts that have an archive of each object can take another.
    let on_c = [4, 5].map(|device| cluster.directory(device));
    on_c.iter().for_each(|directory| std::fs::rename(directory, directory.with_extension("away")).unwrap());
    cluster.repair();
    assert_eq!(cluster.archives(), left);

    on_c.iter().for_each(|directory| std::fs::rename(directory.with_extension("away"), directory).unwrap());
    cluster.repair();
    assert_eq!(names(&cluster.archives()), expected);
    assert!(cluster.archives().difference(&left).all(|(_, device)| *device >= 4));
}

#[test]
fn the_caps_are_not_exceeded_as_a_last_resort() {
    let mut cluster = Cluster::new("aaabbbc", "3+2");
    cluster.put_on(&[0, 1, 3, 4, 6], 4);
    cluster.lose(|_, device| device == 0);
    let left = cluster.archives();
    std::fs::rename(cluster.directory(6), cluster.top.path().join("away")).unwrap();
    cluster.repair();
    let mut on_a_host = BTreeMap::<_, usize>::new();
    cluster
        .archives()
        .iter()
        .for_each(|(name, device)| *on_a_host.entry((name.object, device / 3)).or_default() += 1);
    assert_eq!(Vec::from_iter(on_a_host.into_values()), [2; 8], "{left:?}");
}

#[test]
fn what_an_absent_device_may_have_is_not_rebuilt_elsewhere() {
    let mut cluster = Cluster::new("abcdef", "3+1");
    cluster.put_on(&[0, 1, 2], 6);
    std::fs::rename(cluster.directory(0), cluster.top.path().join("away")).unwrap();
    let left = cluster.archives();
    cluster.repair();
    assert_eq!((left.len(), cluster.archives()), (12, left));
}

#[test]
fn nothing_is_rebuilt_on_an_avoided_device() {
    let mut cluster = Cluster::new("abcdef", "3+1");
    cluster.topology().default_policy.avoided = [0, 1].map(DeviceId).into();
    cluster.put_on(&[2, 3, 4], 6);
    let expected = names(&cluster.archives());
    cluster.lose(|_, device| device == 2);
    cluster.repair();
    assert_eq!(names(&cluster.archives()), expected);
    assert!(cluster.archives().iter().all(|(_, device)| *device >= 2));
}

#[test]
fn data_that_is_wider_than_its_policy_has_become_is_rebuilt() {
    let mut cluster = Cluster::new("abcde", "4+1");
    cluster.put_on(&[0, 1, 2, 3, 4], 2);
    let (expected, topology) = (names(&cluster.archives()), cluster.topology());
    let policy = &mut topology.default_policy;
    policy.layout = policy.layout_on(3).unwrap();
    policy.ring = policy.ring.resized(&topology.devices, 3).unwrap().into();
    cluster.as_a_mount(|_, _| ());
    for index in [0, 3] {
        cluster.lose(|name, _| name.index == index);
        cluster.repair();
        assert_eq!(names(&cluster.archives()), expected, "index {index}");
    }
}

#[test]
fn archives_of_a_policy_that_is_gone_are_left_alone() {
    let mut cluster = Cluster::new("abc", "2+1");
    cluster.put_on(&[0, 1, 2], 2);
    let topology = cluster.topology();
    topology.metadata_policy = topology.add_policy(topology.default_policy.clone());
    assert!(topology.remove_policy(PolicyId::DEFAULT));
    cluster.as_a_mount(|_, _| ());
    cluster.lose(|name, _| name.index == 0);
    let left = cluster.archives();
    cluster.repair();
    assert_eq!((cluster.archives(), cluster.due_later()), (left, 0));
}
