//! Changes to objects on flash: that they need not wait for the device, and that a crash undoes none.

use std::fs;

use super::{KIB, figure, seconds_left};
use crate::support::binary::{Frame, opcode};
use crate::support::*;

const COUNT: usize = 20_000;
const CHANGED: usize = 3000;

/// A server whose objects are all on flash, and nowhere else.
fn restarted_with_objects(setup: Setup) -> Server {
    let server = setup.file("128M").start();
    server.binary().fill("changed:", CHANGED, KIB);
    server.binary().fill("kept:", COUNT, KIB);
    server.stop().start()
}

/// Changes one key after another, in every way that tells a client that the change is done.
fn change_each(server: &Server) {
    let (mut text, mut binary) = (server.text(), server.binary());
    for (number, key) in (0..CHANGED).map(|number| (number, format!("changed:{number}"))) {
        match number % 6 {
            0 => text.set(&key, "new"),
            1 => assert!(text.delete(&key)),
            2 => assert_eq!(text.call(&format!("md {key} q\r\nmn")), "MN"),
            3 => assert_eq!(text.call(&format!("set {key} 0 0 3 noreply\r\nnew\r\nget absent")), "END"),
            4 => assert!(binary.pipeline(&[Frame::new(opcode::DELETEQ, &key)]).is_empty()),
            _ => assert_eq!(text.call(&format!("ms {key} 3 q\r\nnew\r\nmn")), "MN"),
        }
    }
}

/// Returns how many of the unchanged objects are there.
fn check_changes(server: &Server) -> usize {
    let gets: Vec<_> =
        (0..CHANGED).map(|number| Frame::new(opcode::GET, &format!("changed:{number}"))).collect();
    for (number, reply) in server.binary().pipeline(&gets).into_iter().enumerate() {
        assert!(reply.hit().is_none_or(|value| value == b"new"), "changed:{number} is stale");
    }
    server.binary().count_filled("kept:", COUNT, KIB)
}

fn redo_logs(setup: &Setup) -> Vec<std::path::PathBuf> {
    fs::read_dir(setup.shm_dir()).unwrap().map(|entry| entry.unwrap().path()).collect()
}

#[test]
fn frequent_changes_do_not_wait_and_a_kill_neither_undoes_one_nor_loses_another_object() {
    let server = restarted_with_objects(Server::setup().workers(2));
    change_each(&server);
    assert!(figure(&server, "device/deferred_changes") > CHANGED as u64 / 2);
    assert!(figure(&server, "device/journal_bytes") < 400 * CHANGED as u64);
    let server = server.kill().workers(1).start();
    assert_eq!(check_changes(&server), COUNT);
    assert!(redo_logs(&server.stop()).is_empty());
}

#[test]
fn without_a_sound_redo_log_only_the_marked_blocks_are_dropped() {
    let damages: [fn(&std::path::Path); 3] = [
        |log| fs::remove_file(log).unwrap(),
        |log| fs::write(log, pattern(1, 200 * KIB)).unwrap(),
        |log| fs::write(log, &fs::read(log).unwrap()[..64]).unwrap(),
    ];
    for damage in damages {
        let server = restarted_with_objects(Server::setup());
        change_each(&server);
        let setup = server.kill();
        redo_logs(&setup).iter().for_each(|log| damage(log));
        let server = setup.start();
        assert!(check_changes(&server) > COUNT * 3 / 4);
        assert!(server.log().contains("may have been lost with the redo log"), "{}", server.log());
    }
}

#[test]
fn changes_wait_when_told_to_and_when_there_is_no_shared_memory() {
    for (key, value) in [("commit", "always"), ("shm_dir", "absent")] {
        let server = restarted_with_objects(Server::setup().set(key, value));
        change_each(&server);
        assert_eq!(figure(&server, "device/deferred_changes"), 0);
        assert_eq!(server.log().contains("with no redo log"), key == "shm_dir");
        assert_eq!(check_changes(&server.kill().start()), COUNT);
    }
}

#[test]
fn a_touch_that_any_client_has_seen_outlasts_a_kill() {
    let mut server = restarted_with_objects(Server::setup().set("commit", "always"));
    for key in (0..8).map(|number| format!("changed:{number}")) {
        let (mut first, mut second) = (server.text(), server.text());
        first.send(format!("mg {key} T600\r\n"));
        assert_eq!(second.call(&format!("mg {key} T600")), "HD");
        server = server.kill().start();
        assert!((500..=600).contains(&seconds_left(&server, &key)));
    }
}

#[test]
fn objects_that_fill_no_block_reach_flash() {
    let server = Server::setup().file("256M").start();
    server.binary().fill("key:", 100, KIB);
    wait_until("a block's first part to be written", || {
        figure(&server, "device/written_bytes") > 100 * KIB as u64 + figure(&server, "device/journal_bytes")
            && figure(&server, "device/flushes") > 0
    });
    // This waits for the journal, in which the block's record comes first.
    let journal_writes = figure(&server, "device/journal_writes");
    assert_eq!(server.text().call("flush_all 100000"), "OK");
    assert!(figure(&server, "device/journal_writes") > journal_writes);
    assert_eq!(server.kill().start().binary().count_filled("key:", 100, KIB), 100);
}

#[test]
fn a_close_tells_that_quiet_changes_are_done_so_it_waits_for_the_journal() {
    let server = restarted_with_objects(Server::setup().set("commit", "always"));
    let writes = figure(&server, "device/journal_writes");
    for key in (0..60).map(|number| (number, format!("changed:{number}"))) {
        let mut client = server.text();
        match key {
            (0..20, key) => client.send(format!("delete {key} noreply\r\nquit\r\n")),
            (20..40, key) => client.send(
                [Frame::new(opcode::DELETEQ, &key).encode(), Frame::new(opcode::QUITQ, "").encode()].concat(),
            ),
            (_, key) => {
                client.send(format!("md {key} q\r\n"));
                client.stream.get_ref().shutdown(std::net::Shutdown::Write).unwrap();
            }
        }
        assert_eq!(client.read_until_closed(), b"");
    }
    // No two of the deletes were under way together, so none could share a write.
    assert!(figure(&server, "device/journal_writes") >= writes + 60);
    assert_eq!(server.kill().start().binary().count_filled("changed:", 60, KIB), 0);
}

#[test]
fn a_log_that_is_truncated_under_the_server_stops_nothing_and_leaves_nothing_stale() {
    let setup = Server::setup();
    let folder = setup.shm_dir().to_owned();
    let server = restarted_with_objects(setup);
    let logs: Vec<_> = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()).collect();
    assert!(!logs.is_empty());
    logs.iter().for_each(|log| fs::write(log, "").unwrap());
    change_each(&server);
    assert_eq!(check_changes(&server), COUNT);
    check_changes(&server.kill().start());
}
