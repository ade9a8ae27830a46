//! Parsing and formatting of human-readable durations and bandwidths, such as `20ms`, `24h` and
//! `10M`.

use std::fmt;
use std::str::FromStr;
use std::time::{Duration, UNIX_EPOCH};

use serde::{Deserialize, Serialize};

/// The upper limit on a parsed duration, so that arithmetic on it cannot overflow.
const MAX_DURATION: Duration = Duration::from_secs(100 * 366 * 86_400);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct HumanDuration(pub Duration);

/// When something expires: after a duration such as `30d`, at the end of a UTC date such as
/// `2027-03-31`, at an RFC 3339 time, or `never`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub enum Expiry {
    After(HumanDuration),
    /// A time in Unix seconds.
    At(u64),
    Never,
}

impl Expiry {
    /// Returns the expiry in Unix seconds, rounded up, if the current Unix time is `wall_time`.
    pub fn to_unix_seconds(self, wall_time: Duration) -> Option<u64> {
        match self {
            Self::After(duration) => Some((wall_time + duration.0).as_secs_f64().ceil() as u64),
            Self::At(unix_seconds) => Some(unix_seconds),
            Self::Never => None,
        }
    }
}

impl FromStr for Expiry {
    type Err = ParseUnitError;

    fn from_str(text: &str) -> Result<Self, ParseUnitError> {
        let text = text.trim();
        if text == "never" {
            return Ok(Self::Never);
        }
        let parsed_time = humantime::parse_rfc3339(&format!("{text}T23:59:59Z"))
            .or_else(|_| humantime::parse_rfc3339(text));
        match parsed_time.map(|parsed_time| parsed_time.duration_since(UNIX_EPOCH)) {
            Ok(Ok(unix_time)) => Ok(Self::At(unix_time.as_secs())),
            _ => (text.parse().map(Self::After))
                .map_err(|_| ParseUnitError::InvalidExpiry(text.to_owned())),
        }
    }
}

impl fmt::Display for Expiry {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::After(duration) => duration.fmt(f),
            Self::At(unix_seconds) => {
                humantime::format_rfc3339_seconds(UNIX_EPOCH + Duration::from_secs(*unix_seconds))
                    .fmt(f)
            }
            Self::Never => f.write_str("never"),
        }
    }
}

/// A bandwidth in bits per second.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Bandwidth(pub u64);

#[derive(Debug, thiserror::Error)]
pub enum ParseUnitError {
    #[error(
        "{0:?} is not a length of time: write a number and a unit, as in \"20ms\", \"5s\", \"24h\" or \"7d\", up to 100 years"
    )]
    Duration(String),
    #[error(
        "{0:?} is not a length of time or a date: write a number and a unit, as in \"24h\" or \"7d\", up to 100 years, or a date, as in \"2027-03-31\""
    )]
    InvalidExpiry(String),
    #[error(
        "{0:?} is not a bandwidth: write bits a second with k, M or G, as in \"500k\" or \"10M\""
    )]
    Bandwidth(String),
}

impl FromStr for HumanDuration {
    type Err = ParseUnitError;

    fn from_str(duration_text: &str) -> Result<Self, ParseUnitError> {
        let duration = humantime::parse_duration(duration_text.trim())
            .ok()
            .filter(|duration| *duration <= MAX_DURATION);
        duration
            .map(Self)
            .ok_or_else(|| ParseUnitError::Duration(duration_text.to_owned()))
    }
}

impl fmt::Display for HumanDuration {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        humantime::format_duration(self.0).fmt(f)
    }
}

/// Formats a measured rate with two or three significant digits, as in `9.4 Mbit/s`.
pub fn format_bit_rate(bits_per_second: u64) -> String {
    let rate = bits_per_second as f64;
    let (si_symbol, si_multiplier) = (SI_PREFIXES.into_iter())
        .find(|(_, si_multiplier)| rate >= si_multiplier * 0.9995)
        .unwrap_or(("", 1.0));
    let digit_count = usize::from(si_multiplier > 1.0 && rate < si_multiplier * 9.95);
    format!("{:.digit_count$} {si_symbol}bit/s", rate / si_multiplier)
}

