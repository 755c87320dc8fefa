//! What a shard has promised its clients to remember: the journal, with the redo log in front of it and the
//! replies that wait for it.
//!
//! While the device's writes lag, a stall note takes the journal's place. As long as they are only late, it does so
//! just for changes that are in the redo log, so that a kill loses nothing by it.

use std::borrow::Cow;

use super::fences::Fences;
use super::intent::Intent;
use super::pace::Delay;
use super::stall_note::{NoteChange, NoteState, Noted, StallNote};
use crate::cache::command::UnixSeconds;
use crate::cache::entry::Tag;
use crate::cache::expiry::Touch;
use crate::cache::ids::PurgeId;
use crate::cache::journal::{Journal, JournalRecord, JournalWrite, Sequence, WriteIntent, encode_purges};
use crate::cache::layout::FlashSlot;
use crate::cache::purge::{KeySet, Purges};
use crate::cache::redo::{RedoEntry, RedoLog};
use crate::cache::request::{Fence, Now};

/// The cache's time gains less than this on the monotonic clock by rounding alone.
const CLOCK_STEP_SECONDS_MIN: i64 = 2;

pub struct Durability {
    journal: Journal,
    fences: Fences,
    /// Absent if every change waits.
    intent: Option<Intent>,
    slots: u32,
    flush_at: Option<UnixSeconds>,
    purges: Purges,
    cas_limit: u64,
    clock_lead_seconds: u32,
    /// Of the cache's time from the monotonic clock, when it was last noted.
    clock_offset_seconds: Option<i64>,
    /// A client's change waits for the write that is in flight.
    write_is_awaited: bool,
    deferred_changes: u64,
    delay: Delay,
    note: NoteState,
    /// The one that the last run left.
    found_note: Option<StallNote>,
    /// The last record that a start would need and that the redo log does not have.
    unlogged: Sequence,
    /// The last that reserves CAS counters.
    cas_reserved_at: Sequence,
}

impl Durability {
    pub(super) fn new(journal: Journal, slots: u32) -> Self {
        Self {
            journal,
            fences: Fences::default(),
            intent: None,
            slots,
            flush_at: None,
            purges: Purges::default(),
            cas_limit: 0,
            clock_lead_seconds: 0,
            clock_offset_seconds: None,
            write_is_awaited: false,
            deferred_changes: 0,
            delay: Delay::None,
            note: NoteState::default(),
            found_note: None,
            unlogged: Sequence::default(),
            cas_reserved_at: Sequence::default(),
        }
    }

    #[inline]
    pub fn journal(&self) -> &Journal {
        &self.journal
    }

    /// For the records of blocks, which no reply waits for.
    #[inline]
    pub(super) fn journal_mut(&mut self) -> &mut Journal {
        &mut self.journal
    }

    /// `id` is one that no other log has had.
    pub(super) fn use_redo_log(&mut self, log: RedoLog, id: u64) {
        self.intent = Some(Intent::new(log, id));
    }

    /// Records a tombstone or a touch. Unless the redo log takes it, changes of the key `held` wait for it.
    #[inline]
    pub(super) fn record_change(&mut self, slot: FlashSlot, change: RedoEntry, held: Option<Tag>) {
        if !self.journal.is_recording() {
            return;
        }
        let RedoEntry { offset, touch, .. } = change;
        let record = match touch {
            Some(expires_at) => JournalRecord::Touch(slot, Touch { offset, expires_at }),
            None => JournalRecord::Tombstone { slot, offset },
        };
        let Some(tag) = held else { return self.journal.append_unhurried(&record) };
        let is_logged = self.intent.as_mut().is_some_and(|intent| intent.log(change, &self.journal));
        let sequence = if is_logged { self.journal.append(&record) } else { self.append_unlogged(&record) };
        let region = WriteIntent::region(slot, self.slots);
        if self.intent.as_mut().is_some_and(|intent| intent.defer(region, is_logged, &mut self.journal)) {
            self.deferred_changes += 1;
        } else {
            self.fences.hold(tag, sequence);
        }
    }

