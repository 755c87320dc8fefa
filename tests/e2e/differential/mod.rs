//! The same seeded random requests go to ripcache and to memcached 1.6.18, and the replies must agree.
//!
//! The requests steer clear of the differences that docs/protocol.md lists. `E2E_SEED` is the first seed, and
//! `E2E_SEEDS` the number to run.

mod binary;
mod counters;
mod pair;
mod replies;
mod request;
mod text;

use std::io::Write;
use std::ops::Range;

use pair::Pair;
use request::Generator;

use crate::support::binary::{Frame, opcode};
use crate::support::*;

fn seeds(count: u64) -> Range<u64> {
    let first = count_from_environment("E2E_SEED", 1);
    first..first + count_from_environment("E2E_SEEDS", count)
}

fn flash_hits(server: &Server) -> u64 {
    server.stats("cache").number("flash_hits")
}

/// Few keys, so that the requests in a pipeline depend on each other.
fn compare_in_memory(workers: usize) {
    let Some(mut pair) = Pair::start() else { return };
    let server = Server::setup().workers(workers).start();
    for seed in seeds(4) {
        let mut generator = Generator::new(seed, 8);
        pair.compare(&server, &mut generator, 2000);
        pair.compare_contents(&server, &mut generator);
    }
}

#[test]
fn replies_agree_for_objects_in_memory() {
    compare_in_memory(1);
}

#[test]
fn replies_agree_across_two_workers() {
    compare_in_memory(2);
}

/// Many keys, so that most requests are the first to meet their object since it went to flash.
fn compare_on_flash(setup: impl Fn() -> Setup, rounds: usize, to_flash: impl Fn(Server, usize) -> Server) {
    for seed in seeds(1) {
        let Some(mut pair) = Pair::start() else { return };
        let mut server = setup().start();
        let mut generator = Generator::new(seed, 600).without_flushes();
        pair.compare(&server, &mut generator, 3000);
        for round in 0..rounds {
            server = to_flash(server, round);
            let before = flash_hits(&server);
            pair.compare(&server, &mut generator, 1000);
            let hits = flash_hits(&server) - before;
            assert!(hits >= 50, "only {hits} reads came from flash");
        }
        pair.compare_contents(&to_flash(server, rounds), &mut generator);
    }
}

#[test]
fn replies_agree_for_objects_recovered_from_flash() {
    compare_on_flash(
        || Server::setup().file("256M"),
        5,
        |server, round| server.stop().workers(2 - round % 2).start(),
    );
}

#[test]
fn replies_agree_for_objects_pushed_out_to_flash() {
    let push_out = |server: Server, _| {
        // The filler's first write takes the block buffers, and its second the memory tier, several times over.
        let mut client = server.binary();
        for part in 0..32 {
            let prefix = format!("filler:{part}:");
            (0..2).for_each(|_| client.fill(&prefix, 512, 4 << 10));
            assert_eq!(client.count_filled(&prefix, 512, 4 << 10), 512);
        }
        server
    };
    // Under GDSF, small objects stay in an open block that the filler does not reach.
    let setup = || Server::setup().workers(2).device_size("512M").set("cache.policy", "lru");
    compare_on_flash(setup, 2, push_out);
}

/// Most of these frames end their connection, so each has its own.
#[test]
fn replies_agree_for_frames_of_every_shape() {
    let Some(mut pair) = Pair::start() else { return };
    let server = Server::start(&[]);
    for frame in binary::every_shape() {
        let bytes = [frame.encode(), Frame::new(opcode::QUIT, "").encode()].concat();
        let addresses = [pair.memcached.address(), server.address()];
        let [expected, actual] = [0, 1].map(|side| {
            let mut client = TextClient::connect(addresses[side]);
            client.stream.get_mut().write_all(&bytes).unwrap();
            let replies = client.read_until_closed();
            let mut rest = &replies[..];
            let frames = std::iter::from_fn(|| Frame::read(&mut rest).ok());
            frames.map(|frame| pair.readers[side].frame(frame)).collect::<Vec<_>>()
        });
        assert_eq!(actual, expected, "for {frame:?}");
    }
}
