//! What reaches a worker from other threads: mail from workers, orders, and the origin's jobs.

use std::borrow::Cow;

use mio::unix::SourceFd;
use mio::{Interest, Token};

use super::Worker;
use super::front::find;
use crate::cache::Fence;
use crate::cache::command::Status;
use crate::protocol::{Parser, Rules};
use crate::server::connection::{Blocked, Connection, Stream};
use crate::server::link::{ConnectionState, Detail, Order, Report};
use crate::server::mail::{Batch, Letter, take};
use crate::server::message::{ConnectionId, ReplyHead, Task};
use crate::server::tally::Tally;
use crate::server::{Latency, LatencyGroup};

/// Of each kind, so that no sender can keep a worker from its sockets.
const MESSAGES_PER_ROUND_MAX: usize = 32;
const PREFETCH_LETTERS: usize = 32;
/// For `stats conns`, over all workers.
const LISTED_CONNECTIONS_MAX: usize = 256;

impl Worker {
    pub(super) fn read_mail(&mut self) -> bool {
        let mut count = 0;
        while count < MESSAGES_PER_ROUND_MAX
            && !self.batches.is_empty()
            && let Ok(batch) = self.batches.try_recv()
        {
            self.read_batch(batch);
            self.front.outbox.send(1);
            count += 1;
        }
        count > 0
    }

    fn read_batch(&mut self, mut batch: Batch) {
        self.front.read_clock();
        let (mut letters, mut bytes) = (batch.letters.drain(..), &batch.bytes[..]);
        while letters.len() > 0 {
            let hashes = letters.as_slice().iter().take(PREFETCH_LETTERS).filter_map(|letter| match letter {
                Letter::Request { hash, .. } => Some(*hash),
                _ => None,
            });
            hashes.clone().for_each(|hash| self.owner.engine.prefetch_index(hash));
            hashes.for_each(|hash| self.owner.engine.prefetch_object(hash));
            for letter in letters.by_ref().take(PREFETCH_LETTERS) {
                self.read_letter(letter, &mut bytes);
            }
        }
        drop(letters);
        self.front.outbox.recycle(batch);
    }

    #[inline]
    fn read_letter(&mut self, letter: Letter, bytes: &mut &[u8]) {
        let Self { connections, front, owner, .. } = self;
        match letter {
            Letter::Request { ticket, hash, command, key_bytes, data, claim } => {
                let key = Cow::Borrowed(take(bytes, key_bytes.into()));
                let task = Task { ticket, key, hash, command, data: data.open(bytes), claim };
                owner.run(task, front.now, |reply| front.deliver(connections, ticket, reply));
            }
            Letter::Reply { ticket, head, value } => {
                front.fill_slot(connections, ticket, head.with(value.open(bytes)))
            }
            Letter::Blocked { ticket, owner, bytes } => match find(connections, ticket.connection) {
                Some(connection) => {
                    connection.blocked.push(Blocked { sequence: ticket.sequence, owner, bytes });
                    front.schedule(connection);
                }
                None => front.outbox.post(owner, Letter::Abandon { ticket }, 0),
            },
            Letter::Resume { ticket, room_bytes, claim } => {
                owner.resume(ticket, room_bytes, claim, front.now, &mut |ticket, reply| {
                    front.deliver(connections, ticket, reply)
                });
            }
            Letter::Abandon { ticket } => owner.abandon(ticket),
        }
    }

    pub(super) fn take_jobs(&mut self) -> bool {
        let Self { connections, front, owner, jobs, .. } = self;
        if jobs.is_empty() {
            return false;
        }
        for job in jobs.try_iter().take(MESSAGES_PER_ROUND_MAX) {
            let hash = front.router.hash(&job.key);
            owner.run_job(job, hash, front.now, &mut |ticket, reply| {
                front.deliver(connections, ticket, reply)
            });
        }
        true
    }

    pub(super) fn take_orders(&mut self) -> bool {
        let mut count = 0;
        while count < MESSAGES_PER_ROUND_MAX
            && !self.orders.is_empty()
            && let Ok(order) = self.orders.try_recv()
        {
            self.obey(order);
            count += 1;
        }
        count > 0
    }

    fn obey(&mut self, order: Order) {
        let Self { connections, front, owner, .. } = self;
        match order {
            Order::Adopt(stream) => self.adopt(stream),
            Order::Report(detail, reply) => drop(reply.try_send(self.report(detail))),
            Order::Flush(at, done) => self.flushes.push_back((owner.engine.flush_all(at, front.now), done)),
            Order::SetShares(pools) => owner.engine.set_shares(&pools),
            Order::ResetStats => {
                front.tally = Tally::default();
                owner.engine.reset_stats();
            }
            Order::Finish(ticket, bytes) => {
                let head = ReplyHead { status: Status::Ok, ..ReplyHead::miss(Fence::NONE) };
                front.fill_slot(connections, ticket, head.with(bytes));
            }
        }
    }

    fn adopt(&mut self, stream: Stream) {
        let (shared, entry) = (&self.front.shared, self.connections.vacant_entry());
        let registry = self.front.poll.registry();
        if let Err(error) =
            registry.register(&mut SourceFd(&stream.fd()), Token(entry.key()), Interest::READABLE)
        {
            tracing::debug!("cannot watch a new connection: {error}");
            self.front.tally.counters.rejected_connections += 1;
            return shared.links[self.front.worker].count_closed();
        }
        self.generation = self.generation.wrapping_add(1);
        let id = ConnectionId {
            worker: self.front.worker as u16,
            index: entry.key() as u32,
            generation: self.generation,
        };
        let parser = Parser::new(Rules {
            protocols: shared.settings.protocols.into(),
            value_bytes_max: shared.value_bytes_max,
            needs_password: shared.settings.password_file.is_some(),
        });
        entry.insert(Box::new(Connection::new(id, stream, parser, self.front.now.nanos)));
        self.front.tally.counters.total_connections += 1;
    }

    fn report(&mut self, detail: Detail) -> Report {
        self.front.ledger.return_credit();
        self.front.outbox.return_credit();
        self.owner.ledger.return_credit();
        let mut report = Report {
            counters: self.front.tally.counters(),
            cache: self.owner.engine.stats(),
            ..Report::default()
        };
        match detail {
            Detail::Counters => {}
            Detail::Latency => {
                let device = self.owner.engine.latency();
                let device = [("read", &device.read), ("write", &device.write), ("journal", &device.journal)];
                report.latency = self.front.tally.latencies();
                report.latency.extend(device.map(|(name, histogram)| Latency {
                    group: LatencyGroup::Device,
                    name,
                    histogram: histogram.clone(),
                }));
            }
            Detail::Connections => {
                let count = LISTED_CONNECTIONS_MAX / self.front.shared.links.len();
                let states = self.connections.iter().take(count).map(|(_, connection)| ConnectionState {
                    fd: connection.stream.fd(),
                    peer: connection.stream.peer(),
                    state: connection.state(),
                    idle_seconds: (self.front.now.nanos - connection.active_at_nanos) / 1_000_000_000,
                });
                report.connections = states.collect();
            }
        }
        report
    }
}
