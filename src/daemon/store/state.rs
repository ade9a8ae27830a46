//! A node's persistent state files.
//!
//! `identity.json` holds everything that a node needs to be a member, and changes only if the root
//! key is removed. `state.json` holds mutable state that can be recovered from the mesh.
//! `policy.json` is a backup of the state that must be known before that recovery: the access
//! policy, the list of encrypted multicast groups and the admin-signed records. Most records of a
//! large roster are archived in `roster.json` instead of `state.json` and `policy.json`, so that a
//! state change does not rewrite those records. Each file has the form `{version, check, content}`.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use anyhow::{Context, anyhow, bail};
use data_encoding::{BASE64, HEXLOWER};
use ed25519_dalek::{SigningKey, VerifyingKey};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use zeroize::{Zeroize, Zeroizing};

use super::directories::{NodeDirectories, describe_io_error};
use crate::api::error::ErrorCode;
use crate::api::error_report::ErrorReport;
use crate::api::remedy::RemedyAction;
use crate::api::warning::Warning;
use crate::crypto::{self, SecretKeyBytes};
use crate::link::PeerEpochHistory;
use crate::link::PersistedPeer;
use crate::node::PersistedState;
use crate::os::files::{self, PRIVATE_FILE_MODE};
use crate::roster::Roster;
use crate::roster::invite::{FreedNames, Invite};
use crate::roster::keys::NodeIdentity;
use crate::roster::local_state::LocalMembershipState;
use crate::roster::membership::LocalMembership;
use crate::roster::mesh_key::MeshKeyRing;
use crate::roster::policy_state::LocalPolicyState;
use crate::roster::record::{RecordBody, RosterRecord};
use crate::roster::seals::SealedGroupPrefixes;
use crate::wire::NodeId;
use crate::wire::address::{PeerAddress, TransportScheme};
use crate::wire::features::FeatureSet;
use crate::wire::mesh_key::RotatedMeshKey;

const STATE_FORMAT_VERSION: u32 = 1;

/// `roster.json` is rewritten when it lacks more than this many archivable records.
const MAX_UNARCHIVED_RECORDS: usize = 256;

/// The initial capacity of serialisation buffers. It exceeds the identity file's size, so that a
/// buffer is never reallocated, which would leave an unzeroised copy of the keys.
const SERIALISATION_BUFFER_BYTES: usize = 8192;

#[derive(Serialize, Deserialize)]
struct ChecksummedFile<'a> {
    version: u32,
    #[serde(rename = "check")]
    checksum: &'a str,
    #[serde(borrow)]
    content: &'a RawValue,
}

#[derive(Serialize, Deserialize, Zeroize, zeroize::ZeroizeOnDrop)]
pub struct IdentityFile {
    seed: String,
    mesh_key: String,
    root: String,
    root_key: Option<String>,
    /// The base64-encoded roster records that prove this node's membership.
    records: Vec<String>,
}

impl IdentityFile {
    pub fn from_membership(membership: &LocalMembership) -> Self {
        let LocalMembership {
            local_identity: identity,
            initial_mesh_key: mesh_key,
            root_key,
            roster,
            ..
        } = membership;
        Self {
            seed: BASE64.encode(&*identity.seed),
            mesh_key: BASE64.encode(&**mesh_key),
            root: BASE64.encode(roster.root_public_key.as_bytes()),
            root_key: root_key
                .as_ref()
                .map(|signing_key| BASE64.encode(signing_key.as_bytes())),
            records: roster
                .iter_records()
                .map(|roster_record| BASE64.encode(roster_record.bytes()))
                .collect(),
        }
    }

    pub fn to_membership(&self) -> anyhow::Result<LocalMembership> {
        decode_membership(self)
    }
}

#[derive(Default, Serialize, Deserialize)]
struct StateFile {
    /// The id of the node that this state belongs to.
    node: String,
    seq: u64,
    records: Vec<String>,
    /// Whether `records` omits the records in `roster.json`.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    uses_archive: bool,
    invites: Vec<Invite>,
    peers: Vec<StoredPeerEntry>,
    seeds: Vec<SocketAddr>,
    #[serde(default)]
    last_seen: Vec<(u64, u64)>,
    /// The bootstrap addresses that are host names or WebSocket URLs, which the socket addresses in
    /// `seeds` cannot represent.
    #[serde(default)]
    addresses: Vec<PeerAddress>,
    /// The member names that have been freed. Release 0.1.0 did not store them.
    freed_names: Option<FreedNames>,
    policy: Option<LocalPolicyState>,
    current_mesh_key: Option<String>,
    #[serde(default)]
    other_mesh_keys: Vec<String>,
    #[serde(default)]
    seals: SealedGroupPrefixes,
    #[serde(default)]
    local_state: LocalMembershipState,
}

