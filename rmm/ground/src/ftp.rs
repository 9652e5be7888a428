//! Downloading over FTP (10.9.3.4). The extensions of RFC 3659 are used where FEAT names them.

use std::collections::{BTreeSet, HashMap};
use std::io::{self, BufRead, BufReader, Read, Write};
use std::ops::Range;

use jiff::civil::DateTime;
use percent_encoding::percent_decode_str;
use rmm_jobs::copy_out::FaultEffect;
use rmm_media::{chunks, mark_unreadable};
use rmm_volume::{MAX_ENTRIES, TimeType, Times};
pub(crate) use rmm_wire::FTP_LOGIN as LOGIN;
use suppaftp::types::{FileType, Response};
use suppaftp::{FtpError, FtpStream, Status};

use crate::error::{Error, Result};
use crate::ftp_folders::{self, Entries};
use crate::ftp_transfer::Transfer;
use crate::source::{self, FileService, Listing, RemoteFile, Sink};
use crate::{Endpoint, printable};

const MAX_LINE: u64 = 1024;
const BUFFER_SIZE: usize = 256 << 10;
/// "Local error in processing", which is all that FTP says of a bad sector.
const LOCAL_ERROR: &[u8] = b"451";
/// "File action not taken", which a module says while its media is busy or out.
const UNAVAILABLE: &[u8] = b"450";
/// Names in a listing that are no entries of the folder.
const NO_ENTRY: [&str; 3] = ["", ".", ".."];
const MAX_ATTEMPTS: u32 = 3;
const SECTOR: u64 = 512;
const MAX_UNREADABLE_TAIL: u64 = 2 << 20;

impl From<FtpError> for Error {
    fn from(error: FtpError) -> Self {
        match error {
            FtpError::ConnectionError(error) => error.into(),
            FtpError::UnexpectedResponse(reply) => {
                let text = format!("FTP says \"{}\"", printable(String::from_utf8_lossy(&reply.body).trim()));
                if reply.body.starts_with(b"4") { Self::Link(text) } else { Self::Refused(text) }
            }
            error => Self::Refused(format!("FTP: {error}")),
        }
    }
}

/// Why a listing or a download failed.
pub(crate) enum TransferError {
    /// The server sent this reply in place of the expected one.
    Reply(Response),
    Other(Error),
}

impl TransferError {
    /// Whether the server says that its media is busy or out.
    pub fn is_media_unavailable(&self) -> bool {
        matches!(self, Self::Reply(reply) if reply.body.starts_with(UNAVAILABLE))
    }

    /// Whether the cause may be a sector that the server cannot read.
    fn may_be_bad_sector(&self) -> bool {
        let Self::Reply(reply) = self else { return false };
        // `rmm serve` has the same code for a file that has changed, which only the reply's text tells apart.
        reply.body.starts_with(LOCAL_ERROR) && !String::from_utf8_lossy(&reply.body).contains("meanwhile")
    }
}

impl From<FtpError> for TransferError {
    fn from(error: FtpError) -> Self {
        match error {
            FtpError::UnexpectedResponse(reply) => Self::Reply(reply),
            error => Self::Other(error.into()),
        }
    }
}

impl From<Error> for TransferError {
    fn from(error: Error) -> Self {
        Self::Other(error)
    }
}

impl From<io::Error> for TransferError {
    fn from(error: io::Error) -> Self {
        Self::Other(error.into())
    }
}

impl From<TransferError> for Error {
    fn from(error: TransferError) -> Self {
        match error {
            TransferError::Reply(reply) => FtpError::UnexpectedResponse(reply).into(),
            TransferError::Other(error) => error,
        }
    }
}

pub(crate) struct Ftp {
    pub control: FtpStream,
    /// The features that FEAT has named, each with its parameters.
    features: HashMap<String, Option<String>>,
}

impl Ftp {
    pub fn open(at: &Endpoint) -> Result<Self> {
        let mut ftp = Self::connect(at)?.0;
        ftp.log_in(at)?;
        ftp.control.transfer_type(FileType::Binary)?;
        for folder in &at.path {
            ftp.control.cwd(folder)?;
        }
        ftp.features = match ftp.control.feat() {
            Err(FtpError::UnexpectedResponse(_)) => HashMap::new(),
            features => features?.into_iter().map(|(name, value)| (name.to_ascii_uppercase(), value)).collect(),
        };
        Ok(ftp)
    }

