//! The password file: one `user:password` a line.

use std::io::Read;
use std::path::Path;

use ring::digest::{Context, Digest, SHA256};
use subtle::{Choice, ConstantTimeEq};

use super::ServerError;

const FILE_BYTES_MAX: u64 = 64 << 10;

/// Digests of one length, so that the time of a check tells nothing about any name or password.
pub struct Passwords(Vec<Digest>);

impl Passwords {
    pub fn load(path: &Path) -> Result<Self, ServerError> {
        let mut text = Vec::new();
        std::fs::File::open(path)
            .and_then(|file| file.take(FILE_BYTES_MAX + 1).read_to_end(&mut text))
            .map_err(|error| error.to_string())
            .and_then(|_| Self::parse(&text))
            .map_err(|reason| ServerError::File { role: "password file", path: path.to_owned(), reason })
    }

    fn parse(text: &[u8]) -> Result<Self, String> {
        if text.len() as u64 > FILE_BYTES_MAX {
            return Err(format!("it is larger than {}", crate::size::human(FILE_BYTES_MAX)));
        }
        let text = text.strip_prefix("\u{feff}".as_bytes()).unwrap_or(text);
        let mut entries = Vec::new();
        for (index, line) in text.split(|&byte| byte == b'\n').enumerate() {
            let line = line.strip_suffix(b"\r").unwrap_or(line);
            if line.trim_ascii().is_empty() || line.starts_with(b"#") {
                continue;
            }
            match memchr::memchr(b':', line) {
                Some(colon) if colon > 0 && colon + 1 < line.len() => {
                    entries.push(digest(&line[..colon], &line[colon + 1..]));
                }
                _ => return Err(format!("line {} is not user:password", index + 1)),
            }
        }
        if entries.is_empty() { Err("it has no user:password line".to_owned()) } else { Ok(Self(entries)) }
    }

    pub fn accept(&self, user: &[u8], password: &[u8]) -> bool {
        let given = digest(user, password);
        let matches = self.0.iter().map(|entry| entry.as_ref().ct_eq(given.as_ref()));
        matches.fold(Choice::from(0), |any, this| any | this).into()
    }
}

fn digest(user: &[u8], password: &[u8]) -> Digest {
    let mut context = Context::new(&SHA256);
    context.update(&(user.len() as u64).to_le_bytes());
    context.update(user);
    context.update(password);
    context.finish()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_users_own_password_is_accepted() {
        let passwords =
            Passwords::parse("\u{feff}# staff\r\napp:se:cret\r\n\r\nweb:two words".as_bytes()).unwrap();
        assert!(passwords.accept(b"app", b"se:cret"));
        assert!(passwords.accept(b"web", b"two words"));
        for (user, password) in [("app", "two words"), ("app:se", "cret"), ("apps", "e:cret"), ("", "")] {
            assert!(!passwords.accept(user.as_bytes(), password.as_bytes()), "{user} {password}");
        }
    }

    #[test]
    fn a_bad_line_is_named_and_not_shown() {
        assert_eq!(Passwords::parse(b"a:b\nsecret\n").err().unwrap(), "line 2 is not user:password");
        assert!(Passwords::parse(b"\n").is_err());
    }
}
