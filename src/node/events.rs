//! A node's outputs to its driver other than packets: events, and state to be persisted.

use std::collections::{BTreeMap, BTreeSet};

use ipnet::IpNet;

use crate::link::PersistedPeer;
use crate::roster::membership::LocalMembership;
use crate::time::Duration;
use crate::wire::NodeId;
use crate::wire::address::PeerAddress;
use crate::wire::diagnostic::EncodedFinding;
use crate::wire::flow_query::FlowReportPart;
use crate::wire::probe::NeighbourReport;
use crate::wire::routing::RouteTarget;

/// The state that a node persists across restarts.
#[derive(Clone)]
pub struct PersistedState {
    pub membership: LocalMembership,
    /// An exclusive upper bound on the routing sequence numbers that this node has used.
    pub reserved_seq: u64,
    pub persisted_peers: Vec<PersistedPeer>,
    /// When each member was last seen, in seconds since the Unix epoch.
    pub last_seen_times: BTreeMap<NodeId, u64>,
    /// Addresses from the invite, which are dialled until some member's endpoint is known.
    pub invite_bootstrap_addresses: Vec<PeerAddress>,
}

impl From<LocalMembership> for PersistedState {
    fn from(membership: LocalMembership) -> Self {
        Self {
            membership,
            reserved_seq: 0,
            persisted_peers: Vec::new(),
            last_seen_times: BTreeMap::new(),
            invite_bootstrap_addresses: Vec::new(),
        }
    }
}

/// How soon the result of [`Node::to_persisted_state`] must be written.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum PersistUrgency {
    Deferred,
    /// The state must be written before the outbox is sent, because the queued datagrams depend on
    /// state that must survive a crash.
    BeforeSending,
}

#[derive(Clone, Debug)]
pub enum NodeEvent {
    /// This node's address, the routes that it needs, or the members' names may have changed.
    HostConfigChanged,
    /// A neighbour outside the LAN observes this node at a new address, or is reachable again, as
    /// after a router restart.
    ExternalAddressChanged,
    /// This host name of a hub must be resolved. See [`Node::set_resolved_hub_name`].
    HubLookupNeeded(PeerAddress),
    TraceFinished(u32, Option<TraceResult>),
    /// Route discovery for a service has succeeded or failed.
    ServiceDiscoveryFinished(RouteTarget),
    NeighbourReportReceived(NodeId, NeighbourReport),
    FlowReportReceived(NodeId, FlowReportPart),
    /// An admin requests this node's `doctor` findings. See [`Node::send_findings`].
    FindingsRequested {
        admin_id: NodeId,
        request_id: u32,
    },
    FindingReceived(NodeId, EncodedFinding),
    /// A routing packet that was sent or received while packet capture is enabled.
    PacketCaptured {
        sender_id: NodeId,
        recipient_id: NodeId,
        routing_packet_bytes: Vec<u8>,
    },
    /// A DNS query from a node that uses this one as its exit node. See
    /// [`Node::send_forwarded_dns_response`].
    ForwardedDnsQueryReceived {
        dns_client_node_id: NodeId,
        query_id: u32,
        dns_query_bytes: Vec<u8>,
    },
}

#[derive(Clone, Debug)]
pub struct TraceResult {
    pub rtt: Duration,
    /// Each node on the path after the local node, with the round-trip time of the link that leads
    /// to that node.
    pub hop_rtts: Vec<(NodeId, Duration)>,
    /// Whether the destination provides the service named in the trace.
    pub has_service: bool,
}

/// The routes that the host must install for this node.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct RequiredHostRoutes {
    pub subnets: BTreeSet<IpNet>,
    /// Whether all external traffic is routed into the tunnel, even if the exit node is
    /// unreachable.
    pub uses_exit_node: bool,
    /// The prefixes for which this node is a gateway.
    pub served_prefixes: Vec<IpNet>,
}
