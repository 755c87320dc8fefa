//! Any request, from start to end: find the object, decide, make the change and reply.
//!
//! A request that cannot finish says what it waits for, having changed nothing, or else having only its
//! write left to do. The caller then holds back later requests for the same key.

use std::borrow::Cow;

use super::Shard;
use super::remove::Reason;
use super::write::{Arrival, Progress, Writing};
use crate::cache::command::{
    Change, Command, Context, Decision, Item, Needs, NewValue, Notes, Status, decide,
};
use crate::cache::entry::{Entry, Tag};
use crate::cache::layout::Record;
use crate::cache::{Action, Fence, Lease, Now, Reply, Source, pool};

pub struct Task<'a> {
    pub key: &'a [u8],
    pub tag: Tag,
    pub action: Action,
    pub data: &'a [u8],
    pub data_bytes: usize,
}

pub enum Loaded<'a> {
    NotYet,
    /// The first record, checked; the whole value if it has more pieces and was asked for; and whether more
    /// requests wait for this key.
    Ready {
        head: Record<'a>,
        whole: Option<Vec<u8>>,
        source: Source,
        in_demand: bool,
    },
}

pub enum Stall {
    Load {
        whole: bool,
    },
    /// Until the journal catches up.
    Held,
    Write(Box<Unwritten>),
}

/// A change that has been decided, and its reply.
pub struct Unwritten {
    pub writing: Writing,
    /// What to write, unless that is the request's data.
    pub value: Option<Vec<u8>>,
    pub answer: Answer,
    /// The reply's value.
    pub shown: Vec<u8>,
    pub for_room: bool,
}

#[derive(Clone, Copy)]
pub struct Answer {
    status: Status,
    item: Option<Item>,
    notes: Notes,
    source: Source,
    lease: Option<Lease>,
    /// The client may take it that the key's older values are gone for good.
    fenced: bool,
}

impl Answer {
    fn plain(status: Status) -> Self {
        Self {
            status,
            item: None,
            notes: Notes::default(),
            source: Source::Nowhere,
            lease: None,
            fenced: false,
        }
    }
}

/// The live object that a request found.
struct Found<'a> {
    item: Item,
    /// Absent when only its presence mattered.
    head: Option<Record<'a>>,
    value: Cow<'a, [u8]>,
    source: Source,
    in_demand: bool,
}

fn needs(action: Action) -> Needs {
    match action {
        Action::Client(command) | Action::ClientOrLease(command) => command.needs(),
        _ => Needs::Presence,
    }
}

pub fn needs_value(action: Action) -> bool {
    matches!(needs(action), Needs::Value | Needs::Rewrite)
}

impl Shard {
    /// Changes wait when too many are not yet durable, or no CAS value is reserved.
    #[inline]
    pub(super) fn writes_are_held(&self) -> bool {
        self.durability.is_backed_up() || self.cas.is_exhausted()
    }

