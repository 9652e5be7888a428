//! What the journal is told of a request, and which requests a strict module has.

use rmm_journal::{Host, Part, Rule, Try, Work};
use rmm_volume::ConfigurationFile;

use crate::control::Request;
use crate::listing;

/// 10.9.3.4, with its misprint of RNTO and the aliases of RFC 775.
pub(crate) const FORBIDDEN: [&str; 8] = ["DELE", "MKD", "RMD", "RNFR", "RNTO", "RNTD", "XMKD", "XRMD"];
/// What RFC 959 lacks. It has REST, but not for stream mode.
pub(crate) const EXTENSIONS: [&str; 12] =
    ["EPRT", "EPSV", "FEAT", "MDTM", "MLSD", "MLST", "OPTS", "REST", "SIZE", "XCUP", "XCWD", "XPWD"];
pub(crate) const UNIMPLEMENTED: [&str; 6] = ["ACCT", "AUTH", "PBSZ", "PROT", "SITE", "SMNT"];

pub(crate) fn is_guest(user: &str) -> bool {
    ["anonymous", "ftp"].iter().any(|guest| user.eq_ignore_ascii_case(guest))
}

/// `request` as far as it is safe to keep. A password may land in the wrong place, so that is only
/// what we know to be something else.
pub(crate) fn shown(Request { verb, argument }: &Request, is_known: bool, user: &str) -> String {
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
        "STOR" if listing::name_in(argument).and_then(ConfigurationFile::named).is_none() => Some(Rule::FTP_STORE),
        "RETR" | "STOR" if !is_binary => Some(Rule::FTP_TYPE),
        _ => None,
    }
}

/// What a host must still do after `verb` was refused, to have got on without it. `None` for a question, after which
/// any work will do.
fn fallback(verb: &str) -> Option<Work> {
    match verb {
        "EPSV" | "EPRT" => Some(Work::DATA_PORT),
        "MLSD" => Some(Work::LISTING.or(Work::TRANSFER)),
        "REST" => Some(Work::TRANSFER),
        _ => None,
    }
}

/// A transfer that the module breaks off, or refuses for the media's sake, is not the host's failure.
fn work(Request { verb, argument }: &Request, code: u16) -> Work {
    match (verb.as_str(), code) {
        ("PASS", 230) => Work::LOGIN,
        ("PASV", 227) | ("PORT", 200) => Work::DATA_PORT,
        ("LIST" | "NLST", 226 | 426 | 450 | 451) => Work::LISTING,
        ("STAT", 213 | 450) if !argument.is_empty() => Work::LISTING,
        ("RETR" | "STOR", 226 | 426 | 450 | 451) => Work::TRANSFER,
        ("RETR", 550) => Work::ASKING,
        _ => Work::NONE,
    }
}

/// What a session's later requests are judged by.
#[derive(Default)]
pub(crate) struct Conduct {
    has_moved_a_file: bool,
    is_guest: bool,
}

/// How the session stood when a request had been answered.
pub(crate) struct Standing {
    pub is_logged_in: bool,
    pub is_binary: bool,
    /// The request is none that RFC 959 demands.
    pub is_optional: bool,
}

impl Conduct {
    /// `request`, which may be shown as `shown`, has got a reply with `code`.
    pub fn judge(&mut self, host: &Host, request: &Request, shown: &str, code: u16, standing: Standing) {
        let verb = request.verb.as_str();
        let work = work(request, code);
        for rule in broken_rule(request, standing.is_binary) {
            host.deviates(rule, shown);
        }
        if standing.is_logged_in {
            host.uses(Part::Ftp);
        }
        if work == Work::TRANSFER {
            host.meets(Rule::FTP_TYPE);
            self.has_moved_a_file |= code == 226;
        }
        host.got_on(work);
        match verb {
            "USER" => self.is_guest = is_guest(&request.argument),
            "PASS" if std::mem::take(&mut self.is_guest) => {
                let outcome = if code == 230 { Try::Granted } else { Try::Refused(Work::LOGIN) };
                host.tries(Rule::FTP_ANONYMOUS, "USER anonymous", outcome);
            }
            _ if standing.is_optional => self.judge_option(host, verb, shown, code, standing.is_logged_in),
            _ => {}
        }
    }

    fn judge_option(&self, host: &Host, verb: &str, shown: &str, code: u16, is_logged_in: bool) {
        let any = Work::LISTING.or(Work::TRANSFER).or(Work::ASKING);
        let outcome = match fallback(verb) {
            // FEAT is how a host learns which there are, so an answer to it shows no need.
            _ if ![500, 502].contains(&code) && verb == "FEAT" => return,
            _ if ![500, 502].contains(&code) => Try::Granted,
            Some(needs) => Try::Refused(needs),
            None if self.has_moved_a_file => Try::Spared,
            None => Try::Refused(if is_logged_in { any } else { Work::LOGIN }),
        };
        host.tries(Rule::FTP_EXTENSION, shown, outcome);
    }
}
