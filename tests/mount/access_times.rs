//! What each mount option makes reads do to access times.

use crate::harness::Scratch;

/// Reads things twice. Prints the name of each, and which of the reads changed its access time.
const READS: &str = "
    import time
    def read(name, flags=0):
        os.read(os.open(name, os.O_RDONLY | flags), 9)
    os.makedirs('directory', exist_ok=True)
    os.path.islink('link') or os.symlink('file', 'link')
    for name in ['file', 'flagged', 'quiet', 'empty']:
        with open(name, 'w') as file: file.write('data' * (name != 'empty'))
    subprocess.run(['chattr', '+A', 'flagged'], check=True)
    reads = dict(file=read, empty=read, directory=os.listdir, link=os.readlink, flagged=read,
                 quiet=lambda name: read(name, os.O_NOATIME))
    for name, act in reads.items():
        os.utime(name, (1, 1), follow_symlinks=False)
        changed = ''
        for number in '12':
            before = os.lstat(name)
            time.sleep(.02); act(name)
            after = os.lstat(name)
            assert (before.st_mtime_ns, before.st_ctime_ns) == (after.st_mtime_ns, after.st_ctime_ns)
            changed += number * (after.st_atime_ns > before.st_atime_ns)
        print(name + changed, end=' ')";

#[test]
fn reads_change_access_times_only_where_an_option_asks_for_that() {
    let pool = Scratch::mounted();
    let cases = [
        ("defaults", "file empty directory link flagged quiet "),
        ("relatime,noatime", "file empty directory link flagged quiet "),
        ("relatime", "file1 empty1 directory1 link1 flagged quiet "),
        ("relatime,nodiratime", "file1 empty1 directory link1 flagged quiet "),
        ("strictatime", "file12 empty12 directory12 link12 flagged quiet "),
    ];
    for (options, expected) in cases {
        pool.sh(&format!("ecfs unmount mnt; ecfs mount pool.toml mnt -o {options}")).ok();
        assert_eq!(pool.python(READS), expected, "with {options}");
    }
    let before = pool.sh("stat -c %x mnt/file").ok();
    pool.sh("ecfs unmount mnt; ecfs mount pool.toml mnt -o ro,strictatime; cat mnt/file").ok();
    assert_eq!(pool.sh("stat -c %x mnt/file").ok(), before);
}
