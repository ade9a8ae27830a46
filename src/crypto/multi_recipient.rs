//! Encryption of a datagram to the static keys of several recipients. The datagram identifies
//! neither the recipients nor the sender. Its header has one key slot per recipient, which contains
//! the encrypted content key; a recipient finds its key slot with one key agreement. The sender is
//! not authenticated.

use subtle::ConstantTimeEq;
use zeroize::Zeroizing;

use super::{SecretKeyBytes, SecureRng, curve, envelope, hash_truncated};
use crate::wire::bytes::{WireReader, WireWriter};
use crate::wire::frame::FrameType;

const KEY_SLOT_CHECK_LEN: usize = 4;
const CONTENT_KEY_LEN: usize = 16;
pub const KEY_SLOT_LEN: usize = KEY_SLOT_CHECK_LEN + CONTENT_KEY_LEN;
/// The number of bytes that encryption adds, excluding the key slots: the frame type, the ephemeral
/// public key, the key slot count, and the envelope's type, salt and authentication tag.
pub const MULTI_RECIPIENT_OVERHEAD: usize = 1 + 32 + 1 + 33;

type RecipientKeySlot = [u8; KEY_SLOT_LEN];

/// Holds a content key and a header in which that key is encrypted to each recipient. One instance
/// can encrypt several datagrams.
pub struct MultiRecipientEncryptor {
    key_slot_header: Vec<u8>,
    content_key: Zeroizing<[u8; CONTENT_KEY_LEN]>,
}

impl MultiRecipientEncryptor {
    /// Generates a content key and a header with exactly `key_slot_count` key slots. Surplus
    /// `recipient_keys` are ignored, and unused key slots contain random bytes.
    pub fn new(
        psk: &SecretKeyBytes,
        recipient_keys: impl IntoIterator<Item = [u8; 32]>,
        key_slot_count: u8,
        rng: &mut SecureRng,
    ) -> Self {
        let ephemeral_secret = rng.generate_secret();
        let ephemeral_public_key = curve::derive_x25519_public_key(&ephemeral_secret);
        let content_key = Zeroizing::new(rng.generate_bytes::<CONTENT_KEY_LEN>());
        let mut key_slot_header = Vec::new();
        key_slot_header
            .put_u8(FrameType::Recovery as u8)
            .put_bytes(&ephemeral_public_key)
            .put_u8(key_slot_count);
        let mut recipient_keys = recipient_keys.into_iter().fuse();
        for _ in 0..key_slot_count {
            let shared_secret = recipient_keys
                .next()
                .and_then(|recipient_key| {
                    curve::compute_shared_secret(&ephemeral_secret, &recipient_key)
                })
                .unwrap_or_else(|| rng.generate_secret());
            let mut key_slot = derive_key_slot_mask(psk, &shared_secret, &ephemeral_public_key);
            xor_into(&mut key_slot[KEY_SLOT_CHECK_LEN..], &*content_key);
            key_slot_header.put_bytes(&key_slot);
        }
        Self {
            key_slot_header,
            content_key,
        }
    }

    pub fn encrypt(&self, plaintext: &[u8], rng: &mut SecureRng) -> Vec<u8> {
        let Self {
            key_slot_header,
            content_key,
        } = self;
        let recovery_envelope = envelope::encrypt_envelope(
            FrameType::Recovery,
            &**content_key,
            key_slot_header,
            plaintext,
            rng,
        );
        [&key_slot_header[..], &recovery_envelope].concat()
    }
}

/// Returns the plaintext of `datagram`, or `None` if the datagram was modified or has no key slot
/// for `static_secret` under the pre-shared key `psk`.
pub fn decrypt_datagram(
    psk: &SecretKeyBytes,
    static_secret: &SecretKeyBytes,
    datagram: &[u8],
) -> Option<Vec<u8>> {
    let mut wire_reader = WireReader::new(datagram.get(1..)?);
    let ephemeral_public_key = wire_reader.read_array().ok()?;
    let key_slots: Vec<RecipientKeySlot> = wire_reader
        .read_list(u8::MAX.into(), WireReader::read_array)
        .ok()?;
    let (key_slot_header, encrypted_envelope) =
        datagram.split_at(datagram.len() - wire_reader.remaining_bytes().len());
    let shared_secret = curve::compute_shared_secret(static_secret, &ephemeral_public_key)?;
    let mut key_slot_xor_mask = Zeroizing::new(derive_key_slot_mask(
        psk,
        &shared_secret,
        &ephemeral_public_key,
    ));
    let (check_value, content_key) = key_slot_xor_mask.split_at_mut(KEY_SLOT_CHECK_LEN);
    let key_slot = key_slots
        .iter()
        .find(|key_slot| key_slot[..KEY_SLOT_CHECK_LEN].ct_eq(check_value).into())?;
    xor_into(content_key, &key_slot[KEY_SLOT_CHECK_LEN..]);
    envelope::decrypt_envelope(content_key, key_slot_header, encrypted_envelope)
}

fn derive_key_slot_mask(
    psk: &SecretKeyBytes,
    shared_secret: &SecretKeyBytes,
    ephemeral_public_key: &[u8; 32],
) -> RecipientKeySlot {
    hash_truncated(
        "recipient slot",
        &[&**psk, &**shared_secret, ephemeral_public_key],
    )
}

fn xor_into(xor_output_buffer: &mut [u8], xor_input_bytes: &[u8]) {
    for (target_byte, source_byte) in xor_output_buffer.iter_mut().zip(xor_input_bytes) {
        *target_byte ^= source_byte;
    }
}

#[cfg(test)]
mod tests {
    use rand::SeedableRng;

    use super::*;

    #[test]
    fn decryption_requires_recipient_key_psk_and_unmodified_datagram() {
        let rng = &mut SecureRng::seed_from_u64(1);
        let [psk, first_secret, second_secret, non_recipient_secret] =
            [1, 2, 3, 4].map(|byte| SecretKeyBytes::new([byte; 32]));
        let recipient_keys = [&first_secret, &second_secret].map(curve::derive_x25519_public_key);
        let datagram =
            MultiRecipientEncryptor::new(&psk, recipient_keys, 3, rng).encrypt(b"text", rng);
        assert_eq!(
            datagram.len(),
            MULTI_RECIPIENT_OVERHEAD + 3 * KEY_SLOT_LEN + 4
        );
        for recipient_secret in [&first_secret, &second_secret] {
            assert_eq!(
                decrypt_datagram(&psk, recipient_secret, &datagram).unwrap(),
                b"text"
            );
        }
        assert_eq!(
            decrypt_datagram(&psk, &non_recipient_secret, &datagram),
            None
        );
        assert_eq!(
            decrypt_datagram(&non_recipient_secret, &first_secret, &datagram),
            None
        );
        for byte_index in 0..datagram.len() {
            let mut modified_datagram = datagram.clone();
            modified_datagram[byte_index] ^= 1;
            assert_eq!(
                decrypt_datagram(&psk, &first_secret, &modified_datagram),
                None
            );
            assert_eq!(
                decrypt_datagram(&psk, &first_secret, &datagram[..byte_index]),
                None
            );
        }
    }
}
