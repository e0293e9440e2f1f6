//! The model of loss against a simulation and the textbook formula, and the space that it forecasts.

use super::simulation::mean_years_to_loss;
use super::*;

const TB: u64 = 1_000_000_000_000;
const DAY: f64 = 86_400.0;

fn scenario(terabytes: &[u64], failure_rate: f64, wait_days: f64, full: f64) -> Scenario {
    Scenario {
        disk_bytes: terabytes.iter().map(|size| size * TB).collect(),
        failure_rate,
        rebuild_bytes_per_second: 100_000_000,
        replace_after_seconds: wait_days * DAY,
        full,
    }
}

fn forecast(scenario: &Scenario, scheme: &str) -> Forecast {
    scenario.forecast(Candidate::Strict(scheme.parse().unwrap())).unwrap()
}

fn elastic(scenario: &Scenario, ceiling: &str) -> Forecast {
    scenario.forecast(scenario.elastic_up_to(ceiling.parse().unwrap()).unwrap()).unwrap()
}

/// With `--nocapture` it prints the figures in docs/loss-model.md.
#[test]
fn the_model_agrees_with_a_simulation() {
    // With this many losses, the simulation's standard error is 5%.
    const LOSSES: usize = 400;
    let unequal = [4, 4, 8, 8, 8, 8, 8, 8];
    let cases = [
        ("1+1", scenario(&[8; 2], 2.0, 1.0, 0.8)),
        ("3+1", scenario(&[8; 12], 1.0, 1.0, 0.8)),
        ("4+2", scenario(&[8; 6], 4.0, 1.0, 0.8)),
        ("4+2", scenario(&[8; 7], 10.0, 0.1, 0.8)),
        ("4+2", scenario(&[8; 7], 0.8, 20.0, 0.8)),
        ("4+2", scenario(&[8; 9], 4.0, 1.0, 1.0)),
        ("6+2", scenario(&unequal, 4.0, 1.0, 0.8)),
        ("4+2", scenario(&unequal, 12.0, 0.1, 0.5)),
        ("8+2", scenario(&[8; 23], 5.0, 0.1, 0.8)),
        ("8+3", scenario(&[8; 11], 6.0, 1.0, 0.8)),
        ("8+3", scenario(&[8; 15], 14.0, 0.1, 0.6)),
        ("10+4", scenario(&[8; 14], 6.0, 1.0, 0.8)),
    ];
    let divisor: f64 = std::env::var("ECFS_PLAN_RATE_DIVISOR").map_or(1.0, |text| text.parse().unwrap());
    let ratios = cases.map(|(scheme, mut scenario)| {
        scenario.failure_rate /= divisor;
        let Forecast { yearly_chance_of_loss, spares, .. } = forecast(&scenario, scheme);
        let modelled = -1.0 / (-yearly_chance_of_loss).ln_1p();
        let simulated = mean_years_to_loss(&scenario, scheme.parse().unwrap(), LOSSES, 1);
        let (disks, ratio) = (scenario.disk_bytes.len(), simulated / modelled);
        println!("{scheme} on {disks}, {spares} spares: {modelled:.2} and {simulated:.2} years, {ratio:.2}");
        ratio
    });
    assert!(ratios.iter().all(|ratio| (0.8..1.7).contains(ratio)), "{ratios:?}");
}

#[test]
fn with_no_disk_to_spare_the_model_is_the_textbook_formula_down_to_tiny_chances() {
    for (scheme, disks, parity, sets) in
        [("1+1", 2, 1, 1.0), ("4+2", 6, 2, 20.0), ("20+20", 40, 20, 131_282_408_400.0)]
    {
        let rate = 1e-8;
        let forecast = forecast(&scenario(&vec![8; disks], rate, 1.0, 0.8), scheme);
        let out_years = (DAY + forecast.rebuild_seconds) / SECONDS_IN_A_YEAR;
        let expected = sets * f64::from(parity + 1) * rate * (rate * out_years).powi(parity);
        assert!((forecast.yearly_chance_of_loss / expected - 1.0).abs() < 1e-9, "{forecast:?}, {expected}");
    }
}

