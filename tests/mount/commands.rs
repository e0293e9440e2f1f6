//! The commands that make, find and report on a pool.

use serde_json::{Value, json};

use crate::harness::{AS_NOBODY, ECFS, Scratch};

#[test]
fn create_picks_a_scheme_that_suits_the_devices() {
    let pool = Scratch::empty();
    for (devices, scheme) in [(2, "1+1"), (3, "2+1"), (6, "4+2"), (16, "12+4")] {
        let report =
            pool.sh(&format!("ecfs create new/{devices}.toml disks/{devices}/{{1..{devices}}}")).ok();
        assert!(report.contains(&format!("elastic, up to {scheme} on {devices} devices")), "{report}");
        assert!(pool.sh(&format!("ecfs status new/{devices}.toml --json")).ok().contains(scheme));
    }
}

#[test]
fn create_warns_when_devices_share_a_disk() {
    Scratch::empty().sh("ecfs create pool.toml disks/{1..3}").fails(0, "warning: 3 devices share a disk");
}

#[test]
fn relative_paths_in_a_pool_file_are_relative_to_that_file() {
    let pool = Scratch::empty();
    pool.sh(
        "ecfs create old/pool.toml old/'dísk '{1..3}/ --mount mnt; echo text > mnt/file; ecfs unmount mnt",
    )
    .ok();
    // The directories where the command runs and where the symlink is both hold decoys.
    pool.sh("mv old new; mkdir 'dísk '{1..3}; ln -s new/pool.toml link.toml").ok();
    for file in ["new/pool.toml", "link.toml"] {
        assert_eq!(pool.sh(&format!("ecfs mount {file} mnt; cat mnt/file; ecfs unmount mnt")).ok(), "text\n");
    }
    pool.sh("rmdir 'dísk '{1..3}").ok();
}

#[test]
fn import_writes_a_lost_pool_file_again_and_touches_no_device() {
    let pool = Scratch::mounted();
    pool.sh("echo text > mnt/file; ecfs unmount mnt; mv pool.toml lost.toml; rm -r state").ok();
    let before = pool.describe("disks");
    pool.sh("ecfs import pool.toml disks/{1..6}; cmp lost.toml pool.toml; rm pool.toml").ok();
    pool.sh("ecfs import pool.toml disks/{6,1,4,3}").fails(0, "found 4 of the pool's 6 devices");
    assert_eq!(pool.describe("disks"), before);
    assert_eq!(pool.sh("ecfs mount pool.toml mnt; cat mnt/file").ok(), "text\n");
}

/// The exit code, health, margin and device states. The text report must agree with them.
fn summary(pool: &Scratch, target: &str) -> Value {
    let (outcome, text) =
        (pool.sh(&format!("ecfs status {target} --json")), pool.sh(&format!("ecfs status {target}")));
    let status: Value = serde_json::from_str(&outcome.stdout).expect(&outcome.stderr);
    assert!(text.code == outcome.code && text.stdout.starts_with(status["health"].as_str().unwrap()));
    let devices = status["devices"].as_array().unwrap();
    for (id, device) in devices.iter().enumerate() {
        let location = pool.path(format!("disks/{}", id + 1));
        assert_eq!((&device["id"], &device["location"]), (&json!(id), &json!(location)));
    }
    let states: Vec<_> = devices.iter().map(|device| device["state"].as_str().unwrap()).collect();
    json!([outcome.code, status["health"], status["margin"], states.join(" ")])
}

#[test]
fn status_gives_health_margin_and_devices_whether_or_not_the_pool_is_mounted() {
    let pool = Scratch::mounted();
    pool.sh("head -c 5M /dev/urandom > mnt/file; ecfs unmount mnt").ok();
    for (change, expected) in [
        ("", json!([0, "healthy", 2, "online online online online online online"])),
        ("rm -r disks/2", json!([3, "degraded", 1, "online missing online online online online"])),
        ("rm -r disks/5/*", json!([3, "degraded", 0, "online missing online online missing online"])),
    ] {
        pool.sh(change).ok();
        assert_eq!((summary(&pool, "pool.toml"), &pool.status()["pid"]), (expected.clone(), &Value::Null));
        // Read-only, so that the daemon mends nothing meanwhile.
        pool.sh("ecfs mount pool.toml mnt -o ro").ok();
        assert_eq!([summary(&pool, "pool.toml"), summary(&pool, "mnt/")], [expected.clone(), expected]);
        assert_eq!(pool.sh(&format!("cat /proc/{}/comm", pool.status()["pid"])).ok(), "ecfs\n");
        pool.unmount();
    }
    pool.sh("find disks/1 -name '*.data' -size +1M -delete").ok();
    let damaged = json!([4, "damaged", -1, "online missing online online missing online"]);
    assert_eq!(summary(&pool, "pool.toml"), damaged);
    pool.mount();
    assert_eq!(summary(&pool, "mnt"), damaged);
    pool.sh("ecfs unmount mnt; rm -r disks state").ok();
    assert_eq!(
        summary(&pool, "pool.toml"),
        json!([4, "damaged", -1, "missing missing missing missing missing missing"])
    );
}

