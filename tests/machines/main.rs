//! Tests of the .deb on booted systems alongside common third-party programs, and of real multicast
//! programs on plain hosts. `scripts/test-machines` runs them.

mod firewalls;
#[path = "../lab/mod.rs"]
mod lab;
mod leak_matrix;
mod machine;
mod programs;
mod service;
mod vpn;
