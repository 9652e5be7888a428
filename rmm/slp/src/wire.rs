//! SLPv2 messages (RFC 2608, 8 to 10).

pub(crate) const MIN_LENGTH: usize = 14;
const VERSION: u8 = 2;
pub(crate) const FRESH: u16 = 0x4000;
pub(crate) const MULTICAST: u16 = 0x2000;

pub(crate) mod function {
    pub const SERVICE_REQUEST: u8 = 1;
    pub const SERVICE_REPLY: u8 = 2;
    pub const REGISTRATION: u8 = 3;
    pub const DEREGISTRATION: u8 = 4;
    pub const ACKNOWLEDGEMENT: u8 = 5;
    pub const ATTRIBUTE_REQUEST: u8 = 6;
    pub const ATTRIBUTE_REPLY: u8 = 7;
    pub const DA_ADVERT: u8 = 8;
    pub const TYPE_REQUEST: u8 = 9;
    pub const TYPE_REPLY: u8 = 10;
    pub const SA_ADVERT: u8 = 11;
}

/// The errors of section 7 that we report.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Error {
    #[error("the {0} is malformed")]
    Parse(&'static str),
    #[error("we are in none of its scopes")]
    Scope,
    #[error("we have no SPI")]
    AuthenticationUnknown,
    #[error("it has a mandatory extension")]
    OptionNotUnderstood,
    #[error("we take no registrations")]
    MessageNotSupported,
}

impl Error {
    pub fn code(self) -> u16 {
        match self {
            Self::Parse(_) => 2,
            Self::Scope => 4,
            Self::AuthenticationUnknown => 5,
            Self::OptionNotUnderstood => 12,
            Self::MessageNotSupported => 14,
        }
    }
}

pub(crate) fn stated_length(bytes: &[u8]) -> Option<usize> {
    Reader(bytes.get(2..)?).number(3, "length").ok()
}

pub(crate) struct Reader<'a>(&'a [u8]);

impl<'a> Reader<'a> {
    pub fn bytes(&mut self, count: usize, field: &'static str) -> Result<&'a [u8], Error> {
        self.0.split_off(..count).ok_or(Error::Parse(field))
    }

    pub fn number(&mut self, width: usize, field: &'static str) -> Result<usize, Error> {
        Ok(self.bytes(width, field)?.iter().fold(0, |value, &byte| value << 8 | usize::from(byte)))
    }

    pub fn text(&mut self, length: usize, field: &'static str) -> Result<&'a str, Error> {
        str::from_utf8(self.bytes(length, field)?).map_err(|_| Error::Parse(field))
    }

    pub fn string(&mut self, field: &'static str) -> Result<&'a str, Error> {
        let length = self.number(2, field)?;
        self.text(length, field)
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Header<'a> {
    pub function: u8,
    pub flags: u16,
    pub xid: u16,
    pub language: &'a str,
}

impl<'a> Header<'a> {
    /// Parses the header. Returns `None` if there is no header to build a reply on. Otherwise returns the header, with
    /// the body or the error in the message.
    pub fn parse(message: &'a [u8]) -> Option<(Self, Result<Reader<'a>, Error>)> {
        let mut reader = Reader(message.strip_prefix(&[VERSION])?);
        let function = reader.number(1, "function").ok()? as u8;
        let length = reader.number(3, "length").ok()?;
        let flags = reader.number(2, "flags").ok()? as u16;
        let extension = reader.number(3, "extension").ok()?;
        let xid = reader.number(2, "XID").ok()? as u16;
        let language = reader.string("language").ok()?;
        let body = if length != message.len() {
            Err(Error::Parse("length"))
        } else if let Err(error) = check_extensions(message, extension) {
            Err(error)
        } else {
            Ok(reader)
        };
        Some((Self { function, flags, xid, language }, body))
    }

    pub fn emit(self, body: Writer) -> Vec<u8> {
        let length = MIN_LENGTH + self.language.len() + body.0.len();
        let head = Writer(vec![VERSION, self.function]).number(3, length).number(2, self.flags.into()).number(3, 0);
        [head.number(2, self.xid.into()).string(self.language).0, body.0].concat()
    }
}

/// Fails if the message has a mandatory extension, since we know none (9.1). Others are ignored.
fn check_extensions(message: &[u8], mut offset: usize) -> Result<(), Error> {
    while offset != 0 {
        let mut reader = Reader(message.get(offset..).unwrap_or_default());
        if (0x4000..0x8000).contains(&reader.number(2, "extension")?) {
            return Err(Error::OptionNotUnderstood);
        }
        let next = reader.number(3, "extension")?;
        if next != 0 && next <= offset {
            return Err(Error::Parse("extension"));
        }
        offset = next;
    }
    Ok(())
}

#[derive(Default)]
pub(crate) struct Writer(Vec<u8>);

impl Writer {
    pub fn number(mut self, width: usize, value: usize) -> Self {
        self.0.extend(&(value as u64).to_be_bytes()[8 - width..]);
        self
    }

    pub fn string(self, text: &str) -> Self {
        let mut writer = self.number(2, text.len());
        writer.0.extend(text.bytes());
        writer
    }

    /// Appends a count of zero authentication blocks.
    pub fn no_auth_blocks(self) -> Self {
        self.number(1, 0)
    }

    pub fn url_entry(self, url: &str, lifetime: u16) -> Self {
        self.number(1, 0).number(2, lifetime.into()).string(url).no_auth_blocks()
    }
}

/// The items of a comma-separated list.
pub(crate) fn list_items(list: &str) -> impl Iterator<Item = &str> {
    list.split(',').map(str::trim).filter(|item| !item.is_empty())
}
