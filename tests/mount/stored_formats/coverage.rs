//! The stored pools of version 2 together hold each kind of thing that the version added. Otherwise a build could
//! misread that kind, and still pass the tests on them.

use std::collections::BTreeSet;

use super::FORMATS;
use crate::harness::Scratch;

/// As `tests/formats/contents` names them: a table, and perhaps a variant or a field of its tail.
const KINDS: &str = "
    feature durable_prefixes, feature elastic_policies, feature fast_tier, feature inode_flags, feature lineage,
    feature mount_shards, feature reservations, feature sturdy_checkpoints, feature volumes,

    root writer, root ancestors, root parent, root missed_claim, root rejected, root checkpoint_copies,
    root binding server, root binding locations, root without the first policy, root topology former_schemes,
    root topology policies max_data, root topology policies avoided, root topology tier keep_seconds,
    root topology tier small_bytes, root topology tier allows_weaker,

    i0 v, i0 p, i0 x, i0 f, i0 r, i6, i7, P, R, s k, h v, d, x,
    a deleted, a left_out, b max_bytes, b max_files, b brief, b receiving, b dividing, q max_bytes, q max_files,
    j dividing, j reverting, j restoring, j receiving,
    n volume, n holds, n next_pack, n received, n long_period Week, n long_period Month, n long_period Year,
    k volume, k weekly, k monthly, k yearly,
    e is_prefix, e compressed, o is_prefix, o is_resident, o passing, o of several widths, y, t c, z,

    device cache, device holders, device reserve, state ECFSDAMG, state ECFSCNSS,

    stream Unlink, stream Link, stream Make, stream Edit, stream Xattr, stream Data, stream Hole, stream Share,
    stream End";

#[test]
fn the_pools_of_version_2_hold_all_that_it_added() {
    let mut missing: BTreeSet<_> = KINDS.split(',').map(str::trim).collect();
    for entry in std::fs::read_dir(format!("{FORMATS}/2")).unwrap() {
        let (pool, name) = (Scratch::empty(), entry.unwrap().path());
        let kinds = pool.sh(&format!("tar -xJf '{}'; '{FORMATS}/contents' .", name.display())).ok();
        missing.retain(|kind| kinds.lines().all(|found| found != *kind));
    }
    assert!(missing.is_empty(), "no pool has {missing:?}");
}
