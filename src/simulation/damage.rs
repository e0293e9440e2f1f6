//! Feeds every parser of stored bytes with damage that `input` describes. Errors are fine here;
//! a panic, a hang or a huge allocation is not.
//!
//! Checksums would keep nearly all damage from the parsers, so most cases put them right afterwards.

use std::collections::BTreeSet;
use std::ops::ControlFlow;
use std::sync::{Arc, LazyLock};

use fastrand::Rng;
use twox_hash::XxHash3_64;

use super::disk::{File, Node};
use super::model::Model;
use super::observe::Observed;
use super::operation::{Operation, XATTR};
use super::world::{Features, OWNER, World};
use crate::admin::FileName;
use crate::admin::PolicyAdmin;
use crate::archive::{ArchiveName, FOOTER_BYTES, Footer, Layout};
use crate::codec::{CodeType, Scheme};
use crate::config::{PoolFile, SwiftPolicy};
use crate::fs::namespace::ROOT_VOLUME;
use crate::fs::{
    Divider, History, InodeId, Kind, NewInode, RenameMode, Rollback, Sender, Sending, Volumes, Writer,
    XattrMode,
};
use crate::fuse::MountOptions;
use crate::ids::PolicyId;
use crate::maintenance::Task;
use crate::meta::{Direction, Roots};
use crate::object::Compression;
use crate::pool::{Access, Pool};
use crate::simulation::driver::Driver;

const SAMPLE_INODES: u64 = 12;

/// A crashed pool with stored packs, checkpoints, and a journal that holds data.
pub(super) static SAMPLE: LazyLock<World> = LazyLock::new(|| {
    let layout = Layout {
        code: CodeType::RsVand,
        scheme: Scheme::new(2, 1).unwrap(),
        segment_size: 9000.try_into().unwrap(),
    };
    // No encryption, which would reject the damage that gets past the checksums.
    let features = Features { compression: Compression::Zstd, encrypts: false };
    let world = World::with_pool(1, &[8 << 20; 3], layout, features, 0);
    let pool = world.open(Access::Write).unwrap();
    let (mut model, mut random) = (Model::empty(), Rng::with_seed(1));
    for step in 0..90 {
        if step == 20 {
            let top =
                pool.fs().create(InodeId::ROOT, Some(b"v"), &NewInode::new(Kind::Directory, 0o700, OWNER));
            Divider::new(pool.parts()).divide(top.unwrap().0, &mut |_| true).unwrap();
            model = Observed::of(&pool).unwrap().model;
        }
        let mut operation = if step == 40 {
            Operation::TakeSnapshot { volume: InodeId::ROOT, name: "s".into() }
        } else {
            Operation::draw(&model, true, &mut random)
        };
        if let Ok(made) = operation.perform(&pool) {
            model = model.after(&operation, made.unwrap_or(InodeId(0))).unwrap().pruned(&BTreeSet::new());
        }
        if step == 70 {
            pool.gc().unwrap();
        } else if step % 5 == 4 {
            pool.fs().sync().unwrap();
        }
    }
    world.copy()
});

/// Each four bytes of `edits` are a position, a way to change what is there, and a value.
pub(super) fn edit(bytes: &mut Vec<u8>, edits: &[u8]) {
    for &[low, high, way, value] in edits.as_chunks().0.iter().take(32) {
        let at = usize::from(u16::from_le_bytes([low, high])) % (bytes.len() + 1);
        match way % 8 {
            0 => bytes.insert(at, value),
            // The longest number that the encoding has.
            1 => drop(bytes.splice(at..bytes.len().min(at + 1), [0xff; 9].into_iter().chain([value % 2]))),
            2 => drop(bytes.drain(at..bytes.len().min(at + usize::from(value)))),
            _ => bytes.get_mut(at).into_iter().for_each(|byte| *byte = value),
        }
    }
}

/// Edits the payload of the record at the start of `bytes`, and makes its envelope fit again.
fn edit_record(bytes: &mut Vec<u8>, edits: &[u8]) {
    let Some(length) =
        bytes.get(10..14).map(|length| u32::from_le_bytes(length.try_into().unwrap()) as usize)
    else {
        return;
    };
    let Some(mut payload) = bytes.get(14..14 + length).map(<[u8]>::to_vec) else { return };
    edit(&mut payload, edits);
    let mut record = [&bytes[..10], &(payload.len() as u32).to_le_bytes(), &payload].concat();
    record.extend(XxHash3_64::oneshot(&record).to_le_bytes());
    bytes.splice(..record.len().min(bytes.len()), record);
}

/// Changes the files whose paths have `part`, on the first `drives` drives.
fn edit_files(world: &World, drives: usize, part: &str, change: impl Fn(&mut Vec<u8>)) {
    for drive in world.machine().drives.iter_mut().take(drives) {
        for (_, node) in drive.disk.names.iter().filter(|(path, _)| path.contains(part)) {
            if let Node::File(number) = node {
                change(Arc::make_mut(&mut drive.disk.files.get_mut(number).unwrap().visible));
            }
        }
    }
}

