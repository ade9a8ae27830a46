//! Pairing: the transfer of an invite to a joiner that knows a short pairing code, using SPAKE2.
//!
//! The inviter sends nothing that depends on the shared key until the joiner has sent its key
//! proof. Each guess at the pairing code therefore requires one proof, and wrong proofs are
//! counted.

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};
use spake2::{Ed25519Group, Identity, Password, Spake2};
use subtle::ConstantTimeEq;
use zeroize::Zeroizing;

use super::Roster;
use super::pairing_code::PairingCode;
use super::token::InviteToken;
use crate::crypto::{self, SecretKeyBytes, SecureRng, envelope};
use crate::wire::bytes::{WireReader, WireWriter};
use crate::wire::frame::FrameType;
use crate::wire::{NodeId, ParseResult, WireParseError};

pub const PAIRING_CODE_LIFETIME_SECONDS: u64 = 600;
/// The number of wrong key proofs that invalidate a pairing code. A joiner also sends at most this
/// many distinct proofs, because each proof lets a fake inviter test one guess.
pub const MAX_PAIRING_ATTEMPTS: u8 = 3;
const MAX_PAIRING_EXCHANGES: usize = 128;

/// A SPAKE2 message.
type Spake2Share = [u8; 33];

/// The additional state of an invite that has a pairing code.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct InvitePairing {
    pub code: PairingCode,
    pub token: String,
    pub wrong_tries: u8,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum PairingRejection {
    #[error(
        "that is not the code that the inviter has. Check the code on the inviter; three wrong tries invalidate it"
    )]
    WrongCode = 0,
    #[error("this code has already been used")]
    AlreadyUsed = 1,
    #[error("this code has ended, after three wrong tries or because it was cancelled")]
    Invalidated = 2,
}

#[derive(Debug, PartialEq, Eq)]
pub enum PairingMessage {
    Start(Spake2Share),
    Share(Spake2Share),
    /// The inviter's SPAKE2 share, which identifies the exchange, and the joiner's proof of the
    /// shared key.
    Proof(Spake2Share, [u8; 32]),
    Invite(Vec<u8>),
    Rejected(PairingRejection),
}

impl PairingMessage {
    /// Parses `datagram`, and returns its nameplate (the public identifier of a pairing code) and
    /// its message.
    pub fn parse(datagram: &[u8]) -> ParseResult<(u8, Self)> {
        let mut wire_reader = WireReader::new(datagram);
        let [_, code_nameplate, message_type] = wire_reader.read_array()?;
        let pairing_message = match message_type {
            0 => Self::Start(wire_reader.read_array()?),
            1 => Self::Share(wire_reader.read_array()?),
            2 => Self::Proof(wire_reader.read_array()?, wire_reader.read_array()?),
            3 => Self::Invite(wire_reader.remaining_bytes().to_vec()),
            4 => Self::Rejected(match wire_reader.read_u8()? {
                0 => PairingRejection::WrongCode,
                1 => PairingRejection::AlreadyUsed,
                _ => PairingRejection::Invalidated,
            }),
            _ => return Err(WireParseError("unknown pairing message type")),
        };
        Ok((code_nameplate, pairing_message))
    }

    /// Returns whether the message is one that a joiner sends.
    pub fn is_sent_by_joiner(&self) -> bool {
        matches!(self, Self::Start(_) | Self::Proof(..))
    }

    pub fn to_bytes(&self, code_nameplate: u8) -> Vec<u8> {
        let mut datagram = vec![FrameType::Pairing as u8, code_nameplate];
        match self {
            Self::Start(spake2_share) => datagram.put_u8(0).put_bytes(spake2_share),
            Self::Share(spake2_share) => datagram.put_u8(1).put_bytes(spake2_share),
            Self::Proof(spake2_share, proof) => {
                datagram.put_u8(2).put_bytes(spake2_share).put_bytes(proof)
            }
            Self::Invite(encrypted_invite) => datagram.put_u8(3).put_bytes(encrypted_invite),
            Self::Rejected(rejection) => datagram.put_u8(4).put_u8(*rejection as u8),
        };
        datagram
    }
}

