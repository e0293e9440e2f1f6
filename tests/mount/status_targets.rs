//! `status` finds a pool by its name or by any path in it, and with no argument shows all that are mounted.

use serde_json::Value;

use crate::harness::Scratch;

/// Mounts a pool for each name, where no other test's mounts can be seen, and runs `script`.
fn with_pools(names: &str, script: &str) -> Scratch {
    let scratch = Scratch::empty();
    scratch
        .sh_unshared(&format!(
            r#"mkdir disks; mount -t tmpfs -o size=400m none disks
               findmnt -rno TARGET -t fuse.ecfs | while read -r other; do umount -cil "$other"; done || true
               trap 'for name in {names}; do umount -il on-$name; done' EXIT
               keep() {{ local file=$1 code=0; shift; ecfs status "$@" > $file 2>&1 || code=$?; echo $code > $file.code; }}
               pid_of() {{ ecfs status $1 --json | sed -n 's/.*"pid": \([0-9]*\).*/\1/p'; }}
               keep none
               for name in {names}; do ecfs create $name.toml disks/$name-{{1..3}} --scheme 2+1 --mount on-$name; done
               {script}"#
        ))
        .ok();
    scratch
}

/// The exit code and the output of the `status` that was run as `keep NAME`.
fn kept(scratch: &Scratch, name: &str) -> (u64, String) {
    (scratch.number(&format!("cat {name}.code")), std::fs::read_to_string(scratch.path(name)).unwrap())
}

#[test]
fn with_no_argument_every_pool_is_shown_once_whichever_daemons_hang_or_have_died() {
    let scratch = with_pools(
        "hung dead well ill",
        "mkdir bound; mount --bind on-well bound; keep healthy; umount -i bound
         head -c 3M /dev/urandom > on-ill/file; ecfs gc on-ill; rm -r disks/ill-3; keep degraded --json
         hung=$(pid_of hung); kill -KILL $(pid_of dead); kill -STOP $hung; keep mixed --json; kill -CONT $hung
         rm -r disks/ill-2; keep damaged",
    );
    let (code, text) = kept(&scratch, "none");
    assert!(code == 1 && text.contains("no pool is mounted"), "{text}");
    let (code, text) = kept(&scratch, "healthy");
    assert_eq!((code, text.matches("healthy: any 1 device can fail").count()), (0, 4), "{text}");
    assert_eq!(kept(&scratch, "degraded").0, 3);

    let (code, text) = kept(&scratch, "mixed");
    let all: Value = serde_json::from_str(&text).unwrap();
    assert_eq!([0, 1].map(|n| &all["pools"][n]["health"]), ["healthy", "degraded"]);
    assert_eq!((code, all["pools"][0]["daemon_version"].as_str()), (1, Some(env!("CARGO_PKG_VERSION"))));
    for (failure, words) in ["has not answered", "has died"].into_iter().enumerate() {
        assert!(all["failures"][failure]["error"].as_str().unwrap().contains(words), "{text}");
    }
    let (code, text) = kept(&scratch, "damaged");
    assert!(code == 4 && text.contains("on-dead ==\nunknown: the daemon of"), "{text}");
}

#[test]
fn a_pool_is_found_by_its_name_or_any_path_in_it_but_a_pool_file_there_means_its_own_pool() {
    let scratch = with_pools(
        "one two",
        r#"mkdir -p on-one/a/b bound one; echo text > on-one/a/file; ln -s on-one/a/b link; mount --bind on-one/a bound
           cp two.toml on-one/second; sed -i "s|\"disks/|\"$PWD/disks/|g" on-one/second; echo mistake > on-one/bad.toml
           for target in one on-one/a/b on-one/a/file link bound bound/b two on-one/second; do
               ecfs status $target --json | sed -n 's/^  "name": "\(.*\)",/\1/p'
           done > names
           (cd on-one/a; ecfs status .); umount -i bound
           keep bad on-one/bad.toml; keep unknown three
           sed -i 's/^name = .*/name = "one"/' two.toml; keep ambiguous one"#,
    );
    assert_eq!(scratch.sh("xargs < names").ok(), "one one one one one one two two\n");
    for (name, words) in
        [("bad", "pool file"), ("unknown", "no mounted pool has"), ("ambiguous", "several pools")]
    {
        let (code, text) = kept(&scratch, name);
        assert!(code == 1 && text.contains(words), "{text}");
    }
}
