//! Damaged files on the devices never show as wrong bytes, and never inflate the margin.

use std::os::unix::fs::FileExt;
use std::path::Path;

use rustix::process::Signal;

use crate::harness::{Scratch, eventually};

fn flip(path: &Path, positions: impl Iterator<Item = usize>) {
    let mut bytes = std::fs::read(path).unwrap();
    let length = bytes.len();
    positions.take_while(|&position| position < length).for_each(|position| bytes[position] ^= 0x10);
    std::fs::write(path, bytes).unwrap();
}

/// Applies `damage` to one file at a time, on the devices of a pool that was killed with changes
/// in its journal. `damage` gets the file, and the same kind of file from the next device that has one.
fn reads_are_right_after(damage: impl Fn(&Path, &Path)) {
    let pool = Scratch::mounted();
    pool.fill_from_source();
    pool.remount();
    pool.sh("echo journaled | tee source/last > mnt/last; sync mnt/last").ok();
    pool.end_daemon(Signal::KILL);
    pool.sh("ecfs unmount mnt; mv disks intact").ok();

    // Each file of one device that has the journal, and every fragment index of the large file.
    let journals = pool.sh("cd intact; ls */journal/*").ok();
    let disk = &journals[..1];
    let files = pool
        .sh(&format!(
            "cd intact; find * -type f ! -path '*/reserve/*' \\( -path '{disk}/*' -o -size +1100k \\)"
        ))
        .ok();
    let all = pool.sh("cd intact; find * -type f").ok();
    let kind = |file: &str| file[1..].split('#').next().unwrap().to_string();
    assert!(files.lines().count() >= 10, "{files}");
    for file in files.lines() {
        println!("damaging {file}");
        let twin = all.lines().find(|other| *other != file && kind(other) == kind(file)).unwrap();
        pool.sh("rm -rf disks state; cp -a intact disks").ok();
        damage(&pool.path("disks").join(file), &pool.path("disks").join(twin));
        pool.sh("ecfs mount pool.toml mnt; diff -r source mnt; ecfs unmount mnt").ok();
    }
}

#[test]
fn reads_are_right_with_any_one_file_flipped() {
    reads_are_right_after(|file, _| flip(file, (20..).step_by(3001)));
}

#[test]
fn reads_are_right_with_any_one_file_zeroed() {
    reads_are_right_after(|file, _| {
        std::fs::write(file, vec![0; file.metadata().unwrap().len() as usize]).unwrap()
    });
}

#[test]
fn reads_are_right_with_any_one_file_truncated() {
    reads_are_right_after(|file, _| {
        let bytes = std::fs::read(file).unwrap();
        let used = bytes.iter().rposition(|&byte| byte != 0).unwrap();
        std::fs::write(file, &bytes[..used / 2]).unwrap();
    });
}

#[test]
fn reads_are_right_with_any_one_file_emptied() {
    reads_are_right_after(|file, _| std::fs::write(file, "").unwrap());
}

#[test]
fn reads_are_right_with_any_one_file_swapped_with_its_twin_on_another_device() {
    reads_are_right_after(|file, twin| {
        let (ours, theirs) = (std::fs::read(file).unwrap(), std::fs::read(twin).unwrap());
        std::fs::write(file, theirs).unwrap();
        std::fs::write(twin, ours).unwrap();
    });
}

#[test]
fn a_flipped_version_in_one_label_or_root_record_is_damage_and_not_a_newer_format() {
    let pool = Scratch::mounted();
    pool.fill_from_source();
    pool.unmount();
    for file in ["disks/1/label", "disks/2/root"] {
        flip(&pool.path(file), 8..12);
    }
    pool.mount();
    pool.verify_against_source();
}

#[test]
fn three_bad_archives_give_an_error_for_their_ranges_only_and_nothing_is_rewritten() {
    const CHUNK: usize = 64 << 10;
    let pool = Scratch::mounted();
    pool.fill_from_source();
    pool.unmount();
    for archive in pool.sh("find disks -name '*#[012]#d.data' -size +1000k").ok().lines() {
        flip(&pool.path(archive), [600_000].into_iter());
    }
    let archives = "disks -name '*.data' -size +1000k";
    let before = pool.fingerprint(archives);
    pool.mount();

    let expected = std::fs::read(pool.path("source/large")).unwrap();
    let file = std::fs::File::open(pool.path("mnt/large")).unwrap();
    let mut failed = Vec::new();
    for (number, expected) in expected.chunks(CHUNK).enumerate() {
        let mut bytes = vec![0; expected.len()];
        match file.read_exact_at(&mut bytes, (number * CHUNK) as u64) {
            Ok(()) => assert!(bytes == expected, "wrong bytes in chunk {number}"),
            Err(error) => {
                assert_eq!(error.raw_os_error(), Some(libc::EIO));
                failed.push(number);
            }
        }
    }
    drop(file);
    let segment = (1 << 20) / CHUNK;
    assert!(!failed.is_empty() && failed[failed.len() - 1] - failed[0] < segment, "{failed:?}");
    pool.sh("diff -r source/small mnt/small; sleep 3; ecfs gc mnt").ok();
    assert_eq!(pool.status()["health"], "damaged");
    assert_eq!(pool.fingerprint(archives), before);
}

