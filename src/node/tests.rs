//! A node's sessions, fence and limits, through its requests.

use std::net::TcpListener;
use std::sync::Arc;

use rustix::process::{Resource, Rlimit};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::answer::answer;
use super::*;
use crate::archive::{Layout, SegmentSize};
use crate::codec::CodeType;
use crate::device::node::wire::{Call, Change, Fault, IDLE_LIMIT, Operation};
use crate::device::node::{ClusterSecret, Scope};
use crate::device::{Connections, Directories, Holder, Label, Platform};
use crate::ids::{DeviceId, PolicyId, PoolId};
use crate::meta::Roots;
use crate::object::Devices;
use crate::ring::RingDevice;

const PARTITION: Scope = Scope::Partition(PolicyId(0), 5);

/// A node that serves `a` and `b`, beside a file `outside`.
struct Rig {
    top: tempfile::TempDir,
    node: Arc<Node>,
    last_number: std::cell::Cell<u64>,
}

impl Rig {
    fn new() -> Self {
        let top = tempfile::tempdir().unwrap();
        let directories = ["a", "b"].map(|name| top.path().join(name));
        directories.iter().for_each(|directory| std::fs::create_dir(directory).unwrap());
        std::fs::write(top.path().join("outside"), "private").unwrap();
        Self {
            node: Node::new(&directories, Arc::new(Directories)).unwrap().into(),
            top,
            last_number: 0.into(),
        }
    }

    fn ask(&self, session: Option<u64>, epoch: u32, operation: Operation) -> Result<Vec<u8>, Fault> {
        answer(&self.node.devices["a"], 0, Call { session, epoch, operation }, b"body").map(Vec::from)
    }

    fn open(&self, holder: u64, scope: Scope, epoch: u32) -> Result<u64, Fault> {
        Ok(serde_json::from_slice(&self.ask(None, epoch, Operation::Open { holder, scope })?).unwrap())
    }

    /// Makes a change, and returns its number.
    fn change(&self, session: u64, epoch: u32, change: Change) -> Result<u64, Fault> {
        let number = self.last_number.replace(self.last_number.get() + 1);
        self.ask(Some(session), epoch, Operation::Change { number, change }).map(|_| number)
    }

    /// Starts the node on loopback. Returns connections to it, and the locations of its devices.
    fn listen(&self) -> (Connections, [String; 2]) {
        let (listener, secret) =
            (TcpListener::bind("127.0.0.1:0").unwrap(), ClusterSecret::derive(b"secret"));
        let locations = ["a", "b"].map(|name| format!("ecfs://{}/{name}", listener.local_addr().unwrap()));
        let connections = Connections::new(Holder::new(1, true, Scope::Device), None);
        connections.set_secret(Some(secret.clone()));
        let node = self.node.clone();
        std::thread::spawn(move || listen(&node, &listener, &secret));
        (connections, locations)
    }

    /// All that the node answers before it closes the connection, and how long that took on a simulated
    /// clock.
    fn hear(&self, request: &str) -> (String, std::time::Duration) {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build();
        runtime.unwrap().block_on(async {
            let ((mut client, server), started) = (tokio::io::duplex(8 << 20), tokio::time::Instant::now());
            client.write_all(request.as_bytes()).await.unwrap();
            let _ = serve_http(&self.node, 0, server).await;
            let mut heard = String::new();
            client.read_to_string(&mut heard).await.unwrap();
            (heard, started.elapsed())
        })
    }
}

fn create(path: &str) -> Change {
    Change::Create { path: path.into() }
}

#[track_caller]
fn assert_refused<T: std::fmt::Debug>(outcome: Result<T, Fault>, words: &str) {
    assert!(matches!(&outcome, Err(Fault::Refused(reason)) if reason.contains(words)), "{outcome:?}");
}

