//! What rsync, cp, tar, git, SQLite, backup programs and NFS expect of a filesystem.

use rustix::process::Signal;

use crate::harness::{MIB, Scratch, eventually};

#[test]
fn a_second_rsync_of_old_files_and_hard_links_finds_nothing_to_do() {
    let pool = Scratch::mounted();
    pool.python(
        "
        for number in range(20000):
            path = f'../source/{number // 200}/{number}'
            os.makedirs(os.path.dirname(path), exist_ok=True)
            if number % 10 == 9:
                os.link(f'../source/{number // 400}/{number // 20 * 10}', path)
            else:
                with open(path, 'w') as file: file.write(path * (number % 40))
                os.utime(path, ns=(0, 10**18 + number))",
    );
    // The gc forces every late flush that there could be.
    pool.sh("rsync -aHAX --modify-window=-1 source/ mnt/; ecfs gc mnt").ok();
    pool.remount();
    assert_eq!(pool.sh("rsync -aHAXni --checksum --modify-window=-1 --delete source/ mnt/").ok(), "");
}

#[test]
fn a_huge_sparse_file_is_copied_out_whole_and_small_before_any_flush() {
    let pool = Scratch::mounted();
    pool.write_random("piece", 100_000, 1);
    pool.sh("for file in expected mnt/sparse; do
                 truncate -s 10G $file
                 for place in 0 3001 9000; do
                     dd if=piece of=$file bs=1M seek=$place conv=notrunc status=none
                 done
             done
             cp mnt/sparse copy")
        .ok();
    // With all blocks in three places, equal places mean equal files, and 10 GiB need not be read.
    pool.sh("for place in 0 3001 9000; do cmp -n 1M -i ${place}M expected copy; done").ok();
    assert_eq!(pool.sh("stat -c %s copy; du -k mnt/sparse").ok(), "10737418240\n293\tmnt/sparse\n");
    pool.sh("sync copy; test $(du -k copy | cut -f1) -le 320").ok();
}

#[test]
fn git_clones_repacks_and_verifies_a_pack_larger_than_the_write_buffer() {
    let pool = Scratch::mounted();
    let git = "export GIT_CONFIG_GLOBAL=$PWD/gitconfig GIT_CONFIG_NOSYSTEM=1";
    pool.sh(&format!(
        "{git}; git config --global core.compression 0; git config --global core.bigFileThreshold 1m
         git init -q origin; cd origin; cp -r /usr/include/linux/netfilter .
         for part in {{1..5}}; do head -c 28M /dev/urandom > $part; done
         git add .; git -c user.name=test -c user.email=test@example.org commit -qm first
         cd ../mnt; git clone -q --bare --no-local ../origin clone; git -C clone gc -q"
    ))
    .ok();
    pool.remount();
    let complaints = pool.sh(&format!("{git}; git -C mnt/clone fsck --full --strict 2>&1")).ok();
    assert_eq!(complaints, "");
    pool.sh("test $(stat -c %s mnt/clone/objects/pack/*.pack) -gt $((140 << 20))").ok();
}

#[test]
fn two_sqlite_writers_in_wal_mode_lose_no_row() {
    let pool = Scratch::mounted();
    pool.sh(r#"sqlite3 mnt/db 'pragma journal_mode = wal; create table rows (writer, number, filler)'
               insert() {
                   for number in {1..200}; do
                       echo "insert into rows values ($1, $number, randomblob(3000));"
                   done | sqlite3 -bail -cmd '.timeout 100000' -cmd 'pragma wal_autocheckpoint = 50' mnt/db
               }
               insert 1 & first=$!; insert 2; wait $first"#)
        .ok();
    pool.remount();
    let query = "pragma integrity_check; select writer, count(*), sum(number) from rows group by writer";
    assert_eq!(pool.sh(&format!("sqlite3 mnt/db '{query}'")).ok(), "ok\n1|200|20100\n2|200|20100\n");
}

#[test]
fn a_write_through_a_mapping_after_close_is_kept() {
    let pool = Scratch::mounted();
    // Python's own mmap would keep the file open.
    pool.python(
        "
        file = os.open('file', os.O_CREAT | os.O_RDWR)
        os.write(file, b'before the close')
        libc.mmap.restype = ctypes.c_void_p
        address = libc.mmap(None, 4096, mmap.PROT_WRITE, mmap.MAP_SHARED, file, ctypes.c_long(0))
        os.close(file)
        ctypes.memmove(address, b'beyond', 6)",
    );
    pool.remount();
    assert_eq!(pool.sh("cat mnt/file").ok(), "beyond the close");
}

#[test]
fn an_open_file_outlives_its_name_and_its_space_returns_on_close() {
    let pool = Scratch::mounted();
    pool.write_random("random", 8 * MIB as usize, 2);
    pool.sh("cp random mnt/unlinked; cp random mnt/replaced; echo new > mnt/new").ok();
    pool.remount();
    let seen = pool.python(
        "
        files = [os.open(name, os.O_RDWR) for name in ['unlinked', 'replaced']]
        random = open('../random', 'rb').read()
        os.unlink('unlinked'), os.rename('new', 'replaced')
        subprocess.run(['ecfs', 'gc', '.'], check=True, capture_output=True)
        for file in files:
            os.pwrite(file, b'patch', 0), os.ftruncate(file, 7 << 20)
            print(os.fstat(file).st_nlink, os.read(file, 8 << 20) == b'patch' + random[5:7 << 20])
        print(os.listdir())",
    );
    assert_eq!(seen, "0 True\n0 True\n['replaced']\n");
    eventually("their space is free", || pool.raw_bytes() < MIB);
}

#[test]
fn the_space_of_an_open_file_without_a_name_returns_after_a_crash() {
    let pool = Scratch::mounted();
    pool.sh("head -c 8M /dev/urandom > mnt/file; ecfs gc mnt").ok();
    let mut holder = pool.command("bash");
    let mut holder = holder.args(["-c", "exec 3< mnt/file; rm mnt/file; exec sleep 600"]).spawn().unwrap();
    eventually("the name is gone", || pool.sh("ls mnt").ok().is_empty());
    pool.sh("ecfs gc mnt").ok();
    let held = pool.raw_bytes();
    pool.end_daemon(Signal::KILL);
    holder.kill().and_then(|()| holder.wait()).unwrap();
    assert!(held > 12 * MIB, "{held}");
    pool.mount();
    eventually("its space is free", || pool.raw_bytes() < MIB);
}

#[test]
fn an_incremental_backup_finds_no_change_after_a_remount_and_a_repair() {
    let pool = Scratch::mounted();
    let backup =
        "tar --listed-incremental=snapshot --no-check-device -cf - mnt | tar -t | { grep -v /$ || true; }";
    let identities = || pool.sh("find mnt -printf '%p %i %C@ %T@\\n'").ok();
    pool.sh("cp -a /usr/include/linux/netfilter mnt/; head -c 5M /dev/urandom > mnt/large; sleep 0.1").ok();
    let before = identities();
    assert!(pool.sh(backup).ok().contains("mnt/large"));
    pool.sh("ecfs unmount mnt; rm -r state disks/3/objects-0; ecfs mount pool.toml mnt").ok();
    eventually("the pool is repaired", || pool.status()["margin"] == 2);
    pool.sh("ecfs gc mnt").ok();
    pool.remount();
    assert_eq!(identities(), before);
    assert_eq!(pool.sh(backup).ok(), "");
}

#[test]
fn a_file_handle_opens_when_the_kernel_has_forgotten_the_file_and_is_stale_once_it_is_deleted() {
    let pool = Scratch::mounted();
    pool.sh("mkdir -p mnt/a/b; echo text > mnt/a/b/file; echo > mnt/deleted").ok();
    pool.python(
        "
        for number, path in enumerate([b'a/b/file', b'a/b', b'deleted']):
            handle = (ctypes.c_int * 34)(128)
            assert libc.name_to_handle_at(-100, path, handle, ctypes.byref(ctypes.c_int()), 0) == 0
            with open(f'../handle{number}', 'wb') as file: file.write(handle)",
    );
    pool.sh("rm mnt/deleted; echo > mnt/newer").ok();
    // A remount empties the kernel's caches of this filesystem only.
    pool.remount();
    let seen = pool.python(
        "
        by_handle = lambda number: libc.open_by_handle_at(-100, open(f'../handle{number}', 'rb').read(), 0)
        print(os.read(by_handle(0), 9), os.listdir(by_handle(1)), outcome(by_handle, 2))",
    );
    assert_eq!(seen, "b'text\\n' ['file'] ESTALE\n");
}

#[test]
fn odd_names_and_times_pass_through_tar_exactly_and_are_escaped_in_reports() {
    let pool = Scratch::mounted();
    pool.sh(r#"mkdir source back; cd source
               for name in $(printf %0255d 1) $'latin\xe9\xff' $'two\nlines' $'\e[31m' ' ' -n é $'e\xcc\x81'; do
                   echo "$name" > "./$name"
               done
               touch -d 1931-02-03T04:05:06.7 old; touch -d 2200-01-01T00:00:00.000000001 new
               tar --format=posix -c . | tar -xC ../mnt"#)
        .ok();
    pool.remount();
    pool.sh("tar --format=posix -cC mnt . | tar -xC back").ok();
    assert_eq!(pool.describe("mnt"), pool.describe("source"));
    assert_eq!(pool.describe("back"), pool.describe("source"));
    let reports = pool.sh(r#"for name in mnt/{latin*,two*,*31m}; do ecfs locate "$name"; done"#).ok();
    for escaped in [r"mnt/latin\xE9\xFF", r"mnt/two\nlines", r"mnt/\u{1b}[31m"] {
        assert!(reports.contains(escaped), "{reports}");
    }
}
