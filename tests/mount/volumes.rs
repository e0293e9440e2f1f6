//! Volumes, their quotas and their snapshots, as users and programs see them.

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::harness::{AS_NOBODY, MIB, Scratch};

impl Scratch {
    #[track_caller]
    pub fn volume(&self, path: &str) -> Value {
        let all: Value = serde_json::from_str(&self.sh("ecfs volume list mnt --json").ok()).unwrap();
        all["volumes"].as_array().unwrap().iter().find(|one| one["path"] == path).cloned().unwrap_or_default()
    }
}

#[test]
fn a_directory_becomes_a_volume_in_place_that_nothing_is_renamed_or_linked_out_of() {
    let pool = Scratch::mounted();
    pool.sh("mkdir -p mnt/v/d; head -c 3M /dev/urandom > mnt/v/d/a; ln mnt/v/d/a mnt/outside; test ! -e mnt/v/.snapshots").ok();
    pool.sh("ecfs volume create mnt/v").fails(1, "\"/v/d/a\" has a hard link outside");
    pool.sh("mv mnt/outside mnt/v/b; ecfs volume create mnt/v; ecfs volume create mnt/v/inner; ls mnt/v/.snapshots").ok();
    pool.sh("ecfs volume create mnt/v").fails(1, "a volume already");
    pool.sh("ecfs snapshot create mnt/v/d s").fails(1, "not a volume");
    pool.sh("ecfs volume create elsewhere").fails(1, "not in a mounted pool");
    let outcomes = pool.python(
        "
        print(outcome(os.rename, 'v/b', 'b'), outcome(os.link, 'v/b', 'v/inner/b'), outcome(os.rename, 'v', 'w'))",
    );
    assert_eq!(outcomes, "EXDEV EXDEV ok\n");
    let volume = pool.volume("/w");
    assert_eq!([&volume["used_bytes"], &volume["files"]], [3 * MIB, 2]);

    pool.sh("ecfs gc mnt").ok();
    let before = pool.raw_bytes();
    pool.sh("mv mnt/w/b mnt/w/inner/; cmp mnt/w/inner/b mnt/w/d/a; ecfs gc mnt; ecfs check mnt").ok();
    assert!(pool.raw_bytes() < before + MIB && pool.volume("/w/inner")["used_bytes"] == 3 * MIB);

    pool.sh(
        "ecfs snapshot create mnt/w/inner s; ecfs snapshot hold mnt/w/inner s; ecfs volume delete mnt/w -r",
    )
    .fails(1, "is held");
    pool.sh("ecfs snapshot release mnt/w/inner s; ecfs volume delete mnt/w").fails(1, "--recursive");
    pool.sh(
        "ecfs volume delete mnt/w -r --dry-run | grep '2 volumes with 3 files'; cat mnt/w/d/a > /dev/null
             ecfs volume delete mnt/w -r; test ! -e mnt/w/d/a; test -z \"$(ls mnt)\"; ecfs check mnt",
    )
    .ok();
    pool.sh("ecfs volume delete mnt").fails(1, "root volume");
}

#[test]
fn a_volume_that_is_not_there_is_not_taken_for_a_pool_file() {
    Scratch::mounted().sh("ecfs snapshot create mnt/absent name").fails(1, "cannot find");
}

