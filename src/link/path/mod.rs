//! The underlay paths to a peer, and their measurement by probing.

pub mod candidates;
pub mod capacity;
pub mod cost;
pub mod egress;
pub mod endpoint;
pub mod estimator;
pub mod hello;
pub mod link;
pub mod liveness;
pub mod loss;
pub mod maintenance;
pub mod measurement;
pub mod mtu;
pub mod on_demand;
pub mod selection;
pub mod survey;
pub mod underlay;
