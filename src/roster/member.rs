//! A member as the roster defines it: the signed membership record, with later updates and conflict
//! resolution applied.

use std::net::Ipv4Addr;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::name::Name;
use super::record::{MemberGrant, ROOT_SIGNER_ID};
use crate::wire::NodeId;

/// Whether a member currently has access to the network.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum MembershipStatus {
    /// The member has access.
    Active,
    /// The membership has passed its expiry on this node's clock.
    Expired,
    /// The member or the admin that enrolled it has been revoked, or its admission is void.
    Revoked,
}

/// The state of a membership that depends on a published invite and has no valid member record.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum UnconfirmedAdmissionState {
    /// The admission is valid, and the inviter has yet to sign a member record for it.
    Unconfirmed,
    /// The admission is void, because other members have taken all of the invite's uses.
    InviteExhausted,
    /// The admission is void, because the invite was cancelled before an admin confirmed it.
    InviteCancelled,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Member {
    pub id: NodeId,
    /// The member's effective name. The name and `ipv4` equal the assigned values, unless the
    /// member lost a name or address conflict to another member.
    pub name: Name,
    pub ipv4: Ipv4Addr,
    /// The name from the member's enrolment record, with admins' later updates applied. The same
    /// applies to `tags`.
    pub assigned_name: Name,
    pub tags: Vec<Name>,
    /// When the membership expires, in Unix seconds, with admins' later updates applied.
    pub expires_at: Option<u64>,
    pub enrolment_grant: Arc<MemberGrant>,
    /// The signer of the member record or, for an admission, of the invite.
    pub signer_id: NodeId,
    pub is_demoted: bool,
    pub admission_record_state: Option<UnconfirmedAdmissionState>,
    /// Whether the joiner chose `assigned_name`, and no admin has checked it.
    pub(super) is_name_self_assigned: bool,
    pub status: MembershipStatus,
    /// False if the member has its name only as the result of a name conflict, in which case the
    /// policy's rules for that name do not apply to the member.
    pub is_name_confirmed: bool,
    /// The number of other members that the signer knew to have the same name, taken from the
    /// metadata trailer of the record that set `assigned_name`.
    pub(super) same_name_count: Option<u8>,
    pub(super) record_id: u64,
}

impl Member {
    pub fn is_admin(&self) -> bool {
        self.has_admin_grant() && !self.is_demoted
    }

    /// Returns whether the member is an admin or a demoted admin. The grant must be signed by the
    /// root key, which alone appoints admins.
    pub fn has_admin_grant(&self) -> bool {
        self.enrolment_grant.is_admin && self.signer_id == ROOT_SIGNER_ID
    }

    pub fn has_void_admission(&self) -> bool {
        self.admission_record_state.is_some_and(|admission_state| {
            admission_state != UnconfirmedAdmissionState::Unconfirmed
        })
    }

    pub fn is_founder(&self) -> bool {
        self.has_admin_grant() && self.enrolment_grant.enrolment_order == 0
    }

    /// Returns the member's rank in a conflict over a name or an address. The lower rank wins.
    pub(super) fn get_conflict_rank(&self) -> impl Ord + use<> {
        (
            !self.has_admin_grant(),
            self.enrolment_grant.enrolment_order,
            self.id,
        )
    }
}
