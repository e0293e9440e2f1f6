//! Pools on whatever disks there are: unequal ones, fewer or more than before, and subvolumes of one.

use serde_json::json;

use crate::harness::{MIB, Scratch, eventually};

/// Relative sizes of disks. If any two may fail, they hold 18 of these units at best.
const UNEQUAL: [u64; 6] = [2, 4, 4, 8, 12, 18];

fn add_disk(pool: &Scratch, disk: usize, mebibytes: u64) {
    pool.sh(&format!("mkdir -p disks/{disk}; mount -t tmpfs -o size={mebibytes}m tmpfs disks/{disk}")).ok();
}

/// A mounted pool with a device inside a tmpfs of each size, and what `create` printed.
fn on_disks(mebibytes: &[u64], options: &str) -> (Scratch, String) {
    let pool = Scratch::empty();
    (1..).zip(mebibytes).for_each(|(disk, size)| add_disk(&pool, disk, *size));
    let count = mebibytes.len();
    let said =
        pool.sh(&format!("ecfs create pool.toml disks/{{1..{count}}}/ecfs {options} --mount mnt")).ok();
    (pool, said)
}

fn available(pool: &Scratch, directory: &str) -> u64 {
    pool.number(&format!("df -B1 --output=avail {directory} | tail -1"))
}

/// Writes a file until the pool is full, and returns its length. `source` has the same bytes.
#[track_caller]
fn fill(pool: &Scratch, name: &str) -> u64 {
    pool.sh(&format!("mkdir -p source; tee source/{name} < /dev/urandom | cat > mnt/{name}"))
        .fails(1, "No space left on device");
    pool.number(&format!("sync mnt/{name}; truncate -r mnt/{name} source/{name}; stat -c %s mnt/{name}"))
}

