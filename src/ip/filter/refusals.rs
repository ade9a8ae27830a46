//! Reports the packets that the filter refuses: to the sender, so that its connection fails without
//! a timeout, and in the log. Both reports are rate-limited.

use std::collections::BTreeMap;
use std::net::IpAddr;

use super::tcp;
use crate::ip::icmp::{self, UnreachableCode};
use crate::ip::packet::{IpPacketInfo, PROTOCOL_TCP, PROTOCOL_UDP};
use crate::time::{Duration, Instant, RateLimit, TokenBucket, seconds};
use crate::wire::NodeId;

/// The rate limit on rejections to one member.
const REJECTION_RATE: RateLimit = RateLimit {
    per_second: 100,
    burst_size: 200,
};
const MAX_REJECTION_RATE_LIMITERS: usize = 1024;
/// The rate limit on log lines about refused flows, from all members together.
const LOG_LINE_RATE: RateLimit = RateLimit {
    per_second: 1,
    burst_size: 20,
};
/// The minimum interval between log lines with the same sender, destination and port.
const LOG_REPEAT_INTERVAL: Duration = seconds(60);
/// The maximum number of log lines about one member per `LOG_REPEAT_INTERVAL`, so that a port scan
/// cannot displace the lines about other members.
const MAX_LOG_LINES_PER_SENDER: usize = 10;

struct LoggedFlow {
    sender_id: NodeId,
    /// The destination address, the protocol and the destination port.
    destination: (IpAddr, u8, Option<u16>),
    logged_at: Instant,
}

#[derive(Default)]
pub struct RefusalReporter {
    rejection_rate_limiters: BTreeMap<NodeId, TokenBucket>,
    log_rate_limiter: TokenBucket,
    /// The flows logged within `LOG_REPEAT_INTERVAL`. `LOG_LINE_RATE` bounds their number.
    logged_flows: Vec<LoggedFlow>,
    unlogged_packet_count: u64,
}

impl RefusalReporter {
    /// Builds the reply to a refused unicast packet: a RST for a SYN, and otherwise an ICMP error.
    /// Returns `None` if the packet needs no reply or `REJECTION_RATE` is exceeded.
    ///
    /// A TCP segment other than a SYN gets no reply, so that an established connection resumes if
    /// the policy is reverted.
    pub fn build_rejection(
        &mut self,
        now: Instant,
        sender_id: NodeId,
        packet_info: &IpPacketInfo,
        packet_bytes: &[u8],
    ) -> Option<Vec<u8>> {
        let tcp_flags = tcp::get_tcp_flags(packet_info, packet_bytes);
        if packet_info.protocol == PROTOCOL_TCP
            && (!tcp::is_initial_syn(tcp_flags) || tcp_flags & tcp::TCP_RST_FLAG != 0)
            || !self.check_rejection_rate_limit(now, sender_id)
        {
            return None;
        }
        match packet_info.protocol {
            PROTOCOL_TCP => tcp::build_tcp_reset(packet_info, packet_bytes),
            // Port Unreachable is the one code that every operating system reports to a UDP socket.
            PROTOCOL_UDP => icmp::build_unreachable_error(packet_bytes, UnreachableCode::Port),
            _ => icmp::build_unreachable_error(packet_bytes, UnreachableCode::Prohibited),
        }
    }

    fn check_rejection_rate_limit(&mut self, now: Instant, sender_id: NodeId) -> bool {
        let rate_limiters = &mut self.rejection_rate_limiters;
        if rate_limiters.len() >= MAX_REJECTION_RATE_LIMITERS
            && !rate_limiters.contains_key(&sender_id)
        {
            rate_limiters.retain(|_, token_bucket| !token_bucket.is_full(now));
            if rate_limiters.len() >= MAX_REJECTION_RATE_LIMITERS {
                return false;
            }
        }
        let token_bucket = rate_limiters.entry(sender_id).or_default();
        token_bucket.try_take_token(now, REJECTION_RATE)
    }

    /// Decides whether a refused packet is logged. If so, returns the number of refused packets
    /// that were not logged since the previous line.
    pub fn check_log_rate_limit(
        &mut self,
        now: Instant,
        sender_id: NodeId,
        packet_info: &IpPacketInfo,
        destination_port: Option<u16>,
    ) -> Option<u64> {
        let destination = (
            packet_info.destination,
            packet_info.protocol,
            destination_port,
        );
        self.logged_flows
            .retain(|logged_flow| now.duration_since(logged_flow.logged_at) < LOG_REPEAT_INTERVAL);
        let mut sender_flows =
            (self.logged_flows.iter()).filter(|logged_flow| logged_flow.sender_id == sender_id);
        if sender_flows.clone().count() >= MAX_LOG_LINES_PER_SENDER
            || sender_flows.any(|logged_flow| logged_flow.destination == destination)
            || !self.log_rate_limiter.try_take_token(now, LOG_LINE_RATE)
        {
            self.unlogged_packet_count += 1;
            return None;
        }
        self.logged_flows.push(LoggedFlow {
            sender_id,
            destination,
            logged_at: now,
        });
        Some(std::mem::take(&mut self.unlogged_packet_count))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ip::packet::build_udp_packet;
    use crate::time::millis;

    #[test]
    fn port_scan_is_rate_limited_without_affecting_another_sender() {
        let [source_address, destination_address] =
            ["10.0.0.1:9", "10.0.0.2:7"].map(|address_text| address_text.parse().unwrap());
        let packet_bytes = build_udp_packet(source_address, destination_address, b"x").unwrap();
        let packet_info = IpPacketInfo::parse(&packet_bytes).unwrap();
        let mut refusal_reporter = RefusalReporter::default();
        let mut report_refusal = |now, sender_id, port| {
            (
                refusal_reporter.build_rejection(now, sender_id, &packet_info, &packet_bytes),
                refusal_reporter.check_log_rate_limit(now, sender_id, &packet_info, Some(port)),
            )
        };
        let (mut rejection_count, mut log_line_count) = (0, 0);
        for port in 0..=10_000 {
            let now = Instant::ZERO + millis(port.into());
            let (rejection, unlogged_count) = report_refusal(now, NodeId(1), port);
            rejection_count += u32::from(rejection.is_some());
            log_line_count += usize::from(unlogged_count.is_some());
        }
        assert_eq!(
            rejection_count,
            REJECTION_RATE.burst_size + 10 * REJECTION_RATE.per_second
        );
        assert_eq!(log_line_count, MAX_LOG_LINES_PER_SENDER);
        let now = Instant::ZERO + seconds(10);
        let (rejection, unlogged_count) = report_refusal(now, NodeId(2), 22);
        assert!(rejection.is_some());
        assert_eq!(
            unlogged_count,
            Some(10_001 - MAX_LOG_LINES_PER_SENDER as u64)
        );
        assert_eq!(report_refusal(now, NodeId(2), 22).1, None);
        assert_eq!(
            report_refusal(now + LOG_REPEAT_INTERVAL, NodeId(2), 22).1,
            Some(1)
        );
    }
}
