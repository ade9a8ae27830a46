//! Randomised model-based tests of the roster. Each seeded schedule mixes admin commands, record
//! deliveries, restarts, restores from backup, wrong clocks and full disks. After each step, the
//! affected node is compared with its reference [`Model`], and the node's incrementally updated
//! view is compared with a rebuilt view.
//!
//! `HOPVINE_SCHEDULES` sets the number of schedules.

use std::collections::BTreeMap;

use rand::RngExt;
use rand::seq::{IndexedRandom, IteratorRandom};

use super::model::{EventSubject, ModelEvent, RosterModel, SETTING_DISABLED, SETTING_ENABLED};
use super::*;
use crate::roster::conflicts::RosterSettingKey;
use crate::roster::enrol::JoinRequestPayload;
use crate::roster::record::{MemberAttribute, MemberChange};
use crate::wire::features::FeatureSet;

const DEFAULT_SCHEDULE_COUNT: u64 = 150;
const STEP_COUNT: u64 = 30;
const START_MILLIS: u64 = 1_800_000_000_000;
const HOUR_MILLIS: i64 = 3_600_000;
const YEAR_MILLIS: i64 = 365 * 24 * HOUR_MILLIS;
/// The sets of clock errors, in milliseconds. Each schedule draws its clock errors from one set.
const CLOCK_ERRORS_MILLIS: [&[i64]; 3] = [
    &[0],
    &[0, 0, 0, -20_000, 20_000, -HOUR_MILLIS, HOUR_MILLIS],
    &[
        0,
        0,
        0,
        0,
        0,
        0,
        -20_000,
        -57 * YEAR_MILLIS,
        100 * YEAR_MILLIS,
    ],
];
/// The number of admin replicas: the founder and two other admins. The last replica is an ordinary
/// member.
const ADMIN_COUNT: usize = 3;
const GUEST_LIFETIME_SECONDS: u64 = 10;
const TEST_GROUP_PREFIX: &str = "239.1.0.0/16";
const TEST_ROUTE_PREFIX: &str = "192.168.7.0/24";
const TEST_TAG: &str = "ops";

#[derive(Clone)]
struct RosterReplica {
    membership: LocalMembership,
    reference_model: RosterModel,
    /// This admin's latest change to each setting.
    local_changes: BTreeMap<EventSubject, ModelEvent>,
    /// The ids of the members that this replica's latest invite has admitted.
    admitted_node_ids: Vec<NodeId>,
}

#[derive(Clone)]
struct ScheduleRunner {
    roster_replicas: Vec<RosterReplica>,
    replica_backups: Vec<RosterReplica>,
    /// Every record that has been signed, in the order of real time.
    all_signed_records: Vec<Vec<u8>>,
    /// The event that each record carries, by record id.
    events_by_record_id: BTreeMap<u64, ModelEvent>,
    /// For each setting, the author and value of the command that was issued last in real time.
    last_commands: BTreeMap<EventSubject, (NodeId, String)>,
    /// The setting values that were in effect on an admin's node when that admin replaced them.
    replaced_values: BTreeSet<(EventSubject, String)>,
    /// Whether the clock errors exceed the period for which an overridden change is reported.
    has_large_clock_errors: bool,
}

/// Returns the subject of `roster_record`: the member or setting that the record affects. The
/// reference model supplies every other field of the corresponding event.
fn get_record_subject(roster_record: &RosterRecord) -> Option<EventSubject> {
    Some(match &roster_record.body {
        RecordBody::Member(member_grant) => EventSubject::Grant(member_grant.node_id),
        RecordBody::Revocation(node_id) => {
            EventSubject::Revocation(*node_id, roster_record.record_stamp?.original_revoker)
        }
        RecordBody::Readmission(node_id, revoker_id) => {
            EventSubject::Readmission(*node_id, *revoker_id)
        }
        RecordBody::RouteApproval(node_id, _) => EventSubject::Approval(*node_id),
        RecordBody::Policy(_) => EventSubject::Policy,
        RecordBody::GroupSeal(..) => EventSubject::GroupEncryption,
        RecordBody::MemberUpdate(member_update) => {
            match member_update.attribute_change.get_attribute() {
                MemberAttribute::Name => EventSubject::Name(member_update.member_id),
                MemberAttribute::Tag(_) => EventSubject::Tag(member_update.member_id),
                MemberAttribute::SubnetApproval(_) => {
                    EventSubject::SubnetRoute(member_update.member_id)
                }
                MemberAttribute::Expiry => return None,
            }
        }
        _ => return None,
    })
}

