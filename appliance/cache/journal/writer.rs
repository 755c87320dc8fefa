//! Group commit: changes gather while one write is in flight, and go out together in the next.

use std::sync::Arc;

use super::page::{Epoch, PAYLOAD_BYTES, Page, WRITE_PAGES_MAX, page_limit};
use super::record::JournalRecord;
use super::replay::Position;
use crate::cache::command::UnixSeconds;
use crate::cache::layout::{Geometry, PAGE_BYTES};
use crate::cache::settings::Recovery;
use crate::device::{Allocator, Buffer};

/// Counts changes and checkpoints.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Sequence(u64);

impl Sequence {
    pub const MAX: Self = Self(u64::MAX);
}

const RELEASE_STEP_BYTES: usize = 1 << 20;
/// While the device takes no writes, a longer backlog than this gives way to a checkpoint.
const BACKLOG_BYTES_MAX: usize = 1 << 20;
/// Writes that nobody waits for are this far apart, or else have this much. Each costs a drive a flush.
const UNAWAITED_INTERVAL_NANOS: u64 = 50_000_000;
const UNAWAITED_BYTES_MAX: usize = 8 * PAYLOAD_BYTES;

/// The first `len` bytes of the buffer go to the device at `offset`.
pub struct JournalWrite {
    pub offset: u64,
    pub len: usize,
    pub buffer: Arc<Buffer>,
    /// It is the first of the writes whose records are durable together.
    pub starts_batch: bool,
}

pub struct Journal {
    geometry: Geometry,
    half: usize,
    epoch: Epoch,
    /// The half in use holds a whole checkpoint, so the other may be overwritten.
    established: bool,
    next_page: u32,
    page_limit: u32,
    checkpoint_due: bool,
    /// The caller is encoding a checkpoint, which the backlog will follow.
    awaits_checkpoint: bool,
    /// Changes are kept. Otherwise only checkpoints are written.
    recording: bool,
    backlog: Vec<u8>,
    /// Someone waits for the backlog.
    urgent: bool,
    /// The backlog is worth a write, though nobody waits for it.
    is_ripe: bool,
    /// The part of the backlog that does not count towards that.
    unhurried_bytes: usize,
    unawaited_due_nanos: u64,
    /// The bytes being written, which are durable together, and how many have gone out.
    batch: Vec<u8>,
    batch_sent: usize,
    batch_end: Sequence,
    /// The memory of a long batch, which takes a while to give back.
    spent: Vec<u8>,
    /// The times in the last page that went out, and in the last that is durable.
    written_at: UnixSeconds,
    durable_at: UnixSeconds,
    appended: Sequence,
    durable: Sequence,
    /// Shared with the device while a write is in flight.
    buffer: Arc<Buffer>,
    writing: bool,
}

/// A first page that makes its half an empty cache, newer than `after` and than any from an earlier second.
pub fn blank_page(out: &mut [u8], salt: u64, after: u64, now: UnixSeconds) -> u64 {
    let number = after.saturating_add(1).max(u64::from(now) << 24);
    let mut payload = Vec::new();
    JournalRecord::Established.encode(&mut payload);
    let epoch = Epoch { number, nonce: 0 };
    Page { epoch, index: 0, write_start: 0, written_at: now, payload: &payload }.write(out, salt);
    number
}

impl Journal {
    /// Long journals get long writes, because replies wait for the whole of a checkpoint.
    pub fn buffer_bytes(geometry: &Geometry) -> usize {
        (geometry.journal_pages / 64).clamp(16, WRITE_PAGES_MAX) as usize * PAGE_BYTES
    }

    pub fn new(geometry: Geometry, recovery: Recovery, allocator: Allocator) -> Option<Self> {
        Some(Self {
            geometry,
            half: 0,
            epoch: Epoch::default(),
            established: true,
            next_page: 0,
            page_limit: 0,
            checkpoint_due: false,
            awaits_checkpoint: false,
            spent: Vec::new(),
            recording: recovery == Recovery::Crash,
            backlog: Vec::new(),
            urgent: false,
            is_ripe: false,
            unhurried_bytes: 0,
            unawaited_due_nanos: 0,
            batch: Vec::new(),
            batch_sent: 0,
            batch_end: Sequence(0),
            written_at: 0,
            durable_at: 0,
            appended: Sequence(0),
            durable: Sequence(0),
            buffer: Arc::new(allocator.allocate(Self::buffer_bytes(&geometry))?),
            writing: false,
        })
    }