#[derive(PartialEq, Serialize, Deserialize)]
struct PolicyStateFile {
    node: String,
    policy: LocalPolicyState,
    #[serde(default)]
    seals: SealedGroupPrefixes,
    /// All roster records except node advertisements, in base64. Release 0.1.0 stored no records
    /// here.
    #[serde(default)]
    records: Vec<String>,
    /// Whether `records` omits the records in `roster.json`.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    uses_archive: bool,
    #[serde(default)]
    local_state: LocalMembershipState,
}

#[derive(Serialize, Deserialize)]
struct RosterArchiveFile {
    records: Vec<String>,
}

#[derive(Serialize, Deserialize)]
struct StoredPeerEntry {
    node: u64,
    endpoint: Option<SocketAddr>,
    #[serde(rename = "boots")]
    epochs: PeerEpochHistory,
    features: Option<FeatureSet>,
}

#[derive(Clone)]
pub struct StateStore {
    identity_path: PathBuf,
    state_path: PathBuf,
    policy_path: PathBuf,
    roster_archive_path: PathBuf,
    /// The ids of the records that this store has written to `roster_archive_path`.
    archived_record_ids: Arc<Mutex<BTreeSet<u64>>>,
    directories: NodeDirectories,
}

/// The reason why an existing state file cannot be loaded.
enum StateLoadError {
    Corrupt(anyhow::Error),
    /// A failure other than corruption, such as an I/O error or a newer format version. The file
    /// must be left unchanged.
    Unreadable(anyhow::Error),
}

impl StateStore {
    pub fn new(directories: &NodeDirectories) -> Self {
        Self {
            identity_path: directories.state_directory.join("identity.json"),
            state_path: directories.state_directory.join("state.json"),
            policy_path: directories.state_directory.join("policy.json"),
            roster_archive_path: directories.state_directory.join("roster.json"),
            archived_record_ids: Arc::default(),
            directories: directories.clone(),
        }
    }

    pub fn has_identity_file(&self) -> bool {
        file_exists(&self.identity_path)
    }

    pub fn require_membership(&self) -> anyhow::Result<()> {
        if !files::exists(&self.identity_path)
            .map_err(|error| describe_io_error(error, "read", &self.identity_path))?
        {
            let error_message = "this machine is in no network yet (without root, add `--no-root` to either command)";
            let invite_placeholder = Some("INVITE".to_owned());
            bail!(
                ErrorReport::new(error_message)
                    .with_code(ErrorCode::NoMembership)
                    .with_action("create one", RemedyAction::Init)
                    .with_action(
                        "join one",
                        RemedyAction::Join {
                            invite: invite_placeholder
                        }
                    )
            );
        }
        Ok(())
    }

    pub fn require_no_membership(&self) -> anyhow::Result<()> {
        if self.has_identity_file() {
            bail!(
                ErrorReport::new(format!(
                    "{} already holds a membership. Use another `--dir`, or delete that membership",
                    self.directories.state_directory.display()
                ))
                .with_code(ErrorCode::MembershipExists)
                .with_action("delete it", RemedyAction::Leave { force: false })
            );
        }
        Ok(())
    }

    pub fn check_writable(&self) -> anyhow::Result<()> {
        let write_test_file_path = self.state_path.with_file_name("probe");
        files::replace_atomically(
            &write_test_file_path,
            &[0; SERIALISATION_BUFFER_BYTES],
            PRIVATE_FILE_MODE,
        )
        .map_err(|error| describe_io_error(error, "write", &write_test_file_path))?;
        Ok(files::remove(&write_test_file_path)?)
    }

