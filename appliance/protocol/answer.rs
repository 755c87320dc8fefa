//! Replies that need no object: fixed answers, and those to requests for the server itself.

use std::fmt::Display;

use super::binary::{Code, Echo};

/// A reply that is known in full. It may be empty.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Answer {
    body: Body,
    closes: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Body {
    Nothing,
    Line(&'static str),
    Frame(Echo, Code, &'static str),
}

impl Answer {
    pub(super) const NOTHING: Self = Self { body: Body::Nothing, closes: false };

    pub(super) const fn line(line: &'static str) -> Self {
        Self { body: Body::Line(line), closes: false }
    }

    pub(super) fn success(echo: Echo, body: &'static str) -> Self {
        Self { body: Body::Frame(echo, Code::Success, body), closes: false }
    }

    pub(super) fn failure(echo: Echo, code: Code) -> Self {
        Self { body: Body::Frame(echo, code, code.message()), closes: false }
    }

    pub(super) fn unless(self, quiet: bool) -> Self {
        if quiet { Self { body: Body::Nothing, ..self } } else { self }
    }

    pub(super) fn then_close(self) -> Self {
        Self { closes: true, ..self }
    }

    /// The connection is to be closed once this and all earlier replies are sent.
    pub fn closes(&self) -> bool {
        self.closes
    }

    pub fn encode(&self, out: &mut Vec<u8>) {
        match self.body {
            Body::Nothing => {}
            Body::Line(line) => super::text::put_line(line, out),
            Body::Frame(echo, code, body) => echo.put_frame(code, 0, b"", body.as_bytes(), out),
        }
    }
}

/// How to answer a `Control`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ControlFormat {
    pub done: Answer,
    pub refused: Answer,
}

impl ControlFormat {
    /// Writes one statistic. Clients split these at spaces and line ends, so any blank or control character
    /// becomes `_`, and an empty value becomes `NULL`.
    pub fn stat(&self, name: &str, value: impl Display, out: &mut Vec<u8>) {
        let (name, value) = (one_word(name), one_word(&value.to_string()));
        match self.done.body {
            Body::Frame(echo, ..) => echo.put_frame(Code::Success, 0, name.as_bytes(), value.as_bytes(), out),
            _ => super::text::put_line(&format!("STAT {name} {value}"), out),
        }
    }

    /// Writes the whole lines of `stats detail dump`.
    pub fn prefixes(&self, lines: &str, out: &mut Vec<u8>) {
        match self.done.body {
            Body::Frame(echo, ..) => {
                echo.put_frame(Code::Success, 0, b"detailed", format!("{lines}END\r\n").as_bytes(), out)
            }
            _ => out.extend_from_slice(lines.as_bytes()),
        }
    }
}

fn one_word(text: &str) -> String {
    if text.is_empty() {
        return "NULL".into();
    }
    text.replace(|letter: char| letter.is_whitespace() || letter.is_control(), "_")
}
