//! One host's session: its login, its settings, and what each command does.

use std::io;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use rmm_device::{Dialect, Disk, Error};
use rmm_journal::{Rule, Strictness};
use rmm_net::Stream;
use rmm_volume::{ConfigurationFile, File, Volume};
use tokio::time::{Instant, timeout_at};

use crate::conformance::{self, EXTENSIONS, FORBIDDEN, RequestContext, SessionHistory, UNIMPLEMENTED};
use crate::control::{Control, Interruption, Request};
use crate::data::{DataPort, DataPorts};
use crate::listing::{self, Facts, Listing, Style};
use crate::reply::{Reply, ReplyResult, run_blocking};
use crate::volume_folder::{self, Place};
use crate::{Server, transfer};

const LOGIN_TIMEOUT: Duration = Duration::from_secs(60);
const IDLE_TIMEOUT: Duration = Duration::from_secs(30 * 60);
const MAX_FAILED_LOGINS: u8 = 3;
const TRANSFER_COMMANDS: [&str; 7] = ["RETR", "STOR", "APPE", "STOU", "LIST", "NLST", "MLSD"];
/// The commands that take a path, or that concern the current folder.
const PATH_COMMANDS: [&str; 15] = [
    "CDUP", "CWD", "LIST", "MDTM", "MLSD", "MLST", "NLST", "PWD", "RETR", "SIZE", "STAT", "STOR", "XCUP", "XCWD",
    "XPWD",
];
const COMMANDS: [&str; 3] = [
    "ABOR ALLO CDUP CWD EPRT EPSV FEAT HELP LIST MDTM MLSD MLST MODE",
    "NLST NOOP OPTS PASS PASV PORT PWD QUIT REIN REST RETR SIZE STAT",
    "STOR STRU SYST TYPE USER XCUP XCWD XPWD",
];

#[derive(PartialEq, Eq)]
enum Login {
    None,
    Named(String),
    Anonymous,
    Full,
}

pub(crate) struct Session<'a> {
    control: Control<'a>,
    server: &'a Server,
    strictness: Strictness,
    history: SessionHistory,
    failed_logins: u8,
    login: Login,
    data_ports: DataPorts,
    is_binary: bool,
    restart_offset: u64,
    facts: Facts,
    /// Whether the host has entered the folder of the dialect `ftp-volume-folder`.
    is_in_folder: bool,
}

impl<'a> Session<'a> {
    pub fn new(stream: &'a Stream, server: &'a Server) -> Self {
        Self {
            control: Control::new(stream),
            server,
            strictness: server.module_settings.strictness(),
            history: SessionHistory::default(),
            failed_logins: 0,
            login: Login::None,
            data_ports: DataPorts::default(),
            is_binary: false,
            restart_offset: 0,
            facts: Facts::STANDARD,
            is_in_folder: false,
        }
    }

    pub async fn run(mut self) -> io::Result<()> {
        self.send(Reply::new(220, &self.server.greeting)).await?;
        let mut deadline = Instant::now() + LOGIN_TIMEOUT;
        loop {
            let was_logged_in = self.is_logged_in();
            let reply = match timeout_at(deadline, self.control.next()).await {
                Err(_) => Reply::new(421, "Timed out."),
                Ok(line) => match line? {
                    None => return Ok(()),
                    Some(Err(reply)) => reply,
                    Some(Ok(request)) => self.answer_and_record(&request).await,
                },
            };
            let is_last = [221, 421].contains(&reply.code);
            self.send(reply).await?;
            if is_last {
                return Ok(());
            }
            if self.is_logged_in() {
                deadline = Instant::now() + IDLE_TIMEOUT;
            } else if was_logged_in {
                deadline = Instant::now() + LOGIN_TIMEOUT;
            }
        }
    }

    async fn send(&self, reply: Reply) -> io::Result<()> {
        let is_multiline = self.server.has_dialect(Dialect::FtpMultiline);
        self.control.send(&if is_multiline { reply.in_several_lines() } else { reply }).await
    }

    fn list_style(&self, verb: &str) -> Style {
        match verb {
            "NLST" => Style::Names,
            "MLSD" => Style::Machine(self.facts),
            _ if self.server.has_dialect(Dialect::FtpDosList) => Style::Dos,
            _ => Style::Long,
        }
    }

    /// The reply that ends a transfer which has succeeded.
    fn transfer_complete(&self, text: impl Into<String>) -> Reply {
        Reply::new(if self.server.has_dialect(Dialect::FtpOtherCodes) { 250 } else { 226 }, text)
    }

