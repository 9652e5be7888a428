//! `rmm image extract` and `rmm image export`. Neither ever overwrites a file.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;

use anyhow::{Context, bail, ensure};
use indicatif::ProgressBar;
use jiff::ZonedDateTime;
use rmm_jobs::file_kind;
use rmm_media::{NewFile, Placed, Salvager, Storage, UNREADABLE, chunks, lock_folder};
use rmm_volume::{Names, Naming, transfer};

use super::source::Contents;
use super::{Source, Target};
use crate::cli::Taking;
use crate::output::{self, Verdict};

const BUFFER: u64 = 1 << 20;

pub fn extract(image: Target<'_>, parent: &Path, taking: &Taking) -> anyhow::Result<Verdict> {
    let listed = Source::open(image)?;
    let (source, mut verdict) = Source::open_in_full(image)?;
    let catalog = source.catalog();
    let files = source.catalog().files();
    let chosen = taking
        .choice()
        .among(files.iter().map(|file| (file.name.as_str(), &file.times)))
        .map_err(anyhow::Error::msg)?;
    let times: Vec<_> = files.iter().map(|file| file.times).collect();
    let names = Names::new(parent, taking.naming(), &catalog.name, &times, ZonedDateTime::now().datetime());
    let folder = &names.folder;
    let _lock = lock_folder(folder).with_context(|| format!("cannot use the folder {}", folder.display()))?;

    let bar = output::progress_bar(chosen.iter().map(|&index| files[index].size()).sum());
    for (file, number) in chosen.into_iter().map(|index| (&files[index], index + 1)) {
        let path = if taking.naming() == Naming::Kept {
            folder.join(file.name.as_str())
        } else {
            names.path(number, &file.times)
        };
        bar.set_message(file.name.to_string());
        // One unreadable file must not cost the others.
        match copy(&*source.medium, file, folder, &path, &bar) {
            // The files matter more than their list, so a closed stdout does not stop them.
            Ok(()) => _ = bar.suspend(|| output::print(path.display())),
            Err(error) => {
                bar.suspend(|| output::warn(format_args!("{} was not extracted: {error:#}", file.name)));
                verdict = Verdict::Bad;
            }
        }
    }
    conclude(image, &listed, folder, verdict)
}

/// A file that an earlier run has copied is compared, and left as it is.
fn copy(
    medium: &dyn Storage,
    file: &rmm_volume::File,
    folder: &Path,
    path: &Path,
    bar: &ProgressBar,
) -> anyhow::Result<()> {
    let failed = || format!("cannot make {}", path.display());
    let incomplete = path.with_added_extension("incomplete");
    if fs::symlink_metadata(path).is_ok() {
        let read = |buffer: &mut [u8], offset| {
            medium.read_at(buffer, file.bytes.start + offset).map(|()| bar.inc(buffer.len() as u64))
        };
        let is_same = NewFile::holds(path, file.size(), read)
            .with_context(|| format!("cannot compare it with {}", path.display()))?;
        return if is_same { Ok(()) } else { Err(taken(path)) };
    }
    let mut out = NewFile::in_folder(folder).with_context(failed)?;
    let mut salvager = Salvager::new(medium);
    let mut buffer = Vec::new();
    let mut missing = 0;
    let mut first = None;
    for part in chunks(file.bytes.clone(), BUFFER) {
        buffer.resize((part.end - part.start) as usize, 0);
        for hole in salvager.read(&mut buffer, part.start).context("the medium no longer answers")? {
            missing = missing + hole.end - hole.start;
            first = first.or(Some(hole.start - file.bytes.start));
        }
        out.contents.append(&buffer).with_context(failed)?;
        bar.inc(buffer.len() as u64);
    }
    let to = if first.is_some() { &incomplete } else { path };
    let placed = out.place(to).with_context(failed)?;
    match first {
        Some(first) if placed != Placed::Taken => {
            bail!("{missing} of its bytes cannot be read, from byte {first} on; all others are in {}", to.display())
        }
        Some(_) => Err(taken(to).context(format!("{missing} of its bytes cannot be read"))),
        None if placed == Placed::Taken => Err(taken(to)),
        // That of an earlier run has nothing which this lacks.
        None if fs::metadata(&incomplete).is_ok_and(|it| it.len() == file.size())
            && is_superseded(&incomplete, path)? =>
        {
            Ok(fs::remove_file(incomplete)?)
        }
        None => Ok(()),
    }
}

