//! Read-through and the prefetcher, on a thread of their own.
//!
//! Build an [`Origin`], give each worker a [`WorkerHook`], then [`Origin::start`] it with a way into the cache.

mod settings;
mod stats;

use std::sync::Arc;

pub use settings::*;
pub use stats::*;

use crate::cache::command::Status;
use crate::cache::{Action, Lease};

/// One action for the worker that owns the key.
pub struct Job {
    pub key: Box<[u8]>,
    /// `Lease`, `Fill`, `Release` or `EvictCold`.
    pub action: Action,
    pub data: Vec<u8>,
    pub done: Done,
}

/// Takes a job's result back to the origin's thread. Dropping it says that the cache has stopped.
pub struct Done(tokio::sync::oneshot::Sender<(Status, Option<Lease>)>);

impl Done {
    /// Never blocks.
    pub fn send(self, status: Status, lease: Option<Lease>) {
        let _ = self.0.send((status, lease));
    }
}

/// The most jobs that are submitted and not yet done.
pub const JOBS_MAX: usize = 256;

/// The origin's way into the cache.
pub trait CachePort: Send + Sync + 'static {
    /// Queues the job and wakes its worker, without blocking. A queue of [`JOBS_MAX`] never fills.
    fn submit(&self, job: Job);
}

/// The handle that the other threads share. Cheap to clone.
#[derive(Clone)]
pub struct Origin {}

impl Origin {
    pub fn new(settings: &OriginSettings) -> Result<Self, SettingError> {
        todo!()
    }

    /// One for each worker.
    pub fn hook(&self) -> WorkerHook {
        todo!()
    }

    /// Starts the thread. Call it once.
    pub fn start(&self, cache: Arc<dyn CachePort>) -> std::io::Result<OriginThread> {
        todo!()
    }

    /// Queues the uploads in a body of JSON lines, all or none, and returns how many. Never waits.
    pub fn announce(&self, body: &[u8]) -> Result<usize, FeedError> {
        todo!()
    }

    pub fn stats(&self) -> OriginStats {
        todo!()
    }
}

/// Stops and joins the thread when dropped. Fetches in flight are abandoned.
pub struct OriginThread {}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum FeedError {
    /// HTTP 400.
    #[error("line {line}: {reason}")]
    BadLine { line: usize, reason: String },
    /// HTTP 429.
    #[error("the upload queue is full (prefetch.queue = {limit}); try again later")]
    Full { limit: usize },
    /// HTTP 413.
    #[error("more uploads than the queue can ever hold (prefetch.queue = {limit}); send fewer at once")]
    TooMany { limit: usize },
    /// HTTP 404.
    #[error("prefetching is off; set prefetch.variants")]
    Off,
}

/// A worker's side of the origin. No call blocks.
pub struct WorkerHook {}

impl WorkerHook {
    /// Call it once for each key that a client reads, hit or miss. It counts the key's variant, and returns
    /// whether a miss should read through, that is, whether to run the read as `Action::ClientOrLease`.
    pub fn observe(&mut self, key: &[u8]) -> bool {
        todo!()
    }

    /// Asks for the key, on the worker that owns it. Calls with one lease share one fetch, as does a prefetch.
    ///
    /// After `true`, a [`Job`] with `Fill` or `Release` of this lease follows within `origin.timeout`: park the
    /// request until that job has run. After `false` (origin down, or too many waiting), run `Release` and miss.
    pub fn fetch(&mut self, key: &[u8], lease: Lease) -> bool {
        todo!()
    }

    /// Hands over `Engine::take_evicted`. Past a bound, keys are skipped.
    pub fn evicted(&mut self, keys: Vec<Box<[u8]>>) {
        todo!()
    }
}
