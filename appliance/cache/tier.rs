//! Objects in memory: the hot tier and ASC-IP's probation queue, as two rings of segments in one region.
//!
//! A record is appended to a ring behind a [`Cell`], and a ring gives up its oldest segment when room is
//! needed. This module keeps the bytes; the shard decides what becomes of a record that has to leave.

use std::collections::VecDeque;
use std::io;

use super::bytes::{put_u64, u64_at};
use super::entry::{Address, HITS_MAX, Tag};
use super::layout::Record;
use super::region::Region;

pub const CELL_BYTES: usize = 16;
pub const SEGMENTS_MIN: usize = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ring {
    Hot,
    Probation,
}

#[derive(Clone, Copy)]
pub struct CellFlag(u64);

/// What the tier knows of one record: tag, flags, new hits and pool; then flash copy and room.
#[derive(Clone, Copy)]
pub struct Cell(u64, u64);

const HITS_SHIFT: u32 = 56;
const POOL_SHIFT: u32 = 60;

impl Cell {
    const LIVE: CellFlag = CellFlag(1 << 48);
    const HAS_COPY: CellFlag = CellFlag(1 << 49);
    pub const LATER_PIECE: CellFlag = CellFlag(1 << 50);
    /// Used since it was last at the head of its ring.
    pub const REFERENCED: CellFlag = CellFlag(1 << 51);
    /// Written since the last sweep.
    pub const FRESH: CellFlag = CellFlag(1 << 52);
    /// An earlier value of the key was read.
    pub const PROVEN: CellFlag = CellFlag(1 << 53);
    pub const ON_PROBATION: CellFlag = CellFlag(1 << 54);

    /// `room` is the bytes for the record, a multiple of 8.
    pub fn new(tag: Tag, pool: usize, room: usize) -> Self {
        Self(tag.bits() | Self::LIVE.0 | (pool as u64) << POOL_SHIFT, (room as u64 / 8) << Address::BITS)
    }

    pub fn tag(self) -> Tag {
        Tag::new(self.0)
    }

    #[inline]
    pub fn pool(self) -> usize {
        (self.0 >> POOL_SHIFT) as usize
    }

    #[inline]
    pub fn room(self) -> usize {
        (self.1 >> Address::BITS) as usize * 8
    }

    #[inline]
    pub fn has(self, flag: CellFlag) -> bool {
        self.0 & flag.0 != 0
    }

    #[inline]
    pub fn with(self, flag: CellFlag, on: bool) -> Self {
        Self(if on { self.0 | flag.0 } else { self.0 & !flag.0 }, self.1)
    }

    /// Hits that the flash queue has not been told of.
    #[inline]
    pub fn new_hits(self) -> u8 {
        (self.0 >> HITS_SHIFT) as u8 & HITS_MAX
    }

    #[inline]
    pub fn with_new_hits(self, hits: u8) -> Self {
        let mask = u64::from(HITS_MAX) << HITS_SHIFT;
        Self(self.0 & !mask | u64::from(hits.min(HITS_MAX)) << HITS_SHIFT, self.1)
    }

    /// Where the same record lies in a block.
    #[inline]
    pub fn copy(self) -> Option<Address> {
        self.has(Self::HAS_COPY).then_some(Address(self.1 & ((1 << Address::BITS) - 1)))
    }

    #[inline]
    pub fn with_copy(self, copy: Option<Address>) -> Self {
        let address = copy.map_or(0, |address| address.0);
        Self(self.0, self.1 >> Address::BITS << Address::BITS | address).with(Self::HAS_COPY, copy.is_some())
    }

    #[inline]
    fn bytes(self) -> usize {
        CELL_BYTES + self.room()
    }
}

/// A place in a segment, where a cell starts or the cells end.
#[derive(Clone, Copy, Default)]
struct Cursor {
    segment: usize,
    offset: usize,
}

pub struct Tier {
    region: Region,
    segment_bytes: usize,
    /// The bytes used in each segment that has memory behind it.
    used: Vec<usize>,
    limit: usize,
    free: Vec<usize>,
    /// Segments from oldest to newest.
    rings: [VecDeque<usize>; 2],
    /// In the segment that is being emptied, which is in no ring.
    leaving: Option<Cursor>,
    sweep: Option<Cursor>,
    live_bytes: usize,
    memory_only_bytes: usize,
}

#[inline]
fn start(address: Address) -> usize {
    address.0 as usize * 8
}

impl Tier {
    pub fn new(segment_bytes: usize, bytes_max: usize) -> io::Result<Self> {
        let limit = (bytes_max.min(8 << Address::BITS) / segment_bytes).max(SEGMENTS_MIN);
        Ok(Self {
            region: Region::new(limit * segment_bytes, bytes_max >= 24 << 20)?,
            segment_bytes,
            used: Vec::new(),
            limit,
            free: Vec::new(),
            rings: Default::default(),
            leaving: None,
            sweep: None,
            live_bytes: 0,
            memory_only_bytes: 0,
        })
    }

