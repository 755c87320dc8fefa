//! One ring's registered read buffers.
//!
//! A place belongs to one buffer until that is dropped, so a read never goes to pages that an earlier buffer had
//! at the same address. Files are not registered: a killed process's ring would keep the device locked.

use crossbeam_channel::{Receiver, Sender, bounded};
use io_uring::IoUring;

use crate::device::Buffer;
use crate::device::host::Host;

const PLACES: u16 = 1024;
/// Longer buffers hold whole blocks, which are read seldom and take long to pin.
const BUFFER_BYTES_MAX: usize = 2 << 20;

pub struct BufferTable {
    free: Vec<u16>,
    released: (Sender<u16>, Receiver<u16>),
}

impl BufferTable {
    /// `None` before Linux 5.19, and under a memlock limit, which the user's other rings need.
    pub fn new(ring: &IoUring) -> Option<Self> {
        Host::default().check_memlock(u64::from(PLACES) * BUFFER_BYTES_MAX as u64).ok()?;
        ring.submitter().register_buffers_sparse(PLACES.into()).ok()?;
        Some(Self { free: (0..PLACES).rev().collect(), released: bounded(PLACES.into()) })
    }

    /// The buffer's place, if it has or can be given one. Call it only for the ring that the table was made for.
    #[inline]
    pub fn index_for_read(&mut self, ring: &IoUring, buffer: &mut Buffer) -> Option<u16> {
        let range = buffer.as_iovec();
        buffer.registrations().index_for_read(&self.released.0, || {
            let index = self.free.pop_if(|_| range.iov_len <= BUFFER_BYTES_MAX)?;
            // SAFETY: the range is the buffer's, and only reads into that buffer name this place. The kernel holds its
            // own references to the pages, so they may be freed before it is released.
            let result = unsafe { ring.submitter().register_buffers_update(index.into(), &[range], None) };
            // A place that has failed is given up, which bounds the tries.
            result.ok().map(|()| index)
        })
    }

    /// Unpins the pages of the buffers that have been dropped.
    #[inline]
    pub fn release_dropped(&mut self, ring: &IoUring) {
        while !self.released.1.is_empty()
            && let Ok(index) = self.released.1.try_recv()
        {
            let nothing = libc::iovec { iov_base: std::ptr::null_mut(), iov_len: 0 };
            // SAFETY: an empty range names no memory.
            let _ = unsafe { ring.submitter().register_buffers_update(index.into(), &[nothing], None) };
            self.free.push(index);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::device::tests::skip;

    #[test]
    fn a_buffer_has_one_place_from_its_second_read_until_it_is_dropped() {
        let ring = IoUring::new(4).unwrap();
        let Some(mut table) = BufferTable::new(&ring) else {
            return skip("buffers cannot be registered here");
        };
        let [mut first, mut second, mut third] = [(); 3].map(|()| Buffer::heap(4096).unwrap());
        assert_eq!([(); 3].map(|()| table.index_for_read(&ring, &mut first)), [None, Some(0), Some(0)]);
        drop(first);
        assert_eq!([(); 2].map(|()| table.index_for_read(&ring, &mut second)), [None, Some(1)]);
        table.release_dropped(&ring);
        assert_eq!([(); 2].map(|()| table.index_for_read(&ring, &mut third)), [None, Some(0)]);
    }
}
