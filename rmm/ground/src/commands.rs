//! Dot commands to one module, over a connection that is opened again when it breaks.

use anyhow::{Context, bail};
use serde::{Deserialize, Serialize};

use crate::{Address, Console, Error, Patience, Status, error_code, printable};

/// The most characters of a reply that go into a report.
const MAX_TEXT: usize = 200;

/// The reply to `.IDENTIFY` (10.9.12.1 of the 2009 edition). A field is `None` if the module leaves it out.
#[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize, Serialize)]
pub struct Identity {
    pub make: Option<String>,
    pub model: Option<String>,
    pub serial: Option<String>,
    pub firmware: Option<String>,
}

pub struct Commands {
    pub address: Address,
    console: Option<Console>,
    pub identity: Identity,
    pub reconnections: u32,
}

/// A module's `reply`, made safe to print and to keep.
pub fn text_of(reply: &[u8]) -> String {
    printable(&String::from_utf8_lossy(reply.trim_ascii()).chars().take(MAX_TEXT).collect::<String>())
}

fn identify(console: &mut Console) -> Result<Identity, Error> {
    let reply = console.ask(".IDENTIFY", &[])?;
    if error_code(&reply).is_some() {
        return Ok(Identity::default());
    }
    let mut fields = reply.split(|&byte| byte == b',').map(|field| Some(text_of(field)).filter(|it| !it.is_empty()));
    let mut next_field = || fields.next().flatten();
    Ok(Identity { make: next_field(), model: next_field(), serial: next_field(), firmware: next_field() })
}

impl Commands {
    pub fn connect(address: Address) -> Result<Self, Error> {
        let mut console = Console::connect(&address)?;
        Ok(Self { identity: identify(&mut console)?, address, console: Some(console), reconnections: 0 })
    }

    /// The module's port that the connection leads to, if that is Telnet's.
    pub fn telnet_port(&self) -> Option<u16> {
        self.console.as_ref()?.telnet_port()
    }

    /// Closes the connection, since a module may take only one.
    pub fn hang_up(&mut self) {
        self.console = None;
    }

    /// Sends `command` once. A new connection must lead to the same module.
    pub fn ask_once(&mut self, command: &str) -> Result<Vec<u8>, Error> {
        self.ask_with_block(command, &[])
    }

    /// Like [`Self::ask_once`], with the `block` that [`Console::ask`] takes.
    pub fn ask_with_block(&mut self, command: &str, block: &[u8]) -> Result<Vec<u8>, Error> {
        let mut console = match self.console.take() {
            Some(console) => console,
            None => self.reconnect()?,
        };
        let reply = console.ask(command, block)?;
        self.console = Some(console);
        Ok(reply)
    }

    fn reconnect(&mut self) -> Result<Console, Error> {
        let mut console = Console::connect(&self.address)?;
        let identity = identify(&mut console)?;
        // A module at work may refuse `.IDENTIFY`. It is asked again at the end.
        if identity != Identity::default() {
            self.check_is_same(&identity)?;
        }
        self.reconnections += 1;
        Ok(console)
    }

    fn check_is_same(&self, identity: &Identity) -> Result<(), Error> {
        if *identity == self.identity {
            return Ok(());
        }
        let serial = identity.serial.as_deref().unwrap_or("none");
        Err(Error::Refused(format!("another module answers at this address now, with the serial number {serial}")))
    }

    /// Fails unless the module still gives the identity that it gave first.
    pub fn check_identity(&mut self, patience: Patience<'_>) -> anyhow::Result<()> {
        let identity = patience.retry(|| {
            self.ask_once(".STATUS")?;
            let console = self.console.as_mut().ok_or_else(|| Error::Link("the connection broke".into()))?;
            identify(console)
        })?;
        Ok(self.check_is_same(&identity)?)
    }

    /// Sends `commands` in a row, all again if the connection breaks, and returns the last reply. None of them may
    /// change the module.
    pub fn query(&mut self, commands: &[&str], patience: Patience<'_>) -> anyhow::Result<Vec<u8>> {
        let (command, reply) = patience.retry(|| {
            let mut last = ("", Vec::new());
            for command in commands {
                last = (command, self.ask_once(command)?);
                if error_code(&last.1).is_some() {
                    break;
                }
            }
            Ok(last)
        })?;
        if error_code(&reply).is_some() {
            bail!("the module answers {command} with {}", text_of(&reply));
        }
        Ok(reply)
    }

    pub fn status(&mut self, patience: Patience<'_>) -> anyhow::Result<Status> {
        let text = text_of(&self.query(&[".STATUS"], patience)?);
        Status::parse(&text).with_context(|| format!("{text:?} is no reply to .STATUS"))
    }
}
