//! Changes of policies and keys, amid the faults and crashes.

use fastrand::Rng;

use super::Run;
use crate::admin::FileName;
use crate::admin::{AdminError, PolicyAdmin};
use crate::archive::Layout;
use crate::cipher::Secret;
use crate::codec::{CodeType, Scheme};
use crate::config::{Key, NewPolicy};
use crate::fs::data::Stock;
use crate::fs::{FsError, Kind};
use crate::object::{Compression, Policy};
use crate::pool::Pool;
use crate::simulation::driver::Driver;

/// Policies that a pool of this many devices could be given, each of which survives `budget` losses.
pub fn draw_policies(devices: usize, budget: usize, random: &mut Rng) -> Vec<NewPolicy> {
    let mut policies = Vec::new();
    while policies.len() < 3 {
        let code = random.choice(CodeType::ALL).unwrap();
        let scheme = Scheme::try_from((random.usize(1..5), random.usize(1..5), random.usize(1..=2))).unwrap();
        let segment_size = random.choice([4096, 20_000, 40_000]).unwrap().try_into().unwrap();
        let Ok(layout) = Layout::try_from((code, scheme, segment_size)) else { continue };
        // Few schemes fit an XOR code, so the others are often passed over.
        let is_passed_over = matches!(code, CodeType::RsVand | CodeType::RsCauchy) && random.u8(..4) > 0;
        if scheme.width() > devices || layout.tolerance() < budget || is_passed_over {
            continue;
        }
        let limited_to = if random.u8(..3) == 0 { random.usize(scheme.width()..=devices) } else { 0 };
        policies.push(NewPolicy {
            is_elastic: Policy::can_be_elastic(layout) && random.bool(),
            name: policies.len().to_string(),
            layout,
            compression: random.choice([Compression::None, Compression::Zstd]),
            repair_threshold: None,
            devices: random.choose_multiple(0..devices, limited_to).iter().map(usize::to_string).collect(),
            is_deprecated: false,
        });
    }
    policies
}

impl Run {
    pub(super) fn change_policies(&mut self, pool: &Pool) {
        let Some(new) = self.random.choice(&self.policies).cloned() else { return };
        let choice = self.random.u8(..24);
        trace!(self, "  policies {choice}, with {new:?}");
        let outcome = match choice {
            0..=4 => PolicyAdmin::of(pool).add(&new).map(drop),
            5..=14 => self.set_policy(pool, &new.name),
            15..=17 => self.set_policy(pool, "default"),
            18 => PolicyAdmin::of(pool).deprecate(&new.name),
            19 | 20 => PolicyAdmin::of(pool).remove(&new.name),
            _ => pool.migrate_step(),
        };
        self.excuse_or_refused(outcome);
    }

    fn set_policy(&mut self, pool: &Pool, name: &str) -> Result<(), AdminError> {
        let top = self.random.choice(self.model().live(Kind::Directory)).unwrap();
        let (migrates, overrides) = (self.random.u8(..4) > 0, self.random.bool());
        let below = self.model().below(top);
        let times = || -> Result<Vec<_>, FsError> {
            let inodes = below.iter().map(|id| pool.fs().inode(*id));
            inodes.map(|inode| inode.map(|inode| [inode.accessed, inode.modified, inode.changed])).collect()
        };
        let before = times()?;
        let done =
            PolicyAdmin::of(pool).set(&FileName::Inode(top.0), name, migrates, overrides, &mut |_| true)?;
        self.acknowledge();
        self.tally.migrations += u64::from(done.moved_bytes > 0);
        assert_eq!(times()?, before, "a change of policy changed a time");

        let policy = pool.fs().inode(top)?.policy;
        let topology = pool.parts().objects.topology();
        let strongest = topology.metadata_policy;
        let is_tiered = |pack: &(_, Stock)| pack.1.backing == policy;
        let tiers: Vec<_> = pool.parts().ledger.complete().map(|()| pool.parts().ledger.tiered())?;
        let tiers: Vec<_> = tiers.into_iter().filter(is_tiered).map(|(_, stock)| stock.policy).collect();
        assert!(pool.parts().root.root().objects().iter().all(|object| object.policy == strongest));
        for id in below.into_iter().filter(|_| overrides) {
            assert_eq!(pool.fs().inode(id)?.policy, policy);
            if migrates && self.model().nodes[&id].kind == Kind::File {
                assert!(
                    pool.parts()
                        .reader
                        .objects_of(id)?
                        .iter()
                        .all(|object| object.policy == policy || tiers.contains(&object.policy)),
                    "{id:?} was not migrated"
                );
            }
        }
        Ok(())
    }

    /// Until a change has succeeded, either secret may be the one that opens the pool.
    pub(super) fn change_key(&mut self, pool: &Pool) {
        if pool.parts().cipher.is_on() {
            let secret = Secret::new(self.random.u64(..).to_string().into()).unwrap();
            self.world.machine().secrets.push(secret.clone());
            let outcome = crate::admin::change_key(pool, &Key { secret: secret.clone(), file: None });
            if outcome.is_ok() {
                self.world.machine().secrets = vec![secret];
                self.tally.key_changes += 1;
            }
            self.excuse_or_refused(outcome);
        }
    }
}
