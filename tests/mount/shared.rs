//! Two mounts of one pool, whose metadata is in PostgreSQL.

use crate::harness::{Scratch, eventually};
use crate::network::Network;

fn assert_close_to_open(pool: &Scratch) {
    pool.python(
        "
        for number in range(40):
            here, there = ('.', '../other') if number % 3 else ('../other', '.')
            data = os.urandom(number % 7 * 300001 + 1)
            with open(f'{here}/file', 'wb') as file:
                file.write(data)
            assert open(f'{there}/file', 'rb').read() == data
            with open(f'{here}/log', 'a') as log:
                print(number, file=log)
            assert not os.path.exists(f'{there}/{number}')
            with open(f'{here}/temporary', 'w') as temporary:
                temporary.write('text')
            os.rename(f'{here}/temporary', f'{here}/{number}')
            assert open(f'{there}/{number}').read() == 'text'
        assert open('log').read().split() == [str(number) for number in range(40)]",
    );
}

#[test]
fn what_one_mount_has_closed_the_other_opens() {
    let pool = Scratch::mounted_twice("");
    assert_close_to_open(&pool);
    pool.sh("stat other/log; chmod 601 mnt/log; sleep 1.1; test $(stat -c %a other/log) = 601").ok();
    let hosts = pool.status()["mounts"].as_array().unwrap().clone();
    assert_eq!((hosts.len(), hosts.iter().filter(|host| host["keeper"] == true).count()), (2, 1));
}

