//! Buffers in hugepages. Each worker reserves its own as it starts, on its NUMA node, and they are cut up here.
//!
//! DPDK's allocator would map and unmap hugepages as buffers come and go. That stalls a worker, can fail once root
//! has been given up, and costs a further page for each aligned buffer.

use std::io;
use std::ptr::{self, NonNull};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::thread::{self, ThreadId};

use range_alloc::RangeAllocator;

use crate::device::{ALIGNMENT, Buffer};
use crate::size::human;

/// An allocation must fit in one of DPDK's segment lists, which hold 16 GiB of 2 MiB pages.
const REGION_BYTES_MAX: usize = 8 << 30;
/// Left for DPDK's header, so that a region takes no more hugepages than its size.
const HEADER_BYTES: usize = 2 * ALIGNMENT;

/// Reserved memory, by address. It stays until the process ends.
struct Region {
    owner: ThreadId,
    addresses: RangeAllocator<usize>,
}

/// Locked only to make or free a buffer, which the cache seldom does: it keeps its buffers.
static REGIONS: Mutex<Vec<Region>> = Mutex::new(Vec::new());

fn regions() -> MutexGuard<'static, Vec<Region>> {
    REGIONS.lock().unwrap_or_else(PoisonError::into_inner)
}

fn whole_pages(len: usize) -> usize {
    len.max(1).next_multiple_of(ALIGNMENT)
}

/// Takes whole hugepages for the calling thread's buffers.
///
/// # Safety
/// SPDK must have been started.
pub unsafe fn reserve(bytes: usize) -> io::Result<()> {
    for done in (0..bytes).step_by(REGION_BYTES_MAX) {
        let len = whole_pages((bytes - done).min(REGION_BYTES_MAX).saturating_sub(HEADER_BYTES));
        // SAFETY: the caller's promise.
        let start = unsafe { spdk_sys::shim_dma_allocate(len, ALIGNMENT) }.expose_provenance();
        if start == 0 {
            let wanted = human(bytes as u64);
            return Err(io::Error::other(format!(
                "cannot reserve {wanted} of hugepages for a worker's buffers; DPDK maps at most 64 GiB on a NUMA node"
            )));
        }
        let addresses = RangeAllocator::new(start..start + len);
        regions().push(Region { owner: thread::current().id(), addresses });
    }
    Ok(())
}

/// For an [`Allocator`](crate::device::Allocator), to be handed out only after SPDK has started.
pub fn allocate(len: usize) -> Option<Buffer> {
    allocate_reserved(len).or_else(|| allocate_from_spdk(len))
}

fn allocate_reserved(len: usize) -> Option<Buffer> {
    unsafe fn free(start: NonNull<u8>, len: usize) {
        let start = start.addr().get();
        let holds_it = |region: &&mut Region| region.addresses.initial_range().contains(&start);
        if let Some(region) = regions().iter_mut().find(holds_it) {
            region.addresses.free_range(start..start + whole_pages(len));
        }
    }
    let this_thread = thread::current().id();
    let take = |is_own: bool| {
        (regions().iter_mut().filter(|region| (region.owner == this_thread) == is_own))
            .find_map(|region| region.addresses.allocate_range(whole_pages(len)).ok())
    };
    // A worker also makes read buffers for shards that others have reserved for.
    let range = take(true).or_else(|| take(false))?;
    let start = NonNull::new(ptr::with_exposed_provenance_mut::<u8>(range.start))?;
    // SAFETY: the range is whole pages of a region, and is ours alone until `free` gives it back.
    unsafe {
        start.write_bytes(0, len);
        Some(Buffer::from_raw(start, len, free))
    }
}

/// For a buffer that is made before the reservations, or fits in no gap of one. SPDK's pools have room to spare.
fn allocate_from_spdk(len: usize) -> Option<Buffer> {
    unsafe fn free(start: NonNull<u8>, _: usize) {
        // SAFETY: the memory is SPDK's, whose allocator serves any thread until the process ends.
        unsafe { spdk_sys::spdk_free(start.as_ptr().cast()) }
    }
    // SAFETY: `allocate` is handed out only after SPDK has started.
    let start = NonNull::new(unsafe { spdk_sys::shim_dma_allocate(len.max(1), ALIGNMENT) })?;
    // SAFETY: the memory is new, zeroed and aligned, and `free` suits it.
    Some(unsafe { Buffer::from_raw(start.cast(), len, free) })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reservation_serves_any_thread_with_no_overhead_and_takes_buffers_back() {
        let memory = Box::leak(Box::new(Buffer::heap(8 * ALIGNMENT).unwrap()));
        let start = memory.as_mut_ptr().expose_provenance();
        let addresses = RangeAllocator::new(start..start + memory.len());
        regions().push(Region { owner: thread::current().id(), addresses });
        assert!(thread::spawn(|| allocate_reserved(1).is_some()).join().unwrap());

        let mut buffers = [1, ALIGNMENT, 6 * ALIGNMENT].map(|len| allocate_reserved(len).unwrap());
        assert!(allocate_reserved(1).is_none());
        for buffer in &mut buffers {
            assert_eq!(buffer.as_ptr().addr() % ALIGNMENT, 0);
            assert!(buffer.iter().all(|&byte| byte == 0));
            buffer.fill(0xff);
        }
        thread::spawn(|| drop(buffers)).join().unwrap();
        assert!(allocate_reserved(8 * ALIGNMENT).unwrap().iter().all(|&byte| byte == 0));
    }
}
