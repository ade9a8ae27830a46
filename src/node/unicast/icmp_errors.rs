//! Generates the ICMP errors for packets that this node cannot carry, under one rate limit.

use crate::ip::icmp::{self, UnreachableCode};
use crate::node::Node;
use crate::time::{Instant, RateLimit};
use crate::wire::NodeId;
use crate::wire::frame::PayloadKind;
use crate::wire::routing::QosConstraints;

const ICMP_ERROR_RATE_LIMIT: RateLimit = RateLimit {
    per_second: 200,
    burst_size: 300,
};

impl Node {
    /// Sends the host an ICMP "host unreachable" error for `packet`.
    pub(in crate::node) fn report_host_unreachable(&mut self, now: Instant, packet: &[u8]) {
        self.send_icmp_error_to_host(now, packet, UnreachableCode::Host);
    }

    pub(super) fn send_icmp_error_to_host(
        &mut self,
        now: Instant,
        packet: &[u8],
        unreachable_code: UnreachableCode,
    ) {
        if self.check_icmp_rate_limit(now)
            && let Some(icmp_error_packet) = icmp::build_unreachable_error(packet, unreachable_code)
        {
            self.host_inbox.push_uncoalesced(&icmp_error_packet);
        }
    }

    /// Sends `sender_id` an ICMP error that says that this gateway cannot forward `packet`.
    pub(super) fn send_icmp_error_to_member(
        &mut self,
        now: Instant,
        sender_id: NodeId,
        packet: &[u8],
        unreachable_code: UnreachableCode,
    ) {
        if self.check_icmp_rate_limit(now)
            && let Some(icmp_error_packet) = icmp::build_unreachable_error(packet, unreachable_code)
        {
            let result = self.send_payload(
                now,
                sender_id,
                QosConstraints::NONE,
                PayloadKind::Packet,
                &icmp_error_packet,
            );
            self.record_drop_on_error(result);
        }
    }

    fn check_icmp_rate_limit(&mut self, now: Instant) -> bool {
        let local_id = self.id();
        self.member_rate_limiters
            .entry(local_id)
            .or_default()
            .try_take_token(now, ICMP_ERROR_RATE_LIMIT)
    }
}