#[test]
fn the_sample_of_paths_is_close_to_a_count_of_them_all() {
    let ring = Ring::for_copies(
        &scenario(&[4, 4, 4, 6, 8, 8, 8, 8, 8, 9, 12, 12, 16], 1.0, 1.0, 1.0).ring_devices(),
        7,
        1,
    );
    let ring = ring.unwrap();
    let rows: Vec<u32> = (0..256).map(|row| ring.primaries(row).iter().map(|id| 1 << id.0).sum()).collect();
    let is_fatal = |set: &u32| set.count_ones() == 4 && rows.iter().any(|row| row & set == *set);
    let counted = 24 * (0..1 << 13).filter(is_fatal).count();
    let sampled: f64 =
        overlap::Overlaps::of(&ring, 7, 13).fatal_paths(3).iter().map(|path| path.weight).sum();
    assert!((sampled / counted as f64 - 1.0).abs() < 0.02, "{sampled} for {counted}");
}

#[test]
fn a_spare_takes_both_a_device_and_room() {
    let spares = |terabytes: &[u64], full| forecast(&scenario(terabytes, 0.02, 1.0, full), "4+2").spares;
    assert_eq!(spares(&[8; 6], 0.1), 0);
    assert_eq!([0.1, 0.8, 0.9].map(|full| spares(&[8; 8], full)), [2, 1, 0]);
    assert_eq!(spares(&[1, 8, 8, 8, 8, 8, 8], 0.5), 0);
}

#[test]
fn the_usual_policies_fit_and_include_that_of_create_and_no_repeat() {
    for disks in 2..30 {
        let scenario = scenario(&vec![8; disks], 0.02, 1.0, 0.8);
        let all = scenario.usual_candidates();
        assert!(all.contains(&scenario.default_candidate().unwrap()), "{disks}");
        assert!(all.iter().all(|one| one.scheme().width() <= disks), "{disks}");
        let spanning = all.iter().map(|one| one.scheme()).filter(|scheme| scheme.width() == disks);
        assert!(Vec::from_iter(spanning).windows(2).all(|pair| pair[0] != pair[1]), "{all:?}");
    }
}

#[test]
fn an_elastic_policy_holds_what_all_but_its_largest_disks_do() {
    let scenario = scenario(&[2, 4, 4, 8, 12, 18], 0.02, 1.0, 0.8);
    let terabytes = |forecast: Forecast| (forecast.usable_bytes as f64 / TB as f64).round();
    let found = [elastic(&scenario, "20+2"), elastic(&scenario, "1+2"), forecast(&scenario, "4+2")];
    assert_eq!(found.map(terabytes), [18.0, 15.0, 8.0]);
}

#[test]
fn on_equal_disks_an_elastic_policy_risks_what_the_strict_one_does_or_more() {
    let ratio = |disks, scheme| {
        let scenario = scenario(&vec![8; disks], 0.02, 1.0, 0.8);
        elastic(&scenario, scheme).yearly_chance_of_loss / forecast(&scenario, scheme).yearly_chance_of_loss
    };
    for (disks, scheme) in [(2, "1+1"), (6, "4+2"), (14, "10+4")] {
        assert!((1.0..1.01).contains(&ratio(disks, scheme)), "{scheme}");
    }
    assert!(
        [(7, "4+2"), (12, "3+1"), (23, "8+3")].into_iter().all(|(disks, scheme)| ratio(disks, scheme) > 1.0)
    );
}

#[test]
fn no_disk_of_an_elastic_pool_is_given_more_than_its_rebuild_time_allows_for() {
    const OBJECTS: u64 = 400;
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..30 {
        let terabytes: Vec<_> = (0..random.usize(3..10)).map(|_| random.u64(1..20)).collect();
        let scenario = scenario(&terabytes, 0.02, 1.0, f64::from(random.u8(1..10)) / 10.0);
        let ceiling = Scheme::new(random.usize(1..9), random.usize(1..3)).unwrap();
        let candidate = scenario.elastic_up_to(ceiling).unwrap();
        let Forecast { usable_bytes, rebuild_seconds, .. } = scenario.forecast(candidate).unwrap();
        let object_bytes = (usable_bytes as f64 * scenario.full) as u64 / OBJECTS;
        let (mut model, mut held) =
            (scenario.model(candidate, &scenario.disk_bytes), vec![0; terabytes.len()]);
        for _ in 0..OBJECTS {
            let chosen = model.choose(object_bytes, &[]).unwrap();
            let data = chosen.len() - ceiling.parity();
            model.store(&chosen, data, object_bytes, 1);
            chosen.iter().for_each(|disk| held[usize::from(disk.0)] += object_bytes / data as u64);
        }
        let allowed = rebuild_seconds * scenario.rebuild_bytes_per_second as f64;
        assert!(
            held.iter().all(|bytes| *bytes as f64 <= allowed * 1.01),
            "{ceiling}, {scenario:?}: {held:?}"
        );
    }
}
