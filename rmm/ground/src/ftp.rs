//! Downloading over FTP (10.9.3.4). The extensions of RFC 3659 are used where FEAT names them.

use std::collections::HashMap;
use std::io::{self, BufRead, BufReader, Read};
use std::net::SocketAddr;
use std::ops::Range;

use jiff::civil::DateTime;
use percent_encoding::percent_decode_str;
use rmm_media::{chunks, mark_unreadable};
use rmm_volume::{MAX_ENTRIES, TimeType, Times};
pub(crate) use rmm_wire::FTP_LOGIN as LOGIN;
use suppaftp::types::FileType;
use suppaftp::{FtpError, FtpStream, Mode, Status};

use crate::error::{Error, Result};
use crate::source::{self, Listing, RemoteFile, Sink, Source};
use crate::{Endpoint, address, printable};

const MAX_LINE: u64 = 1024;
const BUFFER: usize = 256 << 10;
/// How our errors begin for "local error in processing", which is all that FTP says of a bad sector.
const LOCAL_ERROR: &str = "FTP says \"451";
const TRIES: u32 = 3;
const SECTOR: u64 = 512;
const MAX_LOST_END: u64 = 2 << 20;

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

pub(crate) struct Ftp {
    pub control: FtpStream,
    /// By name, each with its parameters.
    features: HashMap<String, Option<String>>,
}

impl Ftp {
    pub fn open(at: &Endpoint) -> Result<Self> {
        let mut ftp = Self::connect(at)?.0;
        ftp.log_in(at)?;
        ftp.control.transfer_type(FileType::Binary)?;
        at.path.iter().try_for_each(|folder| ftp.control.cwd(folder))?;
        ftp.features = match ftp.control.feat() {
            Err(FtpError::UnexpectedResponse(_)) => HashMap::new(),
            features => features?.into_iter().map(|(name, value)| (name.to_ascii_uppercase(), value)).collect(),
        };
        Ok(ftp)
    }

    /// Gives the server's port too.
    pub fn connect(at: &Endpoint) -> Result<(Self, u16)> {
        let stream = at.connect("FTP", rmm_net::FTP_PORT)?;
        let server = stream.peer_addr()?;
        // Data come from the server's own address, whatever its reply to PASV names.
        let open_data = move |to: SocketAddr| {
            address::connect(rmm_net::at_port(server, to.port())).map_err(FtpError::ConnectionError)
        };
        let mut control = FtpStream::connect_with_stream(stream)?.passive_stream_builder(open_data);
        control.set_mode(if server.is_ipv4() { Mode::Passive } else { Mode::ExtendedPassive });
        Ok((Self { control, features: HashMap::new() }, server.port()))
    }

    pub fn log_in(&mut self, at: &Endpoint) -> Result<()> {
        let (user, password) = at.login.as_ref().map_or(LOGIN, |(user, password)| (user, password));
        Ok(self.control.login(user, password)?)
    }

    fn has(&self, feature: &str) -> bool {
        self.features.contains_key(feature)
    }

    /// The code and the text of the reply, whatever it is.
    pub fn ask(&mut self, command: &str) -> Result<(u16, String)> {
        let reply = match self.control.custom_command(command, &[]) {
            Err(FtpError::UnexpectedResponse(reply)) => reply,
            other => other?,
        };
        let text = String::from_utf8_lossy(&reply.body).into_owned();
        Ok((text.get(..3).and_then(|code| code.parse().ok()).unwrap_or(0), text))
    }

    pub fn lines(&mut self, command: &str) -> Result<Vec<String>> {
        let (_, mut data) = self.control.custom_data_command(command, &[Status::AboutToSend, Status::AlreadyOpen])?;
        let mut reader = BufReader::new(&mut data);
        let mut lines = Vec::new();
        let mut line = Vec::new();
        while reader.by_ref().take(MAX_LINE).read_until(b'\n', &mut line)? > 0 {
            if lines.len() > MAX_ENTRIES || line.len() as u64 == MAX_LINE {
                return Err(Error::Refused("the FTP listing has too many lines, or too long a one".into()));
            }
            lines.push(String::from_utf8_lossy(&line).trim_end_matches(['\r', '\n']).to_owned());
            line.clear();
        }
        data.finish()?;
        Ok(lines)
    }

    fn list_with_facts(&mut self) -> Result<Listing> {
        // The last four are those of `rmm serve`, and other servers pass over them. libunftp
        // names no facts to choose from, and hangs up on a host that chooses.
        let has_choice = matches!(self.features.get("MLST"), Some(Some(_)));
        let chosen = if has_choice {
            self.ask("OPTS MLST type;size;x.created;x.closed;x.volume;x.faults;")?.1
        } else {
            String::new()
        };
        let file = |line: &String| {
            let (facts, name) = line
                .split_once(' ')
                .filter(|(facts, _)| fact(facts, "type").is_none_or(|kind| kind.eq_ignore_ascii_case("file")))?;
            let time = |name| DateTime::strptime("%Y%m%d%H%M%S%.f", fact(facts, name)?).ok();
            let times = time("x.created").zip(time("x.closed"));
            Some(RemoteFile {
                name: name.into(),
                size: fact(facts, "size").and_then(|size| size.parse().ok()),
                times: times.map_or(Times::unknown(TimeType::Utc), |(created, closed)| {
                    Times::new(TimeType::Utc, created, closed.time())
                }),
                start: 0,
            })
        };
        let files = self.lines("MLSD")?.iter().filter_map(file).collect();
        if !chosen.contains("x.faults") {
            return Ok(Listing { files, ..blind_listing() });
        }
        let folder = self.ask("MLST")?.1;
        let name = fact(&folder, "x.volume").ok_or_else(source::no_directory)?;
        let hidden = fact(&folder, "x.faults").filter(|&count| count != "0");
        let fault = |count| {
            let count = printable(count);
            (
                format!(
                    "files may be hidden, or a flight may go on past its entry (faults: {count}); a download over iSCSI names them, and gets more"
                ),
                true,
            )
        };
        let volume = percent_decode_str(name).decode_utf8_lossy().parse().unwrap_or_default();
        Ok(Listing { volume, files, faults: hidden.map(fault).into_iter().collect() })
    }
}

