//! Opening, mapping and locking files on a pool that two hosts have mounted.

use crate::database::AS_OTHER;
use crate::harness::Scratch;

/// `race(seconds, (top, step), ...)` repeats each step in a process of its own, and returns the set of outcomes.
const RACE: &str = "
        import multiprocessing, time
        def race(seconds, *racers):
            results, end = multiprocessing.Queue(), time.monotonic() + seconds
            def repeat(top, step):
                os.chdir(top)
                seen = {outcome(step)}
                while time.monotonic() < end:
                    seen.add(outcome(step))
                results.put({f'{step.__name__} {one}' for one in seen})
            [multiprocessing.Process(target=repeat, args=racer).start() for racer in racers]
            return set().union(*(results.get(timeout=100) for _ in racers))";

#[test]
fn calls_that_race_with_another_host_over_a_name_end_as_on_a_local_filesystem() {
    let pool = Scratch::mounted_twice("");
    pool.python(&format!(
        "{RACE}
        def create():
            file = os.open('name', os.O_CREAT | os.O_RDWR | os.O_TRUNC)
            os.fstat(file), os.close(file)
        def flicker():
            outcome(os.mknod, 'name'), outcome(os.unlink, 'name')
        seen = race(4, ('.', create), ('../other', flicker), ('.', flicker), ('../other', create))
        assert seen == {{'create ok', 'flicker ok'}}, seen

        def replace():
            os.mknod('temporary'), os.rename('temporary', 'name')
        def use():
            open('name').read(), os.stat('name'), os.chmod('name', 0o644)
        replace()
        seen = race(4, ('.', replace), ('../other', use), ('../other', create))
        assert seen == {{'replace ok', 'use ok', 'create ok'}}, seen

        os.mkdir('gone'), os.chdir('gone'), os.rmdir('../../other/gone')
        time.sleep(1.5)
        assert [outcome(open, 'file', 'w'), outcome(os.mkdir, 'directory')] == ['ENOENT'] * 2"
    ));
    pool.assert_nothing_leaks("mnt");
}

#[test]
fn a_racing_create_stays_exclusive_and_opens_no_file_that_its_user_may_not() {
    let pool = Scratch::mounted_twice("");
    pool.python(&format!(
        "{RACE}
        os.chmod('.', 0o777), os.stat('../other/.'), time.sleep(1.1)
        def secret():
            outcome(os.mknod, 'name', 0o600), outcome(os.unlink, 'name')
        def intrude():
            if os.getuid() == 0:
                os.setgroups([]), os.setgid(65534), os.setuid(65534)
            with open('name', 'w') as file:
                if os.fstat(file.fileno()).st_uid == 0:
                    raise OSError(errno.EBADF, 'another user has made it')
        seen = race(4, ('.', secret), ('../other', intrude))
        assert seen <= {{'secret ok', 'intrude ok', 'intrude EACCES'}}, seen
        def hold():
            if outcome(lambda: os.close(os.open('lock', os.O_CREAT | os.O_EXCL))) != 'EEXIST':
                os.mkdir('alone'), os.rmdir('alone'), os.unlink('lock')
        assert race(2, ('.', hold), ('../other', hold)) == {{'hold ok'}}"
    ));
}

#[test]
fn a_file_that_is_opened_for_appending_can_be_mapped() {
    let pool = Scratch::mounted_twice("");
    pool.python(
        "
        file = os.open('log', os.O_CREAT | os.O_RDWR | os.O_APPEND)
        os.write(file, b'first ')
        with mmap.mmap(file, 0) as mapped:
            mapped[:1] = b'F'
            os.write(file, b'second ')
            mapped[1:2] = b'I'
        with open('../other/log', 'ab') as there:
            os.fsync(file), there.write(b'third ')
        os.write(file, b'fourth'), os.close(file)
        with open('../other/log', 'a+b') as there:
            assert mmap.mmap(there.fileno(), 0, prot=mmap.PROT_READ)[:] == b'FIrst second third fourth'",
    );
}

#[test]
fn a_reader_beside_an_appender_sees_only_what_was_appended() {
    let pool = Scratch::mounted_twice("");
    pool.sh("touch mnt/log").ok();
    assert_eq!(crate::inode_flags::zeros_read_beside_an_appender(&pool, "os.O_WRONLY"), "0\n");
}

