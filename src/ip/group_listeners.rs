//! Tracks the multicast groups that the host's applications have joined, from its IGMP and MLD
//! reports and from the kernel's group list.
//!
//! The host is the only station on the link, so a leave takes effect immediately. The kernel's list
//! covers reports that are disabled or filtered, but only reports carry source filters. Queries
//! recover those filters, and all memberships on systems that have no list.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use super::checksum::{self, write_u16_be};
use super::packet::{
    ALL_HOSTS_GROUP, ALL_NODES_GROUP, IpPacketInfo, PROTOCOL_ICMPV6, PROTOCOL_IGMP,
};
use crate::time::{BackoffTimer, Duration, Instant, millis, seconds};
use crate::wire::ParseResult;
use crate::wire::bytes::{WireReader, WireWriter};

const GROUP_QUERY_INTERVAL_RANGE: std::ops::RangeInclusive<Duration> = seconds(1)..=seconds(125);
/// The maximum response time that an IGMP or MLD query allows the host.
const MAX_QUERY_RESPONSE_TIME: Duration = millis(100);
/// A reported multicast group membership expires after this long, by which time the host has missed
/// two queries.
const GROUP_MEMBERSHIP_TIMEOUT: Duration = seconds(260);
const MAX_HOST_GROUPS: usize = 1024;
/// The maximum number of sources in a multicast group's source filter. If a filter has more, all
/// sources are accepted and the kernel filters them.
const MAX_FILTER_SOURCES: usize = 256;

/// Group record types of IGMPv3 and MLDv2.
const MODE_IS_INCLUDE: u8 = 1;
pub const MODE_IS_EXCLUDE: u8 = 2;
pub const CHANGE_TO_INCLUDE: u8 = 3;
pub const CHANGE_TO_EXCLUDE: u8 = 4;
const ALLOW_NEW_SOURCES: u8 = 5;
const BLOCK_OLD_SOURCES: u8 = 6;

pub struct GroupRecord {
    pub record_type: u8,
    pub group: IpAddr,
    pub source_addresses: Vec<IpAddr>,
}

struct LocalGroupMembership {
    /// Whether the filter is in EXCLUDE mode, in which `sources` lists the blocked sources instead
    /// of the accepted ones.
    is_exclude_mode: bool,
    source_addresses: BTreeSet<IpAddr>,
    joined_at: Instant,
    /// The time at which the source filter expires, or `None` if the filter is unknown because the
    /// group is known only from the kernel's group list. With an unknown filter, all sources are
    /// accepted and the kernel filters them.
    filter_expires_at: Option<Instant>,
    is_in_kernel_list: bool,
}

impl LocalGroupMembership {
    fn reset_source_filter(&mut self) {
        self.is_exclude_mode = true;
        self.source_addresses.clear();
        self.filter_expires_at = None;
    }
}

pub struct GroupListeners {
    memberships_by_group: BTreeMap<IpAddr, LocalGroupMembership>,
    query_timer: BackoffTimer,
}

/// Parses the group records of an IGMP or MLD report. Returns `None` if the packet is not IGMP, MLD
/// or neighbour discovery. Reports and leaves of older versions are converted to their IGMPv3
/// equivalents.
pub fn parse_membership_report(
    packet_info: &IpPacketInfo,
    packet_bytes: &[u8],
) -> Option<ParseResult<Vec<GroupRecord>>> {
    let (message_type, is_ipv4) = match packet_info.get_icmp_type(packet_bytes) {
        _ if packet_info.protocol == PROTOCOL_IGMP => (
            packet_info
                .get_transport_segment(packet_bytes)
                .first()
                .copied()
                .unwrap_or(0),
            true,
        ),
        Some(icmp_type @ (130..=137 | 143)) if packet_info.protocol == PROTOCOL_ICMPV6 => {
            (icmp_type, false)
        }
        _ => return None,
    };
    let read_address = move |wire_reader: &mut WireReader<'_>| {
        if is_ipv4 {
            wire_reader.read_array::<4>().map(IpAddr::from)
        } else {
            wire_reader.read_array::<16>().map(IpAddr::from)
        }
    };
    let parse_group_records = || {
        let mut wire_reader = WireReader::new(packet_info.get_transport_segment(packet_bytes));
        wire_reader.read_bytes(if is_ipv4 { 4 } else { 6 })?;
        let equivalent_group_record_type = match (message_type, is_ipv4) {
            (0x12 | 0x16, true) | (131, false) => MODE_IS_EXCLUDE,
            (0x17, true) | (132, false) => CHANGE_TO_INCLUDE,
            (0x22, true) | (143, false) => {
                let group_record_count = if is_ipv4 {
                    wire_reader.read_u32()? as u16
                } else {
                    wire_reader.read_u16()?
                };
                let read_group_record = |_| {
                    let [record_type, aux_data_words] = wire_reader.read_array()?;
                    let source_count = wire_reader.read_u16()?;
                    let group = read_address(&mut wire_reader)?;
                    let source_addresses = (0..source_count)
                        .map(|_| read_address(&mut wire_reader))
                        .collect::<ParseResult<_>>()?;
                    wire_reader.read_bytes(usize::from(aux_data_words) * 4)?;
                    Ok(GroupRecord {
                        record_type,
                        group,
                        source_addresses,
                    })
                };
                return (0..group_record_count).map(read_group_record).collect();
            }
            _ => return Ok(Vec::new()),
        };
        wire_reader.read_bytes(if is_ipv4 { 0 } else { 2 })?;
        Ok(vec![GroupRecord {
            record_type: equivalent_group_record_type,
            group: read_address(&mut wire_reader)?,
            source_addresses: Vec::new(),
        }])
    };
    Some(parse_group_records())
}

