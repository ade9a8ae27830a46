//! Passphrase-encrypted files in version 1 of the `age` format (c2sp.org/age), with its scrypt
//! recipient.
//!
//! This module implements only the framing. The `age` crate would add about 60 dependencies, for
//! key types that a backup never uses.

use data_encoding::{BASE64, BASE64_NOPAD};
use hmac::{KeyInit, Mac};
use sha2::Sha256;
use zeroize::Zeroizing;

use super::aead::AeadNonce;
use super::aead::portable::AeadKey;
use super::{SecretKeyBytes, SecureRng};
use crate::wire::frame::AEAD_TAG_LEN;

pub const AGE_VERSION_LINE: &str = "age-encryption.org/v1";
/// The largest accepted scrypt work factor (log2 of N). At this value scrypt needs 1 GiB of memory.
const MAX_WORK_FACTOR: u8 = 20;
const AGE_CHUNK_LEN: usize = 64 << 10;
const ARMOR_HEADER: &str = "-----BEGIN AGE ENCRYPTED FILE-----";
const ARMOR_FOOTER: &str = "-----END AGE ENCRYPTED FILE-----";
const SCRYPT_BLOCK_SIZE: u32 = 8;

type FileKey = Zeroizing<[u8; 16]>;

#[derive(Debug, PartialEq, Eq)]
pub enum AgeDecryptError {
    WrongPassphrase,
    Corrupt,
    OutOfMemory(OutOfMemoryError),
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error(
    "deriving a key from the passphrase needs {required_mebibytes} MiB of memory, and the allocation failed. Close other programs or raise the limit (`ulimit -v`), and run the command again"
)]
pub struct OutOfMemoryError {
    required_mebibytes: usize,
}

struct AgeHeader {
    salt: [u8; 16],
    /// The base-2 logarithm of scrypt's cost parameter N.
    work_factor: u8,
    /// The encrypted file key, followed by its authentication tag.
    wrapped_file_key: [u8; 32],
}

impl AgeHeader {
    /// Parses the age header at the start of `file_bytes`. Returns the header, its MAC and the
    /// payload that follows it.
    fn parse(file_bytes: &[u8]) -> Option<(Self, [u8; 32], &[u8])> {
        let mut age_header_lines = file_bytes.splitn(5, |byte| *byte == b'\n');
        let mut read_next_line = || std::str::from_utf8(age_header_lines.next()?).ok();
        let [_version, scrypt_stanza, wrapped_key_line, mac_line] = [
            read_next_line()?,
            read_next_line()?,
            read_next_line()?,
            read_next_line()?,
        ];
        let (encoded_salt, work_factor) =
            scrypt_stanza.strip_prefix("-> scrypt ")?.split_once(' ')?;
        let age_header = Self {
            salt: decode_base64(encoded_salt)?,
            work_factor: work_factor.parse().ok()?,
            wrapped_file_key: decode_base64(wrapped_key_line)?,
        };
        let header_mac = decode_base64(mac_line.strip_prefix("--- ")?)?;
        let is_header_canonical =
            file_bytes.starts_with(age_header.encode_without_mac().as_bytes());
        let is_work_factor_in_range = (1..=MAX_WORK_FACTOR).contains(&age_header.work_factor);
        (is_header_canonical && is_work_factor_in_range).then_some((
            age_header,
            header_mac,
            age_header_lines.next()?,
        ))
    }

    /// Encodes the part of the header that the MAC covers, up to and including `---`.
    fn encode_without_mac(&self) -> String {
        let salt = BASE64_NOPAD.encode(&self.salt);
        let wrapped_file_key = BASE64_NOPAD.encode(&self.wrapped_file_key);
        let work_factor = self.work_factor;
        format!("{AGE_VERSION_LINE}\n-> scrypt {salt} {work_factor}\n{wrapped_file_key}\n---")
    }

    fn compute_mac(&self, file_key: &FileKey) -> hmac::Hmac<Sha256> {
        let mac_key = derive_hkdf_key(file_key, &[], "header");
        let header_hmac =
            hmac::Hmac::new_from_slice(&*mac_key).expect("HMAC takes a key of any length");
        Mac::chain_update(header_hmac, self.encode_without_mac())
    }

    fn derive_wrapping_key(&self, passphrase: &str) -> Result<AeadKey, OutOfMemoryError> {
        // `scrypt` aborts the process if its allocation fails, so the same size is reserved first.
        let scrypt_memory_bytes = (128 * SCRYPT_BLOCK_SIZE as usize) << self.work_factor;
        let mut memory_reservation = Vec::<u8>::new();
        memory_reservation
            .try_reserve_exact(scrypt_memory_bytes + (1 << 20))
            .map_err(|_| OutOfMemoryError {
                required_mebibytes: scrypt_memory_bytes >> 20,
            })?;
        let _ = std::hint::black_box(memory_reservation);

        let salt = [AGE_VERSION_LINE.as_bytes(), b"/scrypt", &self.salt].concat();
        let scrypt_params = scrypt::Params::new(self.work_factor, SCRYPT_BLOCK_SIZE, 1)
            .expect("the work factor is bounded");
        let mut wrapping_key = SecretKeyBytes::default();
        scrypt::scrypt(
            passphrase.as_bytes(),
            &salt,
            &scrypt_params,
            &mut *wrapping_key,
        )
        .expect("a key is not empty");
        Ok(AeadKey::new(&wrapping_key))
    }
}

