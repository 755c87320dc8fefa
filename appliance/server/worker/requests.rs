//! Runs the requests in a connection's input: parse a batch, prefetch for it, then execute it.

use std::borrow::Cow;

use arrayvec::ArrayVec;

use super::front::Front;
use crate::cache::KeyHash;
use crate::cache::command::Needs;
use crate::protocol::{Event, Format};
use crate::server::connection::{Asked, Connection};
use crate::server::limits::*;
use crate::server::message::Task;
use crate::server::owner::{Owner, Ran};
use crate::server::tally::Kind;

/// Enough cache misses in flight to hide their latency.
const BATCH_REQUESTS_MAX: usize = 32;
/// Objects are prefetched this many requests ahead. All at once, they would wait for each other's page walks.
const PREFETCH_AHEAD: usize = 6;
/// What a request at another worker takes there besides its data and its reply.
const FORWARDED_BYTES: usize = 256;

/// Why a turn ran no more requests.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stop {
    /// The input has run out.
    Incomplete,
    /// The turn or the connection has reached a bound.
    Full,
    /// The next request waits for memory, or for all earlier ones to finish.
    Waiting,
    /// The turn only read input for later.
    ReadAhead,
}

struct Parsed<'a> {
    event: Event<'a>,
    hash: KeyHash,
    worker: usize,
    /// Where its bytes end in the input.
    end: usize,
}

/// One turn of one connection.
pub struct Runner<'a> {
    pub connection: &'a mut Connection,
    pub front: &'a mut Front,
    pub owner: &'a mut Owner,
    /// This worker's engine has been left with work.
    deferred_here: bool,
}

impl<'a> Runner<'a> {
    pub fn new(connection: &'a mut Connection, front: &'a mut Front, owner: &'a mut Owner) -> Self {
        Self { connection, front, owner, deferred_here: false }
    }

    /// Records the turn's latency, and returns whether the engine has work from it.
    #[inline]
    pub fn finish(self) -> bool {
        if self.deferred_here || self.front.tally.has_fresh() {
            self.front.read_clock();
            self.front.tally.record(self.front.now.nanos - self.front.round_at_nanos);
        }
        self.deferred_here
    }

    /// Returns the bytes consumed.
    pub fn run(&mut self, input: &[u8]) -> (usize, Stop) {
        let unix = self.front.now.unix;
        let output_bytes_max = self.connection.output.len() + TURN_OUTPUT_BYTES_MAX;
        let mut consumed = 0;
        for _ in 0..TURN_REQUESTS_MAX / BATCH_REQUESTS_MAX {
            let (bookmark, batch_start) = (self.connection.parser, consumed);
            let mut batch = ArrayVec::<Parsed<'_>, BATCH_REQUESTS_MAX>::new();
            self.parse_batch(input, consumed, &mut batch);

            for position in 0..batch.len() {
                self.prefetch_object(batch.get(position + PREFETCH_AHEAD));
                let parsed = &mut batch[position];
                let fits = position + consumed == 0
                    || (self.connection.output.len() < output_bytes_max
                        && self.connection.has_room(&self.front.ledger));
                // Either the bytes that the event took and whether to go on, or why it was not taken.
                let step = match &mut parsed.event {
                    Event::Incomplete => return (parsed.end, Stop::Incomplete),
                    _ if !fits => Err(Stop::Full),
                    Event::Key(request) => {
                        let (key, data) = (Cow::Borrowed(&*request.key), Cow::Borrowed(request.data));
                        let (ticket, hash, command) =
                            (self.connection.ticket(), parsed.hash, request.command);
                        let task = Task { ticket, key, hash, command, data, claim: None };
                        self.issue(task, &request.key, request.format, parsed.worker);
                        Ok(())
                    }
                    Event::Answer(answer) => {
                        self.connection.put_answer(*answer, &mut self.front.buffers);
                        Ok(())
                    }
                    Event::Control(control, format) => self.control(*control, *format),
                    Event::Awaiting(awaiting) => {
                        let (taken, stop) = self.start_upload(awaiting, &input[parsed.end..]);
                        return (parsed.end + taken, stop);
                    }
                };
                if let Err(stop) = step {
                    // The parser is ahead by the rest of the batch.
                    self.connection.parser = bookmark;
                    let parser = &mut self.connection.parser;
                    (0..position).fold(batch_start, |start, _| start + parser.parse(&input[start..], unix).0);
                    return (consumed, stop);
                }
                consumed = parsed.end;
            }
            if self.connection.is_held_up() {
                return (consumed, Stop::Full);
            }
        }
        self.front.tally.counters.conn_yields += 1;
        (consumed, Stop::Full)
    }

    /// Parses up to the first event that may change how the rest is read.
    #[inline]
    fn parse_batch<'i>(
        &mut self,
        input: &'i [u8],
        mut end: usize,
        batch: &mut ArrayVec<Parsed<'i>, BATCH_REQUESTS_MAX>,
    ) {
        let Front { router, worker: here, now, .. } = &*self.front;
        while !batch.is_full() {
            let (bytes, event) = self.connection.parser.parse(&input[end..], now.unix);
            end += bytes;
            let (mut hash, mut worker) = (KeyHash(0), usize::MAX);
            if let Event::Key(request) = &event {
                hash = router.hash(&request.key);
                worker = router.worker(hash);
                if worker == *here {
                    self.owner.engine.prefetch_index(hash);
                }
            }
            let is_last = !matches!(event, Event::Key(_) | Event::Answer(_));
            batch.push(Parsed { event, hash, worker, end });
            if is_last {
                break;
            }
        }
        // A lone request would only wait for the same cache miss twice.
        if batch.len() > 2 {
            (0..PREFETCH_AHEAD).for_each(|position| self.prefetch_object(batch.get(position)));
        }
    }

    #[inline]
    fn prefetch_object(&self, parsed: Option<&Parsed<'_>>) {
        if let Some(parsed) = parsed.filter(|parsed| parsed.worker == self.front.worker) {
            self.owner.engine.prefetch_object(parsed.hash);
        }
    }

    /// Runs a task here or sends it to its key's worker, and gives its reply a place.
    #[inline]
    pub fn issue(&mut self, task: Task<'_>, key: &[u8], format: Format, worker: usize) {
        let Self { connection, front, owner, .. } = self;
        let asked = Asked { format, kind: Kind::of(&task.command), at_nanos: front.round_at_nanos };
        let cost_bytes = if worker == front.worker {
            let ran = owner.run(task, front.now, |reply| {
                front.tally.count(asked.kind, &reply);
                if front.shared.live.prefixes.is_enabled() {
                    front.shared.live.prefixes.count(key, asked.kind, reply.status);
                }
                let is_large = reply.value.len() > SMALL_BYTES_MAX;
                connection.put_reply(asked, key, reply, &mut front.buffers);
                connection.claim_in_use = false;
                if is_large {
                    connection.account(&mut front.ledger);
                }
            });
            let Ran::Deferred { cost_bytes } = ran else { return };
            self.deferred_here = true;
            cost_bytes
        } else {
            let reply_bytes =
                if task.command.needs() == Needs::Value { connection.reply_estimate_bytes } else { 0 };
            let cost_bytes = FORWARDED_BYTES + task.data.len() + reply_bytes;
            front.tally.counters.forwarded_requests += 1;
            front.outbox.post_request(worker, task);
            cost_bytes
        };
        front.lend_slots(connection);
        connection.slots.open(Some(asked), key, cost_bytes);
    }
}