    fn is_logged_in(&self) -> bool {
        matches!(self.login, Login::Anonymous | Login::Full)
    }

    /// Whether `verb` is optional. Over IPv6, EPSV and EPRT are not: they are the only ways to a data connection.
    fn is_extension(&self, verb: &str) -> bool {
        EXTENSIONS.contains(&verb) && !(["EPSV", "EPRT"].contains(&verb) && self.control.stream.local().is_ipv6())
    }

    async fn answer_and_record(&mut self, request: &Request) -> Reply {
        let is_known = COMMANDS.iter().flat_map(|row| row.split(' ')).any(|known| known == request.verb);
        let host = self.control.stream.host();
        let log_text = conformance::log_text(request, is_known, &self.server.settings.user);
        tracing::debug!("{log_text:?}");
        let reply = self.answer(request, is_known).await.unwrap_or_else(|refusal| refusal);
        host.did(&log_text, reply.code);
        let verb = request.verb.as_str();
        let is_unknown =
            !is_known && !verb.is_empty() && !FORBIDDEN.contains(&verb) && !["APPE", "STOU"].contains(&verb);
        let is_optional = is_unknown || self.is_extension(verb);
        let context = RequestContext { is_logged_in: self.is_logged_in(), is_binary: self.is_binary, is_optional };
        self.history.record_conformance(host, request, &log_text, reply.code, context);
        reply
    }

    async fn answer(&mut self, request: &Request, is_known: bool) -> ReplyResult {
        let verb = request.verb.as_str();
        let argument = request.argument.as_str();
        let lacks_extensions = self.strictness.enforces(Rule::FTP_EXTENSION);
        // An offset is for the next transfer alone, even if that fails.
        let offset = if TRANSFER_COMMANDS.contains(&verb) { std::mem::take(&mut self.restart_offset) } else { 0 };
        let reply = |code, text: &str| Ok(Reply::new(code, text));
        match verb {
            _ if FORBIDDEN.contains(&verb) => reply(550, "An RMM does not allow this (IRIG 106, 10.9.3.4)."),
            "APPE" | "STOU" => reply(550, "Only STOR of a recorder configuration file is allowed."),
            _ if UNIMPLEMENTED.contains(&verb) => reply(502, "Not implemented."),
            _ if !is_known || (lacks_extensions && self.is_extension(verb)) => reply(500, "Unknown command."),
            "USER" | "TYPE" | "MODE" | "STRU" | "REST" | "RETR" | "STOR" | "SIZE" | "MDTM"
                if argument.trim().is_empty() =>
            {
                reply(501, "The argument is missing.")
            }
            "USER" => {
                self.login = Login::Named(argument.to_owned());
                reply(331, "Send the password.")
            }
            "PASS" => self.log_in(argument),
            "REIN" => {
                self.login = Login::None;
                self.data_ports = DataPorts::default();
                self.facts = Facts::STANDARD;
                self.is_binary = false;
                self.is_in_folder = false;
                self.restart_offset = 0;
                reply(220, "Ready for a new user.")
            }
            "QUIT" => reply(221, "Goodbye."),
            "NOOP" => reply(200, "OK."),
            // Clients choose their parser of listings by this reply.
            "SYST" if self.server.has_dialect(Dialect::FtpDosList) => reply(215, "Windows_NT"),
            "SYST" => reply(215, "UNIX Type: L8"),
            "HELP" if lacks_extensions => reply(214, "The commands are those of RFC 959."),
            "HELP" => Ok(Reply::list(214, "Commands:", COMMANDS)),
            "FEAT" => {
                let mlst = format!("MLST {}", self.facts.format_for_feat());
                Ok(Reply::list(
                    211,
                    "Features:",
                    ["EPRT", "EPSV", "MDTM", &mlst, "REST STREAM", "SIZE", "TVFS", "UTF8"],
                ))
            }
            "OPTS" => self.set_option(argument),
            _ if !self.is_logged_in() => reply(530, "Log in with USER and PASS."),
            "TYPE" => {
                let accepted = check_representation(verb, argument)?;
                self.is_binary = !argument.trim().starts_with(['A', 'a']);
                Ok(accepted)
            }
            "MODE" | "STRU" => check_representation(verb, argument),
            "RETR" | "STOR" if !self.is_binary && self.strictness.enforces(Rule::FTP_TYPE) => reply(504, "Use TYPE I."),
            "ALLO" => reply(202, "Not needed."),
            "ABOR" => {
                self.data_ports.next = None;
                reply(226, "No transfer is running.")
            }
            "STAT" if argument.trim().is_empty() => Ok(self.status("No transfer is running")),
            _ if self.server.has_dialect(Dialect::FtpVolumeFolder) && PATH_COMMANDS.contains(&verb) => {
                self.answer_with_volume_folder(verb, argument, offset).await
            }
            "PWD" | "XPWD" => reply(257, "\"/\" is the only folder."),
            "CWD" | "XCWD" if listing::file_name_in(argument) != Some("") => reply(550, "There are no other folders."),
            "CWD" | "XCWD" | "CDUP" | "XCUP" => reply(250, "The folder is \"/\"."),
            "PASV" | "EPSV" | "PORT" | "EPRT" => {
                self.data_ports.choose(verb, argument.trim(), self.control.stream, self.server)
            }
            "REST" => {
                self.restart_offset = 0;
                self.restart_offset =
                    argument.trim().parse().map_err(|_| Reply::new(501, "REST takes a byte offset."))?;
                reply(350, &format!("The next transfer starts at byte {}.", self.restart_offset))
            }
            _ => self.answer_for_path(verb, argument, offset, "/").await,
        }
    }

