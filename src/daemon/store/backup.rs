//! Backups: a node's keys and roster in one passphrase-encrypted file, in the `age` format.

use std::fs::File;
use std::io::Write;
use std::num::NonZeroU16;
use std::path::Path;

use anyhow::{Context, anyhow, bail};
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use super::directories::describe_io_error;
use super::state::IdentityFile;
use crate::api::config::NodeConfig;
use crate::crypto::age::{self, AgeDecryptError};
use crate::node::PersistedState;
use crate::os::{clock, files};
use crate::roster::local_state::LocalMembershipState;
use crate::roster::policy_state::LocalPolicyState;
use crate::roster::seals::SealedGroupPrefixes;
use crate::wire::address::{PeerAddress, TransportScheme};

const BACKUP_FORMAT_VERSION: u32 = 1;
/// The scrypt work factor of a backup, which is the one that `age` itself uses. Key derivation then
/// needs 256 MiB of memory, so any machine can restore the backup.
const SCRYPT_WORK_FACTOR: u8 = 18;
const MAX_BACKUP_BYTES: usize = 64 << 20;

#[derive(Serialize, Deserialize)]
struct BackupContents {
    hopvine_backup: u32,
    identity: IdentityFile,
    policy: LocalPolicyState,
    seals: SealedGroupPrefixes,
    #[serde(default)]
    local_state: LocalMembershipState,
    /// The last known addresses of members.
    seeds: Vec<PeerAddress>,
    /// Whether the root key was removed from the backed-up machine, in which case a restore does
    /// not install the root key either.
    root_key_removed: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    hub_settings: Option<HubSettings>,
}

/// The config keys that determine where other members connect to a node with `advertise_endpoints`.
#[derive(Clone, Serialize, Deserialize)]
pub struct HubSettings {
    advertise_endpoints: Vec<PeerAddress>,
    listen_port: u16,
    websocket_port: Option<NonZeroU16>,
    websocket_url: Option<PeerAddress>,
}

impl HubSettings {
    /// Returns `None` if `config` has no `advertise_endpoints`.
    pub fn from_config(config: NodeConfig) -> Option<Self> {
        (!config.advertise_endpoints.is_empty()).then_some(Self {
            advertise_endpoints: config.advertise_endpoints,
            listen_port: config.listen_port,
            websocket_port: config.websocket_port,
            websocket_url: config.websocket_url,
        })
    }

    /// Returns the keys and values, in the syntax of `hopvine set`, that add these settings to
    /// `config`. A key that `config` already sets is not changed.
    pub fn list_config_changes(&self, config: &NodeConfig) -> Vec<(&'static str, String)> {
        let default_port = NodeConfig::default().listen_port;
        let endpoint_texts: Vec<_> = self
            .advertise_endpoints
            .iter()
            .map(ToString::to_string)
            .collect();
        [
            (
                "advertise_endpoints",
                config.advertise_endpoints.is_empty(),
                Some(endpoint_texts.join(",")),
            ),
            (
                "listen_port",
                config.listen_port == default_port,
                (self.listen_port != default_port).then(|| self.listen_port.to_string()),
            ),
            (
                "websocket_port",
                config.websocket_port.is_none(),
                self.websocket_port.as_ref().map(ToString::to_string),
            ),
            (
                "websocket_url",
                config.websocket_url.is_none(),
                self.websocket_url.as_ref().map(ToString::to_string),
            ),
        ]
        .into_iter()
        .filter_map(|(config_key, is_unset, value_text)| {
            Some((config_key, value_text.filter(|_| is_unset)?))
        })
        .collect()
    }
}

pub struct NodeBackup {
    pub persisted_state: PersistedState,
    pub hub_settings: Option<HubSettings>,
    pub root_key_removed: bool,
}

/// Encrypts `node_backup` and writes it to `backup_path`. An existing non-empty file is never
/// replaced, because it may hold the only copy of a root key.
pub fn write_backup(
    backup_path: &Path,
    node_backup: &NodeBackup,
    passphrase: &str,
) -> anyhow::Result<()> {
    let PersistedState {
        membership,
        persisted_peers,
        invite_bootstrap_addresses: seed_addresses,
        ..
    } = &node_backup.persisted_state;
    let known_endpoints = persisted_peers
        .iter()
        .filter_map(|persisted_peer| persisted_peer.last_known_address)
        .filter(|endpoint| crate::link::is_dialable(*endpoint));
    let backup_contents = BackupContents {
        hopvine_backup: BACKUP_FORMAT_VERSION,
        identity: IdentityFile::from_membership(membership),
        policy: membership.policy_state.clone(),
        seals: membership.sealed_group_prefixes.clone(),
        local_state: membership.export_local_state(),
        seeds: known_endpoints
            .map(|endpoint| PeerAddress::new(TransportScheme::Udp, endpoint))
            .chain(seed_addresses.iter().cloned())
            .take(16)
            .collect(),
        root_key_removed: node_backup.root_key_removed,
        hub_settings: node_backup.hub_settings.clone(),
    };
    let plaintext = Zeroizing::new(serde_json::to_vec(&backup_contents)?);
    let ciphertext = age::encrypt_with_passphrase(
        &plaintext,
        passphrase,
        SCRYPT_WORK_FACTOR,
        &mut clock::create_rng(),
    )?;
    ensure_path_available(backup_path)?;
    let file = files::recreate_file(backup_path, files::PRIVATE_FILE_MODE)
        .map_err(|error| describe_io_error(error, "write", backup_path))?;
    // On failure the file is removed, because a partial file would look like a backup and block a
    // retry.
    write_and_verify(file, backup_path, &ciphertext).inspect_err(|_| {
        files::remove(backup_path).ok();
    })
}