    pub fn bytes(&self) -> usize {
        self.region.footprint(self.used.len() * self.segment_bytes)
    }

    pub fn bytes_max(&self) -> usize {
        self.limit * self.segment_bytes
    }

    pub fn probation_bytes(&self) -> usize {
        self.rings[Ring::Probation as usize].len() * self.segment_bytes
    }

    /// Of records without a flash copy.
    pub fn memory_only_bytes(&self) -> usize {
        self.memory_only_bytes
    }

    /// Segments over the limit go as `next_to_leave` empties them.
    pub fn set_limit(&mut self, bytes: usize) {
        let bytes = bytes.min(self.region.len());
        self.limit = (bytes / self.segment_bytes).max(SEGMENTS_MIN);
        while self.limit > SEGMENTS_MIN
            && self.limit * self.segment_bytes < self.region.len()
            && self.region.footprint(self.limit * self.segment_bytes) > bytes
        {
            self.limit -= 1;
        }
        self.shrink();
    }

    fn shrink(&mut self) {
        let before = self.used.len();
        while self.used.len() > self.limit
            && let Some(at) = self.free.iter().position(|&segment| segment == self.used.len() - 1)
        {
            self.free.swap_remove(at);
            self.used.pop();
        }
        if self.used.len() < before {
            self.region.release_from(self.used.len() * self.segment_bytes);
        }
    }

    fn spare_segments(&self) -> usize {
        (self.free.len() + self.limit).saturating_sub(self.used.len())
    }

    /// Something should leave, so that the next record finds room at once.
    #[inline]
    pub fn is_short(&self) -> bool {
        self.spare_segments() == 0 || self.is_over_limit()
    }

    #[inline]
    pub fn is_over_limit(&self) -> bool {
        self.used.len() > self.limit
    }

    /// A record can come in without making the tier short.
    #[inline]
    pub fn has_spare_segments(&self) -> bool {
        self.spare_segments() > 1
    }

    /// A record can come in without pushing out much that is live.
    #[inline]
    pub fn is_roomy(&self) -> bool {
        self.has_spare_segments() || self.live_bytes < self.limit * self.segment_bytes / 4
    }

    #[inline]
    pub fn prefetch(&self, address: Address, record_bytes: usize) {
        let start = start(address);
        (start & !63..start + (CELL_BYTES + record_bytes).min(256))
            .step_by(64)
            .for_each(|at| self.region.prefetch(at));
    }

    #[inline]
    pub fn cell(&self, address: Address) -> Cell {
        Cell(u64_at(&self.region, start(address)), u64_at(&self.region, start(address) + 8))
    }

    #[inline]
    pub fn set_cell(&mut self, address: Address, cell: Cell) {
        let memory_only =
            |cell: Cell| if cell.has(Cell::LIVE) && cell.copy().is_none() { cell.bytes() } else { 0 };
        self.memory_only_bytes = self.memory_only_bytes + memory_only(cell) - memory_only(self.cell(address));
        put_u64(&mut self.region, start(address), cell.0);
        put_u64(&mut self.region, start(address) + 8, cell.1);
    }

    /// Counts a hit. A hot record's cache line stays clean for the rest of each second.
    #[inline]
    pub fn touch(&mut self, address: Address, now: u32) {
        let cell = self.cell(address);
        let touched = cell.with(Cell::REFERENCED, true).with_new_hits(cell.new_hits() + 1);
        if touched.0 != cell.0 || self.record(address).accessed_at() != now {
            put_u64(&mut self.region, start(address), touched.0);
            Record::set_accessed_at(self.record_mut(address), now);
        }
    }

