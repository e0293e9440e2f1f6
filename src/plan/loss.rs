//! The chance that the disks of some path die faster than repair keeps up.
//!
//! Each term is positive and is built as a logarithm, so tiny chances keep their precision.

use super::overlap::Path;

/// How exposed a pool is to failures. Each span of time is given as the failures of one disk in it.
pub struct Exposure {
    pub disks: usize,
    pub spares: usize,
    pub in_a_year: f64,
    /// Failures between a disk's death and its replacement.
    pub in_a_wait: f64,
    /// Failures while one archive of every object is rebuilt.
    pub in_a_pass: f64,
}

impl Exposure {
    pub fn yearly_chance(&self, paths: &[Path]) -> f64 {
        let Some(parity) = paths.first().map(|path| path.shares.len()) else { return 0.0 };
        // Repair waits for a replacement only if other deaths have used up the spares.
        let bystanders = self.disks - parity - 1;
        let ln_orders: f64 = (0..self.spares).map(|taken| ((bystanders - taken) as f64).ln()).sum();
        let waiting =
            (0..=parity).map(|early| (early, ln_orders + ln_in_order(self.in_a_wait, self.spares + early)));
        let at_once = (self.spares > 0).then_some((0, 0.0));

        let mut losses_a_year = 0.0;
        for (early, ln_start) in waiting.chain(at_once) {
            for path in paths {
                let ln_rate = (path.weight * self.in_a_year).ln() + ln_start;
                losses_a_year += (ln_rate + self.ln_during_repair(&path.shares[early..])).exp();
            }
        }
        -f64::exp_m1(-losses_a_year)
    }

    /// The log of the chance that one more disk dies for each of `shares`, before repair has been through the first.
    /// Repair's queue is sorted again only at margin zero, so only the last death has less time.
    fn ln_during_repair(&self, shares: &[f64]) -> f64 {
        let Some((first, last)) = shares.first().zip(shares.last()) else { return 0.0 };
        ln_in_order(self.in_a_pass * first, shares.len()) + (last / first).ln()
    }
}

/// The log of the chance that `count` given disks die in a given order, in a time in which each has `failures`.
fn ln_in_order(failures: f64, count: usize) -> f64 {
    (1..=count).map(|place| (failures / place as f64).ln()).sum()
}
