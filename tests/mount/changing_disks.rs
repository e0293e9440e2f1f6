//! Adding, replacing and removing devices.

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::harness::{Scratch, eventually};

fn ids(status: &Value) -> Vec<u64> {
    status["devices"].as_array().unwrap().iter().map(|device| device["id"].as_u64().unwrap()).collect()
}

fn filled(devices: usize, scheme: &str) -> Scratch {
    let pool = Scratch::empty();
    pool.sh(&format!("ecfs create pool.toml disks/{{1..{devices}}} --scheme {scheme} --mount mnt")).ok();
    pool.fill_from_source();
    pool
}

/// A mounted 4+2 pool with a tmpfs of each size, in MiB.
fn on_small_disks(sizes: &[u64]) -> Scratch {
    let pool = Scratch::empty();
    for (disk, size) in (1..).zip(sizes) {
        pool.sh(&format!("mkdir -p disks/{disk}; mount -t tmpfs -o size={size}m none disks/{disk}")).ok();
    }
    pool.sh(&format!("ecfs create pool.toml disks/{{1..{}}} --scheme 4+2 --mount mnt", sizes.len())).ok();
    pool
}

#[test]
fn a_seventh_device_takes_its_share_and_no_more_moves() {
    let pool = on_small_disks(&[32; 6]);
    pool.sh("mkdir source disks/7; mount -t tmpfs -o size=32m none disks/7").ok();
    pool.write_random("source/large", 100 << 20, 1);
    pool.sh("dd if=source/large of=mnt/large bs=1M conv=fsync status=none; ecfs gc mnt").ok();
    let archives = || pool.sh("find disks -name '*.data' -size +100k | sort").ok();
    let before = archives();

    let untouched = pool.fingerprint("pool.toml disks/7");
    let preview = pool.sh("ecfs device add mnt disks/7 --dry-run").ok();
    assert!(
        preview.contains("MiB would move. Usable space: 12") && preview.contains("before, 14"),
        "{preview}"
    );
    assert_eq!((pool.fingerprint("pool.toml disks/7"), ids(&pool.status()).len()), (untouched, 6));

    pool.sh("ecfs device add mnt disks/7; ecfs repair mnt").ok();
    let after = archives();
    let moved: Vec<_> = after.lines().filter(|archive| !before.contains(archive)).collect();
    assert_eq!(after.lines().count(), before.lines().count());
    assert!(moved.iter().all(|archive| archive.starts_with("disks/7/")));
    let ratio = moved.len() as f64 / (before.lines().count() as f64 / 7.0);
    assert!((0.8..=1.2).contains(&ratio), "{ratio} times the ideal share moved");
    pool.unmount();
    pool.verify_copy_without(&[1, 2]);
}

#[test]
fn unequal_devices_fill_to_95_percent_of_the_best_possible() {
    const UNIT: u64 = 64;
    let pool = on_small_disks(&[1, 2, 2, 4, 4, 4, 8, 8].map(|units| units * UNIT));
    pool.sh("dd if=/dev/zero of=mnt/fill bs=1M status=none").fails(1, "No space left");
    // The two largest take one fragment of each object, and the other 17 units take four.
    let filled = pool.number("sync mnt/fill; stat -c %s mnt/fill") as f64 / ((17 * UNIT) << 20) as f64;
    println!("filled to {filled:.3} of the best possible");
    assert!(filled >= 0.95, "filled to {filled}");
    assert_eq!(pool.status()["margin"], 2);
}

#[test]
fn a_dead_device_is_replaced_at_its_own_path_while_mounted() {
    let pool = filled(6, "4+2");
    pool.sh("mv disks/3 dead; mkdir disks/3; ecfs device replace mnt disks/3 disks/3").ok();
    eventually("the old device has left", || ids(&pool.status()) == [0, 1, 3, 4, 5, 6]);
    pool.wait_until_healthy();
    pool.unmount();
    pool.verify_copy_without(&[1, 2]);

    // The old disk turns up again, and is left alone.
    pool.sh("sed -i 's|\"disks/6\",|& \"dead\",|' pool.toml").ok();
    let before = pool.fingerprint("dead");
    pool.sh("ecfs mount pool.toml mnt; echo more > mnt/more; ecfs unmount mnt").ok();
    assert_eq!((pool.fingerprint("dead"), &pool.status()["health"]), (before, &json!("healthy")));
}

