//! Rollbacks and clones on a mounted pool, whose kernel has the files cached.

use crate::harness::{MIB, Scratch};

const FILL: &str = "ecfs volume create mnt/v; cd mnt/v; mkdir -p d/e; head -c 3M /dev/urandom > d/large; ln d/large link
                    for file in {1..100}; do echo $file > d/e/$file; done; setfattr -n user.a -v b d/e/1; ln -s d symlink
                    ecfs snapshot create . good";
const SPOIL: &str = "cd mnt/v; printf XX | dd of=d/e/10 conv=notrunc status=none; rm d/e/2?; mv d/e/3 moved; truncate -s 1 link
                     chmod 700 d/e; mkdir -p d/new/er; echo new > d/new/er/file; setfattr -x user.a d/e/1";

#[test]
fn a_rollback_shows_at_once_and_keeps_newer_snapshots_and_what_it_replaced() {
    let pool = Scratch::mounted();
    pool.sh(FILL).ok();
    let good = pool.describe("mnt/v");
    pool.sh(&format!("{SPOIL}; ecfs snapshot create . newer; echo last > last; test ! -e d/e/20")).ok();
    let spoilt = pool.describe("mnt/v");
    pool.sh("ecfs snapshot rollback mnt/v good --dry-run | grep -x 'R d/e/3 -> moved'; test -e mnt/v/moved")
        .ok();
    let through_open_files = pool.python(
        "
        changed, new = open('v/d/e/10', 'rb', 0), open('v/last', 'rb', 0)
        mapped = mmap.mmap(changed.fileno(), 3, prot=mmap.PROT_READ)
        before = mapped[:2]
        subprocess.run('ecfs snapshot rollback v good >&2', shell=True, check=True)
        print(before, mapped[:2], changed.read(), new.read())",
    );
    assert_eq!(through_open_files, "b'XX' b'10' b'10\\n' b'last\\n'\n");
    assert_eq!(
        (pool.describe("mnt/v"), pool.sh("ecfs snapshot diff mnt/v good").ok()),
        (good, String::new())
    );
    pool.sh("test -e mnt/v/.snapshots/newer/moved; ecfs snapshot rollback mnt/v $(ls mnt/v/.snapshots | grep before); ecfs check mnt").ok();
    assert_eq!(pool.describe("mnt/v"), spoilt);
}

#[test]
fn some_paths_roll_back_and_a_clone_shares_its_data() {
    let pool = Scratch::mounted();
    pool.sh(FILL).ok();
    let (good, part) = (pool.describe("mnt/v"), pool.describe("mnt/v/d/e"));
    pool.sh(SPOIL).ok();
    let spoilt = pool.describe("mnt/v");
    for (paths, words) in
        [("d/e d/new", "not in that snapshot"), ("../v", "not a path below"), ("''", "error")]
    {
        let refusal = pool.sh(&format!("ecfs snapshot rollback mnt/v good {paths}"));
        assert!(refusal.code != 0 && refusal.stderr.contains(words), "{}", refusal.stderr);
        assert_eq!(pool.describe("mnt/v"), spoilt);
    }
    pool.sh("ecfs snapshot rollback mnt/v good $PWD/mnt/v/d/e/; test -e mnt/v/moved -a -e mnt/v/d/new/er/file; ecfs gc mnt").ok();
    assert_eq!(pool.describe("mnt/v/d/e"), part);

    let before = pool.raw_bytes();
    pool.sh("ecfs snapshot clone mnt/v good mnt/v/d").fails(1, "not empty");
    pool.sh("ecfs snapshot clone mnt/v none mnt/clone").fails(1, "no snapshot");
    pool.sh("test ! -e mnt/clone; ecfs snapshot clone mnt/v good mnt/clone; ecfs gc mnt").ok();
    assert!(pool.raw_bytes() < before + MIB);
    assert_eq!(pool.describe("mnt/clone"), good);
    pool.sh("echo more >> mnt/clone/link; ecfs volume delete mnt/v -r; cmp mnt/clone/link mnt/clone/d/large; ecfs check mnt").ok();
}

#[test]
fn programs_that_write_during_a_rollback_wait_and_do_not_fail() {
    let pool = Scratch::mounted();
    pool.sh(&format!(
        "({FILL}); (while test ! -e stop; do echo x > mnt/v/d/e/1; done) & writer=$!
         for round in {{1..5}}; do ecfs snapshot rollback mnt/v good; ecfs snapshot rollback mnt/v good d; done
         touch stop; wait $writer; ecfs check mnt"
    ))
    .ok();
}

#[test]
fn a_volume_below_a_renamed_directory_is_rolled_back_and_is_not_said_to_stay() {
    let pool = Scratch::mounted();
    pool.sh("mkdir mnt/old; ecfs volume create mnt/old/inner; echo first > mnt/old/inner/file
             ecfs snapshot create mnt one; mv mnt/old mnt/new; echo second > mnt/new/inner/file")
        .ok();
    let forecast = pool.sh("ecfs snapshot rollback mnt one --dry-run --json").ok();
    let forecast: serde_json::Value = serde_json::from_str(&forecast).unwrap();
    assert_eq!(forecast["left_alone"], serde_json::json!([]), "{forecast:#}");
    assert_eq!(pool.sh("ecfs snapshot rollback mnt one >&2; cat mnt/old/inner/file").ok(), "first\n");
}

#[test]
fn a_rollback_and_its_dry_run_name_the_volumes_that_stay_as_they_are() {
    let pool = Scratch::mounted();
    pool.sh("cd mnt; ecfs volume create out; mkdir d; echo old | tee out/f d/f > f; ecfs snapshot create . s
             ecfs volume set out --pool-snapshots no; mkdir above; ecfs volume create above/new; echo new | tee out/f d/f f > above/new/f")
        .ok();
    let stay = "Volume \"above/new\" stays as it is.\nVolume \"out\" stays as it is.\n";
    assert_eq!(
        pool.sh("ecfs snapshot rollback mnt s --dry-run").ok(),
        format!("This would undo:\nM d/f\nM f\n{stay}Nothing was changed.\n")
    );
    pool.sh("ecfs snapshot rollback mnt s out/f").fails(1, "--pool-snapshots yes");
    let contents = "cd mnt; cat d/f f out/f above/new/f | xargs";
    assert_eq!(
        pool.sh(&format!("(cd mnt/d; ecfs snapshot rollback .. s . >&2); {contents}")).ok(),
        "old new new new\n"
    );
    assert!(pool.sh("ecfs snapshot rollback mnt s").ok().contains(stay));
    assert_eq!(pool.sh(contents).ok(), "old old new new\n");
    pool.sh("ln -s out mnt/link; ecfs volume delete mnt/link/").fails(1, "symlink");
}
