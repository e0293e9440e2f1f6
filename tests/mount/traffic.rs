//! What work costs the devices, in files and bytes. Nothing here measures time.

use std::fs::File;
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::time::{Duration, Instant};

use crate::faulty_disk::FaultyDisk;
use crate::harness::{Scratch, random_bytes};

const MIB: usize = 1 << 20;

#[test]
fn many_small_files_are_packed_tightly_and_are_listed_without_reading_a_device() {
    const FILES: u64 = 50_000;
    let pool = Scratch::empty();
    let disks = FaultyDisk::under_new_pool(&pool);
    pool.sh("mkdir mnt/many").ok();
    (0..FILES).for_each(|number| pool.write_random(&format!("mnt/many/{number}"), 4096, number));
    pool.unmount();
    let backing_files = pool.number("find platters -type f ! -path '*/reserve/*' | wc -l");
    let ratio = pool.number("du -sB1 --exclude=reserve platters | cut -f1") as f64 / (FILES * 4096) as f64;
    println!("{backing_files} backing files, {ratio:.3} times the data");
    assert!(backing_files < FILES / 50 && ratio < 1.65);

    pool.mount();
    let daemon_read = pool.number(&format!("awk '/rchar/ {{ print $2 }}' /proc/{}/io", pool.status()["pid"]));
    assert!(daemon_read < pool.number("du -sB1 state | cut -f1") / 4, "mounting read {daemon_read} bytes");
    let bytes_read = || disks.iter().map(FaultyDisk::bytes_read).sum::<u64>();
    let before = bytes_read();
    assert_eq!(pool.number("ls -l mnt/many | grep -c ' 4096 '"), FILES);
    assert_eq!(bytes_read(), before);
    assert!(std::fs::read(pool.path("mnt/many/123")).unwrap() == random_bytes(4096, 123));
    assert!(bytes_read() > before);
}

#[test]
fn a_long_write_with_syncs_costs_the_same_throughout_and_a_small_change_costs_kilobytes() {
    const QUARTER_MIB: usize = 64;
    let pool = Scratch::empty();
    let disks = FaultyDisk::under_new_pool(&pool);
    let bytes_written = || disks.iter().map(FaultyDisk::bytes_written).sum::<u64>();
    let mut file = File::create(pool.path("mnt/long")).unwrap();
    let mebibyte = random_bytes(MIB, 1);
    for quarter in 1..=4 {
        let before = bytes_written();
        for written in 1..=QUARTER_MIB {
            file.write_all(&mebibyte).unwrap();
            if written % 8 == 0 {
                file.sync_all().unwrap();
            }
        }
        let ratio = (bytes_written() - before) as f64 / (QUARTER_MIB * MIB) as f64;
        println!("quarter {quarter} wrote {ratio:.3} times its data");
        // Besides the parity, a commit journals the start of a pack, and what does not fill a segment.
        assert!((1.45..1.8).contains(&ratio));
    }

    // The journal is zeroed ahead in steps, so one change alone may cost more or less than the mean.
    const CHANGES: u64 = 100;
    let before = bytes_written();
    for change in 0..CHANGES {
        file.write_all_at(&random_bytes(4096, change), (100 + change) * MIB as u64 + 12_288).unwrap();
        file.sync_all().unwrap();
    }
    drop(file);
    pool.unmount();
    let each = (bytes_written() - before) / CHANGES;
    println!("a synced change of 4 KiB wrote {each} bytes");
    assert!(each < 100_000);

    pool.mount();
    let (mut expected, mut found) = (mebibyte, vec![0; MIB]);
    expected[12_288..][..4096].copy_from_slice(&random_bytes(4096, 28));
    File::open(pool.path("mnt/long")).unwrap().read_exact_at(&mut found, 128 * MIB as u64).unwrap();
    assert!(found == expected);
}

#[test]
fn slow_streams_end_in_full_objects_are_written_little_more_than_once_and_are_durable_meanwhile() {
    let pool = Scratch::mounted();
    let written = || -> u64 {
        let status = pool.status();
        status["devices"]
            .as_array()
            .unwrap()
            .iter()
            .map(|device| device["written_bytes"].as_u64().unwrap())
            .sum()
    };
    pool.sh("mkdir source").ok();
    for (name, mib, mib_a_second) in [("film", 130, 10), ("slow", 24, 2)] {
        let (before, bytes) = (written(), random_bytes(mib * MIB, 1));
        let (mut file, started) = (File::create(pool.path(format!("mnt/{name}"))).unwrap(), Instant::now());
        for (number, piece) in (0..).zip(bytes.chunks(MIB / 8)) {
            std::thread::sleep(
                (Duration::from_millis(125) * number / mib_a_second).saturating_sub(started.elapsed()),
            );
            file.write_all(piece).unwrap();
        }
        std::fs::write(pool.path(format!("source/{name}")), &bytes).unwrap();
        let ratio = (written() - before) as f64 / bytes.len() as f64;
        println!("{mib_a_second} MiB/s wrote {ratio:.3} times its data");
        assert!(ratio < 2.5);
        if name == "film" {
            assert_eq!(pool.number("ecfs locate mnt/film --json | grep -c '\"scheme\"'"), 3);
        }
    }
    std::thread::sleep(Duration::from_secs(3));
    pool.end_daemon(rustix::process::Signal::KILL);
    pool.sh("umount -il mnt").ok();
    pool.verify_copy_without(&[1, 2]);
}
