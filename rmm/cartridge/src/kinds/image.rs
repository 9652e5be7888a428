//! An image file or a block device as a module's media.

use std::path::Path;

use rmm_media::OpenError;

use crate::{AttachedMedia, MediaRequest, OpenedMedium, Purpose};

pub(super) fn open(path: &Path, request: &MediaRequest) -> anyhow::Result<AttachedMedia> {
    let opened = OpenedMedium::open(path, request.access(), request.state.as_deref())?;
    // A check opens the medium read-only, and perhaps as another user, so the user's access is tested here.
    if let Purpose::Check(user) = &request.purpose {
        let path = &opened.path;
        user.check_readable(path).map_err(|cause| OpenError::Io { path: path.clone(), cause })?;
        if !request.read_only {
            user.check_writable(path).map_err(|cause| OpenError::NotWritable { path: path.clone(), cause })?;
        }
    }
    // A disk that is only read loses nothing with a temporary state folder.
    if request.read_only && opened.state.is_none() {
        return AttachedMedia::of_backing(opened.medium, opened.path.display().to_string(), request);
    }
    AttachedMedia::of_medium(&opened, request)
}
