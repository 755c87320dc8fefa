//! What each memcached command means, apart from where objects are kept. The shard finds the object, asks
//! [`decide`], and carries out the answer.

mod arithmetic;
mod number;
mod read;
mod write;

use std::num::NonZeroU64;

pub use arithmetic::Arithmetic;
pub use number::{parse_signed, parse_unsigned};
pub use read::MetaGet;
pub use write::{Invalidate, Store, StoreMode};

/// Seconds since the Unix epoch.
pub type UnixSeconds = u32;

/// What an object carries besides its key and value. All of it is kept on flash.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Meta {
    pub flags: u32,
    /// The object is gone from this second on. Zero is never.
    pub expires_at: UnixSeconds,
    /// A meta command may choose it, so it need be neither unique nor growing.
    pub cas: u64,
    /// Marked stale by the meta protocol.
    pub stale: bool,
    /// A client has won the right to refresh it.
    pub win_sent: bool,
}

/// An object as a command sees it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Item {
    pub meta: Meta,
    /// Bytes in the value.
    pub size: usize,
    /// It was read before this command.
    pub fetched: bool,
    /// Its last use before this command, as far as the shard knows.
    pub accessed_at: UnixSeconds,
}

/// A command on one key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Command {
    /// A plain read, which the shard answers without `decide`.
    Get,
    /// An unconditional store, which the shard carries out without `decide`.
    Set {
        flags: u32,
        expires_at: UnixSeconds,
    },
    /// Every other store: add, replace, append, prepend and cas.
    Store(Store),
    /// A store whose value was over the size limit and has been discarded. Always `TooLarge`.
    Oversized {
        remove_older: bool,
    },
    /// Removes the object, if it has this CAS value.
    Delete {
        cas: Option<u64>,
    },
    /// A meta delete that leaves the object in place, stale or empty.
    Invalidate(Invalidate),
    /// Sets the expiry. With `value`, it also reads the object.
    Touch {
        expires_at: UnixSeconds,
        value: bool,
    },
    Arithmetic(Arithmetic),
    MetaGet(MetaGet),
    /// Describes the object and leaves no trace on it.
    Inspect,
}

/// How much of the present object a command has to see. Less saves device reads.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Needs {
    /// Whether it exists. `decide` may be given a default `Item`.
    Presence,
    /// Its `Item`. The reply has no value.
    Meta,
    /// Its `Item` and value. The reply carries the value as it is after the change.
    Value,
    /// Its `Item` and value, to make a new value that the reply does not carry.
    Rewrite,
}

impl Command {
    #[inline]
    pub fn needs(&self) -> Needs {
        match self {
            Self::Get | Self::Touch { value: true, .. } | Self::MetaGet(MetaGet { value: true, .. }) => {
                Needs::Value
            }
            Self::Set { .. } | Self::Oversized { .. } | Self::Delete { cas: None } => Needs::Presence,
            Self::Delete { .. }
            | Self::Invalidate(_)
            | Self::Touch { .. }
            | Self::MetaGet(_)
            | Self::Inspect => Needs::Meta,
            Self::Store(store) => store.needs(),
            Self::Arithmetic(_) => Needs::Rewrite,
        }
    }

    /// Finding the object counts as a hit for the policy, and not finding it as a miss.
    #[inline]
    pub fn is_access(&self) -> bool {
        matches!(self, Self::Get | Self::Touch { .. } | Self::MetaGet(MetaGet { access: true, .. }))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Status {
    Ok,
    NotFound,
    NotStored,
    Exists,
    NotNumeric,
    /// The value is over the size limit. Any older value is gone, if the command was a plain set.
    TooLarge,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Change {
    None,
    Remove,
    /// Keep the value and replace what goes with it.
    Meta(Meta),
    Write(Meta, NewValue),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NewValue {
    /// The request's data.
    Data,
    /// The present value, then the request's data.
    Append,
    Prepend,
    /// The number in decimal.
    Number(u64),
}

/// What else a reply has to say. The shard passes it through untouched.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Notes {
    /// This client has won the right to refresh the object.
    pub won: bool,
    /// The command missed and made the object.
    pub created: bool,
    /// The client already has this version, so the value is left out.
    pub unchanged: bool,
    /// The expiry that the command found.
    pub earlier_expires_at: UnixSeconds,
    /// The result of arithmetic.
    pub number: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Decision {
    pub status: Status,
    pub change: Change,
    pub notes: Notes,
}

impl Decision {
    fn ok(change: Change) -> Self {
        Self { status: Status::Ok, change, notes: Notes::default() }
    }

    fn fail(status: Status) -> Self {
        Self { status, change: Change::None, notes: Notes::default() }
    }
}

impl Change {
    /// Saves the shard a write when nothing differs.
    fn of_meta(before: Meta, after: Meta) -> Self {
        if before == after { Self::None } else { Self::Meta(after) }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Context {
    /// A CAS value that has never been issued.
    pub fresh_cas: u64,
    pub data_bytes: usize,
    pub value_bytes_max: usize,
}

impl Context {
    /// The CAS value of a changed object: the client's choice, or a fresh one.
    fn cas(&self, chosen: Option<NonZeroU64>) -> u64 {
        chosen.map_or(self.fresh_cas, NonZeroU64::get)
    }
}

/// `found` is the live object, if any. `value` is its value, which only arithmetic looks at.
pub fn decide(command: &Command, found: Option<&Item>, value: &[u8], context: Context) -> Decision {
    match (*command, found) {
        (Command::Set { flags, expires_at }, _) => {
            Store::new(StoreMode::Set, flags, expires_at).decide(found, context)
        }
        (Command::Store(store), _) => store.decide(found, context),
        (Command::Oversized { remove_older: true }, Some(_)) => {
            Decision { change: Change::Remove, ..Decision::fail(Status::TooLarge) }
        }
        (Command::Oversized { .. }, _) => Decision::fail(Status::TooLarge),
        (Command::Arithmetic(arithmetic), _) => arithmetic.decide(found, value, context),
        (Command::MetaGet(get), _) => get.decide(found, context),
        (_, None) => Decision::fail(Status::NotFound),
        (Command::Get | Command::Inspect, Some(_)) => Decision::ok(Change::None),
        (Command::Delete { cas: Some(cas) }, Some(item)) if cas != item.meta.cas => {
            Decision::fail(Status::Exists)
        }
        (Command::Delete { .. }, Some(_)) => Decision::ok(Change::Remove),
        (Command::Invalidate(invalidate), Some(item)) => invalidate.decide(item, context),
        (Command::Touch { expires_at, .. }, Some(item)) => {
            Decision::ok(Change::of_meta(item.meta, Meta { expires_at, ..item.meta }))
        }
    }
}
