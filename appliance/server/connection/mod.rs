//! One client's state between turns. An idle connection holds no buffer.

mod output;
mod slots;
mod stream;

use std::sync::Arc;

pub use output::{Buffers, Output};
pub use slots::{Asked, Slots};
pub use stream::{Stream, TLS_READ_BYTES};

use super::ledger::{Claim, Ledger};
use super::limits::*;
use super::message::{ConnectionId, Ticket};
use crate::cache::Reply;
use crate::cache::command::Command;
use crate::protocol::{Answer, Format, Parser};

/// Until its replies have shown otherwise, a read that goes to another worker is taken to bring this much.
const FIRST_REPLY_ESTIMATE_BYTES: usize = 16 << 10;

/// Input that has been read and not yet run.
#[derive(Default)]
pub struct Input {
    pub bytes: Vec<u8>,
    pub start: usize,
    /// The parser can do no more with it until more arrives.
    pub incomplete: bool,
}

impl Input {
    pub fn unread(&self) -> &[u8] {
        &self.bytes[self.start..]
    }

    #[inline]
    pub fn is_runnable(&self) -> bool {
        self.start < self.bytes.len() && !self.incomplete
    }
}

/// A store whose data is gathered in a buffer of its own.
pub struct Upload {
    pub key: Box<[u8]>,
    pub command: Command,
    pub format: Format,
    /// The data, then its line end.
    pub body: Vec<u8>,
    pub data_bytes: usize,
    pub body_bytes: usize,
}

/// A request that its key's worker holds back until there is memory for the value.
#[derive(Clone, Copy)]
pub struct Blocked {
    pub sequence: u32,
    pub owner: usize,
    pub bytes: usize,
}

/// Which of the worker's lists the connection is on.
#[derive(Default)]
pub struct Listed {
    pub ready: bool,
    pub gated: bool,
    pub timer: bool,
}

/// Since when a connection has held memory that only its client can free.
#[derive(Clone, Copy)]
pub struct Stall {
    pub since_nanos: u64,
    pub moved_bytes: usize,
    /// The socket's backlog when it was last looked at.
    pub backlog_bytes: Option<u32>,
}

pub struct Connection {
    pub id: ConnectionId,
    pub stream: Stream,
    pub parser: Parser,
    pub input: Input,
    pub upload: Option<Box<Upload>>,
    pub slots: Slots,
    pub output: Output,
    pub blocked: Vec<Blocked>,
    /// A request to the server itself is unfinished, and nothing may pass it.
    pub barrier: bool,
    /// No more is read, and it closes once all its replies are sent.
    pub closing: bool,
    /// It closes at the end of this turn.
    pub broken: bool,
    pub watches_writable: bool,
    /// In this turn it was refused memory because its client has not read earlier replies.
    pub backlogged: bool,
    pub listed: Listed,
    /// For one request and its reply. No new request starts while it lasts.
    pub claim: Option<Arc<Claim>>,
    /// The claim's request has no reply yet.
    pub claim_in_use: bool,
    /// While it is among the claimants, the bytes that it asks for.
    pub wanted_bytes: Option<usize>,
    /// What it was given there, for its next turn.
    pub granted: Option<Claim>,
    pub input_claim: Option<Claim>,
    /// Spare memory counted against it.
    pub charged_bytes: usize,
    pub reply_estimate_bytes: usize,
    /// How often in a row it has waited for memory on a timer.
    pub retries: u8,
    /// While this is set, ready replies wait for those that are about to follow.
    pub linger_until_nanos: Option<u64>,
    pub stall: Option<Stall>,
    pub active_at_nanos: u64,
}

impl Connection {
    pub fn new(id: ConnectionId, stream: Stream, parser: Parser, now_nanos: u64) -> Self {
        Self {
            id,
            stream,
            parser,
            input: Input::default(),
            upload: None,
            slots: Slots::default(),
            output: Output::default(),
            blocked: Vec::new(),
            barrier: false,
            closing: false,
            broken: false,
            watches_writable: false,
            backlogged: false,
            listed: Listed::default(),
            claim: None,
            claim_in_use: false,
            wanted_bytes: None,
            granted: None,
            input_claim: None,
            charged_bytes: 0,
            reply_estimate_bytes: FIRST_REPLY_ESTIMATE_BYTES,
            retries: 0,
            linger_until_nanos: None,
            stall: None,
            active_at_nanos: now_nanos,
        }
    }

