//! A shared pool's database that forks or goes back, devices that are copied, and a pooler in between.

use rustix::process::Signal;

use crate::database::AS_OTHER;
use crate::harness::{Scratch, eventually};

const EIO: &str = "Input/output error";

/// Mounted on `mnt`, with a file `old` that is in a checkpoint, and of which the scratch directory has a copy.
fn mounted_with_a_file() -> Scratch {
    let pool = Scratch::empty();
    pool.write_random("old", 300_000, 1);
    pool.sh(&format!(
        "ecfs create pool.toml disks/{{1..3}} --meta '{}' --mount mnt; mkdir other; cp old mnt/; ecfs gc mnt",
        pool.database().url()
    ))
    .ok();
    pool
}

/// Writes the pool's file again, with another database.
fn point_at(pool: &Scratch, file: &str, url: &str) {
    let text = std::fs::read_to_string(pool.path("pool.toml")).unwrap();
    let others: Vec<_> = text.lines().filter(|line| !line.starts_with("meta ")).collect();
    std::fs::write(pool.path(file), format!("meta = \"{url}\"\n{}\n", others.join("\n"))).unwrap();
}

/// `mnt` reaches the server through the pooler as `near`, and `other` as `far`.
fn mounted_twice_with_a_standby() -> Scratch {
    let pool = Scratch::empty();
    let database = pool.database();
    database.route_through_pooler(5432, 5432);
    let near = database.url_at(6432, "near");
    pool.sh(&format!("ecfs create pool.toml disks/{{1..3}} --meta '{near}' --mount mnt")).ok();
    database.start_standby();
    point_at(&pool, "far.toml", &database.url_at(6432, "far"));
    pool.write_random("old", 300_000, 1);
    pool.sh(&format!("cp old mnt/; mkdir other; {AS_OTHER} ecfs mount far.toml other; ecfs gc mnt")).ok();
    database.await_standby();
    pool
}

#[test]
fn two_pools_behind_one_pooler_keep_to_their_own_tables() {
    let pool = Scratch::empty();
    pool.database().route_through_pooler(5432, 5432);
    let url = pool.database().url_at(6432, "near");
    pool.sh(&format!(
        "for name in one two; do ecfs create $name.toml disks/$name/{{1..3}} --meta '{url}' --mount $name; done
        fill() {{ for n in {{1..25}}; do echo $1 $n > $1/$1$n; done; ecfs gc $1; }}
        fill one & first=$!; fill two; wait $first
        for name in one two; do
            ecfs unmount $name; ecfs meta migrate $name.toml embedded; ecfs mount $name.toml $name; ecfs check $name
            test $(ls $name | wc -l) = 25; for n in {{1..25}}; do grep -x \"$name $n\" $name/$name$n; done
        done"
    ))
    .ok();
}

#[test]
fn an_open_file_never_becomes_another_when_a_lagging_standby_takes_over() {
    // The second mount has committed nothing that is lost. It has only read it.
    for holder in ["mnt", "other"] {
        let pool = mounted_twice_with_a_standby();
        let database = pool.database();
        database.sh("pg_ctl stop -D standby; rm standby/standby.signal; pg_ctl start -D standby -l standby.log -o '-p 5433'");
        pool.sh("echo line > mnt/log").ok();
        let log = std::fs::File::open(pool.path(holder).join("log")).unwrap();
        database.route_through_pooler(5433, 5433);
        pool.sh(&format!("echo private > {holder}/payroll")).fails(1, EIO);
        assert!(!std::io::read_to_string(log).is_ok_and(|text| text != "line\n"));
        // The mount stays stopped, even if the first server comes back.
        database.route_through_pooler(5432, 5432);
        pool.sh(&format!("mkdir {holder}/new")).fails(1, EIO);
        let state = if holder == "mnt" { "state" } else { "other-state" };
        assert!(pool.sh(&format!("cat {state}/*/log")).ok().contains("has lost changes"));
    }
}

#[test]
fn mounts_follow_a_failover_that_lost_nothing_and_the_former_primary_is_refused() {
    let pool = mounted_twice_with_a_standby();
    let database = pool.database();
    pool.sh("echo last > other/last").ok();
    database.sh("pg_ctl stop -D data; pg_ctl promote -D standby");
    database.route_through_pooler(5433, 5433);
    pool.sh("echo new > other/new; grep new mnt/new; grep last mnt/last; cmp old other/old").ok();
    database.sh("pg_ctl start -D data -l log");
    point_at(&pool, "former.toml", &database.url());
    pool.sh("ecfs unmount other; ecfs gc mnt; ecfs unmount mnt; ecfs mount former.toml mnt")
        .fails(1, "older than");
    pool.sh("ecfs mount pool.toml mnt; grep new mnt/new; cmp old mnt/old").ok();
}

