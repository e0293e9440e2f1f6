//! What small files cost on a shared pool, in round trips, conflicts and archives, and where their bytes are meanwhile.

use rustix::process::Signal;

use crate::database::AS_OTHER;
use crate::harness::{Scratch, eventually};

/// Both daemons log each round trip and each conflict.
fn mounted_twice_with_traces() -> Scratch {
    let pool = Scratch::empty();
    pool.sh(&format!(
        "ecfs create pool.toml disks/{{1..6}} --scheme 4+2 --meta '{}'; mkdir other
        export ECFS_LOG=ecfs::meta::postgres=trace; ecfs mount pool.toml mnt; {AS_OTHER} ecfs mount pool.toml other",
        pool.database().url()
    ))
    .ok();
    pool
}

fn count_in_logs(pool: &Scratch, words: &str) -> u64 {
    pool.number(&format!("cat state/*/log other-state/*/log | {{ grep -c '{words}' || true; }}"))
}

fn write_files(directory: &str, count: u64) -> String {
    format!("for n in {{1..{count}}}; do printf '%4000s' $n > {directory}/$n; done")
}

#[test]
fn a_small_file_takes_at_most_four_round_trips_and_no_archive_of_its_own() {
    const FILES: u64 = 200;
    let pool = mounted_twice_with_traces();
    pool.sh("mkdir -p mnt/a/b").ok();
    let count = || count_in_logs(&pool, "round trip for fuser");
    let before = count();
    pool.sh(&write_files("mnt/a/b", FILES)).ok();
    let trips = count() - before;
    assert!((2 * FILES - FILES / 10..=4 * FILES).contains(&trips), "{trips}");
    assert_eq!(pool.sh("cat other/a/b/{1,200}").ok().split_whitespace().collect::<Vec<_>>(), ["1", "200"]);
    eventually("the bytes have left the database", || pool.database().rows_of('t') == 0);
    assert!((1..FILES / 10).contains(&pool.database().rows_of('o')));
}

#[test]
fn mounts_that_write_in_separate_directories_do_not_conflict() {
    let pool = mounted_twice_with_traces();
    // A mount's first file makes it lease numbers, which the other has to hear of.
    pool.sh("mkdir mnt/a other/b; for n in x y; do echo | tee mnt/a/$n other/b/$n; done").ok();
    let before = count_in_logs(&pool, "out of date");
    pool.sh(&format!("{{ {}; }} & {}; wait $!", write_files("mnt/a", 200), write_files("other/b", 200))).ok();
    // A staged pack that is closed by one mount may be stored by the other.
    assert!(count_in_logs(&pool, "out of date") - before <= 2);
    let before = count_in_logs(&pool, "out of date");
    pool.sh("mkdir mnt/a/m{1..60} & mkdir other/a/o{1..60}; wait $!; ecfs check other").ok();
    assert!(count_in_logs(&pool, "out of date") > before, "the log does not show conflicts");
}

#[test]
fn eight_writers_on_one_mount_share_their_commits() {
    let pool = Scratch::empty();
    pool.sh(&format!(
        "ecfs create pool.toml disks/{{1..3}} --meta '{}' --mount mnt; mkdir mnt/{{1..8}}",
        pool.database().url()
    ))
    .ok();
    let in_schema = |sql| pool.database().in_schema(sql);
    // The trigger stands for a database that is far away.
    in_schema(
        "CREATE FUNCTION dawdle() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN PERFORM pg_sleep(0.1); RETURN NULL; END';
        CREATE TRIGGER dawdle AFTER INSERT ON changed EXECUTE FUNCTION dawdle()",
    );
    let commits = || in_schema("SELECT max(committed) FROM mounts").trim().parse::<u64>().unwrap();
    let before = commits();
    pool.sh(&format!(
        "for writer in {{1..8}}; do {} & done; wait; test $(cat mnt/*/* | wc -w) = 120",
        write_files("mnt/$writer", 15)
    ))
    .ok();
    // Without sharing, each of the 120 files would take two commits.
    assert!(commits() - before <= 120, "{}", commits() - before);
}

