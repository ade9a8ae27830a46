//! The operations that every front end can request: those that create or remove a membership, start
//! or stop the daemon, or examine the host. They run in the caller's process, because most of them
//! must work while no daemon runs.
//!
//! Each operation takes typed options and returns a typed result. None prints, prompts or exits.
//! They block, so an async caller must run them on another thread.

pub mod backup;
pub mod doctor;
pub mod down;
pub mod init;
pub mod join;
pub mod leave;
pub mod new_node;
pub mod progress;
mod repeat;
pub mod restart;
pub mod restore;
pub mod selftest;
pub mod set;
pub mod up;
pub mod wait;
pub mod watch;
pub mod wifi;
