//! Names: links, special files, renames and listings.

use crate::harness::Scratch;

/// Runs a script in `mnt`, now and after a remount, and requires this output both times.
#[track_caller]
fn assert_lasting(pool: &Scratch, script: &str, expected: &str) {
    assert_eq!(pool.sh(&format!("cd mnt; {script}")).ok(), expected);
    pool.remount();
    assert_eq!(pool.sh(&format!("cd mnt; {script}")).ok(), expected);
}

#[test]
fn hard_links_are_one_file_that_lives_until_its_last_name_goes() {
    let pool = Scratch::mounted();
    pool.sh("cd mnt; mkdir d; echo one > a; ln a b; ln a d/c; echo two >> b; rm a; ecfs gc .").ok();
    assert_lasting(&pool, "test b -ef d/c; stat -c %h b; cat d/c", "2\none\ntwo\n");
}

#[test]
fn symlinks_keep_any_target() {
    let pool = Scratch::mounted();
    pool.sh("cd mnt; echo text > file; ln -s file near; ln -s $(printf %04095d 7) long").ok();
    let expected = format!("text\n4\n4095\n{:04095}\n", 7);
    assert_lasting(&pool, "cat near; stat -c %s near long; readlink long", &expected);
}

#[test]
fn special_files_keep_their_type_and_numbers() {
    let pool = Scratch::mounted();
    pool.sh("cd mnt; mkfifo fifo; mknod character c 1 3; mknod block b 4095 1048575").ok();
    pool.python("\n import socket; socket.socket(socket.AF_UNIX).bind('socket')");
    assert_lasting(
        &pool,
        "stat -c '%F %t:%T' *; echo through > fifo & cat fifo",
        "block special file fff:fffff\ncharacter special file 1:3\nfifo 0:0\nsocket 0:0\nthrough\n",
    );
}

#[test]
fn every_rename_flag_works() {
    let pool = Scratch::mounted();
    pool.sh(
        "cd mnt; mkdir -p left/directory right; for name in a b c right/file; do echo $name > $name; done",
    )
    .ok();
    let outcomes = pool.python(
        "
        NOREPLACE, EXCHANGE, WHITEOUT, HERE = 1, 2, 4, -100
        for old, new, flags in [
            (b'a', b'b', NOREPLACE), (b'a', b'new', NOREPLACE),
            (b'b', b'absent', EXCHANGE), (b'left/directory', b'right/file', EXCHANGE),
            (b'c', b'b', WHITEOUT), (b'b', b'new', NOREPLACE | EXCHANGE),
            (b'left', b'right', 0), (b'right', b'right/file/inside', 0),
        ]:
            print(outcome(libc.renameat2, HERE, old, HERE, new, flags), end=' ')",
    );
    assert_eq!(outcomes, "EEXIST ok ENOENT ok ok EINVAL ENOTEMPTY EINVAL ");
    assert_lasting(
        &pool,
        "echo * */*; cat new b left/directory; stat -c '%F %t:%T' c; stat -c %h left right",
        "b c left new right left/directory right/file\na\nc\nright/file\ncharacter special file 0:0\n2\n3\n",
    );
}

/// Reads `mnt` from a position on. Returns each name, with the position that follows it.
fn listing_from(pool: &Scratch, position: u64) -> Vec<(String, u64)> {
    let listed = pool.python(&format!(
        "
        import struct
        directory, buffer = os.open('.', os.O_RDONLY), ctypes.create_string_buffer(1000)
        os.lseek(directory, {position}, os.SEEK_SET)
        while rest := buffer[:libc.getdents64(directory, buffer, len(buffer))]:
            while rest:
                _, position, length = struct.unpack_from('QqH', rest)
                print(rest[19:rest.index(0, 19)].decode(), position)
                rest = rest[length:]"
    ));
    let entries = listed.lines().map(|line| line.split_once(' ').unwrap());
    entries.map(|(name, position)| (name.into(), position.parse().unwrap())).collect()
}

#[test]
fn a_listing_resumes_at_its_position_after_deletes_and_a_remount() {
    let pool = Scratch::mounted();
    pool.sh("touch mnt/{1..1000}").ok();
    let whole = listing_from(&pool, 0);
    assert_eq!(whole.len(), 1002);
    let (last_seen, position) = &whole[500];
    pool.sh(&format!("rm -f mnt/*[05] mnt/{last_seen}")).ok();
    let mut rest = whole[501..].to_vec();
    rest.retain(|(name, _)| !name.ends_with(['0', '5']));
    assert_eq!(listing_from(&pool, *position), rest);
    pool.remount();
    assert_eq!(listing_from(&pool, *position), rest);
}

