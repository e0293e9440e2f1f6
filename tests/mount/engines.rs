//! The same tests on both engines, moving between them, and getting into a database.

use crate::database::AS_OTHER;
use crate::harness::{ON_POSTGRES, Scratch, eventually};
use crate::network::Network;

/// Runs the tests that these filters choose, with PostgreSQL.
fn pass_on_postgres(arguments: &str) {
    let mut tests = std::process::Command::new(std::env::current_exe().unwrap());
    let output = tests
        .args(arguments.split_whitespace())
        .arg("--test-threads=2")
        .env(ON_POSTGRES, "1")
        .output()
        .unwrap();
    let report = String::from_utf8_lossy(&output.stdout);
    assert!(output.status.success() && !report.contains(" 0 passed"), "{report}");
}

#[test]
fn the_posix_suite_passes_on_postgres() {
    pass_on_postgres("--exact conformance::pjdfstest_has_no_failure");
}

#[test]
fn the_exerciser_runs_clean_on_postgres() {
    pass_on_postgres(
        "conformance::fsx_runs_clean_on_a_healthy_pool conformance::fsx_runs_clean_while_snapshots",
    );
}

#[test]
fn names_attributes_and_files_behave_the_same_on_postgres() {
    pass_on_postgres("names:: attributes:: files::");
}

#[test]
fn flags_reservations_and_set_id_bits_behave_the_same_on_postgres() {
    pass_on_postgres("like_ext4:: reservations::on_either_engine");
}

#[test]
fn volumes_and_replication_behave_the_same_on_postgres() {
    pass_on_postgres("volumes:: rollback:: replication::on_either_engine");
}

#[test]
fn snapshots_policies_and_encryption_work_on_two_mounts_and_outlast_both_migrations() {
    let pool = Scratch::empty();
    pool.sh("ecfs key generate key; ecfs create pool.toml disks/{1..6} --scheme 4+2 --key-file key --compress zstd --mount mnt").ok();
    pool.fill_from_source();
    let to_postgres = format!("ecfs meta migrate pool.toml '{}'", pool.database().url());
    pool.sh(&to_postgres).fails(1, "in use");
    pool.sh(&format!(
        "ecfs snapshot create mnt first; ecfs unmount mnt; cp pool.toml old.toml; {to_postgres}
        mkdir other; ecfs mount pool.toml mnt; {AS_OTHER} ecfs mount pool.toml other
        ecfs policy add other mirror --scheme 1+2; ecfs policy set mnt/small mirror --migrate
        echo telltale > other/small/new; ecfs snapshot create mnt second; rm other/large; ecfs gc other
        ecfs locate mnt/small/7 | grep -F 1+2; ecfs locate mnt/small/new | grep -F 1+2
        ecfs key generate new-key; ecfs key change other --key-file new-key; ecfs scrub mnt"
    ))
    .ok();
    let verify = "diff -r source mnt/.snapshots/first; cmp source/large mnt/.snapshots/second/large
                  grep telltale mnt/small/new; test ! -e mnt/large";
    pool.sh(verify).ok();
    assert_eq!(pool.sh("grep -r telltale disks").code, 1);
    let tree = pool.describe("mnt");
    pool.sh("ecfs unmount mnt; ecfs meta migrate pool.toml embedded").fails(1, "in use");
    pool.sh("ecfs unmount other; sed -i 's|/key\"|/new-key\"|' old.toml; ecfs mount old.toml mnt")
        .fails(1, "does not say where");

    pool.sh(&format!("cp pool.toml old.toml; ecfs meta migrate pool.toml embedded; rm -r state; ecfs mount pool.toml mnt; {verify}")).ok();
    assert_eq!((pool.describe("mnt"), pool.status()["meta"].is_null()), (tree, true));
    assert!(!pool.database().sh("psql -Atc '\\dn'").contains("ecfs_"));
    pool.sh(&format!("{AS_OTHER} ecfs mount old.toml other")).fails(1, "in use");
    pool.sh(&format!("ecfs gc mnt; ecfs unmount mnt; ecfs mount old.toml mnt; {verify}")).ok();
}

