//! A reference model of the roster's rules. It computes every serial, time and status itself, from
//! the commands and the clock, and uses none of the roster's code.

use std::collections::{BTreeMap, BTreeSet};

use crate::wire::NodeId;

pub const ROOT_KEY_SIGNER_ID: NodeId = NodeId(0);
/// `SETTING_ENABLED` and `SETTING_DISABLED` are the values of the events that set a tag, a route
/// approval or a group's encryption.
pub const SETTING_ENABLED: &str = "enabled";
pub const SETTING_DISABLED: &str = "disabled";

/// The roster item that a model event changes. The test schedules use one multicast group, one tag
/// and one route.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum EventSubject {
    Grant(NodeId),
    /// A revocation: the revoked member, and for a ratification (a revocation signed again by
    /// another admin) the admin that first revoked that member.
    Revocation(NodeId, Option<NodeId>),
    Readmission(NodeId, NodeId),
    /// Approves the route of a member that has no `Route` event.
    Approval(NodeId),
    Policy,
    GroupEncryption,
    Name(NodeId),
    Tag(NodeId),
    SubnetRoute(NodeId),
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ModelEvent {
    /// The id of the record that carries the event. The model treats the id as opaque.
    pub record_id: u64,
    pub event_subject: EventSubject,
    pub author_id: NodeId,
    pub signer_id: NodeId,
    pub unix_millis: u64,
    pub serial_number: u64,
    /// A setting's value, or a grant's name.
    pub setting_value: String,
    pub expires_at_millis: Option<u64>,
    /// The ids of all events that this one replaces, directly or not.
    pub replaced_event_ids: BTreeSet<u64>,
}

/// A receipt for a revocation: the member that signed the receipt, the Unix time in milliseconds at
/// which that member received the revocation, and the revocation event.
pub type ModelReceipt = (NodeId, u64, ModelEvent);

/// The reference model's state for one node's roster.
#[derive(Clone)]
pub struct RosterModel {
    pub local_id: NodeId,
    /// The ids of the admins, starting with the founder.
    pub admin_ids: Vec<NodeId>,
    pub unix_millis: u64,
    /// Each known event, with the Unix time in milliseconds at which it arrived.
    pub event_arrival_millis: BTreeMap<ModelEvent, u64>,
    pub revocation_receipts: BTreeSet<ModelReceipt>,
    /// For each member: the latest time at which its expiry has been checked.
    pub expiry_checked_millis: BTreeMap<NodeId, u64>,
    /// The serial of the event that enabled the group's encryption, while encryption is enabled.
    /// The serial is kept even if that event is discarded because its signer was revoked.
    pub group_encryption_serial: Option<u64>,
    pub restored_at_millis: Option<u64>,
}

impl EventSubject {
    pub fn get_member_id(self) -> Option<NodeId> {
        match self {
            Self::Name(node_id)
            | Self::Tag(node_id)
            | Self::SubnetRoute(node_id)
            | Self::Approval(node_id) => Some(node_id),
            _ => None,
        }
    }

    pub fn is_roster_setting(self) -> bool {
        self >= Self::Policy
    }
}

impl ModelEvent {
    /// Returns the key by which all nodes order the events on one setting.
    fn get_rank(&self) -> (u64, NodeId, bool, &str) {
        match self.event_subject {
            EventSubject::Policy => (self.serial_number, self.signer_id, false, ""),
            EventSubject::GroupEncryption => (
                self.serial_number,
                ROOT_KEY_SIGNER_ID,
                self.setting_value == SETTING_ENABLED,
                "",
            ),
            _ => (
                self.serial_number,
                ROOT_KEY_SIGNER_ID,
                self.setting_value == SETTING_DISABLED,
                &self.setting_value,
            ),
        }
    }
}

impl RosterModel {
    /// Creates the founder's model.
    pub fn new(admin_ids: Vec<NodeId>) -> Self {
        Self {
            local_id: admin_ids[0],
            admin_ids,
            unix_millis: 0,
            event_arrival_millis: BTreeMap::new(),
            revocation_receipts: BTreeSet::new(),
            expiry_checked_millis: BTreeMap::new(),
            group_encryption_serial: None,
            restored_at_millis: None,
        }
    }

    fn iter_events(&self, event_subject: EventSubject) -> impl Iterator<Item = &ModelEvent> {
        self.event_arrival_millis
            .keys()
            .filter(move |model_event| model_event.event_subject == event_subject)
    }

    pub fn get_latest_event(&self, event_subject: EventSubject) -> Option<&ModelEvent> {
        self.iter_events(event_subject)
            .max_by_key(|model_event| model_event.get_rank())
    }

    pub fn get_latest_value(&self, event_subject: EventSubject) -> Option<&str> {
        self.get_latest_event(event_subject)
            .map(|model_event| model_event.setting_value.as_str())
    }

