//! Files to put on a pool, and checks that several modules share.

use crate::harness::{Scratch, eventually};

impl Scratch {
    /// Puts small files and one that spans several segments in `source`, and copies them to the pool.
    #[track_caller]
    pub fn fill_from_source(&self) {
        self.sh("mkdir -p source/small").ok();
        for number in 0..40 {
            self.write_random(&format!("source/small/{number}"), number * 331, number as u64);
        }
        self.write_random("source/large", 5_000_001, 40);
        self.sh("cp -a source/. mnt/; sync mnt").ok();
    }

    #[track_caller]
    pub fn verify_against_source(&self) {
        self.sh("diff -r source mnt").ok();
    }

    /// Verifies a copy of an unmounted pool's devices, without some of them and with no local state.
    #[track_caller]
    pub fn verify_copy_without(&self, lost: &[usize]) {
        let lost: Vec<_> = lost.iter().map(|disk| format!("copy/disks/{disk}")).collect();
        self.sh(&format!(
            "rm -rf copy; mkdir copy; cp -a pool.toml disks copy/; rm -rf {}
             ECFS_STATE_DIR=$PWD/copy/state ecfs mount copy/pool.toml mnt; diff -r source mnt; ecfs unmount mnt",
            lost.join(" ")
        ))
        .ok();
    }

    /// The state of the device that was made on `disks/{disk}`.
    #[track_caller]
    pub fn state_of_disk(&self, disk: usize) -> String {
        self.status()["devices"][disk - 1]["state"].as_str().unwrap().into()
    }

    #[track_caller]
    pub fn wait_until_healthy(&self) {
        eventually("the pool is healthy", || self.status()["health"] == "healthy");
    }

    /// Changes whenever anything that `find` lists from these arguments is made, removed or written.
    #[track_caller]
    pub fn fingerprint(&self, find_arguments: &str) -> String {
        self.sh(&format!("find {find_arguments} -printf '%i %s %T@ %C@\\n' | sort")).ok()
    }

    #[track_caller]
    pub fn number(&self, script: &str) -> u64 {
        self.sh(script).ok().trim().parse().unwrap()
    }
}
