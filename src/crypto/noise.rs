//! Noise handshakes through `snow`, with primitives that zeroize their keys, reject low-order
//! points and use the caller's random number generator.

use std::sync::OnceLock;

use blake2::{Blake2s256, Digest};
use rand::{Rng, SeedableRng};
use snow::params::{CipherChoice, DHChoice, HashChoice};
use snow::resolvers::CryptoResolver;
use snow::{Error, types};

use super::aead::{build_nonce, portable};
use super::{SecretKeyBytes, SecureRng, curve, derive_x25519_public_key};
use crate::wire::frame::AEAD_TAG_LEN;

/// The Noise pattern for a session between two members. Neither needs to know the other's identity
/// in advance.
const SESSION_NOISE_PATTERN: &str = "Noise_IXpsk0_25519_ChaChaPoly_BLAKE2s";
/// The Noise pattern for enrolment, in which a joiner and its inviter share only the invite's
/// secret.
const ENROLMENT_NOISE_PATTERN: &str = "Noise_NNpsk0_25519_ChaChaPoly_BLAKE2s";
const NOISE_PROLOGUE: &[u8] = b"hopvine/1";
/// The maximum number of bytes that either Noise pattern adds to a handshake payload.
const MAX_HANDSHAKE_OVERHEAD: usize = 96;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum HandshakeRole {
    Initiator,
    Responder,
}

pub struct NoiseHandshake(Box<snow::HandshakeState>);

impl NoiseHandshake {
    /// Starts a session handshake if `static_private_key` is given, and an enrolment handshake
    /// otherwise.
    pub fn new(
        handshake_role: HandshakeRole,
        psk: &SecretKeyBytes,
        static_private_key: Option<&SecretKeyBytes>,
        rng: &mut SecureRng,
    ) -> Self {
        Self(Box::new(build_handshake_state(
            handshake_role,
            psk,
            static_private_key,
            rng.generate_seed_and_rekey(),
        )))
    }

    /// Starts a handshake as the initiator, with a first message that only the owner of
    /// `responder_public_key` can decrypt (a directed handshake). Returns `None` if
    /// `responder_public_key` is a low-order point.
    pub fn new_directed_initiator(
        base_psk: &SecretKeyBytes,
        static_private_key: &SecretKeyBytes,
        responder_public_key: &[u8; 32],
        rng: &mut SecureRng,
    ) -> Option<Self> {
        let seed = rng.generate_seed_and_rekey();
        let psk = derive_directed_psk(
            base_psk,
            &derive_ephemeral_secret(&seed),
            responder_public_key,
        )?;
        let handshake_state = build_handshake_state(
            HandshakeRole::Initiator,
            &psk,
            Some(static_private_key),
            seed,
        );
        Some(Self(Box::new(handshake_state)))
    }

    /// Starts an enrolment handshake as the initiator. Also returns the ephemeral public key with
    /// which the first message starts, so that the payload can carry a signature over that key.
    pub fn new_enrolment_initiator(psk: &SecretKeyBytes, rng: &mut SecureRng) -> (Self, [u8; 32]) {
        let seed = rng.generate_seed_and_rekey();
        let ephemeral_public_key = derive_x25519_public_key(&derive_ephemeral_secret(&seed));
        let handshake_state = build_handshake_state(HandshakeRole::Initiator, psk, None, seed);
        (Self(Box::new(handshake_state)), ephemeral_public_key)
    }

    /// Creates the responder for a directed handshake, whose first message is encrypted to the
    /// responder's static key. `first_handshake_message` starts with the initiator's ephemeral
    /// public key.
    pub fn new_directed_responder(
        base_psk: &SecretKeyBytes,
        static_private_key: &SecretKeyBytes,
        first_handshake_message: &[u8],
        rng: &mut SecureRng,
    ) -> Option<Self> {
        let psk = derive_directed_psk(
            base_psk,
            static_private_key,
            first_handshake_message.first_chunk()?,
        )?;
        Some(Self::new(
            HandshakeRole::Responder,
            &psk,
            Some(static_private_key),
            rng,
        ))
    }

    /// Overwrites the handshake state with a blank one, because `snow` does not zeroize its
    /// chaining key or the pre-shared key.
    fn erase_keys(&mut self) {
        *self.0 = build_handshake_state(
            HandshakeRole::Responder,
            &SecretKeyBytes::default(),
            None,
            SecretKeyBytes::default(),
        );
        std::hint::black_box(&mut *self.0);
    }

