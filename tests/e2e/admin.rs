//! The admin server's routes, guards and limits.

use std::io::{Read, Write};

use base64::Engine;
use hdrhistogram::Histogram;
use hdrhistogram::serialization::Deserializer;
use hdrhistogram::serialization::interval_log::{IntervalLogIterator, LogEntry};

use crate::support::*;

const NOTICE: &[u8] = b"{\"id\":\"1\"}\n";

/// A server whose uploads stay queued: no variant is ever asked for, and no round comes.
fn taking_uploads(origin: &Port) -> Setup {
    Server::setup()
        .set("origin.key", "p:{id}:{variant}")
        .set("origin.url", &format!("http://{}/{{variant}}/{{id}}", origin.address()))
        .set("prefetch.interval", "1h")
}

fn post(server: &Server, headers: &[(&str, &str)]) -> u16 {
    http(server.admin_address(), "POST", "/uploads", headers, NOTICE).status
}

fn uploads_accepted(server: &Server) -> u64 {
    server.http_get("/stats").json()["origin"]["work"]["uploads"].as_u64().unwrap()
}

fn after_three_hits_and_a_miss() -> Server {
    let server = Server::start(&[]);
    let mut client = server.text();
    client.set("a", "12345");
    for key in ["a", "a", "a", "b"] {
        client.get(key);
    }
    server
}

#[test]
fn stats_and_metrics_count_what_clients_did() {
    let server = after_three_hits_and_a_miss();
    let health = server.http_get("/health");
    assert_eq!((health.status, health.body.as_str()), (200, "ok\n"));

    let stats = server.http_get("/stats").json();
    assert_eq!((&stats["healthy"], &stats["hit_ratio"]), (&true.into(), &0.75.into()));
    assert_eq!(stats["cache"]["usage"]["objects"], 1);
    assert_eq!(stats["memory"]["limit_bytes"], 64 << 20);

    let metrics = server.http_get("/metrics").body;
    for line in [
        "ripcache_healthy 1",
        "ripcache_hits_total{tier=\"memory\"} 3",
        "ripcache_hit_bytes_total 15",
        "ripcache_pool_misses_total{pool=\"default\"} 1",
        "ripcache_commands_total{command=\"set\"} 1",
        "ripcache_command_results_total{command=\"get\",result=\"miss\"} 1",
        "ripcache_command_duration_seconds_bucket{command=\"get\",le=\"+Inf\"} 4",
    ] {
        assert!(metrics.lines().any(|own| own == line), "no {line} in\n{metrics}");
    }
}

#[test]
fn the_histogram_log_is_read_by_the_standard_parser() {
    let log = after_three_hits_and_a_miss().http_get("/latency.hlog").body;
    let gets = IntervalLogIterator::new(log.as_bytes()).map(Result::unwrap).filter_map(|entry| match entry {
        LogEntry::Interval(interval) if interval.tag()?.as_str() == "command.get" => Some(interval),
        _ => None,
    });
    let [interval] = &gets.collect::<Vec<_>>()[..] else { panic!("{log}") };
    let encoded = base64::engine::general_purpose::STANDARD.decode(interval.encoded_histogram()).unwrap();
    let histogram: Histogram<u64> = Deserializer::new().deserialize(&mut &encoded[..]).unwrap();
    assert_eq!(histogram.len(), 4);
    assert!((interval.max() - histogram.max() as f64 / 1e6).abs() < 0.001);
}

#[test]
fn curves_are_served_for_each_flow_unless_they_are_off() {
    let server = Server::setup().set("flow.pages.prefix", "page:").start();
    server.binary().fill("page:", 500, 100);
    wait_until("the flow to have a curve", || {
        server.binary().count_filled("page:", 500, 100);
        let report = server.http_get("/curves").json();
        let flow = report["flows"].as_array().unwrap().iter().find(|flow| flow["name"] == "pages").unwrap();
        flow["curve"].as_array().unwrap().last().is_some_and(|end| end["miss_ratio"].as_f64().unwrap() < 0.5)
    });
    assert_eq!(server.stop().set("curves.enabled", "false").start().http_get("/curves").status, 404);
}

#[test]
fn wrong_requests_are_told_what_is_right() {
    let server = Server::start(&[]);
    assert_eq!(server.http_get("/nothing").status, 404);
    assert_eq!(server.http_get("/uploads").header("allow"), Some("POST"));
    assert_eq!(server.http_post("/metrics", "").header("allow"), Some("GET, HEAD"));
    assert!(server.http_post("/uploads", NOTICE).body.contains("prefetching is off"));
    assert_eq!(http(server.admin_address(), "HEAD", "/health?probe=1", &[], b"").status, 200);
    let long = "x".repeat(100_000);
    assert_eq!(http(server.admin_address(), "GET", "/", &[("Cookie", &long)], b"").status, 431);
}