fn edit_checkpoint(world: &World, edits: &[u8]) {
    let pool = world.open(Access::Write).unwrap();
    let (objects, mut root) =
        (&pool.parts().objects, Roots::read(&pool.parts().objects.devices).unwrap().newest);
    let last = root.checkpoints.last_mut().unwrap();
    let mut record = Vec::new();
    objects.read(last, 0..last.length as usize, &mut record).unwrap();
    edit_record(&mut record, edits);
    *last = objects.put(last.policy, None, |put| put.write(&record)).unwrap().info;
    root.publish(&objects.devices, &root.topology).unwrap();
}

/// Each six bytes pick a row and edit its key or its value.
fn edit_rows(world: &World, edits: &[u8]) {
    let pool = world.open(Access::Write).unwrap();
    let _ = pool.parts().namespace.damage(&mut |transaction| {
        let mut rows = Vec::new();
        let mut collect = |key: &[u8], value: &[u8]| {
            rows.push([key.to_vec(), value.to_vec()]);
            ControlFlow::Continue(())
        };
        transaction.scan(&[], &[0xff], Direction::Ascending, &mut collect).unwrap();
        for [row, side, one_edit @ ..] in edits.as_chunks::<6>().0.iter().take(16) {
            let number = usize::from(*row) % rows.len();
            let row = &mut rows[number];
            transaction.delete(row[0][..].into());
            edit(&mut row[usize::from(side % 4 > 0)], one_edit);
            transaction.put(row[0][..].into(), row[1].clone());
        }
        true
    });
    let _ = pool.fs().sync();
}

/// Damages a health record that has reputations, a schedule and a flaw, and has the pool use it.
fn edit_health_record(pool: &Pool, edits: &[u8]) {
    let inventory = &pool.parts().objects.devices.inventory;
    pool.heal_now(Task::Scrub, &mut |_| true).unwrap();
    let place = inventory.places(pool.parts().catalog.checkpoints()[0].id)[0];
    inventory.mark_damaged(place.device, place.name);
    let mut record = pool.maintenance().health_record.encode();
    edit_record(&mut record, edits);
    pool.maintenance().health_record.restore(&record);
    let _ = (pool.status(), pool.heal_step());
}

/// The first byte picks a kind of stored structure, and the rest says how to damage it.
pub fn stored_pool(input: &[u8]) {
    let [kind, choice, edits @ ..] = input else { return };
    let (world, drives) = (SAMPLE.copy(), usize::from(choice % 3) + 1);
    match kind % 13 {
        0 => edit_files(
            &world,
            drives,
            ["label", "root", "journal", ".data"][usize::from(choice / 64)],
            |bytes| edit(bytes, edits),
        ),
        1 => edit(Arc::make_mut(&mut world.machine().index.visible), edits),
        2 => edit_files(&world, drives, "label", |bytes| edit_record(bytes, edits)),
        3 | 4 => edit_files(&world, drives, "root", |bytes| edit_record(bytes, edits)),
        5 => edit_files(&world, drives, "journal", |bytes| {
            let starts: Vec<_> =
                (0..bytes.len()).step_by(4096).filter(|&at| bytes[at..].starts_with(b"ECFS")).collect();
            let mut from_batch = bytes.split_off(starts[usize::from(choice / 4) % starts.len()]);
            edit_record(&mut from_batch, edits);
            bytes.extend(from_batch);
        }),
        6 => edit_files(&world, drives, ".data", |bytes| {
            // A footer is read only after a bad block.
            bytes[0] ^= 1;
            let mut footer = bytes.split_off(bytes.len() - FOOTER_BYTES);
            edit_record(&mut footer, edits);
            bytes.extend(footer);
        }),
        7 => edit_checkpoint(&world, edits),
        // The health record is damaged once the pool is open.
        8 => {}
        _ => edit_rows(&world, edits),
    }
    if kind % 13 != 1 && choice & 32 != 0 {
        world.machine().index = File::default();
    }
    let Ok(pool) = world.open(Access::Write) else { return };
    if kind % 13 == 8 {
        edit_health_record(&pool, edits);
    }
    let _ = (pool.status(), pool.check(&mut |_| true));
    (1..=SAMPLE_INODES).for_each(|id| use_inode(&pool, InodeId(id), edits));
    (1..=SAMPLE_INODES).for_each(|id| use_inode(&pool, InodeId(InodeId::SNAPSHOTS.0 + id), edits));
    let _ =
        (pool.snapshots().list(ROOT_VOLUME), pool.parts().namespace.policies_in_use(), pool.migrate_step());
    let _ = PolicyAdmin::of(&pool).set(&FileName::Inode(1), "default", true, true, &mut |_| true);
    let _ = pool.take_snapshot("new");
    use_volumes(&pool, choice & 8 != 0);
    let _ = pool.delete_snapshot("s");
    let _ = crate::admin::export(&pool, &[], &mut |_| Ok(()));
    let _ =
        pool.heal_now(if choice & 16 == 0 { Task::Scrub } else { Task::Audit { stripes: 9 } }, &mut |_| true);
    let _ = (pool.gc(), pool.check(&mut |_| true), pool.parts().close());
}

