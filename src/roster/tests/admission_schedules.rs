//! Seeded schedules of published invites, genuine and backdated admissions in partitions,
//! cancellations, revocations and changes of role and expiry. After each step, the affected
//! node is compared with the [`AdmissionModel`]. At the end, all nodes must agree.
//!
//! `HOPVINE_SCHEDULES` sets the number of schedules.

use std::collections::BTreeMap;

use rand::RngExt;
use rand::seq::{IndexedRandom, IteratorRandom};

use super::admission_model::{AdmissionEvent, AdmissionEventKind, AdmissionModel, ModelMember};
use super::*;
use crate::roster::record::MemberChange;

const DEFAULT_SCHEDULE_COUNT: u64 = 40;
const STEPS_PER_SCHEDULE: u64 = 50;
const START_UNIX_SECONDS: u64 = 1_800_000_000;
const MAX_CLOCK_ERROR_SECONDS: u64 = 3;
const JOINER_NAMES: [&str; 5] = ["gus", "hal", "ida", "jo", "kim"];

fn to_admission_event(roster_record: &RosterRecord) -> Option<(u64, AdmissionEvent)> {
    use AdmissionEventKind::*;
    let event_kind = match &roster_record.body {
        RecordBody::Member(grant) => Grant {
            node_id: grant.node_id,
            is_admin: grant.is_admin,
            invite_id: grant.invite_id,
        },
        RecordBody::Invite(invite) => Invite {
            max_uses: invite.invite_options.uses as usize,
        },
        RecordBody::Admission(admission) => Admission {
            node_id: admission.node_id,
            invite_id: roster_record.signer_id.0,
            unix_millis: roster_record.record_stamp?.unix_millis,
        },
        &RecordBody::InviteCancellation(invite_id) => Cancellation { invite_id },
        &RecordBody::Revocation(node_id) => Revocation { node_id },
        RecordBody::RoleChange(role_change) => RoleChanged {
            node_id: role_change.member_id,
            serial_number: role_change.serial_number,
            retained_event_ids: (!role_change.is_admin)
                .then(|| role_change.retained_record_ids.iter().copied().collect()),
        },
        RecordBody::MemberUpdate(member_update)
            if let MemberChange::SetExpiry(expires_at) = member_update.attribute_change =>
        {
            ExpiryChanged {
                node_id: member_update.member_id,
                serial_number: member_update.serial_number,
                expires_at,
            }
        }
        _ => return None,
    };
    Some((
        roster_record.record_id(),
        AdmissionEvent {
            signer_id: roster_record.signer_id,
            author_id: roster_record.get_author(),
            event_kind,
        },
    ))
}

/// Compares `roster` with the model of its own records together with `offered_records`, which
/// include those that it has discarded, and with a roster rebuilt from its records.
fn assert_roster_matches_model(roster: &Roster, offered_records: &[RosterRecord]) {
    let admission_events = roster
        .iter_records()
        .chain(offered_records)
        .filter_map(to_admission_event);
    let mut expected_members = AdmissionModel(admission_events.collect()).list_members();
    // The main model covers revocations that only a receipt keeps in force.
    expected_members
        .retain(|node_id, _| !roster.derived_view.pending_revocations.contains(node_id));
    let members: Vec<_> = (roster.iter_all_members())
        .filter(|member| member.status != MembershipStatus::Revoked)
        .collect();
    let actual_members: BTreeMap<_, _> = (members.iter())
        .map(|member| {
            (
                member.id,
                ModelMember {
                    is_admin: member.is_admin(),
                    expires_at: member.expires_at,
                },
            )
        })
        .collect();
    assert_eq!(actual_members, expected_members);
    let member_names = BTreeSet::from_iter(members.iter().map(|member| &member.name));
    let member_addresses = BTreeSet::from_iter(members.iter().map(|member| member.ipv4));
    assert_eq!(
        [member_names.len(), member_addresses.len()],
        [members.len(); 2]
    );
    let mut rebuilt_roster = roster.clone();
    rebuilt_roster.rebuild_view();
    assert_eq!(roster.derived_view, rebuilt_roster.derived_view);
    assert_eq!(roster.digest(), rebuilt_roster.digest());
}

#[derive(Clone)]
struct AdmissionSchedule {
    /// The founder, two admins, and two ordinary members.
    membership_replicas: Vec<LocalMembership>,
    invite_tokens: Vec<InviteToken>,
    /// The nodes whose admission was signed after its invite had expired on every clock.
    backdated_node_ids: Vec<NodeId>,
    /// How often each kind of result has occurred.
    result_counts: BTreeMap<String, u32>,
}

impl AdmissionSchedule {
    fn create() -> Self {
        // The range is small, so that admissions in different partitions get the same address.
        let (mut founder, mut rng) = create_test_network("10.87.0.0/27");
        let mut membership_replicas = Vec::from(
            [("ben", true), ("cy", true), ("dee", false), ("eve", false)].map(
                |(member_name, is_admin)| {
                    enrol_member(&mut founder, member_name, is_admin, &mut rng)
                },
            ),
        );
        for membership_replica in &mut membership_replicas {
            copy_records(&founder, membership_replica);
        }
        membership_replicas.insert(0, founder);
        Self {
            membership_replicas,
            invite_tokens: Vec::new(),
            backdated_node_ids: Vec::new(),
            result_counts: BTreeMap::new(),
        }
    }