/// A seeded generator for `spake2`, so that the joiner can recreate the same SPAKE2 state for each
/// inviter.
struct SeededSpake2Rng(rand_chacha::ChaCha20Rng);

impl spake2_rand_core::CryptoRng for SeededSpake2Rng {}

impl spake2_rand_core::RngCore for SeededSpake2Rng {
    fn next_u32(&mut self) -> u32 {
        spake2_rand_core::impls::next_u32_via_fill(self)
    }

    fn next_u64(&mut self) -> u64 {
        spake2_rand_core::impls::next_u64_via_fill(self)
    }

    fn fill_bytes(&mut self, bytes: &mut [u8]) {
        rand::Rng::fill_bytes(&mut self.0, bytes);
    }

    fn try_fill_bytes(&mut self, bytes: &mut [u8]) -> Result<(), spake2_rand_core::Error> {
        self.fill_bytes(bytes);
        Ok(())
    }
}

fn start_spake2(
    is_joiner: bool,
    pairing_code: PairingCode,
    seed: &SecretKeyBytes,
) -> (Spake2<Ed25519Group>, Spake2Share) {
    let spake2_password = Password::new(pairing_code.to_password());
    let [joiner_identity, inviter_identity] =
        [b"hopvine newcomer".as_slice(), b"hopvine inviter"].map(Identity::new);
    let rng = SeededSpake2Rng(rand::SeedableRng::from_seed(**seed));
    let (spake2_state, spake2_share) = if is_joiner {
        Spake2::start_a_with_rng(&spake2_password, &joiner_identity, &inviter_identity, rng)
    } else {
        Spake2::start_b_with_rng(&spake2_password, &joiner_identity, &inviter_identity, rng)
    };
    (
        spake2_state,
        spake2_share
            .try_into()
            .expect("a SPAKE2 share is 33 bytes: a side byte and a curve point"),
    )
}

fn compute_key_proof(shared_key: &[u8]) -> [u8; 32] {
    crypto::hash_with_label("pairing proof", &[shared_key])
}

/// The joiner's side of the pairing protocol.
pub struct PairingClient {
    pairing_code: PairingCode,
    spake2_seed: SecretKeyBytes,
    /// Each inviter's SPAKE2 share for which this client has sent a key proof, with the resulting
    /// shared key.
    shared_keys: Vec<(Spake2Share, Zeroizing<Vec<u8>>)>,
}

pub enum PairingClientAction {
    Send(Vec<u8>),
    Invited(InviteToken),
    /// The inviter rejected the attempt. A rejection is not authenticated, so a valid response may
    /// still arrive.
    Rejected(PairingRejection),
}

impl PairingClient {
    pub fn new(pairing_code: PairingCode, rng: &mut SecureRng) -> Self {
        Self {
            pairing_code,
            spake2_seed: rng.generate_secret(),
            shared_keys: Vec::new(),
        }
    }

    /// Returns the `Start` datagram, which the caller sends on every LAN repeatedly until pairing
    /// ends.
    pub fn build_start_datagram(&self) -> Vec<u8> {
        PairingMessage::Start(start_spake2(true, self.pairing_code, &self.spake2_seed).1)
            .to_bytes(self.pairing_code.nameplate)
    }

    pub fn handle_datagram(&mut self, datagram: &[u8]) -> Option<PairingClientAction> {
        let (code_nameplate, pairing_message) = PairingMessage::parse(datagram).ok()?;
        match pairing_message {
            _ if datagram[0] != FrameType::Pairing as u8
                || code_nameplate != self.pairing_code.nameplate =>
            {
                None
            }
            PairingMessage::Share(spake2_share) => {
                if !self
                    .shared_keys
                    .iter()
                    .any(|(stored_share, _)| *stored_share == spake2_share)
                    && self.shared_keys.len() < MAX_PAIRING_ATTEMPTS.into()
                {
                    let shared_key = start_spake2(true, self.pairing_code, &self.spake2_seed)
                        .0
                        .finish(&spake2_share)
                        .ok()?;
                    self.shared_keys.push((spake2_share, shared_key.into()));
                }
                let (_, shared_key) = self
                    .shared_keys
                    .iter()
                    .find(|(stored_share, _)| *stored_share == spake2_share)?;
                Some(PairingClientAction::Send(
                    PairingMessage::Proof(spake2_share, compute_key_proof(shared_key))
                        .to_bytes(code_nameplate),
                ))
            }
            PairingMessage::Invite(encrypted_invite) => {
                let plaintext = self.shared_keys.iter().find_map(|(_, shared_key)| {
                    envelope::decrypt_envelope(shared_key, &[], &encrypted_invite)
                })?;
                InviteToken::extract_from_text(str::from_utf8(&plaintext).ok()?)
                    .ok()
                    .map(PairingClientAction::Invited)
            }
            PairingMessage::Rejected(rejection) => Some(PairingClientAction::Rejected(rejection)),
            PairingMessage::Start(_) | PairingMessage::Proof(..) => None,
        }
    }
}

