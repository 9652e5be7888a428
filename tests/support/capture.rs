//! Capturing packets, and reading them with tshark.

use std::fs::File;

use rustix::process::{Pid, Signal, kill_process};

use super::{Background, Scratch, wait_until};

pub struct Capture<'a> {
    scratch: &'a Scratch,
    dumpcap: Background,
    /// Sends a packet that the filter passes, with this text in it.
    mark: Box<dyn Fn(&str) + 'a>,
}

impl<'a> Capture<'a> {
    pub fn start(scratch: &'a Scratch, interface: &str, filter: &str, mark: impl Fn(&str) + 'a) -> Self {
        let mut command = scratch.command("dumpcap");
        command.args(["-i", interface, "-B", "64", "-a", "duration:120", "-f", filter, "-w", "-"]);
        command
            .stdout(File::create(scratch.path("capture")).unwrap())
            .stderr(File::create(scratch.path("capture.log")).unwrap());
        let capture = Self { scratch, dumpcap: Background(command.spawn().unwrap()), mark: Box::new(mark) };
        capture.wait_for("the-first-mark");
        capture
    }

    fn wait_for(&self, text: &str) {
        wait_until(text, || {
            (self.mark)(text);
            std::thread::sleep(std::time::Duration::from_millis(50));
            self.scratch.read("capture").windows(text.len()).any(|window| window == text.as_bytes())
        });
    }

    /// Ends the capture, checks that no packet in it is malformed, and returns a way to run tshark on it.
    pub fn finish(mut self, options: &'a [&'a str]) -> impl Fn(&[&str]) -> String + 'a {
        self.wait_for("the-last-mark");
        kill_process(Pid::from_child(&self.dumpcap.0), Signal::INT).unwrap();
        self.dumpcap.0.wait().unwrap();
        let scratch = self.scratch;
        let tshark =
            move |more: &[&str]| scratch.run("tshark", [&["-r", "capture"], options, more].concat()).ok().stdout;
        assert_eq!(tshark(&["-Y", "_ws.malformed || _ws.expert.severity == error"]), "");
        tshark
    }
}
