//! Meta replies: a two-letter code, then what the flags asked for, in their order.

use super::{Verb, key};
use crate::cache::Reply;
use crate::cache::command::{Item, Status, UnixSeconds};
use crate::protocol::text::{NOT_NUMERIC, TOO_LARGE, put_line, put_number};
use crate::protocol::{self, format::Dialect};

const OPAQUE_BYTES_MAX: usize = 31;

/// The flags that report something. Each can be given once.
const REPORTS: &[u8; 8] = b"cfhklstO";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Format {
    verb: Verb,
    pub(super) value: bool,
    pub(super) quiet: bool,
    pub(super) base64: bool,
    /// Places in [`REPORTS`], four bits each, lowest first.
    reports: u32,
    report_count: u8,
    opaque: [u8; OPAQUE_BYTES_MAX],
    opaque_bytes: u8,
    now: UnixSeconds,
    /// The expiry that `t` reports for an object that was found, if not the one that it had.
    found_expires_at: Option<UnixSeconds>,
    /// The expiry that `t` reports for an object that the command made.
    created_expires_at: UnixSeconds,
}

impl From<Format> for protocol::Format {
    #[inline]
    fn from(format: Format) -> Self {
        Self(Dialect::Meta(format))
    }
}

impl Format {
    #[inline]
    pub(super) fn new(verb: Verb, now: UnixSeconds) -> Self {
        Self {
            verb,
            value: false,
            quiet: false,
            base64: false,
            reports: 0,
            report_count: 0,
            opaque: [0; OPAQUE_BYTES_MAX],
            opaque_bytes: 0,
            now,
            found_expires_at: None,
            created_expires_at: 0,
        }
    }

    #[inline]
    pub(super) fn report(&mut self, letter: u8) {
        if let Some(place) = REPORTS.iter().position(|&known| known == letter) {
            self.reports |= (place as u32) << (4 * self.report_count);
            self.report_count += 1;
        }
    }

    pub(super) fn report_ttl(&mut self, found: Option<UnixSeconds>, created: UnixSeconds) {
        (self.found_expires_at, self.created_expires_at) = (found, created);
        self.report(b't');
    }

    /// Returns whether it fits.
    pub(super) fn report_opaque(&mut self, opaque: &[u8]) -> bool {
        let Some(room) = self.opaque.get_mut(..opaque.len()) else { return false };
        room.copy_from_slice(opaque);
        self.opaque_bytes = opaque.len() as u8;
        self.report(b'O');
        true
    }

    pub fn encode_head(&self, key: &[u8], reply: &Reply<'_>, out: &mut Vec<u8>) -> Option<&'static [u8]> {
        let item = reply.item.unwrap_or_default();
        let code = match (self.verb, reply.status) {
            (Verb::Get, Status::Ok) => return self.put_hit(key, reply, out),
            (Verb::Inspect, Status::Ok) => {
                self.put_description(key, &item, out);
                return None;
            }
            (Verb::Get, _) if self.quiet => return None,
            (Verb::Get | Verb::Inspect, _) => "EN",
            // memcached reports a counter that it has made, even when asked to be quiet.
            (_, Status::Ok) if self.quiet && !reply.notes.created => return None,
            (Verb::Arithmetic, Status::Ok) if self.value => {
                let mut digits = itoa::Buffer::new();
                let digits = digits.format(reply.notes.number);
                put_number(b"VA ", digits.len(), out);
                self.put_reports(key, reply, out);
                put_line("", out);
                put_line(digits, out);
                return None;
            }
            (_, Status::Ok) => "HD",
            (_, Status::NotFound) => "NF",
            (_, Status::NotStored) => "NS",
            (_, Status::Exists) => "EX",
            (_, Status::NotNumeric | Status::TooLarge) => {
                put_line(if reply.status == Status::TooLarge { TOO_LARGE } else { NOT_NUMERIC }, out);
                return None;
            }
        };
        out.extend_from_slice(code.as_bytes());
        self.put_reports(key, reply, out);
        put_line("", out);
        None
    }

    fn put_hit(&self, key: &[u8], reply: &Reply<'_>, out: &mut Vec<u8>) -> Option<&'static [u8]> {
        let value = self.value && !reply.notes.unchanged;
        if value {
            put_number(b"VA ", reply.value.len(), out);
        } else {
            out.extend_from_slice(b"HD");
        }
        self.put_reports(key, reply, out);
        let (meta, won) = (reply.item.unwrap_or_default().meta, reply.notes.won);
        for (applies, mark) in [(meta.win_sent && !won, b" Z"), (meta.stale, b" X"), (won, b" W")] {
            if applies {
                out.extend_from_slice(mark);
            }
        }
        put_line("", out);
        value.then_some(b"\r\n")
    }

    fn put_reports(&self, key: &[u8], reply: &Reply<'_>, out: &mut Vec<u8>) {
        let ok = reply.status == Status::Ok;
        let item = reply.item.filter(|_| ok).unwrap_or_default();
        let created = reply.notes.created;
        for index in 0..self.report_count {
            match (REPORTS[(self.reports >> (4 * index) & 7) as usize], self.verb) {
                (b'O', _) => {
                    out.extend_from_slice(b" O");
                    out.extend_from_slice(&self.opaque[..self.opaque_bytes.into()]);
                }
                (b'k', _) => {
                    out.extend_from_slice(b" k");
                    key::put(key, self.base64, out);
                    if self.base64 {
                        out.extend_from_slice(b" b");
                    }
                }
                (b'c', Verb::Set) => put_number(b" c", item.meta.cas, out),
                _ if !ok => {}
                (b'c', Verb::Get | Verb::Arithmetic) => put_number(b" c", item.meta.cas, out),
                (b't', Verb::Get | Verb::Arithmetic) => {
                    let found = self.found_expires_at.unwrap_or(reply.notes.earlier_expires_at);
                    put_number(b" t", self.ttl(if created { self.created_expires_at } else { found }), out);
                }
                (b's', Verb::Get | Verb::Set) => put_number(b" s", item.size, out),
                (b'f', Verb::Get) => put_number(b" f", item.meta.flags, out),
                (b'h', Verb::Get) => put_number(b" h", u8::from(item.fetched && !created), out),
                (b'l', Verb::Get) => {
                    put_number(b" l", if created { 0 } else { self.idle_seconds(&item) }, out)
                }
                _ => {}
            }
        }
    }

    fn put_description(&self, key: &[u8], item: &Item, out: &mut Vec<u8>) {
        out.extend_from_slice(b"ME ");
        key::put(key, self.base64, out);
        put_number(b" exp=", self.ttl(item.meta.expires_at), out);
        put_number(b" la=", self.idle_seconds(item), out);
        put_number(b" cas=", item.meta.cas, out);
        out.extend_from_slice(if item.fetched { b" fetch=yes" } else { b" fetch=no" });
        put_number(b" cls=1 size=", key.len() + item.size, out);
        put_line("", out);
    }

    /// Seconds to live, or -1 for ever.
    fn ttl(&self, expires_at: UnixSeconds) -> i64 {
        if expires_at == 0 { -1 } else { expires_at.saturating_sub(self.now).into() }
    }

    fn idle_seconds(&self, item: &Item) -> u32 {
        self.now.saturating_sub(item.accessed_at)
    }
}
