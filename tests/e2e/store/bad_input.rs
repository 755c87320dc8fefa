//! Each mistake gets an error that names its cause, with no panic and nothing overwritten.

use std::process::Command;

use super::{KIB, MIB, digest, in_order_of_arrival, on_flash_alone};
use crate::support::binary::{Frame, opcode, status};
use crate::support::*;

#[track_caller]
fn assert_says(log: &str, words: &[&str]) {
    assert!(words.iter().all(|word| log.to_lowercase().contains(word)), "expected {words:?} in: {log}");
}

#[test]
fn a_malformed_frame_gets_an_error_and_harms_nobody_else() {
    let server = Server::setup().start();
    let mut bystander = server.binary();
    bystander.set("kept", "value");

    let mut key_past_the_body = Frame::new(opcode::GET, "kept").encode();
    key_past_the_body[3] = 200;
    let set_without_extras = Frame::new(opcode::SET, "kept").with_value(b"other").encode();
    let long_key = Frame::new(opcode::GET, &"k".repeat(251)).encode();
    for bytes in [key_past_the_body, set_without_extras, long_key, Frame::new(0x7f, "").encode()] {
        let mut client = server.text();
        client.send(&bytes);
        let reply = Frame::read(&mut client.stream).unwrap();
        assert!(matches!(reply.status, status::INVALID | status::UNKNOWN_COMMAND), "{reply:?}");
        assert!(!reply.value.is_empty(), "{reply:?} gives no reason");
    }

    let mut wrong_magic = server.text();
    wrong_magic.send([Frame::new(opcode::NOOP, "").encode(), vec![0x55; 24]].concat());
    wrong_magic.read_until_closed();
    // Hangs up in the middle of a value.
    server.text().send(&Frame::set("kept", &[0; 1000]).encode()[..500]);

    assert_eq!(bystander.get("kept").unwrap(), b"value");
    server.stop();
}

#[test]
fn an_oversized_value_is_refused_and_removes_the_older_one() {
    let server = in_order_of_arrival().start();
    let mut client = server.binary();
    on_flash_alone(&server, || client.set("on-flash", "old"));
    client.set("in-memory", "old");
    for key in ["on-flash", "in-memory"] {
        assert_eq!(client.call(&Frame::set(key, &vec![0; 2 * MIB])).status, status::TOO_LARGE);
        assert_eq!(client.get(key), None);
    }
}

#[test]
fn a_full_disk_is_an_error_at_the_start_that_leaves_no_file() {
    let Some(unshare) = tool("unshare") else { return };
    let setup = Server::setup().devices(&["small/flash:64M"]);
    // A file system of 8 MiB that only this command sees.
    let on_small_disk = |script: &str| {
        let mut command = Command::new(&unshare);
        let script = format!("mkdir -p small && mount -t tmpfs -o size=8m tmpfs small && {script}");
        command.current_dir(setup.directory()).env("HOME", setup.directory());
        command.args(["--map-root-user", "--mount", "sh", "-c", &script, "sh"]);
        command
    };
    if !run(&mut on_small_disk("true")).status.success() {
        return skip("this user cannot mount a file system of its own");
    }
    let mut command = on_small_disk(r#"timeout 60 "$@"; status=$?; ls small; exit $status"#);
    let finished = run(command.arg(ripcache_path()).args(setup.command().get_args()));
    assert_says(finished.failure(), &["small/flash", "free"]);
    assert_eq!(finished.stdout, "");
}

#[test]
fn a_port_in_use_is_named_and_no_device_is_made() {
    let setup = Server::setup().file("64M");
    let _other = std::net::TcpListener::bind(setup.address()).unwrap();
    assert_says(&setup.refused(), &[&setup.address().to_string(), "in use"]);
    assert!(!setup.path("flash").exists());
}

#[test]
fn a_device_that_is_too_small_is_refused_and_the_size_can_be_corrected() {
    let setup = Server::setup().file("64K");
    assert_says(&setup.refused(), &["flash", "too small"]);
    setup.file("64M").start().binary().set("key", "value");
}

#[test]
fn a_device_in_use_is_refused_even_with_format() {
    let first = Server::setup().file("64M").start();
    first.binary().fill("key:", 1000, 16 * KIB);
    let second = Server::setup().devices(&[&format!("{}:64M", first.path("flash").display())]);
    assert_says(&second.refused(), &["flash", "in use"]);
    assert_says(&second.args(&["--format"]).refused(), &["flash", "in use"]);
    assert_eq!(first.stop().start().binary().count_filled("key:", 1000, 16 * KIB), 1000);
}

#[test]
fn other_data_is_left_untouched_without_format() {
    let all_data = pattern(1, 32 * MIB);
    // As some file systems and RAID members are.
    let blank_at_the_start = [vec![0; 64 * KIB], pattern(2, 4 * KIB), vec![0; 32 * MIB - 68 * KIB]].concat();
    for content in [all_data, blank_at_the_start] {
        let mut setup = Server::setup().write("flash", content);
        let before = digest(setup.path("flash"));
        for device in ["flash", "flash:32M", "flash:64M"] {
            setup = setup.devices(&[device]);
            assert_says(&setup.refused(), &["flash", "--format"]);
            assert_eq!(digest(setup.path("flash")), before);
        }
        let server = setup.args(&["--format"]).start();
        server.binary().set("key", "value");
        assert_eq!(server.stop().clear_args().start().binary().get("key").unwrap(), b"value");
    }
}
