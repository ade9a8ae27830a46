//! All encryption uses ChaCha20-Poly1305, except in a session between two nodes that both offer
//! AES-256-GCM.

use crate::wire::features::FeatureSet;
use crate::wire::frame::AEAD_TAG_LEN;

pub type AeadTag = [u8; AEAD_TAG_LEN];
pub type AeadNonce = [u8; 12];

#[cfg(not(feature = "ring"))]
pub use portable::AeadKey;
#[cfg(feature = "ring")]
pub use ring_backend::AeadKey;

/// Returns whether this node offers AES-256-GCM, which requires the `ring` crate and CPU support.
/// Without hardware acceleration, AES-GCM is slower than ChaCha20-Poly1305.
pub fn has_hardware_aes() -> bool {
    #[cfg(target_arch = "x86_64")]
    let has_aes_instructions =
        is_x86_feature_detected!("aes") && is_x86_feature_detected!("pclmulqdq");
    #[cfg(target_arch = "aarch64")]
    let has_aes_instructions = std::arch::is_aarch64_feature_detected!("aes");
    #[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
    let has_aes_instructions = false;
    has_aes_instructions && cfg!(feature = "ring")
}

/// The AEAD algorithm that encrypts a session's frames.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SessionCipherAlgorithm {
    ChaCha20,
    #[cfg(feature = "ring")]
    Aes256,
}

impl SessionCipherAlgorithm {
    /// Selects the cipher from the features in the two handshake payloads: AES-256-GCM if both
    /// offer it, otherwise ChaCha20-Poly1305.
    pub fn negotiate(offered_features: [FeatureSet; 2]) -> Self {
        match offered_features.map(|features| features.contains(FeatureSet::AES_GCM)) {
            #[cfg(feature = "ring")]
            [true, true] => Self::Aes256,
            _ => Self::ChaCha20,
        }
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::ChaCha20 => "chacha20-poly1305",
            #[cfg(feature = "ring")]
            Self::Aes256 => "aes-256-gcm",
        }
    }

    /// Derives the AEAD key for one direction of a session from that direction's
    /// `handshake_secret`.
    pub fn derive_key(self, handshake_secret: &[u8; 32]) -> AeadKey {
        match self {
            Self::ChaCha20 => AeadKey::new(handshake_secret),
            #[cfg(feature = "ring")]
            Self::Aes256 => {
                AeadKey::new_aes_gcm(&super::derive_secret("aes-gcm key", &[handshake_secret]))
            }
        }
    }
}

/// Builds a 96-bit AEAD nonce from `nonce_space` and `nonce_counter`. Nonce space 0 yields the
/// nonce format of the Noise specification.
pub fn build_nonce(nonce_space: u8, nonce_counter: u64) -> AeadNonce {
    let mut nonce = [0; 12];
    nonce[0] = nonce_space;
    nonce[4..].copy_from_slice(&nonce_counter.to_le_bytes());
    nonce
}

pub mod portable {
    use chacha20poly1305::{AeadInOut, ChaCha20Poly1305, KeyInit};

    use super::{AeadNonce, AeadTag};

    pub struct AeadKey(ChaCha20Poly1305);

    impl AeadKey {
        pub fn new(key_bytes: &[u8; 32]) -> Self {
            Self(ChaCha20Poly1305::new(key_bytes.into()))
        }

        pub fn encrypt_in_place(
            &self,
            nonce: AeadNonce,
            associated_data: &[u8],
            buffer: &mut [u8],
        ) -> AeadTag {
            let auth_tag_result =
                self.0
                    .encrypt_inout_detached(&nonce.into(), associated_data, buffer.into());
            auth_tag_result
                .expect("a datagram is within the cipher's limit")
                .into()
        }

        #[must_use]
        pub fn decrypt_in_place(
            &self,
            nonce: AeadNonce,
            associated_data: &[u8],
            buffer: &mut [u8],
            auth_tag: AeadTag,
        ) -> bool {
            self.0
                .decrypt_inout_detached(
                    &nonce.into(),
                    associated_data,
                    buffer.into(),
                    &auth_tag.into(),
                )
                .is_ok()
        }
    }
}

#[cfg(feature = "ring")]
mod ring_backend {
    use ring::aead::{
        self, AES_256_GCM, Aad, Algorithm, CHACHA20_POLY1305, LessSafeKey, UnboundKey,
    };

    use super::{AeadNonce, AeadTag};

    pub struct AeadKey(Box<LessSafeKey>);

    fn build_aead_key(aead_algorithm: &'static Algorithm, key_bytes: &[u8; 32]) -> LessSafeKey {
        LessSafeKey::new(UnboundKey::new(aead_algorithm, key_bytes).expect("the key is 32 bytes"))
    }

    impl AeadKey {
        pub fn new(key_bytes: &[u8; 32]) -> Self {
            Self(Box::new(build_aead_key(&CHACHA20_POLY1305, key_bytes)))
        }

