//! Tests of the routing protocols in isolation, over links that the test simulates.

mod eviction;
pub mod fixture;
mod model;
mod traces;