#[test]
fn deleting_each_name_as_it_is_listed_empties_a_directory() {
    let pool = Scratch::mounted();
    pool.sh("mkdir mnt/many; touch mnt/many/{1..3000}").ok();
    let deleted = pool.python("\n print(len([os.unlink(entry) for entry in os.scandir('many')]))");
    assert_eq!(deleted, "3000\n");
    pool.sh("rmdir mnt/many").ok();
}

#[test]
fn a_name_beyond_255_bytes_is_refused() {
    let pool = Scratch::mounted();
    assert_eq!(pool.sh("touch mnt/file; getconf NAME_MAX mnt").ok(), "255\n");
    for command in ["touch", "mkdir", "ln mnt/file", "ln -s file", "mv mnt/file"] {
        pool.sh(&format!("{command} mnt/{}", "n".repeat(256))).fails(1, "File name too long");
    }
    assert_lasting(&pool, "ls", "file\n");
}

#[test]
fn a_listing_gives_each_old_name_once_while_its_reader_renames_and_creates() {
    let pool = Scratch::mounted();
    for count in [3, 2000] {
        pool.sh(&format!("mkdir mnt/{count}; touch mnt/{count}/{{1..{count}}}")).ok();
        let seen = pool.python(&format!(
            "
            import itertools
            directory, seen = os.open('{count}', os.O_RDONLY), []
            for entry in itertools.islice(os.scandir(directory), 3 * {count}):
                path = '{count}/' + entry.name
                os.rename(path, path + '~'), os.rename(path + '~', path), os.mknod(path + '.new')
                seen.append(entry.name)
            print(sorted(map(int, seen)) == list(range(1, {count} + 1)), len(os.listdir(directory)))"
        ));
        assert_eq!(seen, format!("True {}\n", 2 * count));
    }
}

#[test]
fn a_listing_goes_on_after_its_last_name_was_deleted_and_others_have_listed() {
    let pool = Scratch::mounted();
    // With one of these counts, the names that are left fill a page of the kernel's cache exactly.
    let counts = pool.python(
        "
        import struct
        def names(directory, room):
            buffer = ctypes.create_string_buffer(room)
            rest = buffer[:libc.getdents64(directory, buffer, room)]
            while rest:
                yield rest[19:rest.index(0, 19)].decode()
                rest = rest[struct.unpack_from('QqH', rest)[2]:]
        for count in 126, 127, 128:
            os.mkdir(top := str(count))
            for name in range(count):
                os.mknod(f'{top}/{name}')
            seen = list(names(directory := os.open(top, os.O_RDONLY), 200))
            os.unlink(f'{top}/{seen[-1]}'), os.listdir(top), os.listdir(top)
            while more := list(names(directory, 4096)):
                seen += more
            print(len(seen) - 2, end=' ')",
    );
    assert_eq!(counts, "126 127 128 ");
}

#[test]
fn a_file_handle_opens_its_own_file_or_none_after_the_pool_has_gone_back_in_time() {
    let pool = Scratch::empty();
    pool.sh("ecfs create pool.toml disks/{1..3} --mount mnt").ok();
    let names = "['kept', '.snapshots/old/kept', 'undone', '.snapshots/new/kept']";
    let later = |word: &str| format!("echo {word} | tee mnt/kept > mnt/undone; ecfs snapshot create mnt new");
    pool.sh("echo old > mnt/kept; ecfs snapshot create mnt old; ecfs unmount mnt; cp -a disks earlier").ok();
    pool.mount();
    pool.sh(&later("first")).ok();
    pool.python(&format!(
        "
        for number, name in enumerate({names}):
            handle = ctypes.create_string_buffer(bytes(ctypes.c_uint(128)), 136)
            assert libc.name_to_handle_at(-100, name.encode(), handle, ctypes.byref(ctypes.c_int()), 0) == 0
            open(f'../handle{{number}}', 'wb').write(handle.raw)"
    ));
    let read_handles = "
        for number in range(4):
            file = libc.open_by_handle_at(os.open('.', 0), open(f'../handle{number}', 'rb').read(), 0)
            print(os.read(file, 9).decode().strip() if file >= 0 else errno.errorcode[ctypes.get_errno()])";
    pool.remount();
    assert_eq!(pool.python(read_handles), "first\nold\nfirst\nfirst\n");

    pool.sh("ecfs unmount mnt; rm -r disks state; mv earlier disks; ecfs mount pool.toml mnt").ok();
    pool.sh(&later("second")).ok();
    assert_eq!(pool.python(read_handles), "second\nold\nESTALE\nESTALE\n");
}
