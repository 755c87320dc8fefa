//! Random text and meta requests. Each takes no more input than it brings.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;

use super::request::*;

pub fn requests(generator: &mut Generator) -> Vec<Request> {
    match generator.random.u32(..100) {
        0..42 => vec![classic(generator)],
        42..88 => vec![meta(generator)],
        88..98 => vec![malformed(generator)],
        98 if generator.flushes && generator.one_in(4) => vec![Request::line("flush_all".into())],
        _ => edge_arithmetic(generator),
    }
}

fn classic(generator: &mut Generator) -> Request {
    let key = generator.key();
    let noreply = if generator.one_in(6) { " noreply" } else { "" };
    match generator.random.u32(..20) {
        0..9 => {
            let name = generator.pick(&["set", "set", "set", "add", "replace", "append", "prepend", "cas"]);
            let (flags, expiry, value) = (generator.flags(), generator.expiry(), generator.value());
            let cas = if name == "cas" { format!(" {CAS_MARK}") } else { String::new() };
            let request = Request::store(
                format!("{name} {key} {flags} {expiry} {}{cas}{noreply}", value.len()),
                &value,
            );
            if name == "cas" { request.with_cas(generator.cas(&key)) } else { request }
        }
        9..15 => {
            let mut line = generator.pick(&["get", "get", "gets", "gat", "gats"]).to_owned();
            if line.starts_with("gat") {
                line += &format!(" {}", generator.expiry());
            }
            // memcached takes only get and gets on a long line.
            if line.starts_with("get") && generator.one_in(30) {
                line += &" absent".repeat(3000);
            }
            for _ in 0..generator.pick(&[1, 1, 1, 2, 5]) {
                line += generator.pick(&[" ", " ", "  "]);
                line += &generator.key();
            }
            Request::line(line + generator.pick(&["", "", " "]))
        }
        15 => Request::line(format!("delete {key}{}{noreply}", generator.pick(&["", " 0"]))),
        16 | 17 => Request::line(format!("touch {key} {}{noreply}", generator.expiry())),
        _ => Request::line(format!(
            "{} {key} {}{noreply}",
            generator.pick(&["incr", "decr"]),
            generator.random.u8(..10)
        )),
    }
}

fn meta(generator: &mut Generator) -> Request {
    let mut key = generator.key();
    // Each has its own flags, and a few that it ignores.
    let (name, letters) = generator.pick(&[
        ("mg", "cfhklOqstuvvvTRNPF"),
        ("mg", "cfstvvv"),
        ("ms", "ckOqFTTCCIIMMvL"),
        ("ms", "cFT"),
        ("md", "kOqTCIIIv"),
        ("ma", "ckOqtvvTNCDMs"),
    ]);
    if generator.one_in(20) {
        return Request::line(format!("me {key}"));
    }
    let mut letters: Vec<char> = letters.chars().filter(|_| generator.one_in(3)).collect();
    letters.dedup();
    // memcached remembers on the object whether its key came in base64, so these keys are kept apart.
    if key.len() < 100 && generator.one_in(8) {
        key = STANDARD.encode(format!("\0 \n{key}"));
        letters.retain(|&letter| letter != 'C' && (name, letter) != ("mg", 'k'));
        letters.push('b');
    }
    generator.random.shuffle(&mut letters);
    let flags: String =
        letters.iter().map(|&letter| format!(" {letter}{}", flag_value(generator, name, letter))).collect();
    let request = if name == "ms" {
        let value = generator.value();
        Request::store(format!("ms {key} {}{flags}", value.len()), &value)
    } else {
        Request::line(format!("{name} {key}{flags}"))
    };
    if letters.contains(&'C') { request.with_cas(generator.cas(&key)) } else { request }
}

fn flag_value(generator: &mut Generator, name: &str, letter: char) -> String {
    match (letter, name) {
        ('N', "ma") => format!("{} J{STEADY_NUMBER}", generator.expiry()),
        ('T' | 'N', _) => generator.expiry().to_string(),
        ('R', _) => generator.pick(&["0", "1000", "5000", "70000"]).into(),
        ('F', _) => generator.flags().to_string(),
        ('C', _) => CAS_MARK.into(),
        ('D', _) => generator.random.u8(..10).to_string(),
        ('O' | 'P' | 'L', _) => "o".repeat(generator.random.usize(..32)),
        ('M', "ms") => generator.pick(&["S", "E", "R", "A", "P"]).into(),
        ('M', _) => generator.pick(&["I", "+", "D", "-"]).into(),
        _ => String::new(),
    }
}

/// A sound line with one word dropped, added or replaced, or with data of the wrong length.
fn malformed(generator: &mut Generator) -> Request {
    let (key, long_key) = (generator.key(), "K".repeat(251));
    let long_opaque = format!("md KEY O{}", "o".repeat(32));
    let many_flags = format!("{} KEY{}", generator.pick(&["mg", "ms", "md", "ma"]), " 2".repeat(18));
    #[rustfmt::skip]
    let sound = generator.pick(&[
        "set KEY 0 0 2", "add KEY 0 0 2 noreply", "append KEY 0 0 2", "cas KEY 0 0 2 0", "get KEY", "gets KEY KEY",
        "gat 0 KEY", "delete KEY", "delete KEY 0 noreply", "incr KEY 0", "decr KEY 0 noreply", "touch KEY 0",
        "verbosity 0", "version", "unknown", "mg KEY v T0", "ms KEY 2 F0 q", "md KEY q", "ma KEY D0 v", "me KEY",
        "mz KEY", &long_opaque, &many_flags,
    ]);
    #[rustfmt::skip]
    let junk = generator.pick(&[
        "?", "-1", "+0", "0z", "18446744073709551616", "noreply", "v", "q", "T", "Tz", "F-1", "Cz", "D-1", "J", "M",
        "MZ", "MSS", "\u{e9}", "\t", &long_key,
    ]);
    let mut words: Vec<&str> = sound.split(' ').map(|word| if word == "KEY" { &key } else { word }).collect();
    let place = generator.random.usize(..words.len());
    let mut data = "ab";
    match generator.random.u32(..7) {
        0 | 1 => words[place] = junk,
        2 | 3 => words.insert(place + 1, junk),
        4 | 5 => drop(words.remove(place)),
        _ => data = generator.pick(&["a", "abc"]),
    }
    // The empty lines make up for data that is too short.
    Request::store(words.join(" "), format!("{data}\r\n\r\n").as_bytes())
}

fn edge_arithmetic(generator: &mut Generator) -> Vec<Request> {
    let (key, number, delta) = (generator.key(), generator.pick(&EDGE_NUMBERS), generator.pick(&EDGE_DELTAS));
    let step = match generator.pick(&["incr", "decr", "MI", "MD"]) {
        mode @ ("MI" | "MD") => format!("ma {key} v {mode} D{delta}"),
        name => format!("{name} {key} {delta}"),
    };
    vec![
        Request::store(format!("set {key} 0 0 {}", number.len()), number.as_bytes()),
        Request::line(step),
        Request::line(format!("delete {key}")),
    ]
}
