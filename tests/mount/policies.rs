//! Policies for each directory, and the code types that they can have.

use std::path::{Path, PathBuf};

use rustix::process::Signal;
use serde_json::{Value, json};
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use crate::faulty_disk::FaultyDisk;
use crate::harness::{MIB, Scratch};

const FRAMED_BLOCK: usize = 4096 + 8;
/// Code types, each with a scheme, its number of devices, and how many of them can be lost.
const CODES: [(&str, &str, usize, u32); 3] =
    [("rs_cauchy", "3+3", 6, 3), ("flat_xor_hd_3", "6+4", 10, 2), ("flat_xor_hd_4", "4+4", 8, 3)];

impl Scratch {
    /// A mounted pool on `disks/1` and on, made with these options.
    #[track_caller]
    pub fn created(devices: usize, options: &str) -> Self {
        let pool = Self::empty();
        pool.sh(&format!("ecfs create pool.toml disks/{{1..{devices}}} {options} --mount mnt")).ok();
        pool
    }

    /// The policy's entry in `policy list`, or null.
    #[track_caller]
    pub fn policy(&self, name: &str) -> Value {
        let listed = self.report("policy list pool.toml", 0);
        listed.as_array().unwrap().iter().find(|policy| policy["name"] == name).cloned().unwrap_or_default()
    }

    /// The policies under which a file's data is stored, separated by commas. `path` is from the pool's root.
    #[track_caller]
    pub fn stored_under(&self, path: &str) -> String {
        let located = self.report(&format!("locate --pool pool.toml {path}"), 0);
        let objects = located["objects"].as_array().unwrap().iter();
        let mut names: Vec<_> = objects.map(|object| object["policy"].as_str().unwrap()).collect();
        names.sort();
        names.dedup();
        names.join(",")
    }

    /// The device and path of each archive of a file's longest object, by index.
    #[track_caller]
    pub fn archives_of(&self, path: &str) -> Vec<(u64, PathBuf)> {
        let located = self.report(&format!("locate --pool pool.toml {path}"), 0);
        let objects = located["objects"].as_array().unwrap().iter();
        let longest = objects.max_by_key(|object| object["length"].as_u64()).unwrap();
        let archives = longest["archives"].as_array().unwrap().iter();
        archives
            .map(|archive| (archive["device"].as_u64().unwrap(), archive["path"].as_str().unwrap().into()))
            .collect()
    }

    /// Changes a byte in each of an archive's first blocks, and gives them valid checksums.
    pub fn forge(&self, archive: &Path, blocks: usize) {
        let id = u128::from_str_radix(self.status()["id"].as_str().unwrap(), 16).unwrap().to_be_bytes();
        let name = archive.file_name().unwrap().to_str().unwrap().replace('.', "");
        let numbers: Vec<u64> =
            name.split(['_', '#']).take(3).map(|number| number.parse().unwrap()).collect();
        let (time, epoch, index) = (numbers[0], numbers[1] as u32, numbers[2] as u8);
        let seed = xxh3_64(&[&id[..], &epoch.to_le_bytes(), &time.to_le_bytes(), &[index]].concat());
        let mut bytes = std::fs::read(archive).unwrap();
        for (number, framed) in bytes.chunks_exact_mut(FRAMED_BLOCK).take(blocks).enumerate() {
            framed[5] ^= index + 1;
            let checksum =
                xxh3_64_with_seed(&framed[..4096], seed.wrapping_add((number * FRAMED_BLOCK) as u64));
            framed[4096..].copy_from_slice(&checksum.to_le_bytes());
        }
        std::fs::write(archive, bytes).unwrap();
    }

    /// The devices that a scrub names as liars. It must find nothing else, and leave the pool healthy.
    #[track_caller]
    pub fn liars(&self) -> Vec<u64> {
        let report = self.report("scrub pool.toml", 0);
        let findings = report["findings"].as_array().unwrap();
        assert!(findings.iter().all(|finding| finding["is_lie"] == true), "{report}");
        let mut liars: Vec<_> = findings.iter().map(|finding| finding["device"].as_u64().unwrap()).collect();
        liars.sort();
        liars.dedup();
        liars
    }

