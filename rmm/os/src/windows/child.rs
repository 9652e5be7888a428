//! Running another program, and ending it with all that it has started.

use std::io;
use std::os::windows::io::{AsRawHandle, OwnedHandle};
use std::os::windows::process::CommandExt;
use std::process::{Child, Command, ExitStatus};
use std::ptr;
use std::time::{Duration, Instant};

use windows_sys::Win32::System::Diagnostics::ToolHelp::{
    CreateToolhelp32Snapshot, TH32CS_SNAPTHREAD, THREADENTRY32, Thread32First, Thread32Next,
};
use windows_sys::Win32::System::JobObjects::{
    AssignProcessToJobObject, CreateJobObjectW, JOB_OBJECT_LIMIT_DIE_ON_UNHANDLED_EXCEPTION,
    JOB_OBJECT_LIMIT_KILL_ON_JOB_CLOSE, JOBOBJECT_BASIC_ACCOUNTING_INFORMATION, JOBOBJECT_EXTENDED_LIMIT_INFORMATION,
    JobObjectBasicAccountingInformation, JobObjectExtendedLimitInformation, QueryInformationJobObject,
    SetInformationJobObject, TerminateJobObject,
};
use windows_sys::Win32::System::Threading::{
    CREATE_NEW_PROCESS_GROUP, CREATE_SUSPENDED, OpenThread, ResumeThread, THREAD_SUSPEND_RESUME,
};

use super::win32::{check, own};

/// How long killed processes may take to go. Until then they keep their files open, and those cannot be removed.
const MAX_DYING_TIME: Duration = Duration::from_secs(5);

/// The processes are in a job, which none can leave. They also end if this process is killed.
pub struct ProcessGroup {
    leader: Child,
    job: OwnedHandle,
}

impl ProcessGroup {
    pub fn spawn(mut command: Command) -> io::Result<Self> {
        let job = create_job()?;
        // The program runs only once it is in the job, so it can start nothing outside.
        let group = Self { leader: command.creation_flags(CREATE_SUSPENDED | CREATE_NEW_PROCESS_GROUP).spawn()?, job };
        // SAFETY: the call takes no pointer.
        check(unsafe { AssignProcessToJobObject(group.job.as_raw_handle(), group.leader.as_raw_handle()) })?;
        resume_threads(group.leader.id())?;
        Ok(group)
    }

    pub fn end_if_leader_has_exited(&mut self) -> io::Result<Option<ExitStatus>> {
        let status = self.leader.try_wait()?;
        if status.is_some() {
            self.end()?;
        }
        Ok(status)
    }

    fn end(&mut self) -> io::Result<()> {
        // SAFETY: the call takes no pointer.
        check(unsafe { TerminateJobObject(self.job.as_raw_handle(), 1) })?;
        // The leader is outside the job if the start has failed.
        _ = self.leader.kill();
        self.leader.wait()?;
        let started = Instant::now();
        while self.running_processes()? > 0 && started.elapsed() < MAX_DYING_TIME {
            std::thread::sleep(Duration::from_millis(2));
        }
        Ok(())
    }

    fn running_processes(&self) -> io::Result<u32> {
        let mut counts = JOBOBJECT_BASIC_ACCOUNTING_INFORMATION::default();
        // SAFETY: the call fills the structure that belongs to the class.
        check(unsafe {
            QueryInformationJobObject(
                self.job.as_raw_handle(),
                JobObjectBasicAccountingInformation,
                (&raw mut counts).cast(),
                size_of_val(&counts) as u32,
                ptr::null_mut(),
            )
        })?;
        Ok(counts.ActiveProcesses)
    }
}

impl Drop for ProcessGroup {
    fn drop(&mut self) {
        _ = self.end();
    }
}

/// Makes a job whose processes end with it, and open no dialog when they crash.
fn create_job() -> io::Result<OwnedHandle> {
    let mut limits = JOBOBJECT_EXTENDED_LIMIT_INFORMATION::default();
    limits.BasicLimitInformation.LimitFlags =
        JOB_OBJECT_LIMIT_KILL_ON_JOB_CLOSE | JOB_OBJECT_LIMIT_DIE_ON_UNHANDLED_EXCEPTION;
    let size = size_of_val(&limits) as u32;
    // SAFETY: the first call makes a new handle, and the second reads the structure that belongs to the class.
    unsafe {
        let job = own(CreateJobObjectW(ptr::null(), ptr::null()))?;
        let class = JobObjectExtendedLimitInformation;
        check(SetInformationJobObject(job.as_raw_handle(), class, (&raw const limits).cast(), size))?;
        Ok(job)
    }
}

/// Lets a suspended process run. The standard library does not give out the handle of its thread.
fn resume_threads(process: u32) -> io::Result<()> {
    let mut entry = THREADENTRY32 { dwSize: size_of::<THREADENTRY32>() as u32, ..Default::default() };
    // SAFETY: the handles are new, and the entry tells its own size.
    unsafe {
        let threads = own(CreateToolhelp32Snapshot(TH32CS_SNAPTHREAD, 0))?;
        check(Thread32First(threads.as_raw_handle(), &raw mut entry))?;
        loop {
            if entry.th32OwnerProcessID == process {
                let thread = own(OpenThread(THREAD_SUSPEND_RESUME, 0, entry.th32ThreadID))?;
                check((ResumeThread(thread.as_raw_handle()) != u32::MAX).into())?;
            }
            if Thread32Next(threads.as_raw_handle(), &raw mut entry) == 0 {
                return Ok(());
            }
        }
    }
}

/// A program that crashes has the exception's code as its status: the system's own, or that of C++ or .NET.
pub fn describe_crash(status: ExitStatus) -> Option<String> {
    let code = status.code()? as u32;
    matches!(code, 0x8000_0003 | 0xC000_0000..=0xEFFF_FFFF).then(|| format!("exception {code:#010X}"))
}
