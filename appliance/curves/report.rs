//! The curves as the admin server serves them and `ripcache-bench advise` reads them.

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Point {
    pub bytes: u64,
    pub miss_ratio: f64,
}

/// Miss ratio against cache size, by rising size. Empty before the first read.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Curve(pub Vec<Point>);

impl Curve {
    /// Interpolates between points. An empty cache misses everything, and the curve is flat past its end.
    #[cfg(any(test, feature = "internals"))]
    pub fn miss_ratio(&self, bytes: f64) -> f64 {
        let after = self.0.partition_point(|point| (point.bytes as f64) < bytes);
        let low = after.checked_sub(1).map_or(Point { bytes: 0, miss_ratio: 1.0 }, |place| self.0[place]);
        match self.0.get(after) {
            Some(high) if high.bytes > low.bytes => {
                let part = (bytes - low.bytes as f64) / (high.bytes - low.bytes) as f64;
                low.miss_ratio + (high.miss_ratio - low.miss_ratio) * part
            }
            _ => low.miss_ratio,
        }
    }
}

/// Objects with about the same number of reads, for the Che approximation.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct PopularityClass {
    pub objects: f64,
    /// Reads of all these objects together.
    pub reads: f64,
    /// Bytes of all these objects together.
    pub bytes: f64,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct FlowReport {
    pub name: String,
    /// Empty for the keys that match no prefix.
    pub prefix: String,
    pub pool: String,
    /// Older reads count for less.
    pub reads: f64,
    /// The share of the flow's keys that is followed.
    pub sample_rate: f64,
    pub sampled_keys: u64,
    pub mean_object_bytes: f64,
    /// In a cache of its own.
    pub curve: Curve,
    /// Against the size of its pool.
    pub curve_in_pool: Curve,
    /// Against the size of one cache that all flows share.
    pub curve_in_whole: Curve,
    /// The objects in a recent window of the flow's reads.
    pub popularity: Vec<PopularityClass>,
    /// The reads in that window.
    pub popularity_reads: f64,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct PoolReport {
    pub name: String,
    pub prefix: String,
    pub share: f64,
    pub reads: f64,
    /// Against the size of the pool.
    pub curve: Curve,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Report {
    /// The policy that the curves describe, whichever the server runs: `lru`.
    pub policy: String,
    /// The flash that holds objects.
    pub capacity_bytes: u64,
    pub reads: f64,
    /// Sampled requests that were lost because the measuring thread was behind.
    pub dropped_samples: u64,
    /// All keys in one cache.
    pub curve: Curve,
    /// The default pool comes first.
    pub pools: Vec<PoolReport>,
    /// Every key is in one flow: a pool's remaining keys are a flow under the pool's name.
    pub flows: Vec<FlowReport>,
}
