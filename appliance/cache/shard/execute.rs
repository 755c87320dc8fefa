//! Where requests come in. Misses, and gets and sets of objects in the memory tier, end here.

use super::Shard;
use super::task::{Attempt, Stall, Task};
use crate::cache::command::{Command, Item, Meta, Notes, Status};
use crate::cache::entry::{Entry, Tag};
use crate::cache::layout::NewRecord;
use crate::cache::objects::IndexHint;
use crate::cache::request::{Action, Fence, KeyHash, Now, Outcome, Reply, Request, Source, Token};
use crate::cache::value::Value;

impl Shard {
    #[inline]
    pub fn index_hint(&self) -> IndexHint {
        self.objects.index_hint()
    }

    #[inline]
    pub fn prefetch_object(&self, hash: KeyHash) {
        self.objects.prefetch_object(hash.into());
    }

    /// `data_bytes` is the length of the request's data, which a shard that keeps only metadata is not given.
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
        let (tag, key) = (Tag::from(request.hash), request.key);
        if let Some(value_bound) = self.waiting.value_bound(tag) {
            return self.queue_behind(request, data_bytes, token, value_bound);
        }
        if let Action::Client(Command::Set { flags, expires_at }) = request.action {
            let meta = Meta { flags, expires_at, cas: self.cas.peek(), ..Meta::default() };
            let record = NewRecord::new(key, meta, now.unix, &request.data, data_bytes);
            if let Some(fence) = self.set_in_place(tag, &record) {
                let item = Item { meta, size: data_bytes, fetched: false, accessed_at: now.unix };
                reply(Reply { fence, ..found(item, Value::default()) });
                return Outcome::Done;
            }
        }
        let entry = self.objects.entry(tag);
        match (request.action, entry) {
            (Action::Client(Command::Get), None) => {
                self.objects.count_miss(tag, self.objects.pool_of(key), now.unix);
                reply(Reply {
                    status: Status::NotFound,
                    item: None,
                    source: Source::Nowhere,
                    fence: self.objects.durability_mut().fence_for_miss(tag),
                    ..found(Item::default(), Value::default())
                });
                return Outcome::Done;
            }
            (Action::Client(Command::Get) | Action::ClientOrLease(Command::Get), Some(entry)) => {
                let fence = self.objects.durability_mut().fence_for_read(tag);
                if let Some((item, value)) =
                    self.objects.read_from_tier(entry, key, request.room_bytes, now.unix)
                {
                    reply(Reply { fence, ..found(item, value) });
                    return Outcome::Done;
                }
            }
            _ => {}
        }
        let mut reply = Some(reply);
        self.execute_any(request, data_bytes, entry, token, now, &mut |answer| {
            if let Some(reply) = reply.take() {
                reply(answer);
            }
        })
    }

    #[inline]
    fn set_in_place(&mut self, tag: Tag, record: &NewRecord<'_>) -> Option<Fence> {
        let may_write = record.value_bytes <= self.value_bytes_max && !self.writes_are_held();
        (may_write && self.objects.overwrite_in_tier(tag, record)).then(|| {
            self.cas.advance();
            self.leases.revoke(tag);
            self.objects.durability_mut().fence_for_change(tag)
        })
    }

    /// The most that the reply's value can have, or else the outcome for a request that has no room for it.
    fn reply_bytes(&self, task: &Task<'_>, value_bound: usize, room_bytes: usize) -> Result<usize, Outcome> {
        let bytes = if task.needs_value() { value_bound.min(self.value_bytes_max) } else { 0 };
        if bytes > room_bytes { Err(Outcome::NeedsRoom { bytes }) } else { Ok(bytes) }
    }

    #[inline(never)]
    fn queue_behind(
        &mut self,
        request: &mut Request<'_>,
        data_bytes: usize,
        token: Token,
        value_bound: usize,
    ) -> Outcome {
        let task = without_data(request, data_bytes);
        match self.reply_bytes(&task, value_bound, request.room_bytes) {
            Ok(reply_bytes) => {
                self.waiting.add(token, &task, std::mem::take(&mut request.data).into_owned(), value_bound);
                Outcome::Pending { reply_bytes }
            }
            Err(outcome) => outcome,
        }
    }

    #[inline(never)]
    fn execute_any(
        &mut self,
        request: &mut Request<'_>,
        data_bytes: usize,
        entry: Option<Entry>,
        token: Token,
        now: Now,
        reply: &mut dyn FnMut(Reply<'_>),
    ) -> Outcome {
        let task = without_data(request, data_bytes);
        let value_bound = entry.map_or(0, |entry| self.objects.value_bound(task.tag, entry));
        let reply_bytes = match self.reply_bytes(&task, value_bound, request.room_bytes) {
            Ok(bytes) => bytes,
            Err(outcome) => return outcome,
        };
        let mut attempt = Attempt { task: Task { data: &request.data, ..task }, now, reply };
        let Err(stall) = self.resolve(&mut attempt, entry) else { return Outcome::Done };
        // A write that has begun has removed the old value.
        let value_bound = match &stall {
            Stall::Write(pending, _) => pending.writing.total_bytes().saturating_sub(data_bytes),
            _ => value_bound,
        };
        let id = self.waiting.add(token, &task, std::mem::take(&mut request.data).into_owned(), value_bound);
        self.park(id, stall, now);
        Outcome::Pending { reply_bytes }
    }
}

fn without_data<'a>(request: &Request<'a>, data_bytes: usize) -> Task<'a> {
    Task { key: request.key, tag: request.hash.into(), action: request.action, data: &[], data_bytes }
}

#[inline]
fn found(item: Item, value: Value<'_>) -> Reply<'_> {
    Reply {
        status: Status::Ok,
        item: Some(item),
        value,
        notes: Notes::default(),
        source: Source::Memory,
        lease: None,
        fence: Fence::NONE,
    }
}