    /// Builds the next handshake message, which carries `payload`. Returns `None` if the remote key
    /// is a low-order point.
    pub fn write_message(&mut self, payload: &[u8]) -> Option<Vec<u8>> {
        let mut handshake_message = vec![0; payload.len() + MAX_HANDSHAKE_OVERHEAD];
        let message_len = self.0.write_message(payload, &mut handshake_message).ok()?;
        handshake_message.truncate(message_len);
        Some(handshake_message)
    }

    /// Decrypts a handshake message and returns its payload. After an invalid message, the
    /// handshake can still accept the authentic one.
    pub fn read_message(&mut self, handshake_message: &[u8]) -> Option<Vec<u8>> {
        let mut payload = vec![0; handshake_message.len()];
        let payload_len = self.0.read_message(handshake_message, &mut payload).ok()?;
        payload.truncate(payload_len);
        Some(payload)
    }

    pub fn remote_static_key(&self) -> Option<&[u8]> {
        self.0.get_remote_static()
    }

    /// Finishes the handshake and returns the sending key and the receiving key, in that order.
    pub fn into_session_keys(mut self) -> (SecretKeyBytes, SecretKeyBytes) {
        let (initiator_key, responder_key) = self.0.dangerously_get_raw_split();
        let initiator_session_key = SecretKeyBytes::new(initiator_key);
        let responder_session_key = SecretKeyBytes::new(responder_key);
        if self.0.is_initiator() {
            (initiator_session_key, responder_session_key)
        } else {
            (responder_session_key, initiator_session_key)
        }
    }
}

impl Drop for NoiseHandshake {
    fn drop(&mut self) {
        self.erase_keys();
    }
}

/// Returns the ephemeral secret key that a Noise handshake generates from `seed`.
fn derive_ephemeral_secret(seed: &SecretKeyBytes) -> SecretKeyBytes {
    let mut ephemeral_secret = SecretKeyBytes::default();
    types::Random::try_fill_bytes(&mut EphemeralKeyRng(seed.clone()), &mut *ephemeral_secret)
        .expect("a seeded generator cannot fail");
    ephemeral_secret
}

fn derive_directed_psk(
    base_psk: &SecretKeyBytes,
    local_secret: &SecretKeyBytes,
    remote_public_key: &[u8; 32],
) -> Option<SecretKeyBytes> {
    let shared_secret = curve::compute_shared_secret(local_secret, remote_public_key)?;
    Some(super::derive_secret(
        "directed psk",
        &[&**base_psk, &*shared_secret],
    ))
}

fn build_handshake_state(
    handshake_role: HandshakeRole,
    psk: &SecretKeyBytes,
    static_private_key: Option<&SecretKeyBytes>,
    seed: SecretKeyBytes,
) -> snow::HandshakeState {
    let try_build_handshake = || {
        let noise_pattern = if static_private_key.is_some() {
            SESSION_NOISE_PATTERN
        } else {
            ENROLMENT_NOISE_PATTERN
        };
        let mut handshake_builder = snow::Builder::with_resolver(
            noise_pattern.parse()?,
            Box::new(NoiseCryptoResolver { seed }),
        )
        .prologue(NOISE_PROLOGUE)?
        .psk(0, psk)?;
        if let Some(static_private_key) = static_private_key {
            handshake_builder =
                handshake_builder.local_private_key(static_private_key.as_slice())?;
        }
        match handshake_role {
            HandshakeRole::Initiator => handshake_builder.build_initiator(),
            HandshakeRole::Responder => handshake_builder.build_responder(),
        }
    };
    try_build_handshake().expect("the pattern and its keys are fixed")
}

struct NoiseCryptoResolver {
    seed: SecretKeyBytes,
}

impl CryptoResolver for NoiseCryptoResolver {
    fn resolve_rng(&self) -> Option<Box<dyn types::Random>> {
        Some(Box::new(EphemeralKeyRng(self.seed.clone())))
    }

    fn resolve_dh(&self, _: &DHChoice) -> Option<Box<dyn types::Dh>> {
        Some(Box::new(X25519KeyPair::default()))
    }

