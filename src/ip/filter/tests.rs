use std::net::SocketAddr;

use etherparse::PacketBuilder;

use super::flows::MAX_FLOWS;
use super::fragments::{MAX_BUFFERED_BYTES, MAX_TRACKED_FRAGMENTED_DATAGRAMS};
use super::tcp::TCP_FLAG_ACK;
use super::*;
use crate::ip::fragments::fragment_packet;
use crate::ip::packet;

const LOCAL_IP: [u8; 4] = [10, 0, 0, 1];
const REMOTE_IP: [u8; 4] = [10, 0, 0, 2];

fn build_udp_packet(
    source_endpoint: ([u8; 4], u16),
    destination_endpoint: ([u8; 4], u16),
) -> Vec<u8> {
    packet::build_udp_packet(
        SocketAddr::from(source_endpoint),
        SocketAddr::from(destination_endpoint),
        b"x",
    )
    .unwrap()
}

fn build_tcp_packet(
    source_endpoint: ([u8; 4], u16),
    destination_endpoint: ([u8; 4], u16),
    tcp_flags: u8,
) -> Vec<u8> {
    let mut packet_bytes = Vec::new();
    PacketBuilder::ipv4(source_endpoint.0, destination_endpoint.0, 64)
        .tcp(source_endpoint.1, destination_endpoint.1, 1, 1)
        .write(&mut packet_bytes, &[])
        .unwrap();
    packet_bytes[20 + tcp::TCP_FLAGS_OFFSET] = tcp_flags;
    packet_bytes
}

impl PacketFilter {
    fn accepts_inbound(&mut self, time_seconds: u64, packet_bytes: &[u8]) -> bool {
        let packet_info = IpPacketInfo::parse(packet_bytes).unwrap();
        let now = Instant::ZERO + seconds(time_seconds);
        self.check_inbound(
            now,
            NodeId(2),
            &packet_info,
            packet_bytes,
            PolicyDestination::LocalNode,
        ) == PacketFilterVerdict::PacketAccepted
    }

    fn record_outbound(&mut self, time_seconds: u64, packet_bytes: &[u8]) {
        let packet_info = IpPacketInfo::parse(packet_bytes).unwrap();
        let now = Instant::ZERO + seconds(time_seconds);
        if packet_info.destination.is_multicast() {
            self.track_multicast(now, &packet_info, packet_bytes)
        } else {
            self.track_outbound(now, &packet_info, packet_bytes)
                .unwrap()
        }
    }

    fn deny_all_inbound(&mut self) {
        self.set_rules(Some(ResolvedPolicy::default()));
    }
}

#[test]
fn denied_flow_stays_denied_while_either_side_sends() {
    let request_packet = build_udp_packet((REMOTE_IP, 9), (LOCAL_IP, 53));
    let response = build_udp_packet((LOCAL_IP, 53), (REMOTE_IP, 9));
    for (server_interval, client_interval) in [(1, 1), (1, 500), (500, 1)] {
        let mut mesh_packet_filter = PacketFilter::default();
        assert!(mesh_packet_filter.accepts_inbound(0, &request_packet));
        mesh_packet_filter.deny_all_inbound();
        for time_seconds in 1..=2000 {
            if time_seconds % server_interval == 0 {
                mesh_packet_filter.record_outbound(time_seconds, &response);
            }
            assert!(
                time_seconds % client_interval != 0
                    || !mesh_packet_filter.accepts_inbound(time_seconds, &request_packet),
                "request accepted at {time_seconds} s"
            );
        }
    }
}

