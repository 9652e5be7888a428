//! The arguments of `rmm image` and `rmm inspect`.

use std::path::PathBuf;

use clap::{Args, Subcommand};
use rmm_media::BlockSize;
use rmm_volume::{Choice, Dates, Name, Naming, Numbers, VolumeName};

use crate::config::Year;

#[derive(Subcommand)]
pub enum ImageCommand {
    /// Make a new image with a STANAG 4575 volume, or format a block device
    Create(Create),
    /// Put files on a volume, each under its own file name
    Add {
        /// An image file or a block device
        image: PathBuf,
        /// Recordings, or .tf10 transfer files to unpack
        #[arg(required = true, value_name = "FILE")]
        files: Vec<PathBuf>,
        /// Change a name that the standard forbids, as `create` does, in place of refusing the file
        #[arg(long)]
        safe_names: bool,
        #[command(flatten)]
        year: GivenYear,
    },
    /// Mark files as deleted
    Remove {
        /// An image file or a block device
        image: PathBuf,
        /// The files, as `list` shows them
        #[arg(required = true, value_name = "NAME")]
        names: Vec<Name>,
    },
    /// Give a file another name
    Rename {
        /// An image file or a block device
        image: PathBuf,
        /// The file, as `list` shows it
        name: Name,
        /// Up to 56 ASCII characters
        new_name: Name,
    },
    /// List the files of a volume, a .tf10 transfer file or a .df10 directory file
    List {
        /// An image, a block device, a .tf10 transfer file, or a module as iscsi://HOST
        image: PathBuf,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Copy the files of a volume or a .tf10 transfer file into a folder
    Extract {
        /// An image, a block device, a .tf10 transfer file, or a module as iscsi://HOST
        image: PathBuf,
        /// Where the copies go. Run it again with the same folder to get what is missing
        folder: PathBuf,
        #[command(flatten)]
        taking: FileSelection,
    },
    /// Write a volume as a transfer file (.tf10), or its directory as a directory file (.df10)
    Export {
        /// An image, a block device, a .tf10 transfer file, or a module as iscsi://HOST
        image: PathBuf,
        /// The file to make; its extension chooses the format
        file: PathBuf,
        /// Write the transfer file in the form for tape, in blocks of 32 KiB
        #[arg(long)]
        tape: bool,
    },
    /// Name every fault in a directory; exit 1 if there is one
    Check {
        /// An image, a block device, a .tf10 transfer file, or a module as iscsi://HOST
        image: PathBuf,
        /// Mend the directory first
        #[arg(long)]
        repair: bool,
        /// Also judge each field of the directory by tables 10-6 and 10-7
        #[arg(long)]
        strict: bool,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Find recordings by their packets, with or without a directory; only reads
    Recover(Recover),
}

#[derive(Args)]
pub struct Create {
    /// The image file to make, or a block device
    pub image: PathBuf,
    /// The image's size, such as 8GiB or 500MB. A block device has its own [default: room for the files, and some more]
    #[arg(long, value_parser = parse_size)]
    pub size: Option<u64>,
    /// Bytes per block [default: 512, or a block device's sector size]
    #[arg(long, value_name = "N", value_parser = parse_block_size)]
    pub block_size: Option<BlockSize>,
    /// The volume's name, up to 32 characters
    #[arg(long, value_name = "VOLUME")]
    pub name: Option<VolumeName>,
    /// Overwrite an existing image, or format a block device
    #[arg(long)]
    pub force: bool,
    #[command(flatten)]
    pub year: GivenYear,
    /// Recordings, folders of them, or .tf10 transfer files to unpack
    #[arg(value_name = "FILE")]
    pub files: Vec<PathBuf>,
}

#[derive(Args)]
pub struct Recover {
    /// An image, a block device, or a module as iscsi://HOST
    pub media: PathBuf,
    /// Where the recordings go
    #[arg(required_unless_present = "dry_run")]
    pub folder: Option<PathBuf>,
    /// Only list what is found
    #[arg(long)]
    pub dry_run: bool,
    #[command(flatten)]
    pub year: GivenYear,
    /// Print JSON
    #[arg(long)]
    pub json: bool,
}

#[derive(Args)]
pub struct GivenYear {
    /// The year in which recordings began whose time packets have none [default: the setup record's, or a guess]
    #[arg(long, value_parser = parse_year)]
    pub year: Option<i16>,
}

/// Which files a copy takes, and what it calls them.
#[derive(Args)]
pub struct FileSelection {
    /// Take the files of this name, which may have * and ?; may be repeated
    #[arg(long, value_name = "NAME")]
    name: Vec<String>,
    /// Take the files of these numbers, such as 2,5-7
    #[arg(long, value_name = "LIST", value_delimiter = ',')]
    number: Vec<Numbers>,
    /// Take the files created on these days, such as 2024-05-14 or 2024-05-14..2024-05-16
    #[arg(long, value_name = "DAYS", value_delimiter = ',')]
    date: Vec<Dates>,
    /// Use the directory's own names in place of those of section 10.11.4
    #[arg(long)]
    keep_names: bool,
    /// Name the folder as a ground recorder does, ch10dir_DDMMYYYY_nnn (section 10.11.4.2)
    #[arg(long, conflicts_with = "keep_names")]
    ground_names: bool,
}

impl FileSelection {
    pub fn choice(&self) -> Choice {
        Choice { names: self.name.clone(), numbers: self.number.clone(), dates: self.date.clone() }
    }

    pub fn naming(&self) -> Naming {
        match (self.keep_names, self.ground_names) {
            (true, _) => Naming::Kept,
            (_, true) => Naming::Ground,
            _ => Naming::OnBoard,
        }
    }
}

fn parse_year(text: &str) -> Result<i16, &'static str> {
    Year::try_from(text.trim().parse().unwrap_or(0)).map(|year| year.0)
}

fn parse_size(text: &str) -> Result<u64, &'static str> {
    text.parse().map(|rmm_faults::Bytes(size)| size)
}

fn parse_block_size(text: &str) -> Result<BlockSize, String> {
    BlockSize::new(parse_size(text)?).map_err(|error| error.to_string())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_have_their_usual_spellings() {
        let sizes = ["4096", "8GiB", "8 gib", "8G", "1.5MB", "16TB"].map(|text| parse_size(text).unwrap());
        assert_eq!(sizes, [4096, 8 << 30, 8 << 30, 8 << 30, 1_500_000, 16_000_000_000_000]);
        assert!(["", "big", "-1", "1,5G"].iter().all(|text| parse_size(text).is_err()));
    }
}
