//! Feeds `receive` streams that `input` describes. It may refuse them, but must not panic, damage the rows, show
//! half of one, or change anything outside its volume.
//!
//! Checksums would stop nearly all damage at the door, so most streams are framed properly.

use std::sync::LazyLock;

use serde_bytes::ByteBuf;

use super::shape::{Shape, is_at_or_below};
use crate::format::stream::{Attributes, Heading, Position, Record, Source};
use crate::format::v1::rows::Kind as StoredKind;
use crate::fs::stream::StreamWriter;
use crate::fs::{Divider, InodeId, Kind, NewInode, Receiver, Writer};
use crate::pool::{Access, Pool};
use crate::simulation::damage::edit;
use crate::simulation::driver::Driver;
use crate::simulation::observe::assert_consistent;
use crate::simulation::world::{OWNER, World};

const VOLUME: InodeId = InodeId(2);
const PATHS: [&[u8]; 20] = [
    b"",
    b"file",
    b"directory",
    b"directory/file",
    b"new",
    b"new/new",
    b"directory/new",
    b"new/directory",
    b"link",
    b"link/outside",
    b"inner",
    b"inner/file",
    b"inner/new",
    b"..",
    b"../outside",
    b"/outside",
    b".snapshots",
    b".snapshots/base/file",
    b"directory/../../outside",
    b"directory/",
];
const NUMBERS: [u64; 8] = [0, 1, 50, 100, 5000, 1 << 40, i64::MAX as u64, u64::MAX];
const XATTRS: [&[u8]; 4] = [b"user.a", b"system.posix_acl_access", b"system.ecfs.control", b"user.\0"];

/// A volume with a snapshot, a symlink that leads out of it, and another volume within it.
static SAMPLE: LazyLock<World> = LazyLock::new(|| {
    let world = World::small();
    let pool = world.open(Access::Write).unwrap();
    let make = |directory, name: &[u8], kind| {
        let id = pool.fs().create(
            directory,
            Some(name),
            &NewInode { target: b"..", ..NewInode::new(kind, 0o700, OWNER) },
        );
        let id = id.unwrap().0;
        if kind == Kind::File {
            pool.fs().write(id, 0, &[1; 100], Writer::default()).unwrap();
        }
        id
    };
    assert_eq!(make(InodeId::ROOT, b"volume", Kind::Directory), VOLUME);
    make(InodeId::ROOT, b"outside", Kind::File);
    make(VOLUME, b"link", Kind::Symlink);
    let [directory, inner] = [&b"directory"[..], b"inner"].map(|name| make(VOLUME, name, Kind::Directory));
    [VOLUME, directory, inner].into_iter().for_each(|directory| _ = make(directory, b"file", Kind::File));
    [VOLUME, inner]
        .into_iter()
        .for_each(|top| Divider::new(pool.parts()).divide(top, &mut |_| true).unwrap());
    pool.snapshots().take(VOLUME.0, "base", None).unwrap();
    pool.close().unwrap();
    world
});

