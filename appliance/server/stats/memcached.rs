//! The groups that memcached has. A statistic that means nothing here is left out, unless tools need it to exist.

use super::sink::Sink;
use crate::server::channels::Detail;
use crate::server::limits::TURN_REQUESTS_MAX;
use crate::server::shared::Shared;
use crate::server::{ClientCertificates, Listen, Protocols, Snapshot};

/// Counters that memcached lacks. They are under `stats server`.
const OWN_COUNTERS: [&str; 10] = [
    "lock_acquisitions",
    "stalled_kicks",
    "buffer_waits",
    "forwarded_requests",
    "contended_requests",
    "lock_handovers",
    "lock_waits",
    "worker_messages",
    "worker_wakeups",
    "moved_connections",
];

const SLAB_PAGE_BYTES: u64 = 1 << 20;

fn live_bytes(snapshot: &Snapshot) -> u64 {
    snapshot.cache.usage.flash_live_bytes + snapshot.cache.usage.memory_only_bytes
}

pub fn general(shared: &Shared, snapshot: &Snapshot, stat: &mut Sink<'_>) {
    let Snapshot { cache, counters, .. } = snapshot;
    stat("pid", &std::process::id());
    stat("uptime", &snapshot.uptime_seconds);
    stat("time", &shared.clock.now().wall());
    stat("version", &crate::protocol::VERSION);
    stat("ripcache_version", &env!("CARGO_PKG_VERSION"));
    stat("libevent", &"none");
    stat("pointer_size", &usize::BITS);
    stat("rusage_user", &format_args!("{:.6}", snapshot.cpu_user_seconds));
    stat("rusage_system", &format_args!("{:.6}", snapshot.cpu_system_seconds));
    for (name, _, value) in counters.list().into_iter().filter(|(name, ..)| !OWN_COUNTERS.contains(name)) {
        stat(name, &value);
    }
    let capacity_bytes = if snapshot.devices.is_empty() {
        shared.in_force().budget.store_bytes as u64
    } else {
        cache.usage.flash_bytes
    };
    let statistics = [
        ("max_connections", snapshot.connections_max as u64),
        ("curr_connections", snapshot.connections as u64),
        ("connection_structures", snapshot.connections as u64),
        ("accepting_conns", 1),
        ("listen_disabled_num", 0),
        ("time_in_listen_disabled_us", 0),
        ("threads", snapshot.workers as u64),
        ("store_no_memory", 0),
        ("malloc_fails", 0),
        // Tools divide `bytes` by this to show how full the cache is.
        ("limit_maxbytes", capacity_bytes),
        ("bytes", live_bytes(snapshot)),
        ("curr_items", cache.usage.objects),
        ("total_items", cache.traffic.stores),
        ("get_expired", cache.traffic.found_expired),
        // A flush removes its objects at once, so no get finds one.
        ("get_flushed", 0),
        ("evictions", cache.evictions.for_room()),
        ("reclaimed", cache.evictions.expired),
        ("hash_bytes", cache.usage.index_bytes),
        ("get_extstore", cache.traffic.flash_hits),
        ("badcrc_from_extstore", cache.evictions.corrupt),
        ("extstore_objects_read", cache.device.object_reads),
        ("extstore_bytes_read", cache.device.read_bytes),
        ("extstore_bytes_written", cache.device.written_bytes),
        ("extstore_bytes_used", cache.usage.flash_live_bytes),
        (
            "extstore_bytes_fragmented",
            cache.usage.flash_used_bytes.saturating_sub(cache.usage.flash_live_bytes),
        ),
        ("extstore_limit_maxbytes", cache.usage.flash_bytes),
    ];
    for (name, value) in statistics {
        stat(name, &value);
    }
}

