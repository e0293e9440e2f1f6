//! `adopt` moves trees into a pool on the same disks, keeps all that they have, and loses nothing.

use serde_json::{Value, json};

use crate::harness::{AS_NOBODY, ECFS, MIB, Scratch};

const ADOPT_ALL: &str = "ecfs adopt mnt disks/{1..6}";

/// Six disks of this size, and an empty `expected`.
fn with_disks(mebibytes: u64) -> Scratch {
    let pool = Scratch::empty();
    pool.sh(&format!(
        "mkdir expected
         for disk in disks/{{1..6}}; do mkdir -p $disk; mount -t tmpfs -o size={mebibytes}m tmpfs $disk; done"
    ))
    .ok();
    pool
}

/// Makes a pool with a device inside each disk.
fn create(pool: &Scratch, options: &str) {
    pool.sh(&format!("ecfs create pool.toml disks/{{1..6}}/ecfs --mount mnt {options} {}", pool.engine()))
        .ok();
}

/// Puts `files` files of this length on each disk, and the same in `expected`.
fn fill(pool: &Scratch, files: usize, length: usize) {
    for disk in 1..=6 {
        pool.sh(&format!("mkdir -p disks/{disk}/films/{disk}")).ok();
        for file in 0..files {
            pool.write_random(
                &format!("disks/{disk}/films/{disk}/{file}"),
                length,
                (disk * files + file) as u64,
            );
        }
    }
    pool.sh("touch -d 2001-02-03 disks/*/films; cp -a disks/*/films expected").ok();
}

/// The exit code and the report.
#[track_caller]
fn report(pool: &Scratch, command: &str) -> (i32, Value) {
    let outcome = pool.sh(&format!("{command} --json"));
    (outcome.code, serde_json::from_str(&outcome.stdout).expect(&outcome.stderr))
}

/// Each problem as its path and its reason, in order.
fn problems(report: &Value) -> Vec<String> {
    let line = |one: &Value| format!("{} {}", one["path"].as_str().unwrap(), one["reason"].as_str().unwrap());
    let mut lines: Vec<_> = report["problems"].as_array().unwrap().iter().map(line).collect();
    lines.sort();
    lines
}

/// What is on the disks besides the devices.
fn left(pool: &Scratch) -> String {
    pool.sh("cd disks; find */ -mindepth 1 -name ecfs -prune -o -print | sort | xargs").ok().trim().into()
}

#[track_caller]
fn verify_all_moved(pool: &Scratch) {
    assert_eq!(left(pool), "");
    pool.remount();
    assert_eq!(pool.describe("mnt"), pool.describe("expected"));
}