    /// Answers a command that takes a `path` among the volume's files. The host sees those in `folder`.
    async fn answer_for_path(&mut self, verb: &str, path: &str, offset: u64, folder: &str) -> ReplyResult {
        match verb {
            "SIZE" => Ok(Reply::new(213, self.file(path).await?.size().to_string())),
            "MDTM" => Ok(match listing::modified(&self.file(path).await?) {
                Some(time) => Reply::new(213, listing::time_value(time)),
                None => Reply::new(550, "The directory has no time for this file."),
            }),
            "MLST" => self.list_facts(path, folder).await,
            "STAT" | "LIST" | "NLST" | "MLSD" => {
                let disk = self.server.media.disk().map_err(Error::from)?;
                let listing = Listing::new(self.volume().await?, self.list_style(verb), path)?;
                self.list(verb, listing, disk).await
            }
            "RETR" => self.retrieve(path, offset).await,
            "STOR" => self.store(path, offset).await,
            _ => Ok(Reply::new(502, "Not implemented.")),
        }
    }

    /// Answers one of the `PATH_COMMANDS` in the dialect `ftp-volume-folder`.
    async fn answer_with_volume_folder(&mut self, verb: &str, argument: &str, offset: u64) -> ReplyResult {
        let is_listing = ["STAT", "LIST", "NLST", "MLSD"].contains(&verb);
        let path = match verb {
            "CDUP" | "XCUP" => "..",
            "PWD" | "XPWD" => ".",
            _ => argument,
        };
        let volume = match self.volume().await {
            // The root is there even while the media is not.
            Err(_) if volume_folder::resolve(path, "", self.is_in_folder) == Some(Place::Root) && !is_listing => None,
            volume => volume?,
        };
        let folder = volume_folder::name(volume.as_deref());
        let path = if is_listing { listing::without_options(volume.as_deref(), path) } else { path };
        let place = volume_folder::resolve(path, &folder, self.is_in_folder).ok_or(Error::NoSuchFile)?;
        let shown = if place == Place::Root { "/".into() } else { format!("/{folder}") };
        match (verb, place) {
            ("PWD" | "XPWD", _) => Ok(Reply::new(257, format!("\"{shown}\" is the current folder."))),
            ("CWD" | "XCWD", Place::File(_)) => Err(Reply::new(550, "There is no such folder.")),
            ("CWD" | "XCWD" | "CDUP" | "XCUP", place) => {
                self.is_in_folder = place == Place::Folder;
                Ok(Reply::new(250, format!("The folder is \"{shown}\".")))
            }
            (_, Place::Root) if is_listing => {
                let disk = self.server.media.disk().map_err(Error::from)?;
                self.list(verb, std::iter::once(self.list_style(verb).folder_line(&folder)), disk).await
            }
            (_, Place::Root | Place::Folder) => self.answer_for_path(verb, "/", offset, &shown).await,
            (_, Place::File(name)) => {
                self.answer_for_path(verb, &format!("/{name}"), offset, &format!("{shown}/")).await
            }
        }
    }

