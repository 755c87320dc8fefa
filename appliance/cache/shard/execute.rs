//! Where requests come in. Misses, and gets and sets of objects in the memory tier, end here.

use std::borrow::Cow;

use super::Shard;
use super::resolve::{Loaded, Task, needs_value};
use crate::cache::command::{Command, Item, Meta, Notes, Status, UnixSeconds};
use crate::cache::entry::{Entry, SizeCode, Tag};
use crate::cache::layout::Draft;
use crate::cache::tier::Cell;
use crate::cache::{Action, Fence, KeyHash, Now, Outcome, Reply, Request, Source, Token, pool};

impl Shard {
    #[inline]
    pub fn prefetch_index(&self, hash: KeyHash) {
        self.index.prefetch(hash.into());
    }

    #[inline]
    pub fn prefetch_object(&self, hash: KeyHash) {
        if let Some(entry) = self.index.get(hash.into()).filter(|entry| entry.has(Entry::IN_MEMORY)) {
            self.tier.prefetch(entry.address(), entry.size().bytes());
        }
    }

    /// `data_bytes` is the length of the request's data, which a hollow shard is not given.
    #[inline]
    pub fn execute(
        &mut self,
        request: &mut Request<'_>,
        data_bytes: usize,
        token: Token,
        now: Now,
        reply: impl FnOnce(Reply<'_>),
    ) -> Outcome {
        self.flush_if_due(now);
        let tag = Tag::from(request.hash);
        if !self.jobs.holds(tag) {
            match request.action {
                Action::Client(Command::Get) | Action::ClientOrLease(Command::Get) => {
                    let answer = match self.index.get(tag) {
                        Some(entry) => self.get_from_tier(entry, request, now.unix),
                        None => matches!(request.action, Action::Client(_)).then(|| self.miss(request.key)),
                    };
                    if let Some(answer) = answer {
                        reply(answer);
                        return Outcome::Done;
                    }
                }
                Action::Client(Command::Set { flags, expires_at }) => {
                    let meta = Meta { flags, expires_at, cas: self.cas.peek(), ..Meta::default() };
                    let (key, value) = (request.key, &*request.data);
                    let draft =
                        Draft { meta, stored_at: now.unix, piece: None, key, value, value_bytes: data_bytes };
                    if let Some(fence) = self.set_in_place(tag, &draft) {
                        let item = Item { meta, size: data_bytes, fetched: false, accessed_at: now.unix };
                        reply(Reply { fence, ..found(item, &[]) });
                        return Outcome::Done;
                    }
                }
                _ => {}
            }
        }
        let mut reply = Some(reply);
        self.execute_any(request, data_bytes, token, now, &mut |answer| {
            if let Some(reply) = reply.take() {
                reply(answer);
            }
        })
    }

    fn miss(&mut self, key: &[u8]) -> Reply<'static> {
        let pool = pool::of_key(&self.pools, key);
        self.pools[pool].traffic.misses += 1;
        Reply { status: Status::NotFound, item: None, source: Source::Nowhere, ..found(Item::default(), &[]) }
    }

    #[inline]
    fn get_from_tier(&mut self, entry: Entry, request: &Request<'_>, now: UnixSeconds) -> Option<Reply<'_>> {
        if !entry.has(Entry::IN_MEMORY) || entry.has(Entry::CONTINUES) || entry.has(Entry::AWAITED) {
            return None;
        }
        let address = entry.address();
        let (cell, record) = (self.tier.cell(address), self.tier.record(address));
        let size = record.value().len();
        if record.key() != request.key
            || record.is_expired(now)
            || size > request.room_bytes
            || record.piece().is_some()
        {
            return None;
        }
        let fetched = entry.hits() + cell.new_hits() > 0;
        let item = Item { meta: record.meta(), size, fetched, accessed_at: record.accessed_at() };
        self.tier.touch(address, now);
        let traffic = &mut self.pools[cell.pool()].traffic;
        traffic.memory_hits += 1;
        traffic.hit_bytes += size as u64;
        Some(found(item, self.tier.record(address).value()))
    }

    /// Overwrites a record in the tier with one of about its length.
    #[inline]
    fn set_in_place(&mut self, tag: Tag, draft: &Draft<'_>) -> Option<Fence> {
        let (slot, entry) = self.index.find(tag)?;
        if !entry.has(Entry::IN_MEMORY) || entry.has(Entry::CONTINUES) || entry.has(Entry::AWAITED) {
            return None;
        }
        let (address, span) = (entry.address(), draft.span());
        let cell = self.tier.cell(address);
        if !(cell.room() * 3 / 4..=cell.room()).contains(&span)
            || cell.has(Cell::LATER_PIECE)
            || draft.value_bytes > self.settings.value_bytes_max
            || self.writes_are_held()
            || self.tier.record(address).key() != draft.key
        {
            return None;
        }
        self.shedder.note_overwrite(cell.copy().is_some());
        if let Some(copy) = cell.copy() {
            self.kill_copy(tag, entry, copy, false, true);
        }
        let proven = cell.has(Cell::PROVEN) || entry.hits() + cell.new_hits() > 0;
        let cell = cell.with_copy(None).with_new_hits(0).with(Cell::PROVEN, proven);
        self.tier.set_cell(address, cell.with(Cell::FRESH, true).with(Cell::REFERENCED, true));
        draft.write(self.tier.record_mut(address), draft.stored_at);
        let entry = Entry::BLANK.in_memory(address).with_size(SizeCode::at_least(span));
        self.index.set(slot, entry.with(Entry::EXPIRES, draft.meta.expires_at != 0));
        self.cas.advance();
        self.leases.revoke(tag);
        let traffic = &mut self.pools[cell.pool()].traffic;
        traffic.stores += 1;
        traffic.stored_bytes += draft.value_bytes as u64;
        Some(self.durability.fence_for(tag, &mut self.journal))
    }

    #[inline(never)]
    fn execute_any(
        &mut self,
        request: &mut Request<'_>,
        data_bytes: usize,
        token: Token,
        now: Now,
        reply: &mut dyn FnMut(Reply<'_>),
    ) -> Outcome {
        let (tag, action) = (Tag::from(request.hash), request.action);
        let waiting = self.jobs.value_bound(tag);
        let reply_bytes = if needs_value(action) {
            waiting.unwrap_or_else(|| self.value_bound(tag)).min(self.settings.value_bytes_max)
        } else {
            0
        };
        if reply_bytes > request.room_bytes {
            return Outcome::NeedsRoom { bytes: reply_bytes };
        }
        let stall = if waiting.is_some() {
            None
        } else {
            let task = Task { key: request.key, tag, action, data: &request.data, data_bytes };
            let Err(stall) = self.resolve(&task, Loaded::NotYet, now, reply) else { return Outcome::Done };
            Some(stall)
        };
        let data = std::mem::take(&mut request.data).into_owned();
        self.enqueue(token, &Task { key: request.key, tag, action, data: &[], data_bytes }, data, stall, now);
        Outcome::Pending { reply_bytes }
    }

    /// No less than the length of the tag's value.
    pub(super) fn value_bound(&self, tag: Tag) -> usize {
        self.chain(tag).map(|(_, entry)| entry.size().bytes()).sum()
    }
}

#[inline]
fn found(item: Item, value: &[u8]) -> Reply<'_> {
    Reply {
        status: Status::Ok,
        item: Some(item),
        value: Cow::Borrowed(value),
        notes: Notes::default(),
        source: Source::Memory,
        lease: None,
        fence: Fence::NONE,
    }
}