    fn append_unlogged(&mut self, record: &JournalRecord<'_>) -> Sequence {
        if self.delay != Delay::Stalled {
            self.stop_excusing();
        }
        self.unlogged = self.journal.append(record);
        if self.is_excusing() {
            self.intent.iter_mut().for_each(|intent| intent.spoil(self.unlogged));
        }
        self.unlogged
    }

    fn commit_unlogged(&mut self, record: &JournalRecord<'_>) -> Sequence {
        let sequence = self.append_unlogged(record);
        self.journal.request_commit();
        sequence
    }

    #[inline]
    fn is_excusing(&self) -> bool {
        self.fences.excused() == Sequence::MAX
    }

    fn stop_excusing(&mut self) {
        if self.is_excusing() {
            self.fences.excuse_through(self.journal.appended());
            self.journal.request_commit();
        }
    }

    /// Whether a start could rebuild what the journal lacks from the redo log.
    pub fn log_is_complete(&self) -> bool {
        self.intent.is_some() && self.journal.is_durable(self.unlogged)
    }

    pub(super) fn set_delay(&mut self, delay: Delay) {
        self.delay = delay;
    }

    /// Asks for the stall note when a reply waits, relies on it once it is stored, and has it removed when the
    /// journal has caught up.
    #[inline]
    pub(super) fn review_note(&mut self, now_nanos: u64) {
        if self.delay != Delay::None || self.note.may_exist() {
            self.review_note_in_earnest(now_nanos);
        }
    }

    #[cold]
    fn review_note_in_earnest(&mut self, now_nanos: u64) {
        if !self.journal.is_recording() || !self.journal.has_begun() {
            return;
        }
        if self.delay == Delay::None || self.delay == Delay::Late && !self.log_is_complete() {
            self.stop_excusing();
            if self.delay == Delay::None && self.journal.is_durable(self.fences.excused()) {
                self.note.request_removal(now_nanos);
            }
            return;
        }
        self.journal.limit_backlog();
        if self.note.is_stored()
            || self.fences.any_waiting()
            || !self.journal.is_durable(self.cas_reserved_at)
        {
            self.note.request(self.intent.as_mut().map(Intent::start_note), self.cas_limit, now_nanos);
        }
        if self.note.is_stored() && !self.is_excusing() {
            if !self.log_is_complete() {
                self.intent.iter_mut().for_each(|intent| intent.spoil(self.unlogged));
            }
            self.fences.excuse_through(Sequence::MAX);
        }
    }

    pub(super) fn note(&self) -> &NoteState {
        &self.note
    }

    /// What to do to the stall note. `note_was_changed` has to follow.
    #[inline]
    pub fn take_note_change(&mut self) -> Option<NoteChange> {
        self.note.take_change()
    }

    pub fn note_was_changed(&mut self, noted: Noted, now: Now) {
        self.note.changed(noted, now.nanos);
        if !self.note.may_exist() {
            self.intent.iter_mut().for_each(Intent::end_note);
        }
        self.review_note(now.nanos);
    }

    /// Call it before the journal is read.
    pub fn set_found_note(&mut self, note: StallNote) {
        self.found_note = Some(note);
    }

    pub(super) fn found_note(&self) -> Option<StallNote> {
        self.found_note
    }

    pub(super) fn flushed(&mut self) {
        self.flush_at = None;
        self.purges.finish(self.purges.latest());
        let sequence = self.commit_unlogged(&JournalRecord::Flush);
        self.fences.hold_all_replies(sequence);
    }

    /// The journal may name records in the slot, which from now on get no tombstones.
    pub(super) fn retired(&mut self, slot: FlashSlot) {
        let sequence = self.commit_unlogged(&JournalRecord::Retire(slot));
        self.fences.hold_all_changes(sequence);
    }

    /// Holds every change until the journal is released. The redo log stays as it is, for the next start.
    pub(super) fn abandon(&mut self) {
        self.stop_excusing();
        self.intent = None;
        self.journal.abandon();
        self.fences.hold_all_changes(self.journal.appended());
    }

