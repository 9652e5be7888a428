//! `rmm image extract` and `rmm image export`. Neither ever overwrites a file.

use std::fs::{self, File, Permissions};
use std::io::{self, BufWriter, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, bail, ensure};
use jiff::ZonedDateTime;
use rmm_media::Reader;
use rmm_volume::{download_folder, download_name, transfer};

use super::{Contents, Source, Target};
use crate::media::image as medium;
use crate::output::{self, Verdict};

const BUFFER: usize = 1 << 20;

pub fn extract(image: Target<'_>, folder: &Path, keep_names: bool) -> anyhow::Result<Verdict> {
    let source = Source::open(image)?;
    let (mut verdict, catalog) = (source.warn_of_faults(), source.catalog());
    let folder = if keep_names { folder.to_owned() } else { folder.join(download_folder(&catalog.name)) };
    let now = ZonedDateTime::now().datetime();
    let paths: Vec<PathBuf> = (catalog.files().iter().zip(1..))
        .map(|(file, n)| {
            folder.join(if keep_names { file.name.to_string() } else { download_name(n, &file.times, now) })
        })
        .collect();
    paths.iter().try_for_each(|path| refuse_existing(path))?;
    fs::create_dir_all(&folder).with_context(|| format!("cannot make the folder {}", folder.display()))?;

    let bar = output::progress_bar(catalog.files().iter().map(rmm_volume::File::size).sum());
    for (file, path) in catalog.files().iter().zip(&paths) {
        bar.set_message(file.name.to_string());
        let mut contents = bar.wrap_read(Reader::new(&*source.medium, file.bytes.clone()));
        // One unreadable file must not cost the others.
        match write_new(path, |out| io::copy(&mut contents, out).map(drop)) {
            // The files matter more than their list, so a closed stdout does not stop them.
            Ok(()) => _ = bar.suspend(|| output::print(path.display())),
            Err(error) => {
                bar.suspend(|| output::warn(format_args!("{} was not extracted: {error:#}", file.name)));
                verdict = Verdict::Bad;
            }
        }
    }
    conclude(image, &source, &folder, verdict)
}

pub fn export(image: Target<'_>, path: &Path) -> anyhow::Result<Verdict> {
    let source = Source::open(image)?;
    let verdict = source.warn_of_faults();
    refuse_existing(path)?;
    match &source.contents {
        _ if medium::is_transfer_file(path) => {
            let bar = output::progress_bar(source.catalog().files().iter().map(rmm_volume::File::size).sum());
            write_new(path, |out| transfer::write(source.catalog(), &*source.medium, &mut bar.wrap_write(out)))?;
        }
        _ if !medium::is_directory_file(path) => {
            bail!("{} must end in .tf10 or .df10", path.display())
        }
        Contents::Volume(volume) => write_new(path, |out| volume.write_directory_file(&*source.medium, out))?,
        Contents::Transfer(_) => {
            bail!("a directory file is a copy of a volume's blocks, which a transfer file lacks")
        }
    }
    output::print(path.display())?;
    conclude(image, &source, path, verdict)
}

fn refuse_existing(path: &Path) -> anyhow::Result<()> {
    ensure!(
        fs::symlink_metadata(path).is_err(),
        "{} exists already; move it away, or choose another place",
        path.display()
    );
    Ok(())
}

/// The file gets its name only once it is whole.
fn write_new(path: &Path, write: impl FnOnce(&mut BufWriter<&File>) -> io::Result<()>) -> anyhow::Result<()> {
    let attempt = || {
        let absolute = std::path::absolute(path)?;
        let file = tempfile::Builder::new()
            .prefix(".rmm-part-")
            .permissions(Permissions::from_mode(0o666))
            .tempfile_in(absolute.parent().unwrap_or(&absolute))?;
        let mut out = BufWriter::with_capacity(BUFFER, file.as_file());
        write(&mut out)?;
        out.flush()?;
        drop(out);
        file.as_file().sync_data()?;
        file.persist_noclobber(path).map(drop).map_err(io::Error::from)
    };
    attempt().with_context(|| format!("cannot make {}", path.display()))
}

/// People erase a cartridge once this has succeeded, so the copies must be on disk. And reading
/// takes no lock, so a server may have erased the volume meanwhile.
fn conclude(image: Target<'_>, source: &Source, written: &Path, verdict: Verdict) -> anyhow::Result<Verdict> {
    rustix::fs::syncfs(File::open(written)?).with_context(|| format!("cannot sync {}", written.display()))?;
    ensure!(
        Source::open(image)?.catalog().files().starts_with(source.catalog().files()),
        "the directory of {} changed meanwhile; do not trust the copies",
        image.display()
    );
    if verdict == Verdict::Bad {
        output::note("error: some data may be missing from the copy; see the warnings above");
    }
    Ok(verdict)
}
