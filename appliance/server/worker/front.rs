//! What a worker's connections share: the lists of those that wait, and the way back for late replies.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};
use std::sync::Arc;

use mio::Poll;

use super::{Connections, Worker};
use crate::cache::{Fence, Now, Reply};
use crate::server::connection::{Buffers, Connection, Slots};
use crate::server::ledger::Ledger;
use crate::server::mail::Outbox;
use crate::server::message::{ConnectionId, Ticket, keep};
use crate::server::shared::Shared;
use crate::server::tally::Tally;
use crate::store::Router;

const KEPT_SLOTS_MAX: usize = 32;
const KEPT_SLOTS_BYTES_MAX: usize = 8 << 10;

/// The lists hold indices. One that outlives its connection costs the next connection there an idle turn.
pub struct Front {
    pub worker: usize,
    pub shared: Arc<Shared>,
    pub poll: Poll,
    pub router: Router,
    /// Read once a round, and again once a turn.
    pub now: Now,
    /// When the worker learnt of this round's requests, from which their latency is measured.
    pub round_at_nanos: u64,
    pub passed: Fence,
    pub ledger: Ledger,
    pub tally: Tally,
    pub buffers: Buffers,
    kept_slots: Vec<Slots>,
    pub outbox: Outbox,
    /// Connections that are due a turn.
    pub ready: VecDeque<usize>,
    /// Connections whose output waits for a fence.
    pub gated: Vec<(Fence, usize)>,
    /// Connections that wait for more replies before they write, with their deadlines, in order.
    pub lingering: VecDeque<(u64, usize)>,
    /// Connections that wait for memory for a large value, in the order of their claims.
    pub claimants: VecDeque<usize>,
    pub timers: BinaryHeap<Reverse<(u64, usize)>>,
    /// Replies for other workers that wait for a fence of this one.
    fenced: VecDeque<(Ticket, Reply<'static>)>,
}

pub fn find(connections: &mut Connections, id: ConnectionId) -> Option<&mut Connection> {
    connections.get_mut(id.index as usize).map(|found| &mut **found).filter(|found| found.id == id)
}

impl Front {
    pub fn new(worker: usize, shared: Arc<Shared>, poll: Poll, router: Router) -> Self {
        let addresses = shared.links.iter().map(|link| link.address.clone()).collect();
        Self {
            worker,
            poll,
            router,
            now: shared.clock.now(),
            round_at_nanos: 0,
            passed: Fence::NONE,
            ledger: Ledger::new(shared.pool.clone()),
            tally: Tally::default(),
            buffers: Buffers::default(),
            kept_slots: Vec::new(),
            outbox: Outbox::new(addresses, Ledger::new(shared.pool.clone())),
            ready: VecDeque::new(),
            gated: Vec::new(),
            lingering: VecDeque::new(),
            claimants: VecDeque::new(),
            timers: BinaryHeap::new(),
            fenced: VecDeque::new(),
            shared,
        }
    }

    #[inline]
    pub fn read_clock(&mut self) {
        self.now = self.shared.clock.now();
    }

    #[inline]
    pub fn schedule(&mut self, connection: &mut Connection) {
        if !std::mem::replace(&mut connection.listed.ready, true) {
            self.ready.push_back(connection.id.index as usize);
        }
    }

    pub fn next_timer_nanos(&self) -> u64 {
        self.timers.peek().map_or(u64::MAX, |Reverse((nanos, _))| *nanos)
    }

    /// Gives a connection with no unfinished request slots that have grown before.
    #[inline]
    pub fn lend_slots(&mut self, connection: &mut Connection) {
        if connection.slots.is_empty()
            && connection.slots.held_bytes() == 0
            && let Some(slots) = self.kept_slots.pop()
        {
            connection.slots.adopt(slots);
        }
    }

    #[inline]
    pub fn take_back_slots(&mut self, connection: &mut Connection) {
        if connection.slots.is_empty() && connection.slots.held_bytes() > 0 {
            let slots = std::mem::take(&mut connection.slots);
            if self.kept_slots.len() < KEPT_SLOTS_MAX && slots.held_bytes() <= KEPT_SLOTS_BYTES_MAX {
                self.kept_slots.push(slots);
            }
        }
    }

