//! `policy import`: the policies of a swift.conf.

use serde_json::{Value, json};

use crate::harness::Scratch;

const SAMPLE: &str = include_str!("swift.conf");

fn with_sample() -> Scratch {
    let pool = Scratch::mounted();
    std::fs::write(pool.path("swift.conf"), SAMPLE).unwrap();
    pool
}

/// The settings of every policy but the one that the pool was made with.
fn imported(pool: &Scratch) -> Value {
    let listed = pool.report("policy list pool.toml", 0);
    let facts = |policy: &Value| {
        json!(["name", "type", "scheme", "segment_size", "deprecated"].map(|key| &policy[key]))
    };
    listed.as_array().unwrap()[1..].iter().map(facts).collect()
}

#[test]
fn each_section_is_mapped_or_the_reason_is_given_and_the_policies_hold_data() {
    let pool = with_sample();
    let said = pool.sh("ecfs policy import mnt swift.conf").ok();
    for words in [
        "[storage-policy:0] added policy \"Policy-0\"",
        "taken as 3 copies",
        "aliases is left out",
        "default is left out",
        "ec_type isa_l_rs_cauchy is taken as rs_cauchy",
        "[storage-policy:5] could not be mapped: \"deepfreeze10-4\": scheme 10+4 needs 14 devices",
        "[storage-policy:6] could not be mapped: ecfs has no code like ec_type \"libphazr\"",
        "Mapped 5 of 7 policies",
    ] {
        assert!(said.contains(words), "{words}: {said}");
    }
    let expected = json!([
        ["Policy-0", "rs_vand", "1+2", 1048576, false],
        ["silver", "rs_vand", "1+2", 1048576, true],
        ["ec42", "rs_vand", "4+2", 1048576, false],
        ["two-regions", "rs_cauchy", "2+1x2", 524288, false],
        ["xor", "flat_xor_hd_3", "3+3", 1048576, false],
    ]);
    assert_eq!(imported(&pool), expected);

    let names = ["Policy-0", "ec42", "two-regions", "xor"];
    for name in names {
        pool.sh(&format!("mkdir mnt/{name}; ecfs policy set mnt/{name} {name}")).ok();
        pool.copy_source_to(name);
    }
    pool.unmount();
    for name in names {
        assert_eq!(pool.stored_under(&format!("{name}/large")), name);
        pool.extract_without(name, &[2, 5]);
    }
}

#[test]
fn a_second_import_adds_what_fits_now_and_alters_nothing() {
    let pool = with_sample();
    pool.sh("ecfs unmount mnt; ecfs policy import pool.toml swift.conf --replicas 2").ok();
    let first = imported(&pool);
    assert_eq!(first[0][2], "1+1");
    let said = pool
        .sh("sed -i 's/data_fragments = 10/data_fragments = 2/' swift.conf; ecfs policy import pool.toml swift.conf")
        .ok();
    for words in ["never altered", "is already policy \"ec42\"", "added policy \"deepfreeze10-4\""] {
        assert!(said.contains(words), "{words}: {said}");
    }
    assert_eq!(imported(&pool).as_array().unwrap().split_last().unwrap().1, first.as_array().unwrap());
}

#[test]
fn a_file_from_windows_gives_the_same_policies() {
    let pool = with_sample();
    let windows = format!("\u{feff}{}", SAMPLE.replace('\n', "\r\n"));
    std::fs::write(
        pool.path("windows.conf"),
        windows.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>(),
    )
    .unwrap();
    let first = pool.sh("ecfs policy import mnt windows.conf").ok();
    assert_eq!(pool.sh("ecfs policy import mnt swift.conf").ok(), first.replace("] added ", "] is already "));
}

#[test]
fn a_file_that_gives_no_policy_fails_with_the_reason() {
    let pool = with_sample();
    pool.sh("ecfs policy import mnt absent.conf").fails(1, "absent.conf");
    for (edit, words) in [
        ("head -n 5", "no [storage-policy:N] section"),
        ("sed 1d", "line 2 comes before any [section]"),
        ("sed 's/name = xor/name xor/'", "line 36"),
        ("sed -n '/policy:5/,$p'", "no policy could be mapped"),
    ] {
        pool.sh(&format!("{edit} swift.conf > edited.conf; ecfs policy import mnt edited.conf"))
            .fails(1, words);
    }
    assert_eq!(imported(&pool), json!([]));
}