#[test]
fn no_path_leads_out_of_a_device() {
    let rig = Rig::new();
    let (session, outside) = (rig.open(1, Scope::Device, 0).unwrap(), rig.top.path().join("outside"));
    std::os::unix::fs::symlink("..", rig.top.path().join("a/up")).unwrap();
    std::os::unix::fs::symlink("../outside", rig.top.path().join("a/link")).unwrap();
    let read = |path: &str| Operation::Read { path: path.into(), position: 0, length: 9, is_uncached: false };
    for path in
        ["../outside", outside.to_str().unwrap(), "x/../../outside", "up/outside", "..", "x\0", "x//y"]
    {
        assert_refused(rig.ask(None, 0, read(path)), "not inside");
        assert_refused(rig.ask(None, 0, Operation::List { path: path.into(), after: None }), "not inside");
        for change in [
            create(path),
            Change::Remove { path: path.into() },
            Change::Rename { from: "link".into(), to: path.into() },
            Change::Rename { from: path.into(), to: "taken".into() },
        ] {
            assert_refused(rig.change(session, 0, change), "not inside");
        }
    }
    assert_refused(rig.ask(None, 0, Operation::ListBelow { path: "up".into(), after: None }), "not inside");
    assert!(rig.ask(None, 0, read("link")).is_err() && rig.change(session, 0, create("link")).is_err());
    assert_eq!(std::fs::read(outside).unwrap(), b"private");
}

#[test]
fn a_change_that_is_repeated_is_made_once() {
    let rig = Rig::new();
    let session = rig.open(1, Scope::Device, 0).unwrap();
    let file = rig.change(session, 0, create("file")).unwrap();
    rig.change(session, 0, Change::Write { file, position: 0, syncs: true }).unwrap();
    let repeat = || rig.ask(Some(session), 0, Operation::Change { number: file, change: create("file") });
    repeat().unwrap();
    (0..5000).for_each(|_| drop(rig.change(session, 0, Change::Close { file })));
    assert_refused(repeat(), "too old");
    assert_eq!(std::fs::read(rig.top.path().join("a/file")).unwrap(), b"body");
}

#[test]
fn one_process_holds_a_device_and_repair_gives_way_to_it() {
    let rig = Rig::new();
    let repair = rig.open(1, PARTITION, 0).unwrap();
    assert_eq!(rig.open(2, PARTITION, 0), Err(Fault::InUse));
    rig.open(2, Scope::Partition(PolicyId(0), 6), 0).unwrap();
    for path in ["root", "journal/1-1", "objects-0/55/file"] {
        assert_refused(rig.change(repair, 0, create(path)), "partition");
    }
    rig.change(repair, 0, Change::MakeDirectory { path: "objects-0".into() }).unwrap();

    let first = rig.open(3, Scope::Device, 0).unwrap();
    assert_eq!(rig.change(repair, 0, create("staging/file")), Err(Fault::SessionEnded));
    assert_eq!([rig.open(1, PARTITION, 9), rig.open(4, Scope::Device, 0)], [const { Err(Fault::InUse) }; 2]);
    let file = rig.change(first, 0, create("file")).unwrap();
    rig.node.devices["a"].sessions.note_closed(0);
    let second = rig.open(4, Scope::Device, 0).unwrap();
    let sync = Change::Write { file, position: 0, syncs: true };
    assert_eq!(rig.change(first, 0, sync.clone()), Err(Fault::SessionEnded));
    assert_refused(rig.change(second, 0, sync), "not open");
}

#[test]
fn mounts_that_share_a_database_keep_out_all_others() {
    let rig = Rig::new();
    let sessions = [1, 2].map(|holder| rig.open(holder, Scope::Shared, 0).unwrap());
    assert_eq!([rig.open(3, Scope::Device, 0), rig.open(3, PARTITION, 0)], [const { Err(Fault::InUse) }; 2]);
    assert!(sessions.iter().all(|session| rig.change(*session, 0, create("file")).is_ok()));
    rig.node.devices["a"].sessions.note_closed(0);
    rig.open(3, Scope::Device, 0).unwrap();
    assert_eq!(rig.open(1, Scope::Shared, 0), Err(Fault::InUse));
}

