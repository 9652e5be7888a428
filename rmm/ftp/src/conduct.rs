//! What the journal is told of a request, and which requests a strict module has.

use rmm_journal::{Host, Part, Rule, Try};
use rmm_volume::ConfigurationFile;

use crate::control::Request;
use crate::listing;

/// 10.9.3.4, with its misprint of RNTO and the aliases of RFC 775.
pub(crate) const FORBIDDEN: [&str; 8] = ["DELE", "MKD", "RMD", "RNFR", "RNTO", "RNTD", "XMKD", "XRMD"];
/// What RFC 959 lacks. It has REST, but not for stream mode.
pub(crate) const EXTENSIONS: [&str; 12] =
    ["EPRT", "EPSV", "FEAT", "MDTM", "MLSD", "MLST", "OPTS", "REST", "SIZE", "XCUP", "XCWD", "XPWD"];
/// The extensions that a host sends only on its way to a transfer.
const TOWARD_A_TRANSFER: [&str; 4] = ["EPRT", "EPSV", "MLSD", "REST"];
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

/// What a session's later requests are judged by.
#[derive(Default)]
pub(crate) struct Conduct {
    has_moved_a_file: bool,
}

impl Conduct {
    /// `request`, which may be shown as `shown`, has got a reply with `code`.
    pub fn judge(&mut self, host: &Host, request: &Request, shown: &str, is_binary: bool, code: u16) {
        let verb = request.verb.as_str();
        broken_rule(request, is_binary).into_iter().for_each(|rule| host.deviates(rule, shown));
        // FEAT is how a host learns that there are none.
        if EXTENSIONS.contains(&verb) && verb != "FEAT" {
            let outcome = match code {
                500 if self.has_moved_a_file && !TOWARD_A_TRANSFER.contains(&verb) => Try::Spared,
                500 => Try::Refused,
                _ => Try::Granted,
            };
            host.tries(Rule::FTP_EXTENSION, shown, outcome);
        }
        // A transfer that the module refuses or breaks off is not the host's failure.
        if ["RETR", "STOR", "LIST", "NLST"].contains(&verb) && [226, 426, 450, 451, 550].contains(&code) {
            self.has_moved_a_file |= code == 226 && ["RETR", "STOR"].contains(&verb);
            host.got_on(Part::Ftp);
        }
    }
}
