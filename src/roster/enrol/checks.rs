//! The checks on a join request, which the inviter and any other admitting member both apply.

use super::refusal::JoinRefusal;
use crate::roster::MembershipStatus;
use crate::roster::invite::InviteOptions;
use crate::roster::keys::{PublicKeys, ROOT_SIGNER_ID};
use crate::roster::membership::LocalMembership;
use crate::roster::name::Name;
use crate::wire::NodeId;
use crate::wire::features::FeatureSet;

/// A join request and the state of its invite, which is either a local or a published one.
pub(super) struct JoinAttempt<'a> {
    pub invite_options: &'a InviteOptions,
    pub invite_use_count: u32,
    pub is_invite_cancelled: bool,
    pub is_invite_expired: bool,
    /// Whether the joiner's member record must be signed by the root key.
    pub needs_root_key: bool,
    pub requested_name: &'a Name,
    /// Whether another member gave up `requested_name` after the invite was created.
    pub is_name_freed: bool,
    pub joiner_features: FeatureSet,
    pub unix_seconds: u64,
}

impl LocalMembership {
    /// Returns whether the joiner is already an active member, because an earlier response was lost
    /// or another member has admitted it. Fails if `joiner_id` cannot be enrolled.
    pub(super) fn is_joiner_enrolled(
        &self,
        joiner_id: NodeId,
        public_keys: &PublicKeys,
    ) -> Result<bool, JoinRefusal> {
        match self.roster.get_current_or_former_member(joiner_id) {
            Some(member)
                if member.enrolment_grant.public_keys == *public_keys
                    && member.status == MembershipStatus::Active =>
            {
                Ok(true)
            }
            // A node id is only 64 bits of the keys' hash, so it may collide with an existing id or
            // with `ROOT_SIGNER_ID`, which denotes the root key.
            None if joiner_id != ROOT_SIGNER_ID && !self.roster.is_revoked(joiner_id) => Ok(false),
            _ => Err(JoinRefusal::InvalidKey),
        }
    }

    /// Fails with the first refusal that applies to `join_attempt`.
    pub(super) fn check_join_attempt(
        &self,
        join_attempt: &JoinAttempt<'_>,
    ) -> Result<(), JoinRefusal> {
        let &JoinAttempt {
            invite_options,
            requested_name,
            is_name_freed,
            unix_seconds,
            ..
        } = join_attempt;
        let (roster, invite_privileges) = (&self.roster, &invite_options.privileges);
        let required_name = invite_privileges.name.as_ref();
        let is_name_taken = (roster.find_name_holder(requested_name))
            .is_some_and(|name_holder| Some(name_holder.id.0) != invite_privileges.replaces);
        let is_name_reserved = roster.is_name_reserved(requested_name, unix_seconds)
            || (self.invites.iter())
                .any(|invite| invite.reserves_name(requested_name, unix_seconds))
            || !self
                .parse_latest_policy()
                .find_rules_with_name(requested_name)
                .is_empty();
        let missing_features = roster.get_missing_features(join_attempt.joiner_features);
        let refusal_conditions = [
            (
                join_attempt.is_invite_cancelled,
                JoinRefusal::InviteCancelled,
            ),
            (
                join_attempt.invite_use_count >= invite_options.uses,
                JoinRefusal::InviteUsed,
            ),
            (join_attempt.is_invite_expired, JoinRefusal::InviteExpired),
            (!missing_features.is_empty(), JoinRefusal::MissingFeature),
            (
                join_attempt.needs_root_key && self.root_key.is_none(),
                JoinRefusal::RootKeyUnavailable,
            ),
            (
                required_name.is_some_and(|required_name| required_name != requested_name),
                JoinRefusal::WrongName,
            ),
            (
                required_name.is_some() && (is_name_taken || is_name_freed),
                JoinRefusal::InvitedNameTaken,
            ),
            (is_name_taken, JoinRefusal::NameTaken),
            (is_name_freed, JoinRefusal::NameFreedAfterInvite),
            (
                required_name.is_none() && is_name_reserved,
                JoinRefusal::NameReserved,
            ),
            (
                (invite_privileges.ipv4).is_some_and(|ipv4| !roster.is_address_free(ipv4)),
                JoinRefusal::AddressTaken,
            ),
        ];
        (refusal_conditions.into_iter())
            .find(|(is_applicable, _)| *is_applicable)
            .map_or(Ok(()), |(_, join_refusal)| Err(join_refusal))
    }
}
