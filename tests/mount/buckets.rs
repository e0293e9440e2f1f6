//! Pools on buckets of s3s-fs and of moto, on loopback in a namespace of the test's own.

use rustix::process::{Pid, Signal};

use crate::harness::eventually;
use crate::network::Network;

const SERVER: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/target/tools/bin/s3s-fs");
const MOTO: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/target/tools/moto/bin/python");
const KEYS: &str = "AWS_ACCESS_KEY_ID=id AWS_SECRET_ACCESS_KEY=secret";

/// Buckets `one` to `four` are in `disks/` behind port 9000. The file `keys` opens them.
pub fn with_server(network: Network) -> Network {
    network
        .pool
        .sh(&format!("mkdir -p disks/{{one,two,three,four}}; umask 077; printf '%s\\n' {KEYS} > keys"))
        .ok();
    network.start_server(
        9000,
        &format!("'{SERVER}' --host 127.0.0.1 --port 9000 --access-key id --secret-key secret disks"),
    );
    network
}

/// The locations of these buckets, as words for the shell.
pub fn at(buckets: &str, port: u16) -> String {
    format!("s3://{buckets}/my/pool\"?endpoint=http://127.0.0.1:{port}&credentials=$PWD/keys\"")
}

/// A filled and mounted 2+1 pool.
fn three_buckets(port: u16, network: Network) -> Network {
    network.pool.sh(&format!("ecfs create pool.toml {} --mount mnt", at("{one,two,three}", port))).ok();
    network.pool.fill_from_source();
    network
}

#[test]
fn a_pool_of_buckets_heals_frees_space_and_outlasts_the_loss_of_one() {
    let network = three_buckets(9000, with_server(Network::new(0)));
    let pool = &network.pool;
    pool.sh("ecfs gc mnt; dd if=/dev/zero of=$(ls -S disks/one/my/pool/objects-0/*/* | sed 1q) count=1 conv=notrunc").ok();
    assert!(pool.sh("ecfs scrub mnt").ok().contains("device 0: objects-0/"));
    pool.sh(&format!(
        "ecfs device replace mnt s3://two/my/pool {}; ecfs repair mnt; ecfs unmount mnt
        rm -r state pool.toml; ecfs import pool.toml {}",
        at("four", 9000),
        at("{one,three,four}", 9000)
    ))
    .ok();
    assert_eq!(pool.sh("find disks/two -type f; find disks -path '*/holders/*'").ok(), "");
    pool.sh("mv disks/three away; ecfs mount pool.toml mnt; diff -r source mnt; mv away disks/three").ok();
    pool.wait_until_healthy();

    pool.sh("rm -r mnt/*; ecfs gc mnt; ecfs unmount mnt").ok();
    let objects = pool.status()["objects"].as_u64().unwrap();
    assert_eq!(pool.sh("find disks -size +100k").ok(), "");
    for suffix in ["data", "durable"] {
        assert_eq!(pool.number(&format!("find disks/*/ -name '*.{suffix}' | wc -l")), 3 * objects);
    }
}

#[test]
fn a_journal_of_more_than_a_page_of_keys_is_replayed_whole() {
    let network = with_server(Network::new(0));
    let pool = &network.pool;
    pool.sh(&format!("ecfs create pool.toml local {} --mount mnt", at("one", 9000))).ok();
    pool.python(
        "
        log = os.open('log', os.O_WRONLY | os.O_CREAT)
        for number in range(1, 1101):
            os.write(log, b'%d\\n' % number)
            os.fsync(log)",
    );
    pool.end_daemon(Signal::KILL);
    assert!(pool.number("find disks/one -path '*/journal/*' -type f | wc -l") > 1000);
    pool.sh("rm -r local; ecfs mount pool.toml mnt; seq 1100 | cmp - mnt/log").ok();
}