fn blind_listing() -> Listing {
    let warning = "FTP gives the files that the module lists, and cannot show damage to its directory";
    Listing { faults: vec![(warning.into(), false)], ..Listing::default() }
}

fn fact<'a>(facts: &'a str, wanted: &str) -> Option<&'a str> {
    let mut pairs = facts.split([';', ' ']).filter_map(|fact| fact.split_once('='));
    pairs.find(|(name, _)| name.eq_ignore_ascii_case(wanted)).map(|(_, value)| value)
}

impl Source for Ftp {
    fn list(&mut self) -> Result<Listing> {
        if self.has("MLST") {
            return self.list_with_facts();
        }
        let mut listing = blind_listing();
        for name in self.lines("NLST")?.into_iter().filter(|name| !["", ".", ".."].contains(&name.as_str())) {
            let reply = self.has("SIZE").then(|| self.ask(&format!("SIZE {name}"))).transpose()?;
            let size = reply.filter(|(code, _)| *code == 213).and_then(|(_, text)| text.get(4..)?.trim().parse().ok());
            listing.files.push(RemoteFile { name, size, times: Times::unknown(TimeType::Utc), start: 0 });
        }
        Ok(listing)
    }

    fn read(&mut self, file: &RemoteFile, offset: u64, sink: Sink<'_>) -> Result<()> {
        let mut next = offset;
        let mut failures = 0;
        loop {
            let before = next;
            let error = match self.retrieve(file, &mut next, sink) {
                // Our own server says 451 of a file that has changed, too.
                Err(Error::Link(cause)) if cause.starts_with(LOCAL_ERROR) && !cause.contains("meanwhile") => {
                    Error::Link(cause)
                }
                ended => return ended,
            };
            failures = if next > before { 1 } else { failures + 1 };
            let Some(size) = file.size.filter(|&size| next < size && self.has("REST")) else { return Err(error) };
            if failures == TRIES {
                let Some(readable) = self.next_readable(file, next..size)? else { return Err(error) };
                for part in chunks(next..readable, BUFFER as u64) {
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
    /// Moves `next` on by what it gives to `sink`.
    fn retrieve(&mut self, file: &RemoteFile, next: &mut u64, sink: Sink<'_>) -> Result<()> {
        let restarts = *next > 0 && self.has("REST") && self.ask(&format!("REST {next}"))?.0 == 350;
        let mut data = self.control.retr_as_stream(&file.name)?;
        // A server that cannot start in the middle sends the beginning again.
        io::copy(&mut data.by_ref().take(if restarts { 0 } else { *next }), &mut io::sink())?;
        let mut buffer = vec![0; BUFFER];
        loop {
            match data.read(&mut buffer) {
                Ok(0) => return Ok(data.finish()?),
                Ok(count) => {
                    sink(&buffer[..count], true)?;
                    *next += count as u64;
                }
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                // The control connection may know why.
                Err(error) if error.kind() == io::ErrorKind::ConnectionReset => {
                    return Err(data.finish().map_or_else(Error::from, |()| error.into()));
                }
                Err(error) => return Err(error.into()),
            }
        }
    }

    /// Whether the server sends anything from `offset` on.
    fn gives_data_at(&mut self, file: &RemoteFile, offset: u64) -> Result<bool> {
        self.ask(&format!("REST {offset}"))?;
        let mut data = self.control.retr_as_stream(&file.name)?;
        let has_data = data.read(&mut [0]).is_ok_and(|count| count > 0);
        // It is cut off, so any reply will do.
        match data.finish() {
            Ok(()) | Err(FtpError::UnexpectedResponse(_)) => Ok(has_data),
            Err(error) => Err(error.into()),
        }
    }

    /// The first sector after the start of `rest` from which the server can send the file, or the file's end if that
    /// is near. A server reads in large pieces, so this is a little past the fault.
    fn next_readable(&mut self, file: &RemoteFile, rest: Range<u64>) -> Result<Option<u64>> {
        let mut bad = rest.start / SECTOR;
        let mut step = 1;
        while (bad + step) * SECTOR < rest.end && !self.gives_data_at(file, (bad + step) * SECTOR)? {
            bad = bad + step;
            step = 2 * step;
        }
        let mut good = (bad + step).min(rest.end.div_ceil(SECTOR));
        while bad + 1 < good {
            let middle = bad.midpoint(good);
            *(if self.gives_data_at(file, middle * SECTOR)? { &mut good } else { &mut bad }) = middle;
        }
        // With nothing after it, the fault may be that of the whole medium.
        Ok(Some(rest.end.min(good * SECTOR)).filter(|&end| end < rest.end || end - rest.start <= MAX_LOST_END))
    }
}