#[test]
fn denied_inbound_flow_stays_denied_after_flow_flood_or_restart() {
    let request_packet = build_udp_packet((REMOTE_IP, 9), (LOCAL_IP, 53));
    let response = build_udp_packet((LOCAL_IP, 53), (REMOTE_IP, 9));
    for varies_destination in [false, true] {
        let mut mesh_packet_filter = PacketFilter::default();
        assert!(mesh_packet_filter.accepts_inbound(0, &request_packet));
        for flow_index in 0..3 * MAX_FLOWS {
            let (port, destination_ip) = (
                1000 + (flow_index / 2) as u16,
                [10, 0, 1, flow_index as u8 % 2],
            );
            mesh_packet_filter.accepts_inbound(
                1,
                &build_udp_packet(
                    (REMOTE_IP, port),
                    if varies_destination {
                        (destination_ip, port)
                    } else {
                        (LOCAL_IP, 53)
                    },
                ),
            );
        }
        let mut restarted_filter = PacketFilter::default();
        let stopped_at = Instant::ZERO + seconds(2);
        let flow_records = mesh_packet_filter.flow_tracker.take_snapshot(stopped_at);
        restarted_filter
            .flow_tracker
            .restore_records(Instant::ZERO, stopped_at, flow_records);
        for mut packet_filter in [mesh_packet_filter, restarted_filter] {
            packet_filter.deny_all_inbound();
            packet_filter.record_outbound(2, &response);
            assert!(!packet_filter.accepts_inbound(3, &request_packet));
        }
    }
}

#[test]
fn denied_inbound_packet_does_not_block_later_outbound_flow() {
    let mut mesh_packet_filter = PacketFilter::default();
    mesh_packet_filter.deny_all_inbound();
    assert!(
        !mesh_packet_filter.accepts_inbound(0, &build_udp_packet((REMOTE_IP, 5), (LOCAL_IP, 5)))
    );
    mesh_packet_filter.record_outbound(1, &build_udp_packet((LOCAL_IP, 5), (REMOTE_IP, 5)));
    assert!(
        mesh_packet_filter.accepts_inbound(1, &build_udp_packet((REMOTE_IP, 5), (LOCAL_IP, 5)))
    );
}

#[test]
fn unicast_replies_do_not_extend_multicast_response_window() {
    let mut mesh_packet_filter = PacketFilter::default();
    mesh_packet_filter.deny_all_inbound();
    mesh_packet_filter.record_outbound(0, &build_udp_packet((LOCAL_IP, 7), ([239, 1, 2, 3], 7)));
    let accepted_times = (0..400).filter(|time_seconds| {
        let is_accepted = mesh_packet_filter.accepts_inbound(
            *time_seconds,
            &build_udp_packet((REMOTE_IP, 9), (LOCAL_IP, 7)),
        );
        mesh_packet_filter.record_outbound(
            *time_seconds,
            &build_udp_packet((LOCAL_IP, 7), (REMOTE_IP, 9)),
        );
        is_accepted
    });
    assert_eq!(accepted_times.collect::<Vec<_>>(), [0, 1, 2, 3, 4]);
}

#[test]
fn only_syn_creates_tcp_flow() {
    let mut mesh_packet_filter = PacketFilter::default();
    mesh_packet_filter.deny_all_inbound();
    for tcp_flags in [TCP_FLAG_ACK, SYN | TCP_FLAG_ACK, 0x04] {
        mesh_packet_filter.record_outbound(
            0,
            &build_tcp_packet((LOCAL_IP, 22), (REMOTE_IP, 9), tcp_flags),
        );
        assert!(!mesh_packet_filter.accepts_inbound(
            0,
            &build_tcp_packet((REMOTE_IP, 9), (LOCAL_IP, 22), TCP_FLAG_ACK)
        ));
    }
    mesh_packet_filter.record_outbound(0, &build_tcp_packet((LOCAL_IP, 22), (REMOTE_IP, 9), SYN));
    assert!(mesh_packet_filter.accepts_inbound(
        0,
        &build_tcp_packet((REMOTE_IP, 9), (LOCAL_IP, 22), SYN | TCP_FLAG_ACK)
    ));
    assert!(
        !mesh_packet_filter
            .accepts_inbound(0, &build_tcp_packet((REMOTE_IP, 9), (LOCAL_IP, 22), SYN)),
        "an inbound SYN on the same ports must be rejected"
    );
    assert!(mesh_packet_filter.accepts_inbound(
        7200,
        &build_tcp_packet((REMOTE_IP, 9), (LOCAL_IP, 22), TCP_FLAG_ACK)
    ));
}