#[test]
fn a_post_is_taken_whole_or_refused_with_the_cause() {
    let origin = Port::reserve();
    let server = taking_uploads(&origin).set("prefetch.queue", "3").start();
    let notices =
        |ids: std::ops::Range<u32>| ids.map(|id| format!("{{\"id\":\"{id}\"}}\n")).collect::<String>();

    let bad = server.http_post("/uploads", notices(0..1) + "{\"id\":\n");
    assert!(bad.status == 400 && bad.body.starts_with("line 2: "), "{bad:?}");
    assert_eq!(server.http_post("/uploads", vec![b'\n'; 3 << 20]).status, 413);
    let taken = server.http_post("/uploads", notices(0..2));
    assert_eq!((taken.status, &taken.json()["accepted"]), (202, &2.into()));
    let full = server.http_post("/uploads", notices(2..4));
    assert_eq!((full.status, full.header("retry-after")), (429, Some("1")));
    assert_eq!(uploads_accepted(&server), 2);
}

#[test]
fn a_chunked_body_has_the_same_limit() {
    let origin = Port::reserve();
    let server = taking_uploads(&origin).start();
    for (blank_chunks, status) in [(1, "202"), (20, "413")] {
        let mut client = TextClient::connect(server.admin_address());
        client.send("POST /uploads HTTP/1.1\r\nHost: localhost\r\nTransfer-Encoding: chunked\r\n\r\n");
        client.send(format!("10000\r\n{}\r\n", "\n".repeat(0x10000)).repeat(blank_chunks));
        client.send("a\r\n{\"id\":\"1\"}\r\n0\r\n\r\n");
        assert_eq!(client.line().split(' ').nth(1), Some(status));
    }
}

#[test]
fn another_sites_page_can_neither_post_nor_read() {
    let origin = Port::reserve();
    let server = taking_uploads(&origin).set("admin_hosts", "cache.example").start();
    let rebound = format!("other.example:{}", server.admin_address().port());
    for headers in [
        &[("Origin", "https://other.example")][..],
        &[("Origin", "null")],
        &[("Sec-Fetch-Site", "cross-site")],
        &[("Host", &rebound)],
        &[("Host", "127.0.0.1.other.example")],
        &[("Host", &rebound), ("Origin", &format!("http://{rebound}")), ("Sec-Fetch-Site", "same-origin")],
    ] {
        assert_eq!(post(&server, headers), 403, "{headers:?}");
    }
    assert_eq!(uploads_accepted(&server), 0);
    assert_eq!(http(server.admin_address(), "GET", "/stats", &[("Host", &rebound)], b"").status, 403);
    for host in ["localhost:1", "[::1]:1", "[::1]", "Cache.Example"] {
        assert_eq!(post(&server, &[("Host", host)]), 202, "{host}");
    }
}

#[test]
fn beyond_loopback_a_post_needs_the_token() {
    let origin = Port::reserve();
    let setup = taking_uploads(&origin).write("token", "\u{feff}s3cret\r\n");
    let everywhere = format!("0.0.0.0:{}", setup.admin_address().port());
    let server = setup.args(&["--admin", &everywhere]).start();
    assert!(server.log().contains("POST /uploads is closed"));
    assert_eq!(post(&server, &[("Authorization", "Bearer ")]), 403);
    assert_eq!(http(server.admin_address(), "GET", "/health", &[("Host", "cache.example")], b"").status, 200);

    let server = server.stop().set("admin_token_file", "token").start();
    assert_eq!(post(&server, &[]), 401);
    for wrong in ["Bearer s3cre", "Bearer s3cret1", "Bearer ", "Basic s3cret", "s3cret"] {
        assert_eq!(post(&server, &[("Authorization", wrong)]), 401, "{wrong}");
    }
    assert_eq!(uploads_accepted(&server), 0);
    assert_eq!(post(&server, &[("Authorization", "bearer s3cret")]), 202);
    assert!(!server.log().contains("s3cret"));
}

#[test]
fn silent_connections_make_way_for_a_health_check() {
    let server = Server::start(&[]);
    let mut silent: Vec<_> = (0..80).map(|_| connect(server.admin_address())).collect();
    silent[1].write_all(b"GET /health HT").unwrap();
    assert_eq!(server.http_get("/health").status, 200);
    // The newest is still open, so the oldest were closed to make room and not for their age.
    for oldest in &mut silent[..2] {
        assert!(matches!(oldest.read(&mut [0]), Ok(0) | Err(_)));
    }
    assert!(TextClient::over(silent.pop().unwrap()).call("GET /health HTTP/1.0\r\n").contains("200"));
}

#[test]
fn more_clients_than_places_are_all_answered() {
    let server = Server::start(&[]);
    std::thread::scope(|scope| {
        for _ in 0..100 {
            scope.spawn(|| assert_eq!(server.http_get("/health").status, 200));
        }
    });
}

#[test]
fn a_chosen_address_that_is_taken_stops_the_start() {
    let taken = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let address = taken.local_addr().unwrap().to_string();
    let setup = Server::setup().file("64M").args(&["--admin", &address]);
    assert!(setup.refused().contains(&format!("admin: cannot listen on {address}")));
    assert!(!setup.path("flash").exists());
}