#[test]
fn a_mount_that_commits_alone_heeds_another_mounts_lock_and_rename_at_once() {
    let pool = Scratch::mounted_twice("");
    pool.database().in_schema("CREATE TABLE public.calls (is_group boolean);
        CREATE FUNCTION note() RETURNS trigger LANGUAGE plpgsql
            AS 'BEGIN INSERT INTO public.calls VALUES (current_query() ~ ''[.]commit_group''); RETURN NULL; END';
        CREATE TRIGGER note AFTER INSERT ON changed FOR EACH ROW EXECUTE FUNCTION note()",
    );
    pool.sh(&format!("touch mnt/{{name,lock,busy}}; {}; rm mnt/{{1..50}}", write_files("mnt", 50))).ok();
    let share = pool
        .database()
        .in_schema("SELECT avg(is_group::int) FROM public.calls")
        .trim()
        .parse::<f64>()
        .unwrap();
    assert!(share > 0.0 && share < 0.1, "{share}");
    // The loop keeps the first mount's cache fresh with nothing but its own commits.
    pool.sh(
        "for n in {1..5000}; do [[ -e stop ]] && break; touch mnt/busy; [[ -e mnt/name ]] || true; done &
        trap 'touch stop; wait' EXIT
        for n in {1..10}; do flock mnt/lock true; flock other/lock sh -c '! flock -n mnt/lock true'; done
        mv other/name other/moved; test ! -e mnt/name; test -e mnt/moved",
    )
    .ok();
}

#[test]
fn what_a_killed_mount_had_staged_is_read_and_stored_by_another() {
    let pool = Scratch::mounted_twice("--key-file key");
    let signal = pool.signaller("other");
    pool.sh("echo 'a secret of some length' > other/file").ok();
    signal(Signal::KILL);
    assert_eq!(pool.sh("cat mnt/file; ecfs check mnt > /dev/null").ok(), "a secret of some length\n");
    let in_hex = "6120736563726574";
    assert!(!pool.database().sh("pg_dump").contains(in_hex));
    pool.sh("ecfs unmount mnt").ok();
    assert_eq!(pool.database().rows_of('t'), 0);
    pool.database().sh("pg_ctl stop -D data -m immediate");
    pool.sh("ecfs meta migrate pool.toml embedded --restore; rm -r disks/{1,2}; ecfs mount pool.toml mnt; grep secret mnt/file; ecfs check mnt").ok();
}

#[test]
fn staged_bytes_that_the_database_has_damaged_are_not_read_and_cost_no_other_file() {
    let pool = Scratch::empty();
    pool.sh(&format!("ecfs create pool.toml disks/{{1..3}} --meta '{}' --mount mnt", pool.database().url()))
        .ok();
    // The trigger stands for a disk that changes a byte.
    pool.database().sh(
        r#"psql -v ON_ERROR_STOP=1 -c "CREATE FUNCTION damage() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN
            IF position(''doomed''::bytea IN NEW.value) > 0 THEN NEW.value := set_byte(NEW.value, 3, 0); END IF; RETURN NEW; END';
            CREATE TRIGGER damage BEFORE INSERT ON $(schema).entries FOR EACH ROW EXECUTE FUNCTION damage()""#,
    );
    // The writer stores its own copy of the bytes, so the damage counts only if the writer dies first.
    pool.sh("echo doomed > mnt/b; ecfs unmount mnt; ecfs mount pool.toml mnt; grep doomed mnt/b; rm mnt/b")
        .ok();
    let signal = pool.signaller("mnt");
    pool.sh("echo sound > mnt/a; echo doomed > mnt/b").ok();
    signal(Signal::KILL);
    pool.sh("umount -l mnt; ecfs mount pool.toml mnt; ecfs gc mnt; grep sound mnt/a").ok();
    pool.sh("cat mnt/b").fails(1, "Input/output error");
    assert_ne!(pool.sh("ecfs check mnt").code, 0);
    // The damaged row goes through a checkpoint into the embedded engine, and back.
    for engine in ["embedded".into(), pool.database().url()] {
        pool.sh(&format!("ecfs unmount mnt; ecfs meta migrate pool.toml '{engine}'; ecfs mount pool.toml mnt; grep sound mnt/a")).ok();
        pool.sh("cat mnt/b").fails(1, "Input/output error");
    }
    pool.sh("rm mnt/b; ecfs gc mnt; ecfs check mnt; grep sound mnt/a").ok();
    assert_eq!(pool.database().rows_of('t'), 0);
}
