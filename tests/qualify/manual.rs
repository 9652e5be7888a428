//! `rmm qualify --manual`, with the test as the person at the station.

use std::io::{BufRead, BufReader, Lines, Write};
use std::process::{Child, ChildStderr, Stdio};

use super::*;

struct ManualRun {
    scratch: Scratch,
    process: Child,
    prompts: Lines<BufReader<ChildStderr>>,
    /// The address of the Telnet service, as the run has announced it once.
    telnet: String,
}

impl ManualRun {
    fn start(scratch: Scratch, names: &[&str], options: &[&str]) -> Self {
        let mut command = scratch.command("timeout");
        command.args(["200", RMM, "qualify", "--manual", "--json", "--bind", "127.0.0.28"]).args(&FREE_PORTS[2..]);
        command.args(only(names)).args(options).stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut process = command.spawn().unwrap();
        let mut prompts = BufReader::new(process.stderr.take().unwrap()).lines();
        let first = prompts.next().unwrap().unwrap();
        let port = first.strip_prefix("The module is at 127.0.0.28: Telnet ").expect(&first).split(',').next().unwrap();
        Self { telnet: format!("127.0.0.28:{port}"), scratch, process, prompts }
    }

    fn wait_for_cartridge(&mut self, name: &str) {
        let announcement = format!("The cartridge {name} is in.");
        assert!(self.prompts.any(|line| line.unwrap().starts_with(&announcement)), "{name} never came");
    }

    fn download(&self, options: &[&str]) {
        self.scratch.rmm([&["download", &self.telnet, "out"], options].concat());
    }

    fn answer(&mut self, answer: &str) {
        writeln!(self.process.stdin.as_ref().unwrap(), "{answer}").unwrap();
    }

    fn end(self) -> Qualified {
        let output = self.process.wait_with_output().unwrap();
        Qualified { code: output.status.code(), json: serde_json::from_slice(&output.stdout).unwrap() }
    }
}

#[test]
fn without_a_folder_the_reads_and_the_erase_decide() {
    let names = ["ordinary", "one-file", "deleted-files", "name-case", "power-lost", "bad-sector", "second-try"];
    let mut run = ManualRun::start(Scratch::new(), &names, &[]);
    run.wait_for_cartridge("ordinary");
    run.download(&[]);
    run.answer("");
    run.wait_for_cartridge("one-file");
    run.answer("");
    run.wait_for_cartridge("deleted-files");
    run.download(&["--name", "2"]);
    run.scratch.rmm(["command", &run.telnet, ".ERASE"]).ok();
    run.answer("what?\n");
    run.wait_for_cartridge("name-case");
    run.download(&["--name", "flight"]);
    run.answer("");
    run.wait_for_cartridge("power-lost");
    run.download(&["--name", "1"]);
    run.answer("");
    run.wait_for_cartridge("bad-sector");
    run.download(&[]);
    run.answer("n");
    let run = run.end();
    assert_eq!(run.said("ordinary"), "pass: It read every file. What it saved was not seen.");
    assert_eq!(run.result("ordinary")["evidence"], serde_json::json!(["module"]));
    assert_eq!(run.said("one-file"), "skipped: No station connected.");
    assert_has(&run.said("deleted-files"), "lost: It erased the cartridge, but it lacks 2 of 3 files: it ");
    assert_has(&run.said("name-case"), "fail: It erased nothing, but it lacks 2 of 3 files");
    assert_has(&run.said("power-lost"), "skipped: It lost nothing, but nothing shows whether it reported");
    assert_eq!(run.said("bad-sector"), "pass: It reported a failure, and erased nothing.");
    assert_eq!(run.result("bad-sector")["evidence"], serde_json::json!(["module", "operator-answer"]));
    assert_has(&run.said("second-try"), "skipped: It prepares the station's output folder");
    assert_eq!((run.code, &run.json["complete"]), (Some(1), &true.into()));
}

#[test]
fn only_what_is_saved_during_a_scenario_counts_and_the_end_of_input_is_no_pass() {
    let scratch = Scratch::new();
    std::fs::create_dir(scratch.path("out")).unwrap();
    let mut run = ManualRun::start(scratch, &["ordinary", "one-file", "no-files"], &["--out", "out"]);
    run.wait_for_cartridge("ordinary");
    run.download(&[]);
    run.answer("y");
    run.wait_for_cartridge("one-file");
    run.download(&[]);
    run.answer("r");
    run.wait_for_cartridge("one-file");
    run.scratch.rmm(["download", &run.telnet, "elsewhere"]).ok();
    run.answer("y");
    run.wait_for_cartridge("no-files");
    assert_eq!(files_in(&run.scratch.path("out/one-file")).len(), 2);
    let run = run.end();
    assert_eq!(run.said("ordinary"), "pass: It got every file.");
    assert_eq!(run.result("ordinary")["evidence"], serde_json::json!(["module", "output-folder", "operator-answer"]));
    assert_has(&run.said("one-file"), "lost: It said success, but it lacks 1 of 1 file");
    assert_eq!(run.said("no-files"), "skipped: Not run, since the run was stopped.");
    assert_eq!(run.json["complete"], false);
}