/// Returns whether `group` needs a multicast distribution tree. The all-nodes groups need none,
/// because their packets are flooded. Groups that the kernel joins for its own signalling, and
/// groups whose packets never leave the host, also need none.
pub fn needs_multicast_tree(group: IpAddr) -> bool {
    group.is_multicast()
        && match group {
            IpAddr::V4(group) => !matches!(group.octets(), [224, 0, 0, 1 | 22]),
            IpAddr::V6(group) => {
                // All nodes, all routers, MLDv2 routers and solicited nodes (RFC 4291, 2.7.1).
                let is_signalling_group = matches!(
                    group.segments(),
                    [0xff02, 0, 0, 0, 0, 0, 0, 1 | 2 | 0x16]
                        | [0xff05, 0, 0, 0, 0, 0, 0, 2]
                        | [0xff02, 0, 0, 0, 0, 1, 0xff00..=0xffff, _]
                );
                group.segments()[0] & 0x0f > 1 && !is_signalling_group
            }
        }
}

impl Default for GroupListeners {
    /// Creates an empty table. No query is sent until [`GroupListeners::restart_queries`] signals
    /// that the interface is up.
    fn default() -> Self {
        Self {
            memberships_by_group: BTreeMap::new(),
            query_timer: BackoffTimer::new_stopped(),
        }
    }
}

impl GroupListeners {
    /// Applies an IGMP or MLD group record. Returns `Some(is_listening)` if the record changes
    /// whether the host listens to the group, and `None` otherwise.
    pub fn apply_record(&mut self, now: Instant, group_record: GroupRecord) -> Option<bool> {
        let GroupRecord {
            record_type,
            group,
            source_addresses,
        } = group_record;
        let had_group_listener = self.memberships_by_group.contains_key(&group);
        if !needs_multicast_tree(group)
            || !had_group_listener && self.memberships_by_group.len() >= MAX_HOST_GROUPS
        {
            return None;
        }
        let create_group_membership = || LocalGroupMembership {
            is_exclude_mode: false,
            source_addresses: BTreeSet::new(),
            joined_at: now,
            filter_expires_at: Some(now),
            is_in_kernel_list: false,
        };
        let group_membership = self
            .memberships_by_group
            .entry(group)
            .or_insert_with(create_group_membership);
        if group_membership.filter_expires_at.is_none()
            && matches!(record_type, ALLOW_NEW_SOURCES | BLOCK_OLD_SOURCES)
        {
            // An incremental change cannot be applied to an unknown filter, so the whole filter is
            // queried.
            self.query_timer.reset_backoff(now);
            return None;
        }
        match (record_type, group_membership.is_exclude_mode) {
            // A long list of included sources is split over several records.
            (MODE_IS_INCLUDE | ALLOW_NEW_SOURCES, false) | (BLOCK_OLD_SOURCES, true) => {
                group_membership.source_addresses.extend(source_addresses)
            }
            (ALLOW_NEW_SOURCES, true) | (BLOCK_OLD_SOURCES, false) => group_membership
                .source_addresses
                .retain(|source_address| !source_addresses.contains(source_address)),
            (MODE_IS_INCLUDE..=CHANGE_TO_EXCLUDE, _) => {
                group_membership.is_exclude_mode =
                    matches!(record_type, MODE_IS_EXCLUDE | CHANGE_TO_EXCLUDE);
                group_membership.source_addresses = source_addresses.into_iter().collect();
            }
            _ => {}
        }
        if group_membership.source_addresses.len() > MAX_FILTER_SOURCES {
            group_membership.is_exclude_mode = true;
            group_membership.source_addresses = BTreeSet::new();
        }
        group_membership.filter_expires_at = Some(now + GROUP_MEMBERSHIP_TIMEOUT);
        let is_listening_to_group =
            group_membership.is_exclude_mode || !group_membership.source_addresses.is_empty();
        if !is_listening_to_group {
            self.memberships_by_group.remove(&group);
        }
        (is_listening_to_group != had_group_listener).then_some(is_listening_to_group)
    }

