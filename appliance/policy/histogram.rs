//! The adaptive histogram that turns GDSF's absolute priorities into places in the queue.
//!
//! It follows the bytes that an exact GDSF cache would hold. Trimming it from below gives the "lowest
//! priority" that ages the cache, which whole-block eviction could not tell.

const BINS: usize = 100;

#[derive(Clone, Copy)]
struct Bin {
    priority: f64,
    bytes: f64,
}

#[derive(Default)]
pub struct Histogram {
    /// By rising priority, which is the mean over the bin's bytes.
    bins: Vec<Bin>,
    bytes: f64,
    lowest: f64,
}

impl Bin {
    fn absorb(&mut self, other: Bin) {
        self.bytes += other.bytes;
        self.priority += (other.priority - self.priority) * other.bytes / self.bytes;
    }
}

impl Histogram {
    pub fn lowest(&self) -> f64 {
        self.lowest
    }

    /// The share of the bytes that have no higher priority.
    pub fn share_below(&self, priority: f64) -> f64 {
        let at = self.bins.partition_point(|bin| bin.priority <= priority);
        let below: f64 = self.bins[..at].iter().map(|bin| bin.bytes).sum();
        if self.bytes > 0.0 { below / self.bytes } else { 1.0 }
    }

    /// Joins the nearest bin. If that is full, the range is split by a new bin and two small ones merge.
    pub fn add(&mut self, priority: f64, bytes: u32) {
        let new = Bin { priority, bytes: f64::from(bytes.max(1)) };
        self.bytes += new.bytes;
        let at = self.bins.partition_point(|bin| bin.priority <= priority);
        if self.bins.len() >= BINS && at > 0 && at < self.bins.len() {
            let lower_is_nearer = priority - self.bins[at - 1].priority < self.bins[at].priority - priority;
            let nearest = &mut self.bins[at - usize::from(lower_is_nearer)];
            if nearest.bytes + new.bytes <= 2.0 * self.bytes / BINS as f64 {
                return nearest.absorb(new);
            }
        }
        self.bins.insert(at, new);
        if self.bins.len() > BINS {
            let pair = |at: usize| self.bins[at - 1].bytes + self.bins[at].bytes;
            let smallest = (1..self.bins.len()).min_by(|&a, &b| pair(a).total_cmp(&pair(b))).unwrap_or(1);
            let upper = self.bins.remove(smallest);
            self.bins[smallest - 1].absorb(upper);
        }
    }

    /// Takes bytes out at a share of the way up, for an object whose own priority is no longer known.
    pub fn remove(&mut self, share: f64, bytes: u32) {
        let mut skip = share * self.bytes;
        let at = self.bins.iter().take_while(|bin| {
            skip -= bin.bytes;
            skip > 0.0
        });
        let at = at.count();
        self.drain(at, f64::from(bytes));
    }

    /// Evicts the lowest bytes beyond `bytes_max`.
    pub fn trim(&mut self, bytes_max: u64) {
        if let Some(priority) = self.drain(0, self.bytes - bytes_max as f64) {
            self.lowest = self.lowest.max(priority);
        }
    }

    /// Removes bytes from bin `at` upwards, and returns the priority of the last of them.
    fn drain(&mut self, at: usize, mut bytes: f64) -> Option<f64> {
        let mut last = None;
        while bytes > 0.0 {
            let Some(bin) = self.bins.get_mut(at) else { break };
            let taken = bytes.min(bin.bytes);
            last = Some(bin.priority);
            bin.bytes -= taken;
            bytes -= taken;
            self.bytes -= taken;
            if bin.bytes <= 0.0 {
                self.bins.remove(at);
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
