mod stalls;

use etherparse::{PacketBuilder, TcpHeader, TcpOptionElement};
use rand::{RngExt, SeedableRng};
use smoltcp::socket::tcp::RecvError;

use super::*;
use crate::time::millis;

const SOCKET_BUFFER_SIZE: usize = 4096;

fn build_tcp_packet(tcp_header: TcpHeader, payload: &[u8]) -> Vec<u8> {
    let mut packet = Vec::new();
    let packet_builder = PacketBuilder::ipv4([10, 0, 0, 2], [10, 0, 0, 1], 64);
    packet_builder
        .tcp_header(tcp_header)
        .write(&mut packet, payload)
        .unwrap();
    packet
}

/// An established connection whose remote end the test drives. The remote end's first data byte has
/// sequence number 1.
struct TcpFixture {
    now: Instant,
    tcp_stack: TcpStack,
    connection: TcpConnection,
    /// The sequence number of the stack's first data byte.
    first_sequence_number: u32,
}

impl TcpFixture {
    fn new() -> Self {
        let now = Instant::ZERO + seconds(1);
        let connection =
            TcpConnection::new_listening(([10, 0, 0, 1], 80).into(), SOCKET_BUFFER_SIZE).unwrap();
        let mut fixture = Self {
            now,
            tcp_stack: TcpStack::new(now, 1),
            connection,
            first_sequence_number: 0,
        };
        fixture.inject_segment(
            TcpHeader {
                syn: true,
                ..TcpHeader::new(9, 80, 0, 9000)
            },
            0,
        );
        fixture.first_sequence_number = fixture.collect_sent_segments()[0].0.wrapping_add(1);
        fixture.inject_segment(fixture.build_ack_header(1, 0, 9000), 0);
        assert_eq!(fixture.collect_sent_segments(), []);
        fixture
    }

    fn build_ack_header(
        &self,
        sequence_number: u32,
        acked_bytes: u32,
        tcp_window_size: u16,
    ) -> TcpHeader {
        TcpHeader {
            ack: true,
            acknowledgment_number: self.first_sequence_number.wrapping_add(acked_bytes),
            ..TcpHeader::new(9, 80, sequence_number, tcp_window_size)
        }
    }

    fn inject_segment(&mut self, tcp_header: TcpHeader, payload_len: usize) {
        self.tcp_stack.receive_packet(
            self.now,
            Some(&mut self.connection),
            &build_tcp_packet(tcp_header, &vec![1; payload_len]),
        );
    }

    /// Runs the stack, and returns the stream offset and payload length of each segment that it
    /// sends.
    fn collect_sent_segments(&mut self) -> Vec<(u32, usize)> {
        self.tcp_stack
            .transmit_segments(self.now, &mut self.connection);
        let mut packet = Vec::new();
        let dequeue_segment = || {
            self.tcp_stack.dequeue_packet(&mut packet).map(|_| {
                (
                    get_tcp_sequence_number(&packet, 20).wrapping_sub(self.first_sequence_number),
                    packet.len() - 40,
                )
            })
        };
        std::iter::from_fn(dequeue_segment).collect()
    }

    fn read_socket(&mut self) -> Result<usize, RecvError> {
        self.connection
            .socket_mut()
            .recv_slice(&mut [0; SOCKET_BUFFER_SIZE])
    }
}

#[test]
fn data_is_retransmitted_when_zero_window_reopens() {
    let mut fixture = TcpFixture::new();
    fixture
        .connection
        .socket_mut()
        .send_slice(&[1; 500])
        .unwrap();
    assert_eq!(fixture.collect_sent_segments(), [(0, 500)]);
    fixture.inject_segment(fixture.build_ack_header(1, 100, 0), 0);
    assert_eq!(fixture.collect_sent_segments(), []);
    fixture.inject_segment(fixture.build_ack_header(1, 100, 9000), 0);
    assert_eq!(fixture.collect_sent_segments(), [(100, 400)]);
}

