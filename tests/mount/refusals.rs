//! Bad input gets a clear error, and changes nothing.

use rustix::process::Signal;

use crate::harness::Scratch;

/// Requires the exit code and the words, and that no file or mount is different afterwards.
#[track_caller]
fn refused(pool: &Scratch, command: &str, code: i32, words: &str) {
    refused_but_for(pool, "-false", command, code, words);
}

/// Like `refused`, but the files that the `find` test `changing` picks may be different.
#[track_caller]
fn refused_but_for(pool: &Scratch, changing: &str, command: &str, code: i32, words: &str) {
    let everything = || {
        pool.sh(&format!(
            r"findmnt -rno TARGET | grep -F $PWD || true
              find . -xdev -path ./state -prune -o {changing} \
                  -o -type f -exec md5sum {{}} + -o -printf '%p %y\n' | sort"
        ))
        .ok()
    };
    let before = everything();
    pool.sh(command).fails(code, words);
    assert_eq!(everything(), before, "{command}");
}

/// A pool that holds one file, and is not mounted.
fn at_rest() -> Scratch {
    let pool = Scratch::mounted();
    pool.sh("head -c 5M /dev/urandom > file; cp file mnt/; ecfs unmount mnt").ok();
    pool
}

#[test]
fn create_refuses_counts_beyond_its_limits() {
    let pool = Scratch::empty();
    for (arguments, code, words) in [
        ("", 2, "<DEVICE>"),
        ("d/1", 1, "from 2 to 1024 devices, and 1 were given"),
        ("d/{1..1025}", 1, "from 2 to 1024 devices, and 1025 were given"),
        ("d/{1..5} --scheme 4+2", 1, "scheme 4+2 needs 6 devices, and 5 were given"),
        ("d/{1..22} --scheme 21+1", 2, "each from 1 to 20"),
        ("d/{1..22} --scheme 1+21", 2, "each from 1 to 20"),
        ("d/{1..4} --scheme 4+0", 2, "each from 1 to 20"),
        ("d/{1..3} --segment-size 17M", 2, "from 4 KiB to 16 MiB"),
        ("d/{1..3} --weights 1,2", 1, "--weights has 2 values, but there are 3 devices"),
    ] {
        refused(&pool, &format!("ecfs create pool.toml {arguments}"), code, words);
    }
}

#[test]
fn create_refuses_directories_that_overlap_or_are_in_use() {
    let pool = Scratch::empty();
    pool.sh("mkdir real full; touch full/mine plain; ln -s real link; ln -s d/1 ahead; ln -s mnt door").ok();
    for (arguments, words) in [
        ("d/1 d/2 d/1", "are the same directory"),
        ("d/1 d/2 ./d/2/../1/", "are the same directory"),
        ("d/1 real link", "\"real\" and \"link\" are the same directory"),
        ("d/1 d/2 ahead", "are the same directory"),
        ("d/1 d/2 d/1/inner", "device \"d/1/inner\" is inside device \"d/1\""),
        ("d/1 d/2 full", "\"full\" is not empty"),
        ("d/1 d/2 plain", "\"plain\""),
        ("d/1 d/2 mnt/3 --mount mnt", "device \"mnt/3\" is inside the mount point"),
        ("d/1 d/2 door/3 --mount mnt", "is inside the mount point"),
        ("d/1 d/2 --mount d/1/mnt", "is inside device \"d/1\""),
        ("d/1 d/2 --mount plain", "Not a directory"),
    ] {
        refused(&pool, &format!("ecfs create pool.toml {arguments}"), 1, words);
    }
}

#[test]
fn a_pool_that_exists_is_not_made_again_and_its_devices_are_not_taken() {
    let pool = at_rest();
    refused(&pool, "ecfs create pool.toml new/{1..3}", 1, "\"pool.toml\" exists already");
    refused(&pool, "ecfs import pool.toml disks/{1..6}", 1, "\"pool.toml\" exists already");
    refused(&pool, "ecfs create new.toml new/{1,2} disks/3", 1, "is already device 2 of pool \"pool\"");
}

#[test]
fn import_refuses_devices_that_are_not_one_pool() {
    let pool = at_rest();
    pool.sh("ecfs create other.toml other/{1,2}; cp -a disks/1 copy; ln -s disks/1 link; mkdir blank").ok();
    refused(&pool, "ecfs import new.toml disks/{1..5} other/1", 1, "of another pool, \"other\"");
    refused(&pool, "ecfs import new.toml disks/{1..6} copy", 1, "it holds device 0, and so does");
    refused(&pool, "ecfs import new.toml disks/{1..6} link", 1, "are the same directory");
    refused(&pool, "ecfs import new.toml blank absent", 1, "no device holds a readable root record");
}