    pub(super) fn resume(&mut self, flush_at: Option<UnixSeconds>, purges: Purges) {
        (self.flush_at, self.purges) = (flush_at, purges);
    }

    /// The records that a checkpoint needs besides those of its blocks.
    pub(super) fn encode_state(&self, out: &mut Vec<u8>) {
        let lead = (self.clock_lead_seconds > 0).then_some(JournalRecord::ClockLead(self.clock_lead_seconds));
        let marks = self.intent.as_ref().and_then(Intent::record);
        let records = [
            Some(JournalRecord::CasLimit(self.cas_limit)),
            self.flush_at.map(JournalRecord::FlushAt),
            lead,
            marks,
        ];
        records.iter().flatten().for_each(|record| record.encode(out));
        encode_purges(&self.purges, out);
    }

    /// Keeps the journal's account of the clock up to date. No start is earlier than its last write, so what a
    /// step forwards has expired stays so, even if the step is undone while the server is down.
    #[inline]
    pub fn note_clock(&mut self, now: Now) {
        let offset = i64::from(now.unix) - (now.nanos / 1_000_000_000) as i64;
        let step = self.clock_offset_seconds.replace(offset).map_or(0, |last| offset - last);
        let lead = std::mem::replace(&mut self.clock_lead_seconds, now.lead_seconds);
        if lead != now.lead_seconds {
            let sequence = self.commit_unlogged(&JournalRecord::ClockLead(now.lead_seconds));
            self.fences.hold_all_but_hits(sequence);
        } else if step >= CLOCK_STEP_SECONDS_MIN {
            // The redo log stays complete without it. A paused machine has such a step and a stall together.
            self.fences.hold_all_but_hits(self.journal.commit(&JournalRecord::Heartbeat));
        }
    }

    #[inline]
    pub(super) fn next_write(&mut self, now: UnixSeconds) -> Option<JournalWrite> {
        let write = self.journal.next_write(now)?;
        self.write_is_awaited = self.fences.any_awaited();
        self.intent.iter_mut().for_each(|intent| intent.write_started(&self.journal));
        Some(write)
    }

    pub(super) fn written(&mut self, nanos: u64) {
        self.journal.written();
        if self.write_is_awaited {
            self.advance();
            self.intent.iter_mut().for_each(|intent| intent.count_wait(nanos, self.fences.any_awaited()));
        }
    }

    /// The write budget has put a commit off, so replies should stop waiting for them.
    pub(super) fn commit_was_put_off(&mut self) {
        if self.intent.is_some() && self.fences.any_awaited() {
            self.intent.iter_mut().for_each(Intent::keep_deferring);
        }
    }

    #[cfg(test)]
    pub fn start_deferring(&mut self) {
        self.intent.iter_mut().for_each(Intent::start_deferring);
    }

    pub(super) fn tick(&mut self, now_nanos: u64) {
        if self.delay != Delay::None && self.is_deferring() {
            // Marks that are cleared now could not be set again, and the stall note may be unwritable too.
            self.intent.iter_mut().for_each(Intent::keep_deferring);
        }
        self.intent.iter_mut().for_each(|intent| intent.tick(now_nanos, &mut self.journal));
    }

    /// Sends what nobody waits for, unless the redo log keeps it until it fills a page.
    pub(super) fn each_second(&mut self) {
        if !self.is_deferring() {
            self.journal.request_commit();
        }
    }

    /// For the last checkpoint, which has no marks.
    pub(super) fn stop_deferring(&mut self) {
        self.intent.iter_mut().for_each(|intent| intent.stop_deferring(&mut self.journal));
    }

    pub(super) fn closed(&self) {
        self.intent.iter().for_each(Intent::close);
    }

    pub fn is_deferring(&self) -> bool {
        self.intent.as_ref().is_some_and(Intent::is_deferring)
    }

    pub fn deferred_changes(&self) -> u64 {
        self.deferred_changes
    }

    pub(super) fn reset_stats(&mut self) {
        self.deferred_changes = 0;
    }