    fn resolve_hash(&self, _: &HashChoice) -> Option<Box<dyn types::Hash>> {
        Some(Box::new(Blake2sHasher::default()))
    }

    fn resolve_cipher(&self, _: &CipherChoice) -> Option<Box<dyn types::Cipher>> {
        Some(Box::new(ChaChaPoly(portable::AeadKey::new(&[0; 32]))))
    }
}

struct EphemeralKeyRng(SecretKeyBytes);

impl types::Random for EphemeralKeyRng {
    fn try_fill_bytes(&mut self, output_buffer: &mut [u8]) -> Result<(), Error> {
        let mut seeded_rng = SecureRng::from_seed(*self.0);
        seeded_rng.fill_bytes(&mut *self.0);
        seeded_rng.fill_bytes(output_buffer);
        Ok(())
    }
}

#[derive(Default)]
struct X25519KeyPair {
    private_key: SecretKeyBytes,
    /// The public key, computed lazily so that rejecting a handshake initiation costs no curve
    /// arithmetic.
    public_key: OnceLock<[u8; 32]>,
}

impl types::Dh for X25519KeyPair {
    fn name(&self) -> &'static str {
        "25519"
    }

    fn pub_len(&self) -> usize {
        32
    }

    fn priv_len(&self) -> usize {
        32
    }

    fn set(&mut self, private_key: &[u8]) {
        self.private_key.copy_from_slice(private_key);
        self.public_key = OnceLock::new();
    }

    fn generate(&mut self, rng: &mut dyn types::Random) -> Result<(), Error> {
        self.public_key = OnceLock::new();
        rng.try_fill_bytes(&mut *self.private_key)
    }

    fn pubkey(&self) -> &[u8] {
        self.public_key
            .get_or_init(|| derive_x25519_public_key(&self.private_key))
    }

    fn privkey(&self) -> &[u8] {
        &*self.private_key
    }

    fn dh(&self, remote_public_key: &[u8], output_buffer: &mut [u8]) -> Result<(), Error> {
        let remote_public_key = remote_public_key.first_chunk().ok_or(Error::Dh)?;
        output_buffer[..32].copy_from_slice(
            &*curve::compute_shared_secret(&self.private_key, remote_public_key)
                .ok_or(Error::Dh)?,
        );
        Ok(())
    }
}

#[derive(Default)]
struct Blake2sHasher(Blake2s256);

impl types::Hash for Blake2sHasher {
    fn name(&self) -> &'static str {
        "BLAKE2s"
    }

    fn block_len(&self) -> usize {
        64
    }

    fn hash_len(&self) -> usize {
        32
    }

    fn reset(&mut self) {
        *self = Self::default();
    }

    fn input(&mut self, input_bytes: &[u8]) {
        self.0.update(input_bytes);
    }

    fn result(&mut self, output_buffer: &mut [u8]) {
        output_buffer[..32].copy_from_slice(&self.0.finalize_reset());
    }
}

struct ChaChaPoly(portable::AeadKey);

impl types::Cipher for ChaChaPoly {
    fn name(&self) -> &'static str {
        "ChaChaPoly"
    }

    fn set(&mut self, key_bytes: &[u8; 32]) {
        self.0 = portable::AeadKey::new(key_bytes);
    }

    fn encrypt(
        &self,
        nonce_counter: u64,
        associated_data: &[u8],
        plaintext: &[u8],
        output_buffer: &mut [u8],
    ) -> usize {
        let (buffer, tag_buffer) = output_buffer.split_at_mut(plaintext.len());
        buffer.copy_from_slice(plaintext);
        tag_buffer[..AEAD_TAG_LEN].copy_from_slice(&self.0.encrypt_in_place(
            build_nonce(0, nonce_counter),
            associated_data,
            buffer,
        ));
        plaintext.len() + AEAD_TAG_LEN
    }

    fn decrypt(
        &self,
        nonce_counter: u64,
        associated_data: &[u8],
        ciphertext: &[u8],
        output_buffer: &mut [u8],
    ) -> Result<usize, Error> {
        let (ciphertext, auth_tag) = ciphertext.split_last_chunk().ok_or(Error::Decrypt)?;
        let buffer = output_buffer
            .get_mut(..ciphertext.len())
            .ok_or(Error::Decrypt)?;
        buffer.copy_from_slice(ciphertext);
        let is_authentic = self.0.decrypt_in_place(
            build_nonce(0, nonce_counter),
            associated_data,
            buffer,
            *auth_tag,
        );
        is_authentic
            .then_some(ciphertext.len())
            .ok_or(Error::Decrypt)
    }
}

