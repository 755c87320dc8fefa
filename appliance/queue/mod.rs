//! Where an object goes on flash. No I/O, threads or clocks.

named_enum! {
    pub enum QueueKind { Ripq = "ripq", Sipq = "sipq", Fifo = "fifo" }
}