#[test]
fn icmp_error_is_accepted_only_for_source_of_allowed_flow() {
    let mut mesh_packet_filter = PacketFilter::default();
    let outbound_request_packet = build_udp_packet((LOCAL_IP, 1), (REMOTE_IP, 2));
    let reply_to_inbound_flow = build_udp_packet((LOCAL_IP, 53), (REMOTE_IP, 9));
    assert!(
        mesh_packet_filter.accepts_inbound(0, &build_udp_packet((REMOTE_IP, 9), (LOCAL_IP, 53)))
    );
    mesh_packet_filter.record_outbound(0, &outbound_request_packet);
    mesh_packet_filter.deny_all_inbound();
    let mut icmp_error = icmp::build_host_unreachable(&outbound_request_packet).unwrap();
    assert!(mesh_packet_filter.accepts_inbound(1, &icmp_error));
    icmp_error[16..20].copy_from_slice(&[192, 168, 7, 9]);
    assert!(!mesh_packet_filter.accepts_inbound(1, &icmp_error));
    assert!(!mesh_packet_filter.accepts_inbound(
        1,
        &icmp::build_host_unreachable(&reply_to_inbound_flow).unwrap()
    ));
}

#[test]
fn short_connections_do_not_evict_idle_connection() {
    let mut mesh_packet_filter = PacketFilter::default();
    mesh_packet_filter.deny_all_inbound();
    for port in 1000..60_000 {
        let time_seconds = u64::from(port);
        mesh_packet_filter.record_outbound(
            time_seconds,
            &build_tcp_packet((LOCAL_IP, port), (REMOTE_IP, 22), SYN),
        );
        assert!(mesh_packet_filter.accepts_inbound(
            time_seconds,
            &build_tcp_packet((REMOTE_IP, 22), (LOCAL_IP, port), SYN | TCP_FLAG_ACK)
        ));
        if port > 1000 {
            let closing_flags = if port % 2 == 0 {
                FIN | TCP_FLAG_ACK
            } else {
                TCP_RST_FLAG
            };
            assert!(mesh_packet_filter.accepts_inbound(
                time_seconds,
                &build_tcp_packet((REMOTE_IP, 22), (LOCAL_IP, port), closing_flags)
            ));
        }
    }
    assert!(mesh_packet_filter.accepts_inbound(
        86_400,
        &build_tcp_packet((REMOTE_IP, 22), (LOCAL_IP, 1000), TCP_FLAG_ACK)
    ));
}

/// Returns the local and remote endpoints of a connection that is unique to `connection_index`.
fn get_connection_endpoints(connection_index: usize) -> [([u8; 4], u16); 2] {
    [
        (LOCAL_IP, connection_index as u16),
        (REMOTE_IP, 1 + (connection_index >> 16) as u16),
    ]
}

/// Completes the handshake of connection `connection_index`, or returns the reason why its SYN was
/// dropped.
fn simulate_tcp_handshake(
    mesh_packet_filter: &mut PacketFilter,
    time_seconds: u64,
    connection_index: usize,
) -> Result<(), DropReason> {
    let [local_endpoint, remote_endpoint] = get_connection_endpoints(connection_index);
    let syn_packet = build_tcp_packet(local_endpoint, remote_endpoint, SYN);
    let now = Instant::ZERO + seconds(time_seconds);
    mesh_packet_filter.track_outbound(
        now,
        &IpPacketInfo::parse(&syn_packet).unwrap(),
        &syn_packet,
    )?;
    assert!(mesh_packet_filter.accepts_inbound(
        time_seconds,
        &build_tcp_packet(remote_endpoint, local_endpoint, SYN | TCP_FLAG_ACK)
    ));
    Ok(())
}