    fn increment_result_count(&mut self, result_label: String) {
        *self.result_counts.entry(result_label).or_default() += 1;
    }

    /// Delivers the records of replica `source_replica_index` in a random order and in random
    /// batches, repeatedly until none is accepted, as reconciliation does.
    fn synchronise_replica(
        &mut self,
        source_replica_index: usize,
        target_replica_index: usize,
        rng: &mut SecureRng,
    ) {
        let source_roster = &self.membership_replicas[source_replica_index].roster;
        let mut encoded_records = [
            list_encoded_records(source_roster),
            source_roster.list_void_records(),
        ]
        .concat();
        let mut offered_records: Vec<_> = source_roster.iter_records().cloned().collect();
        let membership_replica = &mut self.membership_replicas[target_replica_index];
        loop {
            let previous_digest = membership_replica.roster.digest();
            encoded_records.shuffle(rng);
            for record_batch in encoded_records.chunks(rng.random_range(1..8)) {
                membership_replica.roster.merge_records(record_batch);
            }
            if membership_replica.roster.digest() == previous_digest {
                break;
            }
        }
        offered_records.retain(|roster_record| {
            !membership_replica
                .roster
                .records_by_id
                .contains_key(&roster_record.record_id())
        });
        assert_roster_matches_model(&membership_replica.roster, &offered_records);
        membership_replica.update_local_state();
        let signed_records = [
            membership_replica.sign_pending_revocations(),
            membership_replica.sign_admission_confirmations(),
        ];
        membership_replica
            .apply_records(&signed_records.concat())
            .unwrap();
    }

    fn run_step(&mut self, replica_index: usize, rng: &mut SecureRng) -> Option<()> {
        let other_replica_index = rng.random_range(0..self.membership_replicas.len());
        let other_id = self.membership_replicas[other_replica_index]
            .local_identity
            .node_id;
        let membership_replica = &mut self.membership_replicas[replica_index];
        let unix_seconds = membership_replica.roster.unix_millis() / 1000;
        let admitted_members = (membership_replica.roster.iter_active_members())
            .filter(|member| member.enrolment_grant.invite_id.is_some());
        let joiner_name = admitted_members
            .choose(rng)
            .map(|member| member.name.clone());
        let signed_records = match rng.random_range(0..27) {
            0..3 => {
                membership_replica.require_admin().ok()?;
                let mut invite_options = build_invite_options(rng.random_range(1..3), false);
                invite_options.expires = unix_seconds + rng.random_range(5..40);
                self.invite_tokens
                    .push(publish_invite(membership_replica, invite_options, rng));
                self.synchronise_replica(replica_index, 3, rng);
                self.synchronise_replica(replica_index, 4, rng);
                return Some(());
            }
            3..12 => {
                let invite_token = self.invite_tokens.iter().rev().take(2).choose(rng)?;
                let requested_name = JOINER_NAMES.choose(rng)?;
                let join_result = join_through_member(
                    &mut self.membership_replicas[replica_index.max(3)],
                    invite_token,
                    requested_name,
                    rng,
                )?;
                self.increment_result_count(format!("{:?}", join_result.map(drop)));
                return Some(());
            }
            12 => {
                let invite_token_id =
                    invite::derive_invite_id(&self.invite_tokens.choose(rng)?.invite_secret);
                membership_replica
                    .cancel_invite((invite_token_id >> 32) as u32)
                    .ok()??
            }
            13 => {
                membership_replica
                    .sign_revocation(&joiner_name?, false)
                    .ok()?
                    .0
            }
            14 => {
                let expires_at = rng.random_bool(0.8).then(|| unix_seconds + 1000);
                membership_replica
                    .sign_expiry_change(&joiner_name?, expires_at)
                    .ok()?
            }
            15..18 if other_replica_index != 0 => {
                let founder_membership = &mut self.membership_replicas[0];
                let target_member = founder_membership
                    .roster
                    .get_active_member(other_id)?
                    .clone();
                let signed_records = match (target_member.is_admin(), rng.random_range(0..3)) {
                    (true, 0) => {
                        founder_membership
                            .sign_revocation(&target_member.name, rng.random())
                            .unwrap()
                            .0
                    }
                    (true, _) => {
                        founder_membership
                            .sign_demotion(&target_member.name)
                            .unwrap()
                            .0
                    }
                    (false, _) => {
                        founder_membership
                            .sign_promotion(&target_member.name)
                            .unwrap()
                            .0
                    }
                };
                let list_member_ids = |roster: &Roster| {
                    BTreeSet::from_iter(roster.iter_active_members().map(|member| member.id))
                };
                let previous_member_ids = list_member_ids(&founder_membership.roster);
                founder_membership.apply_records(&signed_records).unwrap();
                if !founder_membership.roster.is_revoked(target_member.id) {
                    assert!(
                        list_member_ids(&founder_membership.roster)
                            .is_superset(&previous_member_ids)
                    );
                }
                return Some(());
            }
            18..21 => {
                let roster = &membership_replica.roster;
                let invite_token = (self.invite_tokens.iter())
                    .filter(|invite_token| {
                        let token_id = invite::derive_invite_id(&invite_token.invite_secret);
                        (roster.find_published_invites(|invite| invite.token_id == token_id)).any(
                            |invite_status| {
                                invite_status.invite.invite_options.expires
                                    + MAX_CLOCK_ERROR_SECONDS
                                    <= unix_seconds
                            },
                        )
                    })
                    .choose(rng)?;
                let (node_id, admission_record) =
                    sign_backdated_admission(roster, invite_token, "lee", rng)?;
                self.backdated_node_ids.push(node_id);
                vec![admission_record]
            }
            _ => {
                self.synchronise_replica(other_replica_index, replica_index, rng);
                return Some(());
            }
        };
        membership_replica.apply_records(&signed_records).unwrap();
        Some(())
    }

