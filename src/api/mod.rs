//! The types of the daemon's API: requests, responses and events. Every front end uses these types,
//! and `docs/api.md` describes their encoding on the control socket.

pub mod client;
pub mod config;
pub mod counters;
pub mod diagnosis;
pub mod error;
#[allow(
    missing_docs,
    reason = "the names of the variants and fields describe them"
)]
pub mod error_report;
pub mod event;
pub mod firewall;
pub mod history;
#[allow(
    missing_docs,
    reason = "the names of the variants and fields describe them"
)]
pub mod lan;
pub mod member_selector;
#[allow(
    missing_docs,
    reason = "the names of the variants and fields describe them"
)]
pub mod note;
pub mod policy_preview;
pub mod protocol;
#[allow(
    missing_docs,
    reason = "the names of the variants and fields describe them"
)]
pub mod remedy;
pub mod report;
pub mod request;
pub mod response;
pub mod subscription;
#[allow(
    missing_docs,
    reason = "the names of the variants and fields describe them"
)]
pub mod warning;
pub mod wifi;

/// The version of the API. It increases when a request, response or event changes incompatibly. New
/// methods, fields, events and error codes do not change it.
pub const API_VERSION: u32 = 1;
