//! `rmm image create` and `rmm image add`.

use std::fs::{self, File, Permissions};
use std::io::{self, Read};
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::rc::Rc;

use anyhow::{Context, bail, ensure};
use clap::CommandFactory;
use jiff::Timestamp;
use jiff::tz::Offset;
use rmm_media::{Access, BlockSize, Medium, Reader, Storage};
use rmm_packet::Survey;
use rmm_volume::{ConfigurationFile, Editor, Name, TimeType, Times};

use super::{Source, Target};
use crate::cli::{Cli, Create};
use crate::media::image::{self as medium, Opened};
use crate::output::{self, Verdict};

/// A file on its way to the volume. Files are opened one at a time, since there may be very many.
struct Incoming {
    name: Name,
    size: u64,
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

fn gather(paths: &[PathBuf]) -> anyhow::Result<Vec<Incoming>> {
    let mut incoming = Vec::new();
    for path in paths {
        if !medium::is_transfer_file(path) {
            incoming.push(examine(path).with_context(|| format!("cannot add {}", path.display()))?);
            continue;
        }
        let source = Rc::new(Source::open(Target { path, state: None })?);
        ensure!(
            source.warn_of_faults() == Verdict::Good,
            "{} is damaged; `rmm image extract` gets its intact files",
            path.display()
        );
        incoming.extend(source.catalog().files().iter().map(|file| Incoming {
            name: file.name.clone(),
            size: file.size(),
            times: file.times,
            origin: Origin::Transfer(source.clone(), file.bytes.clone()),
        }));
    }
    Ok(incoming)
}

fn examine(path: &Path) -> anyhow::Result<Incoming> {
    let metadata = fs::metadata(path)?;
    ensure!(metadata.is_file(), "it is not a regular file");
    let name = path.file_name().unwrap_or_default().to_string_lossy();
    let name: Name = name.parse().context("rename it first, since section 10.5.3.4 does not allow its name")?;
    let survey = Survey::of(File::open(path)?, metadata.len())?;
    let is_configuration = ConfigurationFile::named(name.as_str()).is_some();
    if let Some(flaw) = survey.flaw().filter(|_| !(is_configuration && survey.is_only_setup())) {
        output::warn(format_args!("{name} is not a whole Chapter 10 recording, and is stored unchanged: {flaw}"));
    }
    let times = entry_times(&survey, name.as_str(), &metadata)?;
    Ok(Incoming { name, size: metadata.len(), times, origin: Origin::File(path.to_owned()) })
}

/// What the entry of the file `name` says: the times of its packets, or else when the file was last changed.
pub fn entry_times(survey: &Survey, name: &str, file: &fs::Metadata) -> anyhow::Result<Times> {
    let modified = Offset::UTC.to_datetime(Timestamp::try_from(file.modified()?)?);
    Ok(match survey.span(modified.date()).filter(|_| ConfigurationFile::named(name).is_none()) {
        Some((created, closed)) => Times::new(TimeType::TimePacket, created, closed),
        None => Times::new(TimeType::System, modified, modified.time()),
    })
}

/// Stores all of `incoming`, or none.
fn store(storage: &dyn Storage, block_size: BlockSize, incoming: &[Incoming]) -> anyhow::Result<()> {
    if incoming.is_empty() {
        return Ok(());
    }
    let context = |file: &Incoming| format!("cannot add {}, so nothing was added", file.name);
    let mut editor = Editor::open(storage, block_size)?;
    let places =
        incoming.iter().map(|file| editor.add(&file.name, file.size, file.times).with_context(|| context(file)));
    let places = places.collect::<Result<Vec<_>, _>>()?;
    let bar = output::progress_bar(incoming.iter().map(|file| file.size).sum());
    for (file, bytes) in incoming.iter().zip(places) {
        bar.set_message(file.name.to_string());
        file.origin
            .open()
            .and_then(|source| editor.write(bytes, bar.wrap_read(source)))
            .with_context(|| context(file))?;
    }
    editor.commit().context("cannot write the directory; `rmm image check --repair` mends it")
}

fn refuse_recording(image: &Path) -> anyhow::Result<()> {
    ensure!(
        !medium::is_recording(image),
        "{} is a recording; the image's name comes before the files",
        image.display()
    );
    Ok(())
}

pub fn add(image: Target<'_>, files: &[PathBuf]) -> anyhow::Result<Verdict> {
    let opened = image.open(Access::ReadWrite)?;
    let (incoming, volume) = (gather(files)?, opened.volume()?);
    store(&*volume, opened.block_size(), &incoming).or_else(|error| {
        refuse_recording(image.path)?;
        let is_filled = rmm_sanitize::is_completion_volume(&*volume, opened.block_size());
        ensure!(!is_filled, "{error:#}; the completion file of a sanitize fills it, and `rmm image create --force` or .INITIALIZE drops that");
        Err(error)
    })?;
    output::print(format_args!("Added {} to {}.", output::counted(incoming.len(), "file"), image.display()))?;
    Ok(Verdict::Good)
}

pub fn create(Target { path, state }: Target<'_>, arguments: &Create) -> anyhow::Result<Verdict> {
    let existing = fs::metadata(path).ok();
    let is_disk = existing.as_ref().is_some_and(|found| found.file_type().is_block_device());
    if !is_disk && arguments.size.is_none() {
        Cli::command()
            .error(clap::error::ErrorKind::MissingRequiredArgument, "an image needs --size, such as --size 8GiB")
            .exit();
    }
    if medium::is_transfer_file(path) {
        bail!("{} would be taken for a transfer file; `rmm image export` writes those", path.display());
    }
    if existing.is_some() && !arguments.force {
        refuse_recording(path)?;
        bail!("{} exists already; --force overwrites it, and all that it holds is lost", path.display());
    }
    // Held to the end, so that a medium in use is neither formatted nor replaced.
    let mut old = existing.map(|_| Medium::open(path, Access::ReadWrite)).transpose()?;
    let incoming = gather(&arguments.files)?;
    let fill = |medium: Medium| {
        let block_size = arguments.block_size.unwrap_or(medium.sector_size());
        ensure!(
            block_size >= medium.sector_size(),
            "--block-size is less than the sector size, {}",
            medium.sector_size()
        );
        let storage = Opened::new(path, medium, state)?.volume()?;
        rmm_volume::format(&*storage, block_size, arguments.name.unwrap_or_default())?;
        store(&*storage, block_size, &incoming)
    };
    match (old.take_if(|_| is_disk), arguments.size) {
        (Some(disk), None) => fill(disk),
        (Some(_), Some(_)) => bail!("a block device has its own size; leave out --size"),
        (None, size) => {
            let block_size = arguments.block_size.unwrap_or(BlockSize::MIN);
            new_image(path, block_size.blocks_in(size.unwrap_or(0)) * block_size.bytes(), old.is_some(), fill)
        }
    }
    .with_context(|| format!("cannot create {}", path.display()))?;
    output::print(format_args!("Created {} with {}.", path.display(), output::counted(incoming.len(), "file")))?;
    Ok(Verdict::Good)
}

/// The image gets its name only once it is whole, so a failure leaves an old one as it was.
fn new_image(
    path: &Path,
    size: u64,
    replace: bool,
    fill: impl FnOnce(Medium) -> anyhow::Result<()>,
) -> anyhow::Result<()> {
    let path = if replace { path.canonicalize() } else { std::path::absolute(path) }?;
    let folder = path.parent().unwrap_or(&path);
    let file = tempfile::Builder::new()
        .prefix(".rmm-image-")
        .permissions(Permissions::from_mode(0o666))
        .tempfile_in(folder)?;
    file.as_file().set_len(size).with_context(|| format!("the file system refuses a file of {size} bytes"))?;
    fill(Medium::from_file(file.reopen()?, Access::ReadWrite)?)?;
    if replace { file.persist(&path) } else { file.persist_noclobber(&path) }?;
    Ok(File::open(folder)?.sync_all()?)
}
