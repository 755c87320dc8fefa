//! Objects in memory: the hot tier and ASC-IP's probation queue, as two rings of segments in one region.
//!
//! A record is appended to a ring behind an [`ItemHeader`], and a ring gives up its oldest segment when room is
//! needed. This module keeps the bytes; its owner decides what becomes of a record that has to leave.

use std::collections::VecDeque;
use std::io;
use std::ops::Range;

use super::item_header::ItemHeader;
use crate::cache::command::Meta;
use crate::cache::entry::Address;
use crate::cache::layout::{Contents, Geometry, NewRecord, Record};
use crate::cache::lending::{LendingRegion, Loan};
use crate::cache::region::Region;
use crate::cache::value::Ends;

const SEGMENTS_MIN: usize = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ring {
    Hot,
    Probation,
}

/// A place in a segment, where a header starts or the items end.
#[derive(Clone, Copy, Default)]
struct Cursor {
    segment: usize,
    offset: usize,
}

pub struct Tier {
    region: LendingRegion,
    segment_bytes: usize,
    /// The bytes used in each segment that has memory behind it.
    used: Vec<usize>,
    limit: usize,
    /// What `set_limit` asked for, and what holds the limit above that during a descent.
    goal: usize,
    floor: usize,
    free: Vec<usize>,
    /// Segments from oldest to newest.
    rings: [VecDeque<usize>; 2],
    /// In the segment that is being emptied, which is in no ring.
    leaving: Option<Cursor>,
    /// Takes the records of that segment, and has its place in the ring, if it only lies beyond the limit.
    replacement: Option<usize>,
    sweep: Option<Cursor>,
    live_bytes: usize,
    memory_only_bytes: usize,
}

#[inline]
fn start(address: Address) -> usize {
    address.0 as usize * 8
}

impl Tier {
    /// A segment holds four of the longest records.
    fn segment_bytes_for(geometry: &Geometry) -> usize {
        4 * (geometry.record_bytes_max() + ItemHeader::BYTES)
    }

    pub fn bytes_min(geometry: &Geometry) -> usize {
        SEGMENTS_MIN * Self::segment_bytes_for(geometry)
    }

    fn segments_within(bytes: usize, segment_bytes: usize) -> usize {
        (bytes.min(8 << Address::BITS) / segment_bytes).max(SEGMENTS_MIN)
    }

    pub fn new(geometry: &Geometry, bytes_max: usize) -> io::Result<Self> {
        let segment_bytes = Self::segment_bytes_for(geometry);
        let limit = Self::segments_within(bytes_max, segment_bytes);
        Ok(Self {
            region: LendingRegion::new(Region::new(limit * segment_bytes, bytes_max)?),
            segment_bytes,
            used: Vec::new(),
            limit,
            goal: limit,
            floor: 0,
            free: Vec::new(),
            rings: Default::default(),
            leaving: None,
            replacement: None,
            sweep: None,
            live_bytes: 0,
            memory_only_bytes: 0,
        })
    }

    pub fn bytes(&self) -> usize {
        self.region.footprint(self.used.len() * self.segment_bytes)
    }

    pub fn segment_bytes(&self) -> usize {
        self.segment_bytes
    }

    pub fn bytes_max(&self) -> usize {
        self.limit * self.segment_bytes
    }

    /// The longest value that either ring is sure to keep whole for a while.
    pub fn value_bytes_max(&self) -> usize {
        self.bytes_max() / SEGMENTS_MIN
    }

    pub fn probation_bytes(&self) -> usize {
        self.rings[Ring::Probation as usize].len() * self.segment_bytes
    }

    /// Of records without a flash copy.
    pub fn memory_only_bytes(&self) -> usize {
        self.memory_only_bytes
    }

    /// Lets `set_limit` go as high as this.
    pub fn reserve(&mut self, bytes_max: usize) -> io::Result<()> {
        self.region
            .resize(Self::segments_within(bytes_max, self.segment_bytes) * self.segment_bytes, bytes_max)?;
        self.region.expect_use(self.used.len() * self.segment_bytes);
        Ok(())
    }

