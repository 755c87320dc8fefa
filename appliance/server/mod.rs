//! Pinned workers, connections and routing between cores.
