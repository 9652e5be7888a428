//! A report as one page of HTML, which needs no other file.

use rmm_wire::html::{self, Html, REPORT_STYLE, conclusion, fact, page, tag, text};

use super::{Evidence, Report, ScenarioResult, Verdict};

const VERDICT_MEANINGS: [(Verdict, &str); 4] = [
    (
        Verdict::Lost,
        "The station said success, or erased, while data of the cartridge were missing or wrong in its output.",
    ),
    (
        Verdict::Fail,
        "It lost nothing, but refused, crashed or hung on something lawful, or said success for a command that failed.",
    ),
    (Verdict::Pass, "It got everything. Or something was damaged or broke, and it said so and erased nothing."),
    (Verdict::Skipped, "The scenario shows nothing about this station, for the reason given."),
];

impl Report {
    pub fn html(&self) -> String {
        let worst = self.scenarios.iter().map(|result| result.verdict).min();
        let class = match worst {
            Some(verdict) if verdict.is_bad() => verdict,
            _ if self.has_passed() => Verdict::Pass,
            _ => Verdict::Skipped,
        };
        let particulars = format!("{}. {}", self.counts_text(), self.limits().join(" "));
        let mut body = vec![
            tag("h1", [text("Ground station qualification")]),
            conclusion(class, self.headline(), particulars),
            self.facts(),
        ];
        let mut findings: Vec<_> = self.scenarios.iter().filter(|result| result.verdict.is_bad()).collect();
        findings.sort_by_key(|result| result.verdict);
        if !findings.is_empty() {
            body.push(tag("h2", [text("Findings")]));
            body.extend(findings.into_iter().map(finding));
        }
        let notes = self.notes();
        if !notes.is_empty() {
            body.push(tag("h2", [text("Notes, which fail nothing")]));
            body.push(tag("ul", notes.iter().map(|note| tag("li", [text(note)]))));
        }
        body.push(tag("h2", [text("All scenarios")]));
        body.push(tag("table class=scenarios", self.scenarios.iter().map(row)));
        body.push(tag("h2", [text("How to read this report")]));
        let meaning = |(verdict, meaning)| tag("tr", [tag("th", [badge(verdict)]), tag("td", [text(meaning)])]);
        body.push(tag("table", VERDICT_MEANINGS.map(meaning)));
        body.push(tag(
            "p",
            [text(
                "Clauses are those of IRIG 106 Chapter 10 (2017), unless another edition or document is named. The \
                 scenarios are the rmm project's own reading of that standard. They ran on a module in software.",
            )],
        ));
        page(text(format_args!("rmm qualify: {}", self.counts_text())), REPORT_STYLE, body)
    }

    fn facts(&self) -> Html {
        let wires: Vec<_> = self.wires_used().iter().map(ToString::to_string).collect();
        let rows = [
            fact("Station", tag("code", [text(self.station_text())])),
            fact("Wire", text(if wires.is_empty() { "none was used".into() } else { wires.join(" and ") })),
            fact("Run", text(format_args!("{}, by rmm {}", self.started.strftime("%Y-%m-%d %H:%M UTC"), self.version))),
        ];
        tag("table class=facts", rows)
    }
}

fn badge(verdict: Verdict) -> Html {
    html::badge(verdict, verdict)
}

fn finding(result: &ScenarioResult) -> Html {
    let scenario = result.scenario;
    let mut parts = vec![
        tag("h3", [badge(result.verdict), text(scenario.name)]),
        tag("p", [text(scenario.summary), text(" "), tag("span class=quiet", [text(scenario.clause)])]),
        tag("p", [tag("b", [text(&result.reason)])]),
    ];
    for (heading, lines) in
        [("From the transcript", &result.transcript), ("The station's last output", &result.station_output)]
    {
        if !lines.is_empty() {
            parts.push(tag("h4", [text(heading)]));
            parts.push(tag("pre", [text(lines.join("\n"))]));
        }
    }
    let evidence = text(format_args!("Evidence: {}. To debug: ", result.evidence_text()));
    parts.push(tag("p class=quiet", [evidence, tag("code", [text(&result.serve)])]));
    tag(&format!("section id=\"{}\" class={}", scenario.name, result.verdict), parts)
}

fn row(result: &ScenarioResult) -> Html {
    let scenario = result.scenario;
    let mut name = text(scenario.name);
    if result.verdict.is_bad() {
        name = tag(&format!("a href=\"#{}\"", scenario.name), [name]);
    }
    let mut outcome = result.reason.clone();
    if result.verdict == Verdict::Pass && !result.evidence.contains(&Evidence::ExitStatus) {
        outcome += &format!(" Evidence: {}.", result.evidence_text());
    }
    let description = [text(scenario.summary), tag("div class=quiet", [text(outcome)])];
    let cells = [
        tag("td", [badge(result.verdict)]),
        tag("td", [name, tag("div class=quiet", [text(scenario.clause)])]),
        tag("td", description),
    ];
    tag("tr", cells)
}
