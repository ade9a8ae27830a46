//! The responses of the methods that measure the mesh: `diagnose_member`, `run_speed_test` and
//! `inspect_group`. Fields may be added to them, but never renamed or removed.

use std::fmt;
use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use super::remedy::{Remedy, RemedyAction};
use super::report::LinkStatus;
use crate::units::format_bit_rate;

/// The two ends of one direction of a link.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct HopEnds {
    pub from: String,
    pub to: String,
}

impl fmt::Display for HopEnds {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "the link from {} to {}", self.from, self.to)
    }
}

/// The measurements of one hop of a path.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct HopReport {
    #[serde(flatten)]
    pub ends: HopEnds,
    pub link: LinkStatus,
    /// The mesh's traffic on the hop in bits per second, or null if it was not measured.
    pub load: Option<u64>,
}

/// A reason for which a member is slow or unreachable. Rates are in bits per second.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "code", rename_all = "snake_case")]
#[non_exhaustive]
pub enum Cause {
    /// This node has no link to any member.
    NoLinks,
    MemberOffline {
        last_seen_seconds: Option<u64>,
        /// The online member that most recently had a link to the member.
        last_neighbour: Option<String>,
    },
    /// No online member had a link to the member, and `relay` has gone offline since it was seen.
    RelayOffline { relay: String },
    /// The member's release lacks features that the network requires.
    MemberOutdated { missing_features: Vec<String> },
    /// The member responds to a flooded query, but no route reaches it.
    NoRoute,
    Policy {
        /// The refused protocol and port, or null if the policy allows no flow to the member.
        flow: Option<String>,
        /// Why each rule does not allow the flow.
        reasons: Vec<String>,
    },
    /// The member's `accept_inbound` setting is false.
    InboundDisabled,
    FullLink {
        #[serde(flatten)]
        hop: HopEnds,
        load: u64,
        capacity: Option<u64>,
    },
    Loss {
        #[serde(flatten)]
        hop: HopEnds,
        /// The fraction of full-size probes that are not echoed.
        loss: f64,
    },
    HighLatency {
        #[serde(flatten)]
        hop: HopEnds,
        rtt_ms: f64,
        /// The lowest RTT ever measured on the hop.
        min_rtt_ms: f64,
    },
    SlowLink {
        #[serde(flatten)]
        hop: HopEnds,
        capacity: u64,
    },
    /// Traffic is relayed because hole punching fails.
    HardNat {
        /// The ends whose NATs change ports.
        members: Vec<String>,
        relay: String,
    },
    /// The hop uses a WebSocket, because UDP does not pass.
    UdpBlocked {
        #[serde(flatten)]
        hop: HopEnds,
    },
    /// A cause that a later release added.
    #[serde(other)]
    Unknown,
}

impl Cause {
    /// Returns whether the cause stops or disrupts traffic. Other causes only limit its speed.
    pub fn is_fault(&self) -> bool {
        !matches!(
            self,
            Self::HighLatency { .. }
                | Self::SlowLink { .. }
                | Self::HardNat { .. }
                | Self::UdpBlocked { .. }
        )
    }

