//! The session keys from one handshake, and frame encryption and decryption with them.
//!
//! One session carries link frames, Hellos and end-to-end frames. Each has its own nonce space and
//! replay window, so that frames on a slow relayed path cannot fall behind the window of a fast
//! direct path.

use super::replay::ReplayWindow;
use crate::crypto::aead::{AeadKey, AeadNonce, SessionCipherAlgorithm, build_nonce};
use crate::crypto::{self, SecretKeyBytes};
use crate::drop::DropReason;
use crate::wire::frame::{
    AEAD_TAG_LEN, FrameType, MAX_DATAGRAM_LEN, PayloadKind, RELAY_OVERHEAD, RouteHeader,
    SealedFrameHeader,
};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum NonceSpace {
    Link,
    Hello,
    EndToEnd,
}

impl NonceSpace {
    pub const VARIANT_COUNT: usize = 3;

    pub fn from_frame_type(frame_type: FrameType) -> Self {
        match frame_type {
            FrameType::Hello => Self::Hello,
            FrameType::EndToEnd => Self::EndToEnd,
            _ => Self::Link,
        }
    }
}

/// A MAC that authenticates the sender of a link broadcast to one neighbour.
pub type BroadcastMac = [u8; 8];

pub struct SessionKeys {
    cipher: SessionCipherAlgorithm,
    /// The total size of the frames encrypted with `send_key`.
    sealed_byte_count: u64,
    send_key: AeadKey,
    receive_key: AeadKey,
    send_broadcast_mac_key: SecretKeyBytes,
    receive_broadcast_mac_key: SecretKeyBytes,
    /// Chain keys from which the keys of a hybrid (X25519 and ML-KEM) session are derived. This
    /// session's keys cannot be recovered from the chain keys.
    send_chain_key: SecretKeyBytes,
    receive_chain_key: SecretKeyBytes,
    replay_windows: Box<[ReplayWindow<64>; NonceSpace::VARIANT_COUNT]>,
}

impl SessionKeys {
    pub fn new(
        send_secret: &SecretKeyBytes,
        receive_secret: &SecretKeyBytes,
        session_cipher: SessionCipherAlgorithm,
    ) -> Self {
        Self {
            cipher: session_cipher,
            sealed_byte_count: 0,
            send_key: session_cipher.derive_key(send_secret),
            receive_key: session_cipher.derive_key(receive_secret),
            send_broadcast_mac_key: crypto::derive_secret("mark key", &[&**send_secret]),
            receive_broadcast_mac_key: crypto::derive_secret("mark key", &[&**receive_secret]),
            send_chain_key: crypto::derive_secret("chain key", &[&**send_secret]),
            receive_chain_key: crypto::derive_secret("chain key", &[&**receive_secret]),
            replay_windows: Box::default(),
        }
    }

    /// Derives hybrid session keys, which stay secret as long as either this session's keys or
    /// `kem_secret` stays secret.
    pub fn derive_hybrid_keys(&self, kem_secret: &SecretKeyBytes) -> Self {
        let [send_secret, receive_secret] = [&self.send_chain_key, &self.receive_chain_key]
            .map(|chain_key| crypto::derive_secret("hybrid key", &[&**chain_key, &**kem_secret]));
        Self::new(&send_secret, &receive_secret, self.cipher)
    }

    pub fn cipher(&self) -> SessionCipherAlgorithm {
        self.cipher
    }

    pub fn sealed_byte_count(&self) -> u64 {
        self.sealed_byte_count
    }

    #[cfg(test)]
    pub fn with_sealed_byte_count(self, sealed_byte_count: u64) -> Self {
        Self {
            sealed_byte_count,
            ..self
        }
    }

