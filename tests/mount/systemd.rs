//! The services, the example unit and the fstab line, under a real systemd as PID 1 of the test's own namespaces.

use std::path::PathBuf;

use crate::harness::{Scratch, eventually};
use crate::machine::{HELPER_SOURCE, Machine};

const WRITE_WITHOUT_SYNC: &str = "head -c 20000001 /dev/urandom > source/file; cp source/file /mnt/tank/";

/// A pool whose disks are bind-mounted by fstab on /mnt/disk1 to /mnt/disk6, and the cgroup that systemd gets.
pub struct Server {
    pub pool: Scratch,
    cgroup: PathBuf,
}

impl Server {
    /// `configure` adds to `etc`, which becomes /etc. `$examples` is where the examples are.
    pub fn new(configure: &str) -> Self {
        let pool = Scratch::empty();
        pool.sh(&format!(
            r#"mkdir -p source etc/ecfs etc/systemd/system; ecfs create pool.toml disks/{{1..6}} --scheme 4+2
               sed -E 's|"[^"]*disks/([1-6])"|"/mnt/disk\1"|g' pool.toml > etc/ecfs/tank.toml
               for disk in {{1..6}}; do echo $PWD/disks/$disk /mnt/disk$disk none bind,nofail 0 0; done > etc/fstab
               examples='{HELPER_SOURCE}'; {configure}"#
        ))
        .ok();
        let own = "echo $(findmnt -nfo TARGET -t cgroup2)$(sed -n 's/^0:://p' /proc/self/cgroup)/${PWD##*/}";
        let cgroup = PathBuf::from(pool.sh(own).ok().trim());
        std::fs::create_dir(&cgroup).unwrap();
        Self { pool, cgroup }
    }

    fn with_unit() -> Self {
        Self::new(
            "cp \"$examples/mnt-tank.mount\" etc/systemd/system/; cd etc/systemd/system
             mkdir multi-user.target.wants; ln -s ../mnt-tank.mount multi-user.target.wants/",
        )
    }

    fn with_fstab_line() -> Self {
        Self::new("cat \"$examples/fstab.example\" >> etc/fstab")
    }

    fn with_service() -> Self {
        Self::new(
            r#"cp "$examples/ecfs-mount@.service" etc/systemd/system/; cd etc/systemd/system
               mkdir multi-user.target.wants ecfs-mount@tank.service.d
               ln -s ../ecfs-mount@.service multi-user.target.wants/ecfs-mount@tank.service
               echo -e '[Unit]\nAfter='"$(echo mnt-disk{1..6}.mount)"'\n[Service]\nRestartSec=0.2' \
                   > ecfs-mount@tank.service.d/override.conf"#,
        )
    }

    pub fn boot(&self) -> Machine<'_> {
        let join = format!("echo $$ > '{}/cgroup.procs'", self.cgroup.display());
        let machine = Machine::boot(&self.pool, &join, include_str!("systemd.sh"));
        machine.wait_for(
            "systemctl is-active multi-user.target && test -z \"$(systemctl list-jobs --no-legend)\"",
        );
        machine
    }

    fn power_off(&self, machine: Machine) {
        // The command may be killed before it can exit.
        machine.sh(&format!("{WRITE_WITHOUT_SYNC}; systemctl start --no-block poweroff.target"));
        eventually("the machine has halted", || machine.has_halted());
        assert_eq!(self.pool.number("stat -c %s source/file"), 20_000_001);
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.pool.command("find").arg(&self.cgroup).args(["-type", "d", "-delete"]).status();
    }
}

fn wait_for_journal(machine: &Machine, filter: &str, words: &str) {
    machine.wait_for(&format!("journalctl {filter} | grep '{words}'"));
}

fn starts_at_boot_stops_safely_and_logs(server: Server) {
    let machine = server.boot();
    machine.sh("systemctl is-active mnt-tank.mount; ecfs status /mnt/tank").ok();
    wait_for_journal(&machine, "-t ecfs", "is mounted on \"/mnt/tank\"");
    machine.sh(&format!("{WRITE_WITHOUT_SYNC}; systemctl stop mnt-tank.mount; flock -n disks/1 true")).ok();
    server.pool.verify_copy_without(&[1, 2]);
    assert_eq!(machine.sh("systemctl show -P Result mnt-tank.mount; ls /mnt/tank").ok(), "success\n");

    machine
        .sh("systemctl start mnt-tank.mount; systemctl reload mnt-tank.mount; diff -r source /mnt/tank")
        .ok();
    machine.sh("mkdir away; mv disks/3/label* away/").ok();
    wait_for_journal(&machine, "-u mnt-tank.mount -p warning", "/mnt/disk3");
}

