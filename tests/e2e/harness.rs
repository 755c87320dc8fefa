//! The test clients agree with memcached, so that a failure elsewhere is the server's.

use crate::support::binary::{Frame, opcode, status};
use crate::support::*;

#[test]
fn the_test_clients_speak_to_memcached() {
    let Some(memcached) = Memcached::start(&[]) else { return };
    let (mut text, mut binary) = (memcached.text(), memcached.binary());
    text.set("a", b"one\r\ntwo");
    assert_eq!(binary.get("a").unwrap(), b"one\r\ntwo");
    assert_eq!(binary.call(&Frame::store(opcode::ADD, "a", b"", 0, 0)).status, status::EXISTS);
    assert!(binary.delete("a"));
    assert_eq!(text.get("a"), None);
    assert_eq!(text.stats("").number("delete_hits"), 1);
}
