//! Lets replies run ahead of the journal while changes to objects on flash are frequent.
//!
//! Such a change goes to the redo log, which outlives the process but not the power. So first the journal must
//! durably mark the region of slots that the change is in, as a RAID's write-intent bitmap does. A start that finds
//! marks and no sound log drops the marked blocks. The marks are cleared when changes have become rare again, and
//! that record follows every change that they covered.
//!
//! The log takes the changes that replies wait for as well, so that it is complete should the device stall.

use crate::cache::journal::{Journal, JournalRecord, Sequence, WriteIntent};
use crate::cache::redo::{RedoEntry, RedoLog, RedoPosition};

/// A commit that replies wait for uses up this much credit, or four times its length. Credit comes back with
/// time, so twenty quick commits a second can go on for ever.
const COMMIT_COST_NANOS: u64 = 50_000_000;
const CREDIT_NANOS_MAX: u64 = 16 * COMMIT_COST_NANOS;
/// One that further replies have queued behind costs more, so that the start of a burst waits for only a few.
const CONTENDED_COMMIT_COST_NANOS: u64 = 6 * COMMIT_COST_NANOS;
/// With fewer changes than this in a window, the shard goes back to waiting.
const WINDOW_NANOS: u64 = 2_000_000_000;
const WINDOW_CHANGES_MIN: u32 = 20;
/// A region loses its mark after this many windows without a change.
const WINDOWS_PER_REVIEW: u32 = 30;
/// With this many regions marked, changes are everywhere, and marking the rest one by one would only cost waits.
const MARKED_REGIONS_MAX: u32 = 16;

#[derive(Clone, Copy)]
struct Deferring {
    window_ends_nanos: u64,
    windows: u32,
    changes: u32,
    changed_regions: u64,
}

pub struct Intent {
    log: RedoLog,
    /// For the log, which starts when it is first needed. By then no journal names the last run's.
    next_id: Option<u64>,
    deferring: Option<Deferring>,
    credit_nanos: u64,
    now_nanos: u64,
    /// As the journal's last record has them, and those of them that are durable.
    marked: u64,
    usable: u64,
    marked_at: Sequence,
    /// The journal has all entries before this place once this sequence is durable.
    covered: Option<(Sequence, RedoPosition)>,
    /// The log is unreadable until this is durable.
    spoilt_until: Option<Sequence>,
    /// A stall note may name the log.
    is_noted: bool,
}

impl Intent {
    pub fn new(log: RedoLog, id: u64) -> Self {
        Self {
            log,
            next_id: Some(id),
            deferring: None,
            credit_nanos: CREDIT_NANOS_MAX,
            now_nanos: 0,
            marked: 0,
            usable: 0,
            marked_at: Sequence::default(),
            covered: None,
            spoilt_until: None,
            is_noted: false,
        }
    }

    #[inline]
    pub fn is_deferring(&self) -> bool {
        self.deferring.is_some()
    }