fn loses_nothing_at_shutdown(server: Server) {
    let machine = server.boot();
    machine.sh("findmnt -t fuse.ecfs /mnt/tank").ok();
    // systemd learns of a mount that a service has made only from the mount table, and may be late in reading that.
    machine.wait_for("systemctl is-active mnt-tank.mount");
    server.power_off(machine);
    // A journal would be left if the disks had gone first, or the daemon had been killed.
    assert_eq!(server.pool.sh("find disks -path '*/journal/*'").ok(), "");
    assert_eq!(server.pool.status()["health"], "healthy");
    server.pool.verify_copy_without(&[1, 2]);
}

fn starts_without_a_disk_and_fails_clearly_without_most(server: Server) {
    server.pool.sh("sed -i '/disks.2 /s|^[^ ]*|/proc/absent|' etc/fstab").ok();
    let machine = server.boot();
    machine.sh("systemctl is-failed mnt-disk2.mount; systemctl is-active mnt-tank.mount").ok();
    wait_for_journal(&machine, "-u mnt-tank.mount", "is degraded");
    assert_eq!(machine.sh("ecfs status /mnt/tank").code, 3);
    machine.sh(&format!("{WRITE_WITHOUT_SYNC}; systemctl stop mnt-tank.mount")).ok();
    server.pool.verify_copy_without(&[2]);

    machine.sh("umount /mnt/disk[13456]; systemctl start mnt-tank.mount").fails(1, "failed");
    wait_for_journal(&machine, "-u mnt-tank.mount", "if its disk is not mounted, mount it");
    assert_eq!(machine.sh("find /mnt/tank /mnt/disk? -mindepth 1").ok(), "");
}

#[test]
fn the_example_unit_starts_at_boot_stops_safely_and_logs() {
    starts_at_boot_stops_safely_and_logs(Server::with_unit());
}

#[test]
fn the_example_fstab_line_starts_at_boot_stops_safely_and_logs() {
    starts_at_boot_stops_safely_and_logs(Server::with_fstab_line());
}

#[test]
fn the_example_unit_loses_nothing_at_shutdown() {
    loses_nothing_at_shutdown(Server::with_unit());
}

#[test]
fn the_example_fstab_line_loses_nothing_at_shutdown() {
    loses_nothing_at_shutdown(Server::with_fstab_line());
}

#[test]
fn the_example_unit_starts_without_a_disk_and_fails_clearly_without_most() {
    starts_without_a_disk_and_fails_clearly_without_most(Server::with_unit());
}

#[test]
fn the_example_fstab_line_starts_without_a_disk_and_fails_clearly_without_most() {
    starts_without_a_disk_and_fails_clearly_without_most(Server::with_fstab_line());
}

#[test]
fn the_mount_service_loses_nothing_at_shutdown() {
    loses_nothing_at_shutdown(Server::with_service());
}

#[test]
fn the_mount_service_brings_a_dead_mount_back_but_not_one_that_was_unmounted() {
    let server = Server::with_service();
    let machine = server.boot();
    let show = "systemctl show ecfs-mount@tank -P";
    for (restarts, signal) in [(1, "KILL"), (2, "ABRT")] {
        machine
            .sh(&format!("echo {signal} > /mnt/tank/file; sync /mnt/tank; kill -{signal} $({show} MainPID)"))
            .ok();
        machine.wait_for(&format!("test $({show} NRestarts)$({show} SubState) = {restarts}running"));
        assert_eq!(
            machine.sh("cat /mnt/tank/file; grep -c /mnt/tank /proc/mounts").ok(),
            format!("{signal}\n1\n")
        );
    }
    machine.sh(&format!("rm /mnt/tank/file; {WRITE_WITHOUT_SYNC}; systemctl stop ecfs-mount@tank")).ok();
    assert_eq!(machine.sh(&format!("flock -n disks/1 true; {show} Result; ls /mnt/tank")).ok(), "success\n");
    server.pool.verify_copy_without(&[1, 2]);

    machine.sh("systemctl start ecfs-mount@tank; diff -r source /mnt/tank; umount /mnt/tank").ok();
    machine.wait_for(&format!("test $({show} ActiveState) = inactive"));

    // A mount that fails is tried again, as its disks may be late.
    machine.sh("mv /etc/ecfs/tank.toml .; systemctl start ecfs-mount@tank || mv tank.toml /etc/ecfs/").ok();
    machine.wait_for("cmp source/file /mnt/tank/file");
}

