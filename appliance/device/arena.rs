//! Ordinary memory in huge pages, cut into buffers.
//!
//! A buffer in small pages is scattered over physical memory, so the kernel describes it to the drive page by page.
//! On a virtual disk each page then takes a place in the queue. A buffer within a huge page is one segment.

use std::ops::Range;
use std::ptr::NonNull;
use std::sync::Arc;

use memmap2::{Advice, MmapOptions, MmapRaw, UncheckedAdvice};
use parking_lot::Mutex;
use range_alloc::RangeAllocator;

use super::buffer::{ALIGNMENT, Buffer, HUGE_PAGE_BYTES};

/// It costs memory only as it is used, from its start. Once it is dropped, only its buffers do.
pub struct Arena(Arc<Mapping>);

/// What an arena shares with its buffers.
pub(super) struct Mapping {
    map: MmapRaw,
    /// Offsets into the mapping, until the arena is dropped.
    offsets: Mutex<Option<RangeAllocator<usize>>>,
}

fn whole_pages(len: usize) -> usize {
    len.max(1).next_multiple_of(ALIGNMENT)
}

fn kernel_page_bytes() -> usize {
    // SAFETY: sysconf takes a plain integer, and every system knows its page size.
    unsafe { libc::sysconf(libc::_SC_PAGESIZE) as usize }
}

impl Arena {
    /// It never takes more memory than `bytes`, so what is left after the last whole huge page is in small ones.
    pub(super) fn new(bytes: usize) -> Option<Self> {
        let len = Some(bytes - bytes % ALIGNMENT).filter(|&len| len > 0)?;
        let map: MmapRaw = MmapOptions::new().len(len.checked_add(HUGE_PAGE_BYTES)?).map_anon().ok()?.into();
        let start = map.as_ptr().addr().next_multiple_of(HUGE_PAGE_BYTES) - map.as_ptr().addr();
        // Advice is only for speed, and kernels without huge pages refuse it.
        _ = map.advise(Advice::NoHugePage);
        _ = map.advise_range(Advice::HugePage, start, len - len % HUGE_PAGE_BYTES);
        let offsets = Mutex::new(Some(RangeAllocator::new(start..start + len)));
        Some(Self(Arc::new(Mapping { map, offsets })))
    }

    /// `None` if no gap is long enough. The buffer holds whatever an earlier one left there.
    pub fn cut(&self, len: usize) -> Option<Buffer> {
        let range = self.0.offsets.lock().as_mut()?.allocate_range(whole_pages(len)).ok()?;
        let start = NonNull::new(self.0.map.as_mut_ptr().wrapping_add(range.start))?;
        // SAFETY: the range is whole pages of the mapping, and is given out again only after `take_back`.
        Some(unsafe { Buffer::in_arena(start, len, Arc::clone(&self.0)) })
    }

    pub fn holds(&self, buffer: &Buffer) -> bool {
        self.0.offset(buffer.as_ptr()) < self.0.map.len()
    }
}

/// A drive that hangs may keep one buffer for ever, which must not keep the rest in memory.
impl Drop for Arena {
    fn drop(&mut self) {
        let Some(offsets) = self.0.offsets.lock().take() else { return };
        // Or the kernel would fill the gaps again.
        _ = self.0.map.advise(Advice::NoHugePage);
        let mut gap_start = offsets.initial_range().start;
        let end = offsets.initial_range().end;
        for taken in offsets.allocated_ranges().chain(std::iter::once(end..end)) {
            // SAFETY: no buffer lies in a gap, and no more are cut.
            unsafe { self.0.release(gap_start..taken.start) };
            gap_start = taken.end;
        }
    }
}

impl Mapping {
    fn offset(&self, address: *const u8) -> usize {
        address.addr().wrapping_sub(self.map.as_ptr().addr())
    }

