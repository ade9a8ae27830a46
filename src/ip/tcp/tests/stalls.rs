//! Tests that one direction of a connection makes progress whatever the state of the other.

use super::*;

/// The time within which a transfer must complete once packet loss has ended and the server has
/// started to read.
const STALL_RECOVERY_TIMEOUT: Duration = seconds(200);

/// Linux sends its ACKs at SND.NXT, which lies beyond a window that scaling has rounded down.
#[test]
fn window_update_beyond_closed_receive_window_is_processed() {
    let mut fixture = TcpFixture::new();
    fixture.inject_segment(fixture.build_ack_header(1, 0, 0), SOCKET_BUFFER_SIZE + 7);
    let socket = fixture.connection.socket_mut();
    socket.send_slice(&[1; 500]).unwrap();
    fixture.collect_sent_segments();
    fixture.inject_segment(
        fixture.build_ack_header(SOCKET_BUFFER_SIZE as u32 + 8, 0, 9000),
        0,
    );
    assert_eq!(fixture.collect_sent_segments(), [(0, 500)]);
    fixture.inject_segment(
        fixture.build_ack_header(SOCKET_BUFFER_SIZE as u32 + 8, 500, 9000),
        0,
    );
    assert_eq!(fixture.connection.socket_mut().send_queue(), 0);
}

#[test]
fn acknowledgement_far_from_receive_window_is_ignored() {
    let mut fixture = TcpFixture::new();
    let socket = fixture.connection.socket_mut();
    socket.send_slice(&[1; 500]).unwrap();
    fixture.collect_sent_segments();
    for sequence_number in [1 << 28, 0_u32.wrapping_sub(1 << 28)] {
        fixture.inject_segment(fixture.build_ack_header(sequence_number, 500, 9000), 0);
        assert_eq!(fixture.connection.socket_mut().send_queue(), 500);
    }
}

#[test]
fn ack_of_unsent_data_does_not_suppress_later_acks() {
    let mut fixture = TcpFixture::new();
    let socket = fixture.connection.socket_mut();
    socket.send_slice(&[1; 500]).unwrap();
    fixture.collect_sent_segments();
    fixture.inject_segment(fixture.build_ack_header(1, 501, 9000), 0);
    fixture.inject_segment(fixture.build_ack_header(100_000, 500, 9000), 0);
    assert_eq!(fixture.connection.socket_mut().send_queue(), 0);
}

#[test]
fn old_segment_does_not_close_window() {
    let mut fixture = TcpFixture::new();
    fixture.inject_segment(fixture.build_ack_header(1, 0, 9000), 100);
    fixture.inject_segment(fixture.build_ack_header(1, 0, 0), 50);
    fixture.collect_sent_segments();
    let socket = fixture.connection.socket_mut();
    socket.send_slice(&[1; 500]).unwrap();
    assert_eq!(fixture.collect_sent_segments(), [(0, 500)]);
}

#[test]
fn window_update_is_processed_after_both_ends_close() {
    let mut fixture = TcpFixture::new();
    let fin_header = TcpHeader {
        fin: true,
        ..fixture.build_ack_header(1, 0, 0)
    };
    fixture.inject_segment(fin_header, 0);
    let socket = fixture.connection.socket_mut();
    socket.send_slice(&[1; 500]).unwrap();
    try_close_send_half(socket);
    fixture.collect_sent_segments();
    fixture.inject_segment(fixture.build_ack_header(2, 0, 9000), 0);
    assert_eq!(fixture.collect_sent_segments(), [(0, 500)]);
}

/// One end of a simulated connection, with an application that writes `outgoing_bytes` and then
/// closes.
struct SimulatedEndpoint {
    tcp_stack: TcpStack,
    connection: TcpConnection,
    outgoing_bytes: Vec<u8>,
    written_len: usize,
    received_bytes: Vec<u8>,
    has_received_fin: bool,
    /// The packets that are in flight to this end, with their arrival times.
    incoming_packets: VecDeque<(Instant, Vec<u8>)>,
}

impl SimulatedEndpoint {
    fn run_application_step(&mut self, is_reading: bool) {
        let socket = self.connection.socket_mut();
        self.written_len += socket
            .send_slice(&self.outgoing_bytes[self.written_len..])
            .unwrap_or(0);
        if self.written_len == self.outgoing_bytes.len() {
            try_close_send_half(socket);
        }
        while is_reading && socket.can_recv() {
            let consume_received_bytes =
                |bytes: &mut [u8]| (bytes.len(), self.received_bytes.extend(&*bytes));
            socket.recv(consume_received_bytes).unwrap();
        }
        self.has_received_fin |= socket.recv_slice(&mut []) == Err(RecvError::Finished);
    }
}

