//! Checks the packets that a gateway's kernel forwards into the mesh. Hosts behind a gateway have
//! the gateway's permissions in the policy, so unless `site_to_site` is enabled they may only send
//! replies. The node enforces that itself, because a firewall reload can remove an nftables rule.

use crate::drop::DropReason;
use crate::ip::filter::PacketFilterVerdict;
use crate::ip::icmp::{self, UnreachableCode};
use crate::ip::packet::IpPacketInfo;
use crate::node::Node;
use crate::roster::policy::PolicyDestination;
use crate::time::Instant;

impl Node {
    /// Records whether the host has an IPv4 default route, which its reverse-path filter needs in
    /// order to accept an ICMP error from a router behind a gateway.
    pub fn set_ipv4_default_route(&mut self, has_default_route: bool) {
        self.gateway_table
            .set_has_ipv4_default_route(has_default_route);
    }

    /// Returns whether `packet_bytes` is from a host behind this gateway that may not initiate
    /// flows.
    pub(super) fn is_from_reply_only_host(
        &self,
        packet_info: &IpPacketInfo,
        packet_bytes: &[u8],
    ) -> bool {
        if self.gateway_table.served_prefixes().is_empty() {
            return false;
        }
        // A router on the path may have any address, so an ICMP error is attributed to the
        // destination of the packet that it quotes.
        let effective_source_address = match icmp::parse_quoted_packet(packet_info, packet_bytes) {
            Some((quoted_packet, _)) if !self.is_local_source(packet_info) => {
                if self
                    .classify_served_address(quoted_packet.destination)
                    .is_none()
                {
                    return true;
                }
                quoted_packet.destination
            }
            _ => packet_info.source,
        };
        matches!(
            self.classify_served_address(effective_source_address),
            Some(PolicyDestination::ExternalAddress(_))
        ) && !(self.config.site_to_site
            && self
                .gateway_table
                .is_local_subnet_gateway(effective_source_address))
    }

    fn is_local_source(&self, packet_info: &IpPacketInfo) -> bool {
        self.roster().find_address_owner(packet_info.source) == Some(self.id())
            || self.gateway_table.is_local_address(packet_info.source)
    }

    /// Checks that a packet for which `is_from_reply_only_host` is true belongs to an existing
    /// flow. Returns `Ok(false)` if the packet is a fragment that was buffered.
    pub(super) fn check_reply_packet(
        &mut self,
        now: Instant,
        packet_info: &IpPacketInfo,
        packet_bytes: &[u8],
    ) -> Result<bool, DropReason> {
        let is_misdirected_icmp_error = icmp::parse_quoted_packet(packet_info, packet_bytes)
            .is_some_and(|(quoted_packet, _)| {
                !matches!(
                    self.classify_served_address(quoted_packet.destination),
                    Some(PolicyDestination::ExternalAddress(_))
                )
            });
        if is_misdirected_icmp_error {
            return Err(DropReason::SpoofedSource);
        }
        let filter_verdict = self
            .packet_filter
            .check_reply(now, packet_info, packet_bytes);
        self.count_discarded_fragments(packet_info, DropReason::NotAReply);
        if filter_verdict != PacketFilterVerdict::Refused {
            return Ok(filter_verdict == PacketFilterVerdict::PacketAccepted);
        }
        // Only hosts in a served subnet get an ICMP error and raise a warning. Internet hosts
        // behind an exit node do not.
        if self
            .gateway_table
            .is_local_subnet_gateway(packet_info.source)
            && !icmp::is_icmp_error(packet_info, packet_bytes)
        {
            self.gateway_table
                .record_rejected_flow(now, packet_info.source);
            self.send_icmp_error_to_host(now, packet_bytes, UnreachableCode::Prohibited);
        }
        Err(DropReason::NotAReply)
    }
}
