//! `status` reads at a glance, and the commands that it suggests work as they are printed.

use serde_json::{Value, json};

use crate::faulty_disk::{Fault, FaultyDisk};
use crate::harness::{AS_NOBODY, ECFS, MIB, Scratch, eventually};

/// Runs the one command that `status` ends with, and returns it.
#[track_caller]
fn follow_advice(pool: &Scratch, target: &str) -> String {
    let text = pool.sh(&format!("ecfs status {target}")).stdout;
    let commands: Vec<_> = text.lines().filter(|line| line.starts_with("  ecfs ")).collect();
    assert!(commands.len() == 1 && text.trim_end().ends_with(commands[0]), "{text}");
    pool.sh(&format!("cd /; {}", commands[0])).ok();
    commands[0].into()
}

fn words_of_row<'a>(text: &'a str, first: &str) -> Vec<&'a str> {
    let mut rows = text.lines().map(|line| line.split_whitespace().collect::<Vec<_>>());
    rows.find(|words| words.first() == Some(&first)).unwrap_or_else(|| panic!("no {first} in {text}"))
}

#[test]
fn status_shows_the_verdict_the_space_and_how_full_each_device_is() {
    let pool = Scratch::empty();
    pool.sh("for n in 1 2 3; do mkdir -p disks/$n; mount -t tmpfs -o size=$((n * 40))m tmpfs disks/$n; done
             ecfs create pool.toml disks/* --scheme 2+1 --mount mnt
             head -c 40M /dev/urandom > mnt/file; ecfs unmount mnt")
        .ok();
    let text = pool.sh("ecfs status pool.toml").ok();
    assert!(text.starts_with("healthy: any 1 device can fail\n") && !text.contains("ecfs device"), "{text}");
    assert_eq!(words_of_row(&text, "raw")[3..], ["free", "of", "240.0", "MiB"]);
    assert_eq!(words_of_row(&text, "scrubbed"), ["scrubbed", "never"]);
    for (id, disk) in [("0", 1), ("1", 2), ("2", 3)] {
        let used = pool.number(&format!("df -B1 --output=used disks/{disk} | tail -1"));
        let fill = &format!("{:.0}%", 100.0 * used as f64 / (disk * 40 * MIB) as f64);
        assert_eq!(words_of_row(&text, id)[..5], [id, "online", fill, "0", "1.00"]);
    }
    let (status, free) = (pool.status(), pool.number("df -B1 --output=avail --total disks/* | tail -1"));
    assert_eq!((&status["raw_total_bytes"], &status["raw_free_bytes"]), (&json!(240 * MIB), &json!(free)));

    pool.mount();
    pool.sh("head -c 40M /dev/urandom > mnt/more").fails(1, "No space left");
    pool.sh("sync mnt").ok();
    assert!(pool.sh("ecfs status mnt").ok().contains("The pool is nearly full"));
    // A suggested command with a placeholder cannot be run by mistake.
    pool.sh("bash -c \"$(ecfs status mnt | tail -1)\"").fails(2, "syntax error");
}

#[test]
fn colour_is_for_a_terminal_whose_user_has_not_refused_it() {
    let pool = Scratch::mounted();
    let on_terminal = |setting: &str| {
        let script = format!("env -u NO_COLOR -u CLICOLOR {setting} script -qec 'ecfs status mnt' /dev/null");
        pool.sh(&script).ok()
    };
    assert!(on_terminal("TERM=xterm").starts_with("\x1b[1m\x1b[32mhealthy: any 2 devices can fail\x1b[0m"));
    for plain in [on_terminal("TERM=xterm NO_COLOR=1"), pool.sh("TERM=xterm ecfs status mnt | cat").ok()] {
        assert!(plain.starts_with("healthy: any 2 devices can fail") && !plain.contains('\x1b'), "{plain}");
    }
    assert_eq!(pool.sh("ecfs status mnt | true").stderr, "");
}

#[test]
fn the_suggested_commands_replace_a_dead_disk_whatever_its_path() {
    let pool = Scratch::empty();
    let (file, odd) = (r#""it's a \$(pool).toml""#, r"$'disks/a b\n\e[31m;'");
    pool.sh(&format!("ecfs create {file} {odd} disks/{{2,3}} --scheme 2+1 --mount mnt")).ok();
    pool.fill_from_source();
    pool.sh(&format!("ecfs unmount mnt; rm -r {odd}")).ok();
    assert!(!pool.sh(&format!("ecfs status {file}")).stdout.contains('\x1b'));
    assert!(follow_advice(&pool, file).starts_with("  ecfs device replace "));
    assert!(follow_advice(&pool, file).starts_with("  ecfs repair "));
    assert_eq!(pool.report(&format!("status {file}"), 0)["next_steps"], json!([]));
    pool.sh(&format!("rm -r disks/2; ecfs mount {file} mnt")).ok();
    pool.verify_against_source();
}

#[test]
fn the_suggested_command_gives_a_pool_its_majority_back() {
    let pool = Scratch::empty();
    pool.sh("ecfs create pool.toml disks/{1..4} --scheme 2+2 --mount mnt").ok();
    pool.fill_from_source();
    pool.sh("ecfs unmount mnt; rm -r disks/{1,3}").ok();
    assert!(follow_advice(&pool, "pool.toml").ends_with("disks/1 --lost 2"));
    pool.mount();
    pool.verify_against_source();
    pool.sh("echo more > mnt/new; sync mnt/new").ok();
    let text = pool.sh("ecfs status mnt").stdout;
    assert!(
        text.contains("has 1 fewer devices than its scheme needs") && !text.contains("ecfs repair"),
        "{text}"
    );
}

#[test]
fn status_says_to_mount_again_once_a_mount_without_a_majority_has_its_devices_back() {
    let pool = Scratch::empty();
    pool.sh("ecfs create pool.toml disks/{1,2}; mv disks/2 away; ecfs mount pool.toml mnt; mv away disks/2")
        .ok();
    eventually("it is back", || pool.state_of_disk(2) == "online");
    let outcome = pool.sh("ecfs status mnt");
    assert!(
        outcome.code == 3 && outcome.stdout.ends_with("mount it again, to write to it.\n"),
        "{}",
        outcome.stdout
    );
}

#[test]
fn nothing_is_to_be_replaced_while_the_absent_devices_may_have_the_only_copy() {
    let pool = Scratch::mounted();
    pool.fill_from_source();
    pool.sh("mkdir away; mv disks/{1,2,3} away/").ok();
    for _ in ["mounted", "not mounted"] {
        let text = pool.sh("ecfs status pool.toml").stdout;
        assert!(
            text.starts_with("damaged") && text.contains("Bring back") && !text.contains("replace"),
            "{text}"
        );
        assert!(
            !text.contains("delete") && text.contains("ecfs extract") == text.contains("Only if"),
            "{text}"
        );
        pool.sh("umount -i mnt || true").ok();
        eventually("the daemon has gone", || pool.status()["pid"].is_null());
    }
}

#[test]
fn files_are_to_be_deleted_only_if_their_devices_are_gone_for_good() {
    let pool = Scratch::mounted();
    pool.sh(
        "ecfs policy add mnt two --scheme 1+1 --devices 4,5; mkdir mnt/own away; ecfs policy set mnt/own two
             echo text > mnt/own/file; ecfs unmount mnt; mv disks/{5,6} away/",
    )
    .ok();
    let text = pool.sh("ecfs status pool.toml").stdout;
    assert!(
        text.contains("/own/file") && text.contains("Only if they are gone for good, restore or delete"),
        "{text}"
    );
}

#[test]
fn a_replacement_on_a_disk_that_is_not_mounted_gets_a_warning() {
    let pool = Scratch::empty();
    pool.sh("for n in 1 2 3; do mkdir -p disks/$n; mount -t tmpfs tmpfs disks/$n; done
             ecfs create pool.toml disks/{1,2,3}/ecfs")
        .ok();
    let replace = |new: &str| pool.sh(&format!("ecfs device replace pool.toml 2 {new} --dry-run"));
    replace("/ecfs-absent/device").fails(0, "is on the root filesystem");
    assert_eq!(replace("disks/3/other").stderr, "");
}

#[test]
fn a_pool_that_could_only_be_mounted_read_only_is_not_healthy() {
    let pool = Scratch::empty();
    pool.sh("for n in 1 2 3; do mkdir -p disks/$n; mount -t tmpfs -o size=8m tmpfs disks/$n; done
             ecfs create pool.toml disks/{1,2,3}/ecfs; rm -r disks/{1,2}/ecfs/reserve
             for n in 1 2; do cat /dev/zero > disks/$n/other || true; done
             ecfs mount pool.toml mnt")
        .ok();
    let text = pool.sh("ecfs status mnt").stdout;
    assert!(
        text.starts_with("degraded") && text.contains("only for reading") && text.contains("mount it again"),
        "{text}"
    );
}

#[test]
fn the_errors_of_a_disk_are_counted_although_reads_hide_them() {
    let pool = Scratch::empty();
    let disks = FaultyDisk::under_new_pool(&pool);
    pool.fill_from_source();
    pool.remount();
    disks[2].set(Fault::FailsReads);
    pool.sh("ecfs scrub mnt || true").ok();
    pool.verify_against_source();
    let status = pool.status();
    let has_errors = status["devices"].as_array().unwrap().iter().map(|device| device["errors"] != 0);
    assert_eq!(has_errors.collect::<Vec<_>>(), [false, false, true, false, false, false]);
}

#[test]
fn the_daemons_own_jobs_are_shown_with_their_progress_until_they_end() {
    let pool = Scratch::mounted();
    pool.write_random("part", 4_200_000, 1);
    pool.sh(
        "for n in 1 2 3; do cp part mnt/$n; sync mnt/$n; done; ecfs unmount mnt; rm -r disks/1/objects-*",
    )
    .ok();
    pool.set("repair_rate = \"3MiB\"\naudit_interval = \"1s\"\naudit_rate = \"3MiB\"");
    pool.mount();
    for kind in ["repair", "scrub"] {
        let is_halfway = |job: &Value| {
            let [done, total, rate] =
                ["done", "total", "per_second"].map(|field| job[field].as_u64().unwrap());
            job["kind"] == kind && 0 < done && done < total && total >= 12_600_000 && rate > 0
        };
        eventually(kind, || pool.status()["jobs"].as_array().unwrap().iter().any(is_halfway));
    }
    let shows_it = || pool.sh(r"ecfs status mnt | grep -E '^  scrub +[0-9]+% of 12\.. MiB'").code == 0;
    eventually("the text shows the scrub", shows_it);
    pool.sh("ecfs unmount mnt; sed -i '/_rate/d; /^audit_/d' pool.toml; ecfs mount pool.toml mnt").ok();
    eventually("no job is left", || {
        pool.status()["last_scrub"].is_i64() && pool.status()["jobs"] == json!([])
    });
}

#[test]
fn the_daemon_answers_no_other_user_even_where_the_modes_would_let_one_in() {
    let pool = Scratch::mounted();
    pool.sh(&format!("cp '{ECFS}' ecfs; echo text > mnt/file")).ok();
    assert_eq!(pool.sh("stat -c %a state/* state/*/socket").ok(), "700\n600\n");
    let commands = ["status mnt", "snapshot create mnt stolen", "gc mnt", "locate mnt/file", "unmount mnt"];
    for opening in ["true", "chmod -R a+rwX state"] {
        pool.sh(opening).ok();
        for command in commands {
            pool.sh(&format!("{AS_NOBODY} ./ecfs {command}"))
                .fails(1, "only the user who mounted it, and root");
        }
    }
    assert_eq!(pool.sh("ls mnt/.snapshots; cat mnt/file").ok(), "text\n");
}

#[test]
fn status_names_the_disk_to_pull_after_it_has_gone_and_even_if_the_pool_cannot_be_opened() {
    let pool = Scratch::empty();
    pool.sh_unshared(
        "mount -t tmpfs none /sys/dev/block
         for n in 1 2 3 4; do
             mkdir -p disks/$n; mount -t tmpfs -o size=32m none disks/$n
             disk=/sys/dev/block/$(mountpoint -d disks/$n); mkdir -p $disk/device
             echo Spinner > $disk/device/model; echo S$n > $disk/device/serial
         done
         ecfs create pool.toml disks/{1..3}/ecfs --scheme 2+1 --mount mnt
         ecfs device add mnt disks/4/ecfs; ecfs unmount mnt
         umount disks/4; ecfs status pool.toml > text || true; umount disks/{1..3}",
    )
    .ok();
    let text = pool.sh("cat text").ok();
    assert!(words_of_row(&text, "0").join(" ").ends_with("disks/1/ecfs Spinner, serial S1"), "{text}");
    assert!(words_of_row(&text, "3").join(" ").contains("last on Spinner, serial S4"), "{text}");
    assert_eq!(pool.status()["devices"][1]["disks"], json!([{ "model": "Spinner", "serial": "S2" }]));
}
