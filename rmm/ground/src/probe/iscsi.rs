//! 10.9.3.3 and 10.9.11: iSCSI, and the SCSI commands of table 10-5.

use super::{Findings, pass_if};
use crate::Endpoint;
use crate::error::{Error, Result};
use crate::iscsi::{Session, values};
use crate::remote_disk::RemoteDisk;
use crate::scsi::{INQUIRY, TEST_UNIT_READY, Unit};
use crate::source::FileService;

const SCSI_CLAUSE: &str = "10.9.11";

/// Checks the iSCSI service, and fails if there is none.
pub(super) fn check(at: &Endpoint, findings: &mut Findings) -> Result<&'static str> {
    if let Err(error) = at.connect("iSCSI", rmm_net::ISCSI_PORT) {
        findings.skip("10.9.3.3", "iSCSI", &error);
        return Err(error);
    }
    match log_in(at, findings) {
        Some(unit) => check_commands(unit, findings),
        None => findings.skip(SCSI_CLAUSE, "The SCSI commands", "there is no session with a disk"),
    }
    Ok("iSCSI")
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

fn log_in(at: &Endpoint, findings: &mut Findings) -> Option<Unit<Session>> {
    const PLAIN_LOGIN: &str = "A login needs no SecurityNegotiation";
    let found = Session::discover(at).map(|found| (found, String::new()));
    let targets = findings.require("10.9.3.3.1", "SendTargets is answered", found)?;
    findings.check("10.9.3.3.1.a", "IPsec is not used", Ok("it answered over plain TCP".into()));
    let names: Vec<_> = values(&targets, "TargetName").collect();
    let standard_name = names.iter().find(|name| has_standard_form(name));
    let is_unique = |name: &&str| names.iter().filter(|other| other.eq_ignore_ascii_case(name)).count() == 1;
    findings.check(
        "10.9.3.3.1.c",
        "The target has one name, of the standard's form",
        pass_if(standard_name.is_some_and(is_unique), names.join(", ")),
    );

    let name = at.path.first().map(String::as_str).or(standard_name.or(names.first()).copied())?;
    let session = Session::log_in(at, &[format!("TargetName={name}")], &[]).map(|session| (session, String::new()));
    let session = if at.login.is_some() && session.is_ok() {
        findings.skip("10.9.3.3.1.b", PLAIN_LOGIN, "a CHAP login was given");
        session.ok()?.0
    } else {
        findings.require("10.9.3.3.1.b", PLAIN_LOGIN, session)?
    };
    let digests: Vec<_> = values(&session.keys, "HeaderDigest").chain(values(&session.keys, "DataDigest")).collect();
    let allows_none = digests.iter().all(|offer| offer.split(',').any(|value| value == "None"));
    findings.check("10.9.3.3.1.d", "Digests are not required", pass_if(allows_none, digests.join(", ")));
    let redirects: Vec<_> = values(&session.keys, "TargetAddress").collect();
    findings.check("10.9.3.3.1.e", "The login is not redirected", pass_if(redirects.is_empty(), redirects.join(", ")));
    let unit =
        Unit::disk(Box::new(session), None).map(|unit| (unit, "INQUIRY went through with no key offered".into()));
    findings.require("10.9.3.3.1.g", "The RFC's default keys work", unit)
}

fn check_commands(mut unit: Unit<Session>, findings: &mut Findings) {
    findings.check(
        SCSI_CLAUSE,
        "The disk is LUN 0 or 32",
        pass_if([0, 32].contains(&unit.lun()), format!("LUN {}", unit.lun())),
    );
    let inquiry_data = unit.read_exactly(&INQUIRY, 36);
    findings.check(
        SCSI_CLAUSE,
        "INQUIRY gives 36 bytes",
        inquiry_data.map(|data| String::from_utf8_lossy(&data[8..]).trim().to_owned()),
    );
    let page = |code: u8| {
        pass_if(unit.run(&[0x12, 1, code, 0, 255, 0], &[], 255)?.get(1) == Some(&code), format!("{code:02X}h"))
    };
    let pages = [0x00, 0x80, 0x83].into_iter().map(page).collect::<Result<Vec<_>>>();
    findings.check(SCSI_CLAUSE, "INQUIRY has the pages 00h, 80h and 83h", pages.map(|_| String::new()));
    let sense = unit.run(&[0x03, 0, 0, 0, 18, 0], &[], 18);
    let is_sense = |data: Vec<u8>| pass_if(data.first().is_some_and(|code| (0x70..=0x73).contains(&(code & 0x7F))), "");
    findings.check(SCSI_CLAUSE, "REQUEST SENSE gives sense data", sense.and_then(is_sense));

    let ready = unit.try_run(&TEST_UNIT_READY, &[], 0);
    if let Ok(reply) = &ready
        && matches!(reply.condition(), Some([0x02, ..] | [0x03, 0x31, _]))
    {
        return findings.skip(SCSI_CLAUSE, "READ CAPACITY and READ(10)", reply);
    }
    findings.check(
        SCSI_CLAUSE,
        "TEST UNIT READY is answered",
        ready.and_then(|reply| reply.into_data()).map(|_| String::new()),
    );
    let capacity = unit.capacity().map(|(blocks, size)| ((blocks, size), format!("{blocks} blocks of {size} bytes")));
    let Some((blocks, size)) = findings.require(SCSI_CLAUSE, "READ CAPACITY is answered", capacity) else { return };
    let read = unit
        .try_read(0..blocks.saturating_mul(size.bytes()).min(1 << 20), size)
        .and_then(|it| it.map_err(crate::Error::Refused));
    if findings.check(SCSI_CLAUSE, "READ(10) gives the blocks", read.map(|data| format!("{} bytes", data.len()))) {
        let segment = unit.transport.longest_segment;
        let burst = unit.transport.longest_burst;
        let detail = format!("segments of up to {segment} bytes, bursts of up to {burst}");
        findings.check(
            "10.9.3.3.1.f",
            "The default lengths are kept",
            pass_if(segment <= 8192 && burst <= 262_144, detail),
        );
    }
    // Page 82h is allowed and not required, so either answer is right (note 4 of table 10-5).
    let optional = unit.try_run(&[0x12, 1, 0x82, 0, 255, 0], &[], 255).and_then(|reply| {
        unit.run(&TEST_UNIT_READY, &[], 0)?;
        pass_if(reply.status == 0 || reply.condition().is_some(), reply.to_string())
    });
    findings.check(SCSI_CLAUSE, "An optional feature is served or refused, and the unit goes on", optional);
    match RemoteDisk::of(unit).and_then(|mut disk| disk.list()) {
        Err(Error::Refused(why)) => findings.skip(SCSI_CLAUSE, DIRECTORY_REQUIREMENT, why),
        listed => {
            let detail =
                listed.map(|listing| format!("{} files, {} faults", listing.files.len(), listing.faults.len()));
            findings.check(SCSI_CLAUSE, DIRECTORY_REQUIREMENT, detail);
        }
    }
}

const DIRECTORY_REQUIREMENT: &str = "The directory can be read with those commands";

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