fn write_and_verify(mut file: File, backup_path: &Path, ciphertext: &[u8]) -> anyhow::Result<()> {
    file.write_all(ciphertext)
        .and_then(|()| file.sync_all())
        .map_err(|error| describe_io_error(error, "write", backup_path))?;
    // A failure to sync the directory is ignored, because not every file system supports it.
    let parent_directory = std::path::absolute(backup_path)?.with_file_name("");
    files::open(&parent_directory)
        .and_then(|directory| directory.sync_all())
        .ok();
    anyhow::ensure!(
        read_backup_file(backup_path).is_ok_and(|written_bytes| written_bytes == ciphertext),
        "{} differs from the written backup when read back. Try another disk",
        backup_path.display()
    );
    Ok(())
}

pub fn ensure_path_available(backup_path: &Path) -> anyhow::Result<()> {
    let file_path_text = backup_path.to_string_lossy();
    anyhow::ensure!(
        !backup_path.is_dir() && !file_path_text.ends_with(std::path::is_separator),
        "{file_path_text} names a directory. Give a file in it, such as {}",
        backup_path.join("hopvine.age").display()
    );
    let file_exists = files::exists(backup_path)
        .map_err(|error| describe_io_error(error, "write", backup_path))?;
    // An interrupted backup can leave an empty file, which holds no key.
    let is_empty_file = backup_path
        .symlink_metadata()
        .is_ok_and(|file_metadata| file_metadata.is_file() && file_metadata.len() == 0);
    anyhow::ensure!(
        !file_exists || is_empty_file,
        "{} exists already, and may hold a key that this backup lacks. Give another name",
        backup_path.display()
    );
    let parent_directory = std::path::absolute(backup_path)?.with_file_name("");
    anyhow::ensure!(
        parent_directory.is_dir(),
        "there is no directory {}. Make or mount it, and run the command again",
        parent_directory.display()
    );
    Ok(())
}

/// Reads the file at `backup_path`, decodes any ASCII armor, and validates it as far as is possible
/// without the passphrase.
pub fn read_backup_file(backup_path: &Path) -> anyhow::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    let read_result = files::open(backup_path).and_then(|file| {
        std::io::Read::read_to_end(
            &mut std::io::Read::take(file, MAX_BACKUP_BYTES as u64 + 1),
            &mut bytes,
        )
    });
    read_result.map_err(|error| describe_io_error(error, "read", backup_path))?;
    anyhow::ensure!(
        bytes.len() <= MAX_BACKUP_BYTES,
        "{} is not a backup: it exceeds the limit of {} MiB",
        backup_path.display(),
        MAX_BACKUP_BYTES >> 20
    );
    if bytes.starts_with(age::AGE_VERSION_LINE.as_bytes()) {
        return Ok(bytes);
    }
    crate::text::decode_unicode_text(&bytes, MAX_BACKUP_BYTES)
        .ok()
        .and_then(|armored_text| age::decode_armor(&armored_text))
        .with_context(|| {
            format!(
                "{} is not a backup. Give a file that `hopvine backup` wrote",
                backup_path.display()
            )
        })?
        .with_context(|| {
            format!(
                "{} is damaged: its armor is not valid base64",
                backup_path.display()
            )
        })
}

pub fn decrypt_backup(bytes: &[u8], passphrase: &str) -> anyhow::Result<NodeBackup> {
    let plaintext = match age::decrypt_with_passphrase(bytes, passphrase) {
        Ok(plaintext) => plaintext,
        Err(AgeDecryptError::WrongPassphrase) => {
            bail!("the passphrase is wrong. Run the command again")
        }
        Err(AgeDecryptError::OutOfMemory(error)) => bail!(error),
        Err(AgeDecryptError::Corrupt) => {
            bail!("the backup is damaged, or was not made with a passphrase. Try another copy")
        }
    };
    // The parser's error is discarded, because its message may quote the keys.
    let backup_contents: BackupContents = serde_json::from_slice(&plaintext)
        .map_err(|_| anyhow!("the file holds no Hopvine backup that this version can read"))?;
    anyhow::ensure!(
        backup_contents.hopvine_backup <= BACKUP_FORMAT_VERSION,
        "the backup is from a later Hopvine. Upgrade this one"
    );
    let mut membership = backup_contents
        .identity
        .to_membership()
        .context("the backup is damaged")?;
    membership.policy_state = backup_contents.policy;
    membership.sealed_group_prefixes = backup_contents.seals;
    membership.import_local_state(backup_contents.local_state);
    Ok(NodeBackup {
        persisted_state: PersistedState {
            invite_bootstrap_addresses: backup_contents.seeds,
            ..membership.into()
        },
        root_key_removed: backup_contents.root_key_removed,
        hub_settings: backup_contents.hub_settings,
    })
}
