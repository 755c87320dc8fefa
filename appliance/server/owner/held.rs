//! Tasks that wait for memory for their value.
//!
//! Later tasks from the same connection queue behind such a task, because one of them may name the same key.
//! The connection's worker finds the memory and sends word to resume.

use std::collections::VecDeque;
use std::sync::Arc;

use rustc_hash::FxHashMap;

use super::{Deliver, Mode, Owner, Ran};
use crate::cache::Now;
use crate::server::ledger::Claim;
use crate::server::message::{ConnectionId, Task, Ticket};

type Queue = VecDeque<(Task<'static>, Mode)>;

/// A read that waited for the origin has had its place in the order, so it waits alone, by its sequence.
#[derive(Default)]
pub struct Held(FxHashMap<(ConnectionId, Option<u32>), Queue>);

impl Held {
    #[inline]
    pub fn blocks(&self, connection: ConnectionId) -> bool {
        !self.0.is_empty() && self.0.contains_key(&(connection, None))
    }

    fn remove(&mut self, ticket: Ticket) -> Queue {
        let alone = self.0.remove(&(ticket.connection, Some(ticket.sequence)));
        alone.or_else(|| self.0.remove(&(ticket.connection, None))).unwrap_or_default()
    }
}

impl Owner {
    #[cold]
    pub(super) fn hold_first(&mut self, mut task: Task<'_>, mode: Mode, bytes: usize) -> Ran {
        // The value has outgrown any claim, which must not be held while a larger one is awaited.
        (task.ticket.claimed, task.claim) = (false, None);
        self.newly_blocked.push((task.ticket, bytes));
        self.hold_behind(task, mode)
    }

    #[cold]
    pub(super) fn hold_behind(&mut self, task: Task<'_>, mode: Mode) -> Ran {
        let (ticket, cost_bytes) = (task.ticket, task.cost_bytes());
        let alone = matches!(mode, Mode::AfterFill { .. }).then_some(ticket.sequence);
        self.ledger.charge(cost_bytes);
        self.held.0.entry((ticket.connection, alone)).or_default().push_back((task.into_owned(), mode));
        Ran::Deferred { cost_bytes }
    }

    /// Runs a blocked task with the room that was found for it, and then those behind it.
    pub fn resume(
        &mut self,
        ticket: Ticket,
        room_bytes: usize,
        claim: Option<Arc<Claim>>,
        now: Now,
        deliver: &mut Deliver<'_>,
    ) {
        let mut granted = Some((room_bytes, claim));
        for (mut task, mode) in self.held.remove(ticket) {
            self.ledger.release(task.cost_bytes());
            let room_bytes = match granted.take() {
                Some((room_bytes, claim)) => {
                    (task.ticket.claimed, task.claim) = (claim.is_some(), claim);
                    room_bytes
                }
                None if self.held.blocks(ticket.connection) => {
                    self.hold_behind(task, mode);
                    continue;
                }
                None => self.room_bytes(),
            };
            let ticket = task.ticket;
            self.execute(task, mode, room_bytes, now, |reply| deliver(ticket, reply));
        }
    }

    /// Drops a closed connection's blocked task and those behind it. None of them was acknowledged.
    pub fn abandon(&mut self, ticket: Ticket) {
        for (task, _) in self.held.remove(ticket) {
            self.ledger.release(task.cost_bytes());
        }
    }
}