fn record(&[kind, a, b, c]: &[u8; 4]) -> Record {
    // Low bytes choose what is likely to fit, so that a stream gets some way before it is refused.
    let pick =
        |byte: u8, likely: usize, all: usize| usize::from(byte) % if byte < 200 { likely } else { all };
    let path = |byte| ByteBuf::from(PATHS[pick(byte, 8, PATHS.len())]);
    let number = |byte| NUMBERS[pick(byte, 4, NUMBERS.len())];
    let source = if kind & 16 == 0 { Source::Base(path(b)) } else { Source::New(path(b)) };
    let time = (number(c) as i64, if b == 255 { u32::MAX } else { 0 });
    let size = if kind & 32 == 0 { 0 } else { number(b) + u64::from(b < 200) * 100 };
    let attributes = Attributes {
        permissions: u16::from(c) * 17,
        user: 0,
        group: 0,
        size,
        accessed: time,
        modified: time,
        flags: if c % 8 == 0 { b.into() } else { 0 },
    };
    match kind % 8 {
        0 => Record::Unlink { path: path(a) },
        1 => Record::Link { path: path(a), source },
        2 => {
            let (kind, target) = match c % 4 {
                0 => (StoredKind::Symlink, path(b)),
                1 => (StoredKind::Directory, ByteBuf::new()),
                _ => (StoredKind::File, ByteBuf::new()),
            };
            Record::Make { path: path(a), kind, attributes, created: time, device_number: 0, target }
        }
        3 => Record::Edit { path: path(a), attributes },
        4 => {
            Record::Xattr { name: ByteBuf::from(XATTRS[pick(a, 1, 4)]), value: (b % 2 == 0).then(|| path(c)) }
        }
        5 => Record::Data { offset: number(a), length: b.into() },
        6 => Record::Hole { offset: number(a), length: number(b) },
        _ => Record::Share { offset: number(a), length: number(c), source, source_offset: number(a / 4) },
    }
}

fn stream_of(pool: &Pool, records: &[u8], edits: &[u8]) -> Vec<u8> {
    let (id, base) = pool.snapshots().all(VOLUME.0).unwrap().remove(0);
    let base = Some((base.name.clone(), base.identity(id)));
    let heading =
        Heading { name: "new".into(), identity: 1, taken: (0, 0), base, start: Position::default() };
    let mut stream = Vec::new();
    let mut writer = StreamWriter::new(&mut stream, &heading).unwrap();
    for record in records.as_chunks().0.iter().take(64).map(record) {
        let length = if let Record::Data { length, .. } = record { length as usize } else { 0 };
        writer.write_with(&record, || Ok(vec![2; length])).unwrap();
    }
    writer.finish().unwrap();
    edit(&mut stream, edits);
    stream
}

/// The first byte says whether the rest is a stream as it is, its records, or those and damage to its frames.
/// Returns whether the stream was received.
pub fn received_stream(input: &[u8]) -> bool {
    let [way, rest @ ..] = input else { return false };
    let pool = SAMPLE.copy().open(Access::Write).unwrap();
    let stream = match way % 8 {
        0 => rest.to_vec(),
        1 => stream_of(&pool, &rest[rest.len() / 2..], &rest[..rest.len() / 2]),
        _ => stream_of(&pool, rest, &[]),
    };
    let (before, base) = (Shape::of(&pool, InodeId::ROOT), Shape::of(&pool, VOLUME.within(1)));
    let receiver = Receiver::new(pool.parts());
    let is_received = receiver.receive(VOLUME, None, &mut &stream[..], &mut |_| true).is_ok();
    assert_consistent(&pool);
    receiver.abort(VOLUME.0, &mut |_| true).unwrap();
    let after = Shape::of(&pool, InodeId::ROOT);
    let outside = |shape: &Shape| {
        let is_outside =
            |path: &str| !is_at_or_below(path, "/volume") || is_at_or_below(path, "/volume/inner");
        Vec::from_iter(shape.0.clone().into_iter().filter(|(path, _)| is_outside(path)))
    };
    assert!(outside(&after) == outside(&before), "a stream reached outside its volume");
    assert!(is_received || after == before, "a refused stream left a trace");
    pool.gc().unwrap();
    assert!(Shape::of(&pool, VOLUME.within(1)) == base, "a stream changed a snapshot");
    assert_consistent(&pool);
    is_received
}

#[test]
fn no_stream_does_harm() {
    let mut received = 0;
    for seed in 0..4000 {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut input = vec![0; 1 + 4 * random.usize(1..6)];
        random.fill(&mut input);
        let outcome = std::panic::catch_unwind(|| received_stream(&input));
        received += u32::from(outcome.unwrap_or_else(|_| panic!("seed {seed}: {input:?}")));
    }
    assert!(received > 100, "only {received} streams got to their end");
}
