//! Tells a test bench what hosts do with the media, at moments when it can still change what they see next.

use std::ops::Range;

use crate::Media;

/// Something that has happened to the media.
#[doc(hidden)]
#[derive(Clone, Debug)]
pub enum MediaEvent {
    /// A SCSI READ is about to end with GOOD, or a piece of a download has been sent. The last piece of an FTP download
    /// is reported only if the 226 follows, and before it.
    Delivered {
        /// The service's name in the journal.
        service: &'static str,
        /// The bytes, as offsets on the medium that hosts see.
        bytes: Range<u64>,
    },
    /// An erase or a sanitize has been asked for. The reply has not been sent, and nothing has been erased yet. A
    /// sanitize that resumes is reported as a new request.
    ClearRequested { kind: ClearKind, is_accepted: bool },
    /// An accepted erase or sanitize has ended, and `.STATUS` does not show that yet.
    ClearEnded { kind: ClearKind, has_succeeded: bool },
}

/// A way to remove the files from the media. A format counts as an erase.
#[doc(hidden)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ClearKind {
    Erase,
    Sanitize,
}

pub(super) type Watcher = Box<dyn Fn(MediaEvent) + Send + Sync>;

impl Media {
    /// Has `watcher` called for every later event. Only the first watcher that is set is kept.
    ///
    /// It is called on any thread, with none of the module's locks held. It may remove and insert the media, change the
    /// faults or reset the module, but must not wait for a job or a host.
    #[doc(hidden)]
    pub fn set_watcher(&self, watcher: Box<dyn Fn(MediaEvent) + Send + Sync>) {
        _ = self.watcher.set(watcher);
    }

    #[doc(hidden)]
    pub fn has_watcher(&self) -> bool {
        self.watcher.get().is_some()
    }

    pub(super) fn notify(&self, event: MediaEvent) {
        if let Some(watcher) = self.watcher.get() {
            watcher(event);
        }
    }
}
