//! TCP transfers that load a simulated path, inside or outside the tunnel.

pub mod cubic;

use std::collections::VecDeque;

use self::cubic::CubicSender;
use crate::crypto::sample_jitter;
use crate::ip::offload::get_tcp_sequence_number;
use crate::sim::SimWorld;
use crate::sim::bottleneck::QueueDiscipline;
use crate::time::{Duration, Instant};
use crate::wire::frame::TUNNEL_MTU;

const TICK_INTERVAL: Duration = Duration::from_micros(500);
/// The size of a full packet on the wire, whether or not it is tunnelled.
const WIRE_PACKET_LEN: usize = TUNNEL_MTU + 57;

enum TransferPath {
    /// The transfer runs through the tunnel. Acks are cumulative: each carries the number of
    /// packets that have arrived so far.
    Tunnel {
        receiver_host_index: usize,
        arrived_packet_numbers: Vec<u32>,
        acked_count: usize,
    },
    /// The transfer runs outside the tunnel, across the queue of the network segment at
    /// `segment_index`. `acks_in_transit` holds the arrival time and packet number of each ack that
    /// has not arrived.
    OutsideTunnel {
        network_segment_index: usize,
        acks_in_transit: VecDeque<(Instant, u32)>,
    },
}

pub struct TcpTransfer {
    sender_host_index: usize,
    /// The TCP port, which must be distinct for each transfer between the same two hosts.
    pub port: u16,
    transfer_path: TransferPath,
    cubic_sender: CubicSender,
    arrived_packet_count: u64,
    pub reordered_count: u64,
    highest_packet_number: u32,
}

impl TcpTransfer {
    pub fn through_tunnel(
        world: &mut SimWorld,
        sender_host_index: usize,
        receiver_host_index: usize,
    ) -> Self {
        for host_index in [sender_host_index, receiver_host_index] {
            world.hosts[host_index]
                .received_tcp_segments
                .get_or_insert_default();
        }
        Self::new(
            world,
            sender_host_index,
            TransferPath::Tunnel {
                receiver_host_index,
                arrived_packet_numbers: Vec::new(),
                acked_count: 0,
            },
        )
    }

    pub fn outside_tunnel(
        world: &SimWorld,
        sender_host_index: usize,
        network_segment_index: usize,
    ) -> Self {
        let acks_in_transit = VecDeque::new();
        Self::new(
            world,
            sender_host_index,
            TransferPath::OutsideTunnel {
                network_segment_index,
                acks_in_transit,
            },
        )
    }

    fn new(world: &SimWorld, sender_host_index: usize, transfer_path: TransferPath) -> Self {
        Self {
            sender_host_index,
            port: 1000,
            transfer_path,
            cubic_sender: CubicSender::new(world.now),
            arrived_packet_count: 0,
            reordered_count: 0,
            highest_packet_number: 0,
        }
    }