    /// Writes the files of a new membership. The identity file is written last, because its
    /// presence marks the membership as existing.
    pub fn create_membership(&self, persisted_state: &PersistedState) -> anyhow::Result<()> {
        self.require_no_membership()?;
        self.save_state(persisted_state)
            .and_then(|()| {
                write_checksummed_file(
                    &self.identity_path,
                    &IdentityFile::from_membership(&persisted_state.membership),
                )
            })
            .inspect_err(|_| {
                files::remove(&self.state_path).ok();
                files::remove(&self.policy_path).ok();
                files::remove(&self.roster_archive_path).ok();
            })
    }

    /// Rewrites the identity file without the root key, and overwrites the old file's blocks with
    /// zeros.
    pub fn remove_root_key(&self) -> anyhow::Result<()> {
        let membership = LocalMembership {
            root_key: None,
            ..self.load_enrolled_membership()?
        };
        let old_file_length = files::open(&self.identity_path)?.metadata()?.len();
        let mut replaced_identity_file =
            files::open_or_create(&self.identity_path, files::PRIVATE_FILE_MODE)?;
        write_checksummed_file(
            &self.identity_path,
            &IdentityFile::from_membership(&membership),
        )?;
        std::io::Write::write_all(
            &mut replaced_identity_file,
            &vec![0; old_file_length as usize],
        )?;
        Ok(replaced_identity_file.sync_all()?)
    }

    pub fn save_state(&self, persisted_state: &PersistedState) -> anyhow::Result<()> {
        let state_write_result = self.write_state(persisted_state);
        let policy_backup_result = self.write_policy_backup(&persisted_state.membership);
        state_write_result.and(policy_backup_result)?;
        self.update_archive(&persisted_state.membership.roster)
    }

