//! The types of the `--json` output. Fields may be added to them, but never renamed or removed.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use ipnet::{IpNet, Ipv4Net};
use serde::{Deserialize, Serialize};

use super::note::{NoteReport, OperatingModeNote};
use super::remedy::CommandFormatter;
use super::warning::{Warning, WarningOrNote, WarningReport};
use crate::roster::MembershipStatus;
use crate::wire::diagnostic::LinkQuality;
use crate::wire::routing::ServicePort;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct NodeStatus {
    pub network: NetworkStatus,
    pub interface: String,
    #[serde(rename = "self")]
    pub local_node: LocalNodeStatus,
    pub peers: Vec<PeerStatus>,
    pub subnets: Vec<SubnetStatus>,
    pub qos: Vec<QosFlowStatus>,
    /// The entries of `warning_details` rendered as English text, with their remedies as commands.
    pub warnings: Vec<String>,
    /// The entries of `mode_details` rendered as English text, with their remedies as commands.
    pub modes: Vec<ActiveSpecialMode>,
    /// The structured warnings. A daemon of version 0.1.0 omits this field and `mode_details`.
    #[serde(default)]
    pub warning_details: Vec<WarningReport>,
    #[serde(default)]
    pub mode_details: Vec<NoteReport>,
}

impl NodeStatus {
    pub fn add_warnings(&mut self, warnings: impl IntoIterator<Item = Warning>) {
        for warning_report in warnings.into_iter().map(WarningReport::from) {
            self.warnings.push(warning_report.message.clone());
            self.warning_details.push(warning_report);
        }
    }

    pub fn add_notes(&mut self, special_mode_notes: impl IntoIterator<Item = OperatingModeNote>) {
        for note_report in special_mode_notes.into_iter().map(NoteReport::from) {
            self.modes.push(ActiveSpecialMode::new(
                &note_report.condition.get_warning_code(),
                &note_report.message,
            ));
            self.mode_details.push(note_report);
        }
    }

    /// Renders the text of `warnings` and `modes` from the matching entries of `warning_details`
    /// and `mode_details`, formatting each remedy as a command.
    pub fn render_remedies(&mut self, formatter: &CommandFormatter) {
        for (warning_text, warning_report) in self.warnings.iter_mut().zip(&self.warning_details) {
            *warning_text = warning_report.format_with_remedies(formatter);
        }
        for (operating_mode, note_report) in self.modes.iter_mut().zip(&self.mode_details) {
            operating_mode.detail = note_report.format_with_remedies(formatter);
        }
    }

    pub fn iter_warnings(&self) -> impl Iterator<Item = &Warning> {
        self.warning_details
            .iter()
            .map(|warning_report| &warning_report.condition)
    }
}

/// An unusual operating mode, such as a fallback, which lasts only as long as its cause.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ActiveSpecialMode {
    pub kind: String,
    pub detail: String,
}

