//! The simulated underlay network: segments, their impairments, and the NATs between them.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv4Addr};

use ipnet::{IpNet, Ipv4Net};
use rand::RngExt;
use serde::Deserialize;

use super::bottleneck::{BottleneckConfig, BottleneckQueue, QueueDiscipline};
use super::datagram::SimDatagram;
use super::nat::{NatConfig, SimNat};
use super::radio::SimRadio;
use crate::crypto::{SecureRng, sample_jitter};
use crate::link::{Endpoint, HostAddress};
use crate::time::{Duration, Instant};
use crate::units::{Bandwidth, HumanDuration};
use crate::wire::frame::IPV4_UDP_HEADERS_LEN;

const MAX_SMALL_PACKET_LEN: usize = 1000;

/// The delay, loss and other properties that a simulated segment applies to each datagram, in one
/// direction.
#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct SegmentConfig {
    pub delay: HumanDuration,
    /// The maximum random delay added to each datagram, which reorders datagrams.
    pub jitter: HumanDuration,
    pub loss: f64,
    /// The additional loss of packets that exceed `MAX_SMALL_PACKET_LEN` bytes.
    pub large_frame_loss: f64,
    pub duplication: f64,
    pub mtu: usize,
    /// The rate at which each host can send on the segment. `queue` and `discipline` describe the
    /// bottleneck queue, which is outside the host, as in a modem.
    pub rate: Option<Bandwidth>,
    pub queue: HumanDuration,
    pub discipline: QueueDiscipline,
    /// If `rate` is set, the segment transmits nothing for this long in each `stall_period`.
    pub stall: HumanDuration,
    pub stall_period: HumanDuration,
    /// The rate that the hosts' interfaces report. The segment does not enforce it.
    pub capacity: Option<Bandwidth>,
    /// Whether the segment carries broadcasts, as a LAN does and the Internet does not.
    pub broadcast: bool,
    /// Whether the hosts list this segment's interface in `radio_interfaces`.
    pub radio: bool,
    /// Whether the segment drops UDP and passes only streams.
    pub blocks_udp: bool,
}

impl Default for SegmentConfig {
    fn default() -> Self {
        let one_way_delay = HumanDuration(Duration::from_micros(500));
        Self {
            delay: one_way_delay,
            jitter: HumanDuration::default(),
            loss: 0.0,
            large_frame_loss: 0.0,
            duplication: 0.0,
            mtu: 1500,
            rate: None,
            queue: HumanDuration(Duration::from_millis(100)),
            discipline: QueueDiscipline::DropTail,
            stall: HumanDuration::default(),
            stall_period: HumanDuration(Duration::from_secs(2)),
            capacity: None,
            broadcast: true,
            radio: false,
            blocks_udp: false,
        }
    }
}

impl SegmentConfig {
    pub fn with_delay(one_way_delay: Duration) -> Self {
        Self {
            delay: HumanDuration(one_way_delay),
            ..Self::default()
        }
    }

    pub fn new_internet(one_way_delay: Duration) -> Self {
        Self {
            broadcast: false,
            ..Self::with_delay(one_way_delay)
        }
    }
}

pub struct NetworkSegment {
    pub config: SegmentConfig,
    pub attached_host_indices: BTreeSet<usize>,
    /// The NAT through which the segment reaches addresses outside it.
    uplink_nat: Option<SimNat>,
    /// The bottleneck queue of each sending host.
    bottlenecks_by_host: BTreeMap<usize, BottleneckQueue>,
}

impl NetworkSegment {
    /// Passes a packet of `packet_len` bytes from `sender_host_index` through the bottleneck queue.
    /// Returns its departure time, or `None` if the queue drops it.
    pub fn enqueue_packet(
        &mut self,
        now: Instant,
        sender_host_index: usize,
        packet_len: usize,
    ) -> Option<Instant> {
        let config = &self.config;
        let Some(Bandwidth(bits_per_second)) = config.rate else {
            return Some(now);
        };
        let bottleneck_config = BottleneckConfig {
            rate_bits_per_second: bits_per_second,
            max_queue_delay: config.queue.0,
            queue_discipline: config.discipline,
            periodic_stall: (!config.stall.0.is_zero())
                .then_some((config.stall.0, config.stall_period.0)),
        };
        let bottleneck_queue = self
            .bottlenecks_by_host
            .entry(sender_host_index)
            .or_default();
        Some(
            Instant::ZERO
                + bottleneck_queue.admit_packet(
                    now.duration_since(Instant::ZERO),
                    packet_len,
                    &bottleneck_config,
                )?,
        )
    }
}

