//! The shard's device operations: what was asked for, and what to do when it comes back.

use slab::Slab;

use super::load::ObjectRead;
use super::{Replies, Shard};
use crate::cache::Now;
use crate::cache::layout::FlashSlot;
use crate::device::{Completion, Operation, Submission};
use crate::queue::BlockId;

/// Failures in a row, of one kind, after which the device has failed.
const READ_ERRORS_MAX: u32 = 32;
const WRITE_ERRORS_MAX: u32 = 8;
const JOURNAL_ERRORS_MAX: u32 = 3;
/// An operation is overdue only after this many ticks too, so that a paused process blames no device.
const OVERDUE_TICKS: u8 = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum IoKind {
    Read,
    Write,
    Journal,
    Other,
}

#[derive(Clone, Copy)]
pub enum Io {
    Object(ObjectRead),
    Reclaim {
        generation: u64,
        slot: FlashSlot,
    },
    Block {
        id: BlockId,
        generation: u64,
        slot: FlashSlot,
    },
    Journal,
    Trim(FlashSlot),
    Distrust {
        half: usize,
    },
    /// Started before the device failed.
    Forgotten,
}

struct Started {
    io: Io,
    at_nanos: u64,
    ticks: u8,
}

#[derive(Default)]
pub struct InFlight {
    started: Slab<Started>,
    outbox: Vec<Submission>,
    awaited: usize,
    block_writes: usize,
    read_errors: u32,
    write_errors: u32,
    journal_errors: u32,
}

impl InFlight {
    pub fn is_idle(&self) -> bool {
        self.awaited == 0
    }

    pub fn is_writing_blocks(&self) -> bool {
        self.block_writes > 0
    }

    /// Operations that have not come back, awaited or not.
    pub fn count(&self) -> usize {
        self.started.len()
    }

    pub fn forget_all(&mut self) {
        self.started.iter_mut().for_each(|(_, started)| started.io = Io::Forgotten);
        self.outbox.drain(..).for_each(|submission| _ = self.started.try_remove(submission.tag as usize));
        (self.awaited, self.block_writes) = (0, 0);
    }

    /// Call it once a tick.
    pub fn any_overdue(&mut self, now: Now, timeout_ms: u64) -> bool {
        let mut overdue = false;
        for (_, started) in
            self.started.iter_mut().filter(|(_, started)| !matches!(started.io, Io::Forgotten))
        {
            started.ticks = started.ticks.saturating_add(1);
            overdue |= started.ticks > OVERDUE_TICKS
                && now.nanos.saturating_sub(started.at_nanos) / 1_000_000 >= timeout_ms;
        }
        overdue
    }
}

/// Counts failures in a row, and says when there are too many.
fn is_too_many(errors: &mut u32, succeeded: bool, errors_max: u32) -> bool {
    *errors = if succeeded { 0 } else { *errors + 1 };
    *errors >= errors_max
}

impl Shard {
    pub(super) fn submit(&mut self, io: Io, offset: u64, len: usize, operation: Operation, now: Now) {
        match operation {
            Operation::Read(_) => self.work.read_bytes += len as u64,
            Operation::Write { .. } => self.work.written_bytes += len as u64,
            Operation::Trim => {}
        }
        self.io.awaited += 1;
        self.io.block_writes += usize::from(matches!(io, Io::Block { .. }));
        let tag = self.io.started.insert(Started { io, at_nanos: now.nanos, ticks: 0 }) as u64;
        self.io.outbox.push(Submission { tag, offset, len, operation });
    }

    /// The operations to start. Their tags use the low 32 bits.
    #[inline]
    pub fn submissions(&mut self) -> impl Iterator<Item = Submission> {
        self.io.outbox.drain(..)
    }

    #[inline]
    pub fn has_submissions(&self) -> bool {
        !self.io.outbox.is_empty()
    }

    #[inline]
    pub fn awaits_device(&self) -> bool {
        !self.io.is_idle()
    }

    /// The journal goes first, since replies wait for it.
    pub(super) fn submit_writes(&mut self, now: Now) {
        if self.failure.is_some() {
            return;
        }
        if self.journal.wants_checkpoint() {
            self.checkpoint();
        }
        if let Some((offset, len, buffer)) = self.journal.next_write(now.unix) {
            self.work.journal_writes += 1;
            self.work.journal_bytes += len as u64;
            self.spend(len);
            self.submit(Io::Journal, offset, len, Operation::Write { buffer, durable: true }, now);
        }
        self.write_sealed_blocks(now);
        while let Some(slot) = self.slots.next_trim() {
            self.submit(
                Io::Trim(slot),
                self.geometry.slot_offset(slot),
                self.geometry.block_bytes,
                Operation::Trim,
                now,
            );
        }
    }

    /// Takes a finished operation, and returns its kind and how many nanoseconds it took.
    pub fn complete(&mut self, completion: Completion, now: Now, replies: Replies<'_>) -> (IoKind, u64) {
        self.flush_if_due(now);
        let Completion { submission: Submission { tag, len, operation, .. }, result } = completion;
        let started = self.io.started.try_remove(tag as u32 as usize);
        let Some(Started { io, at_nanos, .. }) =
            started.filter(|started| !matches!(started.io, Io::Forgotten))
        else {
            return (IoKind::Other, 0);
        };
        self.io.awaited -= 1;
        let (succeeded, filled) = (result.is_ok(), result.is_ok().then_some(len));
        self.work.read_errors += u64::from(!succeeded && matches!(operation, Operation::Read(_)));
        self.work.write_errors += u64::from(!succeeded && matches!(operation, Operation::Write { .. }));
        let (kind, is_fatal) = match (io, operation) {
            (Io::Object(read), Operation::Read(buffer)) => {
                self.slots.end_read(read.slot);
                self.object_was_read(read, buffer, filled, now, replies);
                (IoKind::Read, is_too_many(&mut self.io.read_errors, succeeded, READ_ERRORS_MAX))
            }
            (Io::Reclaim { generation, slot }, Operation::Read(buffer)) => {
                self.slots.end_read(slot);
                self.victim_was_read(generation, slot, buffer, filled, now);
                (IoKind::Other, is_too_many(&mut self.io.read_errors, succeeded, READ_ERRORS_MAX))
            }
            (Io::Block { id, generation, slot }, Operation::Write { buffer, .. }) => {
                self.io.block_writes -= 1;
                self.block_was_written(id, generation, slot, buffer, succeeded);
                let is_worn_out = self.slots.usable() < self.geometry.slots as usize / 2;
                (
                    IoKind::Write,
                    is_too_many(&mut self.io.write_errors, succeeded, WRITE_ERRORS_MAX)
                        || is_worn_out && !succeeded,
                )
            }
            (Io::Journal, _) => {
                self.journal.written(succeeded);
                self.shedder.note_commit(now.nanos.saturating_sub(at_nanos));
                (IoKind::Journal, is_too_many(&mut self.io.journal_errors, succeeded, JOURNAL_ERRORS_MAX))
            }
            (Io::Trim(slot), _) => {
                self.slots.trimmed(slot);
                (IoKind::Other, false)
            }
            (Io::Distrust { half }, _) => {
                self.distrust_was_written(half, succeeded);
                (IoKind::Other, false)
            }
            _ => (IoKind::Other, false),
        };
        if let Some(error) = result.err().filter(|_| is_fatal) {
            let what = if kind == IoKind::Write || kind == IoKind::Journal { "writes" } else { "reads" };
            self.fail(format!("{what} keep failing: {error}"), now);
        }
        (kind, now.nanos.saturating_sub(at_nanos))
    }
}
