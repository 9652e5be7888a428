//! A run belongs to one medium.
