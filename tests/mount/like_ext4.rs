//! The same system calls on the pool and on ext4, which must have the same outcomes.

use crate::harness::Scratch;

/// Runs Python at the top of the pool and of an ext4 filesystem, and compares what it prints.
#[track_caller]
fn assert_like_ext4(code: &str, expected_line: &str) {
    let pool = Scratch::mounted();
    pool.sh("mkdir ext4; truncate -s 64M ext4.img; mkfs.ext4 -q ext4.img; mount -o loop ext4.img ext4; chmod 777 ext4 mnt")
        .ok();
    let [ours, theirs] = ["mnt", "ext4"].map(|top| pool.python(&format!("\n    os.chdir('../{top}'){code}")));
    let differing = Vec::from_iter(ours.lines().zip(theirs.lines()).filter(|(ours, theirs)| ours != theirs));
    assert!(ours == theirs, "on the pool, and on ext4: {differing:#?}");
    assert!(ours.lines().any(|line| line == expected_line), "{ours}");
    pool.sh("ecfs check mnt").ok();
}

#[test]
fn immutable_and_append_only_inodes_refuse_root_what_they_do_on_ext4() {
    let code = r#"
    import itertools, struct
    def flag(path, bits):
        file = os.open(path, os.O_RDONLY)
        others = struct.unpack('l', fcntl.ioctl(file, 0x80086601, bytes(8)))[0] & 0xffffff0f
        try: fcntl.ioctl(file, 0x40086602, struct.pack('l', others | bits))
        finally: os.close(file)
    def flags_of(path):
        return struct.unpack('l', fcntl.ioctl(os.open(path, os.O_RDONLY), 0x80086601, bytes(8)))[0] & 0xf0
    def opened(flags):
        return os.open('d/f', flags)
    def allocate(mode):
        return libc.fallocate(appender, mode, ctypes.c_long(0), ctypes.c_long(8192))
    def exchange(one, other):
        return libc.renameat2(-100, one.encode(), -100, other.encode(), 2)
    calls = """opened(os.O_RDONLY); opened(os.O_WRONLY); opened(os.O_RDWR); opened(os.O_WRONLY | os.O_APPEND)
        opened(os.O_WRONLY | os.O_APPEND | os.O_TRUNC); opened(os.O_RDONLY | os.O_TRUNC); os.write(appender, b'more')
        os.write(opened(os.O_RDWR | os.O_APPEND), b'more'); os.truncate('d/f', 0); os.truncate('d/f', 99)
        os.ftruncate(appender, 1); allocate(0); allocate(1); allocate(3); allocate(16)
        os.chmod('d/f', 0o600); os.chmod('d/f', 0o644); os.chown('d/f', 1, 1); os.utime('d/f'); os.utime('d/f', (1, 1))
        os.setxattr('d/f', 'user.b', b''); os.removexattr('d/f', 'user.a'); os.setxattr('d/f', 'trusted.b', b'')
        os.link('d/f', 'link'); os.link('other', 'd/link'); os.unlink('d/f'); os.rename('d/f', 'moved')
        os.rename('d/f', 'd/moved'); os.rename('other', 'd/f'); os.rename('other', 'd/moved'); exchange('other', 'd/f')
        os.mkdir('d/new'); os.rmdir('d/sub'); os.symlink('f', 'd/new'); os.mkfifo('d/new'); os.rename('d', 'e')
        os.open('d/new', os.O_CREAT | os.O_WRONLY); os.open('d', os.O_TMPFILE | os.O_WRONLY); os.chmod('d', 0o700)
        os.setxattr('d', 'user.b', b''); os.utime('d'); flag(target, bits | 0x40); flag(target, 0)"""
    calls = [call.strip() for line in calls.splitlines() for call in line.split(';')]
    for number, (target, bits, call) in enumerate(itertools.product(['d/f', 'd'], [0x10, 0x20, 0xc0], calls)):
        os.makedirs(f'{number}/d/sub'); os.chdir(str(number))
        for name in ['d/f', 'other']:
            with open(name, 'w') as file: file.write(name)
        os.setxattr('d/f', 'user.a', b'')
        appender = opened(os.O_WRONLY | os.O_APPEND)
        flag(target, bits)
        result = outcome(eval, call, globals())
        left = [(name, flags_of(name), os.path.isfile(name) and open(name, 'rb').read(8))
                for name in ['d/f', 'd/new', 'other'] if os.path.isfile(name) or os.path.isdir(name)]
        print(target, hex(bits), call, result); print(number, left)
        os.closerange(3, 99); os.chdir('..')"#;
    assert_like_ext4(code, "d/f 0x10 os.unlink('d/f') EPERM");
}

#[test]
fn set_id_bits_go_exactly_when_they_do_on_ext4() {
    let code = r#"
    import itertools
    def opened(flags=0):
        return os.open(name, os.O_WRONLY | flags)
    def allocate(mode):
        return libc.fallocate(opened(), mode, ctypes.c_long(0), ctypes.c_long(8192))
    with open('source', 'w') as file: file.write('data')
    acl = bytes.fromhex('02000000 01000600ffffffff 0200060009000000 04000600ffffffff 10000600ffffffff 20000600ffffffff')
    calls = """os.write(opened(), b'x'); os.write(opened(os.O_APPEND), b'x'); os.truncate(name, 1); opened(os.O_TRUNC)
        allocate(0); allocate(3); os.copy_file_range(os.open('source', os.O_RDONLY), opened(), 4)
        os.chown(name, -1, -1); os.chown(name, -1, 7); os.chmod(name, mode); os.utime(name)
        os.setxattr(name, 'system.posix_acl_access', acl)"""
    calls = [call.strip() for line in calls.splitlines() for call in line.split(';')]
    callers = {'root': (0, 0, []), 'member': (7, 7, [8]), 'outsider': (7, 7, [])}
    for number, (caller, mode, call) in enumerate(itertools.product(callers, [0o6777, 0o6767, 0o2767], calls)):
        name, (user, group, groups) = str(number), callers[caller]
        with open(name, 'w') as file: file.write('data')
        os.chown(name, 7, 8); os.chmod(name, mode)
        os.setgroups(groups); os.setegid(group); os.seteuid(user)
        result = outcome(eval, call, globals())
        os.seteuid(0); os.setegid(0); os.closerange(3, 99)
        print(caller, oct(mode), call, result, oct(os.stat(name).st_mode & 0o7777))"#;
    assert_like_ext4(code, "outsider 0o2767 os.write(opened(), b'x') ok 0o767");
}
