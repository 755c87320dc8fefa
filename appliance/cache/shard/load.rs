//! Fetches what a job needs: one record from flash, or every piece of a long value, wherever each is.

use super::io::Io;
use super::jobs::{JobId, Stage};
use super::remove::Reason;
use super::resolve::Loaded;
use super::write::{Progress, SLICE_BYTES};
use super::{Replies, Shard};
use crate::cache::blocks::State;
use crate::cache::entry::{Entry, Tag};
use crate::cache::layout::{FlashSlot, Record};
use crate::cache::{Now, Source};
use crate::device::{Buffer, Operation};

pub struct Load {
    /// The piece to fetch next.
    next: Option<Tag>,
    /// The job is in one of the queues of jobs.
    queued: bool,
    reads: u32,
    broken: Option<Reason>,
    /// Present when all pieces are wanted.
    assembly: Option<Box<Assembly>>,
}

#[derive(Default)]
struct Assembly {
    bytes_max: usize,
    stamp: Option<(u64, u32)>,
    value: Vec<u8>,
    filled: usize,
    head: Vec<u8>,
    from_flash: bool,
}

/// A read of one record.
#[derive(Clone, Copy)]
pub struct ObjectRead {
    job: JobId,
    tag: Tag,
    pub slot: FlashSlot,
    generation: u64,
    /// Where the record starts in the buffer.
    skip: u32,
}

enum Issue {
    Started,
    NoBuffer,
    Failed,
}

/// Copies a record so that it outlives its place.
fn copy_record<'a>(record: Record<'_>, hollow: bool, to: &'a mut Vec<u8>) -> Option<Record<'a>> {
    let (len, written) = (record.written(false).len(), record.written(hollow));
    if to.len() < len {
        *to = vec![0; len];
    }
    to[..written.len()].copy_from_slice(written);
    Record::parse(to)
}

impl Assembly {
    /// Takes a piece, unless it is not of the same value as the others.
    fn accept(&mut self, record: Record<'_>, hollow: bool) -> Option<()> {
        let piece = record.piece().filter(|piece| piece.total_bytes as usize <= self.bytes_max)?;
        if self.stamp.is_none() && !hollow {
            self.value = vec![0; piece.total_bytes as usize];
        }
        let stamp = (piece.stamp, piece.total_bytes);
        (*self.stamp.get_or_insert(stamp) == stamp).then_some(())?;
        if !hollow {
            self.value
                .get_mut(piece.offset as usize..)?
                .get_mut(..record.value().len())?
                .copy_from_slice(record.value());
        }
        if piece.offset == 0 {
            copy_record(record, hollow, &mut self.head)?;
        }
        self.filled += record.value().len();
        Some(())
    }
}