    pub fn is_subnet_approved(&self, node_id: NodeId) -> bool {
        let has_route_approval = self
            .get_latest_event(EventSubject::Approval(node_id))
            .is_some();
        self.get_latest_value(EventSubject::SubnetRoute(node_id))
            .map_or(has_route_approval, |setting_value| {
                setting_value == SETTING_ENABLED
            })
    }

    pub fn get_member_grants(&self) -> BTreeMap<NodeId, &ModelEvent> {
        let member_grant_events =
            self.event_arrival_millis
                .keys()
                .rev()
                .filter_map(|model_event| match model_event.event_subject {
                    EventSubject::Grant(node_id) => Some((node_id, model_event)),
                    _ => None,
                });
        member_grant_events.collect()
    }

    /// Returns the Unix time in milliseconds at which the admin `admin_id` was first revoked, or
    /// `None` if it is not revoked.
    fn get_revocation_time(&self, admin_id: NodeId) -> Option<u64> {
        let revocation_events = self.iter_events(EventSubject::Revocation(admin_id, None));
        revocation_events
            .map(|model_event| model_event.unix_millis)
            .min()
    }

    /// Returns the admin that originally issued `model_event`, if that event is a revocation of
    /// `node_id` that no readmission has cancelled. `is_from_revocation_receipt` is true if the
    /// event is known only from a receipt.
    fn get_original_revoker(
        &self,
        model_event: &ModelEvent,
        node_id: NodeId,
        is_from_revocation_receipt: bool,
    ) -> Option<NodeId> {
        let EventSubject::Revocation(revoked_id, ratified_revoker) = model_event.event_subject
        else {
            return None;
        };
        let original_revoker = ratified_revoker.unwrap_or(model_event.signer_id);
        let is_revocation_cancelled = || {
            (is_from_revocation_receipt || ratified_revoker.is_some())
                && self
                    .get_latest_event(EventSubject::Readmission(node_id, original_revoker))
                    .is_some()
        };
        (revoked_id == node_id && !is_revocation_cancelled()).then_some(original_revoker)
    }

    fn list_revokers_from_events(&self, node_id: NodeId) -> BTreeSet<NodeId> {
        self.event_arrival_millis
            .keys()
            .filter_map(|model_event| self.get_original_revoker(model_event, node_id, false))
            .collect()
    }

    /// Returns the admins whose revocations of `node_id` are in effect. A revoked admin's
    /// revocation counts if an unrevoked member received it before that admin was revoked.
    pub fn list_effective_revokers(&self, node_id: NodeId) -> BTreeSet<NodeId> {
        let revokers_from_receipts = self.revocation_receipts.iter().filter_map(
            |(receipt_signer_id, unix_millis, model_event)| {
                self.get_original_revoker(model_event, node_id, true)
                    .filter(|_| {
                        Some(*unix_millis) <= self.get_revocation_time(model_event.signer_id)
                            && self
                                .list_revokers_from_events(*receipt_signer_id)
                                .is_empty()
                    })
            },
        );
        revokers_from_receipts
            .chain(self.list_revokers_from_events(node_id))
            .collect()
    }

    pub fn is_unrevoked_member(&self, node_id: NodeId) -> bool {
        self.get_latest_event(EventSubject::Grant(node_id))
            .is_some()
            && self.list_effective_revokers(node_id).is_empty()
    }

    pub fn is_active(&self, node_id: NodeId) -> bool {
        let expiry_checked_millis = self
            .expiry_checked_millis
            .get(&node_id)
            .copied()
            .unwrap_or(0);
        self.is_unrevoked_member(node_id)
            && (self
                .iter_events(EventSubject::Grant(node_id))
                .flat_map(|member_grant_event| member_grant_event.expires_at_millis))
            .all(|expires_at| expires_at > expiry_checked_millis.max(self.unix_millis))
    }

    /// Sets the model's clock to `unix_millis`. If the clock steps back, each member's expiry is
    /// still checked against the latest time at which it has been checked before.
    pub fn set_clock(&mut self, unix_millis: u64) {
        let member_ids = self.get_member_grants().into_keys();
        let get_expiry_checked_millis = |node_id| {
            self.expiry_checked_millis
                .get(&node_id)
                .copied()
                .unwrap_or(0)
        };
        self.expiry_checked_millis = member_ids
            .map(|node_id| {
                (
                    node_id,
                    get_expiry_checked_millis(node_id).max(self.unix_millis),
                )
            })
            .collect();
        self.expiry_checked_millis
            .retain(|_, expiry_checked_at_millis| *expiry_checked_at_millis >= unix_millis);
        self.unix_millis = unix_millis;
    }