/// A scheduled delivery: the arrival time, the receiving host and the datagram.
pub type ScheduledDelivery = (Instant, usize, SimDatagram);

pub struct SimNetwork {
    pub network_segments: Vec<NetworkSegment>,
    /// The segments to which each host is attached.
    segments_by_host: BTreeMap<usize, Vec<usize>>,
    /// The (sender, receiver) pairs of hosts between which every datagram is dropped, although the
    /// carrier stays up.
    pub blocked_pairs: BTreeSet<(usize, usize)>,
    /// The shared radio channel, if there is one. The radio channel serves as network segment 0.
    pub radio_channel: Option<SimRadio>,
    rng: SecureRng,
}

/// The offset of the first host's address within a segment's /16. The public addresses of NATs
/// start at `FIRST_NAT_OFFSET`.
const FIRST_HOST_OFFSET: u32 = 10;
const FIRST_NAT_OFFSET: u32 = 0x8000;

fn get_segment_subnet(network_segment_index: usize) -> Ipv4Net {
    Ipv4Net::new_assert(
        Ipv4Addr::from_bits((11 << 24) + ((network_segment_index as u32) << 16)),
        16,
    )
}

pub fn get_sim_host_address(network_segment_index: usize, host_index: usize) -> IpAddr {
    Ipv4Addr::from_bits(
        get_segment_subnet(network_segment_index).addr().to_bits()
            + FIRST_HOST_OFFSET
            + host_index as u32,
    )
    .into()
}

/// Splits `address` into its segment index and its offset within that segment.
fn get_segment_and_offset(address: IpAddr) -> Option<(usize, u32)> {
    let IpAddr::V4(address) = address else {
        return None;
    };
    let offset_from_base_address = address.to_bits().checked_sub(11 << 24)?;
    Some((
        (offset_from_base_address >> 16) as usize,
        offset_from_base_address & 0xffff,
    ))
}

/// Returns the index of the interface that has `address`, which equals the index of its segment.
pub fn get_interface_index(address: IpAddr) -> Option<u32> {
    get_segment_and_offset(address).map(|(segment_index, _)| segment_index as u32)
}

impl SimNetwork {
    pub fn new(rng: SecureRng) -> Self {
        Self {
            network_segments: Vec::new(),
            segments_by_host: BTreeMap::new(),
            blocked_pairs: BTreeSet::new(),
            radio_channel: None,
            rng,
        }
    }

    pub fn add_segment(&mut self, config: SegmentConfig) -> usize {
        self.network_segments.push(NetworkSegment {
            config,
            attached_host_indices: BTreeSet::new(),
            uplink_nat: None,
            bottlenecks_by_host: BTreeMap::new(),
        });
        self.network_segments.len() - 1
    }

    pub fn add_nat(
        &mut self,
        inside_segment_index: usize,
        outside_segment_index: usize,
        nat_config: NatConfig,
    ) {
        let address = Ipv4Addr::from_bits(
            get_segment_subnet(outside_segment_index).addr().to_bits()
                + FIRST_NAT_OFFSET
                + inside_segment_index as u32,
        );
        self.network_segments[inside_segment_index].uplink_nat = Some(SimNat::new(
            nat_config,
            address.into(),
            outside_segment_index,
        ));
    }

    pub fn set_attached(
        &mut self,
        host_index: usize,
        network_segment_index: usize,
        is_attached_to_segment: bool,
    ) {
        let network_segment_indices = self.segments_by_host.entry(host_index).or_default();
        network_segment_indices
            .retain(|attached_segment_index| *attached_segment_index != network_segment_index);
        self.network_segments[network_segment_index]
            .attached_host_indices
            .remove(&host_index);
        if is_attached_to_segment {
            network_segment_indices.push(network_segment_index);
            self.network_segments[network_segment_index]
                .attached_host_indices
                .insert(host_index);
        }
    }

    fn iter_host_segments(&self, host_index: usize) -> impl Iterator<Item = usize> {
        self.segments_by_host
            .get(&host_index)
            .into_iter()
            .flatten()
            .copied()
    }