    /// Adds the groups in `kernel_groups`, the kernel's list as read at `read_at`. Removes and
    /// returns the groups that were joined before `read_at` and are not in the list.
    pub fn sync_with_kernel_list(
        &mut self,
        read_at: Instant,
        kernel_groups: &BTreeSet<IpAddr>,
    ) -> Vec<IpAddr> {
        // The kernel's group list always contains the all-nodes group, unless the list could not be
        // read for that IP version.
        let is_kernel_list_available = |group: &IpAddr| match group {
            IpAddr::V4(_) => kernel_groups.contains(&ALL_HOSTS_GROUP.into()),
            IpAddr::V6(_) => kernel_groups.contains(&ALL_NODES_GROUP.into()),
        };
        let removed_groups = self
            .memberships_by_group
            .extract_if(.., |group, group_membership| {
                group_membership.is_in_kernel_list = kernel_groups.contains(group);
                !group_membership.is_in_kernel_list
                    && is_kernel_list_available(group)
                    && group_membership.joined_at < read_at
            });
        let removed_groups = removed_groups.map(|(group, _)| group).collect();
        for group in kernel_groups
            .iter()
            .filter(|group| needs_multicast_tree(**group))
        {
            if self.memberships_by_group.len() < MAX_HOST_GROUPS {
                self.memberships_by_group
                    .entry(*group)
                    .or_insert(LocalGroupMembership {
                        is_exclude_mode: true,
                        source_addresses: BTreeSet::new(),
                        joined_at: read_at,
                        filter_expires_at: None,
                        is_in_kernel_list: true,
                    });
            }
        }
        removed_groups
    }

    pub fn accepts_source(&self, group: IpAddr, source_address: IpAddr) -> bool {
        self.memberships_by_group
            .get(&group)
            .is_some_and(|group_membership| {
                group_membership.source_addresses.contains(&source_address)
                    != group_membership.is_exclude_mode
            })
    }

    pub fn get_join_time(&self, group: IpAddr) -> Option<Instant> {
        self.memberships_by_group
            .get(&group)
            .map(|group_membership| group_membership.joined_at)
    }

    pub fn iter_groups(&self) -> impl Iterator<Item = IpAddr> {
        self.memberships_by_group.keys().copied()
    }

    pub fn next_deadline(&self) -> Instant {
        self.query_timer.deadline
    }

    /// Schedules an immediate query and resets the query interval, as after the interface has been
    /// recreated.
    pub fn restart_queries(&mut self, now: Instant) {
        self.query_timer.reset_backoff(now);
    }

    /// If queries are due, returns the IGMP and MLD query packets, and the groups that were removed
    /// because their membership expired.
    pub fn poll_queries(&mut self, now: Instant) -> Option<([Vec<u8>; 2], Vec<IpAddr>)> {
        // Expiry is extended by the time spent suspended, during which the host could not respond.
        let suspended_duration = now.duration_since(self.query_timer.deadline);
        self.query_timer
            .fire_if_expired(now, GROUP_QUERY_INTERVAL_RANGE)
            .then(|| {
                let expired_groups =
                    self.memberships_by_group
                        .extract_if(.., |_, group_membership| {
                            if let Some(expires_at) = &mut group_membership.filter_expires_at {
                                *expires_at += suspended_duration
                                    .min(now.duration_since(group_membership.joined_at));
                                if *expires_at <= now {
                                    group_membership.reset_source_filter();
                                }
                            }
                            group_membership.filter_expires_at.is_none()
                                && !group_membership.is_in_kernel_list
                        });
                (
                    [build_igmp_query(), build_mld_query()],
                    expired_groups.map(|(group, _)| group).collect(),
                )
            })
    }
}

