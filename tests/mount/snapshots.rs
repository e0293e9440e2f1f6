//! Snapshots: what they keep, what they refuse, and what deleting one frees.

use rustix::process::Signal;
use serde_json::json;

use crate::harness::{AS_NOBODY, MIB, Scratch, eventually};

fn names(pool: &Scratch) -> Vec<String> {
    let listed = pool.report("snapshot list pool.toml", 0);
    listed["snapshots"].as_array().unwrap().iter().map(|one| one["name"].as_str().unwrap().into()).collect()
}

/// Files of every kind, then a snapshot `first`, and the description of what it must keep.
fn with_snapshot() -> (Scratch, String) {
    let pool = Scratch::mounted();
    pool.fill_from_source();
    pool.sh(
        "cd mnt; mkdir empty; ln large small/linked; ln -s large pointer; mkfifo pipe; truncate -s 3M holes
             setfattr -n user.note -v first large small; setfacl -m u:nobody:r small/7; chown daemon small/8",
    )
    .ok();
    let described = pool.describe("mnt");
    pool.sh("ecfs snapshot create mnt first").ok();
    (pool, described)
}

fn change_everything(pool: &Scratch) {
    pool.sh("cd mnt; dd if=/dev/urandom of=large bs=100k seek=3 count=30 conv=notrunc status=none; truncate -s 4M large
             setfattr -n user.note -v second large; setfattr -x user.note small; setfacl -b small/7; chmod 600 small/8
             rm small/{linked,1*,2*} pipe; ln -sf holes pointer; echo more >> small/3; mv small/4 small/5
             fallocate -p -o 100 -l 900 small/9; echo filled > holes; rmdir empty; mv small renamed; sync .")
        .ok();
}

#[test]
fn a_snapshot_keeps_everything_through_changes_gc_a_kill_and_repair() {
    let (pool, first) = with_snapshot();
    change_everything(&pool);
    let second = pool.describe("mnt");
    pool.sh("ecfs snapshot create mnt second").ok();
    let verify = |after: &str| {
        assert_eq!(pool.describe("mnt/.snapshots/first"), first, "after {after}");
        assert_eq!(pool.describe("mnt/.snapshots/second"), second, "after {after}");
        pool.sh("cd mnt/.snapshots/first; [ large -ef small/linked ]; [ ! large -ef ../second/large ]").ok();
    };
    pool.sh("rm -r mnt/*; sync mnt").ok();
    verify("changes");
    pool.end_daemon(Signal::KILL);
    pool.mount();
    verify("a kill");
    pool.sh("ecfs gc mnt").ok();
    pool.remount();
    verify("gc");
    pool.sh("ecfs unmount mnt; rm -r disks/{1,2}; ecfs device replace pool.toml 0 disks/1
             ecfs device replace pool.toml 1 disks/2; ecfs repair pool.toml
             rm -r disks/{3,4} state; ecfs mount pool.toml mnt")
        .ok();
    verify("repair");
    assert_eq!(pool.sh("ls -A mnt").ok(), "");
}

#[test]
fn a_snapshot_is_durable_when_the_command_returns_and_has_what_was_not_synced() {
    let pool = Scratch::mounted();
    pool.python(
        "
        with open('open', 'wb', 0) as still_open:
            still_open.write(b'before')
            subprocess.run(['ecfs', 'snapshot', 'create', '.', 'now'], check=True)
            still_open.write(b' and after')",
    );
    pool.end_daemon(Signal::KILL);
    assert_eq!(pool.sh("rm -r state; ecfs mount pool.toml mnt; cat mnt/.snapshots/now/open").ok(), "before");
}

#[test]
fn a_snapshot_of_a_busy_pool_is_of_one_moment() {
    let pool = Scratch::mounted();
    let torn = pool.python(
        "
        os.mkdir('a'), os.mkdir('b'), open('a/token', 'w').close()
        first, last = [os.open(name, os.O_CREAT | os.O_WRONLY) for name in ['first', 'last']]
        taker = subprocess.Popen('for n in $(seq 10); do ecfs snapshot create . $n >/dev/null; done', shell=True)
        count = 0
        while taker.poll() is None:
            count += 1
            os.pwrite(first, b'%9d' % count, 0)
            os.rename('a/token', 'b/token'), os.rename('b/token', 'a/token')
            os.pwrite(last, b'%9d' % count, 0)
        for name in range(1, 11):
            top = f'.snapshots/{name}/'
            ahead = int(open(top + 'first').read() or 0) - int(open(top + 'last').read() or 0)
            if ahead not in [0, 1] or os.listdir(top + 'a') + os.listdir(top + 'b') != ['token']:
                print(name)",
    );
    assert_eq!(torn, "");
}

#[test]
fn snapshots_are_hidden_from_ls_du_find_and_rsync_but_can_be_entered() {
    let pool = Scratch::mounted();
    pool.fill_from_source();
    let walk = "ls -a mnt; du -s mnt; find mnt | sort";
    let before = pool.sh(walk).ok();
    pool.sh("ecfs snapshot create mnt one; ecfs snapshot create mnt two; diff -r source mnt/.snapshots/two")
        .ok();
    assert_eq!(pool.sh(walk).ok(), before);
    pool.sh("rsync -a mnt/ backup/; diff -r source backup; rsync -a --delete source/ mnt/").ok();
    assert_eq!(pool.sh("ls -A mnt/.snapshots").ok(), "one\ntwo\n");
    pool.sh(
        "[ ! -e mnt/.snapshots/two/.snapshots ]; mkdir mnt/small/.snapshots; touch mnt/small/.snapshots/mine",
    )
    .ok();
    let inside = pool.sh("cd mnt/.snapshots/one/small; /bin/pwd; ls ../..; find ../.. -type f | wc -l").ok();
    assert!(inside.ends_with("/mnt/.snapshots/one/small\none\ntwo\n82\n"), "{inside}");
}

#[test]
fn every_change_to_a_snapshot_is_refused_as_read_only() {
    let (pool, described) = with_snapshot();
    let allowed = pool.python(
        "
        top = '.snapshots/first/'
        file, reader = top + 'large', os.open(top + 'large', os.O_RDONLY)
        for call, *arguments in [
            (os.open, file, os.O_WRONLY), (os.open, file, os.O_RDWR), (os.open, file, os.O_RDONLY | os.O_TRUNC),
            (os.open, top + 'new', os.O_CREAT), (os.open, top, os.O_TMPFILE | os.O_WRONLY),
            (os.truncate, file, 0), (os.chmod, file, 0o777), (os.fchmod, reader, 0o777), (os.chown, file, 1, 1),
            (os.utime, file), (os.utime, top, (1, 1)), (os.lchown, top + 'pointer', 1, 1),
            (os.setxattr, file, 'user.new', b''), (os.removexattr, file, 'user.note'),
            (os.unlink, file), (os.rmdir, top + 'empty'), (os.mkdir, top + 'new'), (os.mkfifo, top + 'new'),
            (os.symlink, 'large', top + 'new'), (os.link, file, top + 'new'), (os.link, 'large', top + 'new'),
            (os.rename, file, top + 'new'), (os.rename, 'holes', top + 'new'), (os.rename, 'holes', file),
            (os.mkdir, '.snapshots/new'), (os.rmdir, top), (os.rename, top, '.snapshots/new'),
            (os.chmod, '.snapshots', 0o700), (os.rmdir, '.snapshots'), (os.rename, '.snapshots', 'new'),
            (os.rename, 'empty', '.snapshots'),
        ]:
            if (found := outcome(call, *arguments)) != 'EROFS':
                print(call.__name__, arguments, found)",
    );
    assert_eq!(allowed, "");
    pool.sh("ln mnt/.snapshots/first/large mnt/new").fails(1, "cross-device");
    pool.sh("mv mnt/.snapshots/first/small/1 mnt/moved").fails(1, "Read-only file system");
    pool.remount();
    assert_eq!(pool.describe("mnt/.snapshots/first"), described);
}

#[test]
fn a_snapshot_shows_a_user_no_more_than_the_files_did() {
    let pool = Scratch::empty();
    pool.sh("ecfs create pool.toml disks/{1..3}; ecfs mount pool.toml mnt -o allow_other
             echo open > mnt/public; echo closed > mnt/private; chmod 644 mnt/public; chmod 600 mnt/private
             ecfs snapshot create mnt first; chmod 644 mnt/private")
        .ok();
    assert_eq!(pool.sh(&format!("{AS_NOBODY} cat mnt/.snapshots/first/public")).ok(), "open\n");
    pool.sh(&format!("{AS_NOBODY} cat mnt/.snapshots/first/private")).fails(1, "Permission denied");
}

#[test]
fn files_are_restored_with_cp_at_no_cost_and_with_extract() {
    let (pool, described) = with_snapshot();
    change_everything(&pool);
    pool.sh(
        "ecfs extract pool.toml live; [ ! -e live/.snapshots ]; ecfs extract pool.toml out .snapshots/first",
    )
    .ok();
    assert_eq!(pool.describe("out/.snapshots/first"), described);

    let before =
        pool.number("rm -r mnt/*; ecfs gc mnt >&2; du -sB1 disks/*/objects-0 -c | tail -n 1 | cut -f1");
    pool.sh("cp -a mnt/.snapshots/first/. mnt/; ecfs gc mnt").ok();
    assert!(pool.number("du -sB1 disks/*/objects-0 -c | tail -n 1 | cut -f1") < before + MIB);
    pool.sh("ecfs snapshot delete mnt first; ecfs gc mnt").ok();
    pool.remount();
    assert_eq!(pool.describe("mnt"), described);
}

#[test]
fn the_list_says_what_each_snapshot_holds_and_deleting_one_frees_that() {
    let pool = Scratch::mounted();
    assert_eq!(pool.sh("ecfs snapshot list mnt").ok(), "There are no snapshots.\n");
    let started = pool.number("date +%s");
    pool.sh("fill() { head -c $2 /dev/urandom > mnt/$1; sync mnt/$1; }
             fill live 1M; fill both 3M; fill one 4M; ecfs snapshot create mnt older; rm mnt/one
             fill one 2M; ecfs snapshot create mnt newer; rm mnt/{one,both}; ecfs gc mnt")
        .ok();
    let listed = pool.report("snapshot list mnt", 0);
    let [older, newer] = [0, 1].map(|position| &listed["snapshots"][position]);
    assert_eq!([&older["name"], &newer["name"]], ["older", "newer"]);
    assert_eq!(
        [&older["held_bytes"], &newer["held_bytes"], &listed["held_bytes"]],
        [4 * MIB, 2 * MIB, 9 * MIB]
    );
    assert!((started..=pool.number("date +%s")).contains(&older["taken"].as_u64().unwrap()));
    pool.sh("ecfs snapshot list mnt | grep -E 'older +[0-9-]{10}T[0-9:]{8}Z +4.0 MiB'").ok();

    for (name, mebibytes) in [("older", 6), ("newer", 1)] {
        pool.sh(&format!("ecfs snapshot delete mnt {name}; ecfs gc mnt; ecfs unmount mnt")).ok();
        assert!(pool.raw_bytes().abs_diff(mebibytes * MIB * 3 / 2) < MIB, "{name}: {}", pool.raw_bytes());
        pool.mount();
    }
}

#[test]
fn a_deleted_snapshot_vanishes_at_once_and_its_name_can_be_used_again() {
    let pool = Scratch::mounted();
    let seen = pool
        .sh("look() { ls mnt/.snapshots; cat mnt/.snapshots/name/directory/file 2>&1 || true; }
             mkdir mnt/directory; look
             for text in first second; do
                 echo $text > mnt/directory/file; ecfs snapshot create mnt name >&2; look
                 ecfs snapshot delete mnt name >&2; look
             done")
        .ok();
    let absent = "cat: mnt/.snapshots/name/directory/file: No such file or directory\n";
    assert_eq!(seen, format!("{absent}name\nfirst\n{absent}name\nsecond\n{absent}"));
}

#[test]
fn a_file_that_is_open_in_a_deleted_snapshot_never_gives_other_bytes() {
    let pool = Scratch::mounted();
    pool.copy_source_to("files");
    let read = pool.sh("ecfs snapshot create mnt name; exec 3< mnt/.snapshots/name/files/large
                        head -c 2M /dev/zero > mnt/files/large; ecfs snapshot delete mnt name
                        ecfs snapshot create mnt name; ecfs gc mnt; cmp - source/large <&3");
    read.fails(2, "Stale file handle");
    assert_eq!(pool.status()["health"], "healthy");
}

#[test]
fn snapshots_are_taken_listed_extracted_and_deleted_without_a_mount() {
    let pool = Scratch::mounted();
    pool.copy_source_to("files");
    pool.sh("ecfs unmount mnt; for name in a b c; do ecfs snapshot create pool.toml $name; done
             ecfs snapshot delete pool.toml b; ecfs mount pool.toml mnt; rm -r mnt/files; ecfs unmount mnt")
        .ok();
    assert_eq!(names(&pool), ["a", "c"]);
    pool.extract_without(".snapshots/c/files", &[1, 2]);
    pool.sh("ecfs mount pool.toml mnt -o ro; diff -r source mnt/.snapshots/a/files").ok();
    pool.sh("ecfs snapshot create mnt d").fails(1, "read-only");
    pool.sh("ecfs snapshot delete mnt a").fails(1, "read-only");
}

#[test]
fn a_snapshot_can_have_any_file_name_and_no_other() {
    let pool = Scratch::mounted();
    for name in ["''", ".", "..", "a/b", &"n".repeat(256)] {
        pool.sh(&format!("ecfs snapshot create mnt {name}")).fails(1, "cannot name a snapshot");
    }
    pool.sh("ecfs snapshot delete mnt absent").fails(1, "no snapshot \"absent\"");
    let good = ["before the upgrade", "été", "-n", ".snapshots", "two\nlines", &"n".repeat(255)];
    for name in good {
        pool.sh(&format!("ecfs snapshot create mnt -- '{name}'; [ -d 'mnt/.snapshots/{name}' ]")).ok();
    }
    pool.sh("ecfs snapshot create mnt été").fails(1, "already");
    assert_eq!(names(&pool), good);
    assert!(pool.sh("ecfs snapshot list mnt").ok().contains("two\\nlines"));
}

#[test]
fn the_schedule_is_remembered_and_the_daemon_takes_what_is_due() {
    let pool = Scratch::mounted();
    pool.sh("echo text > mnt/file; ecfs snapshot create mnt mine; ecfs snapshot schedule mnt")
        .fails(2, "--hourly");
    pool.sh("ecfs snapshot schedule mnt --hourly 1; ecfs snapshot schedule mnt --daily 1").ok();
    let kinds =
        || names(&pool).iter().map(|name| name.split('-').next().unwrap().to_string()).collect::<Vec<_>>();
    assert_eq!(kinds(), ["mine", "hourly", "daily"]);
    pool.sh("grep -qx text mnt/.snapshots/daily-????-??-??/file; ecfs unmount mnt").ok();
    names(&pool)[1..]
        .iter()
        .for_each(|name| drop(pool.sh(&format!("ecfs snapshot delete pool.toml {name}")).ok()));
    pool.sh("rm -r state; ecfs mount pool.toml mnt").ok();
    eventually("both are taken again", || kinds() == ["mine", "hourly", "daily"]);

    pool.sh("ecfs snapshot schedule mnt --hourly 0").ok();
    let listed = pool.report("snapshot list mnt", 0);
    assert_eq!(listed["schedule"], json!({"hourly": 0, "daily": 1}));
    assert_eq!(
        [0, 1, 2].map(|position| listed["snapshots"][position]["scheduled"] == true),
        [false, true, true]
    );
}

#[test]
fn a_pool_that_a_snapshot_keeps_full_takes_data_again_once_it_is_deleted() {
    let pool = Scratch::empty();
    pool.sh("for disk in disks/{1..3}; do mkdir -p $disk; mount -t tmpfs -o size=16m none $disk; done
             ecfs create pool.toml disks/* --scheme 2+1 --mount mnt
             head -c 20M /dev/zero > mnt/old; ecfs snapshot create mnt full; rm mnt/old")
        .ok();
    pool.sh("head -c 20M /dev/zero > mnt/new").fails(1, "No space left");
    pool.sh("cmp -n 20M /dev/zero mnt/.snapshots/full/old; ecfs snapshot delete mnt full
             head -c 15M /dev/zero > mnt/newer; sync mnt/newer")
        .ok();
}
