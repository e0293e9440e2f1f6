//! `ecfs extract` gets files out without FUSE, and never passes off wrong ones as right.

use crate::harness::Scratch;

/// A file of each kind, in `source` and on the pool.
fn filled() -> Scratch {
    let pool = Scratch::mounted();
    pool.write_random("random", 6_000_000, 1);
    pool.sh(r"mkdir -p source/{top/below,empty,closed}; cd source; mv ../random large
              echo text > top/file; ln top/file top/below/link; ln -s ../absent top/symlink; touch $'odd\xff\n'
              echo > $(printf %0255d 1); echo real > sparse.partial
              mkfifo fifo; mknod null c 1 3; echo > closed/file; chmod 500 closed
              echo start > sparse; truncate -s 20M sparse; echo middle >> sparse; truncate -s 40M sparse
              chown -h nobody:nogroup top/file top/symlink; chmod 6755 top/file
              setfattr -n user.note -v text top/file; setfacl -m u:daemon:r large; setfacl -dm u:bin:rx top
              touch -hd @1234567890.123456789 top/symlink top/below large
              cp -a . ../mnt/")
        .ok();
    pool
}

#[test]
fn everything_comes_out_as_it_went_in_mounted_or_not_and_without_two_devices() {
    let pool = filled();
    pool.sh("ecfs extract pool.toml mounted; ecfs unmount mnt; rm -r state disks/{3,4}").ok();
    let devices = pool.describe("disks");
    pool.sh_unshared("mount --bind mnt /dev; ecfs extract pool.toml unmounted").ok();
    for copy in ["mounted", "unmounted"] {
        assert_eq!(pool.describe(copy), pool.describe("source"));
        pool.sh(&format!("cd {copy}; test top/file -ef top/below/link; test $(stat -c %b sparse) -le 64"))
            .ok();
        assert_eq!(pool.sh(&format!("stat -c %t:%T {copy}/null")).ok(), "1:3\n");
    }
    assert_eq!(pool.describe("disks"), devices);
}

#[test]
fn only_the_paths_that_are_asked_for_come_out() {
    let pool = filled();
    pool.sh("ecfs extract pool.toml out /top/below/ ./large top/below/link").ok();
    assert_eq!(pool.sh("find out ! -type d | sort").ok(), "out/large\nout/top/below/link\n");
    pool.sh("ecfs extract pool.toml linked top/file top/below/link").ok();
    pool.sh("test linked/top/file -ef linked/top/below/link").ok();
    pool.sh("ecfs extract pool.toml none large absent").fails(1, "\"absent\": no such file");
    pool.sh("ecfs extract pool.toml mnt/inside").fails(1, "is inside the mount point");
    pool.sh("test ! -e none; test ! -e mnt/inside").ok();
}

#[test]
fn nothing_at_the_destination_is_replaced_followed_or_linked_to() {
    let pool = filled();
    pool.sh("mkdir -p out/top/below elsewhere; chmod 711 out/top").ok();
    pool.sh("echo mine > out/large; ln -s ../elsewhere out/closed").ok();
    // Whichever name of the linked file comes first, one of these two rounds has it taken.
    for (taken, free) in [("top/file", "top/below/link"), ("top/below/link", "top/file")] {
        pool.sh(&format!("rm -f out/{free} out/{taken}; echo mine > out/{taken}")).ok();
        pool.sh("ecfs extract pool.toml out").fails(1, "\"out/large\": File exists");
        let kept =
            pool.sh(&format!("cat out/large out/{taken}; stat -c %h out/{taken}; stat -c %a out/top")).ok();
        assert_eq!(kept, "mine\nmine\n1\n711\n");
        pool.sh(&format!(
            "cmp source/sparse out/sparse; test ! -e out/{free} || cmp source/{free} out/{free}"
        ))
        .ok();
    }
    assert_eq!(pool.describe("elsewhere"), "");
}

#[test]
fn a_damaged_file_is_named_and_comes_out_as_partial_and_the_rest_whole() {
    let pool = filled();
    pool.sh("ecfs unmount mnt
             for archive in $(find disks/{1,2,3} -name '*.data' -size +200k); do
                 printf damage | dd of=$archive bs=1 seek=100000 conv=notrunc status=none
             done")
        .ok();
    pool.sh("ecfs extract pool.toml out").fails(1, "cannot read \"large\"");
    pool.sh("test ! -e out/large; cmp source/sparse out/sparse; cmp source/top/file out/top/file").ok();
    let (whole, partial) =
        (std::fs::read(pool.path("source/large")), std::fs::read(pool.path("out/large.partial")));
    let (whole, partial) = (whole.unwrap(), partial.unwrap());
    let lost: Vec<_> = whole.iter().zip(&partial).filter(|(right, found)| right != found).collect();
    assert_eq!(partial.len(), whole.len());
    assert!(
        (1..500_000).contains(&lost.len()) && lost.iter().all(|(_, found)| **found == 0),
        "{}",
        lost.len()
    );
}

#[test]
fn a_file_that_does_not_fit_is_not_left_under_its_name() {
    let pool = filled();
    pool.sh("mkdir out; mount -t tmpfs -o size=1M tmpfs out").ok();
    pool.sh("ecfs extract pool.toml out large").fails(1, "No space left on device");
    assert_eq!(pool.sh("ls out").ok(), "large.partial\n");
}

#[test]
fn an_extract_that_is_killed_leaves_no_unfinished_file_under_its_name() {
    let pool = filled();
    pool.unmount();
    // The limit on file size kills the command with a signal, as soon as it has made the file.
    let killed = pool.sh("ulimit -c 0 -f 4096; ecfs extract pool.toml out large || kill -l $?").ok();
    assert_eq!(killed, "XFSZ\n");
    assert_eq!(pool.sh("ls out").ok(), "large.partial\n");
    pool.sh("ecfs extract pool.toml out large; cmp source/large out/large").ok();
}

#[test]
fn a_salvage_past_the_budget_gives_every_name_every_whole_file_and_a_list_of_the_rest() {
    let pool = filled();
    pool.sh("cd source; mkdir many; split -b 20k large many/; ln large closed/twin; chmod 500 many
             cp -a many ../mnt/; ln ../mnt/large ../mnt/closed/twin; touch -r closed ../mnt/closed; cd ..
             ecfs gc mnt; ecfs unmount mnt; rm -r state disks/{1,2,3}")
        .ok();
    let devices = pool.describe("disks");
    let report = pool.report("extract pool.toml out --salvage", 1);
    assert_eq!(report["failures"], 0);
    assert_eq!(pool.describe("disks"), devices);

    let lost = report["lost_files"].as_array().unwrap();
    let names = |top: &str| {
        pool.sh(&format!("cd {top}; find . -mindepth 1 -type d -printf '%p %m %T@\\n' | sort")).ok()
    };
    assert_eq!(names("out"), names("source"));
    for file in lost.iter().filter(|file| !file["path"].as_str().unwrap().contains('\\')) {
        let path = file["path"].as_str().unwrap();
        let mut expected = std::fs::read(pool.path(format!("source{path}"))).unwrap();
        for range in file["ranges"].as_array().unwrap() {
            expected[range[0].as_u64().unwrap() as usize..range[1].as_u64().unwrap() as usize].fill(0);
        }
        assert!(
            path.ends_with(".partial") || !pool.path(format!("out{path}")).exists(),
            "{path} passes for whole"
        );
        let stem = format!("out{}", &path[..path.len().min(231)]);
        let is_it = |suffix: &&str| {
            std::fs::read(pool.path(format!("{stem}{suffix}"))).is_ok_and(|found| found == expected)
        };
        assert!([".partial", ".2.partial"].iter().any(is_it), "{path}");
    }
    let count = |top: &str| pool.number(&format!("find {top} ! -type d -printf . | wc -c"));
    assert_eq!(count("out"), count("source"));
    let whole = pool
        .number("cd out; find many -type f ! -name '*.partial' -exec cmp {} ../source/{} \\; -print | wc -l");
    assert!(whole > 0 && whole == pool.number("ls out/many | grep -vc partial"));

    let mut named = pool.status()["lost_files"].as_array().unwrap().clone();
    named.retain(|file| !lost.contains(file));
    assert_eq!(named, [] as [serde_json::Value; 0]);
    assert!(pool.sh("ecfs extract pool.toml again --salvage").stdout.contains("  /large: bytes "));
}

#[test]
fn a_salvage_of_a_healthy_pool_is_an_extract() {
    let pool = filled();
    pool.sh("ecfs extract pool.toml out --salvage").ok();
    assert_eq!(pool.describe("out"), pool.describe("source"));
}
