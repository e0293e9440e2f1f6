//! The real bucket code on simulated services, for hosts that pause, die and disagree on the time.
//!
//! Messages are lost, late, repeated and cut off. `pools` mounts whole pools, and `writers` puts one bucket's
//! lease under far more strain than a pool does. `ECFS_SIM_TRACE=1` prints each request.

macro_rules! trace {
    ($($words:tt)*) => {
        if *crate::simulation::buckets::IS_TRACED {
            println!("{:10.3} {}", crate::stage::now().as_secs_f64(), format!($($words)*));
        }
    };
}

mod cloud;
mod costs;
mod fences;
mod history;
mod host;
mod mount;
mod pools;
mod quotas;
mod returns;
mod server;
mod writers;

use std::sync::LazyLock;
use std::time::Duration;

static IS_TRACED: LazyLock<bool> = LazyLock::new(|| std::env::var_os("ECFS_SIM_TRACE").is_some());

const SECOND: Duration = Duration::from_secs(1);
const MINUTE: Duration = Duration::from_secs(60);
const DAY: Duration = Duration::from_secs(24 * 3600);

/// A random time from a tenth of a second up to `max`, uniform on a logarithmic scale.
fn some_time(max: Duration) -> Duration {
    let min = SECOND / 10;
    min.mul_f64(max.div_duration_f64(min).powf(fastrand::f64()))
}
