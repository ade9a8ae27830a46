//! The reasons for which a packet is dropped. Each reason is also the label of its drop counter.

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum DropReason {
    Malformed,
    /// The frame or message type is from a later protocol version.
    UnknownKind,
    /// The datagram was not authenticated with this network's keys.
    Stranger,
    NotAMember,
    /// The peer lacks a feature that the network requires.
    MissingFeature,
    NoSession,
    BadTag,
    Replay,
    LinkDown,
    RateLimited,
    NoRoute,
    HopLimit,
    QueueFull,
    QueueTimeout,
    TooBig,
    /// The inner source address does not belong to the sender.
    SpoofedSource,
    /// The inner destination address does not belong to this node.
    Misdelivered,
    Policy,
    /// A host in a subnet behind this gateway tried to start a flow into the mesh.
    NotAReply,
    /// The packet filter's table of TCP connections is full.
    ConnectionLimit,
    /// The host routed the tunnel's own datagram into the tunnel.
    TunnelLoop,
    Duplicate,
    OffTree,
    NoListeners,
    SourceFiltered,
    /// The multicast packet is unencrypted, but its group requires end-to-end encryption (a sealed
    /// group).
    Unsealed,
    /// The end-to-end encrypted multicast packet has no valid signature from its sender.
    BadSignature,
    /// The node has not yet received the access policy that specifies which multicast groups are
    /// end-to-end encrypted and which members may read them.
    PolicyUnknown,
    GroupLimit,
    BroadcastLimit,
    /// The kernel rejected the packet, or had no buffer space for it.
    SendFailed,
    /// The link was congested, and the packet was dropped as a congestion signal to its sender.
    Congestion,
}
