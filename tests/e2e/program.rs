//! The program as a service file or a shell starts it: memcached's flags, folders, reloads and subcommands.

use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::Path;
use std::process::Command;

use nix::sys::signal::{Signal, kill};
use nix::unistd::{Pid, Uid, User};

use crate::support::*;

/// A server that has gone to the background. Dropping it stops it.
struct Daemon(Pid);

impl Daemon {
    fn named_in(pid_file: &Path) -> Self {
        Self(Pid::from_raw(std::fs::read_to_string(pid_file).unwrap().trim().parse().unwrap()))
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        let _ = kill(self.0, Signal::SIGTERM);
    }
}

fn without_a_device(directory: &Path, port: &Port) -> Command {
    let mut command = ripcache(directory);
    command.env_remove("CACHE_DIRECTORY").env_remove("STATE_DIRECTORY");
    command.args(["-m", "64", "-p", &port.number().to_string(), "-l", "127.0.0.1", "--admin", "off"]);
    command
}

#[test]
fn a_daemon_serves_once_its_command_returns_and_a_second_one_says_why_it_cannot() {
    let setup =
        Server::setup().file("64M").args(&["-d", "-P", "pid", "-U", "0", "-R", "20", "-c", "1024", "-r"]);
    let started = run(&mut setup.command());
    started.success();
    let daemon = Daemon::named_in(&setup.path("pid"));
    TextClient::connect(setup.address()).set("a", "1");
    assert_eq!(started.stderr.matches("ignoring -R").count(), 1, "{}", started.stderr);
    assert_eq!(nix::unistd::getsid(Some(daemon.0)), Ok(daemon.0));

    assert!(run(&mut setup.command()).failure().contains(&setup.address().to_string()));
    assert_eq!(TextClient::connect(setup.address()).stats("").number("pid"), daemon.0.as_raw() as u64);
    assert_eq!(std::fs::read_to_string(setup.path("pid")).unwrap(), format!("{}\n", daemon.0));
    drop(daemon);
    wait_until("the daemon to remove its file", || !setup.path("pid").exists());
}

#[test]
fn the_default_device_is_a_private_file_in_the_home_and_is_found_again() {
    let (home, port) = (scratch(), Port::reserve());
    for expected in [None, Some(b"1".to_vec())] {
        let mut server = Process::spawn(&mut without_a_device(home.path(), &port));
        server.wait_for_listener(port.address());
        let mut client = TextClient::connect(port.address());
        assert_eq!(client.get("a"), expected);
        client.set("a", "1");
        server.signal(libc::SIGTERM);
        assert!(server.wait().success());
    }
    let device =
        home.path().join(format!(".cache/ripcache/port-{}.flash", port.number())).metadata().unwrap();
    assert_eq!((device.len(), device.mode() & 0o077), (1 << 30, 0));
}

#[test]
fn with_another_user_the_folders_and_the_device_are_that_users() {
    let Some(nobody) = User::from_name("nobody").unwrap().filter(|_| Uid::effective().is_root()) else {
        return skip("only root can become another user");
    };
    // Not the scratch folder, which another user may have no way to reach.
    let (shared, port) = (tempfile::tempdir_in("/var/tmp").unwrap(), Port::reserve());
    std::fs::set_permissions(&shared, PermissionsExt::from_mode(0o777)).unwrap();
    let mut command = without_a_device(shared.path(), &port);
    command
        .env("CACHE_DIRECTORY", shared.path().join("cache"))
        .env("STATE_DIRECTORY", shared.path().join("state"));
    let mut server = Process::spawn(command.args(["-u", "nobody"]));
    server.wait_for_listener(port.address());
    TextClient::connect(port.address()).set("a", "1");

    for made in ["state".to_owned(), format!("cache/port-{}.flash", port.number())] {
        assert_eq!(shared.path().join(&made).metadata().unwrap().uid(), nobody.uid.as_raw(), "{made}");
    }
    let all_four = format!("Uid:{}\n", format!("\t{}", nobody.uid).repeat(4));
    for thread in std::fs::read_dir(format!("/proc/{}/task", server.id())).unwrap() {
        assert!(std::fs::read_to_string(thread.unwrap().path().join("status")).unwrap().contains(&all_four));
    }
}

#[test]
fn sighup_applies_shares_names_other_changes_and_survives_a_bad_file() {
    let file =
        |backlog, share| format!("backlog = {backlog}\n[[pool]]\nname = 'a'\nprefix = 'a'\nshare = {share}");
    let mut server = Server::setup().config(&file(100, 0.25)).start();
    let share = |server: &Server| server.http_get("/stats").json()["cache"]["pools"][1]["share"].as_f64();
    server.text().set("a", "1");

    std::fs::write(server.path("ripcache.toml"), file(200, 0.5)).unwrap();
    server.process.signal(libc::SIGHUP);
    wait_until("the new share", || share(&server) == Some(0.5));
    assert!(server.log().contains("take effect at the next start: backlog\n"));

    std::fs::write(server.path("ripcache.toml"), file(200, 1.5)).unwrap();
    server.process.signal(libc::SIGHUP);
    server.process.wait_for_log("ripcache.toml, line 5: pool.a.share");
    assert_eq!((share(&server), server.text().get("a")), (Some(0.5), Some(b"1".to_vec())));
}

#[test]
fn a_wrong_setting_is_refused_before_anything_is_made() {
    let setup = Server::setup().file("64M").config("\u{feff}\r\n[cache]\r\npolcy = 'lru'\r\n");
    let expected = "ripcache: ripcache.toml, line 3: unknown key cache.polcy; did you mean cache.policy?\n";
    assert_eq!(setup.refused(), expected);
    assert_eq!(std::fs::read_dir(setup.directory()).unwrap().count(), 1);
}

#[test]
fn settings_shows_which_source_won() {
    let home = scratch();
    std::fs::write(home.path().join("c.toml"), "port = 1\nmemory = '1G'\nthreads = 1").unwrap();
    let mut command = ripcache(home.path());
    command.args(["settings", "-t", "2"]).env("RIPCACHE_CONFIG", "c.toml").env("RIPCACHE_PORT", "2");
    let expected =
        "port = \"2\"  # RIPCACHE_PORT\nmemory = \"1G\"  # c.toml, line 2\nthreads = \"2\"  # -t\n";
    assert_eq!(run(&mut command).success(), expected);
}

#[test]
fn inspect_reports_on_a_device_and_refuses_anything_else() {
    let server = Server::setup().file("64M").write("other", vec![7; 1 << 20]).start();
    server.binary().fill("a", 100, 1000);
    let setup = server.stop();
    let inspect = |arguments: &[&str]| run(ripcache(setup.directory()).arg("inspect").args(arguments));
    assert!(inspect(&["flash"]).success().contains("100"));
    assert!(inspect(&["flash", "--json"]).json().is_object());
    assert!(inspect(&["other"]).failure().contains("other"));
    assert!(inspect(&["missing"]).failure().contains("missing") && !setup.path("missing").exists());
}

#[test]
fn the_manual_page_and_the_completions_know_the_flags_and_commands() {
    let home = scratch();
    let print = |arguments: &[&str]| run(ripcache(home.path()).args(arguments)).success().replace("\\-", "-");
    for arguments in
        [&["man"][..], &["completions", "bash"], &["completions", "zsh"], &["completions", "fish"]]
    {
        let text = print(arguments);
        assert!(["spdk-json", "inspect", "doctor"].iter().all(|word| text.contains(word)), "{arguments:?}");
    }
    assert!(print(&["-V"]).starts_with(concat!("ripcache ", env!("CARGO_PKG_VERSION"))));
}
