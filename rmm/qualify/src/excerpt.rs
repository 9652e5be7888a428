//! The few lines of a transcript that show what went wrong.

use std::sync::Arc;

use rmm_journal::{Event, Journal, Kind};

/// How many of the first troubles are shown, each with the request after it.
const MAX_TROUBLES: usize = 3;
const MAX_EARLY_LINES: usize = 14;
/// How many of the last requests are shown.
const LAST_REQUESTS: usize = 5;
/// The unit attention with which every SCSI session begins.
const LOGIN_ATTENTION: &str = "CHECK CONDITION 06/29/00";
/// The FTP commands that show nothing of a station's work, unless they fail.
const ROUTINE_COMMANDS: [&str; 12] =
    ["USER", "PASS", "SYST", "FEAT", "OPTS", "PWD", "TYPE", "PASV", "EPSV", "PORT", "EPRT", "QUIT"];

/// One line of the excerpt. Equal events in a row make one line.
struct Line {
    text: String,
    count: usize,
    is_trouble: bool,
}

/// Picks the first refusals and changes, what the station did next, and its last requests. A gap is shown as "...".
pub(crate) fn excerpt(journal: &Journal) -> Vec<String> {
    journal.flush_transfers();
    let lines = merge_repeats(&journal.events_after(0));
    let mut is_shown = vec![false; lines.len()];
    let mut troubles = 0;
    for (index, line) in lines.iter().enumerate() {
        if line.is_trouble {
            // Troubles in a row count as one, as when a swap is followed by its unit attention.
            if index == 0 || !lines[index - 1].is_trouble {
                troubles += 1;
            }
            if troubles > MAX_TROUBLES || is_shown.iter().filter(|&&is_shown| is_shown).count() > MAX_EARLY_LINES {
                break;
            }
            is_shown[index.saturating_sub(1)..lines.len().min(index + 2)].fill(true);
        }
    }
    is_shown[lines.len().saturating_sub(LAST_REQUESTS)..].fill(true);
    let mut shown = Vec::new();
    for (index, Line { text, count, .. }) in lines.iter().enumerate() {
        if is_shown[index] {
            shown.push(if *count == 1 { text.clone() } else { format!("{text} ({count} times)") });
        } else if index == 0 || is_shown[index - 1] {
            shown.push("...".into());
        }
    }
    shown
}

fn merge_repeats(events: &[Arc<Event>]) -> Vec<Line> {
    let mut lines: Vec<Line> = Vec::new();
    // The events before the first connection only tell how the scenario was set up.
    for event in events.iter().skip_while(|event| event.kind != Kind::Connect) {
        if matches!(event.kind, Kind::Connect | Kind::Disconnect | Kind::Deviation) || is_routine(event) {
            continue;
        }
        let mut text = format!("{:6} {}", event.service.unwrap_or("module"), event.text);
        if let Some(result) = &event.result {
            text += &format!(" -> {result}");
        }
        match lines.last_mut() {
            Some(last) if last.text == text => last.count += 1,
            _ => lines.push(Line { text, count: 1, is_trouble: is_trouble(event) }),
        }
    }
    lines
}

/// Whether `event` is a request that only sets a session up or ends it.
pub(crate) fn is_routine(event: &Event) -> bool {
    !is_trouble(event) && ROUTINE_COMMANDS.contains(&event.text.split(' ').next().unwrap_or_default())
}

/// Whether the module refused a request, or something happened to the module. This only chooses lines to show.
fn is_trouble(event: &Event) -> bool {
    match event.result.as_deref() {
        None => true,
        Some("GOOD" | "ok" | LOGIN_ATTENTION) => false,
        Some(result) => !result.starts_with(['1', '2', '3']),
    }
}