#[test]
fn a_directory_that_goes_and_comes_back_is_served_again() {
    let rig = Rig::new();
    let (home, away) = (rig.top.path().join("a"), rig.top.path().join("away"));
    rig.open(1, Scope::Device, 0).unwrap();
    std::fs::rename(&home, &away).unwrap();
    assert_eq!(rig.open(1, Scope::Device, 0), Err(Fault::NotFound));
    std::fs::rename(&away, &home).unwrap();
    rig.open(1, Scope::Device, 0).unwrap();
}

#[test]
fn a_writer_with_an_older_epoch_is_refused_also_after_a_restart() {
    let mut rig = Rig::new();
    let ((connections, locations), pool) = (rig.listen(), PoolId([1; 16]));
    let label = |(number, location): (u16, &String)| {
        let (id, none) = (DeviceId(number), String::new);
        Label { pool, pool_name: none(), device: id }
            .write(&*connections.connect(location).unwrap())
            .unwrap();
        RingDevice { id, weight: 1, region: none(), zone: none(), host: none(), disk: none() }
    };
    let layout =
        Layout { code: CodeType::RsVand, scheme: "1+1".parse().unwrap(), segment_size: SegmentSize::DEFAULT };
    let root = crate::admin::first_root(
        pool,
        String::new(),
        (0..).zip(&locations).map(label).collect(),
        &locations,
        layout,
    );
    let clock = Arc::new(crate::clock::SystemClock::start());
    let platform = Platform::new(Arc::new(connections), clock, 0);
    let (mut roots, devices) =
        (Roots::of_new_pool(root.unwrap()), Devices::discover(&platform, pool, &locations).unwrap());
    (0..2).for_each(|_| roots.claim(&devices).unwrap());
    platform.connector.set_epoch(1);
    let removal =
        crate::object::Round::write_one(&devices, devices.slot_of(DeviceId(0)).unwrap(), |connection| {
            connection.device.remove("root")
        });
    assert!(matches!(removal, Err(DeviceError::Superseded)));

    let directory = rig.top.path().join("restarted/a");
    std::fs::create_dir_all(&directory).unwrap();
    for name in ["label", "root"] {
        std::fs::copy(rig.top.path().join("a").join(name), directory.join(name)).unwrap();
    }
    rig.node = Node::new(&[directory], Arc::new(Directories)).unwrap().into();
    assert_eq!(rig.open(1, Scope::Device, 1), Err(Fault::Superseded));
    let session = rig.open(1, Scope::Device, 0).unwrap();
    assert_eq!(
        [0, 1].map(|epoch| rig.change(session, epoch, create("file"))),
        [const { Err(Fault::Superseded) }; 2]
    );
    rig.change(session, 2, create("file")).unwrap();
}

#[test]
fn large_files_and_long_listings_go_in_pieces() {
    let rig = Rig::new();
    let (connections, [location, _]) = rig.listen();
    let device = connections.connect(&location).unwrap();
    assert!(matches!(connections.connect(&location), Err(DeviceError::InUse)));
    let bytes: Vec<u8> = std::iter::repeat_with(|| fastrand::u8(..)).take(9 << 20).collect();
    device.replace_file("large", &bytes).unwrap();
    assert!(device.read_file("large", 1 << 30).unwrap() == bytes);

    let mut expected = Vec::new();
    for (directory, names) in [("1", 7), ("10", 0), ("2", 20), ("3", 1)] {
        std::fs::create_dir_all(rig.top.path().join("a/top").join(directory)).unwrap();
        expected.extend((10..10 + names).map(|name| format!("{directory}/{name}")));
    }
    expected.iter().for_each(|path| std::fs::write(rig.top.path().join("a/top").join(path), "").unwrap());
    std::fs::write(rig.top.path().join("a/top/11"), "not a directory").unwrap();
    let mut listed = Vec::new();
    let outcome = device.list_below("top", &mut |directory, name| listed.push(format!("{directory}/{name}")));
    assert!(matches!(outcome, Err(DeviceError::Io(_))));
    assert_eq!((listed, device.list("top/2").unwrap().len()), (expected, 20));
}