fn to_conflicting_roster_setting(event_subject: EventSubject) -> RosterSettingKey {
    match event_subject {
        EventSubject::GroupEncryption => RosterSettingKey::Seal(TEST_GROUP_PREFIX.parse().unwrap()),
        EventSubject::Name(node_id) => RosterSettingKey::Name(node_id.0),
        EventSubject::Tag(node_id) => RosterSettingKey::Tag(node_id.0, parse_roster_name(TEST_TAG)),
        EventSubject::SubnetRoute(node_id) => {
            RosterSettingKey::Route(node_id.0, TEST_ROUTE_PREFIX.parse().unwrap())
        }
        _ => RosterSettingKey::Policy,
    }
}

fn create_persist_callback(
    is_disk_full: bool,
) -> impl FnMut(&LocalMembership) -> Result<(), String> {
    move |_| (!is_disk_full).ok_or_else(|| "No space left on device".to_owned())
}

/// Checks that the view and digests of `roster` equal those of a rebuilt roster, and that the
/// roster's delta covers every difference from `previous_view`.
fn check_incremental_view(roster: &mut Roster, previous_view: &RosterView) {
    let mut rebuilt_roster = roster.clone();
    rebuilt_roster.stale_digest_ranges.fill(true);
    rebuilt_roster.rebuild_view();
    assert_eq!(roster.derived_view, rebuilt_roster.derived_view);
    assert_eq!(roster.digest(), rebuilt_roster.digest());
    assert_eq!(
        roster.digest().xor_digest,
        roster
            .records_by_id
            .keys()
            .fold(0, |xor_digest, record_id| xor_digest ^ record_id)
    );
    // A restart or a restore replaces the roster, and invalidates all derived state instead.
    if rebuilt_roster.take_delta().is_invalidated {
        roster.take_delta();
        return;
    }
    rebuilt_roster.record_view_differences(previous_view);
    let (actual_delta, expected_delta) = (roster.take_delta(), rebuilt_roster.take_delta());
    assert!(
        actual_delta
            .changed_member_ids
            .is_superset(&expected_delta.changed_member_ids)
    );
    assert!(actual_delta.affects_gateways() >= expected_delta.has_changed_routes);
    assert!(actual_delta.has_changed_policy >= expected_delta.has_changed_policy);
    assert!(actual_delta.has_changed_sealed_groups >= expected_delta.has_changed_sealed_groups);
}

impl RosterReplica {
    fn compare_with_model(&self) {
        let (roster, reference_model) = (&self.membership.roster, &self.reference_model);
        let member_grant_events = reference_model.get_member_grants();
        assert!(
            roster
                .derived_view
                .members
                .keys()
                .eq(member_grant_events.keys())
        );
        for (&node_id, grant_event) in &member_grant_events {
            let member = &roster.derived_view.members[&node_id];
            let expected_name = reference_model
                .get_latest_value(EventSubject::Name(node_id))
                .unwrap_or(&grant_event.setting_value);
            let expected_member_status = match (
                reference_model.is_unrevoked_member(node_id),
                reference_model.is_active(node_id),
            ) {
                (false, _) => MembershipStatus::Revoked,
                (true, false) => MembershipStatus::Expired,
                (true, true) => MembershipStatus::Active,
            };
            assert_eq!(member.status, expected_member_status, "{expected_name}");
            assert_eq!(member.assigned_name.to_string(), expected_name);
            let has_tag = reference_model.get_latest_value(EventSubject::Tag(node_id))
                == Some(SETTING_ENABLED);
            assert_eq!(member.tags.contains(&parse_roster_name(TEST_TAG)), has_tag);
            assert_eq!(
                roster
                    .derived_view
                    .is_route_approved(node_id, TEST_ROUTE_PREFIX.parse().unwrap()),
                reference_model.is_subnet_approved(node_id)
            );
            if member.status != MembershipStatus::Revoked {
                assert_eq!(roster.find_name_holder(&member.name), Some(member));
            }
        }
        let policy_text = roster
            .signed_policy()
            .map(|signed_policy| signed_policy.policy_text.as_str());
        assert_eq!(
            policy_text,
            reference_model.get_latest_value(EventSubject::Policy)
        );
        assert_eq!(
            self.membership.sealed_group_prefixes.prefixes().len() == 1,
            reference_model.group_encryption_serial.is_some()
        );
        assert_eq!(
            self.membership.restore_state.is_some(),
            reference_model.restored_at_millis.is_some()
        );
        assert!(
            self.membership.restore_state.is_none()
                || self.membership.policy_state.policy_text().is_none()
        );
    }