fn decode_base64<const N: usize>(base64_text: &str) -> Option<[u8; N]> {
    BASE64_NOPAD
        .decode(base64_text.as_bytes())
        .ok()?
        .try_into()
        .ok()
}

fn derive_hkdf_key(file_key: &FileKey, salt: &[u8], hkdf_label: &str) -> SecretKeyBytes {
    let mut derived_key = SecretKeyBytes::default();
    hkdf::Hkdf::<Sha256>::new(Some(salt), &**file_key)
        .expand(hkdf_label.as_bytes(), &mut *derived_key)
        .expect("one key is within HKDF's limit");
    derived_key
}

/// Builds the nonce of the payload chunk at `chunk_index`. The nonce of the last chunk has a flag
/// set, so that truncation of the file is detected.
fn build_chunk_nonce(chunk_index: usize, chunk_count: usize) -> AeadNonce {
    let mut nonce = AeadNonce::default();
    nonce[3..11].copy_from_slice(&(chunk_index as u64).to_be_bytes());
    nonce[11] = u8::from(chunk_index + 1 == chunk_count);
    nonce
}

/// Decrypts `encrypted_chunk`, a ciphertext followed by its authentication tag. Returns `None` if
/// authentication fails.
fn decrypt_chunk(
    aead_key: &AeadKey,
    nonce: AeadNonce,
    encrypted_chunk: &[u8],
) -> Option<Zeroizing<Vec<u8>>> {
    let (ciphertext, auth_tag) = encrypted_chunk.split_last_chunk()?;
    let mut buffer = Zeroizing::new(ciphertext.to_vec());
    aead_key
        .decrypt_in_place(nonce, &[], &mut buffer, *auth_tag)
        .then_some(buffer)
}

pub fn encrypt_with_passphrase(
    plaintext: &[u8],
    passphrase: &str,
    work_factor: u8,
    rng: &mut SecureRng,
) -> Result<Vec<u8>, OutOfMemoryError> {
    let file_key = FileKey::new(rng.generate_bytes());
    let mut age_header = AgeHeader {
        salt: rng.generate_bytes(),
        work_factor,
        wrapped_file_key: [0; 32],
    };
    let wrapping_key = age_header.derive_wrapping_key(passphrase)?;
    let (wrapped_key, auth_tag) = age_header.wrapped_file_key.split_at_mut(file_key.len());
    wrapped_key.copy_from_slice(&*file_key);
    auth_tag.copy_from_slice(&wrapping_key.encrypt_in_place(
        AeadNonce::default(),
        &[],
        wrapped_key,
    ));
    let encoded_header_mac =
        BASE64_NOPAD.encode(&age_header.compute_mac(&file_key).finalize().into_bytes());
    let mut encrypted_file_bytes =
        format!("{} {encoded_header_mac}\n", age_header.encode_without_mac()).into_bytes();

    let salt: [u8; 16] = rng.generate_bytes();
    encrypted_file_bytes.extend(salt);
    let payload_key = AeadKey::new(&derive_hkdf_key(&file_key, &salt, "payload"));
    let chunk_count = plaintext.len().div_ceil(AGE_CHUNK_LEN).max(1);
    for chunk_index in 0..chunk_count {
        let chunk_offset = encrypted_file_bytes.len();
        encrypted_file_bytes.extend(
            plaintext[chunk_index * AGE_CHUNK_LEN..]
                .iter()
                .take(AGE_CHUNK_LEN),
        );
        let auth_tag = payload_key.encrypt_in_place(
            build_chunk_nonce(chunk_index, chunk_count),
            &[],
            &mut encrypted_file_bytes[chunk_offset..],
        );
        encrypted_file_bytes.extend(auth_tag);
    }
    Ok(encrypted_file_bytes)
}

/// Decodes the ASCII armor that `age --armor` writes. Text around it and whitespace within it are ignored.
pub fn decode_armor(armored_text: &str) -> Option<Result<Vec<u8>, data_encoding::DecodeError>> {
    let (_, text_after_header) = armored_text.split_once(ARMOR_HEADER)?;
    let base64_body = text_after_header.split(ARMOR_FOOTER).next()?;
    Some(
        BASE64.decode(
            base64_body
                .split_whitespace()
                .collect::<String>()
                .as_bytes(),
        ),
    )
}

