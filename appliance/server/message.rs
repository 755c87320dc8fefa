//! Requests and replies that outlive the turn in which they were read.

use std::borrow::Cow;
use std::sync::Arc;

use super::ledger::Claim;
use crate::cache::command::{Command, Item, Notes, Status};
use crate::cache::{Fence, KeyHash, Reply, Source};

/// Names a connection among all workers. A closed connection's name matches none that follows it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct ConnectionId {
    pub worker: u16,
    pub index: u32,
    pub generation: u32,
}

/// Where a request's reply belongs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Ticket {
    pub connection: ConnectionId,
    pub sequence: u32,
    /// A claim covers the request and its reply, so they take no spare memory.
    pub claimed: bool,
}

/// A client's command, for the worker that owns its key.
pub struct Task<'a> {
    pub ticket: Ticket,
    pub key: Cow<'a, [u8]>,
    pub hash: KeyHash,
    pub command: Command,
    pub data: Cow<'a, [u8]>,
    /// Keeps the memory set aside while the request lasts, even if its connection closes.
    pub claim: Option<Arc<Claim>>,
}

impl Task<'_> {
    pub fn into_owned(self) -> Task<'static> {
        Task { key: self.key.into_owned().into(), data: self.data.into_owned().into(), ..self }
    }

    /// The spare memory that it takes while it waits.
    pub fn cost_bytes(&self) -> usize {
        size_of::<Self>() + self.key.len() + if self.ticket.claimed { 0 } else { self.data.len() }
    }
}

/// A reply without its value.
#[derive(Clone, Copy)]
pub struct ReplyHead {
    pub status: Status,
    pub item: Option<Item>,
    pub notes: Notes,
    pub source: Source,
    pub fence: Fence,
}

impl ReplyHead {
    pub fn of(reply: &Reply<'_>) -> Self {
        let Reply { status, item, notes, source, fence, .. } = *reply;
        Self { status, item, notes, source, fence }
    }

    pub fn miss(fence: Fence) -> Self {
        Self { status: Status::NotFound, item: None, notes: Notes::default(), source: Source::Nowhere, fence }
    }

    pub fn with<'a>(self, value: impl Into<Cow<'a, [u8]>>) -> Reply<'a> {
        let Self { status, item, notes, source, fence } = self;
        Reply { status, item, value: value.into(), notes, source, lease: None, fence }
    }
}

/// The reply with a value of its own.
pub fn keep(reply: Reply<'_>) -> Reply<'static> {
    ReplyHead::of(&reply).with(reply.value.into_owned())
}
