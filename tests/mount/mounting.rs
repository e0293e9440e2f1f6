//! `ecfs mount` and `ecfs unmount`, signals, and the daemon's log.

use std::os::unix::net::UnixDatagram;
use std::time::Duration;

use rustix::process::Signal;

use crate::faulty_disk::{Fault, FaultyDisk};
use crate::harness::{Scratch, eventually};
use crate::machine::Machine;

const WRITE_WITHOUT_SYNC: &str =
    "mkdir -p source; head -c 9000001 /dev/urandom > source/file; cp source/file mnt/";

fn is_mounted(pool: &Scratch, place: &str) -> bool {
    let table = std::fs::read_to_string("/proc/self/mounts").unwrap();
    table.contains(&format!(" {} ", pool.path(place).display()))
}

#[test]
fn a_hundred_mounts_with_no_pause_all_work() {
    let pool = Scratch::mounted();
    // The kernel's own unmount does not wait for the daemon.
    pool.sh("echo 0 > mnt/count
             for round in {1..100}; do
                 if ((round % 2)); then ecfs unmount mnt; else umount -i mnt; fi
                 ecfs mount pool.toml mnt
                 test $(<mnt/count) = $((round - 1)); echo $round > mnt/count
             done")
        .ok();
}

#[test]
fn a_bad_pool_file_or_option_fails_with_the_cause_and_mounts_nothing() {
    let pool = Scratch::empty();
    pool.sh(
        "ecfs create pool.toml disks/{1..3}; { echo 'shceme = \"2+1\"'; cat pool.toml; } > misspelt.toml",
    )
    .ok();
    pool.sh("ecfs mount misspelt.toml mnt").fails(1, "shceme");
    pool.sh("ecfs mount absent.toml mnt").fails(1, "No such file or directory");
    pool.sh("ecfs mount pool.toml mnt -o ro,noatme").fails(2, "noatme");
    assert!(!is_mounted(&pool, "mnt"));
}

#[test]
fn disks_that_come_after_the_mount_join_it() {
    let pool = Scratch::mounted();
    pool.fill_from_source();
    pool.sh("ecfs unmount mnt; mv disks late; mkdir -p disks/{1..6}").ok();
    pool.sh("ecfs mount pool.toml mnt").fails(1, "if its disk is not mounted, mount it");
    pool.sh("mount --bind late/1 disks/1; rm -r state").ok();
    pool.sh("ecfs mount pool.toml mnt").fails(1, "disks/4");
    assert!(!is_mounted(&pool, "mnt"));
    // The metadata needs fewer devices than the data.
    pool.sh("for disk in 2 3; do mount --bind late/$disk disks/$disk; done").ok();
    pool.sh("ecfs mount pool.toml mnt; touch mnt/new").fails(1, "without a majority of its devices");
    pool.unmount();

    let mounted = pool.sh("mount --bind late/4 disks/4; ecfs mount pool.toml mnt");
    assert!(mounted.code == 0 && mounted.stderr.contains("degraded"), "{}", mounted.stderr);
    pool.sh(WRITE_WITHOUT_SYNC).ok();
    pool.verify_against_source();
    assert_eq!(pool.sh("sync mnt; find disks/{5,6} -mindepth 1").ok(), "");
    pool.sh("for disk in 5 6; do mount --bind late/$disk disks/$disk; done").ok();
    pool.wait_until_healthy();
    pool.unmount();
    pool.verify_copy_without(&[1, 2]);
}

#[test]
fn nothing_is_written_where_a_disk_was_unmounted_or_swapped_under_a_running_pool() {
    let pool = Scratch::empty();
    pool.sh("mkdir -p disks/{1..6}; for disk in 1 2; do mount -t tmpfs tmpfs disks/$disk; done
             ecfs create pool.toml disks/{1..6} --scheme 4+2 --mount mnt")
        .ok();
    pool.fill_from_source();
    pool.sh(&format!("umount -l disks/1; mount -t tmpfs blank disks/2; {WRITE_WITHOUT_SYNC}; sync mnt")).ok();
    eventually("both are missed", || [1, 2].map(|disk| pool.state_of_disk(disk)) == ["missing"; 2]);
    pool.sh("ecfs gc mnt").ok();
    pool.remount();
    pool.verify_against_source();
    assert_eq!(pool.sh("find disks/{1,2} -mindepth 1").ok(), "");
}

#[test]
fn a_killed_daemon_with_a_file_open_needs_no_manual_unmount() {
    let pool = Scratch::mounted();
    pool.fill_from_source();
    let open = std::fs::File::open(pool.path("mnt/large")).unwrap();
    pool.end_daemon(Signal::KILL);
    // Until a mount succeeds, the dead one keeps programs from writing to the bare directory.
    pool.sh("mv disks away; ecfs mount pool.toml mnt || mv away disks; touch mnt/new")
        .fails(1, "not connected");
    pool.mount();
    pool.verify_against_source();
    drop(open);
    pool.unmount();
    assert!(!is_mounted(&pool, "mnt"));
}

#[test]
fn a_pool_mounts_over_another_filesystem_but_never_twice() {
    let pool = Scratch::empty();
    pool.sh("mkdir second; mount -t tmpfs placeholder mnt; ecfs create pool.toml disks/{1..3} --mount mnt
             cp pool.toml twin.toml; echo kept > mnt/file")
        .ok();
    pool.sh("ecfs mount pool.toml mnt").fails(1, "mounted already");
    pool.sh("ecfs mount pool.toml second").fails(1, "mounted already");
    pool.sh("ecfs mount -o ro twin.toml second").fails(1, "mounted already");
    pool.sh("ECFS_STATE_DIR=elsewhere ecfs mount twin.toml second").fails(1, "in use");
    assert_eq!(pool.sh("cat mnt/file; ecfs unmount mnt; findmnt -no SOURCE mnt").ok(), "kept\nplaceholder\n");
}

#[test]
fn unmount_leaves_alone_a_filesystem_that_covers_the_pool() {
    let pool = Scratch::mounted();
    pool.sh("mount -t tmpfs cover mnt; touch mnt/kept; ecfs unmount mnt").fails(1, "not an ecfs mount point");
    pool.sh("test -e mnt/kept; umount mnt; ecfs unmount mnt").ok();
}

#[test]
fn unmount_waits_for_a_daemon_of_the_first_release() {
    let pool = Scratch::mounted();
    let socket = pool.sh("ls state/*/socket; rm state/*/socket").ok();
    let listener = std::os::unix::net::UnixListener::bind(pool.path(socket.trim())).unwrap();
    // Only the greeting's version matters.
    let head = b"ECFSCTRL\x01\0\0\0\0\0";
    let greeting =
        [&22_u32.to_le_bytes()[..], head, &xxhash_rust::xxh3::xxh3_64(head).to_le_bytes()].concat();
    std::thread::spawn(move || {
        listener
            .incoming()
            .take(1000)
            .for_each(|stream| drop(std::io::Write::write_all(&mut stream.unwrap(), &greeting)))
    });
    // The other namespace keeps the daemon going, which then removes its socket.
    pool.sh("unshare -m --propagation private sh -c 'touch begun; sleep 2; touch ended' &
        until [[ -e begun ]]; do sleep 0.05; done; ecfs unmount mnt; test -e ended")
        .ok();
}

#[test]
fn after_unmount_the_devices_hold_everything_and_the_daemon_has_gone() {
    let pool = Scratch::mounted();
    pool.sh(&format!("{WRITE_WITHOUT_SYNC}; ecfs unmount mnt; cp -a disks snapshot; flock -n disks/1 true"))
        .ok();
    pool.sh("rm -r disks; mv snapshot disks").ok();
    pool.verify_copy_without(&[1, 2]);
}

#[test]
fn a_signal_flushes_and_unmounts_even_with_a_file_open() {
    for signal in [Signal::TERM, Signal::INT] {
        let pool = Scratch::mounted();
        let pid = pool.status()["pid"].clone();
        pool.sh(&format!(
            "mkdir bound; mount --bind mnt bound; exec 3> mnt/open; {WRITE_WITHOUT_SYNC}
             echo unsynced | tee source/open >&3; kill -{} {pid}
             while ! flock -n disks/1 true; do sleep 0.1; done",
            signal.as_raw()
        ))
        .ok();
        assert!(!is_mounted(&pool, "mnt") && !is_mounted(&pool, "bound"));
        pool.verify_copy_without(&[1, 2]);
    }
}

#[test]
fn a_new_mount_waits_for_a_daemon_that_is_still_finishing() {
    let pool = Scratch::empty();
    let disks = FaultyDisk::under_new_pool(&pool);
    pool.sh("mkdir source; echo last | tee source/last > mnt/last").ok();
    disks.iter().for_each(|disk| disk.set(Fault::Hangs));
    pool.sh("umount -i mnt").ok();
    std::thread::scope(|threads| {
        let mount = threads.spawn(|| pool.mount());
        // Longer than a mount waits for a process that has not said that it is closing.
        std::thread::sleep(Duration::from_secs(12));
        let waited = !mount.is_finished();
        disks.iter().for_each(|disk| disk.set(Fault::None));
        assert!(waited);
    });
    pool.verify_against_source();
}

#[test]
fn unmounting_a_busy_mount_fails_clearly_and_a_lazy_unmount_loses_nothing() {
    let pool = Scratch::mounted();
    pool.sh("exec 3> mnt/open; ecfs unmount mnt 3>&-").fails(1, "it is busy");
    pool.sh("exec 3> mnt/open; echo before >&3; ecfs unmount --lazy mnt 3>&-
             ecfs mount pool.toml mnt 3>&- || echo after >&3; exit 9")
        .fails(9, "still served by process");
    assert_eq!(pool.sh("ecfs mount pool.toml mnt; cat mnt/open").ok(), "before\nafter\n");
}

#[test]
fn a_bind_mount_outlives_the_unmount_of_the_first_and_the_last_unmount_ends_the_daemon() {
    let pool = Scratch::mounted();
    pool.sh("mkdir whole part mnt/inner; mount --bind mnt whole; mount --bind mnt/inner part
             timeout 60 ecfs unmount mnt; echo kept > part/file; timeout 60 ecfs unmount part
             grep -q kept whole/inner/file; timeout 60 ecfs unmount whole; flock -n disks/1 true")
        .ok();
    assert_eq!(pool.sh("ecfs mount pool.toml mnt; cat mnt/inner/file").ok(), "kept\n");
}

#[test]
fn unmount_returns_with_everything_durable_while_another_namespace_keeps_the_mount() {
    let pool = Scratch::empty();
    let machine = Machine::start(&pool);
    let unmounted = machine.sh(&format!(
        "ecfs create pool.toml disks/{{1..6}} --mount mnt
         unshare --mount sh -c 'touch held; exec sleep 600' &> /dev/null &
         until test -e held; do sleep 0.1; done
         {WRITE_WITHOUT_SYNC}; timeout 60 ecfs unmount mnt"
    ));
    assert!(
        unmounted.code == 0 && unmounted.stderr.contains("another mount namespace"),
        "{}",
        unmounted.stderr
    );
    machine.sh("ecfs mount pool.toml mnt").fails(1, "still served by process");
    drop(machine);
    pool.verify_copy_without(&[]);
}

#[test]
fn a_detached_daemon_logs_to_syslog_and_without_one_to_its_state_directory() {
    let pool = Scratch::empty();
    let machine = Machine::start(&pool);
    let logged = machine.sh("ecfs create pool.toml disks/{1..6} --mount mnt > /dev/null; ecfs unmount mnt
                             cat /var/lib/ecfs/*/log; rm /var/lib/ecfs/*/log");
    assert!(logged.ok().contains("Z info: pool \"pool\" is mounted on"));

    let syslog = UnixDatagram::bind(pool.path("syslog")).unwrap();
    syslog.set_read_timeout(Some(Duration::from_secs(120))).unwrap();
    let next_line = || {
        let mut line = [0; 1000];
        let length = syslog.recv(&mut line).unwrap();
        String::from_utf8_lossy(&line[..length]).into_owned()
    };
    machine.sh("ln -s $PWD/syslog /dev/log; ecfs mount pool.toml mnt").ok();
    let line = next_line();
    assert!(line.starts_with("<30>ecfs[") && line.contains("is mounted on"), "{line}");
    machine.sh("mv disks/2 away").ok();
    let line = next_line();
    assert!(line.starts_with("<28>ecfs[") && line.contains("disks/2"), "{line}");
    assert_eq!(machine.sh("find /var/lib/ecfs -name log").ok(), "");
}

/// While an automount is pending, the kernel makes any other process group wait for the mount.
#[test]
fn the_daemon_stays_in_its_callers_process_group_until_it_has_mounted() {
    let pool = Scratch::empty();
    pool.sh("ecfs create pool.toml disks/{1..3}; rm -r state; group() { cut -d' ' -f5 /proc/$1/stat; }
             exec 3< disks/1; flock 3; ecfs mount pool.toml mnt 3<&- &
             until test -e state/*/index; do sleep 0.05; done
             daemon=$(xargs < /proc/$!/task/$!/children); test $(group $daemon) = $(group $$)
             exec 3<&-; wait $!; test $(group $daemon) = $daemon")
        .ok();
}

#[test]
fn in_the_foreground_the_daemon_logs_to_standard_error_and_exits_cleanly() {
    let pool = Scratch::empty();
    let run = pool.sh("ecfs create pool.toml disks/{1..3}; ecfs mount --foreground pool.toml mnt &
                       until mountpoint -q mnt; do sleep 0.1; done; ecfs unmount mnt; wait $!");
    assert!(run.code == 0 && run.stderr.contains("info: pool \"pool\" is unmounted"), "{}", run.stderr);
}

/// A score above the default shows this also where root may not go below that.
#[test]
fn the_daemon_and_the_node_lower_their_oom_score_and_a_hook_does_not_inherit_it() {
    let pool = Scratch::empty();
    pool.sh("ecfs create pool.toml disks/{1..3}; ecfs node secret secret").ok();
    let scores = pool.path("scores");
    pool.set(&format!(
        r#"on_health_change = ["sh", "-c", "cat /proc/self/oom_score_adj > {}"]"#,
        scores.display()
    ));
    pool.sh("choom -n 500 -- ecfs mount pool.toml mnt; rm -f scores; mv disks/3 away").ok();
    eventually("the hook has run", || std::fs::read(&scores).is_ok_and(|score| !score.is_empty()));
    assert_eq!(pool.sh("cat scores").ok(), "500\n");
    let daemon = format!("test $(</proc/{}/oom_score_adj) -le 0", pool.status()["pid"]);
    eventually("the daemon's score is low", || pool.sh(&daemon).code == 0);
    pool.sh("choom -n 500 -- ecfs node serve --listen 127.0.0.1:0 --secret-file secret served > said &
             trap 'kill $!' EXIT; until test -s said; do sleep 0.05; done; test $(</proc/$!/oom_score_adj) -le 0")
        .ok();
}

#[test]
fn with_sync_or_dirsync_a_change_is_durable_when_it_returns() {
    for (option, change) in [("sync", "echo kept > $top/file"), ("dirsync", "mkdir $top/directory")] {
        let pool = Scratch::empty();
        pool.sh(&format!(
            "mkdir source; ecfs create pool.toml disks/{{1..6}}; ecfs mount -o {option} pool.toml mnt"
        ))
        .ok();
        let pid = pool.status()["pid"].clone();
        pool.sh(&format!("for top in source mnt; do {change}; done; kill -9 {pid}; flock disks/1 true")).ok();
        pool.verify_copy_without(&[]);
    }
}
