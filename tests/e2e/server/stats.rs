//! The `stats` command.

use crate::support::*;

#[test]
fn counters_add_up_over_workers_until_they_are_reset() {
    let server = Server::setup().workers(2).start();
    let (mut first, mut second) = (server.text(), server.text());
    for key in 0..50 {
        first.set(&key.to_string(), "1");
        assert!(second.get(&key.to_string()).is_some());
    }
    second.get("absent");
    for command in ["incr 0 1", "decr absent 1", "touch 1 0", "delete 2", "delete absent"] {
        first.call(command);
    }
    let stats = first.stats("");
    let expected = [
        ("cmd_set", 50),
        ("cmd_get", 51),
        ("get_hits", 50),
        ("get_misses", 1),
        ("incr_hits", 1),
        ("decr_misses", 1),
        ("touch_hits", 1),
        ("delete_hits", 1),
        ("delete_misses", 1),
        ("curr_items", 49),
    ];
    assert_eq!(expected.map(|(name, _)| (name, stats.number(name))), expected);
    assert_eq!(stats.number("pid"), u64::from(server.process.id()));

    assert_eq!(first.call("stats reset"), "RESET");
    let stats = second.stats("");
    assert_eq!([stats.number("cmd_get"), stats.number("curr_items")], [0, 49]);
}

#[test]
fn latency_is_kept_by_command_and_by_where_the_hit_came_from() {
    let server = Server::setup().workers(2).start();
    let mut client = server.binary();
    client.fill("key", 6000, 16 << 10);
    assert_eq!(client.count_filled("key", 6000, 16 << 10), 6000);
    let (latency, cache) = (server.stats("latency"), server.stats("cache"));
    assert_eq!(latency.number("command:set:count"), 6000);
    assert_eq!(latency.number("command:get:count"), 6000);
    assert!(cache.number("flash_hits") > 0);
    assert_eq!(latency.number("hit:flash:count"), cache.number("flash_hits"));
    assert_eq!(latency.number("hit:memory:count"), cache.number("memory_hits"));
    for name in ["command:get", "hit:flash", "device:read", "device:write"] {
        let figures =
            ["p50_ns", "p99_ns", "max_ns"].map(|figure| latency.number(&format!("{name}:{figure}")));
        assert!(figures[2] > 0 && figures.is_sorted(), "{name}: {figures:?}");
    }
}

#[test]
fn every_group_answers_in_words_without_spaces() {
    let server = Server::start(&["-c", "77", "-I", "2m"]);
    let mut client = server.text();
    client.set("key", "value");
    let groups = [
        "", "settings", "items", "slabs", "sizes", "conns", "flash", "cache", "pools", "memory", "server",
        "origin",
    ];
    for group in groups {
        let stats = client.stats(group).0;
        assert!(
            !stats.is_empty() && stats.values().all(|value| !value.is_empty() && !value.contains(' ')),
            "{group}: {stats:?}"
        );
    }
    assert_eq!(client.call("stats nonsense"), "ERROR");
    let settings = client.stats("settings");
    assert_eq!(
        ["maxconns", "item_size_max", "maxbytes"].map(|name| settings.number(name)),
        [77, 2 << 20, 64 << 20]
    );
    let memory = client.stats("memory");
    let parts = memory.0.keys().filter(|name| name.starts_with("budget:")).map(|name| memory.number(name));
    assert!((60 << 20..=64 << 20).contains(&parts.sum::<u64>()), "{memory:?}");
}

#[test]
fn flush_all_can_be_turned_off() {
    let server = Server::start(&["-F"]);
    let mut client = server.text();
    client.set("key", "value");
    assert_eq!(client.call("flush_all"), "CLIENT_ERROR flush_all not allowed");
    assert!(client.get("key").is_some());
}
