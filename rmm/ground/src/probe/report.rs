//! The result of a probe, and its acceptance report.

use std::fmt;
use std::time::Duration;

use jiff::Timestamp;
use rmm_jobs::counted;
use rmm_wire::html::{Html, REPORT_STYLE, badge, conclusion, fact, page, tag, text};
use serde::Serialize;

use super::{Finding, Verdict};
use crate::{Identity, Wire};

#[derive(Serialize)]
pub struct Acceptance {
    pub address: String,
    pub identity: Identity,
    pub operator: Option<String>,
    pub started: Timestamp,
    pub version: &'static str,
    /// Whether any of the cartridge's data have come over any wire.
    pub has_read_data: bool,
    /// Whether a least rate was asked for, and could not be judged.
    pub lacks_rate: bool,
    pub throughput: Vec<Throughput>,
    /// Why much was not tested.
    pub left_out: Vec<String>,
    pub findings: Vec<Finding>,
}

#[derive(Serialize)]
pub struct Throughput {
    pub wire: Wire,
    pub bytes: u64,
    pub seconds: f64,
    pub bits_per_second: u64,
}

impl Throughput {
    pub(super) fn new(wire: Wire, bytes: u64, time: Duration) -> Self {
        let seconds = time.as_secs_f64();
        Self { wire, bytes, seconds, bits_per_second: (8.0 * bytes as f64 / seconds) as u64 }
    }
}

impl fmt::Display for Throughput {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{:.1} MiB at {:.1} Mbit/s",
            self.bytes as f64 / f64::from(1 << 20),
            self.bits_per_second as f64 / 1e6
        )
    }
}

impl Acceptance {
    pub fn count(&self, verdict: Verdict) -> usize {
        self.findings.iter().filter(|finding| finding.verdict == verdict).count()
    }

    /// Whether no rule has failed, and the module has shown that it gives data.
    pub fn has_passed(&self) -> bool {
        self.count(Verdict::Fail) == 0 && self.has_read_data && !self.lacks_rate
    }

    /// The counts, and why much was left out.
    pub fn summary(&self) -> String {
        let [passed, failed, not_tested] = [Verdict::Pass, Verdict::Fail, Verdict::NotTested].map(|it| self.count(it));
        let mut line = format!("{passed} passed, {failed} failed, {not_tested} not tested");
        if !self.left_out.is_empty() {
            line += &format!(". Much was left out: {}", self.left_out.join("; "));
        }
        if failed == 0 && !self.has_read_data {
            line += ". No data were read, so this is NO pass";
        } else if failed == 0 && self.lacks_rate {
            line += ". The rate was not measured, so this is NO pass";
        }
        line
    }

    /// The report as one page of HTML, which needs no other file.
    pub fn html(&self) -> String {
        let (class, headline) = match self.count(Verdict::Fail) {
            0 if !self.has_read_data => ("fail", "Not accepted: the module has given no data.".to_owned()),
            0 if self.lacks_rate => ("fail", "Not accepted: the rate could not be measured.".to_owned()),
            0 if !self.left_out.is_empty() => ("skipped", "No rule has failed, but much was left out.".to_owned()),
            0 => ("pass", "The module has passed every rule that was tested.".to_owned()),
            failed => ("lost", format!("Not accepted: the module has failed {}.", counted(failed, "rule"))),
        };
        let mut body = vec![
            tag("h1", [text("Module acceptance")]),
            conclusion(class, headline, format_args!("{}.", self.summary())),
            self.facts(),
        ];
        for (verdict, heading) in
            [(Verdict::Fail, "Failed"), (Verdict::NotTested, "Not tested"), (Verdict::Pass, "Passed")]
        {
            if self.count(verdict) > 0 {
                let rows = self.findings.iter().filter(|finding| finding.verdict == verdict).map(row);
                body.extend([tag("h2", [text(heading)]), tag("table class=rules", rows)]);
            }
        }
        let reading = "Clauses are those of IRIG 106 Chapter 10 (2017). The rules are the rmm project's own reading of \
            that standard. A rule that was not tested may still be broken.";
        body.push(tag("p class=quiet", [text(reading)]));
        page(text(format_args!("rmm probe: {}", self.address)), REPORT_STYLE, body)
    }

    fn facts(&self) -> Html {
        let Identity { make, model, serial, firmware } = &self.identity;
        let mut rows = vec![fact("Module", text(&self.address))];
        for (name, value) in [("Make", make), ("Model", model), ("Serial", serial), ("Firmware", firmware)] {
            rows.push(fact(name, text(value.as_deref().unwrap_or("not told"))));
        }
        rows.extend(self.throughput.iter().map(|it| fact(&it.wire.to_string(), text(it))));
        rows.push(fact("Operator", text(self.operator.as_deref().unwrap_or("not named"))));
        rows.push(fact(
            "Run",
            text(format_args!("{}, by rmm {}", self.started.strftime("%Y-%m-%d %H:%M UTC"), self.version)),
        ));
        tag("table class=facts", rows)
    }
}

fn row(finding: &Finding) -> Html {
    let verdict = match finding.verdict {
        Verdict::Pass => badge("pass", "pass"),
        Verdict::Fail => badge("lost", "fail"),
        Verdict::NotTested => badge("skipped", "not tested"),
    };
    let rule = [text(finding.requirement), tag("div class=quiet", [text(&finding.detail)])];
    tag("tr", [tag("td", [verdict]), tag("td", [text(finding.clause)]), tag("td", rule)])
}
