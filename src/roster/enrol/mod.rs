//! Enrolment: a joiner sends a join request to any member, and the admin who issued the invite
//! responds.
//!
//! Every member can decrypt the request's envelope, which names the inviter. The envelope contains
//! a Noise handshake keyed by the invite's secret, which a relaying member can neither read nor
//! forge. If the inviter does not respond, the joiner also sends admission requests, which any member
//! can answer for a published invite.

mod checks;
mod inviter;
mod joiner;
mod member;
mod refusal;
mod request;
mod response;

pub use joiner::Joiner;
pub use refusal::JoinRefusal;
#[cfg(test)]
pub(super) use request::JoinRequestPayload;
pub use request::{ANY_MEMBER_ID, decrypt_join_request};
pub use response::JoinDecision;
