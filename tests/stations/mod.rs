//! What the testers of ground stations use: faults, the transcript and verdicts.

mod behavior;
mod bench;
mod dialects;
mod faults;
mod junit_text;
mod python;
mod strict;
mod transcript;
mod unread;
mod verdicts;
mod watcher;