    /// Segments over the limit go as `next_to_leave` empties them.
    pub fn set_limit(&mut self, bytes: usize) {
        let bytes = bytes.min(self.region.len());
        self.goal = Self::segments_within(bytes, self.segment_bytes);
        while self.goal > SEGMENTS_MIN
            && self.goal * self.segment_bytes < self.region.len()
            && self.region.footprint(self.goal * self.segment_bytes) > bytes
        {
            self.goal -= 1;
        }
        self.limit = self.goal.max(self.floor);
        self.shrink();
    }

    /// From here the limit falls only by `descend`, so that no write has to wait for more than a segment.
    pub fn start_descent(&mut self) {
        self.floor = self.limit.min(self.used.len() + 2);
    }

    /// Lowers the limit by a segment. Returns false if it is where `set_limit` wants it, which ends the descent.
    pub fn descend(&mut self) -> bool {
        self.floor = if self.floor > self.goal { self.floor - 1 } else { 0 };
        self.limit = self.goal.max(self.floor);
        self.shrink();
        self.floor > 0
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
            self.region.expect_use(self.used.len() * self.segment_bytes);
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
        (start & !63..start + (ItemHeader::BYTES + record_bytes).min(256))
            .step_by(64)
            .for_each(|at| self.region.prefetch(at));
    }

    #[inline]
    pub fn header(&self, address: Address) -> ItemHeader {
        ItemHeader::read(&self.region, start(address))
    }

    #[inline]
    pub fn set_header(&mut self, address: Address, header: ItemHeader) {
        let memory_only = |header: ItemHeader| {
            if header.has(ItemHeader::LIVE) && header.copy().is_none() { header.bytes() } else { 0 }
        };
        self.memory_only_bytes =
            self.memory_only_bytes + memory_only(header) - memory_only(self.header(address));
        self.put_header(address, header);
    }

    #[inline]
    fn put_header(&mut self, address: Address, header: ItemHeader) {
        header.write(self.region.bytes_mut(start(address)..start(address) + ItemHeader::BYTES));
    }

    /// Counts a hit. A hot record's cache line stays clean for the rest of each second.
    #[inline]
    pub fn touch(&mut self, address: Address, now: u32) {
        let header = self.header(address);
        let touched = header.with(ItemHeader::REFERENCED, true).with_new_hits(header.new_hits() + 1);
        if touched != header || self.record(address).accessed_at() != now {
            self.put_header(address, touched);
            Record::set_accessed_at(self.record_mut(address, Record::HEADER_BYTES), now);
        }
    }

