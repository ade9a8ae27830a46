//! The environment variable that holds a secret.

/// The variable from which `run` reads an invite. No program that this process starts inherits it.
pub const INVITE_VARIABLE: &str = "HOPVINE_INVITE";
