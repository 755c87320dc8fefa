//! The fault simulation: real stores on simulated devices, through crashes, with every reply checked.
//!
//! `SIMULATION_SEED=N` replays one seed, and `SIMULATION_SEEDS=A..B` runs a range.

mod cases;
mod model;
mod rig;
mod run;
mod scenario;

use std::panic::catch_unwind;

use crate::cache::Evictions;

#[test]
fn no_crash_or_fault_brings_a_wrong_value() {
    let variable = |name| std::env::var(name).ok();
    let number = |text: &str| text.parse::<u64>().expect("a seed is a number");
    let seeds = match (variable("SIMULATION_SEED"), variable("SIMULATION_SEEDS")) {
        (Some(seed), _) => number(&seed)..number(&seed) + 1,
        (_, Some(range)) => {
            range.split_once("..").map(|(from, to)| number(from)..number(to)).expect("give A..B")
        }
        _ => 0..600,
    };
    let (count, mut total) = (seeds.end - seeds.start, run::Coverage::default());
    for seed in seeds {
        match catch_unwind(|| run::simulate(seed)) {
            Ok(coverage) => total.merge(&coverage),
            Err(_) => panic!("seed {seed} failed; replay it with SIMULATION_SEED={seed}"),
        }
    }
    println!("{count} seeds ran clean: {total:#?}");
    if count >= 500 {
        let Evictions {
            capacity,
            probation,
            index_full,
            write_budget,
            expired,
            flushed,
            corrupt,
            device_error,
            incomplete,
            ..
        } = total.stats.evictions;
        let reached = [
            capacity,
            probation,
            index_full,
            write_budget,
            expired,
            flushed,
            corrupt,
            device_error,
            incomplete,
        ];
        assert!(!reached.contains(&0), "some way of losing an object was never tried");
        assert!(
            total.hits_after_crashes > 10 * count
                && total.stats.device.rewritten_bytes > 0
                && total.stats.device.shed_copies > 0
                && total.stats.traffic.flash_hits > 0
        );
    }
}
