//! A shard's device operations: those to start, those in flight, the delays that mean a stalled device, and the
//! errors that mean a failed one.
//!
//! However late an operation is, it keeps its buffer and its slot until it comes back. One that a reset has
//! ended is simply started again, and its caller never hears of that.

use slab::Slab;

use super::pace::{Delay, DevicePace};
use crate::cache::request::Now;
use crate::cache::settings::TIMEOUTS_PER_STALL_MAX;
use crate::cache::stats::DeviceWork;
use crate::device::{Completion, Operation, Submission, was_aborted};

/// An operation is overdue only after this many ticks too, so that a paused process blames no device.
const OVERDUE_TICKS: u8 = 3;
/// An operation is late after this part of the timeout.
const LATE_DIVISOR: u64 = 5;

/// What an operation is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum IoKind {
    /// Of one record.
    Read,
    /// Of a block, to reclaim it.
    BlockRead,
    /// Of a block.
    Write,
    /// Of part of a block.
    PartialWrite,
    Journal,
    /// Of the blocks that the journal is about to name.
    Flush,
    /// A read that only shows whether the device answers.
    Probe,
    Other,
}

impl IoKind {
    /// The run of errors that it belongs to, and the length at which the device has failed.
    fn error_run(self) -> Option<(usize, u32)> {
        match self {
            Self::Read | Self::BlockRead => Some((0, 32)),
            Self::Write | Self::PartialWrite => Some((1, 8)),
            Self::Journal => Some((2, 3)),
            Self::Flush => Some((3, 3)),
            Self::Probe | Self::Other => None,
        }
    }
}

/// What waits for an operation.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Role {
    /// A request.
    Reading,
    /// Whatever is written next.
    Writing,
    /// Nothing does any more, but the read still has its buffer and its slot.
    Withdrawn,
    /// Only the judgement of the device.
    Probing,
    /// Nothing.
    Discarding,
}

struct Started<P> {
    /// Absent once it has been forgotten.
    purpose: Option<P>,
    kind: IoKind,
    role: Role,
    at_nanos: u64,
    ticks: u8,
    /// It has been in flight while the device lagged, so an error may only mean that the device was reset.
    is_excused: bool,
    first_error_nanos: Option<u64>,
}

impl<P> Started<P> {
    fn is_awaited(&self) -> bool {
        self.purpose.is_some() && matches!(self.role, Role::Reading | Role::Writing)
    }
}

pub struct Finished<P> {
    pub purpose: P,
    pub kind: IoKind,
    pub nanos: u64,
    pub operation: Operation,
    /// The length transferred.
    pub result: std::io::Result<usize>,
    /// Too many of its kind have failed in a row.
    pub is_fatal: bool,
}

/// `P` says what to do when an operation comes back.
pub struct DeviceQueue<P> {
    started: Slab<Started<P>>,
    outbox: Vec<Submission>,
    /// To be started again at the next tick.
    retries: Vec<Submission>,
    awaited: usize,
    block_writes: usize,
    errors_in_a_row: [u32; 4],
    timeout_nanos: u64,
    /// When a read of a record last came back, and when anything else did but a discard.
    read_at_nanos: u64,
    written_at_nanos: u64,
    pace: DevicePace,
    /// The age of the oldest operation that writes wait for, as of the last tick.
    write_wait_nanos: u64,
    /// This queue or another of the same device is behind.
    is_lagging: bool,
    wants_probe: bool,
    work: DeviceWork,
}

impl<P> DeviceQueue<P> {
    pub fn new(timeout_ms: u64) -> Self {
        Self {
            started: Slab::new(),
            outbox: Vec::new(),
            retries: Vec::new(),
            timeout_nanos: timeout_ms.saturating_mul(1_000_000),
            read_at_nanos: 0,
            written_at_nanos: 0,
            pace: DevicePace::default(),
            write_wait_nanos: 0,
            is_lagging: false,
            wants_probe: false,
            awaited: 0,
            block_writes: 0,
            errors_in_a_row: [0; 4],
            work: DeviceWork::default(),
        }
    }

    /// Discards and withdrawn reads may still be in flight.
    #[inline]
    pub fn is_idle(&self) -> bool {
        self.awaited == 0
    }