    fn simulate_restart(&mut self) {
        let (membership, roster) = (&self.membership, &self.membership.roster);
        let local_state_json = serde_json::to_string(&membership.export_local_state()).unwrap();
        let roster = Roster::from_records(
            roster.root_public_key,
            membership.local_identity.node_id,
            &list_encoded_records(roster),
        );
        let previous_view =
            std::mem::replace(&mut self.membership.roster, roster.unwrap()).derived_view;
        self.membership.local_change_log = Default::default();
        self.membership.restore_state = None;
        self.membership
            .import_local_state(serde_json::from_str(&local_state_json).unwrap());
        assert_eq!(self.membership.roster.derived_view, previous_view);
        self.membership.roster.invalidate_derived_state();
    }
}

impl ScheduleRunner {
    fn new() -> Self {
        let (mut founder, mut rng) = create_test_network("10.87.0.0/16");
        let other_members =
            [("ben", true), ("cy", true), ("dee", false)].map(|(member_name, is_admin)| {
                enrol_member(&mut founder, member_name, is_admin, &mut rng)
            });
        for member_name in ["eve", "fay"] {
            enrol_member(&mut founder, member_name, false, &mut rng);
        }
        founder.invites.clear();
        let admin_memberships = [&founder, &other_members[0], &other_members[1]];
        let mut reference_model = RosterModel::new(
            admin_memberships
                .map(|admin_membership| admin_membership.local_identity.node_id)
                .into(),
        );
        let member_grant_events = founder.roster.iter_all_members().map(|member| ModelEvent {
            record_id: member.record_id,
            ..reference_model.create_event(EventSubject::Grant(member.id), &member.name.to_string())
        });
        let member_grant_events: Vec<_> = member_grant_events.collect();
        reference_model.merge_events(&member_grant_events);
        let encoded_records = list_encoded_records(&founder.roster);
        let create_replica = |mut membership: LocalMembership| {
            membership.roster.merge_records(&encoded_records);
            RosterReplica {
                reference_model: RosterModel {
                    local_id: membership.local_identity.node_id,
                    ..reference_model.clone()
                },
                membership,
                local_changes: BTreeMap::new(),
                admitted_node_ids: Vec::new(),
            }
        };
        let roster_replicas: Vec<_> = [founder]
            .into_iter()
            .chain(other_members)
            .map(create_replica)
            .collect();
        Self {
            replica_backups: roster_replicas.clone(),
            roster_replicas,
            all_signed_records: Vec::new(),
            events_by_record_id: BTreeMap::new(),
            last_commands: BTreeMap::new(),
            replaced_values: BTreeSet::new(),
            has_large_clock_errors: false,
        }
    }

    /// Updates expiries and local state on replica `replica_index`, as a node does after each
    /// change, and checks the result against the model.
    fn check_replica(&mut self, replica_index: usize) {
        let roster_replica = &mut self.roster_replicas[replica_index];
        roster_replica.membership.roster.update_expiries();
        roster_replica.membership.update_local_state();
        roster_replica.reference_model.update_local_state();
        roster_replica.compare_with_model();
        let reference_model = &roster_replica.reference_model;
        roster_replica.local_changes.retain(|event_subject, _| {
            event_subject
                .get_member_id()
                .is_none_or(|node_id| reference_model.is_unrevoked_member(node_id))
        });
        let overridden_settings: Vec<_> = roster_replica
            .membership
            .local_change_log
            .list_overridden_settings(reference_model.unix_millis)
            .collect();
        for (event_subject, local_change) in &roster_replica.local_changes {
            let is_reported_as_overridden =
                overridden_settings.contains(&&to_conflicting_roster_setting(*event_subject));
            if reference_model
                .get_latest_event(*event_subject)
                .is_some_and(|latest_model_event| {
                    latest_model_event.setting_value == local_change.setting_value
                        || latest_model_event
                            .replaced_event_ids
                            .contains(&local_change.record_id)
                })
            {
                assert!(
                    !is_reported_as_overridden,
                    "{event_subject:?} is falsely reported"
                );
            } else if !self
                .replaced_values
                .contains(&(*event_subject, local_change.setting_value.clone()))
            {
                assert!(
                    is_reported_as_overridden || self.has_large_clock_errors,
                    "{event_subject:?} is not reported"
                );
            }
        }
    }

