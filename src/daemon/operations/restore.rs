//! Recreates a node from a backup.

use std::path::{Path, PathBuf};

use anyhow::Context;

use super::new_node::{self, NewMembership, NewNodePlan, NodeOptions};
use super::progress::{ProgressCallback, ProgressEvent};
use super::up;
use crate::daemon;
use crate::daemon::store::backup::{self, HubSettings, NodeBackup};
use crate::daemon::store::config_file;
use crate::daemon::store::directories::NodeDirectories;
use crate::os::{clock, files};
use crate::roster::keys::derive_network_fingerprint;

/// The contents of a backup file. Reading is separate from decryption, so that a front end can
/// report an invalid file before it prompts for the passphrase.
pub struct EncryptedBackup {
    backup_path: PathBuf,
    encrypted_bytes: Vec<u8>,
}

impl EncryptedBackup {
    pub fn read_from_file(backup_path: &Path) -> anyhow::Result<Self> {
        Ok(Self {
            backup_path: backup_path.to_owned(),
            encrypted_bytes: backup::read_backup_file(backup_path)?,
        })
    }

    pub fn decrypt_with_passphrase(&self, passphrase: &str) -> anyhow::Result<NodeBackup> {
        backup::decrypt_backup(&self.encrypted_bytes, passphrase)
            .with_context(|| self.backup_path.display().to_string())
    }
}

pub struct RestoreOptions {
    pub decrypted_backup: NodeBackup,
    /// Whether to restore the root key even if it was removed from the original machine.
    pub with_root_key: bool,
    /// Whether to accept inbound flows before other members have confirmed the backup's roster.
    pub trust_roster: bool,
    pub node_options: NodeOptions,
    pub start_daemon: bool,
}

fn restore_hub_settings(
    directories: &NodeDirectories,
    hub_settings: &HubSettings,
) -> anyhow::Result<()> {
    let config_changes = hub_settings.list_config_changes(&config_file::load_config(directories)?);
    match config_file::load_config_with_changes(directories, &config_changes)? {
        (Some(config_text), _) => config_file::write_config(directories, &config_text),
        (None, _) => Ok(()),
    }
}

pub fn restore_node(
    directories: &NodeDirectories,
    restore_options: RestoreOptions,
    on_progress: &mut ProgressCallback,
) -> anyhow::Result<NewMembership> {
    let mut stored_state = restore_options.decrypted_backup.persisted_state;
    if restore_options.decrypted_backup.root_key_removed && !restore_options.with_root_key {
        stored_state.membership.root_key = None;
    }
    if !restore_options.trust_roster {
        let unix_millis = clock::get_wall_time().as_millis() as u64;
        stored_state.membership.mark_restored(unix_millis);
    }
    let roster = &stored_state.membership.roster;
    let network_fingerprint = derive_network_fingerprint(&roster.root_public_key);
    new_node::require_not_member(directories, &network_fingerprint)?;
    let new_node_plan = NewNodePlan::new(
        directories,
        &restore_options.node_options,
        &roster.network_definition.name,
    )?;
    if restore_options.start_daemon {
        daemon::run_preflight_checks(&new_node_plan.config)?;
    }
    let new_membership = new_node_plan.store_membership(&stored_state)?;
    if let Some(hub_settings) = &restore_options.decrypted_backup.hub_settings {
        restore_hub_settings(&new_membership.directories, hub_settings)?;
    }
    files::write(&new_membership.directories.backup_marker_path(), b"")?;
    on_progress(ProgressEvent::MembershipStored(&new_membership));
    if restore_options.start_daemon {
        up::launch_daemon(&new_membership.directories, on_progress)?;
    }
    Ok(new_membership)
}
