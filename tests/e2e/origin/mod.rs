//! Read-through and prefetching, against real nginx, memcached and a second ripcache.

mod feed;
mod nginx;
mod prefetch;
mod read_through;
mod safety;
mod tiers;

use serde_json::Value;

use crate::support::*;

fn figure(server: &Server, path: &str) -> Value {
    let stats = server.http_get("/stats").json();
    stats.pointer(path).unwrap_or_else(|| panic!("no {path} in {stats}")).clone()
}

/// One of the origin's counters.
fn work(server: &Server, name: &str) -> u64 {
    figure(server, &format!("/origin/work/{name}")).as_u64().unwrap()
}

#[track_caller]
fn wait_for_count(server: &Server, path: &str, count: u64) {
    wait_until(&format!("{path} to reach {count}"), || figure(server, path).as_u64().unwrap() >= count);
}

#[track_caller]
fn wait_for_prefetches(server: &Server, count: u64) {
    wait_for_count(server, "/cache/prefetch/stored", count);
}

fn notices(ids: impl IntoIterator<Item = u32>) -> String {
    ids.into_iter().map(|id| format!("{{\"id\":\"{id}\"}}\n")).collect()
}

#[track_caller]
fn announce(server: &Server, ids: impl IntoIterator<Item = u32>) {
    let response = server.http_post("/uploads", notices(ids));
    assert_eq!(response.status / 100, 2, "{response:?}");
}

/// Seconds that the key has left, or -1 for ever.
fn life(server: &Server, key: &str) -> i64 {
    let reply = server.text().call(&format!("mg {key} t"));
    reply.strip_prefix("HD t").unwrap_or_else(|| panic!("{key}: {reply}")).parse().unwrap()
}
