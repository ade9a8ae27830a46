//! The state of one ML-KEM exchange, at either end.

use std::ops::RangeInclusive;

use crate::crypto::kem::{self, DecapsulationKey};
use crate::crypto::{self, SecretKeyBytes, SecureRng};
use crate::drop::DropReason;
use crate::link::path::endpoint::Endpoint;
use crate::time::{BackoffTimer, Duration, Instant, seconds};
use crate::wire::key_exchange::{KEY_EXCHANGE_PART_COUNT, KeyExchangeMessageType, KeyExchangePart};

const KEM_RETRANSMIT_INTERVAL_RANGE: RangeInclusive<Duration> = seconds(1)..=seconds(3);

pub struct KemExchange {
    /// The endpoint from which the peer's latest ML-KEM message came, or `None` if that message was
    /// relayed.
    pub reply_path: Option<Endpoint>,
    /// This node's index for the hybrid session.
    pub local_session_index: u32,
    exchange_state: KemExchangeState,
    received_parts: [Option<Vec<u8>>; KEY_EXCHANGE_PART_COUNT],
    /// The encoded parts of this node's ML-KEM message, which are retransmitted until the peer is
    /// known to have received the message.
    outgoing_parts: Vec<Vec<u8>>,
    retransmit_timer: BackoffTimer,
}

enum KemExchangeState {
    AwaitingEncapsulationKey,
    AwaitingCiphertext(DecapsulationKey),
    Encapsulated,
    Decapsulated,
}

pub enum KemExchangeProgress {
    Incomplete,
    Complete {
        kem_secret: SecretKeyBytes,
        remote_session_index: u32,
    },
    /// The responder has retransmitted its ciphertext, so it has seen no frame of the hybrid session.
    ConfirmationLost,
}

impl KemExchange {
    pub fn new_responder(local_session_index: u32) -> Self {
        Self {
            reply_path: None,
            local_session_index,
            exchange_state: KemExchangeState::AwaitingEncapsulationKey,
            received_parts: Default::default(),
            outgoing_parts: Vec::new(),
            retransmit_timer: BackoffTimer::new_stopped(),
        }
    }

    pub fn new_initiator(now: Instant, local_session_index: u32, rng: &mut SecureRng) -> Self {
        let decapsulation_key = DecapsulationKey::generate(rng);
        let mut kem_exchange = Self::new_responder(local_session_index);
        kem_exchange.queue_message(
            now,
            KeyExchangeMessageType::EncapsulationKey,
            &decapsulation_key.encode_encapsulation_key(),
        );
        kem_exchange.exchange_state = KemExchangeState::AwaitingCiphertext(decapsulation_key);
        kem_exchange
    }

    pub fn handle_message_part(
        &mut self,
        now: Instant,
        kem_message_part: KeyExchangePart<'_>,
        rng: &mut SecureRng,
    ) -> Result<KemExchangeProgress, DropReason> {
        match (&self.exchange_state, kem_message_part.message_type) {
            (
                KemExchangeState::AwaitingEncapsulationKey,
                KeyExchangeMessageType::EncapsulationKey,
            )
            | (KemExchangeState::AwaitingCiphertext(_), KeyExchangeMessageType::Ciphertext) => {}
            (KemExchangeState::Encapsulated, KeyExchangeMessageType::EncapsulationKey) => {
                return Ok(KemExchangeProgress::Incomplete);
            }
            (KemExchangeState::Decapsulated, KeyExchangeMessageType::Ciphertext) => {
                return Ok(KemExchangeProgress::ConfirmationLost);
            }
            _ => return Err(DropReason::Malformed),
        }
        self.received_parts[usize::from(kem_message_part.part_index)] =
            Some(kem_message_part.part_bytes.to_vec());
        if self.received_parts.contains(&None) {
            return Ok(KemExchangeProgress::Incomplete);
        }
        let message_parts = std::mem::take(&mut self.received_parts);
        let message_bytes: Vec<u8> = message_parts.into_iter().flatten().flatten().collect();
        let kem_secret = if let KemExchangeState::AwaitingCiphertext(decapsulation_key) =
            &self.exchange_state
        {
            let shared_secret = decapsulation_key
                .decapsulate(&message_bytes)
                .ok_or(DropReason::Malformed)?;
            let kem_secret = derive_transcript_bound_secret(
                &shared_secret,
                &decapsulation_key.encode_encapsulation_key(),
                &message_bytes,
            );
            self.exchange_state = KemExchangeState::Decapsulated;
            self.stop_retransmitting();
            kem_secret
        } else {
            let (ciphertext, shared_secret) =
                kem::encapsulate_shared_secret(&message_bytes, rng).ok_or(DropReason::Malformed)?;
            self.exchange_state = KemExchangeState::Encapsulated;
            self.queue_message(now, KeyExchangeMessageType::Ciphertext, &ciphertext);
            derive_transcript_bound_secret(&shared_secret, &message_bytes, &ciphertext)
        };
        Ok(KemExchangeProgress::Complete {
            kem_secret,
            remote_session_index: kem_message_part.session_index,
        })
    }

    pub fn is_initiator(&self) -> bool {
        matches!(
            self.exchange_state,
            KemExchangeState::AwaitingCiphertext(_) | KemExchangeState::Decapsulated
        )
    }

    pub fn next_retransmit_at(&self) -> Instant {
        self.retransmit_timer.deadline
    }

    /// Returns the encoded parts of this node's ML-KEM message if a transmission is due, and
    /// otherwise an empty list.
    pub fn poll_transmit(&mut self, now: Instant) -> Vec<Vec<u8>> {
        if self
            .retransmit_timer
            .fire_if_expired(now, KEM_RETRANSMIT_INTERVAL_RANGE)
        {
            self.outgoing_parts.clone()
        } else {
            Vec::new()
        }
    }

    pub fn stop_retransmitting(&mut self) {
        self.outgoing_parts = Vec::new();
        self.retransmit_timer = BackoffTimer::new_stopped();
    }

    fn queue_message(
        &mut self,
        now: Instant,
        message_type: KeyExchangeMessageType,
        message_bytes: &[u8],
    ) {
        let message_parts = KeyExchangePart::split_into_parts(
            message_type,
            self.local_session_index,
            message_bytes,
        );
        self.outgoing_parts = message_parts.map(KeyExchangePart::to_bytes).collect();
        self.retransmit_timer.reset_backoff(now);
    }
}

fn derive_transcript_bound_secret(
    shared_secret: &SecretKeyBytes,
    encapsulation_key: &[u8],
    ciphertext: &[u8],
) -> SecretKeyBytes {
    crypto::derive_secret(
        "kem secret",
        &[&**shared_secret, encapsulation_key, ciphertext],
    )
}
