//! The meta protocol's `mg`: a read that can also touch, create, and elect one client to refresh an object.

use std::num::NonZeroU64;

use super::{Change, Context, Decision, Item, Meta, NewValue, Notes, Status, UnixSeconds};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct MetaGet {
    pub value: bool,
    /// Counts as a use of the object.
    pub access: bool,
    /// On a miss, makes an empty object with this expiry, and wins.
    pub create: Option<UnixSeconds>,
    pub new_cas: Option<NonZeroU64>,
    /// A new expiry for an object that exists.
    pub touch: Option<UnixSeconds>,
    /// Wins if the object expires before this time. Zero never wins.
    pub refresh_before: UnixSeconds,
    /// `refresh_before` is compared with the expiry after `touch`.
    pub touch_first: bool,
    /// The version that the client already has.
    pub known_cas: Option<NonZeroU64>,
}

impl MetaGet {
    pub(super) fn decide(self, found: Option<&Item>, context: Context) -> Decision {
        let Some(&Item { meta: before, .. }) = found else {
            let Some(expires_at) = self.create else { return Decision::fail(Status::NotFound) };
            let meta = Meta { expires_at, cas: context.cas(self.new_cas), win_sent: true, ..Meta::default() };
            let notes = Notes { won: true, created: true, ..Notes::default() };
            return Decision { notes, ..Decision::ok(Change::Write(meta, NewValue::Data)) };
        };
        let expires_at = self.touch.unwrap_or(before.expires_at);
        let compared = if self.touch_first { expires_at } else { before.expires_at };
        let won = !before.win_sent && (before.stale || (compared != 0 && compared < self.refresh_before));
        let notes = Notes {
            won,
            unchanged: self.known_cas.is_some_and(|cas| cas.get() == before.cas),
            earlier_expires_at: before.expires_at,
            ..Notes::default()
        };
        let after = Meta { expires_at, win_sent: before.win_sent || won, ..before };
        Decision { notes, ..Decision::ok(Change::of_meta(before, after)) }
    }
}
