//! A rate limit per source address, so that one source cannot exhaust the shared limit.

use std::net::IpAddr;

use crate::crypto::{self, SecretKeyBytes, SecureRng};
use crate::time::{Instant, RateLimit, TokenBucket};

const PER_SOURCE_RATE: RateLimit = RateLimit {
    per_second: 10,
    burst_size: 20,
};
/// The number of token buckets. A keyed hash maps addresses to buckets, so the table has a fixed
/// size.
const BUCKET_COUNT: usize = 256;

pub struct SourceRateLimiter {
    hash_key: SecretKeyBytes,
    token_buckets: Box<[TokenBucket; BUCKET_COUNT]>,
}

impl SourceRateLimiter {
    pub fn new(rng: &mut SecureRng) -> Self {
        Self {
            hash_key: rng.generate_secret(),
            token_buckets: Box::new([TokenBucket::default(); BUCKET_COUNT]),
        }
    }

    pub fn check_rate_limit(&mut self, now: Instant, source_ip: IpAddr) -> bool {
        // A routable IPv6 source is identified by its /64 prefix, because one host usually controls
        // the whole prefix.
        let source_address_key = match source_ip {
            IpAddr::V4(address) => u64::from(address.to_bits()),
            IpAddr::V6(address) if address.is_unicast_link_local() => address.to_bits() as u64,
            IpAddr::V6(address) => (address.to_bits() >> 64) as u64,
        };
        let [bucket_index] = crypto::hash_truncated(
            "bucket",
            &[&*self.hash_key, &source_address_key.to_be_bytes()],
        );
        self.token_buckets[usize::from(bucket_index)].try_take_token(now, PER_SOURCE_RATE)
    }
}
