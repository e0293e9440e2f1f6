//! This build opens the pools in `tests/formats/`, which earlier builds wrote, and finds all that they hold.
//!
//! Users have such pools. So a failure here is fixed in the code, and never by making the pools again.

mod coverage;
mod version_1;
mod version_2;

use serde_json::Value;

use crate::buckets::with_server;
use crate::harness::Scratch;
use crate::network::Network;

const FORMATS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/formats");

/// Leaves out the state directories, so that everything has to come from the devices.
fn unpack(pool: &Scratch, name: &str) {
    pool.sh(&format!("tar -xJf '{FORMATS}/{name}.tar.xz' --exclude=state --exclude=stale-state")).ok();
}

/// Also restores the pool's database, if it has one.
fn unpacked(name: &str) -> Scratch {
    let pool = Scratch::empty();
    unpack(&pool, name);
    if pool.path("dump.sql").exists() {
        let database = pool.database();
        database.sh(&format!("psql -qv ON_ERROR_STOP=1 -f '{}'", pool.path("dump.sql").display()));
        pool.sh(&format!("sed -i '1i meta = \"{}\"' pool.toml", database.url())).ok();
    }
    pool
}

fn unpacked_on_nodes(name: &str) -> Network {
    let network = Network::new(0);
    unpack(&network.pool, name);
    for host in 1..=3 {
        let serve =
            format!("ecfs node serve --listen 127.0.0.1:730{host} --secret-file secret disks/{host}/*");
        network.start_server(7300 + host, &format!("{serve} 2>> nodes.log"));
    }
    network
}

fn unpacked_in_buckets(name: &str) -> Network {
    let network = with_server(Network::new(0));
    unpack(&network.pool, name);
    network.pool.sh(r#"sed -i "s|credentials=keys|credentials=$PWD/keys|" pool.toml"#).ok();
    network
}

#[track_caller]
fn json(pool: &Scratch, command: &str) -> Value {
    serde_json::from_str(&pool.sh(&format!("ecfs {command} --json")).ok()).unwrap()
}

#[track_caller]
fn assert_scrub_finds_nothing(pool: &Scratch) {
    let scrub = json(pool, "scrub mnt");
    assert!(scrub["findings"] == Value::Array(Vec::new()) && scrub["repaired_objects"] == 0, "{scrub:#}");
}
