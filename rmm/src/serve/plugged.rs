//! The USB disks that are plugged in, and what each holds.

use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use rmm_cartridge::usb::{Holds, Look, Offer};
use rmm_media::Candidate;
use rmm_web::BayDisk;

/// Before a disk is looked at again: one that could not be opened, or one that something else has written to.
const REST: Duration = Duration::from_secs(2);

/// One disk, for one plug.
pub struct Plugged {
    pub disk: Candidate,
    /// It is not taken again unasked.
    pub is_ejected: bool,
    look: Option<Look>,
    /// A disk that hangs must not hold up the one that is served, so each look has a thread of its own.
    looking: Option<Arc<OnceLock<Look>>>,
    is_outdated: bool,
    /// The disk's write stamp, and since when nothing has happened.
    quiet: (Option<u128>, Instant),
}

impl Plugged {
    pub fn new(disk: Candidate) -> Self {
        let quiet = (disk.write_stamp(), Instant::now());
        Self { disk, is_ejected: false, look: None, looking: None, is_outdated: false, quiet }
    }

    /// For a disk that is not served. Never waits.
    pub fn watch(&mut self, state: Option<&Path>) {
        if let Some(look) = self.looking.as_ref().and_then(|it| it.get()).cloned() {
            self.is_outdated |= look.holds == Holds::CannotOpen;
            self.look = Some(look);
            self.looking = None;
            self.quiet.1 = Instant::now();
        }
        let stamp = self.disk.write_stamp();
        if stamp != self.quiet.0 {
            self.quiet = (stamp, Instant::now());
            self.is_outdated = true;
        }
        let is_due = self.look.is_none() || (self.is_outdated && self.quiet.1.elapsed() >= REST);
        if is_due && self.looking.is_none() {
            let result = Arc::<OnceLock<_>>::default();
            let path = self.disk.path.clone();
            let state = state.map(PathBuf::from);
            let found = result.clone();
            let look = move || drop(found.set(Look::at(&path, state.as_deref())));
            self.looking = std::thread::Builder::new().name("look".into()).spawn(look).ok().map(|_| result);
            self.is_outdated = self.looking.is_none();
        }
    }

    /// What it held says nothing once it has been served.
    pub fn forget_look(&mut self) {
        self.look = None;
        self.looking = None;
    }

    /// The same at every plug, and for another disk that cannot be told from it.
    pub fn lasting_name(&self) -> String {
        let Candidate { usb, identity, size, .. } = &self.disk;
        let usb = usb.as_ref().map(ToString::to_string).unwrap_or_default();
        format!("{usb} {} {size}", identity.serial.as_deref().unwrap_or_default())
    }

    pub fn offer(&self, favourite: &str) -> Offer<'_> {
        let look = self.look.as_ref().filter(|it| !self.is_outdated || it.holds == Holds::CannotOpen);
        Offer {
            path: &self.disk.path,
            look,
            is_favourite: self.lasting_name() == favourite,
            is_ejected: self.is_ejected,
        }
    }

    pub fn shown(&self, served: bool) -> BayDisk {
        let Candidate { path, identity, size, .. } = &self.disk;
        let contents = match &self.look {
            Some(Look { holds: Holds::Closed, .. }) => "closed until a sanitize has passed",
            Some(look) => &look.contents,
            None => "",
        };
        BayDisk {
            id: self.disk.plug(),
            path: path.display().to_string(),
            model: [&identity.vendor, &identity.model].into_iter().flatten().cloned().collect::<Vec<_>>().join(" "),
            serial: identity.serial.clone(),
            size: *size,
            contents: contents.into(),
            served,
            ejected: self.is_ejected,
        }
    }
}
