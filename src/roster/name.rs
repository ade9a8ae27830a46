//! Names of networks, nodes and tags. Each is a single DNS label, so it is safe to display without
//! escaping.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::wire::bytes::WireReader;
use crate::wire::{ParseResult, WireParseError};

const MAX_NAME_LEN: usize = 32;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct Name(String);

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error(
    "{0:?} is not a valid name: use 1 to {MAX_NAME_LEN} letters, digits and inner hyphens, such as \
     \"ana-laptop\""
)]
pub struct InvalidNameError(String);

impl Name {
    /// Derives a name from the first label of `hostname`, transliterated to ASCII. An empty label
    /// or "localhost" gives "node".
    pub fn from_hostname(hostname: &str) -> Self {
        let dns_label = deunicode::deunicode(hostname.split('.').next().unwrap_or_default());
        let hostname_label_words: Vec<_> = dns_label
            .split(|character: char| !character.is_ascii_alphanumeric())
            .filter(|word| !word.is_empty())
            .collect();
        let mut dns_label = hostname_label_words.join("-").to_ascii_lowercase();
        dns_label.truncate(MAX_NAME_LEN);
        match dns_label.trim_end_matches('-') {
            "" | "localhost" => Self("node".to_owned()),
            dns_label => Self(dns_label.to_owned()),
        }
    }

    /// Returns this name with a hyphen and `disambiguating_suffix` appended, truncating the name if
    /// necessary to fit `MAX_NAME_LEN`.
    pub fn with_suffix(&self, disambiguating_suffix: &str) -> Self {
        let name_prefix_len = self
            .0
            .len()
            .min(MAX_NAME_LEN - 1 - disambiguating_suffix.len());
        Self(format!(
            "{}-{disambiguating_suffix}",
            &self.0[..name_prefix_len]
        ))
    }

    pub fn read_from_wire(wire_reader: &mut WireReader<'_>) -> ParseResult<Self> {
        wire_reader
            .read_str()?
            .parse()
            .map_err(|_| WireParseError("invalid name"))
    }

    pub fn as_bytes(&self) -> &[u8] {
        self.0.as_bytes()
    }
}

impl FromStr for Name {
    type Err = InvalidNameError;

    fn from_str(name_text: &str) -> Result<Self, InvalidNameError> {
        let is_valid_name = (1..=MAX_NAME_LEN).contains(&name_text.len())
            && name_text
                .bytes()
                .all(|byte| byte.is_ascii_alphanumeric() || byte == b'-')
            && name_text.trim_matches('-') == name_text;
        is_valid_name
            .then(|| Self(name_text.to_ascii_lowercase()))
            .ok_or_else(|| InvalidNameError(name_text.to_owned()))
    }
}

crate::units::impl_string_conversions!(Name);

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_are_single_lowercase_labels() {
        assert_eq!("Ana-2".parse::<Name>().unwrap().to_string(), "ana-2");
        for invalid_name in [
            "",
            "-a",
            "a-",
            "a.b",
            "a b",
            "é",
            "\x1b[2J",
            &"x".repeat(33),
        ] {
            assert!(invalid_name.parse::<Name>().is_err(), "{invalid_name:?}");
        }
    }

    #[test]
    fn every_hostname_maps_to_valid_name() {
        for (hostname, expected) in [
            ("Ana's_Laptop.local", "ana-s-laptop"),
            ("Büro-PC", "buro-pc"),
            ("Bu\u{308}ro-PC", "buro-pc"),
            ("小明的电脑", "xiao-ming-de-dian-nao"),
            ("Ноутбук", "noutbuk"),
            ("localhost.localdomain", "node"),
            ("___", "node"),
            ("", "node"),
            (&format!("{}-b", "a".repeat(31)), &"a".repeat(31)),
        ] {
            assert_eq!(Name::from_hostname(hostname), expected.parse().unwrap());
        }
    }
}