    /// Takes the place of any earlier delayed flush.
    pub fn schedule_flush(&mut self, at: UnixSeconds) {
        self.flush_at = Some(at);
        self.append_unlogged(&JournalRecord::FlushAt(at));
    }

    pub fn flush_at(&self) -> Option<UnixSeconds> {
        self.flush_at
    }

    #[inline]
    pub fn flush_is_due(&self, now: UnixSeconds) -> bool {
        self.flush_at.is_some_and(|at| at <= now)
    }

    #[inline]
    pub fn purges(&self) -> &Purges {
        &self.purges
    }

    /// Every change and miss waits until the purge is durable, so none rests on what a crash would bring back.
    /// What it hides therefore needs no fence of its own.
    pub fn purge(&mut self, keys: &KeySet) {
        let id = self.purges.latest().next();
        let sequence = self.commit_unlogged(&JournalRecord::Purge(id, Cow::Borrowed(keys)));
        self.fences.hold_all_but_hits(sequence);
        self.purges.add(id, keys.clone());
    }

    /// Call it once all that the purges up to this one hide has been removed. It follows those tombstones.
    pub fn finish_purges(&mut self, last: PurgeId) {
        self.journal.commit(&JournalRecord::PurgesDone(last));
        self.purges.finish(last);
    }

    /// The CAS counters below `limit` may be used once the sequence is durable.
    pub fn reserve_cas(&mut self, limit: u64) -> Sequence {
        self.cas_limit = limit;
        self.cas_reserved_at = self.journal.commit(&JournalRecord::CasLimit(limit));
        self.cas_reserved_at
    }

    /// Whether the counters that `reserve_cas` was asked for may be used.
    #[inline]
    pub fn has_reserved_cas(&self, limit: u64, sequence: Sequence) -> bool {
        self.journal.is_durable(sequence) || self.is_excusing() && self.note.reserves_cas(limit)
    }

    /// Tells later checkpoints that no CAS counter from `limit` up is in use.
    pub fn set_cas_limit(&mut self, limit: u64) {
        self.cas_limit = limit;
    }

    #[inline]
    pub fn is_backed_up(&self) -> bool {
        self.fences.is_backed_up()
    }

    /// For a reply that says the key has changed, or has no value.
    #[inline]
    pub fn fence_for_change(&mut self, tag: Tag) -> Fence {
        self.fences.for_change(tag, &mut self.journal)
    }

    /// For a reply that shows the key as it is.
    #[inline]
    pub fn fence_for_read(&mut self, tag: Tag) -> Fence {
        self.fences.for_read(tag, &mut self.journal)
    }

    /// For a reply that shows the key to have no value, and changes nothing.
    #[inline]
    pub fn fence_for_miss(&mut self, tag: Tag) -> Fence {
        self.fences.for_miss(tag, &mut self.journal)
    }

    /// For what shows many keys as they are now. It may be shown once the sequence `is_safe`.
    pub fn await_held(&mut self) -> Sequence {
        let sequence = self.fences.last_held();
        self.fences.at(sequence, &mut self.journal);
        sequence
    }

    /// Whether a crash can no longer undo the records up to this one.
    pub fn is_safe(&self, sequence: Sequence) -> bool {
        self.fences.is_safe(sequence, &self.journal)
    }

    /// For all that has been recorded so far.
    pub fn fence_for_all(&mut self) -> Fence {
        self.fences.at(self.journal.appended(), &mut self.journal)
    }

    pub fn request_commit(&mut self) {
        self.journal.request_commit();
    }

    /// Forgets what the journal has made durable.
    #[inline]
    pub fn advance(&mut self) {
        self.intent.iter_mut().for_each(|intent| intent.advance(&self.journal));
        self.fences.advance(&self.journal);
    }

    /// Sets the fence for replies from now on, and returns the first that has not been passed.
    #[inline]
    pub fn next_fence(&mut self, fence: Fence) -> Option<Fence> {
        self.advance();
        self.fences.next(fence)
    }
}
