//! Fetches the cartridge's files over each wire, and judges its directory.

use std::time::Instant;

use rmm_jobs::copy_out::{Listing, Original};
use rmm_jobs::{Progress, counted};

use super::findings::{Findings, pass_if};
use super::report::Throughput;
use super::rules::{Part, Rule};
use super::{ProbeOptions, Services};
use crate::error::{Error, Result};
use crate::ftp::Ftp;
use crate::printable;
use crate::remote_disk::RemoteDisk;
use crate::source::{self, FileService, Wire};

/// How many bytes are fetched over each wire, unless all are.
const USUAL_AMOUNT: u64 = 256 << 20;
/// Fewer bytes than this show the link's delay, and not its rate.
const MIN_MEASURED_BYTES: u64 = 1 << 20;

#[derive(Default)]
pub(super) struct Data {
    /// The files that the first wire has listed.
    pub files: Vec<Original>,
    pub serial: Option<String>,
    pub throughput: Vec<Throughput>,
    pub has_read_data: bool,
}

/// What one wire has given.
struct Fetched {
    files: Vec<FetchedFile>,
    throughput: Throughput,
    /// Whether that was every byte of every file.
    is_all: bool,
}

struct FetchedFile {
    name: String,
    /// The number of bytes that were fetched, and their CRC.
    contents: (u64, u32),
}

pub(super) fn check(services: &Services, options: &ProbeOptions<'_>, findings: &mut Findings) -> Data {
    let mut data = Data::default();
    let mut wires: Vec<(Wire, Box<dyn FileService>, Listing)> = Vec::new();
    if let Some(address) = &services.iscsi
        && let Some((mut disk, listing)) = open_disk(address, findings)
    {
        data.serial = disk.serial().ok().flatten();
        wires.push((Wire::Iscsi, Box::new(disk), listing));
    }
    if let Some(at) = &services.ftp {
        match Ftp::open(at).and_then(|mut ftp| Ok((ftp.list()?, ftp))) {
            Ok((listing, ftp)) => {
                judge_ftp_directory(&listing, findings);
                wires.push((Wire::Ftp, Box::new(ftp), listing));
            }
            Err(error) if source::is_no_directory(&error) => findings.fail(Rule::DirectorySound, error),
            Err(error) => findings.fail(Rule::FetchOverFtp, error),
        }
    }
    let Some((_, _, listing)) = wires.first() else {
        findings.skip_all(&[Part::Data], "no wire has listed the files");
        return data;
    };
    data.files = listing.files.clone();
    if wires.iter().all(|(.., listing)| listing.files.iter().all(|file| file.size == Some(0))) {
        findings.leave_out(&[Part::Data, Part::Iscsi, Part::Ftp], "the cartridge has no recording to fetch");
        return data;
    }
    let limit = if options.reads_all { u64::MAX } else { limit_for_each(&data.files) };
    let mut fetched = Vec::new();
    for (wire, service, listing) in &mut wires {
        let rule = if *wire == Wire::Iscsi { Rule::FetchOverIscsi } else { Rule::FetchOverFtp };
        let result = fetch(*wire, &mut **service, listing, limit, options.progress);
        if let Err(error) = &result {
            findings.fail(Rule::EveryByte, error);
        }
        let describe = |it: Fetched| {
            let detail = format!("{}, {}", counted(it.files.len(), "file"), it.throughput);
            (it, detail)
        };
        fetched.extend(findings.require(rule, result.map(describe)));
    }
    judge_fetched(&fetched, options, findings);
    data.has_read_data = fetched.iter().any(|it| it.throughput.bytes > 0);
    data.throughput = fetched.into_iter().map(|it| it.throughput).collect();
    data
}

fn open_disk(address: &crate::Address, findings: &mut Findings) -> Option<(RemoteDisk, Listing)> {
    let listed = RemoteDisk::open(address).and_then(|mut disk| Ok((disk.list_in_full()?.unwrap_or_default(), disk)));
    let (listing, disk) = match listed {
        Ok(listed) => listed,
        Err(error) => {
            let rule = if source::is_no_directory(&error) { Rule::DirectorySound } else { Rule::DirectoryRead };
            findings.fail(rule, error);
            return None;
        }
    };
    let faults: Vec<_> = listing.faults.iter().map(|fault| fault.text.clone()).collect();
    let files = counted(listing.files.len(), "file");
    findings.check(Rule::DirectoryRead, pass_if(true, format!("{files}, {}", counted(faults.len(), "fault"))));
    findings.check(Rule::DirectorySound, pass_if(faults.is_empty(), faults.join("; ")));
    findings.check(Rule::DirectoryFields, disk.field_faults().and_then(|it| pass_if(it.is_empty(), it.join("; "))));
    Some((disk, listing))
}

fn judge_ftp_directory(listing: &Listing, findings: &mut Findings) {
    match listing.faults.iter().find(|fault| fault.is_problem()) {
        Some(fault) => findings.fail(Rule::DirectorySound, &fault.text),
        None => findings.skip(Rule::DirectorySound, "FTP does not show the directory"),
    }
}