    fn log_in(&mut self, password: &str) -> ReplyResult {
        let Login::Named(user) = &self.login else {
            return Ok(if self.is_logged_in() {
                Reply::new(230, "Already logged in.")
            } else {
                Reply::new(503, "Send USER first.")
            });
        };
        if *user == self.server.settings.user && password == self.server.settings.password {
            self.login = Login::Full;
        } else if conformance::is_guest(user)
            && self.server.settings.anonymous
            && !self.strictness.enforces(Rule::FTP_ANONYMOUS)
        {
            self.login = Login::Anonymous;
        } else {
            tracing::warn!("login refused: wrong user or password");
            self.login = Login::None;
            self.failed_logins += 1;
            let code = if self.failed_logins > MAX_FAILED_LOGINS { 421 } else { 530 };
            return Err(Reply::new(code, "Wrong user or password."));
        }
        self.control.stream.host().set_name(if self.login == Login::Full {
            &self.server.settings.user
        } else {
            "anonymous"
        });
        Ok(Reply::new(230, "Logged in."))
    }

    fn set_option(&mut self, argument: &str) -> ReplyResult {
        let (option, value) = argument.split_once(' ').unwrap_or((argument, ""));
        match option.to_ascii_uppercase().as_str() {
            "UTF8" | "UTF-8" => Ok(Reply::new(200, "Names are ASCII, which is UTF-8 too.")),
            "MLST" => {
                self.facts = Facts::from_list(value);
                Ok(Reply::new(200, format!("MLST OPTS {}", self.facts.format_for_opts()).trim_end()))
            }
            _ => Err(Reply::new(501, "Unknown option.")),
        }
    }

    async fn volume(&self) -> ReplyResult<Option<Arc<Volume>>> {
        let media = self.server.media.clone();
        run_blocking(move || media.volume()).await
    }

    async fn file(&self, path: &str) -> ReplyResult<File> {
        let volume = self.volume().await?;
        let name = listing::file_name_in(path);
        let file = volume.zip(name).and_then(|(volume, name)| volume.catalog.find(name).cloned());
        Ok(file.ok_or(Error::NoSuchFile)?)
    }

    async fn list_facts(&self, path: &str, folder: &str) -> ReplyResult {
        let file = if listing::file_name_in(path) == Some("") { None } else { Some(self.file(path).await?) };
        let name = file.as_ref().map_or("", |file| file.name.as_str());
        let facts = match &file {
            Some(file) => self.facts.format_file(file),
            None => {
                let media = self.server.media.clone();
                let wants_faults = self.facts.includes_faults();
                let unlisted = run_blocking(move || if wants_faults { media.unlisted() } else { Ok(Vec::new()) }).await;
                self.facts
                    .format_folder(self.volume().await.ok().flatten().as_deref(), unlisted.map_or(1, |it| it.len()))
            }
        };
        Ok(Reply::list(250, "Listing:", [format!("{facts} {folder}{name}")]))
    }

    async fn list(&mut self, verb: &str, listing: impl Iterator<Item = String>, disk: Disk) -> ReplyResult {
        if verb == "STAT" {
            return self.list_on_control(listing, disk).await;
        }
        self.transfer("Here is the listing.", async |data| transfer::send_listing(data, listing, disk).await).await?;
        Ok(self.transfer_complete("Listing complete."))
    }

    fn status(&self, transfer: &str) -> Reply {
        let user = if self.login == Login::Full { "Logged in" } else { "Logged in as anonymous" };
        let kind = format!("TYPE {}, STRU F, MODE S", if self.is_binary { 'I' } else { 'A' });
        Reply::list(211, "Status:", [user, &kind, transfer])
    }

    /// Answers STAT with a path. The listing is streamed before the reply's last line, since it may be very long.
    async fn list_on_control(&self, listing: impl Iterator<Item = String>, disk: Disk) -> ReplyResult {
        let stream = self.control.stream;
        stream.begin_reply();
        stream.send(b"213-Listing:\r\n").await.map_err(Reply::broken_connection)?;
        // A reply that began with 213 cannot end with an error code, so a failure closes the session with 421.
        let broken_off = |_| Reply::new(421, "The listing broke off.");
        transfer::send_listing(stream, listing, disk).await.map_err(broken_off)?;
        Ok(Reply::new(213, "End."))
    }

    async fn retrieve(&mut self, path: &str, offset: u64) -> ReplyResult {
        let media = self.server.media.clone();
        let name = listing::file_name_in(path).unwrap_or_default().to_owned();
        let download = run_blocking(move || media.download(&name)).await?;
        let size = download.size();
        let remaining_bytes =
            size.checked_sub(offset).ok_or_else(|| Reply::new(554, "The offset is past the end of the file."))?;
        let opening = format!("Opening BINARY mode data connection ({remaining_bytes} bytes).");
        self.transfer(&opening, async |data| transfer::send_file(data, download, offset).await).await?;
        Ok(self.transfer_complete("Transfer complete."))
    }

