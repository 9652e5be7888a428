//! A module's files, over a connection that is opened again when it breaks.

use std::time::Duration;

use rmm_jobs::Progress;
use rmm_jobs::copy_out::{Failure, Listing, Original, Originals, Transfer, count_new_files};

use crate::Address;
use crate::error::{Error, Result};
use crate::source::{self, FileService, Wire};

const FIRST_PAUSE: Duration = Duration::from_millis(100);
const MAX_PAUSE: Duration = Duration::from_secs(5);

pub struct Link<'a> {
    /// The module, and from the first connection on, its service.
    pub address: Address,
    wire: Option<Wire>,
    service: Option<Box<dyn FileService>>,
    /// Whether the module has ever answered. One that was never there is not waited for.
    has_ever_answered: bool,
    /// The files as the module first listed them.
    listed: Option<Vec<Original>>,
    retries: u32,
    pub reconnections: u32,
    /// How many connections have been made.
    openings: u32,
    progress: &'a dyn Progress,
}

impl<'a> Link<'a> {
    /// Makes a link that gives up after `retries` connections in a row have brought nothing new.
    pub fn new(address: Address, wire: Option<Wire>, retries: u32, progress: &'a dyn Progress) -> Self {
        Self {
            address,
            wire,
            service: None,
            has_ever_answered: false,
            listed: None,
            retries,
            reconnections: 0,
            openings: 0,
            progress,
        }
    }

    /// Lists the files, following each flight to its real end. Every later connection must find the same files.
    pub fn list(&mut self) -> Result<Listing> {
        let listed = self.with_retries(|service, _| service.list())?;
        self.listed.get_or_insert_with(|| listed.files.clone());
        Ok(self.with_retries(|service, _| service.list_in_full())?.unwrap_or(listed))
    }

    /// Lists the files afresh, whatever was listed before. A medium without a directory has none.
    pub fn list_anew(&mut self) -> Result<Vec<Original>> {
        self.listed = None;
        self.service = None;
        match self.with_retries(|service, _| service.list()) {
            Err(error) if source::is_no_directory(&error) => Ok(Vec::new()),
            listing => Ok(listing?.files),
        }
    }

    /// The serial number of the disk, where the service tells one.
    pub fn serial(&mut self) -> Option<String> {
        self.with_retries(|service, _| service.serial()).ok()?
    }

    /// Runs `work` until it ends for a reason other than the link. `work` sets its last argument
    /// when it has got further than before.
    fn with_retries<T>(&mut self, mut work: impl FnMut(&mut dyn FileService, &mut bool) -> Result<T>) -> Result<T> {
        let mut failures = 0;
        loop {
            let mut has_advanced = false;
            let result = self.connect().and_then(|service| work(service, &mut has_advanced));
            if result.is_err() {
                // The connection may be in the middle of a transfer, so it cannot be used again.
                self.service = None;
            }
            if has_advanced {
                failures = 0;
            }
            self.has_ever_answered |= !matches!(result, Err(Error::Unreachable(_)));
            match result {
                Err(Error::Link(cause) | Error::Unreachable(cause))
                    if self.has_ever_answered && failures < self.retries =>
                {
                    self.progress.warn(&format!("{cause}; trying again"));
                }
                result => return result,
            }
            std::thread::sleep(FIRST_PAUSE.saturating_mul(1 << failures.min(16)).min(MAX_PAUSE));
            failures += 1;
            self.reconnections += 1;
        }
    }

    fn connect(&mut self) -> Result<&mut dyn FileService> {
        let service = match self.service.take() {
            Some(service) => service,
            None => {
                let (mut service, address) = source::open(&self.address, self.wire)?;
                self.openings += 1;
                self.address = address;
                if let Some(listed) = &self.listed {
                    check_unchanged(&mut *service, listed)?;
                }
                service
            }
        };
        Ok(&mut **self.service.insert(service))
    }
}

/// Returns the number of new files on the module. Fails unless it still has all the `listed` files.
fn check_unchanged(service: &mut dyn FileService, listed: &[Original]) -> Result<usize> {
    count_new_files(listed, &service.list()?.files).ok_or(Error::Changed)
}

fn failure_of(error: Error) -> Failure {
    match error {
        Error::Changed => Failure::Changed,
        other => Failure::Source(other.to_string()),
    }
}

impl Originals for Link<'_> {
    fn read(&mut self, file: &Original, transfer: &mut Transfer<'_>) -> std::result::Result<(), Failure> {
        // A failure to write the copy ends the transfer with `Error::Local`. The saved failure is returned.
        let mut copy_failure = None;
        let mut record_failure = |failure: Failure| {
            let error = Error::Local(failure.to_string());
            copy_failure = Some(failure);
            error
        };
        let result = self.with_retries(|service, has_advanced| {
            let offset = transfer.begin().map_err(&mut record_failure)?;
            let read = service.read(file, offset, &mut |data, is_real| {
                *has_advanced |= transfer.write_next(data, is_real).map_err(&mut record_failure)?;
                Ok(())
            });
            transfer.flush().map_err(&mut record_failure)?;
            read?;
            match transfer.shortfall() {
                Some(shortfall) => Err(Error::Link(shortfall)),
                None => Ok(()),
            }
        });
        result.map_err(|error| copy_failure.unwrap_or_else(|| failure_of(error)))
    }

    fn read_start(&mut self, file: &Original, length: u64) -> std::result::Result<Vec<u8>, Failure> {
        let read = |service: &mut dyn FileService, _: &mut bool| {
            let mut start = Vec::new();
            let mut is_unbroken = true;
            service.read_start(file, length, &mut |data, is_real| {
                is_unbroken &= is_real;
                if is_unbroken {
                    start.extend_from_slice(data);
                }
                Ok(())
            })?;
            Ok(start)
        };
        match self.with_retries(read) {
            // The download proper will meet this refusal too, and report it.
            Err(Error::Refused(_)) => Ok(Vec::new()),
            start => start.map_err(failure_of),
        }
    }

    fn openings(&self) -> u32 {
        self.openings
    }

    fn is_reachable(&mut self) -> bool {
        self.connect().is_ok()
    }

    fn recheck_directory(&mut self) -> std::result::Result<usize, Failure> {
        let listed = self.listed.clone().unwrap_or_default();
        self.with_retries(|service, _| check_unchanged(service, &listed)).map_err(failure_of)
    }
}
