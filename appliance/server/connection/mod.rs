//! One client's connection. It knows nothing of keys or shards: the worker runs the requests that it yields.
//!
//! A turn is [`Connection::start_turn`], [`Connection::receive`], the requests, and [`Connection::end_turn`].
//! Each request that the worker takes gets exactly one of `reply`, `answer`, `defer` and `defer_admin_command`,
//! in the order of the input. Each deferred one gets one [`Connection::complete`], in any order, at any time.
//!
//! In return the connection keeps these promises:
//! - Replies leave in request order, and none before its fence is passed.
//! - Between turns, all that it holds beyond its allowance is counted in the buffer quota. Idle, it holds nothing.
//! - While it has a reservation, an admin command or a blocked request, it yields no further request.
//! - After a turn it is either scheduled, or waits for something that will schedule it.

mod context;
mod input;
mod memory;
mod output;
mod reading;
mod reorder;
mod replies;
mod requests;
mod stall;
mod stream;
mod writing;

use std::io;
use std::os::fd::RawFd;

pub use context::Context;
pub use input::{Stop, StoreRequest};
use mio::unix::SourceFd;
use mio::{Interest, Token};
pub use reading::Received;
pub use reorder::RequestInfo;
pub use stream::Stream;
pub use writing::AfterTurn;

use self::input::{Input, PartialStore};
use self::memory::Memory;
use self::replies::Replies;
use self::stall::StallTimer;
use super::admin_command::Listing;
use super::mailbox::Message;
use super::quota::{PurposeSet, Reservation};
use super::request::{ConnectionId, ReplyTo};
use crate::cache::Reply;
use crate::protocol::Parser;

/// All that there is of a connection between its requests.
pub struct Client {
    pub stream: Stream,
    pub parser: Parser,
}

/// One connection in `stats conns`.
pub struct ConnectionSummary {
    pub fd: RawFd,
    pub peer: String,
    /// What it is doing, under the nearest of memcached's names.
    pub state: &'static str,
    pub idle_seconds: u64,
}

/// It only moves forwards.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum State {
    Open,
    /// No more is read, and it closes once all its replies are sent and its changes durable.
    Draining,
    /// It closes at the end of this turn.
    Broken,
}

/// A request that is held back until there is memory for the value.
#[derive(Clone, Copy)]
struct Blocked {
    sequence: u32,
    bytes: usize,
}

pub struct Connection {
    id: ConnectionId,
    state: State,
    stream: Stream,
    parser: Parser,
    input: Input,
    partial_store: Option<Box<PartialStore>>,
    replies: Replies,
    blocked: Vec<Blocked>,
    /// An admin command is unfinished, and nothing may pass it.
    barrier: bool,
    /// Its command stays first in the input until the last page has come.
    listing: Option<Listing>,
    watches_writable: bool,
    memory: Memory,
    stall: StallTimer,
    active_at_nanos: u64,
}

impl Connection {
    /// Registers the socket with the worker's poll, under the connection's index.
    pub fn open(
        id: ConnectionId,
        Client { stream, parser }: Client,
        context: &mut Context,
    ) -> io::Result<Self> {
        context.poll.registry().register(
            &mut SourceFd(&stream.fd()),
            Token(id.index()),
            Interest::READABLE,
        )?;
        context.scheduler.reset(id.index());
        Ok(Self {
            id,
            state: State::Open,
            stream,
            parser,
            input: Input::default(),
            partial_store: None,
            replies: Replies::default(),
            blocked: Vec::new(),
            barrier: false,
            listing: None,
            watches_writable: false,
            memory: Memory::default(),
            stall: StallTimer::default(),
            active_at_nanos: context.now.nanos,
        })
    }