    async fn store(&mut self, path: &str, offset: u64) -> ReplyResult {
        let Some(file) = listing::file_name_in(path).and_then(ConfigurationFile::named) else {
            let allowed = "recorder_configuration_file_SAVE_0 to _15 and recorder_configuration_file_SETUP_RMM";
            return Err(Reply::new(550, format!("Only {allowed} can be stored.")));
        };
        if self.login != Login::Full {
            return Err(Reply::new(550, "Anonymous users can only download."));
        }
        if offset != 0 {
            return Err(Reply::new(554, "An upload cannot be resumed."));
        }
        // The upload is for the media as it is now: an erase, a sanitize or a removal of the media ends the upload.
        let disk = self.server.media.disk().map_err(Error::from)?;
        let uploads = self.server.uploads.clone();
        let begin = move || {
            disk.may_write()?;
            disk.volume()?.ok_or(rmm_volume::Error::NoDirectory)?;
            Ok((uploads.begin()?, disk))
        };
        let (spool, disk) = run_blocking(begin).await?;
        let spool = self.transfer("Send the file.", async |data| transfer::receive(data, spool, &disk).await).await?;
        if run_blocking(move || disk.store_configuration(file, spool.finish()?)).await? {
            return Ok(self.transfer_complete("Stored."));
        }
        let warning = "is not made of whole setup record packets, as 10.3.8.2 asks";
        tracing::warn!("{} {warning}", file.name());
        Ok(self.transfer_complete(format!("Stored unchanged, but the file {warning}.")))
    }

    /// Runs `work` on a new data connection, until it ends or the host interrupts it.
    async fn transfer<T>(
        &mut self,
        opening: &str,
        work: impl AsyncFnOnce(&Stream) -> ReplyResult<T>,
    ) -> ReplyResult<T> {
        let mut port = self
            .data_ports
            .next
            .take()
            .ok_or_else(|| Reply::new(425, "Set up a data connection first, as with PASV."))?;
        let control = self.control.stream;
        let mut opening = Reply::new(150, opening);
        if self.server.has_dialect(Dialect::FtpOtherCodes) {
            port = port.accept_if_connected(control).await;
            opening = match port {
                DataPort::Open(_) => Reply::new(125, "Data connection already open; transfer starting."),
                _ => Reply::new(150, "File status okay; about to open data connection."),
            };
        }
        self.control.send(&opening).await.map_err(Reply::broken_connection)?;
        let closes_in_order = self.server.has_dialect(Dialect::FtpOrderlyClose);
        let mut run = pin!(async {
            let data = port.connect(control).await?;
            if closes_in_order {
                data.never_reset();
            }
            // In stream mode an orderly close means "end of file", so only success may end in one.
            data.reset_on_drop(true);
            let value = work(&data).await?;
            data.reset_on_drop(false);
            Ok(value)
        });
        let result = loop {
            tokio::select! {
                // A host that dies closes both connections, and its upload must not count as whole.
                biased;
                interruption = self.control.interruption() => if interruption == Interruption::End {
                    break Err(Reply::new(426, "Transfer aborted."));
                },
                result = &mut run => break result,
            }
            control.host().did("STAT", 211);
            self.control.send(&self.status("A transfer is running")).await.map_err(Reply::broken_connection)?;
        };
        if let Err(reply) = &result {
            tracing::info!(name: rmm_journal::HOST_ERROR, "a transfer ended early: {}", reply.emit().trim_end());
        }
        result
    }
}

/// Checks the argument of TYPE, MODE or STRU. Every transfer is binary, since converting line endings would ruin a
/// recording.
fn check_representation(verb: &str, argument: &str) -> ReplyResult {
    let argument = argument.trim().to_ascii_uppercase();
    match (verb, argument.as_str()) {
        ("TYPE", "I" | "L 8" | "A" | "A N") | ("MODE", "S") | ("STRU", "F") => Ok(Reply::new(200, "OK.")),
        ("TYPE", other) if other.starts_with(['A', 'E', 'L']) => Err(Reply::new(504, "Use TYPE I.")),
        ("MODE", "B" | "C" | "Z") | ("STRU", "R" | "P") => Err(Reply::new(504, "Use MODE S and STRU F.")),
        _ => Err(Reply::new(501, "Unknown code.")),
    }
}