    pub fn create_sealer(&mut self, frame_header: SealedFrameHeader) -> FrameSealer<'_> {
        FrameSealer {
            send_key: &self.send_key,
            sealed_byte_count: &mut self.sealed_byte_count,
            frame_header,
        }
    }

    /// Decrypts a received frame in place. The caller must then check its counter for replay with
    /// [`accept_counter`](Self::accept_counter).
    pub fn decrypt_frame(
        &self,
        frame_header: SealedFrameHeader,
        frame: &mut [u8],
    ) -> Result<(), DropReason> {
        decrypt_with_key(&self.receive_key, frame_header, frame)
    }

    /// Decrypts, in place, a frame that this node encrypted with its send key.
    pub fn decrypt_sent_frame(
        &self,
        frame_header: SealedFrameHeader,
        frame: &mut [u8],
    ) -> Result<(), DropReason> {
        decrypt_with_key(&self.send_key, frame_header, frame)
    }

    pub fn accept_counter(&mut self, frame_header: SealedFrameHeader) -> Result<(), DropReason> {
        let replay_window =
            &mut self.replay_windows[NonceSpace::from_frame_type(frame_header.frame_type) as usize];
        replay_window
            .accept_counter(frame_header.frame_counter)
            .ok_or(DropReason::Replay)
    }

    pub fn compute_send_broadcast_mac(
        &self,
        broadcast_counter: u64,
        packet: &[u8],
    ) -> BroadcastMac {
        compute_broadcast_mac(&self.send_broadcast_mac_key, broadcast_counter, packet)
    }

    pub fn compute_expected_broadcast_mac(
        &self,
        broadcast_counter: u64,
        packet: &[u8],
    ) -> BroadcastMac {
        compute_broadcast_mac(&self.receive_broadcast_mac_key, broadcast_counter, packet)
    }
}

fn compute_broadcast_mac(
    mac_key: &SecretKeyBytes,
    broadcast_counter: u64,
    packet: &[u8],
) -> BroadcastMac {
    crypto::hash_truncated(
        "mark",
        &[&**mac_key, &broadcast_counter.to_be_bytes(), packet],
    )
}

fn build_frame_nonce(frame_header: SealedFrameHeader) -> AeadNonce {
    build_nonce(
        NonceSpace::from_frame_type(frame_header.frame_type) as u8,
        frame_header.frame_counter,
    )
}

pub struct FrameSealer<'a> {
    send_key: &'a AeadKey,
    sealed_byte_count: &'a mut u64,
    frame_header: SealedFrameHeader,
}

impl FrameSealer<'_> {
    /// Appends to `output_buffer` a frame whose whole payload, `payload_kind` followed by
    /// `body_parts`, is encrypted.
    pub fn seal_payload(
        self,
        payload_kind: PayloadKind,
        body_parts: &[&[u8]],
        output_buffer: &mut Vec<u8>,
    ) {
        let header_bytes = self.frame_header.to_bytes();
        output_buffer.extend_from_slice(&header_bytes);
        let payload_offset = output_buffer.len();
        output_buffer.push(payload_kind as u8);
        body_parts
            .iter()
            .for_each(|body_part| output_buffer.extend_from_slice(body_part));
        let auth_tag = self.send_key.encrypt_in_place(
            build_frame_nonce(self.frame_header),
            &header_bytes,
            &mut output_buffer[payload_offset..],
        );
        output_buffer.extend_from_slice(&auth_tag);
        *self.sealed_byte_count +=
            (SealedFrameHeader::LEN + output_buffer.len() - payload_offset) as u64;
    }

    /// Returns the prefix of a relay frame (frame header, encrypted `route_header` and tag) for an
    /// inner frame that ends in `inner_tag`.
    pub fn seal_route_header(
        self,
        route_header: RouteHeader,
        inner_tag: &[u8; AEAD_TAG_LEN],
    ) -> [u8; RELAY_OVERHEAD] {
        let mut relay_header_bytes = [0; RELAY_OVERHEAD];
        let (header_bytes, after_header) = relay_header_bytes.split_at_mut(SealedFrameHeader::LEN);
        let (route_bytes, auth_tag) = after_header.split_at_mut(RouteHeader::LEN);
        header_bytes.copy_from_slice(&self.frame_header.to_bytes());
        route_bytes.copy_from_slice(&route_header.to_bytes());
        let associated_data = build_relay_associated_data(header_bytes, inner_tag);
        auth_tag.copy_from_slice(&self.send_key.encrypt_in_place(
            build_frame_nonce(self.frame_header),
            &associated_data,
            route_bytes,
        ));
        *self.sealed_byte_count += RELAY_OVERHEAD as u64;
        relay_header_bytes
    }
}

