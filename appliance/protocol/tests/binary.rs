use super::*;

const NO_EXTRAS: &[u8] = b"";
const FLAGS_7: &[u8] = &[0, 0, 0, 7];
const FLAGS_7_FOR_EVER: &[u8] = &[0, 0, 0, 7, 0, 0, 0, 0];
const LONG_AGO: &[u8] = &[1, 0, 0, 0];

fn frame(magic: u8, opcode: u8, status: u8, cas: u64, extras: &[u8], key: &str, value: &[u8]) -> Vec<u8> {
    let body = [extras, key.as_bytes(), value].concat();
    let start = [magic, opcode, 0, key.len() as u8, extras.len() as u8, 0, 0, status];
    [&start[..], &(body.len() as u32).to_be_bytes(), b"echo", &cas.to_be_bytes(), &body].concat()
}

fn ask(opcode: u8, cas: u64, extras: &[u8], key: &str, value: &str) -> Vec<u8> {
    frame(0x80, opcode, 0, cas, extras, key, value.as_bytes())
}

fn bare(opcode: u8, key: &str) -> Vec<u8> {
    ask(opcode, 0, NO_EXTRAS, key, "")
}

fn store(opcode: u8, cas: u64, value: &str) -> Vec<u8> {
    ask(opcode, cas, FLAGS_7_FOR_EVER, "a", value)
}

fn count(opcode: u8, cas: u64, delta: u64, expiry: u32) -> Vec<u8> {
    ask(
        opcode,
        cas,
        &[&delta.to_be_bytes()[..], &40u64.to_be_bytes(), &expiry.to_be_bytes()].concat(),
        "a",
        "",
    )
}

fn done(opcode: u8, cas: u64, value: impl AsRef<[u8]>) -> Vec<u8> {
    frame(0x81, opcode, 0, cas, NO_EXTRAS, "", value.as_ref())
}

fn hit(opcode: u8, cas: u64, key: &str, value: &str) -> Vec<u8> {
    frame(0x81, opcode, 0, cas, FLAGS_7, key, value.as_bytes())
}

fn failed(opcode: u8, status: u8, message: &str) -> Vec<u8> {
    frame(0x81, opcode, status, 0, NO_EXTRAS, "", message.as_bytes())
}

fn missing(opcode: u8) -> Vec<u8> {
    failed(opcode, 1, "Not found")
}

fn exists(opcode: u8) -> Vec<u8> {
    failed(opcode, 2, "Data exists for key.")
}

#[track_caller]
fn check(table: &[(Vec<u8>, Vec<u8>)]) {
    assert!(!check_bytes(RULES, table).closed);
}

#[test]
fn reads_return_flags_cas_and_the_key_if_asked() {
    check(&[
        (bare(0x00, "a"), missing(0x00)),
        (bare(0x0c, "a"), frame(0x81, 0x0c, 1, 0, NO_EXTRAS, "a", b"")),
        ([bare(0x09, "a"), bare(0x0d, "a"), ask(0x1e, 0, LONG_AGO, "a", "")].concat(), vec![]),
        (store(0x01, 0, "value"), done(0x01, 1, "")),
        (bare(0x09, "a"), hit(0x09, 1, "", "value")),
        (bare(0x0c, "a"), hit(0x0c, 1, "a", "value")),
        (ask(0x1c, 0, &[0, 0, 0, 9], "a", ""), hit(0x1c, 1, "", "")),
        (ask(0x23, 0, LONG_AGO, "a", ""), hit(0x23, 1, "a", "value")),
        (ask(0x1c, 0, LONG_AGO, "a", ""), missing(0x1c)),
    ]);
}

#[test]
fn writes_keep_their_conditions() {
    check(&[
        (store(0x03, 0, "x"), missing(0x03)),
        (store(0x02, 5, "x"), missing(0x02)),
        (ask(0x0e, 0, NO_EXTRAS, "a", "x"), failed(0x0e, 5, "Not stored.")),
        (store(0x12, 0, ""), vec![]),
        (store(0x12, 0, "x"), exists(0x12)),
        (store(0x01, 9, "x"), exists(0x01)),
        (store(0x01, 1, "b"), done(0x01, 2, "")),
        (ask(0x0e, 1, NO_EXTRAS, "a", "x"), exists(0x0e)),
        (ask(0x0e, 2, NO_EXTRAS, "a", "c"), done(0x0e, 3, "")),
        (ask(0x1a, 0, NO_EXTRAS, "a", "a"), vec![]),
        (bare(0x00, "a"), hit(0x00, 4, "", "abc")),
        (ask(0x04, 3, NO_EXTRAS, "a", ""), exists(0x04)),
        (ask(0x04, 4, NO_EXTRAS, "a", ""), done(0x04, 0, "")),
        (bare(0x14, "a"), missing(0x14)),
    ]);
}