    fn lock_archived_record_ids(&self) -> MutexGuard<'_, BTreeSet<u64>> {
        let mut record_ids = self
            .archived_record_ids
            .lock()
            .unwrap_or_else(PoisonError::into_inner);
        if !record_ids.is_empty() && !file_exists(&self.roster_archive_path) {
            record_ids.clear();
        }
        record_ids
    }

    /// Rewrites `roster.json` if it lacks more than [`MAX_UNARCHIVED_RECORDS`] records of `roster`.
    /// The other files must already be up to date, so that a crash at any point loses nothing.
    fn update_archive(&self, roster: &Roster) -> anyhow::Result<()> {
        let mut archived_record_ids = self.lock_archived_record_ids();
        let iter_archivable_records = || {
            roster
                .iter_records()
                .filter(|roster_record| is_archivable_record(roster_record))
        };
        let unarchived_records = iter_archivable_records()
            .filter(|roster_record| !archived_record_ids.contains(&roster_record.record_id()));
        if unarchived_records.count() > MAX_UNARCHIVED_RECORDS {
            // If the write fails, `roster.json` may have either its old or its new content, so no
            // record counts as archived.
            archived_record_ids.clear();
            let encoded_records = iter_archivable_records()
                .map(|roster_record| BASE64.encode(roster_record.bytes()))
                .collect();
            write_checksummed_file(
                &self.roster_archive_path,
                &RosterArchiveFile {
                    records: encoded_records,
                },
            )?;
            *archived_record_ids = iter_archivable_records()
                .map(RosterRecord::record_id)
                .collect();
        }
        Ok(())
    }

    /// Encodes in base64 the `roster_records` that are not in `roster.json`. Also returns whether
    /// `roster.json` is in use.
    fn encode_unarchived_records<'a>(
        &self,
        roster_records: impl Iterator<Item = &'a RosterRecord>,
    ) -> (Vec<String>, bool) {
        let archived_record_ids = self.lock_archived_record_ids();
        let unarchived_records = roster_records
            .filter(|roster_record| !archived_record_ids.contains(&roster_record.record_id()));
        let encoded_records =
            unarchived_records.map(|roster_record| BASE64.encode(roster_record.bytes()));
        (encoded_records.collect(), !archived_record_ids.is_empty())
    }

    /// Appends the records in `roster.json` to `encoded_records`. A missing file counts as corrupt.
    fn load_archived_records(
        &self,
        encoded_records: &mut Vec<String>,
    ) -> Result<(), StateLoadError> {
        if !file_exists(&self.roster_archive_path) {
            return Err(StateLoadError::Corrupt(anyhow!("the file is missing")));
        }
        encoded_records
            .extend(read_checksummed_file::<RosterArchiveFile>(&self.roster_archive_path)?.records);
        Ok(())
    }

    /// Persists a state change before the change is applied. The result depends only on the write
    /// to `state.json`, which comes first, so a rejected change is in neither `state.json` nor
    /// `policy.json`.
    pub fn commit_change(&self, persisted_state: &PersistedState) -> anyhow::Result<()> {
        self.write_state(persisted_state)?;
        self.write_policy_backup(&persisted_state.membership).ok();
        Ok(())
    }

    fn write_policy_backup(&self, membership: &LocalMembership) -> anyhow::Result<()> {
        let roster_records = membership.roster.iter_records();
        let (encoded_records, uses_archive) =
            self.encode_unarchived_records(roster_records.filter(|roster_record| {
                !matches!(roster_record.body, RecordBody::NodeAdvertisement { .. })
            }));
        let policy_backup = PolicyStateFile {
            node: membership.local_identity.node_id.to_string(),
            policy: membership.policy_state.clone(),
            seals: membership.sealed_group_prefixes.clone(),
            records: encoded_records,
            uses_archive,
            local_state: membership.export_stable_local_state(),
        };
        if !read_checksummed_file(&self.policy_path).is_ok_and(
            |existing_policy_backup: PolicyStateFile| existing_policy_backup == policy_backup,
        ) {
            write_checksummed_file(&self.policy_path, &policy_backup)?;
        }
        Ok(())
    }

    fn write_state(&self, persisted_state: &PersistedState) -> anyhow::Result<()> {
        let to_stored_entry = |persisted_peer: &PersistedPeer| StoredPeerEntry {
            node: persisted_peer.node_id.0,
            endpoint: persisted_peer.last_known_address,
            epochs: persisted_peer.epoch_history.clone(),
            features: persisted_peer.features,
        };
        let to_udp_address = |bootstrap_address: &PeerAddress| {
            bootstrap_address
                .to_socket_address()
                .filter(|_| !bootstrap_address.uses_stream_transport())
        };
        let mesh_key_ring = &persisted_state.membership.mesh_key_ring;
        let encode_mesh_key = |mesh_key: &RotatedMeshKey| BASE64.encode(&mesh_key.to_bytes());
        let (encoded_records, uses_archive) =
            self.encode_unarchived_records(persisted_state.membership.roster.iter_records());
        let state_file_fields = StateFile {
            current_mesh_key: mesh_key_ring.get_current_key().map(encode_mesh_key),
            other_mesh_keys: mesh_key_ring
                .get_inactive_keys()
                .iter()
                .map(encode_mesh_key)
                .collect(),
            node: persisted_state
                .membership
                .local_identity
                .node_id
                .to_string(),
            seq: persisted_state.reserved_seq,
            last_seen: persisted_state
                .last_seen_times
                .iter()
                .map(|(node_id, seen_at)| (node_id.0, *seen_at))
                .collect(),
            records: encoded_records,
            uses_archive,
            invites: persisted_state.membership.invites.clone(),
            peers: persisted_state
                .persisted_peers
                .iter()
                .map(to_stored_entry)
                .collect(),
            seeds: persisted_state
                .invite_bootstrap_addresses
                .iter()
                .filter_map(to_udp_address)
                .collect(),
            addresses: persisted_state
                .invite_bootstrap_addresses
                .iter()
                .filter(|bootstrap_address| to_udp_address(bootstrap_address).is_none())
                .cloned()
                .collect(),
            freed_names: Some(persisted_state.membership.freed_names.clone()),
            policy: Some(persisted_state.membership.policy_state.clone()),
            seals: persisted_state.membership.sealed_group_prefixes.clone(),
            local_state: persisted_state.membership.export_local_state(),
        };
        write_checksummed_file(&self.state_path, &state_file_fields)
    }

    /// Returns the node's id from `policy.json`, for use when the identity file cannot be read.
    pub fn read_backup_node_id(&self) -> Option<NodeId> {
        let parsed_policy_file: PolicyStateFile = read_checksummed_file(&self.policy_path).ok()?;
        u64::from_str_radix(&parsed_policy_file.node, 16)
            .ok()
            .map(NodeId)
    }

    /// Builds the initial state for a node whose `state.json` is missing or corrupt, with the
    /// policy from `policy.json` if it is available.
    fn build_initial_state(&self, mut membership: LocalMembership) -> PersistedState {
        match read_checksummed_file::<PolicyStateFile>(&self.policy_path) {
            Ok(mut policy_backup)
                if policy_backup.node == membership.local_identity.node_id.to_string() =>
            {
                let has_all_records = !policy_backup.uses_archive
                    || self
                        .load_archived_records(&mut policy_backup.records)
                        .is_ok();
                membership.roster.merge_records(
                    &decode_base64_records(&policy_backup.records).unwrap_or_default(),
                );
                membership.import_local_state(policy_backup.local_state);
                membership.policy_state = policy_backup.policy;
                membership.sealed_group_prefixes = policy_backup.seals;
                if !has_all_records {
                    mark_restored(&mut membership);
                }
            }
            // Without `policy.json`, the membership dates from enrolment, so it is treated as
            // restored from an old backup.
            _ => mark_restored(&mut membership),
        }
        membership.into()
    }

    /// Loads the membership as it was at enrolment, from the identity file.
    pub fn load_enrolled_membership(&self) -> anyhow::Result<LocalMembership> {
        self.require_membership()?;
        match read_checksummed_file(&self.identity_path).and_then(|identity_file_contents| {
            decode_membership(&identity_file_contents).map_err(StateLoadError::Corrupt)
        }) {
            Ok(membership) => Ok(membership),
            Err(StateLoadError::Unreadable(error)) => Err(error),
            Err(StateLoadError::Corrupt(cause)) => {
                let error_message = format!(
                    "{} is damaged ({cause}), and has not been modified. Restore it from a backup, or join again with a new invite",
                    self.identity_path.display()
                );
                let remedy_purpose = "delete the membership before joining again";
                bail!(
                    ErrorReport::new(error_message)
                        .with_code(ErrorCode::StorageFailed)
                        .with_action(remedy_purpose, RemedyAction::Leave { force: true })
                )
            }
        }
    }

    /// Loads the node's state. Also returns a warning if `state.json` was corrupt and has been
    /// renamed, or if `roster.json` is corrupt.
    pub fn load_state(&self) -> anyhow::Result<(PersistedState, Option<Warning>)> {
        let membership = self.load_enrolled_membership()?;
        if !file_exists(&self.state_path) {
            return Ok((self.build_initial_state(membership), None));
        }
        match self.read_state(membership.clone()) {
            Ok(state_and_warning) => Ok(state_and_warning),
            Err(StateLoadError::Unreadable(error)) => Err(error),
            Err(StateLoadError::Corrupt(cause)) => {
                let quarantine_path = self
                    .iter_quarantine_paths()
                    .find(|candidate_file_path| !file_exists(candidate_file_path))
                    .unwrap_or_default();
                let is_file_quarantined = files::rename(&self.state_path, &quarantine_path).is_ok();
                let warning = Warning::StateFileCorrupt {
                    path: self.state_path.display().to_string(),
                    cause: cause.to_string(),
                    quarantine_path: is_file_quarantined
                        .then(|| quarantine_path.display().to_string()),
                };
                Ok((self.build_initial_state(membership), Some(warning)))
            }
        }
    }

    /// Returns the membership as last stored, if `identity.json` and `state.json` are both intact.
    /// No file is modified.
    pub fn load_membership_read_only(&self) -> Option<LocalMembership> {
        Some(self.load_read_only().ok()?.membership)
    }

    pub fn load_read_only(&self) -> anyhow::Result<PersistedState> {
        self.read_state(self.load_enrolled_membership()?)
            .map(|(persisted_state, _)| persisted_state)
            .map_err(|(StateLoadError::Corrupt(cause) | StateLoadError::Unreadable(cause))| cause)
    }

    fn read_state(
        &self,
        membership: LocalMembership,
    ) -> Result<(PersistedState, Option<Warning>), StateLoadError> {
        let mut state_file_fields: StateFile = read_checksummed_file(&self.state_path)?;
        let archive_read_result = if state_file_fields.uses_archive {
            self.load_archived_records(&mut state_file_fields.records)
        } else {
            Ok(())
        };
        let archive_warning = match archive_read_result {
            Ok(()) => None,
            Err(StateLoadError::Corrupt(cause)) => Some(Warning::RosterFileCorrupt {
                path: self.roster_archive_path.display().to_string(),
                cause: cause.to_string(),
            }),
            Err(error) => return Err(error),
        };
        let mut persisted_state =
            restore_state(membership, state_file_fields).map_err(StateLoadError::Corrupt)?;
        if archive_warning.is_some() {
            mark_restored(&mut persisted_state.membership);
        }
        Ok((persisted_state, archive_warning))
    }

    fn iter_quarantine_paths(&self) -> impl Iterator<Item = PathBuf> {
        (1..u32::MAX).map(|suffix_number| {
            self.state_path
                .with_extension(format!("damaged-{suffix_number}"))
        })
    }

    pub fn delete_all_files(&self) -> anyhow::Result<()> {
        files::remove(&self.identity_path)
            .map_err(|error| describe_io_error(error, "remove", &self.identity_path))?;
        let remaining_file_paths = [
            self.state_path.clone(),
            self.state_path.with_extension("new"),
            self.policy_path.clone(),
            self.policy_path.with_extension("new"),
            self.roster_archive_path.clone(),
            self.roster_archive_path.with_extension("new"),
            self.directories.log_path(),
            self.directories.log_path().with_added_extension("old"),
            self.directories.last_good_config_path(),
            self.directories.flow_journal_path(),
            self.directories.stream_counters_path(),
            self.directories.backup_marker_path(),
            self.directories.enrolment_record_path(),
            self.directories.routed_prefixes_file_path(),
            self.directories.local_lans_path(),
        ];
        // Quarantined files are deleted too, because they may contain invite secrets.
        for remaining_file_path in remaining_file_paths.into_iter().chain(
            self.iter_quarantine_paths()
                .take_while(|candidate_file_path| file_exists(candidate_file_path)),
        ) {
            files::remove(&remaining_file_path).ok();
        }
        Ok(())
    }
}

