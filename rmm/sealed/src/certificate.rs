//! The text of a sealed module's certificate.

use rmm_sanitize::pages::{
    Element, Pages, VerdictKind, closing_sections, format_time, paragraph, participant_section, table,
};

use crate::{Report, Said, Seen, Verdict};

impl Report {
    pub(crate) fn pages(&self) -> Pages {
        let mut sections = vec![
            ("What the module said", said_facts(&self.said)),
            ("What we saw", vec![self.seen_facts()]),
            ("Run", vec![self.run_facts()]),
            participant_section(&self.participants),
            ("Blocks that the module could not erase", failed_block_table(&self.said)),
            ("What this does not reach", vec![Element::List(self.limits.clone())]),
        ];
        sections.extend(closing_sections(&self.particulars));
        let is_pass = self.verdict == Verdict::Pass;
        Pages {
            title: if is_pass { "Certificate of sanitization" } else { "Record of sanitization attempt" },
            subject: match &self.medium.serial {
                Some(serial) => format!("Module with serial number {serial}"),
                None => format!("Module with no serial number, at {}", self.medium.path),
            },
            identifier: format!("Run ID {}", self.run_id),
            verdict_kind: match self.verdict {
                Verdict::Pass if self.exceptions.is_empty() => VerdictKind::Pass,
                Verdict::Pass => VerdictKind::Qualified,
                Verdict::Fail => VerdictKind::Fail,
                Verdict::Unproven | Verdict::Incomplete => VerdictKind::Incomplete,
            },
            headline: if is_pass {
                self.banner.clone()
            } else {
                format!("{}: do not release this module", self.banner)
            },
            summary: self.summary.clone(),
            sections,
        }
    }

    fn seen_facts(&self) -> Element {
        let Seen { size_before, had_data_before, markers_planted, disks, files, contents } = &self.seen;
        let before = match size_before {
            Some(size) if *had_data_before => format!("{size} bytes, with data"),
            Some(size) => format!("{size} bytes, with no data in the samples"),
            None => "Its disk was not read".into(),
        };
        let mut facts = vec![("Before the erase", before), ("Markers planted", markers_planted.to_string())];
        if let Some(cycle) = &self.power_cycle {
            facts.push(("Power cycle", format!("Made before the reading: {cycle}")));
        }
        for disk in disks {
            let serial = disk.serial.as_deref().unwrap_or("none");
            facts.push(("Disk", format!("Logical unit {}, serial number {serial}, {} bytes", disk.lun, disk.size)));
        }
        if let Some(files) = files {
            facts.push(("Files", format!("{files}, over FTP. Free space was not seen")));
        }
        let Some(contents) = contents else {
            facts.push(("After the erase", "Not read".into()));
            return Element::Facts(facts);
        };
        let counts = [
            ("Bytes of fill", contents.fill),
            ("Completion file", contents.completion),
            ("Markers left", contents.markers),
            ("Old data left", contents.old_data),
            ("Unexplained", contents.unexplained),
            ("Unreadable", contents.unreadable),
        ];
        facts.extend(counts.map(|(label, bytes)| (label, format!("{bytes} bytes"))));
        facts.push(("Traces of recordings", contents.traces_of_recordings.to_string()));
        Element::Facts(facts)
    }

    fn run_facts(&self) -> Element {
        let mut facts = vec![
            ("Address", self.medium.path.clone()),
            ("Tool", self.tool.clone()),
            ("Time", format!("From {} to {}", format_time(self.started), format_time(self.issued))),
        ];
        let particulars = &self.particulars;
        for (label, value) in [("Organization", &particulars.organization), ("Notes", &particulars.notes)] {
            if let Some(value) = value {
                facts.push((label, value.clone()));
            }
        }
        Element::Facts(facts)
    }
}

fn said_facts(said: &Said) -> Vec<Element> {
    let or_nothing = |value: &Option<String>| value.clone().unwrap_or_else(|| "none".into());
    let facts = vec![
        ("Make", or_nothing(&said.identity.make)),
        ("Model", or_nothing(&said.identity.model)),
        ("Serial number", or_nothing(&said.identity.serial)),
        ("Firmware", or_nothing(&said.identity.firmware)),
        ("Command taken", or_nothing(&said.command)),
        ("Last status", or_nothing(&said.status)),
    ];
    vec![paragraph("These are the module's own words, and no evidence."), Element::Facts(facts)]
}

fn failed_block_table(said: &Said) -> Vec<Element> {
    let rows = said.failed_blocks.iter().map(|block| {
        let standing = if block.is_accepted { "Accepted by hand" } else { "Failed" };
        [block.id.to_string(), standing.into(), block.sha256.clone().unwrap_or_else(|| "Cannot be read".into())]
    });
    table(&[("Identifier", 15), ("Standing", 20), ("SHA-256 of what .BBREAD gave", 65)], rows)
}
