//! The examples: three nodes behind twemproxy, and behind a client that hashes.

use std::io::{BufRead, BufReader, Write};
use std::process::{Child, ChildStdout, Command, Stdio};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use crate::support::binary::value_of;
use crate::support::*;

const KEYS: usize = 360;
const VALUE_BYTES: usize = 16 << 10;

fn three_nodes() -> Vec<Server> {
    // Small blocks that take every object, so that most of this little data is sealed by the time of a kill.
    let node = || Server::setup().file("64M").config(include_str!("../../examples/node.toml"));
    (0..3).map(|_| node().set("block_size", "256K").set("cache.insertion", "head").start()).collect()
}

fn keys() -> impl Iterator<Item = String> {
    (0..KEYS).map(|number| format!("photo:{number}"))
}

/// The keys that each node holds. Every key must be on exactly one.
fn placement(nodes: &[Server]) -> Vec<Vec<String>> {
    let held = |mut node: TextClient| keys().filter(|key| node.get(key).is_some()).collect::<Vec<_>>();
    let placement: Vec<_> = nodes.iter().map(Server::text).map(held).collect();
    let counts: Vec<_> = placement.iter().map(Vec::len).collect();
    assert!(
        counts.iter().sum::<usize>() == KEYS && counts.iter().all(|&count| count > KEYS / 8),
        "{counts:?}"
    );
    placement
}

/// Waits until a kill would keep the node's full blocks, which takes a while on a busy disk.
fn await_full_blocks(node: &Server, oldest_key: &str) {
    wait_until("the full blocks to be written", || {
        let stats = node.http_get("/stats").json();
        let mut latencies = stats["latency"].as_array().unwrap().iter();
        let writes = latencies.find(|it| it["group"] == "device" && it["name"] == "write").unwrap();
        writes["count"] != 0 && writes["count"] == stats["cache"]["device"]["block_writes"]
    });
    // This waits for the journal, in which the blocks' records come first.
    assert_eq!(node.text().call(&format!("touch {oldest_key} 3600")), "TOUCHED");
}

/// `Err` when the proxy cannot reach the key's node.
fn get_through(proxy: &mut TextClient, key: &str) -> Result<bool, String> {
    match proxy.call(&format!("get {key}")) {
        line if line == "END" => Ok(false),
        line if line.starts_with("VALUE") => {
            assert!(proxy.data(VALUE_BYTES) == value_of(key, VALUE_BYTES), "{key} has a wrong value");
            assert_eq!(proxy.line(), "END");
            Ok(true)
        }
        line => Err(line),
    }
}

#[test]
fn behind_twemproxy_a_killed_node_costs_only_its_keys_and_comes_back_warm() {
    let Some(nutcracker) = tool("nutcracker") else { return };
    let mut nodes = three_nodes();
    let (port, stats_port) = (Port::reserve(), Port::reserve());
    let mut example =
        include_str!("../../examples/twemproxy.yml").replace("127.0.0.1:22121", &port.address().to_string());
    for (place, node) in nodes.iter().enumerate() {
        example = example.replace(&format!("127.0.0.1:1122{}:", place + 1), &format!("{}:", node.address()));
    }
    assert!(nodes.iter().all(|node| example.contains(&node.address().to_string())));
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, example).unwrap();
    let mut command = Command::new(nutcracker);
    command.args(["--stats-addr", "127.0.0.1", "--stats-port", &stats_port.number().to_string()]);
    let mut twemproxy = Process::spawn(command.arg("--conf-file").arg(file.path()));
    twemproxy.wait_for_listener(port.address());

    let mut proxy = TextClient::connect(port.address());
    keys().for_each(|key| proxy.set(&key, value_of(&key, VALUE_BYTES)));
    let placement = placement(&nodes);
    await_full_blocks(&nodes[2], &placement[2][0]);
    let (deleted, kept) = placement[2].split_at(10);
    deleted.iter().for_each(|key| assert!(proxy.delete(key)));

    let (rounds, stop) = (AtomicUsize::new(0), AtomicBool::new(false));
    let third = std::thread::scope(|scope| {
        let load = scope.spawn(|| {
            let mut proxy = TextClient::connect(port.address());
            let started = std::time::Instant::now();
            while !stop.load(Relaxed) && started.elapsed() < PATIENCE {
                for key in keys() {
                    let found = get_through(&mut proxy, &key);
                    assert!(found == Ok(true) || placement[2].contains(&key), "{key}: {found:?}");
                    proxy.store("set", &format!("load:{key}"), "written while the node dies");
                }
                rounds.fetch_add(1, Relaxed);
            }
        });
        let wait_for_round =
            |round| wait_until("the load", || rounds.load(Relaxed) >= round || load.is_finished());
        wait_for_round(1);
        let third = nodes.pop().unwrap().kill();
        wait_for_round(rounds.load(Relaxed) + 2);
        stop.store(true, Relaxed);
        third
    });
    assert!(get_through(&mut proxy, &kept[0]).is_err(), "the dead node's keys moved");

    let _third = third.start();
    let warm = kept.iter().filter(|key| get_through(&mut proxy, key).unwrap()).count();
    println!("{warm} of {} keys came back", kept.len());
    assert!(warm * 2 > kept.len(), "only {warm} of {} keys came back", kept.len());
    assert!(deleted.iter().all(|key| get_through(&mut proxy, key) == Ok(false)));
    assert!(placement[..2].concat().iter().all(|key| get_through(&mut proxy, key) == Ok(true)));
}

