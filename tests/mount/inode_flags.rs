//! The flags of chattr(1), where `like_ext4` has nothing to compare them with.

use crate::harness::{AS_NOBODY, Scratch};

#[test]
fn flags_outlast_a_remount_and_are_in_snapshots_copies_and_rollbacks() {
    let pool = Scratch::mounted();
    pool.sh("ecfs volume create mnt/v; cd mnt/v; touch i a d; chattr +i i; chattr +a a; chattr +dA d
             ecfs snapshot create . one; chattr -dA d
             ecfs snapshot diff . one | grep -x 'M d'
             ecfs snapshot rollback . one d; ecfs snapshot clone . one ../clone
             ecfs send . one | ecfs receive ../copy")
        .ok();
    pool.remount();
    for directory in ["v", "v/.snapshots/one", "clone", "copy"] {
        let flags = pool.sh(&format!("cd mnt/{directory}; lsattr i a d | tr -d -")).ok();
        assert_eq!(flags, "i i\na a\ndA d\n", "in {directory}");
    }
    pool.sh("rm mnt/copy/i").fails(1, "not permitted");
    pool.sh("chattr -i mnt/v/.snapshots/one/i").fails(1, "Read-only");
    pool.sh("chattr +c mnt/v/d").fails(1, "not supported");
    pool.sh(&format!("chown nobody mnt/v/d; {AS_NOBODY} chattr -d mnt/v/d; {AS_NOBODY} chattr +i mnt/v/d"))
        .fails(1, "not permitted");
    // A copy follows its source through a change of a protected file.
    pool.sh("cd mnt/v; chattr -i i; echo new > i; chattr +i i; ecfs snapshot create . two
             ecfs send . two --since one | ecfs receive ../copy; grep new ../copy/i; ecfs check ..")
        .ok();
}

#[test]
fn commands_on_a_whole_volume_stop_at_a_protected_file_and_name_it() {
    let pool = Scratch::mounted();
    pool.sh(
        "ecfs volume create mnt/v; cd mnt/v; mkdir d; echo old | tee d/log other; ecfs snapshot create . one
             chattr +a d/log; echo new | tee -a d/log other",
    )
    .ok();
    for command in
        ["snapshot rollback mnt/v one", "snapshot rollback mnt/v one d", "volume delete mnt/v --recursive"]
    {
        for extra in ["--dry-run", ""] {
            pool.sh(&format!("ecfs {command} {extra}")).fails(1, r#""d/log" is immutable or append-only"#);
        }
    }
    pool.sh("ecfs snapshot rollback mnt/v one other").ok();
    assert_eq!(pool.sh("cd mnt/v; cat other d/log .snapshots/one/d/log").ok(), "old\nold\nnew\nold\n");
    pool.sh("chattr -R -ia mnt/v; ecfs volume delete mnt/v --recursive").ok();
}

#[test]
fn no_open_file_or_mapping_gets_around_a_flag() {
    let pool = Scratch::mounted();
    let printed = pool.python(
        "
    with open('f', 'w') as file: file.write('first')
    with open('source', 'w') as file: file.write('other')
    earlier, source = os.open('f', os.O_RDWR), os.open('source', os.O_RDONLY)
    mapping = mmap.mmap(earlier, 5)
    mapping[:1] = b'F'
    subprocess.run(['chattr', '+a', 'f'], check=True)
    later = os.open('f', os.O_RDWR | os.O_APPEND)
    fcntl.fcntl(later, fcntl.F_SETFL, 0)
    for file in [earlier, later]:
        print(outcome(os.pwrite, file, b'x', 0), outcome(os.copy_file_range, source, file, 5, 0, 0))
    mapping[1:2] = b'I'
    print(outcome(mapping.flush))",
    );
    assert_eq!(printed, "EPERM EPERM\nEPERM EPERM\nEPERM\n");
    crate::harness::eventually("the refused page has gone", || pool.sh("cat mnt/f").ok() == "First");
    pool.remount();
    assert_eq!(pool.sh("cat mnt/f").ok(), "First");
}

#[test]
fn a_rollback_of_one_name_leaves_a_protected_link_as_it_is() {
    let pool = Scratch::mounted();
    pool.sh("ecfs volume create mnt/v; cd mnt/v; echo old > a; ln a b; ecfs snapshot create . one
             rm a; chmod 400 b; chattr +i b; ecfs snapshot rollback . one a")
        .ok();
    assert_eq!(
        pool.sh("cd mnt/v; cat a; stat -c '%a %h' b; lsattr a b | tr -d -").ok(),
        "old\n400 1\n a\ni b\n"
    );
}

#[test]
fn neither_a_clone_nor_a_stream_fills_a_protected_directory() {
    let pool = Scratch::mounted();
    pool.sh("ecfs volume create mnt/v; touch mnt/v/file; ecfs snapshot create mnt/v one; ecfs send mnt/v one > stream
             mkdir mnt/directory; ecfs volume create mnt/volume; chattr +i mnt/directory mnt/volume")
        .ok();
    for target in ["mnt/directory", "mnt/volume"] {
        pool.sh(&format!("ecfs snapshot clone mnt/v one {target}")).fails(1, "immutable");
        pool.sh(&format!("ecfs receive {target} < stream")).fails(1, "immutable");
        assert_eq!(
            pool.sh(&format!("ls {target}; lsattr -d {target} | tr -d -")).ok(),
            format!("i {target}\n")
        );
    }
}

/// Counts the bytes that a reader takes for zeros, while another process appends to `log` through `flags`.
pub fn zeros_read_beside_an_appender(pool: &Scratch, flags: &str) -> String {
    pool.python(&format!(
        "
    appends, line = 10000, b'x' * 37
    reader, writer = os.open('log', os.O_RDONLY), os.open('log', {flags} | os.O_APPEND)
    if (child := os.fork()) == 0:
        for _ in range(appends): os.write(writer, line)
        os._exit(0)
    read = b''
    while len(read) < appends * len(line): read += os.read(reader, 65536)
    os.waitpid(child, 0)
    print(read.count(0))"
    ))
}

#[test]
fn a_reader_of_an_append_only_file_sees_only_what_was_appended() {
    let pool = Scratch::mounted();
    for flags in ["os.O_WRONLY", "os.O_RDWR"] {
        pool.sh("touch mnt/log; chattr +a mnt/log").ok();
        assert_eq!(zeros_read_beside_an_appender(&pool, flags), "0\n", "with {flags}");
        pool.sh("chattr -a mnt/log; rm mnt/log").ok();
    }
}

#[test]
fn more_appenders_than_the_daemon_has_threads_go_on_beside_their_readers() {
    let pool = Scratch::mounted();
    pool.sh("touch mnt/{0..99}; chattr +a mnt/*").ok();
    pool.python(
        "
    import time
    def append(name):
        file = os.open(name, os.O_RDWR | os.O_APPEND)
        for _ in range(300): os.write(file, b'x' * 37)
    def follow(name):
        file, read = os.open(name, os.O_RDONLY), b''
        while len(read := read + os.read(file, 65536)) < 300 * 37: time.sleep(0.02)
        assert read.count(0) == 0
    from concurrent.futures import ThreadPoolExecutor
    with ThreadPoolExecutor(200) as threads:
        for job in [threads.submit(work, str(number)) for number in range(100) for work in [follow, append]]: job.result()",
    );
}
