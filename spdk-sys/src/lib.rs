//! Raw bindings to an installed SPDK, and to the C shim for what bindgen cannot express.
//!
//! The crate is empty without its `link` feature. The safe wrapper is in ripcache's `device::spdk`.
#![cfg(feature = "link")]
#![allow(non_camel_case_types, non_upper_case_globals)]

include!(concat!(env!("OUT_DIR"), "/bindings.rs"));
