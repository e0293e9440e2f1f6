//! The share of docs/samba.md, served by a real smbd on loopback in namespaces of the test's own.
//!
//! The commands and the configuration are read from that page, so it cannot part from what works.

use crate::harness::Scratch;

const PAGE: &str = include_str!("../../docs/samba.md");
const SAMBA: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/target/tools/samba");

/// anna and ben are in the group `family`, and carl is not.
const USERS: &str = r"
    printf '%s::/:/bin/false\n' root:x:0:0 nobody:x:65534:65534 anna:x:2001:2001 ben:x:2002:2002 carl:x:2003:2003 > passwd
    printf '%s\n' root:x:0: nogroup:x:65534: anna:x:2001: ben:x:2002: carl:x:2003: family:x:2000:anna,ben > group
    for file in passwd group; do mount --bind $file /etc/$file; done";

/// Later releases of Debian have Samba's modules in the unpacked package, hence the overlay.
const SERVER: &str = r#"
    ip link set lo up; mount -t tmpfs tmpfs /run; mkdir server
    mount -t overlay overlay -o lowerdir=samba/usr/lib:/usr/lib /usr/lib
    { printf '%s\n' '[global]' 'interfaces = 127.0.0.1' 'bind interfaces only = yes' 'load printers = no'
      printf "%s = $PWD/server\n" {lock,state,cache,pid}' directory' {private,ncalrpc}' dir'
      echo "log file = $PWD/server/log"; cat share.conf; } > smb.conf
    for user in anna ben carl; do printf 'secret\nsecret\n' | samba/usr/bin/pdbedit -s smb.conf -a -t -u $user; done
    samba/usr/sbin/smbd --foreground --debug-stdout -s smb.conf >&2 & smbd=$!
    trap 'kill $smbd; wait $smbd || true; until ecfs unmount mnt; do sleep 0.2; done' EXIT
    until [[ $(ss -Hltn sport = 445) ]]; do kill -0 $smbd; sleep 0.1; done"#;

/// `as USER COMMANDS` runs smbclient. `attempt USER COMMAND` prints "allowed", or the status with which it fails.
const CLIENT: &str = r#"
    as() { smbclient -s smb.conf //127.0.0.1/family -U "$1%secret" -c "$2"; }
    attempt() { if as "$@" &> said; then echo allowed; else grep -om1 'NT_STATUS_[A-Z_]*' said; fi; }
    echo old > old; echo new > new"#;

/// The page's one block of code that has these words, for a pool on `mnt`.
fn from_page(pool: &Scratch, words: &str) -> String {
    let blocks = Vec::from_iter(PAGE.split("```").skip(1).step_by(2).filter(|block| block.contains(words)));
    assert_eq!(blocks.len(), 1, "blocks of the page with {words:?}");
    let (_language, code) = blocks[0].split_once('\n').unwrap();
    code.replace("/mnt/tank", pool.path("mnt").to_str().unwrap())
}

/// Makes a pool and the page's share, and runs a script against them. Returns the lines that it prints.
#[track_caller]
fn on_the_share(pool: &Scratch, script: &str) -> Vec<String> {
    let volume = from_page(pool, "volume create");
    std::os::unix::fs::symlink(SAMBA, pool.path("samba")).unwrap();
    std::fs::write(pool.path("share.conf"), from_page(pool, "[family]")).unwrap();
    let whole = format!(
        "{{ ecfs create pool.toml disks/{{1..3}} --mount mnt\n{USERS}\n{volume}\n{SERVER}\n}} >&2\n{CLIENT}\n{script}"
    );
    std::fs::write(pool.path("samba.sh"), whole).unwrap();
    let printed = pool.sh_unshared("exec unshare --net bash -euo pipefail samba.sh").ok();
    printed.lines().map(str::to_owned).collect()
}

#[test]
fn the_group_writes_and_reads_the_share_and_others_do_not() {
    let pool = Scratch::empty();
    pool.write_random("large", 5 << 20, 1);
    let printed = on_the_share(
        &pool,
        "as anna 'mkdir photos; put large photos/large; put old note'
         as ben 'get photos/large fetched; put new note'
         cmp large fetched; cmp large mnt/family/photos/large
         as anna 'get note -'; attempt carl 'get note -'",
    );
    assert_eq!(printed, ["new", "NT_STATUS_ACCESS_DENIED"]);
}

#[test]
fn an_acl_from_a_client_or_from_the_host_is_enforced() {
    let pool = Scratch::empty();
    let on_the_host = from_page(&pool, "user:ben:r");
    let printed = on_the_share(
        &pool,
        &format!(
            "as anna 'put old budget.ods; put old diary'
             attempt ben 'put old budget.ods'; attempt ben 'put old diary'
             full=0x001f01ff; read_only=0x00120089
             smbcacls -s smb.conf //127.0.0.1/family diary -U anna%secret --numeric \
                 --set ACL:S-1-22-1-2001:0/0/$full,ACL:S-1-22-1-2002:0/0/$read_only
             {on_the_host}
             for file in diary budget.ods; do
                 attempt ben \"put new $file\"; as ben \"get $file -\"; attempt anna \"put new $file\"
             done
             getfacl mnt/family/diary | grep ben; getfattr -m NTACL mnt/family/diary | grep NTACL"
        ),
    );
    let read_only_for_ben = ["NT_STATUS_ACCESS_DENIED", "old", "allowed"];
    let stored = ["user:ben:r--", "security.NTACL"];
    assert_eq!(printed, [&["allowed"; 2][..], &read_only_for_ben, &read_only_for_ben, &stored].concat());
}

#[test]
fn snapshots_are_previous_versions_that_cannot_be_changed() {
    let pool = Scratch::empty();
    let schedule = from_page(&pool, "snapshot schedule");
    let printed = on_the_share(
        &pool,
        &format!(
            "as anna 'put old changed; put old deleted'
             {{ {schedule} }} >&2
             until [[ $(ls mnt/family/.snapshots) ]]; do sleep 0.1; done
             as anna 'put new changed; rm deleted'
             version=$(as ben 'allinfo changed' | grep @GMT | sort | sed -n 1p)
             as ben \"get $version/changed -; get $version/deleted -; get changed -\"
             attempt anna \"put new $version/changed\""
        ),
    );
    assert_eq!(printed, ["old", "old", "new", "NT_STATUS_MEDIA_WRITE_PROTECTED"]);
}

#[test]
fn clients_see_their_quota_as_the_size_of_the_drive() {
    let pool = Scratch::empty();
    let for_ben = from_page(&pool, "--user ben").replace("500G", "1M");
    let printed = on_the_share(
        &pool,
        &format!(
            "{{ ecfs volume set mnt/family --quota 8M; {for_ben} }} >&2
             for user in anna ben; do as $user du | grep -o '[0-9]* blocks of size [0-9]*'; done
             head -c 2M /dev/zero > large; attempt anna 'put large hers'; attempt ben 'put large his'"
        ),
    );
    let expected = ["8192 blocks of size 1024", "1024 blocks of size 1024", "allowed", "NT_STATUS_DISK_FULL"];
    assert_eq!(printed, expected);
}
