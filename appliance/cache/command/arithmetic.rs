//! Counters: incr, decr and the meta protocol's `ma`.

use std::num::NonZeroU64;

use super::{Change, Context, Decision, Item, Meta, NewValue, Notes, Status, UnixSeconds, parse_unsigned};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Arithmetic {
    /// Subtraction stops at zero. Addition wraps at 64 bits.
    pub decrement: bool,
    pub delta: u64,
    /// The CAS value that the object must have.
    pub cas: Option<NonZeroU64>,
    pub new_cas: Option<NonZeroU64>,
    /// On a miss, makes a counter with this expiry and the value `initial`.
    pub create: Option<UnixSeconds>,
    pub initial: u64,
    /// A new expiry for a counter that exists.
    pub touch: Option<UnixSeconds>,
}

impl Arithmetic {
    pub(super) fn decide(self, found: Option<&Item>, value: &[u8], context: Context) -> Decision {
        let cas = context.cas(self.new_cas);
        let Some(item) = found else {
            let Some(expires_at) = self.create else { return Decision::fail(Status::NotFound) };
            let notes = Notes { created: true, number: self.initial, ..Notes::default() };
            return write(Meta { expires_at, cas, ..Meta::default() }, notes);
        };
        // memcached calls an empty value non-numeric before it compares CAS values.
        if !value.is_empty() && self.cas.is_some_and(|cas| cas.get() != item.meta.cas) {
            return Decision::fail(Status::Exists);
        }
        let Some(before) = parse_unsigned::<u64>(value) else { return Decision::fail(Status::NotNumeric) };
        let number =
            if self.decrement { before.saturating_sub(self.delta) } else { before.wrapping_add(self.delta) };
        let meta = Meta { cas, expires_at: self.touch.unwrap_or(item.meta.expires_at), ..item.meta };
        write(meta, Notes { number, earlier_expires_at: item.meta.expires_at, ..Notes::default() })
    }
}

fn write(meta: Meta, notes: Notes) -> Decision {
    Decision { status: Status::Ok, change: Change::Write(meta, NewValue::Number(notes.number)), notes }
}
