//! The last part of a turn: writing, and deciding what the connection waits for.

use mio::unix::SourceFd;
use mio::{Interest, Token};

use super::memory::Usage;
use super::{Connection, Context, State, Stop};

#[derive(Clone, Copy, PartialEq, Eq)]
#[must_use]
pub enum AfterTurn {
    Keep,
    Close,
}

impl Connection {
    /// Makes at most one write call. `stop` is why the turn ran no more requests.
    #[inline]
    pub fn end_turn(&mut self, stop: Stop, context: &mut Context) -> AfterTurn {
        self.write(context);
        // A close tells the client that its quiet changes are done, as a reply would.
        let is_drained = || self.replies.is_settled(context.passed) && !self.stream.has_unsent();
        if self.state == State::Broken || (self.state == State::Draining && is_drained()) {
            return AfterTurn::Close;
        }
        let index = self.id.index();
        context.scheduler.end_turn(index);
        self.replies.end_turn(index, context);
        let closing_fence =
            || self.replies.unreported_fence(context.passed).filter(|_| self.state == State::Draining);
        if let Some(fence) = self.replies.awaited_fence(context.passed).or_else(closing_fence) {
            context.scheduler.await_fence(index, fence);
        }
        if !self.replies.has_output() {
            self.memory.note_replies_sent();
        }
        self.memory.end_turn(self.usage(), &mut context.account);
        if self.memory.exceeds_allowance() && self.waits_for_client() {
            self.stall.start(context.now.nanos);
        } else {
            self.stall.stop();
        }
        if self.has_more(stop, context) {
            context.scheduler.schedule(index);
        }
        AfterTurn::Keep
    }

    #[inline]
    fn write(&mut self, context: &mut Context) {
        let index = self.id.index();
        if !self.stream.is_writable() || self.state == State::Broken {
            return context.scheduler.stop_lingering(index);
        }
        let is_sendable = self.replies.is_sendable(context.passed);
        let may_linger = is_sendable && self.replies.may_linger() && self.blocked.is_empty();
        if may_linger && context.scheduler.linger(index, context.now.nanos) {
            return;
        }
        context.scheduler.stop_lingering(index);
        let result = match is_sendable {
            true => self.replies.write(&mut self.stream, context),
            false => self.stream.send_ciphertext().map(|()| 0),
        };
        match result {
            Ok(0) => {}
            Ok(bytes) => {
                context.stats.counters.bytes_written += bytes as u64;
                self.note_transfer(bytes, context.now.nanos);
            }
            Err(error) => self.note_error(&error, context),
        }
        if !self.stream.is_writable() && !std::mem::replace(&mut self.watches_writable, true) {
            let interest = Interest::READABLE | Interest::WRITABLE;
            if context
                .poll
                .registry()
                .reregister(&mut SourceFd(&self.stream.fd()), Token(index), interest)
                .is_err()
            {
                self.state = State::Broken;
            }
        }
    }

    #[inline]
    pub(super) fn usage(&self) -> Usage {
        let store_bytes = self.partial_store.as_ref().map_or(0, |store| store.held_bytes());
        Usage {
            input_bytes: self.input.held_bytes() + self.stream.held_bytes(),
            value_bytes: self.replies.held_bytes() + store_bytes,
        }
    }

    /// Whether nothing can happen until the client reads, or sends the rest of a request.
    pub(super) fn waits_for_client(&self) -> bool {
        if self.memory.is_backlogged() {
            return true;
        }
        if self.replies.has_output() || self.stream.has_unsent() {
            return !self.stream.is_writable();
        }
        self.state == State::Open
            && !self.replies.has_unfinished()
            && !self.input.is_runnable()
            && !self.stream.is_readable()
    }

    /// Whether another turn would get further without any event.
    #[inline]
    fn has_more(&self, stop: Stop, context: &Context) -> bool {
        let (index, scheduler) = (self.id.index(), &context.scheduler);
        if self.replies.is_sendable(context.passed)
            && self.stream.is_writable()
            && !scheduler.is_lingering(index)
        {
            return true;
        }
        if self.partial_store.is_some() || stop == Stop::ReadAhead {
            return self.stream.is_readable();
        }
        // With the socket full both ways, no event would come.
        if self.must_read_ahead() && stop != Stop::NothingAhead && !scheduler.awaits_memory(index) {
            return true;
        }
        let may_reserve = || !self.replies.has_output() && !scheduler.awaits_memory(index);
        if !self.blocked.is_empty() {
            let oldest = self.replies.oldest_sequence();
            return may_reserve() && self.blocked.iter().any(|blocked| blocked.sequence == oldest);
        }
        if stop == Stop::Waiting {
            return may_reserve() && !self.replies.has_unfinished();
        }
        (self.input.is_runnable() || self.stream.is_readable())
            && !self.is_held_up()
            && self.has_room(&context.account)
    }
}