#[test]
fn a_pool_that_was_mounted_by_hand_and_is_busy_loses_nothing_at_shutdown() {
    let server = Server::new("");
    let machine = server.boot();
    machine
        .sh("mkdir /mnt/tank; ecfs mount pool.toml /mnt/tank; cd /mnt/tank; setsid -f sleep 600 &> /dev/null")
        .ok();
    server.power_off(machine);
    server.pool.verify_copy_without(&[1, 2]);
}

/// On a kernel without autofs, the mount unit is started as the automount would start it.
#[test]
fn an_automount_line_mounts_the_pool_only_on_demand() {
    let server = Server::new(
        "sed 's/ nofail,/ nofail,x-systemd.automount,/' \"$examples/fstab.example\" >> etc/fstab",
    );
    let machine = server.boot();
    let states =
        "systemctl show -P LoadState mnt-tank.automount; systemctl show -P ActiveState mnt-tank.mount";
    assert_eq!(machine.sh(states).ok(), "loaded\ninactive\n");
    let demand =
        "if test -e /dev/autofs; then timeout 100 ls /mnt/tank; else systemctl start mnt-tank.mount; fi";
    machine.sh(&format!("{demand}; {WRITE_WITHOUT_SYNC}; systemctl stop mnt-tank.mount")).ok();
    server.pool.verify_copy_without(&[1, 2]);
    machine.sh(&format!("{demand}; diff -r source /mnt/tank")).ok();
}

#[test]
fn the_example_unit_can_be_enabled_and_then_starts_at_boot() {
    let server = Server::new("cp \"$examples/mnt-tank.mount\" etc/systemd/system/");
    let machine = server.boot();
    machine
        .sh("systemctl enable --now mnt-tank.mount; echo kept > /mnt/tank/file
                cp -a /etc/systemd/system etc/systemd/")
        .ok();
    machine.sh("umount /mnt/tank; flock -n disks/1 true").ok();
    drop(machine);
    assert_eq!(server.boot().sh("cat /mnt/tank/file").ok(), "kept\n");
}

#[test]
fn the_node_service_serves_as_an_ordinary_user_and_is_started_again() {
    let server = Server::new(
        "rm -r disks/*/*; install -d -o 1000 disks/1/d1 disks/2/d2; ecfs node secret etc/ecfs/cluster.secret
        cp \"$examples/ecfs-node.service\" etc/systemd/system/; mkdir etc/default
        sed 's|^DIRECTORIES=.*|DIRECTORIES=\"/mnt/disk1/d1 /mnt/disk2/d2\"|; s|^LISTEN=.*|LISTEN=127.0.0.1:7300|' \\
            \"$examples/ecfs-node.default\" > etc/default/ecfs-node",
    );
    let machine = server.boot();
    let listens = "ss -Hltn sport = 7300 | grep .";
    // Credentials reach a service as a mount, and only outside a container does systemd see to that.
    machine.sh("mount --make-shared /run; ip link set lo up").ok();
    machine.sh("echo ecfs:x:1000:1000::/:/bin/false >> /etc/passwd; systemctl enable ecfs-node; systemctl restart ecfs-node").ok();
    machine.wait_for(listens);
    machine
        .sh("ecfs create node.toml ecfs://127.0.0.1:7300/d{1,2} --secret-file /etc/ecfs/cluster.secret --mount /mnt/tank
            echo kept > /mnt/tank/file; ecfs unmount /mnt/tank; systemctl kill -s KILL ecfs-node")
        .ok();
    machine.wait_for("ecfs status node.toml");
    assert_eq!(
        machine.sh("ecfs mount node.toml /mnt/tank; cat /mnt/tank/file; stat -c %u disks/1/d1/root").ok(),
        "kept\n1000\n"
    );
    machine.sh("systemd-analyze security --threshold=20 ecfs-node").ok();
}
