//! Aligned memory that a device can read into and write from.

use std::alloc::{self, Layout};
use std::ops::{Deref, DerefMut};
use std::ptr::NonNull;
use std::sync::Arc;

use super::arena::Mapping;
use super::registration::Registrations;

/// Buffers start on this boundary, which suits every sector size that we accept.
pub const ALIGNMENT: usize = 4096;

/// From this length a buffer is a mapping of its own. It then costs memory only as it is filled, on the NUMA
/// node of the thread that fills it, and gives all of it back when dropped.
const MAPPED_BYTES_MIN: usize = 64 << 10;
pub const HUGE_PAGE_BYTES: usize = 2 << 20;

/// What takes a buffer's memory back.
enum Source {
    Function(unsafe fn(NonNull<u8>, usize)),
    Arena(Arc<Mapping>),
}

/// Owned, initialised, aligned bytes that free themselves.
pub struct Buffer {
    start: NonNull<u8>,
    len: usize,
    source: Source,
    /// Boxed, because buffers are moved far more often than this is used.
    registrations: Option<Box<Registrations>>,
}

// SAFETY: a buffer is the only owner of its bytes, and `from_raw` requires that any thread can free them.
unsafe impl Send for Buffer {}
// SAFETY: a shared reference gives only shared access to the bytes.
unsafe impl Sync for Buffer {}

impl Buffer {
    /// Zeroed, in ordinary memory. `None` when that has run out.
    pub fn heap(len: usize) -> Option<Self> {
        if len >= MAPPED_BYTES_MIN { Self::mapped(len) } else { Self::allocated(len) }
    }

    fn mapped(len: usize) -> Option<Self> {
        unsafe fn unmap(start: NonNull<u8>, len: usize) {
            // SAFETY: `mapped` made this mapping, and nothing refers to it any more.
            unsafe { libc::munmap(start.as_ptr().cast(), len) };
        }
        let (access, kind) = (libc::PROT_READ | libc::PROT_WRITE, libc::MAP_PRIVATE | libc::MAP_ANONYMOUS);
        // SAFETY: a new anonymous mapping at an address of the kernel's choice touches nothing else.
        let start = unsafe { libc::mmap(std::ptr::null_mut(), len, access, kind, -1, 0) };
        let start = NonNull::new(start.cast::<u8>()).filter(|_| start != libc::MAP_FAILED)?;
        if len >= HUGE_PAGE_BYTES {
            // SAFETY: the range is the new mapping. The advice is only for speed, so a refusal is harmless.
            unsafe { libc::madvise(start.as_ptr().cast(), len, libc::MADV_HUGEPAGE) };
        }
        Some(Self { start, len, source: Source::Function(unmap), registrations: None })
    }

    fn allocated(len: usize) -> Option<Self> {
        unsafe fn free(start: NonNull<u8>, len: usize) {
            // SAFETY: `allocated` made `start` with this layout, after checking it.
            unsafe {
                alloc::dealloc(start.as_ptr(), Layout::from_size_align_unchecked(len.max(1), ALIGNMENT))
            }
        }
        let layout = Layout::from_size_align(len.max(1), ALIGNMENT).ok()?;
        // SAFETY: the layout's size is not zero.
        let start = NonNull::new(unsafe { alloc::alloc_zeroed(layout) })?;
        Some(Self { start, len, source: Source::Function(free), registrations: None })
    }

    /// Such a buffer keeps its whole arena in memory.
    pub fn is_in_arena(&self) -> bool {
        matches!(self.source, Source::Arena(_))
    }

    /// It makes no reference to the bytes, so a pointer that a driver already has stays good.
    pub(super) fn as_iovec(&self) -> libc::iovec {
        libc::iovec { iov_base: self.start.as_ptr().cast(), iov_len: self.len }
    }

    pub(super) fn registrations(&mut self) -> &mut Registrations {
        self.registrations.get_or_insert_default()
    }

    /// # Safety
    /// `start` must point to `len` bytes of the arena, aligned to [`ALIGNMENT`], that nothing else uses.
    pub(super) unsafe fn in_arena(start: NonNull<u8>, len: usize, arena: Arc<Mapping>) -> Self {
        Self { start, len, source: Source::Arena(arena), registrations: None }
    }

    /// Takes over memory from another allocator.
    ///
    /// # Safety
    /// `start` must point to `len` initialised bytes, aligned to [`ALIGNMENT`], that nothing else uses, and
    /// `free(start, len)` must release them from any thread.
    #[cfg(feature = "spdk")]
    pub(super) unsafe fn from_raw(
        start: NonNull<u8>,
        len: usize,
        free: unsafe fn(NonNull<u8>, usize),
    ) -> Self {
        Self { start, len, source: Source::Function(free), registrations: None }
    }
}

impl Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        // SAFETY: the buffer owns `len` initialised bytes at `start`.
        unsafe { std::slice::from_raw_parts(self.start.as_ptr(), self.len) }
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        // SAFETY: as in `deref`, and `&mut self` makes the access exclusive.
        unsafe { std::slice::from_raw_parts_mut(self.start.as_ptr(), self.len) }
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        match &self.source {
            // SAFETY: `free` belongs to the allocator that made the buffer, and runs once.
            Source::Function(free) => unsafe { free(self.start, self.len) },
            // SAFETY: the buffer was cut from this arena.
            Source::Arena(arena) => unsafe { arena.take_back(self.start, self.len) },
        }
    }
}