#[test]
fn a_second_writer_is_refused_and_one_that_slept_through_a_takeover_changes_nothing() {
    let network = three_buckets(9000, with_server(Network::new(0)));
    let pool = &network.pool;
    let as_other = |script: &str| pool.sh(&format!("export ECFS_STATE_DIR=$PWD/other-state; {script}"));
    as_other("mkdir other; cp pool.toml other.toml; ecfs mount other.toml other").fails(1, "in use");
    let first = Pid::from_raw(pool.status()["pid"].as_i64().unwrap() as i32).unwrap();
    pool.sh("sync mnt; rm mnt/large; echo stale > mnt/stale").ok();
    rustix::process::kill_process(first, Signal::STOP).unwrap();
    as_other("ecfs mount other.toml other").fails(1, "ECFS_TAKE_OVER=1");
    let take_over = || as_other("ECFS_TAKE_OVER=1 ecfs mount other.toml other").code == 0;
    eventually("the other has taken over", take_over);
    let seen =
        as_other("echo new > other/new; find other -type f -exec md5sum {} +; ecfs unmount other").ok();
    let files = "disks/*/ -type f -not -path '*/holders/*'";
    let before = pool.fingerprint(files);
    rustix::process::kill_process(first, Signal::CONT).unwrap();
    assert_ne!(pool.sh("echo more >> mnt/stale; sync mnt/stale").code, 0);
    eventually("it knows why", || pool.status()["devices"].to_string().matches("later writer").count() == 3);
    assert_eq!(pool.status()["taken_over"], true);
    pool.end_daemon(Signal::KILL);
    assert_eq!(pool.fingerprint(files), before);

    // An old root record lands late, as if its request had been on its way all this time.
    pool.sh("for top in disks/{one,two,three}/my/pool; do echo old > $top/root/2-999; done").ok();
    eventually("it is mounted again", || as_other("ecfs mount other.toml other").code == 0);
    assert_eq!(as_other("find other -type f -exec md5sum {} +; ecfs unmount other").ok(), seen);
}

#[test]
fn throttling_is_waited_out() {
    let network = with_server(Network::new(0));
    network.start_proxy(9001, "127.0.0.1:9000 throttle");
    network.pool.sh("touch trouble").ok();
    let network = three_buckets(9001, network);
    network.pool.remount();
    network.pool.verify_against_source();
    assert_eq!(network.pool.status()["health"], "healthy");
    assert!(network.pool.number("wc -l < troubled") > 50);
}

#[test]
fn a_pool_may_mix_a_directory_a_node_and_a_bucket_that_fills() {
    let network = with_server(Network::with_nodes(1, 1));
    let pool = &network.pool;
    let environment =
        "export MINE_ACCESS_KEY_ID=id MINE_SECRET_ACCESS_KEY=secret MINE_ENDPOINT_URL=http://127.0.0.1:9000";
    let devices = "local ecfs://198.18.0.1:7300/d1 's3://one?environment=MINE&capacity=20M'";
    pool.sh(&format!(
        "{environment}; ecfs create pool.toml {devices} --scheme 2+1 --secret-file secret --mount mnt"
    ))
    .ok();
    pool.fill_from_source();
    pool.sh("head -c 60M /dev/urandom > mnt/filler").fails(1, "No space left");
    assert!(pool.number("du -sb disks/one | cut -f1") < 21 << 20);
    pool.sh(
        "rm mnt/filler; ecfs gc mnt; head -c 9M /dev/urandom | tee source/more > mnt/more; ecfs unmount mnt",
    )
    .ok();
    for away in ["local", "disks/1/d1", "disks/one"] {
        pool.sh(&format!(
            "{environment}; mv {away} away; rm -r state; ecfs mount pool.toml mnt -o ro; diff -r source mnt
            ecfs unmount mnt; mv away {away}"
        ))
        .ok();
    }
}

#[test]
fn a_bucket_that_cannot_be_used_says_why_and_is_left_as_it_was() {
    let network = with_server(Network::new(0));
    let pool = &network.pool;
    let create = |before: &str, bucket: &str| {
        pool.sh(&format!("unset ${{!AWS_@}}; {before} ecfs create pool.toml local {bucket}"))
    };
    let local_server = "'s3://one/p?endpoint=http://127.0.0.1:9000'";
    create("", local_server).fails(1, "AWS_ACCESS_KEY_ID");
    create(KEYS, "s3://one/p").fails(1, "?endpoint=");
    create(&format!("{KEYS}x"), local_server).fails(1, "SignatureDoesNotMatch");
    create("", &at("absent", 9000)).fails(1, "no such bucket");
    create("mkdir -p disks/two/my/pool; touch disks/two/my/pool/mine;", &at("two", 9000))
        .fails(1, "not empty");
    create(
        "mkdir -p disks/three/my/pool/holders; touch disks/three/my/pool/holders/mine;",
        &at("three", 9000),
    )
    .fails(1, "not empty");
    create(KEYS, "s3://one/p{,/below}'?endpoint=http://127.0.0.1:9000'").fails(1, "is inside");
    assert_eq!(pool.sh("find disks/*/ -type f -printf '%f '").ok(), "mine mine ");
    create(&format!("{KEYS} AWS_ENDPOINT_URL=http://127.0.0.1:9000"), "s3://one/p").ok();
    assert_eq!(pool.sh("grep -r secret pool.toml disks/one").code, 1);
}