/// Returns whether `roster_record` may be moved to `roster.json`. Revocations, readmissions, role
/// changes, invite cancellations and admin member records stay in both `state.json` and
/// `policy.json`, so that losing one file loses no revocation.
fn is_archivable_record(roster_record: &RosterRecord) -> bool {
    match &roster_record.body {
        RecordBody::Revocation(_)
        | RecordBody::Readmission(..)
        | RecordBody::RoleChange(_)
        | RecordBody::InviteCancellation(_) => false,
        RecordBody::Member(member_record) => !member_record.is_admin,
        _ => true,
    }
}

fn mark_restored(membership: &mut LocalMembership) {
    membership.mark_restored(crate::os::clock::get_wall_time().as_millis() as u64);
}

fn file_exists(file_path: &Path) -> bool {
    files::exists(file_path).unwrap_or(false)
}

fn compute_state_checksum(content_json: &str) -> String {
    HEXLOWER.encode(&crypto::hash_truncated::<8>(
        "stored",
        &[content_json.as_bytes()],
    ))
}

fn write_checksummed_file(
    file_path: &Path,
    serializable_content: &impl Serialize,
) -> anyhow::Result<()> {
    let mut content_json = Zeroizing::new(Vec::with_capacity(SERIALISATION_BUFFER_BYTES));
    let mut file_json_bytes = Zeroizing::new(Vec::with_capacity(SERIALISATION_BUFFER_BYTES));
    serde_json::to_writer(&mut *content_json, serializable_content)?;
    let raw_content_json: &RawValue = serde_json::from_slice(&content_json)?;
    serde_json::to_writer(
        &mut *file_json_bytes,
        &ChecksummedFile {
            version: STATE_FORMAT_VERSION,
            checksum: &compute_state_checksum(raw_content_json.get()),
            content: raw_content_json,
        },
    )?;
    file_json_bytes.push(b'\n');
    files::replace_atomically(file_path, &file_json_bytes, PRIVATE_FILE_MODE)
        .map_err(|error| describe_io_error(error, "write", file_path))
}