    /// Extracts a directory from a pool that is not mounted, without some devices and with no local
    /// state, and compares it with `source`.
    #[track_caller]
    pub fn extract_without(&self, directory: &str, lost: &[usize]) {
        let lost = lost.iter().map(|disk| format!("disks/{disk} ")).collect::<String>();
        let outcome = self.sh(&format!(
            "rm -rf state out; mkdir -p away; mv {lost} away/
             ecfs extract pool.toml out {directory}; diff -r source out/{directory}; mv away/* disks/"
        ));
        assert_eq!(outcome.code, 0, "without {lost}: {}{}", outcome.stdout, outcome.stderr);
    }

    /// Makes `source`, with small files and one of two segments, and copies it into a directory of the pool.
    #[track_caller]
    pub fn copy_source_to(&self, directory: &str) {
        self.sh("mkdir -p source").ok();
        (1..4).for_each(|number| self.write_random(&format!("source/{number}"), number * 777, number as u64));
        self.write_random("source/large", 1_200_001, 4);
        self.sh(&format!("mkdir -p mnt/{directory}; cp source/* mnt/{directory}/; sync mnt/{directory}/*"))
            .ok();
    }

    /// Adds a policy, and a new directory of the same name that has it.
    #[track_caller]
    pub fn add_directory_with_policy(&self, name: &str, options: &str) {
        self.sh(&format!(
            "ecfs policy add mnt {name} {options}; mkdir mnt/{name}; ecfs policy set mnt/{name} {name}"
        ))
        .ok();
    }
}

/// Every set of `size` among the disks from 1 to `disks`.
fn loss_sets(disks: usize, size: u32) -> impl Iterator<Item = Vec<usize>> {
    let sets = (0_u32..1 << disks).filter(move |set| set.count_ones() == size);
    sets.map(move |set| (1..=disks).filter(|disk| set >> (disk - 1) & 1 == 1).collect())
}

fn devices_with(pool: &Scratch, path: &str) -> Vec<u64> {
    let mut devices: Vec<_> = pool.archives_of(path).into_iter().map(|(device, _)| device).collect();
    devices.sort();
    devices
}

fn on_small_disks(disks: usize, options: &str) -> Scratch {
    let pool = Scratch::empty();
    pool.sh(&format!(
        "for disk in disks/{{1..{disks}}}; do mkdir -p $disk; mount -t tmpfs -o size=32m none $disk; done
         ecfs create pool.toml disks/* {options} --mount mnt"
    ))
    .ok();
    pool
}

#[test]
fn new_data_gets_the_policy_of_its_directory_and_old_data_stays_as_it_is() {
    let pool = Scratch::mounted();
    pool.sh("mkdir -p mnt/a/old mnt/b; for file in a/old/file a/grown b/moved; do echo old > mnt/$file; done
             ecfs policy add mnt copies --scheme 1+2")
        .ok();
    let said = pool.sh("ecfs policy set mnt/a copies").ok();
    assert!(said.contains("stays as it is; --migrate"), "{said}");
    pool.sh("mkdir -p mnt/a/new/deep; mv mnt/b/moved mnt/a/
             for file in a/new/deep/file a/old/second a/grown b/file; do echo new >> mnt/$file; done")
        .ok();
    pool.remount();
    pool.sh("echo later > mnt/a/new/later").ok();
    for (path, expected) in [
        ("a/old/file", "default"),
        ("a/moved", "default"),
        ("b/file", "default"),
        ("a/grown", "copies,default"),
        ("a/old/second", "copies"),
        ("a/new/deep/file", "copies"),
        ("a/new/later", "copies"),
    ] {
        assert_eq!(pool.stored_under(path), expected, "{path}");
    }
    assert_eq!(pool.sh("cat mnt/a/grown").ok(), "old\nnew\n");
}

#[test]
fn a_directory_keeps_a_policy_of_its_own_unless_all_are_changed() {
    let pool = Scratch::mounted();
    pool.add_directory_with_policy("own", "--scheme 1+2");
    let said = pool.sh("ecfs policy add mnt outer --scheme 2+2; ecfs policy set mnt OUTER").ok();
    assert!(said.contains("a policy of") && said.contains("--all"), "{said}");
    pool.sh("echo 1 > mnt/first; echo 1 > mnt/own/first").ok();
    assert_eq!([pool.stored_under("first"), pool.stored_under("own/first")], ["outer", "own"]);
    assert_eq!((&pool.status()["policy"], &pool.status()["scheme"]), (&json!("outer"), &json!("2+2")));

    pool.sh("ecfs policy set mnt outer --all; echo 2 > mnt/own/second").ok();
    pool.sh("ecfs policy set mnt default; echo 3 > mnt/own/third").ok();
    assert_eq!([pool.stored_under("own/second"), pool.stored_under("own/third")], ["outer", "default"]);
}

#[test]
fn policies_are_added_set_and_listed_on_a_pool_that_is_not_mounted() {
    let pool = Scratch::mounted();
    pool.sh("mkdir mnt/a; echo old > mnt/a/old; ecfs unmount mnt
             ecfs policy add pool.toml cold --scheme 3+3 --type rs_cauchy --segment-size 64K")
        .ok();
    pool.sh("ecfs policy set mnt cold").fails(1, "--pool");
    pool.sh("ecfs policy set --pool pool.toml /absent cold").fails(1, "no such file");
    pool.sh(
        "ecfs policy set --pool pool.toml /a cold --migrate; ecfs mount pool.toml mnt; echo new > mnt/a/new",
    )
    .ok();
    assert_eq!([pool.stored_under("a/old"), pool.stored_under("a/new")], ["cold", "cold"]);
    let listed = pool.policy("cold");
    let facts = ["type", "scheme", "segment_size", "tolerance"].map(|key| listed[key].clone());
    assert_eq!(facts, [json!("rs_cauchy"), json!("3+3"), json!(65536), json!(3)]);
    pool.sh("ecfs policy list mnt | grep -E 'cold +3\\+3 +rs_cauchy +3 '; ecfs status mnt | grep cold").ok();
}

#[test]
fn a_policy_that_cannot_be_is_refused_with_the_reason() {
    let pool = Scratch::mounted();
    pool.sh("touch mnt/file").ok();
    for (command, code, words) in [
        ("add mnt wide --scheme 10+4", 1, "needs 14 devices"),
        ("add mnt twice --scheme 4+2 --duplication 2", 1, "needs 12 devices"),
        ("add mnt few --scheme 2+1 --devices 0,1,1", 1, "needs 3 devices"),
        ("add mnt where --scheme 1+1 --devices 0,9", 1, "no device \"9\""),
        ("add mnt 'two words' --scheme 2+1", 1, "cannot name a policy"),
        ("add mnt xor --scheme 4+2 --type flat_xor_hd_3", 2, "from 4+4"),
        ("add mnt other --scheme 4+2 --type raptor", 2, "rs_cauchy"),
        ("add mnt never --scheme 2+1 --duplication 0", 2, "duplication"),
        ("set mnt absent", 1, "no policy \"absent\""),
        ("set mnt/file default", 1, "not a directory"),
        ("set mnt/.snapshots default", 1, "snapshots cannot be changed"),
    ] {
        pool.sh(&format!("ecfs policy {command}")).fails(code, words);
    }
    assert_eq!(pool.report("policy list mnt", 0).as_array().unwrap().len(), 1);
    pool.sh("ecfs unmount mnt; ecfs mount pool.toml mnt -o ro; ecfs policy add mnt new --scheme 2+1")
        .fails(1, "read-only");
}

#[test]
fn a_policy_is_never_altered_and_is_removed_only_when_deprecated_and_unused() {
    let pool = Scratch::mounted();
    pool.add_directory_with_policy("old", "--scheme 3+3");
    pool.sh("ecfs policy add mnt OLD --scheme 2+1").fails(1, "never altered");
    pool.sh("ecfs policy remove mnt old").fails(1, "not deprecated");
    pool.sh("ecfs policy deprecate mnt old; mkdir mnt/other; ecfs policy set mnt/other old")
        .fails(1, "deprecated");
    pool.copy_source_to("old");
    pool.remount();
    assert_eq!(
        (pool.stored_under("old/large"), &pool.policy("old")["deprecated"]),
        ("old".into(), &json!(true))
    );

    pool.sh("ecfs policy remove mnt old").fails(1, "still have");
    pool.sh("ecfs policy set mnt/old default; ecfs policy remove mnt old").fails(1, "still have");
    pool.sh("ecfs policy set mnt --migrate --all default; ecfs policy remove mnt old; ecfs gc mnt").ok();
    assert_eq!(pool.policy("old"), Value::Null);
    assert_eq!(pool.sh("find disks -name '*.data' ! -path '*/objects-0/*'").ok(), "");
    pool.sh("ecfs policy add mnt old --scheme 2+1; ecfs unmount mnt").ok();
    pool.extract_without("old", &[1, 2]);
}

#[test]
fn df_shows_the_space_of_each_directorys_policy() {
    let pool = on_small_disks(6, "--scheme 4+2");
    pool.add_directory_with_policy("copies", "--scheme 1+2");
    pool.add_directory_with_policy("pair", "--scheme 1+1 --devices 0,1");
    let df = |column: &str, path: &str| pool.number(&format!("df -B1 --output={column} {path} | tail -n 1"));
    // Each device keeps one of its 32 MiB back.
    for (path, mebibytes) in [("mnt", 4 * 31), ("mnt/copies", 2 * 31), ("mnt/pair", 31)] {
        assert!(df("size", path).abs_diff(mebibytes * MIB) < MIB / 2, "{path}: {}", df("size", path));
        assert!((df("size", path) / 2..df("size", path)).contains(&df("avail", path)), "{path}");
    }
}

#[test]
fn a_policy_whose_devices_are_full_holds_up_no_other() {
    let pool = on_small_disks(5, "--scheme 2+1");
    pool.add_directory_with_policy("pair", "--scheme 1+1 --devices 0,1");
    pool.sh("dd if=/dev/zero of=mnt/pair/fill bs=1M status=none").fails(1, "No space left");
    assert!((20 * MIB..32 * MIB).contains(&pool.number("sync mnt/pair/fill; stat -c %s mnt/pair/fill")));
    pool.fill_from_source();
    assert_eq!(pool.status()["margin"], 1);
    pool.sh("rm mnt/pair/fill; ecfs gc mnt; cp source/large mnt/pair/; sync mnt/pair/large").ok();
    pool.remount();
    pool.sh("cmp source/large mnt/large; cmp source/large mnt/pair/large").ok();
}

#[test]
fn replication_keeps_three_copies_of_which_one_is_enough() {
    let pool = Scratch::created(3, "--scheme 2+1");
    pool.add_directory_with_policy("copies", "--scheme 1+2");
    pool.copy_source_to("copies");
    pool.unmount();
    assert!((3_600_000..4_000_000).contains(&pool.raw_bytes()), "{}", pool.raw_bytes());
    loss_sets(3, 2).for_each(|lost| pool.extract_without("copies", &lost));
}

#[test]
fn duplication_stores_each_fragment_twice_and_survives_more_losses() {
    let pool = Scratch::created(6, "--scheme 2+1");
    pool.add_directory_with_policy("twice", "--scheme 2+1 --duplication 2");
    pool.copy_source_to("twice");
    pool.unmount();
    assert_eq!(devices_with(&pool, "twice/large"), [0, 1, 2, 3, 4, 5]);
    assert_eq!((&pool.policy("twice")["tolerance"], &pool.status()["margin"]), (&json!(3), &json!(3)));
    loss_sets(6, 3).for_each(|lost| pool.extract_without("twice", &lost));

    let (_, archive) = &pool.archives_of("twice/large")[4];
    pool.sh(&format!("mv {archive:?} removed; ecfs repair pool.toml; cmp {archive:?} removed")).ok();
}

#[test]
fn a_policy_stays_on_its_devices_even_while_one_of_them_is_away() {
    let pool = Scratch::mounted();
    pool.add_directory_with_policy("fast", "--scheme 2+1 --devices 0,disks/2,2");
    assert_eq!(pool.policy("fast")["devices"], json!([0, 1, 2]));
    pool.copy_source_to("fast/before");
    pool.sh("ecfs unmount mnt; mv disks/2 elsewhere; ecfs mount pool.toml mnt").ok();
    pool.copy_source_to("fast/during");
    pool.report("repair mnt", 3);
    pool.unmount();
    assert_eq!(pool.sh("find disks/{4..6} -size +100k").ok(), "");

    pool.sh("mv elsewhere disks/2; ecfs repair pool.toml; ecfs gc pool.toml").ok();
    assert_eq!(pool.sh("find disks/{4..6} -size +100k").ok(), "");
    pool.extract_without("fast/before", &[1, 4]);
    pool.extract_without("fast/during", &[1, 5]);
}

#[test]
fn the_devices_of_a_policy_are_replaced_added_and_removed() {
    let pool = Scratch::created(4, "--scheme 2+1");
    pool.add_directory_with_policy("fast", "--scheme 1+1 --devices 0,1");
    pool.copy_source_to("fast");
    pool.sh("ecfs device remove mnt 1").fails(1, "policy \"fast\" needs 2");
    pool.sh("ecfs device replace mnt 1 disks/5; ecfs device add mnt disks/6; ecfs repair mnt").ok();
    assert_eq!(
        (&pool.policy("fast")["devices"], devices_with(&pool, "fast/large")),
        (&json!([0, 4]), vec![0, 4])
    );

    pool.sh("ecfs device add mnt disks/7 --policy slow").fails(1, "no policy \"slow\"");
    pool.sh("ecfs device add mnt disks/7 --policy fast; ecfs device remove mnt 0; ecfs unmount mnt").ok();
    assert_eq!(
        (&pool.policy("fast")["devices"], devices_with(&pool, "fast/large")),
        (&json!([4, 6]), vec![4, 6])
    );
    pool.extract_without("fast", &[5]);
}

#[test]
fn a_copy_gets_the_policy_of_its_destination_and_shares_data_only_within_one() {
    let pool = Scratch::mounted();
    pool.add_directory_with_policy("strong", "--scheme 3+3");
    pool.copy_source_to("plain");
    pool.sh("cp mnt/plain/large mnt/strong/copy; cp mnt/strong/copy mnt/strong/clone; cp mnt/strong/copy mnt/back")
        .ok();
    let stored = ["plain/large", "strong/copy", "back"].map(|path| pool.stored_under(path));
    assert_eq!(stored, ["default", "strong", "default"]);
    assert_eq!(pool.archives_of("strong/clone"), pool.archives_of("strong/copy"));
    pool.remount();
    pool.sh("for copy in strong/copy strong/clone back; do cmp source/large mnt/$copy; done").ok();
}

#[test]
fn each_code_type_survives_every_loss_within_its_tolerance() {
    for (code, scheme, disks, tolerance) in CODES {
        let pool = Scratch::created(disks, &format!("--scheme {scheme} --type {code}"));
        pool.copy_source_to("files");
        pool.unmount();
        assert_eq!(pool.status()["margin"], tolerance, "{code}");
        loss_sets(disks, tolerance).for_each(|lost| pool.extract_without("files", &lost));
    }
}

#[test]
fn each_code_type_rebuilds_the_very_archives_that_were_lost() {
    for (code, scheme, disks, tolerance) in CODES {
        let pool = Scratch::created(disks, &format!("--scheme {scheme} --type {code}"));
        pool.copy_source_to("files");
        pool.unmount();
        let archives = pool.archives_of("files/large");
        for lost in loss_sets(disks, tolerance).step_by(11) {
            let paths: Vec<_> = lost.iter().map(|number| &archives[number - 1].1).collect();
            let right: Vec<_> = paths.iter().map(|path| std::fs::read(path).unwrap()).collect();
            paths.iter().for_each(|path| std::fs::remove_file(path).unwrap());
            assert_eq!(pool.report("repair pool.toml", 0)["margin"], tolerance, "{code} {lost:?}");
            assert!(paths.iter().map(|path| std::fs::read(path).unwrap()).eq(right), "{code} {lost:?}");
        }
    }
}

#[test]
fn an_xor_code_is_damaged_by_some_losses_that_leave_k_fragments_and_not_by_others() {
    let pool = Scratch::created(6, "--scheme 3+3 --type flat_xor_hd_3");
    pool.copy_source_to("files");
    pool.unmount();
    let archives = pool.archives_of("files/large");
    // Each of the three parity fragments is the sum of the other two.
    for (lost, code, margin) in [([3, 4, 5], 3, 0), ([0, 1, 2], 4, -1)] {
        let paths = lost.map(|index| &archives[index].1);
        let kept = paths.map(|path| std::fs::read(path).unwrap());
        paths.iter().for_each(|path| std::fs::remove_file(path).unwrap());
        assert_eq!(pool.report("status pool.toml", code)["margin"], margin);
        let read = pool.sh("ecfs mount pool.toml mnt -o ro; cmp source/large mnt/files/large");
        if margin < 0 {
            read.fails(2, "Input/output error")
        } else {
            drop(read.ok())
        }
        pool.unmount();
        paths.iter().zip(kept).for_each(|(path, bytes)| std::fs::write(path, bytes).unwrap());
    }
}

#[test]
fn an_xor_code_repairs_from_fewer_archives_than_reed_solomon() {
    for (code, expected) in [("flat_xor_hd_3", 3), ("rs_vand", 6)] {
        let pool = Scratch::empty();
        let disks: Vec<_> = (1..=10).map(|disk| FaultyDisk::mount(&pool, disk)).collect();
        pool.sh(&format!("ecfs create pool.toml disks/{{1..10}} --scheme 6+4 --type {code} --mount mnt"))
            .ok();
        pool.copy_source_to("files");
        pool.unmount();
        let (device, archive) = &pool.archives_of("files/large")[1];
        let bytes = archive.metadata().unwrap().len();
        pool.sh(&format!("mv {archive:?} removed")).ok();
        let before: Vec<_> = disks.iter().map(FaultyDisk::bytes_read).collect();
        pool.sh("ecfs repair pool.toml").ok();
        let is_source = |disk: &usize| disks[*disk].bytes_read() - before[*disk] > bytes / 2;
        assert_eq!(
            (0..10).filter(|disk| *disk as u64 != *device).filter(is_source).count(),
            expected,
            "{code}"
        );
        pool.sh(&format!("cmp {archive:?} removed")).ok();
    }
}

#[test]
fn scrub_names_a_forged_archive_of_each_code_type() {
    for (code, scheme, disks, _) in CODES {
        for index in [0, disks - 1] {
            let pool = Scratch::created(disks, &format!("--scheme {scheme} --type {code}"));
            pool.copy_source_to("files");
            pool.unmount();
            let (device, archive) = &pool.archives_of("files/large")[index];
            let right = std::fs::read(archive).unwrap();
            pool.forge(archive, 4);
            assert_eq!(pool.liars(), [*device], "{code}, index {index}");
            assert!(std::fs::read(archive).unwrap() == right, "{code}, index {index}");
        }
    }
}

#[test]
fn the_metadata_survives_as_many_losses_as_the_strongest_policy() {
    for devices in ["", "--devices 0,1,2,3"] {
        let pool = Scratch::created(6, "--scheme 5+1");
        pool.sh("mkdir -p mnt/strong/older").ok();
        pool.remount();
        pool.sh(&format!(
            "ecfs policy add mnt strong --scheme 1+3 {devices}; ecfs policy set mnt/strong strong"
        ))
        .ok();
        pool.copy_source_to("strong/older");
        pool.end_daemon(Signal::KILL);
        loss_sets(6, 3).step_by(2).for_each(|lost| pool.extract_without("strong/older", &lost));
        pool.sh("ecfs mount pool.toml mnt; ecfs unmount mnt").ok();
        loss_sets(6, 3).skip(1).step_by(2).for_each(|lost| pool.extract_without("strong/older", &lost));
    }
}

#[test]
fn bench_codec_compares_the_types_that_have_a_scheme() {
    let scratch = Scratch::empty();
    let measured = scratch.report("bench codec --scheme 6+4", 0);
    let rows = measured.as_array().unwrap();
    let facts: Vec<_> =
        rows.iter().map(|row| json!([row["type"], row["tolerance"], row["repair_fragments"]])).collect();
    assert_eq!(json!(facts), json!([["rs_vand", 4, 6], ["rs_cauchy", 4, 6], ["flat_xor_hd_3", 2, 3]]));
    let rates = ["encode_bytes_per_second", "decode_bytes_per_second"];
    assert!(rows.iter().all(|row| rates.iter().all(|rate| row[rate].as_u64() > Some(0))), "{measured}");
    scratch.sh("ecfs bench codec --scheme 2+1 --type rs_vand | grep -E '2\\+1 +rs_vand +1 +2 .*B/s'").ok();
}