    /// Gives back all that it has of the worker's, and leaves the socket for the caller to close.
    pub fn close(self, context: &mut Context) -> Stream {
        for Blocked { sequence, .. } in self.blocked {
            let reply_to = ReplyTo { connection: self.id, sequence, reserved: false };
            context.outbox.post(self.id.worker(), Message::Abandon { reply_to }, 0);
        }
        self.memory.close(&mut context.account);
        context.scheduler.reset(self.id.index());
        self.stream
    }

    /// Whether it has nothing under way, so that `detach` would lose nothing.
    pub fn is_at_rest(&self, context: &Context) -> bool {
        !self.is_held_up()
            && self.replies.is_settled(context.passed)
            && self.input.unread().is_empty()
            && self.partial_store.is_none()
            && self.listing.is_none()
            && self.stream.held_bytes() == 0
            && !self.stream.is_readable()
            && self.stream.is_writable()
    }

    /// Whether a clean close now would pass for the end of requests that are not yet done and durable.
    pub fn owes_its_close(&self, context: &Context) -> bool {
        !self.replies.has_output() && !self.replies.is_settled(context.passed)
    }

    /// Like `close`, for a connection that another worker is to open again.
    pub fn detach(self, context: &mut Context) -> Client {
        debug_assert!(self.is_at_rest(context));
        // If this fails, the socket's events give the next connection at this index a few idle turns.
        let _ = context.poll.registry().deregister(&mut SourceFd(&self.stream.fd()));
        Client { parser: self.parser, stream: self.close(context) }
    }

    pub fn incoming_core(&self) -> Option<usize> {
        self.stream.incoming_core()
    }

    #[inline]
    pub fn id(&self) -> ConnectionId {
        self.id
    }

    #[inline]
    pub fn handle_event(&mut self, event: &mio::event::Event, context: &mut Context) {
        self.stream.note(event);
        context.scheduler.schedule(self.id.index());
    }

    /// This request is held back until the connection has found `bytes` for it.
    pub fn handle_blocked(&mut self, sequence: u32, bytes: usize, context: &mut Context) {
        self.blocked.push(Blocked { sequence, bytes });
        context.scheduler.schedule(self.id.index());
    }

    /// Takes the large reservation that it queued for.
    pub fn grant(&mut self, reservation: Reservation) {
        self.memory.grant(reservation);
    }

    /// Takes the reply to a deferred request.
    #[inline]
    pub fn complete(&mut self, sequence: u32, reply: Reply<'_>, context: &mut Context) {
        if sequence == self.replies.oldest_sequence() {
            // Only the oldest request can have a reservation or be a barrier.
            self.memory.end_request();
            self.barrier = false;
        }
        self.replies.complete(sequence, reply, context);
        self.memory.charge(self.usage(), &mut context.account);
        context.scheduler.schedule(self.id.index());
    }

    /// Whether nothing has moved for this long, and the next move is the client's.
    pub fn is_idle(&self, nanos_max: u64, now_nanos: u64) -> bool {
        now_nanos - self.active_at_nanos > nanos_max && self.waits_for_client()
    }

    /// Whether its client has sat for too long on memory that others need.
    pub fn has_stalled(&mut self, contended: PurposeSet, context: &Context) -> bool {
        self.memory.stall_nanos_max(contended, &context.account).is_some_and(|nanos_max| {
            self.stall.has_expired(nanos_max, context.now.nanos, || self.stream.backlog_bytes())
        })
    }

    pub fn summary(&self, now_nanos: u64) -> ConnectionSummary {
        let state = match self {
            _ if self.replies.has_output() => "conn_mwrite",
            _ if self.partial_store.is_some() => "conn_nread",
            _ if self.barrier || self.input.is_runnable() => "conn_parse_cmd",
            _ if self.replies.has_unfinished() => "conn_io_queue",
            _ => "conn_waiting",
        };
        let idle_seconds = (now_nanos - self.active_at_nanos) / 1_000_000_000;
        ConnectionSummary { fd: self.stream.fd(), peer: self.stream.peer(), state, idle_seconds }
    }
}
