//! What happens to the shard as a whole: start-up, flush_all, purges, a stalled or failed device, and the
//! orderly stop.

use std::io;

use super::Shard;
use crate::cache::command::UnixSeconds;
use crate::cache::flash::{DevicePace, NoteChange, Noted, StallNote};
use crate::cache::purge::KeySet;
use crate::cache::redo::RedoLog;
use crate::cache::request::{Fence, Now};
use crate::device::Blocking;

/// Whether a shard's keys have ever been served, from this device or one in its place.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Start {
    First,
    Later,
}

/// What a start has made of the device.
pub struct Recovered {
    /// What it did not keep, and why. Each goes on from "The shard".
    pub losses: Vec<String>,
    /// What the cache's time should have been when the recovery began.
    pub time: UnixSeconds,
    /// The least by which the wall clock has been set back since the last run.
    pub set_back_seconds: u32,
}

impl Shard {
    /// All that a shard needs to start on a device that has no journal.
    #[cfg(feature = "internals")]
    pub fn allocate_block_buffers(&mut self) -> io::Result<()> {
        self.objects.allocate_block_buffers()
    }

    /// For a shard whose device is not there at all.
    pub fn start_without_device(&mut self, reason: String, now: Now) {
        self.resume_cas(None, now);
        self.objects.start_without_device(reason);
    }

    /// Loads what the device holds. `progress` is told the records loaded and expected. The error is a lack of
    /// memory. Poll until `is_ready` before any request.
    pub fn recover(
        &mut self,
        disk: &mut Blocking<'_>,
        redo_log: Option<RedoLog>,
        start: Start,
        now: Now,
        progress: &mut dyn FnMut(usize, usize),
    ) -> io::Result<Recovered> {
        let mut recovering = self.objects.read_journal(disk, redo_log, now);
        let is_new = start == Start::First && recovering.is_blank();
        self.resume_cas(if is_new { Some(0) } else { recovering.cas_limit() }, now);
        let recovered = Recovered {
            losses: recovering.take_losses(),
            time: recovering.time(),
            set_back_seconds: recovering.set_back_seconds(),
        };
        let loaded: io::Result<()> = self.objects.recover(recovering, disk, progress)?;
        if let Err(error) = loaded {
            self.fail(error.to_string(), now);
        }
        Ok(recovered)
    }

    /// In place of `recover`: the records that it would keep, and its losses.
    pub fn forecast(
        mut self,
        disk: &mut Blocking<'_>,
        redo_log: Option<RedoLog>,
        now: Now,
    ) -> (usize, Vec<String>) {
        let mut recovering = self.objects.read_journal(disk, redo_log, now);
        (recovering.live_records(), recovering.take_losses())
    }

    /// Without a limit, the last CAS value issued is not known. Where nothing is kept, they start small again.
    fn resume_cas(&mut self, limit: Option<u64>, now: Now) {
        let saves_data = self.objects.flash().saves_data();
        match limit {
            Some(limit) => self.cas.resume(limit, self.objects.durability_mut()),
            None if saves_data => self.cas.resume_from_clock(now, self.objects.durability_mut()),
            None => {}
        }
    }

    /// The first checkpoint is durable, or the device has failed.
    pub fn is_ready(&self) -> bool {
        self.objects.durability().journal().is_settled() && !self.cas.is_exhausted()
    }

    /// Empties the shard at the given time, or now, in place of any earlier delayed flush.
    pub fn flush_all(&mut self, at: Option<UnixSeconds>, now: Now) -> Fence {
        self.flush_if_due(now);
        match at.filter(|&at| at > now.unix) {
            Some(at) => self.objects.durability_mut().schedule_flush(at),
            None => self.flush(),
        }
        self.objects.durability_mut().fence_for_all()
    }

    /// When a delayed flush is due.
    pub fn flush_at(&self) -> Option<UnixSeconds> {
        self.objects.durability().flush_at()
    }