fn is_connection_open(
    mesh_packet_filter: &mut PacketFilter,
    time_seconds: u64,
    connection_index: usize,
) -> bool {
    let [local_endpoint, remote_endpoint] = get_connection_endpoints(connection_index);
    mesh_packet_filter.accepts_inbound(
        time_seconds,
        &build_tcp_packet(remote_endpoint, local_endpoint, TCP_FLAG_ACK),
    )
}

#[test]
fn connection_limit_preserves_established_and_reclaims_closed_connections() {
    let mut mesh_packet_filter = PacketFilter::default();
    mesh_packet_filter.deny_all_inbound();
    for connection_index in 0..MAX_TRACKED_TCP_CONNECTIONS {
        simulate_tcp_handshake(&mut mesh_packet_filter, 0, connection_index).unwrap();
    }
    let connection_limit_error = Err(DropReason::ConnectionLimit);
    let next_connection_index = MAX_TRACKED_TCP_CONNECTIONS;
    assert_eq!(
        simulate_tcp_handshake(&mut mesh_packet_filter, 1, next_connection_index),
        connection_limit_error
    );
    assert!(
        (0..MAX_TRACKED_TCP_CONNECTIONS).all(|connection_index| is_connection_open(
            &mut mesh_packet_filter,
            2,
            connection_index
        ))
    );

    let [local_endpoint, remote_endpoint] = get_connection_endpoints(0);
    mesh_packet_filter.record_outbound(
        3,
        &build_tcp_packet(local_endpoint, remote_endpoint, TCP_RST_FLAG),
    );
    assert_eq!(
        simulate_tcp_handshake(&mut mesh_packet_filter, 3, next_connection_index),
        Ok(())
    );

    // The peer never acknowledges this FIN.
    let [local_endpoint, remote_endpoint] = get_connection_endpoints(1);
    mesh_packet_filter.record_outbound(
        4,
        &build_tcp_packet(local_endpoint, remote_endpoint, FIN | TCP_FLAG_ACK),
    );
    assert_eq!(
        simulate_tcp_handshake(&mut mesh_packet_filter, 5, next_connection_index + 1),
        connection_limit_error
    );
    assert_eq!(
        simulate_tcp_handshake(&mut mesh_packet_filter, 300, next_connection_index + 1),
        Ok(())
    );

    // All but one of the other connections end without a FIN or RST, as when a forwarded host loses
    // power.
    assert!(is_connection_open(&mut mesh_packet_filter, 7000, 2));
    assert_eq!(
        simulate_tcp_handshake(&mut mesh_packet_filter, 7000, next_connection_index + 2),
        connection_limit_error
    );
    assert_eq!(
        simulate_tcp_handshake(&mut mesh_packet_filter, 8000, next_connection_index + 2),
        Ok(())
    );
    assert!(is_connection_open(&mut mesh_packet_filter, 8000, 2));
    assert!(mesh_packet_filter.flow_tracker.count_entries() < 10);
}

