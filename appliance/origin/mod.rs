//! Read-through and the prefetcher.
