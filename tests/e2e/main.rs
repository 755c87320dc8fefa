//! The real `ripcache` program over real sockets. One test binary, to save link time.

mod support;

mod harness;
mod origin;
