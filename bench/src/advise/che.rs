//! The Che approximation of LRU, from counts of reads.
//!
//! LRU keeps an object for about the same time T after its last read, whichever object it is. With independent
//! reads at rate q, an object is then absent with probability e^(−qT), and T is the time at which the present
//! objects fill the cache. The rates are not known, only each object's n reads in a window. Taking n for the
//! rate is biased where n is small, as it is for most objects. With T as a share t of the window, the unbiased
//! estimates are (1 − t)^n for being absent and n(1 − t)^(n − 1) for the misses.

use ripcache::internals::curves::{FlowReport, PopularityClass};

fn reads_each(class: &PopularityClass) -> f64 {
    (class.reads / class.objects).max(1.0)
}

/// The length of the flow's window, on a scale that all flows share.
fn window(flow: &FlowReport) -> f64 {
    flow.popularity_reads / flow.reads
}

/// 1 − t: the chance that a given read in the flow's window is more than `time` ago.
fn outside(flow: &FlowReport, time: f64) -> f64 {
    (1.0 - time / window(flow)).max(0.0)
}

fn held_bytes(flow: &FlowReport, time: f64) -> f64 {
    let outside = outside(flow, time);
    flow.popularity.iter().map(|class| class.bytes * (1.0 - outside.powf(reads_each(class)))).sum()
}

/// T, or the longest window if all that was read fits.
fn characteristic_time(flows: &[&FlowReport], bytes: f64) -> f64 {
    let (mut low, mut high) = (0.0, flows.iter().map(|flow| window(flow)).fold(0.0, f64::max));
    for _ in 0..40 {
        let middle = (low + high) / 2.0;
        let held_bytes: f64 = flows.iter().map(|flow| held_bytes(flow, middle)).sum();
        *if held_bytes < bytes { &mut low } else { &mut high } = middle;
    }
    low
}

/// The miss ratio of each flow when they share one cache of this size.
pub fn miss_ratios(flows: &[&FlowReport], bytes: f64) -> Vec<f64> {
    let time = characteristic_time(flows, bytes);
    let miss_ratio = |flow: &FlowReport| {
        let misses = |class: &PopularityClass| {
            // Keys without bytes are never stored.
            let other_reads = if class.bytes == 0.0 { 0.0 } else { reads_each(class) - 1.0 };
            class.reads * outside(flow, time).powf(other_reads)
        };
        (flow.popularity.iter().map(misses).sum::<f64>() / flow.popularity_reads).min(1.0)
    };
    flows.iter().map(|flow| if bytes > 0.0 { miss_ratio(flow) } else { 1.0 }).collect()
}
