//! What the testers of ground stations use: faults, the transcript and verdicts.

mod bench;
mod faults;
mod junit_text;
mod python;
mod strict;
mod transcript;
mod verdicts;
