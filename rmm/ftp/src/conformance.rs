//! Records requests in the journal, and defines which commands a strict module supports.

use rmm_journal::{Host, Part, Rule, Try, Work};
use rmm_volume::ConfigurationFile;

use crate::control::Request;
use crate::listing;

/// The commands that 10.9.3.4 forbids, with its misprint of RNTO and the aliases of RFC 775.
pub(crate) const FORBIDDEN: [&str; 8] = ["DELE", "MKD", "RMD", "RNFR", "RNTO", "RNTD", "XMKD", "XRMD"];
/// Our commands that are not in RFC 959. RFC 959 has REST, but not for stream mode.
pub(crate) const EXTENSIONS: [&str; 12] =
    ["EPRT", "EPSV", "FEAT", "MDTM", "MLSD", "MLST", "OPTS", "REST", "SIZE", "XCUP", "XCWD", "XPWD"];
pub(crate) const UNIMPLEMENTED: [&str; 6] = ["ACCT", "AUTH", "PBSZ", "PROT", "SITE", "SMNT"];

pub(crate) fn is_guest(user: &str) -> bool {
    ["anonymous", "ftp"].iter().any(|guest| user.eq_ignore_ascii_case(guest))
}

/// The text of `request` for the log and the transcript. A password may be sent in the wrong place, so this
/// keeps only the parts that are known not to be one.
pub(crate) fn log_text(Request { verb, argument }: &Request, is_known: bool, user: &str) -> String {
    match verb.as_str() {
        "USER" if argument == user || is_guest(argument) => format!("USER {argument}"),
        "USER" => "USER (another name)".into(),
        verb if verb == "PASS" || UNIMPLEMENTED.contains(&verb) => verb.into(),
        verb if is_known || FORBIDDEN.contains(&verb) || ["APPE", "STOU"].contains(&verb) => {
            format!("{verb} {argument}").trim_end().into()
        }
        _ => "(a line that is no command)".into(),
    }
}

fn broken_rule(Request { verb, argument }: &Request, is_binary: bool) -> Option<Rule> {
    match verb.as_str() {
        verb if FORBIDDEN.contains(&verb) => Some(Rule::FTP_FORBIDDEN),
        "APPE" | "STOU" => Some(Rule::FTP_STORE),
        "STOR" if listing::file_name_in(argument).and_then(ConfigurationFile::named).is_none() => Some(Rule::FTP_STORE),
        "RETR" | "STOR" if !is_binary => Some(Rule::FTP_TYPE),
        _ => None,
    }
}

/// The work by which a host shows that it can do without `verb`, after `verb` was refused. Returns `None` if `verb`
/// only asks a question: then any work shows it.
fn fallback_work(verb: &str) -> Option<Work> {
    match verb {
        "EPSV" | "EPRT" => Some(Work::DATA_PORT),
        "MLSD" => Some(Work::LISTING.or(Work::TRANSFER)),
        "REST" => Some(Work::TRANSFER),
        _ => None,
    }
}

/// The work that a host has done with this request. A transfer counts even if the module broke it off or refused it
/// because of the media, since that is not the host's failure.
fn work_done(Request { verb, argument }: &Request, code: u16) -> Work {
    match (verb.as_str(), code) {
        ("PASS", 230) => Work::LOGIN,
        ("PASV", 227) | ("PORT", 200) => Work::DATA_PORT,
        ("LIST" | "NLST", 226 | 250 | 426 | 450 | 451) => Work::LISTING,
        ("STAT", 213 | 450) if !argument.is_empty() => Work::LISTING,
        ("RETR" | "STOR", 226 | 250 | 426 | 450 | 451) => Work::TRANSFER,
        ("RETR", 550) => Work::ASKING,
        _ => Work::NONE,
    }
}

/// A host's activity so far in its session, which is used to judge its later requests.
#[derive(Default)]
pub(crate) struct SessionHistory {
    has_transferred_a_file: bool,
    is_guest: bool,
}

/// The facts about a request and its session that the verdict needs, taken after the request was answered.
pub(crate) struct RequestContext {
    pub is_logged_in: bool,
    pub is_binary: bool,
    /// Whether the request goes beyond what RFC 959 demands.
    pub is_optional: bool,
}

impl SessionHistory {
    /// Records how `request` conforms, given that its reply had `code`. `log_text` is its text for the journal.
    pub fn record_conformance(
        &mut self,
        host: &Host,
        request: &Request,
        log_text: &str,
        code: u16,
        context: RequestContext,
    ) {
        let verb = request.verb.as_str();
        let work = work_done(request, code);
        if let Some(rule) = broken_rule(request, context.is_binary) {
            host.deviates(rule, log_text);
        }
        if context.is_logged_in {
            host.uses(Part::Ftp);
        }
        if work == Work::TRANSFER {
            host.meets(Rule::FTP_TYPE);
            self.has_transferred_a_file |= [226, 250].contains(&code);
        }
        host.note_work(work);
        match verb {
            "USER" => self.is_guest = is_guest(&request.argument),
            "PASS" if self.is_guest => {
                self.is_guest = false;
                let outcome = if code == 230 { Try::Granted } else { Try::Refused(Work::LOGIN) };
                host.tries(Rule::FTP_ANONYMOUS, "USER anonymous", outcome);
            }
            _ if context.is_optional => self.record_optional_request(host, verb, log_text, code, context.is_logged_in),
            _ => {}
        }
    }

    fn record_optional_request(&self, host: &Host, verb: &str, log_text: &str, code: u16, is_logged_in: bool) {
        let any_work = Work::LISTING.or(Work::TRANSFER).or(Work::ASKING);
        let outcome = match fallback_work(verb) {
            // A host sends FEAT to learn which extensions exist, so it shows no need for any.
            _ if ![500, 502].contains(&code) && verb == "FEAT" => return,
            _ if ![500, 502].contains(&code) => Try::Granted,
            Some(needs) => Try::Refused(needs),
            None if self.has_transferred_a_file => Try::Spared,
            None => Try::Refused(if is_logged_in { any_work } else { Work::LOGIN }),
        };
        host.tries(Rule::FTP_EXTENSION, log_text, outcome);
    }
}
