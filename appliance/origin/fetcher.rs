//! From a lease to its end: one fetch, then `Fill` or `Release`.
//!
//! The shard ends a lease when a client writes or deletes the key, so a fetch that finishes later loses there.

use std::collections::HashSet;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant, SystemTime};

use tokio::sync::{Semaphore, mpsc};
use tokio::time::timeout_at;

use super::backoff::Backoff;
use super::hook::{Key, WAITING_MAX};
use super::port::Cache;
use super::source::{Failure, Object, Source};
use super::{Shared, locked};
use crate::cache::command::{Status, UnixSeconds};
use crate::cache::{Action, Lease};

/// Clients choose the keys, so they must not be able to fill the log.
const WARNING_GAP: Duration = Duration::from_secs(10);

/// What became of a fetch.
#[derive(Default)]
pub struct Fetched {
    pub bytes: usize,
    pub stored: bool,
    pub worth_retrying: bool,
}

pub struct Fetcher {
    pub shared: Arc<Shared>,
    pub cache: Cache,
    pub backoff: Mutex<Backoff>,
    source: Source,
    turns: Semaphore,
    flights: Mutex<HashSet<(Key, Lease)>>,
    warned_at: Mutex<Option<Instant>>,
}

impl Fetcher {
    pub fn new(shared: Arc<Shared>, source: Source, cache: Cache) -> Self {
        Self {
            turns: Semaphore::new(shared.settings.concurrency),
            shared,
            cache,
            source,
            backoff: Mutex::default(),
            flights: Mutex::default(),
            warned_at: Mutex::default(),
        }
    }

    /// Reads through for the workers' misses.
    pub async fn serve(self: Arc<Self>, mut misses: mpsc::Receiver<(Key, Lease)>) {
        while let Some((key, lease)) = misses.recv().await {
            if !self.board(&key, lease) {
                continue;
            }
            if locked(&self.flights).len() > WAITING_MAX {
                self.note(&key, &Failure::Skipped);
                self.land(key, lease, Action::Release(lease), Vec::new()).await;
            } else {
                let fetcher = self.clone();
                tokio::spawn(async move { fetcher.fly(key, lease, false).await });
            }
        }
    }

    /// Fetches a key ahead of any client, unless it is cached or on its way.
    pub async fn prefetch(&self, key: &[u8]) -> Fetched {
        match self.cache.run(key, Action::Lease, Vec::new()).await {
            Some((Status::NotFound, Some(lease))) if self.board(key, lease) => {
                self.fly(key.into(), lease, true).await
            }
            // Too many leases are out.
            Some((Status::NotFound, None)) => Fetched { worth_retrying: true, ..Fetched::default() },
            _ => {
                self.shared.count(|work| work.prefetch_present += 1);
                Fetched::default()
            }
        }
    }

    /// Returns whether the caller is the first with this lease, and so must `fly` or `land` it.
    fn board(&self, key: &[u8], lease: Lease) -> bool {
        locked(&self.flights).insert((key.into(), lease))
    }

    async fn fly(&self, key: Key, lease: Lease, prefetched: bool) -> Fetched {
        match self.get(&key, prefetched).await {
            Ok(Object { body, flags, life }) => {
                let bytes = body.bytes.len();
                self.shared.count(|work| {
                    *(if prefetched { &mut work.prefetch_bytes } else { &mut work.read_through_bytes }) +=
                        bytes as u64
                });
                let expires_at = life.or(self.shared.settings.ttl).map_or(0, expiry);
                let fill = Action::Fill { lease, flags, expires_at, prefetched };
                let stored = self.land(key, lease, fill, body.bytes).await;
                // The body counts against the bound until the shard has taken it.
                drop(body.share);
                self.shared.count(|work| work.superseded += u64::from(!stored));
                Fetched { bytes, stored, worth_retrying: false }
            }
            Err(failure) => {
                self.note(&key, &failure);
                self.land(key, lease, Action::Release(lease), Vec::new()).await;
                let worth_retrying = matches!(
                    failure,
                    Failure::Faulty(_) | Failure::Unavailable(_) | Failure::TimedOut | Failure::Skipped
                );
                Fetched { worth_retrying, ..Fetched::default() }
            }
        }
    }