#[test]
fn flow_churn_expires_stale_entries_and_retains_active_flows() {
    let mut mesh_packet_filter = PacketFilter::default();
    mesh_packet_filter.deny_all_inbound();
    simulate_tcp_handshake(&mut mesh_packet_filter, 0, 0).unwrap();
    simulate_tcp_handshake(&mut mesh_packet_filter, 0, 1).unwrap();
    let [local_endpoint, remote_endpoint] = get_connection_endpoints(1);
    mesh_packet_filter.record_outbound(
        0,
        &build_tcp_packet(local_endpoint, remote_endpoint, FIN | TCP_FLAG_ACK),
    );
    mesh_packet_filter.record_outbound(0, &build_udp_packet((LOCAL_IP, 7), (REMOTE_IP, 7777)));
    for connection_index in 2..4 * MAX_FLOWS {
        let time_seconds = connection_index as u64 / 1000;
        let [local_endpoint, remote_endpoint] = get_connection_endpoints(connection_index);
        mesh_packet_filter.record_outbound(
            time_seconds,
            &build_udp_packet(local_endpoint, remote_endpoint),
        );
        match connection_index % 4 {
            0 => mesh_packet_filter.record_outbound(
                time_seconds,
                &build_tcp_packet(local_endpoint, remote_endpoint, SYN),
            ),
            _ => simulate_tcp_handshake(&mut mesh_packet_filter, time_seconds, connection_index)
                .unwrap(),
        }
        match connection_index % 4 {
            0 => {}
            1 => mesh_packet_filter.record_outbound(
                time_seconds,
                &build_tcp_packet(local_endpoint, remote_endpoint, TCP_RST_FLAG),
            ),
            2 => {
                assert!(mesh_packet_filter.accepts_inbound(
                    time_seconds,
                    &build_tcp_packet(remote_endpoint, local_endpoint, TCP_RST_FLAG)
                ))
            }
            _ => {
                mesh_packet_filter.record_outbound(
                    time_seconds,
                    &build_tcp_packet(local_endpoint, remote_endpoint, FIN | TCP_FLAG_ACK),
                );
                assert!(mesh_packet_filter.accepts_inbound(
                    time_seconds,
                    &build_tcp_packet(remote_endpoint, local_endpoint, FIN | TCP_FLAG_ACK)
                ));
            }
        }
        assert!(
            connection_index % 5000 != 0
                || mesh_packet_filter.accepts_inbound(
                    time_seconds,
                    &build_udp_packet((REMOTE_IP, 7777), (LOCAL_IP, 7))
                )
        );
    }
    assert!(mesh_packet_filter.flow_tracker.count_entries() <= 2 * MAX_FLOWS + 2);
    simulate_tcp_handshake(&mut mesh_packet_filter, 1000, 2).unwrap();
    mesh_packet_filter.record_outbound(1000, &build_udp_packet((LOCAL_IP, 7), (REMOTE_IP, 7777)));
    assert_eq!(mesh_packet_filter.flow_tracker.count_entries(), 4);
    assert!((0..3).all(|connection_index| is_connection_open(
        &mut mesh_packet_filter,
        1000,
        connection_index
    )));
}

#[test]
fn stale_reset_does_not_close_connection() {
    let mut mesh_packet_filter = PacketFilter::default();
    mesh_packet_filter.deny_all_inbound();
    simulate_tcp_handshake(&mut mesh_packet_filter, 0, 0).unwrap();
    let [local_endpoint, remote_endpoint] = get_connection_endpoints(0);
    assert!(mesh_packet_filter.accepts_inbound(
        1,
        &build_tcp_packet(remote_endpoint, local_endpoint, TCP_RST_FLAG)
    ));
    assert!(is_connection_open(&mut mesh_packet_filter, 1, 0));
    assert!(is_connection_open(&mut mesh_packet_filter, 86_400, 0));
}

