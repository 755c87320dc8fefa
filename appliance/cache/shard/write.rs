//! Stores a value: removes the old one, chooses where the new one goes, and puts it there piece by piece.

use super::Shard;
use super::remove::Reason;
use super::resolve::Task;
use crate::cache::Now;
use crate::cache::command::{Meta, UnixSeconds};
use crate::cache::entry::{Entry, SizeCode, Tag};
use crate::cache::layout::{Draft, Piece, Record};
use crate::cache::tier::{Cell, Ring};
use crate::policy::{Placement, Worth};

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
    Prefetched,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Route {
    /// Into a block at once, so that it outlives a crash soon.
    Flash,
    /// Into memory only. A key that has been written twice may well be written again, and while it has no
    /// flash copy that costs neither wear nor a wait for the journal.
    Tier(Ring),
}

pub struct Writing {
    pub meta: Meta,
    pub total_bytes: usize,
    stored_at: UnixSeconds,
    head: Tag,
    /// Of the piece to write next.
    tag: Tag,
    /// Present for a value in pieces.
    stamp: Option<u64>,
    written_bytes: usize,
    /// Where to stop: the end of the value, or of its first piece when the others stay as they are.
    end_bytes: usize,
    voided: bool,
    pool: usize,
    route: Route,
    /// The hits and flags that the index entries start with.
    entry: Entry,
    proven: bool,
}

impl Writing {
    pub fn void(&mut self) {
        self.voided = true;
    }
}

impl Shard {
    /// Removes the key's value and plans the new one.
    pub(super) fn begin_write(
        &mut self,
        task: &Task<'_>,
        pool: usize,
        meta: Meta,
        bytes: usize,
        arrival: Arrival,
        now: Now,
    ) -> Writing {
        let old = if arrival == Arrival::Replacing {
            self.remove(task.tag, false)
        } else {
            // What the index still holds under this tag has expired, or is another key's.
            self.evict(task.tag, Reason::Collision);
            None
        };
        if let Some(old) = old {
            self.shedder.note_overwrite(old.had_copy);
        }
        let proven = old.is_some_and(|old| old.proven);
        let prefetched = arrival == Arrival::Prefetched;
        let traffic = &mut self.pools[pool].traffic;
        traffic.stores += 1;
        traffic.stored_bytes += bytes as u64;
        traffic.missed_bytes += if arrival == Arrival::New { bytes as u64 } else { 0 };
        self.prefetch.stored += u64::from(prefetched);
        self.prefetch.stored_bytes += if prefetched { bytes as u64 } else { 0 };

        let judged = !proven && !prefetched && self.is_crowded(pool);
        let admission = self.pools[pool].admission.as_mut().filter(|_| judged);
        let placement = admission.map(|admission| admission.place(task.tag.bits(), bytes + task.key.len()));
        let proven = proven || placement == Some(Placement::Returning);
        let route = match placement {
            _ if self.failure.is_some() => Route::Tier(Ring::Hot),
            Some(Placement::Probation) => Route::Tier(Ring::Probation),
            _ if arrival == Arrival::Replacing || self.shedder.is_on() => Route::Tier(Ring::Hot),
            _ if !self.can_afford(Worth { hits: proven.into(), bytes }) => Route::Tier(Ring::Probation),
            _ => Route::Flash,
        };
        let on_trial = placement == Some(Placement::Flash) && route == Route::Flash;
        let whole = Draft { meta, stored_at: 0, piece: None, key: task.key, value: &[], value_bytes: bytes };
        Writing {
            meta,
            total_bytes: bytes,
            stored_at: now.unix,
            head: task.tag,
            tag: task.tag,
            stamp: (whole.span() > self.geometry.record_bytes_max()).then(|| self.random.u64(..)),
            written_bytes: 0,
            end_bytes: bytes,
            voided: false,
            pool,
            route,
            entry: Entry::BLANK.with(Entry::ON_TRIAL, on_trial).with(Entry::AWAITED, prefetched),
            proven,
        }
    }

    /// Removes the first record of a value, and plans its return with new metadata.
    pub(super) fn begin_relabel(&mut self, tag: Tag, pool: usize, meta: Meta, head: Record<'_>) -> Writing {
        let old = self.remove_piece(tag, false, true);
        self.shedder.note_overwrite(old.is_some_and(|old| old.had_copy));
        Writing {
            meta,
            total_bytes: head.total_bytes(),
            stored_at: head.stored_at(),
            head: tag,
            tag,
            stamp: head.piece().map(|piece| piece.stamp),
            written_bytes: 0,
            end_bytes: head.value().len(),
            voided: false,
            pool,
            route: Route::Tier(Ring::Hot),
            entry: Entry::BLANK
                .with_hits(old.map_or(0, |old| old.hits))
                .with(Entry::AWAITED, old.is_some_and(|old| old.entry.has(Entry::AWAITED))),
            proven: old.is_some_and(|old| old.proven),
        }
    }

