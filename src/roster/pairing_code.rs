//! The spoken form of a pairing code: a number and three words, such as `4737-apple-river-tiger`.
//!
//! The words are the secret. The number encodes a nameplate, which distinguishes concurrent
//! codes and is sent in the clear, and a checksum of the code, which is never sent.

use std::fmt;
use std::ops::RangeInclusive;
use std::str::FromStr;

use rand::RngExt;
use serde::{Deserialize, Serialize};

use crate::crypto::SecureRng;
use crate::text::format_suggestion;

/// The checksum's modulus. It is a prime above the size of the word list, so that one wrong word or
/// two transposed words always fail the checksum.
const CHECKSUM_MODULUS: u32 = 257;
/// The range of nameplates (public pairing code identifiers) for which a pairing code's number has
/// four digits.
pub const NAMEPLATE_RANGE: RangeInclusive<u8> = 4..=37;

/// A set of nameplates, in which bit `n` represents nameplate `n`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct NameplateSet(pub u64);

impl NameplateSet {
    pub fn contains(self, nameplate: u8) -> bool {
        self.0.unbounded_shr(nameplate.into()) & 1 != 0
    }

    pub fn is_empty(self) -> bool {
        self.0 == 0
    }
}

impl FromIterator<u8> for NameplateSet {
    fn from_iter<I: IntoIterator<Item = u8>>(nameplates: I) -> Self {
        let nameplate_bit_masks =
            (nameplates.into_iter()).map(|nameplate| 1u64.unbounded_shl(nameplate.into()));
        Self(
            nameplate_bit_masks.fold(0, |nameplate_set_bits, nameplate_bit| {
                nameplate_set_bits | nameplate_bit
            }),
        )
    }
}

fn list_code_words() -> impl Iterator<Item = &'static str> {
    include_str!("words.txt").split_whitespace()
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct PairingCode {
    pub nameplate: u8,
    words: [u8; 3],
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum ParsePairingCodeError {
    #[error(
        "a code is four digits and three words, as in \"4737-apple-river-tiger\". Type the whole code again"
    )]
    InvalidFormat,
    #[error("{0:?} is not a word that codes use.{1} Type the code again; this cost no try")]
    UnknownWord(String, String),
    #[error(
        "the code's number and words do not belong together, so one is mistyped or out of order. Type it again; this cost no try"
    )]
    ChecksumMismatch,
}

impl PairingCode {
    pub fn new(code_nameplate: u8, rng: &mut SecureRng) -> Self {
        Self {
            nameplate: code_nameplate,
            words: rng.generate_bytes(),
        }
    }

    /// Returns a random nameplate (public pairing code identifier) for which `is_nameplate_unused`
    /// is true, if there is one.
    pub fn pick_nameplate(
        is_nameplate_unused: impl Fn(&u8) -> bool,
        rng: &mut SecureRng,
    ) -> Option<u8> {
        let free_nameplates: Vec<u8> = NAMEPLATE_RANGE.filter(is_nameplate_unused).collect();
        free_nameplates
            .get(rng.random_range(..free_nameplates.len().max(1)))
            .copied()
    }

    /// Returns whether `pairing_code_text` looks like a pairing code rather than an invite token.
    pub fn looks_like_pairing_code(pairing_code_text: &str) -> bool {
        let pairing_code_text =
            pairing_code_text.trim_start_matches(|character: char| !character.is_alphanumeric());
        pairing_code_text.len() <= 64
            && pairing_code_text.starts_with(|character: char| character.is_ascii_digit())
    }

    pub fn to_password(self) -> [u8; 4] {
        let [first_word, second_word, third_word] = self.words;
        [self.nameplate, first_word, second_word, third_word]
    }

    fn compute_code_number(self) -> u32 {
        let bytes_with_checksum_weights = self.to_password().into_iter().zip([101, 1, 7, 59]);
        let pairing_code_checksum = bytes_with_checksum_weights
            .map(|(byte, weight)| u32::from(byte) * weight)
            .sum::<u32>()
            % CHECKSUM_MODULUS;
        u32::from(self.nameplate) * CHECKSUM_MODULUS + pairing_code_checksum
    }
}

