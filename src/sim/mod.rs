//! The simulator, which drives many nodes over a modelled network in virtual time. A given seed
//! always produces the same result.

mod bottleneck;
mod datagram;
mod delivery_log;
pub mod faults;
mod host;
mod invariants;
mod nat;
mod network;
mod radio;
pub mod report;
pub mod scenario;
mod snapshot;
pub mod studies;
#[cfg(test)]
pub mod tests;
mod world;

pub use delivery_log::{DeliveryStats, TrafficDestination, TrafficFlow};
pub use host::SimHost;
pub use nat::NatConfig;
pub use network::SegmentConfig;
pub use radio::RadioFieldConfig;
pub use world::SimWorld;

/// A progress callback, which receives the number of completed parts of a run and the total.
pub type ProgressCallback<'a> = &'a (dyn Fn(usize, usize) + Sync);
