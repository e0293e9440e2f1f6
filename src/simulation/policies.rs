//! Changes of policy that meet each other, at moments that the random runs do not reach.

use super::snapshots::make;
use super::world::{Features, OWNER, World};
use crate::admin::PolicyAdmin;
use crate::archive::{Layout, SegmentSize};
use crate::codec::CodeType;
use crate::config::NewPolicy;
use crate::fs::{FsError, InodeId, Kind, NewInode, PolicyChange};
use crate::ids::PolicyId;
use crate::object::Compression;
use crate::pool::{Access, Pool};
use crate::simulation::driver::Driver;

pub const WEAK: PolicyId = PolicyId(1);

/// A pool whose default policy is 1+2, and whose policy `WEAK` is 2+1.
pub fn pool(features: Features) -> (World, Pool) {
    let layout = |scheme: &str| Layout {
        code: CodeType::RsVand,
        scheme: scheme.parse().unwrap(),
        segment_size: SegmentSize::DEFAULT,
    };
    let world = World::with_pool(1, &[64 << 20; 3], layout("1+2"), features, 0);
    let pool = world.open(Access::Write).unwrap();
    let (name, devices) = ("weak".into(), Vec::new());
    let weak = NewPolicy {
        is_elastic: false,
        name,
        layout: layout("2+1"),
        compression: None,
        repair_threshold: None,
        devices,
        is_deprecated: false,
    };
    PolicyAdmin::of(&pool).add(&weak).unwrap();
    (world, pool)
}

fn change_to(policy: PolicyId, overrides: bool) -> PolicyChange {
    PolicyChange { policy, migrates: true, overrides }
}

fn make_directory(pool: &Pool) -> InodeId {
    pool.fs().create(InodeId::ROOT, Some(b"inner"), &NewInode::new(Kind::Directory, 0o700, OWNER)).unwrap().0
}

#[test]
fn a_file_that_gets_a_stronger_policy_during_a_migration_to_a_weaker_one_is_not_weakened() {
    let (_, pool) = pool(Features::default());
    let inner = make_directory(&pool);
    let (first, second) = (make(&pool, "first", 1000), make(&pool, "second", 1000));
    let (weaken, keep) = (change_to(WEAK, false), change_to(PolicyId::DEFAULT, false));
    pool.maintenance().migrator.changes().begin(InodeId::ROOT, weaken).unwrap();
    let mut has_interfered = false;
    let mut interfere = |_: &_, new_bytes| {
        if new_bytes > 0 && !std::mem::replace(&mut has_interfered, true) {
            pool.fs().link(second, inner, b"second").and(pool.fs().unlink(InodeId::ROOT, b"second")).unwrap();
            let keep = PolicyChange { migrates: false, ..keep };
            pool.maintenance().migrator.changes().begin(inner, keep).unwrap();
            pool.maintenance().migrator.changes().finish(inner, keep, &mut |_, _| true).unwrap();
        }
        true
    };
    pool.maintenance().migrator.changes().finish(InodeId::ROOT, weaken, &mut interfere).unwrap();
    assert_eq!(
        [first, second].map(|id| pool.parts().reader.objects_of(id).unwrap()[0].policy),
        [WEAK, PolicyId::DEFAULT]
    );
}

#[test]
fn no_policy_is_accepted_that_an_unfinished_change_above_would_undo() {
    let (_, pool) = pool(Features::default());
    let (inner, keep) = (make_directory(&pool), change_to(PolicyId::DEFAULT, false));
    pool.maintenance().migrator.changes().begin(InodeId::ROOT, change_to(WEAK, true)).unwrap();
    assert!(matches!(pool.maintenance().migrator.changes().begin(inner, keep), Err(FsError::Overridden)));
    pool.migrate_step().unwrap();
    pool.maintenance().migrator.changes().begin(inner, keep).unwrap();
}

#[test]
fn the_index_of_an_encrypted_pool_has_no_file_data() {
    for encrypts in [false, true] {
        let (world, pool) = pool(Features { compression: Compression::None, encrypts });
        make(&pool, "staged", 1000);
        pool.fs().sync().unwrap();
        pool.parts().durability.checkpoint().unwrap();
        assert_eq!(world.machine().index.visible.windows(1000).any(|bytes| bytes == [1; 1000]), !encrypts);
    }
}
