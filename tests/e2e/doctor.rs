//! `ripcache doctor`. The guest of scripts/test-nvme.sh covers its checks of real drives.

use std::path::Path;
use std::process::Command;

use crate::support::*;

fn doctor(directory: &Path, flags: &[&str]) -> Command {
    let mut command = ripcache(directory);
    command.args(["doctor", "-p", &Port::reserve().number().to_string()]).args(flags);
    command
}

/// The report, whose exit code must agree with it.
fn report(command: &mut Command) -> String {
    let output = command.output().unwrap();
    let report = String::from_utf8(output.stdout).unwrap();
    assert_eq!(output.status.code(), Some(report.contains("FAULT").into()), "{report}");
    report
}

#[test]
fn the_defaults_pass_and_nothing_is_created() {
    let directory = scratch();
    let report = report(&mut doctor(directory.path(), &[]));
    assert!(report.contains("will be made") && report.contains("Faults: 0."), "{report}");
    assert_eq!(std::fs::read_dir(directory.path()).unwrap().count(), 0);
}

#[test]
fn each_fault_is_named_with_a_fix() {
    let directory = scratch();
    std::fs::write(directory.path().join("letter"), "text").unwrap();
    let table: [(&[&str], &str); 8] = [
        (&["--set", "cache.polcy=lru"], "cache.policy"),
        (&["--cores", "1000"], "core 1000 is not available"),
        (&["-m", "8"], "too little"),
        (&["-m", "15T"], "15 TiB needed"),
        (&["--device", "flash:1000T"], "1000 TiB needed"),
        (&["--device", "absent/flash:1G"], "cannot make a file in absent"),
        (&["--device", "letter:1G"], "another size"),
        (&["--device", "spdk:nvme:ffff:ff:1f.7"], "no PCI device"),
    ];
    for (flags, cause) in table {
        let report = report(&mut doctor(directory.path(), flags));
        let mut lines =
            report.lines().skip_while(|line| !(line.starts_with("FAULT") && line.contains(cause)));
        assert!(lines.nth(1).is_some_and(|line| line.contains("fix: ")), "{flags:?}: {report}");
    }
}

#[test]
fn a_low_file_limit_is_a_warning() {
    let mut shell = Command::new("sh");
    shell
        .args(["-c", r#"ulimit -n 256 && exec "$0" doctor -c 4000 --device flash:64M"#])
        .arg(ripcache_path());
    let directory = scratch();
    let report = report(shell.current_dir(directory.path()));
    assert!(report.contains("hard limit is 256") && report.contains("LimitNOFILE="), "{report}");
}

#[test]
fn a_running_server_is_noticed_and_left_alone() {
    let server = Server::setup().file("64M").start();
    let port = server.address().port().to_string();
    let report = report(ripcache(&server.path("")).args(["doctor", "-p", &port, "--device", "flash:64M"]));
    assert!(report.contains("flash is in use") && report.contains(&format!("{port} is in use")), "{report}");
    server.text().set("key", "value");
}