    /// Connects without logging in. Also returns the server's port.
    pub fn connect(at: &Endpoint) -> Result<(Self, u16)> {
        let stream = at.connect("FTP", rmm_net::FTP_PORT)?;
        let server = stream.peer_addr()?;
        let control = FtpStream::connect_with_stream(stream)?;
        Ok((Self { control, features: HashMap::new() }, server.port()))
    }

    pub fn log_in(&mut self, at: &Endpoint) -> Result<()> {
        let (user, password) = at.login.as_ref().map_or(LOGIN, |(user, password)| (user, password));
        Ok(self.control.login(user, password)?)
    }

    fn has_feature(&self, feature: &str) -> bool {
        self.features.contains_key(feature)
    }

    /// Sends `command`, and returns the reply's code and text, even for an error reply.
    pub fn ask(&mut self, command: &str) -> Result<(u16, String)> {
        let reply = match self.control.custom_command(command, &[]) {
            Err(FtpError::UnexpectedResponse(reply)) => reply,
            other => other?,
        };
        let text = String::from_utf8_lossy(&reply.body).into_owned();
        Ok((text.get(..3).and_then(|code| code.parse().ok()).unwrap_or(0), text))
    }

    fn begin_transfer(&mut self, command: &str) -> std::result::Result<Transfer, TransferError> {
        Transfer::begin(&self.control.get_ref(), command)
    }

    pub fn read_listing(&mut self, command: &str) -> std::result::Result<Vec<String>, TransferError> {
        let transfer = self.begin_transfer(command)?;
        let mut reader = BufReader::new(&transfer.data);
        let mut lines = Vec::new();
        let mut line = Vec::new();
        while reader.by_ref().take(MAX_LINE).read_until(b'\n', &mut line)? > 0 {
            if lines.len() > MAX_ENTRIES || line.len() as u64 == MAX_LINE {
                return Err(Error::Refused("the FTP listing has too many lines, or too long a one".into()).into());
            }
            lines.push(String::from_utf8_lossy(&line).trim_end_matches(['\r', '\n']).to_owned());
            line.clear();
        }
        transfer.finish()?;
        Ok(lines)
    }

    /// Uploads `bytes` as the file `name`.
    pub fn store(&mut self, name: &str, bytes: &[u8]) -> Result<()> {
        let mut transfer = self.begin_transfer(&format!("STOR {name}"))?;
        transfer.data.write_all(bytes)?;
        Ok(transfer.finish()?)
    }

    fn list_with_facts(&mut self) -> Result<Listing> {
        // The `x.` facts are specific to `rmm serve`, and other servers ignore them. libunftp
        // names no facts to choose from, and hangs up on a host that chooses.
        let can_select_facts = matches!(self.features.get("MLST"), Some(Some(_)));
        let options_reply = if can_select_facts {
            self.ask("OPTS MLST type;size;x.created;x.closed;x.volume;x.faults;")?.1
        } else {
            String::new()
        };
        let has_own_facts = options_reply.contains("x.faults");
        let mut listing = if has_own_facts { Listing::default() } else { unchecked_listing() };
        ftp_folders::list_tree(self, &mut listing)?;
        if !has_own_facts {
            return Ok(listing);
        }
        let folder = self.ask("MLST")?.1;
        let name = fact(&folder, "x.volume").ok_or_else(source::no_directory)?;
        if let Some(count) = fact(&folder, "x.faults")
            && count != "0"
        {
            let count = printable(count);
            let warning = format!(
                "files may be hidden, or a flight may go on past its entry (faults: {count}); a download over iSCSI names them, and gets more"
            );
            listing.add_fault(warning, FaultEffect::MayHideData);
        }
        listing.volume = percent_decode_str(name).decode_utf8_lossy().parse().unwrap_or_default();
        Ok(listing)
    }

    /// Sends a CWD or a CDUP. Servers answer those with 200 or with 250.
    pub fn change_folder(&mut self, command: &str) -> Result<()> {
        self.control.custom_command(command, &[Status::CommandOk, Status::RequestedFileActionOk])?;
        Ok(())
    }

    /// Lists the current folder.
    pub fn list_folder(&mut self) -> Result<Entries> {
        if self.has_feature("MLST") { self.list_folder_by_facts() } else { self.list_folder_by_names() }
    }

