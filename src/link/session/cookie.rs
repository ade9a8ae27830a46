//! Rate limits on handshakes, so that a flood from a holder of the mesh key cannot exhaust the CPU
//! or deny service to members. Under load, an initiator must return a cookie to prove that it
//! receives at its source address. Each source address then has its own small rate limit.

use std::net::SocketAddr;

use subtle::ConstantTimeEq;

use super::rate_limit::SourceRateLimiter;
use crate::crypto::{self, SecretKeyBytes, SecureRng};
use crate::time::{Instant, RateLimit, TokenBucket};
use crate::wire::bytes::WireWriter;

pub const MAC_LEN: usize = 16;
pub type HandshakeMac = [u8; MAC_LEN];

const NO_COOKIE_HANDSHAKE_RATE: RateLimit = RateLimit {
    per_second: 50,
    burst_size: 100,
};
const VALID_COOKIE_HANDSHAKE_RATE: RateLimit = RateLimit {
    per_second: 250,
    burst_size: 250,
};
const RELAYED_HANDSHAKE_RATE: RateLimit = RateLimit {
    per_second: 100,
    burst_size: 200,
};
const COOKIE_ROTATION_SECONDS: u64 = 120;

#[derive(Debug, PartialEq, Eq)]
pub enum HandshakeAdmission {
    Accept,
    CookieChallenge(HandshakeMac),
    Reject,
}

pub struct HandshakeRateLimiter {
    cookie_secret: SecretKeyBytes,
    no_cookie_bucket: TokenBucket,
    valid_cookie_bucket: TokenBucket,
    relayed_bucket: TokenBucket,
    per_source_limiter: SourceRateLimiter,
}

/// Binds `handshake_cookie` to the handshake initiation whose MAC is `initiation_mac`, so that an
/// eavesdropper cannot reuse the cookie.
pub fn compute_cookie_proof(
    handshake_cookie: &HandshakeMac,
    initiation_mac: &HandshakeMac,
) -> HandshakeMac {
    crypto::hash_truncated("cookie proof", &[handshake_cookie, initiation_mac])
}

impl HandshakeRateLimiter {
    pub fn new(rng: &mut SecureRng) -> Self {
        Self {
            cookie_secret: rng.generate_secret(),
            no_cookie_bucket: TokenBucket::default(),
            valid_cookie_bucket: TokenBucket::default(),
            relayed_bucket: TokenBucket::default(),
            per_source_limiter: SourceRateLimiter::new(rng),
        }
    }

    pub fn check_handshake_admission(
        &mut self,
        now: Instant,
        source_socket_address: Option<SocketAddr>,
        initiation_mac: &HandshakeMac,
        received_handshake_mac: &HandshakeMac,
    ) -> HandshakeAdmission {
        let to_handshake_admission = |is_within_rate_limit| {
            if is_within_rate_limit {
                HandshakeAdmission::Accept
            } else {
                HandshakeAdmission::Reject
            }
        };
        let Some(source_address) = source_socket_address else {
            return to_handshake_admission(
                self.relayed_bucket
                    .try_take_token(now, RELAYED_HANDSHAKE_RATE),
            );
        };
        let mut cookie_input = Vec::new();
        cookie_input
            .put_u64(now.duration_since(Instant::ZERO).as_secs() / COOKIE_ROTATION_SECONDS)
            .put_socket_address(source_address);
        let handshake_cookie =
            crypto::hash_truncated("cookie", &[&*self.cookie_secret, &cookie_input]);
        if compute_cookie_proof(&handshake_cookie, initiation_mac)
            .ct_eq(received_handshake_mac)
            .into()
        {
            to_handshake_admission(
                self.per_source_limiter
                    .check_rate_limit(now, source_address.ip())
                    && self
                        .valid_cookie_bucket
                        .try_take_token(now, VALID_COOKIE_HANDSHAKE_RATE),
            )
        } else if self
            .no_cookie_bucket
            .try_take_token(now, NO_COOKIE_HANDSHAKE_RATE)
        {
            HandshakeAdmission::Accept
        } else {
            HandshakeAdmission::CookieChallenge(handshake_cookie)
        }
    }
}