    /// # Safety
    /// These must be the start and length of one of its buffers, which is being dropped.
    pub(super) unsafe fn take_back(&self, start: NonNull<u8>, len: usize) {
        let offset = self.offset(start.as_ptr());
        let range = offset..offset + whole_pages(len);
        match &mut *self.offsets.lock() {
            Some(offsets) => offsets.free_range(range),
            // SAFETY: the caller's promise.
            None => unsafe { self.release(range) },
        }
    }

    /// Gives the pages back to the kernel, unless memory is locked.
    ///
    /// # Safety
    /// The range must be in the mapping, and no buffer may use it.
    unsafe fn release(&self, range: Range<usize>) {
        let page_bytes = kernel_page_bytes();
        let (start, end) = (range.start.next_multiple_of(page_bytes), range.end - range.end % page_bytes);
        if start < end {
            // SAFETY: the caller's promise. Only pages that lie wholly in the range are named.
            _ = unsafe { self.map.unchecked_advise_range(UncheckedAdvice::DontNeed, start, end - start) };
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn buffers_start_on_a_huge_page_share_no_byte_and_outlive_their_arena() {
        let arena = Arena::new(HUGE_PAGE_BYTES + 3 * ALIGNMENT + 1).unwrap();
        let mut buffers = [1, HUGE_PAGE_BYTES, ALIGNMENT + 1].map(|len| arena.cut(len).unwrap());
        assert!(arena.cut(1).is_none());
        assert_eq!(buffers[0].as_ptr().addr() % HUGE_PAGE_BYTES, 0);
        assert!(buffers.iter().all(|it| arena.holds(it) && it.as_ptr().addr() % ALIGNMENT == 0));
        assert!(!arena.holds(&Buffer::heap(1).unwrap()));
        (1..).zip(&mut buffers).for_each(|(mark, buffer)| buffer.fill(mark));
        drop(arena);
        assert!((1..).zip(&buffers).all(|(mark, buffer)| buffer.iter().all(|&byte| byte == mark)));
    }

    fn resident_bytes(mapping: &Mapping) -> usize {
        let mut pages = vec![0; mapping.map.len() / ALIGNMENT];
        // SAFETY: the range is the mapping, and `pages` has a byte for each of its pages.
        let code =
            unsafe { libc::mincore(mapping.map.as_mut_ptr().cast(), mapping.map.len(), pages.as_mut_ptr()) };
        assert_eq!(code, 0);
        pages.iter().filter(|&page| page & 1 != 0).count() * kernel_page_bytes()
    }

    #[test]
    fn a_buffer_that_outlives_its_arena_keeps_only_itself_in_memory() {
        const QUARTER_BYTES: usize = HUGE_PAGE_BYTES / 2;
        let arena = Arena::new(4 * QUARTER_BYTES).unwrap();
        let mapping = Arc::clone(&arena.0);
        let mut buffers = [(); 4].map(|()| arena.cut(QUARTER_BYTES).unwrap());
        buffers.iter_mut().for_each(|buffer| buffer.fill(7));
        let [first, kept, late, last] = buffers;
        drop((first, last));
        assert_eq!(resident_bytes(&mapping), 4 * QUARTER_BYTES);
        drop(arena);
        assert_eq!(resident_bytes(&mapping), 2 * QUARTER_BYTES);
        drop(late);
        assert_eq!(resident_bytes(&mapping), QUARTER_BYTES);
        assert!(kept.iter().all(|&byte| byte == 7));
    }

    #[test]
    fn gaps_join_whichever_thread_drops_their_buffers() {
        let arena = Arena::new(3 * ALIGNMENT).unwrap();
        let [first, second, third] = [(); 3].map(|()| arena.cut(ALIGNMENT).unwrap());
        drop((first, third));
        assert!(arena.cut(2 * ALIGNMENT).is_none());
        std::thread::spawn(|| drop(second)).join().unwrap();
        assert!(arena.cut(3 * ALIGNMENT).is_some());
    }
}
