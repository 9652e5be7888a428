//! The names that added files get.

use rmm_volume::{Catalog, Name};

use super::{Error, Incoming, Remark};

/// What becomes of a name that 10.5.3.4 does not allow, or that two of the new files share. Unless it is to
/// replace that, a file is refused if the volume has one of just its name already.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Naming {
    /// The file is refused.
    Exact,
    /// Each forbidden byte becomes `_`, and names that are alike after that get a suffix such as `~2`.
    Safe,
    /// As `Exact`, but a file of that name gives up its entry.
    Replacing,
}

/// `wanted` as a name, if the standard allows it.
pub fn exact_name(wanted: &[u8]) -> Result<Name, Error> {
    let wanted = String::from_utf8_lossy(wanted);
    wanted.parse().map_err(|cause| Error::BadName { wanted: wanted.into_owned(), cause })
}

/// A name for each of `files` on the volume of `catalog`, and a remark for each that is not the file's own.
pub(super) fn names_for(
    files: &[Incoming<'_>],
    catalog: &Catalog,
    naming: Naming,
) -> Result<(Vec<Name>, Vec<Remark>), Error> {
    let mut remarks = Vec::new();
    if naming != Naming::Safe {
        let names = files.iter().map(|file| exact_name(&file.name)).collect::<Result<_, _>>()?;
        return Ok((names, remarks));
    }
    // The volume's own files come first, so that they keep their names.
    let mut wanted: Vec<_> = catalog.files().iter().map(|file| file.name.as_str().as_bytes()).collect();
    wanted.extend(files.iter().map(|file| &file.name[..]));
    let names = Name::safe_for(&wanted).split_off(catalog.files().len());
    for (file, name) in files.iter().zip(&names) {
        if file.name == name.as_str().as_bytes() {
            continue;
        }
        let wanted = String::from_utf8_lossy(&file.name).into_owned();
        let why = match wanted.parse::<Name>() {
            Ok(name) if catalog.find(&wanted).is_some() => {
                return Err(Error::Refused { name, cause: rmm_volume::Error::Exists(wanted) });
            }
            parsed => parsed.err(),
        };
        remarks.push(Remark::Renamed { wanted, name: name.clone(), why });
    }
    Ok((names, remarks))
}
