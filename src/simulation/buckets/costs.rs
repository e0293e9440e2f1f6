//! Counts the requests of a pool of three buckets. `--nocapture` prints the figures that the manual has.

use std::sync::Arc;

use super::cloud::{Cloud, Tally};
use super::host::Host;
use super::mount::{Mount, Refusal, Shape};
use super::{DAY, MINUTE, SECOND};
use crate::clock::sleep;
use crate::stage::{self, Process};

/// Runs `work` on a new pool that has one file, and has become idle.
pub fn on_a_pool(work: impl FnOnce(&Host, Mount) + Send + 'static) {
    let direct = || {
        let host = Host::of_this_process(&Cloud::new(Shape::USUAL.buckets()));
        Shape::USUAL.create(&host);
        let mount = Shape::USUAL.mount(&host, host.holder(), Arc::default()).unwrap();
        mount.create(0).and_then(|()| mount.append(0, 3 << 20)).unwrap();
        mount.idle(6 * MINUTE, 120);
        host.cloud.state().tally = Tally::default();
        work(&host, mount);
        Process::current().unwrap().kill();
    };
    stage::run(1, None, direct).unwrap()
}

fn tally_of(host: &Host, what: &str) -> Tally {
    let tally = std::mem::take(&mut host.cloud.state().tally);
    println!("{what}: {} requests, {:?}", tally.requests(), tally.events);
    tally
}

/// Mounts and unmounts in a process of its own.
fn try_mounting(host: &Host, takes_over: bool) -> Result<(), Refusal> {
    let attempt = move |host: Host| {
        let mut holder = host.holder();
        holder.is_told_to_take_over = takes_over;
        let mount = Shape::USUAL.mount(&host, holder, Arc::default())?;
        mount.append(0, 1).and_then(|()| mount.unmount()).unwrap();
        Ok(())
    };
    host.start(attempt).join()
}

#[test]
fn an_idle_pool_makes_under_2000_requests_a_day_and_refuses_a_second_writer_all_along() {
    on_a_pool(|host, mount| {
        mount.idle(DAY, 4000);
        let day = tally_of(host, "an idle day");
        assert!(day.requests() < 1600 && day.of("PUT") <= 3 * 145 && day.of("GET") > 100, "{day:?}");
        for _ in 0..40 {
            mount.idle(37 * SECOND, 1);
            assert_eq!(try_mounting(&Host::new(&host.cloud, 1), false), Err(Refusal::InUse));
        }
        mount.append(0, 1).and_then(|()| mount.unmount()).unwrap();
    });
}

#[test]
fn audits_and_listings_take_under_300_requests_on_each_day_of_an_idle_month() {
    on_a_pool(|host, mount| {
        // The process sleeps through most of each day, which spares the test the renewals.
        for _ in 0..32 {
            Process::current().unwrap().pause(DAY);
            mount.idle(MINUTE, 10);
            mount.idle(MINUTE, 10);
            let day = std::mem::take(&mut host.cloud.state().tally);
            assert!((100..300).contains(&day.requests()), "{day:?}");
        }
        assert!(mount.pool.maintenance().scrubber.schedule().last_finished.is_none());
    });
}

#[test]
fn a_mount_that_slept_for_hours_goes_on_unless_another_has_taken_over() {
    on_a_pool(|host, mount| {
        let write = || mount.append(0, 1).and_then(|()| mount.pool.fs().sync());
        Process::current().unwrap().pause(300 * MINUTE);
        sleep(SECOND);
        write().unwrap();
        mount.idle(MINUTE, 60);
        try_mounting(&Host::new(&host.cloud, 1), true).unwrap();
        let keys = || Vec::from_iter(host.cloud.state().servers.iter().map(|server| server.keys.clone()));
        let before = keys();
        write().unwrap_err();
        mount.idle(10 * MINUTE, 600);
        assert!(keys() == before);
        tally_of(host, "being superseded");
        mount.idle(60 * MINUTE, 3600);
        assert_eq!(tally_of(host, "an hour after that").requests(), 0);
    });
}

#[test]
fn a_bucket_that_is_away_is_missed_by_an_idle_mount_and_looked_for_at_little_cost() {
    on_a_pool(|host, mount| {
        host.cloud.state().partitions.insert((0, 2), stage::now() + 120 * MINUTE);
        mount.idle(60 * MINUTE, 600);
        assert_eq!(mount.pool.parts().objects.devices.online().count(), 2);
        host.cloud.calm();
        mount.idle(3 * MINUTE, 180);
        assert_eq!(mount.pool.parts().objects.devices.online().count(), 3);
        assert!(tally_of(host, "an hour without a bucket").requests() < 500);
    });
}

#[test]
fn after_a_death_the_same_host_waits_half_a_minute_and_another_a_quarter_of_an_hour_unless_it_is_told_not_to()
{
    for (number, takes_over, wait) in
        [(0, false, 30 * SECOND), (1, true, 30 * SECOND), (1, false, 15 * MINUTE)]
    {
        on_a_pool(move |host, mount| {
            mount.append(0, 1).and_then(|()| mount.pool.fs().sync()).unwrap();
            host.reboot();
            let next = if number == 0 { host.clone() } else { Host::new(&host.cloud, number) };
            sleep(wait.mul_f64(0.85));
            assert_eq!(try_mounting(&next, takes_over), Err(Refusal::InUse));
            sleep(wait.mul_f64(0.2));
            assert_eq!(try_mounting(&next, takes_over), Ok(()));
        });
    }
}

#[test]
fn a_log_costs_little_more_than_a_put_to_each_journal_for_each_line() {
    for (seconds, max_for_a_line) in [(1, 3), (60, 10)] {
        on_a_pool(move |host, mount| {
            let (started, lines) = (stage::now(), 3600 / seconds);
            for line in 1..=lines {
                mount.append(0, 100).and_then(|()| mount.pool.fs().sync()).unwrap();
                sleep((started + SECOND * line * seconds).saturating_sub(stage::now()));
            }
            let hour = tally_of(host, &format!("an hour with a line every {seconds} s"));
            assert!(hour.requests() - hour.of("DELETE") < u64::from(lines * max_for_a_line), "{hour:?}");
            assert!(hour.of("markers") <= 3 * 3600 / 24, "{hour:?}");
        });
    }
}

#[test]
fn a_bulk_copy_costs_a_few_requests_for_each_object() {
    let mebibytes = std::env::var("ECFS_SIM_MIB").map_or(128, |text| text.parse().unwrap());
    on_a_pool(move |host, mount| {
        mount.create(1).unwrap();
        (0..mebibytes).for_each(|_| mount.append(1, 1 << 20).unwrap());
        mount.pool.fs().sync().unwrap();
        mount.idle(MINUTE, 60);
        assert!(tally_of(host, &format!("writing {mebibytes} MiB")).requests() < 60 + mebibytes / 2);
        let id = mount.find(1).unwrap();
        (0..mebibytes).for_each(|number| _ = mount.pool.fs().read(id, number << 20, 1 << 20).unwrap());
        assert!(tally_of(host, "reading them").requests() <= 3 * mebibytes);
        mount.remove(1).unwrap();
        mount.idle(MINUTE, 60);
        assert!(tally_of(host, "deleting them").requests() < 100 + mebibytes / 2);
    });
}
