//! `--power-cycle`.
