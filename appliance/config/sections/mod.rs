//! The merged keys into each part's own settings.

pub mod admin;
pub mod cache;
pub mod curves;
pub mod origin;
pub mod server;
pub mod store;
