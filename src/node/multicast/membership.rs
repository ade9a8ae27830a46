//! Synchronises the node's multicast group memberships with the host's.

use std::collections::BTreeSet;
use std::net::IpAddr;

use crate::ip::group_listeners::GroupRecord;
use crate::node::Node;
use crate::time::Instant;

impl Node {
    pub(in crate::node) fn handle_membership_report(
        &mut self,
        now: Instant,
        group_record: GroupRecord,
    ) {
        let group_address = group_record.group;
        match self
            .multicast_state
            .group_listeners
            .apply_record(now, group_record)
        {
            Some(true) => self.set_group_membership(now, group_address, true),
            Some(false) => self.update_group_memberships(now, &[group_address]),
            None => {}
        }
    }

    /// Applies the kernel's list of the groups joined on the interface, which was read at `read_at`.
    pub fn apply_kernel_group_list(
        &mut self,
        now: Instant,
        read_at: Instant,
        joined_group_addresses: &BTreeSet<IpAddr>,
    ) {
        let left_groups = self
            .multicast_state
            .group_listeners
            .sync_with_kernel_list(read_at, joined_group_addresses);
        self.update_group_memberships(now, &left_groups);
        self.process_events(now);
    }

    pub(in crate::node) fn poll_multicast_listeners(&mut self, now: Instant) {
        if let Some((query_packets, expired_groups)) =
            self.multicast_state.group_listeners.poll_queries(now)
        {
            query_packets.iter().for_each(|membership_query_packet| {
                self.host_inbox.push_uncoalesced(membership_query_packet)
            });
            self.update_group_memberships(now, &expired_groups);
            self.multicast_state
                .group_encryption
                .remove_stale_keys(now, &self.membership.roster);
        }
    }

    /// Leaves `left_groups`, then joins each of the host's multicast groups that the node is not a
    /// member of, including groups whose join was rejected at the group limit.
    fn update_group_memberships(&mut self, now: Instant, left_groups: &[IpAddr]) {
        for group_address in left_groups {
            self.set_group_membership(now, *group_address, false);
        }
        let group_table = &self.routing_state.maodv.group_entries;
        let unjoined_groups: Vec<_> = self
            .multicast_state
            .group_listeners
            .iter_groups()
            .filter(|group_address| {
                !group_table
                    .get(group_address)
                    .is_some_and(|group_entry| group_entry.is_member)
            })
            .collect();
        for group_address in unjoined_groups {
            self.set_group_membership(now, group_address, true);
        }
    }

    fn set_group_membership(&mut self, now: Instant, group_address: IpAddr, is_group_member: bool) {
        let result = self.with_routing(now, |_, maodv, routing_context| {
            maodv.set_membership(routing_context, group_address, is_group_member)
        });
        self.multicast_state
            .multicast_limits
            .record_group_limit_error(now, result);
        self.record_drop_on_error(result);
    }
}
