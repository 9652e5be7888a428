//! 10.9.3.3 and 10.9.11: iSCSI, and the SCSI commands of table 10-5.

use super::findings::{Findings, pass_if};
use super::rules::{Part, Rule};
use crate::error::{Error, Result};
use crate::iscsi::{Session, values};
use crate::scsi::{INQUIRY, TEST_UNIT_READY, Unit};
use crate::{Address, Endpoint};

/// Checks the iSCSI service, and fails if there is none. Returns the address of its disk, if that is ready.
pub(super) fn check(at: &Endpoint, findings: &mut Findings) -> Result<Option<Address>> {
    if let Err(error) = at.connect("iSCSI", rmm_net::ISCSI_PORT) {
        findings.leave_out(&[Part::Iscsi], &error);
        return Err(error);
    }
    let Some((unit, name)) = log_in(at, findings) else {
        findings.leave_out(&[Part::Iscsi], "there is no session with a disk");
        return Ok(None);
    };
    let path = vec![name, unit.lun().to_string()];
    let is_ready = check_commands(unit, findings);
    Ok(is_ready.then(|| Address::Iscsi(Endpoint { path, ..at.clone() })))
}

/// Whether `name` is of the form `iqn.yyyy-10.org.tsc:RMM:CH10.vvvvvvvv-sssss`, in any case.
fn has_standard_form(name: &str) -> bool {
    let name = name.to_ascii_lowercase().replacen(": ", ":", 1);
    let parts = name.strip_prefix("iqn.").and_then(|rest| rest.split_once("-10.org.tsc:rmm:ch10."));
    parts.is_some_and(|(year, unit)| {
        let has_both = unit.split_once('-').is_some_and(|(product, serial)| !product.is_empty() && !serial.is_empty());
        year.len() == 4 && year.parse::<u16>().is_ok() && has_both && !unit.contains(':')
    })
}

/// Returns the disk, and the name of its target.
fn log_in(at: &Endpoint, findings: &mut Findings) -> Option<(Unit<Session>, String)> {
    let found = Session::discover(at).map(|found| (found, String::new()));
    let targets = findings.require(Rule::SendTargets, found)?;
    findings.check(Rule::NoIpsec, pass_if(true, "it answered over plain TCP"));
    let names: Vec<_> = values(&targets, "TargetName").collect();
    let standard_name = names.iter().find(|name| has_standard_form(name));
    let is_unique = |name: &&str| names.iter().filter(|other| other.eq_ignore_ascii_case(name)).count() == 1;
    findings.check(Rule::TargetName, pass_if(standard_name.is_some_and(is_unique), names.join(", ")));

    let name = at.path.first().map(String::as_str).or(standard_name.or(names.first()).copied())?;
    let session = Session::log_in(at, &[format!("TargetName={name}")], &[]).map(|session| (session, String::new()));
    let session = if at.login.is_some() && session.is_ok() {
        findings.skip(Rule::PlainLogin, "a CHAP login was given");
        session.ok()?.0
    } else {
        findings.require(Rule::PlainLogin, session)?
    };
    let digests: Vec<_> = values(&session.keys, "HeaderDigest").chain(values(&session.keys, "DataDigest")).collect();
    let allows_none = digests.iter().all(|offer| offer.split(',').any(|value| value == "None"));
    findings.check(Rule::NoDigests, pass_if(allows_none, digests.join(", ")));
    let redirects: Vec<_> = values(&session.keys, "TargetAddress").collect();
    findings.check(Rule::NoRedirect, pass_if(redirects.is_empty(), redirects.join(", ")));
    let unit =
        Unit::disk(Box::new(session), None).map(|unit| (unit, "INQUIRY went through with no key offered".into()));
    Some((findings.require(Rule::DefaultKeys, unit)?, name.to_owned()))
}

/// Returns whether the disk is ready.
fn check_commands(mut unit: Unit<Session>, findings: &mut Findings) -> bool {
    findings.check(Rule::DiskLun, pass_if([0, 32].contains(&unit.lun()), format!("LUN {}", unit.lun())));
    let inquiry_data = unit.read_exactly(&INQUIRY, 36);
    findings.check(Rule::Inquiry, inquiry_data.map(|data| String::from_utf8_lossy(&data[8..]).trim().to_owned()));
    let page = |code: u8| {
        pass_if(unit.run(&[0x12, 1, code, 0, 255, 0], &[], 255)?.get(1) == Some(&code), format!("{code:02X}h"))
    };
    let pages = [0x00, 0x80, 0x83].into_iter().map(page).collect::<Result<Vec<_>>>();
    findings.check(Rule::InquiryPages, pages.map(|_| String::new()));
    let sense = unit.run(&[0x03, 0, 0, 0, 18, 0], &[], 18);
    let is_sense = |data: Vec<u8>| pass_if(data.first().is_some_and(|code| (0x70..=0x73).contains(&(code & 0x7F))), "");
    findings.check(Rule::RequestSense, sense.and_then(is_sense));

    let ready = unit.try_run(&TEST_UNIT_READY, &[], 0);
    if let Ok(reply) = &ready
        && matches!(reply.condition(), Some([0x02, ..] | [0x03, 0x31, _]))
    {
        findings.leave_out(&[Part::Iscsi], reply);
        return false;
    }
    findings.check(Rule::UnitReady, ready.and_then(|reply| reply.into_data()).map(|_| String::new()));
    let capacity = unit.capacity().map(|(blocks, size)| ((blocks, size), format!("{blocks} blocks of {size} bytes")));
    let Some((blocks, size)) = findings.require(Rule::Capacity, capacity) else { return false };
    let read = unit
        .try_read(0..blocks.saturating_mul(size.bytes()).min(1 << 20), size)
        .and_then(|it| it.map_err(Error::Refused));
    if findings.check(Rule::Read, read.map(|data| format!("{} bytes", data.len()))) {
        let segment = unit.transport.longest_segment;
        let burst = unit.transport.longest_burst;
        let detail = format!("segments of up to {segment} bytes, bursts of up to {burst}");
        findings.check(Rule::DefaultLengths, pass_if(segment <= 8192 && burst <= 262_144, detail));
    }
    // Page 82h is allowed and not required, so either answer is right (note 4 of table 10-5).
    let optional = unit.try_run(&[0x12, 1, 0x82, 0, 255, 0], &[], 255).and_then(|reply| {
        unit.run(&TEST_UNIT_READY, &[], 0)?;
        pass_if(reply.status == 0 || reply.condition().is_some(), reply.to_string())
    });
    findings.check(Rule::OptionalFeature, optional);
    true
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_standards_form_of_name_passes() {
        assert!(has_standard_form("iqn.2017-10.org.tsc:RMM:CH10.Acme.X1-0042"));
        for name in [
            "iqn.2017-10.org.tsc:RMM:CH10.Acme",
            "iqn.17-10.org.tsc:RMM:CH10.a-b",
            "iqn.2017-10.org.tsc:RMM:CH10.a-b:c",
            "iqn.2024-01.example:tgt",
        ] {
            assert!(!has_standard_form(name), "{name}");
        }
    }
}
