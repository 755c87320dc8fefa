//! A region whose bytes a reply can borrow past the shard's lock, so that they go to the socket without a copy.
//!
//! A loan never holds the region up for long, and never sees a change. Before any of its bytes are written or given
//! back to the kernel, it is *recalled*: its holder gets a copy of them in their place. That waits only for a holder
//! that is looking at them, which takes one write call.

use std::collections::BTreeMap;
use std::io;
use std::ops::{Deref, Range};
use std::ptr::NonNull;
use std::sync::Arc;

use parking_lot::{MappedRwLockReadGuard, RwLock, RwLockReadGuard};

use super::region::Region;

const LOANS_BEFORE_PRUNING_MIN: usize = 8;

enum Place {
    Region(NonNull<[u8]>),
    Copy(Box<[u8]>),
}

// SAFETY: the pointer stands for a shared slice of bytes, which any thread may read.
unsafe impl Send for Place {}
// SAFETY: as above.
unsafe impl Sync for Place {}

impl Place {
    fn bytes(&self) -> &[u8] {
        match self {
            // SAFETY: the region keeps these bytes mapped and unchanged until it has replaced this value.
            Self::Region(bytes) => unsafe { bytes.as_ref() },
            Self::Copy(bytes) => bytes,
        }
    }
}

/// Bytes as they were when they were lent.
pub struct Loan {
    place: Arc<RwLock<Place>>,
    len: usize,
}

impl Loan {
    pub fn len(&self) -> usize {
        self.len
    }

    /// A recall waits for the guard. So while you hold it, use no shard, and look at loans only with `try_bytes`.
    pub fn bytes(&self) -> MappedRwLockReadGuard<'_, [u8]> {
        RwLockReadGuard::map(self.place.read(), Place::bytes)
    }

    /// `None` while a recall is under way.
    pub fn try_bytes(&self) -> Option<MappedRwLockReadGuard<'_, [u8]>> {
        Some(RwLockReadGuard::map(self.place.try_read()?, Place::bytes))
    }
}

/// The region's side of all loans of one range.
struct Lent {
    start: usize,
    place: Arc<RwLock<Place>>,
}

impl Lent {
    fn is_out(&mut self) -> bool {
        Arc::get_mut(&mut self.place).is_none()
    }

    fn recall(mut self) {
        if self.is_out() {
            let copy = self.place.read().bytes().into();
            *self.place.write() = Place::Copy(copy);
        }
    }
}

pub struct LendingRegion {
    region: Region,
    /// By the ends of their ranges, which do not overlap. Some may have come back.
    lent: BTreeMap<usize, Lent>,
    prune_at_len: usize,
}

impl LendingRegion {
    pub fn new(region: Region) -> Self {
        Self { region, lent: BTreeMap::new(), prune_at_len: LOANS_BEFORE_PRUNING_MIN }
    }

    pub fn lend(&mut self, range: Range<usize>) -> Loan {
        if range.is_empty() {
            return Loan { place: Arc::new(RwLock::new(Place::Copy(Box::default()))), len: 0 };
        }
        if self.lent.len() >= self.prune_at_len {
            self.prune();
        }
        if self.lent.get(&range.end).is_none_or(|lent| lent.start != range.start) {
            self.recall(range.clone());
        }
        let lent = self.lent.entry(range.end).or_insert_with(|| {
            let place = Place::Region(NonNull::from(&self.region[range.clone()]));
            Lent { start: range.start, place: Arc::new(RwLock::new(place)) }
        });
        Loan { place: Arc::clone(&lent.place), len: range.len() }
    }

    /// Forgets the loans that have come back. Writes are quickest while none is known.
    pub fn prune(&mut self) {
        self.lent.retain(|_, lent| lent.is_out());
        self.prune_at_len = (2 * self.lent.len()).max(LOANS_BEFORE_PRUNING_MIN);
    }

    #[inline]
    fn recall(&mut self, range: Range<usize>) {
        if !self.lent.is_empty() {
            self.recall_overlapping(range);
        }
    }

    #[inline(never)]
    fn recall_overlapping(&mut self, range: Range<usize>) {
        while let Some((&end, lent)) = self.lent.range(range.start + 1..).next()
            && lent.start < range.end
        {
            self.lent.remove(&end).into_iter().for_each(Lent::recall);
        }
    }

