//! Roster handling on a running node: gossip, enrolment, admin commands and signing with this
//! member's key.

mod admin;
pub mod advertisement;
pub mod enrolment;
pub mod gossip;
mod join_tables;

mod roster_sync;
pub mod rotation;
pub mod signing;
pub mod storage;