    pub fn list_host_addresses(&self, host_index: usize) -> Vec<HostAddress> {
        let to_host_address = |network_segment_index: usize| HostAddress {
            interface_index: network_segment_index as u32,
            ip_with_prefix: IpNet::new_assert(
                get_sim_host_address(network_segment_index, host_index),
                16,
            ),
            is_lan: self.network_segments[network_segment_index]
                .config
                .broadcast,
            has_default_route: self.network_segments[network_segment_index]
                .uplink_nat
                .is_some(),
            is_radio: self.network_segments[network_segment_index].config.radio,
            capacity_bps: self.network_segments[network_segment_index]
                .config
                .capacity
                .map_or(0, |segment_capacity| segment_capacity.0),
        };
        self.iter_host_segments(host_index)
            .map(to_host_address)
            .collect()
    }

    /// Gives the host's default route on `network_segment_index` the lowest metric.
    #[cfg(test)]
    pub fn prefer_segment(&mut self, host_index: usize, network_segment_index: usize) {
        let network_segment_indices = self.segments_by_host.entry(host_index).or_default();
        network_segment_indices
            .sort_by_key(|attached_segment_index| *attached_segment_index != network_segment_index);
    }

    /// Returns the public address of the NAT that `network_segment_index` is behind.
    #[cfg(test)]
    pub fn get_nat_address(&self, network_segment_index: usize) -> Option<IpAddr> {
        Some(
            self.network_segments[network_segment_index]
                .uplink_nat
                .as_ref()?
                .public_address,
        )
    }

    /// Returns the segment through which `host_index` sends to `destination_endpoint`.
    pub fn find_egress_segment(
        &self,
        host_index: usize,
        destination_endpoint: Endpoint,
    ) -> Option<usize> {
        let is_pinned_egress_segment = |network_segment_index: &usize| {
            Some(*network_segment_index as u32) == destination_endpoint.interface_index
        };
        if let Some(pinned_segment) = self
            .iter_host_segments(host_index)
            .find(is_pinned_egress_segment)
        {
            return Some(pinned_segment);
        }
        let destination = destination_endpoint.remote_address.ip();
        let lookup_address = if destination == IpAddr::V4(Ipv4Addr::BROADCAST) {
            destination_endpoint.local_ip?
        } else {
            destination
        };
        let direct_segment_index =
            self.iter_host_segments(host_index)
                .find(|network_segment_index| {
                    Some(*network_segment_index)
                        == get_segment_and_offset(lookup_address)
                            .map(|(segment_index, _)| segment_index)
                });
        direct_segment_index.or_else(|| {
            self.iter_host_segments(host_index)
                .find(|network_segment_index| {
                    self.network_segments[*network_segment_index]
                        .uplink_nat
                        .is_some()
                })
        })
    }