fn read_checksummed_file<T: DeserializeOwned>(file_path: &Path) -> Result<T, StateLoadError> {
    #[derive(Deserialize)]
    struct FormatVersionField {
        version: u32,
    }
    let file_bytes = Zeroizing::new(files::read(file_path).map_err(|error| {
        StateLoadError::Unreadable(describe_io_error(error, "read", file_path))
    })?);
    // The parser's own message is not used, because it may quote the file, which contains keys.
    let to_corrupt_error = |error: serde_json::Error| {
        StateLoadError::Corrupt(anyhow!("it cannot be read at byte {}", error.column()))
    };
    let FormatVersionField { version } =
        serde_json::from_slice(&file_bytes).map_err(to_corrupt_error)?;
    if version > STATE_FORMAT_VERSION {
        return Err(StateLoadError::Unreadable(anyhow!(
            "{} is in format {version}, from a later Hopvine. Upgrade this one",
            file_path.display()
        )));
    }
    let checksummed_file: ChecksummedFile<'_> =
        serde_json::from_slice(&file_bytes).map_err(to_corrupt_error)?;
    if checksummed_file.checksum != compute_state_checksum(checksummed_file.content.get()) {
        return Err(StateLoadError::Corrupt(anyhow!("its checksum is wrong")));
    }
    serde_json::from_str(checksummed_file.content.get()).map_err(to_corrupt_error)
}

