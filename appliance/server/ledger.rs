//! Counts the memory that connections hold, against limits that all workers share.
//!
//! Nearly all work runs on *spare* memory, which is counted in bulk. When that is short, a connection stops
//! running ahead and takes a [`Claim`] for its oldest request alone. A claim for a request or reply never
//! waits for other memory, only for its client or the device, so connections cannot deadlock over memory.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};

/// Workers draw on spare memory in steps, so that they seldom touch the shared count.
const STEP_BYTES: usize = 32 << 10;

/// Each purpose has memory of its own, so that none waits behind another.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    /// A long command line or a TLS record.
    Input,
    SmallValue,
    LargeValue,
}

#[derive(Default)]
#[repr(align(64))]
struct Quota {
    used_bytes: AtomicUsize,
    bytes_max: usize,
    refused_at_nanos: AtomicU64,
}

pub struct Pool {
    spare: Quota,
    claims: [Quota; 3],
}

impl Pool {
    pub fn new(buffer_bytes: usize, large_bytes: usize) -> Arc<Self> {
        let quota = |bytes_max| Quota { bytes_max, ..Quota::default() };
        let eighth = buffer_bytes / 8;
        Arc::new(Self { spare: quota(6 * eighth), claims: [eighth, eighth, large_bytes].map(quota) })
    }

    pub fn used_bytes(&self) -> usize {
        self.claims.iter().chain([&self.spare]).map(|quota| quota.used_bytes.load(Relaxed)).sum()
    }

    /// Takes the bytes if they are free. A need beyond the purpose's whole memory takes all of that.
    pub fn claim(self: &Arc<Self>, purpose: Purpose, bytes: usize, now_nanos: u64) -> Option<Claim> {
        let quota = &self.claims[purpose as usize];
        let bytes = bytes.min(quota.bytes_max);
        let take = |used| Some(used + bytes).filter(|&used| used <= quota.bytes_max);
        if quota.used_bytes.fetch_update(Relaxed, Relaxed, take).is_err() {
            quota.refused_at_nanos.store(now_nanos, Relaxed);
            return None;
        }
        Some(Claim { pool: self.clone(), purpose, bytes })
    }

    pub fn has_refused_since(&self, purpose: Purpose, nanos: u64) -> bool {
        self.claims[purpose as usize].refused_at_nanos.load(Relaxed) > nanos
    }
}

/// Memory set aside until this is dropped.
pub struct Claim {
    pool: Arc<Pool>,
    pub purpose: Purpose,
    pub bytes: usize,
}

impl Drop for Claim {
    fn drop(&mut self) {
        self.pool.claims[self.purpose as usize].used_bytes.fetch_sub(self.bytes, Relaxed);
    }
}

/// An account of spare memory. Bytes that one account charges, another may release.
pub struct Ledger {
    pub pool: Arc<Pool>,
    /// Drawn from the pool and not in use.
    credit_bytes: usize,
}

impl Ledger {
    pub fn new(pool: Arc<Pool>) -> Self {
        Self { pool, credit_bytes: 0 }
    }

    #[inline]
    pub fn spare_bytes(&self) -> usize {
        let spare = &self.pool.spare;
        (spare.bytes_max + self.credit_bytes).saturating_sub(spare.used_bytes.load(Relaxed))
    }

    pub fn is_plentiful(&self) -> bool {
        self.spare_bytes() > self.pool.spare.bytes_max / 2
    }

    /// Whether most of the spare memory is taken.
    pub fn is_short(&self) -> bool {
        self.spare_bytes() < self.pool.spare.bytes_max / 4
    }

    /// Counts memory that is already in use.
    #[inline]
    pub fn charge(&mut self, bytes: usize) {
        if bytes > self.credit_bytes {
            let drawn = bytes - self.credit_bytes + STEP_BYTES;
            self.pool.spare.used_bytes.fetch_add(drawn, Relaxed);
            self.credit_bytes += drawn;
        }
        self.credit_bytes -= bytes;
    }

    #[inline]
    pub fn release(&mut self, bytes: usize) {
        self.credit_bytes += bytes;
        if self.credit_bytes > 2 * STEP_BYTES {
            self.pool.spare.used_bytes.fetch_sub(self.credit_bytes - STEP_BYTES, Relaxed);
            self.credit_bytes = STEP_BYTES;
        }
    }

    /// Gives the credit back, so that the pool's count is exact.
    pub fn return_credit(&mut self) {
        self.pool.spare.used_bytes.fetch_sub(std::mem::take(&mut self.credit_bytes), Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_claim_waits_only_for_claims_of_its_own_purpose() {
        let pool = Pool::new(4 << 20, 64 << 20);
        Ledger::new(pool.clone()).charge(8 << 20);
        let large = pool.claim(Purpose::LargeValue, 64 << 20, 1).unwrap();
        assert!(pool.claim(Purpose::LargeValue, 1 << 20, 5).is_none());
        assert!(pool.claim(Purpose::SmallValue, 4096, 6).is_some());
        assert!(pool.has_refused_since(Purpose::LargeValue, 4));
        assert!(!pool.has_refused_since(Purpose::SmallValue, 4));
        drop(large);
        assert!(pool.claim(Purpose::LargeValue, 1 << 20, 7).is_some());
    }

    #[test]
    fn one_account_releases_what_another_charged() {
        let pool = Pool::new(4 << 20, 1 << 20);
        let (mut first, mut second) = (Ledger::new(pool.clone()), Ledger::new(pool.clone()));
        for bytes in [100, 70_000, 1 << 20] {
            first.charge(bytes);
            second.release(bytes);
        }
        first.return_credit();
        second.return_credit();
        assert_eq!(pool.used_bytes(), 0);
    }
}
