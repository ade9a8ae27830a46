//! The history of the roster: each change with its author and time.

use std::fmt;
use std::net::Ipv4Addr;
use std::time::{Duration, UNIX_EPOCH};

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use super::warning::MAX_UNIX_SECONDS;

/// The `tracing` target of the log lines about roster changes, which are not rate-limited.
pub const HISTORY_LOG_TARGET: &str = concat!(env!("CARGO_CRATE_NAME"), "::history");

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RosterHistory {
    /// The changes, oldest first.
    pub changes: Vec<HistoryEntry>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct HistoryEntry {
    /// The time on the author's clock in Unix seconds, or `None` for a change by release 0.1.0.
    pub time: Option<u64>,
    /// The author's current name, or `None` if only the root key identifies the author.
    pub author: Option<String>,
    /// The current name of the member that the change affects.
    pub member: Option<String>,
    pub change: RosterChange,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "type", rename_all = "snake_case")]
#[non_exhaustive]
pub enum RosterChange {
    NetworkCreated {
        name: String,
    },
    Joined {
        name: String,
        ipv4: Ipv4Addr,
        admin: bool,
    },
    /// An admin signed a member's enrolment again, or confirmed its admission.
    EnrolmentConfirmed,
    Revoked,
    Readmitted,
    Promoted,
    Demoted,
    Renamed {
        name: String,
    },
    TagAdded {
        tag: String,
    },
    TagRemoved {
        tag: String,
    },
    ExpiryChanged {
        expires: Option<u64>,
    },
    RouteApproved {
        prefix: IpNet,
    },
    RouteWithdrawn {
        prefix: IpNet,
    },
    PolicyApplied {
        serial: u64,
    },
    PolicyCleared,
    GroupsSealed {
        prefix: IpNet,
    },
    GroupsUnsealed {
        prefix: IpNet,
    },
    FeaturesRequired {
        features: Vec<String>,
    },
    InviteCreated {
        id: String,
        uses: u32,
    },
    InviteCancelled {
        id: String,
    },
    /// A change from a later release, which this release does not recognise.
    #[serde(other)]
    Unknown,
}

impl HistoryEntry {
    /// Describes the change with its author and time. A node that was offline logs it much later.
    pub fn to_log_line(&self) -> String {
        let author_name = self.author.as_deref().unwrap_or("the root key");
        let time_suffix = (self.time)
            .map_or_default(|unix_seconds| format!(" (dated {})", format_unix_time(unix_seconds)));
        format!("{author_name} {self}{time_suffix}")
    }
}

fn format_unix_time(unix_seconds: u64) -> impl fmt::Display {
    humantime::format_rfc3339_seconds(
        UNIX_EPOCH + Duration::from_secs(unix_seconds.min(MAX_UNIX_SECONDS)),
    )
}

/// Describes the change, without its author and time.
impl fmt::Display for HistoryEntry {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        use RosterChange::*;
        let member_name = self.member.as_deref().unwrap_or_default();
        match &self.change {
            NetworkCreated { name } => write!(f, "created the network {name}"),
            Joined { name, ipv4, admin } => {
                let role_description = if *admin { "an admin" } else { "a member" };
                write!(f, "enrolled {name} at {ipv4} as {role_description}")
            }
            EnrolmentConfirmed => write!(f, "confirmed the enrolment of {member_name}"),
            Revoked => write!(f, "revoked {member_name}"),
            Readmitted => write!(f, "readmitted {member_name}"),
            Promoted => write!(f, "promoted {member_name}"),
            Demoted => write!(f, "demoted {member_name}"),
            Renamed { name } if name == member_name => write!(f, "renamed a member to {name}"),
            Renamed { name } => write!(f, "renamed {member_name} to {name}"),
            TagAdded { tag } => write!(f, "added the tag {tag} to {member_name}"),
            TagRemoved { tag } => write!(f, "removed the tag {tag} from {member_name}"),
            ExpiryChanged { expires: None } => write!(f, "removed the expiry of {member_name}"),
            ExpiryChanged {
                expires: Some(expires),
            } => write!(
                f,
                "set {member_name} to expire at {}",
                format_unix_time(*expires)
            ),
            RouteApproved { prefix } => write!(f, "approved {prefix} through {member_name}"),
            RouteWithdrawn { prefix } => write!(f, "withdrew {prefix} through {member_name}"),
            PolicyApplied { serial } => write!(f, "applied the policy with serial {serial}"),
            PolicyCleared => write!(f, "cleared the policy"),
            GroupsSealed { prefix } => write!(f, "sealed {prefix}"),
            GroupsUnsealed { prefix } => write!(f, "unsealed {prefix}"),
            FeaturesRequired { features } => write!(f, "required {} features", features.len()),
            InviteCreated { id, uses } => {
                write!(f, "created the invite {id} with a use limit of {uses}")
            }
            InviteCancelled { id } => write!(f, "cancelled the invite {id}"),
            Unknown => write!(f, "made a change that this release does not recognise"),
        }
    }
}
