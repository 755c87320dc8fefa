//! What each memcached command means, apart from where objects are kept. The shard finds the object, asks
//! [`decide`], and carries out the answer.

/// Seconds since the Unix epoch.
pub type UnixSeconds = u32;

/// What an object carries besides its key and value. All of it is kept on flash.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Meta {
    pub flags: u32,
    /// The object is gone from this second on. Zero is never.
    pub expires_at: UnixSeconds,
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
    Set { flags: u32, expires_at: UnixSeconds },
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
    pub fn needs(&self) -> Needs {
        todo!()
    }

    /// Finding the object counts as a hit for the policy, and not finding it as a miss.
    pub fn is_access(&self) -> bool {
        todo!()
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
    pub won: bool,
    pub created: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Decision {
    pub status: Status,
    pub change: Change,
    pub notes: Notes,
}

#[derive(Clone, Copy, Debug)]
pub struct Context {
    pub now: UnixSeconds,
    /// A CAS value that has never been issued.
    pub fresh_cas: u64,
    pub data_bytes: usize,
    pub value_bytes_max: usize,
}

/// `found` is the live object, if any. `value` is its value when [`Command::needs`] asks for that.
pub fn decide(command: &Command, found: Option<&Item>, value: &[u8], context: Context) -> Decision {
    todo!()
}