    /// Pairs the `encoded_records` that replica `replica_index` has applied with the `model_events`
    /// that its model predicts.
    fn pair_records_with_events(
        &mut self,
        replica_index: usize,
        encoded_records: Vec<Vec<u8>>,
        mut model_events: Vec<ModelEvent>,
    ) {
        let roster_replica = &mut self.roster_replicas[replica_index];
        let mut record_event_pairs = Vec::new();
        for roster_record in encoded_records
            .iter()
            .map(|bytes| RosterRecord::parse(bytes).unwrap())
        {
            let event_subject = get_record_subject(&roster_record).unwrap();
            let event_index = model_events
                .iter()
                .position(|model_event| model_event.event_subject == event_subject);
            let mut model_event = match (event_index, &roster_record.body) {
                (Some(event_index), _) => model_events.swap_remove(event_index),
                // The loser of a name conflict keeps its numbered name through an automatic rename,
                // with the lowest serial that takes effect. The `name_clashes` tests check which
                // name is chosen.
                (None, RecordBody::MemberUpdate(member_update))
                    if let MemberChange::SetName(member_name) = &member_update.attribute_change =>
                {
                    assert!(member_name.to_string().contains('-'), "{member_name}");
                    let mut reference_model = roster_replica.reference_model.clone();
                    let model_event =
                        reference_model.create_event(event_subject, &member_name.to_string());
                    reference_model.merge_events(&record_event_pairs);
                    reference_model.merge_events(&model_events);
                    let serial_number = reference_model
                        .get_latest_event(event_subject)
                        .map_or(0, |latest_model_event| latest_model_event.serial_number)
                        + 1;
                    ModelEvent {
                        serial_number,
                        ..model_event
                    }
                }
                _ => panic!("the model does not predict {event_subject:?}"),
            };
            model_event.record_id = roster_record.record_id();
            self.events_by_record_id
                .insert(model_event.record_id, model_event.clone());
            let previous_value = roster_replica
                .reference_model
                .get_latest_value(event_subject)
                .map(str::to_owned);
            self.replaced_values
                .extend(previous_value.map(|setting_value| (event_subject, setting_value)));
            record_event_pairs.push(model_event);
        }
        assert_eq!(model_events, [], "the roster did not sign these");
        roster_replica
            .reference_model
            .merge_events(&record_event_pairs);
        for model_event in record_event_pairs {
            if model_event.event_subject.is_roster_setting()
                && roster_replica
                    .reference_model
                    .get_latest_event(model_event.event_subject)
                    == Some(&model_event)
            {
                roster_replica
                    .local_changes
                    .insert(model_event.event_subject, model_event);
            }
        }
        self.all_signed_records.extend(encoded_records);
        self.check_replica(replica_index);
    }

    /// Delivers `encoded_records` from replica `source_replica_index` to replica `replica_index` in
    /// a random order, in batches of random size.
    fn deliver_records(
        &mut self,
        source_replica_index: usize,
        replica_index: usize,
        mut encoded_records: Vec<Vec<u8>>,
        rng: &mut SecureRng,
    ) {
        encoded_records.shuffle(rng);
        for record_batch in encoded_records.chunks(rng.random_range(1..6)) {
            for actual_receipt in record_batch
                .iter()
                .flat_map(|bytes| RevocationReceipt::parse(bytes))
            {
                let mut model_revocation_receipts = self.roster_replicas[source_replica_index]
                    .reference_model
                    .revocation_receipts
                    .iter();
                let expected_revocation_receipt = model_revocation_receipts.find(
                    |(receipt_signer_id, unix_millis, model_event)| {
                        (*receipt_signer_id, *unix_millis, model_event.record_id)
                            == (
                                actual_receipt.receipt_signer_id,
                                actual_receipt.received_at_unix_millis,
                                actual_receipt.revocation.record_id(),
                            )
                    },
                );
                let expected_revocation_receipt = expected_revocation_receipt
                    .expect("the model has this receipt")
                    .clone();
                self.roster_replicas[replica_index]
                    .reference_model
                    .revocation_receipts
                    .insert(expected_revocation_receipt);
            }
            let RosterReplica {
                membership,
                reference_model,
                ..
            } = &mut self.roster_replicas[replica_index];
            let model_events = record_batch
                .iter()
                .filter_map(|bytes| self.events_by_record_id.get(&compute_record_id(bytes)));
            let added_event_ids =
                reference_model.merge_events(&model_events.cloned().collect::<Vec<_>>());
            let added_records = membership
                .roster
                .merge_records(record_batch)
                .added_encoded_records;
            // A new event from another admin confirms the local clock if the event's timestamp is
            // within five minutes of that clock.
            if rng.random_ratio(1, 4) {
                membership.roster.confirm_clock(&added_records);
                if added_event_ids
                    .iter()
                    .map(|record_id| &self.events_by_record_id[record_id])
                    .any(|model_event| {
                        model_event.author_id != reference_model.local_id
                            && model_event
                                .unix_millis
                                .abs_diff(reference_model.unix_millis)
                                <= 300_000
                    })
                {
                    reference_model.expiry_checked_millis.clear();
                }
            }
            self.check_replica(replica_index);
            let RosterReplica {
                membership,
                reference_model,
                ..
            } = &mut self.roster_replicas[replica_index];
            let (encoded_records, model_events) = (
                membership.sign_pending_revocations(),
                reference_model.create_ratifications(),
            );
            if !(encoded_records.is_empty() && model_events.is_empty()) {
                membership.apply_records(&encoded_records).unwrap();
                self.pair_records_with_events(replica_index, encoded_records, model_events);
            }
        }
    }

