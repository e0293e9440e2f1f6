//! Fast devices in front of the others. The simulation has the finer points; these are the commands on a real mount.

use serde_json::json;

use crate::harness::{MIB, Scratch, eventually};

/// A mounted pool on `disks/1` to `disks/4`, with a policy `fast` on three more, small devices.
fn with_fast_devices(scheme: &str) -> Scratch {
    let pool = Scratch::empty();
    pool.sh(&format!(
        "ecfs create pool.toml disks/{{1..4}} --elastic --scheme 4+2 --mount mnt; mkdir source
         for n in 1 2 3; do
             mkdir -p ssds/$n; mount -t tmpfs -o size=32m tmpfs ssds/$n; ecfs device add mnt ssds/$n/ecfs
         done
         ecfs policy add mnt fast --scheme {scheme} --devices 4,5,6"
    ))
    .ok();
    pool
}

/// Every file on the slow devices, with its size and time.
fn slow_files(pool: &Scratch) -> String {
    pool.sh("find disks -type f -printf '%p %s %T@\\n' | sort").ok()
}

fn on_tier(pool: &Scratch, field: &str) -> u64 {
    pool.status()["tier"][field].as_u64().unwrap()
}

#[test]
fn small_writes_touch_only_the_tier_and_after_a_flush_the_pool_does_without_it() {
    let pool = with_fast_devices("1+2");
    pool.sh("ecfs tier set mnt fast; ecfs gc mnt").ok();
    let before = slow_files(&pool);
    pool.sh("for n in {1..50}; do head -c 3000 /dev/urandom | tee source/$n > mnt/$n; sync mnt/$n; done; ls -lR mnt")
        .ok();
    assert_eq!(slow_files(&pool), before);

    // This file is larger than the tier, so the background could move it before the command does.
    pool.sh(
        "ecfs job pause mnt tier; head -c 48M /dev/urandom | tee source/large > mnt/large; sync mnt/large",
    )
    .ok();
    assert!(pool.sh("ecfs tier flush mnt --dry-run").ok().contains("would move"));
    assert!(on_tier(&pool, "stored_bytes") > MIB);
    pool.sh("ecfs job resume mnt tier; ecfs tier flush mnt").ok();
    assert_eq!(on_tier(&pool, "stored_bytes"), 0);
    pool.unmount();
    pool.sh("rm -r ssds/*/ecfs state; ecfs mount pool.toml mnt; diff -r source mnt; cp source/large mnt/new; sync mnt/new")
        .ok();
    let status = pool.status();
    assert_eq!(json!([status["margin"], status["tier"]["active"]]), json!([2, false]));
}

#[test]
fn data_leaves_after_its_time_and_small_files_stay() {
    let pool = with_fast_devices("1+2");
    pool.sh("ecfs tier set mnt fast --keep 1s --small 10KiB
         head -c 10K /dev/urandom > source/small; head -c 4M /dev/urandom > source/large
         dd if=source/large of=mnt/large bs=4k status=none; cp source/small mnt; ecfs gc mnt")
        .ok();
    eventually("only the small file is on the tier", || {
        ["stored_bytes", "small_file_bytes"].map(|field| on_tier(&pool, field)) == [10 << 10; 2]
    });
    pool.remount();
    pool.sh("diff -r source mnt").ok();
}

#[test]
fn a_weaker_tier_needs_a_flag_and_shows_in_the_margin_until_it_is_off() {
    let pool = with_fast_devices("1+1");
    pool.sh("ecfs tier flush mnt").fails(1, "has no tier");
    pool.sh("ecfs tier set mnt default").fails(1, "--devices");
    pool.sh("ecfs tier set mnt fast --keep soon").fails(2, "--keep");
    pool.sh("ecfs tier set mnt fast").fails(1, "--allow-weaker");
    pool.sh("ecfs tier set mnt fast --allow-weaker; echo text | tee source/file > mnt/file").ok();
    assert!(pool.sh("ecfs status mnt").ok().starts_with("healthy: any 1 device can fail"));
    pool.sh("ecfs policy deprecate mnt fast; ecfs policy remove mnt fast").fails(1, "ecfs tier off");

    pool.sh("ecfs tier off mnt; for device in 4 5 6; do ecfs device remove mnt $device; done").ok();
    let status = pool.status();
    assert_eq!(json!([status["health"], status["margin"], status["tier"]]), json!(["healthy", 2, null]));
    pool.remount();
    pool.sh("diff -r source mnt").ok();
}

#[test]
fn a_tier_whose_devices_share_a_disk_is_warned_of() {
    let pool = Scratch::empty();
    pool.sh(
        "for disk in disks/{1..3} ssd; do mkdir -p $disk; mount -t tmpfs -o size=16m tmpfs $disk; done
         ecfs create pool.toml disks/{1..3}/ecfs; for half in a b; do ecfs device add pool.toml ssd/$half; done
         ecfs policy add pool.toml fast --scheme 1+1 --devices 3,4",
    )
    .ok();
    assert!(pool.sh("ecfs tier set pool.toml fast 2>&1").ok().contains("share a disk"));
    assert!(pool.status()["warnings"].to_string().contains("share a disk"));
}
