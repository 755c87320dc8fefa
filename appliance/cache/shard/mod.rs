//! The shard: one lock's part of the cache, driven by `execute`, `complete` and `poll`. It runs commands on its
//! [`Objects`].
//!
//! The contract:
//! - A key's requests take effect in the order of `execute`, and each is answered once.
//! - A read finds the key's last value or nothing. Once a reply's fence is passed, no crash undoes a change
//!   that the reply made or showed.
//! - No CAS value is issued twice.
//!
//! `waiting`, `load`, `leases`, `cas` and `scan` each own a structure, and `task` has the values that pass between the
//! other files. Those call only the ones above them:
//!
//! | File | Job |
//! | --- | --- |
//! | `lifecycle` | Start-up, flush_all, purges, a failed device, and the orderly stop |
//! | `change` | Carrying out a change that has been decided, and the reply |
//! | `resolve` | Any request: find the object and decide |
//! | `resume` | Moving waiting requests on |
//! | `execute` | The way in, with the fastest paths |

mod cas;
mod change;
mod execute;
mod leases;
mod lifecycle;
mod load;
mod resolve;
mod resume;
mod scan;
mod task;
mod waiting;

use self::cas::CasCounter;
pub use self::cas::counter_by_clock;
use self::leases::Leases;
pub use self::lifecycle::Start;
pub use self::scan::Locator;
use self::scan::Scanner;
use self::waiting::Waiting;
use super::command::UnixSeconds;
use super::flash::{Completed, IoKind};
use super::listing::{Bookmark, PageSink};
use super::objects::Objects;
use super::request::{Fence, Now, Reply, Token};
use super::setup::{Reconfiguration, ShardSetup};
use super::stats::CacheStats;
use crate::device::{Completion, Submission};

/// Takes the replies to requests that were pending.
pub type Replies<'a> = &'a mut dyn FnMut(Token, Reply<'_>);

const TICK_NANOS: u64 = 100_000_000;

pub struct Shard {
    objects: Objects,
    waiting: Waiting,
    leases: Leases,
    cas: CasCounter,
    scanner: Scanner,
    value_bytes_max: usize,
    /// Holds a copy of a record while the place that it came from may change.
    scratch: Vec<u8>,
    tick_due_nanos: u64,
    /// Of the last tick.
    second: UnixSeconds,
    write_waits: u64,
}

impl Shard {
    /// An empty shard that has not looked at its device. Follow with `recover`.
    pub fn new(setup: &ShardSetup<'_>) -> std::io::Result<Self> {
        Ok(Self {
            objects: Objects::new(setup)?,
            waiting: Waiting::default(),
            leases: Leases::new(setup.id),
            cas: CasCounter::new(setup.id),
            scanner: Scanner::new(setup),
            value_bytes_max: setup.settings.value_bytes_max,
            scratch: Vec::new(),
            tick_due_nanos: 0,
            second: 0,
            write_waits: 0,
        })
    }

    /// Moves everything on by a bounded step, and says whether anything moved.
    pub fn poll(&mut self, now: Now, replies: Replies<'_>) -> bool {
        self.flush_if_due(now);
        if now.nanos >= self.tick_due_nanos {
            self.tick(now);
        }
        let durability = self.objects.durability_mut();
        durability.advance();
        self.cas.reserve(durability, now.unix);
        let mut moved = self.objects.reclaim(now);
        moved |= self.resume_waiting(now, replies);
        moved |= self.objects.demote_some(now.unix);
        moved |= self.scanner.poll(&mut self.objects, &self.waiting, now);
        moved |= self.objects.flash().is_stopping() && self.go_on_stopping();
        moved | self.objects.submit_writes(now)
    }

    fn tick(&mut self, now: Now) {
        self.tick_due_nanos = now.nanos + TICK_NANOS;
        if let Some(reason) = self.objects.tick(now) {
            self.fail(reason, now);
        }
        if std::mem::replace(&mut self.second, now.unix) != now.unix {
            self.objects.each_second(now.unix);
        }
    }

    /// The operations to start. Their tags use the low 32 bits.
    #[inline]
    pub fn submissions(&mut self) -> impl Iterator<Item = Submission> + use<'_> {
        self.objects.submissions()
    }

    #[inline]
    pub fn has_submissions(&self) -> bool {
        self.objects.flash().has_submissions()
    }

    #[inline]
    pub fn awaits_device(&self) -> bool {
        self.objects.flash().awaits_device()
    }

    /// Takes a finished operation, and returns its kind and how many nanoseconds it took.
    pub fn complete(&mut self, completion: Completion, now: Now, replies: Replies<'_>) -> (IoKind, u64) {
        self.flush_if_due(now);
        let Completed { kind, nanos, read, failure, .. } = self.objects.complete(completion, now);
        match read {
            Some(read) if Scanner::is_reader(read.reader()) => {
                self.scanner.read_finished(read, &mut self.objects, now)
            }
            Some(read) => self.record_was_read(read, now, replies),
            None => {}
        }
        if let Some(reason) = failure {
            self.fail(reason, now);
        }
        (kind, nanos)
    }

    /// Sets the fence for replies from now on, and returns the first that this shard has not passed.
    #[inline]
    pub fn next_fence(&mut self, fence: Fence) -> Option<Fence> {
        self.objects.durability_mut().next_fence(fence)
    }

    /// Takes new settings at once. Polls then give back any memory that it has lost. The error is a lack of memory.
    pub fn reconfigure(&mut self, new: &Reconfiguration) -> std::io::Result<()> {
        self.objects.reconfigure(new)?;
        self.scanner.set_rate(new.settings.scan_objects_per_second);
        Ok(())
    }

    /// Lets scans tell whether a key is sound and belongs here.
    pub fn set_locator(&mut self, locator: Locator) {
        self.scanner.set_locator(locator);
    }

    /// Starts on the page of keys at the bookmark. The last one must have gone to its sink.
    pub fn list(&mut self, bookmark: &Bookmark, sink: PageSink) {
        self.scanner.list(bookmark, sink);
    }

    pub fn take_evicted(&mut self) -> Vec<Box<[u8]>> {
        self.objects.take_evicted()
    }

    pub fn stats(&self) -> CacheStats {
        let mut stats = self.objects.stats();
        stats.device.write_waits = self.write_waits;
        (stats.scan, stats.pending_purges) = (self.scanner.work(), self.objects.purges().len() as u64);
        stats
    }

    pub fn reset_stats(&mut self) {
        self.write_waits = 0;
        self.objects.reset_stats();
        self.scanner.reset_stats();
    }

    /// Panics unless every part's counts and structures agree.
    #[cfg(test)]
    pub fn check_invariants(&self) {
        self.waiting.check_invariants();
        self.objects.check_invariants();
    }
}
