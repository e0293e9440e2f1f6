//! What happens to a file's data: appends, holes, allocation, sharing and limits.

use crate::harness::{MIB, Scratch};

const DATA_RANGES: &str = "
    file, end = os.open('file', os.O_RDONLY), 0
    while outcome(os.lseek, file, end, os.SEEK_DATA) != 'ENXIO':
        start = os.lseek(file, end, os.SEEK_DATA)
        end = os.lseek(file, start, os.SEEK_HOLE)
        print(f'{start}..{end}', end=' ')
    print('size', os.fstat(file).st_size, 'blocks', os.fstat(file).st_blocks, end='')";

/// Checks where the data of `mnt/file` is, both in the write buffer and from the devices.
#[track_caller]
fn assert_ranges(pool: &Scratch, expected: &str) {
    assert_eq!(pool.python(DATA_RANGES), expected);
    pool.remount();
    assert_eq!(pool.python(DATA_RANGES), expected);
}

/// Does the same to `$file` on the pool and on the filesystem below it, and compares the two.
#[track_caller]
fn on_both(pool: &Scratch, script: &str) {
    pool.sh(&format!("for file in expected mnt/file; do {script}; done; cmp expected mnt/file")).ok();
}

#[test]
fn appends_from_several_writers_all_land_whole_and_in_order() {
    let pool = Scratch::mounted();
    pool.sh(
        "for writer in a b c d; do for line in {1..500}; do echo $writer $line >> mnt/log; done & done; wait",
    )
    .ok();
    pool.remount();
    pool.sh("echo a 501 >> mnt/log
             diff <(sort -sk1,1 mnt/log) <(printf '%s\\n' 'a '{1..501} {b,c,d}' '{1..500})")
        .ok();
}

#[test]
fn bytes_that_were_truncated_away_come_back_as_zeros() {
    let pool = Scratch::mounted();
    pool.write_random("random", 3_000_000, 1);
    on_both(&pool, "cat random > $file; sync $file; truncate -s 1000001 $file; truncate -s 2500000 $file");
    assert_ranges(&pool, "0..1000001 size 2500000 blocks 1954");
    on_both(&pool, "echo end >> $file");
    on_both(&pool, ": > $file");
    assert_ranges(&pool, "size 0 blocks 0");
}

#[test]
fn holes_can_be_sought_and_take_no_blocks() {
    let pool = Scratch::mounted();
    pool.python(
        "
        file = os.open('file', os.O_CREAT | os.O_RDWR)
        os.pwrite(file, b'a' * 4096, 8192)
        os.pwrite(file, b'b' * 4096, 12288)
        os.pwrite(file, b'c' * 512, 1 << 40)
        os.ftruncate(file, 1 << 41)",
    );
    assert_ranges(&pool, "8192..16384 1099511627776..1099511628288 size 2199023255552 blocks 17");
    let edges = pool.python(
        "
        file = os.open('file', os.O_RDONLY)
        print(os.pread(file, 4, 8190), os.lseek(file, 5, os.SEEK_HOLE), os.lseek(file, 9000, os.SEEK_DATA))
        print(outcome(os.lseek, file, 1 << 41, os.SEEK_HOLE))",
    );
    assert_eq!(edges, "b'\\x00\\x00aa' 5 9000\nENXIO\n");
}

#[test]
fn data_written_through_a_mapping_is_not_taken_for_a_hole() {
    let pool = Scratch::mounted();
    let found = pool.python(
        "
        file = os.open('file', os.O_CREAT | os.O_RDWR)
        os.ftruncate(file, 1 << 20)
        mapping = mmap.mmap(file, 1 << 20)
        mapping[65536] = 1
        print(os.lseek(file, 0, os.SEEK_DATA))
        mapping[69632] = 1
        print(os.lseek(file, 65536, os.SEEK_HOLE))",
    );
    assert_eq!(found, "65536\n73728\n");
}

#[test]
fn many_programs_can_seek_in_files_that_they_are_writing_through_mappings() {
    let pool = Scratch::mounted();
    // More of them than the daemon has threads.
    pool.python(
        "
        def fill(name):
            file = os.open(name, os.O_CREAT | os.O_RDWR)
            os.ftruncate(file, 50 * 8192)
            mapping = mmap.mmap(file, 0)
            for offset in range(0, len(mapping), 8192):
                mapping[offset] = ord('x')
                assert os.lseek(file, offset, os.SEEK_DATA) == offset
        import multiprocessing
        multiprocessing.get_context('fork').Pool(40).map(fill, map(str, range(40)), 1)",
    );
    pool.remount();
    assert_eq!(pool.sh("cat mnt/* | tr -d '\\0'").ok(), "x".repeat(40 * 50));
}

#[test]
fn punching_and_zeroing_clear_exactly_their_range() {
    let pool = Scratch::mounted();
    pool.write_random("random", 2 * MIB as usize, 2);
    on_both(&pool, "cat random > $file; sync $file; fallocate --punch-hole -o 1000 -l 1024000 $file");
    assert_ranges(&pool, "0..1000 1025000..2097152 size 2097152 blocks 2096");
    on_both(&pool, "fallocate --punch-hole -o 2096640 -l 1M $file");
    pool.sh("fallocate --zero-range -o 2096128 -l 2048 mnt/file").ok();
    pool.sh("truncate -s 2096128 expected; truncate -s 2098176 expected").ok();
    assert_ranges(&pool, "0..1000 1025000..2096128 size 2098176 blocks 2098");
    pool.sh("cmp expected mnt/file").ok();
}

#[test]
fn fallocate_sets_the_size_keeps_the_data_and_refuses_what_it_cannot_do() {
    let pool = Scratch::mounted();
    on_both(&pool, "echo data > $file; fallocate -l 1M $file; fallocate --keep-size -l 2M $file");
    assert_ranges(&pool, "0..5 size 1048576 blocks 4096");
    pool.sh("fallocate -l 1P mnt/file").fails(1, "No space left on device");
    pool.sh("fallocate --collapse-range -l 4096 mnt/file").fails(1, "not supported");
    pool.sh("fallocate --insert-range -l 4096 mnt/file").fails(1, "not supported");
    pool.sh("cmp expected mnt/file").ok();
}

#[test]
fn copy_file_range_shares_data_and_the_copies_stay_independent() {
    let pool = Scratch::mounted();
    pool.write_random("expected", 12 * MIB as usize, 3);
    pool.sh("cp expected mnt/first; ecfs gc mnt").ok();
    let before = pool.raw_bytes();
    pool.python(
        "
        for name in ['second', 'file']:
            source, target = os.open('first', os.O_RDONLY), os.open(name, os.O_CREAT | os.O_WRONLY)
            while os.copy_file_range(source, target, 5_000_001): pass",
    );
    pool.sh("ecfs gc mnt").ok();
    assert!(pool.raw_bytes() < before + MIB / 2, "{before} became {}", pool.raw_bytes());

    pool.sh("dd if=/dev/zero of=mnt/first bs=1M seek=2 count=7 conv=notrunc status=none; ecfs gc mnt").ok();
    pool.remount();
    pool.sh("cmp expected mnt/second; cmp -n 7M -i 0:2M /dev/zero mnt/first; rm mnt/first mnt/second").ok();
    // What is left of the shared data is little enough to be compacted.
    on_both(&pool, "fallocate --punch-hole -o 1M -l 9M $file");
    pool.sh("ecfs gc mnt").ok();
    pool.remount();
    pool.sh("cmp expected mnt/file").ok();
    assert!(pool.raw_bytes() < 6 * MIB, "{}", pool.raw_bytes());
}

#[test]
fn a_file_of_many_thousands_of_extents_is_copied_truncated_and_deleted() {
    let pool = Scratch::mounted();
    pool.python(
        "
        for name in ['file', '../expected']:
            file = os.open(name, os.O_CREAT | os.O_WRONLY)
            for number in range(12000):
                os.pwrite(file, b'%0512d' % number, number * 1024)",
    );
    pool.remount();
    pool.python(
        "
        source, target = os.open('file', os.O_RDONLY), os.open('copy', os.O_CREAT | os.O_WRONLY)
        while os.copy_file_range(source, target, 1 << 30): pass",
    );
    pool.sh("cp expected whole").ok();
    on_both(&pool, "truncate -s 1100 $file; truncate -s 12M $file");
    assert_ranges(&pool, "0..512 1024..1100 size 12582912 blocks 2");
    pool.sh("cmp whole mnt/copy; rm mnt/copy; ecfs gc mnt; cmp expected mnt/file").ok();
    assert!(pool.raw_bytes() < MIB, "{}", pool.raw_bytes());
}

#[test]
fn an_open_temporary_file_has_no_name_until_it_is_linked() {
    let pool = Scratch::mounted();
    let seen = pool.python(
        "
        kept, dropped = (os.open('.', os.O_TMPFILE | os.O_RDWR, 0o600) for _ in range(2))
        os.write(kept, b'kept'), os.write(dropped, b'dropped')
        subprocess.run(['ecfs', 'gc', '.'], check=True, capture_output=True)
        print(os.listdir(), os.fstat(kept).st_nlink, os.pread(dropped, 9, 0))
        os.link(f'/proc/self/fd/{kept}', 'name', src_dir_fd=kept, follow_symlinks=True)",
    );
    assert_eq!(seen, "[] 0 b'dropped'\n");
    pool.remount();
    let left = pool
        .sh("ecfs gc mnt >&2; stat -c '%n %h %a' mnt/*; cat mnt/name; df --output=iused mnt | tail -1")
        .ok();
    assert_eq!(Vec::from_iter(left.split_whitespace()), ["mnt/name", "1", "600", "kept", "2"]);
}

#[test]
fn locks_exclude_other_processes_until_they_are_released() {
    let pool = Scratch::mounted();
    let seen = pool.python(
        "
        def other(name, lock, *bytes):
            if os.fork() == 0:
                result = outcome(lock, os.open(name, os.O_RDWR), fcntl.LOCK_EX | fcntl.LOCK_NB, *bytes)
                os._exit(os.write(1, result.encode() + b' '))
            os.wait()
        whole, part = (os.open(name, os.O_CREAT | os.O_RDWR) for name in ['whole', 'part'])
        fcntl.flock(whole, fcntl.LOCK_SH), fcntl.lockf(part, fcntl.LOCK_EX, 10, 100)
        other('whole', fcntl.flock), other('part', fcntl.lockf, 1, 109), other('part', fcntl.lockf, 1, 110)
        other('whole', fcntl.lockf, 1, 0)
        os.close(whole), os.close(part)
        other('part', fcntl.lockf, 1, 109), other('whole', fcntl.flock)",
    );
    let across_kinds = if pool.engine().is_empty() { "ok" } else { "EAGAIN" };
    assert_eq!(seen, format!("EAGAIN EAGAIN ok {across_kinds} ok ok "));
}

#[test]
fn a_file_can_reach_the_largest_offset_and_no_further() {
    let pool = Scratch::mounted();
    let seen = pool.python(
        "
        file, most = os.open('file', os.O_CREAT | os.O_RDWR | os.O_APPEND), 2**63 - 1
        os.ftruncate(file, most - 1)
        print(os.write(file, b'yz'), outcome(os.pwrite, file, b'z', 0))
        print(outcome(os.posix_fallocate, file, most, 1))",
    );
    assert_eq!(seen, "1 EFBIG\nEFBIG\n");
    assert_ranges(&pool, "9223372036854775806..9223372036854775807 size 9223372036854775807 blocks 1");
    pool.sh("truncate -s 1 mnt/file; ecfs gc mnt").ok();
    assert_ranges(&pool, "size 1 blocks 0");
}
