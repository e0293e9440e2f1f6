//! `send`, `receive` and `replicate`, between two mounted pools.

use rustix::process::Signal;

use crate::harness::{ECFS, MIB, Scratch, eventually};
use crate::systemd::Server;

const SSHD: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/target/tools/sshd");
const FILL: &str = r"ecfs volume create v; cd v; mkdir -p d/e; head -c 5M /dev/urandom > d/large; cp d/large clone; ln d/large link
                     truncate -s 1G sparse; echo end >> sparse; ln -s /etc symlink; mkfifo fifo; mknod device c 1 3
                     echo odd > $'d/\xff\n'; chown -h 12:34 symlink d/e; chmod 4711 clone; touch -d @-1.5 d/e
                     setfattr -n trusted.a -v b d/large; setfacl -m u:12:r,d:g:34:rwx d; ecfs snapshot create . first";

/// A pool on `mnt` with the engine that is being tested, and an encrypted mirror on `far`.
fn two_pools() -> Scratch {
    let pool = Scratch::mounted();
    pool.sh("ecfs key generate key; ecfs create far.toml far-disks/{1..3} --scheme 1+2 --key-file key --compress zstd --mount far").ok();
    pool
}

impl Scratch {
    /// Like `describe`, with the room that each file takes, and without reading a gigabyte of holes.
    fn describe_copy(&self, directory: &str) -> String {
        self.sh(&format!(
            r"cd {directory}; find . -printf '%p %y %m %U:%G %n %T@ %b %l\n' | sort | cat -v; tail -c 9 sparse | cat -v
              find . -type f -size -9M -print0 | sort -z | xargs -0r md5sum | cat -v; stat -c %t,%T device
              find . -print0 | sort -z | xargs -0r getfattr -hd -m - -e hex | cat -v"
        ))
        .ok()
    }
}

