//! Who may open a file: access control lists.

use std::ffi::c_void;
use std::fs::File;
use std::io;
use std::os::windows::io::AsRawHandle;
use std::path::Path;
use std::{ptr, slice};

use windows_sys::Win32::Foundation::{ERROR_SUCCESS, LocalFree};
use windows_sys::Win32::Security::Authorization::{
    ConvertSidToStringSidW, ConvertStringSecurityDescriptorToSecurityDescriptorW, GetNamedSecurityInfoW,
    SDDL_REVISION_1, SE_FILE_OBJECT,
};
use windows_sys::Win32::Security::{
    DACL_SECURITY_INFORMATION, GetTokenInformation, SECURITY_ATTRIBUTES, SetKernelObjectSecurity, TOKEN_QUERY,
    TOKEN_USER, TokenUser,
};
use windows_sys::Win32::Storage::FileSystem::WRITE_DAC;
use windows_sys::Win32::System::Threading::{GetCurrentProcess, OpenProcessToken};

use super::win32::{self, check, own, wide, wide_path};

/// A security descriptor that the system has allocated for us.
pub(super) struct Descriptor(*mut c_void);

impl Descriptor {
    /// Lets in only this process's user, the system and the administrators, whatever the folder passes on. A
    /// share's server may know the user by another identifier, so S-1-3-4 lets in the file's owner too.
    pub fn private() -> io::Result<Self> {
        let text = wide(format!("D:P(A;;FA;;;{})(A;;FA;;;S-1-3-4)(A;;FA;;;SY)(A;;FA;;;BA)", user_sid()?));
        let mut descriptor = ptr::null_mut();
        // SAFETY: the text ends in a NUL, and the call writes only the one pointer.
        check(unsafe {
            ConvertStringSecurityDescriptorToSecurityDescriptorW(
                text.as_ptr(),
                SDDL_REVISION_1,
                &raw mut descriptor,
                ptr::null_mut(),
            )
        })?;
        Ok(Self(descriptor))
    }

    /// The list of the file at `path`.
    pub fn at(path: &Path) -> io::Result<Self> {
        let path = wide_path(path)?;
        let mut descriptor = ptr::null_mut();
        // SAFETY: the path ends in a NUL, and the call writes only the one pointer that is given.
        let code = unsafe {
            GetNamedSecurityInfoW(
                path.as_ptr(),
                SE_FILE_OBJECT,
                DACL_SECURITY_INFORMATION,
                ptr::null_mut(),
                ptr::null_mut(),
                ptr::null_mut(),
                ptr::null_mut(),
                &raw mut descriptor,
            )
        };
        if code == ERROR_SUCCESS { Ok(Self(descriptor)) } else { Err(win32::error(code)) }
    }

    pub fn apply_to(&self, file: &File) -> io::Result<()> {
        let file = win32::reopen(file, WRITE_DAC, 0)?;
        // SAFETY: the descriptor is valid until it is dropped.
        check(unsafe { SetKernelObjectSecurity(file.as_raw_handle(), DACL_SECURITY_INFORMATION, self.0) })
    }

    /// The attributes for a new file. They point into the descriptor.
    pub fn attributes(&self) -> SECURITY_ATTRIBUTES {
        SECURITY_ATTRIBUTES {
            nLength: size_of::<SECURITY_ATTRIBUTES>() as u32,
            lpSecurityDescriptor: self.0,
            bInheritHandle: 0,
        }
    }
}

impl Drop for Descriptor {
    fn drop(&mut self) {
        // SAFETY: the system has allocated it for us, to be freed in this way.
        unsafe { LocalFree(self.0) };
    }
}

/// The identifier of this process's user, such as `S-1-5-21-…`.
fn user_sid() -> io::Result<String> {
    let mut token = ptr::null_mut();
    // SAFETY: the call writes one handle, which is then ours.
    let token = unsafe {
        check(OpenProcessToken(GetCurrentProcess(), TOKEN_QUERY, &raw mut token))?;
        own(token)?
    };
    // The structure is followed by the identifier that it points to, which has at most 68 bytes.
    let mut reply = [TOKEN_USER::default(); 8];
    let size = size_of_val(&reply) as u32;
    let mut text = ptr::null_mut();
    // SAFETY: the reply has the stated size, and outlives the pointer into it. The text ends in a NUL, and is ours to
    // free.
    unsafe {
        check(GetTokenInformation(token.as_raw_handle(), TokenUser, reply.as_mut_ptr().cast(), size, &mut 0))?;
        check(ConvertSidToStringSidW(reply[0].User.Sid, &raw mut text))?;
        let length = (0..).take_while(|&at| *text.add(at) != 0).count();
        let sid = String::from_utf16_lossy(slice::from_raw_parts(text, length));
        LocalFree(text.cast());
        Ok(sid)
    }
}