impl Shard {
    /// The record, if it is somewhere in memory.
    pub(super) fn resident(&self, tag: Tag, entry: Entry) -> Option<Result<Record<'_>, Reason>> {
        if entry.has(Entry::IN_MEMORY) {
            return Some(Ok(self.tier.record(entry.address())));
        }
        let (id, offset) = self.geometry.locate(entry.address());
        let block = &self.blocks[id];
        let bytes = block.buffer.as_ref()?.get(offset as usize..).unwrap_or_default();
        Some(
            match block.state {
                State::Draining => {
                    self.geometry.checked_record(bytes, block.facts.generation, tag, self.hollow)
                }
                _ => Record::parse(bytes),
            }
            .ok_or(Reason::Corrupt),
        )
    }

    pub(super) fn copy_resident<'a>(
        &self,
        tag: Tag,
        entry: Entry,
        to: &'a mut Vec<u8>,
    ) -> Option<Result<Record<'a>, Reason>> {
        Some(
            self.resident(tag, entry)?
                .and_then(|record| copy_record(record, self.hollow, to).ok_or(Reason::Corrupt)),
        )
    }

    fn load(&mut self, id: JobId) -> Option<&mut Load> {
        if let Stage::Load(load) = &mut self.jobs.get(id).stage { Some(load) } else { None }
    }

    pub(super) fn start_load(&mut self, id: JobId, whole: bool, now: Now) {
        let tag = self.jobs.get(id).tag;
        let assembly =
            whole.then(|| Box::new(Assembly { bytes_max: self.value_bound(tag), ..Assembly::default() }));
        self.jobs.get(id).stage =
            Stage::Load(Load { next: Some(tag), queued: true, reads: 0, broken: None, assembly });
        if whole {
            self.jobs.runnable.push_back(id);
        } else if !self.jobs.want_buffer.is_empty() || !self.try_single_read(id, now) {
            self.jobs.want_buffer.push_back(id);
        }
    }

    /// Returns false if the job must go on waiting for a buffer.
    fn try_single_read(&mut self, id: JobId, now: Now) -> bool {
        let tag = self.jobs.get(id).tag;
        match self.index.get(tag).and_then(|entry| self.issue_read(id, tag, entry, now)) {
            Some(Issue::NoBuffer) => return false,
            Some(Issue::Started) => return true,
            Some(Issue::Failed) => self.evict(tag, Reason::DeviceError),
            None => {}
        }
        self.jobs.get(id).stage = Stage::Start;
        self.jobs.runnable.push_back(id);
        true
    }

    /// Gives buffers that have come free to the jobs that have waited longest.
    pub(super) fn retry_reads(&mut self, now: Now) -> bool {
        let mut moved = false;
        while let Some(id) = self.jobs.want_buffer.pop_front() {
            let waits = if self.load(id).is_some_and(|load| load.assembly.is_some()) {
                let progress = self.fetch_pieces(id, now);
                self.jobs.runnable.extend((progress != Progress::NoRoom).then_some(id));
                progress == Progress::NoRoom
            } else {
                !self.try_single_read(id, now)
            };
            if waits {
                self.jobs.want_buffer.push_front(id);
                break;
            }
            moved = true;
        }
        moved
    }

    /// `None` if the record is in memory.
    fn issue_read(&mut self, job: JobId, tag: Tag, entry: Entry, now: Now) -> Option<Issue> {
        let (id, offset) = self.geometry.locate((!entry.has(Entry::IN_MEMORY)).then(|| entry.address())?);
        let block = &self.blocks[id];
        let slot = block.slot.filter(|_| block.buffer.is_none())?;
        let (start, len) = self.geometry.sectors(offset as usize, entry.size().bytes());
        let read =
            ObjectRead { job, tag, slot, generation: block.facts.generation, skip: offset - start as u32 };
        let Some(buffer) = self.read_buffers.take(len) else {
            return Some(if self.read_buffers.any_lent() { Issue::NoBuffer } else { Issue::Failed });
        };
        self.slots.start_read(slot);
        self.work.object_reads += 1;
        self.submit(
            Io::Object(read),
            self.geometry.slot_offset(slot) + start as u64,
            len,
            Operation::Read(buffer),
            now,
        );
        let load = self.load(job)?;
        load.reads += 1;
        Some(Issue::Started)
    }

    /// Copies or starts reading pieces. `Done` says that none is left to start.
    fn fetch_pieces(&mut self, id: JobId, now: Now) -> Progress {
        let mut copied = 0;
        while let Some(tag) = self.load(id).and_then(|load| load.next.filter(|_| load.broken.is_none())) {
            if copied >= SLICE_BYTES {
                return Progress::Paused;
            }
            let entry = self.index.get(tag);
            let broken = match entry.map(|entry| (entry, self.issue_read(id, tag, entry, now))) {
                None => Some(Reason::Incomplete),
                Some((_, Some(Issue::NoBuffer))) => return Progress::NoRoom,
                Some((_, Some(Issue::Failed))) => Some(Reason::DeviceError),
                Some((_, Some(Issue::Started))) => None,
                Some((entry, None)) => {
                    copied += if self.hollow { 0 } else { entry.size().bytes() };
                    self.accept_resident(id, tag, entry).err()
                }
            };
            if let Some(load) = self.load(id) {
                load.broken = broken;
                load.next = entry.filter(|entry| entry.has(Entry::CONTINUES)).map(|_| tag.next_piece());
            }
        }
        Progress::Done
    }

    fn accept_resident(&mut self, id: JobId, tag: Tag, entry: Entry) -> Result<(), Reason> {
        let mut assembly = self.load(id).and_then(|load| load.assembly.take()).ok_or(Reason::Incomplete)?;
        let record = self.resident(tag, entry).unwrap_or(Err(Reason::Incomplete));
        let result = record.and_then(|record| assembly.accept(record, self.hollow).ok_or(Reason::Incomplete));
        if let Some(load) = self.load(id) {
            load.assembly = Some(assembly);
        }
        result
    }

    /// Runs a job that loads a long value. `Paused` asks the caller to queue it again.
    pub(super) fn go_on_loading(&mut self, id: JobId, now: Now, replies: Replies<'_>) -> Progress {
        match self.fetch_pieces(id, now) {
            Progress::Paused => return Progress::Paused,
            Progress::NoRoom => self.jobs.want_buffer.push_back(id),
            Progress::Done => {
                if let Some(load) = self.load(id) {
                    load.queued = false;
                }
                self.finish_assembly(id, now, replies);
            }
        }
        Progress::Done
    }

    /// Resolves the job if nothing more is to come.
    fn finish_assembly(&mut self, id: JobId, now: Now, replies: Replies<'_>) {
        let Some(load) = self.load(id).filter(|load| !load.queued && load.reads == 0) else { return };
        let (broken, assembly) = (load.broken, *load.assembly.take().unwrap_or_default());
        let head = Record::parse(&assembly.head)
            .filter(|head| broken.is_none() && head.total_bytes() == assembly.filled);
        let source = if assembly.from_flash { Source::Flash } else { Source::Memory };
        let loaded = match head {
            Some(head) => Loaded::Ready { head, whole: Some(assembly.value), source, in_demand: false },
            None => {
                let tag = self.jobs.get(id).tag;
                self.evict(tag, broken.unwrap_or(Reason::Incomplete));
                Loaded::NotYet
            }
        };
        self.resolve_job(id, loaded, now, replies);
    }

    /// `filled` is the length read, unless the read failed.
    pub(super) fn object_was_read(
        &mut self,
        read: ObjectRead,
        buffer: Buffer,
        filled: Option<usize>,
        now: Now,
        replies: Replies<'_>,
    ) {
        let hollow = self.hollow;
        let record = filled.ok_or(Reason::DeviceError).and_then(|len| {
            self.geometry
                .checked_record(&buffer[read.skip as usize..len], read.generation, read.tag, hollow)
                .ok_or(Reason::Corrupt)
        });
        let job = self.jobs.get(read.job);
        let in_demand = job.next.is_some();
        if let Stage::Load(Load { assembly: Some(assembly), reads, broken, .. }) = &mut job.stage {
            *reads -= 1;
            assembly.from_flash = true;
            let accepted =
                record.and_then(|record| assembly.accept(record, hollow).ok_or(Reason::Incomplete));
            *broken = broken.or(accepted.err());
            self.finish_assembly(read.job, now, replies);
        } else {
            let loaded = match record {
                Ok(head) => Loaded::Ready { head, whole: None, source: Source::Flash, in_demand },
                Err(reason) => {
                    self.evict(read.tag, reason);
                    Loaded::NotYet
                }
            };
            self.resolve_job(read.job, loaded, now, replies);
        }
        self.read_buffers.give(buffer);
    }
}
