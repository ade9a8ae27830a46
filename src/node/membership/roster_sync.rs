//! Passes each roster change to the components whose state depends on it.

use super::advertisement::{AdvertisementUpdate, AdvertiserContext};
use crate::node::inspect::history::log_added_records;
use crate::node::{Node, NodeEvent, PersistUrgency};
use crate::roster::RosterDelta;
use crate::roster::policy::{Policy, ResolvedPolicy};
use crate::time::{Duration, Instant, seconds};
use crate::wire::NodeId;

/// The upper limit on the delay of a roster check, so that a distant expiry cannot overflow a deadline.
const MAX_ROSTER_CHECK_DELAY: Duration = seconds(365 * 24 * 3600);

impl Node {
    /// Signs and floods a new node advertisement if its content has changed. Returns whether a new
    /// advertisement was issued.
    pub(in crate::node) fn update_node_advertisement(&mut self, now: Instant) -> bool {
        let advertiser_context = AdvertiserContext {
            now,
            config: &self.config,
            membership: &self.membership,
            links: self.link_layer.links_view(),
        };
        let added_record = match self
            .node_advertiser
            .sign_advertisement_if_changed(&advertiser_context)
        {
            AdvertisementUpdate::Unchanged => None,
            AdvertisementUpdate::Deferred { retry_at } => {
                self.roster_check_at.set_if_earlier(retry_at);
                None
            }
            AdvertisementUpdate::Signed(advertisement_record) => self
                .membership
                .roster
                .merge_records(&[advertisement_record])
                .added_encoded_records
                .pop(),
        };
        added_record
            .map(|advertisement_record| {
                self.propagate_added_records(now, vec![advertisement_record], None)
            })
            .is_some()
    }

    /// Signs the retained revocations as this admin and propagates the new records. Returns whether
    /// any were added.
    fn countersign_pending_revocations(&mut self, now: Instant) -> bool {
        let countersigned_records = self.membership.sign_pending_revocations();
        let added_records = self
            .membership
            .roster
            .merge_records(&countersigned_records)
            .added_encoded_records;
        (!added_records.is_empty())
            .then(|| self.propagate_added_records(now, added_records, None))
            .is_some()
    }

    /// Confirms the admissions by this admin's invites, and propagates the new records. Returns
    /// whether any were added. They are stored first, so that no use is confirmed twice after a crash.
    fn confirm_admissions(&mut self, now: Instant) -> bool {
        self.membership.update_admission_arrivals();
        let delay_millis = self.membership.get_confirmation_delay_millis();
        if delay_millis > 0 {
            self.roster_check_at
                .set_if_earlier(now + Duration::from_millis(delay_millis));
            return false;
        }
        let records = self.membership.sign_admission_confirmations();
        if records.is_empty() {
            return false;
        }
        match self.commit_change(|membership, _| membership.apply_records(&records)) {
            Ok(added_records) => (!added_records.is_empty())
                .then(|| self.propagate_added_records(now, added_records, None))
                .is_some(),
            Err(error) => {
                tracing::warn!("cannot confirm {} admissions: {error}", records.len());
                false
            }
        }
    }

    /// Updates all state that depends on the roster or the config.
    pub(in crate::node) fn handle_roster_change(&mut self, now: Instant) {
        self.membership.roster.invalidate_derived_state();
        self.apply_roster_delta(now);
    }

    /// Updates the state that depends on the parts of the roster that have changed.
    pub(in crate::node) fn apply_roster_delta(&mut self, now: Instant) {
        // A due roster check may have been scheduled for an input other than the roster, such as
        // the clock, so all derived state is invalidated.
        if std::mem::replace(&mut self.roster_check_at, Instant::NEVER) <= now {
            self.membership.roster.invalidate_derived_state();
        }
        self.update_roster_clock(now);
        self.membership.roster.update_expiries();
        if self.countersign_pending_revocations(now)
            || self.confirm_admissions(now)
            || self.update_node_advertisement(now)
        {
            return;
        }
        let roster_delta = self.membership.roster.take_delta();
        log_added_records(self.roster(), &roster_delta.added_record_ids);
        if roster_delta.affects_members() {
            self.with_gossip(now, |roster_gossip, gossip_context| {
                roster_gossip.notify_removed_neighbours(gossip_context)
            });
        }
        self.membership.update_local_state();
        self.link_layer
            .handle_roster_change(now, &self.membership.roster);
        if roster_delta.has_new_void_records {
            let neighbour_ids: Vec<_> = self.link_layer.neighbours().keys().copied().collect();
            for neighbour_id in neighbour_ids {
                self.send_records_outside_digest(now, neighbour_id);
            }
        }
        if roster_delta.affects_mesh_key() {
            self.update_mesh_key(now);
        }
        if roster_delta.affects_members() {
            self.remove_routes_of_former_members(now);
        }
        self.update_policy_enforcement(now, &roster_delta);
        if roster_delta.affects_gateways() {
            self.gateway_table.rebuild_table(
                self.id(),
                &self.membership.roster,
                &self.config,
                &mut self.routing_state.aodv,
            );
            self.packet_filter.flow_tracker.is_gateway =
                !self.gateway_table.served_prefixes().is_empty();
        }
        let temporary_root_key_expiry = self
            .membership
            .expire_temporary_root_key(self.wall_clock(now).as_secs());
        let unix_seconds = self.wall_clock(now).as_secs();
        let pairing_code_expiries = (self.membership.invites.iter())
            .filter(|invite| invite.get_active_nameplate(unix_seconds).is_some())
            .map(|invite| invite.options.expires);
        if let Some(next_expiry) = self
            .roster()
            .next_expiry_unix_seconds()
            .into_iter()
            .chain(temporary_root_key_expiry)
            .chain(pairing_code_expiries)
            .chain(self.roster().get_next_invite_expiry(unix_seconds))
            .min()
        {
            let time_remaining = seconds(next_expiry).saturating_sub(self.wall_clock(now));
            self.roster_check_at
                .set_if_earlier(now + time_remaining.min(MAX_ROSTER_CHECK_DELAY));
        }
        self.request_persist(PersistUrgency::Deferred);
        if !matches!(
            self.pending_events.back(),
            Some(NodeEvent::HostConfigChanged)
        ) {
            self.pending_events.push_back(NodeEvent::HostConfigChanged);
        }
        self.raise_required_features(now);
    }

