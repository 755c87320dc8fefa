//! Read-through and the prefetcher, on a thread of their own.
//!
//! Build an [`Origin`], give each worker a [`WorkerHook`], then [`Origin::start`] it with a way into the cache.

mod backoff;
mod feed;
mod fetcher;
mod follow;
mod handle;
mod hook;
mod names;
mod pace;
mod pattern;
mod planner;
mod port;
mod prefetcher;
mod ranking;
mod settings;
mod source;
mod stats;
mod tally;
mod url;

use std::sync::{Mutex, MutexGuard, PoisonError};

pub use feed::FeedError;
pub use handle::Origin;
pub use hook::WorkerHook;
pub use port::*;
pub use settings::*;
pub use stats::*;
#[cfg(any(test, feature = "internals"))]
pub use {
    pattern::{Destination, KeyPattern},
    planner::Planner,
    tally::Counter,
};

/// What the origin's thread shares with the admin server's. Workers take none of these locks.
struct Shared {
    settings: OriginSettings,
    pattern: pattern::KeyPattern,
    stats: Mutex<OriginStats>,
}

impl Shared {
    fn count(&self, change: impl FnOnce(&mut OriginWork)) {
        change(&mut locked(&self.stats).work);
    }
}

/// The same, for the prefetcher.
struct Prefetching {
    settings: PrefetchSettings,
    planner: Mutex<planner::Planner>,
    uploads: Mutex<feed::Uploads>,
}

fn locked<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
