//! Address overlaps between the host's LANs and the mesh's address range or subnet routes.

use std::fmt;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use super::remedy::{Remedy, RemedyAction};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "snake_case")]
pub enum LanClashPreference {
    /// Addresses in the clashing range are hosts on this LAN
    Local,
    /// Addresses in the clashing range are hosts behind the mesh's gateway
    Mesh,
}

/// The reason why a LAN clash was resolved in favour of the LAN or of the mesh.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum LanClashResolutionReason {
    /// The LAN overlaps the mesh's own range.
    Range,
    Container,
    Router,
    Resolver,
    OffLinkResolver,
    WiderLan,
    Gateway,
    Remembered,
    UnknownLan,
    Preferred,
}

/// An overlap between one of the host's networks and the mesh's addresses.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct LanClash {
    pub network: IpNet,
    pub interface: String,
    /// The subnet or the range that `network` overlaps.
    pub overlaps: IpNet,
    pub is_local: bool,
    pub reason: LanClashResolutionReason,
}

impl LanClash {
    /// Returns whether `hopvine lan prefer` can change whether the overlapping addresses are routed
    /// to the LAN or to the mesh.
    pub fn is_ambiguous(&self) -> bool {
        !matches!(
            self.reason,
            LanClashResolutionReason::Range
                | LanClashResolutionReason::Container
                | LanClashResolutionReason::Router
                | LanClashResolutionReason::Resolver
                | LanClashResolutionReason::WiderLan
        )
    }

    /// Returns the `hopvine lan prefer` action that reverses the choice between LAN and mesh, if
    /// the automatic choice may be wrong.
    pub fn get_remedy(&self) -> Option<Remedy> {
        let remedy_purpose = match (self.reason, self.is_local) {
            (LanClashResolutionReason::OffLinkResolver, false) => {
                "use the local network's resolver instead"
            }
            (LanClashResolutionReason::OffLinkResolver, true) => {
                "use the subnet's resolver instead"
            }
            (LanClashResolutionReason::UnknownLan, _) => "reach hosts on this LAN instead",
            _ => return None,
        };
        let prefers_local_lan = !self.is_local;
        Some(Remedy::new(
            remedy_purpose,
            RemedyAction::PreferLan {
                local: prefers_local_lan,
            },
        ))
    }

    /// Returns whether the address overlap may make a host unreachable without the user's explicit
    /// choice.
    pub fn is_warning(&self) -> bool {
        match self.reason {
            LanClashResolutionReason::Range
            | LanClashResolutionReason::Container
            | LanClashResolutionReason::UnknownLan => true,
            LanClashResolutionReason::OffLinkResolver => self.is_local,
            _ => false,
        }
    }
}

impl fmt::Display for LanClash {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self {
            network, overlaps, ..
        } = self;
        let interface_name = self.interface.escape_debug();
        let address = network.addr();
        let clash_resolution_text = match (self.reason, self.is_local) {
            (LanClashResolutionReason::Range, _) => {
                return write!(
                    f,
                    "on {interface_name}, the local network {network} overlaps the mesh's range {overlaps}. Members' addresses go through the mesh, so a local host with such an address is unreachable"
                );
            }
            (LanClashResolutionReason::Router | LanClashResolutionReason::Resolver, _) => {
                let address_role_label = match self.reason {
                    LanClashResolutionReason::Router => "router",
                    _ => "resolver",
                };
                return write!(
                    f,
                    "{address} is in the subnet {overlaps}, but it is this machine's {address_role_label} and is reached by {interface_name}, outside the mesh"
                );
            }
            (LanClashResolutionReason::OffLinkResolver, false) => {
                "It is this machine's resolver, and is reached through the mesh"
            }
            (LanClashResolutionReason::OffLinkResolver, true) => {
                "It was this machine's resolver before the subnet was approved, so it is reached outside the mesh"
            }
            (LanClashResolutionReason::Container, _) => {
                "It is local, as it is a container network. Renumber it to reach the mesh's hosts"
            }
            (LanClashResolutionReason::WiderLan, _) => {
                "The subnet is narrower, so it goes through the mesh"
            }
            (LanClashResolutionReason::Gateway, _) => {
                "It is local, as the subnet's gateway is on it"
            }
            (LanClashResolutionReason::Remembered, _) => {
                "It is local, as this LAN is remembered as that subnet"
            }
            (LanClashResolutionReason::UnknownLan, _) => "Its addresses go through the mesh",
            (LanClashResolutionReason::Preferred, true) => {
                "It is local, as set by `lan prefer local`"
            }
            (LanClashResolutionReason::Preferred, false) => {
                "It goes through the mesh, as set by `lan prefer mesh`"
            }
        };
        write!(
            f,
            "{network} on {interface_name} clashes with the mesh's {overlaps}. {clash_resolution_text}"
        )
    }
}