/// The last bytes of both the IGMP and the MLD general query: the robustness variable, the query
/// interval and a source count of zero.
const GROUP_GENERAL_QUERY_SUFFIX: [u8; 4] = [2, 125, 0, 0];

fn build_igmp_query() -> Vec<u8> {
    let mut membership_query_bytes = Vec::new();
    membership_query_bytes
        .put_u8(0x11)
        .put_u8((MAX_QUERY_RESPONSE_TIME.as_millis() / 100) as u8)
        .put_u16(0)
        .put_u32(0)
        .put_bytes(&GROUP_GENERAL_QUERY_SUFFIX);
    build_igmp_packet(
        Ipv4Addr::UNSPECIFIED,
        ALL_HOSTS_GROUP,
        &membership_query_bytes,
    )
}

fn build_mld_query() -> Vec<u8> {
    let mut membership_query_bytes = Vec::new();
    membership_query_bytes
        .put_u8(130)
        .put_u8(0)
        .put_u16(0)
        .put_u16(MAX_QUERY_RESPONSE_TIME.as_millis() as u16)
        .put_u16(0)
        .put_bytes(&[0; 16])
        .put_bytes(&GROUP_GENERAL_QUERY_SUFFIX);
    build_mld_packet(
        super::ethernet::VIRTUAL_ROUTER_ADDRESS,
        ALL_NODES_GROUP,
        &membership_query_bytes,
    )
}

/// Wraps an IGMP message in an IPv4 packet with a TTL of 1 and the router alert option.
fn build_igmp_packet(
    source_address: Ipv4Addr,
    destination: Ipv4Addr,
    igmp_message: &[u8],
) -> Vec<u8> {
    let mut packet = Vec::new();
    packet
        .put_bytes(&[0x46, 0xc0, 0, 0, 0, 0, 0x40, 0, 1, PROTOCOL_IGMP, 0, 0])
        .put_bytes(&source_address.octets())
        .put_bytes(&destination.octets());
    packet.put_bytes(&[0x94, 4, 0, 0]).put_bytes(igmp_message);
    checksum::set_ip_length(&mut packet, 24 + igmp_message.len());
    checksum::finalize_checksum(&mut packet, 24, 2);
    packet
}

/// Wraps an MLD message in an IPv6 packet with a hop limit of 1 and the router alert option.
fn build_mld_packet(
    source_address: Ipv6Addr,
    destination: Ipv6Addr,
    mld_message: &[u8],
) -> Vec<u8> {
    let mut packet = Vec::new();
    packet
        .put_bytes(&[0x60, 0, 0, 0, 0, 0, 0, 1])
        .put_bytes(&source_address.octets())
        .put_bytes(&destination.octets());
    packet
        .put_bytes(&[PROTOCOL_ICMPV6, 0, 5, 2, 0, 0, 1, 0])
        .put_bytes(mld_message);
    checksum::set_ip_length(&mut packet, 48 + mld_message.len());
    let partial_checksum = checksum::sum_pseudo_header(&packet, PROTOCOL_ICMPV6, mld_message.len());
    write_u16_be(&mut packet, 50, partial_checksum);
    checksum::finalize_checksum(&mut packet, 48, 2);
    packet
}