    /// For a checkpoint.
    pub fn record(&self) -> Option<JournalRecord<'static>> {
        (self.marked != 0).then(|| self.marks())
    }

    fn marks(&self) -> JournalRecord<'static> {
        JournalRecord::WriteIntent(WriteIntent { log_id: self.log.id(), regions: self.marked })
    }

    fn start_log(&mut self) {
        self.next_id.take().into_iter().for_each(|id| self.log.restart(id));
    }

    /// Takes a change that the journal is about to be given, if there is room.
    #[inline]
    pub fn log(&mut self, entry: RedoEntry, journal: &Journal) -> bool {
        journal.has_begun() && {
            self.start_log();
            self.log.push(entry)
        }
    }

    /// Keeps the log for a stall note, and returns its id.
    pub fn start_note(&mut self) -> u64 {
        self.start_log();
        self.log.set_needed();
        self.is_noted = true;
        self.log.id()
    }

    pub fn end_note(&mut self) {
        self.is_noted = false;
    }

    /// Replies are about to run ahead of this record, which the log does not have.
    pub fn spoil(&mut self, sequence: Sequence) {
        self.log.spoil();
        self.spoilt_until = Some(sequence);
    }

    /// Counts a change that the journal has just been given. Returns whether no reply need wait for it.
    #[inline]
    pub fn defer(&mut self, region: u64, is_logged: bool, journal: &mut Journal) -> bool {
        let Some(deferring) = &mut self.deferring else { return false };
        deferring.changes = deferring.changes.saturating_add(1);
        deferring.changed_regions |= region;
        if self.marked & region == 0 {
            let is_widespread = self.marked.count_ones() + 1 >= MARKED_REGIONS_MAX;
            self.mark(if is_widespread { u64::MAX } else { self.marked | region }, journal);
        }
        if self.log.is_half_full() {
            journal.request_commit();
        }
        self.usable & region != 0 && is_logged
    }

    fn mark(&mut self, regions: u64, journal: &mut Journal) {
        if regions != self.marked {
            self.log.set_needed();
            (self.marked, self.usable) = (regions, self.usable & regions);
            self.marked_at = journal.commit(&self.marks());
        }
    }

    /// A commit that replies waited for took this long. It `is_contended` if others already wait for the next.
    pub fn count_wait(&mut self, nanos: u64, is_contended: bool) {
        let cost_nanos = if is_contended { CONTENDED_COMMIT_COST_NANOS } else { COMMIT_COST_NANOS };
        match self.credit_nanos.checked_sub(cost_nanos.max(4 * nanos)) {
            Some(left) => self.credit_nanos = left,
            None => self.start_deferring(),
        }
    }

    pub fn start_deferring(&mut self) {
        self.start_log();
        let window_ends_nanos = self.now_nanos + WINDOW_NANOS;
        self.deferring.get_or_insert(Deferring {
            window_ends_nanos,
            windows: 0,
            changes: 0,
            changed_regions: 0,
        });
    }

    /// Defers to the end of the next window at least, however few changes there are.
    pub fn keep_deferring(&mut self) {
        self.start_deferring();
        self.deferring.iter_mut().for_each(|it| it.changes = it.changes.max(WINDOW_CHANGES_MIN));
    }

    pub fn stop_deferring(&mut self, journal: &mut Journal) {
        self.deferring = None;
        self.mark(0, journal);
    }

    pub fn tick(&mut self, now_nanos: u64, journal: &mut Journal) {
        let passed = now_nanos.saturating_sub(std::mem::replace(&mut self.now_nanos, now_nanos));
        self.credit_nanos = (self.credit_nanos + passed).min(CREDIT_NANOS_MAX);
        let Some(deferring) = self.deferring.as_mut().filter(|it| now_nanos >= it.window_ends_nanos) else {
            return;
        };
        (deferring.window_ends_nanos, deferring.windows) = (now_nanos + WINDOW_NANOS, deferring.windows + 1);
        if std::mem::take(&mut deferring.changes) < WINDOW_CHANGES_MIN {
            self.stop_deferring(journal);
        } else if deferring.windows.is_multiple_of(WINDOWS_PER_REVIEW) {
            let changed = std::mem::take(&mut deferring.changed_regions);
            if changed.count_ones() < MARKED_REGIONS_MAX {
                self.mark(self.marked & changed, journal);
            }
        }
    }

    /// Call it when the journal has started a write.
    pub fn write_started(&mut self, journal: &Journal) {
        self.advance(journal);
        if journal.is_writing_all() && self.next_id.is_none() {
            self.covered = Some((journal.appended(), self.log.head()));
        }
    }

    /// Call it before any fence is passed, so that the log never holds a touch older than one that has been.
    #[inline]
    pub fn advance(&mut self, journal: &Journal) {
        if let Some((_, position)) = self.covered.take_if(|(sequence, _)| journal.is_durable(*sequence)) {
            self.log.trim(position);
            if self.spoilt_until.take_if(|sequence| journal.is_durable(*sequence)).is_some() {
                self.log.mend();
            }
            if self.marked == 0 && journal.is_durable(self.marked_at) && !self.is_noted {
                self.log.clear_needed();
            }
        }
        if self.usable != self.marked && journal.is_durable(self.marked_at) {
            self.usable = self.marked;
        }
    }

    /// The journal is whole and has no marks.
    pub fn close(&self) {
        if !self.is_noted {
            self.log.clear_needed();
        }
    }
}
