//! Releases media for a power cycle, and finds them again.
