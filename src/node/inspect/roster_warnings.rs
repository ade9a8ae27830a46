//! Warnings about this node's membership, the roster and the policy.

use std::collections::BTreeMap;

use crate::api::warning::{RevocationAttribution, RosterSetting, VoidAdmissionReason, Warning};
use crate::node::Node;
use crate::node::multicast::sealing::coverage::is_exempt_from_sealing;
use crate::roster::conflicts::RosterSettingKey;
use crate::roster::pairing::{MAX_PAIRING_ATTEMPTS, PAIRING_CODE_LIFETIME_SECONDS};
use crate::roster::policy::Policy;
use crate::roster::record::{ROOT_SIGNER_ID, RecordBody};
use crate::roster::{Member, MembershipStatus, UnconfirmedAdmissionState};
use crate::time::Instant;
use crate::wire::NodeId;

/// How long before a membership expires the member and the admins are warned.
const EXPIRY_WARNING_SECONDS: u64 = 7 * 24 * 3600;

impl Node {
    pub(super) fn list_membership_warnings(&self, now: Instant) -> Vec<Warning> {
        let local_member = self.membership.get_local_member();
        let mut warnings = Vec::from_iter(match local_member.status {
            MembershipStatus::Active => None,
            MembershipStatus::Expired => Some(Warning::MembershipExpired),
            MembershipStatus::Revoked if local_member.has_void_admission() => {
                Some(Warning::AdmissionVoid {
                    reason: get_void_admission_reason(local_member),
                })
            }
            MembershipStatus::Revoked
                if !self.roster().is_revoked(local_member.id)
                    && self
                        .roster()
                        .get_active_member(local_member.signer_id)
                        .is_some_and(|inviter| inviter.is_demoted) =>
            {
                Some(Warning::InviterDemoted {
                    inviter: self.get_node_name(local_member.signer_id),
                })
            }
            MembershipStatus::Revoked if !self.roster().is_revoked(local_member.id) => {
                Some(Warning::InviterRevoked {
                    inviter: self.get_node_name(local_member.signer_id),
                    revocation: self.find_earliest_revocation(local_member.signer_id),
                })
            }
            MembershipStatus::Revoked => Some(Warning::MembershipRevoked {
                revocation: self.find_earliest_revocation(local_member.id),
            }),
        });
        if local_member.name != local_member.assigned_name {
            warnings.push(Warning::NameConflict {
                assigned_name: local_member.assigned_name.to_string(),
                current_name: local_member.name.to_string(),
            });
        }
        if local_member.ipv4 != local_member.enrolment_grant.ipv4 {
            warnings.push(Warning::AddressConflict {
                assigned_address: local_member.enrolment_grant.ipv4,
                current_address: local_member.ipv4,
            });
        }
        for node_id in self.link_layer.links_view().find_duplicate_identities(now) {
            let member_name = self.get_node_name(node_id);
            warnings.push(Warning::DuplicateIdentity {
                member: member_name,
            });
        }
        if self.are_pairing_attempts_exhausted(now) {
            warnings.push(Warning::PairingAttemptsExhausted);
        }
        warnings
    }

    fn find_earliest_revocation(&self, revoked_id: NodeId) -> Option<RevocationAttribution> {
        let revocation_record = (self.roster().iter_records())
            .filter(
                |roster_record| matches!(roster_record.body, RecordBody::Revocation(node_id) if node_id == revoked_id),
            )
            .min_by_key(|revocation_record| revocation_record.record_stamp.map(|record_stamp| record_stamp.unix_millis))?;
        let author_id = revocation_record
            .record_stamp
            .map_or(revocation_record.signer_id, |record_stamp| {
                record_stamp.author_id
            });
        let author_member = self.roster().get_current_or_former_member(author_id);
        Some(RevocationAttribution {
            author: author_member.map(|member| member.name.to_string()),
            unix_seconds: revocation_record
                .record_stamp
                .map(|record_stamp| record_stamp.unix_millis / 1000),
        })
    }

    /// Returns whether the latest pairing code has received the maximum number of wrong attempts.
    /// Only the latest code is checked, because creating a newer code shows that the inviter has
    /// seen the warning.
    fn are_pairing_attempts_exhausted(&self, now: Instant) -> bool {
        let unix_seconds = self.wall_clock(now).as_secs();
        (self.membership.invites.iter())
            .rfind(|invite| invite.pairing.is_some())
            .filter(|invite| {
                invite.use_count < invite.options.uses
                    && unix_seconds < invite.options.expires + PAIRING_CODE_LIFETIME_SECONDS
            })
            .and_then(|invite| invite.pairing.as_ref())
            .is_some_and(|pairing_state| pairing_state.wrong_tries >= MAX_PAIRING_ATTEMPTS)
    }

