//! The responses to the API's requests, other than the node's own [reports](super::report). Fields
//! may be added to them, but never renamed or removed.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use super::config::NodeConfig;
use super::firewall::{BlockingRule, RequiredFlow};
use super::lan::LanClash;
use super::report::{GroupListReport, LinkStatus, MemberReport};
use super::warning::WarningReport;
use crate::roster::name::Name;
use crate::roster::revoke::RevocationReport;
use crate::roster::roles::RoleChangeReport;
use crate::wire::address::PeerAddress;
use crate::wire::routing::ServicePort;

#[derive(Serialize, Deserialize)]
pub struct RosterConvergence {
    /// Whether a neighbour has the same roster as this node. If so, the host has been configured to
    /// match that roster.
    pub converged: bool,
}

#[derive(Serialize, Deserialize)]
pub struct PendingMemberList {
    /// The members that have not confirmed that they have this node's roster changes.
    pub pending_members: Vec<String>,
}

#[derive(Serialize, Deserialize)]
pub struct RestartPlan {
    /// Whether the daemon replaces its own process with `exec`. If not, the client must start the
    /// new daemon.
    pub in_place: bool,
}

#[derive(Serialize, Deserialize)]
pub struct LanClashList {
    pub clashes: Vec<LanClash>,
}

#[derive(Serialize, Deserialize)]
pub struct MemberMatch {
    pub member: MemberReport,
    /// The DNS domain of the members' names.
    pub domain: String,
    /// The subnet that contains the queried address, if `member` matched as its gateway.
    pub subnet: Option<IpNet>,
}

#[derive(Serialize, Deserialize)]
pub struct MulticastOverview {
    #[serde(flatten)]
    pub multicast: MulticastReport,
    /// The mesh interface's name, or an empty string if there is no interface.
    pub interface: String,
    pub lan_mode: bool,
}

#[derive(Serialize, Deserialize)]
pub struct MulticastReport {
    #[serde(flatten)]
    pub mesh: GroupListReport,
    /// Whether the network has an access policy, which enables end-to-end encryption for all
    /// multicast and broadcast traffic.
    pub sealed_by_policy: bool,
    pub joined_elsewhere: Vec<OffMeshGroup>,
}

/// A multicast group that a program has joined on other interfaces but not on the mesh interface.
#[derive(Serialize, Deserialize)]
pub struct OffMeshGroup {
    pub group: IpAddr,
    pub interfaces: Vec<String>,
}

#[derive(Serialize, Deserialize)]
pub struct SealReport {
    /// The address prefixes of all the sealed (end-to-end encrypted) multicast groups.
    pub sealed: Vec<IpNet>,
    /// Whether the network has an access policy, which enables end-to-end encryption for all
    /// multicast and broadcast traffic.
    pub sealed_by_policy: bool,
    /// The members whose version does not support end-to-end encrypted multicast groups.
    pub too_old: Vec<Name>,
}

#[derive(Serialize, Deserialize)]
pub struct RevokedMemberReport {
    /// The revoked member's name.
    pub name: Name,
    pub effects: RevocationReport,
}

#[derive(Serialize, Deserialize)]
pub struct RevocationList {
    pub revoked: Vec<RevokedMemberReport>,
}

#[derive(Serialize, Deserialize)]
pub struct MemberUpdate {
    /// The member's name before the update.
    pub name: Name,
    /// The member's tags after the update.
    pub tags: Vec<Name>,
    pub effects: MemberUpdateEffects,
}

#[derive(Serialize, Deserialize)]
pub struct RouteApprovals {
    /// The gateway's name.
    pub name: Name,
    pub routes: Vec<SubnetApprovalState>,
}

#[derive(Serialize, Deserialize)]
pub struct SubnetApprovalState {
    pub prefix: IpNet,
    /// Whether the gateway advertises `prefix`. The approval has no effect until it does.
    pub advertised: bool,
}

#[derive(Serialize, Deserialize)]
pub struct CreatedInvite {
    /// The token or the pairing code that `join` takes.
    pub invite: String,
    /// The invite's id, if `invite` is a pairing code.
    pub code_id: Option<String>,
    pub replaces: Option<ReplacedMember>,
    /// Whether this node must be running when the invite is used.
    pub requires_inviter: bool,
    /// The members whose release cannot admit a joiner.
    pub outdated_members: Vec<Name>,
}

#[derive(Serialize, Deserialize)]
pub struct RoleUpdate {
    pub name: Name,
    pub admin: bool,
    #[serde(flatten)]
    pub effects: RoleChangeReport,
}

/// Both times are in seconds since the Unix epoch, and `None` means no expiry.
#[derive(Serialize, Deserialize)]
pub struct ExpiryUpdate {
    pub name: Name,
    pub expires: Option<u64>,
    pub previous_expires: Option<u64>,
}

/// The member that is revoked when an invite is used.
#[derive(Serialize, Deserialize)]
pub struct ReplacedMember {
    pub name: Name,
    pub admin: bool,
    /// Whether the member has been revoked already.
    #[serde(default)]
    pub revoked: bool,
}

#[derive(Serialize, Deserialize)]
pub struct InviteList {
    pub invites: Vec<InviteEntry>,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum InviteState {
    Open,
    Used,
    Expired,
    Cancelled,
}

impl fmt::Display for InviteState {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(formatter)
    }
}