    fn synchronise_replica(
        &mut self,
        source_replica_index: usize,
        destination_replica_index: usize,
        rng: &mut SecureRng,
    ) {
        let roster = &self.roster_replicas[source_replica_index].membership.roster;
        let existing_records = &self.roster_replicas[destination_replica_index]
            .membership
            .roster
            .records_by_id;
        let missing_records = roster
            .iter_records()
            .filter(|roster_record| !existing_records.contains_key(&roster_record.record_id()));
        let mut encoded_records = roster.list_void_records();
        encoded_records.extend(missing_records.map(|roster_record| roster_record.bytes().to_vec()));
        self.deliver_records(
            source_replica_index,
            destination_replica_index,
            encoded_records,
            rng,
        );
    }

    /// Applies and stores `encoded_records` on replica `replica_index`, with a random chance of a
    /// full disk. Returns `None` if the disk was full.
    fn commit_records(
        &mut self,
        replica_index: usize,
        encoded_records: Vec<Vec<u8>>,
        model_events: Vec<ModelEvent>,
        rng: &mut SecureRng,
    ) -> Option<()> {
        let is_disk_full = rng.random_ratio(1, 8);
        let result = self.roster_replicas[replica_index]
            .membership
            .run_transaction(
                |candidate_membership| candidate_membership.apply_records(&encoded_records),
                create_persist_callback(is_disk_full),
            );
        assert_eq!(result.is_ok(), !is_disk_full, "{result:?}");
        result
            .ok()
            .map(|_| self.pair_records_with_events(replica_index, encoded_records, model_events))
    }

    fn pick_ordinary_member(&self, replica_index: usize, rng: &mut SecureRng) -> Option<Member> {
        let members = self.roster_replicas[replica_index]
            .membership
            .roster
            .iter_active_members();
        members
            .filter(|member| !member.is_admin())
            .choose(rng)
            .cloned()
    }

    fn change_random_roster_setting(
        &mut self,
        replica_index: usize,
        rng: &mut SecureRng,
    ) -> Option<()> {
        let Member {
            id: member_id,
            name: member_name,
            ..
        } = self.pick_ordinary_member(replica_index, rng)?;
        let RosterReplica {
            membership,
            reference_model,
            ..
        } = &self.roster_replicas[replica_index];
        let is_enabled: bool = rng.random();
        let mut setting_value = if is_enabled {
            SETTING_ENABLED
        } else {
            SETTING_DISABLED
        }
        .to_owned();
        let mut model_events = Vec::new();
        let (event_subject, encoded_records) = match rng.random_range(0..6) {
            0 | 1 => {
                setting_value = format!("# {}", rng.random::<u64>());
                (EventSubject::Policy, membership.sign_policy(&setting_value))
            }
            2 => (
                EventSubject::GroupEncryption,
                membership.sign_group_encryption_records(
                    &[TEST_GROUP_PREFIX.parse().unwrap()].into(),
                    is_enabled,
                ),
            ),
            3 => {
                let test_tags = [parse_roster_name(TEST_TAG)];
                let (added_tags, removed_tags) = test_tags.split_at(is_enabled.into());
                (
                    EventSubject::Tag(member_id),
                    membership.sign_tag_changes(&member_name, added_tags, removed_tags),
                )
            }
            4 => {
                setting_value = ["gus", "jo", "kim"].choose(rng)?.to_string();
                (
                    EventSubject::Name(member_id),
                    membership.sign_rename(&member_name, &parse_roster_name(&setting_value), 0),
                )
            }
            _ if is_enabled => {
                model_events
                    .push(reference_model.create_event(EventSubject::Approval(member_id), ""));
                (
                    EventSubject::SubnetRoute(member_id),
                    membership
                        .sign_route_approval(&member_name, TEST_ROUTE_PREFIX.parse().unwrap()),
                )
            }
            _ => (
                EventSubject::SubnetRoute(member_id),
                membership.sign_route_withdrawal(&member_name, TEST_ROUTE_PREFIX.parse().unwrap()),
            ),
        };
        model_events.push(reference_model.create_event(event_subject, &setting_value));
        let author_id = reference_model.local_id;
        self.commit_records(replica_index, encoded_records.ok()?, model_events, rng)?;
        assert_eq!(
            self.roster_replicas[replica_index]
                .reference_model
                .get_latest_value(event_subject),
            Some(&*setting_value)
        );
        self.last_commands
            .insert(event_subject, (author_id, setting_value));
        Some(())
    }