/// examples/hashing_client.py. It ends when its input does.
struct HashingClient(Child, BufReader<ChildStdout>);

impl HashingClient {
    fn start(nodes: &[Server]) -> Option<Self> {
        let python = || Command::new("/usr/bin/python3");
        if !python().args(["-c", "import pylibmc"]).output().is_ok_and(|output| output.status.success()) {
            missing("python3-pylibmc is not installed");
            return None;
        }
        let mut command = python();
        command.arg(concat!(env!("CARGO_MANIFEST_DIR"), "/examples/hashing_client.py"));
        command.args(nodes.iter().map(|node| node.address().to_string()));
        let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let answers = BufReader::new(child.stdout.take().unwrap());
        Some(Self(child, answers))
    }

    fn call(&mut self, line: &str) -> String {
        self.0.stdin.as_mut().unwrap().write_all(format!("{line}\n").as_bytes()).unwrap();
        (&mut self.1).lines().next().expect("the client ended").unwrap()
    }

    fn value(key: &str) -> String {
        key.repeat(VALUE_BYTES / key.len())
    }

    fn hits(&mut self, key: &str) -> bool {
        let answer = self.call(&format!("get {key}"));
        assert!(answer == "MISS" || answer == format!("HIT {}", Self::value(key)), "{key} has a wrong value");
        answer != "MISS"
    }
}

impl Drop for HashingClient {
    fn drop(&mut self) {
        let _ = self.0.wait();
    }
}

#[test]
fn a_hashing_client_rides_out_a_killed_node_and_never_reads_what_it_replaced() {
    let mut nodes = three_nodes();
    let Some(mut client) = HashingClient::start(&nodes) else { return };
    for key in keys() {
        assert_eq!(client.call(&format!("set {key} {}", HashingClient::value(&key))), "OK");
    }
    let placement = placement(&nodes);
    await_full_blocks(&nodes[2], &placement[2][0]);

    let third = nodes.pop().unwrap();
    let third = std::thread::scope(|scope| {
        let killer = scope.spawn(|| third.kill());
        assert!(keys().all(|key| client.hits(&key) || placement[2].contains(&key)));
        killer.join().unwrap()
    });
    assert!(keys().all(|key| client.hits(&key) != placement[2].contains(&key)));
    let (replaced, kept) = placement[2].split_at(10);
    for key in replaced {
        assert_eq!(client.call(&format!("set {key} new")), "NODE DOWN");
    }

    let third = third.start();
    assert!(
        replaced.iter().any(|key| third.text().get(key).is_some()),
        "the node has no stale value to hide"
    );
    wait_until("the client to try the node again", || kept.iter().any(|key| client.hits(key)));
    assert!(kept.iter().filter(|key| client.hits(key)).count() * 2 > kept.len());
    assert!(replaced.iter().all(|key| !client.hits(key) && third.text().get(key).is_none()));
}

#[test]
fn a_node_that_was_down_too_long_starts_empty() {
    let setup = Server::setup().file("64M").set("max_downtime", "1h");
    let server = setup.start();
    server.text().set("a", "old");
    let server = server.stop().start();
    assert!(server.text().get("a").is_some());

    let setup = server.stop();
    let stopped = std::time::Instant::now();
    wait_until("the limit to pass", || stopped.elapsed().as_millis() > 2100);
    assert_eq!(setup.set("max_downtime", "1s").start().text().get("a"), None);
}