#[test]
fn losing_the_database_loses_only_what_came_after_the_newest_checkpoint() {
    let pool = Scratch::mounted_twice("");
    let roots = || pool.fingerprint("disks/1/root");
    let before = roots();
    pool.sh("head -c 9M /dev/urandom | tee doomed > other/doomed").ok();
    eventually("a checkpoint is taken unasked", || {
        roots() != before
            && pool.database().sh("psql -Atc \"SELECT count(*) FROM $(schema).changed\"") == "0\n"
    });
    pool.database().sh("pg_dump -f backup");
    pool.fill_from_source();
    pool.sh("rm mnt/doomed; ecfs gc other; rm other/large; echo late > mnt/late").ok();
    for mount_point in ["other", "mnt"].map(|mount_point| pool.signaller(mount_point)) {
        mount_point(rustix::process::Signal::KILL);
    }

    let restore = format!("ecfs meta migrate pool.toml '{}' --restore", pool.database().url());
    pool.sh(&restore).fails(1, "Mount the pool as usual to keep them");
    pool.database().sh("psql -c \"DROP SCHEMA $(schema) CASCADE\"");
    pool.sh("ecfs mount pool.toml mnt").fails(1, "does not have this pool's metadata");
    pool.database().sh("psql -f backup");
    pool.sh("ecfs mount pool.toml mnt").fails(1, "older than the pool's devices");
    pool.database().sh("pg_ctl stop -D data -m immediate");
    pool.sh("ecfs meta migrate pool.toml embedded").fails(1, "--restore");
    pool.sh("ecfs meta migrate pool.toml embedded --restore 2>&1 | grep 'from its checkpoint of'; ecfs mount pool.toml mnt").ok();
    pool.verify_against_source();
    pool.sh("echo new > mnt/new; ecfs gc mnt; ecfs scrub mnt").ok();
}

#[test]
fn a_password_goes_over_tls_and_shows_nowhere() {
    let network = Network::new(0);
    let (pool, database) = (&network.pool, network.pool.database());
    database.sh(
        r#"certificate() { openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=$1 -keyout $1.key -out $1.crt "${@:2}"; }
        certificate authority; certificate stranger
        certificate server -CA authority.crt -CAkey authority.key -addext subjectAltName=IP:198.18.0.100 -addext basicConstraints=CA:FALSE
        mv server.* data/; psql -c "CREATE USER anna PASSWORD 'hunter2'; GRANT CREATE ON DATABASE postgres TO anna"
        printf '%s\n' 'local all ecfs trust' 'hostssl all anna all scram-sha-256' > data/pg_hba.conf
        printf '%s\n' "listen_addresses = '198.18.0.100'" ssl=on >> data/postgresql.conf; pg_ctl restart -D data -l log"#,
    );
    let create = |user: &str, options: &str| {
        let url = format!(
            "postgres://{user}@198.18.0.100/postgres?{}",
            options.replace("$db", database.directory())
        );
        let outcome = pool.sh(&format!("ecfs create pool.toml disks/{{1..3}} --mount mnt --meta \"{url}\""));
        assert!(!outcome.stderr.contains("hunter2"));
        outcome
    };
    pool.sh("umask 077; echo '*:*:*:anna:hunter2' > right; echo '*:*:*:anna:guess' > wrong; cp right open; chmod 644 open").ok();
    create("anna:hunter2", "").fails(2, ".pgpass");
    create("anna", "passfile=$PWD/open").fails(1, "chmod 600");
    create("anna", "passfile=$PWD/right&sslrootcert=$db/stranger.crt").fails(1, "certificate");
    create("anna", "passfile=$PWD/right&sslmode=disable").fails(1, "no encryption");
    create("anna", "passfile=$PWD/wrong&sslrootcert=$db/authority.crt")
        .fails(1, "password authentication failed");
    assert!(!pool.path("disks").exists());
    create("anna", "passfile=$PWD/right&sslrootcert=$db/authority.crt").ok();
    pool.fill_from_source();
    let shown = pool.sh(&format!(
        "ecfs status mnt; ecfs status mnt --json; cat pool.toml state/*/log /proc/{}/cmdline",
        pool.status()["pid"]
    ));
    assert!(shown.stdout.contains("postgres://anna@") && !shown.ok().contains("hunter2"));
}

#[test]
fn a_restore_does_not_drop_a_checkpoint_that_only_the_database_names() {
    let pool = Scratch::empty();
    let url = pool.database().url();
    pool.sh(&format!(
        "ecfs create pool.toml disks/{{1..3}} --meta '{url}' --mount mnt; echo late > mnt/late
        for disk in disks/*; do cp $disk/root root-${{disk#*/}}; done; ecfs unmount mnt
        for disk in disks/*; do cp root-${{disk#*/}} $disk/root; done"
    ))
    .ok();
    pool.sh(&format!("ecfs meta migrate pool.toml '{url}' --restore"))
        .fails(1, "Mount the pool as usual to keep them");
    pool.sh("ecfs mount pool.toml mnt; grep late mnt/late").ok();
}

#[test]
fn rights_to_the_schema_and_its_tables_are_enough_to_mount() {
    let pool = Scratch::empty();
    let url = pool.database().url();
    pool.sh(&format!(
        "ecfs create pool.toml disks/{{1..3}} --meta '{url}'; sed -i 's|//[^@]*@|//guest@|' pool.toml"
    ))
    .ok();
    pool.database().sh(
        r#"psql -v ON_ERROR_STOP=1 -c "CREATE ROLE guest LOGIN; GRANT USAGE ON SCHEMA $(schema) TO guest;
            GRANT ALL ON ALL TABLES IN SCHEMA $(schema) TO guest""#,
    );
    pool.sh("grep guest pool.toml; ecfs mount pool.toml mnt; echo new > mnt/file; grep new mnt/file").ok();
}
