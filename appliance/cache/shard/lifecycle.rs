//! What happens by the clock, and to the shard as a whole: checkpoints, flushes and the orderly stop.

use std::borrow::Cow;

use super::{NEVER, Shard};
use crate::cache::command::UnixSeconds;
use crate::cache::journal::{BLOCK_RECORD_BYTES, Change};
use crate::cache::{Fence, Now, Recovery};

/// A record that is only in memory gets a flash copy after one to two of these without a write.
const SWEEP_SECONDS: u32 = 30;
const BEAT_SECONDS_MAX: u32 = 10;

#[derive(Default)]
pub struct Timers {
    pub tick_due_nanos: u64,
    second: UnixSeconds,
    sweep_due: Option<UnixSeconds>,
    beat_due: UnixSeconds,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Stopping {
    FinishingJobs,
    Sweeping,
    MakingRoom,
    WritingBlocks,
    Checkpointing,
    Stopped,
}

impl Shard {
    /// Whether anything is meant to outlive the process.
    pub(super) fn keeps_data(&self) -> bool {
        self.settings.recovery != Recovery::Off
    }

    pub(super) fn tick(&mut self, now: Now) {
        if let Some(budget) = &mut self.budget {
            budget.refill(now.nanos);
        }
        if self.io.any_overdue(now, self.settings.device_timeout_ms) {
            self.timed_out(now);
        }
        self.distrust(now);
        self.review_shedding(now);
        self.journal.hurry();
        if std::mem::replace(&mut self.timers.second, now.unix) == now.unix {
            return;
        }
        self.govern();
        self.review_fullness(now.unix);
        if !self.journal.is_recording() || self.stopping.is_some() {
            return;
        }
        if now.unix >= *self.timers.sweep_due.get_or_insert(now.unix.saturating_add(SWEEP_SECONDS)) {
            self.timers.sweep_due = None;
            if self.tier.memory_only_bytes() > 0 && !self.tier.is_sweeping() && !self.shedder.is_on() {
                self.tier.start_sweep();
            }
        }
        if let Some(limit) = self.settings.downtime_seconds_max.filter(|_| now.unix >= self.timers.beat_due) {
            self.timers.beat_due = now.unix.saturating_add((limit / 4).clamp(1, BEAT_SECONDS_MAX));
            self.journal.append(&Change::Beat);
            self.journal.hurry();
        }
    }

    /// Without a running journal, only the last checkpoint names any data: a crash leaves an empty cache.
    pub(super) fn checkpoint(&mut self) {
        let is_last = self.stopping == Some(Stopping::Checkpointing);
        let mut state =
            Vec::with_capacity(self.geometry.slots as usize * BLOCK_RECORD_BYTES + self.governor.dead_bytes);
        self.slots.retired().iter().for_each(|&slot| Change::Retire(slot).encode(&mut state));
        if self.journal.is_recording() || is_last {
            Change::CasLimit(self.cas.limit(is_last)).encode(&mut state);
            if self.flush_at != NEVER {
                Change::FlushAt(self.flush_at).encode(&mut state);
            }
            for pool in &self.pools {
                let mut after = None;
                for block in pool.queue.blocks().map(|id| &self.blocks[id]) {
                    if let Some(slot) = block.slot {
                        Change::Block { slot, after, facts: block.facts, dead: Cow::Borrowed(&block.dead) }
                            .encode(&mut state);
                        after = Some(slot);
                    }
                }
            }
        }
        self.journal.checkpoint(state, self.random.u32(..));
    }

    /// Empties the shard at the given time, or now, in place of any earlier delayed flush.
    pub fn flush_all(&mut self, at: Option<UnixSeconds>, now: Now) -> Fence {
        self.flush_if_due(now);
        match at.filter(|&at| at > now.unix) {
            Some(at) => {
                self.flush_at = at;
                self.journal.append(&Change::FlushAt(at));
            }
            None => self.flush(),
        }
        self.durability.fence_at(self.journal.appended(), &mut self.journal)
    }

    #[inline]
    pub(super) fn flush_if_due(&mut self, now: Now) {
        if now.unix >= self.flush_at && self.flush_at != NEVER {
            self.flush();
        }
    }

    #[cold]
    fn flush(&mut self) {
        self.flush_at = NEVER;
        self.journal.append(&Change::Flush);
        self.journal.hurry();
        self.durability.raise_barrier(&self.journal);
        self.drop_blocks();
        self.index.reset(0);
        self.tier.clear();
        self.leases.revoke_all();
        self.jobs.void_writes();
        for pool in &mut self.pools {
            pool.evictions.flushed += std::mem::take(&mut pool.objects);
        }
        self.prefetch.wasted += self.prefetch.pending();
        self.govern();
    }

    /// Forgets every block. The caller sees to the index.
    pub(super) fn drop_blocks(&mut self) {
        self.abandon_reclaim();
        self.sealed.clear();
        for id in self.blocks.iter().map(|(id, _)| id).collect::<Vec<_>>() {
            if let Some(slot) = self.blocks.remove(id).slot {
                self.slots.release(slot);
            }
        }
        self.pools.iter_mut().for_each(|pool| pool.clear_queue());
        self.governor.dead_bytes = 0;
    }

    /// Begins an orderly stop. Poll until `is_stopped`.
    pub fn stop(&mut self) {
        self.stopping.get_or_insert(Stopping::FinishingJobs);
        self.shedder = Default::default();
    }

    pub fn is_stopped(&self) -> bool {
        self.stopping == Some(Stopping::Stopped)
    }

    pub(super) fn go_on_stopping(&mut self) -> bool {
        let saves = self.keeps_data() && self.failure.is_none();
        let is_quiet = self.reclaiming.is_none() && self.sealed.is_empty() && self.io.is_idle();
        self.stopping = Some(match self.stopping {
            Some(Stopping::Stopped) => return false,
            // A failed device has had its one try at being marked once the journal is released.
            _ if !saves && (self.io.is_idle() || self.failure.is_some() && self.journal.is_settled()) => {
                Stopping::Stopped
            }
            _ if !saves => return false,
            Some(Stopping::FinishingJobs) if self.jobs.is_empty() && !self.tier.is_short() => {
                self.tier.start_sweep();
                Stopping::Sweeping
            }
            Some(Stopping::Sweeping) if !self.tier.is_sweeping() => Stopping::MakingRoom,
            // Eviction reopens blocks for its survivors, so it has to be over before the last ones are sealed.
            Some(Stopping::MakingRoom)
                if is_quiet && (!self.is_short_of_slots() || self.holds_no_stored_block()) =>
            {
                self.seal_all();
                Stopping::WritingBlocks
            }
            Some(Stopping::WritingBlocks) if is_quiet && self.open_blocks().next().is_some() => {
                Stopping::MakingRoom
            }
            Some(Stopping::WritingBlocks) if is_quiet => {
                self.journal.request_checkpoint();
                Stopping::Checkpointing
            }
            Some(Stopping::Checkpointing) if is_quiet && self.journal.is_settled() => Stopping::Stopped,
            _ => return false,
        });
        true
    }

    fn holds_no_stored_block(&self) -> bool {
        self.pools.iter().all(|pool| pool.blocks == 0)
    }
}