#[test]
fn a_name_that_one_mount_has_moved_no_longer_leads_to_its_file_on_the_other() {
    let pool = Scratch::mounted_twice("");
    pool.sh("mkdir other/d; echo old | tee other/f other/d/f; ls -lR other
        mv mnt/f mnt/f.old; mv mnt/d mnt/d.old; mkdir mnt/d; echo new | tee other/f other/d/f")
        .ok();
    assert_eq!(pool.sh("cd mnt; cat f.old d.old/f f d/f").ok(), "old\nold\nnew\nnew\n");
    // The kernel of `mnt` is never told that the second name has gone.
    pool.sh("ln mnt/f mnt/g; rm other/g mnt/f").ok();
    pool.assert_nothing_leaks("other");
}

#[test]
fn what_one_mount_frees_is_no_damage_to_the_other() {
    let pool = Scratch::mounted_twice("");
    pool.sh("{ for n in {1..8}; do echo $n > mnt/file; ecfs gc mnt; done; touch finished; } & worker=$!
        for ((n = 0; n < 2000 && $(ls | grep -c finished) == 0; n++)); do ecfs status other; done; wait $worker")
        .ok();
}

#[test]
fn hosts_share_nodes_and_buckets() {
    let network = crate::buckets::with_server(Network::with_nodes(3, 1));
    let pool = &network.pool;
    let devices = format!(
        "ecfs://198.18.0.{{1..3}}:7300/d1 {} --scheme 2+2 --secret-file secret",
        crate::buckets::at("one", 9000)
    );
    pool.mount_twice(&devices, &pool.database().url());
    assert_close_to_open(pool);
    pool.fill_from_source();
    pool.sh(
        "ecfs gc other; ecfs scrub mnt; ecfs unmount mnt; ecfs unmount other; rm -r disks/1/d1/objects-0",
    )
    .ok();
    let count = |host| pool.number(&format!("{{ find disks/{host} -name '*#d.data' || true; }} | wc -l"));
    eventually("the other nodes have rebuilt it", || count(1) == count(2));
    network.kill_node(2);
    pool.sh("ecfs meta migrate pool.toml embedded; ecfs mount pool.toml mnt; diff -r source/small mnt/small")
        .ok();
}

#[test]
fn a_file_that_is_open_on_one_mount_outlasts_its_deletion_and_gc_on_the_other() {
    let pool = Scratch::mounted_twice("");
    pool.write_random("file", 30 << 20, 1);
    pool.sh("cp file mnt/; exec 3< other/file; cmp -n 1000 file other/file; rm mnt/file; ecfs gc mnt; ecfs gc other; cmp file - <&3").ok();
    pool.assert_nothing_leaks("mnt");
}

#[test]
fn reads_and_writes_on_one_mount_go_on_beside_compaction_and_changes_of_devices_on_the_other() {
    let pool = Scratch::mounted_twice("");
    pool.fill_from_source();
    pool.sh("{ for ((n = 0; n == 0 || $(ls | grep -c finished) == 0; n++)); do
                diff -r source/small other/small; cp source/large other/copy; cmp source/large other/copy
            done; } & worker=$!
        for n in {1..3}; do echo $n > mnt/tiny$n; ecfs gc mnt; done
        ecfs device add mnt disks/7; ecfs device remove mnt disks/2; ecfs gc mnt
        touch finished; wait $worker; ecfs scrub other; ecfs unmount other; ecfs unmount mnt
        rm -r disks/{1,3}; ecfs mount pool.toml mnt; diff -r source/small mnt/small; cmp source/large mnt/copy")
        .ok();
}

#[test]
fn crossing_renames_make_no_cycle() {
    let pool = Scratch::mounted_twice("");
    pool.python(
        "
        from concurrent.futures import ThreadPoolExecutor
        for number in range(150):
            a, b = f'{number}/a', f'{number}/b'
            os.makedirs(a), os.makedirs(b), os.stat(f'../other/{a}'), os.stat(f'../other/{b}')
            moves = [(a, f'{b}/a'), (f'../other/{b}', f'../other/{a}/b')]
            outcomes = list(ThreadPoolExecutor(2).map(lambda move: outcome(os.rename, *move), moves))
            assert outcomes.count('ok') == 1, outcomes",
    );
    assert_eq!(pool.number("sleep 1.1; find other -mindepth 1 -type d | wc -l"), 450);
}

#[test]
fn a_counter_under_a_lock_loses_no_increment() {
    let pool = Scratch::mounted_twice("");
    pool.sh(r#"echo 0 > mnt/counter; workers=()
        for top in mnt other mnt other; do
            for n in {1..40}; do flock $top/lock bash -c 'n=$(< $0); echo $((n + 1)) > $0' $top/counter; done & workers+=($!)
        done
        for worker in "${workers[@]}"; do wait $worker; done; test $(< other/counter) = 160"#)
        .ok();
    // The file stays open, so only the lock can make it current.
    pool.python(
        "
        def count(top, take):
            file = os.open(f'{top}/counter', os.O_RDWR)
            for _ in range(40):
                take(file, fcntl.LOCK_EX)
                os.pwrite(file, b'%d' % (int(os.pread(file, 9, 0)) + 1), 0)
                take(file, fcntl.LOCK_UN)
        import multiprocessing
        for take in fcntl.flock, fcntl.lockf:
            workers = [multiprocessing.Process(target=count, args=(top, take)) for top in ['.', '../other'] * 2]
            [worker.start() for worker in workers], [worker.join() for worker in workers]
        assert int(open('counter').read()) == 480",
    );
}

#[test]
fn locks_on_ranges_hold_across_mounts_and_go_with_their_owners() {
    let pool = Scratch::mounted_twice("");
    pool.python(
        "
        import struct
        here, there = (os.open(f'{top}/file', os.O_RDWR | os.O_CREAT) for top in ['.', '../other'])
        take = lambda file, kind, start, length: outcome(fcntl.lockf, file, kind | fcntl.LOCK_NB, length, start)
        assert take(here, fcntl.LOCK_EX, 10, 20) == 'ok'
        fcntl.lockf(here, fcntl.LOCK_UN, 5, 15)
        assert [take(there, fcntl.LOCK_SH, start, 1) for start in (9, 10, 15, 19, 20, 30)] == 'ok EAGAIN ok ok EAGAIN ok'.split()
        asked = struct.pack('hhqqi', fcntl.F_WRLCK, 0, 18, 0, 0)
        assert struct.unpack('hhqqi', fcntl.fcntl(there, fcntl.F_GETLK, asked))[:4] == (fcntl.F_WRLCK, 0, 20, 10)
        assert [take(here, kind, 15, 1) for kind in (fcntl.LOCK_EX, fcntl.LOCK_SH)] == ['EAGAIN', 'ok']
        os.close(os.open('file', os.O_RDONLY))
        assert take(there, fcntl.LOCK_EX, 0, 0) == 'ok'

        # A signal ends the wait.
        assert subprocess.run('flock -w 0.3 -E 9 file true', shell=True).returncode == 9
        os.close(there)
        fcntl.fcntl(here, fcntl.F_OFD_SETLK, asked)
        assert subprocess.run('flock -n ../other/file true', shell=True).returncode == 1
        os.close(here)
        subprocess.run('flock -w 60 ../other/file true', shell=True, check=True)",
    );
}

#[test]
fn a_listing_shows_another_mounts_names_although_the_directory_has_its_old_mtime() {
    let pool = Scratch::mounted_twice("");
    let add = |name: &str| pool.sh(&format!("touch other/d/{name}; touch -d @1 other/d; ls mnt/d")).ok();
    pool.sh("mkdir other/d").ok();
    assert_eq!([add("a"), add("b"), add("c")], ["a\n", "a\nb\n", "a\nb\nc\n"]);
}

#[test]
fn a_quota_a_rollback_and_a_half_received_stream_hold_on_every_mount() {
    let pool = Scratch::mounted_twice("");
    pool.sh("ecfs volume create mnt/v --quota 2M; echo old > other/v/a; ecfs snapshot create other/v first
             ecfs replicate mnt/v other/copy; head -c 1M /dev/urandom > mnt/v/a; ecfs snapshot create mnt/v second")
        .ok();
    pool.sh("dd if=/dev/zero of=other/v/b bs=64K count=17").fails(1, "Disk quota exceeded");
    assert_eq!(pool.volume("/v")["used_bytes"], 2 << 20);

    pool.sh("ecfs send mnt/v second --since first > stream; head -c -9 stream | ecfs receive mnt/copy")
        .fails(1, "ends too early");
    assert_eq!(pool.sh("cat other/copy/a").ok(), "old\n");
    pool.sh("echo more >> other/copy/a").fails(1, "Read-only");
    pool.sh("ecfs receive other/copy < stream; cmp mnt/copy/a other/v/a; ecfs snapshot rollback mnt/v first; ecfs check other").ok();
    assert_eq!(pool.sh("cat other/v/*").ok(), "old\n");
}

/// Appends to one log from three mounts while the script `beside` runs. One writer keeps the log open.
pub fn assert_appends_are_kept(pool: &Scratch, beside: &str) {
    pool.sh(&format!(
        r#"mkdir third; ECFS_STATE_DIR=$PWD/third-state ecfs mount pool.toml third; : > mnt/log; writers=()
        for top in mnt other; do for n in {{1..60}}; do echo $top $n >> $top/log; done & writers+=($!); done
        for n in {{1..60}}; do echo third $n; sleep 0.03; done >> third/log & writers+=($!)
        {beside}
        for writer in "${{writers[@]}}"; do wait $writer; done
        for top in mnt other third; do sed -n "s/^$top //p" other/log | cmp - <(seq 60); done
        test $(wc -l < mnt/log) = 180; ecfs check third"#
    ))
    .ok();
}

#[test]
fn appends_from_three_hosts_are_all_kept_in_their_order() {
    assert_appends_are_kept(&Scratch::mounted_twice(""), "");
}

#[test]
fn a_database_whose_transactions_are_serializable_by_default_works_too() {
    let pool = Scratch::empty();
    pool.database().sh("psql -c 'ALTER ROLE ecfs SET default_transaction_isolation = serializable'");
    pool.mount_twice("disks/{1..3}", &pool.database().url());
    assert_appends_are_kept(&pool, "");
}