/// The most bytes to fetch of any one file, so that all together are about [`USUAL_AMOUNT`].
fn limit_for_each(files: &[Original]) -> u64 {
    let mut sizes: Vec<_> = files.iter().map(|file| file.size.unwrap_or(u64::MAX)).collect();
    sizes.sort_unstable();
    let mut left = USUAL_AMOUNT;
    for (index, &size) in sizes.iter().enumerate() {
        let share = left / (sizes.len() - index) as u64;
        if size > share {
            return share;
        }
        left -= size;
    }
    USUAL_AMOUNT
}

/// Fetches up to `limit` bytes of each file. A broken connection is not opened again, since it is a finding.
fn fetch(
    wire: Wire,
    service: &mut dyn FileService,
    listing: &Listing,
    limit: u64,
    progress: &dyn Progress,
) -> Result<Fetched> {
    progress.begin(listing.files.iter().try_fold(0u64, |sum, file| sum.checked_add(file.size?.min(limit))));
    progress.working_on(&format!("fetching over {wire}"));
    let started = Instant::now();
    let mut files = Vec::new();
    let mut is_all = true;
    for file in &listing.files {
        let name = printable(&file.name);
        let mut length = 0;
        let mut crc = 0;
        let read = service.read_start(file, limit, &mut |bytes, is_real| {
            if !is_real && !bytes.is_empty() {
                return Err(Error::Refused(format!("it cannot be read from byte {length} on")));
            }
            crc = crc32c::crc32c_append(crc, bytes);
            length += bytes.len() as u64;
            progress.advance(bytes.len() as u64);
            Ok(())
        });
        read.map_err(|error| Error::Refused(format!("file \"{name}\": {error}")))?;
        if let Some(size) = file.size
            && length != size.min(limit)
        {
            return Err(Error::Refused(format!("file \"{name}\" has {size} bytes, and {length} have come")));
        }
        is_all &= file.size.map_or(length < limit, |size| size <= limit);
        files.push(FetchedFile { name, contents: (length, crc) });
    }
    let bytes = files.iter().map(|file| file.contents.0).sum();
    Ok(Fetched { files, throughput: Throughput::new(wire, bytes, started.elapsed()), is_all })
}

fn judge_fetched(fetched: &[Fetched], options: &ProbeOptions<'_>, findings: &mut Findings) {
    match fetched {
        [] => return,
        [over_iscsi, over_ftp] => _ = findings.check(Rule::WiresAgree, compare(over_iscsi, over_ftp)),
        _ => findings.skip(Rule::WiresAgree, "only one wire has given the files"),
    }
    if fetched.iter().all(|it| it.is_all) {
        findings.check(Rule::EveryByte, pass_if(true, format!("{} bytes", fetched[0].throughput.bytes)));
    } else {
        findings.skip(Rule::EveryByte, "needs --read-all");
        findings.leave_out(&[], "only the start of the longer files was read, without --read-all");
    }
    let rates: Vec<_> = fetched.iter().map(|it| format!("{}: {}", it.throughput.wire, it.throughput)).collect();
    let rates = rates.join("; ");
    let is_measured = |it: &Fetched| it.throughput.bytes >= MIN_MEASURED_BYTES;
    match options.min_rate {
        None => findings.skip(Rule::Rate, "the standard sets no rate, so give --min-rate"),
        Some(_) if !fetched.iter().all(is_measured) => {
            findings.skip(Rule::Rate, &rates);
            findings.leave_out(&[], "the files are too short to measure a rate");
        }
        Some(least) => {
            findings.check(Rule::Rate, pass_if(fetched.iter().all(|it| it.throughput.bits_per_second >= least), rates));
        }
    }
}

/// Compares the files by their contents, since the standard does not say how FTP names them.
fn compare(over_iscsi: &Fetched, over_ftp: &Fetched) -> Result<String> {
    for (one, other, wire, other_wire) in
        [(over_iscsi, over_ftp, Wire::Iscsi, Wire::Ftp), (over_ftp, over_iscsi, Wire::Ftp, Wire::Iscsi)]
    {
        let known: std::collections::HashSet<_> = other.files.iter().map(|file| file.contents).collect();
        if let Some(file) = one.files.iter().find(|file| file.contents.0 > 0 && !known.contains(&file.contents)) {
            return Err(Error::Refused(format!(
                "no file over {other_wire} has the bytes of \"{}\" over {wire}",
                file.name
            )));
        }
    }
    Ok(format!("{} bytes", over_iscsi.throughput.bytes))
}

#[cfg(test)]
mod tests {
    use rmm_volume::{TimeType, Times};

    use super::*;

    #[test]
    fn short_files_are_fetched_whole_and_long_ones_share_the_rest() {
        let limit = |sizes: &[u64]| {
            let times = Times::unknown(TimeType::Utc);
            let file = |&size: &u64| Original { name: String::new(), size: Some(size), times, start: 0, rest_of: None };
            limit_for_each(&sizes.iter().map(file).collect::<Vec<_>>())
        };
        assert_eq!(limit(&[1 << 40, 56 << 20, 1 << 30]), 100 << 20);
        assert!(limit(&[100 << 20, 156 << 20]) >= 156 << 20);
    }
}
