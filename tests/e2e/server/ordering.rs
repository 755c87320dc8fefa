//! Replies come in request order and commands on a key take effect in that order, however busy its
//! shard is, wherever the value is, and however short memory is.

use std::collections::HashMap;
use std::io::{Read, Write};
use std::net::Shutdown;
use std::thread;

use super::*;

/// Random commands on a few keys, with the exact replies that they must get.
fn script(seed: u64, commands: usize, value_bytes_max: usize) -> (Vec<u8>, Vec<u8>) {
    let mut random = fastrand::Rng::with_seed(seed);
    let mut model: HashMap<String, Vec<u8>> = HashMap::new();
    let (mut requests, mut replies) = (Vec::new(), Vec::new());
    for _ in 0..commands {
        let key = format!("{seed}:{}", random.usize(..12));
        let bytes_max = if random.bool() { value_bytes_max } else { 200 };
        match random.usize(..10) {
            0..3 => {
                let value = pattern(random.u64(..), random.usize(..bytes_max));
                let appends = model.get(&key).is_some_and(|old| old.len() + value.len() < value_bytes_max)
                    && random.bool();
                let (verb, quiet) = (if appends { "append" } else { "set" }, random.bool());
                write!(
                    requests,
                    "{verb} {key} 0 0 {}{}\r\n",
                    value.len(),
                    if quiet { " noreply" } else { "" }
                )
                .unwrap();
                requests.extend_from_slice(&[&value[..], b"\r\n"].concat());
                replies.extend_from_slice(if quiet { b"" } else { b"STORED\r\n" });
                let stored = model.entry(key).or_default();
                stored.truncate(if appends { usize::MAX } else { 0 });
                stored.extend_from_slice(&value);
            }
            3 => {
                write!(requests, "delete {key}\r\n").unwrap();
                replies.extend_from_slice(if model.remove(&key).is_some() {
                    b"DELETED\r\n"
                } else {
                    b"NOT_FOUND\r\n"
                });
            }
            4 => {
                requests.extend_from_slice(b"mn\r\n");
                replies.extend_from_slice(b"MN\r\n");
            }
            _ => {
                let other = format!("{seed}:{}", random.usize(..12));
                write!(requests, "get {key} {other}\r\n").unwrap();
                for (key, value) in [key, other].iter().filter_map(|key| model.get_key_value(key)) {
                    write!(replies, "VALUE {key} 0 {}\r\n", value.len()).unwrap();
                    replies.extend_from_slice(&[&value[..], b"\r\n"].concat());
                }
                replies.extend_from_slice(b"END\r\n");
            }
        }
    }
    (requests, replies)
}

/// Each client sends its whole script in one stream, half-closes, and must still get every reply.
fn run_scripts(server: &Server, clients: u64, commands: usize, value_bytes_max: usize) {
    thread::scope(|scope| {
        for seed in 0..clients {
            let (requests, expected) = script(seed, commands, value_bytes_max);
            let mut reader = connect(server.address());
            let mut writer = reader.try_clone().unwrap();
            scope.spawn(move || {
                writer.write_all(&requests).and_then(|()| writer.shutdown(Shutdown::Write)).unwrap()
            });
            scope.spawn(move || {
                let mut replies = Vec::new();
                reader.read_to_end(&mut replies).unwrap();
                let same = replies.iter().zip(&expected).take_while(|(got, wanted)| got == wanted).count();
                assert!(
                    replies == expected,
                    "seed {seed}: the replies differ from byte {same} of {}",
                    expected.len()
                );
            });
        }
    });
    wait_until_buffers_are_free(server);
}

#[test]
fn deep_pipelines_keep_their_order() {
    for workers in [1, 2, 4] {
        run_scripts(&Server::setup().workers(workers).set("oversubscribe", "true").start(), 4, 4000, 3000);
    }
}

#[test]
fn the_order_holds_while_clients_wait_for_memory() {
    for workers in [1, 2] {
        let server = Server::setup().workers(workers).device_size("1G").start();
        // That takes clients that happen to run together, so each round has more of them.
        let was_short = [24, 48, 96].into_iter().any(|clients| {
            assert_eq!(server.text().call("flush_all"), "OK");
            run_scripts(&server, clients, 40, 900_000);
            server.stats("server").number("buffer_waits") > 0
        });
        assert!(was_short, "memory was never short");
        assert_within_memory(&server, 64);
    }
}

#[test]
fn flush_all_parts_the_requests_before_it_from_those_after() {
    let server = Server::setup().workers(2).start();
    let mut client = server.text();
    let sets = |prefix: &str| {
        (0..100).map(|key| format!("set {prefix}{key} 0 0 1 noreply\r\nx\r\n")).collect::<String>()
    };
    client.send(sets("old") + "flush_all noreply\r\n" + &sets("new"));
    for key in 0..100 {
        assert_eq!(client.get(&format!("old{key}")), None);
        assert_eq!(client.get(&format!("new{key}")).unwrap(), b"x");
    }
}

#[test]
fn clients_that_vanish_with_requests_in_flight_leave_nothing_behind() {
    let server = Server::setup().workers(2).start();
    let mut client = server.text();
    (0..8).for_each(|key| client.set(&format!("big{key}"), pattern(key, 900_000)));
    for _ in 0..5 {
        let waits = client.stats("server").number("buffer_waits");
        let mut crowd: Vec<_> = (0..20).map(|_| server.text()).collect();
        for (index, client) in crowd.iter_mut().enumerate() {
            let half_a_set = [&b"set half 0 0 900000\r\n"[..], &[b'x'; 30_000]].concat();
            client.send(if index % 2 == 0 {
                b"get big0 big1 big2 big3 big4 big5 big6 big7\r\n".repeat(4)
            } else {
                half_a_set
            });
        }
        wait_until("memory to run out", || client.stats("server").number("buffer_waits") > waits);
    }
    wait_until("the connections to close", || client.stats("").number("curr_connections") == 1);
    wait_until_buffers_are_free(&server);
    assert_eq!(client.get("half"), None);
    assert_eq!(client.get("big7").unwrap(), pattern(7, 900_000));
}