    /// Takes a reply of this worker's engine to its connection, on any worker.
    #[inline]
    pub fn deliver(&mut self, connections: &mut Connections, ticket: Ticket, reply: Reply<'_>) {
        if usize::from(ticket.connection.worker) == self.worker {
            self.fill_slot(connections, ticket, reply);
        } else if reply.fence <= self.passed {
            self.outbox.post_reply(ticket, Reply { fence: Fence::NONE, ..reply });
        } else {
            self.ledger.charge(fenced_bytes(ticket, &reply));
            self.fenced.push_back((ticket, keep(reply)));
        }
    }

    /// Takes a reply for one of this worker's connections, unless that has closed.
    #[inline]
    pub fn fill_slot(&mut self, connections: &mut Connections, ticket: Ticket, reply: Reply<'_>) {
        let Some(connection) = find(connections, ticket.connection) else { return };
        if let Some(asked) = connection.slots.asked(ticket.sequence) {
            self.tally.count(asked.kind, &reply);
            if self.shared.live.prefixes.is_enabled() {
                self.shared.live.prefixes.count(
                    connection.slots.key(ticket.sequence),
                    asked.kind,
                    reply.status,
                );
            }
            self.tally.record(self.now.nanos.saturating_sub(asked.at_nanos));
        }
        let estimate = &mut connection.reply_estimate_bytes;
        *estimate = reply.value.len().max(*estimate - *estimate / 16);
        if ticket.sequence == connection.slots.first_sequence() {
            // Only the oldest request can have a claim or be a barrier.
            (connection.claim_in_use, connection.barrier) = (false, false);
        }
        connection.slots.answer(ticket.sequence, reply, &mut connection.output, &mut self.buffers);
        connection.account(&mut self.ledger);
        self.schedule(connection);
    }

    /// Lets out all that waited for this fence, and returns whether there was any.
    pub fn pass(&mut self, connections: &mut Connections, passed: Fence) -> bool {
        self.passed = passed;
        let waiting = self.gated.len() + self.fenced.len();
        if waiting == 0 {
            return false;
        }
        let mut gated = std::mem::take(&mut self.gated);
        for (_, index) in gated.extract_if(.., |(fence, _)| *fence <= passed) {
            if let Some(connection) = connections.get_mut(index) {
                connection.listed.gated = false;
                self.schedule(connection);
            }
        }
        self.gated = gated;
        while self.fenced.front().is_some_and(|(_, reply)| reply.fence <= passed)
            && let Some((ticket, reply)) = self.fenced.pop_front()
        {
            self.ledger.release(fenced_bytes(ticket, &reply));
            self.outbox.post_reply(ticket, Reply { fence: Fence::NONE, ..reply });
        }
        self.gated.len() + self.fenced.len() < waiting
    }
}

fn fenced_bytes(ticket: Ticket, reply: &Reply<'_>) -> usize {
    size_of::<(Ticket, Reply<'_>)>() + if ticket.claimed { 0 } else { reply.value.len() }
}

impl Worker {
    /// Schedules the connections whose time has come, and returns whether there were any.
    pub(super) fn wake_waiting(&mut self) -> bool {
        let Self { connections, front, .. } = self;
        let ready_before = front.ready.len();
        while let Some(&(deadline, index)) = front.lingering.front() {
            let waiting =
                connections.get_mut(index).filter(|found| found.linger_until_nanos == Some(deadline));
            match waiting {
                Some(_) if deadline > front.now.nanos => break,
                Some(connection) => front.schedule(connection),
                None => {}
            }
            front.lingering.pop_front();
        }
        while front.next_timer_nanos() <= front.now.nanos
            && let Some(Reverse((_, index))) = front.timers.pop()
        {
            if let Some(connection) = connections.get_mut(index) {
                connection.listed.timer = false;
                front.schedule(connection);
            }
        }
        front.serve_claimants(connections);
        front.ready.len() > ready_before
    }
}