    fn remove_routes_of_former_members(&mut self, now: Instant) {
        let roster = &self.membership.roster;
        // Only revoked nodes are removed. A node that may become a member again keeps its best
        // (sequence number, metric) pair, because other nodes' routes still rely on it for loop
        // freedom.
        self.routing_state
            .aodv
            .route_table
            .retain_destinations(|destination_id| !roster.is_revoked(destination_id));
        self.routing_state.sequence_state.clear_verification_cache();
        let group_leader_ids =
            self.routing_state
                .maodv
                .group_entries
                .values()
                .filter_map(|group_entry| {
                    Some(
                        group_entry
                            .highest_leader_epoch?
                            .leader_epoch
                            .leader_node_id,
                    )
                });
        let removed_leader_ids: Vec<NodeId> = group_leader_ids
            .filter(|leader_id| roster.get_active_member(*leader_id).is_none())
            .collect();
        if !removed_leader_ids.is_empty() {
            self.with_routing(now, |_, maodv, routing_context| {
                maodv.retain_valid_leaders(routing_context, |leader_id| {
                    !removed_leader_ids.contains(&leader_id)
                })
            });
        }
    }

    /// Handles a neighbour's roster digest that equals the local digest. If the local node still
    /// has no access policy, no policy can be in transit from that neighbour, so policy enforcement
    /// is evaluated again.
    pub(in crate::node) fn handle_roster_digest_match(&mut self, now: Instant) {
        if self.membership.policy_state.policy_text().is_none() {
            self.update_policy_enforcement(now, &RosterDelta::default());
            self.request_persist(PersistUrgency::Deferred);
        }
        self.raise_required_features(now);
    }

    fn update_policy_enforcement(&mut self, now: Instant, roster_delta: &RosterDelta) {
        let was_awaiting_policy = self.membership.policy_state.policy_text().is_none();
        if self.membership.restore_state.is_some() {
            let roster_confirming_neighbours = self
                .link_layer
                .links_view()
                .list_roster_confirming_neighbours();
            self.membership
                .confirm_restored_roster(&roster_confirming_neighbours);
        }
        let is_roster_confirmed = self.membership.restore_state.is_none()
            && self.link_layer.links_view().is_roster_confirmed();
        self.membership
            .policy_state
            .update_from_roster(&self.membership.roster, is_roster_confirmed);
        self.link_layer
            .set_awaiting_policy(now, self.membership.policy_state.policy_text().is_none());
        // While the node is waiting to learn the access policy, the policy can take effect with no
        // change to the roster.
        if was_awaiting_policy || roster_delta.affects_filter_rules() {
            self.update_filter_rules();
        }
        if was_awaiting_policy || roster_delta.affects_group_access() {
            self.multicast_state
                .group_encryption
                .invalidate_access_caches();
        }
    }

    fn update_filter_rules(&mut self) {
        let resolved_policy_rules = match self.membership.policy_state.policy_text() {
            _ if !self.config.accept_inbound => Some(ResolvedPolicy::default()),
            None => Some(ResolvedPolicy::default()),
            Some("") => None,
            // A policy that this version cannot parse denies all inbound traffic.
            Some(policy_text) => Some(
                Policy::parse(policy_text)
                    .unwrap_or_default()
                    .resolve_for_receiver(self.membership.get_local_member(), self.roster()),
            ),
        };
        self.packet_filter.set_rules(resolved_policy_rules);
    }

    /// Sets the roster's clock from the wall clock. Must be called before a record is signed,
    /// because that clock supplies the record's timestamp.
    pub(in crate::node) fn update_roster_clock(&mut self, now: Instant) {
        let unix_millis = self.wall_clock(now).as_millis() as u64;
        self.membership.roster.set_clock(unix_millis);
    }
}
