//! The bookkeeping that every real channel shares: checking submissions, queueing them, and keeping their
//! buffers alive while the device holds pointers into them.

use std::collections::VecDeque;
use std::io;
use std::time::Duration;

use slab::Slab;

use super::{Buffer, Completion, DeviceInfo, OpenMode, Operation, Submission};

/// How long a channel that is being dropped waits for the device before it leaks the buffers in flight.
pub const DRAIN_TIME_MAX: Duration = Duration::from_secs(2);

/// What a device accepts.
#[derive(Clone, Copy)]
pub struct Bounds {
    bytes: u64,
    sector_bytes: u64,
    mode: OpenMode,
}

impl Bounds {
    pub fn new(info: &DeviceInfo, mode: OpenMode) -> Self {
        Self { bytes: info.bytes, sector_bytes: info.sector_bytes as u64, mode }
    }

    /// Offsets can come from damaged flash, and drivers pass raw pointers, so nothing is taken on trust.
    fn check(&self, submission: &Submission) -> io::Result<()> {
        let (buffer_len, changes_device) = match &submission.operation {
            Operation::Read(buffer) => (buffer.len(), false),
            Operation::Write { buffer, start, .. } => (buffer.len().saturating_sub(*start), true),
            Operation::Flush => (0, true),
            Operation::Trim => (usize::MAX, true),
        };
        let (offset, len) = (submission.offset, submission.len as u64);
        let fault = if changes_device && self.mode == OpenMode::ReadOnly {
            "the device is open only for reading"
        } else if submission.len > buffer_len {
            "the transfer is longer than its buffer"
        } else if offset.checked_add(len).is_none_or(|end| end > self.bytes) {
            "the range lies beyond the end of the device"
        } else if (offset | len) & (self.sector_bytes - 1) != 0 {
            "the range is not aligned to sectors"
        } else {
            return Ok(());
        };
        Err(io::Error::new(io::ErrorKind::InvalidInput, fault))
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Read,
    Write { durable: bool },
    Flush,
    Trim,
}

/// What remains of an operation, for a driver. `address` is good for `len` bytes until the slot is finished;
/// it may be written through only for a read, and is null for a flush or a trim.
#[derive(Clone, Copy)]
pub struct Transfer {
    pub slot: usize,
    pub kind: Kind,
    pub offset: u64,
    pub address: *mut u8,
    pub len: usize,
}

/// What a device does for a trim.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Trims {
    Discard,
    Ignore,
}

struct Started {
    submission: Submission,
    done_bytes: usize,
}

pub struct Backlog {
    bounds: Bounds,
    depth: usize,
    waiting: VecDeque<Submission>,
    /// Discards wait apart, and one is started at a time, so that they never fill the device's queue.
    trims: VecDeque<Submission>,
    trim_slot: Option<usize>,
    started: Slab<Started>,
    /// Settled without the device.
    settled: Vec<Completion>,
}

impl Backlog {
    /// At most `depth` operations are started at once, and their slots are below it.
    pub fn new(bounds: Bounds, depth: usize) -> Self {
        let (waiting, trims, started, settled) = Default::default();
        Self { bounds, depth, waiting, trims, trim_slot: None, started, settled }
    }

    pub fn push(&mut self, submission: Submission, trims: Trims) {
        let result = self.bounds.check(&submission);
        let is_trim = matches!(submission.operation, Operation::Trim);
        let is_empty = submission.len == 0 && !matches!(submission.operation, Operation::Flush);
        if result.is_err() || is_empty || is_trim && trims == Trims::Ignore {
            self.settled.push(Completion { submission, result });
        } else if is_trim {
            self.trims.push_back(submission);
        } else {
            self.waiting.push_back(submission);
        }
    }

    pub fn is_empty(&self) -> bool {
        self.started.is_empty() && self.waiting.is_empty() && self.trims.is_empty() && self.settled.is_empty()
    }

    pub fn in_flight(&self) -> usize {
        self.started.len()
    }

    pub fn take_settled(&mut self, completions: &mut Vec<Completion>) {
        completions.append(&mut self.settled);
    }

    /// Gives the oldest waiting operation a slot, if one is free.
    pub fn start(&mut self) -> Option<Transfer> {
        if self.started.len() == self.depth {
            return None;
        }
        let submission = self.waiting.pop_front().or_else(|| {
            let trim = if self.trim_slot.is_none() { self.trims.pop_front()? } else { return None };
            self.trim_slot = Some(self.started.vacant_key());
            Some(trim)
        })?;
        let slot = self.started.insert(Started { submission, done_bytes: 0 });
        Some(self.rest(slot))
    }

    /// Notes that more bytes were moved, and returns what remains.
    pub fn advance(&mut self, slot: usize, bytes: usize) -> Option<Transfer> {
        let Started { submission, done_bytes } = &mut self.started[slot];
        *done_bytes += bytes;
        (*done_bytes < submission.len).then(|| self.rest(slot))
    }

    /// What remains of a slot's operation.
    pub fn rest(&mut self, slot: usize) -> Transfer {
        let &mut Started { ref mut submission, done_bytes: done } = &mut self.started[slot];
        let (kind, address) = match &mut submission.operation {
            Operation::Read(buffer) => (Kind::Read, buffer[done..].as_mut_ptr()),
            Operation::Write { buffer, start, durable } => {
                (Kind::Write { durable: *durable }, buffer[*start + done..].as_ptr().cast_mut())
            }
            Operation::Flush => (Kind::Flush, std::ptr::null_mut()),
            Operation::Trim => (Kind::Trim, std::ptr::null_mut()),
        };
        Transfer { slot, kind, offset: submission.offset + done as u64, address, len: submission.len - done }
    }

    /// The buffer of a slot's read.
    pub fn read_buffer(&mut self, slot: usize) -> Option<&mut Buffer> {
        match &mut self.started[slot].submission.operation {
            Operation::Read(buffer) => Some(buffer),
            _ => None,
        }
    }

    /// Frees a slot whose buffer the device no longer uses.
    pub fn finish(&mut self, slot: usize, result: io::Result<()>) -> Completion {
        self.trim_slot.take_if(|trim_slot| *trim_slot == slot);
        Completion { submission: self.started.remove(slot).submission, result }
    }
}

impl Drop for Backlog {
    fn drop(&mut self) {
        // A hung device may wake and use these buffers at any time.
        self.started.drain().for_each(std::mem::forget);
    }
}