#[derive(Serialize, Deserialize)]
pub struct InviteEntry {
    pub id: String,
    /// Number of failed pairing attempts. Present only if the invite has a pairing code.
    pub wrong_tries: Option<u8>,
    pub state: InviteState,
    pub uses: u32,
    pub used: u32,
    /// The expiry time, in seconds since the Unix epoch.
    pub expires: u64,
    pub admin: bool,
    pub tags: Vec<Name>,
    pub name: Option<Name>,
    /// The admin that made the invite, if that is another node.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub inviter: Option<String>,
}

#[derive(Serialize, Deserialize)]
pub struct MemberUpdateEffects {
    /// The members whose version is too old to apply the update.
    pub too_old: Vec<Name>,
    /// The numbers of the policy rules that refer to the member's former name, and to its new name.
    pub rules_with_old_name: Vec<usize>,
    pub rules_with_new_name: Vec<usize>,
}

#[derive(Serialize, Deserialize)]
pub struct FeatureRequirements {
    pub required_features: Vec<String>,
    /// The features that this request added.
    pub added: Vec<String>,
    /// The members that have not advertised every required feature.
    pub refused: Vec<Name>,
}

/// The daemon's internal state that `doctor` needs.
#[derive(Serialize, Deserialize)]
pub struct DaemonDiagnostics {
    pub config: NodeConfig,
    /// The address of each neighbour outside the LAN, and the address at which it observes this
    /// node.
    pub reflexive_addresses: Vec<(SocketAddr, SocketAddr)>,
    pub mapped_address: Option<SocketAddr>,
    /// The router's external address, if it is a private or carrier-grade NAT address.
    pub router_private_address: Option<IpAddr>,
    /// The addresses outside the LAN that the node dials, each with the member at that address if
    /// known.
    pub dialled_addresses: Vec<(Option<Name>, PeerAddress)>,
    /// The mechanism that makes member names resolvable on the host (`resolver` or `hosts`), or
    /// `None` if there is none.
    pub name_resolution_method: Option<String>,
    pub udp_segmentation: bool,
    pub tun_coalescing: bool,
    /// The flows that the host firewall must allow.
    pub required_flows: Vec<RequiredFlow>,
    /// The firewall rules that block `required_flows`, or `None` if the daemon cannot read the
    /// firewall.
    pub blocking_rules: Option<Vec<BlockingRule>>,
}

#[derive(Serialize, Deserialize)]
pub struct PolicyTextResponse {
    /// The text of the access policy, or null if the network has no policy.
    pub policy: Option<String>,
    pub serial: Option<u64>,
    pub signed_by: Option<String>,
}

#[derive(Default, Serialize, Deserialize)]
pub struct PolicyCheckReport {
    pub rules: usize,
    pub notes: Vec<String>,
    /// The structured forms of the first entries of `notes`: those that concern the policy itself
    /// and not the queried flow.
    #[serde(default)]
    pub note_details: Vec<WarningReport>,
    /// `allowed`, `rule` and `reasons` describe the queried flow, if one was given.
    pub allowed: Option<bool>,
    pub rule: Option<usize>,
    pub reasons: Vec<String>,
}

#[derive(Serialize, Deserialize)]
pub struct ProviderList {
    pub service: ServicePort,
    /// The providers, nearest first.
    pub providers: Vec<ServiceProvider>,
}

#[derive(Serialize, Deserialize)]
pub struct TopologyReport {
    pub topology: MeshTopology,
    /// The names of the nodes from this one to `route_to`. It is empty if there is no such route.
    pub route: Vec<String>,
}

#[derive(Serialize, Deserialize)]
pub struct PingReport {
    pub name: String,
    pub ipv4: Ipv4Addr,
    /// The round-trip time in milliseconds, or null if there was no response, in which case `hops`
    /// is empty.
    pub rtt_ms: Option<f64>,
    pub hops: Vec<PingHop>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct PingHop {
    pub name: String,
    /// The round-trip time of the link that leads to this hop.
    pub link_rtt_ms: f64,
    /// The figures of that link, or null if a node on the way is too old to report them.
    #[serde(default)]
    pub link: Option<LinkStatus>,
}

#[derive(Serialize, Deserialize)]
pub struct ServiceProvider {
    pub name: String,
    pub ipv4: Ipv4Addr,
    pub ipv6: std::net::Ipv6Addr,
    pub hops: usize,
    pub rtt_ms: f64,
}

#[derive(Serialize, Deserialize)]
pub struct MeshTopology {
    pub network: String,
    pub nodes: Vec<TopologyNode>,
    pub links: Vec<TopologyLink>,
    /// The multicast groups known to this node.
    pub groups: Vec<IpAddr>,
}

#[derive(Serialize, Deserialize)]
pub struct TopologyNode {
    pub name: String,
    pub ipv4: Ipv4Addr,
    #[serde(rename = "self")]
    pub is_local: bool,
    /// The node's software version, or null if the node did not respond to the topology query.
    pub version: Option<String>,
    /// Whether the node is a member of the queried multicast group.
    pub member: bool,
    pub leader: bool,
    pub upstream: Option<String>,
}

#[derive(Serialize, Deserialize)]
pub struct TopologyLink {
    pub from: String,
    pub to: String,
    pub rtt_ms: f64,
    /// Bytes sent in both directions since the link came up.
    pub bytes: u64,
    pub suspect: bool,
    /// The worse of the figures that the two ends report, or null if both are too old to report any.
    #[serde(default)]
    pub link: Option<LinkStatus>,
}
