//! Stores a value: removes the old one, chooses where the new one goes, and puts it there chunk by chunk.

use super::Objects;
use super::item_header::ItemHeader;
use super::remove::BY_CLIENT;
use super::tier::Ring;
use crate::cache::command::{Item, Meta, UnixSeconds};
use crate::cache::entry::{Entry, Role, SizeCode, Tag};
use crate::cache::flash::Delay;
use crate::cache::ids::{PoolId, PurgeId};
use crate::cache::layout::{Chunk, Contents, NewRecord, Record, purge_bytes};
use crate::cache::stats::EvictionReason;
use crate::policy::{Event, Placement, Room, Standing};

/// The most that one request copies before others get a turn.
pub const SLICE_BYTES: usize = 1 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Progress {
    Done,
    /// There is more to do, and nothing in its way.
    Paused,
    NoRoom,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Arrival {
    New,
    Replacing,
    /// From the origin, after a miss.
    Fetched,
    Prefetched,
}

impl Arrival {
    /// Then no client is told that it has been stored.
    fn is_from_origin(self) -> bool {
        matches!(self, Self::Fetched | Self::Prefetched)
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Route {
    /// Into a block at once, so that it outlives a crash soon.
    Flash,
    /// Into memory only. A key that has been written twice may well be written again, and while it has no
    /// flash copy that costs neither wear nor a wait for the journal.
    Tier(Ring),
}

/// Why the rest of a write is dropped.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Abandoned {
    /// It counts as stored, and then as expired, flushed or evicted.
    Dropped,
    /// The cache cannot hold the value.
    NoRoom,
}

/// A write that has been planned, and how far it has got.
pub struct Writing {
    meta: Meta,
    total_bytes: usize,
    stored_at: UnixSeconds,
    last_purge: PurgeId,
    /// Of the chunk to write next.
    tag: Tag,
    /// Present for a value in chunks.
    stamp: Option<u64>,
    written_bytes: usize,
    /// Where to stop: the end of the value, or of its first chunk when the others stay as they are.
    end_bytes: usize,
    abandoned: Option<Abandoned>,
    pool: PoolId,
    route: Route,
    /// The hits and role that the first index entry starts with.
    entry: Entry,
    event: Event,
    standing: Standing,
}

impl Writing {
    pub fn total_bytes(&self) -> usize {
        self.total_bytes
    }

    /// The object that it is going to leave, if any.
    pub fn item(&self) -> Option<Item> {
        let Self { meta, total_bytes: size, stored_at: accessed_at, .. } = *self;
        self.abandoned.is_none().then_some(Item { meta, size, fetched: self.entry.hits() > 0, accessed_at })
    }

    /// Drops what is left of it, for a flush or a purge.
    pub fn cancel(&mut self) {
        self.abandoned = Some(Abandoned::Dropped);
    }

    /// Whether it has ended with neither the old value nor the new, for lack of room.
    pub fn has_failed(&self) -> bool {
        self.abandoned == Some(Abandoned::NoRoom)
    }
}

impl Objects {
    /// Removes the key's value and plans the new one, of which `whole` need not carry the bytes.
    pub fn begin_write(
        &mut self,
        tag: Tag,
        pool: PoolId,
        whole: &NewRecord<'_>,
        arrival: Arrival,
    ) -> Writing {
        let whole = &NewRecord { last_purge: self.purges().number_for(whole.key), ..*whole };
        let old = if arrival == Arrival::Replacing {
            self.remove_chain(tag, BY_CLIENT)
        } else {
            // What the index still holds under this tag has expired, or is another key's.
            self.evict(tag, EvictionReason::Collision);
            None
        };
        let bytes = whole.value_bytes;
        self.pools.count_store(pool, bytes);
        match arrival {
            Arrival::New | Arrival::Fetched => self.pools.count_missed_bytes(pool, bytes),
            Arrival::Replacing => {}
            Arrival::Prefetched => {
                self.prefetch.stored += 1;
                self.prefetch.stored_bytes += bytes as u64;
            }
        }

        let (hash, object_bytes, is_crowded) =
            (tag.bits(), whole.object_bytes(), self.flash.is_crowded(pool));
        let policy = self.pools.policy(pool);
        let mut event = match old {
            _ if arrival == Arrival::Prefetched => Event::Prefetched,
            Some(old) => old.event.overwritten(old.hits),
            None => policy.recognise(hash),
        };
        policy.store(hash, event, object_bytes, whole.meta.expires_at);
        let placement = if is_crowded { policy.place(hash, event, object_bytes) } else { None };
        if placement == Some(Placement::Returning) {
            event = Event::Refilled;
        }
        let standing = policy.standing(hash, event, 0, object_bytes);
        let mut route = match placement {
            _ if self.flash.failure().is_some() => Route::Tier(Ring::Hot),
            Some(Placement::Probation) => Route::Tier(Ring::Probation),
            _ if arrival == Arrival::Replacing => Route::Tier(Ring::Hot),
            _ if !self.flash.can_afford(standing) => Route::Tier(Ring::Probation),
            _ => Route::Flash,
        };
        let mut abandoned = None;
        if bytes > self.tier.value_bytes_max() {
            if arrival.is_from_origin() && route != Route::Flash {
                self.pools.count_evictions(pool, EvictionReason::Probation, 1);
                self.pools.policy(pool).turned_away(hash, object_bytes);
                self.prefetch.wasted += u64::from(arrival == Arrival::Prefetched);
                abandoned = Some(Abandoned::Dropped);
            } else if !self.flash.may_take(pool, bytes) {
                abandoned = Some(Abandoned::NoRoom);
            }
            route = Route::Flash;
        }
        self.review_policy(pool, whole.stored_at);
        let role = match (arrival, placement, route) {
            (Arrival::Prefetched, ..) => Role::Prefetched,
            (_, Some(Placement::Flash), Route::Flash) => Role::HeadInserted,
            _ => Role::Plain,
        };
        Writing {
            meta: whole.meta,
            total_bytes: bytes,
            stored_at: whole.stored_at,
            last_purge: whole.last_purge,
            tag,
            stamp: (whole.span() > self.flash.geometry().record_bytes_max()).then(|| self.random.u64(..)),
            written_bytes: 0,
            end_bytes: bytes,
            abandoned,
            pool,
            route,
            entry: Entry::BLANK.with_role(role),
            event,
            standing,
        }
    }

    /// Lets a policy that tunes itself make a new plan, if one is due.
    fn review_policy(&mut self, pool: PoolId, now: UnixSeconds) {
        if !self.pools[pool].policy().review_is_due() || self.flash.failure().is_some() {
            return;
        }
        let (blocks, flash_bytes) = (self.flash.blocks(), self.flash.geometry().flash_bytes());
        let held = blocks.queue(pool).bytes();
        let unused = if self.flash.is_crowded(pool) {
            0
        } else {
            flash_bytes.saturating_sub(blocks.live_bytes()) / 16 * 15
        };
        let room = Room {
            bytes: (held + unused).max((flash_bytes as f64 * self.pools[pool].share() * 0.75) as u64),
            is_short_of_writes: self.flash.is_short_of_writes(),
            probation_bytes: self.tier.bytes_max() / 2,
            entries: self.balance.index_is_within(&self.index, 8).then(|| self.pools[pool].objects()),
        };
        self.pools.policy(pool).review(room, now);
    }

    /// Removes the first record of a value, and plans its return with new metadata.
    pub fn begin_metadata_write(&mut self, tag: Tag, pool: PoolId, meta: Meta, head: Record<'_>) -> Writing {
        self.pools.policy(pool).touch(tag.bits(), meta.expires_at);
        if meta.expires_at != head.meta().expires_at {
            self.set_expiry_of_later_chunks(tag, meta.expires_at);
        }
        let old = self.remove_record(tag, BY_CLIENT);
        let role =
            old.map(|old| old.entry.role()).filter(|&role| role == Role::Prefetched).unwrap_or(Role::Plain);
        Writing {
            meta,
            total_bytes: head.total_bytes(),
            stored_at: head.stored_at(),
            last_purge: head.last_purge(),
            tag,
            stamp: head.chunk().map(|chunk| chunk.stamp),
            written_bytes: 0,
            end_bytes: head.value_bytes(),
            abandoned: None,
            pool,
            route: Route::Tier(Ring::Hot),
            entry: Entry::BLANK.with_hits(old.map_or(0, |old| old.hits)).with_role(role),
            event: old.map_or(Event::Replaced, |old| old.event),
            standing: Standing { hits: 0, bytes: head.object_bytes(), rating: None },
        }
    }

    /// Goes on with a write. `value` is the same at every call.
    pub fn write(&mut self, key: &[u8], value: &[u8], writing: &mut Writing, now: UnixSeconds) -> Progress {
        let has_values = self.contents == Contents::Full;
        let slice_end = if has_values { writing.written_bytes + SLICE_BYTES } else { usize::MAX };
        while writing.abandoned.is_none() {
            let offset = writing.written_bytes;
            if offset >= slice_end {
                return Progress::Paused;
            }
            let left = writing.end_bytes - offset;
            let value_bytes = writing.stamp.map_or(left, |_| left.min(self.chunk_bytes(writing, key.len())));
            let total_bytes = writing.total_bytes as u32;
            let record = NewRecord {
                meta: match offset {
                    0 => writing.meta,
                    _ => Meta { expires_at: writing.meta.expires_at, ..Meta::default() },
                },
                stored_at: writing.stored_at,
                last_purge: writing.last_purge,
                chunk: writing.stamp.map(|stamp| Chunk { stamp, total_bytes, offset: offset as u32 }),
                key,
                value: if has_values { &value[offset..offset + value_bytes] } else { &[] },
                value_bytes,
            };
            if !self.put(&record, writing, now) {
                return Progress::NoRoom;
            }
            if value_bytes == left {
                break;
            }
            writing.written_bytes += value_bytes;
            writing.tag = writing.tag.next_chunk();
        }
        Progress::Done
    }

    /// The most value bytes for the next chunk. One that goes straight to a block is cut to fill it.
    fn chunk_bytes(&self, writing: &Writing, key_bytes: usize) -> usize {
        let Writing { tag, pool, entry, standing, .. } = *writing;
        let gap =
            (writing.route == Route::Flash).then(|| self.flash.blocks().gap_for(pool, tag, entry, standing));
        let (geometry, key_bytes) = (self.flash.geometry(), key_bytes + purge_bytes(writing.last_purge));
        gap.and_then(|gap| geometry.chunk_bytes_within(gap, key_bytes))
            .unwrap_or(geometry.chunk_bytes(key_bytes))
    }

    /// Whether one more entry fits, after growing the index if the tier has made way.
    fn make_index_room(&mut self) -> bool {
        if self.balance.count_insert() || self.index.len() >= self.index.capacity() {
            self.balance_memory();
        }
        if self.index.len() >= self.index.capacity()
            && self.balance.index_may_grow()
            && !self.tier.is_over_limit()
        {
            self.index.grow();
            self.balance_memory();
        }
        (self.annotation_bytes() <= self.balance.annotation_bytes_max() || self.balance.is_falling())
            && self.index.len() < self.index.capacity()
    }

    /// Ends a write for which only the device could make room, if that has stalled. Returns whether it did.
    #[cold]
    fn abandon_if_stalled(&mut self, writing: &mut Writing, abandoned: Abandoned) -> bool {
        if self.flash.pace().writes != Delay::Stalled {
            return false;
        }
        let previous = writing.tag.previous_chunk();
        match self.index.get(previous).filter(|_| writing.written_bytes > 0) {
            Some(entry) => self.evict_record(previous, entry, EvictionReason::Stalled),
            None if writing.written_bytes > 0 => {}
            None => {
                self.pools.count_evictions(writing.pool, EvictionReason::Stalled, 1);
                self.prefetch.wasted += u64::from(writing.entry.role() == Role::Prefetched);
            }
        }
        writing.abandoned = Some(abandoned);
        true
    }

    /// Takes a record that has found no block, if the device is behind. Returns what `put` does.
    #[cold]
    fn put_elsewhere(&mut self, record: &NewRecord<'_>, writing: &mut Writing, now: UnixSeconds) -> bool {
        if writing.total_bytes > self.tier.value_bytes_max() {
            return self.abandon_if_stalled(writing, Abandoned::NoRoom);
        }
        self.flash.pace().writes != Delay::None && {
            writing.route = Route::Tier(Ring::Hot);
            self.put(record, writing, now)
        }
    }

    /// Stores one record, unless it has to wait for room.
    fn put(&mut self, record: &NewRecord<'_>, writing: &mut Writing, now: UnixSeconds) -> bool {
        if self.pools[writing.pool].is_removed() {
            writing.pool = self.pools.of_key(record.key);
        }
        let (tag, pool) = (writing.tag, writing.pool);
        let route = if self.flash.failure().is_some() { Route::Tier(Ring::Hot) } else { writing.route };
        if !self.make_index_room() {
            let needs_reclaiming = !self.balance.index_may_grow()
                || self.annotation_bytes() > self.balance.annotation_bytes_max();
            return needs_reclaiming && self.abandon_if_stalled(writing, Abandoned::Dropped);
        }
        if let Route::Tier(ring) = route
            && !self.make_tier_room(ring, record.span(), now)
        {
            return false;
        }
        let wants_tier_copy = route == Route::Flash
            && writing.total_bytes <= self.tier.value_bytes_max()
            // New objects are often read soon, but not so often that they should push others out of a small tier.
            && (self.tier.has_spare_segments()
                || self.tier_is_large() && self.make_tier_room(Ring::Hot, record.span(), now));
        let mut entry = (writing.entry)
            .with_size(SizeCode::at_least(record.span()))
            .with(Entry::CONTINUES, writing.written_bytes + record.value_bytes < writing.total_bytes)
            .with(Entry::EXPIRES, record.meta.expires_at != 0);
        if writing.written_bytes > 0 {
            if self.index.get(tag.previous_chunk()).is_none() {
                // The value has expired, or was evicted, before it was whole.
                let has_expired = (1..=now).contains(&writing.meta.expires_at);
                writing.abandoned = Some(if has_expired { Abandoned::Dropped } else { Abandoned::NoRoom });
                return true;
            }
            self.evict(tag, EvictionReason::Collision);
            entry = entry.with_role(Role::LaterChunk);
        }
        let header = ItemHeader::new(tag, pool, record.span()).with_event(writing.event);
        let entry = match route {
            Route::Tier(ring) => {
                let header = header.with(ItemHeader::RECENTLY_WRITTEN, true);
                let Some(address) = self.tier.insert(ring, header, record, now) else { return false };
                entry.in_memory(address)
            }
            Route::Flash => {
                let Some(copy) = self.flash.append(record, pool, tag, entry, writing.standing) else {
                    return self.put_elsewhere(record, writing, now);
                };
                let header = wants_tier_copy.then(|| header.with_copy(Some(copy)));
                let item = header.and_then(|header| self.tier.insert(Ring::Hot, header, record, now));
                item.map_or(entry.in_block(copy), |address| entry.in_memory(address))
            }
        };
        let is_new = self.index.insert(tag, entry);
        debug_assert!(is_new, "a write removes the older record first");
        if !entry.is_later_chunk() {
            self.pools.object_added(pool);
        }
        true
    }
}
