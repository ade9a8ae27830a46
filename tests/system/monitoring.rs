//! Tests of `watch`, `wait`, and the shipped alert rules and dashboard.

mod prometheus;
mod watch;
