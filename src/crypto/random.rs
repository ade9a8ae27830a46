//! The random number generator that supplies all of a node's randomness.

use std::convert::Infallible;

use rand::{Rng, SeedableRng, TryRng};
use rand_chacha::ChaCha20Rng;

use super::{SecretKeyBytes, derive_secret};

/// A function that returns system entropy, which cannot be predicted from a copy of this process's
/// memory.
pub type EntropySource = fn() -> SecretKeyBytes;

/// A seeded ChaCha20 random number generator. In the daemon it also has an entropy source, which is
/// mixed into every secret, so that neither a memory disclosure nor a restored snapshot reveals
/// later keys. In the simulator it has none, and is deterministic.
#[derive(Clone)]
pub struct SecureRng {
    chacha_rng: ChaCha20Rng,
    entropy_source: Option<EntropySource>,
}

impl SecureRng {
    pub fn from_entropy(entropy_source: EntropySource) -> Self {
        Self::from_seed(*entropy_source()).with_entropy_source(entropy_source)
    }

    pub fn with_entropy_source(self, entropy_source: EntropySource) -> Self {
        Self {
            entropy_source: Some(entropy_source),
            ..self
        }
    }

    /// Reseeds from the entropy source, then returns bytes that must be unpredictable and unique,
    /// such as a key, a salt or an invite's secret.
    pub fn generate_bytes<const N: usize>(&mut self) -> [u8; N] {
        self.reseed_from_entropy();
        rand::RngExt::random(self)
    }

    pub fn generate_secret(&mut self) -> SecretKeyBytes {
        self.reseed_from_entropy();
        let mut secret_key = SecretKeyBytes::default();
        self.fill_bytes(&mut *secret_key);
        secret_key
    }

    /// Generates a seed, then rekeys the generator so that the seed cannot be recovered from its
    /// state. A generator that could be rewound would reveal every past session's keys to an
    /// attacker who reads the memory.
    pub fn generate_seed_and_rekey(&mut self) -> SecretKeyBytes {
        let seed = self.generate_secret();
        self.chacha_rng = ChaCha20Rng::from_seed(*self.generate_secret());
        seed
    }

    /// Creates an independent generator with the same entropy source.
    pub fn create_child_rng(&mut self) -> Self {
        Self {
            chacha_rng: ChaCha20Rng::from_seed(*self.generate_seed_and_rekey()),
            entropy_source: self.entropy_source,
        }
    }

    fn reseed_from_entropy(&mut self) {
        if let Some(entropy_source) = self.entropy_source {
            let mut rng_output = SecretKeyBytes::default();
            self.fill_bytes(&mut *rng_output);
            self.chacha_rng =
                ChaCha20Rng::from_seed(*derive_secret("stir", &[&*rng_output, &*entropy_source()]));
        }
    }
}

impl SeedableRng for SecureRng {
    type Seed = [u8; 32];

    fn from_seed(seed: Self::Seed) -> Self {
        Self {
            chacha_rng: ChaCha20Rng::from_seed(seed),
            entropy_source: None,
        }
    }
}

impl TryRng for SecureRng {
    type Error = Infallible;

    fn try_next_u32(&mut self) -> Result<u32, Infallible> {
        self.chacha_rng.try_next_u32()
    }

    fn try_next_u64(&mut self) -> Result<u64, Infallible> {
        self.chacha_rng.try_next_u64()
    }

    fn try_fill_bytes(&mut self, bytes: &mut [u8]) -> Result<(), Infallible> {
        self.chacha_rng.try_fill_bytes(bytes)
    }
}

#[cfg(test)]
pub mod tests {
    use std::sync::atomic::{AtomicU64, Ordering};

    use super::*;
    use crate::crypto::envelope;
    use crate::crypto::noise::{HandshakeRole, NoiseHandshake};
    use crate::wire::frame::FrameType;

    /// A stub for system entropy, which never returns the same bytes twice.
    pub fn generate_stub_entropy() -> SecretKeyBytes {
        static ENTROPY_CALL_COUNT: AtomicU64 = AtomicU64::new(0);
        derive_secret(
            "test",
            &[&ENTROPY_CALL_COUNT
                .fetch_add(1, Ordering::Relaxed)
                .to_be_bytes()],
        )
    }

    fn build_handshake_initiation(rng: &mut SecureRng) -> Vec<u8> {
        NoiseHandshake::new(
            HandshakeRole::Initiator,
            &SecretKeyBytes::default(),
            None,
            rng,
        )
        .write_message(&[])
        .unwrap()
    }

    #[test]
    fn rng_cannot_be_rewound_to_recover_handshake_keys() {
        let mut rng = SecureRng::seed_from_u64(1);
        let handshake_initiation = build_handshake_initiation(&mut rng);
        assert_eq!(
            build_handshake_initiation(&mut SecureRng::seed_from_u64(1)),
            handshake_initiation
        );
        assert_ne!(
            build_handshake_initiation(&mut SecureRng::from_seed(rng.chacha_rng.get_seed())),
            handshake_initiation
        );
    }

    #[test]
    fn cloned_rng_cannot_predict_handshake_or_salt() {
        let seal_salted_envelope =
            |rng: &mut SecureRng| envelope::encrypt_envelope(FrameType::Beacon, &[], &[], &[], rng);
        let build_initiation_from_child_rng =
            |rng: &mut SecureRng| build_handshake_initiation(&mut rng.create_child_rng());
        for generate_message_bytes in [
            build_handshake_initiation,
            seal_salted_envelope,
            build_initiation_from_child_rng,
        ] {
            let mut rng = SecureRng::from_entropy(generate_stub_entropy);
            assert_ne!(
                generate_message_bytes(&mut rng.clone()),
                generate_message_bytes(&mut rng)
            );
        }
    }
}
