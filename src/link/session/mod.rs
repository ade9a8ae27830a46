//! Sessions with other members: key establishment, frame encryption and replay protection.

mod cookie;
pub mod epochs;
pub mod establishment;
pub mod handshake;
pub mod hybrid;
mod kem_exchange;
pub mod keys;
pub mod mesh_keys;
pub mod notice_limiter;
pub mod profile;
pub mod rate_limit;
pub mod recent_set;
pub mod replay;
pub mod revocation_notice;
pub mod sessions;
#[cfg(test)]
mod tests;
