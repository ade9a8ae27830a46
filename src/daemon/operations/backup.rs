//! Saves the node's keys and roster to a file that is encrypted with a passphrase.

use std::path::PathBuf;

use anyhow::{Context, ensure};

use crate::api::request::ForgetRootKey;
use crate::daemon::control::client;
use crate::daemon::store::directories::NodeDirectories;
use crate::daemon::store::{StateStore, backup, config_file};
use crate::os::files;

const MIN_PASSPHRASE_CHARS: usize = 8;

pub struct BackupOptions {
    pub backup_path: PathBuf,
    /// Whether to remove the root key from this machine once the backup is written.
    pub remove_root_key: bool,
}

/// Where the network's root key is after a backup.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize)]
#[serde(rename_all = "snake_case")]
pub enum RootKeyStatus {
    /// The root key is in the backup and on this machine.
    Copied,
    /// The root key is in the backup, and was removed from this machine.
    Moved,
    /// This node is the founder, but its root key was removed earlier. The backup lacks it.
    Absent,
    /// This node is not the founder, and has no root key.
    NotFounder,
}

/// Checks every precondition of a backup except the passphrase, so that a front end can fail before
/// it prompts for the passphrase.
pub fn check_backup_preconditions(
    directories: &NodeDirectories,
    backup_options: &BackupOptions,
) -> anyhow::Result<()> {
    let membership = StateStore::new(directories).load_enrolled_membership()?;
    ensure!(
        membership.root_key.is_some() || !backup_options.remove_root_key,
        "this machine does not hold the root key. Leave out `--remove-root-key`"
    );
    backup::ensure_path_available(&backup_options.backup_path)
}

pub fn validate_passphrase(passphrase: &str) -> anyhow::Result<()> {
    ensure!(
        passphrase.chars().count() >= MIN_PASSPHRASE_CHARS,
        "that passphrase is too short to protect a key. Run the command again, with at least {MIN_PASSPHRASE_CHARS} characters"
    );
    Ok(())
}

pub fn create_backup(
    directories: &NodeDirectories,
    backup_options: &BackupOptions,
    passphrase: &str,
) -> anyhow::Result<RootKeyStatus> {
    check_backup_preconditions(directories, backup_options)?;
    validate_passphrase(passphrase)?;
    let state_store = StateStore::new(directories);
    let membership = state_store.load_enrolled_membership()?;
    let has_root_key = membership.root_key.is_some();
    let backup_contents = backup::NodeBackup {
        persisted_state: state_store.load_read_only().unwrap_or(membership.into()),
        root_key_removed: backup_options.remove_root_key,
        // An invalid config must not prevent a backup of the keys.
        hub_settings: (config_file::load_config(directories).ok())
            .and_then(backup::HubSettings::from_config),
    };
    backup::write_backup(&backup_options.backup_path, &backup_contents, passphrase)?;
    files::write(&directories.backup_marker_path(), b"")?;
    Ok(if backup_options.remove_root_key {
        remove_root_key(directories).with_context(|| {
            format!(
                "the backup was saved to {}, but removing the root key failed",
                backup_options.backup_path.display()
            )
        })?;
        RootKeyStatus::Moved
    } else if has_root_key {
        RootKeyStatus::Copied
    } else if backup_contents
        .persisted_state
        .membership
        .get_local_member()
        .is_founder()
    {
        RootKeyStatus::Absent
    } else {
        RootKeyStatus::NotFounder
    })
}

fn remove_root_key(directories: &NodeDirectories) -> anyhow::Result<()> {
    if client::is_daemon_running(directories) {
        client::send_request(directories, &ForgetRootKey {})?;
    }
    StateStore::new(directories).remove_root_key()
}
