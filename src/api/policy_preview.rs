//! The effect that a policy would have, which `policy apply` and `policy revert` show first.

use std::fmt;
use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use super::response::PolicyCheckReport;
use crate::roster::name::Name;
use crate::roster::policy::PortSelector;
use crate::roster::policy_diff::PolicyDiff;

#[derive(Serialize, Deserialize)]
pub struct PolicyPreview {
    #[serde(flatten)]
    pub check_report: PolicyCheckReport,
    #[serde(flatten)]
    pub access_diff: PolicyDiff,
    /// Whether the change removes the policy, so that members may reach each other.
    pub removes_policy: bool,
    /// The serial of the policy that the preview compares with.
    pub replaced_serial: Option<u64>,
    /// Whether this node would lose access to anything, or another admin would lose access to it.
    pub loses_own_access: bool,
    /// The active flows that would be refused, or `None` if they were not requested.
    pub interrupted_flows: Option<Vec<InterruptedFlow>>,
    /// The members that are not known to be offline, and whose flows may be missing from
    /// `interrupted_flows`.
    pub unchecked_members: Vec<Name>,
}

#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct InterruptedFlow {
    pub from: Name,
    /// The receiving member, or `None` for an address behind a gateway.
    pub to: Option<Name>,
    /// The multicast group or the address behind a gateway, or `None` for unicast to a member.
    pub address: Option<IpAddr>,
    pub port: PortSelector,
}

impl fmt::Display for InterruptedFlow {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let destination_text = match (&self.to, self.address) {
            (Some(receiver_name), Some(group)) => format!("{receiver_name} in group {group}"),
            (Some(receiver_name), None) => receiver_name.to_string(),
            (None, address) => address.as_ref().map_or_default(IpAddr::to_string),
        };
        write!(
            formatter,
            "{} -> {destination_text}: {}",
            self.from, self.port
        )
    }
}
