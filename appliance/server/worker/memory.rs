//! Finds memory for a connection's next step, or puts the connection where it will get another try.

use std::cmp::Reverse;
use std::sync::Arc;

use super::Connections;
use super::front::Front;
use crate::protocol::LINE_BYTES_MAX;
use crate::server::connection::{Blocked, Connection, TLS_READ_BYTES};
use crate::server::ledger::Purpose;
use crate::server::limits::*;
use crate::server::mail::Letter;
use crate::server::message::Ticket;

impl Front {
    /// Gives the connection a claim for its oldest request. After `false` it has another turn coming.
    pub fn claim(&mut self, connection: &mut Connection, bytes: usize) -> bool {
        // Whatever sends the output gives the next turn.
        if !connection.output.is_empty() || connection.wanted_bytes.is_some() {
            return false;
        }
        let claim = if let Some(granted) = connection.granted.take() {
            Some(granted)
        } else if connection.stream.backlog_bytes() > 0 {
            // A client that does not read is given nothing more to hold. One that has reset never will.
            connection.backlogged = true;
            connection.broken |= connection.stream.is_severed();
            None
        } else if bytes <= SMALL_BYTES_MAX {
            self.ledger.pool.claim(Purpose::SmallValue, bytes, self.now.nanos)
        } else {
            self.tally.counters.buffer_waits += 1;
            connection.wanted_bytes = Some(bytes);
            self.claimants.push_back(connection.id.index as usize);
            return false;
        };
        let Some(claim) = claim else {
            self.retry_later(connection);
            return false;
        };
        (connection.claim, connection.claim_in_use, connection.retries) = (Some(Arc::new(claim)), true, 0);
        true
    }

    /// Hands out memory for large values, first come first served.
    pub fn serve_claimants(&mut self, connections: &mut Connections) {
        while let Some(&index) = self.claimants.front() {
            if let Some(connection) = connections.get_mut(index)
                && let Some(bytes) = connection.wanted_bytes
            {
                connection.granted = self.ledger.pool.claim(Purpose::LargeValue, bytes, self.now.nanos);
                if connection.granted.is_none() {
                    // Spare memory may have come free meanwhile.
                    if self.ledger.spare_bytes() >= bytes {
                        connection.wanted_bytes = None;
                        self.claimants.pop_front();
                        self.schedule(connection);
                    }
                    return;
                }
                connection.wanted_bytes = None;
                self.schedule(connection);
            }
            self.claimants.pop_front();
        }
    }

    /// Schedules another turn after 1 to 128 ms, the longer the more often it has waited.
    pub fn retry_later(&mut self, connection: &mut Connection) {
        if !std::mem::replace(&mut connection.listed.timer, true) {
            self.tally.counters.buffer_waits += u64::from(connection.retries == 0);
            let nanos = self.now.nanos + (1_000_000 << connection.retries);
            self.timers.push(Reverse((nanos, connection.id.index as usize)));
            connection.retries = (connection.retries + 1).min(7);
        }
    }

    /// Resumes the blocked requests for which there is memory.
    #[cold]
    pub fn resume_blocked(&mut self, connection: &mut Connection) {
        let mut blocked = std::mem::take(&mut connection.blocked);
        blocked.retain(|&Blocked { sequence, owner, bytes }| {
            let is_oldest = sequence == connection.slots.first_sequence();
            // A claim that was sized for an earlier version of the value is of no more use.
            if is_oldest && std::mem::take(&mut connection.claim_in_use) {
                connection.claim = None;
            }
            let may_take_spare = connection.granted.is_none()
                && self.ledger.spare_bytes() >= bytes
                && (self.ledger.is_plentiful() || connection.stream.backlog_bytes() == 0);
            let (claim, charged_bytes) = if may_take_spare {
                connection.wanted_bytes = connection.wanted_bytes.filter(|_| !is_oldest);
                (None, bytes)
            } else if is_oldest && self.claim(connection, bytes) {
                connection.stream.allow_backlog(bytes + SMALL_BYTES_MAX);
                (connection.claim.clone(), 0)
            } else {
                return true;
            };
            let ticket = Ticket { connection: connection.id, sequence, claimed: claim.is_some() };
            self.outbox.post(owner, Letter::Resume { ticket, room_bytes: bytes, claim }, charged_bytes);
            false
        });
        connection.blocked = blocked;
    }

    /// How much the connection may read now on top of the input that it holds. After zero it has another turn
    /// coming.
    #[inline]
    pub fn read_limit(&mut self, connection: &mut Connection) -> usize {
        // All of it may be left over when the client stops reading, so each takes a share of what is free.
        let share_bytes = (self.ledger.spare_bytes() / 16).min(READ_BYTES_MAX);
        let (held_bytes, is_tls) = (connection.input.unread().len(), connection.stream.is_tls());
        if share_bytes >= LINE_BYTES_MAX {
            return share_bytes;
        }
        if held_bytes < ALLOWANCE_BYTES && !is_tls {
            return ALLOWANCE_BYTES - held_bytes;
        }
        if connection.input_claim.is_none() {
            let bytes = LINE_BYTES_MAX + if is_tls { TLS_READ_BYTES } else { 0 };
            connection.input_claim = self.ledger.pool.claim(Purpose::Input, bytes, self.now.nanos);
        }
        if connection.input_claim.is_none() {
            self.retry_later(connection);
            return 0;
        }
        connection.retries = 0;
        LINE_BYTES_MAX.saturating_sub(held_bytes).max(1)
    }
}
