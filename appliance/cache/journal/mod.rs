//! The journal: which blocks hold data, in what order, and which of their records are dead.
//!
//! It has two halves. The one in use starts with a checkpoint and goes on with changes; when it is long
//! enough, a new checkpoint starts the other half. A block that the journal does not name does not exist, and
//! any prefix of the journal that holds a whole checkpoint is a state that the shard was in.

mod image;
mod page;
mod record;
mod replay;
mod writer;

pub use image::Image;
pub use page::PAYLOAD_BYTES;
pub use record::{
    BLOCK_EXPIRY_BYTES, BLOCK_RECORD_BYTES, BlockInfo, JournalRecord, LoggedBlock, WriteIntent, encode_purges,
};
pub use replay::{Logged, Position, Reading, read};
pub use writer::{Journal, JournalWrite, Sequence, blank_page};
