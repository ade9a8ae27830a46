//! The text form of an invite: `hv1`, then base 32 of the length, the body and a checksum.

use std::net::SocketAddr;

use data_encoding::BASE32_NOPAD;

use super::keys::NetworkFingerprint;
use super::name::Name;
use crate::crypto;
use crate::wire::address::PeerAddress;
use crate::wire::bytes::{WireReader, WireWriter};
use crate::wire::{NodeId, ParseResult};

const INVITE_TOKEN_PREFIX: &str = "hv1";
const CHECKSUM_LEN: usize = 4;
/// The extension type of the invite's required name. Any number of extensions follow the endpoints,
/// each a type byte and a length-prefixed value.
const REQUIRED_NAME_EXTENSION_TYPE: u8 = 1;
const TOKEN_EXTENSION_ADDRESS: u8 = 2;
/// The type of a marker extension with no content. The addresses that follow the marker were
/// published by other members, and the inviter has not verified them.
const EXTENSION_UNVERIFIED_MARKER: u8 = 3;
const EXTENSION_POLICY_VERSION: u8 = 4;
pub const MAX_INVITE_ENDPOINTS: usize = 6;

pub type InviteSecret = [u8; 16];

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct InviteToken {
    pub network_fingerprint: NetworkFingerprint,
    pub inviter_id: NodeId,
    pub invite_secret: InviteSecret,
    /// The UDP endpoints at which members were reachable when the invite was created.
    pub udp_endpoints: Vec<SocketAddr>,
    /// Members' addresses that use a host name or a WebSocket.
    pub verified_addresses: Vec<PeerAddress>,
    /// Host names and WebSocket addresses that other members have published, and that the inviter
    /// has not verified.
    pub unverified_addresses: Vec<PeerAddress>,
    /// The name that the joiner must use, if the invite fixes one.
    pub required_joiner_name: Option<Name>,
    /// The serial and signer of the network's policy when the invite was created, if it had one.
    pub policy_version: Option<(u64, NodeId)>,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum ParseTokenError {
    #[error("that is not an invite: one starts with `hv1`, and a code with a number")]
    NotAnInvite,
    /// The token is truncated. Holds the number of missing characters, if enough of the token is
    /// present to determine it.
    #[error("the invite is cut off{}. Copy the whole of it again", .0.map_or_default(|missing_count| format!(": {missing_count} characters are missing")))]
    Truncated(Option<usize>),
    #[error("the invite has a mistyped character. Copy and paste it again")]
    Mistyped,
}

impl InviteToken {
    /// Removes addresses from the end of the lists, where the addresses least likely to work are,
    /// until the token body's length fits in one byte.
    pub fn trim_to_fit(mut self) -> Self {
        while self.encode_body().len() > u8::MAX.into() {
            if self.udp_endpoints.len()
                > self.verified_addresses.len() + self.unverified_addresses.len()
            {
                self.udp_endpoints.pop();
            } else if self.unverified_addresses.pop().is_none() {
                self.verified_addresses.pop();
            }
        }
        self
    }

    fn encode_body(&self) -> Vec<u8> {
        let mut token_body = Vec::new();
        token_body
            .put_bytes(&self.network_fingerprint)
            .put_node_id(self.inviter_id)
            .put_bytes(&self.invite_secret);
        token_body.put_list(&self.udp_endpoints, |token_body, endpoint| {
            token_body.put_socket_address(*endpoint)
        });
        if let Some(required_joiner_name) = &self.required_joiner_name {
            token_body
                .put_u8(REQUIRED_NAME_EXTENSION_TYPE)
                .put_u8_prefixed(required_joiner_name.as_bytes());
        }
        if let Some((serial, signer)) = self.policy_version {
            let policy_version_fields = [serial, signer.0].map(u64::to_be_bytes);
            token_body
                .put_u8(EXTENSION_POLICY_VERSION)
                .put_u8_prefixed(policy_version_fields.as_flattened());
        }
        for address in &self.verified_addresses {
            address.write_to(token_body.put_u8(TOKEN_EXTENSION_ADDRESS));
        }
        if !self.unverified_addresses.is_empty() {
            token_body
                .put_u8(EXTENSION_UNVERIFIED_MARKER)
                .put_u8_prefixed(&[]);
        }
        for address in &self.unverified_addresses {
            address.write_to(token_body.put_u8(TOKEN_EXTENSION_ADDRESS));
        }
        token_body
    }

    pub fn encode(&self) -> String {
        let token_body = self.encode_body();
        let mut bytes = Vec::new();
        // The length is written twice, once inverted, so that a typo in the length is not mistaken
        // for truncation.
        bytes
            .put_u8(!(token_body.len() as u8))
            .put_u8_prefixed(&token_body);
        bytes.extend(compute_token_checksum(&bytes));
        format!(
            "{INVITE_TOKEN_PREFIX}{}",
            BASE32_NOPAD.encode(&bytes).to_ascii_lowercase()
        )
    }

    /// Extracts a token from `pasted_text` as a chat program may have altered it: line-wrapped,
    /// quoted, or inside a sentence.
    pub fn extract_from_text(pasted_text: &str) -> Result<Self, ParseTokenError> {
        let alphanumeric_text: String = pasted_text
            .chars()
            .filter(char::is_ascii_alphanumeric)
            .collect();
        let uppercase_text = alphanumeric_text.to_ascii_uppercase();
        let prefix = INVITE_TOKEN_PREFIX.to_ascii_uppercase();
        let mut decode_results = uppercase_text
            .match_indices(&prefix)
            .map(|(prefix_offset, _)| {
                decode_token(&uppercase_text[prefix_offset + INVITE_TOKEN_PREFIX.len()..])
            });
        let first_decode_result = decode_results.next().ok_or(ParseTokenError::NotAnInvite)?;
        first_decode_result
            .or_else(|error| decode_results.find(Result::is_ok).unwrap_or(Err(error)))
    }

    fn parse(token_body: &[u8]) -> ParseResult<Self> {
        let mut wire_reader = WireReader::new(token_body);
        let mut invite_token = Self {
            network_fingerprint: wire_reader.read_array()?,
            inviter_id: wire_reader.read_node_id()?,
            invite_secret: wire_reader.read_array()?,
            udp_endpoints: wire_reader
                .read_list(MAX_INVITE_ENDPOINTS, WireReader::read_socket_address)?,
            verified_addresses: Vec::new(),
            unverified_addresses: Vec::new(),
            required_joiner_name: None,
            policy_version: None,
        };
        let mut is_address_verified = true;
        while !wire_reader.is_empty() {
            match wire_reader.read_u8()? {
                REQUIRED_NAME_EXTENSION_TYPE => {
                    invite_token.required_joiner_name =
                        Some(Name::read_from_wire(&mut wire_reader)?)
                }
                EXTENSION_POLICY_VERSION => {
                    let mut extension_reader = WireReader::new(wire_reader.read_u8_prefixed()?);
                    invite_token.policy_version = Some((
                        extension_reader.read_u64()?,
                        extension_reader.read_node_id()?,
                    ));
                }
                TOKEN_EXTENSION_ADDRESS if is_address_verified => invite_token
                    .verified_addresses
                    .extend(PeerAddress::read_from(&mut wire_reader)?),
                TOKEN_EXTENSION_ADDRESS => invite_token
                    .unverified_addresses
                    .extend(PeerAddress::read_from(&mut wire_reader)?),
                EXTENSION_UNVERIFIED_MARKER => {
                    wire_reader.read_u8_prefixed()?;
                    is_address_verified = false;
                }
                _ => {
                    let _ = wire_reader.read_u8_prefixed()?;
                }
            }
        }
        Ok(invite_token)
    }
}

fn decode_token(base32_text: &str) -> Result<InviteToken, ParseTokenError> {
    const BASE32_BLOCK_LEN: usize = 8;
    let decode_leading_chars = |char_count: usize| {
        let leading_text = base32_text.get(..char_count).ok_or_else(|| {
            ParseTokenError::Truncated(
                (char_count > BASE32_BLOCK_LEN).then_some(char_count - base32_text.len()),
            )
        })?;
        BASE32_NOPAD
            .decode(leading_text.as_bytes())
            .map_err(|_| ParseTokenError::Mistyped)
    };
    let first_base32_block = decode_leading_chars(BASE32_BLOCK_LEN)?;
    if first_base32_block[0] != !first_base32_block[1] {
        return Err(ParseTokenError::Mistyped);
    }
    let checksummed_len = 2 + usize::from(first_base32_block[1]);
    let bytes = decode_leading_chars(BASE32_NOPAD.encode_len(checksummed_len + CHECKSUM_LEN))?;
    let (checksummed_bytes, checksum) = bytes.split_at(checksummed_len);
    if checksum != compute_token_checksum(checksummed_bytes) {
        return Err(ParseTokenError::Mistyped);
    }
    InviteToken::parse(&checksummed_bytes[2..]).map_err(|_| ParseTokenError::Mistyped)
}

fn compute_token_checksum(bytes: &[u8]) -> [u8; CHECKSUM_LEN] {
    crypto::hash_truncated("token", &[bytes])
}

#[cfg(test)]
mod tests {
    use super::*;

    fn build_sample_token() -> InviteToken {
        let udp_endpoints = ["192.0.2.1:26956", "[2001:db8::1]:9"]
            .map(|address_text| address_text.parse().unwrap());
        InviteToken {
            network_fingerprint: [1; 16],
            inviter_id: NodeId(2),
            invite_secret: [3; 16],
            udp_endpoints: udp_endpoints.into(),
            verified_addresses: vec!["wss://hub.example.org/vpn".parse().unwrap()],
            unverified_addresses: vec!["ws://other".parse().unwrap()],
            required_joiner_name: "ben".parse().ok(),
            policy_version: Some((4, NodeId(5))),
        }
    }

    #[test]
    fn token_is_extracted_from_text_altered_by_chat_programs() {
        let token_text = build_sample_token().encode();
        let (first_part, second_part) = token_text.split_at(40);
        for altered_token_text in [
            format!("  {token_text}\r\n"),
            format!("“{token_text}”."),
            format!("```\n{token_text}\n```"),
            format!("> {first_part}\n> {second_part}"),
            format!("{first_part}-\u{200b}\u{ad}\n{second_part}=="),
            format!("it starts with hv1: sudo hopvine join {token_text} and tell me"),
            token_text.to_uppercase(),
        ] {
            assert_eq!(
                InviteToken::extract_from_text(&altered_token_text),
                Ok(build_sample_token()),
                "{altered_token_text}"
            );
        }
    }

    #[test]
    fn every_truncation_and_typo_reports_matching_error() {
        let token_text = build_sample_token().encode();
        for char_offset in INVITE_TOKEN_PREFIX.len()..token_text.len() {
            assert!(
                matches!(
                    InviteToken::extract_from_text(&token_text[..char_offset]),
                    Err(ParseTokenError::Truncated(_))
                ),
                "truncated at offset {char_offset}"
            );
            let wrong_char = if &token_text[char_offset..=char_offset] == "q" {
                "d"
            } else {
                "q"
            };
            let mistyped_text = format!(
                "{}{wrong_char}{}",
                &token_text[..char_offset],
                &token_text[char_offset + 1..]
            );
            assert_eq!(
                InviteToken::extract_from_text(&mistyped_text),
                Err(ParseTokenError::Mistyped),
                "typo at offset {char_offset}"
            );
        }
        assert_eq!(
            InviteToken::extract_from_text(&token_text[..token_text.len() - 5]),
            Err(ParseTokenError::Truncated(Some(5)))
        );
        assert_eq!(
            InviteToken::extract_from_text("hv1abc"),
            Err(ParseTokenError::Truncated(None))
        );
        assert_eq!(
            InviteToken::extract_from_text("hello"),
            Err(ParseTokenError::NotAnInvite)
        );
    }
}
