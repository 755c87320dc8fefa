//! A buffer's places in the tables of io_uring's rings. The kernel keeps a registered buffer's pages pinned, which
//! it otherwise does anew for each read.

use crossbeam_channel::Sender;

/// A place in one ring's table. Dropping it tells the ring to unpin the pages.
struct Registration {
    index: u16,
    released: Sender<u16>,
}

impl Drop for Registration {
    fn drop(&mut self) {
        // An error means that the ring has gone, and its table with it.
        let _ = self.released.send(self.index);
    }
}

#[derive(Default)]
pub struct Registrations {
    has_been_read_into: bool,
    places: Vec<Registration>,
}

impl Registrations {
    /// Its place in the ring that takes releases through this channel. It is given one from its second read on,
    /// since a buffer that is used once would gain nothing.
    #[inline]
    pub fn index_for_read(
        &mut self,
        released: &Sender<u16>,
        register: impl FnOnce() -> Option<u16>,
    ) -> Option<u16> {
        if let Some(place) = self.places.iter().find(|place| place.released.same_channel(released)) {
            return Some(place.index);
        }
        let index = std::mem::replace(&mut self.has_been_read_into, true).then(register)??;
        self.places.push(Registration { index, released: released.clone() });
        Some(index)
    }
}
