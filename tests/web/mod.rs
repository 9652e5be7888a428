//! The API and the front panel.

mod api;
mod event_log;
mod operator;
mod panel;
