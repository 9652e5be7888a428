//! The names that added files get.

use rmm_volume::{Catalog, Name};

use super::{Error, Incoming, Remark};

/// How to handle a name that 10.5.3.4 does not allow, or that two of the new files share. Except with `Replacing`, a
/// file is refused if the volume already has a file of exactly its name.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Naming {
    /// The file is refused.
    Exact,
    /// Each forbidden byte becomes `_`, and names that are alike after that get a suffix such as `~2`.
    Safe,
    /// Like `Exact`, but an existing file of the same name is replaced.
    Replacing,
}

/// Parses `wanted` as a file name. Fails if the standard does not allow the name.
pub fn exact_name(wanted: &[u8]) -> Result<Name, Error> {
    let wanted = String::from_utf8_lossy(wanted);
    wanted.parse().map_err(|cause| Error::BadName { wanted: wanted.into_owned(), cause })
}

/// Chooses a name for each of `files` on the volume of `catalog`. Also returns a remark for each file that was renamed.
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