fn decode_secret_key(base64_text: &str) -> anyhow::Result<SecretKeyBytes> {
    let key_bytes = Zeroizing::new(BASE64.decode(base64_text.as_bytes())?);
    Ok(SecretKeyBytes::new(key_bytes.as_slice().try_into()?))
}

fn decode_rotated_key(base64_text: impl AsRef<[u8]>) -> anyhow::Result<RotatedMeshKey> {
    let key_bytes = Zeroizing::new(BASE64.decode(base64_text.as_ref())?);
    Ok(RotatedMeshKey::parse(&key_bytes)?)
}

fn decode_base64_records(encoded_records: &[String]) -> anyhow::Result<Vec<Vec<u8>>> {
    encoded_records
        .iter()
        .map(|base64_text| Ok(BASE64.decode(base64_text.as_bytes())?))
        .collect()
}

fn decode_membership(identity_file_contents: &IdentityFile) -> anyhow::Result<LocalMembership> {
    let node_identity = NodeIdentity::from_seed(decode_secret_key(&identity_file_contents.seed)?);
    let roster = Roster::from_records(
        VerifyingKey::from_bytes(&*decode_secret_key(&identity_file_contents.root)?)?,
        node_identity.node_id,
        &decode_base64_records(&identity_file_contents.records)?,
    )?;
    roster
        .get_current_or_former_member(node_identity.node_id)
        .context("its key is not in its roster")?;
    let root_key = identity_file_contents
        .root_key
        .as_deref()
        .map(decode_secret_key)
        .transpose()?
        .map(|root_key_bytes| SigningKey::from_bytes(&root_key_bytes));
    Ok(LocalMembership::new(
        node_identity,
        decode_secret_key(&identity_file_contents.mesh_key)?,
        root_key,
        roster,
    ))
}

fn restore_state(
    mut membership: LocalMembership,
    state_file_fields: StateFile,
) -> anyhow::Result<PersistedState> {
    anyhow::ensure!(
        state_file_fields.node == membership.local_identity.node_id.to_string(),
        "it belongs to another identity"
    );
    // A record that the roster rejects here was invalidated or superseded, which is not corruption.
    membership
        .roster
        .merge_stored_records(&decode_base64_records(&state_file_fields.records)?);
    membership.import_local_state(state_file_fields.local_state);
    membership.mesh_key_ring = MeshKeyRing::from_stored_keys(
        state_file_fields
            .current_mesh_key
            .as_ref()
            .map(decode_rotated_key)
            .transpose()?,
        state_file_fields
            .other_mesh_keys
            .iter()
            .map(decode_rotated_key)
            .collect::<Result<_, _>>()?,
    );
    membership.invites = state_file_fields.invites;
    membership.sealed_group_prefixes = state_file_fields.seals;
    // If the state file does not record when each member name was freed, the stored invites may not
    // claim any freed name.
    membership.update_freed_names();
    match state_file_fields.freed_names {
        Some(freed_names) => membership.freed_names = freed_names,
        None => membership.infer_freed_names(),
    }
    membership.policy_state = match state_file_fields.policy {
        Some(policy) => policy,
        // The node has joined, but has never received the roster.
        None if !membership
            .roster
            .iter_all_members()
            .any(|member| member.is_founder()) =>
        {
            LocalPolicyState::Unknown
        }
        None => LocalPolicyState::without_policy(),
    };
    let to_persisted_peer = |StoredPeerEntry {
                                 node: raw_node_id,
                                 endpoint,
                                 epochs: epoch_history,
                                 features,
                             }| PersistedPeer {
        node_id: NodeId(raw_node_id),
        last_known_address: endpoint,
        epoch_history,
        features,
    };
    Ok(PersistedState {
        membership,
        reserved_seq: state_file_fields.seq,
        last_seen_times: state_file_fields
            .last_seen
            .into_iter()
            .map(|(raw_node_id, seen_at)| (NodeId(raw_node_id), seen_at))
            .collect(),
        persisted_peers: state_file_fields
            .peers
            .into_iter()
            .map(to_persisted_peer)
            .collect(),
        invite_bootstrap_addresses: state_file_fields
            .seeds
            .into_iter()
            .map(|bootstrap_address| PeerAddress::new(TransportScheme::Udp, bootstrap_address))
            .chain(state_file_fields.addresses)
            .collect(),
    })
}

