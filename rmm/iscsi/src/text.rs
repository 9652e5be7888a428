//! `key=value` text, which may span PDUs in either direction (RFC 7143, 6.1 and 6.2).

/// The most text in one request, as 6.1 asks of a target that may authenticate.
const MAX_TEXT: usize = 64 << 10;
const MAX_KEY: usize = 63;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum TextError {
    #[error("the text is longer than {MAX_TEXT} bytes")]
    TooLong,
    /// An item is not `key=value`. Only its length is kept, since its text may be a secret.
    #[error("an item of {0} bytes is not key=value")]
    NotAPair(usize),
}

pub(crate) type Pairs = Vec<(String, String)>;

/// The buffers for a partly received text request and its unsent answer.
#[derive(Default)]
pub(crate) struct TextExchange {
    request: Vec<u8>,
    answer: Vec<u8>,
}

impl TextExchange {
    /// Adds one PDU's text. Returns the pairs once the request is complete.
    pub fn receive(&mut self, data: &[u8], continues: bool) -> Result<Option<Pairs>, TextError> {
        if self.request.len() + self.answer.len() + data.len() > MAX_TEXT && !data.is_empty() {
            return Err(TextError::TooLong);
        }
        self.request.extend(data);
        if continues {
            return Ok(None);
        }
        let text = std::mem::take(&mut self.request);
        text.split(|&byte| byte == 0)
            .filter(|pair| !pair.is_empty())
            .map(parse_pair)
            .collect::<Result<_, _>>()
            .map(Some)
    }

    pub fn answer(&mut self, key: &str, value: impl std::fmt::Display) {
        self.answer.extend(format!("{key}={value}\0").bytes());
    }

    /// Removes and returns up to `limit` bytes of the answer.
    pub fn take_answer(&mut self, limit: usize) -> Vec<u8> {
        self.answer.drain(..limit.min(self.answer.len())).collect()
    }

    pub fn answer_length(&self) -> usize {
        self.answer.len()
    }
}

fn parse_pair(bytes: &[u8]) -> Result<(String, String), TextError> {
    let is_key = |key: &str| (1..=MAX_KEY).contains(&key.len()) && key.bytes().all(|byte| byte.is_ascii_graphic());
    match str::from_utf8(bytes).ok().and_then(|text| text.split_once('=')) {
        Some((key, value)) if is_key(key) => Ok((key.to_owned(), value.to_owned())),
        _ => Err(TextError::NotAPair(bytes.len())),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pair_may_be_cut_between_pdus() {
        let mut exchange = TextExchange::default();
        assert_eq!(exchange.receive(b"A=1\0Lo", true), Ok(None));
        let pairs = exchange.receive(b"ng=x=y\0", false).unwrap().unwrap();
        assert_eq!(pairs, [("A".into(), "1".into()), ("Long".into(), "x=y".into())]);
    }

    #[test]
    fn endless_or_malformed_text_is_refused() {
        let mut exchange = TextExchange::default();
        assert_eq!(exchange.receive(&[b'x'; 65_536], true), Ok(None));
        assert_eq!(exchange.receive(b"x", true), Err(TextError::TooLong));
        assert_eq!(TextExchange::default().receive(b"a\nb\0", false), Err(TextError::NotAPair(3)));
    }
}