#[test]
fn a_working_device_is_replaced_with_no_loss_of_margin_and_left_empty() {
    let pool = filled(6, "4+2");
    pool.sh("echo '# kept' >> pool.toml; ecfs device replace mnt 0 disks/7").ok();
    eventually("the old device has left", || {
        let status = pool.status();
        assert_eq!(status["margin"], 2);
        ids(&status) == [1, 2, 3, 4, 5, 6]
    });
    pool.unmount();
    assert_eq!(pool.sh("ls -A disks/1; grep -c -e disks/1 -e disks/7 -e kept pool.toml").ok(), "2\n");
    pool.verify_copy_without(&[2, 3]);
}

#[test]
fn a_removed_device_is_safe_to_pull_even_with_a_writer_at_work() {
    let pool = filled(7, "4+2");
    pool.sh("cp -a /usr/include/linux source/").ok();
    let said = pool.sh("rsync -a --bwlimit=3000 source/ mnt/ & sleep 0.5; ecfs device remove mnt disks/2; rm -r disks/2; wait $!").ok();
    assert!(said.contains("Device 1 has left the pool, and is safe to pull"), "{said}");
    assert_eq!(pool.report("status mnt", 0)["margin"], 2);
    pool.unmount();
    pool.verify_copy_without(&[1, 7]);
}