#[test]
fn keep_alive_probe_is_sent_only_after_idle_interval() {
    let mut fixture = TcpFixture::new();
    fixture
        .connection
        .socket_mut()
        .send_slice(&[1; 500])
        .unwrap();
    fixture.collect_sent_segments();
    fixture.inject_segment(fixture.build_ack_header(1, 500, 9000), 0);
    assert_eq!(fixture.collect_sent_segments(), []);
    assert_eq!(
        fixture
            .tcp_stack
            .transmit_segments(fixture.now, &mut fixture.connection),
        fixture.now + TCP_KEEP_ALIVE_INTERVAL
    );
    fixture.now += TCP_KEEP_ALIVE_INTERVAL;
    assert_eq!(fixture.collect_sent_segments(), [(499, 1)]);
}

#[test]
fn fin_is_ignored_until_preceding_data_fits_buffer() {
    let mut fixture = TcpFixture::new();
    fixture.inject_segment(
        TcpHeader {
            fin: true,
            ..fixture.build_ack_header(1, 0, 9000)
        },
        SOCKET_BUFFER_SIZE + 10,
    );
    assert_eq!(
        [fixture.read_socket(), fixture.read_socket()],
        [Ok(SOCKET_BUFFER_SIZE - 1), Ok(0)]
    );
    fixture.collect_sent_segments();
    fixture.inject_segment(
        TcpHeader {
            fin: true,
            ..fixture.build_ack_header(SOCKET_BUFFER_SIZE as u32, 0, 9000)
        },
        11,
    );
    assert_eq!(
        [fixture.read_socket(), fixture.read_socket()],
        [Ok(11), Err(RecvError::Finished)]
    );
}

#[test]
fn unread_data_survives_time_wait() {
    let mut fixture = TcpFixture::new();
    fixture.connection.socket_mut().close();
    fixture.collect_sent_segments();
    fixture.inject_segment(
        TcpHeader {
            fin: true,
            ..fixture.build_ack_header(1, 1, 9000)
        },
        100,
    );
    fixture.collect_sent_segments();
    fixture.now += seconds(3600);
    fixture.collect_sent_segments();
    assert_eq!(
        [fixture.read_socket(), fixture.read_socket()],
        [Ok(100), Err(RecvError::Finished)]
    );
}

#[test]
fn smoltcp_panic_closes_only_affected_connection() {
    let mut fixture = TcpFixture::new();
    fixture.inject_segment(
        TcpHeader {
            fin: true,
            ..fixture.build_ack_header(1, 0, 9000)
        },
        SOCKET_BUFFER_SIZE - 1,
    );
    fixture.inject_segment(
        fixture.build_ack_header(SOCKET_BUFFER_SIZE as u32 + 1 + (1 << 31), 0, 9000),
        0,
    );
    assert_eq!(fixture.read_socket(), Err(RecvError::InvalidState));
}

#[test]
fn replies_to_packet_flood_are_bounded() {
    let mut fixture = TcpFixture::new();
    for _ in 0..2 {
        let stray_segment = build_tcp_packet(fixture.build_ack_header(1, 0, 0), &[]);
        (0..1000).for_each(|_| {
            fixture
                .tcp_stack
                .receive_packet(fixture.now, None, &stray_segment)
        });
        assert_eq!(
            fixture.collect_sent_segments().len(),
            MAX_QUEUED_TCP_REPLIES
        );
    }
}

