//! Replies on the control connection.

use std::io;

use rmm_device::{Error, Refusal};

#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Reply {
    pub code: u16,
    /// The reply's text. It holds only our own words and names that the volume has made safe, never a host's text.
    text: String,
}

/// A result whose error is the refusal to send, so that a handler can refuse with `?`.
pub(crate) type ReplyResult<T = Reply> = Result<T, Reply>;

impl Reply {
    pub fn new(code: u16, text: impl Into<String>) -> Self {
        Self { code, text: text.into() }
    }

    /// A reply of several lines, with `items` between its first and its last.
    pub fn list(code: u16, title: &str, items: impl IntoIterator<Item = impl AsRef<str>>) -> Self {
        let items: String = items.into_iter().map(|item| format!(" {}\n", item.as_ref())).collect();
        Self::new(code, format!("{title}\n{items}End."))
    }

    /// The reply in several lines, if it is one of those that the dialect `ftp-multiline` changes. A line in the middle
    /// begins with spaces and the code, which does not end the reply (RFC 959, 4.2).
    pub fn in_several_lines(self) -> Self {
        // RFC 3659 fixes the text of the reply to OPTS MLST.
        if ![200, 220, 226, 230].contains(&self.code) || self.text.starts_with("MLST OPTS") {
            return self;
        }
        let Self { code, text } = self;
        Self::new(
            code,
            format!("This reply has four lines.\nThe second has no code.\n  {code} does not end it here.\n{text}"),
        )
    }

    pub fn emit(&self) -> String {
        match self.text.rsplit_once('\n') {
            Some((head, last)) => {
                format!("{0}-{1}\r\n{0} {last}\r\n", self.code, head.replace('\n', "\r\n"))
            }
            None => format!("{} {}\r\n", self.code, self.text),
        }
    }

    /// The reply for a data connection that has failed with `error`.
    pub fn broken_connection(error: io::Error) -> Self {
        Self::new(426, format!("The data connection broke: {error}."))
    }
}

impl From<Error> for Reply {
    fn from(error: Error) -> Self {
        use rmm_volume::Error::{Damaged, DirectoryFull, Full, NoDirectory};
        let code = match error {
            Error::Refused(Refusal::ReadOnly) | Error::NoSuchFile | Error::Volume(NoDirectory | Damaged(_)) => 550,
            Error::Refused(Refusal::Changed) => 451,
            Error::Refused(_) | Error::TooManyUploads => 450,
            Error::TooLarge | Error::Volume(Full { .. } | DirectoryFull) => 552,
            _ => 451,
        };
        Self::new(code, format!("Failed: {}.", error.to_string().replace(char::is_control, " ")))
    }
}

/// Runs `work`, which may wait for a disk, on another thread.
pub(crate) async fn run_blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T, Error> + Send + 'static,
) -> ReplyResult<T> {
    Ok(rmm_net::off_thread(work).await.map_err(Error::from)??)
}
