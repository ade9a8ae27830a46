//! ML-KEM-768 (FIPS 203) key encapsulation, using the caller's random number generator.

use ml_kem::{Decapsulate, KeyExport, Seed, ml_kem_768};
use zeroize::{Zeroize, Zeroizing};

use super::{SecretKeyBytes, SecureRng};

pub struct DecapsulationKey(Box<ml_kem_768::DecapsulationKey>);

impl DecapsulationKey {
    pub fn generate(rng: &mut SecureRng) -> Self {
        let mut seed = Zeroizing::new(Seed::default());
        for kem_seed_half in seed.chunks_mut(size_of::<SecretKeyBytes>()) {
            kem_seed_half.copy_from_slice(&*rng.generate_seed_and_rekey());
        }
        Self(Box::new(ml_kem_768::DecapsulationKey::from_seed(*seed)))
    }

    pub fn encode_encapsulation_key(&self) -> Vec<u8> {
        self.0.encapsulation_key().to_bytes().to_vec()
    }

    /// Returns the shared secret, or `None` if `ciphertext` has the wrong length.
    pub fn decapsulate(&self, ciphertext: &[u8]) -> Option<SecretKeyBytes> {
        Some(move_into_zeroizing_secret(
            &mut self.0.decapsulate(ciphertext.try_into().ok()?),
        ))
    }
}

/// Returns the ciphertext and the shared secret, or `None` if `encapsulation_key` fails the input
/// checks of FIPS 203, 7.2.
pub fn encapsulate_shared_secret(
    encapsulation_key: &[u8],
    rng: &mut SecureRng,
) -> Option<(Vec<u8>, SecretKeyBytes)> {
    let parsed_encapsulation_key =
        ml_kem_768::EncapsulationKey::new(encapsulation_key.try_into().ok()?).ok()?;
    let kem_random_seed = rng.generate_seed_and_rekey();
    let (ciphertext, mut shared_secret) =
        parsed_encapsulation_key.encapsulate_deterministic((&*kem_random_seed).into());
    Some((
        ciphertext.to_vec(),
        move_into_zeroizing_secret(&mut shared_secret),
    ))
}

/// Moves `shared_secret` into a value that is wiped when dropped.
fn move_into_zeroizing_secret(shared_secret: &mut [u8]) -> SecretKeyBytes {
    let mut zeroizing_secret = SecretKeyBytes::default();
    zeroizing_secret.copy_from_slice(shared_secret);
    shared_secret.zeroize();
    zeroizing_secret
}
