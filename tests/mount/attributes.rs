//! Times, modes, xattrs and ACLs. The expected values are those of ext4.

use crate::harness::{AS_NOBODY, Scratch};

#[test]
fn times_keep_their_nanoseconds_before_1970_and_after_2038() {
    let pool = Scratch::mounted();
    let times = ["-1000000000.250000000", "-0.000000001", "1700000000.123456789", "10000000000.999999999"];
    for (name, time) in times.iter().enumerate() {
        pool.sh(&format!("echo > mnt/{name}; touch -m -d @{time} mnt/{name}; touch -a -d @1.5 mnt/{name}"))
            .ok();
    }
    pool.remount();
    let expected = times.map(|time| format!("{time} 1.500000000\n")).concat();
    assert_eq!(pool.sh("stat -c '%.9Y %.9X' mnt/*").ok(), expected);
}

#[test]
fn every_change_of_data_moves_the_modification_time() {
    let pool = Scratch::mounted();
    pool.sh("cd mnt; for name in write truncate punch copy mapping none; do echo data > $name; done
             touch -d @1 *
             echo more >> write; truncate -s 1 truncate; fallocate -p -l 1 punch; chmod 600 none")
        .ok();
    pool.python(
        "
        os.copy_file_range(os.open('none', os.O_RDONLY), os.open('copy', os.O_WRONLY), 2)
        mapping = mmap.mmap(os.open('mapping', os.O_RDWR), 0)
        mapping[0] = 0
        mapping.flush()",
    );
    let unmoved = || pool.sh("find mnt -type f ! -newermt @2").ok();
    assert_eq!(unmoved(), "mnt/none\n");
    pool.remount();
    assert_eq!(unmoved(), "mnt/none\n");
}

#[test]
fn xattrs_are_set_replaced_listed_and_removed() {
    let pool = Scratch::mounted();
    let outcomes = pool.python(
        "
        os.mknod('file', 0o644)
        for name, value, flags in [
            ('user.a', b'1', os.XATTR_REPLACE), ('user.a', b'2', os.XATTR_CREATE),
            ('user.a', b'3', os.XATTR_CREATE), ('user.a', bytes([0, 255]), os.XATTR_REPLACE),
            ('user.empty', b'', 0), ('user.gone', b'4', 0), ('trusted.b', b'5', 0), ('other.c', b'6', 0),
        ]:
            print(outcome(os.setxattr, 'file', name, value, flags), end=' ')
        print(*(outcome(call, 'file', 'user.gone') for call in [os.removexattr, os.removexattr, os.getxattr]))",
    );
    assert_eq!(outcomes, "ENODATA ok EEXIST ok ok ok ok ENOTSUP ok ENODATA ENODATA\n");
    pool.remount();
    let dump = |user| pool.sh(&format!("{user} getfattr -d -m - -e hex mnt/file 2>&1")).ok();
    assert_eq!(dump(""), "# file: mnt/file\ntrusted.b=0x35\nuser.a=0x00ff\nuser.empty=0x\n\n");
    assert_eq!(dump(AS_NOBODY), "# file: mnt/file\nuser.a=0x00ff\nuser.empty=0x\n\n");
}

#[test]
fn xattrs_are_refused_beyond_what_could_be_read_or_listed() {
    let pool = Scratch::mounted();
    let outcomes = pool.python(
        "
        os.mknod('file')
        set = lambda name, length: outcome(os.setxattr, 'file', name, b'v' * length)
        print(set('user.big', 65536), set('user.big', 65537), set('user.' + 'n' * 251, 1))
        names = [set('user.%0250d' % number, 1) for number in range(256)]
        print(names.count('ok'), names[-1])",
    );
    assert_eq!(outcomes, "ok E2BIG ERANGE\n255 ENOSPC\n");
    pool.remount();
    let kept =
        pool.python("\n print(len(os.listxattr('file')), os.getxattr('file', 'user.big').count(b'v'))");
    assert_eq!(kept, "256 65536\n");
}

#[test]
fn an_acl_grants_access_is_copied_and_follows_chmod() {
    let pool = Scratch::mounted();
    pool.sh("cd mnt; echo text > plain; chmod 640 plain; cp -a plain shared; setfacl -m u:nobody:rw shared
             cp -a shared copy; chmod g-w copy")
        .ok();
    for _ in 0..2 {
        let copy = pool.sh("stat -c %a mnt/{shared,copy}; getfacl -cE mnt/copy").ok();
        assert_eq!(copy, "660\n640\nuser::rw-\nuser:nobody:rw-\ngroup::r--\nmask::r--\nother::---\n\n");
        pool.sh(&format!("{AS_NOBODY} tee -a mnt/shared; {AS_NOBODY} cat mnt/copy")).ok();
        pool.sh(&format!("{AS_NOBODY} tee -a mnt/copy")).fails(1, "Permission denied");
        pool.sh(&format!("{AS_NOBODY} cat mnt/plain")).fails(1, "Permission denied");
        pool.remount();
    }
    assert_eq!(
        pool.sh("setfacl -b mnt/shared; stat -c %a mnt/shared; getfattr -m - mnt/shared").ok(),
        "640\n"
    );
}

#[test]
fn a_default_acl_is_inherited_and_overrides_the_umask() {
    let pool = Scratch::mounted();
    pool.sh("cd mnt; mkdir -m 750 top; setfacl -d -m u:nobody:rwx top
             umask 077; touch top/file outside; mkdir top/below; mkfifo top/below/fifo")
        .ok();
    pool.remount();
    assert_eq!(
        pool.sh("cd mnt; stat -c %a outside top/{file,below,below/fifo}").ok(),
        "600\n660\n770\n660\n"
    );
    let acl = |arguments| pool.sh(&format!("getfacl -cE {arguments} | xargs")).ok();
    assert_eq!(acl("mnt/top/file"), "user::rw- user:nobody:rwx group::r-x mask::rw- other::---\n");
    assert_eq!(acl("-d mnt/top/below"), "user::rwx user:nobody:rwx group::r-x mask::rwx other::---\n");
}

#[test]
fn set_id_bits_go_when_an_ordinary_user_changes_a_file_or_anyone_its_owner() {
    let pool = Scratch::mounted();
    let copy = "/usr/bin/python3 -c 'import os, sys; os.copy_file_range(0, os.open(sys.argv[1], 1), 2)'";
    // Each command, and what it leaves of mode 6777 when it is run by root and by an ordinary user.
    let cases = [
        ("tee -a", ["6777", "777"]),
        ("truncate -s 1", ["6777", "777"]),
        ("cp /dev/null", ["6777", "777"]),
        ("fallocate -l 9", ["6777", "777"]),
        ("fallocate -p -l 1", ["6777", "777"]),
        (copy, ["6777", "777"]),
        ("chown nobody", ["777", "777"]),
        ("chgrp nogroup", ["777", "777"]),
        ("touch", ["6777", "6777"]),
    ];
    pool.sh("echo data > mnt/input").ok();
    let mut all_modes = String::new();
    for (number, (command, modes)) in cases.into_iter().enumerate() {
        for (user, mode) in ["", AS_NOBODY].into_iter().zip(modes) {
            let file = format!("mnt/{number}-{}", user.len());
            let seen = pool.sh(&format!(
                "echo old > {file}; chown nobody:nogroup {file}; chmod 6777 {file}
                 {user} {command} {file} < mnt/input > /dev/null; stat -c %a {file}"
            ));
            assert_eq!(seen.ok().trim(), mode, "{user} {command}");
            all_modes += &format!("{mode}\n");
        }
    }
    pool.remount();
    assert_eq!(pool.sh("stat -c %a mnt/*-*").ok(), all_modes);
}

#[test]
fn a_write_takes_away_file_capabilities() {
    let pool = Scratch::mounted();
    let set = "setfattr -n security.capability -v 0x0100000200200000000000000000000000000000 mnt/file";
    let list = "getfattr -m - mnt/file";
    assert!(pool.sh(&format!("echo old > mnt/file; {set}; {list}")).ok().contains("security.capability"));
    assert_eq!(pool.sh(&format!("echo new >> mnt/file; {list}")).ok(), "");
}