    /// Goes on with a write. `value` is the same at every call.
    pub(super) fn write(&mut self, key: &[u8], value: &[u8], writing: &mut Writing, now: Now) -> Progress {
        let slice_end = writing.written_bytes + if self.hollow { usize::MAX / 2 } else { SLICE_BYTES };
        while !writing.voided {
            let offset = writing.written_bytes;
            if offset >= slice_end {
                return Progress::Paused;
            }
            let left = writing.end_bytes - offset;
            let value_bytes =
                if writing.stamp.is_some() { left.min(self.geometry.piece_bytes(key.len())) } else { left };
            let total_bytes = writing.total_bytes as u32;
            let draft = Draft {
                // Only the first piece is rewritten when the expiry changes, so only it has one.
                meta: if offset == 0 { writing.meta } else { Meta::default() },
                stored_at: writing.stored_at,
                piece: writing.stamp.map(|stamp| Piece { stamp, total_bytes, offset: offset as u32 }),
                key,
                value: if self.hollow { &[] } else { &value[offset..offset + value_bytes] },
                value_bytes,
            };
            if !self.put(&draft, writing, now) {
                return Progress::NoRoom;
            }
            if value_bytes == left {
                break;
            }
            writing.written_bytes += value_bytes;
            writing.tag = writing.tag.next_piece();
        }
        Progress::Done
    }

    /// Stores one record, unless it has to wait for room.
    fn put(&mut self, draft: &Draft<'_>, writing: &mut Writing, now: Now) -> bool {
        let (tag, pool, later_piece) = (writing.tag, writing.pool, writing.written_bytes > 0);
        let route = if self.failure.is_some() { Route::Tier(Ring::Hot) } else { writing.route };
        if !self.make_index_room() {
            return false;
        }
        if let Route::Tier(ring) = route
            && !self.make_tier_room(ring, draft.span(), now)
        {
            return false;
        }
        if later_piece {
            if self.index.get(tag.previous_piece()).is_none() {
                // The value was evicted before it was whole.
                writing.voided = true;
                return true;
            }
            self.remove_pieces(tag, false);
        }
        let entry = writing
            .entry
            .with_size(SizeCode::at_least(draft.span()))
            .with(Entry::CONTINUES, writing.written_bytes + draft.value_bytes < writing.total_bytes)
            .with(Entry::EXPIRES, draft.meta.expires_at != 0);
        let entry =
            if later_piece { entry.with(Entry::ON_TRIAL, false).with(Entry::AWAITED, false) } else { entry };
        let cell = Cell::new(tag, pool, draft.span())
            .with(Cell::LATER_PIECE, later_piece)
            .with(Cell::PROVEN, writing.proven);
        let entry = match route {
            Route::Tier(ring) => {
                let Some(address) = self.tier.allocate(ring, cell.with(Cell::FRESH, true)) else {
                    return false;
                };
                draft.write(self.tier.record_mut(address), now.unix);
                entry.in_memory(address)
            }
            Route::Flash => {
                let Some(copy) = self.admit(draft, entry, cell) else { return false };
                // New objects are often read soon, but not so often that they should push others out.
                let in_tier = self
                    .tier
                    .has_spare_segments()
                    .then(|| self.tier.allocate(Ring::Hot, cell.with_copy(Some(copy))));
                match in_tier.flatten() {
                    Some(address) => {
                        draft.write(self.tier.record_mut(address), now.unix);
                        entry.in_memory(address)
                    }
                    None => entry.in_block(copy),
                }
            }
        };
        self.index.insert(tag, entry);
        self.pools[pool].objects += u64::from(tag == writing.head);
        true
    }

    /// Whether the write budget allows a write. It does not hold up an orderly stop.
    pub(super) fn can_afford(&mut self, worth: Worth) -> bool {
        self.stopping.is_some() || self.budget.as_mut().is_none_or(|budget| budget.allows(worth))
    }

    pub(super) fn spend(&mut self, bytes: usize) {
        if let Some(budget) = &mut self.budget {
            budget.spend(bytes);
        }
    }
}
