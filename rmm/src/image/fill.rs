//! Putting files on a volume, for `rmm image add` and `rmm image create`.

use std::fs::{self, File};
use std::io::{self, Read};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::rc::Rc;

use anyhow::{Context, ensure};
use rmm_jobs::file_kind;
use rmm_media::{Access, BlockSize, Reader, Storage};
use rmm_packet::Survey;
use rmm_volume::{ConfigurationFile, Editor, Name, Times};

use super::{Source, Target};
use crate::output::{self, Verdict};
use crate::times::entry_times;

/// A file on its way to the volume. Files are opened one at a time, since there may be very many.
pub struct Incoming {
    /// It may break the rules of 10.5.3.4.
    pub name: Vec<u8>,
    pub size: u64,
    times: Times,
    origin: Origin,
}

enum Origin {
    File(PathBuf),
    Transfer(Rc<Source>, std::ops::Range<u64>),
}

impl Origin {
    fn open(&self) -> io::Result<Box<dyn Read + '_>> {
        Ok(match self {
            Self::File(path) => Box::new(File::open(path)?),
            Self::Transfer(source, bytes) => Box::new(Reader::new(&*source.medium, bytes.clone())),
        })
    }
}

pub fn gather(paths: &[PathBuf], year: Option<i16>) -> anyhow::Result<Vec<Incoming>> {
    let mut incoming = Vec::new();
    for path in paths {
        if !file_kind::is_transfer_file(path) && !file_kind::is_tape_file(path) {
            incoming.push(examine(path, year).with_context(|| format!("cannot add {}", path.display()))?);
            continue;
        }
        let source = Rc::new(Source::open(Target { path, state: None })?);
        ensure!(
            source.warn_of_faults() == Verdict::Good,
            "{} is damaged; `rmm image extract` gets its intact files",
            path.display()
        );
        incoming.extend(source.catalog().files().iter().map(|file| Incoming {
            name: file.name.as_str().into(),
            size: file.size(),
            times: file.times,
            origin: Origin::Transfer(source.clone(), file.bytes.clone()),
        }));
    }
    Ok(incoming)
}

fn examine(path: &Path, year: Option<i16>) -> anyhow::Result<Incoming> {
    let metadata = fs::metadata(path)?;
    ensure!(metadata.is_file(), "it is not a regular file");
    let own = path.file_name().unwrap_or_default();
    let name = rmm_ground::printable(&own.to_string_lossy());
    let survey = Survey::of(File::open(path)?, metadata.len())?;
    let is_configuration = ConfigurationFile::named(&name).is_some();
    if let Some(flaw) = survey.flaw().filter(|_| !(is_configuration && survey.is_only_setup())) {
        output::warn(format_args!("{name} is not a whole Chapter 10 recording, and is stored unchanged: {flaw}"));
    }
    let (times, guess) = entry_times(&survey, &name, &metadata, year)?;
    guess.into_iter().for_each(output::warn);
    Ok(Incoming { name: own.as_bytes().into(), size: metadata.len(), times, origin: Origin::File(path.to_owned()) })
}

/// Stores all of `incoming` under these `names`, or none.
pub fn store(
    storage: &dyn Storage,
    block_size: BlockSize,
    incoming: &[Incoming],
    names: &[Name],
) -> anyhow::Result<()> {
    if incoming.is_empty() {
        return Ok(());
    }
    let context = |name: &Name| format!("cannot add {name}, so nothing was added");
    let plan = |keeps_margins: bool| {
        let mut editor = Editor::open(storage, block_size)?;
        if keeps_margins {
            editor.keep_margins();
        }
        let places = incoming
            .iter()
            .zip(names)
            .map(|(file, name)| editor.add(name, file.size, file.times).with_context(|| context(name)));
        anyhow::Ok((places.collect::<Result<Vec<_>, _>>()?, editor))
    };
    let (places, editor) = plan(true).or_else(|_| plan(false))?;
    let bar = output::progress_bar(incoming.iter().map(|file| file.size).sum());
    for ((file, name), bytes) in incoming.iter().zip(names).zip(places) {
        bar.set_message(name.to_string());
        file.origin
            .open()
            .and_then(|source| editor.write(bytes, bar.wrap_read(source)))
            .with_context(|| context(name))?;
    }
    editor.commit().context("cannot write the directory; `rmm image check --repair` mends it")
}

pub fn refuse_recording(image: &Path) -> anyhow::Result<()> {
    ensure!(
        !file_kind::is_recording(image),
        "{} is a recording; the image's name comes before the files",
        image.display()
    );
    Ok(())
}

pub fn add(image: Target<'_>, files: &[PathBuf], year: Option<i16>) -> anyhow::Result<Verdict> {
    let opened = image.open(Access::ReadWrite)?;
    let incoming = gather(files, year)?;
    let volume = opened.volume()?;
    let own_name = |file: &Incoming| {
        let name = String::from_utf8_lossy(&file.name);
        name.parse().with_context(|| {
            format!("cannot add {name:?}: rename it first, since section 10.5.3.4 does not allow its name")
        })
    };
    let names = incoming.iter().map(own_name).collect::<Result<Vec<_>, _>>()?;
    store(&*volume, opened.block_size(), &incoming, &names).or_else(|error| {
        refuse_recording(image.path)?;
        let is_filled = rmm_sanitize::is_completion_volume(&*volume, opened.block_size());
        ensure!(!is_filled, "{error:#}; the completion file of a sanitize fills it, and `rmm image create --force` or .INITIALIZE drops that");
        Err(error)
    })?;
    output::print(format_args!("Added {} to {}.", output::counted(incoming.len(), "file"), image.display()))?;
    Ok(Verdict::Good)
}