    fn revoke_member(
        &mut self,
        replica_index: usize,
        target_member: &Member,
        revoke_enrolled_members: bool,
        rng: &mut SecureRng,
    ) -> Option<()> {
        let RosterReplica {
            membership,
            reference_model,
            ..
        } = &self.roster_replicas[replica_index];
        let result = membership.sign_revocation(&target_member.name, revoke_enrolled_members);
        assert_eq!(
            result.is_ok(),
            reference_model.is_active(reference_model.local_id)
        );
        let model_events =
            reference_model.create_revocation(target_member.id, revoke_enrolled_members);
        self.commit_records(replica_index, result.ok()?.0, model_events, rng)
    }

    fn readmit_member(&mut self, replica_index: usize, rng: &mut SecureRng) -> Option<()> {
        let RosterReplica {
            membership,
            reference_model,
            ..
        } = &mut self.roster_replicas[replica_index];
        let members = membership.roster.iter_all_members();
        let member = members
            .filter(|member| !member.is_admin() && member.status != MembershipStatus::Active)
            .choose(rng)?
            .clone();
        if member.status == MembershipStatus::Expired {
            let expires_at_millis =
                reference_model.get_member_grants()[&member.id].expires_at_millis;
            let can_readmit = expires_at_millis > Some(reference_model.unix_millis);
            assert_eq!(membership.readmit_member(&member.name).is_ok(), can_readmit);
            return can_readmit.then(|| {
                reference_model
                    .expiry_checked_millis
                    .retain(|node_id, _| *node_id != member.id)
            });
        }
        let revoker_ids = reference_model
            .list_effective_revokers(member.id)
            .into_iter();
        let model_events: Vec<_> = revoker_ids
            .map(|revoker_id| {
                reference_model.create_event(EventSubject::Readmission(member.id, revoker_id), "")
            })
            .collect();
        let mut updated_model = reference_model.clone();
        updated_model.merge_events(&model_events);
        let result = membership.sign_readmission(&member);
        assert_eq!(
            matches!(result, Ok(_) | Err(AdminError::WouldDisplaceMember(..))),
            reference_model.is_active(reference_model.local_id)
                && updated_model.is_unrevoked_member(member.id)
        );
        self.commit_records(replica_index, result.ok()?, model_events, rng)
    }

    fn enrol_member(&mut self, replica_index: usize, rng: &mut SecureRng) -> Option<()> {
        let RosterReplica {
            membership,
            reference_model,
            admitted_node_ids,
            ..
        } = &mut self.roster_replicas[replica_index];
        membership.require_admin().ok()?;
        if membership.invites.is_empty() {
            let mut invite_options = build_invite_options(2, false);
            invite_options.expires = u64::MAX;
            invite_options.privileges.lifetime_seconds =
                rng.random_bool(0.5).then_some(GUEST_LIFETIME_SECONDS);
            membership
                .create_invite(invite_options, Vec::new(), 0, rng)
                .unwrap();
            admitted_node_ids.clear();
        }
        let joiner_identity = NodeIdentity::from_seed(rng.generate_secret());
        let member_name = ["gus", "hal", "ida"].choose(rng)?;
        let join_request = JoinRequestPayload {
            joiner_id: joiner_identity.node_id,
            public_keys: joiner_identity.public_keys(),
            requested_name: parse_roster_name(member_name),
            attempt_number: 1,
            features: FeatureSet::all_supported(),
        };
        let (is_disk_full, unix_time) =
            (rng.random_ratio(1, 4), reference_model.unix_millis / 1000);
        let lifetime_seconds = membership.invites[0].options.privileges.lifetime_seconds;
        match membership.enrol_joiner(
            0,
            join_request,
            unix_time,
            &mut create_persist_callback(is_disk_full),
        ) {
            Ok(encoded_records) => {
                assert!(!is_disk_full && admitted_node_ids.len() < 2);
                assert!(
                    admitted_node_ids.iter().all(|node_id| reference_model
                        .list_effective_revokers(*node_id)
                        .is_empty())
                );
                admitted_node_ids.push(joiner_identity.node_id);
                let model_event = ModelEvent {
                    expires_at_millis: lifetime_seconds
                        .map(|guest_lifetime_seconds| (unix_time + guest_lifetime_seconds) * 1000),
                    ..reference_model
                        .create_event(EventSubject::Grant(joiner_identity.node_id), member_name)
                };
                self.pair_records_with_events(replica_index, encoded_records, vec![model_event]);
            }
            Err(JoinRefusal::InviteUsed | JoinRefusal::InviteCancelled) => {
                membership.invites.clear()
            }
            Err(_) => assert_eq!(
                membership.invites[0].use_count as usize,
                admitted_node_ids.len()
            ),
        }
        Some(())
    }

