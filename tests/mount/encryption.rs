//! Encrypted pools: what their devices show, which keys open them, and what they do with forgeries.

use rustix::process::Signal;
use xxhash_rust::xxh3::xxh3_64;

use crate::harness::{Outcome, Scratch};

/// Runs a command at a terminal, types each answer once echo is off, and prints the screen.
const TYPIST: &str = "
import os, pty, select, sys, termios
command, *answers = sys.argv[1:]
pid, terminal = pty.fork()
if pid == 0:
    os.execvp('bash', ['bash', '-ec', command])
screen, answered = b'', 0
try:
    while True:
        if select.select([terminal], [], [], 0.01)[0]:
            screen += os.read(terminal, 4096)
        elif screen[answered:].endswith(b': ') and not termios.tcgetattr(terminal)[3] & termios.ECHO:
            answered = len(screen)
            os.write(terminal, answers.pop(0).encode() + b'\\n')
except OSError:
    sys.stderr.buffer.write(screen)
code = os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])
sys.exit(f'not asked for: {answers}' if answers else code)
";

/// The kinds of secret, which a pool stores in different ways. Each is the text `secret-KIND`.
const SECRETS: [&str; 8] =
    ["directory", "name", "target", "attribute", "value", "snapshot", "small", "large"];

impl Scratch {
    /// A mounted pool whose key is in `key`.
    #[track_caller]
    pub fn encrypted(devices: usize, options: &str) -> Self {
        let pool = Self::empty();
        pool.sh(&format!(
            "ecfs key generate key; ecfs create pool.toml disks/{{1..{devices}}} {options} --key-file key --mount mnt {}",
            pool.engine()
        ))
        .ok();
        pool
    }
}

fn at_rest() -> Scratch {
    let pool = Scratch::encrypted(6, "--scheme 4+2");
    pool.copy_source_to("files");
    pool.unmount();
    pool
}

fn at_terminal(pool: &Scratch, command: &str, answers: &str) -> Outcome {
    std::fs::write(pool.path("typist.py"), TYPIST).unwrap();
    pool.sh_within(120, &format!("/usr/bin/python3 typist.py '{command}' {answers}"))
}

fn id_of(pool: &Scratch) -> [u8; 16] {
    u128::from_str_radix(pool.status()["id"].as_str().unwrap(), 16).unwrap().to_be_bytes()
}

/// Changes a root record between its head and its checksum, and makes the checksum hold.
fn edit_root(pool: &Scratch, disk: usize, from: &[u8], to: &[u8]) {
    let path = pool.path(format!("disks/{disk}/root"));
    let mut bytes = std::fs::read(&path).unwrap();
    // Up to the checksum of the current record, which the previous one follows.
    bytes.truncate(14 + u32::from_le_bytes(bytes[10..14].try_into().unwrap()) as usize);
    let start = bytes.windows(from.len()).position(|window| window == from).unwrap();
    bytes[start..][..from.len()].copy_from_slice(to);
    bytes.extend(xxh3_64(&bytes).to_le_bytes());
    std::fs::write(path, bytes).unwrap();
}