    fn list_folder_by_facts(&mut self) -> Result<Entries> {
        let mut entries = Entries::default();
        for line in self.read_listing("MLSD")? {
            let Some((facts, name)) = line.split_once(' ') else { continue };
            match fact(facts, "type").unwrap_or("file").to_ascii_lowercase().as_str() {
                "file" => entries.files.push(file_with_facts(name, facts)),
                "cdir" | "pdir" => {}
                _ if NO_ENTRY.contains(&name) => {}
                "dir" => entries.folders.push(name.into()),
                _ => entries.others.push(name.into()),
            }
        }
        Ok(entries)
    }

    /// Takes the files from NLST, whose form is fixed, and the folders from LIST. NLST does not tell a folder from a
    /// file, and on some servers it leaves folders out. If LIST has an unknown form, a folder in NLST is taken for a
    /// file, whose download then fails.
    fn list_folder_by_names(&mut self) -> Result<Entries> {
        let names = match self.read_listing("NLST") {
            Err(TransferError::Reply(reply)) if reply.body.starts_with(b"550") => Err(TransferError::Reply(reply)),
            names => Ok(names?),
        };
        let lines = match self.read_listing("LIST") {
            Err(TransferError::Reply(reply)) if reply.body.starts_with(b"5") => None,
            lines => Some(lines?),
        };
        let is_no_file = |line: &String| line.starts_with("total ") || ftp_folders::folder_in(line).is_some();
        let has_no_files = lines.as_ref().is_some_and(|lines| lines.iter().all(is_no_file));
        let names = match names {
            // Some servers refuse NLST in a folder without files.
            Err(_) if has_no_files => Vec::new(),
            names => names?,
        };
        let folders: BTreeSet<_> = lines.iter().flatten().filter_map(|line| ftp_folders::folder_in(line)).collect();
        let mut entries = Entries::default();
        for name in names {
            if !NO_ENTRY.contains(&name.as_str())
                && !folders.contains(name.trim_start_matches("./").trim_end_matches('/'))
            {
                let size = if self.has_feature("SIZE") { self.size_of(&name)? } else { None };
                entries.files.push(RemoteFile {
                    name,
                    size,
                    times: Times::unknown(TimeType::Utc),
                    start: 0,
                    rest_of: None,
                });
            }
        }
        entries.folders = folders.into_iter().filter(|name| !NO_ENTRY.contains(name)).map(String::from).collect();
        Ok(entries)
    }
}

fn file_with_facts(name: &str, facts: &str) -> RemoteFile {
    let time = |name| DateTime::strptime("%Y%m%d%H%M%S%.f", fact(facts, name)?).ok();
    let times = time("x.created").zip(time("x.closed"));
    RemoteFile {
        name: name.into(),
        size: fact(facts, "size").and_then(|size| size.parse().ok()),
        times: times.map_or(Times::unknown(TimeType::Utc), |(created, closed)| {
            Times::new(TimeType::Utc, created, closed.time())
        }),
        start: 0,
        rest_of: None,
    }
}

/// An empty listing, with the warning for a server that cannot report its directory's faults.
fn unchecked_listing() -> Listing {
    let warning = "FTP gives the files that the module lists, and cannot show damage to its directory";
    let mut listing = Listing::default();
    listing.add_fault(warning, FaultEffect::Unchecked);
    listing
}

/// The value of the fact named `wanted` among the `facts` of an MLSD or MLST line.
fn fact<'a>(facts: &'a str, wanted: &str) -> Option<&'a str> {
    let mut pairs = facts.split([';', ' ']).filter_map(|fact| fact.split_once('='));
    pairs.find(|(name, _)| name.eq_ignore_ascii_case(wanted)).map(|(_, value)| value)
}

impl FileService for Ftp {
    fn list(&mut self) -> Result<Listing> {
        if self.has_feature("MLST") {
            return self.list_with_facts();
        }
        let mut listing = unchecked_listing();
        ftp_folders::list_tree(self, &mut listing)?;
        Ok(listing)
    }

    fn read_start(&mut self, file: &RemoteFile, length: u64, sink: Sink<'_>) -> Result<()> {
        let mut next = 0;
        match self.retrieve(file, &mut next, length, sink) {
            Err(error) if error.may_be_bad_sector() => sink(rmm_media::UNREADABLE, false),
            result => Ok(result?),
        }
    }

