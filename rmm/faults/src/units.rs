//! Quantities as people write them: a bare number, or a number with its unit.

use std::time::Duration;

use bytesize::ByteSize;
use serde::{Deserialize, Serialize};

#[derive(Deserialize)]
#[serde(untagged, expecting = "expected a number, or a string with a number and its unit")]
pub(crate) enum NumberOrText {
    Number(f64),
    Text(String),
}

impl NumberOrText {
    pub(crate) fn text(self) -> String {
        match self {
            Self::Number(number) => number.to_string(),
            Self::Text(text) => text.trim().to_ascii_lowercase(),
        }
    }
}

/// A size in bytes. A unit of one letter is binary, as in `dd`, `truncate` and `qemu-img`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, Serialize)]
#[serde(try_from = "NumberOrText")]
pub struct Bytes(pub u64);

impl std::str::FromStr for Bytes {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let text = text.trim();
        let has_one_letter_unit = text.ends_with(|c: char| "KMGTP".contains(c.to_ascii_uppercase()));
        let size = format!("{text}{}", if has_one_letter_unit { "iB" } else { "" }).parse::<ByteSize>();
        size.map(|size| Self(size.as_u64())).map_err(|_| "expected a size such as 8GiB, 500MB or 1048576")
    }
}

impl TryFrom<NumberOrText> for Bytes {
    type Error = &'static str;

    fn try_from(value: NumberOrText) -> Result<Self, Self::Error> {
        value.text().parse()
    }
}

/// Bits per second, where 0 is no limit.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, Serialize)]
#[serde(try_from = "NumberOrText")]
pub struct Rate(pub u64);

impl TryFrom<NumberOrText> for Rate {
    type Error = &'static str;

    fn try_from(value: NumberOrText) -> Result<Self, Self::Error> {
        /// IEEE 1394 speeds are multiples of this.
        const S100: f64 = 98_304_000.0;
        let text = value.text().replace(' ', "");
        let (number, unit) = text.split_at(text.find(|c: char| c.is_alphabetic()).unwrap_or(text.len()));
        // "Mb/s" and "MB/s" differ by their case alone, so neither is accepted.
        let prefix = ["bit/s", "bits/s", "bps", "bit"].iter().find_map(|bits| unit.strip_suffix(bits));
        let scale = match prefix {
            None if unit.is_empty() => Some(1.0),
            Some("") => Some(1.0),
            Some("k") => Some(1e3),
            Some("m") => Some(1e6),
            Some("g") => Some(1e9),
            _ => None,
        };
        let bits = match text.as_str() {
            "none" | "off" => Some(0.0),
            "s400" => Some(4.0 * S100),
            "s800" => Some(8.0 * S100),
            _ => number.parse::<f64>().ok().zip(scale).map(|(number, scale)| number * scale),
        };
        bits.filter(|&bits| bits == 0.0 || (8e3..=1e12).contains(&bits))
            .map(|bits| Self(bits as u64))
            .ok_or("expected a rate from 8 kbit/s up, such as \"100 Mbit/s\", \"1 Gbit/s\" or \"S800\", or \"none\"")
    }
}

/// A length of time. A bare number is seconds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Deserialize, Serialize)]
#[serde(try_from = "NumberOrText", into = "f64")]
pub struct Span(pub Duration);

impl std::str::FromStr for Span {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        NumberOrText::Text(text.into()).try_into()
    }
}

impl TryFrom<NumberOrText> for Span {
    type Error = &'static str;

    fn try_from(value: NumberOrText) -> Result<Self, Self::Error> {
        const YEAR: Duration = Duration::from_secs(366 * 86_400);
        let text = value.text();
        let span = match text.parse() {
            Ok(seconds) => Duration::try_from_secs_f64(seconds).ok(),
            Err(_) => text.parse::<jiff::SignedDuration>().ok().and_then(|span| span.try_into().ok()),
        };
        let expected = "expected seconds, or a time such as \"250ms\", \"1m 30s\" or \"48h\", of up to a year";
        span.filter(|&span| span <= YEAR).map(Self).ok_or(expected)
    }
}

impl From<Span> for f64 {
    fn from(span: Span) -> Self {
        span.0.as_secs_f64()
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{from_value, json};

    use super::*;

    #[test]
    fn rates_have_their_usual_spellings_and_no_doubtful_one() {
        let rate = |value| from_value::<Rate>(value).ok().map(|rate| rate.0);
        assert_eq!(rate(json!("100 Mbit/s")), Some(100_000_000));
        assert_eq!(rate(json!("1Gbps")), Some(1_000_000_000));
        assert_eq!(rate(json!("s800")), Some(786_432_000));
        assert_eq!(rate(json!(64_000)), Some(64_000));
        assert_eq!(rate(json!("None")), Some(0));
        assert_eq!(rate(json!(0)), Some(0));
        for bad in [json!("100 MB/s"), json!("100M"), json!(-1), json!(7), json!("nan")] {
            assert_eq!(rate(bad.clone()), None, "{bad}");
        }
    }

    #[test]
    fn times_have_their_usual_spellings() {
        let millis = |value| from_value::<Span>(value).ok().map(|span| span.0.as_millis());
        assert_eq!(millis(json!(2)), Some(2000));
        assert_eq!(millis(json!(0.5)), Some(500));
        assert_eq!(millis(json!("250 ms")), Some(250));
        assert_eq!(millis(json!("1m 30S")), Some(90_000));
        assert_eq!(millis(json!("1.5s")), Some(1500));
        for bad in [json!(-1), json!("soon"), json!(1e300), json!("-2s")] {
            assert_eq!(millis(bad.clone()), None, "{bad}");
        }
    }
}
