//! The API and the front panel.

mod api;
mod backup;
mod operator;
mod panel;
