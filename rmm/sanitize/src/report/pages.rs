//! A printed document, apart from its layout. The `html` and `pdf` modules lay it out.

use jiff::Timestamp;

pub use super::certificate::Cell;
use super::{ChainLink, PublicKey};
use crate::{Participant, Particulars};

/// The most rows that [`table`] prints. The JSON record has all rows.
const MAX_ROWS: usize = 500;
const CHECK_COMMAND: &str = "openssl pkeyutl -verify -pubin -inkey KEY.pem -rawin -in FILE -sigfile FILE.sig";

/// A certificate, or another document of the same look.
pub struct Pages {
    pub title: &'static str,
    /// What the document is about, such as the medium's serial number. It is on every page.
    pub subject: String,
    /// What tells this document from others on the same subject, such as the run's ID. It is on every page.
    pub identifier: String,
    pub verdict_kind: VerdictKind,
    /// The verdict in a few words. It is on every page.
    pub headline: String,
    pub summary: String,
    pub sections: Vec<Section>,
}

/// A heading, and what stands under it.
pub type Section = (&'static str, Vec<Element>);

/// The class of verdict, which selects the colour. A qualified pass has exceptions, or is a rehearsal.
#[derive(Clone, Copy)]
pub enum VerdictKind {
    Pass,
    Qualified,
    Fail,
    Incomplete,
}

/// One element of a section.
pub enum Element {
    Paragraph(String),
    Facts(Vec<(&'static str, String)>),
    /// A table: its headings, each with its column's percentage of the width, and its rows.
    Table(&'static [(&'static str, u8)], Vec<Vec<String>>),
    List(Vec<String>),
    /// Labelled lines to fill in by hand.
    Blanks(Vec<&'static str>),
    Code(&'static str, String),
    Map(Vec<Cell>),
}

impl Pages {
    /// Adds the section that names the signing `key` and the record's place in its chain. An opening report has no
    /// `link`.
    pub fn add_signature_section(&mut self, key: PublicKey, link: Option<&ChainLink>) {
        let mut values = Vec::new();
        if let Some(link) = link {
            values.push(Element::Code("Number among this key's records", link.number.to_string()));
        }
        if let Some(previous) = link.and_then(|it| it.previous.clone()) {
            values.push(Element::Code("SHA-256 of the record before", previous));
        }
        self.add_signature_values(key, values);
    }

    /// Adds the section on the digital signature, before the sections that people sign by hand.
    pub(super) fn add_signature_values(&mut self, key: PublicKey, values: Vec<Element>) {
        let mut elements = vec![
            paragraph(
                "The JSON report and the PDF certificate are signed. Paper is not, so compare its values with theirs. Get the key from the station, and not from whoever gives you the files.",
            ),
            Element::Code("Check either file", CHECK_COMMAND.into()),
            Element::Code("Ed25519 public key", key.to_string()),
        ];
        elements.extend(values);
        let has_blanks = |(_, elements): &&Section| matches!(elements.last(), Some(Element::Blanks(_)));
        let closing_sections = self.sections.iter().rev().take_while(has_blanks).count();
        self.sections.insert(self.sections.len() - closing_sections, ("Digital signature", elements));
    }
}

pub fn paragraph(text: impl Into<String>) -> Element {
    Element::Paragraph(text.into())
}

/// A table of at most `MAX_ROWS` rows, or the word "None."
pub fn table<const N: usize>(
    headings: &'static [(&'static str, u8); N],
    rows: impl ExactSizeIterator<Item = [String; N]>,
) -> Vec<Element> {
    let count = rows.len();
    if count == 0 {
        return vec![paragraph("None.")];
    }
    let mut elements = vec![Element::Table(headings, rows.take(MAX_ROWS).map(Vec::from).collect())];
    if count > MAX_ROWS {
        elements.push(paragraph(format!("And {} more, in the JSON report.", count - MAX_ROWS)));
    }
    elements
}

pub fn format_time(at: Timestamp) -> String {
    at.strftime("%F %T UTC").to_string()
}

/// The table of everyone who took part in a run.
pub fn participant_section(participants: &[Participant]) -> Section {
    let rows = participants.iter().map(|it| {
        let blocks: Vec<_> = it.blocks.iter().map(ToString::to_string).collect();
        [format_time(it.at), it.action.to_string(), it.describe_person(), blocks.join(" ")]
    });
    ("Who took part", table(&[("When", 23), ("Did", 17), ("Who", 35), ("Blocks", 25)], rows))
}

/// The sections that end a certificate: where the medium came from and goes to, and the two people's signatures.
/// Details that the operator has not given are lines to fill in.
pub fn closing_sections(particulars: &Particulars) -> Vec<Section> {
    let fields = [
        ("Property number", &particulars.asset_tag),
        ("Source", &particulars.source),
        ("Classification before", &particulars.classification),
        ("Data backed up at", &particulars.backup),
        ("Reuse, recycling, return or destruction", &particulars.destination),
    ];
    let mut facts = Vec::new();
    let mut blanks = Vec::new();
    for (label, value) in fields {
        match value {
            Some(value) => facts.push((label, value.clone())),
            None => blanks.push(label),
        }
    }
    blanks.push("Classification afterwards");
    let signature_blanks =
        || Element::Blanks(vec!["Name and title", "Organization and location", "Phone", "Signature and date"]);
    let attestation = "I attest that the information on these pages is accurate to the best of my knowledge.";
    vec![
        ("Source and destination", vec![Element::Facts(facts), Element::Blanks(blanks)]),
        ("Performed by", vec![paragraph(attestation), signature_blanks()]),
        ("Validated by", vec![paragraph("I have checked the result independently."), signature_blanks()]),
    ]
}
