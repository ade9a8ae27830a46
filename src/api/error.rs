//! The daemon API's errors. A client matches on the stable `ErrorCode` and displays the message.

use serde::{Deserialize, Serialize};

use super::remedy::{Remedy, RemedyAction};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ErrorCode {
    /// The line read from the control socket is not a well-formed request.
    InvalidRequest,
    /// The client and the daemon use different API versions.
    VersionMismatch,
    UnknownMethod,
    /// A parameter is missing, unknown or invalid.
    InvalidParams,
    /// The local user may not call the method.
    PermissionDenied,
    /// The daemon is at its limit of connections or subscribers.
    Busy,
    /// The requested member, invite, tag, route approval or encrypted multicast group does not
    /// exist.
    NotFound,
    NotAdmin,
    /// The request needs this network's root key.
    RootKeyRequired,
    /// The request conflicts with the roster's current state.
    Conflict,
    LimitExceeded,
    /// A member lacks a feature that the request needs.
    UnsupportedFeature,
    StorageFailed,
    /// The command line is invalid.
    InvalidUsage,
    /// This machine has no stored membership.
    NoMembership,
    /// A stored membership differs from the requested one.
    MembershipExists,
    /// The daemon is not running, or stopped during the command.
    DaemonNotRunning,
    /// The text is not a well-formed invite or pairing code.
    InvalidInvite,
    /// A member refused the invite or the pairing code.
    InviteRefused,
    /// A member or the inviter did not respond before the timeout.
    Unreachable,
    /// The command ran, and its result reports a failed check.
    CheckFailed,
    /// Any other failure, including an error code that this release does not recognize.
    #[serde(other)]
    Failed,
}

/// The error response to a request.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[error("{message}")]
pub struct ApiError {
    pub code: ErrorCode,
    pub message: String,
    pub remedies: Vec<Remedy>,
}

impl ApiError {
    pub fn new(api_error_code: ErrorCode, error_message: impl Into<String>) -> Self {
        Self {
            code: api_error_code,
            message: error_message.into(),
            remedies: Vec::new(),
        }
    }

    /// Adds a remedy that runs `remedy_action` on the local node. `remedy_purpose` is a verb
    /// phrase.
    pub fn with_remedy_action(self, remedy_purpose: &str, remedy_action: RemedyAction) -> Self {
        self.with_remedy(Remedy::new(remedy_purpose, remedy_action))
    }

    pub fn with_remedy(mut self, remedy: Remedy) -> Self {
        self.remedies.push(remedy);
        self
    }
}
