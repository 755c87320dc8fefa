//! Live miss-ratio curves for each flow, each pool and the whole cache, from sampled reuse distances.

mod report;
mod settings;

pub use report::*;
pub use settings::*;

use crate::cache::{CacheStats, KeyHash, Now, PoolSettings};

/// The measuring thread's handle. Cheap to clone; the thread ends with the last handle and probe.
#[derive(Clone)]
pub struct Curves {}

impl Curves {
    /// All the memory that the curves take, for the budget. Zero when they are off.
    pub fn memory_bytes(_settings: &CurveSettings, _pools: &[PoolSettings], _workers: usize) -> usize {
        2 << 20
    }

    /// Starts the measuring thread, unless the curves are off. Call it from a thread that is not pinned.
    pub fn start(
        _settings: &CurveSettings,
        _pools: &[PoolSettings],
        _workers: usize,
    ) -> std::io::Result<Self> {
        Ok(Self {})
    }

    /// Tells how much flash there is, once the devices are open. Curves reach to four times that.
    pub fn set_capacity(&self, _flash_bytes: u64) {}

    /// One for each worker. It samples nothing when the curves are off.
    pub fn probe(&self) -> Probe {
        Probe {}
    }

    /// `None` when the curves are off. The statistics give the present capacity and shares.
    pub fn report(&self, _stats: &CacheStats) -> Option<Report> {
        None
    }

    /// Forgets all that was measured.
    pub fn reset(&self) {}
}

/// A worker's way to report requests for the keys that it owns. It never blocks or allocates.
pub struct Probe {}

impl Probe {
    /// A client's read, with the value's size if it is already known to be a hit.
    #[inline]
    pub fn read(&mut self, _hash: KeyHash, _key: &[u8], _value_bytes: Option<usize>) {}

    /// The size of a hit that was still pending at `read`.
    #[inline]
    pub fn found(&mut self, _hash: KeyHash, _value_bytes: usize) {}

    /// A value of this size was stored, by a client or from the origin.
    #[inline]
    pub fn write(&mut self, _hash: KeyHash, _key: &[u8], _value_bytes: usize) {}

    #[inline]
    pub fn delete(&mut self, _hash: KeyHash) {}

    /// Call it on each turn of the worker's loop. It hands over a part-filled batch now and then.
    #[inline]
    pub fn poll(&mut self, _now: Now) {}
}
