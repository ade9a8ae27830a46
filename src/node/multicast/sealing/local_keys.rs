//! The keys with which this node encrypts multicast packets: one for each group and set of readers,
//! which are the members that are allowed to decrypt. When the readers change, the sender switches
//! to another key, so network partitions need no key agreement.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::net::IpAddr;

use crate::crypto::aead::{AeadKey, build_nonce};
use crate::crypto::{SecretKeyBytes, SecureRng};
use crate::ip::packet::IpPacketInfo;
use crate::time::{Duration, Instant, millis, seconds};
use crate::wire::NodeId;
use crate::wire::sealed::GroupKeyGrant;

pub const MAX_LOCAL_GROUP_KEYS: usize = 256;
const MAX_CACHED_FLOWS: usize = 1024;
const MAX_FRAGMENTED_DATAGRAMS: usize = 16;
/// The age at which a group key is rotated, and also the idle time after which the key is removed.
pub const GROUP_KEY_LIFETIME: Duration = seconds(600);
/// How long before a key expires its successor is distributed, so that no packet has to wait for
/// the new key.
const KEY_ROTATION_LEAD_TIME: Duration = seconds(5);
/// How long a group key's history of packet indices is retained. `PACKET_INDEX_SAMPLE_INTERVAL` is the
/// minimum time between the history's samples.
pub const PACKET_INDEX_HISTORY_DURATION: Duration = seconds(8);
const PACKET_INDEX_SAMPLE_INTERVAL: Duration = millis(50);

/// The fields of a multicast packet that policy rules match on.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct GroupFlow {
    pub group: IpAddr,
    pub protocol: u8,
    pub port: Option<u16>,
}

#[derive(Clone, Copy)]
pub struct AssignedGroupKey {
    pub key_id: u64,
    /// Whether every member that may decrypt the flow has advertised support for batch manifests
    /// (signed lists of packet digests).
    pub allows_manifest: bool,
}

struct LocalGroupKey {
    group: IpAddr,
    authorized_readers: BTreeSet<NodeId>,
    /// The members that have been granted this group key. These members are sent the successor key
    /// without requesting it.
    granted_readers: BTreeSet<NodeId>,
    key_secret: SecretKeyBytes,
    aead_key: AeadKey,
    next_packet_index: u32,
    created_at: Instant,
    last_used_at: Instant,
    packet_index_history: VecDeque<(Instant, u32)>,
    has_successor: bool,
}

impl LocalGroupKey {
    fn is_usable(&self, now: Instant) -> bool {
        now.duration_since(self.created_at) < GROUP_KEY_LIFETIME
            && self.next_packet_index < u32::MAX
    }
}

#[derive(Default)]
pub struct LocalGroupKeys {
    /// The group keys by id. Each key is boxed because the map would leave unzeroised copies of a
    /// key in memory when it moved its entries.
    keys_by_id: BTreeMap<u64, Box<LocalGroupKey>>,
    flow_keys: BTreeMap<GroupFlow, AssignedGroupKey>,
    /// The flows of recent fragmented datagrams by fragment id, because only the first fragment
    /// contains the port.
    fragmented_flows: VecDeque<(u32, GroupFlow)>,
}

impl LocalGroupKeys {
    /// Returns the flow of `packet_bytes`, or `None` for a later fragment whose first fragment was
    /// not seen.
    pub fn classify_flow(
        &mut self,
        group: IpAddr,
        packet_info: &IpPacketInfo,
        packet_bytes: &[u8],
    ) -> Option<GroupFlow> {
        let group_flow = GroupFlow {
            group,
            protocol: packet_info.protocol,
            port: packet_info.get_ports(packet_bytes).map(|(_, port)| port),
        };
        match packet_info.fragment_info {
            Some(fragment) if fragment.is_first_fragment => {
                self.fragmented_flows.truncate(MAX_FRAGMENTED_DATAGRAMS - 1);
                self.fragmented_flows
                    .push_front((fragment.identification, group_flow));
                Some(group_flow)
            }
            Some(fragment) => self
                .fragmented_flows
                .iter()
                .find(|(fragment_id, group_flow)| {
                    *fragment_id == fragment.identification && group_flow.group == group
                })
                .map(|(_, group_flow)| *group_flow),
            None => Some(group_flow),
        }
    }

    pub fn get_flow_encryption_key(
        &self,
        now: Instant,
        group_flow: GroupFlow,
    ) -> Option<AssignedGroupKey> {
        let flow_encryption_key = *self.flow_keys.get(&group_flow)?;
        self.keys_by_id
            .get(&flow_encryption_key.key_id)?
            .is_usable(now)
            .then_some(flow_encryption_key)
    }

    /// Creates the successor of the group key `group_key_id` if that key is about to expire and has
    /// no successor. Returns the successor's id and the members to which it must be sent now.
    pub fn prepare_successor_key(
        &mut self,
        now: Instant,
        group_key_id: u64,
        rng: &mut SecureRng,
    ) -> Option<(u64, BTreeSet<NodeId>)> {
        let group_key = self.keys_by_id.get_mut(&group_key_id).filter(|group_key| {
            !group_key.has_successor
                && now.duration_since(group_key.created_at)
                    >= GROUP_KEY_LIFETIME - KEY_ROTATION_LEAD_TIME
        })?;
        group_key.has_successor = true;
        group_key.last_used_at = now;
        let group = group_key.group;
        let authorized_reader_ids = group_key.authorized_readers.clone();
        let recipient_ids = group_key.granted_readers.clone();
        Some((
            self.create_key(now, group, authorized_reader_ids, rng),
            recipient_ids,
        ))
    }

