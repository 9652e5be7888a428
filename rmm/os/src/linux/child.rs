//! Running another program, and ending it with all that it has started.

use std::io;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, ExitStatus};

use rustix::process::{Pid, Signal, WaitId, WaitIdOptions, kill_process_group, waitid};

/// A program and its descendants. Dropping this kills them all. They do not get the terminal's Ctrl-C.
pub struct ProcessGroup {
    leader: Child,
    has_ended: bool,
}

impl ProcessGroup {
    pub fn spawn(mut command: Command) -> io::Result<Self> {
        Ok(Self { leader: command.process_group(0).spawn()?, has_ended: false })
    }

    /// If the program itself has exited, kills what it has left running, and returns its status. Never waits.
    pub fn end_if_leader_has_exited(&mut self) -> io::Result<Option<ExitStatus>> {
        // The leader is not reaped yet, so no other group can have taken its id by the time of the kill.
        let options = WaitIdOptions::EXITED | WaitIdOptions::NOHANG | WaitIdOptions::NOWAIT;
        if waitid(WaitId::Pid(Pid::from_child(&self.leader)), options)?.is_none() {
            return Ok(None);
        }
        Ok(Some(self.end()?))
    }

    fn end(&mut self) -> io::Result<ExitStatus> {
        if !self.has_ended {
            self.has_ended = true;
            // This fails only if nothing of the group is left. The leader may have left the group, too.
            _ = kill_process_group(Pid::from_child(&self.leader), Signal::KILL);
            _ = self.leader.kill();
        }
        self.leader.wait()
    }
}

impl Drop for ProcessGroup {
    fn drop(&mut self) {
        _ = self.end();
    }
}

/// Says how a program has crashed, if it has ended with `status` for that reason.
pub fn describe_crash(status: ExitStatus) -> Option<String> {
    match status.code() {
        // This is how a shell reports that its command died of SIGILL, SIGABRT, SIGBUS, SIGFPE or SIGSEGV.
        Some(code) => matches!(code - 128, 4 | 6 | 7 | 8 | 11).then(|| format!("exit status {code}")),
        None => Some(status.to_string()),
    }
}