    #[inline]
    pub fn record(&self, address: Address) -> Record<'_> {
        Record::parse(&self.region[start(address) + ItemHeader::BYTES..])
            .expect("the shard wrote a record here")
    }

    #[inline]
    fn record_mut(&mut self, address: Address, len: usize) -> &mut [u8] {
        let start = start(address) + ItemHeader::BYTES;
        self.region.bytes_mut(start..start + len)
    }

    /// The record must fit the item's room.
    #[inline]
    pub fn write_record(&mut self, address: Address, record: &NewRecord<'_>, now: u32) {
        record.write(self.record_mut(address, record.span()), now);
    }

    /// Puts bytes at either end of a record's value, and gives it the head of `record`, which has the length of the
    /// three together and must fit the item's room. Bytes that keep their place stay lent.
    pub fn extend_record(&mut self, address: Address, record: &NewRecord<'_>, ends: Ends<'_>) {
        let Ends { before, after } = ends;
        let old = self.value_range(address);
        let value_at = start(address) + ItemHeader::BYTES + record.value_at();
        let (old_at, after_at) = (value_at + before.len(), value_at + before.len() + old.len());
        if old_at != old.start {
            self.region.copy_range(old, old_at);
        }
        self.region.bytes_mut(after_at..after_at + after.len()).copy_from_slice(after);
        let head = NewRecord { value: before, ..*record };
        head.write(self.record_mut(address, record.value_at() + before.len()), record.stored_at);
    }

    pub fn set_meta(&mut self, address: Address, meta: Meta, now: u32) {
        let header = self.record_mut(address, Record::HEADER_BYTES);
        Record::set_meta(header, meta);
        Record::set_accessed_at(header, now);
    }

    pub fn set_expiry(&mut self, address: Address, expires_at: u32) {
        Record::set_expiry(self.record_mut(address, Record::HEADER_BYTES), expires_at);
    }

    fn value_range(&self, address: Address) -> Range<usize> {
        let record = self.record(address);
        let end = start(address) + ItemHeader::BYTES + record.bytes().len();
        end - record.value().len()..end
    }

    pub fn lend_value(&mut self, address: Address) -> Loan {
        self.region.lend(self.value_range(address))
    }

    /// Call it now and then.
    pub fn prune_loans(&mut self) {
        self.region.prune();
    }

    /// Whether `insert` would succeed.
    pub fn fits(&self, ring: Ring, room: usize) -> bool {
        let head = self.rings[ring as usize].back();
        head.is_some_and(|&head| self.used[head] + ItemHeader::BYTES + room <= self.segment_bytes)
            || self.used.len() < self.limit
            || self.free.iter().any(|&segment| segment < self.limit)
    }

    /// Appends an item, if that needs nothing to leave.
    #[inline]
    pub fn insert(
        &mut self,
        ring: Ring,
        header: ItemHeader,
        record: &NewRecord<'_>,
        now: u32,
    ) -> Option<Address> {
        let address = self.allocate(ring, header)?;
        self.write_record(address, record, now);
        Some(address)
    }

    fn allocate(&mut self, ring: Ring, header: ItemHeader) -> Option<Address> {
        let head = self.rings[ring as usize].back().copied();
        let segment = match head.filter(|&head| self.used[head] + header.bytes() <= self.segment_bytes) {
            Some(head) => head,
            None => {
                let segment = self.take_segment()?;
                self.rings[ring as usize].push_back(segment);
                segment
            }
        };
        Some(self.append(segment, header.with(ItemHeader::ON_PROBATION, ring == Ring::Probation)))
    }

    #[inline]
    fn append(&mut self, segment: usize, header: ItemHeader) -> Address {
        let address = self.address(Cursor { segment, offset: self.used[segment] });
        self.used[segment] += header.bytes();
        self.live_bytes += header.bytes();
        self.prefetch(self.address(Cursor { segment, offset: self.used[segment] }), 64);
        self.put_header(address, ItemHeader::BLANK);
        self.set_header(address, header);
        address
    }

    fn take_segment(&mut self) -> Option<usize> {
        if let Some(at) = self.free.iter().rposition(|&segment| segment < self.limit) {
            return Some(self.free.swap_remove(at));
        }
        (self.used.len() < self.limit).then(|| {
            self.used.push(0);
            self.region.expect_use(self.used.len() * self.segment_bytes);
            self.used.len() - 1
        })
    }

    /// Moves a record to the head of the hot ring, if that needs nothing to leave.
    pub fn renew(&mut self, from: Address, contents: Contents) -> Option<Address> {
        let to = self.allocate(Ring::Hot, self.header(from).with(ItemHeader::REFERENCED, false))?;
        self.move_record(from, to, contents);
        Some(to)
    }

    /// Moves a record to the head of the hot ring and gives it more room, if that needs nothing to leave.
    pub fn enlarge(&mut self, from: Address, room: usize) -> Option<Address> {
        let to = self.allocate(Ring::Hot, self.header(from).with_room(room))?;
        self.move_record(from, to, Contents::Full);
        Some(to)
    }

    /// Renews a record that has nowhere else to go, though a lowered limit has taken the spare segments. One
    /// segment beyond the limit is enough, since the one that is being emptied is spare afterwards.
    #[cold]
    pub fn renew_beyond_limit(&mut self, from: Address, contents: Contents) -> Option<Address> {
        let segments_max = self.region.len() / self.segment_bytes;
        let limit = std::mem::replace(&mut self.limit, segments_max);
        let to = self.renew(from, contents);
        self.limit = limit;
        to
    }

    /// The records that are leaving do so only because their memory is wanted.
    #[inline]
    pub fn is_evacuating(&self) -> bool {
        self.replacement.is_some()
    }

    /// Moves the record that has to leave, with its place in the ring, if only its memory is wanted.
    #[inline]
    pub fn evacuate(&mut self, from: Address, contents: Contents) -> Option<Address> {
        let (segment, header) = (self.replacement?, self.header(from));
        let cursor = Cursor { segment, offset: self.used[segment] };
        if cursor.offset + header.bytes() > self.segment_bytes {
            return None;
        }
        let to = self.append(segment, header);
        self.move_record(from, to, contents);
        let is_jumped = |sweep: Cursor| (to.0..=from.0).contains(&self.address(sweep).0);
        if header.copy().is_none() && self.sweep.is_some_and(is_jumped) {
            self.sweep = Some(cursor);
        }
        Some(to)
    }

    fn move_record(&mut self, from: Address, to: Address, contents: Contents) {
        let (record, len) = (start(from) + ItemHeader::BYTES, self.record(from).written(contents).len());
        self.region.copy_range(record..record + len, start(to) + ItemHeader::BYTES);
        self.kill(from);
    }

    pub fn kill(&mut self, address: Address) {
        let header = self.header(address);
        self.live_bytes -= header.bytes();
        if self.leaving.is_some() {
            // Most likely this was the record to leave, and its neighbour is next.
            self.region.prefetch(start(address) + header.bytes());
        }
        self.set_header(address, header.with(ItemHeader::LIVE, false));
    }

    fn address(&self, cursor: Cursor) -> Address {
        Address((cursor.segment * self.segment_bytes + cursor.offset) as u64 / 8)
    }

    /// The first live header from the cursor to the end of its segment.
    fn skip_dead(&self, mut cursor: Cursor) -> Option<Cursor> {
        while cursor.offset < *self.used.get(cursor.segment)? {
            let header = self.header(self.address(cursor));
            if header.has(ItemHeader::LIVE) {
                return Some(cursor);
            }
            cursor.offset += header.bytes();
        }
        None
    }

    /// The record that has to leave next. It stays the answer until it is killed. `None` frees a segment.
    pub fn next_to_leave(&mut self) -> Option<Address> {
        let cursor = self.leaving.or_else(|| Some(Cursor { segment: self.oldest_segment()?, offset: 0 }))?;
        self.leaving = self.skip_dead(cursor);
        if self.leaving.is_none() {
            (self.used[cursor.segment], self.replacement) = (0, None);
            self.free.push(cursor.segment);
            self.sweep = self.sweep.map(|sweep| {
                if sweep.segment == cursor.segment { Cursor { offset: 0, ..sweep } } else { sweep }
            });
            self.shrink();
        }
        self.leaving.map(|cursor| self.address(cursor))
    }

    /// Probation may have half the tier. Memory is only given back from the region's end, so the last segment
    /// moves down once older ones have made room.
    fn oldest_segment(&mut self) -> Option<usize> {
        if self.is_over_limit()
            && self.spare_segments() > 0
            && let Some(replacement) = self.take_segment()
        {
            let last = self.used.len() - 1;
            let place = self.rings.iter_mut().flatten().find(|segment| **segment == last);
            *place.expect("a last segment that is free has gone") = replacement;
            self.replacement = Some(replacement);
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

    /// The record that the sweep is at. `None` moves it on by a segment.
    pub fn sweep_record(&mut self) -> Option<Address> {
        if let Some(cursor) = self.sweep {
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
            self.sweep.map(|at| Cursor { offset: at.offset + self.header(self.address(at)).bytes(), ..at });
    }

    pub fn clear(&mut self) {
        self.used.fill(0);
        self.free = (0..self.used.len()).rev().collect();
        (self.rings, self.leaving, self.replacement, self.sweep) = Default::default();
        (self.live_bytes, self.memory_only_bytes) = (0, 0);
        self.shrink();
    }

    /// Checks the counts against the items, and returns the live ones.
    #[cfg(test)]
    pub fn check_invariants(&self) -> Vec<Address> {
        let mut live = Vec::new();
        for segment in 0..self.used.len() {
            let mut cursor = Cursor { segment, offset: 0 };
            while let Some(found) = self.skip_dead(cursor) {
                live.push(self.address(found));
                cursor.offset = found.offset + self.header(self.address(found)).bytes();
            }
        }
        let headers = live.iter().map(|&address| self.header(address));
        assert_eq!(self.live_bytes, headers.clone().map(ItemHeader::bytes).sum::<usize>());
        let memory_only = headers.filter(|header| header.copy().is_none());
        assert_eq!(self.memory_only_bytes, memory_only.map(ItemHeader::bytes).sum::<usize>());
        let rings = self.rings.iter().flatten().chain(&self.free).copied();
        let mut segments: Vec<usize> = rings.chain(self.leaving.map(|cursor| cursor.segment)).collect();
        segments.sort_unstable();
        assert!(segments.into_iter().eq(0..self.used.len()), "each segment is in one place");
        live
    }
}
