//! Tells people of a mounted pool's health, since correct reads hide that redundancy was lost.
//!
//! None of this reads an archive, and nothing that goes wrong here stops the mount.

mod alarm;
mod hook;
mod http;
mod metrics;
mod observer;
mod page;

use std::io;
use std::net::TcpListener;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use crossbeam_channel::{RecvTimeoutError, Sender};

use crate::config::{ListenAddress, PoolFile};
use crate::pool::Pool;
use crate::replaceable::Replaceable;
use alarm::Alarm;
use hook::Hook;
use observer::Observer;

const TICK: Duration = Duration::from_secs(1);

/// Changes of health are announced until this is dropped.
pub struct Monitor {
    /// The URL of the page, if it is served.
    pub page: Option<String>,
    _running: Sender<()>,
}

impl Monitor {
    pub fn start(pool: &Arc<Replaceable<Pool>>, file: &PoolFile, mount_point: &Path) -> io::Result<Self> {
        let observer = Arc::new(Observer::new(pool.clone()));
        let serve = |ListenAddress(address)| {
            let served =
                TcpListener::bind(address).and_then(|listener| http::start(listener, observer.clone()));
            served
                .inspect_err(|error| {
                    log::warn!("cannot serve the metrics and the page on {address}: {error}")
                })
                .ok()
        };
        let page = file.listen.and_then(serve).map(|address| format!("http://{address}/"));
        let hook = Hook::start(file, mount_point).unwrap_or_else(|error| {
            log::warn!("on_health_change is not run: {error}");
            None
        });
        let (running, stopped) = crossbeam_channel::bounded(0);
        std::thread::Builder::new().name("monitor".into()).spawn(move || {
            let mut alarm = Alarm::default();
            while stopped.recv_timeout(TICK) == Err(RecvTimeoutError::Timeout) {
                observer.sample_traffic();
                // A panic has been logged, and must not end the alarms.
                let change =
                    catch_unwind(AssertUnwindSafe(|| alarm.step(&observer.pool.get()))).unwrap_or_default();
                // A pool that is closing would look ill.
                if let Some(change) = change.filter(|_| is_open(&stopped)) {
                    change.log(observer.pool.get().name());
                    hook.iter().for_each(|hook| hook.announce(&change));
                }
            }
        })?;
        Ok(Self { page, _running: running })
    }
}

fn is_open(stopped: &crossbeam_channel::Receiver<()>) -> bool {
    stopped.try_recv().is_err_and(|error| error.is_empty())
}