    /// Finds or creates the group key for `group_flow` that the members in `authorized_reader_ids`
    /// may use. Also returns the members to which the key must be sent now, which are none if the
    /// key already existed.
    pub fn assign_flow_key(
        &mut self,
        now: Instant,
        group_flow: GroupFlow,
        authorized_reader_ids: BTreeSet<NodeId>,
        allows_manifest: bool,
        rng: &mut SecureRng,
    ) -> (AssignedGroupKey, BTreeSet<NodeId>) {
        let build_flow_encryption_key = |group_key_id| AssignedGroupKey {
            key_id: group_key_id,
            allows_manifest,
        };
        if self.flow_keys.len() == MAX_CACHED_FLOWS {
            self.clear_flow_keys();
        }
        let iter_group_keys = || {
            self.keys_by_id
                .iter()
                .filter(|(_, group_key)| group_key.group == group_flow.group)
        };
        if let Some((existing_key_id, _)) = iter_group_keys().find(|(_, group_key)| {
            group_key.authorized_readers == authorized_reader_ids && group_key.is_usable(now)
        }) {
            self.flow_keys
                .insert(group_flow, build_flow_encryption_key(*existing_key_id));
            return (build_flow_encryption_key(*existing_key_id), BTreeSet::new());
        }
        let active_group_keys = iter_group_keys().filter(|(_, group_key)| {
            now.duration_since(group_key.last_used_at) < PACKET_INDEX_HISTORY_DURATION
        });
        let recipient_ids = active_group_keys
            .flat_map(|(_, group_key)| {
                group_key
                    .granted_readers
                    .intersection(&authorized_reader_ids)
            })
            .copied()
            .collect();
        let group_key_id = self.create_key(now, group_flow.group, authorized_reader_ids, rng);
        self.flow_keys
            .insert(group_flow, build_flow_encryption_key(group_key_id));
        (build_flow_encryption_key(group_key_id), recipient_ids)
    }

    fn create_key(
        &mut self,
        now: Instant,
        group: IpAddr,
        authorized_reader_ids: BTreeSet<NodeId>,
        rng: &mut SecureRng,
    ) -> u64 {
        if self.keys_by_id.len() == MAX_LOCAL_GROUP_KEYS {
            let oldest_entry = self
                .keys_by_id
                .iter()
                .min_by_key(|(_, group_key)| group_key.last_used_at);
            let oldest_key_id = oldest_entry.map(|(existing_key_id, _)| *existing_key_id);
            self.keys_by_id
                .retain(|existing_key_id, _| Some(*existing_key_id) != oldest_key_id);
        }
        let group_key_id = u64::from_be_bytes(rng.generate_bytes());
        let key_secret = rng.generate_secret();
        let group_key = LocalGroupKey {
            group,
            authorized_readers: authorized_reader_ids,
            granted_readers: BTreeSet::new(),
            aead_key: AeadKey::new(&key_secret),
            key_secret,
            next_packet_index: 0,
            created_at: now,
            last_used_at: now,
            packet_index_history: VecDeque::new(),
            has_successor: false,
        };
        self.keys_by_id.insert(group_key_id, Box::new(group_key));
        group_key_id
    }

    /// Encrypts `buffer` in place with the key `group_key_id`, which must exist, and appends the
    /// tag. Returns the packet's index under that key.
    pub fn encrypt_packet(&mut self, now: Instant, group_key_id: u64, buffer: &mut Vec<u8>) -> u32 {
        let group_key = self
            .keys_by_id
            .get_mut(&group_key_id)
            .expect("the caller passes the id of an existing key");
        let packet_index = group_key.next_packet_index;
        group_key.next_packet_index += 1;
        group_key.last_used_at = now;
        if group_key
            .packet_index_history
            .back()
            .is_none_or(|(sampled_at, _)| {
                now.duration_since(*sampled_at) >= PACKET_INDEX_SAMPLE_INTERVAL
            })
        {
            let expired_count =
                group_key
                    .packet_index_history
                    .partition_point(|(sampled_at, _)| {
                        now.duration_since(*sampled_at) > PACKET_INDEX_HISTORY_DURATION
                    });
            group_key.packet_index_history.drain(..expired_count);
            group_key
                .packet_index_history
                .push_back((now, packet_index));
        }
        let auth_tag =
            group_key
                .aead_key
                .encrypt_in_place(build_nonce(0, packet_index.into()), &[], buffer);
        buffer.extend(auth_tag);
        packet_index
    }

    /// Returns a grant of the group key `group_key_id`, if `recipient_id` is authorised to use that
    /// key. The grant covers packets sent within the last `max_age`, and all later packets.
    pub fn grant_key(
        &mut self,
        now: Instant,
        group_key_id: u64,
        recipient_id: NodeId,
        max_age: Duration,
    ) -> Option<GroupKeyGrant> {
        let group_key = self
            .keys_by_id
            .get_mut(&group_key_id)
            .filter(|group_key| group_key.authorized_readers.contains(&recipient_id))?;
        group_key.granted_readers.insert(recipient_id);
        let oldest_index_sample = group_key
            .packet_index_history
            .iter()
            .find(|(sampled_at, _)| now.duration_since(*sampled_at) <= max_age);
        Some(GroupKeyGrant {
            key_id: group_key_id,
            group: group_key.group,
            key_secret: group_key.key_secret.clone(),
            first_packet_index: oldest_index_sample
                .map_or(group_key.next_packet_index, |(_, packet_index)| {
                    *packet_index
                }),
        })
    }

    pub fn clear_flow_keys(&mut self) {
        self.flow_keys.clear();
    }

    pub fn remove_idle_keys(&mut self, now: Instant) {
        self.keys_by_id
            .retain(|_, group_key| now.duration_since(group_key.last_used_at) < GROUP_KEY_LIFETIME);
    }
}
