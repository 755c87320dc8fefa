//! A connection's turn: one read, the requests that it brought, and one write.

use std::io::{self, ErrorKind};

use mio::unix::SourceFd;
use mio::{Interest, Token};

use super::Worker;
use super::front::Front;
use super::requests::{Runner, Stop};
use crate::server::connection::{Connection, Input, Stall};
use crate::server::limits::*;
use crate::server::mail::Letter;
use crate::server::message::Ticket;

/// Ready replies wait this long for those behind them, to share a write call.
const LINGER_NANOS: u64 = 200_000;
const LINGER_BYTES_MAX: usize = 32 << 10;

impl Worker {
    pub(super) fn turn(&mut self, index: usize) {
        let Self { connections, front, owner, scratch, .. } = self;
        let Some(connection) = connections.get_mut(index) else { return };
        connection.backlogged = false;
        if !connection.blocked.is_empty() {
            front.resume_blocked(connection);
        }
        let mut runner = Runner::new(connection, front, owner);
        let stop = runner.take_input(scratch);
        // A device that answers at once then shares this turn's write, while the data is in the CPU's cache.
        if runner.finish() {
            self.poll_engine();
        }

        let Self { connections, front, .. } = self;
        let connection = &mut *connections[index];
        front.write(connection);
        let is_done = connection.slots.is_empty() && connection.output.is_empty();
        if connection.broken || (connection.closing && is_done && !connection.stream.has_unsent()) {
            return self.close(index);
        }
        front.settle(connection);
        if front.has_more(connection, stop) {
            front.schedule(connection);
        }
    }

    pub(super) fn close(&mut self, index: usize) {
        let connection = self.connections.remove(index);
        for blocked in &connection.blocked {
            let ticket = Ticket { connection: connection.id, sequence: blocked.sequence, claimed: false };
            self.front.outbox.post(blocked.owner, Letter::Abandon { ticket }, 0);
        }
        self.front.ledger.release(connection.charged_bytes);
        // First, so that a client that sees the end can take its place at once.
        self.front.shared.links[self.front.worker].count_closed();
        connection.stream.close();
    }
}

impl Runner<'_> {
    fn take_input(&mut self, scratch: &mut Vec<u8>) -> Stop {
        let connection = &mut *self.connection;
        if connection.upload.is_some() {
            return self.continue_upload();
        }
        if connection.is_held_up() || !connection.has_room(&self.front.ledger) {
            return if self.read_rest_of_keys() { Stop::ReadAhead } else { Stop::Full };
        }
        if connection.input.is_runnable() {
            let mut input = std::mem::take(&mut connection.input);
            let (consumed, stop) = self.run(input.unread());
            input.start += consumed;
            input.incomplete = stop == Stop::Incomplete;
            let is_mostly_read = input.incomplete || input.start > input.bytes.len() / 4 * 3;
            self.connection.input = if is_mostly_read { leftover(input.unread(), stop) } else { input };
            return stop;
        }
        if !connection.stream.is_readable() {
            return Stop::Incomplete;
        }
        let limit = self.front.read_limit(connection);
        if limit == 0 {
            return Stop::Waiting;
        }
        scratch.clear();
        scratch.extend_from_slice(connection.input.unread());
        scratch.reserve(limit);
        let result = connection.stream.read(scratch, limit);
        if !self.front.note_read(connection, result) {
            return Stop::Incomplete;
        }
        let (consumed, stop) = self.run(scratch);
        self.connection.input = leftover(&scratch[consumed..], stop);
        stop
    }

    /// A client sends all keys of a multi-get before it reads. If the replies to the first keys have filled
    /// the socket, the rest must still be taken, or both sides would wait for ever.
    fn read_rest_of_keys(&mut self) -> bool {
        let Self { connection, front, .. } = self;
        let Connection { stream, input, parser, closing, .. } = &mut **connection;
        if *closing || stream.is_writable() || !stream.is_readable() || !parser.is_among_keys() {
            return false;
        }
        if input.bytes.last() == Some(&b'\n') {
            return false;
        }
        if front.ledger.spare_bytes() < 2 * READ_BYTES_MAX {
            front.retry_later(connection);
            return false;
        }
        input.bytes.reserve_exact(READ_BYTES_MAX);
        // The end of the input is left for later, when all before it has run.
        let Ok(bytes @ 1..) = stream.read(&mut input.bytes, READ_BYTES_MAX) else { return false };
        input.incomplete = false;
        front.note_read(connection, Ok(bytes))
    }
}

