//! The bounds on what one client can take. `docs/limits.md` states them for users.

/// A connection may always hold this much input, and as much again of replies, so that small requests are
/// served however short memory is.
pub const ALLOWANCE_BYTES: usize = 512;
/// The most that one turn reads into the worker's scratch buffer.
pub const READ_BYTES_MAX: usize = 128 << 10;
/// Needs up to this size do not wait behind larger ones.
pub const SMALL_BYTES_MAX: usize = 64 << 10;
/// With this much unsent, a connection runs no further request until its client reads.
pub const UNREAD_BYTES_MAX: usize = 1 << 20;
/// A new connection may leave its share of this unsent in the kernel, and at least the minimum. Unchecked, a
/// thousand clients that never read would take all the memory that the machine allows for TCP.
pub const KERNEL_BACKLOG_BYTES: usize = 128 << 20;
pub const KERNEL_BACKLOG_BYTES_MIN: usize = 128 << 10;
/// With this much in unfinished requests and their replies, a connection waits for them.
pub const IN_FLIGHT_BYTES_MAX: usize = 2 << 20;
/// With this many unfinished requests, a connection waits for them.
pub const IN_FLIGHT_REQUESTS_MAX: usize = 512;
/// A turn ends after this many requests, or once it has copied this many bytes of replies.
pub const TURN_REQUESTS_MAX: usize = 256;
pub const TURN_OUTPUT_BYTES_MAX: usize = 128 << 10;
/// The most of a large value that one turn reads from a socket.
pub const RECEIVE_BYTES_MAX: usize = 512 << 10;
/// The most that one turn writes to a socket: all that a connection may have unsent, with values of up to 1 MiB.
pub const SEND_BYTES_MAX: usize = 2 * UNREAD_BYTES_MAX;
/// While a request cannot run for want of memory, a client that holds that memory must move data this often.
pub const STALL_NANOS_MAX: u64 = 2_000_000_000;
/// The same, while others are only slowed.
pub const MILD_STALL_NANOS_MAX: u64 = 10_000_000_000;
/// Less than this is no progress, or a trickle could hold buffers for ever.
pub const PROGRESS_BYTES_MIN: usize = 4 << 10;
