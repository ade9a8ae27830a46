//! Curve25519 operations (Ed25519 and X25519), which account for nearly all the CPU cost of a
//! handshake or a signature.

use ed25519_dalek::{Signer, SigningKey, VerifyingKey};
use x25519_dalek::{PublicKey, StaticSecret};

use super::{SecretKeyBytes, hash_with_label};
use crate::wire::Signature;

pub fn sign_with_label(
    signing_key: &SigningKey,
    domain_separation_label: &str,
    signed_byte_slices: &[&[u8]],
) -> Signature {
    let message_digest = hash_with_label(domain_separation_label, signed_byte_slices);
    memoize_if_fuzzing(&[b"sign", signing_key.as_bytes(), &message_digest], || {
        signing_key.sign(&message_digest).to_bytes()
    })
}

pub fn verify_with_label(
    verifying_key: &VerifyingKey,
    domain_separation_label: &str,
    signed_byte_slices: &[&[u8]],
    signature: &Signature,
) -> bool {
    let message_digest = hash_with_label(domain_separation_label, signed_byte_slices);
    let verify_signature = || {
        verifying_key.verify_strict(
            &message_digest,
            &ed25519_dalek::Signature::from_bytes(signature),
        )
    };
    memoize_if_fuzzing(
        &[
            b"verify",
            verifying_key.as_bytes(),
            &message_digest,
            signature,
        ],
        || verify_signature().is_ok(),
    )
}

pub fn derive_x25519_public_key(private_key: &SecretKeyBytes) -> [u8; 32] {
    memoize_if_fuzzing(&[b"public", &**private_key], || {
        PublicKey::from(&StaticSecret::from(**private_key)).to_bytes()
    })
}

/// Computes the X25519 shared secret. Returns `None` if `remote_public_key` is a low-order point.
pub fn compute_shared_secret(
    private_key: &SecretKeyBytes,
    remote_public_key: &[u8; 32],
) -> Option<SecretKeyBytes> {
    memoize_if_fuzzing(&[b"agree", &**private_key, remote_public_key], || {
        let shared_secret =
            StaticSecret::from(**private_key).diffie_hellman(&PublicKey::from(*remote_public_key));
        shared_secret
            .was_contributory()
            .then(|| SecretKeyBytes::new(shared_secret.to_bytes()))
    })
}

/// Calls `compute_result`, whose result must depend only on `_inputs`. Only fuzzing builds cache
/// the result.
#[cfg(not(fuzzing))]
fn memoize_if_fuzzing<T>(_inputs: &[&[u8]], compute_result: impl FnOnce() -> T) -> T {
    compute_result()
}

/// Caches the result of `compute_uncached_value` by `memo_key_inputs`, because every fuzzer run
/// starts by building the same network.
#[cfg(fuzzing)]
fn memoize_if_fuzzing<T: Clone + 'static>(
    memo_key_inputs: &[&[u8]],
    compute_uncached_value: impl FnOnce() -> T,
) -> T {
    use std::any::Any;
    use std::cell::RefCell;
    use std::collections::HashMap;

    const MAX_CACHED_RESULTS: usize = 100_000;
    thread_local!(static RESULTS: RefCell<HashMap<Vec<u8>, Box<dyn Any>>> = RefCell::default());
    RESULTS.with_borrow_mut(|cached_results| {
        if cached_results.len() == MAX_CACHED_RESULTS {
            cached_results.clear();
        }
        let result = cached_results
            .entry(memo_key_inputs.concat())
            .or_insert_with(|| Box::new(compute_uncached_value()));
        result
            .downcast_ref::<T>()
            .expect("the first input determines the cached result's type")
            .clone()
    })
}
