//! Finds the files in an FTP server's folders. The standard does not say how a module lays them out.

use rmm_jobs::copy_out::FaultEffect;
use rmm_volume::MAX_ENTRIES;

use crate::error::{Error, Result};
use crate::ftp::Ftp;
use crate::printable;
use crate::source::{Listing, RemoteFile};

const MAX_DEPTH: usize = 8;
const MAX_FOLDERS: usize = 1000;

/// What one folder holds.
#[derive(Default)]
pub(crate) struct Entries {
    pub files: Vec<RemoteFile>,
    pub folders: Vec<String>,
    /// The names of entries that are neither files nor folders, such as links.
    pub others: Vec<String>,
}

/// Adds the files of the current folder and of those below it to `listing`, each named by its path from here. Whatever
/// is left out becomes a fault that may hide data.
pub(crate) fn list_tree(ftp: &mut Ftp, listing: &mut Listing) -> Result<()> {
    let entries = ftp.list_folder()?;
    Walk { ftp, listing, folders_entered: 0 }.add(entries, "", 0)
}

struct Walk<'a> {
    ftp: &'a mut Ftp,
    listing: &'a mut Listing,
    folders_entered: usize,
}

impl Walk<'_> {
    /// Adds the `entries` of the current folder, whose path is `prefix`.
    fn add(&mut self, entries: Entries, prefix: &str, depth: usize) -> Result<()> {
        for file in entries.files {
            self.listing.files.push(RemoteFile { name: format!("{prefix}{}", file.name), ..file });
        }
        for name in entries.others {
            self.leave_out(&format!("{prefix}{name}"), "it is neither a file nor a folder");
        }
        for name in entries.folders {
            self.enter(&name, &format!("{prefix}{name}"), depth + 1)?;
        }
        if self.listing.files.len() + self.listing.faults.len() > MAX_ENTRIES + 1 {
            return Err(Error::Refused("the FTP server's folders have too many entries".into()));
        }
        Ok(())
    }

    fn enter(&mut self, name: &str, path: &str, depth: usize) -> Result<()> {
        if depth > MAX_DEPTH || self.folders_entered == MAX_FOLDERS {
            let cause = format!(
                "a download enters at most {MAX_FOLDERS} folders, {MAX_DEPTH} deep; add its path to the address, as \
                 ftp://HOST/FOLDER"
            );
            self.leave_out(path, &cause);
            return Ok(());
        }
        self.folders_entered += 1;
        match self.ftp.change_folder(&format!("CWD {name}")) {
            Err(Error::Refused(cause)) => {
                self.leave_out(path, &cause);
                return Ok(());
            }
            entered => entered?,
        }
        let entries = self.ftp.list_folder()?;
        self.add(entries, &format!("{path}/"), depth)?;
        self.ftp.change_folder("CDUP")
    }

    fn leave_out(&mut self, path: &str, cause: &str) {
        self.listing.add_fault(format!("\"{}\" is left out, since {cause}", printable(path)), FaultEffect::MayHideData);
    }
}

/// The name in a line of LIST, if the line shows a folder in the form of `ls -l` or of MS-DOS.
pub(crate) fn folder_in(line: &str) -> Option<&str> {
    let fields: Vec<_> = line.split_whitespace().take(9).collect();
    let fields_before_name = if fields.get(2) == Some(&"<DIR>") {
        3
    } else if line.starts_with('d') && fields.first()?.len() >= 10 && fields.len() >= 8 {
        // Some servers give no group, so that the month comes one field earlier.
        if fields[4].parse::<u64>().is_ok() { 8 } else { 7 }
    } else {
        return None;
    };
    let mut rest = line.trim_start();
    for field in &fields[..fields_before_name] {
        rest = rest.strip_prefix(field)?.trim_start();
    }
    Some(rest.trim_end_matches('/'))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_folder_is_known_in_each_form_of_list() {
        assert_eq!(folder_in("drwxr-xr-x    2 0        0            4096 May 15 08:45 day  2"), Some("day  2"));
        assert_eq!(folder_in("drwxr-xr-x 2 ftp 4096 May 15  2024 day 2"), Some("day 2"));
        assert_eq!(folder_in("05-15-24  08:45AM       <DIR>          day 2"), Some("day 2"));
        assert_eq!(folder_in("-rw-r--r-- 1 ftp ftp 4096 May 15  2024 day 2"), None);
        assert_eq!(folder_in("05-15-24  08:45AM 100 <DIR>"), None);
        assert_eq!(folder_in("d"), None);
    }
}