        pub(super) fn new_aes_gcm(key_bytes: &[u8; 32]) -> Self {
            Self(Box::new(build_aead_key(&AES_256_GCM, key_bytes)))
        }

        pub fn encrypt_in_place(
            &self,
            nonce: AeadNonce,
            associated_data: &[u8],
            buffer: &mut [u8],
        ) -> AeadTag {
            let nonce = aead::Nonce::assume_unique_for_key(nonce);
            let auth_tag_result =
                self.0
                    .seal_in_place_separate_tag(nonce, Aad::from(associated_data), buffer);
            let auth_tag = auth_tag_result.expect("a datagram is within the cipher's limit");
            auth_tag.as_ref().try_into().expect("the tag is 16 bytes")
        }

        #[must_use]
        pub fn decrypt_in_place(
            &self,
            nonce: AeadNonce,
            associated_data: &[u8],
            buffer: &mut [u8],
            auth_tag: AeadTag,
        ) -> bool {
            let nonce = aead::Nonce::assume_unique_for_key(nonce);
            let associated_data = Aad::from(associated_data);
            self.0
                .open_in_place_separate_tag(nonce, associated_data, auth_tag.into(), buffer, 0..)
                .is_ok()
        }
    }

    impl Drop for AeadKey {
        /// Overwrites the key with an expanded all-zero key, because `ring` does not zeroize its
        /// keys. An AES key is used since it fills the whole structure.
        fn drop(&mut self) {
            *self.0 = build_aead_key(&AES_256_GCM, &[0; 32]);
            std::hint::black_box(&mut *self.0);
        }
    }
}

#[cfg(all(test, feature = "ring"))]
mod tests {
    use super::*;

    #[test]
    fn aes_is_negotiated_only_if_both_peers_offer_it() {
        let features_without_aes = FeatureSet::all_supported();
        let features_with_aes = features_without_aes.with_feature(FeatureSet::AES_GCM, true);
        assert_eq!(
            SessionCipherAlgorithm::negotiate([features_with_aes, features_with_aes]),
            SessionCipherAlgorithm::Aes256
        );
        for offered_features in [
            [features_with_aes, features_without_aes],
            [features_without_aes, features_with_aes],
            [features_without_aes, features_without_aes],
        ] {
            assert_eq!(
                SessionCipherAlgorithm::negotiate(offered_features),
                SessionCipherAlgorithm::ChaCha20
            );
        }
    }

    /// The expected ciphertexts were computed with OpenSSL, following the protocol specification.
    #[test]
    fn ciphers_match_openssl_test_vectors() {
        let encrypt_to_hex = |session_cipher: SessionCipherAlgorithm| {
            let mut buffer = *b"a frame";
            let auth_tag = session_cipher.derive_key(&[7; 32]).encrypt_in_place(
                build_nonce(2, 1),
                b"header",
                &mut buffer,
            );
            data_encoding::HEXLOWER.encode(&[&buffer[..], &auth_tag].concat())
        };
        assert_eq!(
            encrypt_to_hex(SessionCipherAlgorithm::Aes256),
            "fa3386cc403b4fda8a1e99d8aa21d0835cc7827a8e83fc"
        );
        assert_eq!(
            encrypt_to_hex(SessionCipherAlgorithm::ChaCha20),
            "3ea1dfd662f53f01056c65f38222fd91a1ebec7fbf1864"
        );
    }

    #[test]
    fn ring_and_portable_chacha20_interoperate() {
        let ring_crate_key = ring_backend::AeadKey::new(&[7; 32]);
        let portable_key = portable::AeadKey::new(&[7; 32]);
        for plaintext_len in (0..1500).step_by(7) {
            let plaintext: Vec<u8> = (0..plaintext_len)
                .map(|byte_index| byte_index as u8)
                .collect();
            let nonce = build_nonce(plaintext_len as u8, plaintext_len);
            let mut ring_crate_buffer = plaintext.clone();
            let mut portable_chacha20_buffer = plaintext.clone();
            let auth_tag =
                ring_crate_key.encrypt_in_place(nonce, b"header", &mut ring_crate_buffer);
            assert_eq!(
                auth_tag,
                portable_key.encrypt_in_place(nonce, b"header", &mut portable_chacha20_buffer)
            );
            assert_eq!(ring_crate_buffer, portable_chacha20_buffer);
            assert!(!ring_crate_key.decrypt_in_place(
                nonce,
                b"forged",
                &mut ring_crate_buffer.clone(),
                auth_tag
            ));
            assert!(!portable_key.decrypt_in_place(
                nonce,
                b"forged",
                &mut ring_crate_buffer.clone(),
                auth_tag
            ));
            assert!(portable_key.decrypt_in_place(
                nonce,
                b"header",
                &mut ring_crate_buffer,
                auth_tag
            ));
            assert!(ring_crate_key.decrypt_in_place(
                nonce,
                b"header",
                &mut portable_chacha20_buffer,
                auth_tag
            ));
            assert_eq!(
                (&ring_crate_buffer, &portable_chacha20_buffer),
                (&plaintext, &plaintext)
            );
        }
    }
}