    #[inline]
    pub fn record(&self, address: Address) -> Record<'_> {
        Record::parse(&self.region[start(address) + CELL_BYTES..]).expect("the shard wrote a record here")
    }

    #[inline]
    pub fn record_mut(&mut self, address: Address) -> &mut [u8] {
        &mut self.region[start(address) + CELL_BYTES..]
    }

    /// Whether `allocate` would succeed.
    pub fn fits(&self, ring: Ring, room: usize) -> bool {
        let head = self.rings[ring as usize].back();
        head.is_some_and(|&head| self.used[head] + CELL_BYTES + room <= self.segment_bytes)
            || self.used.len() < self.limit
            || self.free.iter().any(|&segment| segment < self.limit)
    }

    /// Appends a cell, whose record the caller then writes, if that needs nothing to leave.
    pub fn allocate(&mut self, ring: Ring, cell: Cell) -> Option<Address> {
        let head = self.rings[ring as usize].back().copied();
        let segment = match head.filter(|&head| self.used[head] + cell.bytes() <= self.segment_bytes) {
            Some(head) => head,
            None => {
                let segment = self.take_segment()?;
                self.rings[ring as usize].push_back(segment);
                segment
            }
        };
        let address = self.address(Cursor { segment, offset: self.used[segment] });
        self.used[segment] += cell.bytes();
        self.live_bytes += cell.bytes();
        self.prefetch(self.address(Cursor { segment, offset: self.used[segment] }), 64);
        put_u64(&mut self.region, start(address), 0);
        self.set_cell(address, cell.with(Cell::ON_PROBATION, ring == Ring::Probation));
        Some(address)
    }

    fn take_segment(&mut self) -> Option<usize> {
        if let Some(at) = self.free.iter().rposition(|&segment| segment < self.limit) {
            return Some(self.free.swap_remove(at));
        }
        (self.used.len() < self.limit).then(|| {
            self.used.push(0);
            self.used.len() - 1
        })
    }

    /// Moves a record to the head of the hot ring, if that needs nothing to leave.
    pub fn renew(&mut self, from: Address, hollow: bool) -> Option<Address> {
        let to = self.allocate(Ring::Hot, self.cell(from).with(Cell::REFERENCED, false))?;
        let (record, len) = (start(from) + CELL_BYTES, self.record(from).written(hollow).len());
        self.region.copy_within(record..record + len, start(to) + CELL_BYTES);
        self.kill(from);
        Some(to)
    }

    pub fn kill(&mut self, address: Address) {
        let cell = self.cell(address);
        self.live_bytes -= cell.bytes();
        if self.leaving.is_some() {
            // Most likely this was the record to leave, and its neighbour is next.
            self.region.prefetch(start(address) + cell.bytes());
        }
        self.set_cell(address, cell.with(Cell::LIVE, false));
    }

    fn address(&self, cursor: Cursor) -> Address {
        Address((cursor.segment * self.segment_bytes + cursor.offset) as u64 / 8)
    }

    /// The first live cell from the cursor to the end of its segment.
    fn skip_dead(&self, mut cursor: Cursor) -> Option<Cursor> {
        while cursor.offset < *self.used.get(cursor.segment)? {
            let cell = self.cell(self.address(cursor));
            if cell.has(Cell::LIVE) {
                return Some(cursor);
            }
            cursor.offset += cell.bytes();
        }
        None
    }

    /// The record that has to leave next. It stays the answer until it is killed. `None` frees a segment.
    pub fn next_to_leave(&mut self) -> Option<Address> {
        let cursor = self.leaving.or_else(|| Some(Cursor { segment: self.oldest_segment()?, offset: 0 }))?;
        self.leaving = self.skip_dead(cursor);
        if self.leaving.is_none() {
            self.used[cursor.segment] = 0;
            self.free.push(cursor.segment);
            self.sweep = self.sweep.map(|sweep| {
                if sweep.segment == cursor.segment { Cursor { offset: 0, ..sweep } } else { sweep }
            });
            self.shrink();
        }
        self.leaving.map(|cursor| self.address(cursor))
    }

    /// Probation may have half the tier. Memory is only given back from the region's end.
    fn oldest_segment(&mut self) -> Option<usize> {
        if self.used.len() > self.limit {
            let last = self.used.len() - 1;
            self.rings.iter_mut().for_each(|ring| ring.retain(|&segment| segment != last));
            return Some(last);
        }
        let [hot, probation] = &mut self.rings;
        if probation.len() > self.limit / 2 || hot.len() <= 1 {
            probation.pop_front().or_else(|| hot.pop_front())
        } else {
            hot.pop_front()
        }
    }

    /// Starts a walk over all records, which goes on correctly whatever happens between its steps.
    pub fn start_sweep(&mut self) {
        self.sweep = Some(Cursor::default());
    }

    #[inline]
    pub fn is_sweeping(&self) -> bool {
        self.sweep.is_some()
    }

    /// The record that the sweep is at.
    pub fn sweep_record(&mut self) -> Option<Address> {
        while let Some(cursor) = self.sweep {
            if let Some(live) = self.skip_dead(cursor) {
                self.sweep = Some(live);
                return Some(self.address(live));
            }
            let segment = cursor.segment + 1;
            self.sweep = (segment < self.used.len()).then_some(Cursor { segment, offset: 0 });
        }
        None
    }

    /// Steps past the record that `sweep_record` has just given.
    pub fn sweep_on(&mut self) {
        self.sweep =
            self.sweep.map(|at| Cursor { offset: at.offset + self.cell(self.address(at)).bytes(), ..at });
    }

    pub fn clear(&mut self) {
        self.used.fill(0);
        self.free = (0..self.used.len()).rev().collect();
        (self.rings, self.leaving, self.sweep) = Default::default();
        (self.live_bytes, self.memory_only_bytes) = (0, 0);
        self.shrink();
    }
}