/// Builds the IGMPv3 or MLDv2 report that a host would send for one group record with no sources.
/// Simulated hosts use this function.
pub fn build_membership_report(group_record_type: u8, group: IpAddr) -> Vec<u8> {
    let mut membership_report_bytes = Vec::new();
    membership_report_bytes
        .put_u8(if group.is_ipv4() { 0x22 } else { 143 })
        .put_bytes(&[0; 5])
        .put_u16(1)
        .put_u8(group_record_type)
        .put_bytes(&[0; 3]);
    match group {
        IpAddr::V4(group) => build_igmp_packet(
            Ipv4Addr::UNSPECIFIED,
            [224, 0, 0, 22].into(),
            membership_report_bytes.put_bytes(&group.octets()),
        ),
        IpAddr::V6(group) => build_mld_packet(
            Ipv6Addr::UNSPECIFIED,
            [0xff02, 0, 0, 0, 0, 0, 0, 0x16].into(),
            membership_report_bytes.put_bytes(&group.octets()),
        ),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const TEST_GROUP: IpAddr = IpAddr::V4(Ipv4Addr::new(232, 1, 2, 3));
    const TEST_SOURCE_ADDRESSES: [IpAddr; 2] = [
        IpAddr::V4(Ipv4Addr::new(10, 0, 0, 1)),
        IpAddr::V4(Ipv4Addr::new(10, 0, 0, 2)),
    ];

    fn instant_at_seconds(elapsed_seconds: u64) -> Instant {
        Instant::ZERO + seconds(elapsed_seconds)
    }

    fn build_kernel_group_set(group_addresses: &[IpAddr]) -> BTreeSet<IpAddr> {
        group_addresses
            .iter()
            .copied()
            .chain([ALL_HOSTS_GROUP.into()])
            .collect()
    }

    fn build_group_record(group_record_type: u8, source_addresses: &[IpAddr]) -> GroupRecord {
        GroupRecord {
            record_type: group_record_type,
            group: TEST_GROUP,
            source_addresses: source_addresses.to_vec(),
        }
    }

    #[test]
    fn kernel_listed_group_survives_source_filter_expiry() {
        let mut group_listeners = GroupListeners::default();
        group_listeners.restart_queries(Instant::ZERO);
        group_listeners.apply_record(
            Instant::ZERO,
            build_group_record(ALLOW_NEW_SOURCES, &TEST_SOURCE_ADDRESSES[..1]),
        );
        group_listeners.sync_with_kernel_list(
            instant_at_seconds(1),
            &build_kernel_group_set(&[TEST_GROUP]),
        );
        assert!(!group_listeners.accepts_source(TEST_GROUP, TEST_SOURCE_ADDRESSES[1]));
        while group_listeners.next_deadline() < instant_at_seconds(3600) {
            let (_, expired_groups) = group_listeners
                .poll_queries(group_listeners.next_deadline())
                .unwrap();
            assert!(expired_groups.is_empty());
        }
        assert!(group_listeners.accepts_source(TEST_GROUP, TEST_SOURCE_ADDRESSES[1]));
    }

    #[test]
    fn unknown_source_filter_ignores_incremental_records() {
        let mut group_listeners = GroupListeners::default();
        let now = instant_at_seconds(1);
        group_listeners.sync_with_kernel_list(now, &build_kernel_group_set(&[TEST_GROUP]));
        group_listeners.apply_record(
            now,
            build_group_record(ALLOW_NEW_SOURCES, &TEST_SOURCE_ADDRESSES[..1]),
        );
        assert!(
            group_listeners.accepts_source(TEST_GROUP, TEST_SOURCE_ADDRESSES[1])
                && group_listeners.next_deadline() <= now
        );
        group_listeners.apply_record(
            now,
            build_group_record(MODE_IS_INCLUDE, &TEST_SOURCE_ADDRESSES[..1]),
        );
        assert_eq!(
            TEST_SOURCE_ADDRESSES.map(|source| group_listeners.accepts_source(TEST_GROUP, source)),
            [true, false]
        );
    }

    #[test]
    fn stale_or_unreadable_kernel_list_removes_no_group() {
        let mut group_listeners = GroupListeners::default();
        group_listeners.apply_record(
            instant_at_seconds(2),
            build_group_record(CHANGE_TO_EXCLUDE, &[]),
        );
        let now = instant_at_seconds(3);
        assert!(
            group_listeners
                .sync_with_kernel_list(instant_at_seconds(1), &build_kernel_group_set(&[]))
                .is_empty()
        );
        assert!(
            group_listeners
                .sync_with_kernel_list(now, &BTreeSet::new())
                .is_empty()
        );
        assert_eq!(
            group_listeners.sync_with_kernel_list(now, &build_kernel_group_set(&[])),
            [TEST_GROUP]
        );
    }

    #[test]
    fn lost_leave_reports_do_not_fill_group_table() {
        let mut group_listeners = GroupListeners::default();
        for group_index in 0..4 * MAX_HOST_GROUPS as u32 {
            let group = IpAddr::from(Ipv4Addr::from_bits(0xef00_0000 + group_index));
            let now = instant_at_seconds(group_index.into());
            group_listeners.sync_with_kernel_list(now, &build_kernel_group_set(&[group]));
            assert_eq!(Vec::from_iter(group_listeners.iter_groups()), [group]);
        }
    }
}