impl ActiveSpecialMode {
    pub fn new(note_code: &str, detail_text: impl Into<String>) -> Self {
        Self {
            kind: note_code.to_owned(),
            detail: detail_text.into(),
        }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct NetworkStatus {
    pub name: String,
    pub range: Ipv4Net,
    pub prefix: IpNet,
    pub domain: String,
    /// The address at which the daemon serves DNS for `domain`.
    pub resolver: Ipv4Addr,
    /// The features that the network requires of every member. A daemon of version 0.1.0 omits this
    /// field.
    #[serde(default)]
    pub required_features: Vec<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct LocalNodeStatus {
    pub name: String,
    pub ipv4: Ipv4Addr,
    pub ipv6: Ipv6Addr,
    pub admin: bool,
    pub version: String,
    pub listen_port: u16,
    pub endpoints: Vec<SocketAddr>,
    pub exit_node: Option<String>,
    pub lan_mode: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PeerStatus {
    pub name: String,
    pub ipv4: Ipv4Addr,
    pub ipv6: Ipv6Addr,
    pub direct: bool,
    /// `hops` and `via` are null if there is currently no route. For a direct peer, `via` is the
    /// peer itself.
    pub hops: Option<u8>,
    pub via: Option<String>,
    pub endpoint: Option<SocketAddr>,
    pub rtt_ms: Option<f64>,
    /// The time since `rtt_ms` was measured, or null if it is only an estimate from the route's metric.
    #[serde(default)]
    pub rtt_age_seconds: Option<u64>,
    /// Whether the latest probe of the route was echoed, or null if there was no recent probe.
    #[serde(default)]
    pub route_responding: Option<bool>,
    pub loss: Option<f64>,
    pub path_mtu: Option<usize>,
    pub sent_bytes: u64,
    pub received_bytes: u64,
    /// Whether the peer is online, or null while that is unknown.
    pub online: Option<bool>,
    pub last_seen_seconds: Option<u64>,
    /// Whether there is a link to the peer, regardless of whether the route uses it.
    pub linked: bool,
    /// Whether the peer is publicly reachable at `endpoint`, in which case invites include its
    /// address.
    pub open: bool,
    /// Whether the peer's beacons are being received, so that traffic to it would create a direct
    /// link.
    pub in_range: bool,
    /// The transport of the direct link.
    pub transport: Option<String>,
    /// The features that the peer supports, or null until a handshake with it has completed.
    pub features: Option<Vec<String>>,
    /// The required features that the peer lacks. A peer that lacks any is rejected.
    #[serde(default)]
    pub missing_features: Vec<String>,
    /// The peer's software version, or null until it has first run as a member.
    pub version: Option<String>,
    /// Whether frames to the peer are encrypted with keys derived from both X25519 and ML-KEM-768.
    #[serde(default)]
    pub post_quantum: bool,
    /// The cipher that encrypts the frames to and from the peer.
    pub cipher: Option<String>,
    /// Whether the link to the peer is on one of `radio_interfaces`.
    pub radio: bool,
    /// The link's congestion estimates, or null unless traffic to the peer is under congestion
    /// control.
    pub congestion: Option<CongestionStatus>,
    /// The figures of the link to the peer, whether or not the route uses it.
    #[serde(default)]
    pub link: Option<LinkStatus>,
}

/// The age in seconds from which a figure is no longer current.
pub const STALE_AGE_SECONDS: u64 = 10;

/// The measured figures of a link.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct LinkStatus {
    /// The recent round-trip time, which includes queueing delay.
    pub rtt_ms: f64,
    /// The fraction of full-size probes that are not echoed.
    pub loss: f64,
    /// The time since a probe last updated `rtt_ms`.
    pub age_seconds: u64,
    /// The time since `loss` was measured, or null if it never was. `loss` is then a lower bound,
    /// from the small probes that measure `rtt_ms`.
    pub loss_age_seconds: Option<u64>,
    /// The lower of the measured and the declared capacity, in bits per second. Null if neither is
    /// known.
    pub capacity: Option<u64>,
    /// The time since the capacity was last measured, or null if it never was.
    pub capacity_age_seconds: Option<u64>,
}

impl From<LinkQuality> for LinkStatus {
    fn from(link_quality: LinkQuality) -> Self {
        Self {
            rtt_ms: f64::from(link_quality.rtt_micros) / 1000.0,
            loss: link_quality.loss_rate(),
            age_seconds: link_quality.rtt_age_seconds.into(),
            loss_age_seconds: link_quality.loss_age_seconds.map(u64::from),
            capacity: link_quality.capacity_bps(),
            capacity_age_seconds: link_quality.capacity_age_seconds.map(u64::from),
        }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct CongestionStatus {
    /// The recent delivery rate, in bits per second.
    pub rate: u64,
    /// The queueing delay on the path, in milliseconds.
    pub queueing_ms: f64,
    pub window_bytes: usize,
    pub waiting_packets: usize,
    /// The fraction of frames that the path loses regardless of the sending rate, or null if no
    /// such loss has been observed.
    pub background_loss: Option<f64>,
    /// Whether cross traffic is keeping the path's queue full.
    pub competing: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SubnetStatus {
    pub prefix: IpNet,
    pub gateway: String,
    /// Whether an admin has approved the subnet route.
    pub approved: bool,
    pub in_use: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct QosFlowStatus {
    pub to: String,
    pub max_delay_ms: Option<f64>,
    pub min_bandwidth: u64,
    pub met: bool,
    pub via: Option<String>,
    pub losses: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct RouteListReport {
    pub routes: Vec<RouteReport>,
    pub services: Vec<ServiceProviderReport>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct RouteReport {
    pub destination: String,
    /// The route's state: `active`, `idle`, `suspect` or `invalid`.
    pub state: String,
    pub via: Option<String>,
    pub hops: Option<u8>,
    pub metric: Option<u32>,
    pub seq: Option<u64>,
    /// The bandwidth constraint in bits per second. It is present only for a QoS route, whose
    /// `metric` is its one-way delay in microseconds.
    pub min_bandwidth: Option<u64>,
    pub precursors: Vec<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ServiceProviderReport {
    pub service: ServicePort,
    pub provider: String,
    pub age_seconds: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct GroupListReport {
    pub groups: Vec<GroupReport>,
    /// The address prefixes of the sealed (end-to-end encrypted) multicast groups.
    pub sealed: Vec<IpNet>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct GroupReport {
    pub group: IpAddr,
    /// Whether an application on this node has joined the group.
    pub member: bool,
    pub on_tree: bool,
    pub leader: Option<String>,
    pub hops_to_leader: Option<u8>,
    pub upstream: Option<String>,
    pub downstream: Vec<String>,
    pub sent: u64,
    pub received: u64,
    pub forwarded: u64,
    pub sealed: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct MemberListReport {
    pub members: Vec<MemberReport>,
}

/// A member of the network, as the roster describes it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct MemberReport {
    /// The member's name, without the network's domain.
    pub name: String,
    /// The member's IPv4 address in the mesh.
    pub ipv4: Ipv4Addr,
    /// The member's IPv6 address in the mesh, which is derived from its key and never changes.
    pub ipv6: Ipv6Addr,
    /// Whether the member created the network.
    pub founder: bool,
    /// Whether the member may invite and revoke members, and set the policy.
    pub admin: bool,
    /// Whether the membership is active, expired or revoked.
    pub standing: MembershipStatus,
    /// The tags by which the policy can refer to the member.
    pub tags: Vec<String>,
    /// When the membership expires, in Unix seconds.
    pub expires: Option<u64>,
    /// The name of the admin that enrolled the member.
    pub enrolled_by: Option<String>,
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The snapshot test of `status --json` does not cover the `CongestionStatus` fields, because
    /// only a link under load reports them.
    #[test]
    fn congestion_status_keeps_its_documented_fields() {
        let documented_json = serde_json::json!({
            "rate": 1, "queueing_ms": 2.0, "window_bytes": 3, "waiting_packets": 4,
            "background_loss": 0.5, "competing": true,
        });
        let congestion_status: CongestionStatus =
            serde_json::from_value(documented_json.clone()).unwrap();
        assert_eq!(
            serde_json::to_value(congestion_status).unwrap(),
            documented_json
        );
    }
}
