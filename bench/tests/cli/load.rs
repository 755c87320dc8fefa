//! `ripcache-bench load`.

use crate::bench;
use crate::support::*;

#[test]
fn an_unknown_flag_is_named() {
    let output = run(bench().args(["load", "--no-such-flag"]));
    assert!(output.failure().contains("--no-such-flag"));
}
