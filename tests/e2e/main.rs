//! The real `ripcache` program over real sockets. One test binary, to save link time.

mod support;

mod admin;
mod cluster;
mod harness;
mod monitoring;
mod origin;
mod program;
mod status_page;