    pub(super) fn list_policy_warnings(&self) -> Vec<Warning> {
        let policy_text = match self.membership.policy_state.policy_text() {
            // `Warning::RosterUnconfirmed` already covers a node that was restored from a backup
            // and has no policy yet.
            None if self.membership.restore_state.is_some() => return Vec::new(),
            None => return vec![Warning::PolicyMissing],
            Some("") => return Vec::new(),
            Some(policy_text) => policy_text,
        };
        let mut warnings = Vec::new();
        if self.roster().signed_policy().is_none() {
            warnings.push(Warning::PolicySignerRevoked);
        }
        match Policy::parse(policy_text) {
            Ok(policy) => {
                let policy_denied_subnet_issues = policy.list_ungranted_subnets(self.roster());
                warnings.extend(policy_denied_subnet_issues.into_iter().map(Warning::from));
            }
            Err(_) => warnings.push(Warning::PolicyUnsupported),
        }
        warnings.extend(self.check_unsealed_senders());
        warnings
    }

    /// Returns a warning that names the members whose multicast traffic would not be encrypted end
    /// to end under a policy, if there are any.
    pub fn check_unsealed_senders(&self) -> Option<Warning> {
        let are_all_groups_sealed = ["224.0.0.0/4", "ff00::/8", "255.255.255.255/32"]
            .into_iter()
            .flat_map(str::parse::<ipnet::IpNet>)
            .all(|prefix| {
                self.membership
                    .sealed_group_prefixes
                    .prefixes()
                    .any(|sealed_prefix| sealed_prefix == prefix)
            });
        let mut member_names: Vec<String> = (self.roster().iter_active_members())
            .filter(|member| {
                !are_all_groups_sealed && is_exempt_from_sealing(self.roster(), member.id)
            })
            .map(|member| member.name.to_string())
            .collect();
        member_names.sort();
        (!member_names.is_empty()).then_some(Warning::MulticastUnsealed {
            members: member_names,
        })
    }

    /// Returns the warnings about concurrent changes, and about a roster that is stale or full.
    pub(super) fn list_roster_warnings(&self, now: Instant) -> Vec<Warning> {
        let (membership, roster) = (&self.membership, self.roster());
        let is_admin = membership.require_admin().is_ok();
        let overridden_settings = membership
            .local_change_log
            .list_overridden_settings(self.wall_clock(now).as_millis() as u64);
        let mut warnings: Vec<_> = overridden_settings
            .map(|overridden_roster_setting| {
                self.build_overridden_setting_warning(overridden_roster_setting)
            })
            .collect();
        if membership.restore_state.is_some() {
            warnings.push(Warning::RosterUnconfirmed);
        }
        for (revoked_id, revocation_record) in roster.list_unconfirmed_revocations() {
            if let Some(member) = roster.get_current_or_former_member(*revoked_id) {
                let (member_name, admin_name) = (
                    member.name.to_string(),
                    self.get_node_name(revocation_record.signer_id),
                );
                warnings.push(Warning::RevocationPending {
                    member: member_name,
                    admin: admin_name,
                });
            }
        }
        for (member, signer_id) in roster.list_refused_revocations().filter(|_| is_admin) {
            let (member_name, admin_name) =
                (member.name.to_string(), self.get_node_name(signer_id));
            warnings.push(Warning::RevocationRefused {
                member: member_name,
                admin: admin_name,
            });
        }
        for (member, signer_id) in roster.list_ratified_revocations() {
            let (member_name, admin_name) =
                (member.name.to_string(), self.get_node_name(signer_id));
            warnings.push(Warning::RevocationRatified {
                member: member_name,
                admin: admin_name,
            });
        }
        for member in roster
            .iter_all_members()
            .filter(|member| roster.is_expired_by_offset(member))
        {
            let member_name = member.name.to_string();
            warnings.push(Warning::ExpiredByClockChange {
                member: member_name,
            });
        }
        for orphaned_member in roster
            .list_unexpectedly_orphaned_members()
            .filter(|_| is_admin)
        {
            let (member_name, admin_name) = (
                orphaned_member.name.to_string(),
                self.get_node_name(orphaned_member.signer_id),
            );
            warnings.push(Warning::MemberOrphaned {
                member: member_name,
                admin: admin_name,
            });
        }
        let void_members =
            membership.list_recent_void_admissions(self.wall_clock(now).as_millis() as u64);
        for member in void_members.filter(|_| is_admin) {
            let invite = member
                .enrolment_grant
                .invite_id
                .and_then(|invite_id| roster.get_published_invite(invite_id));
            warnings.extend(invite.map(|invite_status| Warning::MemberAdmissionVoid {
                member: member.name.to_string(),
                invite: format!("{:08x}", invite_status.invite.short_id()),
                reason: get_void_admission_reason(member),
            }));
        }
        let mut late_names_by_invite: BTreeMap<_, Vec<_>> = BTreeMap::new();
        let late_members = membership.iter_late_admissions(self.wall_clock(now).as_millis() as u64);
        for member in late_members.filter(|_| is_admin) {
            if let Some(invite_status) = (member.enrolment_grant.invite_id)
                .and_then(|invite_id| roster.get_published_invite(invite_id))
            {
                let member_names = late_names_by_invite.entry(invite_status.invite.short_id());
                member_names.or_default().push(member.name.to_string());
            }
        }
        for (short_id, mut member_names) in late_names_by_invite {
            member_names.sort();
            warnings.push(Warning::AdmissionTimeUnverified {
                members: member_names,
                invite: format!("{short_id:08x}"),
            });
        }
        let policy = std::cell::LazyCell::new(|| membership.parse_latest_policy());
        for member in roster
            .iter_active_members()
            .filter(|member| !member.is_name_confirmed && (is_admin || member.id == self.id()))
        {
            if !policy.find_rules_with_name(&member.name).is_empty() {
                let member_name = member.name.to_string();
                warnings.push(Warning::PolicyNameUnconfirmed {
                    member: member_name,
                });
            }
        }
        warnings.extend(self.list_expiry_warnings(now));
        if roster.is_at_record_limit() {
            warnings.push(Warning::RosterFull);
        }
        warnings
    }