    /// Propagates a datagram that `sender_host_index` has sent on `network_segment_index`, through
    /// any NATs, and appends its deliveries to `scheduled_deliveries`.
    pub fn propagate_datagram(
        &mut self,
        now: Instant,
        sender_host_index: usize,
        network_segment_index: usize,
        mut datagram: SimDatagram,
        scheduled_deliveries: &mut Vec<ScheduledDelivery>,
    ) {
        let packet_len = datagram.bytes.len() + IPV4_UDP_HEADERS_LEN;
        let Some(now) = self.network_segments[network_segment_index].enqueue_packet(
            now,
            sender_host_index,
            packet_len,
        ) else {
            return;
        };
        let NetworkSegment {
            config,
            attached_host_indices,
            ..
        } = &self.network_segments[network_segment_index];
        let mut config = *config;
        if packet_len > MAX_SMALL_PACKET_LEN {
            config.loss += (1.0 - config.loss) * config.large_frame_loss;
        }
        if !datagram.is_stream() && (config.blocks_udp || packet_len > config.mtu) {
            return;
        }
        let host_number_offset = get_segment_and_offset(datagram.destination_address.ip())
            .filter(|(destination_segment, _)| *destination_segment == network_segment_index)
            .map(|(_, address_offset)| address_offset);
        let receiver_host_indices: Vec<usize> = match host_number_offset {
            None if datagram.destination_address.ip() == IpAddr::V4(Ipv4Addr::BROADCAST) => {
                attached_host_indices
                    .iter()
                    .copied()
                    .filter(|_| config.broadcast)
                    .collect()
            }
            Some(address_offset @ FIRST_HOST_OFFSET..FIRST_NAT_OFFSET) => attached_host_indices
                .get(&((address_offset - FIRST_HOST_OFFSET) as usize))
                .into_iter()
                .copied()
                .collect(),
            _ => {
                let inside_segment_index = host_number_offset
                    .map_or(network_segment_index, |host_number_offset| {
                        host_number_offset.wrapping_sub(FIRST_NAT_OFFSET) as usize
                    });
                let Some(sim_nat) = self
                    .network_segments
                    .get_mut(inside_segment_index)
                    .and_then(|inside_network_segment| inside_network_segment.uplink_nat.as_mut())
                else {
                    return;
                };
                let next_network_segment_index = if host_number_offset.is_none() {
                    match sim_nat.translate_outbound(
                        now,
                        datagram.source_address,
                        datagram.destination_address,
                        &mut self.rng,
                    ) {
                        Some(public_address) => datagram.source_address = public_address,
                        None => return,
                    }
                    sim_nat.external_segment_index
                } else if let Some(private_address) = sim_nat.translate_inbound(
                    now,
                    datagram.source_address,
                    datagram.destination_address.port(),
                ) {
                    datagram.destination_address = private_address;
                    inside_segment_index
                } else {
                    return;
                };
                for arrival_time in self.sample_arrival_times(now, config) {
                    self.propagate_datagram(
                        arrival_time,
                        sender_host_index,
                        next_network_segment_index,
                        datagram.clone(),
                        scheduled_deliveries,
                    );
                }
                return;
            }
        };
        for receiver_host_index in receiver_host_indices {
            if receiver_host_index != sender_host_index
                && !self
                    .blocked_pairs
                    .contains(&(sender_host_index, receiver_host_index))
            {
                scheduled_deliveries.extend(
                    self.sample_arrival_times(now, config)
                        .into_iter()
                        .map(|arrival_time| (arrival_time, receiver_host_index, datagram.clone())),
                );
            }
        }
    }

    /// Applies loss, duplication, delay and jitter to one datagram. Returns the arrival time of
    /// each copy: none if it is lost, and two if it is duplicated.
    fn sample_arrival_times(&mut self, now: Instant, config: SegmentConfig) -> Vec<Instant> {
        let mut sample_bernoulli =
            |probability: f64| probability > 0.0 && self.rng.random::<f64>() < probability;
        let copy_count = if sample_bernoulli(config.loss) {
            0
        } else {
            1 + usize::from(sample_bernoulli(config.duplication))
        };
        (0..copy_count)
            .map(|_| now + config.delay.0 + sample_jitter(&mut self.rng, config.jitter.0))
            .collect()
    }

    /// Returns the hosts with which `host_index` could have a link. Any two hosts on the Internet
    /// segment count, whether or not they are behind NATs.
    pub fn list_adjacent_hosts(&mut self, now: Instant, host_index: usize) -> Vec<usize> {
        let mut adjacent_host_indices = self
            .radio_channel
            .as_mut()
            .map(|radio_channel| radio_channel.list_stations_in_range(now, host_index))
            .unwrap_or_default();
        for attached_segment_index in
            self.iter_host_segments(host_index)
                .filter(|network_segment_index| {
                    *network_segment_index != 0 || self.radio_channel.is_none()
                })
        {
            let get_outside_segment = |network_segment: &NetworkSegment| {
                network_segment
                    .uplink_nat
                    .as_ref()
                    .map(|sim_nat| sim_nat.external_segment_index)
            };
            let natted_segments = self.network_segments.iter().filter(|network_segment| {
                !self.network_segments[attached_segment_index]
                    .config
                    .broadcast
                    && get_outside_segment(network_segment) == Some(attached_segment_index)
            });
            let reachable_segments = natted_segments.chain(
                [attached_segment_index]
                    .iter()
                    .chain(&get_outside_segment(
                        &self.network_segments[attached_segment_index],
                    ))
                    .map(|network_segment_index| &self.network_segments[*network_segment_index])
                    .collect::<Vec<_>>(),
            );
            adjacent_host_indices.extend(
                reachable_segments
                    .flat_map(|network_segment| &network_segment.attached_host_indices),
            );
        }
        adjacent_host_indices.retain(|other_host_index| {
            *other_host_index != host_index
                && !self
                    .blocked_pairs
                    .contains(&(host_index, *other_host_index))
                && !self
                    .blocked_pairs
                    .contains(&(*other_host_index, host_index))
        });
        adjacent_host_indices
    }
}