    #[inline]
    pub(super) fn flush_if_due(&mut self, now: Now) {
        if self.objects.durability().flush_is_due(now.unix) {
            self.flush();
        }
    }

    #[cold]
    fn flush(&mut self) {
        self.objects.clear();
        self.leases.revoke_all();
        self.waiting.cancel_writes(|_, _| true);
    }

    pub fn has_room_for_purge(&self, keys: &KeySet) -> bool {
        self.objects.purges().has_room_for(keys, self.objects.flash().geometry())
    }

    /// Hides the objects that these keys have now, and leaves their removal to the scanner.
    pub fn purge(&mut self, keys: &KeySet, now: Now) -> Fence {
        debug_assert!(self.has_room_for_purge(keys));
        self.flush_if_due(now);
        self.objects.durability_mut().purge(keys);
        self.leases.revoke_each(keys);
        self.waiting.cancel_writes(|tag, key| {
            keys.contains(key).then(|| self.objects.remove_unfinished(tag, key)).is_some()
        });
        self.objects.durability_mut().fence_for_all()
    }

    /// How promptly the device answers this shard.
    #[inline]
    pub fn own_pace(&self) -> DevicePace {
        self.objects.flash().own_pace()
    }

    /// Takes the worst pace that any shard on the device has, and says whether that is news.
    #[inline]
    pub fn set_drive_pace(&mut self, pace: DevicePace) -> bool {
        let pace = if self.failure().is_some() { DevicePace::default() } else { pace };
        let old = self.objects.flash().pace();
        if pace != old {
            self.objects.set_pace(pace);
            if pace.reads_are_stalled {
                self.waiting.restart_loads();
                self.scanner.restart_reads();
            }
        }
        pace != old
    }

    /// Call it before `recover`, if the last run has left a stall note.
    pub fn set_found_note(&mut self, note: StallNote) {
        self.objects.durability_mut().set_found_note(note);
    }

    /// What to do to the shard's stall note. `note_was_changed` has to follow.
    #[inline]
    pub fn take_note_change(&mut self) -> Option<NoteChange> {
        self.objects.durability_mut().take_note_change()
    }

    pub fn note_was_changed(&mut self, noted: Noted, now: Now) {
        self.objects.durability_mut().note_was_changed(noted, now);
    }

    /// Whether a kill would now cost nothing that is on flash.
    #[cfg(test)]
    pub fn log_is_complete(&self) -> bool {
        self.objects.durability().log_is_complete()
    }

    /// Changes on a failed device wait for this, unless its journal can be erased.
    pub fn failure_was_noted(&mut self, noted: Noted) {
        self.objects.failure_was_noted(noted);
    }

    /// Why the device is out of use.
    #[inline]
    pub fn failure(&self) -> Option<&str> {
        self.objects.flash().failure()
    }

    /// Gives up the device. From here on the shard answers from its memory tier.
    pub fn fail(&mut self, reason: String, now: Now) {
        if self.failure().is_none() {
            self.waiting.restart_loads();
            self.scanner.restart_reads();
            self.objects.fail(reason, now);
        }
    }

    #[cfg(test)]
    pub fn start_deferring(&mut self) {
        self.objects.durability_mut().start_deferring();
    }

    #[cfg(test)]
    pub fn set_slots_ahead(&mut self, slots: usize) {
        self.objects.set_slots_ahead(slots);
    }

    /// Begins an orderly stop. Poll until `is_stopped`.
    pub fn stop(&mut self) {
        self.objects.stop();
    }

    pub fn is_stopped(&self) -> bool {
        self.objects.flash().is_closed()
    }

    pub(super) fn go_on_stopping(&mut self) -> bool {
        if self.objects.flash().saves_data() && !self.waiting.is_empty() {
            return false;
        }
        self.cas.finish(self.objects.durability_mut());
        self.objects.go_on_stopping()
    }
}
