//! Asks the user to cycle the power of media.
