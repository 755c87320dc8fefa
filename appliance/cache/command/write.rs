//! Conditional stores, and the meta deletes that leave an object in place.

use std::num::NonZeroU64;

use super::{Change, Context, Decision, Item, Meta, Needs, NewValue, Status, UnixSeconds};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum StoreMode {
    Set,
    Add,
    Replace,
    Append,
    Prepend,
    /// Replaces the object if it has the CAS value.
    Cas,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Store {
    pub mode: StoreMode,
    /// Append and prepend keep the flags and the expiry of the object that they find.
    pub flags: u32,
    pub expires_at: UnixSeconds,
    /// The CAS value that the object must have. Without one, `Cas` fails and append and prepend go ahead.
    pub cas: Option<NonZeroU64>,
    pub new_cas: Option<NonZeroU64>,
    /// `Cas` with an older CAS value stores all the same, and marks the object stale.
    pub stale_if_older: bool,
    /// Append and prepend make a missing object.
    pub create: bool,
}

impl Store {
    pub fn new(mode: StoreMode, flags: u32, expires_at: UnixSeconds) -> Self {
        Self { mode, flags, expires_at, cas: None, new_cas: None, stale_if_older: false, create: false }
    }

    pub(super) fn needs(&self) -> Needs {
        match self.mode {
            StoreMode::Set | StoreMode::Add | StoreMode::Replace => Needs::Presence,
            StoreMode::Cas => Needs::Meta,
            StoreMode::Append | StoreMode::Prepend => Needs::Rewrite,
        }
    }

    pub(super) fn decide(self, found: Option<&Item>, context: Context) -> Decision {
        use StoreMode::*;
        let cas = context.cas(self.new_cas);
        let meta = Meta { flags: self.flags, expires_at: self.expires_at, cas, ..Meta::default() };
        let write = |meta| Decision::ok(Change::Write(meta, NewValue::Data));
        match (self.mode, found) {
            (Set, _) | (Add, None) | (Replace, Some(_)) => write(meta),
            (Append | Prepend, None) if self.create => write(meta),
            (Add, Some(_)) | (Replace | Append | Prepend, None) => Decision::fail(Status::NotStored),
            (Cas, None) => Decision::fail(Status::NotFound),
            (Cas, Some(&Item { meta: old, .. })) => match self.cas.map(NonZeroU64::get) {
                Some(given) if given == old.cas => write(meta),
                Some(given) if given < old.cas && self.stale_if_older => {
                    write(Meta { expires_at: old.expires_at, stale: true, win_sent: old.win_sent, ..meta })
                }
                _ => Decision::fail(Status::Exists),
            },
            (Append | Prepend, Some(item)) => {
                if self.cas.is_some_and(|given| given.get() != item.meta.cas) {
                    return Decision::fail(Status::Exists);
                }
                if item.size.saturating_add(context.data_bytes) > context.value_bytes_max {
                    return Decision::fail(Status::NotStored);
                }
                let meta = Meta { flags: item.meta.flags, expires_at: item.meta.expires_at, ..meta };
                let value = if self.mode == Append { NewValue::Append } else { NewValue::Prepend };
                Decision::ok(Change::Write(meta, value))
            }
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Invalidate {
    /// The CAS value that the object must have.
    pub cas: Option<u64>,
    pub new_cas: Option<NonZeroU64>,
    /// Marks the object stale, so that its next reader wins.
    pub stale: bool,
    /// Puts an empty object with these flags in its place.
    pub empty: Option<u32>,
    pub touch: Option<UnixSeconds>,
}

impl Invalidate {
    pub(super) fn decide(self, item: &Item, context: Context) -> Decision {
        if self.cas.is_some_and(|cas| cas != item.meta.cas) {
            return Decision::fail(Status::Exists);
        }
        let kept = self.empty.map_or(item.meta, |flags| Meta { flags, ..Meta::default() });
        let meta = Meta {
            flags: kept.flags,
            expires_at: self.touch.unwrap_or(kept.expires_at),
            cas: context.cas(self.new_cas),
            stale: self.stale,
            win_sent: false,
        };
        Decision::ok(if self.empty.is_some() {
            Change::Write(meta, NewValue::Data)
        } else {
            Change::Meta(meta)
        })
    }
}
