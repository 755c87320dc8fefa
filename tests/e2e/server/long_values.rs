//! Long values are sent from where they lie in memory. A reply has the value that its get found, whatever happens to
//! that place before the client reads.

use super::*;

/// One record, and several chunks.
const LENGTHS: [usize; 2] = [20_000, 1_000_000];
/// Far more than a socket takes.
const UNREAD_BYTES: usize = 16 << 20;

/// A client that has asked for the key many times and read nothing, once the server has a reply that it cannot send.
fn slow_reader(server: &Server, command: &str, bytes: usize) -> TextClient {
    let mut client = server.text();
    client.send(format!("{command}\r\n").repeat(UNREAD_BYTES / bytes));
    wait_until("replies to back up", || server.stats("memory").number("connection_buffer_bytes") > 500_000);
    client
}

#[test]
fn a_slow_reader_gets_whole_values_while_their_memory_is_overwritten_flushed_and_reused() {
    let server = Server::setup().workers(2).memory_mib(128).start();
    let mut writer = server.text();
    let changes: [fn(&mut TextClient, usize); 3] = [
        |writer, bytes| writer.set("key", pattern(2, bytes)),
        |writer, _| assert_eq!(writer.call("flush_all"), "OK"),
        |writer, _| {
            assert!(writer.delete("key"));
            (0..400).for_each(|at| writer.set(&format!("other{}", at % 200), vec![0; 500_000]));
        },
    ];
    for (bytes, change) in LENGTHS.into_iter().flat_map(|bytes| changes.map(|change| (bytes, change))) {
        let (old, new) = (pattern(1, bytes), pattern(2, bytes));
        // An overwritten value stays in memory.
        (0..2).for_each(|_| writer.set("key", &old));
        let mut reader = slow_reader(&server, "mg key v", bytes);
        change(&mut writer, bytes);
        let replies = (0..UNREAD_BYTES / bytes).map(|_| (reader.line() != "EN").then(|| reader.data(bytes)));
        let replies: Vec<_> = replies.collect();
        let before = replies.iter().take_while(|reply| reply.as_ref() == Some(&old)).count();
        assert!((1..replies.len()).contains(&before), "{before} of {bytes} bytes came before the change");
        assert!(
            replies[before..].iter().flatten().all(|value| *value == new),
            "a value of {bytes} bytes is torn"
        );
        drop(reader);
        wait_until_buffers_are_free(&server);
    }
    assert_within_memory(&server, 128);
}

#[test]
fn a_get_is_not_changed_by_the_set_that_follows_it_in_one_packet() {
    let server = Server::start(&[]);
    let (mut client, values) = (server.text(), [1, 2, 3].map(|seed| pattern(seed, 9000)));
    (0..2).for_each(|_| client.set("key", &values[0]));
    let get_and_set =
        |value: &Vec<u8>| [b"get key\r\nset key 0 0 9000 noreply\r\n", &value[..], b"\r\n"].concat();
    client.send([get_and_set(&values[1]), get_and_set(&values[2]), b"get key\r\n".to_vec()].concat());
    for value in &values {
        assert!(read_value(&mut client, "key") == *value);
        assert_eq!(client.line(), "END");
    }
}

#[test]
fn a_get_that_changes_a_long_value_s_metadata_keeps_its_bytes() {
    let server = Server::start(&[]);
    let mut client = server.text();
    for bytes in LENGTHS {
        let value = pattern(1, bytes);
        (0..2).for_each(|_| client.set("key", &value));
        assert_eq!(client.call("md key I"), "HD");
        for (command, flags) in [("mg key v", " X W"), ("mg key v T500", " Z X"), ("mg key v", " Z X")] {
            assert_eq!(client.call(command), format!("VA {bytes}{flags}"));
            assert!(client.data(bytes) == value, "{command} with {bytes} bytes");
        }
    }
}
