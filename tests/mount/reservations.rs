//! Space that fallocate has promised, and space that `rm` has given back.

use crate::harness::{MIB, Scratch};

fn on_small_disks() -> Scratch {
    let pool = Scratch::empty();
    pool.sh("for disk in disks/{1..6}; do mkdir -p $disk; mount -t tmpfs -o size=32M tmpfs $disk; done").ok();
    pool.sh(&format!("ecfs create pool.toml disks/{{1..6}} --scheme 4+2 --mount mnt {}", pool.engine())).ok();
    pool
}

fn free_bytes(pool: &Scratch, first: &str) -> u64 {
    pool.sh(&format!("{first}; df -B1 --output=avail mnt | tail -1")).ok().trim().parse().unwrap()
}

#[test]
fn on_either_engine_reserved_space_is_there_after_a_remount_and_a_filler() {
    let pool = on_small_disks();
    pool.sh("fallocate -l 40M mnt/sized; touch mnt/beyond; fallocate --keep-size -l 10M mnt/beyond").ok();
    pool.remount();
    assert_eq!(pool.sh("cd mnt; du -m sized beyond; stat -c %s beyond").ok(), "40\tsized\n10\tbeyond\n0\n");
    pool.sh("cat /dev/zero > mnt/filler").fails(1, "No space left");
    pool.sh("fallocate -l 1M mnt/sized; fallocate -o 40M -l 2M mnt/sized").fails(1, "No space left");
    pool.write_random("expected", 40 * MIB as usize, 1);
    pool.sh("dd if=expected of=mnt/sized bs=1M conv=notrunc,fsync status=none; head -c 10M expected >> mnt/beyond")
        .ok();
    pool.remount();
    pool.sh("cmp expected mnt/sized; cmp -n 10M expected mnt/beyond; ecfs check mnt").ok();
}

#[test]
fn on_either_engine_a_reservation_counts_against_the_quota_once() {
    let pool = Scratch::mounted();
    pool.sh("ecfs volume create mnt/v --quota 4MiB; fallocate -l 3M mnt/v/promised").ok();
    pool.sh("fallocate -l 2M mnt/v/other").fails(1, "quota exceeded");
    pool.sh("cat /dev/zero > mnt/v/filler").fails(1, "quota exceeded");
    pool.sh(
        "dd if=/dev/urandom of=mnt/v/promised bs=64K count=48 conv=notrunc,fsync status=none; ecfs check mnt",
    )
    .ok();
}

#[test]
fn on_either_engine_df_shows_a_deleted_files_space_once_an_fsync_has_returned() {
    let pool = on_small_disks();
    for megabytes in [1, 21, 90] {
        let empty = free_bytes(&pool, "true");
        let full = free_bytes(&pool, &format!("head -c {megabytes}M /dev/urandom > mnt/file; sync mnt/file"));
        assert!(full <= empty - megabytes * MIB, "{full} of {empty} are free beside {megabytes} MiB");
        let after = free_bytes(&pool, "rm mnt/file; sync mnt");
        // The deletion itself takes a few blocks of the journal.
        let expected = full + megabytes * MIB / 100 * 99 - MIB / 16..empty + empty / 100;
        assert!(expected.contains(&after), "{after} are free after {megabytes} MiB, and not {expected:?}");
    }
}

#[test]
fn zeroing_copies_takes_no_room_from_a_reservation() {
    let pool = on_small_disks();
    pool.sh("cd mnt; fallocate -l 30M mine; head -c 20M /dev/urandom > data; for n in {1..6}; do cp data copy$n; done")
        .ok();
    pool.sh("for copy in mnt/copy*; do fallocate -z -l 20M $copy; done").fails(1, "No space left");
    pool.sh("for copy in mnt/copy*; do dd if=/dev/urandom of=$copy bs=1M count=20 conv=notrunc || true; done
             dd if=/dev/urandom of=mnt/mine bs=1M count=30 conv=notrunc,fsync")
        .ok();
}

#[test]
fn a_reservation_gets_a_costlier_policy_only_if_there_is_room() {
    let pool = on_small_disks();
    pool.sh("ecfs policy add mnt copies --scheme 1+2; mkdir mnt/{large,small}
             fallocate -l 60M mnt/large/file; fallocate -l 2M mnt/small/file")
        .ok();
    assert_eq!(pool.status()["reserved_bytes"], 62 * MIB);
    pool.sh("ecfs policy set mnt/small copies --migrate").ok();
    pool.sh("ecfs policy set mnt/large copies --migrate").fails(1, "cannot fit");
    pool.sh("ecfs policy set mnt/large copies").fails(1, "full");
    pool.sh("dd if=/dev/urandom of=mnt/large/file bs=1M count=60 conv=notrunc,fsync
             dd if=/dev/urandom of=mnt/small/file bs=1M count=2 conv=notrunc,fsync")
        .ok();
}

#[test]
fn a_reservation_on_a_full_pool_takes_single_pages_in_any_order() {
    let pool = on_small_disks();
    pool.sh("fallocate -l 80M mnt/image; cat /dev/zero > mnt/filler").fails(1, "No space left");
    pool.python(
        "
    import random
    image, offsets = os.open('image', os.O_WRONLY), list(range(0, 80 << 20, 4096))
    random.Random(1).shuffle(offsets)
    for offset in offsets: os.pwrite(image, b'x' * 4096, offset)
    os.fsync(image)",
    );
    assert_eq!(pool.number("tr -d x < mnt/image | wc -c"), 0);
}