#[test]
fn a_signal_ends_the_wait_for_a_lock_although_the_daemon_cannot_see_the_waiter() {
    let pool = Scratch::mounted_twice("");
    pool.sh_within(
        60,
        &format!(
            r#"ecfs unmount other
            {AS_OTHER} unshare --pid --fork --kill-child ecfs mount pool.toml other --foreground &> log & daemon=$!
            until mountpoint -q other; do sleep 0.05; done
            exec 3> mnt/file; flock 3
            flock -w 0.3 -E 9 other/file false 3>&- || test $? = 9
            flock other/file false 3>&- & sleep 0.3; kill -KILL $!; wait $! || test $? = 137
            flock other/file true 3>&- & sleep 0.3; kill -STOP $!; sleep 0.1; kill -CONT $!; exec 3>&-; wait $!
            umount other; wait $daemon"#
        ),
    )
    .ok();
}

/// Has a few processes on each of these mounts insert rows, and requires every acknowledged row to be there.
fn assert_no_commit_is_lost(pool: &Scratch, mode: &str, tops: &str) {
    pool.sh(&format!(
        r#"rm -f mnt/db* acknowledged; sqlite3 mnt/db 'PRAGMA journal_mode={mode}; CREATE TABLE t(x)'; workers=()
        for top in {tops}; do
            for n in {{1..4}}; do
                row=$BASHPID-$n
                sqlite3 -bail -cmd '.timeout 60000' $top/db 'PRAGMA synchronous=OFF' "INSERT INTO t VALUES ('$row-a')" \
                    ".print $row-a" '.shell sleep 0.05' "INSERT INTO t VALUES ('$row-b')" ".print $row-b" || true
            done >> acknowledged & workers+=($!)
        done
        wait "${{workers[@]}}"; test $(wc -l < acknowledged) -ge 8
        test "$(sqlite3 other/db 'PRAGMA integrity_check')" = ok
        diff <(sort acknowledged) <(sqlite3 other/db 'SELECT x FROM t' | sort)"#
    ))
    .ok();
}

#[test]
fn sqlite_loses_no_commit_in_either_mode() {
    let pool = Scratch::mounted_twice("");
    assert_no_commit_is_lost(&pool, "WAL", "mnt other mnt other");
    assert_no_commit_is_lost(&pool, "DELETE", "mnt other");
}

#[test]
fn a_database_in_wal_mode_is_for_one_host_at_a_time() {
    let pool = Scratch::mounted_twice("");
    pool.python(
        "
        import sqlite3, time
        here = sqlite3.connect('db', isolation_level=None)
        here.executescript('PRAGMA journal_mode=WAL; PRAGMA synchronous=OFF; CREATE TABLE t(x)')
        insert = lambda top, row: ['sqlite3', f'{top}/db', f'INSERT INTO t VALUES ({row})']
        subprocess.run(insert('.', 1), check=True)
        refused = subprocess.run(insert('../other', 0), capture_output=True, text=True)
        assert refused.returncode != 0 and 'locking protocol' in refused.stderr, refused

        # This writer has the log open while the first host still adds to it.
        waiting = subprocess.Popen(insert('../other', 3))
        time.sleep(0.5)
        here.execute('INSERT INTO t VALUES (2)'), here.close()
        assert waiting.wait() == 0
        assert sqlite3.connect('db').execute('SELECT x FROM t').fetchall() == [(1,), (2,), (3,)]",
    );
    assert_eq!(pool.number("grep -c 'as shared memory' other-state/*/log"), 1);
}

#[test]
fn the_lock_that_stands_for_shared_memory_is_shared_within_one_host() {
    let pool = Scratch::mounted_twice("");
    pool.python(
        "
        import struct
        def take(path, byte):
            lock = struct.pack('hhqqi', fcntl.F_RDLCK, 0, byte, 1, 0)
            return outcome(fcntl.fcntl, os.open(path, os.O_CREAT | os.O_RDWR), fcntl.F_OFD_SETLK, lock)
        for name, byte, there in [('lock.mdb', 0, 'EAGAIN'), ('lock.mdb', 1, 'ok'), ('a-shm', 128, 'EAGAIN'), ('a', 128, 'ok')]:
            assert [take(f'{top}/{name}', byte) for top in ['.', '.', '../other']] == ['ok', 'ok', there], name",
    );
}