const SI_PREFIXES: [(&str, f64); 4] = [("G", 1e9), ("M", 1e6), ("k", 1e3), ("", 1.0)];

impl FromStr for Bandwidth {
    type Err = ParseUnitError;

    fn from_str(bandwidth_text: &str) -> Result<Self, ParseUnitError> {
        let text_without_unit = ["bit/s", "bps", "bit"]
            .iter()
            .find_map(|unit_suffix| bandwidth_text.trim().strip_suffix(unit_suffix));
        let text_without_unit = text_without_unit.unwrap_or(bandwidth_text.trim());
        let (number_text, si_prefix) = text_without_unit.split_at(
            text_without_unit
                .find(|character: char| character.is_alphabetic())
                .unwrap_or(text_without_unit.len()),
        );
        let si_prefix_entry = SI_PREFIXES
            .iter()
            .find(|(si_symbol, _)| si_symbol.eq_ignore_ascii_case(si_prefix));
        let bits_per_second = number_text
            .trim()
            .parse::<f64>()
            .ok()
            .zip(si_prefix_entry)
            .map(|(number, (_, si_multiplier))| number * si_multiplier);
        let bits_per_second =
            bits_per_second.filter(|bits_per_second| (1.0..=1e15).contains(bits_per_second));
        bits_per_second
            .map(|bits_per_second| Self(bits_per_second.round() as u64))
            .ok_or_else(|| ParseUnitError::Bandwidth(bandwidth_text.to_owned()))
    }
}

impl fmt::Display for Bandwidth {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let bits_per_second = self.0 as f64;
        let (si_symbol, si_multiplier) = SI_PREFIXES
            .into_iter()
            .find(|(_, si_multiplier)| bits_per_second >= *si_multiplier)
            .unwrap_or(("", 1.0));
        write!(f, "{}{si_symbol}", bits_per_second / si_multiplier)
    }
}

/// Implements the `String` conversions with which serde reads a type through `FromStr` and writes
/// it through `Display`.
macro_rules! impl_string_conversions {
    ($type:ty) => {
        impl TryFrom<String> for $type {
            type Error = <$type as std::str::FromStr>::Err;

            fn try_from(text: String) -> Result<Self, Self::Error> {
                text.parse()
            }
        }

        impl From<$type> for String {
            fn from(value: $type) -> Self {
                value.to_string()
            }
        }
    };
}
pub(crate) use impl_string_conversions;

impl_string_conversions!(HumanDuration);
impl_string_conversions!(Bandwidth);

impl_string_conversions!(Expiry);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bandwidth_parses_si_prefixes_and_rejects_invalid_text() {
        for (bandwidth_text, bits_per_second) in [
            ("10M", 10_000_000),
            ("1.5 Gbit/s", 1_500_000_000),
            ("500kbps", 500_000),
            ("9600", 9600),
        ] {
            assert_eq!(
                bandwidth_text.parse::<Bandwidth>().unwrap(),
                Bandwidth(bits_per_second)
            );
            assert_eq!(
                Bandwidth(bits_per_second)
                    .to_string()
                    .parse::<Bandwidth>()
                    .unwrap(),
                Bandwidth(bits_per_second)
            );
        }
        for invalid_text in ["", "fast", "10MB", "-1M", "0", "1e99"] {
            assert!(invalid_text.parse::<Bandwidth>().is_err(), "{invalid_text}");
        }
    }

    #[test]
    fn duration_requires_unit_and_is_bounded() {
        assert_eq!(
            "20ms".parse::<HumanDuration>().unwrap().0,
            Duration::from_millis(20)
        );
        assert!("20".parse::<HumanDuration>().is_err());
        assert!("900years".parse::<HumanDuration>().is_err());
    }
}
