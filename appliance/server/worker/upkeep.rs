//! Closes connections that are idle for too long, or that sit on memory which others need.

use super::front::Front;
use super::{UPKEEP_NANOS, Worker};
use crate::server::connection::{Connection, Stall};
use crate::server::ledger::Purpose;
use crate::server::limits::*;

impl Worker {
    pub(super) fn upkeep(&mut self) {
        let now_nanos = self.front.now.nanos;
        let wanted = [Purpose::Input, Purpose::SmallValue, Purpose::LargeValue].map(|purpose| {
            self.front.ledger.pool.has_refused_since(purpose, now_nanos.saturating_sub(UPKEEP_NANOS))
        });
        let idle_nanos_max =
            self.front.shared.settings.idle_seconds_max.map(|seconds| u64::from(seconds) * 1_000_000_000);
        if idle_nanos_max.is_none() && wanted == [false; 3] && !self.front.ledger.is_short() {
            return;
        }
        let mut stalled = 0;
        for index in 0..self.connections.capacity() {
            let Some(connection) = self.connections.get_mut(index) else { continue };
            let is_idle = idle_nanos_max.is_some_and(|nanos| now_nanos - connection.active_at_nanos > nanos);
            if is_idle && connection.waits_for_client() {
                self.front.tally.counters.idle_kicks += 1;
                self.close(index);
            } else if self.front.is_in_the_way(connection, wanted) {
                stalled += 1;
                self.close(index);
                // Those that queued along with a client that stalled are likely to stall as well.
                if let Some(newest) = self.front.claimants.pop_back() {
                    self.front.claimants.push_front(newest);
                }
            }
        }
        if stalled > 0 {
            self.front.tally.counters.stalled_kicks += stalled;
            tracing::info!("closed {stalled} stalled connections that held buffers while others needed them");
        }
    }
}

impl Front {
    fn is_in_the_way(&self, connection: &mut Connection, wanted: [bool; 3]) -> bool {
        let claims = [connection.claim.as_deref(), connection.input_claim.as_ref()];
        let nanos_max = if claims.into_iter().flatten().any(|claim| wanted[claim.purpose as usize]) {
            STALL_NANOS_MAX
        } else if connection.charged_bytes > 0 && self.ledger.is_short() {
            MILD_STALL_NANOS_MAX
        } else {
            return false;
        };
        let Some(stall) = &mut connection.stall else { return false };
        // The kernel reports room only once much is free, so a slow reader shows only in its backlog.
        let backlog_bytes = connection.stream.backlog_bytes() as u32;
        match stall.backlog_bytes {
            Some(before) if before.abs_diff(backlog_bytes) as usize >= PROGRESS_BYTES_MIN => {
                *stall =
                    Stall { since_nanos: self.now.nanos, moved_bytes: 0, backlog_bytes: Some(backlog_bytes) };
                false
            }
            Some(_) => self.now.nanos - stall.since_nanos > nanos_max,
            None => {
                stall.backlog_bytes = Some(backlog_bytes);
                false
            }
        }
    }
}
