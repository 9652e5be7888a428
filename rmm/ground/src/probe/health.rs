//! 10.9.9: what the module says of its own health, and its self-test.

use anyhow::{anyhow, bail, ensure};
use rmm_jobs::Progress;

use super::Verdict;
use super::findings::Findings;
use super::rules::Rule;
use crate::{Commands, Patience, REPLY_TIMEOUT, Status, Waiting, error_code, text_of, wait_for};

const BIT_FAILURE: u32 = 0x01;
const BUSY: u32 = 0x10;
/// State 09 of table 10-12.
const BUSY_STATE: u8 = 9;

fn patience() -> Patience<'static> {
    Patience::lasting(REPLY_TIMEOUT)
}

/// The first status word in a reply to `.HEALTH` or `.CRITICAL`, which is that of the module itself.
pub(super) fn status_word(reply: &str) -> Option<u32> {
    reply.split_ascii_whitespace().filter(|word| word.len() == 8).find_map(|word| u32::from_str_radix(word, 16).ok())
}

fn health_word(commands: &mut Commands) -> anyhow::Result<u32> {
    let reply = commands.query(&[".HEALTH"], patience())?;
    status_word(&String::from_utf8_lossy(&reply)).ok_or_else(|| anyhow!(".HEALTH: {}", text_of(&reply)))
}

/// The module's state, once it is no longer merely busy. A job, which may take hours, is not waited for.
fn settled_status(commands: &mut Commands) -> anyhow::Result<Status> {
    let status = commands.status(patience())?;
    if status.state != BUSY_STATE {
        return Ok(status);
    }
    commands.follow(Waiting { for_progress: REPLY_TIMEOUT, ..Waiting::IF_AT_WORK }, patience(), |_| {})
}

fn can_be_asked(findings: &Findings) -> bool {
    [Rule::StatusReply, Rule::HealthReply].into_iter().all(|rule| findings.verdict_on(rule) == Some(Verdict::Pass))
}

pub(super) fn check_health(commands: &mut Commands, findings: &mut Findings) {
    if can_be_asked(findings) {
        findings.check(Rule::Healthy, judge_health(commands));
    }
}

fn judge_health(commands: &mut Commands) -> anyhow::Result<String> {
    let status = settled_status(commands)?;
    let word = health_word(commands)?;
    let detail = format!("{}, health {word:08X}", status.text);
    if word & !BUSY != 0 {
        let meanings = commands.query(&[".HEALTH 0"], patience()).unwrap_or_default();
        bail!("{detail}: {}", String::from_utf8_lossy(meanings.trim_ascii()).replace("\r\n", " | "));
    }
    let critical_warnings = status.text.split(' ').nth(3).and_then(|count| count.parse::<u32>().ok());
    ensure!(
        !matches!(status.state, Status::FAILED | 10 | Status::BAD_BLOCKS_FOUND) && critical_warnings == Some(0),
        detail
    );
    Ok(detail)
}

pub(super) fn run_self_test(commands: &mut Commands, progress: &dyn Progress, findings: &mut Findings) {
    if !can_be_asked(findings) {
        return;
    }
    match settled_status(commands) {
        Ok(status) if status.state == Status::IDLE => {
            progress.begin(None);
            progress.working_on("self-test");
            findings.check(Rule::SelfTest, self_test(commands));
        }
        // A test would end the state that tells the module's user of a sanitize, or of a failure.
        Ok(status) => {
            let why = format!("the module is not idle, and says {}", status.text);
            findings.skip(Rule::SelfTest, &why);
            findings.leave_out(&[], why);
        }
        Err(error) => findings.fail(Rule::StatusReply, error),
    }
}

fn self_test(commands: &mut Commands) -> anyhow::Result<String> {
    let reply = commands.ask_once(".BIT")?;
    ensure!(error_code(&reply).is_none(), "the module answers .BIT with {}", text_of(&reply));
    let status = wait_for(commands, ".BIT", &rmm_jobs::Silent).into_result()?;
    let word = health_word(commands)?;
    let detail = format!("it has ended in {}, health {word:08X}", status.text);
    ensure!(word & BIT_FAILURE == 0, detail);
    Ok(detail)
}
