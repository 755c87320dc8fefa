//! What the log does about a device that is slow, has stalled or has failed.

use super::failure::Failure;
use super::pace::{Delay, DevicePace};
use super::stall_note::Noted;
use super::{FlashLog, Phase, Purpose};
use crate::cache::request::Now;
use crate::cache::settings::TIMEOUTS_PER_STALL_MAX;

impl FlashLog {
    /// Why the device is out of use.
    #[inline]
    pub fn failure(&self) -> Option<&str> {
        self.failure.as_ref().map(Failure::reason)
    }

    /// For a device that is not there at all.
    pub fn start_without_device(&mut self, reason: String) {
        self.durability.abandon();
        self.durability.journal_mut().release();
        self.failure = Some(Failure::absent(reason));
    }

    /// Gives up the device and every record. No read that is in flight comes back.
    pub fn fail(&mut self, reason: String, now: Now) {
        debug_assert!(self.failure.is_none());
        self.io.forget_all();
        (self.sync, self.preflush) = Default::default();
        self.durability.abandon();
        self.drop_blocks();
        self.failure = Some(Failure::new(reason, self.io.count()));
        self.erase_journal(now);
    }

    /// The failure has been noted off the device, or could not be.
    pub fn failure_was_noted(&mut self, noted: Noted) {
        self.failure.iter_mut().for_each(|failure| failure.set_noted(noted));
        self.release_once_recorded();
    }

    #[inline]
    pub fn pace(&self) -> DevicePace {
        self.pace
    }

    /// By this log's operations alone.
    #[inline]
    pub fn own_pace(&self) -> DevicePace {
        if self.failure.is_some() { DevicePace::default() } else { self.io.pace() }
    }

    /// Acts on a new pace. If reads have stalled, none that is in flight comes back to its reader.
    #[cold]
    pub fn set_pace(&mut self, pace: DevicePace) {
        self.pace = pace;
        self.io.set_lagging(pace != DevicePace::default());
        self.durability.set_delay(pace.writes);
        if pace.reads_are_stalled {
            self.io.withdraw_reads(|purpose| {
                if let Purpose::Record(read, slot) = *purpose {
                    *purpose = Purpose::Withdrawn(read, slot);
                }
            });
        }
    }

    /// A stall is waited out, unless clients would have to wait with it.
    fn reason_to_give_up(&self) -> Option<String> {
        let (waited_ms, note) = (self.io.write_wait_ms(), self.durability.note());
        (waited_ms >= self.settings.device_timeout_ms.saturating_mul(TIMEOUTS_PER_STALL_MAX)).then_some(())?;
        let circumstance = match self.durability.journal().has_begun() {
            false => "at start-up",
            true if note.has_failed() && !note.is_stored() => "while state_dir could not be written",
            true => return None,
        };
        Some(format!("no answer in {} s {circumstance}", waited_ms / 1000))
    }

    /// Call it about ten times a second. It returns a reason if the device has to be given up, and the caller then
    /// calls `fail`.
    pub fn tick(&mut self, now: Now) -> Option<String> {
        let (spent_bytes, timeout_ms) = (self.spent_bytes(), self.settings.device_timeout_ms);
        self.budget.iter_mut().for_each(|budget| budget.refill(now.nanos, spent_bytes));
        let timeout_nanos = timeout_ms.saturating_mul(1_000_000);
        self.io.tick(now);
        if self.io.wants_probe() {
            self.probe(now);
        }
        if let Some(failure) = &mut self.failure {
            if self.io.write_wait_ms() >= timeout_ms {
                self.io.forget_all();
                failure.attempt_has_ended();
                self.release_once_recorded();
            }
        } else if self.is_stopping()
            && now.nanos >= *self.stop_gives_up_nanos.get_or_insert(now.nanos.saturating_add(timeout_nanos))
            && self.pace.writes == Delay::Stalled
        {
            // This leaves the device as a kill would.
            self.phase = Phase::Closed;
        } else if let Some(reason) = self.reason_to_give_up() {
            return Some(reason);
        }
        let note = self.durability.note();
        self.note_is_stuck = note.has_failed() || note.has_hung(now.nanos.saturating_sub(timeout_nanos));
        self.erase_journal(now);
        self.durability.tick(now.nanos);
        self.hurry_reclaims();
        self.blocks.review_expiry(now.unix);
        None
    }
}