pub fn decrypt_with_passphrase(
    encrypted_file_bytes: &[u8],
    passphrase: &str,
) -> Result<Zeroizing<Vec<u8>>, AgeDecryptError> {
    let (age_header, header_mac, payload) =
        AgeHeader::parse(encrypted_file_bytes).ok_or(AgeDecryptError::Corrupt)?;
    let wrapping_key = age_header
        .derive_wrapping_key(passphrase)
        .map_err(AgeDecryptError::OutOfMemory)?;
    let unwrapped_key = decrypt_chunk(
        &wrapping_key,
        AeadNonce::default(),
        &age_header.wrapped_file_key,
    )
    .ok_or(AgeDecryptError::WrongPassphrase)?;
    let mut file_key = FileKey::default();
    file_key.copy_from_slice(&unwrapped_key);
    let mac_verification_result = age_header.compute_mac(&file_key).verify_slice(&header_mac);
    mac_verification_result.map_err(|_| AgeDecryptError::Corrupt)?;
    decrypt_payload(payload, &file_key).ok_or(AgeDecryptError::Corrupt)
}

fn decrypt_payload(payload: &[u8], file_key: &FileKey) -> Option<Zeroizing<Vec<u8>>> {
    let (salt, ciphertext) = payload.split_first_chunk::<16>()?;
    let payload_key = AeadKey::new(&derive_hkdf_key(file_key, salt, "payload"));
    let encrypted_chunks = ciphertext.chunks(AGE_CHUNK_LEN + AEAD_TAG_LEN);
    let chunk_count = encrypted_chunks.len();
    // The buffer is allocated at its full size, so no reallocation leaves a copy of the plaintext
    // that is not zeroized.
    let mut plaintext = Zeroizing::new(Vec::with_capacity(ciphertext.len()));
    for (chunk_index, encrypted_chunk) in encrypted_chunks.enumerate() {
        let plaintext_chunk = decrypt_chunk(
            &payload_key,
            build_chunk_nonce(chunk_index, chunk_count),
            encrypted_chunk,
        )?;
        if plaintext_chunk.is_empty() && chunk_index > 0 {
            return None;
        }
        plaintext.extend_from_slice(&plaintext_chunk);
    }
    (chunk_count > 0).then_some(plaintext)
}

#[cfg(test)]
mod tests {
    use rand::SeedableRng;

    use super::*;

    fn encrypt_with_test_passphrase(plaintext: &[u8]) -> Vec<u8> {
        encrypt_with_passphrase(plaintext, "horse", 1, &mut SecureRng::seed_from_u64(1)).unwrap()
    }

    #[test]
    fn any_length_decrypts_only_with_correct_passphrase() {
        for plaintext_len in [
            0,
            1,
            AGE_CHUNK_LEN - 1,
            AGE_CHUNK_LEN,
            AGE_CHUNK_LEN + 1,
            2 * AGE_CHUNK_LEN,
        ] {
            let plaintext: Vec<u8> = (0..plaintext_len)
                .map(|byte_index| (byte_index % 251) as u8)
                .collect();
            let encrypted_file_bytes = encrypt_with_test_passphrase(&plaintext);
            assert!(
                *decrypt_with_passphrase(&encrypted_file_bytes, "horse").unwrap() == plaintext,
                "{plaintext_len}"
            );
            assert_eq!(
                decrypt_with_passphrase(&encrypted_file_bytes, "house"),
                Err(AgeDecryptError::WrongPassphrase)
            );
        }
    }

    #[test]
    fn bit_flips_and_truncation_are_detected() {
        let encrypted_file_bytes = encrypt_with_test_passphrase(b"keys");
        for bit_index in 0..encrypted_file_bytes.len() * 8 {
            let mut corrupted_file = encrypted_file_bytes.clone();
            corrupted_file[bit_index / 8] ^= 1 << (bit_index % 8);
            assert!(
                decrypt_with_passphrase(&corrupted_file, "horse").is_err(),
                "bit {bit_index}"
            );
            assert_eq!(
                decrypt_with_passphrase(&encrypted_file_bytes[..bit_index / 8], "horse"),
                Err(AgeDecryptError::Corrupt)
            );
        }
        let encrypted_file_bytes = encrypt_with_test_passphrase(&[7; AGE_CHUNK_LEN + 1]);
        let first_chunk = &encrypted_file_bytes[..encrypted_file_bytes.len() - 1 - AEAD_TAG_LEN];
        assert_eq!(
            decrypt_with_passphrase(first_chunk, "horse"),
            Err(AgeDecryptError::Corrupt)
        );
    }

    #[test]
    fn out_of_range_or_noncanonical_work_factor_is_rejected() {
        let encrypted_file_bytes = encrypt_with_test_passphrase(b"keys");
        let work_factor_offset = encrypted_file_bytes
            .windows(3)
            .position(|byte_window| byte_window == b" 1\n")
            .unwrap()
            + 1;
        for work_factor in ["0", "01", "+1", "21", "255"] {
            let modified_file_bytes = [
                &encrypted_file_bytes[..work_factor_offset],
                work_factor.as_bytes(),
                &encrypted_file_bytes[work_factor_offset + 1..],
            ]
            .concat();
            assert_eq!(
                decrypt_with_passphrase(&modified_file_bytes, "horse"),
                Err(AgeDecryptError::Corrupt)
            );
        }
    }
}