/// Injects random TCP segments whose sequence and acknowledgement numbers lie near the edges of the
/// send and receive windows, where the stack's arithmetic is most likely to fail.
#[test]
fn random_segment_sequences_do_not_panic_stack() {
    let socket_addresses: [SocketAddr; 2] =
        [1, 2].map(|last_octet| ([10, 0, 0, last_octet], 80).into());
    let mut received_byte_count = 0;
    for seed in 0..4000 {
        let mut rng = rand_chacha::ChaCha8Rng::seed_from_u64(seed);
        let mut now = Instant::ZERO + seconds(1);
        let mut tcp_stack = TcpStack::new(now, seed);
        let buffer_size = 1 << rng.random_range(12..19);
        let connection = match seed % 2 {
            0 => TcpConnection::new_listening(socket_addresses[0], buffer_size),
            _ => tcp_stack.start_connection(socket_addresses[0], socket_addresses[1], buffer_size),
        };
        let mut connection = connection.unwrap();
        let mut remote_sequence_number: u32 = rng.random();
        let mut stack_sequence_number = 0u32;
        let mut sent_packet = Vec::new();
        for segment_index in 0..60 {
            if segment_index < 3 || rng.random() {
                tcp_stack.transmit_segments(now, &mut connection);
            }
            while tcp_stack.dequeue_packet(&mut sent_packet).is_some() {
                let sequence_space_len =
                    sent_packet.len() - 20 - usize::from(sent_packet[32] >> 4) * 4
                        + usize::from(sent_packet[33] & 3 != 0);
                stack_sequence_number = get_tcp_sequence_number(&sent_packet, 20)
                    .wrapping_add(sequence_space_len as u32);
                if sent_packet[33] & TCP_FLAG_ACK != 0 {
                    remote_sequence_number = get_tcp_sequence_number(&sent_packet, 24);
                }
            }
            let mut perturb_sequence_number = |sequence_number: u32| {
                let sequence_offsets = [
                    1,
                    2,
                    1000,
                    buffer_size as u32 - 1,
                    buffer_size as u32,
                    65_535,
                    1 << 31,
                    rng.random(),
                ];
                let sequence_offset = sequence_offsets[rng.random_range(0..sequence_offsets.len())];
                match rng.random_range(0..if segment_index < 2 { 40 } else { 6 }) {
                    0 => sequence_number.wrapping_add(sequence_offset),
                    1 => sequence_number.wrapping_sub(sequence_offset),
                    _ => sequence_number,
                }
            };
            let mut tcp_header =
                TcpHeader::new(80, 80, perturb_sequence_number(remote_sequence_number), 0);
            tcp_header.acknowledgment_number = perturb_sequence_number(stack_sequence_number);
            tcp_header.window_size = [0, 1, 900, u16::MAX][rng.random_range(0..4)];
            tcp_header.syn = segment_index == 0 || rng.random_ratio(1, 40);
            tcp_header.ack = segment_index > 0 || seed % 2 == 1;
            tcp_header.fin = rng.random_ratio(1, 40);
            tcp_header.rst = rng.random_ratio(1, 200);
            let tcp_options = [
                TcpOptionElement::MaximumSegmentSize(
                    [0, 1, 1332, u16::MAX][rng.random_range(0..4)],
                ),
                TcpOptionElement::WindowScale(rng.random_range(0..20)),
                TcpOptionElement::SelectiveAcknowledgementPermitted,
            ];
            tcp_header
                .set_options(&tcp_options[..rng.random_range(0..4)])
                .unwrap();
            let payload = vec![0; [0, 0, 1, 1300, 60_000][rng.random_range(0..5)]];
            tcp_stack.receive_packet(
                now,
                Some(&mut connection),
                &build_tcp_packet(tcp_header, &payload),
            );
            let socket = connection.socket_mut();
            match rng.random_range(0..30) {
                0 => socket.close(),
                1..8 => _ = socket.send_slice(&payload),
                8..15 => {
                    received_byte_count +=
                        socket.recv(|bytes| (bytes.len(), bytes.len())).unwrap_or(0)
                }
                15..19 => now += millis(rng.random_range(0..3000)),
                _ => {}
            }
        }
    }
    assert!(
        received_byte_count > 10_000_000,
        "only {received_byte_count} bytes were received"
    );
}
