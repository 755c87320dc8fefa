//! CAS values that are never issued twice, yet stay small: the journal reserves them a range ahead.

use super::command::{self, UnixSeconds};
use super::journal::{Change, Journal, Sequence};

const RANGE: u64 = 1 << 18;
/// Seconds before this add nothing to the counter that stands in for a lost one.
const CLOCK_START: UnixSeconds = 1_700_000_000;

pub struct CasCounter {
    next: u64,
    /// Counters below this may be used.
    usable: u64,
    /// A higher limit that is on its way to the device.
    requested: Option<(u64, Sequence)>,
    /// The second in which the counter was taken from the clock. Nothing is reserved until it is over.
    resumed_at: Option<UnixSeconds>,
    shard: u64,
    shards: u64,
}

impl CasCounter {
    pub fn new(shard: u64, shards: u64) -> Self {
        Self { next: 0, usable: 0, requested: None, resumed_at: None, shard, shards }
    }

    /// Goes on from an earlier run's limit.
    pub fn resume(&mut self, limit: u64) {
        self.next = limit.min(u64::MAX >> 10);
    }

    /// Goes on past any counter that a shard can have reached by now, at four million writes a second.
    pub fn resume_from_clock(&mut self, now: UnixSeconds) {
        self.resume((u64::from(now.saturating_sub(CLOCK_START)) + 1) << 22);
        self.resumed_at = Some(now);
    }

    #[inline]
    pub fn is_exhausted(&self) -> bool {
        self.next >= self.usable
    }

    /// The next value, which stays so until `advance`.
    #[inline]
    pub fn peek(&self) -> u64 {
        self.next * self.shards + self.shard + 1
    }

    #[inline]
    pub fn advance(&mut self) {
        self.next += 1;
    }

    /// Uses up the next value if the change took it.
    pub fn advance_past(&mut self, change: command::Change) {
        if matches!(change, command::Change::Meta(meta) | command::Change::Write(meta, _) if meta.cas == self.peek())
        {
            self.advance();
        }
    }

    /// For a checkpoint. `last` says that no value will be issued after it.
    pub fn limit(&self, last: bool) -> u64 {
        if last { self.next } else { self.requested.map_or(self.usable, |(limit, _)| limit).max(self.next) }
    }

    /// Keeps the reserve ahead of use.
    #[inline]
    pub fn reserve(&mut self, journal: &mut Journal, now: UnixSeconds) {
        if self.resumed_at == Some(now) {
            return;
        }
        if self.requested.is_none() && self.next + RANGE / 2 > self.usable {
            let limit = self.next + RANGE;
            self.requested = Some((limit, journal.append(&Change::CasLimit(limit))));
            journal.hurry();
        }
        if let Some((limit, _)) = self.requested.take_if(|(_, sequence)| journal.is_durable(*sequence)) {
            self.usable = limit;
        }
    }
}