fn leftover(bytes: &[u8], stop: Stop) -> Input {
    Input { bytes: bytes.to_vec(), start: 0, incomplete: stop == Stop::Incomplete }
}

impl Front {
    /// Returns whether the read brought anything.
    #[inline]
    pub(super) fn note_read(&mut self, connection: &mut Connection, result: io::Result<usize>) -> bool {
        match result {
            Ok(0) => (connection.closing, connection.upload) = (true, None),
            Ok(bytes) => {
                self.tally.counters.bytes_read += bytes as u64;
                connection.moved(bytes, self.now.nanos);
                return true;
            }
            Err(error) => self.note_error(connection, &error),
        }
        false
    }

    fn note_error(&mut self, connection: &mut Connection, error: &io::Error) {
        if !matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) {
            tracing::debug!("closing the connection from {}: {error}", connection.stream.peer());
            self.tally.counters.ssl_handshake_errors += u64::from(connection.stream.is_handshaking());
            connection.broken = true;
        }
    }

    /// Makes the turn's write call, if it is time for one.
    #[inline]
    fn write(&mut self, connection: &mut Connection) {
        if !connection.stream.is_writable() || connection.broken {
            connection.linger_until_nanos = None;
            return;
        }
        let result = if connection.output.is_empty() || connection.output.is_gated(self.passed) {
            connection.linger_until_nanos = None;
            connection.stream.send_ciphertext().map(|()| 0)
        } else if self.lingers(connection) {
            Ok(0)
        } else {
            connection.linger_until_nanos = None;
            connection.output.write(&mut connection.stream, self.passed, &mut self.buffers)
        };
        let bytes = result.inspect_err(|error| self.note_error(connection, error)).unwrap_or(0);
        if bytes > 0 {
            self.tally.counters.bytes_written += bytes as u64;
            connection.moved(bytes, self.now.nanos);
        }
        if !connection.stream.is_writable() && !std::mem::replace(&mut connection.watches_writable, true) {
            let (fd, token) = (connection.stream.fd(), Token(connection.id.index as usize));
            let interest = Interest::READABLE | Interest::WRITABLE;
            connection.broken |=
                self.poll.registry().reregister(&mut SourceFd(&fd), token, interest).is_err();
        }
    }

    #[inline]
    fn lingers(&mut self, connection: &mut Connection) -> bool {
        if connection.slots.is_empty()
            || !connection.blocked.is_empty()
            || connection.output.len() > LINGER_BYTES_MAX
        {
            return false;
        }
        let deadline = *connection.linger_until_nanos.get_or_insert_with(|| {
            self.lingering.push_back((self.now.nanos + LINGER_NANOS, connection.id.index as usize));
            self.now.nanos + LINGER_NANOS
        });
        self.now.nanos < deadline
    }

    /// Takes back what the connection no longer needs, and counts what it keeps.
    #[inline]
    fn settle(&mut self, connection: &mut Connection) {
        connection.listed.ready = false;
        if connection.linger_until_nanos.is_none() || self.ledger.is_short() {
            connection.output.seal(&mut self.buffers);
        }
        self.take_back_slots(connection);
        if connection.output.is_gated(self.passed) && !std::mem::replace(&mut connection.listed.gated, true) {
            self.gated.push((connection.output.first_fence(), connection.id.index as usize));
        }
        connection.drop_spent_claims();
        connection.account(&mut self.ledger);
        if !connection.holds_memory() || !connection.waits_for_client() {
            connection.stall = None;
        } else if connection.stall.is_none() {
            connection.stall =
                Some(Stall { since_nanos: self.now.nanos, moved_bytes: 0, backlog_bytes: None });
        }
    }

    /// Whether another turn would get further without any event.
    #[inline]
    fn has_more(&self, connection: &Connection, stop: Stop) -> bool {
        let may_write = connection.stream.is_writable() && connection.linger_until_nanos.is_none();
        if may_write && !connection.output.is_empty() && !connection.output.is_gated(self.passed) {
            return true;
        }
        if connection.upload.is_some() || stop == Stop::ReadAhead {
            return connection.stream.is_readable();
        }
        let may_claim =
            connection.output.is_empty() && !connection.listed.timer && connection.wanted_bytes.is_none();
        if !connection.blocked.is_empty() {
            let oldest = connection.slots.first_sequence();
            return may_claim && connection.blocked.iter().any(|blocked| blocked.sequence == oldest);
        }
        if stop == Stop::Waiting {
            return may_claim && connection.slots.is_empty();
        }
        (connection.input.is_runnable() || connection.stream.is_readable())
            && !connection.is_held_up()
            && connection.has_room(&self.ledger)
    }
}
