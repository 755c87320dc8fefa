//! The first part of a turn: reading.

use std::io::{self, ErrorKind};
use std::sync::Arc;

use super::input::{Input, Stop, StoreRequest};
use super::{Blocked, Connection, Context, State};
use crate::server::limits::*;
use crate::server::mailbox::Message;
use crate::server::quota::Reservation;
use crate::server::request::ReplyTo;

/// What there is to run in a turn.
pub enum Received {
    Nothing(Stop),
    /// New input, in the scratch buffer. The rest of it goes to [`Connection::keep_rest`].
    Scratch,
    /// Input from an earlier turn. It goes back to [`Connection::put_back`].
    Buffered(Input),
    /// A storage command that has been read over several turns, with the reservation that covers it.
    Store(StoreRequest, Option<Arc<Reservation>>),
}

impl Connection {
    #[inline]
    pub fn start_turn(&mut self, context: &mut Context) {
        self.memory.start_turn();
        if !self.blocked.is_empty() {
            self.resume_blocked(context);
        }
    }

    /// Makes at most one read call, and only if the connection may start requests.
    #[inline]
    pub fn receive(&mut self, scratch: &mut Vec<u8>, context: &mut Context) -> Received {
        if self.partial_store.is_some() {
            return self.continue_store(context);
        }
        if self.is_held_up() || !self.has_room(&context.account) {
            return Received::Nothing(self.read_rest_of_keys(context));
        }
        if self.input.is_runnable() {
            return Received::Buffered(std::mem::take(&mut self.input));
        }
        if !self.stream.is_readable() {
            return Received::Nothing(Stop::Incomplete);
        }
        let limit = self.memory.read_limit(self.input.unread().len(), self.id.index(), &self.stream, context);
        if limit == 0 {
            return Received::Nothing(Stop::Waiting);
        }
        scratch.clear();
        scratch.extend_from_slice(self.input.unread());
        scratch.reserve(limit);
        let result = self.stream.read(scratch, limit);
        if self.note_read(result, context) { Received::Scratch } else { Received::Nothing(Stop::Incomplete) }
    }

    #[inline]
    pub fn keep_rest(&mut self, rest: &[u8], stop: Stop) {
        self.input = Input::left_over(rest, stop);
    }

    pub fn put_back(&mut self, input: Input, consumed: usize, stop: Stop) {
        self.input = input.advanced(consumed, stop);
    }

    /// Resumes the blocked requests for which there is memory.
    #[cold]
    fn resume_blocked(&mut self, context: &mut Context) {
        let mut blocked = std::mem::take(&mut self.blocked);
        blocked.retain(|&Blocked { sequence, bytes }| {
            let is_oldest = sequence == self.replies.oldest_sequence();
            if is_oldest {
                self.memory.cancel_request();
            }
            let may_use_spare = self.memory.may_use_spare(bytes, &context.account)
                && (context.account.is_plentiful() || self.stream.backlog_bytes() == 0);
            let (reservation, charged_bytes) = if may_use_spare {
                if is_oldest {
                    context.scheduler.cancel_reservation(self.id.index());
                }
                (None, bytes)
            } else if is_oldest && self.reserve(bytes, context) {
                self.stream.allow_backlog(bytes + SMALL_BYTES_MAX);
                (self.memory.reservation().cloned(), 0)
            } else {
                return true;
            };
            let reply_to = ReplyTo { connection: self.id, sequence, reserved: reservation.is_some() };
            context.outbox.post(
                self.id.worker(),
                Message::Resume { reply_to, room_bytes: bytes, reservation },
                charged_bytes,
            );
            false
        });
        self.blocked = blocked;
    }

    /// Takes a reservation for the oldest request. After `false` the connection has another turn coming.
    pub(super) fn reserve(&mut self, bytes: usize, context: &mut Context) -> bool {
        // Whatever sends the output gives the next turn.
        let reserved =
            !self.replies.has_output() && self.memory.reserve(bytes, self.id.index(), &self.stream, context);
        // A client that has reset will never read its backlog.
        if self.memory.is_backlogged() && self.stream.is_severed() {
            self.state = State::Broken;
        }
        reserved
    }

    fn continue_store(&mut self, context: &mut Context) -> Received {
        if let Some(store) = self.partial_store.as_mut().filter(|_| self.stream.is_readable()) {
            let result = store.read(&mut self.stream);
            self.note_read(result, context);
        }
        match self.partial_store.take_if(|store| store.is_complete()).map(|store| store.finish()) {
            None => Received::Nothing(Stop::Incomplete),
            Some(Err(answer)) => {
                self.answer(answer, context);
                self.memory.end_request();
                Received::Nothing(Stop::Full)
            }
            Some(Ok(request)) => {
                // From here the value is counted where it goes.
                self.memory.charge(self.usage(), &mut context.account);
                Received::Store(request, self.memory.reservation().cloned())
            }
        }
    }

    /// A client sends all keys of a multi-get before it reads. If the replies to the first keys have filled
    /// the socket, the rest must still be taken, or both sides would wait for ever.
    #[inline]
    pub(super) fn must_read_ahead(&self) -> bool {
        !self.stream.is_writable()
            && self.state == State::Open
            && self.stream.is_readable()
            && self.parser.is_among_keys()
            && !self.input.ends_a_line()
    }

    fn read_rest_of_keys(&mut self, context: &mut Context) -> Stop {
        if !self.must_read_ahead() {
            return Stop::Full;
        }
        if context.account.spare_bytes() < 2 * READ_BYTES_MAX {
            context.retry_later(self.id.index());
            return Stop::Full;
        }
        // The end of the input is left for later, when all before it has run.
        let bytes = self.input.read_ahead(&mut self.stream);
        if bytes > 0 && self.note_read(Ok(bytes), context) { Stop::ReadAhead } else { Stop::NothingAhead }
    }

    /// Returns whether the read brought anything.
    #[inline]
    fn note_read(&mut self, result: io::Result<usize>, context: &mut Context) -> bool {
        match result {
            Ok(0) => (self.state, self.partial_store) = (self.state.max(State::Draining), None),
            Ok(bytes) => {
                context.stats.counters.bytes_read += bytes as u64;
                self.note_transfer(bytes, context.now.nanos);
                return true;
            }
            Err(error) => self.note_error(&error, context),
        }
        false
    }

    #[inline]
    pub(super) fn note_transfer(&mut self, bytes: usize, now_nanos: u64) {
        self.active_at_nanos = now_nanos;
        self.stall.note_transfer(bytes);
    }

    pub(super) fn note_error(&mut self, error: &io::Error, context: &mut Context) {
        if !matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) {
            tracing::debug!("closing the connection from {}: {error}", self.stream.peer());
            context.stats.counters.ssl_handshake_errors += u64::from(self.stream.is_handshaking());
            self.state = State::Broken;
        }
    }
}
