//! The report on one recording.

use std::io;

use bytesize::ByteSize;
use jiff::civil::DateTime;
use rmm_flight::{Channel, Check, Fault, Inspection, Waived, Warning};
use rmm_jobs::printable;
use rmm_packet::DataType;
use serde::Serialize;

use super::conclusion::{Condition, findings_in_brief, totals};
use crate::cli::Inspect;
use crate::output::{self, Verdict, counted};
use crate::times;

#[derive(Serialize)]
struct Report<'a> {
    ok: bool,
    verdict: Condition,
    #[serde(flatten)]
    inspection: &'a Inspection,
}

/// Prints the report. With `has_faulty_volume`, other software may not find the recording as we have read it.
pub fn report(inspection: &Inspection, has_faulty_volume: bool, arguments: &Inspect) -> anyhow::Result<Verdict> {
    let condition =
        Condition::of(inspection).max(if has_faulty_volume { Condition::Doubtful } else { Condition::Sound });
    let volume_note = if has_faulty_volume { " Its volume has faults, which `rmm image check` lists." } else { "" };
    let verdict = condition.verdict(arguments.strict);
    if arguments.json {
        output::print_json(&Report { ok: verdict == Verdict::Good, verdict: condition, inspection })?;
    } else {
        output::print(format_args!("{}: {}.{volume_note}\n", condition.name(), findings_in_brief(inspection)))?;
        print_summary(inspection)?;
        print_channels(inspection)?;
        print_findings(inspection)?;
    }
    Ok(verdict)
}

/// Describes the recording as original or modified (10.11.1 and 10.11.2). `None` if the setup record does not say.
fn describe_origin(inspection: &Inspection) -> Option<String> {
    if inspection.original? {
        return Some("An original recording, by its setup record.".into());
    }
    let date = inspection.modified.as_ref().map(|date| format!(" of {}", printable(date))).unwrap_or_default();
    let mut text = format!("A modified recording{date}.");
    for (channels, what) in [(&inspection.removed_channels, "removed"), (&inspection.filtered_channels, "filtered")] {
        let listed: Vec<_> = channels.iter().map(u16::to_string).collect();
        if !listed.is_empty() {
            text += &format!(" Channels {what}: {}.", listed.join(", "));
        }
    }
    Some(text)
}

fn print_summary(inspection: &Inspection) -> io::Result<()> {
    output::print(format_args!(
        "{}, {} ({} bytes)",
        counted(inspection.packets as usize, "packet"),
        ByteSize(inspection.bytes),
        inspection.bytes
    ))?;
    if let Some((start, end)) = inspection.start.zip(inspection.end) {
        let year_note = times::year_note(inspection.year_from);
        output::print(format_args!("{} to {}{year_note}", times::format_time(start), times::format_time(end)))?;
    } else {
        output::print("No packet gives a time.")?;
    }
    if let Some(origin) = describe_origin(inspection) {
        output::print(origin)?;
    }
    for (name, value) in &inspection.setup {
        output::print(format_args!("  {:14}{}", name.replace('_', " "), printable(value)))?;
    }
    output::print("")
}

fn print_channels(inspection: &Inspection) -> io::Result<()> {
    let mut rows = Vec::new();
    for channel in &inspection.channels {
        let name = printable(channel.name.as_deref().unwrap_or_default());
        rows.push([
            channel.id.to_string(),
            channel.type_name.clone(),
            name,
            channel.packets.to_string(),
            channel.bytes.to_string(),
        ]);
        for kind in &channel.types {
            rows.push([
                String::new(),
                format!("  {}", kind.type_name),
                String::new(),
                kind.packets.to_string(),
                String::new(),
            ]);
        }
    }
    output::print_table(["Channel", "Type", "Name", "Packets", "Bytes"], rows.into_iter())?;
    output::print("")
}

fn print_findings(inspection: &Inspection) -> io::Result<()> {
    for fault in &inspection.faults {
        output::print(fault_line(fault, inspection))?;
    }
    for warning in &inspection.warnings {
        output::print(warning_line(warning))?;
    }
    for waived in &inspection.waived {
        output::print(waived_line(waived))?;
    }
    for (count, noun) in [(inspection.faults_not_listed, "fault"), (inspection.warnings_not_listed, "warning")] {
        if count > 0 {
            output::print(format_args!("Not listed: {} more.", counted(count as usize, noun)))?;
        }
    }
    let is_rare = |channel: &&Channel| !channel.regular && DataType(channel.data_type).is_data();
    let rare: Vec<_> = inspection.channels.iter().filter(is_rare).map(|channel| channel.id.to_string()).collect();
    if !rare.is_empty() {
        output::print(format_args!("Too rare or too brief to be judged for dropouts: channel {}.", rare.join(", ")))?;
    }
    if inspection.packets_without_checksum > 0 {
        let packets = counted(inspection.packets_without_checksum as usize, "packet");
        output::print(format_args!("Without a data checksum, so that damage within them may not show: {packets}."))?;
    }
    output::print(totals(inspection.warning_count(), inspection.fault_count()))
}

fn time_of_day(time: DateTime) -> String {
    time.strftime("%T.%2f").to_string()
}

pub fn fault_line(fault: &Fault, inspection: &Inspection) -> String {
    let channel = fault.channel.map(|id| format!(", channel {id}")).unwrap_or_default();
    let mut notes = Vec::from_iter(fault.time.map(|time| format!("at {}", time_of_day(time))));
    notes.extend(fault.header_channel.map(|id| format!("channel {id} by its header")));
    if let Some(id) = fault.channel.or(fault.header_channel)
        && let Ok(index) = inspection.channels.binary_search_by_key(&id, |channel| channel.id)
    {
        notes.extend(inspection.channels[index].name.as_deref().map(printable));
    }
    let notes = if notes.is_empty() { String::new() } else { format!(" ({})", notes.join(", ")) };
    let kind = Check::Fault(fault.kind);
    format!("fault at byte {}{channel}: {}{notes} [{kind}, {}]", fault.offset, fault.text, fault.clause)
}

pub fn warning_line(warning: &Warning) -> String {
    format!("warning {}", describe(warning))
}

pub fn waived_line(waived: &Waived) -> String {
    let reason = waived.reason.as_ref().map(|reason| format!(" Reason: {reason}")).unwrap_or_default();
    format!("waived {}{reason}", describe(&waived.finding))
}

fn describe(warning: &Warning) -> String {
    let Warning { kind, clause, count, .. } = warning;
    let when = match (warning.start.map(time_of_day), warning.end.map(time_of_day)) {
        (Some(start), Some(end)) if start != end => format!("from {start} to {end}"),
        (Some(start), _) => format!("at {start}"),
        _ => format!("at byte {}", warning.offset),
    };
    let channel = warning.channel.map(|id| format!(", channel {id}")).unwrap_or_default();
    let name = warning.channel_name.as_ref().map(|name| format!(" ({})", printable(name))).unwrap_or_default();
    let repeats = if *count > 1 { format!(" ({count} times)") } else { String::new() };
    format!("{when}{channel}{name}: {}{repeats} [{kind}, {clause}]", printable(&warning.text))
}