#[cfg(test)]
mod tests {
    use rand::SeedableRng;

    use super::*;
    use crate::crypto::SecureRng;
    use crate::roster::invite::InvitePrivileges;

    #[test]
    fn large_roster_is_archived_and_survives_single_file_loss() {
        let directory = tempfile::tempdir().unwrap();
        let state_store =
            StateStore::new(&NodeDirectories::from_single_directory(directory.path()).unwrap());
        let rng = &mut SecureRng::seed_from_u64(1);
        let parse_name = |name_text: &str| name_text.parse().unwrap();
        let ipv4_range = "10.87.0.0/16".parse().unwrap();
        let mut founder_membership =
            LocalMembership::create_network(parse_name("home"), ipv4_range, parse_name("ana"), rng);
        state_store
            .create_membership(&founder_membership.clone().into())
            .unwrap();
        assert!(!state_store.roster_archive_path.exists());
        for member_index in 0..=MAX_UNARCHIVED_RECORDS {
            let node_public_keys = NodeIdentity::from_seed(rng.generate_secret()).public_keys();
            let member_name = parse_name(&format!("node-{member_index}"));
            let member_record = founder_membership.sign_member_record(
                node_public_keys,
                member_name,
                &InvitePrivileges::default(),
                0,
            );
            founder_membership
                .roster
                .merge_records(member_record.as_slice());
        }
        state_store
            .save_state(&founder_membership.clone().into())
            .unwrap();
        let roster_archive_bytes = std::fs::read(&state_store.roster_archive_path).unwrap();

        let revoked_id = founder_membership
            .find_member_by_name(&parse_name("node-0"))
            .unwrap()
            .id;
        let (revocation_records, _) = founder_membership
            .sign_revocation(&parse_name("node-0"), false)
            .unwrap();
        founder_membership
            .apply_records(&revocation_records)
            .unwrap();
        state_store
            .save_state(&founder_membership.clone().into())
            .unwrap();
        assert_eq!(
            std::fs::read(&state_store.roster_archive_path).unwrap(),
            roster_archive_bytes
        );
        let state_file_bytes = std::fs::read(&state_store.state_path).unwrap();
        assert!(state_file_bytes.len() < roster_archive_bytes.len() / 10);

        for lost_file_path in [
            &state_store.state_path,
            &state_store.policy_path,
            &state_store.roster_archive_path,
        ] {
            std::fs::remove_file(lost_file_path).unwrap();
            let loaded_membership = state_store.load_state().unwrap().0.membership;
            let has_all_records = *lost_file_path != state_store.roster_archive_path;
            assert!(loaded_membership.roster.is_revoked(revoked_id));
            assert_eq!(
                loaded_membership.roster.digest() == founder_membership.roster.digest(),
                has_all_records
            );
            assert_eq!(loaded_membership.restore_state.is_none(), has_all_records);
            state_store
                .save_state(&founder_membership.clone().into())
                .unwrap();
        }
        let (loaded_state, warning) = state_store.load_state().unwrap();
        assert_eq!(
            loaded_state.membership.roster.digest(),
            founder_membership.roster.digest()
        );
        assert!(warning.is_none());

        state_store
            .save_state(&founder_membership.clone().into())
            .unwrap();
        std::fs::write(
            &state_store.roster_archive_path,
            &roster_archive_bytes[..100],
        )
        .unwrap();
        let warning_text = state_store.load_state().unwrap().1.unwrap().to_string();
        assert!(
            warning_text.contains("roster.json was damaged"),
            "{warning_text}"
        );
    }
}
