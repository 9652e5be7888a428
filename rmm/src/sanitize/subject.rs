//! Describes a medium that is to be sanitized, and asks the user to confirm it.

use std::io::{self, BufRead, Read, Write};
use std::path::Path;
use std::time::Duration;

use anyhow::ensure;
use bytesize::ByteSize;
use rmm_certify::sanitize::{Forecast, Options, Subject};
use rmm_jobs::file_kind::is_recording;
use rmm_media::{Drive, HiddenArea, Interface, MediumKind};

use crate::output;

/// Describes the medium: its kind and path, and then a row for each known property.
pub fn describe(subject: &Subject) -> String {
    let medium = &subject.identity.description;
    let kind = match medium.kind {
        MediumKind::Image if is_recording(Path::new(&medium.path)) => "the RECORDING",
        MediumKind::Image => "the image",
        MediumKind::Disk | MediumKind::Partition => "the disk",
    };
    let mut text = format!("{kind} {}", medium.path.escape_debug());
    add_row(&mut text, "Size", &format!("{} ({} bytes)", ByteSize(medium.size), medium.size));
    if let Some(make) = &medium.make {
        add_row(&mut text, "Make", make);
    }
    if let Some(model) = &medium.model {
        add_row(&mut text, "Model", model);
    }
    if let Some(serial) = &medium.serial {
        add_row(&mut text, "Serial", serial);
    }
    if subject.opened.medium.disk().is_some()
        && let Some(drive) = subject.drive()
    {
        add_drive_rows(&mut text, drive);
    }
    text
}

fn add_row(text: &mut String, name: &str, value: &str) {
    *text += &format!("\n  {name:7}{value}");
}

fn add_drive_rows(text: &mut String, drive: &Drive) {
    if let Some(id) = &drive.unique_id {
        add_row(text, "ID", id);
    }
    if drive.interface != Interface::Unknown {
        let bridge = if drive.is_behind_usb { ", behind USB" } else { "" };
        add_row(text, "Type", &format!("{}{bridge}", drive.interface));
    }
    if drive.interface == Interface::Nvme {
        let others = match drive.other_namespaces {
            Some(count) => format!("{count} more"),
            None => "it is unknown whether there are others".into(),
        };
        add_row(text, "Scope", &format!("namespace {}; {others}", drive.namespace.unwrap_or(0)));
        add_row(text, "Unused", &format!("capacity that the namespace does not show: {}", drive.unallocated));
    }
    add_row(text, "HPA", &drive.hpa.to_string());
    add_row(text, "DCO", &drive.dco.to_string());
    let erase = match &drive.no_erase_reason {
        Some(reason) if matches!(drive.interface, Interface::Ata | Interface::Nvme) => format!("none: {reason}"),
        Some(reason) => {
            format!("none known: {reason}. --drive-erase tries a secure discard, and on a whole disk SCSI SANITIZE")
        }
        None => drive.erase_commands.iter().map(ToString::to_string).collect::<Vec<_>>().join(", "),
    };
    add_row(text, "Erase", &erase);
}

pub fn describe_time(forecast: &Forecast<'_>) -> String {
    let sweeps = forecast.sweeps;
    let Some((rate, seconds)) = forecast.read_bytes_per_second.zip(forecast.seconds) else {
        return format!("unknown, since its start cannot be read; all of it is written or read {sweeps} times");
    };
    let time = indicatif::HumanDuration(Duration::from_secs(seconds));
    format!("about {time} for {sweeps} sweeps, if it writes as fast as it reads ({}/s)", ByteSize(rate))
}

/// Warns whether the medium's hidden areas will be overwritten, and if the drive's own erase is unlikely to work.
pub fn warn_of_limits(subject: &Subject, options: &Options) {
    let path = subject.opened.path.display();
    let hidden_area = subject.identity.description.hidden_area;
    if subject.can_be_unhidden() && options.unhide {
        output::note(format_args!("The hidden area of {path} will be removed for good, and overwritten too."));
    } else if subject.can_be_unhidden() {
        output::warn(format_args!("{path} HAS A HIDDEN AREA, which will not be overwritten; --unhide removes it"));
    } else if hidden_area == HiddenArea::Present {
        output::warn(format_args!("{path} HAS CAPACITY THAT IT DOES NOT SHOW, which will not be overwritten"));
    } else if hidden_area == HiddenArea::Unknown && options.unhide {
        output::warn(format_args!("{path} does not tell of its hidden areas, so --unhide does nothing"));
    }
    let no_erase_reason = match subject.drive() {
        Some(drive) => drive.no_erase_reason.as_deref(),
        None => Some("the medium is no drive"),
    };
    if options.request.drive_erase
        && let Some(reason) = no_erase_reason
    {
        output::warn(format_args!("{path} will be overwritten, but is unlikely to be purged: {reason}"));
    }
}

/// Asks the user to type the medium's serial number, or its name if it has none. Fails if the answer differs.
pub fn ask_for_identity(subject: &Subject) -> anyhow::Result<()> {
    match &subject.identity.description.serial {
        Some(serial) => ask_to_type("serial number", serial),
        None => ask_to_type("name", &subject.file_name()),
    }
}

/// Fails unless the user types `expected`, which is an identifier of this kind.
pub fn ask_to_type(identifier_kind: &str, expected: &str) -> anyhow::Result<()> {
    ensure!(
        is_typed(&format!("its {identifier_kind}"), expected)?,
        "that is not its {identifier_kind}, so nothing was erased; --yes skips this question"
    );
    Ok(())
}

/// Asks for `expected`, which `description` names, and returns whether the user types it.
pub fn is_typed(description: &str, expected: &str) -> io::Result<bool> {
    write!(io::stderr(), "To go on, type {description} ({}): ", expected.escape_debug())?;
    let mut typed = Vec::new();
    io::stdin().lock().take(4096).read_until(b'\n', &mut typed)?;
    if !typed.ends_with(b"\n") {
        writeln!(io::stderr())?;
    }
    Ok(typed.trim_ascii() == expected.as_bytes())
}
