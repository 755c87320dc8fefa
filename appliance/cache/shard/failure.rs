//! Life without the device: the shard answers from its memory tier.
//!
//! From here on no deletion reaches the journal, so the shard blanks both of its halves, and the next start
//! finds an empty cache. Replies to writes wait for the first attempt at that, and it is retried until it works.

use std::rc::Rc;

use super::Shard;
use super::io::Io;
use crate::cache::Now;
use crate::cache::entry::{Entry, SizeCode};
use crate::cache::journal::blank_page;
use crate::cache::layout::PAGE_BYTES;
use crate::cache::tier::Cell;
use crate::device::Operation;

const RETRY_NANOS: u64 = 1_000_000_000;
/// A hung device keeps every operation, so retries end.
const IN_FLIGHT_GROWTH_MAX: usize = 16;

pub struct Failure {
    reason: String,
    blanked: [bool; 2],
    retry_at_nanos: u64,
    in_flight_max: usize,
}

impl Shard {
    /// Why the device is out of use.
    pub fn failure(&self) -> Option<&str> {
        self.failure.as_ref().map(|failure| failure.reason.as_str())
    }

    /// For a shard whose device is not there at all.
    pub fn start_without_device(&mut self, reason: String, now: Now) {
        self.resume_cas_blindly(now);
        self.journal.abandon();
        self.journal.release();
        self.failure = Some(Failure { reason, blanked: [true; 2], retry_at_nanos: 0, in_flight_max: 0 });
    }

    pub fn fail(&mut self, reason: String, now: Now) {
        if self.failure.is_some() {
            return;
        }
        self.io.forget_all();
        self.jobs.restart_loads();
        self.journal.abandon();
        self.durability.raise_barrier(&self.journal);
        self.keep_only_the_tier();
        let in_flight_max = self.io.count() + IN_FLIGHT_GROWTH_MAX;
        self.failure = Some(Failure { reason, blanked: [false; 2], retry_at_nanos: 0, in_flight_max });
        self.distrust(now);
    }

    /// Rebuilds the index from the records in the tier.
    fn keep_only_the_tier(&mut self) {
        let before: Vec<u64> = self.pools.iter_mut().map(|pool| std::mem::take(&mut pool.objects)).collect();
        self.drop_blocks();
        self.index.clear();
        self.tier.start_sweep();
        while let Some(address) = self.tier.sweep_record() {
            self.tier.sweep_on();
            let (cell, record) = (self.tier.cell(address), self.tier.record(address));
            if record.piece().is_some() {
                self.tier.kill(address);
                continue;
            }
            let size = SizeCode::at_least(record.span());
            let entry = Entry::BLANK.in_memory(address).with_size(size);
            self.index.insert(cell.tag(), entry.with(Entry::EXPIRES, record.meta().expires_at != 0));
            self.tier.set_cell(address, cell.with_copy(None).with(Cell::FRESH, false));
            self.pools[cell.pool()].objects += 1;
        }
        for (pool, before) in self.pools.iter_mut().zip(before) {
            pool.evictions.device_error += before.saturating_sub(pool.objects);
        }
        self.prefetch.wasted += self.prefetch.pending();
        self.govern();
    }

    /// Blanks the halves that are not yet blank, if it is time to try.
    pub(super) fn distrust(&mut self, now: Now) {
        let Some(failure) = self.failure.as_mut().filter(|failure| now.nanos >= failure.retry_at_nanos)
        else {
            return;
        };
        if !self.io.is_idle() {
            return;
        }
        failure.retry_at_nanos = now.nanos + RETRY_NANOS;
        let (blanked, may_submit) = (failure.blanked, self.io.count() < failure.in_flight_max);
        for half in (0..2).filter(|&half| !blanked[half] && may_submit) {
            let Some(mut buffer) = (self.allocator)(PAGE_BYTES) else { continue };
            blank_page(&mut buffer, self.geometry.salt, self.journal.epoch(), now.unix);
            let operation = Operation::Write { buffer: Rc::new(buffer), durable: true };
            self.submit(
                Io::Distrust { half },
                self.geometry.page_offset(half, 0),
                PAGE_BYTES,
                operation,
                now,
            );
        }
        if self.io.is_idle() {
            self.journal.release();
        }
    }

    pub(super) fn distrust_was_written(&mut self, half: usize, succeeded: bool) {
        if let Some(failure) = &mut self.failure {
            failure.blanked[half] |= succeeded;
        }
        if self.io.is_idle() {
            self.journal.release();
        }
    }

    /// An operation has taken too long.
    pub(super) fn timed_out(&mut self, now: Now) {
        if self.failure.is_some() {
            self.io.forget_all();
            self.journal.release();
        }
        self.fail(format!("no answer in {} ms", self.settings.device_timeout_ms), now);
    }
}
