//! The paths of the dialect `ftp-volume-folder`, in which the root has one folder, and that folder has the files.

use rmm_volume::Volume;

/// What a path names.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Place<'a> {
    Root,
    Folder,
    /// A name or a pattern in the folder.
    File(&'a str),
}

/// The volume's name, with `_` for each character that a client might misread in a path.
pub(crate) fn name(volume: Option<&Volume>) -> String {
    let name = volume.map(|it| it.catalog.name.to_string()).unwrap_or_default();
    let name = name.trim_start_matches('-').replace(|c: char| !c.is_ascii_alphanumeric() && c != '-', "_");
    if name.is_empty() { "volume".into() } else { name }
}

/// What `path` names for a host that is in the folder or else in the root. `None` if there is no such place.
pub(crate) fn resolve<'a>(path: &'a str, folder: &str, is_in_folder: bool) -> Option<Place<'a>> {
    let path = path.trim_matches(' ');
    let mut place = if is_in_folder && !path.starts_with('/') { Place::Folder } else { Place::Root };
    for part in path.split('/').filter(|part| !["", "."].contains(part)) {
        place = match place {
            Place::Root | Place::Folder if part == ".." => Place::Root,
            Place::Root if part == folder => Place::Folder,
            Place::Folder => Place::File(part),
            Place::Root | Place::File(_) => return None,
        };
    }
    Some(place)
}
