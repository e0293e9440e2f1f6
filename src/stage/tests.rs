//! A seed decides a run, and pauses and panics show as they would in real processes.

use super::*;
use crate::clock;
use crate::locks::rank;

const SECOND: Duration = Duration::from_secs(1);

fn order_of_turns(seed: u64) -> Vec<usize> {
    let direct = || {
        let log = Arc::new(crate::locks::Mutex::<_, rank::Worker>::new(Vec::new()));
        let start = |number| {
            let log = log.clone();
            Process::start(0).spawn("worker", move || {
                for _ in 0..20 {
                    clock::sleep(SECOND * fastrand::u32(..5));
                    let mut log = log.lock();
                    clock::sleep(SECOND);
                    log.push(number);
                }
            })
        };
        (0..3).map(start).collect::<Vec<_>>().into_iter().for_each(Task::join);
        log.lock().clone()
    };
    run(seed, None, direct).unwrap()
}

#[test]
fn a_seed_decides_the_order_of_threads_that_sleep_and_share_a_lock() {
    assert_eq!(order_of_turns(1).len(), 60);
    assert_eq!(order_of_turns(1), order_of_turns(1));
    assert_ne!(order_of_turns(1), order_of_turns(2));
}

#[test]
fn a_paused_process_wakes_late_and_its_hosts_clock_has_run_on() {
    let direct = || {
        let process = Process::start(100_000);
        let sleeper = process.spawn("sleeper", || {
            let before = (clock::since_boot(), clock::awake());
            clock::sleep(2 * SECOND);
            ((clock::since_boot() - before.0).as_secs_f64(), (clock::awake() - before.1).as_secs_f64())
        });
        clock::sleep(SECOND);
        process.pause(99 * SECOND);
        sleeper.join()
    };
    let (since_boot, awake) = run(1, None, direct).unwrap();
    assert!((since_boot - 110.0).abs() < 0.01 && (awake - 1.1).abs() < 0.01, "{since_boot} {awake}");
}

#[test]
fn a_panic_on_any_thread_fails_the_run() {
    let direct = || drop(Process::start(0).spawn("faulty", || panic!("on purpose")));
    assert_eq!(run(1, None, direct), Err("on purpose".into()));
}
