//! A module's files, over a connection that is opened again when it breaks.

use std::time::Duration;

use rmm_jobs::Progress;
use rmm_jobs::copy_out::{Copy, Failure, Listing, Original, Originals, count_new_files};

use crate::Address;
use crate::error::{Error, Result};
use crate::source::{self, FileService};

const FIRST_PAUSE: Duration = Duration::from_millis(100);
const MAX_PAUSE: Duration = Duration::from_secs(5);

pub(super) struct Link<'a> {
    address: Address,
    service: Option<Box<dyn FileService>>,
    /// Whether the module has ever answered. One that was never there is not waited for.
    has_ever_answered: bool,
    /// The files as the module first listed them.
    listed: Option<Vec<Original>>,
    retries: u32,
    pub reconnections: u32,
    progress: &'a dyn Progress,
}

impl<'a> Link<'a> {
    /// Makes a link that gives up after `retries` connections in a row have brought nothing new.
    pub fn new(address: Address, retries: u32, progress: &'a dyn Progress) -> Self {
        Self { address, service: None, has_ever_answered: false, listed: None, retries, reconnections: 0, progress }
    }

    /// Lists the files, following each flight to its real end. Every later connection must find the same files.
    pub fn list(&mut self) -> Result<Listing> {
        let listed = self.with_retries(|service, _| service.list())?;
        self.listed = Some(listed.files.clone());
        Ok(self.with_retries(|service, _| service.list_in_full())?.unwrap_or(listed))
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
                let (mut service, address) = source::open(&self.address)?;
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
    fn read(&mut self, file: &Original, copy: &mut Copy<'_>) -> std::result::Result<(), Failure> {
        // A failure to write the copy ends the transfer with `Error::Local`. The saved failure is returned.
        let mut copy_failure = None;
        let mut record_failure = |failure: Failure| {
            let error = Error::Local(failure.to_string());
            copy_failure = Some(failure);
            error
        };
        let result = self.with_retries(|service, has_advanced| {
            let offset = copy.begin_transfer().map_err(&mut record_failure)?;
            let read = service.read(file, offset, &mut |data, is_real| {
                *has_advanced |= copy.write_next(data, is_real).map_err(&mut record_failure)?;
                Ok(())
            });
            copy.flush().map_err(&mut record_failure)?;
            read?;
            match copy.shortfall() {
                Some(shortfall) => Err(Error::Link(shortfall)),
                None => Ok(()),
            }
        });
        result.map_err(|error| copy_failure.unwrap_or_else(|| failure_of(error)))
    }

    fn is_reachable(&mut self) -> bool {
        self.connect().is_ok()
    }

    fn recheck_directory(&mut self) -> std::result::Result<usize, Failure> {
        let listed = self.listed.clone().unwrap_or_default();
        self.with_retries(|service, _| check_unchanged(service, &listed)).map_err(failure_of)
    }
}
