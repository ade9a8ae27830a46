//! The reference model's rules for published invites, demotions and expiry changes. It derives the
//! members from a set of events, by exhaustive search and with none of the roster's code.

use std::collections::{BTreeMap, BTreeSet};

use super::model::ROOT_KEY_SIGNER_ID;
use crate::wire::NodeId;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum AdmissionEventKind {
    Grant {
        node_id: NodeId,
        is_admin: bool,
        invite_id: Option<u64>,
    },
    Invite {
        max_uses: usize,
    },
    Admission {
        node_id: NodeId,
        invite_id: u64,
        unix_millis: u64,
    },
    Cancellation {
        invite_id: u64,
    },
    Revocation {
        node_id: NodeId,
    },
    /// A demotion with the ids of the events that it keeps or, with `None`, its reversal.
    RoleChanged {
        node_id: NodeId,
        serial_number: u64,
        retained_event_ids: Option<BTreeSet<u64>>,
    },
    ExpiryChanged {
        node_id: NodeId,
        serial_number: u64,
        expires_at: Option<u64>,
    },
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct AdmissionEvent {
    pub signer_id: NodeId,
    /// The admin that signed the event, with its own key or the root key.
    pub author_id: NodeId,
    pub event_kind: AdmissionEventKind,
}

#[derive(Debug, PartialEq, Eq)]
pub struct ModelMember {
    pub is_admin: bool,
    pub expires_at: Option<u64>,
}

/// The events that one node has, by record id.
pub struct AdmissionModel(pub BTreeMap<u64, AdmissionEvent>);

use AdmissionEventKind::*;

impl AdmissionModel {
    fn iter_root_events(&self) -> impl Iterator<Item = &AdmissionEventKind> {
        let root_events = self
            .0
            .values()
            .filter(|admission_event| admission_event.signer_id == ROOT_KEY_SIGNER_ID);
        root_events.map(|admission_event| &admission_event.event_kind)
    }

    fn has_admin_grant(&self, subject_node_id: NodeId) -> bool {
        self.iter_root_events()
            .any(|event_kind| matches!(event_kind, Grant { node_id, is_admin: true, .. } if *node_id == subject_node_id))
    }

    fn get_retained_ids(&self, subject_node_id: NodeId) -> Option<&BTreeSet<u64>> {
        let role_changes = self
            .iter_root_events()
            .filter_map(|event_kind| match event_kind {
                RoleChanged {
                    node_id,
                    serial_number,
                    retained_event_ids: retained_ids,
                } if *node_id == subject_node_id => Some((serial_number, retained_ids)),
                _ => None,
            });
        role_changes.max()?.1.as_ref()
    }

    /// Iterates over the events of the root key, of current admins, and those that a demotion keeps.
    fn iter_valid_events(&self) -> impl Iterator<Item = (u64, &AdmissionEvent)> {
        let is_valid_event = |(record_id, admission_event): &(u64, &AdmissionEvent)| {
            let node_id = admission_event.signer_id;
            node_id == ROOT_KEY_SIGNER_ID
                || self.has_admin_grant(node_id)
                    && !self
                        .iter_root_events()
                        .any(|event_kind| *event_kind == Revocation { node_id })
                    && self
                        .get_retained_ids(node_id)
                        .is_none_or(|retained_record_ids| retained_record_ids.contains(record_id))
        };
        self.0
            .iter()
            .map(|(record_id, admission_event)| (*record_id, admission_event))
            .filter(is_valid_event)
    }

    /// Returns whether the grants of `target_node_id` by the invite `target_invite_id` exceed the use
    /// limit: the node is no admin, and at least as many nodes as the limit take precedence over it.
    fn is_grant_surplus(
        target_node_id: NodeId,
        target_invite_id: u64,
        valid_events: &[(u64, &AdmissionEvent)],
    ) -> bool {
        let invite_event = valid_events
            .iter()
            .find(|(record_id, _)| *record_id == target_invite_id);
        let Some((
            _,
            AdmissionEvent {
                author_id: inviter_id,
                event_kind: Invite { max_uses },
                ..
            },
        )) = invite_event
        else {
            return false;
        };
        let list_grantees =
            |predicate: &dyn Fn(&AdmissionEvent, bool) -> bool| -> BTreeSet<NodeId> {
                (valid_events.iter())
                    .filter_map(|(_, admission_event)| match admission_event.event_kind {
                        Grant {
                            node_id,
                            is_admin,
                            invite_id,
                        } if invite_id == Some(target_invite_id)
                            && predicate(admission_event, is_admin) =>
                        {
                            Some(node_id)
                        }
                        _ => None,
                    })
                    .collect()
            };
        let admin_ids = list_grantees(&|grant_event, is_admin| {
            is_admin && grant_event.signer_id == ROOT_KEY_SIGNER_ID
        });
        let inviter_grantee_ids =
            list_grantees(&|grant_event, _| grant_event.author_id == *inviter_id);
        let takes_precedence = |node_id: &NodeId| {
            admin_ids.contains(node_id)
                || match (
                    inviter_grantee_ids.contains(node_id),
                    inviter_grantee_ids.contains(&target_node_id),
                ) {
                    (true, false) => true,
                    (false, true) => false,
                    _ => *node_id < target_node_id,
                }
        };
        !admin_ids.contains(&target_node_id)
            && list_grantees(&|_, _| true)
                .into_iter()
                .filter(takes_precedence)
                .count()
                >= *max_uses
    }

    /// Returns the nodes that have a use of the invite `target_invite_id` by an admission alone.
    fn list_admitted_nodes(
        &self,
        target_invite_id: u64,
        max_uses: usize,
        valid_events: &[(u64, &AdmissionEvent)],
    ) -> Vec<NodeId> {
        let mut invite_user_node_ids = BTreeSet::new();
        for (_, admission_event) in valid_events {
            match admission_event.event_kind {
                Cancellation { invite_id } if invite_id == target_invite_id => return Vec::new(),
                Grant {
                    node_id, invite_id, ..
                } if invite_id == Some(target_invite_id) => {
                    _ = invite_user_node_ids.insert(node_id)
                }
                _ => {}
            }
        }
        let sorted_admissions: BTreeSet<_> = (self.0.values())
            .filter_map(|admission_event| match admission_event.event_kind {
                Admission {
                    node_id,
                    invite_id,
                    unix_millis,
                } if invite_id == target_invite_id => Some((unix_millis, node_id)),
                _ => None,
            })
            .collect();
        let admitted_node_ids = sorted_admissions.into_iter().map(|(_, node_id)| node_id);
        admitted_node_ids
            .filter(|node_id| {
                invite_user_node_ids.len() < max_uses && invite_user_node_ids.insert(*node_id)
            })
            .collect()
    }

    /// Returns the members that are not revoked.
    pub fn list_members(&self) -> BTreeMap<NodeId, ModelMember> {
        let valid_events: Vec<_> = self.iter_valid_events().collect();
        let mut member_ids = BTreeSet::new();
        for (record_id, admission_event) in &valid_events {
            match admission_event.event_kind {
                Grant {
                    node_id,
                    invite_id: Some(invite_id),
                    ..
                } if Self::is_grant_surplus(node_id, invite_id, &valid_events) => {}
                Grant { node_id, .. } => _ = member_ids.insert(node_id),
                Invite { max_uses } => {
                    member_ids.extend(self.list_admitted_nodes(*record_id, max_uses, &valid_events))
                }
                _ => {}
            }
        }
        for (_, admission_event) in &valid_events {
            if let Revocation { node_id } = admission_event.event_kind
                && (admission_event.signer_id == ROOT_KEY_SIGNER_ID
                    || !self.has_admin_grant(node_id))
            {
                member_ids.remove(&node_id);
            }
        }
        let build_member = |subject_node_id: NodeId| {
            let is_admin = self.has_admin_grant(subject_node_id)
                && self.get_retained_ids(subject_node_id).is_none();
            let member_expiry_changes = valid_events.iter().filter_map(|(_, admission_event)| {
                match admission_event.event_kind {
                    ExpiryChanged {
                        node_id,
                        serial_number,
                        expires_at,
                    } if node_id == subject_node_id => Some((serial_number, expires_at)),
                    _ => None,
                }
            });
            let expires_at = member_expiry_changes
                .max()
                .and_then(|(_, expires_at)| expires_at);
            let expires_at = expires_at.filter(|_| !is_admin);
            (
                subject_node_id,
                ModelMember {
                    is_admin,
                    expires_at,
                },
            )
        };
        member_ids.into_iter().map(build_member).collect()
    }
}