    #[inline]
    pub fn bytes_mut(&mut self, range: Range<usize>) -> &mut [u8] {
        self.recall(range.clone());
        self.region.range_mut(range)
    }

    pub fn copy_range(&mut self, from: Range<usize>, to: usize) {
        self.recall(to..to + from.len());
        self.region.copy_range(from, to);
    }

    pub fn resize(&mut self, bytes: usize, used_bytes_max: usize) -> io::Result<()> {
        if bytes > self.region.len() {
            self.recall(0..usize::MAX);
        }
        self.region.resize(bytes, used_bytes_max)
    }

    pub fn release_from(&mut self, offset: usize) {
        self.recall(offset..usize::MAX);
        self.region.release_from(offset);
    }

    pub fn expect_use(&mut self, bytes: usize) {
        self.region.expect_use(bytes);
    }
}

impl Deref for LendingRegion {
    type Target = Region;

    #[inline]
    fn deref(&self) -> &Region {
        &self.region
    }
}

impl Drop for LendingRegion {
    fn drop(&mut self) {
        self.recall(0..usize::MAX);
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc::sync_channel;

    use super::*;

    const BYTES: usize = 64 << 10;

    fn region() -> LendingRegion {
        LendingRegion::new(Region::new(BYTES, BYTES).unwrap())
    }

    #[test]
    fn a_loan_keeps_its_bytes_whatever_becomes_of_the_region() {
        for seed in 0..50 {
            let (mut random, mut region, mut loans) = (fastrand::Rng::with_seed(seed), region(), Vec::new());
            for _ in 0..300 {
                // Few distinct places, so that ranges often meet or are the same.
                let (start, len) = (1000 * random.usize(..56), 1000 * random.usize(..4) + random.usize(..2));
                match random.u8(..40) {
                    0 => region.release_from(start),
                    1 => region.resize(region.len() + (4 << 20), BYTES).unwrap(),
                    2..6 => region.copy_range(start..start + len, random.usize(..56_000)),
                    6..16 => random.fill(region.bytes_mut(start..start + len)),
                    16..24 if !loans.is_empty() => _ = loans.swap_remove(random.usize(..loans.len())),
                    _ => loans.push((region.lend(start..start + len), region[start..start + len].to_vec())),
                }
                assert!(loans.iter().all(|(loan, bytes)| *loan.bytes() == **bytes), "seed {seed}");
            }
            drop(region);
            assert!(loans.iter().all(|(loan, bytes)| *loan.bytes() == **bytes), "seed {seed}");
        }
    }

    #[test]
    fn bytes_are_copied_only_when_they_change_and_once_for_all_holders() {
        let mut region = region();
        let loans = [(); 2].map(|()| region.lend(100..200));
        let places = || loans.each_ref().map(|loan| loan.bytes().as_ptr());
        region.bytes_mut(0..100).fill(1);
        region.bytes_mut(200..300).fill(1);
        assert_eq!(places(), [region[100..].as_ptr(); 2]);
        region.bytes_mut(199..200).fill(1);
        assert!(places()[0] == places()[1] && places()[0] != region[100..].as_ptr());
    }

    #[test]
    fn loans_that_have_come_back_are_forgotten() {
        let mut region = region();
        (0..1000).for_each(|at| _ = region.lend(at..at + 1));
        assert!(region.lent.len() <= LOANS_BEFORE_PRUNING_MIN);
    }

    #[test]
    fn another_thread_never_sees_a_write() {
        let (mut region, (sender, receiver)) = (region(), sync_channel::<(Loan, u8)>(2));
        let reader = std::thread::spawn(move || {
            let is_intact = |(loan, byte): &(Loan, u8)| {
                let views = [Some(loan.bytes()), loan.try_bytes()];
                views.iter().flatten().all(|view| **view == [*byte; BYTES])
            };
            receiver.iter().filter(is_intact).count()
        });
        for byte in (0..=255).cycle().take(3000) {
            region.bytes_mut(0..BYTES).fill(byte);
            sender.send((region.lend(0..BYTES), byte)).unwrap();
        }
        drop(sender);
        assert_eq!(reader.join().unwrap(), 3000);
    }
}
