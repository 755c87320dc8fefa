//! Flags, file and environment into one validated value.
