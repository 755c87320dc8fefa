//! Which cores the workers take. A private network hides the servers of other tests.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use nix::sched::{CpuSet, sched_setaffinity};
use nix::unistd::Pid;

use super::*;

#[test]
fn a_second_server_takes_another_core_and_a_killed_one_frees_its_own() {
    let Some(_) = several_cores() else { return };
    in_private_namespaces(|| {
        let (first, second) = (Server::start(&[]), Server::start(&[]));
        let first_core = worker_cores(&first.process);
        assert_eq!(first_core, [first.stats("server").text("cores")]);
        assert_eq!(worker_cores(&second.process), [second.stats("server").text("cores")]);
        assert_ne!(worker_cores(&second.process), first_core);
        assert_eq!(worker_cores(&first.kill().start().process), first_core);
    });
}

/// Keeps the calling thread to one core.
fn run_on(core: &str) {
    let mut mask = CpuSet::new();
    mask.set(core.parse().unwrap()).unwrap();
    sched_setaffinity(Pid::from_raw(0), &mask).unwrap();
}

#[test]
fn a_busy_worker_may_leave_a_core_that_it_has_to_share() {
    let Some(_) = several_cores() else { return };
    let server = Server::start(&[]);
    let (own, mut client) = (worker_cores(&server.process), server.text());
    let deadline = Instant::now() + Duration::from_secs(60);
    run_on(&own[0]);
    while worker_cores(&server.process) == own {
        assert!(Instant::now() < deadline, "it has stayed on core {own:?}");
        for _ in 0..20 {
            client.send("mg key\r\n".repeat(500));
            (0..500).for_each(|_| assert_eq!(client.line(), "EN"));
        }
    }
}

/// Counts up on each of some connections from one core, until told to stop.
fn count_from(core: &str, server: &Server, mut clients: Vec<TextClient>, is_over: &AtomicBool) {
    run_on(core);
    let keys: Vec<_> = (0..clients.len()).map(|number| format!("count:{core}:{number}")).collect();
    keys.iter().for_each(|key| server.text().set(key, "0"));
    for round in (1..).take_while(|_| !is_over.load(Relaxed)) {
        for (client, key) in clients.iter_mut().zip(&keys) {
            client.send(format!("incr {key} 1 noreply\r\nincr {key} 1\r\n"));
            assert_eq!(client.line(), (2 * round).to_string());
        }
    }
}

#[test]
fn busy_connections_move_to_the_worker_on_their_clients_core_and_lose_nothing() {
    let Some(_) = several_cores() else { return };
    let server = Server::setup().workers(2).start();
    let (cores, is_over) = (worker_cores(&server.process), AtomicBool::new(false));
    let clients = cores.iter().map(|_| (0..4).map(|_| server.text()).collect()).collect::<Vec<_>>();
    let deadline = Instant::now() + Duration::from_secs(60);
    let moved = || server.stats("server").number("moved_connections");
    thread::scope(|scope| {
        for (core, clients) in cores.iter().zip(clients) {
            scope.spawn(|| count_from(core, &server, clients, &is_over));
        }
        while moved() < 2 && Instant::now() < deadline {
            thread::sleep(Duration::from_millis(50));
        }
        thread::sleep(Duration::from_millis(200));
        is_over.store(true, Relaxed);
    });
    assert!((2..=8).contains(&moved()), "{} of 8 connections have moved", moved());
}

#[test]
fn connections_stay_spread_when_all_come_from_one_core() {
    let Some(_) = several_cores() else { return };
    let server = Server::setup().workers(2).start();
    let (cores, is_over) = (worker_cores(&server.process), AtomicBool::new(false));
    let clients = (0..4).map(|_| server.text()).collect();
    thread::scope(|scope| {
        scope.spawn(|| count_from(&cores[0], &server, clients, &is_over));
        thread::sleep(Duration::from_millis(500));
        is_over.store(true, Relaxed);
    });
    assert_eq!(server.stats("server").number("moved_connections"), 0);
}

#[test]
fn pinning_can_be_turned_off() {
    let Some(all) = several_cores() else { return };
    let server = Server::setup().workers(2).set("pinning", "off").start();
    assert_eq!(worker_cores(&server.process), [all.clone(), all]);
    assert_eq!((server.stats("server").text("cores"), server.stats("").number("threads")), ("any", 2));
    assert!(server.log().contains("2 workers, not pinned"));
}

#[test]
fn connections_with_no_receive_queue_are_counted_and_served_under_busy_polling() {
    let server = Server::setup().workers(2).args(&["-N", "2"]).set("busy_poll_us", "50").start();
    let before = server.stats("").number("round_robin_fallback");
    for number in 0..4 {
        let mut client = server.text();
        client.set("key", number.to_string());
        assert_eq!(client.get("key"), Some(number.to_string().into_bytes()));
    }
    let stats = server.stats("");
    assert!(stats.number("round_robin_fallback") >= before + 4);
    assert_eq!(
        (stats.number("unexpected_napi_ids"), server.stats("settings").number("num_napi_ids")),
        (0, 2)
    );
    assert!(!server.log().contains("ignoring -N"));
}
