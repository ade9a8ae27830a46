//! The unicast data path. `send` is the pipeline from the host to the link layer. `receive` is the
//! pipeline from the link layer, and ends in `deliver` or `relay`.

mod addresses;
mod deliver;
pub mod dns;
mod forwarded;
pub mod gateways;
mod icmp_errors;
mod messages;
pub mod pending;
pub mod qos;
mod receive;
mod refuse;
mod relay;
mod retry;
pub mod send;
