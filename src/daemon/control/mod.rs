//! The control socket, which carries the API: the server, each request's handler, and the
//! connection of a client to a node's daemon.

pub mod client;
pub mod config;
mod diagnosis;
mod dispatch;
pub mod events;
mod groups;
pub mod handler;
pub mod invites;
mod members;
pub mod policy;
mod policy_change;
mod probes;
mod propagation;
pub mod server;
pub mod state;
pub mod status;
pub mod stored_state;
pub mod wifi;
