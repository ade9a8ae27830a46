//! An admin's confirmation of admissions with ordinary member records, and the report of those that
//! it received only after their invite had expired.
//!
//! An invite's holder chooses an admission's time, so a member that has the token can backdate one.
//! A genuine admission from a partition with no admin looks the same. Such an admission therefore
//! stays valid, within the invite's uses, and every admin is warned.

use std::collections::BTreeMap;

use super::Member;
use super::conflicts::is_within_report_period;
use super::membership::LocalMembership;
use super::name::Name;
use super::record::{MemberGrant, ROOT_SIGNER_ID, RecordBody};
use crate::wire::NodeId;

/// How long the inviter holds an admission before it confirms it. Reconciliation delivers records in
/// several messages, so an earlier admission that takes the same use may still be in transit.
const CONFIRMATION_DELAY_MILLIS: u64 = 2000;

impl LocalMembership {
    /// Returns the milliseconds until this node may confirm the admissions by its own invites. The
    /// delay runs from the latest arrival, and each invite's use limit bounds the arrivals.
    pub fn get_confirmation_delay_millis(&self) -> u64 {
        let compute_delay_millis = |member: &Member| {
            let invite_status =
                (self.roster).get_published_invite(member.enrolment_grant.invite_id?)?;
            let arrival_millis = self.admission_arrival_times.get(&member.id.0)?;
            let elapsed_millis = arrival_millis.abs_diff(self.roster.unix_millis());
            (invite_status.invite_record.get_author() == self.local_identity.node_id)
                .then_some(CONFIRMATION_DELAY_MILLIS.saturating_sub(elapsed_millis))
        };
        (self.roster.iter_unconfirmed_members())
            .filter_map(compute_delay_millis)
            .max()
            .unwrap_or(0)
    }

    /// Returns whether the invite still accepts admissions although a revoked or demoted member has
    /// its token.
    fn is_invite_compromised(&self, invite_id: u64) -> bool {
        let roster_view = &self.roster.derived_view;
        roster_view.invites.accepts_admissions(invite_id)
            && (roster_view.invites.iter_user_node_ids(invite_id)).any(|user_node_id| {
                self.roster.is_revoked(user_node_id)
                    || roster_view.get_demotion(user_node_id).is_some()
            })
    }

    /// Signs a member record for each valid admission by one of this admin's invites. The member
    /// then keeps its use of the invite, whatever admissions arrive later. An invite that admitted
    /// a revoked or demoted member is cancelled instead, in case that change's cancellation is void.
    pub fn sign_admission_confirmations(&self) -> Vec<Vec<u8>> {
        // A restored roster may lack an earlier confirmation or a cancellation.
        if self.restore_state.is_some() || self.require_admin().is_err() {
            return Vec::new();
        }
        let mut compromised_invite_ids = self.list_invites_by_author(self.local_identity.node_id);
        compromised_invite_ids.retain(|invite_id| self.is_invite_compromised(*invite_id));
        let cancellation_records = (compromised_invite_ids.iter())
            .map(|invite_id| self.sign_record(&RecordBody::InviteCancellation(*invite_id)));
        let sign_confirmation = |member: &Member| {
            let invite_status = (self
                .roster
                .get_published_invite(member.enrolment_grant.invite_id?))
            .filter(|invite_status| {
                invite_status.invite_record.get_author() == self.local_identity.node_id
            })
            .filter(|invite_status| {
                !compromised_invite_ids.contains(&invite_status.invite_record.record_id())
            })?;
            let invite_options = &invite_status.invite.invite_options;
            // An admission can be backdated, so an expired invite no longer appoints an admin.
            let is_admin = invite_options.privileges.admin
                && invite_status.invite_record.signer_id == ROOT_SIGNER_ID
                && self.root_key.is_some()
                && self.roster.unix_millis() / 1000 < invite_options.expires;
            let member_grant = MemberGrant {
                is_admin,
                ..self.build_confirmed_member_grant(member)
            };
            Some(self.sign_record(&RecordBody::Member(member_grant.into())))
        };
        self.roster
            .iter_unconfirmed_members()
            .filter_map(sign_confirmation)
            .chain(cancellation_records)
            .collect()
    }

    /// Returns the grant that confirms the admission of `member`, with its current name and address.
    /// An unconfirmed name that the policy has rules for gets a numeric suffix.
    pub(super) fn build_confirmed_member_grant(&self, member: &Member) -> MemberGrant {
        let policy = self.parse_latest_policy();
        let is_name_in_policy =
            |candidate_name: &Name| !policy.find_rules_with_name(candidate_name).is_empty();
        let grant_member_name = if member.is_name_confirmed || !is_name_in_policy(&member.name) {
            member.name.clone()
        } else {
            (2..u32::MAX)
                .map(|suffix_number| member.assigned_name.with_suffix(&suffix_number.to_string()))
                .find(|candidate_name| {
                    self.roster.find_name_holder(candidate_name).is_none()
                        && !is_name_in_policy(candidate_name)
                })
                .expect("the roster and the policy have fewer than u32::MAX names")
        };
        MemberGrant {
            name: grant_member_name,
            ipv4: member.ipv4,
            enrolment_order: self.roster.iter_all_members().len() as u32,
            ..(*member.enrolment_grant).clone()
        }
    }

    /// Records the arrival of each new unconfirmed member's admission, and removes the times that
    /// are no longer needed. Must be called before an admission is confirmed.
    pub fn update_admission_arrivals(&mut self) {
        let unix_millis = self.roster.unix_millis();
        let unconfirmed_arrivals = self.roster.iter_unconfirmed_members().map(|member| {
            let arrival_millis = self.admission_arrival_times.get(&member.id.0);
            (member.id.0, arrival_millis.copied().unwrap_or(unix_millis))
        });
        let late_arrivals = (self.iter_late_arrivals())
            .filter(|(_, arrival_millis)| is_within_report_period(*arrival_millis, unix_millis))
            .map(|(node_id, arrival_millis)| (node_id.0, arrival_millis));
        self.admission_arrival_times = unconfirmed_arrivals.chain(late_arrivals).collect();
    }

    /// Iterates over the nodes whose admission this node received at or after their invite's expiry,
    /// each with the arrival time in Unix milliseconds.
    fn iter_late_arrivals(&self) -> impl Iterator<Item = (NodeId, u64)> {
        (self.admission_arrival_times.iter()).filter_map(move |(raw_node_id, arrival_millis)| {
            let member = self
                .roster
                .get_current_or_former_member(NodeId(*raw_node_id))?;
            let invite_status = self
                .roster
                .get_published_invite(member.enrolment_grant.invite_id?)?;
            (arrival_millis / 1000 >= invite_status.invite.invite_options.expires)
                .then_some((member.id, *arrival_millis))
        })
    }

    /// Iterates over the active members whose admission recently reached this node, or was first
    /// confirmed, after their invite had expired.
    pub fn iter_late_admissions(&self, unix_millis: u64) -> impl Iterator<Item = &Member> {
        let late_confirmations = self.roster.derived_view.invites.iter_late_confirmations();
        let late_members: BTreeMap<_, _> = (self.iter_late_arrivals().chain(late_confirmations))
            .filter(|(_, event_millis)| is_within_report_period(*event_millis, unix_millis))
            .filter_map(|(node_id, _)| Some((node_id, self.roster.get_active_member(node_id)?)))
            .collect();
        late_members.into_values()
    }
}