/// Whether the `incomplete` copy differs from the `whole` one only where it has filler.
fn is_superseded(incomplete: &Path, whole: &Path) -> io::Result<bool> {
    let (old, new, mut bytes) = (File::open(incomplete)?, File::open(whole)?, Vec::new());
    NewFile::holds(whole, new.metadata()?.len(), |buffer, offset| {
        bytes.resize(buffer.len(), 0);
        old.read_exact_at(buffer, offset).and_then(|()| new.read_exact_at(&mut bytes, offset))?;
        let holes = buffer.chunks_mut(512).zip(bytes.chunks(512)).filter(|(sector, _)| sector.starts_with(UNREADABLE));
        for (sector, real) in holes {
            sector.copy_from_slice(real);
        }
        Ok(())
    })
}

fn taken(path: &Path) -> anyhow::Error {
    anyhow::anyhow!("{} exists already, with other contents; move it away, or choose another place", path.display())
}

pub fn export(image: Target<'_>, path: &Path, is_tape: bool) -> anyhow::Result<Verdict> {
    let listed = Source::open(image)?;
    let (source, verdict) = Source::open_in_full(image)?;
    ensure!(
        fs::symlink_metadata(path).is_err(),
        "{} exists already; move it away, or choose another place",
        path.display()
    );
    let is_directory = file_kind::is_directory_file(path) && !is_tape;
    ensure!(
        is_directory || is_tape || file_kind::is_transfer_file(path),
        "{} must end in .tf10 or .df10",
        path.display()
    );
    let absolute = std::path::absolute(path)?;
    let storage = &*source.medium;
    let write = || {
        let mut out = NewFile::in_folder(absolute.parent().unwrap_or(&absolute))?;
        let bar = output::progress_bar(source.catalog().files().iter().map(rmm_volume::File::size).sum());
        match &source.contents {
            Contents::Volume(volume) if is_directory => volume.write_directory_file(storage, &mut out),
            _ if is_directory => {
                Err(io::Error::other("a directory file is a copy of a volume's blocks, which a transfer file lacks"))
            }
            _ if is_tape => transfer::write_tape(source.catalog(), storage, &mut bar.wrap_write(&mut out)),
            _ => transfer::write(source.catalog(), storage, &mut bar.wrap_write(&mut out)),
        }?;
        out.place(path)
    };
    let failed = || {
        format!(
            "cannot copy {} to {}; if it has bad sectors, `rmm image extract` steps over them",
            image.display(),
            path.display()
        )
    };
    if write().with_context(failed)? == Placed::Taken {
        return Err(taken(path));
    }
    output::print(path.display())?;
    conclude(image, &listed, path, verdict)
}

/// People erase a cartridge once this has succeeded, so the copies must be on disk. And reading
/// takes no lock, so a server may have erased the volume since it was `listed`.
fn conclude(image: Target<'_>, listed: &Source, written: &Path, verdict: Verdict) -> anyhow::Result<Verdict> {
    rustix::fs::syncfs(File::open(written)?).with_context(|| format!("cannot sync {}", written.display()))?;
    ensure!(
        Source::open(image)?.catalog().files().starts_with(listed.catalog().files()),
        "the directory of {} changed meanwhile; do not trust the copies",
        image.display()
    );
    if verdict == Verdict::Bad {
        output::note("error: some data may be missing from the copy, or from the directory; see the warnings above");
    }
    Ok(verdict)
}
