//! The options that the module proposes by itself, in the dialect `telnet-options`.

use rmm_wire::telnet::{DO, DONT, IAC, WILL, WONT};

/// RFC 858. The module never sends a go-ahead anyway.
const SUPPRESS_GO_AHEAD: u8 = 3;
/// RFC 1091. The module never goes on to ask for the type.
const TERMINAL_TYPE: u8 = 24;

/// An option that we have proposed, and that the host has not refused.
struct Offer {
    option: u8,
    /// The verbs by which the host agrees and refuses.
    yes: u8,
    no: u8,
    /// Our answer if the host turns the option off after it has agreed.
    acknowledgement: u8,
    is_agreed: bool,
}

#[derive(Default)]
pub(crate) struct Offers(Vec<Offer>);

impl Offers {
    /// Proposes the options, and returns the bytes that say so.
    pub fn propose(&mut self) -> [u8; 6] {
        self.0 = vec![
            Offer { option: SUPPRESS_GO_AHEAD, yes: DO, no: DONT, acknowledgement: WONT, is_agreed: false },
            Offer { option: TERMINAL_TYPE, yes: WILL, no: WONT, acknowledgement: DONT, is_agreed: false },
        ];
        [IAC, WILL, SUPPRESS_GO_AHEAD, IAC, DO, TERMINAL_TYPE]
    }

    /// Handles the host's `verb` if it is about an option that we have proposed, and says whether it is. An answer to
    /// our proposal gets no answer in turn (RFC 854).
    pub fn take(&mut self, verb: u8, option: u8, answers: &mut Vec<u8>) -> bool {
        let Some(index) = self.0.iter().position(|it| it.option == option && [it.yes, it.no].contains(&verb)) else {
            return false;
        };
        if verb == self.0[index].yes {
            self.0[index].is_agreed = true;
            return true;
        }
        let offer = self.0.remove(index);
        if offer.is_agreed {
            answers.extend([IAC, offer.acknowledgement, option]);
        }
        true
    }
}
