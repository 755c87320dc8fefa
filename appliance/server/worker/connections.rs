//! A worker's table of connections, and the way back to a connection for a reply that comes after its turn.

use std::sync::Arc;

use mio::{Events, Poll};
use slab::Slab;

use super::locality::{Arrivals, Partner};
use crate::cache::{Fence, Reply};
use crate::protocol::{Parser, Rules};
use crate::server::connection::{AfterTurn, Client, Connection, ConnectionSummary, Context, Stop, Stream};
use crate::server::mailbox::{Message, Outbox};
use crate::server::quota::{Account, Purpose};
use crate::server::request::{ConnectionId, ReplyTo, WorkerId};
use crate::server::settings::Protocols;
use crate::server::shared::Shared;

/// What the table keeps for each connection.
pub const ENTRY_BYTES: usize = size_of::<Entry>();

struct Entry {
    connection: Connection,
    arrivals: Arrivals,
}

pub struct Connections {
    worker: WorkerId,
    shared: Arc<Shared>,
    /// A connection leaves its place only when it closes.
    table: Slab<Box<Entry>>,
    generation: u32,
    /// This worker's core, if it trades connections.
    trading_core: Option<usize>,
    /// The better worker for the connection whose turn it is.
    destination: Option<WorkerId>,
    pub context: Context,
}

impl Connections {
    pub fn new(worker: WorkerId, shared: Arc<Shared>, poll: Poll) -> Self {
        let account = || Account::new(shared.quota.clone());
        let outbox = Outbox::new(shared.workers.iter().map(|worker| worker.mailbox()).collect(), account());
        let context = Context::new(shared.clock.now(), poll, account(), outbox, shared.prefixes.clone());
        let trades = shared.settings.receive_queues.is_none() && shared.placement.spans_cores();
        let trading_core = shared.placement.worker_cores.get(worker.index()).copied().filter(|_| trades);
        Self { worker, shared, table: Slab::new(), generation: 0, trading_core, destination: None, context }
    }

    pub fn open(&mut self, stream: Stream, protocols: Protocols) {
        let parser = Parser::new(Rules {
            protocols: protocols.into(),
            value_bytes_max: self.shared.value_bytes_max,
            needs_password: self.shared.settings.password_file.is_some(),
        });
        self.context.stats.counters.total_connections += u64::from(self.adopt(Client { stream, parser }));
    }

    /// Takes a connection that already counts as this worker's, and returns whether that worked.
    pub fn adopt(&mut self, client: Client) -> bool {
        let entry = self.table.vacant_entry();
        self.generation = self.generation.wrapping_add(1);
        let id = ConnectionId::new(self.worker, entry.key(), self.generation);
        match Connection::open(id, client, &mut self.context) {
            Ok(connection) => {
                entry.insert(Box::new(Entry { connection, arrivals: Arrivals::default() }));
                true
            }
            Err(error) => {
                tracing::debug!("cannot watch a new connection: {error}");
                self.context.stats.counters.rejected_connections += 1;
                self.shared.worker(self.worker).count_closed();
                false
            }
        }
    }

    /// Offers a connection to the worker on whose core its packets arrive.
    #[cold]
    fn offer(&mut self, index: usize, to: WorkerId) {
        let (own, other, now_nanos) =
            (self.shared.worker(self.worker), self.shared.worker(to), self.context.now.nanos);
        own.note_offer(now_nanos);
        let [giver, taker] = [own, other]
            .map(|it| Partner { connections: it.connections(), offered_at_nanos: it.offered_at_nanos() });
        if taker.takes_from(giver, now_nanos) && self.table[index].connection.is_at_rest(&self.context) {
            match own.pass_on(self.table.remove(index).connection.detach(&mut self.context), other) {
                Some(client) => _ = self.adopt(client),
                None => self.context.stats.counters.moved_connections += 1,
            }
        }
    }

    fn close(&mut self, index: usize) {
        let stream = self.table.remove(index).connection.close(&mut self.context);
        // First, so that a client that sees the end can take its place at once.
        self.shared.worker(self.worker).count_closed();
        stream.close();
    }

    pub fn close_all(&mut self) {
        for entry in self.table.drain() {
            let owes_its_close = entry.connection.owes_its_close(&self.context);
            let stream = entry.connection.close(&mut self.context);
            if owes_its_close { stream.reset() } else { stream.close() }
        }
    }

    pub fn handle_events(&mut self, events: &Events) {
        for event in events {
            if let Some(entry) = self.table.get_mut(event.token().0) {
                entry.connection.handle_event(event, &mut self.context);
            }
        }
    }

