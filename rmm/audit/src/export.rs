//! The register as a table, in CSV and in PDF.

use std::io;

use rmm_sanitize::pages::{Element, Pages, VerdictKind, format_time, paragraph};

use crate::{Audit, Medium};

const CSV_HEADINGS: [&str; 11] = [
    "asset_tag",
    "serial",
    "path",
    "standing",
    "exceptions",
    "sanitized_by",
    "verified_by",
    "runs",
    "run_id",
    "issued",
    "report",
];

/// `text` in a form that no spreadsheet takes for a formula.
fn as_text(text: String) -> String {
    if text.trim_start_matches(' ').starts_with(['=', '+', '-', '@', '\t', '\r', '\n']) {
        format!("'{text}")
    } else {
        text
    }
}

impl Medium {
    /// The standing, with the exceptions of a pass.
    pub fn describe_standing(&self) -> String {
        if self.exceptions.is_empty() {
            return self.standing.to_string();
        }
        format!("{} ({})", self.standing, self.exceptions.join(", "))
    }

    /// The medium's row in the printed register.
    pub fn row(&self) -> [String; 6] {
        let or_dash = |text: String| if text.is_empty() { "-".into() } else { text };
        [
            self.asset_tag.clone().unwrap_or_default(),
            self.serial.clone().unwrap_or_else(|| self.path.clone()),
            self.runs.len().to_string(),
            self.sanitized_by.join(", "),
            self.verified_by.join(", "),
            self.describe_standing(),
        ]
        .map(or_dash)
    }
}

impl Audit {
    /// Writes one row for each medium, about its latest run.
    pub fn write_csv(&self, out: impl io::Write) -> io::Result<()> {
        let mut writer = csv::WriterBuilder::new().quote_style(csv::QuoteStyle::Always).from_writer(out);
        writer.write_record(CSV_HEADINGS)?;
        for medium in &self.media {
            let Some(run) = medium.runs.last() else { continue };
            let row = [
                medium.asset_tag.clone().unwrap_or_default(),
                medium.serial.clone().unwrap_or_default(),
                medium.path.clone(),
                medium.standing.to_string().to_lowercase(),
                medium.exceptions.join(" "),
                medium.sanitized_by.join("; "),
                medium.verified_by.join("; "),
                medium.runs.len().to_string(),
                run.run_id.clone(),
                run.issued.to_string(),
                run.report.clone(),
            ];
            writer.write_record(row.map(as_text))?;
        }
        writer.flush()
    }

    pub fn pdf(&self) -> io::Result<Vec<u8>> {
        const HEADINGS: &[(&str, u8)] = &[
            ("Asset tag", 14),
            ("Serial or path", 28),
            ("Runs", 7),
            ("Sanitized by", 17),
            ("Verified by", 16),
            ("Standing", 18),
        ];
        let list =
            |items: &[String]| vec![if items.is_empty() { paragraph("None.") } else { Element::List(items.into()) }];
        let chains: Vec<_> = self.chains.iter().map(ToString::to_string).collect();
        let verdict = self.verdict();
        let (headline, summary) = verdict.split_once(": ").unwrap_or((&verdict, ""));
        let pages = Pages {
            title: "Register of sanitized media",
            subject: format!("Folder {}", self.folder),
            identifier: format!("Audit of {}", format_time(self.issued)),
            verdict_kind: match self.ok {
                true if self.findings.warnings.is_empty() => VerdictKind::Pass,
                true => VerdictKind::Qualified,
                false => VerdictKind::Fail,
            },
            headline: headline.into(),
            summary: summary.into(),
            sections: vec![
                ("Faults", list(&self.findings.faults)),
                ("Warnings", list(&self.findings.warnings)),
                ("Media", vec![Element::Table(HEADINGS, self.media.iter().map(|it| it.row().into()).collect())]),
                ("Chains", list(&chains)),
                ("Unchained records", list(&self.unchained)),
                ("What this audit cannot know", list(&self.findings.cannot_know)),
                (
                    "Audited by",
                    vec![
                        paragraph("These pages have no digital signature."),
                        Element::Blanks(vec!["Name and title", "Signature and date"]),
                    ],
                ),
            ],
        };
        pages.pdf()
    }
}
