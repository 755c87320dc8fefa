//! Shards on devices: formatting, the memory plan, and one [`Engine`] for each worker.

use std::os::fd::RawFd;
use std::path::PathBuf;

use hdrhistogram::Histogram;
use serde::Serialize;

use crate::cache::command::UnixSeconds;
use crate::cache::*;
use crate::device::{Access, DeviceSpec};

#[derive(Clone, Debug)]
pub struct StoreSettings {
    pub devices: Vec<DeviceSpec>,
    pub access: Access,
    pub spdk_json: Option<PathBuf>,
    /// Erase whatever the devices hold.
    pub format: bool,
    /// For a new format. `None` follows the workers and the devices.
    pub shards: Option<usize>,
    /// For a new format. `None` follows the devices and the memory.
    pub block_bytes: Option<usize>,
    /// Where to note a failed device, so that the next start does not trust it.
    pub state_dir: Option<PathBuf>,
    pub cache: CacheSettings,
}

/// What the rest of the process leaves to the store.
#[derive(Clone, Debug)]
pub struct Resources {
    pub memory_bytes: usize,
    /// One item a worker: the NUMA node of its core.
    pub worker_nodes: Vec<Option<usize>>,
}

#[derive(Debug, thiserror::Error)]
pub enum StoreError {
    #[error(transparent)]
    Device(#[from] crate::device::DeviceError),
}

#[derive(Clone, Debug, Serialize)]
pub struct DeviceSummary {
    pub name: String,
    pub driver: &'static str,
    pub bytes: u64,
    pub shards: usize,
    pub block_bytes: usize,
    pub formatted_now: bool,
    /// Why the device is out of use.
    pub failure: Option<String>,
}

/// The open devices. Shared by all threads; drop it after every engine.
pub struct Store {}

impl Store {
    pub fn open(settings: &StoreSettings, resources: &Resources) -> Result<Self, StoreError> {
        todo!()
    }
    pub fn router(&self) -> Router {
        todo!()
    }
    /// The devices as they are now.
    pub fn devices(&self) -> Vec<DeviceSummary> {
        todo!()
    }
    /// How `Resources::memory_bytes` is shared out.
    pub fn memory_plan(&self) -> Vec<(&'static str, usize)> {
        todo!()
    }
    /// Builds and recovers a worker's shards, logging progress. Call it on the worker's thread, once pinned.
    pub fn engine(&self, worker: usize, clock: &dyn Fn() -> Now) -> Result<Engine, StoreError> {
        todo!()
    }
}

/// Keys to hashes, and hashes to workers. Cheap to clone.
#[derive(Clone)]
pub struct Router {}

impl Router {
    pub fn hash(&self, key: &[u8]) -> KeyHash {
        todo!()
    }
    pub fn worker(&self, hash: KeyHash) -> usize {
        todo!()
    }
}

/// Device latencies in nanoseconds.
#[derive(Clone)]
pub struct DeviceLatency {
    pub read: Histogram<u64>,
    pub write: Histogram<u64>,
    pub journal: Histogram<u64>,
}

/// One worker's shards with their device channels. It may hold no shard at all.
pub struct Engine {}

impl Engine {
    /// Starts loading the key's index entry. Call it for a batch, then `prefetch_object`, then `execute`.
    pub fn prefetch_index(&self, hash: KeyHash) {
        todo!()
    }
    pub fn prefetch_object(&self, hash: KeyHash) {
        todo!()
    }
    /// Runs a request for a key of this worker. Requests on one key take effect in the order of these calls.
    /// Owned data is taken out of the request if it has to wait.
    pub fn execute(
        &mut self,
        request: &mut Request<'_>,
        token: Token,
        now: Now,
        reply: impl FnOnce(Reply<'_>),
    ) -> Outcome {
        todo!()
    }
    /// Moves device work on by a small step and gives the replies that are ready. Returns whether it did
    /// anything; if so, poll again before sleeping. Call it after `execute`, and at least once a second.
    pub fn poll(&mut self, now: Now, replies: &mut dyn FnMut(Token, Reply<'_>)) -> bool {
        todo!()
    }
    /// The latest fence that has been passed. It moves only in `poll`.
    pub fn passed(&self) -> Fence {
        todo!()
    }
    /// Register these for reading, to sleep while the device works.
    pub fn wake_fds(&self) -> Vec<RawFd> {
        todo!()
    }
    /// False while a device without a wake descriptor has work in flight.
    pub fn may_sleep(&self) -> bool {
        todo!()
    }
    /// Empties this worker's shards at the given time, or now. Replaces an earlier delayed flush. It takes
    /// effect ahead of pending requests, so a connection first waits for its own.
    pub fn flush_all(&mut self, at: Option<UnixSeconds>, now: Now) -> Fence {
        todo!()
    }
    /// Takes new shares for the pools of these names.
    pub fn set_shares(&mut self, pools: &[PoolSettings]) {
        todo!()
    }
    /// Takes the keys evicted since the last call, under `report_evictions`. Past a bound, keys are skipped.
    pub fn take_evicted(&mut self) -> Vec<Box<[u8]>> {
        todo!()
    }
    pub fn stats(&self) -> CacheStats {
        todo!()
    }
    pub fn latency(&self) -> &DeviceLatency {
        todo!()
    }
    /// Zeroes the counters and latencies.
    pub fn reset_stats(&mut self) {
        todo!()
    }
    /// Finishes pending requests without replying and writes out what is only in memory. Blocks until done.
    pub fn stop(self, clock: &dyn Fn() -> Now) {
        todo!()
    }
}

#[derive(Clone, Debug)]
pub struct ReplaySettings {
    /// Every place that holds objects: flash, block buffers, memory tier and probation.
    pub total_bytes: u64,
    /// The part of `total_bytes` that is memory. `None` is the simulator's default.
    pub memory_share: Option<f64>,
    pub block_bytes: Option<usize>,
    pub cache: CacheSettings,
    pub seed: u64,
}

/// The server's shard code on a device that stores no values and answers at once.
pub struct Replay {}

impl Replay {
    pub fn new(settings: &ReplaySettings) -> Result<Self, StoreError> {
        todo!()
    }
    /// Moves the clock, which never goes back.
    pub fn set_time(&mut self, seconds: f64) {
        todo!()
    }
    /// Optional: starts loading the index entry of a key that is a few requests away.
    pub fn prefetch(&self, key: &[u8]) {
        todo!()
    }
    /// Runs one action to its end, with data of the given size.
    pub fn run(&mut self, key: &[u8], action: Action, data_bytes: usize) -> Replayed {
        todo!()
    }
    /// A get, and a set if it misses. Returns whether it hit.
    pub fn request(&mut self, key: &[u8], size: usize) -> bool {
        todo!()
    }
    pub fn take_evicted(&mut self) -> Vec<Box<[u8]>> {
        todo!()
    }
    pub fn stats(&self) -> CacheStats {
        todo!()
    }
    pub fn reset_stats(&mut self) {
        todo!()
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Replayed {
    pub status: crate::cache::command::Status,
    pub lease: Option<Lease>,
}

/// Reads and verifies a device without changing it. The report prints as text and serialises as JSON.
pub fn inspect(device: &DeviceSpec, spdk_json: Option<PathBuf>) -> Result<Inspection, StoreError> {
    todo!()
}

#[derive(Serialize)]
pub struct Inspection {}

impl Inspection {
    pub fn is_sound(&self) -> bool {
        todo!()
    }
}

impl std::fmt::Display for Inspection {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        todo!()
    }
}