    /// Applies the rules that follow every change: no member's expiry is checked against a time
    /// before its enrolment, and only an event with a higher serial disables a group's encryption.
    pub fn update_local_state(&mut self) {
        let mut expiry_checked_millis = self.expiry_checked_millis.clone();
        for (node_id, grant_event) in self.get_member_grants() {
            if (self.unix_millis + 1..grant_event.expires_at_millis.unwrap_or(0))
                .contains(&grant_event.unix_millis)
                && self.is_unrevoked_member(node_id)
            {
                let member_expiry_checked_millis =
                    expiry_checked_millis.entry(node_id).or_default();
                *member_expiry_checked_millis =
                    grant_event.unix_millis.max(*member_expiry_checked_millis);
            }
        }
        self.expiry_checked_millis = expiry_checked_millis;
        self.group_encryption_serial = match self.get_latest_event(EventSubject::GroupEncryption) {
            Some(encryption_event) if encryption_event.setting_value == SETTING_ENABLED => self
                .group_encryption_serial
                .max(Some(encryption_event.serial_number)),
            Some(encryption_event)
                if Some(encryption_event.serial_number) > self.group_encryption_serial =>
            {
                None
            }
            _ => self.group_encryption_serial,
        };
    }

    /// Merges `incoming_events` into the model, starting with those signed by the root key. A
    /// revoked admin's events and superseded policies are discarded. Returns the ids of the events
    /// that were added.
    pub fn merge_events(&mut self, incoming_events: &[ModelEvent]) -> BTreeSet<u64> {
        let mut added_event_ids = BTreeSet::new();
        for is_root_signed in [true, false] {
            for model_event in incoming_events.iter().filter(|model_event| {
                (model_event.signer_id == ROOT_KEY_SIGNER_ID) == is_root_signed
            }) {
                if self.get_revocation_time(model_event.signer_id).is_none()
                    && !self.event_arrival_millis.contains_key(model_event)
                {
                    self.event_arrival_millis
                        .insert(model_event.clone(), self.unix_millis);
                    added_event_ids.insert(model_event.record_id);
                }
            }
            let mut revoked_admin_ids = self.admin_ids.clone();
            revoked_admin_ids.retain(|admin_id| self.get_revocation_time(*admin_id).is_some());
            for (model_event, arrival_millis) in
                self.event_arrival_millis.extract_if(.., |model_event, _| {
                    revoked_admin_ids.contains(&model_event.signer_id)
                })
            {
                if matches!(model_event.event_subject, EventSubject::Revocation(..)) {
                    self.revocation_receipts
                        .insert((self.local_id, arrival_millis, model_event));
                }
            }
            if let Some(policy) = self.get_latest_event(EventSubject::Policy).cloned() {
                self.event_arrival_millis.retain(|model_event, _| {
                    model_event.event_subject != EventSubject::Policy
                        || model_event.get_rank() >= policy.get_rank()
                });
            }
        }
        added_event_ids.retain(|added_record_id| {
            self.event_arrival_millis
                .keys()
                .any(|model_event| model_event.record_id == *added_record_id)
        });
        added_event_ids
    }

    /// Creates this node's event. A setting's serial is the time, or one more than the serial that
    /// it replaces if that is greater.
    pub fn create_event(&self, event_subject: EventSubject, setting_value: &str) -> ModelEvent {
        let previous_event = self
            .get_latest_event(event_subject)
            .filter(|_| event_subject.is_roster_setting());
        let previous_serial = previous_event.map(|model_event| model_event.serial_number);
        let group_encryption_serial = self
            .group_encryption_serial
            .filter(|_| event_subject == EventSubject::GroupEncryption);
        ModelEvent {
            record_id: 0,
            event_subject,
            author_id: self.local_id,
            signer_id: if self.local_id == self.admin_ids[0] {
                ROOT_KEY_SIGNER_ID
            } else {
                self.local_id
            },
            unix_millis: self.unix_millis,
            serial_number: (previous_serial.max(group_encryption_serial).unwrap_or(0) + 1)
                .max(self.unix_millis),
            setting_value: setting_value.to_owned(),
            expires_at_millis: None,
            replaced_event_ids: previous_event.map_or_default(|model_event| {
                &model_event.replaced_event_ids | &[model_event.record_id].into()
            }),
        }
    }

    /// Returns the events with which this node, if it is an admin, ratifies (signs again) each
    /// revocation that is in effect only because of receipts.
    pub fn create_ratifications(&self) -> Vec<ModelEvent> {
        let is_admin = self.admin_ids.contains(&self.local_id) && self.is_active(self.local_id);
        let member_ids = self.get_member_grants().into_keys();
        member_ids
            .filter(|node_id| {
                is_admin
                    && !self.revocation_receipts.is_empty()
                    && self.list_revokers_from_events(*node_id).is_empty()
            })
            .flat_map(|node_id| {
                self.list_effective_revokers(node_id)
                    .into_iter()
                    .map(move |original_revoker| (node_id, original_revoker))
            })
            .map(|(node_id, original_revoker)| {
                self.create_event(
                    EventSubject::Revocation(node_id, Some(original_revoker)),
                    "",
                )
            })
            .collect()
    }

