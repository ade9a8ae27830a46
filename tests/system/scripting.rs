//! Tests of what scripts rely on: JSON results, error codes, repeatable commands and provisioning.

mod json_results;
mod provisioning;