#[test]
fn a_search_of_the_devices_finds_every_secret_of_a_plain_pool_and_none_of_an_encrypted_one() {
    // With one data fragment, no secret is cut in two.
    for (pool, expected) in
        [(Scratch::created(3, "--scheme 1+2"), &SECRETS[..]), (Scratch::encrypted(3, "--scheme 1+2"), &[])]
    {
        let found_in = |files: &str| {
            let is_there = |kind: &&str| pool.sh(&format!("grep -rqaF secret-{kind} {files}")).code == 0;
            SECRETS.into_iter().filter(is_there).collect::<Vec<_>>()
        };
        pool.sh("cd mnt; printf 'secret-large %s\\n' {1..200000} > large; sync large
                 mkdir secret-directory; echo secret-small > secret-name; ln -s secret-target pointer
                 setfattr -n user.secret-attribute -v secret-value large; ecfs snapshot create . secret-snapshot")
            .ok();
        pool.end_daemon(Signal::KILL);
        assert_eq!(found_in("disks"), expected);
        assert_eq!(found_in("disks/*/journal").contains(&"small"), !expected.is_empty());
        pool.sh("rm -r state; ecfs mount pool.toml mnt; grep -q secret-small mnt/.snapshots/*/secret-name")
            .ok();
        pool.unmount();
        assert_eq!(found_in("disks"), expected);
        assert_eq!(pool.sh("find disks -name '*secret*'").ok(), "");
        assert_eq!(pool.status()["encrypted"], expected.is_empty());
    }
}

#[test]
fn a_wrong_missing_or_empty_key_is_named_and_no_device_is_touched() {
    let pool = at_rest();
    let before = pool.fingerprint("disks -type f");
    pool.sh("mv key right; ecfs mount pool.toml mnt").fails(1, "cannot read the key file");
    pool.sh("echo > key; ecfs mount pool.toml mnt").fails(1, "is empty");
    pool.sh("echo guess > key").ok();
    for command in ["mount pool.toml mnt", "status pool.toml", "extract pool.toml out", "scrub pool.toml"] {
        pool.sh(&format!("ecfs {command}")).fails(1, "/key\" is wrong");
    }
    pool.sh("sed -i /^key_file/d pool.toml; ecfs mount pool.toml mnt")
        .fails(1, "encrypted, and there is no key");
    pool.sh("sed -i /^encrypted/d pool.toml; ecfs gc pool.toml").fails(1, "encrypted, and there is no key");
    assert_eq!(pool.fingerprint("disks -type f"), before);
    pool.sh("ECFS_KEY_FILE=<(tr -d '\\n' < right) ecfs mount pool.toml mnt; diff -r source mnt/files").ok();
}

#[test]
fn no_pool_is_made_with_an_unfit_key_and_no_key_file_is_overwritten() {
    let pool = Scratch::empty();
    let create = |options: &str| pool.sh(&format!("ecfs create pool.toml disks/{{1..3}} {options}"));
    pool.sh("touch empty; ecfs key generate key; ecfs key generate mnt/key; cp key before").ok();
    create("--key-file absent").fails(1, "cannot read the key file");
    create("--key-file empty").fails(1, "is empty");
    create("--key-file key --passphrase").fails(2, "cannot be used with");
    create("--key-file mnt/key --mount mnt").fails(1, "is inside");
    create("--passphrase < key").fails(1, "only be typed at a terminal");
    pool.sh("[ ! -e pool.toml ]; [ ! -e disks ]; ecfs key generate key").fails(1, "exists");
    assert_eq!(pool.sh("cmp key before; ! cmp -s key mnt/key && stat -c %a key").ok(), "600\n");
}

#[test]
fn a_lost_pool_file_is_imported_with_or_without_the_key() {
    let pool = at_rest();
    pool.sh("rm -r pool.toml state; echo guess > wrong; ecfs import pool.toml disks/* --key-file wrong")
        .fails(1, "is wrong");
    pool.sh("ecfs import pool.toml disks/* --key-file key").ok();
    pool.extract_without("files", &[2, 5]);

    pool.sh("rm pool.toml; ecfs import pool.toml disks/*").fails(0, "set key_file");
    pool.sh("ecfs mount pool.toml mnt").fails(1, "there is no key");
    pool.set("key_file = \"key\"");
    pool.sh("ecfs mount pool.toml mnt; diff -r source mnt/files").ok();
}

#[test]
fn a_new_key_rewrites_no_archive_and_the_old_one_stops_working() {
    let pool = at_rest();
    let archives = || pool.fingerprint("disks -name '*.data'");
    let before = archives();
    pool.sh("ecfs key generate second; ecfs key change pool.toml --key-file second; rm -r state").ok();
    assert_eq!(archives(), before);
    pool.sh("ECFS_KEY_FILE=key ecfs mount pool.toml mnt").fails(1, "is wrong");

    pool.sh("ecfs mount pool.toml mnt; ecfs key generate third; cp third mnt/").ok();
    pool.sh("ecfs key change mnt --key-file mnt/third").fails(1, "inside the pool");
    pool.sh("ln -s ../third mnt/link; ecfs key change mnt --key-file mnt/link").fails(1, "inside the pool");
    pool.sh("cp third state/; ecfs key change mnt --key-file state/third")
        .fails(1, "inside the state directory");
    pool.sh("cp third disks/2/; ecfs key change mnt --key-file disks/2/third").fails(1, "inside device");
    pool.sh("mv disks/3 away; ecfs key change mnt --key-file third").fails(1, "device 2 is not online");
    pool.sh("mv away disks/3; ecfs repair mnt; ecfs key change mnt --key-file third; rm mnt/third mnt/link")
        .ok();
    pool.end_daemon(Signal::KILL);
    pool.sh("ECFS_KEY_FILE=second ecfs status pool.toml").fails(1, "is wrong");
    pool.sh("rm key second").ok();
    pool.extract_without("files", &[1, 6]);
}

#[test]
fn a_pool_without_encryption_cannot_be_given_a_key() {
    let pool = Scratch::mounted();
    pool.sh("cp pool.toml before; ecfs key generate key; ecfs key change mnt --key-file key")
        .fails(1, "not encrypted");
    pool.sh("cmp pool.toml before; ecfs unmount mnt; ecfs mount pool.toml mnt").ok();
}

#[test]
fn a_passphrase_is_typed_unseen_at_a_terminal_and_never_asked_for_without_one() {
    let pool = Scratch::empty();
    let create = "ecfs create pool.toml disks/{1..3} --passphrase";
    at_terminal(&pool, create, "sesame sesam").fails(1, "differ");
    at_terminal(&pool, create, "''").fails(1, "is empty");
    at_terminal(&pool, create, "'ouvre-toi, sésame' 'ouvre-toi, sésame'").ok();
    at_terminal(&pool, "ecfs mount pool.toml mnt", "barley").fails(1, "the passphrase is wrong");
    pool.sh("echo 'ouvre-toi, sésame' | ecfs mount pool.toml mnt").fails(1, "there is no key");
    let mounted = at_terminal(&pool, "ecfs mount pool.toml mnt", "'ouvre-toi, sésame'");
    assert!(mounted.code == 0 && !mounted.stderr.contains("ouvre"), "{}", mounted.stderr);

    // The daemon has the key, so these commands ask for nothing.
    pool.sh("echo text > mnt/file; ecfs status pool.toml; ecfs snapshot create pool.toml now").ok();
    at_terminal(&pool, "ecfs key change mnt --passphrase", "wheat wheat").ok();
    pool.sh("ecfs unmount mnt; ! grep -rq wheat pool.toml disks state && echo wheat > typed").ok();
    assert_eq!(pool.sh("ECFS_KEY_FILE=typed ecfs mount pool.toml mnt; cat mnt/file").ok(), "text\n");
}

#[test]
fn the_same_data_written_after_a_rollback_of_everything_gives_other_bytes() {
    for (pool, is_same) in
        [(Scratch::created(3, "--scheme 2+1"), true), (Scratch::encrypted(3, "--scheme 2+1"), false)]
    {
        pool.sh("ecfs unmount mnt; mkdir then; cp -a disks state then/").ok();
        let [first, second] = [(); 2].map(|()| {
            pool.sh("rm -r disks state; cp -a then/* .; ecfs mount pool.toml mnt
                     dd if=/dev/zero of=mnt/file bs=1M count=1 status=none; ecfs unmount mnt")
                .ok();
            std::fs::read(&pool.archives_of("file")[0].1).unwrap()
        });
        let alike = first.iter().zip(&second).filter(|(first, second)| first == second).count();
        assert!(if is_same { alike > first.len() * 99 / 100 } else { alike < first.len() / 100 }, "{alike}");
    }
}

#[test]
fn forged_archives_give_the_right_bytes_or_an_error_and_scrub_mends_what_it_can() {
    let pool = at_rest();
    let archives = pool.archives_of("files/large");
    let read = || {
        let outcome = pool.sh("ecfs mount pool.toml mnt -o ro; cmp source/large mnt/files/large");
        pool.unmount();
        outcome
    };
    pool.forge(&archives[0].1, 4);
    let outcome = read();
    if outcome.code != 0 {
        outcome.fails(2, "Input/output error");
    }
    assert_eq!(pool.liars(), [archives[0].0]);
    read().ok();

    archives[..3].iter().for_each(|(_, archive)| pool.forge(archive, 4));
    read().fails(2, "Input/output error");
    pool.sh("ecfs extract pool.toml out").fails(1, "could not be extracted whole");
}

#[test]
fn root_records_that_are_edited_or_swapped_for_unencrypted_ones_are_refused() {
    let (pool, plain) = (at_rest(), Scratch::mounted());
    plain.unmount();
    let (id, plain_id) = (id_of(&pool), id_of(&plain));
    (1..=6).for_each(|disk| edit_root(&pool, disk, b"default", b"altered"));
    pool.sh("ecfs mount pool.toml mnt").fails(1, "not written with this pool's key");

    for disk in 1..=6 {
        let root = format!("disks/{disk}/root");
        std::fs::copy(plain.path(&root), pool.path(&root)).unwrap();
        edit_root(&pool, disk, &plain_id, &id);
    }
    pool.sh("ecfs mount pool.toml mnt").fails(1, "not encrypted");
    pool.sh("ecfs import other.toml disks/* --key-file key").fails(1, "not encrypted");
}

#[test]
fn one_device_with_an_edited_root_record_does_not_lock_the_pool() {
    let pool = at_rest();
    for disk in [1, 6] {
        edit_root(&pool, disk, b"default", b"altered");
        pool.sh("ecfs mount pool.toml mnt; diff -r source mnt/files; ecfs unmount mnt; ! grep altered disks/*/root").ok();
    }
}

#[test]
fn one_device_with_a_plain_root_record_of_a_later_epoch_neither_unlocks_nor_fences_the_pool() {
    let (pool, plain) = (at_rest(), Scratch::mounted());
    plain
        .sh("for n in 1 2 3 4 5; do ecfs unmount mnt; ecfs mount pool.toml mnt; done; ecfs unmount mnt")
        .ok();
    let (id, plain_id) = (id_of(&pool), id_of(&plain));
    std::fs::copy(plain.path("disks/1/root"), pool.path("disks/1/root")).unwrap();
    edit_root(&pool, 1, &plain_id, &id);
    pool.sh("rm pool.toml; ecfs import pool.toml disks/*; grep -qx 'encrypted = true' pool.toml
             ECFS_KEY_FILE=key ecfs mount pool.toml mnt; diff -r source mnt/files; touch mnt/new; ecfs unmount mnt
             cmp disks/1/root disks/2/root")
        .ok();
}

#[test]
fn an_encrypted_and_compressed_pool_is_migrated_scrubbed_repaired_and_extracted() {
    let pool = Scratch::encrypted(6, "--scheme 2+1 --compress zstd");
    pool.sh("mkdir source; seq 500000 > source/numbers").ok();
    pool.copy_source_to("files");
    pool.sh("ecfs snapshot create mnt before; rm mnt/files/1; ecfs policy add mnt wide --scheme 4+2 --type rs_cauchy
             ecfs policy set mnt wide --migrate; ecfs gc mnt")
        .ok();
    assert!(pool.policy("wide")["stored_bytes"].as_u64() < Some(2_500_000), "{}", pool.policy("wide"));
    let (device, archive) = &pool.archives_of("files/large")[2];
    pool.sh(&format!("dd if=/dev/zero of={archive:?} bs=100 seek=50 count=1 conv=notrunc status=none")).ok();
    assert_eq!(pool.report("scrub mnt", 0)["findings"][0]["device"], *device);
    pool.sh("ecfs device replace mnt 0 disks/7; ecfs repair mnt; ecfs unmount mnt").ok();
    pool.extract_without(".snapshots/before/files", &[2, 3]);
}
