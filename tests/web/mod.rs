//! The API and the front panel.

mod api;
mod operator;
mod panel;
