//! The two ways to install, each on a machine that cannot see the checkout: cargo's two programs with the
//! helper step, and the Debian package.

use crate::harness::Scratch;
use crate::machine::{AS_ANNA, Machine, built_directory};
use crate::systemd::Server;

const BUILD_PACKAGE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/packaging/deb");
/// Uninstalls ecfs, which every machine starts with.
const MAKE_BARE: &str = "mount.ecfs --uninstall; test -z \"$(type -P ecfs umount.ecfs)\"";
const CARGO_BIN: &str = "home/.cargo/bin";

/// Does what the README shows, through fstab. Leaves the pool unmounted, on four of its devices.
fn run_the_main_job(scratch: &Scratch, machine: &Machine) {
    scratch.sh("mkdir -p tree; cp -a /usr/include/linux/netfilter tree/; ln -s large tree/link").ok();
    scratch.write_random("tree/large", 5_000_001, 1);
    machine
        .sh("mkdir -p /etc/ecfs /mnt/main; ecfs create /etc/ecfs/main.toml /srv/disk{1..6} --scheme 4+2
             echo /etc/ecfs/main.toml /mnt/main ecfs defaults,nofail 0 0 >> /etc/fstab
             mount /mnt/main; rsync -aH tree /mnt/main/; umount /mnt/main; flock -n /srv/disk1 true
             rm -r /srv/disk{2,5}
             mount /mnt/main; diff -r --no-dereference tree /mnt/main/tree")
        .ok();
    assert_eq!(machine.sh("ecfs status /mnt/main").code, 3);
    machine.sh("umount /mnt/main").ok();
}

#[test]
fn one_step_after_cargo_install_lets_fstab_mount_a_pool() {
    let scratch = Scratch::empty();
    let built = built_directory().display();
    scratch.sh(&format!("install -D -o 1000 -t {CARGO_BIN} '{built}'/{{ecfs,mount-ecfs}}")).ok();
    let machine = Machine::start(&scratch);
    let install = format!("{CARGO_BIN}/mount-ecfs --install");
    machine.sh(MAKE_BARE).ok();
    machine.sh(&format!("{AS_ANNA} {install}")).fails(1, "Run this with sudo");
    machine.sh(&format!("umask 077; {install}; mv home away")).ok();
    assert_eq!(
        machine.sh("stat -Lc '%u %a' /usr/local/bin/ecfs /sbin/{,u}mount{,.fuse}.ecfs").ok(),
        "0 755\n".repeat(5)
    );
    run_the_main_job(&scratch, &machine);

    machine.sh("mount.ecfs --install").fails(1, "beside ecfs");
    // An upgrade, under a running daemon.
    machine
        .sh(&format!(
            "mount /mnt/main; mv away home; {install}; cmp {{.,/mnt/main}}/tree/large; umount /mnt/main"
        ))
        .ok();
    machine.sh(MAKE_BARE).ok();
    assert_eq!(machine.sh("find /usr/local/bin /usr/sbin -name '*ecfs*'").ok(), "");
}

#[test]
fn the_package_works_as_shipped_and_purging_it_keeps_the_pool() {
    let server = Server::new("");
    let scratch = &server.pool;
    // Of the host's dpkg database only the list of packages is used, which is enough to check Depends.
    scratch
        .sh(&format!(
            r"unset DEBEMAIL; DPKG_DEB_COMPRESSOR_TYPE=none '{BUILD_PACKAGE}' '{}' .; cp -a /etc/{{manpath.config,groff}} etc/
              awk -v RS= -v ORS='\n\n' '!/^Package: ecfs\n/' /var/lib/dpkg/status > status",
            built_directory().display()
        ))
        .ok();
    let machine = server.boot();
    machine.sh(MAKE_BARE).ok();
    let installed = machine
        .sh("mkdir -p /var/lib/dpkg/{info,updates}; cp status /var/lib/dpkg/; dpkg -i ecfs_*.deb 2>&1")
        .ok();
    // The other packages' lists of files were left behind.
    let mut warnings =
        installed.lines().filter(|line| line.contains("warning") && !line.contains("files list file"));
    assert_eq!(warnings.next(), None);
    assert_eq!(
        machine.sh("type -P ecfs; systemctl show -P ActiveState,UnitFileState ecfs-node").ok(),
        "/usr/bin/ecfs\ninactive\ndisabled\n"
    );
    machine.sh("mount.ecfs --uninstall").fails(1, "belong to the ecfs package");
    run_the_main_job(scratch, &machine);
    read_the_manual(&machine);
    read_the_licences(&machine);
    run_a_node(&machine);

    let kept = "find /etc/ecfs /var/lib/ecfs /srv -type f -exec md5sum {} + | sort; id ecfs";
    let before = machine.sh(kept).ok();
    machine.sh("dpkg --purge ecfs").ok();
    assert_eq!(machine.sh(kept).ok(), before);
    let left =
        "ss -Hltn; find /usr/{bin,sbin,share/man/man1} /etc/{default,systemd} -name '*ecfs*' 2>&- || true";
    assert_eq!(machine.sh(left).ok(), "");
    machine
        .sh("dpkg -i ecfs_*.deb; mount /mnt/main; diff -r --no-dereference tree /mnt/main/tree; umount /mnt/main")
        .ok();
}

fn read_the_manual(machine: &Machine) {
    for (page, words) in [
        ("ecfs", "ecfs-create(1)"),
        ("ecfs-device-add", "ecfs device add [OPTIONS] <TARGET> <DEVICE>"),
        ("umount.ecfs", "cache_size"),
        ("ecfs-pool", "secret_file"),
    ] {
        let text = machine.sh(&format!("man --no-hyphenation {page}")).ok();
        assert!(text.contains(words), "{text}");
    }
    let complete = "set +eu; source /usr/share/bash-completion/completions/ecfs
                    COMP_WORDS=(ecfs device rep) COMP_CWORD=2; _ecfs ecfs rep device; echo ${COMPREPLY[@]}";
    assert_eq!(machine.sh(complete).ok(), "replace\n");
    machine
        .sh("cd /usr/share; grep -q dry-run zsh/vendor-completions/_ecfs; grep -q dry-run fish/vendor_completions.d/ecfs.fish")
        .ok();
}

fn read_the_licences(machine: &Machine) {
    let text = machine.sh("cat /usr/share/doc/ecfs/copyright").ok();
    assert!(
        text.contains(include_str!("../../LICENSE-MIT"))
            && text.contains(include_str!("../../LICENSE-APACHE"))
    );
    // A crate with a licence of another kind, code that a crate bundles, and a notice.
    for words in ["Mozilla Public License Version 2.0", "For Zstandard software", "NOTICE.txt"] {
        assert!(text.contains(words), "{words}");
    }
    let about = machine.sh("dpkg --status ecfs; zcat /usr/share/doc/ecfs/changelog.gz").ok();
    assert!(!about.contains('@'), "{about}");
}

/// Starts a node as docs/cluster.md says to, and leaves it running.
fn run_a_node(machine: &Machine) {
    // Credentials reach a service as a mount, and only outside a container does systemd see to that.
    machine.sh("mount --make-shared /run; ip link set lo up").ok();
    machine
        .sh(r#"ecfs node secret /etc/ecfs/cluster.secret; install -d -o ecfs /srv/d{1,2}
               printf '%s\n' LISTEN=127.0.0.1:7300 'DIRECTORIES="/srv/d1 /srv/d2"' >> /etc/default/ecfs-node
               systemctl enable --now ecfs-node"#)
        .ok();
    machine.wait_for("ss -Hltn sport = 7300 | grep .");
    machine
        .sh("ecfs create node.toml ecfs://127.0.0.1:7300/d{1,2} --secret-file /etc/ecfs/cluster.secret")
        .ok();
    assert_eq!(machine.sh("stat -c %U /srv/d1/root").ok(), "ecfs\n");
}

#[test]
fn a_mistake_in_asking_for_the_package_or_the_manual_is_named() {
    let scratch = Scratch::empty();
    scratch.sh(&format!("'{BUILD_PACKAGE}' mnt .")).fails(1, "there is no mnt/ecfs");
    scratch.sh("ecfs completions csh").fails(2, "possible values: bash");
    scratch.sh("ecfs completions bash > /dev/full").fails(1, "No space left");
    scratch.sh("touch file; ecfs manual file").fails(1, "cannot make \"file\"");
}