    fn advance_one_tick(&mut self, world: &mut SimWorld) {
        let now = world.now;
        match &mut self.transfer_path {
            TransferPath::Tunnel {
                receiver_host_index,
                arrived_packet_numbers: arrivals,
                acked_count,
            } => {
                let host_indices = [self.sender_host_index, *receiver_host_index];
                let connection = SimTcpConnection {
                    host_indices,
                    port: self.port,
                };
                for packet_number in
                    take_received_segments(world, connection, host_indices[1], TUNNEL_MTU)
                {
                    self.arrived_packet_count += 1;
                    self.reordered_count += u64::from(packet_number < self.highest_packet_number);
                    self.highest_packet_number = self.highest_packet_number.max(packet_number);
                    arrivals.push(packet_number);
                    send_segment(
                        world,
                        connection,
                        host_indices[1],
                        arrivals.len() as u32,
                        40,
                    );
                }
                for arrival_count in take_received_segments(world, connection, host_indices[0], 40)
                {
                    let newly_acked_packet_numbers = arrivals
                        .get(*acked_count..arrival_count as usize)
                        .unwrap_or_default();
                    newly_acked_packet_numbers.iter().for_each(|packet_number| {
                        self.cubic_sender.handle_ack(now, *packet_number)
                    });
                    *acked_count += newly_acked_packet_numbers.len();
                }
                while let Some(packet_number) = self.cubic_sender.poll_send(now) {
                    send_segment(
                        world,
                        connection,
                        host_indices[0],
                        packet_number,
                        TUNNEL_MTU,
                    );
                }
            }
            TransferPath::OutsideTunnel {
                network_segment_index: segment_index,
                acks_in_transit,
            } => {
                while let Some(&(_, packet_number)) = acks_in_transit
                    .front()
                    .filter(|(arrives_at, _)| *arrives_at <= now)
                {
                    acks_in_transit.pop_front();
                    self.arrived_packet_count += 1;
                    self.cubic_sender.handle_ack(now, packet_number);
                }
                let network_segment = &mut world.underlay_network.network_segments[*segment_index];
                while let Some(packet_number) = self.cubic_sender.poll_send(now) {
                    let transmitted_at = network_segment.enqueue_packet(
                        now,
                        self.sender_host_index,
                        WIRE_PACKET_LEN,
                    );
                    // If acks clock both senders exactly, one of them can lock the other out of a
                    // policer or a slow drop-tail queue, even with congestion control off. Random
                    // delay of up to one packet's transmission time breaks that phase effect.
                    let segment_bit_rate = network_segment
                        .config
                        .rate
                        .map_or(u64::MAX, |segment_bit_rate| segment_bit_rate.0);
                    let packet_transmission_duration = Duration::from_micros(
                        WIRE_PACKET_LEN as u64 * 8_000_000 / segment_bit_rate,
                    );
                    let has_traffic_phase_effect = network_segment.config.discipline
                        == QueueDiscipline::Policer
                        || packet_transmission_duration > TICK_INTERVAL * 2;
                    let max_jitter =
                        packet_transmission_duration * u32::from(has_traffic_phase_effect);
                    let round_trip_delay = network_segment.config.delay.0 * 2
                        + sample_jitter(&mut world.rng, max_jitter);
                    acks_in_transit.extend(transmitted_at.map(|bottleneck_departure_time| {
                        (bottleneck_departure_time + round_trip_delay, packet_number)
                    }));
                }
            }
        }
    }
}

#[derive(Clone, Copy)]
struct SimTcpConnection {
    host_indices: [usize; 2],
    port: u16,
}

fn send_segment(
    world: &mut SimWorld,
    connection: SimTcpConnection,
    sender_host_index: usize,
    packet_number: u32,
    packet_len: usize,
) {
    let SimTcpConnection { host_indices, port } = connection;
    let [source_ip, destination_ip] = [
        sender_host_index,
        host_indices[0] + host_indices[1] - sender_host_index,
    ]
    .map(|host_index| world.hosts[host_index].ipv4().octets());
    let mut packet = Vec::new();
    etherparse::PacketBuilder::ipv4(source_ip, destination_ip, 64)
        .tcp(port, port, packet_number, 500)
        .ack(1)
        .write(&mut packet, &[0; TUNNEL_MTU][..packet_len - 40])
        .unwrap();
    world.with_node(sender_host_index, |node, now| {
        node.handle_host_packet(now, &mut packet, Default::default())
    });
}

fn take_received_segments(
    world: &mut SimWorld,
    connection: SimTcpConnection,
    host_index: usize,
    packet_len: usize,
) -> Vec<u32> {
    let matches_connection = |packet: &mut Vec<u8>| {
        packet.len() == packet_len && packet[20..22] == connection.port.to_be_bytes()
    };
    let tcp_segments = world.hosts[host_index]
        .received_tcp_segments
        .as_mut()
        .unwrap();
    tcp_segments
        .extract_if(.., matches_connection)
        .map(|packet| get_tcp_sequence_number(&packet, 20))
        .collect()
}

/// Runs `world` with `tcp_transfers` for `duration`. Returns each transfer's rate on the wire, in
/// Mbit/s.
pub fn run_transfers<const N: usize>(
    world: &mut SimWorld,
    mut tcp_transfers: [&mut TcpTransfer; N],
    duration: Duration,
) -> [f64; N] {
    tcp_transfers
        .iter_mut()
        .for_each(|tcp_transfer| tcp_transfer.arrived_packet_count = 0);
    for _ in 0..duration.div_duration_f64(TICK_INTERVAL) as u64 {
        tcp_transfers
            .iter_mut()
            .for_each(|tcp_transfer| tcp_transfer.advance_one_tick(world));
        // The order alternates, so that no transfer always reaches a full queue first.
        tcp_transfers.reverse();
        world.run_for(TICK_INTERVAL);
    }
    if duration.div_duration_f64(TICK_INTERVAL) as u64 % 2 == 1 {
        tcp_transfers.reverse();
    }
    tcp_transfers.map(|tcp_transfer| {
        (tcp_transfer.arrived_packet_count * WIRE_PACKET_LEN as u64 * 8) as f64
            / duration.as_secs_f64()
            / 1e6
    })
}