    fn run_step(&mut self, replica_index: usize, rng: &mut SecureRng) -> Option<()> {
        let other_replica_index = rng.random_range(0..self.roster_replicas.len());
        match rng.random_range(0..27) {
            _ if replica_index == 0 && rng.random_ratio(1, 6) => {
                let admin_id = self.roster_replicas[1 + other_replica_index % 2]
                    .reference_model
                    .local_id;
                let target_member = self.roster_replicas[0]
                    .membership
                    .roster
                    .get_active_member(admin_id)?
                    .clone();
                self.revoke_member(0, &target_member, rng.random_ratio(1, 3), rng)?;
            }
            0..8 if replica_index < ADMIN_COUNT => {
                self.change_random_roster_setting(replica_index, rng)?
            }
            8..11 if replica_index < ADMIN_COUNT => self.enrol_member(replica_index, rng)?,
            11..14 if replica_index < ADMIN_COUNT => {
                let target_member = self.pick_ordinary_member(replica_index, rng)?;
                self.revoke_member(replica_index, &target_member, false, rng)?;
            }
            14..16 if replica_index < ADMIN_COUNT => self.readmit_member(replica_index, rng)?,
            0..21 => self.synchronise_replica(other_replica_index, replica_index, rng),
            21..23 => {
                let encoded_records = self.all_signed_records.sample(rng, 3).cloned().collect();
                self.deliver_records(other_replica_index, replica_index, encoded_records, rng);
            }
            23 => {
                let prefix = IpNet::from(IpAddr::from([11, 0, 0, rng.random()]));
                let membership = &mut self.roster_replicas[replica_index].membership;
                let advertisement_record =
                    membership.sign_node_advertisement(build_advertisement_with_prefix(prefix))?;
                self.all_signed_records.extend(
                    membership
                        .roster
                        .merge_records(&[advertisement_record])
                        .added_encoded_records,
                );
            }
            24 => self.roster_replicas[replica_index].simulate_restart(),
            25 => self.replica_backups[replica_index] = self.roster_replicas[replica_index].clone(),
            _ => {
                let unix_millis = self.roster_replicas[replica_index]
                    .reference_model
                    .unix_millis;
                self.roster_replicas[replica_index] = self.replica_backups[replica_index].clone();
                let RosterReplica {
                    membership,
                    reference_model,
                    local_changes,
                    ..
                } = &mut self.roster_replicas[replica_index];
                membership.roster.apply_clock_discontinuity(unix_millis);
                reference_model.set_clock(unix_millis);
                membership.invites.clear();
                local_changes.clear();
                membership.mark_restored(unix_millis);
                reference_model.mark_restored();
                membership.roster.invalidate_derived_state();
            }
        }
        Some(())
    }

    fn check_restore_confirmation(&mut self, replica_index: usize, rng: &mut SecureRng) {
        let RosterReplica {
            membership,
            reference_model,
            ..
        } = &mut self.roster_replicas[replica_index];
        let neighbour_count = rng.random_range(0..3);
        let neighbour_ids = reference_model
            .get_member_grants()
            .into_keys()
            .sample(rng, neighbour_count);
        membership.confirm_restored_roster(&neighbour_ids);
        reference_model.confirm_restored(&neighbour_ids);
        self.check_replica(replica_index);
    }

