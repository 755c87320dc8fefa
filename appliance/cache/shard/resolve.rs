//! Any request, from start to end: find the object, decide, and see to the change or the reply.
//!
//! A request that cannot finish returns a [`Stall`], and the caller then holds back later requests for its key.

use super::Shard;
use super::task::{Answer, Attempt, Decided, Extent, Found, Loaded, Stall, Task};
use crate::cache::command::{
    Change, Command, Context, Decision, Item, Meta, Needs, Status, UnixSeconds, decide,
};
use crate::cache::entry::{Entry, Role, Tag};
use crate::cache::objects::Demand;
use crate::cache::request::{Action, Now, Reply, Source};
use crate::cache::stats::EvictionReason;
use crate::cache::value::{LENT_BYTES_MIN, Value};

impl Shard {
    /// Changes wait when too many are not yet durable, or no CAS value is reserved.
    #[inline]
    pub(super) fn writes_are_held(&self) -> bool {
        self.objects.durability().is_backed_up() || self.cas.is_exhausted()
    }

    /// For a request that has fetched nothing. `entry` is the key's.
    pub(super) fn resolve(&mut self, attempt: &mut Attempt<'_>, entry: Option<Entry>) -> Result<(), Stall> {
        let (task, Some(entry)) = (attempt.task, entry) else { return self.conclude(attempt, None) };
        let is_blind = matches!(
            task.action,
            Action::Client(Command::Set { .. } | Command::Oversized { .. })
                | Action::Release(_)
                | Action::EvictCold { .. }
        );
        let is_sure_to_live =
            || !entry.has(Entry::EXPIRES) && self.objects.purges().naming(task.key).is_none();
        if task.needs() == Needs::Presence && (is_blind || is_sure_to_live()) {
            let source = if entry.has(Entry::IN_MEMORY) { Source::Memory } else { Source::Flash };
            let (item, value) = (Item::default(), Value::default());
            return self
                .conclude(attempt, Some(Found { item, head: None, value, source, demand: Demand::One }));
        }
        if task.needs_value() && entry.has(Entry::CONTINUES) {
            return Err(Stall::Load(Extent::AllChunks, entry));
        }
        // A command that does not look at a long value then costs no copy of it.
        let lent =
            (entry.size().bytes() >= LENT_BYTES_MIN).then(|| self.objects.lend_from_tier(entry)).flatten();
        let resident = match self.objects.resident(task.tag, entry) {
            Some(resident) => resident,
            None if self.objects.flash().pace().reads_are_stalled => Err(EvictionReason::Stalled),
            None => return Err(Stall::Load(Extent::FirstRecord, entry)),
        };
        // The record's place may change while the request is carried out.
        let mut scratch = std::mem::take(&mut self.scratch);
        let head = resident.map(|record| match lent {
            Some(_) => record.copy_head_to(&mut scratch),
            None => record.copy_to(&mut scratch, self.objects.contents()),
        });
        let whole = lent.map(|part| Value::Parts(vec![part]));
        let loaded = head.map(|head| Loaded { head, whole, source: Source::Memory, demand: Demand::One });
        let result = self.resolve_loaded(attempt, loaded);
        self.scratch = scratch;
        result
    }

    /// For a request that has fetched its object, or has found it lost.
    pub(super) fn resolve_loaded(
        &mut self,
        attempt: &mut Attempt<'_>,
        loaded: Result<Loaded<'_>, EvictionReason>,
    ) -> Result<(), Stall> {
        // Any other request acts on the object's absence, and so has to make that true.
        if matches!(loaded, Err(EvictionReason::Stalled)) && attempt.task.only_reads() {
            let reply = &mut |reply: Reply<'_>| (attempt.reply)(Reply { source: Source::Flash, ..reply });
            return self.conclude(&mut Attempt { task: attempt.task, now: attempt.now, reply }, None);
        }
        let loaded = loaded.inspect_err(|&reason| self.objects.evict(attempt.task.tag, reason));
        let found = loaded.ok().and_then(|loaded| self.check(&attempt.task, loaded, attempt.now));
        self.conclude(attempt, found)
    }

    /// The object, if it is still there, has the request's key, and is live.
    fn check<'a>(&mut self, task: &Task<'_>, loaded: Loaded<'a>, now: Now) -> Option<Found<'a>> {
        let (entry, Loaded { head, whole, source, demand }) = (self.objects.entry(task.tag)?, loaded);
        if head.key() != task.key || head.chunk().is_some_and(|chunk| chunk.offset > 0) {
            return None;
        }
        if self.objects.purges().hides(&head) {
            self.objects.remove_purged(task.tag);
            return None;
        }
        if head.total_bytes() > self.value_bytes_max {
            self.objects.evict(task.tag, EvictionReason::TooLarge);
            return None;
        }
        if head.is_expired(now.unix) {
            self.objects.durability_mut().note_clock(now);
            self.objects.count_found_expired(task.key);
            if !self.writes_are_held() {
                self.objects.expire(task.tag, head.meta().expires_at);
            }
            return None;
        }
        let item = Item {
            meta: head.meta(),
            size: head.total_bytes(),
            fetched: self.objects.hits(entry) > 0,
            accessed_at: self.objects.accessed_at(entry).unwrap_or(head.stored_at()),
        };
        let value = whole.unwrap_or(head.value().into());
        Some(Found { item, head: Some(head), value, source, demand })
    }

