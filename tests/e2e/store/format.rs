//! Devices that earlier releases wrote, and one from a release to come.

use super::*;

/// Written by the server with 2 shards, 8 KiB blocks and a pool `p:`, and ended by `kill -9`. It was sent
/// `p:N` and `k:N` for N below 60, with flags N, 20 × N bytes of the letter N % 26, and an expiry in 2037 for
/// odd N; `long`, of 9,000 bytes; an overwrite of `k:0`; and, after filler and a restart, deletes of every fifth.
const FORMAT_1: &[u8] = include_bytes!("../../fixtures/format-1.img");
/// The same, but the expiries of `k:N` were given by `touch`, and there was no filler, so that the kill found
/// blocks that were written in part.
const FORMAT_2: &[u8] = include_bytes!("../../fixtures/format-2.img");
/// Two devices. The first had 768 KiB and `old:N` for N below 100, each with the value N. It then grew, and the
/// second joined, which left 54 of those. They were sent what format 1 was, and `gone:N` for N below 60. The kill
/// came after `gone:` had been purged and `gone:back` set, with that purge and the removal of the moved keys pending.
const FORMAT_2_CHANGED: [&[u8]; 2] = [
    include_bytes!("../../fixtures/format-2-grown.img"),
    include_bytes!("../../fixtures/format-2-joined.img"),
];
const EXPIRY_2037: u64 = 2_114_380_800;

fn with_image(image: &[u8]) -> Setup {
    Server::setup().write("flash", image).devices(&["flash"])
}

#[test]
fn a_device_of_format_1_opens_whole() {
    opens_whole(with_image(FORMAT_1));
}

#[test]
fn a_device_of_format_2_opens_whole() {
    opens_whole(with_image(FORMAT_2));
}

#[test]
fn devices_of_format_2_open_whole_after_growth_a_join_and_a_purge() {
    let [grown, joined] = FORMAT_2_CHANGED;
    let setup = with_image(grown).write("second", joined).devices(&["flash", "second"]);
    let server = opens_whole(setup).start();
    let mut client = server.text();
    let old = (0..100).filter_map(|number| Some((number, client.get(&format!("old:{number}"))?)));
    assert_eq!(old.inspect(|(number, value)| assert_eq!(value, number.to_string().as_bytes())).count(), 54);
    assert!((0..60).all(|number| client.get(&format!("gone:{number}")).is_none()));
    assert_eq!(client.get("gone:back"), Some(b"again".to_vec()));
}

#[test]
fn a_device_of_either_format_stays_whole_when_it_grows_and_gets_other_shards() {
    for image in [FORMAT_1, FORMAT_2] {
        let grown = opens_whole(with_image(image).file("2M"));
        let recut = opens_whole(grown.file("40M").set("shards", "3").set("block_size", "64K"));
        opens_whole(
            recut.clear_args().file("1M").set("shrink", "true").set("shards", "1").set("block_size", "8K"),
        );
    }
}

fn opens_whole(setup: Setup) -> Setup {
    run(ripcache(setup.directory()).args(["inspect", "flash"])).success();
    let server = setup.start();
    let mut client = server.text();
    let now = std::time::UNIX_EPOCH.elapsed().unwrap().as_secs();
    for (key, number) in
        (1..60).flat_map(|number| ["p", "k"].map(|prefix| (format!("{prefix}:{number}"), number)))
    {
        let value = (number % 5 != 0).then(|| vec![b'a' + number as u8 % 26; 20 * number]);
        assert_eq!(client.get(&key), value, "{key}");
        if value.is_some() {
            let line = client.call(&format!("mg {key} f t"));
            let seconds: i64 = line.strip_prefix(&format!("HD f{number} t")).expect(&line).parse().unwrap();
            let expected = if number % 2 == 1 { (EXPIRY_2037 - now) as i64 } else { -1 };
            assert!((seconds - expected).abs() < if expected < 0 { 1 } else { 600 }, "{key}: {line}");
        }
    }
    assert_eq!(client.get("long"), Some((0..9000).map(|at| (at % 251) as u8).collect()));
    assert_eq!(client.get("k:0"), Some(b"second".to_vec()));
    server.kill()
}

#[test]
fn a_newer_format_is_refused_and_left_untouched() {
    let mut image = FORMAT_1.to_vec();
    for page in image[..8192].chunks_mut(4096) {
        page[8..16].copy_from_slice(&999_u64.to_le_bytes());
        let sum = crc32fast::hash(page);
        page[12..16].copy_from_slice(&sum.to_le_bytes());
    }
    let setup = with_image(&image);
    assert!(setup.refused().contains("format version 999"));
    assert!(std::fs::read(setup.path("flash")).unwrap() == image);
}
