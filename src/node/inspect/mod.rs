//! Inspection of a node: status reports, warnings, counters, presence queries and probes.

pub mod active_flows;
mod compatibility;
pub mod counters;
pub(super) mod history;
mod notes;
pub mod presence;
pub mod probes;
mod queries;
mod roster_warnings;
mod snapshot;
mod status;
mod warnings;

use crate::api::report;
