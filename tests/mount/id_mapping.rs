//! Id-mapped mounts, with which a container gets a directory of the pool.

use crate::harness::Scratch;

#[test]
fn a_mapped_mount_shows_shifted_owners_and_stores_unshifted_ones() {
    let pool = Scratch::mounted();
    let printed = pool.python(
        "
    import struct
    os.makedirs('volume/private'); os.mkdir('../mapped'); os.chown('volume', 5, 6); os.chmod('volume/private', 0o700)
    holder = subprocess.Popen(['unshare', '--user', 'sh', '-c', 'echo; cat'], stdin=subprocess.PIPE, stdout=subprocess.PIPE)
    holder.stdout.readline()
    for name in ['uid_map', 'gid_map']:
        with open(f'/proc/{holder.pid}/{name}', 'w') as file: file.write('0 100000 65536')
    OPEN_TREE, MOVE_MOUNT, MOUNT_SETATTR, IDMAP = 428, 429, 442, 0x100000
    tree = libc.syscall(OPEN_TREE, -100, b'volume', 1)
    mapping = struct.pack('4Q', IDMAP, 0, 0, os.open(f'/proc/{holder.pid}/ns/user', os.O_RDONLY))
    print(outcome(libc.syscall, MOUNT_SETATTR, tree, b'', 0x1000, mapping, ctypes.c_long(32)))
    print(outcome(libc.syscall, MOVE_MOUNT, tree, b'', -100, b'../mapped', 4))
    holder.communicate()
    os.setegid(100006); os.seteuid(100005)
    with open('../mapped/file', 'w') as file: file.write('data')
    os.mkdir('../mapped/directory'); os.symlink('file', '../mapped/link')
    print(outcome(os.listdir, '../mapped/private'))
    os.seteuid(0)
    for top in ['../mapped', 'volume']:
        print({(found.st_uid, found.st_gid) for found in [os.lstat(f'{top}/{name}') for name in ['.', 'file', 'directory', 'link']]})",
    );
    assert_eq!(printed, "ok\nok\nEACCES\n{(100005, 100006)}\n{(5, 6)}\n");
}
