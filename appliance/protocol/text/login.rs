//! Text authentication: a `set` of any key, whose data is the user and the password.

use super::words::{Line, Words};
use crate::cache::command::parse_unsigned;
use crate::protocol::parser::{INCOMPLETE, Step};
use crate::protocol::{Answer, Control, ControlFormat, Event, LINE_BYTES_MAX, Parser};

pub fn parse<'a>(parser: &mut Parser, mut line: Line<'a>) -> Step<'a> {
    let (b"set", Some(data_bytes)) = (line.name, line.arguments.nth(3).and_then(parse_unsigned::<u32>))
    else {
        return parser.answer(line.bytes, Answer::line("CLIENT_ERROR unauthenticated"));
    };
    let total_bytes = line.bytes + data_bytes as usize + 2;
    if total_bytes > LINE_BYTES_MAX {
        return parser.answer(line.bytes, Answer::line("CLIENT_ERROR unauthenticated").then_close());
    }
    let Some(body) = line.input.get(line.bytes..total_bytes) else { return INCOMPLETE };
    let Some(mut words) = body.strip_suffix(b"\r\n").map(Words) else {
        return parser.answer(total_bytes, Answer::line("CLIENT_ERROR bad command line termination"));
    };
    let Some((user, password)) = words.next().zip(words.next()) else {
        return parser.answer(total_bytes, Answer::line("CLIENT_ERROR bad authentication token format"));
    };
    let format = ControlFormat {
        done: Answer::line("STORED"),
        refused: Answer::line("CLIENT_ERROR authentication failure"),
    };
    (total_bytes, Event::Control(Control::Authenticate { user, password }, format))
}
