//! The steps of a manual `rmm qualify`, and the route by which the person at the station answers.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use parking_lot::Mutex;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::failure::{JsonBody, Nothing};
use crate::{ApiError, ApiResult, PanelState};

/// A manual run, which its owner and the panel share.
#[derive(Clone, Default)]
pub struct ManualRun(Arc<Mutex<RunState>>);

#[derive(Default)]
struct RunState {
    steps: QualifySteps,
    questions_asked: u64,
    answer: Option<QualifyAnswer>,
}

#[derive(Clone, Default, JsonSchema, Serialize)]
pub(crate) struct QualifySteps {
    /// How many scenarios the run has.
    total: usize,
    /// The cartridge that is in. There is none while one is judged and the next is made.
    pub question: Option<QualifyQuestion>,
    results: Vec<QualifyResult>,
    /// Set once the run has ended.
    pub conclusion: Option<QualifyConclusion>,
}

#[derive(Clone, JsonSchema, Serialize)]
pub(crate) struct QualifyQuestion {
    /// An answer names this, so that it cannot count for the next cartridge.
    number: u64,
    pub scenario: String,
    summary: String,
    /// Where the station finds the module, in sentences.
    address: Vec<String>,
}

#[derive(Clone, JsonSchema, Serialize)]
pub struct QualifyResult {
    pub scenario: String,
    /// `pass`, `fail`, `lost` or `skipped`.
    pub verdict: String,
    pub reason: String,
    /// The evidence, and for a finding the lines that explain it.
    pub details: Vec<String>,
}

#[derive(Clone, JsonSchema, Serialize)]
pub struct QualifyConclusion {
    pub has_passed: bool,
    pub text: String,
    /// What the run does not show.
    pub limits: Vec<String>,
}

/// What the station has reported, or what the run is to do.
#[derive(Clone, Copy, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub enum QualifyAnswer {
    Success,
    Failure,
    Breakdown,
    CannotTell,
    Repeat,
    Skip,
    Quit,
}

impl ManualRun {
    pub fn new(total: usize) -> Self {
        let run = Self::default();
        run.0.lock().steps.total = total;
        run
    }

    /// Shows that the cartridge of `scenario` is in, and takes an answer from now on.
    pub fn ask(&self, scenario: &str, summary: &str, address: Vec<String>) {
        let mut run = self.0.lock();
        run.questions_asked += 1;
        run.answer = None;
        let number = run.questions_asked;
        run.steps.question =
            Some(QualifyQuestion { number, scenario: scenario.into(), summary: summary.into(), address });
    }

    pub fn take_answer(&self) -> Option<QualifyAnswer> {
        self.0.lock().answer.take()
    }

    /// Takes no more answers, since one has come from elsewhere.
    pub fn end_question(&self) {
        self.0.lock().steps.question = None;
    }

    pub fn add_result(&self, result: QualifyResult) {
        self.0.lock().steps.results.push(result);
    }

    pub fn conclude(&self, conclusion: QualifyConclusion) {
        self.0.lock().steps.conclusion = Some(conclusion);
    }

    pub(crate) fn steps(&self) -> QualifySteps {
        self.0.lock().steps.clone()
    }
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct QualifyReply {
    /// The number of the state's `qualify.question`.
    question: u64,
    answer: QualifyAnswer,
}

pub(crate) async fn answer(
    State(panel): PanelState,
    JsonBody(reply): JsonBody<QualifyReply>,
) -> ApiResult<Json<Nothing>> {
    let mut run = panel.qualify.as_ref().ok_or(ApiError::conflict("no manual `rmm qualify` is running"))?.0.lock();
    if run.steps.question.take_if(|question| question.number == reply.question).is_none() {
        return Err(ApiError::conflict("that cartridge has had its answer already"));
    }
    run.answer = Some(reply.answer);
    Ok(Json(Nothing {}))
}
