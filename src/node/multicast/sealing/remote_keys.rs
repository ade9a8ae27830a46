//! The multicast encryption keys that other senders have granted to this node, and the keys that
//! this node has requested.

use std::collections::BTreeMap;
use std::net::IpAddr;

use super::batch::EncryptedGroupPacket;
use super::local_keys::{GROUP_KEY_LIFETIME, MAX_LOCAL_GROUP_KEYS, PACKET_INDEX_HISTORY_DURATION};
use crate::crypto::aead::{AeadKey, build_nonce};
use crate::drop::DropReason;
use crate::link::ReplayWindow;
use crate::time::{BackoffTimer, Duration, Instant, millis, seconds};
use crate::wire::NodeId;
use crate::wire::sealed::{GroupKeyGrant, GroupKeyMessage};

const MAX_REMOTE_GROUP_KEYS: usize = 16_384;
/// The entry for a key that was refused or never granted is removed after it has been unused for
/// this long.
const UNGRANTED_KEY_LIFETIME: Duration = seconds(30);
const KEY_REQUEST_RETRY_INTERVAL: std::ops::RangeInclusive<Duration> = millis(150)..=seconds(2);
/// How long the refusal of a key request is cached. A sender that later authorises this node uses a
/// new key.
const KEY_REFUSAL_CACHE_TIME: Duration = seconds(10);

enum RemoteKeyState {
    Requested(BackoffTimer),
    Refused { expires_at: Instant },
    Granted(Box<GrantedGroupKey>),
}

struct GrantedGroupKey {
    group: IpAddr,
    aead_key: AeadKey,
    first_packet_index: u32,
    replay_window: ReplayWindow<16>,
}

/// The reason why a sealed group packet was not decrypted.
pub enum GroupDecryptError {
    MissingKey,
    Drop(DropReason),
}

pub struct RemoteGroupKeys {
    key_states: BTreeMap<(NodeId, u64), (Instant, RemoteKeyState)>,
    /// When this node started. The replay windows of earlier runs were not persisted.
    node_started_at: Instant,
    /// For each sender, the last use time of a key that was evicted together with its replay
    /// window. The roster bounds the number of entries.
    evicted_key_last_used_at: BTreeMap<NodeId, Instant>,
}

impl RemoteGroupKeys {
    pub fn new(now: Instant) -> Self {
        Self {
            key_states: BTreeMap::new(),
            node_started_at: now,
            evicted_key_last_used_at: BTreeMap::new(),
        }
    }

    /// Decrypts `packet` into `plaintext`, and rejects replays. The caller must have verified the
    /// packet's signature.
    pub fn decrypt_packet(
        &mut self,
        now: Instant,
        group: IpAddr,
        packet: &EncryptedGroupPacket<&[u8]>,
        plaintext: &mut Vec<u8>,
    ) -> Result<(), GroupDecryptError> {
        let group_key_entry = self
            .key_states
            .get_mut(&(packet.originator_id, packet.key_id));
        let (used_at, key_state) = group_key_entry.ok_or(GroupDecryptError::MissingKey)?;
        *used_at = now;
        let group_key = match key_state {
            RemoteKeyState::Granted(group_key) => group_key,
            RemoteKeyState::Refused { expires_at } if now < *expires_at => {
                return Err(GroupDecryptError::Drop(DropReason::Policy));
            }
            RemoteKeyState::Refused { .. } | RemoteKeyState::Requested(_) => {
                return Err(GroupDecryptError::MissingKey);
            }
        };
        if packet.packet_index < group_key.first_packet_index
            || !group_key
                .replay_window
                .accept_counter(packet.packet_index.into())
        {
            return Err(GroupDecryptError::Drop(DropReason::Replay));
        }
        let is_authentic =
            packet
                .ciphertext
                .split_last_chunk()
                .is_some_and(|(ciphertext, auth_tag)| {
                    ciphertext.clone_into(plaintext);
                    group_key.group == group
                        && group_key.aead_key.decrypt_in_place(
                            build_nonce(0, packet.packet_index.into()),
                            &[],
                            plaintext,
                            *auth_tag,
                        )
                });
        is_authentic.ok_or(GroupDecryptError::Drop(DropReason::BadTag))
    }