    /// Ends the lease, and returns whether the shard accepted the action.
    async fn land(&self, key: Key, lease: Lease, action: Action, data: Vec<u8>) -> bool {
        let answer = self.cache.run(&key, action, data).await;
        // Misses sent before the lease ended may still be in the channel. They must find this flight.
        tokio::task::yield_now().await;
        locked(&self.flights).remove(&(key, lease));
        matches!(answer, Some((Status::Ok, _)))
    }

    async fn get(&self, key: &[u8], prefetched: bool) -> Result<Object, Failure> {
        let fields = self.shared.pattern.split(key).ok_or(Failure::NotFound)?;
        let (start, timeout) = (Instant::now(), self.shared.settings.timeout);
        if !locked(&self.backoff).admit(start) {
            return Err(Failure::Skipped);
        }
        // A fetch that got its turn late would time out through no fault of the origin.
        let turn = timeout_at((start + timeout / 2).into(), self.turns.acquire()).await;
        let _turn = turn.map_err(|_| Failure::Skipped)?;
        self.shared.count(|work| {
            *(if prefetched { &mut work.prefetch_fetches } else { &mut work.read_through_fetches }) += 1
        });
        locked(&self.shared.stats).fetches_in_flight += 1;
        // Boxed, so that the many misses that only wait stay small.
        let result = timeout_at((start + timeout).into(), Box::pin(self.source.get(key, fields))).await;
        locked(&self.shared.stats).fetches_in_flight -= 1;
        let result = result.unwrap_or(Err(Failure::TimedOut));
        self.judge_origin(key, result.as_ref().err());
        result
    }

    fn judge_origin(&self, key: &[u8], failure: Option<&Failure>) {
        let mut backoff = locked(&self.backoff);
        let was_up = backoff.is_up();
        match failure {
            Some(failure @ (Failure::Unavailable(_) | Failure::TimedOut)) => {
                backoff.failed(key, Instant::now());
                if was_up && !backoff.is_up() {
                    tracing::warn!("the origin is down ({failure}); misses will not wait for it");
                }
            }
            _ => {
                backoff.answered();
                if !was_up {
                    tracing::info!("the origin is back");
                }
            }
        }
        locked(&self.shared.stats).up = backoff.is_up();
    }

    fn note(&self, key: &[u8], failure: &Failure) {
        self.shared.count(|work| {
            *match failure {
                Failure::NotFound => &mut work.not_found,
                Failure::Uncacheable => &mut work.uncacheable,
                Failure::TooLarge => &mut work.too_large,
                Failure::Refused(_) => &mut work.refused,
                Failure::Faulty(_) | Failure::Unavailable(_) => &mut work.errors,
                Failure::TimedOut => &mut work.timeouts,
                Failure::Skipped => &mut work.skipped,
            } += 1
        });
        if !matches!(failure, Failure::NotFound | Failure::Uncacheable | Failure::Skipped) {
            self.warn(format_args!("cannot fetch \"{}\": {failure}", key.escape_ascii()));
        }
    }

    /// Logs the message, unless another was logged a moment ago.
    pub fn warn(&self, message: std::fmt::Arguments<'_>) {
        let mut warned_at = locked(&self.warned_at);
        if warned_at.is_none_or(|at| at.elapsed() >= WARNING_GAP) {
            *warned_at = Some(Instant::now());
            tracing::warn!("{message}");
        }
    }
}

/// Expiry is in whole seconds. Rounding up keeps an object with one second to live from arriving dead.
fn expiry(life: Duration) -> UnixSeconds {
    let end = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().saturating_add(life);
    UnixSeconds::try_from(end.as_secs().saturating_add(u64::from(life.as_secs() <= 1)))
        .unwrap_or(UnixSeconds::MAX)
}
