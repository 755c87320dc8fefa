//! Gathers a long value from its chunks, wherever each is.

use super::task::Loaded;
use crate::cache::command::Needs;
use crate::cache::entry::{Entry, Tag};
use crate::cache::flash::{FinishedRead, ReadStart, ReaderId};
use crate::cache::layout::{Contents, Record};
use crate::cache::objects::{Demand, Objects, Progress, SLICE_BYTES};
use crate::cache::request::{Now, Source};
use crate::cache::stats::EvictionReason;
use crate::cache::value::{Part, Value};

/// A value up to this size is passed on in parts. It may yet have to be joined, and is then in memory twice, unless
/// the parts are borrowed from the tier.
const PARTS_BYTES_MAX: usize = 2 << 20;

enum Gathered {
    Whole(Vec<u8>),
    /// Each with its offset.
    Parts(Vec<(u32, Part)>),
    /// The shard keeps only metadata.
    Nothing,
}

pub struct Assembly {
    /// The chunk to fetch next.
    next: Option<Tag>,
    reads: u32,
    /// `fetch` has said that nothing is left to start.
    is_started: bool,
    broken: Option<EvictionReason>,
    contents: Contents,
    bytes_max: usize,
    /// The stamp and length that all chunks must have.
    identity: Option<(u64, u32)>,
    value: Gathered,
    filled_bytes: usize,
    /// The first record as far as its key, once that has come.
    head: Vec<u8>,
    source: Source,
}

impl Assembly {
    pub fn new(tag: Tag, entry: Entry, needs: Needs, objects: &Objects) -> Self {
        let bytes_max = objects.value_bound(tag, entry);
        let value = if objects.contents() != Contents::Full {
            Gathered::Nothing
        } else if needs == Needs::Value && bytes_max <= PARTS_BYTES_MAX || objects.is_all_in_tier(tag, entry)
        {
            Gathered::Parts(Vec::new())
        } else {
            Gathered::Whole(Vec::new())
        };
        Self {
            next: Some(tag),
            reads: 0,
            is_started: false,
            broken: None,
            contents: objects.contents(),
            bytes_max,
            identity: None,
            value,
            filled_bytes: 0,
            head: Vec::new(),
            source: Source::Memory,
        }
    }

    /// Borrows, copies or starts reading chunks. `Done` says that none is left to start, and `NoRoom` that the next has to
    /// wait for a read buffer.
    pub fn fetch(&mut self, reader: ReaderId, objects: &mut Objects, now: Now) -> Progress {
        let mut copied = 0;
        while let Some(tag) = self.next.filter(|_| self.broken.is_none()) {
            if copied >= SLICE_BYTES {
                return Progress::Paused;
            }
            let Some(entry) = objects.entry(tag) else {
                self.broken = Some(EvictionReason::Incomplete);
                break;
            };
            match objects.start_read(reader, tag, entry, now) {
                ReadStart::Started => self.reads += 1,
                ReadStart::NoBuffer => return Progress::NoRoom,
                ReadStart::Failed => self.broken = Some(EvictionReason::DeviceError),
                ReadStart::Stalled => self.broken = Some(EvictionReason::Stalled),
                ReadStart::InMemory => {
                    let lent = self.keeps_parts().then(|| objects.lend_from_tier(entry)).flatten();
                    let is_copied = lent.is_none() && self.contents == Contents::Full;
                    copied += if is_copied { entry.size().bytes() } else { 0 };
                    self.accept(
                        objects.resident(tag, entry).unwrap_or(Err(EvictionReason::Incomplete)),
                        lent,
                    );
                }
            }
            self.next = entry.has(Entry::CONTINUES).then(|| tag.next_chunk());
        }
        Progress::Done
    }

    fn keeps_parts(&self) -> bool {
        matches!(self.value, Gathered::Parts(_))
    }

    /// Call it once `fetch` is done and the request is in no queue.
    pub fn all_started(&mut self) {
        self.is_started = true;
    }

    pub fn has_reads(&self) -> bool {
        self.reads > 0
    }

    pub fn read_finished(&mut self, record: Result<Record<'_>, EvictionReason>, read: &FinishedRead) {
        self.reads -= 1;
        self.source = Source::Flash;
        // One that still needs buffers keeps none, or it could wait for itself.
        let lent = record.ok().filter(|_| self.is_started && self.keeps_parts());
        self.accept(record, lent.map(|record| read.lend(record.value())));
    }

    /// `lent` is the record's value, if that need not be copied.
    fn accept(&mut self, record: Result<Record<'_>, EvictionReason>, lent: Option<Part>) {
        let taken = record.and_then(|record| self.take(record, lent).ok_or(EvictionReason::Incomplete));
        self.broken = self.broken.or(taken.err());
    }

    /// Takes a chunk, unless it is not of the same value as the others.
    fn take(&mut self, record: Record<'_>, lent: Option<Part>) -> Option<()> {
        let chunk = record.chunk().filter(|chunk| chunk.total_bytes as usize <= self.bytes_max)?;
        let identity = (chunk.stamp, chunk.total_bytes);
        (*self.identity.get_or_insert(identity) == identity).then_some(())?;
        match &mut self.value {
            Gathered::Whole(value) => {
                if value.is_empty() {
                    *value = vec![0; chunk.total_bytes as usize];
                }
                value
                    .get_mut(chunk.offset as usize..)?
                    .get_mut(..record.value().len())?
                    .copy_from_slice(record.value());
            }
            Gathered::Parts(parts) => {
                parts.push((chunk.offset, lent.unwrap_or_else(|| Part::Owned(record.value().to_vec()))));
            }
            Gathered::Nothing => {}
        }
        if chunk.offset == 0 {
            record.copy_head_to(&mut self.head);
        }
        self.filled_bytes += record.value().len();
        Some(())
    }

    /// Nothing more is to come.
    pub fn is_finished(&self) -> bool {
        self.is_started && self.reads == 0
    }

    /// The value, or why the object is lost.
    pub fn finish(&mut self) -> Result<Loaded<'_>, EvictionReason> {
        self.broken.map_or(Ok(()), Err)?;
        let head = Record::parse_head(&self.head).filter(|head| head.total_bytes() == self.filled_bytes);
        let (head, whole) = head.zip(self.value.take()).ok_or(EvictionReason::Incomplete)?;
        Ok(Loaded { head, whole: Some(whole), source: self.source, demand: Demand::One })
    }
}

impl Gathered {
    /// `None` if the parts have a gap.
    fn take(&mut self) -> Option<Value<'static>> {
        match std::mem::replace(self, Self::Nothing) {
            Self::Whole(value) => Some(value.into()),
            Self::Nothing => Some(Value::default()),
            Self::Parts(mut parts) => {
                parts.sort_unstable_by_key(|(offset, _)| *offset);
                parts
                    .iter()
                    .try_fold(0, |end, (offset, part)| (*offset as usize == end).then(|| end + part.len()))?;
                Some(Value::Parts(parts.into_iter().map(|(_, part)| part).collect()))
            }
        }
    }
}
