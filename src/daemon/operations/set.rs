//! Changes one config key, through the daemon if it is running, and otherwise in the file.

use crate::api::error::{ApiError, ErrorCode};
use crate::api::member_selector::MemberSelector;
use crate::api::request::SetConfig;
use crate::daemon::control::client;
use crate::daemon::store::directories::NodeDirectories;
use crate::daemon::store::{StateStore, config_file, networks};

pub enum SetConfigResult {
    /// The running daemon has stored and applied the value.
    Applied,
    /// The value is stored, and takes effect when the daemon starts.
    Saved {
        /// The reason why the stored roster does not allow the configured exit node. This is only a
        /// warning, because the stored roster may be older than the mesh's.
        exit_node_error: Option<anyhow::Error>,
    },
}

pub fn set_config_value(
    directories: &NodeDirectories,
    config_key: &str,
    config_value: &str,
) -> anyhow::Result<SetConfigResult> {
    let config_key = config_file::normalize_config_key(config_key);
    let mut config_value = config_value.to_owned();
    let exit_node_selector = config_value
        .parse::<MemberSelector>()
        .ok()
        .filter(|_| config_key == "exit_node");
    // Only the daemon resolves an address to a member.
    if client::is_daemon_running(directories)
        || matches!(exit_node_selector, Some(MemberSelector::Address(_)))
    {
        client::send_request(
            directories,
            &SetConfig {
                key: config_key,
                value: config_value,
            },
        )?;
        return Ok(SetConfigResult::Applied);
    }
    if let Some(member_selector @ MemberSelector::Name(member_name, _)) = &exit_node_selector {
        if let Some(network_name) = networks::get_network_name(directories) {
            member_selector.check_network(&network_name)?;
        }
        config_value = member_name.to_string();
    }
    let _config_lock = config_file::lock_config(directories)?;
    let (config_text, config) =
        config_file::prepare_config_edit(directories, &config_key, &config_value)
            .map_err(|error| ApiError::from_error(&error, ErrorCode::InvalidParams))?;
    config_file::validate_configured_users(&config)?;
    let state_store = StateStore::new(directories);
    if let Ok(membership) = state_store.load_enrolled_membership() {
        config.validate_against_roster(&membership.roster)?;
    }
    config_file::write_config(directories, &config_text)?;
    // The rules that block mesh traffic while the daemon is stopped depend on the config, so they
    // are refreshed.
    if state_store.has_identity_file()
        && !directories.is_per_user
        && crate::os::privileges::check_privileges().is_ok()
    {
        let _lock = directories.wait_for_state_lock()?;
        crate::daemon::host::refresh_mesh_traffic_block(directories)?;
    }
    let exit_node_error = state_store
        .load_membership_read_only()
        .and_then(|membership| config_file::validate_exit_node(&config, &membership).err());
    Ok(SetConfigResult::Saved { exit_node_error })
}
