//! The token that guards the HTTP API.

use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use crate::state::{FORMAT, read_json};
use crate::{StateError, StateFolder};

const TOKEN_FILE: &str = "token.json";
/// The fewest characters that a token may have.
pub const MIN_TOKEN: usize = 16;

#[derive(Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
struct TokenFile {
    format: u32,
    token: String,
}

#[derive(Clone, PartialEq, Eq)]
pub struct Token {
    pub text: String,
    /// The file that the token is saved in, if it is saved.
    pub file: Option<PathBuf>,
}

impl Token {
    /// Whether `text` is long enough not to be guessed, and is written the same in a link as in a header.
    pub fn is_fit(text: &str) -> bool {
        text.len() >= MIN_TOKEN && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte))
    }
}

impl StateFolder {
    /// The API's token, which is made at the first call. Where the state folder is only read, the token is not saved,
    /// and lasts only as long as the caller keeps it.
    pub fn token(&self) -> Result<Token, StateError> {
        let path = self.path().join(TOKEN_FILE);
        match read_json::<TokenFile>(&path) {
            Ok(Some(file)) if Token::is_fit(&file.token) => return Ok(Token { text: file.token, file: Some(path) }),
            Ok(Some(_)) => {
                return Err(StateError::Damaged { path, cause: "its token is too short, or no token".into() });
            }
            Err(StateError::Io { .. }) if !self.is_writable() => {}
            Err(error) => return Err(error),
            Ok(None) => {}
        }
        let mut random = [0; 16];
        getrandom::fill(&mut random)
            .map_err(|error| self.io_error(TOKEN_FILE, std::io::Error::other(error.to_string())))?;
        let file = TokenFile { format: FORMAT, token: hex::encode(random) };
        let is_saved = self.is_writable();
        if is_saved {
            self.save_json(TOKEN_FILE, &file)?;
        }
        Ok(Token { text: file.token, file: is_saved.then_some(path) })
    }
}