/// Puts `files` files of 1 MiB in `source`, and in a directory of the pool.
fn store(pool: &Scratch, directory: &str, files: u64) {
    pool.sh(&format!(
        "mkdir -p {{source,mnt}}/{directory}; head -c {files}M /dev/urandom | split -db1M -a3 - source/{directory}/
         cp source/{directory}/* mnt/{directory}; ecfs gc mnt"
    ))
    .ok();
}

#[track_caller]
fn assert_within_a_twentieth(promised: u64, held: u64) {
    assert!(promised.abs_diff(held) <= promised / 20, "{promised} bytes were promised, and {held} fitted");
}

/// Compares the unmounted pool with `source`, without some devices and with no local state.
#[track_caller]
fn verify_without(pool: &Scratch, lost: [usize; 2]) {
    let outcome = pool.sh(&format!(
        "lost=({} {}); for disk in ${{lost[@]}}; do mv disks/$disk/{{ecfs,away}}; done; rm -rf state
         ecfs mount pool.toml mnt -o ro; diff -r source mnt; ecfs unmount mnt
         for disk in ${{lost[@]}}; do mv disks/$disk/{{away,ecfs}}; done",
        lost[0], lost[1]
    ));
    assert_eq!(outcome.code, 0, "without {lost:?}: {}{}", outcome.stdout, outcome.stderr);
}

#[test]
fn a_default_pool_fills_unequal_disks_as_df_promised_and_survives_the_loss_of_any_two() {
    // Each disk keeps back at least 1 MiB, so smaller ones could not come as near to the best.
    const UNIT: u64 = 8;
    let (pool, _) = on_disks(&UNEQUAL.map(|units| units * UNIT), "");
    let (promised, held) = (available(&pool, "mnt"), fill(&pool, "file"));
    let best = 18 * UNIT * MIB;
    assert!(held >= best * 95 / 100, "{held} of {best} bytes");
    assert_within_a_twentieth(promised, held);
    assert_eq!(pool.status()["margin"], 2);
    pool.unmount();
    for first in 1..6 {
        (first + 1..=6).for_each(|second| verify_without(&pool, [first, second]));
    }
}

#[test]
fn a_new_disks_space_can_be_used_at_once_by_a_pool_that_was_full() {
    let (pool, _) = on_disks(&[16, 16, 48, 48], "--elastic --scheme 4+2");
    fill(&pool, "old");
    // No data is moved to make the room.
    pool.sh("ecfs job pause mnt repair").ok();
    add_disk(&pool, 5, 48);
    pool.sh("ecfs device add mnt disks/5/ecfs").ok();
    let (promised, held) = (available(&pool, "mnt"), fill(&pool, "new"));
    assert!(held > 15 * MIB, "{held}");
    assert!(held >= promised * 95 / 100, "{promised} bytes were promised, and {held} fitted");
    assert_eq!(pool.status()["margin"], 2);
    pool.unmount();
    verify_without(&pool, [3, 5]);
}

#[test]
fn a_full_strict_pool_that_is_made_elastic_gains_space_and_keeps_its_archives() {
    let (pool, _) = on_disks(&UNEQUAL.map(|units| units * 4), "--scheme 4+2");
    let strict_bytes = fill(&pool, "old");
    pool.sh("ecfs gc mnt").ok();
    let (objects, full) = (pool.report("locate mnt/old", 0)["objects"].clone(), pool.status());
    // The advice is a command that works as it is.
    let command = full["capacity"]["command"].as_str().unwrap();
    assert!(command.starts_with("ecfs policy elastic "), "{command}");
    pool.sh(&format!("{command}; ecfs repair mnt; ecfs gc mnt")).ok();
    assert_eq!(pool.report("locate mnt/old", 0)["objects"], objects);

    let (now, promised) = (pool.status(), available(&pool, "mnt"));
    assert_eq!((&now["elastic"], &now["total_bytes"]), (&json!(true), &full["capacity"]["elastic_bytes"]));
    let gained = fill(&pool, "new");
    assert!(gained > strict_bytes, "{gained} after {strict_bytes}");
    assert_within_a_twentieth(promised, gained);
    pool.unmount();
    verify_without(&pool, [5, 6]);
}

#[test]
fn create_device_add_and_status_say_the_usable_size_its_limit_and_how_to_gain_more() {
    let (pool, created) = on_disks(&[16, 16, 64, 64, 64, 64], "--scheme 4+2");
    let check = |said: &str, limit: &str, command: &str| {
        let size =
            bytesize::ByteSize(pool.status()["capacity"]["usable_bytes"].as_u64().unwrap()).to_string();
        // `device add` takes off what the metadata has, so the decimals may differ.
        let whole = size.split_inclusive('.').next().unwrap();
        assert!([whole, limit, command].iter().all(|words| said.contains(words)), "{size}: {said}");
    };
    for said in [created, pool.sh("ecfs status mnt").ok()] {
        check(&said, "scheme 4+2 needs room on 6 devices", "ecfs policy elastic");
    }
    pool.sh("ecfs policy elastic mnt default").ok();
    add_disk(&pool, 7, 64);
    let added = pool.sh("ecfs device add mnt disks/7/ecfs; ecfs repair mnt").ok();
    for said in [added, pool.sh("ecfs status mnt").ok()] {
        check(&said, "parity takes 2 of every 7", "ecfs device add");
    }
}

#[test]
fn six_disks_become_four_once_the_first_policy_is_unused() {
    let pool = Scratch::created(6, "--scheme 4+2");
    pool.fill_from_source();
    pool.sh("ecfs device remove mnt 5").fails(1, "needs 6");
    pool.sh("ecfs policy add mnt narrow --scheme 2+2; ecfs policy set mnt narrow --migrate --all
             ecfs policy deprecate mnt default; ecfs device remove mnt 5; ecfs device remove mnt 4
             ecfs unmount mnt; rm -r disks/{5,6}")
        .ok();
    let status = pool.report("status pool.toml", 0);
    assert_eq!((status["devices"].as_array().unwrap().len(), &status["margin"]), (4, &json!(2)));
    pool.verify_copy_without(&[1, 2]);
    pool.verify_copy_without(&[3, 4]);
}

#[test]
fn subvolumes_of_one_disk_count_as_one_disk_and_its_space_is_promised_once() {
    let pool = Scratch::empty();
    let created = pool.sh(
        "for disk in disks/{1,2}; do
             mkdir -p $disk; truncate -s 600M $disk.image; mkfs.btrfs -q $disk.image; mount -o loop $disk.image $disk
         done
         for subvolume in disks/{1/a,1/b,2/c}; do btrfs -q subvolume create $subvolume; done
         ecfs create pool.toml disks/{1/a,1/b,2/c} --scheme 2+1 --mount mnt",
    );
    assert!(created.code == 0 && created.stderr.contains("disks/1/b"), "{}", created.stderr);
    // The first disk takes two archives of each object, which are as long as its data.
    assert_within_a_twentieth(available(&pool, "mnt"), available(&pool, "disks/1"));
    let promised = available(&pool, "mnt");
    pool.sh("cat /dev/zero > mnt/file").fails(1, "No space left on device");
    assert_within_a_twentieth(promised, pool.number("sync mnt/file; stat -c %s mnt/file"));
}

/// A 4+2 pool with more data than a strict 6+2 could hold, as its two small disks limit that scheme.
fn too_full_for_a_wider_scheme() -> Scratch {
    let (pool, _) = on_disks(&[8, 8, 20, 20, 20, 20, 20, 20], "--scheme 4+2");
    store(&pool, "much", 52);
    store(&pool, "little", 2);
    pool.sh("ecfs policy add mnt wide --scheme 6+2").ok();
    pool
}

#[test]
fn a_migration_that_cannot_fit_is_refused_before_anything_changes() {
    let pool = too_full_for_a_wider_scheme();
    let forecast = pool.report("policy set mnt wide --migrate --dry-run", 1);
    let [bytes, fitting, short] =
        ["bytes", "fitting_bytes", "short_bytes"].map(|field| forecast[field].as_u64().unwrap());
    assert!(forecast["fits"] == false && bytes == 54 * MIB && fitting < bytes && short > 0, "{forecast}");
    for words in ["54.0 MiB would be encoded again", "nothing was changed", "ecfs policy elastic"] {
        pool.sh("ecfs policy set mnt wide --migrate").fails(1, words);
    }
    pool.sh("head -c 2M /dev/urandom | tee source/new > mnt/new; sync mnt/new; ecfs gc mnt").ok();
    assert_eq!((pool.stored_under("new"), &pool.status()["policy"]), ("default".into(), &json!("default")));
    assert_eq!(pool.report("job list mnt", 0)["jobs"], json!([]));

    pool.sh("ecfs policy elastic mnt wide; ecfs policy set mnt wide --migrate; diff -r source mnt").ok();
    assert_eq!(pool.stored_under("much/000"), "wide");
}

#[test]
fn a_dry_run_says_what_a_migration_then_moves_and_changes_nothing() {
    let (pool, _) = on_disks(&[32; 6], "--scheme 2+2");
    ["a", "a/own", "b"].into_iter().for_each(|directory| store_below(&pool, directory));
    pool.sh("ecfs policy add mnt lean --scheme 4+2; ecfs policy add mnt weak --scheme 5+1
             ecfs policy set mnt/a/own default; ecfs snapshot create mnt before; rm mnt/a/0; ecfs unmount mnt")
        .ok();
    let before = pool.fingerprint("disks/*/ecfs -name '*.data'");
    let forecast = |arguments: &str| {
        let forecast = pool.report(&format!("policy set --pool pool.toml /a {arguments} --dry-run"), 0);
        ["bytes", "kept_bytes"].map(|field| forecast[field].as_u64().unwrap() / MIB)
    };
    // A snapshot's data goes along to a policy that is as strong, and stays where the policy is weaker.
    let forecasts = ["lean", "lean --migrate", "lean --migrate --all", "weak --migrate"].map(forecast);
    assert_eq!(forecasts, [[0, 0], [4, 0], [8, 0], [3, 3]]);
    assert_eq!(pool.fingerprint("disks/*/ecfs -name '*.data'"), before);

    pool.mount();
    let promised = pool.report("policy set mnt/a lean --migrate --dry-run", 0)["free_bytes_after"].clone();
    pool.sh("ecfs policy set mnt/a lean --migrate; ecfs gc mnt").ok();
    assert_eq!(pool.policy("lean")["stored_bytes"].as_u64().unwrap() / MIB, 4);
    assert!(promised.as_u64().unwrap().abs_diff(available(&pool, "mnt/a")) < MIB, "{promised}");
}

#[test]
fn data_on_the_tier_counts_as_its_own_policys_and_keeps_its_claim_to_room() {
    let (pool, _) = on_disks(&[32; 4], "--scheme 2+2");
    (5..=7).for_each(|disk| add_disk(&pool, disk, 64));
    pool.sh("for disk in disks/{5..7}; do ecfs device add mnt $disk/ecfs; done
             ecfs policy add mnt fast --scheme 1+2 --devices 4,5,6; ecfs tier set mnt fast
             ecfs policy add mnt other --scheme 2+2")
        .ok();
    ["moves", "stays"].into_iter().for_each(|directory| store_below(&pool, directory));
    assert_eq!(pool.stored_under("moves/0"), "fast");
    assert_eq!(pool.report("policy set mnt default --migrate --dry-run", 0)["bytes"], 0);

    let forecast = pool.report("policy set mnt/moves other --migrate --dry-run", 0);
    pool.sh("ecfs policy set mnt/moves other --migrate; ecfs tier flush mnt; ecfs gc mnt").ok();
    assert_eq!(["moves/0", "stays/0"].map(|path| pool.stored_under(path)), ["other", "default"]);
    let promised = forecast["free_bytes_after"].as_u64().unwrap();
    assert!(promised.abs_diff(available(&pool, "mnt/moves")) < MIB, "{forecast}");
}

/// Four files of 1 MiB, in packs that no other directory has a part in.
fn store_below(pool: &Scratch, directory: &str) {
    pool.sh(&format!(
        "mkdir mnt/{directory}; for name in {{0..3}}; do head -c 1M /dev/urandom > mnt/{directory}/$name; done
         ecfs unmount mnt; ecfs mount pool.toml mnt"
    ))
    .ok();
}

#[test]
fn a_migration_whose_room_others_take_stops_and_leaves_room_for_writes() {
    let (pool, _) = on_disks(&[32; 6], "--scheme 4+2");
    store(&pool, "files", 40);
    // Another program takes the room after the dry run. The policy compresses, so no forecast can rule the
    // migration out.
    pool.sh("ecfs policy add mnt copies --scheme 1+2 --compress zstd; ecfs policy set mnt copies --migrate --dry-run
             for disk in disks/*; do fallocate -l 14M $disk/foreign; done")
        .ok();
    pool.sh("ecfs policy set mnt copies --migrate").fails(1, "stopped to leave room for writes");
    assert!(pool.policy("copies")["stored_bytes"].as_u64() > Some(MIB));
    // Further tries take none of the room that was left for writes.
    (0..5).for_each(|_| pool.sh("ecfs policy set mnt copies --migrate").fails(1, "room"));
    pool.sh("head -c 500k /dev/urandom | tee source/new > mnt/new; sync mnt/new").ok();

    pool.sh("rm disks/*/foreign").ok();
    pool.remount();
    eventually("the migration is finished", || {
        !pool.status()["warnings"].to_string().contains("is not finished")
    });
    assert_eq!(pool.stored_under("files/039"), "copies");
    pool.verify_against_source();
}

#[test]
fn a_migration_to_a_leaner_policy_gets_a_nearly_full_pool_its_room_back() {
    let (pool, _) = on_disks(&[24; 6], "--scheme 3+3");
    pool.sh("ecfs policy add mnt lean --scheme 4+2").ok();
    let held = fill(&pool, "file");
    pool.sh("truncate -s -2M {source,mnt}/file; ecfs policy set mnt lean --migrate; ecfs gc mnt").ok();
    assert!(available(&pool, "mnt") > held / 3);
    pool.verify_against_source();
}