    fn conclude(&mut self, attempt: &mut Attempt<'_>, found: Option<Found<'_>>) -> Result<(), Stall> {
        let Task { tag, key, action, .. } = attempt.task;
        let answer = match action {
            Action::Client(command) | Action::ClientOrLease(command) => {
                return self.run_command(attempt, command, found);
            }
            Action::Lease if found.is_some() => Answer::plain(Status::Exists),
            Action::Lease => Answer { lease: self.leases.take(tag, key), ..Answer::plain(Status::NotFound) },
            Action::Fill { .. } if self.writes_are_held() => return Err(Stall::Journal),
            Action::Fill { lease, flags, expires_at, .. } => {
                if self.leases.redeem(tag, lease) && found.is_none() {
                    let expires_at = attempt.now.expiry_at(expires_at);
                    return self.run_command(attempt, Command::Set { flags, expires_at }, None);
                }
                Answer::plain(Status::NotStored)
            }
            Action::Release(lease) => {
                self.leases.redeem(tag, lease);
                Answer::plain(Status::Ok)
            }
            Action::EvictCold { hits_max, prefetched_only } => {
                let is_cold = |entry: Entry| {
                    // The role goes at the first hit, so past that the caller vouches for the prefetch.
                    let hits = self.objects.hits(entry);
                    hits <= hits_max && (!prefetched_only || entry.role() == Role::Prefetched || hits > 0)
                };
                let evicts = self.objects.flash().is_crowded(self.objects.pool_of(key))
                    && !self.writes_are_held()
                    && self.objects.entry(tag).is_some_and(is_cold);
                if evicts {
                    self.objects.evict(tag, EvictionReason::Heuristic);
                }
                Answer::plain(if evicts { Status::Ok } else { Status::NotStored })
            }
        };
        (attempt.reply)(self.reply(tag, answer, Value::default()));
        Ok(())
    }

    fn run_command(
        &mut self,
        attempt: &mut Attempt<'_>,
        command: Command,
        found: Option<Found<'_>>,
    ) -> Result<(), Stall> {
        let (Task { tag, key, action, data_bytes, .. }, now) = (attempt.task, attempt.now.unix);
        let context =
            Context { fresh_cas: self.cas.peek(), data_bytes, value_bytes_max: self.value_bytes_max };
        let item = found.as_ref().map(|found| found.item);
        let old = found
            .as_ref()
            .filter(|_| matches!(command, Command::Arithmetic(_)))
            .map(|found| found.value.to_whole());
        let Decision { status, change, notes } =
            decide(&command, item.as_ref(), old.as_deref().unwrap_or_default(), context);
        if change != Change::None {
            if self.writes_are_held() {
                return Err(Stall::Journal);
            }
            self.cas.advance_past(change);
        }
        let fenced = change != Change::None
            || !matches!(command, Command::Get | Command::MetaGet(_) | Command::Inspect);
        let wants_lease = matches!(action, Action::ClientOrLease(_)) && status == Status::NotFound;
        if fenced && !wants_lease {
            self.leases.revoke(tag);
        }
        let pool = self.objects.pool_of(key);
        match &found {
            _ if !command.is_access() => {}
            Some(found) => self.objects.count_hit(tag, key, &found.item, found.source, now),
            None => self.objects.count_miss(tag, pool, now),
        }
        let lease = if wants_lease { self.leases.take(tag, key) } else { None };
        let source = found.as_ref().map_or(Source::Nowhere, |found| found.source);
        let mut decided =
            Decided { command, answer: Answer { status, item, notes, source, lease, fenced }, pool };
        let value = match (change, found) {
            (Change::Meta(meta), Some(found))
                if found.item.meta == (Meta { expires_at: found.item.meta.expires_at, ..meta })
                    && self.objects.may_set_expiry(tag) =>
            {
                self.promote(tag, &found, command, now);
                self.objects.set_expiry(tag, pool, meta.expires_at);
                decided.answer.item = Some(Item { meta, ..found.item });
                found.value
            }
            (Change::Meta(meta), Some(found)) => return self.change_meta(attempt, decided, meta, found),
            (Change::Write(meta, new), found) => {
                return self.change_value(attempt, decided, (meta, new), found);
            }
            (Change::Remove, _) => {
                self.objects.delete(tag, pool);
                Value::default()
            }
            (Change::None | Change::Meta(_), None) => Value::default(),
            (Change::None, Some(found)) => {
                self.promote(tag, &found, command, now);
                found.value
            }
        };
        self.finish(attempt, decided, value)
    }

    fn promote(&mut self, tag: Tag, found: &Found<'_>, command: Command, now: UnixSeconds) {
        if let Some(head) = found.head.filter(|_| found.source == Source::Flash && command.is_access()) {
            self.objects.promote(tag, head, found.demand, now);
        }
    }
}