    /// Returns the request for the missing key `group_key_id`, if a request is due. The request
    /// must be sent immediately, because its maximum packet age is measured from `now`.
    pub fn poll_key_request(
        &mut self,
        now: Instant,
        originator_id: NodeId,
        group_key_id: u64,
    ) -> Option<GroupKeyMessage> {
        let group_key_state = self.get_or_insert_state(now, originator_id, group_key_id);
        if matches!(group_key_state, RemoteKeyState::Refused { .. }) {
            *group_key_state = RemoteKeyState::Requested(BackoffTimer::default());
        }
        let RemoteKeyState::Requested(retry_timer) = group_key_state else {
            return None;
        };
        retry_timer
            .fire_if_expired(now, KEY_REQUEST_RETRY_INTERVAL)
            .then(|| {
                let evicted_key_used_at = self.evicted_key_last_used_at.get(&originator_id);
                let max_age =
                    now.duration_since(*evicted_key_used_at.unwrap_or(&self.node_started_at));
                GroupKeyMessage::Request {
                    key_id: group_key_id,
                    max_packet_age: max_age.min(PACKET_INDEX_HISTORY_DURATION),
                }
            })
    }

    pub fn handle_grant(&mut self, now: Instant, originator_id: NodeId, key_grant: &GroupKeyGrant) {
        let group_key_state = self.get_or_insert_state(now, originator_id, key_grant.key_id);
        if !matches!(group_key_state, RemoteKeyState::Granted(_)) {
            *group_key_state = RemoteKeyState::Granted(Box::new(GrantedGroupKey {
                group: key_grant.group,
                aead_key: AeadKey::new(&key_grant.key_secret),
                first_packet_index: key_grant.first_packet_index,
                replay_window: ReplayWindow::default(),
            }));
        }
    }

    pub fn handle_refusal(&mut self, now: Instant, originator_id: NodeId, group_key_id: u64) {
        if let Some((_, key_state @ RemoteKeyState::Requested(_))) =
            self.key_states.get_mut(&(originator_id, group_key_id))
        {
            *key_state = RemoteKeyState::Refused {
                expires_at: now + KEY_REFUSAL_CACHE_TIME,
            };
        }
    }

    fn get_or_insert_state(
        &mut self,
        now: Instant,
        originator_id: NodeId,
        group_key_id: u64,
    ) -> &mut RemoteKeyState {
        if !self.key_states.contains_key(&(originator_id, group_key_id)) {
            self.evict_key_if_full(originator_id);
        }
        let new_key_state = (now, RemoteKeyState::Requested(BackoffTimer::default()));
        let (used_at, key_state) = self
            .key_states
            .entry((originator_id, group_key_id))
            .or_insert(new_key_state);
        *used_at = now;
        key_state
    }

    fn evict_key_if_full(&mut self, originator_id: NodeId) {
        let originator_key_states = self
            .key_states
            .range((originator_id, 0)..=(originator_id, u64::MAX));
        let eviction_candidates = match originator_key_states.clone().count() {
            MAX_LOCAL_GROUP_KEYS.. => originator_key_states,
            _ if self.key_states.len() >= MAX_REMOTE_GROUP_KEYS => self.key_states.range(..),
            _ => return,
        };
        if let Some((&entry_key, _)) = eviction_candidates.min_by_key(|(_, (used_at, _))| *used_at)
            && let Some((used_at, RemoteKeyState::Granted(_))) = self.key_states.remove(&entry_key)
        {
            let evicted_key_used_at = self
                .evicted_key_last_used_at
                .entry(entry_key.0)
                .or_insert(used_at);
            *evicted_key_used_at = used_at.max(*evicted_key_used_at);
        }
    }

    #[cfg(test)]
    pub fn count_granted_keys(&self) -> usize {
        self.key_states
            .values()
            .filter(|(_, key_state)| matches!(key_state, RemoteKeyState::Granted(_)))
            .count()
    }

    pub fn clear_refusals(&mut self) {
        self.key_states
            .retain(|_, (_, key_state)| !matches!(key_state, RemoteKeyState::Refused { .. }));
    }

    pub fn retain_sender_keys(&mut self, is_roster_member: impl Fn(NodeId) -> bool) {
        for ((sender_id, _), (used_at, _)) in self
            .key_states
            .extract_if(.., |(member_id, _), _| !is_roster_member(*member_id))
        {
            // An expired membership may be extended later, and that member's old packets must then
            // still be rejected as replays.
            let evicted_key_used_at = self
                .evicted_key_last_used_at
                .entry(sender_id)
                .or_insert(used_at);
            *evicted_key_used_at = used_at.max(*evicted_key_used_at);
        }
    }

    pub fn remove_idle_keys(&mut self, now: Instant) {
        self.key_states
            .retain(|_, (used_at, key_state)| match key_state {
                RemoteKeyState::Granted(_) => now.duration_since(*used_at) < GROUP_KEY_LIFETIME,
                RemoteKeyState::Requested(_) | RemoteKeyState::Refused { .. } => {
                    now.duration_since(*used_at) < UNGRANTED_KEY_LIFETIME
                }
            });
        self.evicted_key_last_used_at
            .retain(|_, used_at| now.duration_since(*used_at) < PACKET_INDEX_HISTORY_DURATION);
    }
}
