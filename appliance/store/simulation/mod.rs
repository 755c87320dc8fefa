//! The fault simulation: real stores on simulated devices, through crashes, with every reply checked.
//!
//! `SIMULATION_SEED=N` replays one seed, and `SIMULATION_SEEDS=A..B` runs a range.

mod cases;
mod changes;
mod listing;
mod machine;
mod model;
mod rack;
mod requests;
mod rig;
mod run;
mod scenario;

use std::panic::catch_unwind;

/// The ways of losing an object that these scenarios need not reach.
const RARE_EVICTIONS: [&str; 4] = ["no_buffer", "collision", "heuristic", "too_large"];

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
        for (reason, _, objects) in total.stats.evictions.list() {
            assert!(objects > 0 || RARE_EVICTIONS.contains(&reason), "no object was lost to {reason}");
        }
        assert!(
            total.hits_after_crashes > 10 * count
                && total.stats.device.rewritten_bytes > 0
                && total.stats.device.deferred_changes > 0
                && total.stats.device.partial_writes > 0
                && total.settled_hits_after_kills > 0
                && total.fills > 0
                && total.withheld > 0
                && total.hits_after_stalls > 0
                && total.stats.device.retries > 0
                && total.hits_after_changes > 0
                && total.reconfigurations > 0
                && total.listed_keys > 10 * count
                && total.purges_across_starts > 0
                && total.stats.traffic.flash_hits > 0
        );
    }
}

/// In this run the device hangs while a read holds the only slot that survivors could get, and no write is in flight.
#[test]
fn writers_do_not_wait_for_a_slot_that_a_hung_read_holds() {
    assert!(run::simulate(8163).withheld > 0);
}

/// In this run a value in chunks expires while it waits for room, and its first chunk is reclaimed.
#[test]
fn a_value_that_expires_before_it_is_whole_is_not_refused_as_too_large() {
    assert!(run::simulate(65_942).stats.evictions.expired > 0);
}