    fn run_schedule(mut self, seed: u64) {
        let rng = &mut SecureRng::seed_from_u64(seed);
        let clock_errors = CLOCK_ERRORS_MILLIS[seed as usize % CLOCK_ERRORS_MILLIS.len()];
        self.has_large_clock_errors = clock_errors
            .iter()
            .any(|clock_skew_millis| *clock_skew_millis > YEAR_MILLIS);
        for step_index in 0..STEP_COUNT {
            let replica_index = rng.random_range(0..self.roster_replicas.len());
            let previous_view = self.roster_replicas[replica_index]
                .membership
                .roster
                .derived_view
                .clone();
            let clock_skew_millis = *clock_errors.choose(rng).unwrap();
            self.set_clock(
                replica_index,
                (START_MILLIS + step_index * 1000).strict_add_signed(clock_skew_millis),
            );
            self.run_step(replica_index, rng);
            self.check_replica(replica_index);
            if self.roster_replicas[replica_index]
                .reference_model
                .restored_at_millis
                .is_some()
            {
                self.check_restore_confirmation(replica_index, rng);
            }
            check_incremental_view(
                &mut self.roster_replicas[replica_index].membership.roster,
                &previous_view,
            );
        }
        self.heal_partitions(rng);
        let founder_replica = &self.roster_replicas[0];
        for (event_subject, (author_id, setting_value)) in &self.last_commands {
            // Names are skipped, because an automatic rename that resolves a name conflict may
            // follow the admin's rename.
            if clock_errors == [0]
                && founder_replica.reference_model.is_active(*author_id)
                && !matches!(event_subject, EventSubject::Name(_))
            {
                assert_eq!(
                    founder_replica
                        .reference_model
                        .get_latest_value(*event_subject),
                    Some(&**setting_value),
                    "{event_subject:?}"
                );
            }
        }
    }

    fn set_clock(&mut self, replica_index: usize, unix_millis: u64) {
        let RosterReplica {
            membership,
            reference_model,
            ..
        } = &mut self.roster_replicas[replica_index];
        membership.roster.apply_clock_discontinuity(unix_millis);
        membership.roster.update_expiries();
        reference_model.set_clock(unix_millis);
        reference_model.update_local_state();
    }

    /// Delivers the records that were only in flight, synchronises all replicas, and checks that
    /// they agree on everything but expiry, which each replica evaluates with its own clock.
    fn heal_partitions(&mut self, rng: &mut SecureRng) {
        for replica_index in 0..self.roster_replicas.len() {
            self.set_clock(replica_index, START_MILLIS + STEP_COUNT * 1000);
        }
        self.deliver_records(0, 0, self.all_signed_records.clone(), rng);
        for _ in 0..3 {
            for replica_index in 1..self.roster_replicas.len() {
                self.synchronise_replica(replica_index, 0, rng);
                self.synchronise_replica(0, replica_index, rng);
            }
        }
        let founder_roster = &self.roster_replicas[0].membership.roster;
        for roster_replica in &self.roster_replicas {
            let roster_view = &roster_replica.membership.roster.derived_view;
            assert_eq!(
                roster_replica.membership.roster.digest(),
                founder_roster.digest()
            );
            assert_eq!(
                roster_view.node_ids_by_name,
                founder_roster.derived_view.node_ids_by_name
            );
            assert_eq!(
                roster_view.node_ids_by_ipv4,
                founder_roster.derived_view.node_ids_by_ipv4
            );
            assert_eq!(
                roster_view.member_updates,
                founder_roster.derived_view.member_updates
            );
            assert_eq!(
                (
                    &roster_view.signed_policy,
                    &roster_view.seal_states_by_prefix
                ),
                (
                    &founder_roster.derived_view.signed_policy,
                    &founder_roster.derived_view.seal_states_by_prefix
                )
            );
        }
    }
}

#[test]
fn roster_matches_reference_model_in_seeded_schedules() {
    let schedule_count = std::env::var("HOPVINE_SCHEDULES").map_or(
        DEFAULT_SCHEDULE_COUNT,
        |environment_variable_value| {
            environment_variable_value
                .parse()
                .expect("HOPVINE_SCHEDULES must be a number")
        },
    );
    let schedule_runner = ScheduleRunner::new();
    let failed_seeds = (0..schedule_count).filter(|seed| {
        std::panic::catch_unwind(|| schedule_runner.clone().run_schedule(*seed)).is_err()
    });
    assert_eq!(
        failed_seeds.take(5).collect::<Vec<_>>(),
        [0; 0],
        "these seeds failed"
    );
}
