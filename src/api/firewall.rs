//! The traffic that a node needs the host's firewall to permit, and the rules that block it.

use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use super::remedy::RemedyAction;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum RequiredFlowKind {
    /// Inbound datagrams to one of the node's UDP ports.
    InboundUdp(u16),
    /// Outbound datagrams from the node's UDP port.
    OutboundUdp(u16),
    /// Inbound connections to the node's `websocket_port`.
    InboundWebSocket(u16),
    FromMembers,
    ToMembers,
    /// On a gateway, traffic from members that is forwarded out of the tunnel.
    ForwardFromMesh,
    /// On a gateway, traffic that is forwarded into the tunnel: replies, and traffic from its
    /// subnets to other gateways' subnets.
    ForwardToMesh,
}

/// A sample packet for evaluating firewall rules against one kind of required traffic.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RequiredFlow {
    pub kind: RequiredFlowKind,
    /// The interface on which the sample packet arrives, or empty if the host itself sends the
    /// packet. Likewise, `output_interface` is empty if the host itself is the destination.
    pub input_interface: String,
    pub output_interface: String,
    pub source: IpAddr,
    pub destination: IpAddr,
    pub is_reply: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct BlockingRule {
    pub flow_kind: RequiredFlowKind,
    /// The action that unblocks the traffic.
    pub remedy: RemedyAction,
}