    /// `None` if the connection has closed since it was scheduled.
    #[inline]
    pub fn start_turn(&mut self, index: usize) -> Option<(&mut Connection, &mut Context)> {
        let Entry { connection, arrivals } = &mut **self.table.get_mut(index)?;
        // Not after the write, which on loopback can bring an acknowledgement in on this very core.
        if let Some(own_core) = self.trading_core {
            let core = arrivals.count_turn(self.context.now.nanos, || connection.incoming_core());
            let other = core.filter(|&core| core != own_core);
            self.destination =
                other.and_then(|core| self.shared.placement.worker_on(core)).map(WorkerId::new);
        }
        connection.start_turn(&mut self.context);
        Some((connection, &mut self.context))
    }

    #[inline]
    pub fn end_turn(&mut self, index: usize, stop: Stop) {
        if self.table[index].connection.end_turn(stop, &mut self.context) == AfterTurn::Close {
            self.close(index);
        } else if let Some(to) = self.destination {
            self.offer(index, to);
        }
    }

    /// Takes a reply for one of this worker's connections, unless that has closed.
    #[inline]
    pub fn complete(&mut self, reply_to: ReplyTo, reply: Reply<'_>) {
        if let Some(connection) = find(&mut self.table, reply_to.connection) {
            connection.complete(reply_to.sequence, reply, &mut self.context);
        }
    }

    /// A request is held back until there is memory for its value.
    pub fn handle_blocked(&mut self, reply_to: ReplyTo, bytes: usize) {
        match find(&mut self.table, reply_to.connection) {
            Some(connection) => connection.handle_blocked(reply_to.sequence, bytes, &mut self.context),
            None => self.context.outbox.post(self.worker, Message::Abandon { reply_to }, 0),
        }
    }

    /// Lets out all that waited for this fence, and returns whether there was any.
    pub fn pass_fence(&mut self, passed: Fence) -> bool {
        self.context.passed = passed;
        self.context.scheduler.pass_fence(passed)
    }

    /// Schedules the connections whose time or memory has come, and returns whether there were any.
    pub fn wake_waiting(&mut self) -> bool {
        let Context { scheduler, account, now, .. } = &mut self.context;
        let ready_before = scheduler.ready_count();
        scheduler.expire(now.nanos);
        // Memory for large values goes first come, first served.
        while let Some((index, bytes)) = scheduler.first_reservation_waiter() {
            let Some(reservation) = account.reserve(Purpose::LargeValue, bytes, now.nanos) else {
                // Spare memory may have come free meanwhile.
                if account.spare_bytes() >= bytes {
                    scheduler.wake_first_reservation_waiter();
                }
                break;
            };
            self.table[index].connection.grant(reservation);
            scheduler.wake_first_reservation_waiter();
        }
        scheduler.ready_count() > ready_before
    }

    /// Closes connections that are idle for too long, or that sit on memory which others have been refused
    /// since the given time.
    pub fn close_idle_and_stalled(&mut self, since_nanos: u64) {
        let contended = self.shared.quota.refused_since(since_nanos);
        let idle_nanos_max =
            self.shared.settings.idle_seconds_max.map(|seconds| u64::from(seconds) * 1_000_000_000);
        if idle_nanos_max.is_none() && contended.is_empty() && !self.context.account.is_short() {
            return;
        }
        let mut stalled = 0;
        for index in 0..self.table.capacity() {
            let Some(connection) = self.table.get_mut(index).map(|entry| &mut entry.connection) else {
                continue;
            };
            if idle_nanos_max.is_some_and(|nanos| connection.is_idle(nanos, self.context.now.nanos)) {
                self.context.stats.counters.idle_kicks += 1;
                self.close(index);
            } else if connection.has_stalled(contended, &self.context) {
                stalled += 1;
                self.close(index);
                // Those that queued along with a client that stalled are likely to stall as well.
                self.context.scheduler.promote_newest_reservation_waiter();
            }
        }
        if stalled > 0 {
            self.context.stats.counters.stalled_kicks += stalled;
            tracing::info!("closed {stalled} stalled connections that held buffers while others needed them");
        }
    }

    pub fn summaries(&self) -> impl Iterator<Item = ConnectionSummary> {
        self.table.iter().map(|(_, entry)| entry.connection.summary(self.context.now.nanos))
    }
}

#[inline]
fn find(table: &mut Slab<Box<Entry>>, id: ConnectionId) -> Option<&mut Connection> {
    table.get_mut(id.index()).map(|found| &mut found.connection).filter(|found| found.id() == id)
}
