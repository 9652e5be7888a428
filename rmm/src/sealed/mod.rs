//! `rmm sanitize` and `rmm verify` for a sealed module: the arguments, and the results.

mod operator;

use std::io::{self, Write};
use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use anyhow::{anyhow, bail, ensure};
use rmm_device::ReportFiles;
use rmm_sealed::{Check, Module, Order, Sanitized, Seen, Verification};

use crate::config::Config;
use crate::output::{self, Terminal, Verdict, print};
use crate::{cli, power_cycle};
pub use operator::Keyboard;

/// Whether `name` is a module's address, and no medium. A mistyped file name must not be looked up as a host and
/// erased, so a bare host name needs `telnet://` or a port.
pub fn names_a_module(name: &Path) -> bool {
    let Some(text) = name.to_str() else { return false };
    if name.symlink_metadata().is_ok() || text.starts_with("usb:") {
        return false;
    }
    let is_ip_address = text.trim_matches(['[', ']']).split('%').next().is_some_and(|it| it.parse::<IpAddr>().is_ok());
    let has_port = text.rsplit_once(':').is_some_and(|(_, port)| port.parse::<u16>().is_ok());
    let is_host = !text.contains(std::path::is_separator)
        && (is_ip_address || has_port || text == "localhost" || text.ends_with(".local"));
    is_host || text.contains("://") || text.starts_with("sbp2:")
}

/// Connects to the one module that `media` names. Fails if any of the `flags` that only a medium takes is given.
fn find(media: &[PathBuf], flags: &[(&str, bool)]) -> anyhow::Result<Module> {
    let [name] = media else { bail!("a module takes a command of its own, with no other module or medium") };
    if let Some((flag, _)) = flags.iter().find(|(_, is_given)| *is_given) {
        bail!("{flag} does not apply to a module");
    }
    Module::find(&name.to_string_lossy().parse().map_err(|cause| anyhow!("{cause}"))?)
}

pub fn sanitize(arguments: cli::Sanitize) -> anyhow::Result<Verdict> {
    ensure!(arguments.asset_tag.len() <= 1, "give one --asset-tag for the module");
    let flags = [
        ("--drive-erase", arguments.drive_erase),
        ("--unhide", arguments.unhide),
        ("--state", arguments.module.state.is_some()),
        ("--faults", arguments.module.faults.is_some()),
    ];
    let given_particulars = arguments.particulars();
    let config = Config::for_module(arguments.module)?;
    ensure!(!config.read_only, "the configuration says read_only = true, so nothing is erased");
    let module = find(&arguments.media, &flags)?;
    if arguments.dry_run {
        module.check_takes_commands()?;
        if arguments.json {
            output::print_json(&serde_json::json!({ "media": [{ "medium": module.description() }] }))?;
        } else {
            print(format_args!(
                "Sanitizing would destroy everything on {}\nNothing was written.",
                operator::describe(&module)
            ))?;
        }
        return Ok(Verdict::Good);
    }
    let mut particulars = config.particulars();
    particulars.update(&given_particulars);
    particulars.asset_tag = arguments.asset_tag.first().map(|tag| tag.0.clone());
    let order = Order {
        particulars,
        station: arguments.signer.station.or(config.station_folder()),
        report: arguments.report,
        power_cycle: arguments.power_cycle,
        review: arguments.sealed.review,
        timeout: Duration::from_secs(arguments.sealed.timeout),
    };
    let keyboard = Keyboard::new(&module, arguments.yes);
    let sanitized = rmm_sealed::sanitize(module, &order, &keyboard)?;
    drop(keyboard);
    if arguments.json {
        io::stdout().write_all(sanitized.filed.record.json.as_bytes())?;
    } else {
        print_report(&sanitized)?;
    }
    Ok(Verdict::good_if(sanitized.report.verdict == rmm_sealed::Verdict::Pass))
}

fn print_report(Sanitized { report, filed }: &Sanitized) -> io::Result<()> {
    print(format_args!("{}: {}", report.banner, report.summary))?;
    let failed: Vec<_> =
        report.said.failed_blocks.iter().filter(|it| !it.is_accepted).map(|it| it.id.to_string()).collect();
    if !failed.is_empty() {
        print(format_args!(
            "Failed blocks: {}. With --review, you can look at them and accept them.",
            failed.join(" ")
        ))?;
    }
    if let Some(status) = &report.said.status {
        print(format_args!("The module said: {status}"))?;
    }
    print_seen(&report.seen)?;
    print(format_args!("Report:      {}", filed.path.display()))?;
    print(format_args!("Certificate: {}, and as .html", ReportFiles::beside(filed.path.clone()).pdf().display()))
}

fn print_seen(seen: &Seen) -> io::Result<()> {
    let Some(contents) = &seen.contents else { return Ok(()) };
    print(format_args!(
        "We read {} bytes. Of markers: {}. Of old data: {}. Unexplained: {}. Traces of recordings: {}.",
        contents.bytes_read(),
        contents.markers,
        contents.old_data,
        contents.unexplained,
        contents.traces_of_recordings
    ))?;
    match contents.first_finding {
        Some(offset) => print(format_args!("The first finding is at byte {offset}.")),
        None => Ok(()),
    }
}

pub fn verify(arguments: &cli::Verify) -> anyhow::Result<Verdict> {
    let flags = [
        ("--state", arguments.state.is_some()),
        ("--expect", arguments.expect.is_some()),
        ("--sample", arguments.sample.is_some()),
    ];
    let module = find(&arguments.media, &flags)?;
    let check = Check {
        report: arguments.report.clone(),
        public_key: arguments.public_key.clone(),
        record: arguments.record.clone(),
        station: arguments.signer.station.clone(),
        particulars: arguments.signer.particulars(),
        timeout: Duration::from_secs(arguments.sealed.timeout),
    };
    let name = PathBuf::from(&module.name);
    let ask = || power_cycle::ask(&[&name], &AtomicBool::default());
    let verification =
        rmm_sealed::verify(module, &check, if arguments.power_cycle { Some(&ask) } else { None }, &Terminal::new())?;
    if arguments.json {
        output::print_json(&verification)?;
    } else {
        print_verification(&verification)?;
    }
    Ok(Verdict::good_if(verification.verdict == rmm_sealed::Verdict::Pass))
}

fn print_verification(verification: &Verification) -> io::Result<()> {
    for problem in verification.judgement.problems.iter().chain(&verification.judgement.doubts) {
        print(format_args!("problem: {problem}"))?;
    }
    if let Some(report) = &verification.report {
        let has_problems = !verification.judgement.problems.is_empty();
        crate::verify::print_signer("report", report.public_key, report.key_is_trusted, has_problems)?;
        print(format_args!("It says: {}.", report.banner.escape_debug()))?;
    }
    if let Some(cycle) = &verification.power_cycle {
        print(format_args!("The module's power was cycled: {cycle}."))?;
    }
    for warning in &verification.warnings {
        print(format_args!("warning: {warning}"))?;
    }
    print_seen(&verification.seen)?;
    if let Some(path) = &verification.record {
        print(format_args!("Signed record: {}", path.display()))?;
    }
    match verification.verdict {
        rmm_sealed::Verdict::Pass => print("PASS: every byte that a host can reach holds a fill or a completion file."),
        other => print(other),
    }
}