/// A filter that replays the journal at a random crash point must agree with one that kept running.
#[test]
fn journal_replay_restores_flow_table() {
    use rand::{RngExt, SeedableRng};
    for seed in 0..40 {
        let mut rng = rand_chacha::ChaCha8Rng::seed_from_u64(seed);
        let mut mesh_packet_filter = PacketFilter::default();
        mesh_packet_filter.flow_tracker.enable_journal();
        let mut time_seconds = 0;
        for _ in 0..rng.random_range(1..400) {
            time_seconds += rng.random_range(0..3);
            let [local_endpoint, remote_endpoint] =
                get_connection_endpoints(rng.random_range(0..16));
            let tcp_flags = [
                SYN,
                SYN | TCP_FLAG_ACK,
                TCP_FLAG_ACK,
                TCP_FLAG_ACK,
                FIN | TCP_FLAG_ACK,
                TCP_RST_FLAG,
            ][rng.random_range(0..6)];
            match rng.random_range(0..4) {
                0 => mesh_packet_filter.record_outbound(
                    time_seconds,
                    &build_udp_packet(local_endpoint, remote_endpoint),
                ),
                1 => mesh_packet_filter.record_outbound(
                    time_seconds,
                    &build_tcp_packet(local_endpoint, remote_endpoint, tcp_flags),
                ),
                2 => {
                    assert!(mesh_packet_filter.accepts_inbound(
                        time_seconds,
                        &build_udp_packet(remote_endpoint, local_endpoint)
                    ))
                }
                _ => assert!(mesh_packet_filter.accepts_inbound(
                    time_seconds,
                    &build_tcp_packet(remote_endpoint, local_endpoint, tcp_flags)
                )),
            }
        }
        let now = Instant::ZERO + seconds(time_seconds);
        let mut restarted_filter = PacketFilter::default();
        let flow_records = mesh_packet_filter.flow_tracker.drain_journal();
        restarted_filter
            .flow_tracker
            .restore_records(now, now, flow_records);
        // Refreshes are journaled only periodically, so an entry that is near its expiry may be
        // missing.
        let list_flow_entries =
            |mesh_packet_filter: &PacketFilter, expiry_margin_seconds| -> Vec<_> {
                let flow_records = mesh_packet_filter
                    .flow_tracker
                    .take_snapshot(now + seconds(expiry_margin_seconds));
                flow_records
                    .map(|flow_record| (flow_record.kind, flow_record.key, flow_record.tcp))
                    .collect()
            };
        let restored_flow_entries = list_flow_entries(&restarted_filter, 0);
        let (all_entries, fresh_entries) = (
            list_flow_entries(&mesh_packet_filter, 0),
            list_flow_entries(&mesh_packet_filter, 23),
        );
        assert!(
            restored_flow_entries
                .iter()
                .all(|entry| all_entries.contains(entry)),
            "seed {seed}"
        );
        assert!(
            fresh_entries
                .iter()
                .all(|entry| restored_flow_entries.contains(entry)),
            "seed {seed}"
        );
    }
}

fn build_fragments(local_port: u16, fragment_id: u32) -> Vec<Vec<u8>> {
    let [source, destination] = [(REMOTE_IP, 9), (LOCAL_IP, local_port)].map(SocketAddr::from);
    fragment_packet(
        packet::build_udp_packet(source, destination, &[7; 2000]).unwrap(),
        fragment_id,
    )
}

#[test]
fn orphan_fragments_are_bounded_and_do_not_block_later_datagrams() {
    let mut mesh_packet_filter = PacketFilter::default();
    mesh_packet_filter.deny_all_inbound();
    mesh_packet_filter.record_outbound(0, &build_udp_packet((LOCAL_IP, 5), (REMOTE_IP, 9)));
    let orphan_fragment_count = 3 * MAX_TRACKED_FRAGMENTED_DATAGRAMS;
    let orphan_fragment_len = build_fragments(5, 0)[1].len();
    for fragment_id in 0..orphan_fragment_count {
        assert!(!mesh_packet_filter.accepts_inbound(0, &build_fragments(5, fragment_id as u32)[1]));
    }
    let buffered_fragment_count =
        orphan_fragment_count - mesh_packet_filter.fragment_tracker.take_discard_count() as usize;
    assert!(buffered_fragment_count * orphan_fragment_len <= MAX_BUFFERED_BYTES);
    for (port, fragment_id, is_allowed) in [(5, 60_000, true), (6, 60_001, false)] {
        let fragments = build_fragments(port, fragment_id);
        assert!(!mesh_packet_filter.accepts_inbound(1, &fragments[1]));
        assert_eq!(
            mesh_packet_filter.accepts_inbound(1, &fragments[0]),
            is_allowed
        );
        let expected_fragments = if is_allowed { &fragments[1..] } else { &[] };
        assert_eq!(
            mesh_packet_filter
                .fragment_tracker
                .take_released_fragments(),
            expected_fragments
        );
    }
    assert!(
        mesh_packet_filter
            .accepts_inbound(20, &build_fragments(5, orphan_fragment_count as u32 - 1)[0])
    );
    assert!(
        mesh_packet_filter
            .fragment_tracker
            .take_released_fragments()
            .is_empty(),
        "the buffered fragment must have expired"
    );
}