#[test]
fn on_either_engine_a_copy_has_all_that_files_have_and_follows_the_source() {
    let pool = two_pools();
    pool.sh(&format!(
        "(cd far; {FILL}; mv d moved; rm link; echo more >> clone; fallocate -p -o 1M -l 1M moved/large; ecfs snapshot create . second)
         ecfs send far/v first > whole; ecfs send far/v second --since first > difference"
    ))
    .ok();
    assert!(pool.number("stat -c %s whole") < 6 * MIB && pool.number("stat -c %s difference") < 1000);
    pool.sh("ecfs receive mnt/copy < difference").fails(1, "has not received");
    pool.sh("ecfs receive mnt/copy < key").fails(1, "not a stream");
    pool.sh(
        "test ! -e mnt/copy; ecfs receive mnt/copy < whole; ecfs receive mnt/copy < whole | grep already",
    )
    .ok();
    assert_eq!(pool.describe_copy("mnt/copy"), pool.describe_copy("far/v/.snapshots/first"));

    pool.sh("echo by hand >> mnt/copy/clone; ecfs receive mnt/copy < difference")
        .fails(1, "ecfs snapshot rollback");
    pool.sh("ecfs snapshot rollback mnt/copy first; ecfs receive mnt/copy < difference; ecfs check mnt
             ecfs send mnt/copy second | ecfs receive far/back")
        .ok();
    let source = pool.describe_copy("far/v");
    assert_eq!([pool.describe_copy("mnt/copy"), pool.describe_copy("far/back")], [source.clone(), source]);
}

#[test]
fn on_either_engine_a_broken_stream_shows_nothing_and_goes_on_after_a_kill() {
    let pool = two_pools();
    pool.sh("cd far; ecfs volume create v; echo old > v/a; ecfs snapshot create v first; ecfs replicate v ../mnt/copy
             head -c 6M /dev/urandom > v/a; ecfs snapshot create v second; ecfs send v second --since first > ../stream")
        .ok();
    pool.sh("head -c 4M stream | ecfs receive mnt/copy").fails(1, "ends too early");
    pool.sh("touch mnt/copy/new").fails(1, "Read-only");
    pool.end_daemon(Signal::KILL);
    pool.mount();
    assert_eq!(
        (pool.sh("cat mnt/copy/a").ok(), &pool.volume("/copy")["receiving"]),
        ("old\n".into(), &"second".into())
    );
    let rest = "ecfs send far/v second --since first --resume \
                $(ecfs receive mnt/copy --state | python3 -c 'import json; print(\"{records}:{shape}\".format(**json.load(open(0))[\"partial\"]))')";
    assert!(pool.number(&format!("{rest} | wc -c")) < 4 * MIB);
    pool.sh("ecfs replicate far/v mnt/copy; cmp far/v/a mnt/copy/a; ecfs check mnt").ok();

    let reused = "ecfs snapshot delete far/v first; ecfs snapshot create far/v first";
    pool.sh(&format!("{reused}; ecfs send far/v first --since second | ecfs receive mnt/copy"))
        .fails(1, "--as");
    pool.sh("ecfs replicate far/v mnt/copy --prune; ls mnt/copy/.snapshots | xargs | grep -Ex 'first-.{8} second'").ok();

    pool.sh("ecfs volume create mnt/small --quota 1M; ecfs send far/v second | ecfs receive mnt/small")
        .fails(1, "quota is used up");
    pool.sh("ecfs receive mnt/small --abort; test -z \"$(ls mnt/small)\"; touch mnt/small/writable").ok();
}

#[test]
fn replicate_prunes_nothing_for_a_stale_or_unrelated_source_and_leaves_no_hold_when_it_fails() {
    let pool = Scratch::mounted();
    pool.sh("cd mnt; for volume in v other; do
                 ecfs volume create $volume; for name in 1 2 3; do echo $name > $volume/f; ecfs snapshot create $volume $name; done
             done
             ecfs replicate v copy; ecfs send v 1 | ecfs receive stale; mkdir full; touch full/file")
        .ok();
    for (arguments, words) in [
        ("stale copy", "is ahead"),
        ("other copy", "none in common"),
        ("other other", "its own copy"),
        ("other full", "not empty"),
        ("other ../elsewhere", "not in a mounted pool"),
    ] {
        pool.sh(&format!("cd mnt; ecfs replicate --prune {arguments}")).fails(1, words);
    }
    assert_eq!(
        pool.sh("ls mnt/copy/.snapshots; ecfs volume delete -r mnt/other > /dev/null").ok(),
        "1\n2\n3\n"
    );
    pool.sh("rm mnt/copy/f; ecfs replicate mnt/v mnt/copy").fails(1, "ecfs snapshot rollback");
}

#[test]
fn a_receiver_that_waits_for_its_stream_does_not_hold_up_an_unmount() {
    let pool = two_pools();
    pool.sh("cd far; ecfs volume create v; head -c 4M /dev/urandom > v/a; ecfs snapshot create v s; ecfs send v s > ../stream").ok();
    let mut receiver = pool.command("ecfs");
    let mut receiver =
        receiver.args(["receive", "mnt/copy"]).stdin(std::process::Stdio::piped()).spawn().unwrap();
    let stream = std::fs::read(pool.path("stream")).unwrap();
    std::io::Write::write_all(receiver.stdin.as_mut().unwrap(), &stream[..3 << 20]).unwrap();
    eventually("the stream has begun", || pool.volume("/copy")["receiving"] == "s");
    pool.unmount();
    assert_eq!(receiver.wait().unwrap().code(), Some(1));
}

#[test]
fn replicate_goes_over_ssh_holds_its_base_and_prunes() {
    let pool = Scratch::empty();
    let outcome = pool.sh_unshared(&format!(
        r#"ecfs create pool.toml disks/{{1..3}} --mount mnt; ecfs create far.toml far-disks/{{1..3}} --mount far
        trap 'kill $sshd; wait $sshd || true; ecfs unmount mnt; ecfs unmount far' EXIT
        ssh-keygen -qN '' -t ed25519 -f host-key; ssh-keygen -qN '' -t ed25519 -f key
        printf 'root::0:0::/:/bin/bash\nsshd:*:99:99::/run/sshd:/bin/false\n' > passwd
        echo 'root:*:1::::::' > shadow; for file in passwd shadow; do mount --bind $file /etc/$file; done
        mount -t tmpfs tmpfs /run; mkdir /run/sshd
        printf '%s\n' 'ListenAddress 127.0.0.1' "HostKey $PWD/host-key" "AuthorizedKeysFile $PWD/key.pub" 'StrictModes no' > sshd.conf
        for part in Session Auth; do
            for program in $(find {SSHD} -name "sshd-${{part,}}"); do echo "Sshd${{part}}Path $program" >> sshd.conf; done
        done
        unshare --net sh -c 'ip link set lo up; exec {SSHD}/usr/sbin/sshd -De -f sshd.conf' 2> sshd.log & sshd=$!
        for try in {{1..600}}; do grep -q listening sshd.log && break; sleep 0.1; done
        echo "127.0.0.1 $(cat host-key.pub)" > known
        copy="$PWD/far/it's \$(a) copy"
        replicate() {{
            nsenter --target $sshd --net ecfs replicate mnt/v "127.0.0.1:$copy" --remote-ecfs {ECFS} "$@" \
                --ssh 'ssh -F none -i key -o UserKnownHostsFile=known'
        }}
        ecfs volume create mnt/v; replicate 2> refusal || grep 'no snapshot' refusal || {{ cat refusal sshd.log; exit 1; }}
        take() {{ head -c 1M /dev/urandom > mnt/v/file; ecfs snapshot create -- mnt/v "$1"; }}
        take 1; take '-2; x'; replicate; cmp mnt/v/file "$copy/file"
        take 3; ecfs snapshot delete mnt/v 1
        if ecfs snapshot delete -- mnt/v '-2; x' || ecfs snapshot delete -- "$copy" '-2; x'; then exit 9; fi
        ecfs snapshot create "$copy" own
        echo ==; replicate --prune --dry-run; replicate; ecfs snapshot delete -- mnt/v '-2; x'; replicate --prune
        cmp mnt/v/file "$copy/file"; ls "$copy/.snapshots""#
    ));
    let expected = [
        "Would send snapshot \"3\".",
        "Would delete the copy's snapshot \"1\".",
        "Nothing was changed.",
        "Sent snapshot \"3\".",
        "The copy is up to date.",
        "Deleted snapshot \"-2; x\".",
        "Deleted the copy's snapshot \"1\".",
        "Deleted the copy's snapshot \"-2; x\".",
        "The copy is up to date.",
        "3",
        "own",
    ];
    assert_eq!(Vec::from_iter(outcome.ok().split("==\n").last().unwrap().lines()), expected);
}

#[test]
fn the_timer_starts_a_service_that_replicates() {
    let server = Server::new(
        r#"cat "$examples/fstab.example" >> etc/fstab; cp "$examples"/ecfs-replicate@.* etc/systemd/system/
           sed 's|^DESTINATION=.*|DESTINATION="/mnt/tank/a copy"|; s|^OPTIONS=|&--prune --json|' "$examples/ecfs-replicate.conf" > etc/ecfs/replicate-home.conf"#,
    );
    let printed = server.boot().sh(
        "cd /mnt/tank; { ecfs volume create home; echo kept > home/file; ecfs snapshot create home first
         systemctl enable --now ecfs-replicate@home.timer; } > /dev/null
         systemctl start $(systemctl show -P Unit ecfs-replicate@home.timer); cat 'a copy/.snapshots/first/file'",
    );
    assert_eq!(printed.ok(), "kept\n");
}