pub fn settings(shared: &Shared, snapshot: &Snapshot, stat: &mut Sink<'_>) {
    let settings = &shared.settings;
    let yes_no = |on: bool| if on { "yes" } else { "no" };
    let (mut hosts, mut port, mut socket, mut mode) = (Vec::new(), None, String::new(), 0o700);
    for listener in &shared.listeners {
        match listener {
            Listen::Tcp { address, .. } => {
                hosts.push(address.ip().to_string());
                port.get_or_insert(address.port());
            }
            Listen::Unix { path, mode: given } => (socket, mode) = (path.display().to_string(), *given),
        }
    }
    let needs_password = settings.password_file.is_some();
    stat("maxbytes", &snapshot.memory.limit_bytes);
    stat("maxconns", &snapshot.connections_max);
    stat("tcpport", &port.unwrap_or(0));
    stat("udpport", &0);
    stat("inter", &hosts.join(","));
    stat("verbosity", &shared.verbosity());
    stat("evictions", &"on");
    stat("domain_socket", &socket);
    stat("umask", &format_args!("{mode:o}"));
    stat("shutdown_command", &"no");
    stat("num_threads", &shared.placement.workers);
    stat("num_napi_ids", &shared.settings.receive_queues.unwrap_or(0));
    stat("stat_key_prefix", &":");
    stat("detail_enabled", &yes_no(shared.prefixes.is_enabled()));
    stat("reqs_per_event", &TURN_REQUESTS_MAX);
    stat("cas_enabled", &"yes");
    stat("tcp_backlog", &settings.backlog);
    match settings.protocols {
        Protocols::Auto => stat("binding_protocol", &"auto-negotiate"),
        one => stat("binding_protocol", &one),
    }
    stat("auth_enabled_sasl", &yes_no(needs_password && settings.protocols != Protocols::Text));
    stat("auth_enabled_ascii", &yes_no(needs_password && settings.protocols != Protocols::Binary));
    stat("item_size_max", &shared.value_bytes_max);
    stat("maxconns_fast", &"yes");
    // Tools look at this before they send `lru_crawler metadump`.
    stat("lru_crawler", &"yes");
    stat("lru_maintainer_thread", &"no");
    stat("flush_enabled", &yes_no(settings.flush_enabled));
    stat("dump_enabled", &yes_no(settings.dump_enabled));
    stat("idle_timeout", &settings.idle_seconds_max.unwrap_or(0));
    stat("track_sizes", &"no");
    stat("write_budget_bytes_per_second", &snapshot.settings.write_budget_bytes_per_second);
    stat("reloads", &snapshot.settings.reloads);
    stat("refused_reloads", &snapshot.settings.refused_reloads);
    stat("ssl_enabled", &yes_no(settings.tls.is_some()));
    if let Some(tls) = &settings.tls {
        stat("ssl_chain_cert", &tls.certificate_chain.display());
        stat("ssl_key", &tls.key.display());
        stat("ssl_ca_cert", &tls.client_authority.clone().unwrap_or_default().display());
        let verify_mode = match tls.client_certificates {
            ClientCertificates::Off => 0,
            ClientCertificates::Optional => 1,
            ClientCertificates::Required => 3,
        };
        stat("ssl_verify_mode", &verify_mode);
        stat("ssl_min_version", &if tls.tls13_only { "tlsv1.3" } else { "tlsv1.2" });
    }
}

/// There are no slab classes, so all objects show as class 1.
pub fn items(snapshot: &Snapshot, stat: &mut Sink<'_>) {
    let cache = &snapshot.cache;
    if cache.usage.objects > 0 {
        stat("items:1:number", &cache.usage.objects);
        stat("items:1:mem_requested", &live_bytes(snapshot));
        stat("items:1:evicted", &cache.evictions.for_room());
        stat("items:1:outofmemory", &0);
        stat("items:1:reclaimed", &cache.evictions.expired);
    }
}

pub fn slabs(shared: &Shared, snapshot: &Snapshot, stat: &mut Sink<'_>) {
    let (objects, counters) = (snapshot.cache.usage.objects, &snapshot.counters);
    if let Some(mean_bytes) = live_bytes(snapshot).checked_div(objects) {
        // Tools leave out a class that has no pages.
        let chunks_per_page = (SLAB_PAGE_BYTES / mean_bytes.max(1)).max(1);
        let pages = objects.div_ceil(chunks_per_page);
        let statistics = [
            ("chunk_size", mean_bytes),
            ("chunks_per_page", chunks_per_page),
            ("total_pages", pages),
            ("total_chunks", pages * chunks_per_page),
            ("used_chunks", objects),
            ("free_chunks", pages * chunks_per_page - objects),
            ("get_hits", counters.get_hits),
            ("cmd_set", counters.cmd_set),
            ("delete_hits", counters.delete_hits),
            ("incr_hits", counters.incr_hits),
            ("decr_hits", counters.decr_hits),
            ("cas_hits", counters.cas_hits),
            ("cas_badval", counters.cas_badval),
            ("touch_hits", counters.touch_hits),
        ];
        for (name, value) in statistics {
            stat(&format!("1:{name}"), &value);
        }
    }
    stat("active_slabs", &objects.min(1));
    stat("total_malloced", &shared.in_force().budget.store_bytes);
}

pub fn connections(shared: &Shared, stat: &mut Sink<'_>) {
    for connection in shared.gather(Detail::Connections).0.connections {
        let fd = connection.fd;
        stat(&format!("{fd}:addr"), &connection.peer);
        stat(&format!("{fd}:state"), &connection.state);
        stat(&format!("{fd}:secs_since_last_cmd"), &connection.idle_seconds);
    }
}
