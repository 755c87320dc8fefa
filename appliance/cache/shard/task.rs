//! A request on its way through the shard: what it has found, and what it waits for.

use crate::cache::command::{Command, Item, Meta, Needs, Notes, Status, UnixSeconds};
use crate::cache::entry::{Entry, Tag};
use crate::cache::ids::PoolId;
use crate::cache::layout::Record;
use crate::cache::objects::{Demand, Progress, Writing};
use crate::cache::request::{Action, Lease, Now, Reply, Source};
use crate::cache::value::Value;

#[derive(Clone, Copy)]
pub struct Task<'a> {
    pub key: &'a [u8],
    pub tag: Tag,
    pub action: Action,
    pub data: &'a [u8],
    /// The length of the data, which a shard that keeps only metadata is not given.
    pub data_bytes: usize,
}

impl Task<'_> {
    pub fn needs(&self) -> Needs {
        match self.action {
            Action::Client(command) | Action::ClientOrLease(command) => command.needs(),
            _ => Needs::Presence,
        }
    }

    /// Whether its miss means no more to the client than that there is no value to be had now.
    pub fn only_reads(&self) -> bool {
        match self.action {
            Action::Client(Command::MetaGet(get)) => get.touch.is_none() && get.create.is_none(),
            action => matches!(action, Action::Client(Command::Get | Command::Inspect)),
        }
    }

    pub fn needs_value(&self) -> bool {
        matches!(self.needs(), Needs::Value | Needs::Rewrite)
    }
}

/// One attempt at a request.
pub struct Attempt<'a> {
    pub task: Task<'a>,
    pub now: Now,
    pub reply: &'a mut dyn FnMut(Reply<'_>),
}

/// A command that has been decided.
#[derive(Clone, Copy)]
pub struct Decided {
    pub command: Command,
    pub answer: Answer,
    pub pool: PoolId,
}

impl Decided {
    pub fn shows_value(&self) -> bool {
        self.command.needs() == Needs::Value && self.answer.status == Status::Ok
    }
}

/// What has been fetched for a request.
pub struct Loaded<'a> {
    /// The first record, checked. It may lack its value if `whole` has that and no promotion can follow.
    pub head: Record<'a>,
    /// The value that was asked for, or else that record's part of it, unless it is to be borrowed from the record.
    pub whole: Option<Value<'a>>,
    pub source: Source,
    pub demand: Demand,
}

/// What a request has to fetch.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Extent {
    FirstRecord,
    AllChunks,
}

/// Why a request cannot finish. It has changed nothing, or else has only its write left to do.
pub enum Stall {
    /// With the key's entry.
    Load(Extent, Entry),
    /// Until the journal catches up.
    Journal,
    Write(Box<PendingWrite>, Progress),
}

/// A change that has been decided, and its reply.
pub struct PendingWrite {
    pub writing: Writing,
    /// What to write, unless that is the request's data.
    pub value: Option<Vec<u8>>,
    pub answer: Answer,
    /// The reply's value.
    pub shown: Vec<u8>,
}

/// A reply before it has its value and its fence.
#[derive(Clone, Copy)]
pub struct Answer {
    pub status: Status,
    pub item: Option<Item>,
    pub notes: Notes,
    pub source: Source,
    pub lease: Option<Lease>,
    /// The client may take it that the key's older values are gone for good.
    pub fenced: bool,
}

impl Answer {
    pub fn plain(status: Status) -> Self {
        Self {
            status,
            item: None,
            notes: Notes::default(),
            source: Source::Nowhere,
            lease: None,
            fenced: false,
        }
    }

    /// The answer to a change that leaves this object. `found` is the one before.
    pub fn leaving(self, meta: Meta, size: usize, found: Option<&Found<'_>>, now: UnixSeconds) -> Self {
        let seen = self.item.filter(|_| found.is_some_and(|found| found.head.is_some()));
        let before = seen.unwrap_or(Item { accessed_at: now, ..Item::default() });
        Self { item: Some(Item { meta, size, ..before }), ..self }
    }

    /// The answer to a change, once its write has ended.
    pub fn after(self, writing: &Writing) -> Self {
        if writing.has_failed() { Self { fenced: true, ..Self::plain(Status::TooLarge) } } else { self }
    }
}

/// The live object that a request found.
pub struct Found<'a> {
    pub item: Item,
    /// Absent when only its presence mattered.
    pub head: Option<Record<'a>>,
    pub value: Value<'a>,
    pub source: Source,
    pub demand: Demand,
}