#[test]
fn a_bad_block_in_a_bucket_costs_only_its_own_bytes_and_leaves_nothing_behind() {
    let network = with_server(Network::new(0));
    let pool = &network.pool;
    pool.write_random("source", 3_000_000, 1);
    pool.sh(&format!(
        "ecfs create pool.toml {} --mount mnt; dd if=source of=mnt/large bs=3M status=none; ecfs unmount mnt
         large() {{ find disks/$1 -name '*.data' -size +1000k; }}
         for damage in one:9 one:900000 two:9; do
             printf damage | dd of=$(large ${{damage%:*}}) seek=${{damage#*:}} bs=1 conv=notrunc status=none
         done
         ecfs device replace pool.toml s3://two/my/pool {}",
        at("{one,two,three}", 9000),
        at("four", 9000)
    ))
    .ok();
    assert_eq!(pool.report("scrub pool.toml", 4)["devices"].as_array().unwrap().len(), 3);
    pool.sh("rm -r state").ok();
    assert_eq!(pool.report("repair pool.toml", 4)["repaired_objects"], 0);
    pool.sh("mv disks/three away; ecfs mount pool.toml mnt -o ro; cmp -i 1M source mnt/large").ok();
    pool.sh("ecfs unmount mnt; mv away disks/three; ecfs mount pool.toml mnt; rm mnt/large; ecfs gc mnt; ecfs repair mnt").ok();
    assert_eq!(pool.sh("find disks -size +1000k").ok(), "");
}

#[test]
fn a_link_of_two_megabits_carries_an_object_that_takes_many_timeouts() {
    let network = with_server(Network::new(0));
    let pool = &network.pool;
    // The buffers of a real link grow only with its speed, unlike those of loopback.
    pool.sh("for way in r w; do echo 4096 65536 65536 > /proc/sys/net/ipv4/tcp_${way}mem; done").ok();
    network.start_proxy(9001, "127.0.0.1:9000 narrow");
    pool.write_random("source", 4 << 20, 1);
    pool.sh(&format!(
        "ecfs create pool.toml local {}'&timeout=4s'; ecfs mount pool.toml mnt --foreground 2> log > /dev/null &
         until mountpoint -q mnt; do sleep 0.1; done
         touch mnt/old trouble; SECONDS=0
         dd if=source of=mnt/large bs=4M conv=fsync status=none & sleep 3
         rm mnt/old; ls mnt; wait $!; ((SECONDS > 12)); ecfs unmount mnt",
        at("one", 9001)
    ))
    .ok();
    assert_eq!(pool.sh("grep -i 'out of service' log || true").ok(), "");
    pool.sh("rm -r local state; ecfs mount pool.toml mnt -o ro; cmp source mnt/large").ok();
}

#[test]
fn at_a_quota_that_refuses_every_put_a_pool_mounts_and_deleting_makes_room() {
    let network = with_server(Network::new(0));
    let pool = &network.pool;
    network.start_proxy(9001, "127.0.0.1:9000 quota");
    let used = "find disks -type f -printf '%s\\n' | awk '{ sum += $1 } END { print sum }'";
    pool.sh(&format!(
        "ecfs create pool.toml {} --mount mnt; head -c 6M /dev/urandom > mnt/old; ecfs unmount mnt
         {used} > quota; mv quota trouble; ecfs mount pool.toml mnt",
        at("{one,two,three}", 9001)
    ))
    .ok();
    pool.sh("head -c 3M /dev/urandom | dd of=mnt/new conv=fsync").fails(1, "No space left");
    pool.sh("rm mnt/old; rm -f mnt/new").ok();
    eventually("the space is free", || {
        pool.sh("find disks/*/ -ignore_readdir_race -size +1000k").ok().is_empty()
    });
    pool.write_random("source", 3 << 20, 1);
    eventually("there is room", || pool.sh("dd if=source of=mnt/new bs=3M conv=fsync").code == 0);
    pool.remount();
    pool.sh("cmp source mnt/new; test -s troubled").ok();
}

#[test]
fn a_creation_that_the_service_refuses_at_any_point_names_its_answer_and_leaves_nothing() {
    let network = with_server(Network::new(0));
    let pool = &network.pool;
    network.start_proxy(9001, "127.0.0.1:9000 quota");
    // These quotas stop the first marker, a label and the first root.
    for quota in [0, 200, 600] {
        pool.sh(&format!("echo {quota} > trouble; ecfs create pool.toml {}", at("{one,two,three}", 9001)))
            .fails(1, "QuotaExceeded: The bucket has reached its quota");
        assert_eq!(
            pool.sh("find disks/*/ pool.toml state -type f 2>&- || true").ok(),
            "",
            "at {quota} bytes"
        );
    }
}

#[test]
fn idle_pools_send_nothing_between_renewals_with_either_engine() {
    let network = with_server(Network::new(0));
    let pool = &network.pool;
    network.start_proxy(9001, "127.0.0.1:9000 count");
    pool.sh(&format!(
        "mkdir disks/{{five,six}} shared; ecfs create pool.toml {} --mount mnt
         ecfs create shared.toml {} --meta '{}' --mount shared
         echo data | tee mnt/file > shared/file; sync mnt/file shared/file",
        at("{one,two,three}", 9001),
        at("{four,five,six}", 9001),
        pool.database().url()
    ))
    .ok();
    // Longer than the intervals of listings, and of a shared pool's checkpoints.
    let is_quiet = || pool.sh("rm -f troubled; touch trouble; sleep 35; test ! -e troubled").code == 0;
    eventually("no request is sent", is_quiet);
    pool.sh("echo more >> mnt/file; sync mnt/file; test -s troubled").ok();
}

#[test]
fn mounts_of_a_shared_pool_hold_buckets_side_by_side_and_leave_no_marker() {
    let network = with_server(Network::new(0));
    let pool = &network.pool;
    let as_other = "ECFS_STATE_DIR=$PWD/other-state ecfs";
    pool.sh(&format!(
        "ecfs create pool.toml {} --meta '{}' --mount mnt; mkdir other; cp pool.toml other.toml
         {as_other} mount other.toml other; sleep 8
         head -c 3M /dev/urandom | tee source > mnt/first; cp mnt/first other/second; sync other/second
         cmp source mnt/second; ecfs unmount mnt; {as_other} unmount other",
        at("{one,two,three}", 9000),
        pool.database().url()
    ))
    .ok();
    assert_eq!(pool.sh("find disks -path '*/holders/*'").ok(), "");
}

#[test]
fn a_pool_works_on_a_second_server_with_versions_and_with_keys_for_folders() {
    let network = Network::new(0);
    let pool = &network.pool;
    network.start_server(9000, &format!("'{MOTO}' -m moto.server --host 127.0.0.1 --port 9000 2> moto.log"));
    let s3 = |script: &str| {
        let curl = "curl -sSf --noproxy '*' --aws-sigv4 aws:amz:us-east-1:s3 --user id:secret";
        pool.sh(&format!("s3() {{ {curl} -X $1 \"http://127.0.0.1:9000/$2\" \"${{@:3}}\"; }}; {script}")).ok()
    };
    s3(&format!(
        "umask 077; printf '%s\\n' {KEYS} > keys
         for key in one two three one/my/ one/my/pool/ two/my/pool/empty/ two/my/pool/empty/too/; do s3 PUT $key; done
         s3 PUT 'three?versioning=' -H 'content-type: text/xml' \\
             -d '<VersioningConfiguration><Status>Enabled</Status></VersioningConfiguration>'"
    ));
    pool.sh(&format!("ecfs create pool.toml {}", at("{one,absent}", 9000))).fails(1, "no such bucket");
    pool.sh(&format!("ecfs create pool.toml {} --mount mnt", at("{one,two,three}", 9000))).ok();
    pool.fill_from_source();
    pool.sh("sync mnt; mkdir other; cp pool.toml other.toml; ECFS_STATE_DIR=$PWD/other-state ecfs mount other.toml other")
        .fails(1, "in use");
    pool.end_daemon(Signal::KILL);
    pool.mount();
    pool.verify_against_source();
    s3("ecfs gc mnt; lost=two/$(s3 GET 'two?list-type=2' | grep -oP '(?<=<Key>)[^<]*[.]data' | sed -n '1s/#/%23/p')
        s3 DELETE $lost; ecfs repair mnt; s3 GET $lost -o /dev/null");
    pool.sh("ecfs scrub mnt; ecfs check mnt; rm -r mnt/*; ecfs gc mnt; ecfs unmount mnt").ok();
    let sizes =
        s3("for bucket in one two three; do s3 GET $bucket?list-type=2; done | grep -oP '(?<=<Size>)[0-9]+'");
    assert!(sizes.lines().all(|size| size.parse::<u64>().unwrap() < 100_000), "{sizes}");
    let markers = "s3 GET 'three?versions=' | grep -oP '<Version>.*?</Version>' | grep -o 'holders/[^<]*' | sort | uniq -c";
    let versions = s3(markers);
    assert!(versions.lines().all(|line| line.trim().starts_with("1 ")), "{versions}");
}