    /// Returns the events that revoke `revoked_id`, and that sign again the changes that would
    /// otherwise be discarded with that member's records. With `revoke_enrolled_members`, only the
    /// policy and restrictions are signed again.
    pub fn create_revocation(
        &self,
        revoked_id: NodeId,
        revoke_enrolled_members: bool,
    ) -> Vec<ModelEvent> {
        let mut created_events =
            vec![self.create_event(EventSubject::Revocation(revoked_id, None), "")];
        let mut updated_model = self.clone();
        updated_model.merge_events(&created_events);
        updated_model.revocation_receipts.clear();
        // Subjects are repeated in this order, because each step depends on the earlier ones.
        let mut event_subjects = Vec::from_iter(BTreeSet::from_iter(
            self.event_arrival_millis
                .keys()
                .map(|model_event| model_event.event_subject),
        ));
        event_subjects
            .sort_by_key(|event_subject| !matches!(event_subject, EventSubject::Readmission(..)));
        for event_subject in event_subjects {
            let current_event = self
                .get_latest_event(event_subject)
                .expect("the subject is that of an event");
            let surviving_event = updated_model.get_latest_event(event_subject);
            let mut model_event = ModelEvent {
                expires_at_millis: current_event.expires_at_millis,
                ..self.create_event(event_subject, &current_event.setting_value)
            };
            let should_sign_again = match event_subject {
                EventSubject::Revocation(..) => false,
                EventSubject::Grant(node_id) if node_id == revoked_id => false,
                EventSubject::Grant(node_id) => match (
                    self.list_effective_revokers(node_id).first(),
                    updated_model.is_unrevoked_member(node_id),
                ) {
                    (Some(original_revoker), true) => {
                        model_event.event_subject =
                            EventSubject::Revocation(node_id, Some(*original_revoker));
                        true
                    }
                    (None, false) => !revoke_enrolled_members,
                    _ => false,
                },
                _ if event_subject
                    .get_member_id()
                    .is_some_and(|node_id| !updated_model.is_unrevoked_member(node_id)) =>
                {
                    false
                }
                EventSubject::Readmission(..) => {
                    surviving_event.is_none() && !revoke_enrolled_members
                }
                EventSubject::Approval(node_id) => {
                    surviving_event.is_none()
                        && !revoke_enrolled_members
                        && self.is_subnet_approved(node_id)
                }
                _ if surviving_event.map(ModelEvent::get_rank)
                    == Some(current_event.get_rank()) =>
                {
                    false
                }
                EventSubject::Policy => true,
                _ if !revoke_enrolled_members => true,
                EventSubject::GroupEncryption => current_event.setting_value == SETTING_ENABLED,
                EventSubject::Tag(_) => {
                    current_event.setting_value == SETTING_DISABLED
                        && updated_model.get_latest_value(event_subject) == Some(SETTING_ENABLED)
                }
                EventSubject::SubnetRoute(node_id) => {
                    current_event.setting_value == SETTING_DISABLED
                        && updated_model.is_subnet_approved(node_id)
                }
                EventSubject::Name(_) => false,
            };
            if should_sign_again {
                let group_encryption_serial = self
                    .group_encryption_serial
                    .filter(|_| event_subject == EventSubject::GroupEncryption);
                model_event.serial_number = current_event
                    .serial_number
                    .max(group_encryption_serial.unwrap_or(0))
                    + 1;
                updated_model
                    .event_arrival_millis
                    .insert(model_event.clone(), 0);
                created_events.push(model_event);
            }
        }
        created_events
    }

    pub fn mark_restored(&mut self) {
        let event_times = self
            .event_arrival_millis
            .keys()
            .map(|model_event| model_event.unix_millis);
        self.restored_at_millis = Some(event_times.fold(self.unix_millis, u64::max));
    }

    /// A restored roster is confirmed by an admin, by two members, or by one member together with
    /// another node's event that is later than the restore.
    pub fn confirm_restored(&mut self, neighbour_ids: &[NodeId]) {
        let member_ids: Vec<_> = neighbour_ids
            .iter()
            .filter(|node_id| self.is_active(**node_id))
            .collect();
        let is_event_after_restore = |model_event: &ModelEvent| {
            model_event.author_id != self.local_id
                && Some(model_event.unix_millis) > self.restored_at_millis
        };
        if member_ids.len() >= 2
            || member_ids
                .iter()
                .any(|node_id| self.admin_ids.contains(node_id))
            || !member_ids.is_empty()
                && self.event_arrival_millis.keys().any(is_event_after_restore)
        {
            self.restored_at_millis = None;
        }
    }
}
