//! Discovery of other members, and selection of the ones to which links are established.

pub mod backbone;
pub mod beacon;
pub mod connect_backoff;
pub mod dial;
pub mod hubs;
pub mod nat;
pub mod presence;
pub mod recovery;