impl FromStr for PairingCode {
    type Err = ParsePairingCodeError;

    fn from_str(pairing_code_text: &str) -> Result<Self, ParsePairingCodeError> {
        let pairing_code_text = pairing_code_text.to_lowercase();
        let typed_digits: String = pairing_code_text
            .chars()
            .filter(char::is_ascii_digit)
            .collect();
        let typed_code_words: Vec<&str> = pairing_code_text
            .split(|character: char| !character.is_alphabetic())
            .filter(|typed_code_word| !typed_code_word.is_empty())
            .collect();
        let (Ok(code_number @ 1000..=9999), &[first_word, second_word, third_word]) =
            (typed_digits.parse::<u32>(), &typed_code_words[..])
        else {
            return Err(ParsePairingCodeError::InvalidFormat);
        };
        let find_wordlist_index = |typed_code_word: &str| {
            let wordlist_index = list_code_words()
                .position(|listed_word| listed_word == typed_code_word)
                .map(|word_list_index| word_list_index as u8);
            wordlist_index.ok_or_else(|| {
                ParsePairingCodeError::UnknownWord(
                    typed_code_word.to_owned(),
                    format_suggestion(typed_code_word, list_code_words()),
                )
            })
        };
        let pairing_code = Self {
            nameplate: (code_number / CHECKSUM_MODULUS) as u8,
            words: [
                find_wordlist_index(first_word)?,
                find_wordlist_index(second_word)?,
                find_wordlist_index(third_word)?,
            ],
        };
        (pairing_code.compute_code_number() == code_number)
            .then_some(pairing_code)
            .ok_or(ParsePairingCodeError::ChecksumMismatch)
    }
}

impl fmt::Display for PairingCode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.compute_code_number())?;
        self.words.iter().try_for_each(|wordlist_index| {
            write!(
                f,
                "-{}",
                list_code_words()
                    .nth((*wordlist_index).into())
                    .unwrap_or_default()
            )
        })
    }
}

#[cfg(test)]
mod tests {
    use rand::SeedableRng;

    use super::*;

    #[test]
    fn word_list_has_256_distinct_words_of_at_most_8_letters() {
        assert_eq!(list_code_words().count(), 256);
        assert!(
            list_code_words().is_sorted_by(|a, b| a < b)
                && list_code_words().all(|word| word.len() <= 8)
        );
    }

    #[test]
    fn code_parses_in_any_case_or_punctuation_and_wrong_word_is_rejected() {
        let mut rng = SecureRng::seed_from_u64(1);
        for code_nameplate in NAMEPLATE_RANGE {
            let pairing_code = PairingCode::new(code_nameplate, &mut rng);
            let pairing_code_text = pairing_code.to_string();
            assert!(
                pairing_code_text.len() <= 32
                    && PairingCode::looks_like_pairing_code(&pairing_code_text)
            );
            for reformatted_text in [
                pairing_code_text.to_uppercase(),
                pairing_code_text.replace('-', "  "),
                format!("“{}”.", pairing_code_text.replace('-', " – ")),
            ] {
                assert!(
                    reformatted_text.parse() == Ok(pairing_code),
                    "{reformatted_text}"
                );
            }
            let pairing_code_parts: Vec<&str> = pairing_code_text.split('-').collect();
            for (part_index, replacement_word) in (1..4).flat_map(|part_index| {
                list_code_words().map(move |replacement_word| (part_index, replacement_word))
            }) {
                let mut altered_parts = pairing_code_parts.clone();
                altered_parts[part_index] = replacement_word;
                assert_eq!(
                    altered_parts.join("-").parse::<PairingCode>().is_ok(),
                    altered_parts == pairing_code_parts
                );
            }
        }
        let error = "4821 aple river tiger"
            .parse::<PairingCode>()
            .err()
            .unwrap();
        assert!(error.to_string().contains("Did you mean apple?"));
    }
}