    /// Describes the cause in English. `member_name` is the diagnosed member.
    pub fn format_message(&self, member_name: &str) -> String {
        match self {
            Self::NoLinks => {
                format!("{member_name} is unreachable, because this node has no link to any member")
            }
            Self::MemberOffline {
                last_seen_seconds,
                last_neighbour,
            } => {
                let mut message = format!("{member_name} is off, or out of every member's range");
                if let Some(age_seconds) = last_seen_seconds {
                    let rounding_seconds = if *age_seconds < 120 { 1 } else { 60 };
                    let rounded_seconds = age_seconds - age_seconds % rounding_seconds;
                    let age = humantime::format_duration(crate::time::seconds(rounded_seconds));
                    message += &format!(". It was last seen {age} ago");
                }
                if let Some(neighbour_name) = last_neighbour {
                    message += &format!(". Its last link was to {neighbour_name}");
                }
                message
            }
            Self::RelayOffline { relay } => format!(
                "{member_name} is unreachable, and was probably reached through {relay}, which has gone offline. No online member had a link to {member_name}"
            ),
            Self::MemberOutdated { missing_features } => format!(
                "the network refuses {member_name}, because its release lacks {}. Upgrade it",
                missing_features.join(", ")
            ),
            Self::NoRoute => format!(
                "{member_name} is online, but no route reaches it. A link on the way is unstable, or works in only one direction"
            ),
            Self::Policy { flow, reasons } => {
                let flow_text = flow.as_deref().unwrap_or("every new flow");
                let summary = format!("the policy refuses {flow_text} from here to {member_name}");
                format!("{summary}: {}", reasons.join("; "))
            }
            Self::InboundDisabled => format!(
                "{member_name} refuses every new flow, because its `accept_inbound` setting is false"
            ),
            Self::FullLink {
                hop,
                load,
                capacity,
            } => {
                let capacity_text = capacity.map(|capacity_bps| {
                    format!(", and its capacity is {}", format_bit_rate(capacity_bps))
                });
                format!(
                    "{hop} is full: its load is {}{}",
                    format_bit_rate(*load),
                    capacity_text.unwrap_or_default()
                )
            }
            Self::Loss { hop, loss } => {
                format!("{hop} loses {:.0}% of full-size probes", loss * 100.0)
            }
            Self::HighLatency {
                hop,
                rtt_ms,
                min_rtt_ms,
            } if *rtt_ms > min_rtt_ms * 1.5 => format!(
                "{hop} has a round trip of {rtt_ms:.0} ms, up from {min_rtt_ms:.0} ms. Traffic outside the mesh may be filling it"
            ),
            Self::HighLatency { hop, rtt_ms, .. } => {
                format!("{hop} has a round trip of {rtt_ms:.0} ms")
            }
            Self::SlowLink { hop, capacity } => {
                format!("{hop} carries only {}", format_bit_rate(*capacity))
            }
            Self::HardNat { members, relay } => format!(
                "traffic is relayed through {relay}, because the NAT of {} picks a new port for each destination. Turn on PCP, NAT-PMP or UPnP on either end's router, or forward that end's UDP port",
                members.join(" or ")
            ),
            Self::UdpBlocked { hop } => format!(
                "{hop} uses a WebSocket because UDP does not pass, so one lost packet delays all the others"
            ),
            Self::Unknown => "the daemon found a cause that this release does not know".to_owned(),
        }
    }

    pub fn list_remedies(&self) -> Vec<Remedy> {
        match self {
            Self::NoLinks => vec![Remedy::new("check this node", RemedyAction::Diagnose)],
            Self::Policy { .. } => vec![Remedy::new("read the rules", RemedyAction::ShowPolicy)],
            _ => Vec::new(),
        }
    }
}

/// A finding of a member's own `doctor` checks. Every field is text from that member.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct MemberFinding {
    pub check: String,
    /// `ok`, `note` or `problem`.
    pub level: String,
    pub detail: String,
    /// The command that the member suggests running on it.
    pub remedy: Option<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct MemberDiagnosis {
    pub name: String,
    pub reachable: bool,
    pub rtt_ms: Option<f64>,
    /// The hops to the member, and then the hops back.
    pub hops: Vec<HopReport>,
    /// The causes found, most severe first. It is empty if the path is healthy.
    pub causes: Vec<Cause>,
    /// The member beyond which the path could not be measured, because its release is too old.
    pub outdated_hop: Option<String>,
    /// The member's own findings, or null unless this node is an admin and the member responded.
    pub member_findings: Option<Vec<MemberFinding>>,
    /// Whether the member's findings were requested, and no complete, valid response arrived.
    #[serde(default)]
    pub member_findings_timed_out: bool,
}

/// The result of one direction of a speed test.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct TransferReport {
    /// The rate at which data arrived, in bits per second.
    pub rate: u64,
    /// The hop that limited the rate, or null if no link was full.
    pub limiting_hop: Option<HopEnds>,
    /// The hops in the direction of the data.
    pub hops: Vec<HopReport>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SpeedTestReport {
    pub name: String,
    /// The direction from this node to the member.
    pub upload: TransferReport,
    pub download: TransferReport,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct GroupMemberReport {
    pub name: String,
    /// The tree nodes from this node to the member, without this node.
    pub path: Vec<String>,
    /// The fraction of full-size probes that the links of `path` lose, before any retransmission.
    pub path_loss: f64,
    /// The age of the oldest loss measurement on `path`, or null if a link has none.
    pub path_loss_age_seconds: Option<u64>,
    /// The fraction of the group's packets that did not reach the member during the measurement, or
    /// null if too few were sent.
    pub stream_loss: Option<f64>,
    /// The lowest capacity on `path` in bits per second, or null if none is known.
    pub capacity: Option<u64>,
    /// The time since `capacity` was measured, or null if it never was.
    pub capacity_age_seconds: Option<u64>,
    /// The hop that has that capacity.
    pub limiting_hop: Option<HopEnds>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct GroupInspectionReport {
    pub group: IpAddr,
    pub members: Vec<GroupMemberReport>,
    /// Whether every node of the tree responded.
    pub complete: bool,
    /// The tree nodes whose release is too old to respond. Members behind them are not listed.
    pub too_old: Vec<String>,
}
