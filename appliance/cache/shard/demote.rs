//! Records leaving the memory tier, and the sweep that gives long-lived ones a flash copy.

use super::Shard;
use super::remove::Reason;
use crate::cache::entry::{Address, Entry};
use crate::cache::tier::{Cell, Ring};
use crate::cache::{MemoryPlan, Now};
use crate::policy::Worth;

/// A poll's work, in bytes of records. Each record counts at least `RECORD_COST_MIN`.
pub const STEP_BYTES: usize = 128 << 10;
pub const RECORD_COST_MIN: usize = 1024;

impl Shard {
    /// Pushes records out until the ring can take one more. It gives up if flash cannot take the next, or after
    /// a segment's worth, and `demote_some` goes on from there.
    pub(super) fn make_tier_room(&mut self, ring: Ring, span: usize, now: Now) -> bool {
        let mut bytes = 0;
        while !self.tier.fits(ring, span) {
            let Some(address) = self.tier.next_to_leave() else { continue };
            bytes += self.tier.cell(address).room();
            if bytes > MemoryPlan::segment_bytes(&self.geometry) || !self.demote(address, now) {
                return false;
            }
        }
        true
    }

    /// Keeps a segment spare, and moves the sweep on.
    pub(super) fn demote_some(&mut self, now: Now) -> bool {
        let mut cost = 0;
        while cost < STEP_BYTES && (self.tier.is_short() || self.index_needs_the_tier()) {
            let address = self.tier.next_to_leave();
            let room = address.map_or(0, |address| self.tier.cell(address).room());
            if address.is_some_and(|address| !self.demote(address, now)) {
                break;
            }
            cost += room.max(RECORD_COST_MIN);
        }
        while cost < STEP_BYTES && self.tier.is_sweeping() {
            let Some(address) = self.tier.sweep_record() else { return true };
            let Some(bytes) = self.sweep(address, now) else { break };
            self.tier.sweep_on();
            cost += bytes.max(RECORD_COST_MIN / 8);
        }
        cost > 0
    }

    /// Renews, writes or evicts the record at a ring's tail. Returns false if flash cannot take it yet.
    fn demote(&mut self, address: Address, now: Now) -> bool {
        let (cell, record) = (self.tier.cell(address), self.tier.record(address));
        let (tag, size, expired) =
            (cell.tag(), record.total_bytes() + record.key().len(), record.is_expired(now.unix));
        let Some((slot, entry)) = self.index.find(tag) else {
            self.tier.kill(address);
            return true;
        };
        let entry = self.settle_hits(tag, entry);
        self.index.set(slot, entry);
        let on_probation = cell.has(Cell::ON_PROBATION);
        if cell.has(Cell::REFERENCED)
            && !on_probation
            && !expired
            && let Some(renewed) = self.tier.renew(address, self.hollow)
        {
            self.index.set(slot, entry.in_memory(renewed));
            return true;
        }
        let hits = entry.hits().max(cell.has(Cell::PROVEN).into());
        let is_judged = self.pools[cell.pool()].admission.is_some() && !entry.has(Entry::AWAITED);
        let verdict = match cell.copy() {
            Some(copy) => Ok(copy),
            None if expired => Err(Reason::Expired),
            None if self.failure.is_some() => Err(Reason::DeviceError),
            None if on_probation && hits == 0 && is_judged && self.is_crowded(cell.pool()) => {
                Err(Reason::Probation)
            }
            None if !self.can_afford(Worth { hits, bytes: size }) => Err(Reason::WriteBudget),
            None => match self.admit_from_tier(address, entry) {
                Some(copy) => Ok(copy),
                None => return false,
            },
        };
        match verdict {
            Ok(copy) => {
                self.tier.kill(address);
                self.index.set(slot, entry.in_block(copy));
            }
            Err(reason) => {
                let head = self.head_of(tag, cell.has(Cell::LATER_PIECE));
                if reason != Reason::Expired {
                    self.report_eviction(tag, entry);
                }
                if let Some(admission) = self.pools[cell.pool()].admission.as_mut().filter(|_| on_probation) {
                    admission.turned_away(head.bits(), size);
                }
                self.evict(head, reason);
            }
        }
        true
    }

    /// Gives a record a flash copy if it has gone a whole sweep without a write, or the shard is stopping.
    /// Returns the bytes copied, or `None` if flash cannot take them yet.
    fn sweep(&mut self, address: Address, now: Now) -> Option<usize> {
        let cell = self.tier.cell(address);
        if cell.copy().is_some() || self.failure.is_some() || self.tier.record(address).is_expired(now.unix) {
            return Some(0);
        }
        let Some(entry) = self.index.get(cell.tag()) else { return Some(0) };
        if self.stopping.is_none() {
            let hits = self.hits(entry).max(cell.has(Cell::PROVEN).into());
            let is_unproven = cell.has(Cell::ON_PROBATION) && hits == 0;
            if cell.has(Cell::FRESH) || is_unproven || !self.can_afford(Worth { hits, bytes: cell.room() }) {
                self.tier.set_cell(address, cell.with(Cell::FRESH, false));
                return Some(0);
            }
        }
        let copy = self.admit_from_tier(address, entry)?;
        self.tier.set_cell(address, cell.with_copy(Some(copy)));
        Some(cell.room())
    }
}