    /// Goes on from what is on the device. A checkpoint has to come first.
    pub fn resume(&mut self, position: Position) {
        (self.half, self.epoch.number) = (position.half, position.epoch);
    }

    pub fn epoch(&self) -> u64 {
        self.epoch.number
    }

    #[inline]
    pub fn is_recording(&self) -> bool {
        self.recording
    }

    #[inline]
    pub fn appended(&self) -> Sequence {
        self.appended
    }

    #[inline]
    pub fn is_durable(&self, sequence: Sequence) -> bool {
        sequence <= self.durable
    }

    /// Whether this run's first checkpoint is durable.
    #[inline]
    pub fn has_begun(&self) -> bool {
        self.durable > Sequence(0)
    }

    /// Keeps the backlog within bounds when no reply waits for it.
    pub fn limit_backlog(&mut self) {
        if self.backlog.len() > BACKLOG_BYTES_MAX {
            self.backlog.clear();
            self.checkpoint_due = true;
        }
    }

    /// The time of no later start will be before this.
    pub fn durable_at(&self) -> UnixSeconds {
        self.durable_at
    }

    /// The most that a checkpoint may hold.
    pub fn capacity_bytes(&self) -> usize {
        self.geometry.journal_pages as usize * PAYLOAD_BYTES
    }

    /// Whether the write that is in flight, with those that follow it at once, takes every record so far.
    pub fn is_writing_all(&self) -> bool {
        self.writing && self.batch_end == self.appended
    }

    /// Whether the next write would start on new records, and so could be put off.
    pub fn may_wait(&self) -> bool {
        self.is_between_batches() && !self.checkpoint_due && !self.awaits_checkpoint
    }

    #[inline]
    pub fn is_settled(&self) -> bool {
        self.appended == self.durable
    }

    /// Whether more waits than the next write can take.
    pub fn is_behind(&self) -> bool {
        self.backlog.len() > self.buffer.len() / 2
    }

    /// The record goes out with the next write, which may be a while unless `request_commit` is called.
    pub fn append(&mut self, record: &JournalRecord<'_>) -> Sequence {
        self.push(record);
        self.is_ripe |= self.backlog.len() >= self.unhurried_bytes + PAYLOAD_BYTES;
        self.appended
    }

    /// For a record that can wait for a long write, such as each of a purge's many tombstones.
    pub fn append_unhurried(&mut self, record: &JournalRecord<'_>) {
        let bytes = self.push(record);
        self.unhurried_bytes += bytes;
    }

    /// Returns the bytes added.
    fn push(&mut self, record: &JournalRecord<'_>) -> usize {
        let before = self.backlog.len();
        if before == 0 {
            self.unhurried_bytes = 0;
        }
        if self.recording {
            record.encode(&mut self.backlog);
            self.appended.0 += 1;
            self.urgent |= self.backlog.len() >= UNAWAITED_BYTES_MAX;
        }
        self.backlog.len() - before
    }

    /// Appends a record that goes out at once.
    pub fn commit(&mut self, record: &JournalRecord<'_>) -> Sequence {
        self.append(record);
        self.request_commit();
        self.appended
    }

    /// Appends a record that nobody waits for, and that `pace` sends soon.
    pub fn commit_soon(&mut self, record: &JournalRecord<'_>) {
        self.append(record);
        self.is_ripe = true;
    }

    /// Sends what nobody waits for, unless it has just done so.
    #[inline]
    pub fn pace(&mut self, now_nanos: u64) {
        if self.is_ripe && now_nanos >= self.unawaited_due_nanos {
            (self.is_ripe, self.unawaited_due_nanos) = (false, now_nanos + UNAWAITED_INTERVAL_NANOS);
            self.request_commit();
        }
    }

    pub fn request_commit(&mut self) {
        self.urgent |= !self.backlog.is_empty();
    }

    pub fn request_checkpoint(&mut self) {
        self.checkpoint_due = true;
        self.appended.0 += 1;
    }

    /// Gives up: nothing more is written, and nothing more is durable until `release`.
    pub fn abandon(&mut self) {
        (self.recording, self.checkpoint_due, self.urgent) = (false, false, false);
        (self.backlog, self.batch, self.batch_sent, self.awaits_checkpoint) = Default::default();
        self.appended.0 += 1;
    }

    /// Ends the wait for an abandoned journal.
    pub fn release(&mut self) {
        self.durable = self.appended;
    }

