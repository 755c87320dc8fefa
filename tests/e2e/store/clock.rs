//! Steps of the wall clock, made with libfaketime.

use super::seconds_left;
use crate::support::*;

fn real_time() -> u64 {
    std::time::UNIX_EPOCH.elapsed().unwrap().as_secs()
}

/// Puts the server's wall clock this far from the real one, and waits until it has noticed.
fn step(server: &Server, seconds: i64) {
    std::fs::write(server.path("clock.new"), format!("{seconds:+}")).unwrap();
    std::fs::rename(server.path("clock.new"), server.path("clock")).unwrap();
    wait_until("the step", || {
        server.stats("").number("time").abs_diff(real_time().wrapping_add_signed(seconds)) < 5
    });
}

#[test]
fn expiries_hold_when_a_fast_clock_is_corrected_and_the_server_restarts() {
    let Some(setup) = with_clock("+3600") else { return };
    let server = setup.set("max_downtime", "10m").start();
    assert_eq!(server.text().call("set before 0 900 1\r\nx"), "STORED");
    step(&server, 0);
    assert_eq!(server.text().call(&format!("set absolute 0 {} 1\r\nx", real_time() + 900)), "STORED");
    assert_eq!(server.text().call("set short 0 2 1\r\nx"), "STORED");

    let server = server.stop().start();
    assert!(["before", "absolute"].iter().all(|key| (800..=901).contains(&seconds_left(&server, key))));
    wait_until("the short life to end", || server.text().get("short").is_none());

    let server = server.stop().write("clock", "+700").start();
    assert!(server.log().contains("it was down for 7"), "{}", server.log());
}

#[test]
fn a_step_forwards_expires_what_it_passes_and_a_step_back_revives_nothing() {
    let Some(setup) = with_clock("+0") else { return };
    let server = setup.start();
    assert_eq!(server.text().call(&format!("set passed 0 {} 1\r\nx", real_time() + 900)), "STORED");
    server.text().set("permanent", "x");
    let server = server.stop().start();
    step(&server, 1000);
    assert_eq!(server.text().call("mg passed"), "EN");
    step(&server, 0);
    let server = server.stop().start();
    assert_eq!(["passed", "permanent"].map(|key| server.text().call(&format!("mg {key}"))), ["EN", "HD"]);
}

#[test]
fn a_step_forwards_expires_what_it_passes_after_a_longer_step_back() {
    let Some(setup) = with_clock("+3600") else { return };
    let server = setup.start();
    server.text().set("permanent", "x");
    step(&server, 0);
    let server = server.stop().start();
    assert_eq!(server.text().call("set relative 0 600 1\r\nx"), "STORED");
    assert_eq!(server.text().call(&format!("set absolute 0 {} 1\r\nx", real_time() + 600)), "STORED");
    step(&server, 1800);
    let found = ["relative", "absolute", "permanent"].map(|key| server.text().call(&format!("mg {key}")));
    assert_eq!(found, ["EN", "EN", "HD"]);
}
