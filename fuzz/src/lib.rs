//! What the protocol targets share. Besides panics, they look for replies that depend on how the input was
//! split, and for any breach of the parser's contract, which the model checks.

use ripcache::internals::protocol::model::Model;
use ripcache::internals::protocol::{Protocols, Rules};

/// Small, so that short inputs reach it.
const VALUE_BYTES_MAX: usize = 100;

/// Sends the input whole to one cache and in pieces to another, and returns the replies of both, which must
/// be the same. The low bit of `choices` asks for a password, and the others set the size of the pieces.
pub fn converse(protocols: Protocols, choices: u8, input: &[u8]) -> Vec<u8> {
    let rules = Rules { protocols, value_bytes_max: VALUE_BYTES_MAX, needs_password: choices & 1 == 1 };
    let (mut whole, mut split) = (Model::new(rules), Model::new(rules));
    let replies = whole.receive(input);
    let piece_bytes = usize::from(choices >> 1) + 1 + input.len() / 256;
    let pieces: Vec<_> = input.chunks(piece_bytes).map(|piece| split.receive(piece)).collect();
    assert_eq!(replies, pieces.concat());
    assert_eq!(whole.closed, split.closed);
    replies
}