    fn is_between_batches(&self) -> bool {
        !self.writing && self.batch.is_empty()
    }

    pub fn wants_checkpoint(&self) -> bool {
        let pages = self.backlog.len().div_ceil(PAYLOAD_BYTES) as u32;
        let is_full = self.urgent && self.next_page + pages > self.page_limit;
        self.is_between_batches() && (self.checkpoint_due || is_full && !self.awaits_checkpoint)
    }

    /// The shard's state from here on stands in for the backlog. Nothing is written until `checkpoint`.
    pub fn begin_checkpoint(&mut self) {
        self.backlog.clear();
        (self.checkpoint_due, self.awaits_checkpoint) = (false, true);
    }

    /// Whether the records since `begin_checkpoint` are too many to follow a state of this length.
    pub fn is_overtaken(&self, state_bytes: usize) -> bool {
        !self.backlog.is_empty() && state_bytes + self.backlog.len() >= self.capacity_bytes()
    }

    /// Gives back some of a written checkpoint's memory, and says whether there was any.
    #[inline]
    pub fn release_some(&mut self) -> bool {
        let bytes = self.spent.capacity();
        self.spent.shrink_to(bytes.saturating_sub(RELEASE_STEP_BYTES));
        bytes > 0
    }

    /// Starts a new epoch with the shard's whole state, and the records since `begin_checkpoint`.
    pub fn checkpoint(&mut self, mut state: Vec<u8>, nonce: u32) {
        state.append(&mut self.backlog);
        JournalRecord::Established.encode(&mut state);
        if std::mem::take(&mut self.established) {
            self.half = 1 - self.half;
        }
        let pages = state.len().div_ceil(PAYLOAD_BYTES) as u32;
        self.page_limit = page_limit(pages).min(self.geometry.journal_pages);
        self.epoch = Epoch { number: self.epoch.number.saturating_add(1), nonce };
        (self.next_page, self.awaits_checkpoint, self.urgent) = (0, false, false);
        (self.batch, self.batch_sent, self.batch_end) = (state, 0, self.appended);
    }

    /// The next write to make. Ask `wants_checkpoint` first.
    pub fn next_write(&mut self, now: UnixSeconds) -> Option<JournalWrite> {
        if self.is_between_batches() && !self.awaits_checkpoint && std::mem::take(&mut self.urgent) {
            std::mem::swap(&mut self.batch, &mut self.backlog);
            (self.batch_sent, self.batch_end, self.is_ripe) = (0, self.appended, false);
        }
        if self.writing || self.batch.is_empty() {
            return None;
        }
        if self.batch_sent == self.batch.len() {
            // The checkpoint is whole. Should it ever be lost, the older half must not be taken in its place.
            Arc::get_mut(&mut self.buffer)?[..PAGE_BYTES].fill(0);
            self.writing = true;
            let offset = self.geometry.page_offset(1 - self.half, 0);
            return Some(JournalWrite {
                offset,
                len: PAGE_BYTES,
                buffer: Arc::clone(&self.buffer),
                starts_batch: false,
            });
        }
        let (write_start, starts_batch) = (self.next_page, self.batch_sent == 0);
        let pages = Arc::get_mut(&mut self.buffer)?.chunks_exact_mut(PAGE_BYTES);
        for (out, payload) in pages.zip(self.batch[self.batch_sent..].chunks(PAYLOAD_BYTES)) {
            Page { epoch: self.epoch, index: self.next_page, write_start, written_at: now, payload }
                .write(out, self.geometry.salt);
            self.next_page += 1;
            self.batch_sent += payload.len();
        }
        (self.writing, self.written_at) = (true, now);
        let len = (self.next_page - write_start) as usize * PAGE_BYTES;
        let offset = self.geometry.page_offset(self.half, write_start);
        Some(JournalWrite { offset, len, buffer: Arc::clone(&self.buffer), starts_batch })
    }

    /// A failed write leaves a hole that replay would stop at, so a checkpoint takes over from it.
    pub fn write_failed(&mut self) {
        (self.writing, self.checkpoint_due) = (false, true);
        self.batch.clear();
    }

    pub fn written(&mut self) {
        self.writing = false;
        if self.batch_sent == self.batch.len() && std::mem::replace(&mut self.established, true) {
            self.batch.clear();
            if self.batch.capacity() > self.buffer.len() {
                self.spent = std::mem::take(&mut self.batch);
            }
            (self.durable, self.durable_at) = (self.durable.max(self.batch_end), self.written_at);
        }
    }
}
