//! What work costs the devices, in files and bytes. Nothing here measures time.

use std::fs::File;
use std::io::Write;
use std::os::unix::fs::FileExt;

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
    let bytes_journaled = || disks.iter().map(FaultyDisk::bytes_journaled).sum::<u64>();
    let mut file = File::create(pool.path("mnt/long")).unwrap();
    let mebibyte = random_bytes(MIB, 1);
    for quarter in 1..=4 {
        let before = [bytes_written(), bytes_journaled()];
        for written in 1..=QUARTER_MIB {
            file.write_all(&mebibyte).unwrap();
            if written % 8 == 0 {
                file.sync_all().unwrap();
            }
        }
        let [all, journaled] = [bytes_written() - before[0], bytes_journaled() - before[1]]
            .map(|bytes| bytes as f64 / (QUARTER_MIB * MIB) as f64);
        println!("quarter {quarter} wrote {all:.3} times its data, {journaled:.3} of it to the journal");
        // How much the periodic commit finds to journal depends on timing, up to three copies of it all.
        assert!((1.5..1.6).contains(&(all - journaled)) && journaled < 3.0);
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