#[test]
fn a_change_that_cannot_work_is_refused_with_the_reason() {
    // Six disks hold 124 MiB, and seven up to 144 MiB, as far as the objects happen to fall evenly.
    let pool = on_small_disks(&[32; 7]);
    pool.sh("dd if=/dev/zero of=mnt/fill bs=1M count=126 conv=fsync status=none; mkdir used; touch used/file
             ecfs create other.toml others/{1,2}")
        .ok();
    let before = pool.fingerprint("pool.toml used others");
    for (command, words) in [
        ("remove mnt 3", "the devices could then hold"),
        ("remove mnt 9", "no device \"9\""),
        ("add mnt disks/2", "same directory"),
        ("add mnt used", "not empty"),
        ("add mnt others/1", "already device 0 of pool \"other\""),
        ("add mnt mnt/inside", "inside the mount point"),
        ("replace mnt 0 disks/1", "same directory"),
    ] {
        pool.sh(&format!("ecfs device {command}")).fails(1, words);
    }
    assert_eq!((pool.fingerprint("pool.toml used others"), ids(&pool.status()).len()), (before, 7));
    pool.sh("rm mnt/fill; ecfs gc mnt; ecfs device remove mnt 3").ok();
    pool.sh("ecfs device remove mnt 4")
        .fails(1, "would leave 5 devices online, and policy \"default\" needs 6");
}

#[test]
fn a_removal_survives_a_killed_daemon() {
    let pool = filled(7, "4+2");
    pool.sh("for n in $(seq 8); do cp source/large source/$n; cp source/large mnt/$n; sync mnt/$n; done; ecfs unmount mnt").ok();
    pool.set("repair_rate = \"2MiB\"");
    pool.mount();
    let mut removal =
        pool.command("timeout").args(["120", "ecfs", "device", "remove", "mnt", "0"]).spawn().unwrap();
    eventually("it is draining", || pool.state_of_disk(1) == "draining");
    pool.end_daemon(Signal::KILL);
    assert!(!removal.wait().unwrap().success());
    pool.sh("sed -i /^repair_rate/d pool.toml; ecfs mount pool.toml mnt").ok();
    eventually("it has left", || ids(&pool.status()) == [1, 2, 3, 4, 5, 6]);
    pool.unmount();
    pool.verify_copy_without(&[1, 2, 3]);
}

#[test]
fn a_mirror_that_lost_a_disk_is_writable_again_once_that_is_replaced() {
    let pool = filled(2, "1+1");
    pool.sh("ecfs unmount mnt; rm -r disks/1; ecfs mount pool.toml mnt").ok();
    pool.sh("ecfs device replace mnt 0 disks/3").fails(1, "unmount it and run `ecfs device replace`");
    pool.sh("ecfs unmount mnt; ecfs device replace pool.toml 0 disks/3; ecfs repair pool.toml").ok();
    pool.sh("ecfs mount pool.toml mnt; echo more | tee source/more > mnt/more; ecfs unmount mnt").ok();
    pool.verify_copy_without(&[2]);
}

#[test]
fn a_pool_with_one_device_of_three_is_brought_back_by_naming_the_lost_ones() {
    let pool = filled(3, "1+2");
    pool.sh("ecfs unmount mnt; rm -r disks/{1,2}").ok();
    pool.sh("ecfs device replace pool.toml 0 disks/4").fails(1, "--lost");
    pool.sh("ecfs device replace pool.toml 0 disks/4 --lost 2").fails(1, "device 2 is there");
    pool.sh("ecfs device replace pool.toml 0 disks/4 --lost 1; ecfs device add pool.toml disks/5").ok();
    assert_eq!(pool.report("repair pool.toml", 0)["margin"], 2);
    pool.verify_copy_without(&[3, 4]);
}

#[test]
fn no_device_is_declared_lost_while_data_needs_it() {
    let pool = filled(6, "4+2");
    pool.sh("ecfs unmount mnt; mkdir away; mv disks/{1,2,3} away/").ok();
    pool.sh("ecfs device replace pool.toml 0 disks/7").fails(1, "none was declared lost");
    pool.sh("mv away/* disks/").ok();
    assert_eq!(pool.report("status pool.toml", 0)["margin"], 2);
}

#[test]
fn a_working_device_is_not_removed_while_a_dead_one_makes_up_the_number() {
    let pool = filled(7, "4+2");
    pool.sh("mv disks/1 dead; ecfs device remove mnt 3").fails(1, "would leave 5 devices online");
    pool.sh("ecfs device remove mnt 0").ok();
    assert_eq!(pool.report("status mnt", 0)["margin"], 2);
}

#[test]
fn several_devices_join_with_one_command_as_its_dry_run_says() {
    let pool = on_small_disks(&[32; 6]);
    pool.sh("for n in 7 8; do mkdir disks/$n; mount -t tmpfs -o size=32m none disks/$n; done
             head -c 3M /dev/urandom | tee kept > mnt/file")
        .ok();
    let add = "ecfs device add mnt disks/{7,8}/ecfs --zone shelf";
    let after = |text: &str| {
        text.split("before, ").nth(1).unwrap().split('.').next().unwrap().parse::<u64>().unwrap()
    };
    let for_one = after(&pool.sh("ecfs device add mnt disks/7/ecfs --dry-run").ok());
    let for_both = after(&pool.sh(&format!("{add} --dry-run; test ! -e disks/7/ecfs")).ok());
    let text = pool.sh(add).ok();
    assert!(
        for_one < for_both && after(&text) == for_both && text.contains("Devices 6, 7 have joined"),
        "{text}"
    );

    pool.sh("ecfs repair mnt").ok();
    pool.remount();
    let status = pool.status();
    assert_eq!((ids(&status), &status["health"]), ((0..8).collect(), &json!("healthy")));
    assert_eq!([6, 7].map(|id| &status["devices"][id]["zone"]), ["shelf"; 2]);
    pool.sh("cmp kept mnt/file").ok();
}

#[test]
fn one_unfit_device_among_several_keeps_all_of_them_out() {
    let pool = on_small_disks(&[32; 6]);
    pool.sh("mkdir used locked; touch used/file; mount -t tmpfs -o ro none locked").ok();
    let before = pool.fingerprint("pool.toml");
    for (second, words) in [
        ("used", "not empty"),
        ("locked", "Read-only file system"),
        ("used/file/below", "Not a directory"),
        ("./new", "the same directory"),
        ("new/below", "is inside"),
        ("disks/1", "the same directory"),
        ("mnt/inner", "inside the mount point"),
    ] {
        pool.sh(&format!("ecfs device add mnt new {second}")).fails(1, words);
        assert!(!pool.path("new").exists(), "{second}");
    }
    assert_eq!((pool.fingerprint("pool.toml"), ids(&pool.status()).len()), (before, 6));
}