impl Roster {
    /// Iterates over the active admins that advertise a pairing code with `nameplate`.
    pub fn iter_pairing_inviters(&self, nameplate: u8) -> impl Iterator<Item = NodeId> {
        let advertisements = self.derived_view.node_advertisements.iter();
        advertisements
            .filter(move |(_, (_, advertisement))| advertisement.nameplates.contains(nameplate))
            .filter_map(|(node_id, _)| self.get_active_member(*node_id))
            .filter(|member| member.is_admin())
            .map(|admin_member| admin_member.id)
    }
}

struct PairingExchange {
    pairing_code: PairingCode,
    joiner_share: Spake2Share,
    inviter_share: Spake2Share,
    /// The SPAKE2 shared key, or `None` once a wrong proof has invalidated this exchange.
    shared_key: Option<Zeroizing<Vec<u8>>>,
}

/// The inviter's side of the pairing protocol. It caches the latest exchanges, so that a
/// retransmitted message gets the same response.
#[derive(Default)]
pub struct PairingServer(VecDeque<PairingExchange>);

impl PairingServer {
    pub fn handle_message(
        &mut self,
        invite_pairing: &mut InvitePairing,
        pairing_message: &PairingMessage,
        rng: &mut SecureRng,
    ) -> Option<PairingMessage> {
        let pairing_code = invite_pairing.code;
        let mut code_exchanges = self
            .0
            .iter_mut()
            .filter(|pairing_exchange| pairing_exchange.pairing_code == pairing_code);
        match pairing_message {
            PairingMessage::Start(joiner_share) => {
                if let Some(existing_exchange) = code_exchanges
                    .find(|pairing_exchange| pairing_exchange.joiner_share == *joiner_share)
                {
                    return Some(PairingMessage::Share(existing_exchange.inviter_share));
                }
                let (spake2_state, inviter_share) =
                    start_spake2(false, pairing_code, &rng.generate_secret());
                let shared_key = Some(spake2_state.finish(joiner_share).ok()?.into());
                self.0.truncate(MAX_PAIRING_EXCHANGES - 1);
                self.0.push_front(PairingExchange {
                    pairing_code,
                    joiner_share: *joiner_share,
                    inviter_share,
                    shared_key,
                });
                Some(PairingMessage::Share(inviter_share))
            }
            PairingMessage::Proof(inviter_share, received_proof) => {
                let pairing_exchange = code_exchanges
                    .find(|pairing_exchange| pairing_exchange.inviter_share == *inviter_share)?;
                if pairing_exchange
                    .shared_key
                    .take_if(|shared_key| {
                        !bool::from(compute_key_proof(shared_key).ct_eq(received_proof))
                    })
                    .is_some()
                {
                    invite_pairing.wrong_tries += 1;
                }
                let encrypt_invite = |shared_key: &Zeroizing<Vec<u8>>| {
                    envelope::encrypt_envelope(
                        FrameType::Pairing,
                        shared_key,
                        &[],
                        invite_pairing.token.as_bytes(),
                        rng,
                    )
                };
                Some(
                    pairing_exchange
                        .shared_key
                        .as_ref()
                        .map(encrypt_invite)
                        .map_or(
                            PairingMessage::Rejected(PairingRejection::WrongCode),
                            PairingMessage::Invite,
                        ),
                )
            }
            _ => None,
        }
    }
}
