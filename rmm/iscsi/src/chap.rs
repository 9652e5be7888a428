//! CHAP, by which the target checks the host (RFC 7143, 12.1.3). There is no mutual CHAP.

use rmm_wire::chap::Credentials;

use crate::keys;
use crate::login::Refusal;
use crate::text::{Pairs, TextExchange};

const MD5: &str = "5";

/// The state of a login's authentication.
pub(crate) enum Authentication<'a> {
    NotNeeded,
    Needed(&'a Credentials),
    MethodAgreed(&'a Credentials),
    /// The challenge has been sent. The bytes are the identifier, then the challenge.
    Challenged(&'a Credentials, [u8; 17]),
    Authenticated,
}

impl Authentication<'_> {
    pub fn is_complete(&self) -> bool {
        matches!(self, Self::NotNeeded | Self::Authenticated)
    }

    /// Takes the security keys out of `pairs`, and answers them.
    pub fn step(&mut self, pairs: &mut Pairs, text: &mut TextExchange) -> Result<(), Refusal> {
        let security: Pairs =
            pairs.extract_if(.., |(key, _)| key == "AuthMethod" || key.starts_with("CHAP_")).collect();
        let value = |wanted: &str| security.iter().find(|(key, _)| key == wanted).map(|(_, value)| value.as_str());
        let offers = |key, supported| value(key).and_then(|offer| keys::choose(offer, &[supported])).is_some();
        let refused = |reason| Err(Refusal::Authentication(reason));
        *self = match *self {
            Self::NotNeeded | Self::Authenticated if value("AuthMethod").is_none() => return Ok(()),
            Self::NotNeeded if offers("AuthMethod", "None") => {
                text.answer("AuthMethod", "None");
                Self::NotNeeded
            }
            Self::NotNeeded | Self::Authenticated => {
                return refused("the host insists on authentication that we do not offer");
            }
            Self::Needed(credentials) if offers("AuthMethod", "CHAP") => {
                text.answer("AuthMethod", "CHAP");
                Self::MethodAgreed(credentials)
            }
            Self::MethodAgreed(credentials) if offers("CHAP_A", MD5) => {
                let mut random = [0; 17];
                getrandom::fill(&mut random).or(Err(Refusal::Authentication("we have no random numbers")))?;
                text.answer("CHAP_A", MD5);
                text.answer("CHAP_I", random[0]);
                text.answer("CHAP_C", format_args!("0x{}", hex::encode(&random[1..])));
                Self::Challenged(credentials, random)
            }
            Self::Needed(_) | Self::MethodAgreed(_) => {
                return refused("the host does not offer CHAP with MD5, which we require");
            }
            Self::Challenged(..) if value("CHAP_C").is_some() => {
                return refused("the host asks for mutual CHAP, which we lack");
            }
            Self::Challenged(credentials @ Credentials { user, .. }, [identifier, challenge @ ..]) => {
                // Each challenge gets one try, so the time that the comparison takes tells nothing.
                if value("CHAP_N") != Some(user)
                    || value("CHAP_R")
                        .is_none_or(|response| !credentials.is_proven_by(response, identifier, &challenge))
                {
                    return refused("the CHAP name or secret is wrong");
                }
                Self::Authenticated
            }
        };
        Ok(())
    }
}