#[test]
fn damage_to_every_archive_in_different_segments_is_read_through() {
    let pool = Scratch::mounted();
    pool.fill_from_source();
    pool.unmount();
    for (number, archive) in pool.sh("find disks -name '*.data' -size +1000k").ok().lines().enumerate() {
        flip(&pool.path(archive), [100_000 + number / 2 * 270_000].into_iter());
    }
    pool.mount();
    pool.verify_against_source();
}

#[test]
fn a_device_without_archives_and_one_with_flipped_bytes_heal_so_that_two_more_can_go() {
    let pool = Scratch::mounted();
    pool.fill_from_source();
    pool.sh("ecfs unmount mnt; cp -a disks intact").ok();
    let archive_of = |index: u8| pool.sh(&format!("find disks -name '*#{index}#d.data' -size +1000k")).ok();
    let (flipped, blanked) = (archive_of(0), archive_of(1));
    let (flipped, blanked) = (flipped.trim().trim_start_matches("disks/"), &blanked["disks/".len()..][..1]);
    flip(&pool.path("disks").join(flipped), (0..).step_by(100_000));
    pool.sh(&format!("rm -r disks/{blanked}/objects-0")).ok();
    pool.mount();
    pool.verify_against_source();
    eventually("the archive is mended", || pool.sh(&format!("cmp {{disks,intact}}/'{flipped}'")).code == 0);
    pool.wait_until_healthy();
    pool.unmount();
    let untouched = |disk: &usize| ![blanked, &flipped[..1]].contains(&disk.to_string().as_str());
    pool.verify_copy_without(&(1..=6).filter(untouched).take(2).collect::<Vec<_>>());
}

#[test]
fn the_margin_counts_a_returned_device_only_once_it_has_what_it_missed() {
    let pool = Scratch::empty();
    pool.sh("ecfs create pool.toml disks/{1..6} --scheme 4+2; mv disks/4 away; ecfs mount pool.toml mnt")
        .ok();
    pool.fill_from_source();
    let margin = pool.status()["margin"].as_u64().unwrap() as usize;
    pool.sh("ecfs unmount mnt; mv away disks/4").ok();
    assert!(pool.status()["margin"].as_u64().unwrap() as usize <= margin);
    pool.verify_copy_without(&[1, 2, 3][..margin]);

    pool.mount();
    pool.wait_until_healthy();
    assert_eq!(pool.status()["margin"], 2);
    pool.unmount();
    for first in 1..=6 {
        (first + 1..=6).for_each(|second| pool.verify_copy_without(&[first, second]));
    }
}

#[test]
fn a_mirror_with_a_dead_half_and_a_bad_block_becomes_writable_once_the_loss_is_accepted() {
    let pool = Scratch::empty();
    pool.sh("ecfs create pool.toml disks/{1,2} --scheme 1+1 --mount mnt").ok();
    pool.write_random("source", 3_000_000, 1);
    pool.sh("dd if=source of=mnt/large bs=3M status=none; echo fine > mnt/other; ecfs unmount mnt").ok();
    let archive = pool.sh("find disks/1 -name '*.data' -size +2000k").ok();
    flip(&pool.path(archive.trim()), [2 * 4104 + 9].into_iter());
    pool.sh("rm -r disks/2 state").ok();
    let (devices, replace) = (pool.describe("disks"), "ecfs device replace pool.toml 1 disks/3");

    // Nothing has read the bad block yet.
    let listed = "  /large: bytes 8192-12287\n";
    pool.sh(replace).fails(1, &format!("none was declared lost\n{listed}"));
    pool.sh(&format!("{replace} --dry-run")).fails(1, "--accept-loss");
    assert!(pool.sh(&format!("{replace} --accept-loss --dry-run")).ok().contains(listed));
    assert_eq!(pool.describe("disks"), devices);

    assert!(pool.sh(&format!("{replace} --accept-loss")).ok().contains(listed));
    assert_eq!(pool.report("repair pool.toml", 4)["unrepaired_objects"], 0);
    pool.sh("rm -r state; mv disks/1 away").ok();
    assert_eq!(
        pool.status()["lost_files"],
        serde_json::json!([{"path": "/large", "ranges": [[8192, 12288]]}])
    );
    pool.sh("ecfs mount pool.toml mnt -o ro; grep -qx fine mnt/other; cmp -i 12288 source mnt/large").ok();
    pool.sh("cat mnt/large").fails(1, "Input/output error");
    pool.sh("ecfs unmount mnt; mv away disks/1; ecfs mount pool.toml mnt; rm mnt/large; ecfs gc mnt; ecfs repair mnt").ok();
}

#[test]
fn an_archive_from_a_device_that_was_replaced_brings_its_lost_bytes_back() {
    let pool = Scratch::empty();
    pool.sh("ecfs create pool.toml disks/{1..4} --scheme 3+1 --mount mnt").ok();
    pool.write_random("source", 3_000_000, 1);
    pool.sh("dd if=source of=mnt/large bs=3M status=none; ecfs unmount mnt; mv disks/2 old").ok();
    let archive = pool.sh("find disks/1 -name '*.data' -size +500k").ok();
    flip(&pool.path(archive.trim()), [9].into_iter());
    pool.sh("ecfs device replace pool.toml 1 disks/5").ok();
    assert_eq!(pool.report("repair pool.toml", 4)["devices"].as_array().unwrap().len(), 4);

    pool.sh("cp -rn old/objects-0 disks/5/; ecfs repair pool.toml").ok();
    pool.sh("ecfs extract pool.toml out; cmp source out/large").ok();
}
