//! The doctor's report and its findings.

use serde::Serialize;

/// The part of the appliance that a finding is about.
#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(into = "&str")]
pub enum Subject {
    Settings,
    Service,
    Disks,
    Permissions,
    Network,
    Clock,
    State,
}

impl From<Subject> for &str {
    fn from(subject: Subject) -> Self {
        match subject {
            Subject::Settings => "settings",
            Subject::Service => "service",
            Subject::Disks => "disks",
            Subject::Permissions => "permissions",
            Subject::Network => "network",
            Subject::Clock => "clock",
            Subject::State => "state",
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Level {
    Ok,
    /// The module works, with a drawback.
    Warning,
    Problem,
}

#[derive(Serialize)]
pub struct Finding {
    pub subject: Subject,
    pub level: Level,
    pub text: String,
    pub remedy: Option<String>,
    /// The error that starting would fail with, if this problem keeps the module from starting.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub start_error: Option<String>,
}

impl Finding {
    pub(super) fn ok(subject: Subject, text: impl ToString) -> Self {
        Self { subject, level: Level::Ok, text: text.to_string(), remedy: None, start_error: None }
    }

    pub(super) fn warning(subject: Subject, text: impl ToString, remedy: impl ToString) -> Self {
        Self { level: Level::Warning, remedy: Some(remedy.to_string()), ..Self::ok(subject, text) }
    }

    pub(super) fn problem(subject: Subject, text: impl ToString, remedy: impl ToString) -> Self {
        Self { level: Level::Problem, ..Self::warning(subject, text, remedy) }
    }

    /// Creates a problem that makes the module's start fail with `error`.
    pub(super) fn obstacle(subject: Subject, error: impl Into<anyhow::Error>, remedy: impl ToString) -> Self {
        let text = format!("{:#}", error.into()).trim_end().to_owned();
        Self { start_error: Some(text.clone()), ..Self::problem(subject, text, remedy) }
    }

    /// Replaces the finding's text. A start-up error may name a flag, which is no help to a user of the service.
    pub(super) fn with_text(self, text: String) -> Self {
        Self { text, ..self }
    }

    pub fn is_problem(&self) -> bool {
        self.level == Level::Problem
    }
}

#[derive(Serialize)]
pub struct Report {
    /// Whether no finding is a problem.
    pub ok: bool,
    /// The links to the front panel, each with the token.
    pub links: Vec<String>,
    pub findings: Vec<Finding>,
}

impl Report {
    pub(super) fn new(links: Vec<String>, findings: Vec<Finding>) -> Self {
        Self { ok: !findings.iter().any(Finding::is_problem), links, findings }
    }
}
