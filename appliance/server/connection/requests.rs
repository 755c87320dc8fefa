//! The middle of a turn: requests and their replies.

use super::input::{PartialStore, Stop};
use super::{Connection, Context, RequestInfo, State};
use crate::cache::command::Needs;
use crate::cache::{Now, Reply};
use crate::protocol::{Answer, Awaiting, Event, ListingFormat, Parser};
use crate::server::admin_command::{Listing, PageRequest};
use crate::server::limits::*;
use crate::server::quota::Account;
use crate::server::request::ReplyTo;

/// Covers the longest `stats` reply.
const ADMIN_REPLY_BYTES: usize = 64 << 10;

/// The parser's state at some point of the input.
pub struct Checkpoint(Parser);

/// The output at which a turn runs no more requests.
#[derive(Clone, Copy)]
pub struct OutputBound {
    bytes: usize,
    copied_bytes: usize,
}

impl Connection {
    #[inline]
    pub fn parse<'a>(&mut self, input: &'a [u8], now: Now) -> (usize, Event<'a>) {
        self.parser.parse(input, now)
    }

    #[inline]
    pub fn checkpoint(&self) -> Checkpoint {
        Checkpoint(self.parser)
    }

    /// Forgets all but the first `events` that were parsed since the checkpoint, where `input` starts.
    pub fn rewind(&mut self, checkpoint: Checkpoint, input: &[u8], events: usize, now: Now) {
        self.parser = checkpoint.0;
        (0..events).fold(0, |start, _| start + self.parser.parse(&input[start..], now).0);
    }

    /// The client has logged in.
    pub fn authenticate(&mut self) {
        self.parser.admit();
    }

    /// Whether anything but its own bounds keeps it from starting requests.
    #[inline]
    pub fn is_held_up(&self) -> bool {
        self.state != State::Open
            || self.barrier
            || self.memory.reservation().is_some()
            || !self.blocked.is_empty()
    }

    /// Whether one more request keeps it within its bounds.
    #[inline]
    pub fn has_room(&self, account: &Account) -> bool {
        // Some clients send a whole pipeline before they read, so a full socket stops nothing while memory lasts.
        (self.stream.is_writable() || !self.replies.has_output() || account.is_plentiful())
            && self.replies.has_room(account.spare_bytes())
    }

    /// For a turn that starts now. Values that are not copied cost it little time, so memory is what bounds them.
    #[inline]
    pub fn output_bound(&self, account: &Account) -> OutputBound {
        let (bytes, copied_bytes) = (self.replies.output_bytes(), self.replies.copied_output_bytes());
        OutputBound {
            bytes: bytes + TURN_OUTPUT_BYTES_MAX.max(account.spare_bytes() / 8),
            copied_bytes: copied_bytes + TURN_OUTPUT_BYTES_MAX,
        }
    }

    #[inline]
    pub fn is_within(&self, bound: OutputBound) -> bool {
        self.replies.output_bytes() < bound.bytes && self.replies.copied_output_bytes() < bound.copied_bytes
    }

    #[inline]
    pub fn expected_value_bytes(&self) -> usize {
        self.replies.estimate_bytes()
    }

    /// For the next request.
    #[inline]
    pub fn reply_to(&self) -> ReplyTo {
        ReplyTo {
            connection: self.id,
            sequence: self.replies.next_sequence(),
            reserved: self.memory.covers_request(),
        }
    }

    /// The next request has its reply at once.
    #[inline]
    pub fn reply(&mut self, info: RequestInfo, key: &[u8], reply: Reply<'_>, context: &mut Context) {
        let is_large = reply.value.len() > SMALL_BYTES_MAX;
        self.replies.push(info, key, reply, context);
        self.memory.end_request();
        if is_large {
            self.memory.charge(self.usage(), &mut context.account);
        }
    }

    /// The next request has a fixed answer.
    pub fn answer(&mut self, answer: Answer, context: &mut Context) {
        self.replies.push_answer(answer, context);
        if answer.closes() {
            self.state = self.state.max(State::Draining);
        }
    }

    /// The next request has its reply later, and takes about `cost_bytes` until then.
    #[inline]
    pub fn defer(&mut self, info: RequestInfo, key: &[u8], cost_bytes: usize, context: &mut Context) {
        self.replies.defer(info, key, cost_bytes, context);
    }

    /// The next request is an admin command, which sees the effect of all earlier requests and of no later one.
    /// `send` returns whether it was queued. After an error the request is to be given again in a later turn.
    pub fn defer_admin_command(
        &mut self,
        context: &mut Context,
        send: impl FnOnce(ReplyTo) -> bool,
    ) -> Result<(), Stop> {
        let is_short = context.account.spare_bytes() < ADMIN_REPLY_BYTES;
        if self.replies.has_unfinished() || (is_short && !self.reserve(ADMIN_REPLY_BYTES, context)) {
            return Err(Stop::Waiting);
        }
        if !send(self.reply_to()) {
            self.memory.end_request();
            context.retry_later(self.id.index());
            return Err(Stop::Waiting);
        }
        self.replies.defer_encoded();
        self.barrier = true;
        Ok(())
    }

    /// The next request lists keys, and each of its pages is fetched as an admin command. Until all have come this
    /// gives an error, and the request is to be given again in a later turn. Then its last line is due.
    pub fn list(
        &mut self,
        format: ListingFormat,
        context: &mut Context,
        send: impl FnOnce(PageRequest) -> bool,
    ) -> Result<(), Stop> {
        let listing = self.listing.take().unwrap_or_else(|| Listing::new(format));
        if listing.is_finished() {
            return Ok(());
        }
        self.listing = Some(listing.clone());
        self.defer_admin_command(context, |reply_to| send(PageRequest { reply_to, listing }))?;
        Err(Stop::Full)
    }

    /// The next request is a storage command whose data has not all come. `input` starts at its head.
    /// Returns the bytes taken from it: all or none.
    pub fn start_store(
        &mut self,
        awaiting: &Awaiting<'_>,
        input: &[u8],
        value_bytes_max: usize,
        context: &mut Context,
    ) -> (usize, Stop) {
        let body_bytes = awaiting.data_bytes + awaiting.tail_bytes;
        if awaiting.total_bytes() <= ALLOWANCE_BYTES {
            return (0, Stop::Incomplete);
        }
        if self.memory.may_use_spare(body_bytes + SMALL_BYTES_MAX, &context.account) {
            context.scheduler.cancel_reservation(self.id.index());
        } else if !self.stream.is_readable() && input.len() < ALLOWANCE_BYTES {
            // A client that has only announced a value is given nothing to hold.
            return (0, Stop::Incomplete);
        } else {
            // An append must not wait for a second reservation while it holds this one.
            let rewrites = awaiting.request.command.needs() == Needs::Rewrite;
            let bytes = body_bytes + if rewrites { value_bytes_max } else { 0 };
            if self.replies.has_unfinished() || !self.reserve(bytes, context) {
                return (0, Stop::Waiting);
            }
        }
        self.partial_store = Some(Box::new(PartialStore::new(awaiting, input)));
        (input.len(), Stop::Incomplete)
    }
}
