//! A copy of the last config that was applied successfully, so that a bad edit cannot lock an admin
//! out of a remote machine.

use super::config_file;
use super::directories::{NodeDirectories, read_text_file};
use crate::api::config::{MAX_CONFIG_BYTES, NodeConfig};
use crate::api::error_report::ErrorReport;
use crate::api::warning::Warning;
use crate::os::files;

fn load_last_good_config(directories: &NodeDirectories) -> Option<NodeConfig> {
    let config_bytes = files::read_if_owned(&directories.last_good_config_path()).ok()?;
    NodeConfig::parse(&crate::text::decode_unicode_text(&config_bytes, MAX_CONFIG_BYTES).ok()?).ok()
}

/// Sets the `exit_node` of `last_good_config` to that of the config that failed, so that an
/// unrelated error in the edit that selected an exit node does not make traffic bypass the exit
/// node. A node that is itself an exit node cannot use one, so its config is left unchanged.
fn preserve_requested_exit_node(
    directories: &NodeDirectories,
    mut last_good_config: NodeConfig,
) -> NodeConfig {
    let config_text =
        read_text_file(&directories.config_file_path(), MAX_CONFIG_BYTES).unwrap_or_default();
    let requested_exit_node = config_text
        .lines()
        .find_map(|line| NodeConfig::parse(line).ok()?.exit_node);
    if !last_good_config.advertises_exit() {
        last_good_config.exit_node = requested_exit_node.or(last_good_config.exit_node);
    }
    last_good_config
}

/// Saves a copy of `config.toml`, unless the file no longer matches `applied_config`.
pub fn save_last_good_config(directories: &NodeDirectories, applied_config: &NodeConfig) {
    // A missing file yields the default config, as an empty one does.
    let config_text =
        read_text_file(&directories.config_file_path(), MAX_CONFIG_BYTES).unwrap_or_default();
    if NodeConfig::parse(&config_text).is_ok_and(|config| config == *applied_config)
        && load_last_good_config(directories).as_ref() != Some(applied_config)
        // The copy is private, because the config may contain a proxy password.
        && let Err(error) = files::replace_atomically(&directories.last_good_config_path(), config_text.as_bytes(), files::PRIVATE_FILE_MODE)
    {
        tracing::warn!(
            "cannot write {}: {error}",
            directories.last_good_config_path().display()
        );
    }
}

/// Loads the config in `config.toml`, or the saved copy if that file is invalid.
pub fn load_config_with_fallback(directories: &NodeDirectories) -> anyhow::Result<NodeConfig> {
    try_config_with_fallback(directories, Ok).map(|(config, _)| config)
}

/// Calls `apply_config` with the config in `config.toml`. If that config is invalid or the call
/// fails, calls `apply_config` with the last good config, and also returns a warning. If both fail,
/// returns the first error.
pub fn try_config_with_fallback<T>(
    directories: &NodeDirectories,
    mut apply_config: impl FnMut(NodeConfig) -> anyhow::Result<T>,
) -> anyhow::Result<(T, Option<Warning>)> {
    let load_result = config_file::load_config(directories);
    let current_config = load_result.as_ref().ok().cloned();
    let error = match load_result.and_then(&mut apply_config) {
        Ok(result) => return Ok((result, None)),
        Err(error) => error,
    };
    let fallback_config = load_last_good_config(directories)
        .filter(|last_good_config| current_config.as_ref() != Some(last_good_config))
        .map(|last_good_config| preserve_requested_exit_node(directories, last_good_config));
    let Some(Ok(result)) = fallback_config.map(apply_config) else {
        return Err(error);
    };
    let warning = Warning::ConfigFallback {
        path: directories.config_file_path().display().to_string(),
        error: ErrorReport::from_error(&error),
    };
    Ok((result, Some(warning)))
}