    pub fn block_writes(&self) -> usize {
        self.block_writes
    }

    /// Operations that have not come back, awaited or not.
    pub fn count(&self) -> usize {
        self.started.len()
    }

    pub fn work(&self) -> &DeviceWork {
        &self.work
    }

    pub fn reset_stats(&mut self) {
        self.work = DeviceWork::default();
    }

    /// `range` is an offset and a length.
    pub fn submit(&mut self, purpose: P, kind: IoKind, range: (u64, usize), operation: Operation, now: Now) {
        let (offset, len) = range;
        match operation {
            Operation::Read(_) => self.work.read_bytes += len as u64,
            Operation::Write { .. } => self.work.written_bytes += len as u64,
            Operation::Flush | Operation::Trim => {}
        }
        match kind {
            IoKind::Read => self.work.object_reads += 1,
            IoKind::Write => {
                self.work.block_writes += 1;
                self.block_writes += 1;
            }
            IoKind::PartialWrite => self.work.partial_writes += 1,
            IoKind::Journal => {
                self.work.journal_writes += 1;
                self.work.journal_bytes += len as u64;
            }
            IoKind::Flush => self.work.flushes += 1,
            IoKind::BlockRead | IoKind::Probe | IoKind::Other => {}
        }
        let role = match operation {
            Operation::Trim => Role::Discarding,
            _ if kind == IoKind::Read => Role::Reading,
            _ if kind == IoKind::Probe => Role::Probing,
            _ => Role::Writing,
        };
        let started = Started {
            purpose: Some(purpose),
            kind,
            role,
            at_nanos: now.nanos,
            ticks: 0,
            is_excused: self.is_lagging,
            first_error_nanos: None,
        };
        self.awaited += usize::from(started.is_awaited());
        self.outbox.push(Submission { tag: self.started.insert(started) as u64, offset, len, operation });
    }

