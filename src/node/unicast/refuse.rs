//! Logs the packets that the inbound filter refuses, and sends their senders a rejection.

use crate::ip::icmp;
use crate::ip::packet::IpPacketInfo;
use crate::node::Node;
use crate::roster::policy::{PolicyDestination, PortSelector};
use crate::time::Instant;
use crate::wire::NodeId;
use crate::wire::frame::PayloadKind;
use crate::wire::routing::QosConstraints;

impl Node {
    pub(super) fn report_refused_packet(
        &mut self,
        now: Instant,
        sender_id: NodeId,
        packet_info: &IpPacketInfo,
        packet_bytes: &[u8],
        policy_destination: PolicyDestination,
    ) {
        let is_later_fragment =
            (packet_info.fragment_info).is_some_and(|fragment| !fragment.is_first_fragment);
        if is_later_fragment || icmp::is_icmp_error(packet_info, packet_bytes) {
            return;
        }
        // While the policy is unknown, the sender's retransmission may still be accepted.
        let is_final_verdict =
            !self.config.accept_inbound || self.membership.policy_state.policy_text().is_some();
        let destination_port = packet_info.get_ports(packet_bytes).map(|(_, port)| port);
        if policy_destination == PolicyDestination::LocalNode {
            self.record_refused_flow(now, sender_id, packet_info.protocol, destination_port);
        }
        if let Some(unlogged_packet_count) = (self.packet_filter.refusal_reporter)
            .check_log_rate_limit(now, sender_id, packet_info, destination_port)
        {
            let refusal_reason = match (self.config.accept_inbound, is_final_verdict) {
                (false, _) => "`accept_inbound` is false",
                (true, true) => "no policy rule allows it",
                (true, false) => "this node has not received or confirmed the policy",
            };
            tracing::info!(
                "refused {} from {} ({}) to {}: {refusal_reason}{}",
                PortSelector::from_protocol_and_port(packet_info.protocol, destination_port),
                self.get_node_name(sender_id),
                packet_info.source,
                packet_info.destination,
                match unlogged_packet_count {
                    0 => String::new(),
                    _ => format!(
                        "; refused packets not logged since the previous line: {unlogged_packet_count}"
                    ),
                }
            );
        }
        if is_final_verdict
            && !matches!(policy_destination, PolicyDestination::Group(_))
            && let Some(rejection_packet) = (self.packet_filter.refusal_reporter).build_rejection(
                now,
                sender_id,
                packet_info,
                packet_bytes,
            )
        {
            let send_result = self.send_payload(
                now,
                sender_id,
                QosConstraints::NONE,
                PayloadKind::Packet,
                &rejection_packet,
            );
            self.record_drop_on_error(send_result);
        }
    }
}
