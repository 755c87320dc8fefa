//! The real `ripcache` program over real sockets. One test binary, to save link time.

mod support;

mod admin;
mod clients;
mod cluster;
mod differential;
mod harness;
mod monitoring;
mod origin;
mod program;
mod server;
mod status_page;
mod store;
