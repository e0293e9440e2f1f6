//! Mounts of a shared pool that die or stop, and a database that restarts or loses answers.

mod forks;

use rustix::process::Signal;

use crate::database::AS_OTHER;
use crate::harness::{Scratch, eventually};
use crate::network::Network;

/// Changes a mount at random for some seconds. Each block of each file ends in its own checksum.
const CHURN: &str = "
import errno, hashlib, os, random, sys, time
top, end = sys.argv[1], time.monotonic() + float(sys.argv[2])
def path(last='abcdef'):
    return '/'.join([top, *random.choices('xyz', k=random.randrange(3)), random.choice(last)])
def write(flags):
    file = os.open(path(), os.O_WRONLY | os.O_CREAT | flags)
    try:
        for _ in range(random.choice([1, 3, 300])):
            block = os.urandom(4080)
            os.write(file, block + hashlib.md5(block).digest())
    finally:
        os.close(file)
steps = [
    lambda: write(0), lambda: write(os.O_TRUNC), lambda: write(os.O_APPEND), lambda: os.unlink(path()),
    lambda: os.rename(path(), path()), lambda: os.link(path(), path()), lambda: open(path(), 'rb').read(),
    lambda: os.mkdir(path('xyz')), lambda: os.mkdir(path('xyz')), lambda: os.rmdir(path('xyz')),
    lambda: os.rename(path('xyz'), path('xyz')), lambda: os.listdir(path('xyz')),
]
while time.monotonic() < end:
    try:
        random.choice(steps)()
    except OSError as error:
        if error.errno in (errno.ENOTCONN, errno.ECONNABORTED):
            break
        assert error.errno in (errno.ENOENT, errno.EEXIST, errno.ENOTEMPTY, errno.EINVAL, errno.ESTALE), error
";

fn count_mounts(pool: &Scratch, mount_point: &str) -> u64 {
    pool.number(&format!("{{ ecfs status {mount_point} --json || true; }} | grep -c '\"keeper\"'"))
}

#[test]
fn two_mounts_that_work_at_random_while_one_is_killed_leave_one_tree_and_no_leak() {
    let pool = Scratch::mounted_twice("");
    std::fs::write(pool.path("churn.py"), CHURN).unwrap();
    for round in 0..3 {
        let (victim, prefix) = if fastrand::bool() { ("mnt", "") } else { ("other", AS_OTHER) };
        let (signal, delay) = (pool.signaller(victim), fastrand::u64(1000..4000));
        println!("round {round}: {victim} is killed after {delay} ms");
        std::thread::scope(|scope| {
            let pool = &pool;
            let _workers = ["mnt", "other"]
                .map(|top| scope.spawn(move || pool.sh(&format!("/usr/bin/python3 churn.py {top} 5")).ok()));
            std::thread::sleep(std::time::Duration::from_millis(delay));
            signal(Signal::KILL);
        });
        pool.sh(&format!("{prefix} ecfs mount pool.toml {victim}; sleep 1.1")).ok();
        assert_eq!(pool.describe("mnt"), pool.describe("other"));
    }
    pool.python(
        "
        import collections, hashlib
        names = collections.Counter()
        for directory, below, files in os.walk('.'):
            assert os.stat(directory).st_nlink == 2 + len(below)
            for path in (f'{directory}/{name}' for name in files):
                names[os.stat(path).st_ino, os.stat(path).st_nlink] += 1
                data = open(path, 'rb').read()
                for block in (data[start:start + 4096] for start in range(0, len(data), 4096)):
                    assert block == bytes(4096) or hashlib.md5(block[:-16]).digest() == block[-16:]
        assert all(count == links for (_, links), count in names.items())",
    );
    pool.sh("ecfs scrub other").ok();
    pool.assert_nothing_leaks("other");
}