#[test]
fn locate_names_the_archives_that_hold_a_file() {
    let pool = Scratch::mounted();
    pool.sh("mkdir mnt/directory; yes ecfs-marker | head -c 3M > mnt/directory/file || true").ok();
    let mounted = pool.sh("ecfs locate mnt/directory/file --json").ok();
    pool.unmount();
    assert_eq!(pool.sh("ecfs locate /directory/file --pool pool.toml --json").ok(), mounted);
    let located: Value = serde_json::from_str(&mounted).unwrap();
    assert_eq!(located["size"], 3 << 20);
    let text = pool.sh("ecfs locate directory/file --pool pool.toml").ok();
    let object = &located["objects"][0];
    assert_eq!((&object["scheme"], &object["margin"]), (&json!("4+2"), &json!(2)));
    for index in 0..6 {
        let archive = &object["archives"][index];
        let path = archive["path"].as_str().unwrap();
        let device = pool.path(format!("disks/{}", archive["device"].as_u64().unwrap() + 1));
        assert!(archive["index"] == index && pool.path(path).starts_with(device) && text.contains(path));
        pool.sh(&format!("test -s '{path}'; test {index} -ge 4 || grep -q ecfs-marker '{path}'")).ok();
    }
    pool.sh("ecfs locate absent --pool pool.toml").fails(1, "\"absent\": no such file");
    pool.sh("ecfs locate pool.toml").fails(1, "is not on a mounted pool");
}

/// Runs a script as an ordinary user, in `home`, where anyone may open /dev/fuse as on most systems.
fn as_ordinary_user(pool: &Scratch, preparation: &str, script: &str) -> crate::harness::Outcome {
    std::fs::write(pool.path("user.sh"), script).unwrap();
    pool.sh_unshared(&format!(
        r#"mkdir -p bin nodes home; cp '{ECFS}' bin/; chown nobody home
           mount -t tmpfs tmpfs nodes; mknod -m 666 nodes/fuse c 10 229; mount --bind nodes/fuse /dev/fuse
           mount -t tmpfs tmpfs /run
           trap 'umount -il mnt 2>&- || true' EXIT
           {preparation}
           top=$PWD; cd home
           {AS_NOBODY} env -i HOME=$PWD PATH=$top/bin:/usr/bin:/bin bash -euo pipefail ../user.sh"#
    ))
}

#[test]
fn an_ordinary_user_does_the_whole_job_through_fusermount() {
    let pool = Scratch::empty();
    let job = "cp -r /usr/include/linux source; head -c 5M /dev/urandom > source/large
               setfacl -m u:daemon:r source/large; setfattr -n user.note -v text source/large
               chmod a-w source/large
               ecfs create pool.toml disks/{1..6} --mount mnt >&2; findmnt -no FSTYPE mnt
               rsync -aHAX source/ mnt/; ecfs status mnt >&2; ecfs gc mnt >&2; ecfs locate mnt/large >&2
               ecfs unmount mnt; rm -r disks/{2,5} .local/state/ecfs
               ecfs mount pool.toml mnt; diff -r source mnt; rsync -aHAXni source/ mnt/; ecfs unmount mnt
               ecfs extract pool.toml out >&2; diff -r source out; rsync -aHAXni source/ out/; ls mnt";
    assert_eq!(as_ordinary_user(&pool, "", job).ok(), "fuse.ecfs\n");
}

#[test]
fn root_is_served_by_an_ordinary_users_daemon_and_can_unmount_it() {
    let pool = Scratch::empty();
    let as_root =
        "ecfs status home/mnt | grep -c 'by process'; ecfs status home/pool.toml | grep -c 'by process'
                   { ecfs extract home/pool.toml out || true; } 2>&1 | grep -c 'another user'
                   ecfs snapshot create home/mnt now >&2; ecfs unmount home/mnt
                   find home ! -user nobody";
    let preparation = format!(
        "(for n in $(seq 600); do [ -e home/ready ] || sleep 0.2; done; trap 'touch finished' EXIT; {as_root}) &"
    );
    let job = "ecfs create pool.toml disks/{1..3} --mount mnt >&2; touch ready
               for n in $(seq 600); do [ -e ../finished ] || sleep 0.2; done
               ecfs snapshot list pool.toml | grep -c now; findmnt mnt || echo unmounted";
    assert_eq!(as_ordinary_user(&pool, &preparation, job).ok(), "1\n1\n1\n1\nunmounted\n");
}

#[test]
fn an_ordinary_user_is_told_what_is_missing_for_a_mount_and_nothing_is_made() {
    let pool = Scratch::empty();
    let create = "../bin/ecfs create pool.toml disks/{1..3} --mount mnt";
    as_ordinary_user(&pool, "", &format!("PATH=/absent {create}")).fails(1, "Install the fuse3 package");
    as_ordinary_user(&pool, "chmod 600 nodes/fuse", create)
        .fails(1, "cannot open /dev/fuse: Permission denied");
    assert_eq!(pool.describe("home"), "");
}