#[test]
fn a_mount_outlasts_the_pause_that_its_pooler_makes_after_a_failover() {
    let pool = mounted_twice_with_a_standby();
    let database = pool.database();
    // One login that fails starts the pause, and only the first mount's route has it.
    database.sh("psql -p 6432 pgbouncer -c 'PAUSE far'; pg_ctl stop -D data; pg_ctl promote -D standby");
    database.sh("! timeout 1 psql -p 6432 near -c 'SELECT 1'");
    database.route_through_pooler(5433, 5433);
    // Longer than the default of 15 seconds, which ends at about the same instant as a lease.
    database.sh("psql -p 6432 pgbouncer -c 'SET server_login_retry = 17' -c 'RESUME far'");
    pool.sh("echo new > other/new; grep new mnt/new; echo more > mnt/more").ok();
}

#[test]
fn a_leader_that_is_left_on_the_former_primary_frees_nothing_and_stops() {
    let pool = mounted_twice_with_a_standby();
    pool.database().sh("pg_ctl promote -D standby");
    pool.database().route_through_pooler(5432, 5433);
    pool.sh("cp old other/new").ok();
    pool.sh("rm mnt/old; ecfs gc mnt").fails(1, "");
    pool.sh("mkdir mnt/more").fails(1, EIO);
    assert!(pool.sh("cat state/*/log").ok().contains("another copy of it has them"));
    pool.sh("cmp old other/old; cmp old other/new").ok();
    // The role of leader is cleared, so that the other mount need not wait for it.
    pool.database().sh(r#"psql -p 5433 -c "UPDATE $(schema).pool SET keeper = NULL""#);
    pool.sh("ecfs scrub other").ok();
}

#[test]
fn a_mount_that_is_left_on_the_former_primary_stops_though_it_writes_no_root() {
    let pool = mounted_twice_with_a_standby();
    pool.database().sh("pg_ctl promote -D standby");
    pool.database().route_through_pooler(5433, 5432);
    pool.sh("cp old mnt/new").ok();
    eventually("it refuses changes", || pool.sh("touch other/old").stderr.contains(EIO));
    assert!(pool.sh("cat other-state/*/log").ok().contains("another copy of it has them"));
    pool.sh("ecfs gc mnt; cmp old mnt/old; cmp old mnt/new").ok();
}

#[test]
fn a_promoted_standby_gets_a_pool_that_was_in_use_only_when_asked_and_keeps_all_that_it_has() {
    let pool = mounted_with_a_file();
    let (database, url) = (pool.database(), pool.database().url_at(5433, "postgres"));
    database.start_standby();
    pool.sh("cp old mnt/recent").ok();
    database.await_standby();
    database.sh("pg_ctl promote -D standby");
    point_at(&pool, "promoted.toml", &url);
    let restore = format!("{AS_OTHER} ecfs meta migrate promoted.toml '{url}' --restore");
    pool.sh(&restore).fails(1, "in use");
    pool.end_daemon(Signal::KILL);
    pool.sh(&format!("{AS_OTHER} ecfs mount promoted.toml other")).fails(1, "URL --restore");
    assert!(pool.sh(&format!("{restore} 2>&1")).ok().contains("all of it was kept"));
    pool.sh("ecfs mount pool.toml mnt").fails(1, "older than");
    pool.sh("ecfs mount promoted.toml mnt; ecfs gc mnt; cmp old mnt/old; cmp old mnt/recent").ok();
}

#[test]
fn a_pool_follows_a_dump_that_is_current_and_refuses_any_other_copy_of_its_database() {
    let pool = mounted_with_a_file();
    let database = pool.database();
    for name in ["early", "moved"] {
        pool.unmount();
        database.sh(&format!("createdb {name}; pg_dump | psql -q {name}"));
        point_at(&pool, &format!("{name}.toml"), &database.url_at(5432, name));
        if name == "early" {
            pool.sh("ecfs mount pool.toml mnt; cp old mnt/recent").ok();
            pool.sh(&format!("{AS_OTHER} ecfs mount early.toml other")).fails(1, "older than");
        }
    }
    pool.sh("ecfs mount moved.toml mnt; cp old mnt/new").ok();
    pool.sh(&format!("{AS_OTHER} ecfs mount pool.toml other")).fails(1, "older than");
    pool.sh("ecfs gc mnt; for name in old recent new; do cmp old mnt/$name; done").ok();
}

#[test]
fn a_copy_of_the_devices_is_refused_and_can_become_a_pool_of_its_own() {
    let pool = mounted_with_a_file();
    pool.sh(r#"ecfs unmount mnt; mkdir backup; cp -a disks backup/; sed "s,$PWD/disks,disks," pool.toml > backup/pool.toml"#).ok();
    let (mount_copy, before) =
        (format!("{AS_OTHER} ecfs mount backup/pool.toml other"), pool.fingerprint("backup/disks/1/root"));
    pool.sh(&mount_copy).fails(1, "a copy of the pool's");
    pool.sh("ecfs meta migrate backup/pool.toml embedded").fails(1, "a copy of the pool's");
    pool.sh("ecfs mount pool.toml mnt; cp old mnt/new").ok();
    pool.sh(&mount_copy).fails(1, "copy of the pool's");
    pool.sh("rm mnt/old; ecfs unmount mnt; mv disks away").ok();
    pool.sh(&mount_copy).fails(1, "an old copy");
    assert_eq!(pool.fingerprint("backup/disks/1/root"), before);
    pool.sh(&format!(
        "mv away disks; ecfs mount pool.toml mnt; {AS_OTHER} ecfs meta migrate backup/pool.toml embedded --restore
        {mount_copy}; cmp old other/old; rm other/old; ecfs gc other; ecfs gc mnt; cmp old mnt/new"
    ))
    .ok();
}

#[test]
fn a_copy_at_the_same_paths_on_another_host_cannot_join_the_mounts() {
    let pool = mounted_with_a_file();
    pool.sh("cp -a disks clone").ok();
    pool.sh_unshared(&format!("mount --bind clone disks; {AS_OTHER} ecfs mount pool.toml other"))
        .fails(1, "a copy of those that the mount on");
    pool.sh("cp old mnt/new; ecfs gc mnt; cmp old mnt/old; cmp old mnt/new").ok();
}

#[test]
fn devices_that_have_moved_or_have_a_second_name_are_no_copy() {
    let pool = mounted_with_a_file();
    pool.sh(&format!(
        "ecfs unmount mnt; mv disks moved; sed -i 's,disks/,moved/,' pool.toml; ecfs mount pool.toml mnt
        mkdir alias; mount --bind moved alias; sed 's,moved/,alias/,' pool.toml > alias.toml
        {AS_OTHER} ecfs mount alias.toml other; cmp old other/old; ecfs unmount other; ecfs unmount mnt
        cp -a moved copy; sed 's,moved/,copy/,' pool.toml > copy.toml"
    ))
    .ok();
    pool.sh("ecfs mount copy.toml mnt").fails(1, "/moved/");
}

#[test]
fn an_upgrade_waits_for_the_last_mount_of_the_first_release() {
    let pool = Scratch::empty();
    let database = pool.database();
    pool.sh(concat!("tar -xJf '", env!("CARGO_MANIFEST_DIR"), "/tests/formats/1/postgres.tar.xz'")).ok();
    database.sh(&format!("psql -qv ON_ERROR_STOP=1 -f '{}'", pool.path("dump.sql").display()));
    let in_schema = |sql: &str| pool.database().in_schema(sql);
    in_schema("DELETE FROM mounts");
    point_at(&pool, "pool.toml", &database.url());
    pool.mount();
    // A mount of the first release joins with this statement.
    in_schema(
        "WITH own AS (INSERT INTO mounts (holder, host) VALUES (1, 'elder') RETURNING epoch)
        INSERT INTO leases (epoch, renewed) SELECT epoch, now() + '1 hour' FROM own",
    );
    pool.sh("ecfs upgrade mnt").fails(1, "\"elder\" runs an earlier release");
    let root_version = || std::fs::read(pool.path("disks/1/root")).unwrap()[8];
    assert_eq!(root_version(), 1);
    in_schema("DELETE FROM mounts WHERE host = 'elder'");
    pool.sh(&format!("mkdir other; {AS_OTHER} ecfs mount pool.toml other")).ok();
    crate::shared::assert_appends_are_kept(&pool, "sleep 0.7; ecfs upgrade mnt");
    pool.sh("echo new > other/new").ok();
    assert_eq!(root_version(), 2);
    pool.sh("grep new mnt/new; ecfs check mnt").ok();
}

#[test]
fn a_pooler_in_session_mode_works_with_few_sessions_or_is_refused_at_the_start() {
    let pool = Scratch::empty();
    let (database, url) = (pool.database(), pool.database().url_at(6432, "near"));
    database.route_through_pooler(5432, 5432);
    let set = |mode: &str, size: u8| {
        database.sh(&format!(
            "psql -p 6432 pgbouncer -c 'SET pool_mode = {mode}' -c 'SET default_pool_size = {size}'"
        ))
    };
    let create = format!("ecfs create pool.toml disks/{{1..3}} --meta '{url}'");
    set("statement", 9);
    pool.sh(&create).fails(1, "statement pooling mode");
    set("session", 3);
    pool.sh(&create).fails(1, "raise default_pool_size");
    set("session", 9);
    pool.mount_twice("disks/{1..3}", &url);
    pool.sh(r#"writers=()
        for top in mnt other; do for n in {1..8}; do
            (mkdir $top/$top$n; for m in {1..15}; do echo $m > $top/$top$n/$m; stat -f $top; done) & writers+=($!)
        done; done
        for writer in "${writers[@]}"; do wait $writer; done
        test $(cat other/*/* | wc -l) = 240; ecfs gc other; ecfs check mnt"#)
        .ok();
}