#[cfg(test)]
mod tests {
    use snow::types::Dh;

    use super::*;

    #[test]
    fn handshake_completes_after_forged_response() {
        let rng = &mut SecureRng::seed_from_u64(1);
        let [psk, initiator_secret, responder_secret] =
            [1, 2, 3].map(|byte| SecretKeyBytes::new([byte; 32]));
        let mut initiator_handshake =
            NoiseHandshake::new(HandshakeRole::Initiator, &psk, Some(&initiator_secret), rng);
        let mut responder_handshake =
            NoiseHandshake::new(HandshakeRole::Responder, &psk, Some(&responder_secret), rng);
        assert_eq!(
            responder_handshake
                .read_message(&initiator_handshake.write_message(b"one").unwrap())
                .unwrap(),
            b"one"
        );
        let handshake_response = responder_handshake.write_message(b"two").unwrap();
        for corrupted_byte_offset in [0, 40, handshake_response.len() - 1] {
            let mut forged_response = handshake_response.clone();
            forged_response[corrupted_byte_offset] ^= 1;
            assert_eq!(initiator_handshake.read_message(&forged_response), None);
        }
        assert_eq!(
            initiator_handshake
                .read_message(&handshake_response)
                .unwrap(),
            b"two"
        );
        assert_eq!(
            initiator_handshake.remote_static_key().unwrap(),
            derive_x25519_public_key(&responder_secret)
        );
        let initiator_keys = initiator_handshake.into_session_keys();
        let responder_keys = responder_handshake.into_session_keys();
        assert_eq!(
            (&initiator_keys.0, &initiator_keys.1),
            (&responder_keys.1, &responder_keys.0)
        );
        assert_ne!(initiator_keys.0, initiator_keys.1);
    }

    #[cfg(target_os = "linux")]
    #[test]
    fn erased_handshake_leaves_no_key_in_memory() {
        use std::os::unix::fs::FileExt;

        let psk = SecretKeyBytes::new([0xa7; 32]);
        let rng = &mut SecureRng::seed_from_u64(1);
        let mut noise_handshake = NoiseHandshake::new(HandshakeRole::Initiator, &psk, None, rng);
        noise_handshake.write_message(&[]).unwrap();
        let handshake_memory_address = std::ptr::from_ref(&*noise_handshake.0).addr() as u64;
        let find_keys_in_memory = |session_key: [u8; 32]| {
            let mut bytes = vec![0; size_of::<snow::HandshakeState>()];
            std::fs::File::open("/proc/self/mem")
                .unwrap()
                .read_exact_at(&mut bytes, handshake_memory_address)
                .unwrap();
            // A candidate is the chaining key if Noise's HKDF derives `session_key` from it.
            let is_chaining_key = |candidate_key: &[u8]| {
                let mut first_hkdf_output = [0; 32];
                let mut second_hkdf_output = [0; 32];
                types::Hash::hkdf(
                    &mut Blake2sHasher::default(),
                    candidate_key,
                    &[],
                    2,
                    &mut first_hkdf_output,
                    &mut second_hkdf_output,
                    &mut [],
                );
                first_hkdf_output == session_key
            };
            [
                bytes.windows(32).any(is_chaining_key),
                bytes.windows(32).any(|byte_window| byte_window == *psk),
            ]
        };
        let session_key = noise_handshake.0.dangerously_get_raw_split().0;
        assert_eq!(find_keys_in_memory(session_key), [true, true]);
        noise_handshake.erase_keys();
        assert_eq!(find_keys_in_memory(session_key), [false, false]);
    }

    #[test]
    fn low_order_public_key_is_rejected() {
        let mut key_pair = X25519KeyPair::default();
        key_pair.set(&[9; 32]);
        assert!(key_pair.dh(&[0; 32], &mut [0; 32]).is_err());
        assert!(
            key_pair
                .dh(
                    &derive_x25519_public_key(&SecretKeyBytes::new([5; 32])),
                    &mut [0; 32]
                )
                .is_ok()
        );
    }
}
