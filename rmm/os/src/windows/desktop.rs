//! A start from the desktop, without a shell.

use std::io::{self, IsTerminal};
use std::ptr;

use windows_sys::Win32::System::Console::GetConsoleProcessList;
use windows_sys::Win32::UI::Shell::ShellExecuteW;
use windows_sys::Win32::UI::WindowsAndMessaging::SW_SHOWNORMAL;

use super::win32::{check, wide};

/// A shell would be in the same console, and a program that starts us would take our output.
pub fn has_window_of_its_own() -> bool {
    let mut processes = [0; 2];
    // SAFETY: the list has the stated length.
    let count = unsafe { GetConsoleProcessList(processes.as_mut_ptr(), processes.len() as u32) };
    count == 1 && io::stdin().is_terminal() && io::stdout().is_terminal()
}

pub fn open_in_browser(url: &str) -> io::Result<()> {
    const HIGHEST_ERROR: usize = 32;
    let verb = wide("open");
    let url = wide(url);
    // SAFETY: both texts end in a NUL, and the rest may be null.
    let result =
        unsafe { ShellExecuteW(ptr::null_mut(), verb.as_ptr(), url.as_ptr(), ptr::null(), ptr::null(), SW_SHOWNORMAL) };
    check((result.addr() > HIGHEST_ERROR).into())
}