    /// Returns a warning for each membership that expires within `EXPIRY_WARNING_SECONDS`: this
    /// node's, and on an admin every member's.
    pub fn list_expiry_warnings(&self, now: Instant) -> Vec<Warning> {
        let is_admin = self.membership.require_admin().is_ok();
        let expiry_warning_unix_seconds = self.wall_clock(now).as_secs() + EXPIRY_WARNING_SECONDS;
        (self.roster().iter_active_members())
            .filter(|member| is_admin || member.id == self.id())
            .filter_map(|member| {
                let expires = member
                    .expires_at
                    .filter(|expires| *expires <= expiry_warning_unix_seconds)?;
                Some(Warning::MembershipExpiring {
                    member: member.name.to_string(),
                    expires,
                })
            })
            .collect()
    }

    fn build_overridden_setting_warning(
        &self,
        overridden_roster_setting: &RosterSettingKey,
    ) -> Warning {
        let get_member_name = |numeric_member_id| self.get_node_name(NodeId(numeric_member_id));
        Warning::ChangeOverridden {
            author: (self.roster().find_setting_author(overridden_roster_setting))
                .filter(|author_id| *author_id != ROOT_SIGNER_ID)
                .map(|author_id| self.get_node_name(author_id)),
            setting: match *overridden_roster_setting {
                RosterSettingKey::Policy => RosterSetting::Policy,
                RosterSettingKey::Seal(prefix) => RosterSetting::Seal { prefix },
                RosterSettingKey::Name(raw_member_id) => RosterSetting::Name {
                    member: get_member_name(raw_member_id),
                },
                RosterSettingKey::Expiry(raw_member_id) => RosterSetting::Expiry {
                    member: get_member_name(raw_member_id),
                },
                RosterSettingKey::Tag(raw_member_id, ref tag) => RosterSetting::Tag {
                    member: get_member_name(raw_member_id),
                    tag: tag.to_string(),
                },
                RosterSettingKey::Route(raw_gateway_id, prefix) => RosterSetting::Route {
                    gateway: get_member_name(raw_gateway_id),
                    prefix,
                },
            },
        }
    }
}

fn get_void_admission_reason(member: &Member) -> VoidAdmissionReason {
    match member.admission_record_state {
        Some(UnconfirmedAdmissionState::InviteCancelled) => VoidAdmissionReason::InviteCancelled,
        _ => VoidAdmissionReason::InviteUsed,
    }
}
