//! The best way to divide a cache among flows.

/// Shares are multiples of half a percent.
pub const STEPS: usize = 200;

/// Takes each flow's misses at 0 to [`STEPS`] steps of the cache, and gives each flow's steps, at least one.
///
/// A curve with a cliff defeats a greedy search, so every division is weighed, by dynamic programming.
pub fn best(misses: &[Vec<f64>]) -> Vec<usize> {
    // For each number of steps, the fewest misses of the flows so far, and the division that has them.
    let mut best = vec![(f64::INFINITY, Vec::new()); STEPS + 1];
    best[0].0 = 0.0;
    for flow in misses {
        let extend = |steps: usize| {
            let total = |own: usize| best[steps - own].0 + flow[own];
            match (1..=steps).min_by(|&a, &b| total(a).total_cmp(&total(b))) {
                Some(own) => (total(own), [&best[steps - own].1[..], &[own]].concat()),
                None => (f64::INFINITY, Vec::new()),
            }
        };
        best = (0..=STEPS).map(extend).collect();
    }
    best.swap_remove(STEPS).1
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cliff_is_found_and_no_flow_gets_nothing() {
        let curve = |misses: fn(usize) -> f64| (0..=STEPS).map(misses).collect::<Vec<_>>();
        let slope = curve(|steps| 200.0 - steps as f64);
        let cliff = curve(|steps| if steps < 150 { 500.0 } else { 0.0 });
        assert_eq!(best(&[slope, cliff, curve(|_| 9.0)]), [49, 150, 1]);
    }
}
