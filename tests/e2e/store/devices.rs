//! Several devices of different sizes in one server.

use super::KIB;
use crate::support::binary::{Frame, opcode};
use crate::support::*;

const ALL: &[&str] = &["small:64M", "large:192M"];
const COUNT: usize = 4000;
const BYTES: usize = 4 * KIB;

fn stopped_with_data() -> Setup {
    let server = Server::setup().workers(2).devices(ALL).start();
    server.binary().fill("key:", COUNT, BYTES);
    server.stop()
}

fn held(server: &Server) -> usize {
    server.binary().count_filled("key:", COUNT, BYTES)
}

#[test]
fn the_devices_are_filled_in_proportion_to_their_sizes() {
    let server = Server::setup().devices(ALL).start();
    // An even split would overflow the small one.
    let count = 180 * KIB / 16;
    server.binary().fill("key:", count, 16 * KIB);
    assert_eq!(server.stop().start().binary().count_filled("key:", count, 16 * KIB), count);
}

#[test]
fn their_order_on_the_command_line_does_not_matter() {
    assert_eq!(held(&stopped_with_data().devices(&[ALL[1], ALL[0]]).start()), COUNT);
}

/// Takes the small device away, runs with `without`, and puts it back.
fn loses_only_its_objects_and_brings_nothing_stale(without: &[&str]) {
    let setup = stopped_with_data();
    std::fs::rename(setup.path("small"), setup.path("away")).unwrap();
    let server = setup.devices(without).start();
    let kept = held(&server);
    assert!((COUNT * 65 / 100..COUNT * 85 / 100).contains(&kept), "{kept} of {COUNT} were kept");

    let keys = || (0..COUNT).map(|number| (number % 2 == 0, format!("key:{number}")));
    let change = |(delete, key): (bool, String)| {
        if delete { Frame::new(opcode::DELETE, &key) } else { Frame::set(&key, b"new") }
    };
    let mut client = server.binary();
    client.pipeline(&keys().map(change).collect::<Vec<_>>());
    assert!(keys().all(|(deleted, key)| client.get(&key) == (!deleted).then(|| b"new".into())));

    let setup = server.stop();
    std::fs::rename(setup.path("away"), setup.path("small")).unwrap();
    let server = setup.devices(ALL).start();
    let (mut client, mut hits) = (server.binary(), 0);
    for (deleted, key) in keys() {
        let Some(value) = client.get(&key) else { continue };
        assert!(!deleted && value == b"new", "{key} is stale");
        hits += 1;
    }
    assert!(hits > COUNT / 2 * 60 / 100, "only {hits} objects of the large device are left");
}

#[test]
fn a_device_replaced_by_a_blank_one_loses_only_its_objects_and_brings_nothing_stale() {
    loses_only_its_objects_and_brings_nothing_stale(ALL);
}

#[test]
fn a_device_left_out_loses_only_its_objects_and_brings_nothing_stale() {
    loses_only_its_objects_and_brings_nothing_stale(&ALL[1..]);
}
