//! A log as one page of HTML, which needs no other file.

use jiff::Timestamp;
use rmm_jobs::copy_out::Contents;
use rmm_jobs::counted;
use rmm_wire::html::{Html, REPORT_STYLE, badge, conclusion, fact, page, tag, text};

use crate::log::Verdict;
use crate::{Erasure, Log, LoggedFile};

fn time(at: Timestamp) -> String {
    at.strftime("%Y-%m-%d %H:%M:%S UTC").to_string()
}

fn list(items: impl IntoIterator<Item = impl std::fmt::Display>) -> Html {
    tag("ul", items.into_iter().map(|item| tag("li", [text(item)])))
}

impl Log {
    pub(crate) fn page(&self) -> String {
        let has_damage = self.files.iter().any(|file| file.findings.is_damaged);
        let class = match self.verdict {
            Verdict::Pass if has_damage => "fail",
            Verdict::Pass => "pass",
            Verdict::Incomplete => "skipped",
            Verdict::Fail if self.is_incomplete => "lost",
            Verdict::Fail => "fail",
        };
        let mut particulars = format!("{}.", self.amount());
        if let Some(findings) = self.findings_in_brief() {
            particulars += &format!(" {findings}.");
        }
        let mut body =
            vec![tag("h1", [text("Download log")]), conclusion(class, self.headline(), particulars), self.facts()];
        for (heading, lines) in [("Problems", &self.problems), ("The directory", &self.directory_faults)] {
            if !lines.is_empty() {
                body.extend([tag("h2", [text(heading)]), list(lines)]);
            }
        }
        body.push(tag("h2", [text("Files")]));
        body.extend(self.files.iter().map(section));
        page(text(format_args!("rmm download: {}", self.folder)), REPORT_STYLE, body)
    }

    fn headline(&self) -> String {
        let files = if self.files.len() == self.files_on_cartridge { "Every file is" } else { "The chosen files are" };
        let checked = if self.verified { "verified" } else { "not verified" };
        let saved = match (self.is_incomplete, self.files.len()) {
            (true, _) => "The copies are NOT complete.".to_owned(),
            (false, 0) => "The cartridge has no file.".to_owned(),
            (false, _) => format!("{files} saved in {}, and {checked}.", counted(self.folders.len(), "folder")),
        };
        format!("{saved} The cartridge is {}.", self.erase.in_brief())
    }

    fn facts(&self) -> Html {
        let identity = &self.module.identity;
        let told = |value: &Option<String>| text(value.as_deref().unwrap_or("not told"));
        let product: Vec<_> =
            [&identity.make, &identity.model, &identity.firmware].into_iter().flatten().cloned().collect();
        let erase = match &self.erase {
            Erasure::NotAsked => "Not asked for".to_owned(),
            Erasure::Empty => "There was nothing to erase".to_owned(),
            Erasure::Begun => "The run has ended before it could say how the erase went".to_owned(),
            Erasure::Erased { time: at } => format!("The volume was found empty at {}", time(*at)),
            Erasure::Refused { reason } => format!("Not begun: {reason}"),
            Erasure::Failed { reason } => format!("Failed: {reason}"),
        };
        let mut rows = vec![
            fact("Module", text(format_args!("{}, read from {}", self.module.address, self.module.service))),
            fact("Product", told(&Some(product.join(", ")).filter(|it| !it.is_empty()))),
            fact("Serial", told(&identity.serial)),
            fact("Volume", told(&Some(self.volume.clone()).filter(|it| !it.is_empty()))),
            fact("Operator", text(self.operator.as_deref().unwrap_or("not named"))),
        ];
        for (name, value) in [("For", &self.organization), ("Notes", &self.notes)] {
            if let Some(value) = value {
                rows.push(fact(name, text(value)));
            }
        }
        rows.push(fact("Run", text(format_args!("{} to {}, by {}", time(self.started), time(self.issued), self.tool))));
        rows.extend(self.folders.iter().map(|folder| fact("Folder", tag("code", [text(folder)]))));
        rows.push(fact("Erase", text(erase)));
        tag("table class=facts", rows)
    }
}

fn section(file: &LoggedFile) -> Html {
    let findings = &file.findings;
    let (class, word) = match findings.contents {
        Contents::Blank => ("lost", "blank"),
        Contents::Configuration => ("skipped", "setup"),
        Contents::Rest => ("skipped", "rest"),
        Contents::Other => ("skipped", "no packets"),
        Contents::Recording if findings.is_damaged => ("lost", "damaged"),
        Contents::Recording if findings.fault_count() > 0 => ("fail", "faults"),
        Contents::Recording if findings.warning_count() > 0 => ("fail", "warnings"),
        Contents::Recording => ("pass", "sound"),
    };
    let mut summary = counted(file.size as usize, "byte");
    if let Some((start, end)) = findings.start.zip(findings.end) {
        summary += &format!(", from {} to {}", start.strftime("%Y-%m-%d %H:%M:%S"), end.strftime("%H:%M:%S"));
    }
    summary += if file.verified { ". Read twice, and compared with each copy on its disk." } else { ". Read once." };
    let mut parts = vec![
        tag("h3", [badge(class, word), text(&file.name)]),
        tag("p", [text(summary)]),
        tag("p class=quiet", [text("SHA-256 "), tag("code", [text(&file.sha256)])]),
    ];
    parts.extend(file.copies.iter().map(|path| tag("p class=quiet", [tag("code", [text(path)])])));
    let lines = findings.lines();
    if !lines.is_empty() {
        parts.push(list(lines));
    }
    tag(&format!("section class={class}"), parts)
}