    /// For the next request.
    #[inline]
    pub fn ticket(&self) -> Ticket {
        Ticket { connection: self.id, sequence: self.slots.next_sequence(), claimed: self.claim_in_use }
    }

    /// Whether anything but its own bounds keeps it from starting requests.
    #[inline]
    pub fn is_held_up(&self) -> bool {
        self.closing || self.barrier || self.claim.is_some() || !self.blocked.is_empty()
    }

    /// Whether one more request keeps it within its bounds.
    #[inline]
    pub fn has_room(&self, ledger: &Ledger) -> bool {
        // Some clients send a whole pipeline before they read, so a full socket stops nothing while memory lasts.
        if !self.stream.is_writable() && !self.output.is_empty() && !ledger.is_plentiful() {
            return false;
        }
        if ledger.spare_bytes() < SMALL_BYTES_MAX {
            return self.slots.is_empty() && self.output.len() < ALLOWANCE_BYTES;
        }
        self.output.len() < UNREAD_BYTES_MAX
            && self.slots.len() < IN_FLIGHT_REQUESTS_MAX
            && self.slots.in_flight_bytes() < IN_FLIGHT_BYTES_MAX
    }

    /// Adds the reply to the newest request.
    #[inline]
    pub fn put_reply(&mut self, asked: Asked, key: &[u8], reply: Reply<'_>, buffers: &mut Buffers) {
        if self.slots.is_empty() {
            self.output.put_reply(&asked.format, key, reply, buffers);
        } else {
            self.output.gate(reply.fence);
            self.slots.put_reply(asked, key, reply);
        }
    }

    pub fn put_answer(&mut self, answer: Answer, buffers: &mut Buffers) {
        answer.encode(if self.slots.is_empty() { self.output.tail(buffers) } else { self.slots.tail() });
        self.closing |= answer.closes();
    }

    /// Brings the ledger into line with what the connection holds.
    #[inline]
    pub fn account(&mut self, ledger: &mut Ledger) {
        let input_bytes = self.input.bytes.capacity() + self.stream.held_bytes();
        let value_bytes = self.output.held_bytes()
            + self.slots.held_bytes()
            + self.upload.as_ref().map_or(0, |upload| upload.body_bytes);
        let beyond = |bytes: usize, claim: Option<&Claim>| {
            bytes.saturating_sub(ALLOWANCE_BYTES + claim.map_or(0, |claim| claim.bytes))
        };
        let bytes =
            beyond(input_bytes, self.input_claim.as_ref()) + beyond(value_bytes, self.claim.as_deref());
        if bytes > self.charged_bytes {
            ledger.charge(bytes - self.charged_bytes);
        } else {
            ledger.release(self.charged_bytes - bytes);
        }
        self.charged_bytes = bytes;
    }

    #[inline]
    pub fn drop_spent_claims(&mut self) {
        self.granted = None;
        if self.claim.is_some() && !self.claim_in_use && self.output.is_empty() {
            self.claim = None;
        }
        if self.input_claim.is_some()
            && self.input.bytes.capacity() + self.stream.held_bytes() < ALLOWANCE_BYTES
        {
            self.input_claim = None;
        }
    }

    /// Whether it holds more than its allowance.
    #[inline]
    pub fn holds_memory(&self) -> bool {
        self.charged_bytes > 0 || self.claim.is_some() || self.input_claim.is_some()
    }

    /// Whether nothing can happen until the client reads, or sends the rest of a request.
    pub fn waits_for_client(&self) -> bool {
        if self.backlogged {
            return true;
        }
        if !self.output.is_empty() || self.stream.has_unsent() {
            return !self.stream.is_writable();
        }
        self.slots.is_empty() && !self.input.is_runnable() && !self.stream.is_readable()
    }

    /// What it is doing, under the nearest of memcached's names.
    pub fn state(&self) -> &'static str {
        match self {
            _ if !self.output.is_empty() => "conn_mwrite",
            _ if self.upload.is_some() => "conn_nread",
            _ if self.barrier || self.input.is_runnable() => "conn_parse_cmd",
            _ if !self.slots.is_empty() => "conn_io_queue",
            _ => "conn_waiting",
        }
    }

    /// Notes bytes that went to or from the client.
    #[inline]
    pub fn moved(&mut self, bytes: usize, now_nanos: u64) {
        self.active_at_nanos = now_nanos;
        if let Some(stall) = &mut self.stall {
            stall.moved_bytes += bytes;
            if stall.moved_bytes >= PROGRESS_BYTES_MIN {
                self.stall = None;
            }
        }
    }
}
