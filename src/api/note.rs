//! Notes: the unusual operating modes that `status` reports, which need not be problems.

use std::fmt;

use ipnet::Ipv6Net;
use serde::{Deserialize, Serialize};

use super::lan::LanClash;
use super::remedy::{Remedy, RemedyAction};
use super::warning::{ConditionReport, DaemonSubsystem, WarningOrNote, WarningSubject};

/// An operating mode, such as a fallback, that is reported while its cause persists. A note has the
/// same JSON form as a warning, and the note's `code` also appears as the `kind` of an entry in the
/// `modes` field.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "code", content = "parameters", rename_all = "snake_case")]
#[non_exhaustive]
pub enum OperatingModeNote {
    Websocket {
        member: String,
        address: Option<String>,
    },
    WebsocketFailed {
        address: String,
        cause: String,
    },
    FullUplink {
        member: String,
    },
    Paced {
        member: String,
    },
    Radio {
        member: String,
    },
    NarrowPath {
        member: String,
        path_mtu: usize,
    },
    OrphanedMember {
        member: String,
        admin: String,
    },
    MeshKeyRotationDeferred {
        outdated_members: Vec<String>,
    },
    LanClash(LanClash),
    NoBackup,
    #[serde(rename = "no_joining")]
    NoCoalescing,
    NoOffloads,
    NoSegmentation,
    Nat64 {
        prefix: Ipv6Net,
    },
    /// The node runs without a TUN interface. `listeners` describes the proxies and port forwards,
    /// and `exposed_ports` the entries of the `expose` config key.
    NoTun {
        listeners: Vec<String>,
        exposed_ports: Vec<String>,
    },
    /// Member names are written to the hosts file, because registering them with the system
    /// resolver failed with the error `cause`.
    HostsFile {
        cause: String,
    },
    /// A note from a later release, whose `code` this release does not recognize.
    #[serde(untagged)]
    Unknown {
        code: String,
    },
}

pub type NoteReport = ConditionReport<OperatingModeNote>;

impl WarningOrNote for OperatingModeNote {
    fn get_warning_subject(&self) -> WarningSubject {
        match self {
            Self::Websocket { member, .. }
            | Self::FullUplink { member }
            | Self::Paced { member }
            | Self::Radio { member }
            | Self::NarrowPath { member, .. }
            | Self::OrphanedMember { member, .. } => WarningSubject::Member(member.clone()),
            Self::MeshKeyRotationDeferred { .. } | Self::NoBackup => WarningSubject::Network,
            Self::LanClash(clash) => WarningSubject::Subnet(clash.network),
            Self::WebsocketFailed { .. } | Self::NoSegmentation | Self::Nat64 { .. } => {
                WarningSubject::Subsystem(DaemonSubsystem::Transport)
            }
            Self::HostsFile { .. } => WarningSubject::Subsystem(DaemonSubsystem::Names),
            Self::NoCoalescing | Self::NoOffloads | Self::NoTun { .. } | Self::Unknown { .. } => {
                WarningSubject::LocalNode
            }
        }
    }

    fn list_remedies(&self) -> Vec<Remedy> {
        match self {
            Self::OrphanedMember { member, .. } => {
                let invite_remedy_action = RemedyAction::InviteNamed {
                    name: member.clone(),
                };
                vec![
                    Remedy::new(
                        "readmit it, if you trust that machine",
                        invite_remedy_action,
                    )
                    .on_admin(),
                ]
            }
            Self::LanClash(clash) => clash.get_remedy().into_iter().collect(),
            Self::NoBackup => vec![Remedy::new("create one", RemedyAction::Backup)],
            _ => Vec::new(),
        }
    }
}

impl fmt::Display for OperatingModeNote {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Websocket { member, address } => {
                let address = address
                    .as_ref()
                    .map_or_default(|address| format!(" at {address}"));
                write!(
                    f,
                    "UDP does not reach {member}, so the link uses its WebSocket{address} until it does"
                )
            }
            Self::WebsocketFailed { address, cause } => {
                write!(f, "cannot reach {address}: {cause}")
            }
            Self::FullUplink { member } => write!(
                f,
                "the link to {member} is saturated, so this node holds packets in a fair queue"
            ),
            Self::Paced { member } => write!(
                f,
                "the link to {member} is paced, because its radio is losing frames"
            ),
            Self::Radio { member } => write!(
                f,
                "the link to {member} uses a radio, and will be paced if it loses frames"
            ),
            Self::NarrowPath { member, path_mtu } => write!(
                f,
                "the path MTU to {member} is {path_mtu} bytes, so larger packets are fragmented"
            ),
            Self::OrphanedMember { member, admin } => write!(
                f,
                "{member} is no longer a member, because {admin}, who enrolled it, was revoked"
            ),
            Self::MeshKeyRotationDeferred { outdated_members } => write!(
                f,
                "the initial mesh key stays in use, so revoked and expired machines can still recognise members' beacons. It is rotated as soon as these members are upgraded: {}",
                outdated_members.join(", ")
            ),
            Self::LanClash(clash) => clash.fmt(f),
            Self::NoBackup => write!(
                f,
                "this machine holds the network's root key, and there is no backup of it"
            ),
            Self::NoCoalescing => write!(
                f,
                "the kernel rejects coalesced packets, so packets are written individually"
            ),
            Self::NoOffloads => write!(
                f,
                "the kernel enabled no offloads on the interface, so packets are read and written individually"
            ),
            Self::NoSegmentation => write!(
                f,
                "the kernel or the network adapter rejects UDP segmentation offload, so datagrams are sent individually"
            ),
            Self::Nat64 { prefix } => write!(
                f,
                "the local network has no IPv4, so IPv4 addresses are reached through its NAT64 at {prefix}"
            ),
            Self::NoTun {
                listeners,
                exposed_ports,
            } => {
                if listeners.is_empty() {
                    write!(
                        f,
                        "programs cannot reach members until `socks_listen` or `forwards` is set"
                    )?;
                } else {
                    write!(f, "programs reach members through {}", listeners.join(", "))?;
                }
                if exposed_ports.is_empty() {
                    write!(f, ". Members reach no port here, as `expose` lists none")
                } else {
                    write!(f, ". Members reach {}", exposed_ports.join(", "))
                }
            }
            Self::HostsFile { cause } => write!(
                f,
                "member names are in the hosts file, because registering them with the system resolver failed ({cause})"
            ),
            Self::Unknown { code } => f.write_str(code),
        }
    }
}