    /// The operations to start. Their tags use the low 32 bits.
    #[inline]
    pub fn submissions(&mut self) -> impl Iterator<Item = Submission> + use<'_, P> {
        self.outbox.drain(..)
    }

    #[inline]
    pub fn has_submissions(&self) -> bool {
        !self.outbox.is_empty()
    }

    /// Whether an operation that has failed is to be started again.
    #[cold]
    fn is_retried(&mut self, key: usize, error: &std::io::Error, now: Now) -> bool {
        let started =
            self.started.get_mut(key).filter(|it| it.purpose.is_some() && it.role != Role::Discarding);
        started.is_some_and(|started| {
            let since_nanos = *started.first_error_nanos.get_or_insert(now.nanos);
            let failing_nanos = now.nanos.saturating_sub(since_nanos);
            let answered_at =
                if started.role == Role::Writing { self.written_at_nanos } else { self.read_at_nanos };
            // The device answers others, so the fault is with this operation.
            let is_hopeless = answered_at > since_nanos
                && failing_nanos >= self.timeout_nanos.saturating_mul(TIMEOUTS_PER_STALL_MAX);
            was_aborted(error) && !is_hopeless || started.is_excused && failing_nanos < self.timeout_nanos
        })
    }

    /// `None` for an operation that was forgotten, or that will be started again.
    #[inline]
    pub fn finish(&mut self, completion: Completion, now: Now) -> Option<Finished<P>> {
        let Completion { submission, result } = completion;
        let key = submission.tag as u32 as usize;
        if result.as_ref().is_err_and(|error| self.is_retried(key, error, now)) {
            self.work.retries += 1;
            self.retries.push(Submission { tag: key as u64, ..submission });
            return None;
        }
        let (started, Submission { len, operation, .. }) = (self.started.try_remove(key)?, submission);
        self.awaited -= usize::from(started.is_awaited());
        let Started { purpose, kind, role, at_nanos, .. } = started;
        let (purpose, failed) = (purpose?, result.is_err());
        match role {
            Role::Reading | Role::Withdrawn | Role::Probing => self.read_at_nanos = now.nanos,
            Role::Writing => self.written_at_nanos = now.nanos,
            Role::Discarding => {}
        }
        self.block_writes -= usize::from(kind == IoKind::Write);
        self.work.read_errors += u64::from(failed && matches!(operation, Operation::Read(_)));
        self.work.write_errors +=
            u64::from(failed && matches!(operation, Operation::Write { .. } | Operation::Flush));
        let is_fatal = kind.error_run().is_some_and(|(run, errors_max)| {
            let errors = &mut self.errors_in_a_row[run];
            *errors = if failed { *errors + 1 } else { 0 };
            *errors >= errors_max
        });
        let (nanos, result) = (now.nanos - at_nanos, result.map(|()| len));
        Some(Finished { purpose, kind, nanos, operation, result, is_fatal })
    }

    /// Stops waiting for what is in flight, and drops what has not been started.
    pub fn forget_all(&mut self) {
        self.started.iter_mut().for_each(|(_, started)| started.purpose = None);
        for submission in self.outbox.drain(..).chain(self.retries.drain(..)) {
            self.started.remove(submission.tag as usize);
        }
        (self.awaited, self.block_writes, self.pace) = (0, 0, DevicePace::default());
    }

    /// Stops waiting for the reads of records, and lets the caller give each another purpose.
    pub fn withdraw_reads(&mut self, mut change: impl FnMut(&mut P)) {
        for (_, started) in self.started.iter_mut().filter(|(_, it)| it.role == Role::Reading) {
            self.awaited -= usize::from(started.is_awaited());
            started.role = Role::Withdrawn;
            started.purpose.iter_mut().for_each(&mut change);
        }
    }

    /// By this queue's own operations, as of the last tick.
    #[inline]
    pub fn pace(&self) -> DevicePace {
        self.pace
    }

    /// Whether, as of the last tick, a read is slow and nothing else shows if the device answers.
    pub fn wants_probe(&self) -> bool {
        self.wants_probe
    }

    pub fn write_wait_ms(&self) -> u64 {
        self.write_wait_nanos / 1_000_000
    }

    pub fn set_lagging(&mut self, is_lagging: bool) {
        self.is_lagging = is_lagging;
        self.started.iter_mut().for_each(|(_, started)| started.is_excused |= is_lagging);
    }

    /// Call it once a tick. A device that is merely busy keeps finishing something. Stalled reads have returned
    /// once any is answered, and stalled writes once all that were overdue are back.
    pub fn tick(&mut self, now: Now) {
        self.outbox.append(&mut self.retries);
        let (mut read_wait, mut write_wait, mut any_withdrawn, mut is_probing) = (0, 0, false, false);
        for (_, started) in self.started.iter_mut().filter(|(_, started)| started.purpose.is_some()) {
            started.ticks = started.ticks.saturating_add(1);
            let wait =
                if started.ticks > OVERDUE_TICKS { now.nanos.saturating_sub(started.at_nanos) } else { 0 };
            match started.role {
                Role::Reading => read_wait = wait.max(read_wait),
                Role::Writing => write_wait = wait.max(write_wait),
                Role::Withdrawn => any_withdrawn = true,
                Role::Probing => is_probing = true,
                Role::Discarding => {}
            }
        }
        let (timeout, late) = (self.timeout_nanos.max(1), (self.timeout_nanos / LATE_DIVISOR).max(1));
        let silence = |wait: u64, answered_at: u64| wait.min(now.nanos.saturating_sub(answered_at));
        let read_silence = silence(if any_withdrawn { u64::MAX } else { read_wait }, self.read_at_nanos);
        self.wants_probe = !is_probing && read_silence >= late.div_ceil(2);
        let reads_are_stalled = read_silence >= late || read_wait >= timeout;
        let writes = match self.pace.writes {
            Delay::Stalled if write_wait >= timeout => Delay::Stalled,
            _ if silence(write_wait, self.written_at_nanos) >= timeout => Delay::Stalled,
            _ if write_wait >= late => Delay::Late,
            _ => Delay::None,
        };
        (self.pace, self.write_wait_nanos) = (DevicePace { reads_are_stalled, writes }, write_wait);
    }

    #[cfg(test)]
    pub fn check_invariants(&self) {
        let awaited = || self.started.iter().filter(|(_, started)| started.is_awaited());
        assert_eq!(self.awaited, awaited().count());
        assert_eq!(self.block_writes, awaited().filter(|(_, started)| started.kind == IoKind::Write).count());
    }
}