#[test]
fn mount_refuses_a_bad_pool_file_mount_point_or_option() {
    let pool = at_rest();
    pool.sh("sed s,disks/6,mnt/6, pool.toml > inside.toml
             sed s/cache_size/cache_sise/ pool.toml > misspelt.toml
             ln -s disks/1 link; sed s,disks/6,link, pool.toml > twice.toml
             sed s/4+2/3+3/ pool.toml > scheme.toml")
        .ok();
    for (arguments, code, words) in [
        ("absent.toml mnt", 1, "cannot read the pool file \"absent.toml\""),
        ("misspelt.toml mnt", 1, "unknown field `cache_sise`"),
        ("scheme.toml mnt", 1, "it says scheme 3+3, but the pool has 4+2"),
        ("twice.toml mnt", 1, "are the same directory"),
        ("inside.toml mnt", 1, "is inside the mount point"),
        ("pool.toml disks", 1, "is inside the mount point"),
        ("pool.toml absent", 1, "No such file or directory"),
        ("pool.toml file", 1, "Not a directory"),
        ("pool.toml mnt -o noatme", 2, "unknown mount option \"noatme\""),
    ] {
        refused(&pool, &format!("ecfs mount {arguments}"), code, words);
    }
    for command in ["unmount", "status", "gc"] {
        refused(&pool, &format!("ecfs {command} mnt"), 1, "\"mnt\" is not an ecfs mount point");
    }
}

#[test]
fn a_mounted_pool_is_not_mounted_again_or_covered() {
    let pool = at_rest();
    pool.sh("mkdir second; cp pool.toml copy.toml; ecfs create other.toml other/{1,2}").ok();
    pool.sh("ecfs mount pool.toml mnt -o ro").ok();
    refused(&pool, "ecfs mount pool.toml mnt", 1, "mounted already");
    refused(&pool, "ecfs mount copy.toml second", 1, "mounted already");
    refused(&pool, "ECFS_STATE_DIR=state/other ecfs mount pool.toml second", 1, "mounted already");
    refused(&pool, "ecfs mount other.toml mnt", 1, "has a pool mounted on it already");
    refused(&pool, "ecfs create new.toml new/{1,2} --mount mnt", 1, "has a pool mounted on it already");
    refused(&pool, "exec 3< mnt/file; ecfs unmount mnt", 1, "busy");
    pool.sh("cmp file mnt/file").ok();
}

#[test]
fn without_the_fuse_device_nothing_is_made_and_the_way_out_is_named() {
    let pool = at_rest();
    let devices = pool.describe("disks");
    for command in ["mount pool.toml mnt", "create new.toml new/{1,2} --mount mnt"] {
        let script = format!("mount -t tmpfs tmpfs /dev; mknod /dev/null c 1 3; ecfs {command}");
        pool.sh_unshared(&script).fails(1, "cannot open /dev/fuse: No such file");
    }
    assert_eq!(pool.describe("disks"), devices);
    pool.sh("test ! -e new; test ! -e new.toml").ok();
}

/// Gives a record version 9 and a right checksum, in each file that `find` lists, as a later
/// release would write it. `start` finds the record, and may change the rest of the file.
fn write_as_a_later_release(pool: &Scratch, find: &str, start: impl Fn(&mut [u8]) -> usize) {
    let paths = pool.sh(&format!("find {find}")).ok();
    assert_ne!(paths, "");
    for path in paths.lines().map(|path| pool.path(path)) {
        let mut bytes = std::fs::read(&path).unwrap();
        let start = start(&mut bytes);
        let record = &mut bytes[start..];
        record[8..10].copy_from_slice(&9_u16.to_le_bytes());
        let end = 14 + u32::from_le_bytes(record[10..14].try_into().unwrap()) as usize;
        let checksum = xxhash_rust::xxh3::xxh3_64(&record[..end]);
        record[end..end + 8].copy_from_slice(&checksum.to_le_bytes());
        std::fs::write(path, bytes).unwrap();
    }
}

#[track_caller]
fn every_command_names(pool: &Scratch, record: &str) {
    // A writer claims its epoch in the root records before it reads anything that they point to.
    let changing = if matches!(record, "journal" | "archive") { "-name root" } else { "-false" };
    let words = format!("the {record} has format version 9");
    for command in ["mount pool.toml mnt", "status pool.toml", "gc pool.toml", "extract pool.toml out"] {
        refused_but_for(pool, changing, &format!("ecfs {command}"), 1, &words);
    }
}

#[test]
fn a_label_or_root_record_of_a_later_release_is_refused_by_name() {
    for (file, record) in [("label", "device label"), ("root", "root record")] {
        let pool = at_rest();
        write_as_a_later_release(&pool, &format!("disks/4/{file}"), |_| 0);
        every_command_names(&pool, record);
        refused(&pool, "ecfs import new.toml disks/{1..6}", 1, &format!("the {record} has format version 9"));
    }
}

#[test]
fn a_journal_of_a_later_release_is_refused_by_name() {
    let pool = Scratch::mounted();
    pool.sh("echo text > mnt/file; sync mnt/file").ok();
    pool.end_daemon(Signal::KILL);
    pool.unmount();
    write_as_a_later_release(&pool, "disks/*/journal -type f", |_| 0);
    every_command_names(&pool, "journal");
}

/// Garbles an archive's blocks, as if a later release framed them in another way. Returns where its footer
/// is.
fn later_archive(bytes: &mut [u8]) -> usize {
    let footer = bytes.len() - 128;
    bytes[..footer].reverse();
    footer
}

#[test]
fn a_checkpoint_in_archives_of_a_later_release_is_refused_by_name() {
    let pool = at_rest();
    pool.sh("rm -r state").ok();
    write_as_a_later_release(&pool, "disks -name '*.data'", later_archive);
    every_command_names(&pool, "archive");
}

#[test]
fn data_in_archives_of_a_later_release_is_refused_by_name_and_left_alone() {
    let pool = at_rest();
    let find = "disks -name '*.data' -size +200k";
    write_as_a_later_release(&pool, find, later_archive);
    let archives = || pool.sh(&format!("find {find} -exec md5sum {{}} + | sort")).ok();
    let before = archives();
    pool.sh("ecfs extract pool.toml out").fails(1, "the archive has format version 9");
    pool.sh("ecfs mount pool.toml mnt; cat mnt/file").fails(1, "Input/output error");
    pool.sh("ecfs gc mnt; ecfs unmount mnt").ok();
    assert_eq!(archives(), before);
}
