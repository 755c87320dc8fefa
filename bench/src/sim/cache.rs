//! What the simulator asks of a cache, and the caches that it can build.

use ripcache::internals::cache::{CacheStats, QueueKind, Strategy};
use serde::Serialize;

use super::shard::{Shard, ShardOptions};
use crate::reference::Exact;
use crate::trace::Operation;
use crate::units::ratio;

/// A trace's record without its key, whose length would otherwise count as part of the object.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Request {
    pub seconds: f64,
    /// A hash of the key.
    pub id: u64,
    pub size: u32,
    pub operation: Operation,
    /// The longest of the feed's prefixes that the key has, from 1. Zero if it has none.
    pub group: u8,
    pub client: Option<u32>,
    /// The position of the read that this request's object could next serve. `u64::MAX` if none or not known.
    pub next_read: u64,
}

impl Request {
    pub fn get(id: u64, size: u32) -> Self {
        Self {
            seconds: 0.0,
            id,
            size,
            operation: Operation::Get,
            group: 0,
            client: None,
            next_read: u64::MAX,
        }
    }
}

pub trait Cache {
    /// Returns whether it was a read that hit. A read that misses stores the object.
    fn request(&mut self, request: &Request) -> bool;

    /// Tells of a request that is a few places away.
    fn expect(&self, _request: &Request) {}

    /// Only the server's shard has statistics.
    fn stats(&self) -> Option<CacheStats> {
        None
    }

    fn reset_stats(&mut self) {}
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    Shard(Strategy),
    Exact(Exact),
}

/// A cache's kind as it stands in reports.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Names {
    /// `exact` for a reference.
    pub queue: String,
    pub policy: String,
    pub insertion: String,
}

impl Kind {
    pub fn build(self, bytes: u64, options: &ShardOptions) -> anyhow::Result<Box<dyn Cache>> {
        Ok(match self {
            Self::Shard(strategy) => Box::new(Shard::new(options, strategy, bytes)?),
            Self::Exact(exact) => exact.build(bytes, options.seed),
        })
    }

    pub fn names(self) -> Names {
        let [queue, policy, insertion] = match self {
            Self::Shard(Strategy { queue, policy, insertion, .. }) => {
                let policy = if queue == QueueKind::Fifo { "fifo".to_owned() } else { policy.to_string() };
                [queue.to_string(), policy, insertion.to_string()]
            }
            Self::Exact(Exact::AscIp) => ["exact", "lru", "asc-ip"].map(String::from),
            Self::Exact(exact) => ["exact".to_owned(), exact.to_string(), "head".to_owned()],
        };
        Names { queue, policy, insertion }
    }
}

impl std::fmt::Display for Names {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.queue)?;
        if self.policy != self.queue {
            write!(f, " {}", self.policy)?;
        }
        if self.insertion != "head" {
            write!(f, " + {}", self.insertion)?;
        }
        Ok(())
    }
}

/// Counts reads. Other requests leave it alone.
#[derive(Clone, Copy, Debug, Default)]
pub struct Tally {
    pub requests: u64,
    pub hits: u64,
    pub requested_bytes: u64,
    pub hit_bytes: u64,
}

impl Tally {
    #[inline]
    pub fn add(&mut self, request: &Request, hit: bool) {
        if request.operation == Operation::Get {
            self.requests += 1;
            self.hits += u64::from(hit);
            self.requested_bytes += u64::from(request.size);
            self.hit_bytes += u64::from(hit) * u64::from(request.size);
        }
    }

    pub fn hit_ratio(&self) -> f64 {
        ratio(self.hits, self.requests)
    }

    pub fn byte_hit_ratio(&self) -> f64 {
        ratio(self.hit_bytes, self.requested_bytes)
    }
}