#[test]
fn everything_that_rsync_keeps_is_kept() {
    let pool = with_disks(32);
    create(&pool, "--scheme 4+2");
    pool.sh(r#"cd disks/1; mkdir -p tree/{empty,closed,shared,deep/er} other; cd tree
        head -c 3000001 /dev/urandom > large; : > nothing; echo text > $'odd\xff\n"name'; echo long > $(printf %0255d 0)
        echo data | dd of=holes bs=1 seek=5M status=none; truncate -s 20M holes
        ln -s $'../no\xfewhere' symlink; ln -s /etc outward; mkfifo fifo; mknod null c 1 3; mknod loop b 7 300
        python3 -c 'import socket; socket.socket(socket.AF_UNIX).bind("socket")'
        ln large deep/er/link; ln large ../other/link; ln -P symlink deep/symlink; ln fifo closed/fifo
        echo program > program; echo older > shared/older; chown -h 12:34 program symlink fifo closed shared
        chmod 6751 program; setfattr -n security.capability -v 0x0100000200200000000000000000000000000000 program
        setfattr -n user.empty large; setfattr -n user.bytes -v 0x00ff00 closed; setfattr -hn trusted.t -v 1 symlink
        setfacl -m u:56:rw large fifo; setfacl -m g:78:rx -m d:u:56:rwx shared; chmod 2775 shared; echo newer > shared/newer
        chmod 500 closed; chmod 1777 deep; chmod 0 nothing; touch -hd '1960-01-02 03:04:05.123456789' symlink large deep empty
        cd ../../..; cp -a disks/1/{tree,other} expected
        chown :90 mnt; chmod g+s mnt; setfacl -m d:u:99:rwx mnt"#)
        .ok();
    let before = pool.describe("expected");
    let (code, moved) = report(&pool, "ecfs adopt mnt disks/1");
    assert_eq!((code, &moved["moved_files"], problems(&moved)), (0, &json!(18), Vec::new()));
    verify_all_moved(&pool);
    assert!(before.contains("security.capability") && before.contains("posix_acl_default"), "{before}");
    assert_eq!(pool.sh("stat -c %Hr:%Lr mnt/tree/{null,loop} | xargs").ok(), "1:3 7:300\n");
    assert!(pool.number("du -B1 mnt/tree/holes | cut -f1") < MIB);
}

#[test]
fn mostly_full_disks_are_moved_although_disk_by_disk_they_would_not_fit() {
    let pool = with_disks(32);
    fill(&pool, 47, 512 << 10);
    create(&pool, "--scheme 5+1");
    let (code, alone) = report(&pool, "ecfs adopt mnt disks/{1,2} --dry-run");
    assert_eq!((code, &alone["verdict"]), (1, &json!("too_much")));

    let before = pool.fingerprint("mnt disks/*/films");
    assert!(pool.sh(&format!("{ADOPT_ALL} --dry-run")).ok().contains("All will fit"));
    assert_eq!(pool.fingerprint("mnt disks/*/films"), before);
    pool.sh(ADOPT_ALL).ok();
    verify_all_moved(&pool);
}

#[test]
fn what_will_not_fit_is_refused_and_with_anyway_stops_with_nothing_lost() {
    let pool = with_disks(16);
    fill(&pool, 24, 512 << 10);
    create(&pool, "--scheme 4+2");
    let before = pool.fingerprint("mnt disks/*/films");
    pool.sh(ADOPT_ALL).fails(1, "nothing was moved");
    assert_eq!(pool.fingerprint("mnt disks/*/films"), before);

    let (code, stopped) = report(&pool, &format!("{ADOPT_ALL} --anyway"));
    assert_eq!((code, &stopped["full"]), (1, &json!(true)));
    let [moved, left] = ["moved_files", "left_files"].map(|field| stopped[field].as_u64().unwrap());
    assert!(moved > 30 && moved + left == 6 * 24, "{stopped}");
    pool.remount();
    pool.sh("mkdir both; cp -a mnt/films disks/*/films both; diff -r both expected").ok();
}

#[test]
fn a_volumes_quota_counts_as_its_room() {
    let pool = Scratch::mounted();
    pool.sh("mkdir old; head -c 2M /dev/urandom > old/file; ecfs volume create mnt/small --quota 1M").ok();
    let (code, forecast) = report(&pool, "ecfs adopt mnt/small old --dry-run");
    assert_eq!((code, &forecast["verdict"]), (1, &json!("over_quota")));
}

#[test]
fn conflicts_and_open_files_stay_until_they_are_cleared_up() {
    let pool = with_disks(16);
    create(&pool, "--scheme 4+2");
    pool.sh("mkdir -p disks/{1,2}/both disks/1/{kind,private} mnt/private; chmod 700 disks/1/private
             echo same > disks/1/both/same; cp -a disks/1/both/same disks/2/both; echo open > disks/2/both/open
             echo ours > disks/1/taken; echo them > mnt/taken; touch -r disks/1/taken mnt/taken
             echo file > mnt/kind; echo inner | tee disks/1/{kind,private}/inner
             touch -d @1000 disks/1/both")
        .ok();
    let (code, first) = report(&pool, &format!("exec 3>> disks/2/both/open; {ADOPT_ALL}"));
    let expected = [
        "disks/1/kind conflict",
        "disks/1/private conflict",
        "disks/1/taken conflict",
        "disks/2/both/open in_use",
    ];
    assert_eq!((code, problems(&first)), (1, expected.map(String::from).into()));
    assert_eq!(left(&pool), "1/kind 1/kind/inner 1/private 1/private/inner 1/taken 2/both 2/both/open");
    assert_eq!(
        pool.sh("cat mnt/both/* mnt/{kind,taken} disks/1/taken | xargs").ok(),
        "same file them ours\n"
    );

    pool.sh(&format!("rm mnt/{{kind,taken}}; chmod 700 mnt/private; {ADOPT_ALL}")).ok();
    assert_eq!(
        pool.sh("cat mnt/{both,kind,private}/* mnt/taken | xargs").ok(),
        "open same inner inner ours\n"
    );
    assert_eq!((left(&pool), pool.number("stat -c %Y mnt/both")), (String::new(), 1000));
}

#[test]
fn the_move_goes_on_after_kills_of_the_command_and_of_the_daemon() {
    let pool = with_disks(16);
    pool.sh("for disk in {1..6}; do
                 mkdir -p disks/$disk/links$disk; cd disks/$disk/links$disk
                 for name in {1..10}; do echo $name > $name; ln $name $name.link; ln -s $name $name.symlink; done
                 cd ../../..; cp -a disks/$disk/links$disk expected
             done")
        .ok();
    fill(&pool, 150, 50_000);
    create(&pool, "--scheme 4+2");
    // The victim is killed as soon as the pool has `files` files.
    let kill = |victim: &str, files: u64| {
        pool.sh(&format!(
            "{ADOPT_ALL} & adopt=$!
             until (( $(find mnt -type f 2>&- | wc -l) >= {files} )); do kill -0 $adopt; done
             kill -9 {victim}; ! wait $adopt"
        ))
        .ok();
        assert_ne!(left(&pool), "");
    };
    [1, 150, 300].into_iter().for_each(|files| kill("$adopt", files));
    kill(&pool.status()["pid"].to_string(), 500);
    pool.mount();
    pool.sh(ADOPT_ALL).ok();
    verify_all_moved(&pool);
}

#[test]
fn what_a_pool_or_a_filesystem_needs_is_skipped() {
    let pool = with_disks(16);
    pool.sh("export ECFS_STATE_DIR=$PWD/disks/2/state; ln -s ../4 disks/3/way; ecfs key generate disks/1/key
             ecfs create disks/1/pool.toml disks/{1,2,3,3/way}/ecfs --scheme 2+2 --key-file disks/1/key --mount mnt
             ECFS_STATE_DIR=$PWD/state ecfs create other.toml disks/5/{a,b}
             mkdir disks/6/{lost+found,mounted,plain}; mount --bind expected disks/6/mounted
             touch disks/6/{lost+found,mounted}/file; echo no device > disks/6/plain/label")
        .ok();
    let (code, moved) = report(&pool, ADOPT_ALL);
    assert_eq!(
        (code, pool.sh("find mnt -mindepth 1 | sort | xargs").ok()),
        (0, "mnt/plain mnt/plain/label mnt/state\n".into())
    );
    assert_eq!(moved["skipped"].as_array().unwrap().len(), 12, "{moved}");
    pool.sh("ecfs unmount mnt; ecfs mount disks/1/pool.toml mnt; ecfs status mnt; ecfs status other.toml")
        .ok();
}

#[test]
fn sources_that_overlap_the_pool_or_each_other_are_refused() {
    let pool = Scratch::mounted();
    pool.sh("mkdir -p old/inner alias view upper work mnt/in; echo text | tee old/inner/file mnt/in/file
             mount --bind old/inner alias")
        .ok();
    for (arguments, words) in [
        ("old alias", "is not in a mounted pool"),
        ("mnt absent", "cannot open the directory"),
        ("mnt old/inner/file", "cannot open the directory"),
        ("mnt mnt/in", "is in the pool already"),
        ("mnt disks/1", "part of a pool's device"),
        ("mnt disks/1/reserve", "part of a pool's device"),
        ("mnt old ./old", "Give each directory once"),
        ("mnt old/inner old", "Give each directory once"),
        ("mnt old alias", "Give each directory once"),
    ] {
        pool.sh(&format!("ecfs adopt {arguments}")).fails(1, words);
    }
    pool.sh("flock old ecfs adopt mnt old").fails(1, "another `ecfs adopt` is at work");
    pool.sh("mount -o remount,bind,ro alias; ecfs adopt mnt alias").fails(1, "Read-only file system");
    pool.sh("mount -t overlay -o lowerdir=mnt/in,upperdir=upper,workdir=work overlay view; ecfs adopt mnt/in view")
        .fails(1, "is in the pool already");
    assert_eq!(pool.sh("find mnt old -type f | xargs").ok(), "mnt/in/file old/inner/file\n");
}

#[test]
fn an_ordinary_user_moves_what_is_theirs_and_leaves_what_they_could_not_keep() {
    let pool = Scratch::empty();
    std::fs::write(
        pool.path("user.sh"),
        "ecfs create pool.toml disks/{1..3} --mount mnt >&2; ecfs adopt mnt old --json || true
         cat mnt/inner/own >&2; ecfs unmount mnt",
    )
    .unwrap();
    let outcome = pool.sh_unshared(&format!(
        "mkdir -p bin nodes home/old/inner; cp '{ECFS}' bin; cd home
         echo text > old/inner/own; setfattr -n user.note -v 1 old/inner/own; chmod 400 old/inner/own
         chown -R nobody:nogroup .; echo text > old/roots
         mount -t tmpfs tmpfs ../nodes; mknod -m 666 ../nodes/fuse c 10 229; mount --bind ../nodes/fuse /dev/fuse
         {AS_NOBODY} env PATH=$PWD/../bin:/usr/bin:/bin ECFS_STATE_DIR=$PWD/state bash -e ../user.sh"
    ));
    let moved: Value = serde_json::from_str(&outcome.ok()).unwrap();
    assert_eq!(
        (problems(&moved), pool.sh("ls home/old").ok()),
        (vec!["old/roots failed".into()], "roots\n".into())
    );
}

#[test]
fn keys_and_pool_files_stay_outside_and_a_pool_without_margin_takes_nothing_unasked() {
    let pool = with_disks(32);
    create(&pool, "");
    pool.sh(
        "mkdir home; echo text > home/file; echo 'name = 1' > home/other.toml; head -c 40 /dev/urandom > home/own.key
         ecfs key generate home/generated; cp pool.toml home/copy.toml
         ecfs create second.toml second/{1,2} --key-file home/own.key --mount mnt2
         echo text > mnt/first; ecfs gc mnt; ecfs device offline mnt 0; ecfs device offline mnt 1",
    )
    .ok();
    pool.sh("ecfs adopt mnt home").fails(1, "--anyway");
    pool.sh("ecfs adopt mnt home --anyway; ecfs unmount mnt2").ok();
    assert_eq!(
        pool.sh("echo home/* mnt/*").ok(),
        "home/copy.toml home/generated home/own.key mnt/file mnt/first mnt/other.toml\n"
    );
}