/// Damaged rows can make a directory its own entry, so the long work is stopped as a user would stop it.
fn use_volumes(pool: &Pool, is_whole: bool) {
    let (parts, mut calls) = (pool.parts(), 0);
    let mut goes_on = |_| {
        calls += 1;
        calls < 1000
    };
    let _ = (Volumes::new(parts).list(), History::new(parts).diff(ROOT_VOLUME, "s", None));
    let sending = Sending { name: "new".into(), base: (!is_whole).then(|| "s".into()), start: None };
    let _ = Sender::new(parts).send(ROOT_VOLUME, &sending, &mut &mut vec![0; 1 << 20][..]);
    let paths = if is_whole { Vec::new() } else { vec![b"a".to_vec()] };
    let _ = Rollback::new(parts).roll_back(ROOT_VOLUME, "s", &paths, &mut goes_on);
    let _ = pool.maintenance().finisher.finish(&mut goes_on);
}

fn use_inode(pool: &Pool, id: InodeId, acl: &[u8]) {
    let _ = (
        pool.fs().read(id, 0, 200_000),
        pool.fs().seek_data(id, 1),
        pool.fs().seek_hole(id, 0),
        pool.parts().reader.objects_of(id),
    );
    let _ = (pool.fs().xattr_names(id), pool.fs().xattr(id, XATTR), pool.fs().symlink_target(id));
    let _ = pool.fs().set_xattr(
        id,
        b"system.posix_acl_access",
        &[&[2, 0, 0, 0], acl].concat(),
        XattrMode::Any,
        |_| true,
    );
    let _ = (
        pool.fs().write(id, 1000, b"new", Writer::default()),
        pool.fs().clone_range((id, 0), (id, 90_000), 50_000),
    );
    for entry in pool.fs().list(id, 0, 100).unwrap_or_default() {
        let _ = match entry.position % 3 {
            0 => pool.fs().rename(
                (id, &entry.name),
                (entry.id, b"moved"),
                RenameMode::Move { may_replace: true, whiteout: None },
            ),
            1 => pool.fs().unlink(id, &entry.name),
            _ => pool.fs().lookup(id, &entry.name).map(drop),
        };
    }
}

/// Parses `input` as each kind of text that has no checksum: pool files, swift.conf, mount options and file
/// names.
pub fn text(input: &[u8]) {
    let _ = (
        PoolFile::parse("/pool.toml".into(), input),
        Footer::decode(input),
        SwiftPolicy::parse_all(input, 3),
    );
    let lines: Vec<String> = String::from_utf8_lossy(input).lines().map(String::from).collect();
    let _ = MountOptions::parse(&lines);
    for archive in ArchiveName::parse_listing((PolicyId(0), 0), &lines) {
        assert!(lines.contains(&archive.file_name()));
    }
}

#[test]
fn no_damage_to_a_stored_structure_panics() {
    for seed in 0..3000 {
        let mut random = Rng::with_seed(seed);
        let mut input = vec![0; random.usize(8..40)];
        random.fill(&mut input);
        assert!(std::panic::catch_unwind(|| stored_pool(&input)).is_ok(), "seed {seed}: {input:?}");
    }
}

#[test]
fn no_damage_to_a_pool_file_an_option_or_a_name_panics() {
    let samples = [
        "version = 1\nid = \"000102030405060708090a0b0c0d0e0f\"\nscheme = \"4+2\"\ncache_size = \"1M\"\ndevices = [\"a\", \"ecfs://h:1/n\", \"s3://b/p?endpoint=http://h&capacity=1T\"]\n",
        "[DEFAULT]\nk=4\n[storage-policy:1]\nname=a%%\npolicy_type=erasure_coding\nec_type=flat_xor_hd_3\nec_num_data_fragments=%(k)s\nec_num_parity_fragments: 4 ;m\n",
        "ro,cache_size=1.5G,x-systemd.automount",
        "1.000001_1#0#d.data\n1.000002_1#1.data\n1.000002_1.durable",
    ];
    for seed in 0..30_000 {
        let mut random = Rng::with_seed(seed);
        let mut input = random.choice(samples).unwrap().as_bytes().to_vec();
        edit(&mut input, &random.u64(..).to_le_bytes());
        assert!(std::panic::catch_unwind(|| text(&input)).is_ok(), "seed {seed}: {input:?}");
    }
}