    pub(super) fn resolve(
        &mut self,
        task: &Task<'_>,
        loaded: Loaded<'_>,
        now: Now,
        reply: &mut dyn FnMut(Reply<'_>),
    ) -> Result<(), Stall> {
        let Some(entry) = self.index.get(task.tag) else { return self.conclude(task, None, now, reply) };
        let Loaded::Ready { head, whole, source, in_demand } = loaded else {
            return self.resolve_unloaded(task, entry, now, reply);
        };
        let is_first_piece = head.piece().is_none_or(|piece| piece.offset == 0);
        if head.key() != task.key || !is_first_piece {
            return self.conclude(task, None, now, reply);
        }
        if head.total_bytes() > self.settings.value_bytes_max {
            self.evict(task.tag, Reason::TooLarge);
            return self.conclude(task, None, now, reply);
        }
        if head.is_expired(now.unix) {
            let pool = pool::of_key(&self.pools, task.key);
            self.pools[pool].traffic.found_expired += 1;
            if !self.writes_are_held() {
                self.evict(task.tag, Reason::Expired);
            }
            return self.conclude(task, None, now, reply);
        }
        let in_tier = entry.has(Entry::IN_MEMORY).then(|| entry.address());
        let item = Item {
            meta: head.meta(),
            size: head.total_bytes(),
            fetched: self.hits(entry) > 0,
            accessed_at: in_tier.map_or(head.stored_at(), |address| self.tier.record(address).accessed_at()),
        };
        let value = whole.map_or(Cow::Borrowed(head.value()), Cow::Owned);
        self.conclude(task, Some(Found { item, head: Some(head), value, source, in_demand }), now, reply)
    }

    fn resolve_unloaded(
        &mut self,
        task: &Task<'_>,
        entry: Entry,
        now: Now,
        reply: &mut dyn FnMut(Reply<'_>),
    ) -> Result<(), Stall> {
        let is_blind = matches!(
            task.action,
            Action::Client(Command::Set { .. } | Command::Oversized { .. })
                | Action::Release(_)
                | Action::EvictCold { .. }
        );
        let must_see = needs(task.action) != Needs::Presence || entry.has(Entry::EXPIRES) && !is_blind;
        if !must_see {
            let source = if entry.has(Entry::IN_MEMORY) { Source::Memory } else { Source::Flash };
            let found = Found {
                item: Item::default(),
                head: None,
                value: Cow::Borrowed(&[]),
                source,
                in_demand: false,
            };
            return self.conclude(task, Some(found), now, reply);
        }
        let whole = needs_value(task.action) && entry.has(Entry::CONTINUES);
        if whole {
            return Err(Stall::Load { whole });
        }
        let mut scratch = std::mem::take(&mut self.scratch);
        let result = match self.copy_resident(task.tag, entry, &mut scratch) {
            Some(Ok(head)) => {
                let loaded = Loaded::Ready { head, whole: None, source: Source::Memory, in_demand: false };
                self.resolve(task, loaded, now, reply)
            }
            Some(Err(reason)) => {
                self.evict(task.tag, reason);
                self.conclude(task, None, now, reply)
            }
            None => Err(Stall::Load { whole }),
        };
        self.scratch = scratch;
        result
    }

    fn conclude(
        &mut self,
        task: &Task<'_>,
        found: Option<Found<'_>>,
        now: Now,
        reply: &mut dyn FnMut(Reply<'_>),
    ) -> Result<(), Stall> {
        let answer = match task.action {
            Action::Client(command) | Action::ClientOrLease(command) => {
                return self.run_command(task, command, found, now, reply);
            }
            Action::Lease if found.is_some() => Answer::plain(Status::Exists),
            Action::Lease => {
                Answer { lease: self.leases.take(task.tag, task.key), ..Answer::plain(Status::NotFound) }
            }
            Action::Fill { .. } if self.writes_are_held() => return Err(Stall::Held),
            Action::Fill { lease, flags, expires_at, .. } => {
                if self.leases.redeem(task.tag, lease) && found.is_none() {
                    return self.run_command(task, Command::Set { flags, expires_at }, None, now, reply);
                }
                Answer::plain(Status::NotStored)
            }
            Action::Release(lease) => {
                self.leases.redeem(task.tag, lease);
                Answer::plain(Status::Ok)
            }
            Action::EvictCold { hits_max, prefetched_only } => {
                let evicted = self.evict_if_cold(task.tag, task.key, hits_max, prefetched_only);
                Answer::plain(if evicted { Status::Ok } else { Status::NotStored })
            }
        };
        reply(self.reply(task.tag, answer, Cow::Borrowed(&[])));
        Ok(())
    }

    fn run_command(
        &mut self,
        task: &Task<'_>,
        command: Command,
        found: Option<Found<'_>>,
        now: Now,
        reply: &mut dyn FnMut(Reply<'_>),
    ) -> Result<(), Stall> {
        let context = Context {
            fresh_cas: self.cas.peek(),
            data_bytes: task.data_bytes,
            value_bytes_max: self.settings.value_bytes_max,
        };
        let item = found.as_ref().map(|found| found.item);
        let Decision { status, change, notes } =
            decide(&command, item.as_ref(), found.as_ref().map_or(&[], |found| &found.value), context);
        if change != Change::None {
            if self.writes_are_held() {
                return Err(Stall::Held);
            }
            self.cas.advance_past(change);
        }
        let fenced = change != Change::None
            || !matches!(command, Command::Get | Command::MetaGet(_) | Command::Inspect);
        if fenced {
            self.leases.revoke(task.tag);
        }
        let pool = pool::of_key(&self.pools, task.key);
        if command.is_access() {
            self.count_access(
                task.tag,
                pool,
                found.as_ref().map(|found| (found.item.size, found.source)),
                now,
            );
        }
        let wants_lease = matches!(task.action, Action::ClientOrLease(_)) && status == Status::NotFound;
        let lease = if wants_lease { self.leases.take(task.tag, task.key) } else { None };
        let source = found.as_ref().map_or(Source::Nowhere, |found| found.source);
        let answer = Answer { status, item, notes, source, lease, fenced };
        let shows_value = command.needs() == Needs::Value && status == Status::Ok;
        match change {
            Change::None => {
                if let Some(Found { head: Some(head), source: Source::Flash, in_demand, .. }) = found
                    && command.is_access()
                {
                    self.promote(task.tag, head, in_demand, now);
                }
                let value = found.filter(|_| shows_value).map_or(Cow::Borrowed(&[][..]), |found| found.value);
                reply(self.reply(task.tag, answer, value));
                Ok(())
            }
            Change::Remove => {
                self.remove(task.tag, false);
                reply(self.reply(task.tag, answer, Cow::Borrowed(&[])));
                Ok(())
            }
            Change::Meta(_) | Change::Write(..) => {
                self.start_change(task, change, found, pool, (answer, shows_value), now, reply)
            }
        }
    }

    #[expect(clippy::too_many_arguments, reason = "the second half of run_command")]
    fn start_change(
        &mut self,
        task: &Task<'_>,
        change: Change,
        found: Option<Found<'_>>,
        pool: usize,
        (mut answer, shows_value): (Answer, bool),
        now: Now,
        reply: &mut dyn FnMut(Reply<'_>),
    ) -> Result<(), Stall> {
        let (head, existed) = (found.as_ref().and_then(|found| found.head), found.is_some());
        let old_value = found.map_or(Cow::Borrowed(&[][..]), |found| found.value);
        let (mut writing, value, shown) = match (change, head) {
            (Change::Meta(meta), Some(head)) => (
                self.begin_relabel(task.tag, pool, meta, head),
                Some(Cow::Borrowed(head.value())),
                Some(old_value),
            ),
            (Change::Write(meta, new), _) => {
                let value = match new {
                    NewValue::Data => None,
                    NewValue::Append => Some(joined(old_value, task.data, true)),
                    NewValue::Prepend => Some(joined(old_value, task.data, false)),
                    NewValue::Number(number) => Some(itoa::Buffer::new().format(number).as_bytes().to_vec()),
                };
                let arrival = match task.action {
                    Action::Fill { prefetched: true, .. } => Arrival::Prefetched,
                    _ if existed => Arrival::Replacing,
                    _ => Arrival::New,
                };
                let bytes = value.as_ref().map_or(task.data_bytes, Vec::len);
                (self.begin_write(task, pool, meta, bytes, arrival, now), value.map(Cow::Owned), None)
            }
            // Only commands that have seen the record change what goes with its value.
            _ => {
                reply(self.reply(task.tag, answer, Cow::Borrowed(&[])));
                return Ok(());
            }
        };
        let before = answer
            .item
            .filter(|_| head.is_some())
            .unwrap_or(Item { accessed_at: now.unix, ..Item::default() });
        answer.item = Some(Item { meta: writing.meta, size: writing.total_bytes, ..before });
        let progress = self.write(task.key, value.as_deref().unwrap_or(task.data), &mut writing, now);
        let shown = match shown {
            _ if !shows_value => Cow::Borrowed(&[][..]),
            Some(old) => old,
            None => Cow::Borrowed(value.as_deref().unwrap_or(task.data)),
        };
        if progress == Progress::Done {
            reply(self.reply(task.tag, answer, shown));
            return Ok(());
        }
        let for_room = progress == Progress::NoRoom;
        let (shown, value) = (shown.into_owned(), value.map(Cow::into_owned));
        Err(Stall::Write(Box::new(Unwritten { writing, value, answer, shown, for_room })))
    }

    pub(super) fn reply<'a>(&mut self, tag: Tag, answer: Answer, value: Cow<'a, [u8]>) -> Reply<'a> {
        let Answer { status, item, notes, source, lease, fenced } = answer;
        let fence = if fenced { self.durability.fence_for(tag, &mut self.journal) } else { Fence::NONE };
        Reply { status, item, value, notes, source, lease, fence }
    }
}

/// Grows the old value where it lies, so that a long one is not held twice.
fn joined(old: Cow<'_, [u8]>, data: &[u8], at_end: bool) -> Vec<u8> {
    let mut value = old.into_owned();
    value.reserve_exact(data.len());
    let at = if at_end { value.len() } else { 0 };
    value.splice(at..at, data.iter().copied());
    value
}