#[test]
fn quotas_fail_the_write_show_in_df_and_are_exact_after_a_kill() {
    let pool = Scratch::mounted();
    pool.sh("ecfs volume create mnt/v --quota 4M; chmod 777 mnt mnt/v; ecfs volume set mnt/v --user nobody --quota 1M --max-files 2").ok();
    let as_nobody = |script: &str| pool.sh(&format!("{AS_NOBODY} bash -ec '{script}'"));
    as_nobody("dd if=/dev/zero of=mnt/v/mine bs=64K count=17").fails(1, "Disk quota exceeded");
    as_nobody("touch mnt/v/second; touch mnt/v/third").fails(1, "Disk quota exceeded");
    let df = "df -B1 --output=size,avail mnt/v | tail -1 | xargs";
    assert_eq!([as_nobody(df).ok(), pool.sh(df).ok()], ["1048576 0\n", "4194304 3145728\n"]);
    pool.sh("dd if=/dev/zero of=mnt/v/big bs=1M count=4").fails(1, "Disk quota exceeded");
    pool.sh("rm mnt/v/big; dd if=/dev/zero of=mnt/v/again bs=1M count=3
             ecfs volume set mnt/v --quota 1K; truncate -s 2M mnt/v/again; rm mnt/v/second; sync mnt")
        .ok();
    pool.sh("ecfs volume set mnt --user 65534 --max-files 1; ecfs volume set mnt/v --quota none").ok();
    as_nobody("touch mnt/one; touch mnt/two").fails(1, "Disk quota exceeded");
    pool.sh("ecfs volume set mnt/v --user no-such-user --quota 1M").fails(1, "no user");
    pool.sh("ecfs volume set mnt/v --quota 0").fails(2, "none");

    pool.sh("for file in {1..50}; do head -c 10000 /dev/zero > mnt/v/$file; done").ok();
    pool.end_daemon(Signal::KILL);
    pool.mount();
    let (volume, found) = (pool.volume("/v"), pool.number("cat mnt/v/* | wc -c"));
    assert_eq!([&volume["used_bytes"], &volume["files"]], [found, pool.number("ls mnt/v | wc -l")]);
    assert_eq!(
        volume["users"][1],
        json!({"uid": 65534, "used_bytes": MIB, "files": 1, "quota_bytes": MIB, "max_files": 2})
    );
}

#[test]
fn a_volumes_snapshots_are_its_own_and_can_be_compared_held_and_deleted_by_range() {
    let pool = Scratch::mounted();
    pool.sh(r"ecfs volume create mnt/v; ecfs volume create mnt/v/inner; ecfs volume create mnt/films --pool-snapshots no
              cd mnt; touch films/f v/inner/f; mkdir v/d; head -c 1M /dev/urandom | tee v/d/a > v/gone
              ecfs snapshot create . all; ecfs snapshot create v 1
              test -e .snapshots/all/v/inner/f -a -d .snapshots/all/films -a ! -e .snapshots/all/films/f
              test -d v/.snapshots/1/inner -a ! -e v/.snapshots/1/inner/f -a ! -e v/.snapshots/all
              ecfs snapshot delete . all
              mv v/d v/e; echo >> v/e/a; rm v/gone; touch v/$'new\nline'; ecfs snapshot create v 2; ecfs snapshot create v 3")
        .ok();
    let diff = "R d -> e\nM e/a\n- gone\n+ new\\nline\n";
    assert_eq!(
        pool.sh("ecfs snapshot diff mnt/v 1 2; ecfs snapshot diff mnt/v 1; ecfs snapshot diff mnt/v 2 3")
            .ok(),
        diff.repeat(2)
    );
    pool.sh("ecfs snapshot diff mnt/v 2 1").fails(1, "not older");
    assert_eq!(pool.volume("/v")["held_bytes"], MIB);

    pool.sh("ecfs snapshot delete mnt/v 1 --through 2 --dry-run | grep '2 snapshots, and free 1.0 MiB'
             ecfs snapshot hold mnt/v 2; ecfs snapshot list mnt/v | grep keep; ecfs snapshot delete mnt/v 1 --through 2")
        .fails(1, "is held");
    let left = "ecfs snapshot release mnt/v 2; ecfs snapshot delete mnt/v 1 --through 2; ecfs snapshot schedule mnt/v --yearly 1";
    assert_eq!(
        pool.sh(&format!(
            "{{ {left}; }} > /dev/null; ls mnt/v/.snapshots mnt/.snapshots | tr -d 0-9 | xargs"
        ))
        .ok(),
        "mnt/.snapshots: mnt/v/.snapshots: yearly-\n"
    );
    pool.sh("cd mnt/v/.snapshots/.by-time; ls | grep -Ex '@GMT-[0-9]{4}(\\.[0-9]{2}){2}-[0-9]{2}(\\.[0-9]{2}){2}'; cmp $(ls | tail -1)/e/a ../../e/a").ok();
}

#[test]
fn a_user_lists_the_snapshots_that_they_may_read_and_gains_nothing_from_one() {
    let pool = Scratch::empty();
    pool.sh(&format!(
        "ecfs create pool.toml disks/{{1..3}} {}; ecfs mount pool.toml mnt -o suid; ecfs volume create mnt/v; cd mnt/v
         install -m 4755 /usr/bin/id id; ecfs snapshot create . open; chmod 700 .; ecfs snapshot create . shut; chmod 755 .",
        pool.engine()
    ))
    .ok();
    let listed = pool.sh(&format!("{AS_NOBODY} ecfs snapshot list mnt/v")).ok();
    assert!(listed.contains("open") && !listed.contains("shut"), "{listed}");
    pool.sh(&format!("{AS_NOBODY} ecfs snapshot delete mnt/v open")).fails(1, "serves only");
    let users = pool.sh(&format!(
        "cd mnt/v; {AS_NOBODY} ./id -u
         for round in 1 2; do ls -l .snapshots/open > /dev/null; stat -c %a .snapshots/open/id; {AS_NOBODY} .snapshots/open/id -u; done"
    ));
    assert_eq!(users.ok(), "0\n4755\n65534\n4755\n65534\n");
    pool.sh(&format!("exec 3< mnt/v/.snapshots/open/id; {AS_NOBODY} /proc/self/fd/3 -u"))
        .fails(126, "Permission denied");
}

#[test]
fn a_snapshot_is_mounted_with_its_files_own_numbers_whether_or_not_the_pool_is() {
    let pool = Scratch::mounted();
    pool.sh("ecfs volume create mnt/v; mkdir mnt/v/d old; cd mnt/v/d; head -c 3M /dev/urandom > a; truncate -s 9M a; ln a b
             ln -s a c; setfattr -n user.x -v y a; touch {1..300}; ecfs snapshot create .. s; ecfs snapshot create ../.. all")
        .ok();
    let numbers =
        |directory: &str| pool.sh(&format!("cd {directory}; find . -printf '%i %p\\n' | sort")).ok();
    let (tree, inodes) = (pool.describe("mnt/v/d"), numbers("mnt/v/d"));
    pool.sh("rm -r mnt/v/d; ecfs mount pool.toml old -o snapshot=s").fails(1, "subdir=");
    pool.sh("ecfs mount pool.toml old -o suid,dev,rw,snapshot=s,subdir=v/d; findmnt -no OPTIONS old | grep ^ro,nosuid,nodev").ok();
    assert_eq!((pool.describe("old"), numbers("old")), (tree.clone(), inodes.clone()));
    pool.sh("ecfs snapshot rollback old all").fails(1, "one snapshot");
    pool.sh("ecfs unmount old; ecfs mount pool.toml old -o snapshot=all; ecfs unmount mnt").ok();
    assert_eq!((pool.describe("old/v/d"), numbers("old/v/d")), (tree, inodes));
    pool.sh("ecfs mount pool.toml mnt; ecfs unmount old").ok();
}
