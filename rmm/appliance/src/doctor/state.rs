//! Checks that the module can save its state, and that the state survives a restart.

use std::path::{Path, PathBuf};

use rmm_cartridge::state_checks::{Defect, find_defect};
use rmm_os::user::User;

use super::{Finding, Subject};

/// Checks the state `folder`, which is `None` if the state is temporary. `start_error` is the error of a trial start
/// that failed because of the state.
pub(super) fn check(folder: Option<PathBuf>, user: &User, start_error: Option<anyhow::Error>) -> Vec<Finding> {
    let mut findings = Vec::new();
    if let Some(error) = start_error {
        findings.push(Finding::obstacle(Subject::State, error, "The module does not start until that is mended."));
    }
    let Some(folder) = folder else {
        if findings.is_empty() {
            findings.push(Finding::ok(Subject::State, "no folder is named, so the state is temporary"));
        }
        return findings;
    };
    let folder = std::path::absolute(&folder).unwrap_or(folder);
    match find_defect(&folder, user) {
        // The start-up error has reported this already.
        Some(Defect::Damaged(_)) | None if !findings.is_empty() => {}
        Some(defect) => findings.push(explain(defect, &folder, user)),
        None => {
            let text = format!("{} can be written, and outlasts a restart", folder.display());
            findings.push(Finding::ok(Subject::State, text));
        }
    }
    findings
}

fn explain(defect: Defect, folder: &Path, user: &User) -> Finding {
    let shown = folder.display();
    let name = user.name();
    let mount_remedy = format!("Mount a small partition that can be written at {shown}.");
    let problem = |text: String, remedy: String| Finding::problem(Subject::State, text, remedy);
    match defect {
        Defect::ReadOnlyFileSystem => problem(
            format!("{shown} cannot be written, so disks are served read-only and cannot be sanitized"),
            mount_remedy,
        ),
        Defect::LostAtRestart => problem(
            format!("{shown} is in memory or on an overlay, so a restart may forget settings, keys and reports"),
            mount_remedy,
        ),
        Defect::MayNotMake => {
            problem(format!("{name} may not make {shown}"), format!("Run `sudo install -d -o {name} {shown}`."))
        }
        Defect::MayNotWrite(path) => {
            let path = path.display();
            problem(format!("{name} may not write to {path}"), format!("Run `sudo chown -R {name}: {path}`."))
        }
        Defect::Damaged(error) => problem(error.to_string(), "Its disk cannot be served until then.".into()),
        Defect::NearlyFull => problem(
            format!("the disk that has {shown} is nearly full"),
            "Make room there. A sanitize needs it for its report.".into(),
        ),
    }
}