#[test]
fn fragment_flood_does_not_evict_datagrams_of_other_senders() {
    for flooder_count in [1, 20] {
        let mut mesh_packet_filter = PacketFilter::default();
        mesh_packet_filter.deny_all_inbound();
        mesh_packet_filter.record_outbound(0, &build_udp_packet((LOCAL_IP, 5), (REMOTE_IP, 9)));
        let [accepted_fragments, buffered_fragments] =
            [1, 2].map(|fragment_id| build_fragments(5, fragment_id));
        assert!(mesh_packet_filter.accepts_inbound(0, &accepted_fragments[0]));
        assert!(!mesh_packet_filter.accepts_inbound(0, &buffered_fragments[1]));
        let orphan_fragment_count = 3 * MAX_TRACKED_FRAGMENTED_DATAGRAMS;
        for fragment_id in 0..orphan_fragment_count {
            let flooding_sender_id = NodeId(100 + fragment_id as u64 % flooder_count);
            let packet_bytes = &build_fragments(5, fragment_id as u32)[1];
            let packet_info = IpPacketInfo::parse(packet_bytes).unwrap();
            mesh_packet_filter.check_inbound(
                Instant::ZERO,
                flooding_sender_id,
                &packet_info,
                packet_bytes,
                PolicyDestination::LocalNode,
            );
        }
        let buffered_fragment_count = orphan_fragment_count
            - mesh_packet_filter.fragment_tracker.take_discard_count() as usize;
        assert!(
            buffered_fragment_count <= flooder_count as usize * fragments::MAX_DATAGRAMS_PER_SENDER
        );
        assert!(buffered_fragment_count * buffered_fragments[1].len() <= MAX_BUFFERED_BYTES);
        assert!(mesh_packet_filter.accepts_inbound(1, &accepted_fragments[1]));
        assert!(mesh_packet_filter.accepts_inbound(1, &buffered_fragments[0]));
        assert_eq!(
            mesh_packet_filter
                .fragment_tracker
                .take_released_fragments(),
            buffered_fragments[1..]
        );
    }
}

#[test]
fn echo_request_admits_only_replies_with_same_identifier() {
    let build_echo = |source_ip, destination_ip, is_echo_request, echo_id| {
        let packet_builder = PacketBuilder::ipv4(source_ip, destination_ip, 64);
        let packet_builder = if is_echo_request {
            packet_builder.icmpv4_echo_request(echo_id, 1)
        } else {
            packet_builder.icmpv4_echo_reply(echo_id, 1)
        };
        let mut packet_bytes = Vec::new();
        packet_builder.write(&mut packet_bytes, b"x").unwrap();
        packet_bytes
    };
    let echo_ids = [0, 1, 2, 3, 0xfffe, 0xffff];
    for destination in [REMOTE_IP, [239, 1, 2, 3]] {
        for echo_request_id in echo_ids {
            let mut mesh_packet_filter = PacketFilter::default();
            mesh_packet_filter.deny_all_inbound();
            mesh_packet_filter
                .record_outbound(0, &build_echo(LOCAL_IP, destination, true, echo_request_id));
            for echo_id in echo_ids {
                let acceptance_results = [false, true].map(|is_echo_request| {
                    mesh_packet_filter.accepts_inbound(
                        1,
                        &build_echo(REMOTE_IP, LOCAL_IP, is_echo_request, echo_id),
                    )
                });
                assert_eq!(
                    acceptance_results,
                    [echo_id == echo_request_id, false],
                    "[reply, request] with id {echo_id}, after id {echo_request_id} to {destination:?}"
                );
            }
        }
    }
}
