//! Whatever holds a directory, open for reading.

use std::sync::Arc;

use anyhow::{Context, anyhow, ensure};
use rmm_flight::Depth;
use rmm_ground::Address;
use rmm_jobs::file_kind;
use rmm_media::{Access, BlockSize, Medium, Storage};
use rmm_sanitize::{History, MediumIdentity};
use rmm_volume::{
    Catalog, Unlisted, Volume, find_block_size, in_partition, other_volumes, read_directory_file, transfer,
};

use super::{Target, repair};
use crate::output::{self, Verdict};

pub enum Contents {
    Volume(Volume),
    Transfer(Catalog),
    /// It has no files' data.
    Directory(Volume),
}

pub struct Source {
    pub medium: Arc<dyn Storage>,
    pub contents: Contents,
    /// Why the volume is not all that there is, or not what it was.
    cautions: Vec<String>,
}

/// What a look past the entries has shown.
#[derive(Default)]
pub struct Beyond {
    pub unlisted: Vec<Unlisted>,
    /// Whatever else is amiss that the directory does not show.
    pub others: Vec<String>,
}

impl Beyond {
    pub fn faults(&self) -> Vec<String> {
        self.unlisted.iter().map(ToString::to_string).chain(self.others.clone()).collect()
    }
}

impl Target<'_> {
    /// The disk of the module that the path names, if it names one.
    pub(super) fn remote(self) -> anyhow::Result<Option<Arc<dyn Storage>>> {
        let is_address = |name: &&str| (name.contains("://") || name.starts_with("sbp2:")) && !self.path.exists();
        let Some(name) = self.path.to_str().filter(is_address) else { return Ok(None) };
        let disk = rmm_ground::open_disk(&name.parse::<Address>().map_err(|cause| anyhow!("{cause}"))?)?;
        // Another maker's target may show one of our media raw.
        let history = History::of(&*disk, &MediumIdentity::default(), None)?;
        ensure!(history.unfinished.is_none(), "the module's media is closed, since its sanitize has not passed");
        Ok(Some(history.mapped(disk)))
    }
}

impl Source {
    pub fn open(target: Target<'_>) -> anyhow::Result<Self> {
        let path = target.path;
        let mut advice = String::new();
        let mut cautions = Vec::new();
        let (medium, contents): (Arc<dyn Storage>, _) = if let Some(disk) = target.remote()? {
            cautions.extend(other_volumes(&disk));
            let disk = in_partition(disk);
            let volume = Volume::read(&*disk, find_block_size(&*disk, BlockSize::MIN).unwrap_or(BlockSize::MIN));
            (disk, volume.map(|found| found.map(Contents::Volume)))
        } else if file_kind::is_directory_file(path) {
            let file = Medium::open(path, Access::Inspect)?;
            let volume = read_directory_file(&file);
            (Arc::new(file), volume.map(|found| found.map(Contents::Directory)))
        } else if file_kind::is_transfer_file(path) || file_kind::is_tape_file(path) {
            let file = Medium::open(path, Access::Inspect)?;
            let catalog = transfer::read(&file);
            (Arc::new(file), catalog.map(|found| found.map(Contents::Transfer)))
        } else {
            let opened = target.open(Access::Inspect)?;
            let storage = opened.volume()?;
            let volume = Volume::read(&*storage, opened.block_size());
            let saved = repair::saved_copy(&opened);
            advice = format!("; {}", saved.unwrap_or(repair::RECOVER));
            cautions.extend(other_volumes(&opened.whole()?).into_iter().chain(saved.map(Into::into)));
            (storage, volume.map(|found| found.map(Contents::Volume)))
        };
        let contents = contents
            .with_context(|| format!("cannot read the directory of {}; {}", path.display(), repair::RECOVER))?;
        let contents = contents.with_context(|| {
            if file_kind::is_recording(path) {
                advice += ". It begins like a recording, which `rmm inspect` reads";
            }
            format!("{} has no STANAG 4575 directory{advice}", path.display())
        })?;
        Ok(Self { medium, contents, cautions })
    }

    /// For a command that needs the files' data, with each flight as far as it goes. The verdict is bad unless the
    /// directory has all that is there.
    pub fn open_in_full(target: Target<'_>) -> anyhow::Result<(Self, Verdict)> {
        let mut source = Self::open(target)?;
        ensure!(
            !matches!(source.contents, Contents::Directory(_)),
            "{} is a directory file, which holds no recordings",
            target.display()
        );
        let verdict = source.warn_of_faults();
        let beyond = source.look(Depth::Full);
        for it in beyond.unlisted.iter() {
            output::warn(format_args!("{it}; {}", it.copied()));
        }
        beyond.others.iter().for_each(output::warn);
        if let Contents::Volume(volume) = &mut source.contents {
            volume.catalog.take_in(&beyond.unlisted);
        }
        Ok((source, Verdict::good_if(verdict == Verdict::Good && beyond.faults().is_empty())))
    }

    pub fn catalog(&self) -> &Catalog {
        match &self.contents {
            Contents::Volume(volume) | Contents::Directory(volume) => &volume.catalog,
            Contents::Transfer(catalog) => catalog,
        }
    }

    pub fn look(&self, depth: Depth) -> Beyond {
        let Contents::Volume(volume) = &self.contents else { return Beyond::default() };
        match volume.unlisted(&*self.medium, depth) {
            Ok(unlisted) => Beyond { unlisted, others: self.cautions.clone() },
            Err(error) => Beyond { unlisted: Vec::new(), others: [&self.cautions[..], &[error.to_string()]].concat() },
        }
    }

    /// Names each fault on stderr. The verdict is bad if the listing may lack data.
    pub fn warn_of_faults(&self) -> Verdict {
        let faults = &self.catalog().faults;
        faults.iter().for_each(output::warn);
        Verdict::good_if(!faults.iter().any(rmm_volume::Fault::may_hide_data))
    }
}
