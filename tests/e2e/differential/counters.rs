//! Monitoring reads the same counts from both servers.

use super::pair::Pair;
use crate::support::*;

const SCRIPT: &str = "stats detail on|set a:1 0 0 1|5|add a:1 0 0 1|6|set b:1 0 0 1|x|get a:1 a:2 b:1 c|\
    gat 0 a:1 a:3|touch c 0|incr a:1 1|incr c 1|decr a:1 1|decr c 1|cas c 0 0 1 1|x|cas b:1 0 0 1 0|x|\
    delete b:1|delete b:2|mg c v|mg c T0|ms c 1|x|mg c v|mg c T0|me c|md c|stats detail off|get a:1|\
    stats detail dump|mn|";

#[rustfmt::skip]
const COUNTERS: [&str; 18] = [
    "cmd_get", "cmd_set", "cmd_touch", "cmd_meta", "get_hits", "get_misses", "touch_hits", "touch_misses",
    "delete_hits", "delete_misses", "incr_hits", "incr_misses", "decr_hits", "decr_misses", "cas_misses",
    "cas_badval", "curr_items", "cmd_flush",
];

#[test]
fn counters_and_prefix_counts_agree() {
    let Some(pair) = Pair::start() else { return };
    let server = Server::setup().workers(2).start();
    let [expected, actual] = [pair.memcached.text(), server.text()].map(|mut client| {
        client.send(SCRIPT.replace('|', "\r\n"));
        let lines = std::iter::repeat_with(|| client.line()).take_while(|line| line != "MN");
        let mut prefixes: Vec<_> = lines.filter(|line| line.starts_with("PREFIX")).collect();
        prefixes.sort();
        let stats = client.stats("");
        (prefixes, COUNTERS.map(|name| (name, stats.number(name))))
    });
    assert_eq!(expected.0.len(), 2);
    assert_eq!(actual, expected);
}
