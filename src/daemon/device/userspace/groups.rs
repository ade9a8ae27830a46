//! The userspace device's multicast group memberships. The device reports them to the node with
//! IGMP and MLD, as a kernel does, so multicast trees, the access policy and group encryption apply
//! as they do with a TUN interface.

use std::collections::{BTreeSet, VecDeque};
use std::net::IpAddr;

use crate::ip::group_listeners::{
    CHANGE_TO_EXCLUDE, CHANGE_TO_INCLUDE, MODE_IS_EXCLUDE, build_membership_report,
    needs_multicast_tree,
};

/// The maximum number of multicast groups that a node can join.
pub const MAX_JOINED_GROUPS: usize = 128;

#[derive(Default)]
pub struct GroupMemberships {
    joined_groups: BTreeSet<IpAddr>,
}

impl GroupMemberships {
    pub fn can_join(&self, group: IpAddr) -> bool {
        self.joined_groups.len() < MAX_JOINED_GROUPS || self.joined_groups.contains(&group)
    }

    /// Replaces the joined groups with `group_addresses`, and appends a report of each change to
    /// `outgoing_packets`.
    pub fn set_groups(
        &mut self,
        group_addresses: impl Iterator<Item = IpAddr>,
        outgoing_packets: &mut VecDeque<Vec<u8>>,
    ) {
        let group_addresses: BTreeSet<IpAddr> = group_addresses
            .filter(|group| needs_multicast_tree(*group))
            .collect();
        let left_groups = self.joined_groups.difference(&group_addresses);
        outgoing_packets
            .extend(left_groups.map(|group| build_membership_report(CHANGE_TO_INCLUDE, *group)));
        let new_groups = group_addresses.difference(&self.joined_groups);
        outgoing_packets
            .extend(new_groups.map(|group| build_membership_report(CHANGE_TO_EXCLUDE, *group)));
        self.joined_groups = group_addresses;
    }

    /// Responds to the node's periodic query, without which the memberships expire. The node sends
    /// its IGMP and MLD queries together, so one response covers both address families.
    pub fn handle_query(&self, outgoing_packets: &mut VecDeque<Vec<u8>>) {
        let group_addresses = self.joined_groups.iter();
        outgoing_packets
            .extend(group_addresses.map(|group| build_membership_report(MODE_IS_EXCLUDE, *group)));
    }
}