/// Builds a relay frame's associated data from `header_bytes` and `inner_tag`. A relay's AEAD thus
/// covers only the headers and the inner frame's tag, whatever the frame's size.
fn build_relay_associated_data(
    header_bytes: &[u8],
    inner_tag: &[u8; AEAD_TAG_LEN],
) -> [u8; SealedFrameHeader::LEN + AEAD_TAG_LEN] {
    let mut associated_data = [0; SealedFrameHeader::LEN + AEAD_TAG_LEN];
    associated_data[..SealedFrameHeader::LEN].copy_from_slice(header_bytes);
    associated_data[SealedFrameHeader::LEN..].copy_from_slice(inner_tag);
    associated_data
}

fn decrypt_with_key(
    aead_key: &AeadKey,
    frame_header: SealedFrameHeader,
    frame: &mut [u8],
) -> Result<(), DropReason> {
    let (header_bytes, after_header) = frame.split_at_mut(SealedFrameHeader::LEN);
    let is_authentic = if frame_header.frame_type == FrameType::Relay {
        let (ciphertext, after_route_header) = after_header
            .split_at_mut_checked(RouteHeader::LEN)
            .ok_or(DropReason::Malformed)?;
        let (auth_tag, inner_frame) = after_route_header
            .split_first_chunk()
            .ok_or(DropReason::Malformed)?;
        let inner_tag = inner_frame.last_chunk().ok_or(DropReason::Malformed)?;
        aead_key.decrypt_in_place(
            build_frame_nonce(frame_header),
            &build_relay_associated_data(header_bytes, inner_tag),
            ciphertext,
            *auth_tag,
        )
    } else {
        let (ciphertext, auth_tag) = after_header
            .split_last_chunk_mut()
            .ok_or(DropReason::Malformed)?;
        aead_key.decrypt_in_place(
            build_frame_nonce(frame_header),
            header_bytes,
            ciphertext,
            *auth_tag,
        )
    };
    is_authentic.ok_or(DropReason::BadTag)
}

/// Returns the payload kind and the body of a decrypted frame that is not a relay frame.
pub fn parse_frame_payload(frame: &mut [u8]) -> Result<(PayloadKind, &mut [u8]), DropReason> {
    let is_oversized = frame.len() > MAX_DATAGRAM_LEN;
    let payload_end = frame.len() - AEAD_TAG_LEN;
    let (kind_byte, payload_body) = frame[SealedFrameHeader::LEN..payload_end]
        .split_first_mut()
        .ok_or(DropReason::Malformed)?;
    match PayloadKind::from_byte(*kind_byte).ok_or(DropReason::UnknownKind)? {
        payload_kind if is_oversized && payload_kind != PayloadKind::GsoPacket => {
            Err(DropReason::TooBig)
        }
        payload_kind => Ok((payload_kind, payload_body)),
    }
}

/// Returns the route header and the inner frame of a decrypted relay frame.
pub fn parse_relay_frame(frame: &mut [u8]) -> Result<(RouteHeader, &mut [u8]), DropReason> {
    let (relay_prefix, inner_frame) = frame.split_at_mut(RELAY_OVERHEAD);
    Ok((
        RouteHeader::parse(&relay_prefix[SealedFrameHeader::LEN..])?,
        inner_frame,
    ))
}