#[test]
fn a_file_without_its_footer_is_not_committed() {
    let rig = Rig::new();
    let session = rig.open(1, Scope::Device, 0).unwrap();
    std::fs::create_dir_all(rig.top.path().join("a/objects-0/5")).unwrap();
    rig.change(session, 0, create("temporary")).unwrap();
    let commit = Change::Rename { from: "temporary".into(), to: "objects-0/5/1.000001_1#0#d.data".into() };
    assert!(matches!(rig.change(session, 0, commit), Err(Fault::Io(reason)) if reason.contains("footer")));
}

#[test]
fn requests_past_the_limits_of_size_and_count_are_refused() {
    let rig = Rig::new();
    let session = rig.open(1, Scope::Device, 0).unwrap();
    let read = Operation::Read { path: "file".into(), position: 0, length: 5 << 20, is_uncached: false };
    assert_refused(rig.ask(None, 0, read), "4 MiB");
    assert_refused(rig.ask(None, 0, Operation::Change { number: 0, change: create("file") }), "session");
    let file = rig.change(session, 0, create("file")).unwrap();
    assert_refused(rig.change(session, 0, Change::Write { file, position: 1 << 30, syncs: false }), "1 GiB");
    let files = rustix::process::getrlimit(Resource::Nofile);
    rustix::process::setrlimit(Resource::Nofile, Rlimit { current: files.maximum, ..files }).unwrap();
    assert_eq!((0..2000).take_while(|_| rig.change(session, 0, create("file")).is_ok()).count(), 1023);

    let turns: Vec<_> = (0..999).map_while(|_| rig.node.devices["a"].take_turn().ok()).collect();
    assert_refused(rig.ask(None, 0, Operation::State), "too many requests");
    assert!(turns.len() == 128 && rig.node.devices["b"].take_turn().is_ok());

    let rig = Rig::new();
    assert_eq!(
        (0..99).take_while(|&number| rig.open(1, Scope::Partition(PolicyId(0), number), 0).is_ok()).count(),
        64
    );
    let post = |route: &str, headers: &str| rig.hear(&format!("POST {route} HTTP/1.1\r\n{headers}\r\n")).0;
    let state = "ecfs-call: {\"epoch\":0,\"operation\":\"state\"}\r\n";
    for (heard, words) in [
        (post("/v1/devices/a", state), "free_bytes"),
        (post("/v2/devices/a", state), "only POST /v1/devices/NAME"),
        (post("/v1/devices/../a", state), "serves only a, b"),
        (post("/v1/devices/a", "content-length: 5000000\r\n"), "at most 4 MiB"),
        (post("/v1/devices/a", "transfer-encoding: chunked\r\n"), "stated length"),
        (post("/v1/devices/a", &format!("ecfs-call: {}\r\n", "9".repeat(3000))), "at most 2 KiB"),
        (post("/v1/devices/a", &format!("filler: {}\r\n", "9".repeat(1 << 20))), "431"),
        (post("/v1/devices/a", &"filler: 9\r\n".repeat(17)), "431"),
    ] {
        assert!(heard.contains(words), "{words}: {heard}");
    }
}

#[test]
fn a_request_that_never_ends_is_cut_off() {
    for request in ["", "POST /v1/dev", "POST /v1/devices/a HTTP/1.1\r\ncontent-length: 9\r\n\r\nsome"] {
        let (heard, took) = Rig::new().hear(request);
        assert_eq!((&*heard, took.as_secs()), ("", IDLE_LIMIT.as_secs()));
    }
}
