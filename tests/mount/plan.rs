//! `ecfs plan`: its table, its agreement with a real pool, and what it refuses.

use crate::harness::Scratch;

const UNEQUAL_DISKS: &str = "for size in 24 40 64 72 96 700; do mkdir -p disks/$size; mount -t tmpfs -o size=${size}M tmpfs disks/$size; done";

#[test]
fn the_planned_space_and_scheme_are_those_of_a_real_pool_on_unequal_disks() {
    for flags in ["", "--scheme 2+1", "--scheme 3+2", "--scheme 2+2 --elastic", "--scheme 9+1 --elastic"] {
        let pool = Scratch::empty();
        pool.sh(&format!("{UNEQUAL_DISKS}; ecfs create pool.toml disks/* {flags}")).ok();
        let (plan, status) =
            (pool.report(&format!("plan 24M 40M 64M 72M 96M 700M {flags}"), 0), pool.status());
        let mut rows = plan["schemes"].as_array().unwrap().clone();
        rows.retain(|row| row["default"] == flags.is_empty());
        let [row] = &rows[..] else { panic!("{flags}: {plan}") };
        assert_eq!(row["scheme"], status["scheme"], "{flags}");
        assert_eq!(row["usable_bytes"].as_u64().unwrap(), status["total_bytes"].as_u64().unwrap(), "{flags}");
        assert_eq!(row["elastic"], flags.is_empty() || flags.contains("--elastic"));
    }
}

#[test]
fn a_directory_stands_for_its_disk_which_counts_once() {
    let scratch = Scratch::empty();
    scratch.sh(&format!("{UNEQUAL_DISKS}; mkdir disks/24/x disks/40/1GB; touch file")).ok();
    assert_eq!(
        scratch.report("plan disks/24/x disks/{24,40/1GB,64} 2x1G", 0),
        scratch.report("plan 24M 40M 64M 1G 1G", 0)
    );
    scratch.sh("ecfs plan disks/24 disks/24/x").fails(2, "is on a disk that has been counted already");
    for neither in ["file", "disks/xfs"] {
        scratch
            .sh(&format!("ecfs plan 4TB {neither}"))
            .fails(2, "it is not a directory, and a disk's size is");
    }
    scratch.sh("ecfs plan 4TB /proc").fails(2, "its filesystem has 0 bytes");
}

#[test]
fn the_table_compares_schemes_and_states_its_model() {
    let scratch = Scratch::empty();
    let table = scratch.sh("ecfs plan 4TB 4TB 6x8TB").ok();
    let row = |scheme| table.lines().find(|line| line.trim_start().starts_with(scheme)).unwrap();
    assert!(table.starts_with("8 disks, 56.0 TB in all"), "{table}");
    // A strict scheme on all eight disks fills each no further than the smallest.
    assert!(row("6+2  ").contains("24.0 TB") && row("6+2  ").contains("once replaced"), "{table}");
    assert!(row("6+2 elastic").contains("39.9 TB") && table.contains("\nElastic: "), "{table}");
    assert!(
        row("6+2 elastic").ends_with("what create chooses") && table.matches("<-").count() == 1,
        "{table}"
    );
    assert!(row("1+1").contains("at once") && table.contains("\nModel: "), "{table}");
    let only_elastic = scratch.report("plan 4TB 4TB 6x8TB --elastic", 0);
    let kinds = only_elastic["schemes"].as_array().unwrap().iter().map(|row| row["elastic"] == true);
    assert_eq!(Vec::from_iter(kinds), [true; 4]);
}

#[test]
fn each_option_moves_the_chance_of_loss_the_right_way() {
    let scratch = Scratch::empty();
    let chance = |options: &str| {
        let plan = scratch.report(&format!("plan 6x8TB --scheme 4+2 {options}"), 0);
        plan["schemes"][0]["yearly_chance_of_loss"].as_f64().unwrap()
    };
    let usual = chance("");
    assert!((chance("--failure-rate 4%") / usual - 8.0).abs() < 0.001);
    for safer in ["--rebuild-speed 200MB/s", "--replace-after 0s", "--full 10%"] {
        assert!((f64::MIN_POSITIVE..usual).contains(&chance(safer)), "{safer}");
    }
}

#[test]
fn the_most_extreme_options_still_give_a_valid_chance_of_loss() {
    let scratch = Scratch::empty();
    let worst = "plan 1000x1PB --scheme 10+4 --failure-rate 100% --rebuild-speed 1kB --replace-after 1year";
    assert_eq!(scratch.report(worst, 0)["schemes"][0]["yearly_chance_of_loss"], 1.0);
    let elastic = scratch.report(&format!("{worst} --elastic"), 0);
    assert_eq!(elastic["schemes"][0]["yearly_chance_of_loss"], 1.0);
    scratch.sh(&format!("ecfs {worst}")).fails(0, "rebuilds would often wait for each other");
    let best =
        "ecfs plan 1MB 40x1GB --scheme 20+20 --failure-rate 0.001% --rebuild-speed 1TB --replace-after 0s";
    assert!(scratch.sh(best).ok().contains("under 1 in 1e300"));
}

#[test]
fn bad_input_is_refused_with_what_is_allowed() {
    let scratch = Scratch::empty();
    let refuses = |prefix: &str, values: &[&str], words| {
        values.iter().for_each(|value| scratch.sh(&format!("ecfs plan {prefix}{value}")).fails(2, words));
    };
    refuses("", &["4TB", "600x4TB 600x4TB"], "a pool has from 2 to");
    refuses(
        "4TB -- ",
        &["0", "4", "-4TB", "NaN", "2PB", "99999999999999999999TB", "6x", "''"],
        "a disk's size is",
    );
    refuses("4TB -- ", &["0x4TB", "-1x4TB", "x4TB", "99999999999999999999x4TB"], "a count of disks is");
    for option in ["6x4TB --failure-rate=", "6x4TB --full="] {
        refuses(option, &["0%", "-1%", "NaN%", "inf%", "101%", "0.02"], "a percentage is");
    }
    refuses("6x4TB --rebuild-speed=", &["0", "100", "-1MB", "NaN", "9EB"], "a speed is");
    refuses("6x4TB --replace-after=", &["3", "-1day", "NaN", "2years", "99999999999999999999s"], "a time is");
    refuses("6x4TB --scheme ", &["5+2"], "scheme 5+2 needs 7 disks, and 6 were given");
    refuses("6x4TB --elastic --scheme ", &["1+6"], "needs 7 disks, and 6 were given");
    refuses("6x4TB --scheme ", &["2+1x2", "2+1x2 --elastic"], "is duplicated");
    refuses("6x4TB --scheme ", &["4+0"], "a scheme is DATA+PARITY");
}