#[test]
fn a_counter_is_made_unless_the_expiry_forbids_it() {
    check(&[
        (count(0x05, 0, 2, u32::MAX), missing(0x05)),
        (count(0x05, 0, 2, 0), done(0x05, 1, 40u64.to_be_bytes())),
        (count(0x15, 0, 2, 0), vec![]),
        (count(0x06, 1, 2, 0), exists(0x06)),
        (count(0x06, 2, 5, 0), done(0x06, 3, 37u64.to_be_bytes())),
        (store(0x11, 0, "x"), vec![]),
        (count(0x16, 0, 1, 0), failed(0x16, 6, "Non-numeric server-side value for incr or decr")),
    ]);
}

#[test]
fn the_body_of_a_refused_request_is_discarded() {
    check(&[
        (store(0x11, 0, "older"), vec![]),
        (store(0x11, 0, &"v".repeat(33)), failed(0x11, 3, "Too large.")),
        (ask(0x77, 0, FLAGS_7, "key", "value"), failed(0x77, 0x81, "Unknown command")),
        (ask(0x21, 0, NO_EXTRAS, "PLAIN", "\0user\0secret"), failed(0x21, 0x81, "Unknown command")),
        (bare(0x00, "a"), missing(0x00)),
    ]);
}

#[test]
fn commands_for_the_server_are_answered() {
    check(&[
        (bare(0x0a, ""), done(0x0a, 0, "")),
        (bare(0x0b, ""), done(0x0b, 0, VERSION)),
        ([store(0x11, 0, "x"), bare(0x18, "")].concat(), vec![]),
        (ask(0x08, 0, FLAGS_7, "", ""), done(0x08, 0, "")),
        (
            bare(0x10, ""),
            [frame(0x81, 0x10, 0, 0, NO_EXTRAS, "curr_items", b"0"), done(0x10, 0, "")].concat(),
        ),
        (bare(0x10, "reset"), done(0x10, 0, "")),
        (bare(0x10, "nonsense"), missing(0x10)),
    ]);
}

#[test]
fn quit_and_malformed_frames_end_the_connection() {
    let invalid = |opcode| failed(opcode, 4, "Invalid arguments");
    let mut short_body = bare(0x00, "key");
    short_body[11] = 2;
    for (request, reply) in [
        (bare(0x07, ""), done(0x07, 0, "")),
        (bare(0x17, ""), vec![]),
        (bare(0x00, ""), invalid(0x00)),
        (bare(0x00, &"k".repeat(251)), invalid(0x00)),
        (bare(0x01, "a"), invalid(0x01)),
        (ask(0x1c, 0, FLAGS_7, "a", "value"), invalid(0x1c)),
        (short_body, failed(0x00, 0x81, "Unknown command")),
        ([bare(0x0a, ""), done(0x0a, 0, "")].concat(), done(0x0a, 0, "")),
    ] {
        assert!(check_bytes(RULES, &[(request, reply), (bare(0x0a, ""), vec![])]).closed);
    }
}

#[test]
fn only_version_and_sasl_work_before_the_password() {
    let refused = |opcode| failed(opcode, 0x20, "Auth failure.");
    let log_in = |opcode, mechanism, message| ask(opcode, 0, NO_EXTRAS, mechanism, message);
    let model = check_bytes(
        LOCKED,
        &[
            (bare(0x0b, ""), done(0x0b, 0, VERSION)),
            (bare(0x20, ""), done(0x20, 0, "PLAIN")),
            (log_in(0x21, "CRAM-MD5", "\0user\0secret"), refused(0x21)),
            (log_in(0x22, "PLAIN", "\0user\0secret"), refused(0x22)),
            (log_in(0x21, "PLAIN", &"x".repeat(2 * LINE_BYTES_MAX)), refused(0x21)),
            (log_in(0x21, "PLAIN", "user\0user\0secret"), done(0x21, 0, "Authenticated")),
            (bare(0x00, "a"), missing(0x00)),
            (log_in(0x21, "PLAIN", "\0user\0wrong"), refused(0x21)),
            (bare(0x00, "a"), refused(0x00)),
        ],
    );
    assert!(model.closed);
}
