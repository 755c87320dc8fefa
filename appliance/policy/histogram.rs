//! The adaptive histogram that turns GDSF's absolute priorities into places in the queue.
//!
//! It follows the bytes that an exact GDSF cache would hold. Trimming it from below gives the "lowest
//! priority" that ages the cache, which whole-block eviction could not tell.

const BINS: usize = 100;

/// Bins by rising priority, which is the mean over a bin's bytes. The two columns lie apart so that sums and
/// searches, which every flash hit makes, run over plain arrays.
#[derive(Default)]
pub struct Histogram {
    priorities: Vec<f64>,
    bytes: Vec<u64>,
    total_bytes: u64,
    lowest: f64,
}

impl Histogram {
    pub fn lowest(&self) -> f64 {
        self.lowest
    }

    fn bins_up_to(&self, priority: f64) -> usize {
        self.priorities.partition_point(|&mean| mean <= priority)
    }

    /// The share of the bytes that have no higher priority.
    pub fn share_below(&self, priority: f64) -> f64 {
        let below: u64 = self.bytes[..self.bins_up_to(priority)].iter().sum();
        if self.total_bytes > 0 { below as f64 / self.total_bytes as f64 } else { 1.0 }
    }

    fn absorb(&mut self, at: usize, priority: f64, bytes: u64) {
        self.bytes[at] += bytes;
        self.priorities[at] += (priority - self.priorities[at]) * bytes as f64 / self.bytes[at] as f64;
    }

    /// Joins the nearest bin. If that is full, the range is split by a new bin and two small ones merge.
    pub fn add(&mut self, priority: f64, bytes: u32) {
        let (bytes, count) = (u64::from(bytes.max(1)), self.bytes.len());
        self.total_bytes += bytes;
        let at = self.bins_up_to(priority);
        // Objects of one size have one priority, which no split could tell apart.
        if at > 0 && self.priorities[at - 1] == priority {
            return self.bytes[at - 1] += bytes;
        }
        if count >= BINS && at > 0 && at < count {
            let nearest =
                at - usize::from(priority - self.priorities[at - 1] < self.priorities[at] - priority);
            if self.bytes[nearest] + bytes <= 2 * self.total_bytes / BINS as u64 {
                return self.absorb(nearest, priority, bytes);
            }
        }
        self.priorities.insert(at, priority);
        self.bytes.insert(at, bytes);
        if count >= BINS {
            let pairs = self.bytes.windows(2).map(|pair| pair[0] + pair[1]).enumerate();
            let lower = pairs.min_by_key(|&(_, bytes)| bytes).map_or(0, |(at, _)| at);
            let (priority, bytes) = (self.priorities.remove(lower + 1), self.bytes.remove(lower + 1));
            self.absorb(lower, priority, bytes);
        }
    }

    /// Takes bytes out at a share of the way up, for an object whose own priority is no longer known.
    pub fn remove(&mut self, share: f64, bytes: u32) {
        let (wanted, mut below) = ((share * self.total_bytes as f64) as u64, 0);
        let at = self.bytes.iter().position(|bytes| {
            below += bytes;
            below >= wanted
        });
        self.drain(at.unwrap_or(self.bytes.len()), bytes.into());
    }

    /// Evicts the lowest bytes beyond `bytes_max`.
    pub fn trim(&mut self, bytes_max: u64) {
        if let Some(priority) = self.drain(0, self.total_bytes.saturating_sub(bytes_max)) {
            self.lowest = self.lowest.max(priority);
        }
    }

    /// Removes bytes from bin `at` upwards, and returns the priority of the last of them.
    fn drain(&mut self, at: usize, mut bytes: u64) -> Option<f64> {
        let mut last = None;
        while bytes > 0 && at < self.bytes.len() {
            let taken = bytes.min(self.bytes[at]);
            last = Some(self.priorities[at]);
            bytes -= taken;
            self.total_bytes -= taken;
            self.bytes[at] -= taken;
            if self.bytes[at] == 0 {
                self.priorities.remove(at);
                self.bytes.remove(at);
            }
        }
        last
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn shares_follow_a_skewed_distribution_and_trimming_raises_the_lowest() {
        let mut random = fastrand::Rng::with_seed(3);
        let mut histogram = Histogram::default();
        (0..50_000).for_each(|_| histogram.add(random.f64().powi(6), 100));
        for share in [0.1_f64, 0.5, 0.9] {
            assert!((histogram.share_below(share.powi(6)) - share).abs() < 0.03);
        }
        histogram.trim(2_500_000);
        assert!((histogram.lowest().powf(1.0 / 6.0) - 0.5).abs() < 0.03);
    }
}
