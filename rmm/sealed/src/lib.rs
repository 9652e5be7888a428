//! Sanitizing and verifying any maker's module from the host's side.

#![doc(hidden)]