    fn run(&mut self, seed: u64) {
        let rng = &mut SecureRng::seed_from_u64(seed);
        for step_index in 0..STEPS_PER_SCHEDULE {
            for membership_replica in &mut self.membership_replicas {
                let clock_error_millis = rng.random_range(0..MAX_CLOCK_ERROR_SECONDS * 1000);
                membership_replica
                    .roster
                    .set_clock((START_UNIX_SECONDS + step_index) * 1000 + clock_error_millis);
            }
            let replica_index = rng.random_range(0..self.membership_replicas.len());
            self.run_step(replica_index, rng);
            assert_roster_matches_model(&self.membership_replicas[replica_index].roster, &[]);
        }
        // Records reach the founder, then their inviter, and its confirmations reach everyone.
        for _ in 0..5 {
            for replica_index in 1..self.membership_replicas.len() {
                self.synchronise_replica(replica_index, 0, rng);
                self.synchronise_replica(0, replica_index, rng);
            }
        }
        let founder_roster = self.membership_replicas[0].roster.clone();
        for LocalMembership { roster, .. } in &self.membership_replicas {
            let differing_records: Vec<_> =
                (roster.iter_records().chain(founder_roster.iter_records()))
                    .filter(|roster_record| {
                        roster.get_record(roster_record.record_id())
                            != founder_roster.get_record(roster_record.record_id())
                    })
                    .map(|roster_record| {
                        (
                            roster.get_record(roster_record.record_id()).is_some(),
                            roster_record.signer_id,
                            &roster_record.body,
                        )
                    })
                    .collect();
            assert_eq!(differing_records, []);
            assert_eq!(
                roster.derived_view.members,
                founder_roster.derived_view.members
            );
        }
        for member in founder_roster.iter_admission_based_members() {
            self.increment_result_count(format!("{:?}", member.admission_record_state));
        }
        self.assert_backdated_members_are_reported();
    }

    /// Asserts that each backdated admission is void, or is reported by every admin.
    fn assert_backdated_members_are_reported(&mut self) {
        let founder_roster = self.membership_replicas[0].roster.clone();
        for node_id in self.backdated_node_ids.clone() {
            // `revoke` lists the members that outlast a void invite.
            let has_valid_invite = (founder_roster.get_active_member(node_id))
                .and_then(|member| {
                    founder_roster.get_published_invite(member.enrolment_grant.invite_id?)
                })
                .is_some();
            if !has_valid_invite {
                continue;
            }
            for admin in (self.membership_replicas.iter())
                .filter(|membership_replica| membership_replica.require_admin().is_ok())
            {
                assert!(
                    (admin.iter_late_admissions(founder_roster.unix_millis()))
                        .any(|member| member.id == node_id),
                    "the backdated admission of {node_id:?} is not reported"
                );
            }
            self.increment_result_count("backdated and reported".to_owned());
        }
    }
}

#[test]
fn admissions_and_role_changes_match_reference_model_in_seeded_schedules() {
    let schedule_count =
        std::env::var("HOPVINE_SCHEDULES").map_or(DEFAULT_SCHEDULE_COUNT, |count_text| {
            count_text
                .parse()
                .expect("HOPVINE_SCHEDULES must be a number")
        });
    let initial_admission_schedule = AdmissionSchedule::create();
    let mut observed_results = BTreeSet::new();
    for seed in 0..schedule_count {
        println!("seed {seed}");
        let mut admission_schedule = initial_admission_schedule.clone();
        admission_schedule.run(seed);
        observed_results.extend(admission_schedule.result_counts.into_keys());
    }
    for expected_result in [
        "Ok(())",
        "Err(InviteUsed)",
        "Err(InviteExpired)",
        "Err(InviteCancelled)",
        "Err(NameTaken)",
        "Some(InviteExhausted)",
        "Some(InviteCancelled)",
        "backdated and reported",
    ] {
        assert!(
            observed_results.contains(expected_result),
            "no schedule produced {expected_result}"
        );
    }
}