/// Transfers data in both directions over a link that initially loses packets. The server reads
/// only after a delay, and the client only once the server has received everything.
fn simulate_stalled_transfer(seed: u64) {
    let mut rng = rand_chacha::ChaCha8Rng::seed_from_u64(seed);
    let mut now = Instant::ZERO + seconds(1);
    let socket_addresses: [SocketAddr; 2] =
        [1, 2].map(|last_octet| ([10, 0, 0, last_octet], 80).into());
    let mut simulated_endpoints = [0, 1].map(|tcp_endpoint_index| {
        let mut tcp_stack = TcpStack::new(now, 2 * seed + tcp_endpoint_index);
        let buffer_size = 1 << rng.random_range(14..19);
        let connection = match tcp_endpoint_index {
            0 => tcp_stack.start_connection(socket_addresses[0], socket_addresses[1], buffer_size),
            _ => TcpConnection::new_listening(socket_addresses[1], buffer_size),
        };
        let payload_pattern: [u8; 251] = rng.random();
        SimulatedEndpoint {
            tcp_stack,
            connection: connection.unwrap(),
            outgoing_bytes: payload_pattern.repeat(rng.random_range(1..3000)),
            written_len: 0,
            received_bytes: Vec::new(),
            has_received_fin: false,
            incoming_packets: VecDeque::new(),
        }
    });
    let one_way_delay = millis(rng.random_range(1..50));
    let loss_percent = [0, 2, 10, 30][rng.random_range(0..4)];
    let loss_ends_at = now + millis(rng.random_range(0..60_000));
    let server_reads_at = now + millis(rng.random_range(0..60_000));
    let deadline = loss_ends_at.max(server_reads_at) + STALL_RECOVERY_TIMEOUT;
    while !simulated_endpoints
        .iter()
        .all(|simulated_endpoint| simulated_endpoint.has_received_fin)
    {
        let outgoing_and_received_lens = simulated_endpoints.each_ref().map(|simulated_endpoint| {
            (
                simulated_endpoint.outgoing_bytes.len(),
                simulated_endpoint.received_bytes.len(),
            )
        });
        assert!(
            now < deadline,
            "seed {seed} stalled: {outgoing_and_received_lens:?}"
        );
        let mut wake_at = [server_reads_at, deadline][usize::from(server_reads_at <= now)];
        for tcp_endpoint_index in [1, 0] {
            let [endpoint, peer_endpoint] = simulated_endpoints
                .get_disjoint_mut([tcp_endpoint_index, 1 - tcp_endpoint_index])
                .unwrap();
            while let Some((_, packet)) =
                (endpoint.incoming_packets).pop_front_if(|(arrives_at, _)| *arrives_at <= now)
            {
                (endpoint.tcp_stack).receive_packet(now, Some(&mut endpoint.connection), &packet);
            }
            endpoint.run_application_step(
                [peer_endpoint.has_received_fin, server_reads_at <= now][tcp_endpoint_index],
            );
            wake_at.set_if_earlier(
                (endpoint.tcp_stack).transmit_segments(now, &mut endpoint.connection),
            );
            let mut packet = Vec::new();
            while endpoint.tcp_stack.dequeue_packet(&mut packet).is_some() {
                if loss_ends_at <= now || !rng.random_ratio(loss_percent, 100) {
                    // The spacing makes the receiver acknowledge the packets of a burst separately.
                    let last_arrival_at = peer_endpoint
                        .incoming_packets
                        .back()
                        .map_or(now, |last_queued_packet| last_queued_packet.0);
                    let arrives_at = (now + one_way_delay).max(last_arrival_at + millis(1));
                    (peer_endpoint.incoming_packets).push_back((arrives_at, packet.clone()));
                }
            }
        }
        let next_incoming_packets = simulated_endpoints
            .iter()
            .filter_map(|simulated_endpoint| simulated_endpoint.incoming_packets.front());
        let next_event_at = next_incoming_packets.fold(wake_at, |earliest_event_at, packet| {
            earliest_event_at.min(packet.0)
        });
        now = next_event_at.max(now + millis(1));
    }
    let [client, server] = &simulated_endpoints;
    assert!(
        server.received_bytes == client.outgoing_bytes,
        "seed {seed}"
    );
    assert!(
        client.received_bytes == server.outgoing_bytes,
        "seed {seed}"
    );
}

#[test]
fn transfer_completes_while_opposite_direction_is_stalled() {
    (0..1000).for_each(simulate_stalled_transfer);
}
