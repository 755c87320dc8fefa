//! A large range of zeroed memory that costs nothing until it is touched.

use std::io;
use std::ops::{Deref, DerefMut, Range};

use memmap2::{Advice, MmapOptions, MmapRaw, RemapOptions, UncheckedAdvice};

use crate::device::HUGE_PAGE_BYTES;

const PAGE_BYTES: usize = 4096;
/// The kernel takes a few tenths of a millisecond to free this much in small pages.
pub const RELEASE_STEP_BYTES: usize = HUGE_PAGE_BYTES;

/// Below this, rounding up to a huge page would waste too large a part.
pub const HUGE_REGION_BYTES_MIN: usize = 12 * HUGE_PAGE_BYTES;

/// Advice always covers the whole mapping, because the kernel cannot enlarge one whose parts differ.
pub struct Region {
    map: MmapRaw,
    /// It uses huge pages once it holds more than one, so that a region that stays small wastes nothing.
    huge: bool,
    is_advised_huge: bool,
}

impl Region {
    /// Reserves `bytes`, of which up to `used_bytes_max` may come into use.
    pub fn new(bytes: usize, used_bytes_max: usize) -> io::Result<Self> {
        let map = MmapOptions::new().len(bytes.max(1)).no_reserve_swap().map_anon()?.into();
        let mut region = Self { map, huge: false, is_advised_huge: false };
        region.resize(bytes, used_bytes_max)?;
        Ok(region)
    }

    /// Takes the arguments of `new` again, and keeps the contents without copying them. The reservation never
    /// shrinks. Follow with `expect_use`.
    pub fn resize(&mut self, bytes: usize, used_bytes_max: usize) -> io::Result<()> {
        if bytes > self.map.len() {
            // The kernel aligns a mapping of whole huge pages, so those that it has need not be split.
            let bytes = if self.is_advised_huge { bytes.next_multiple_of(HUGE_PAGE_BYTES) } else { bytes };
            // SAFETY: the mapping is anonymous, so all of the new length is valid, and `&mut self` rules out
            // references to the old address.
            unsafe { self.map.remap(bytes, RemapOptions::new().may_move(true)) }?;
        }
        // Advice is only for speed, and kernels without huge pages refuse it.
        self.huge = self.map.advise(Advice::NoHugePage).is_ok() && used_bytes_max >= HUGE_REGION_BYTES_MIN;
        self.is_advised_huge = false;
        Ok(())
    }

    /// Says that the first `bytes` are about to be used, and no more.
    pub fn expect_use(&mut self, bytes: usize) {
        let is_huge = self.huge && bytes > HUGE_PAGE_BYTES;
        if std::mem::replace(&mut self.is_advised_huge, is_huge) != is_huge {
            _ = self.map.advise(if is_huge { Advice::HugePage } else { Advice::NoHugePage });
        }
    }

    /// The most memory that using the first `bytes` can take.
    pub fn footprint(&self, bytes: usize) -> usize {
        let start = self.map.as_ptr().addr();
        let page = if self.huge && bytes > HUGE_PAGE_BYTES { HUGE_PAGE_BYTES } else { PAGE_BYTES };
        (start + bytes).next_multiple_of(page) - start
    }

    /// Another like this one, that has not been touched.
    pub fn blank(&self) -> io::Result<Self> {
        Ok(Self { huge: self.huge, ..Self::new(self.map.len(), 0)? })
    }

    /// Gives back the memory from the first page boundary at or after `offset`. It reads as zero again.
    pub fn release_from(&mut self, offset: usize) {
        self.release(offset, self.map.len());
    }

    /// The same, but for no more than a step's worth below `end`. Returns the next `end`, if there is more to do.
    pub fn release_some(&mut self, offset: usize, end: usize) -> Option<usize> {
        let start = (end.saturating_sub(1) / RELEASE_STEP_BYTES * RELEASE_STEP_BYTES).max(offset);
        self.release(start, end.next_multiple_of(PAGE_BYTES).min(self.map.len()));
        (start > offset).then_some(start)
    }

    fn release(&mut self, offset: usize, end: usize) {
        let start = offset.next_multiple_of(PAGE_BYTES);
        let Some(len) = end.checked_sub(start).filter(|&len| len > 0) else { return };
        // SAFETY: the range is in the mapping, and `&mut self` rules out references to the bytes that change.
        let is_released = unsafe {
            self.map.unchecked_advise_range(UncheckedAdvice::DontNeed, start, len).is_ok()
                // Locked memory, under -k, takes only this advice, which Linux has had since 5.18.
                || libc::madvise(self.map.as_mut_ptr().add(start).cast(), len, libc::MADV_DONTNEED_LOCKED) == 0
        };
        if !is_released {
            // A page that was never written costs nothing as long as it is only read.
            let pages = self.range_mut(start..end).chunks_mut(PAGE_BYTES);
            pages.filter(|page| page.iter().any(|&byte| byte != 0)).for_each(|page| page.fill(0));
        }
    }

    /// Unlike `DerefMut`, it makes no claim on the other bytes, so pointers to those stay valid.
    #[inline]
    pub fn range_mut(&mut self, range: Range<usize>) -> &mut [u8] {
        let len = self[range.clone()].len();
        // SAFETY: the indexing has checked that the range is in the mapping, which `&mut self` borrows.
        unsafe { std::slice::from_raw_parts_mut(self.map.as_mut_ptr().add(range.start), len) }
    }

    /// It makes no claim on the bytes that it does not write.
    pub fn copy_range(&mut self, from: Range<usize>, to: usize) {
        let (len, start) = (self[to..][..self[from.clone()].len()].len(), self.map.as_mut_ptr());
        // SAFETY: the indexing has checked that both ranges are in the mapping, which `&mut self` borrows.
        unsafe { std::ptr::copy(start.add(from.start), start.add(to), len) }
    }

    /// Starts loading the cache line at `offset`.
    #[inline]
    pub fn prefetch(&self, offset: usize) {
        prefetch(self, offset);
    }
}

/// Starts loading the cache line at `offset`, which may lie past the end.
#[inline]
pub fn prefetch(bytes: &[u8], offset: usize) {
    prefetch_address(bytes.as_ptr().addr().wrapping_add(offset));
}

/// Starts loading a cache line, which need not be mapped.
#[inline]
pub fn prefetch_address(address: usize) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch is a hint, which cannot fault at any address.
    unsafe {
        use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
        _mm_prefetch::<_MM_HINT_T0>(std::ptr::without_provenance(address));
    }
    #[cfg(target_arch = "aarch64")]
    // SAFETY: as above.
    unsafe {
        std::arch::asm!("prfm pldl1keep, [{}]", in(reg) address, options(nostack, readonly, preserves_flags));
    }
    #[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
    let _ = address;
}

impl Deref for Region {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        // SAFETY: the mapping is private and readable, and only `&mut self` can change it.
        unsafe { std::slice::from_raw_parts(self.map.as_ptr(), self.map.len()) }
    }
}

impl DerefMut for Region {
    #[inline]
    fn deref_mut(&mut self) -> &mut [u8] {
        self.range_mut(0..self.map.len())
    }
}