#[test]
fn a_mount_that_is_given_up_loses_its_locks_files_and_role_and_commits_nothing_when_it_wakes() {
    let pool = Scratch::mounted_twice("");
    let signal = pool.signaller("mnt");
    pool.fill_from_source();
    let holder =
        "exec 3> mnt/lock 4> mnt/unlinked 5> mnt/late; flock 3; cat source/large >&4; rm mnt/unlinked
        /usr/bin/python3 -c 'import os, time
os.write(5, bytes(20 << 20)); open(\"ready\", \"w\")
while not os.path.exists(\"woken\"): time.sleep(0.1)
os.write(5, b\"late\"); os.fsync(5)'";
    std::thread::scope(|scope| {
        let holder = scope.spawn(|| pool.sh(holder));
        eventually("it holds them", || pool.path("ready").exists());
        signal(Signal::STOP);
        let outcome = pool.sh(
            "! flock -n other/lock true || exit 9; rm -r disks/3/objects-0; flock -w 100 other/lock true",
        );
        let mounts = count_mounts(&pool, "other");
        if outcome.code == 0 {
            eventually("the other heals unasked", || {
                pool.number("find disks/3 -name '*.data' -size +1M | wc -l") > 0
            });
            pool.sh("diff -r source/small other/small; cmp source/large other/large").ok();
            pool.assert_nothing_leaks("other");
        }
        signal(Signal::CONT);
        pool.sh("touch woken").ok();
        assert_eq!((outcome.code, mounts), (0, 1));
        assert_ne!(holder.join().unwrap().code, 0);
    });
    pool.sh("mkdir mnt/late").fails(1, "Input/output error");
    assert!(pool.sh("cat state/*/log").ok().contains("gave it up"));
    assert_eq!(pool.sh("ls other").ok(), "");
    pool.assert_nothing_leaks("other");
}

/// A script whose every step would fail, or show in its log, if it were made twice or not at all.
fn count_up(top: &str, condition: &str) -> String {
    format!(
        "for ((n = 1; n < 20 || {condition}; n++)); do mkdir {top}/{top}$n; echo $n >> {top}/{top}.log; rmdir {top}/{top}$n; done
        seq $((n - 1)) | cmp - {top}/{top}.log"
    )
}

#[test]
fn mounts_wait_for_a_database_that_restarts_or_is_briefly_a_standby_and_lose_nothing() {
    let pool = Scratch::mounted_twice("");
    std::thread::scope(|scope| {
        let pool = &pool;
        let _workers = ["mnt", "other"]
            .map(|top| scope.spawn(move || pool.sh(&count_up(top, "!$(ls | grep -c finished)")).ok()));
        for (mode, seconds) in [("immediate", 0), ("fast", 2), ("immediate", 17)] {
            pool.database().sh(&format!(
                "sleep 1; pg_ctl stop -D data -m {mode}; sleep {seconds}; pg_ctl start -D data -l log"
            ));
        }
        // A cluster manager starts a server as a standby, and then promotes it.
        pool.database().sh("sleep 1; pg_ctl stop -D data; touch data/standby.signal; pg_ctl start -D data -l log; sleep 3; pg_ctl promote -D data");
        pool.sh("sleep 1; touch finished").ok();
    });
    assert_eq!(count_mounts(&pool, "mnt"), 2);
}

#[test]
fn the_wait_for_a_database_ends_in_an_error_and_the_mount_recovers() {
    let pool = Scratch::mounted_twice("");
    pool.set(r#"on_health_change = ["sh", "-c", "echo $ECFS_HEALTH >> ${ECFS_MOUNT_POINT}.told"]"#);
    pool.sh(&format!("touch other.told; ecfs unmount other; {AS_OTHER} ecfs mount pool.toml other; sleep 2"))
        .ok();
    pool.database().sh("pg_ctl stop -D data -m immediate");
    pool.sh("mkdir mnt/new").fails(1, "Input/output error");
    eventually("the idle mount tells of it", || pool.sh("cat other.told").ok() == "unknown\n");
    pool.database().sh("pg_ctl start -D data -l log");
    pool.sh("mkdir mnt/new; rmdir other/new").ok();
    eventually("and of its end", || pool.sh("cat other.told").ok() == "unknown\nhealthy\n");
}

#[test]
fn a_host_that_is_cut_off_cannot_declare_lost_what_another_is_using() {
    let pool = Scratch::empty();
    pool.mount_twice("disks/{1,2}", &pool.database().url());
    pool.sh("ecfs unmount other; sed 's,disks/2,disks/unreachable,' pool.toml > far.toml").ok();
    pool.sh(&format!("{AS_OTHER} ecfs device replace far.toml 1 disks/new")).fails(1, "mounted");
    assert_eq!(
        (&pool.status()["health"], &pool.status()["devices"][1]["id"]),
        (&"healthy".into(), &1.into())
    );
}

#[test]
fn a_write_that_the_database_refuses_is_stored_once_and_holds_up_no_deletion() {
    let pool = Scratch::mounted_twice("");
    let alter = |how: &str| pool.database().sh(&format!("psql -c \"ALTER TABLE $(schema).entries {how}\""));
    pool.write_random("file", 3 << 20, 1);
    pool.sh("touch mnt/doomed").ok();
    alter(&format!("ADD CONSTRAINT no_objects CHECK (get_byte(key, 0) <> {})", b'o'));
    pool.sh("cp file mnt/").fails(1, "Input/output error");
    eventually("changes are refused", || pool.status()["health"] == "degraded");
    pool.sh("sleep 2; mkdir mnt/new").fails(1, "Input/output error");
    pool.sh("rm mnt/doomed").ok();
    assert_eq!(pool.number("find disks -name '*.data' -size +500k | wc -l"), 6);
    alter("DROP CONSTRAINT no_objects");
    eventually("it is published", || pool.sh("cmp file other/file").code == 0);
    pool.assert_nothing_leaks("mnt");
}

#[test]
fn a_commit_whose_answer_is_lost_is_made_once() {
    let network = Network::new(0);
    let pool = &network.pool;
    pool.database()
        .sh("echo \"listen_addresses = '127.0.0.1'\" >> data/postgresql.conf; pg_ctl restart -D data -l log");
    network.start_proxy(5433, "127.0.0.1:5432 forget");
    pool.mount_twice("disks/{1..6}", "postgres://ecfs@127.0.0.1:5433/postgres");
    pool.sh(&format!("touch trouble troubled; {}; rm trouble", count_up("mnt", "$(wc -l < troubled) < 30")))
        .ok();
    pool.assert_nothing_leaks("mnt");
}

#[test]
fn an_unmount_without_the_database_warns_that_the_newest_changes_are_only_there() {
    let pool = Scratch::mounted_twice("");
    pool.sh("echo new > mnt/file").ok();
    pool.database().sh("pg_ctl stop -D data -m immediate");
    let outcome = pool.sh_within(100, "ecfs unmount mnt");
    assert!(outcome.code == 0 && outcome.stderr.contains("may be only there"), "{}", outcome.stderr);
    pool.database().sh("pg_ctl start -D data -l log");
    eventually("it is there", || pool.sh("grep new other/file").code == 0);
}

#[test]
fn a_pool_that_two_hosts_have_filled_with_small_files_can_be_emptied() {
    let pool = Scratch::empty();
    pool.sh("mkdir -p disks/{1..3}; for disk in disks/*; do mount -t tmpfs -o size=48m tmpfs $disk; done")
        .ok();
    pool.mount_twice("disks/{1..3}/d --scheme 2+1", &pool.database().url());
    pool.python(
        "
        import itertools, random
        def fill(top):
            os.mkdir(top)
            def write(name):
                with open(f'{top}/{name}', 'wb') as file:
                    file.write(os.urandom(random.randrange(128 << 10)))
            return next(end for name in itertools.count() if (end := outcome(write, name)) != 'ok')
        from concurrent.futures import ThreadPoolExecutor
        assert list(ThreadPoolExecutor(2).map(fill, ['a', '../other/b'])) == ['ENOSPC'] * 2",
    );
    pool.sh("rm -r mnt/a mnt/b; ecfs gc mnt; head -c 60M /dev/zero > mnt/new; ecfs check mnt").ok();
}