    fn read(&mut self, file: &RemoteFile, offset: u64, sink: Sink<'_>) -> Result<()> {
        let mut next = offset;
        let mut failures = 0;
        loop {
            let before = next;
            let error = match self.retrieve(file, &mut next, u64::MAX, sink) {
                Ok(()) => return Ok(()),
                Err(error) if error.may_be_bad_sector() => Error::from(error),
                Err(error) => return Err(error.into()),
            };
            failures = if next > before { 1 } else { failures + 1 };
            let Some(size) = file.size.filter(|&size| next < size && self.has_feature("REST")) else {
                return Err(error);
            };
            if failures == MAX_ATTEMPTS {
                let Some(readable) = self.next_readable(file, next..size)? else { return Err(error) };
                for part in chunks(next..readable, BUFFER_SIZE as u64) {
                    let mut filler = vec![0; (part.end - part.start / SECTOR * SECTOR) as usize];
                    mark_unreadable(&mut filler);
                    sink(&filler[(part.start % SECTOR) as usize..], false)?;
                }
                next = readable;
                failures = 0;
                if next == size {
                    return Ok(());
                }
            }
        }
    }
}

impl Ftp {
    /// The answer to SIZE, if the server gives one.
    fn size_of(&mut self, name: &str) -> Result<Option<u64>> {
        let (code, text) = self.ask(&format!("SIZE {name}"))?;
        if code != 213 {
            return Ok(None);
        }
        Ok(text.get(4..).and_then(|size| size.trim().parse().ok()))
    }

    /// Downloads the file from `next` up to `end` at most, and advances `next` by what it gives to `sink`.
    fn retrieve(
        &mut self,
        file: &RemoteFile,
        next: &mut u64,
        end: u64,
        sink: Sink<'_>,
    ) -> std::result::Result<(), TransferError> {
        let restarts = *next > 0 && self.has_feature("REST") && self.ask(&format!("REST {next}"))?.0 == 350;
        let mut transfer = self.begin_transfer(&format!("RETR {}", file.name))?;
        // A server that cannot start in the middle sends the beginning again.
        io::copy(&mut (&transfer.data).take(if restarts { 0 } else { *next }), &mut io::sink())?;
        let mut buffer = vec![0; BUFFER_SIZE];
        loop {
            match transfer.data.read(&mut buffer) {
                Ok(0) => return transfer.finish(),
                Ok(count) if count as u64 > end - *next => {
                    sink(&buffer[..(end - *next) as usize], true)?;
                    *next = end;
                    return Ok(transfer.cut_off()?);
                }
                Ok(count) => {
                    sink(&buffer[..count], true)?;
                    *next += count as u64;
                }
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                // The control connection may know why.
                Err(error) if error.kind() == io::ErrorKind::ConnectionReset => {
                    transfer.finish()?;
                    return Err(error.into());
                }
                Err(error) => return Err(error.into()),
            }
        }
    }

    /// Whether the server sends anything from `offset` on.
    fn gives_data_at(&mut self, file: &RemoteFile, offset: u64) -> Result<bool> {
        self.ask(&format!("REST {offset}"))?;
        let mut transfer = self.begin_transfer(&format!("RETR {}", file.name))?;
        let has_data = transfer.data.read(&mut [0]).is_ok_and(|count| count > 0);
        transfer.cut_off()?;
        Ok(has_data)
    }

    /// The first sector after the start of `rest` from which the server can send the file, or the file's end if that
    /// is near. A server reads in large pieces, so this is a little past the fault.
    fn next_readable(&mut self, file: &RemoteFile, rest: Range<u64>) -> Result<Option<u64>> {
        let mut bad = rest.start / SECTOR;
        let mut step = 1;
        while (bad + step) * SECTOR < rest.end && !self.gives_data_at(file, (bad + step) * SECTOR)? {
            bad += step;
            step *= 2;
        }
        let mut good = (bad + step).min(rest.end.div_ceil(SECTOR));
        while bad + 1 < good {
            let middle = bad.midpoint(good);
            if self.gives_data_at(file, middle * SECTOR)? {
                good = middle;
            } else {
                bad = middle;
            }
        }
        let end = rest.end.min(good * SECTOR);
        // If nothing after the fault can be read, it may be a fault of the whole medium.
        if end == rest.end && end - rest.start > MAX_UNREADABLE_TAIL {
            return Ok(None);
        }
        Ok(Some(end))
    }
}
