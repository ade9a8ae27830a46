//! Reads `config.toml`, and edits one key of it while preserving its comments.

use std::path::PathBuf;

use anyhow::{Context, anyhow, bail};
use toml_edit::{DocumentMut, Item, Table, Value};

use super::directories::{NodeDirectories, describe_io_error, read_text_file};
use crate::api::config::value::{CONFIG_UNSET_KEYWORD, list_toml_interpretations};
use crate::api::config::{ANY_PROXY_USER, ConfigError, MAX_CONFIG_BYTES, NodeConfig};
use crate::api::error_report::ErrorReport;
use crate::api::remedy::{Remedy, RemedyAction};
use crate::os::control::LocalUser;
use crate::os::files;
use crate::roster::membership::LocalMembership;
use crate::text::{TextError, check_nesting_depth, redact_passwords};

/// The config keys that apply only to the network for which they were set.
const NETWORK_SPECIFIC_KEYS: [&str; 8] = [
    "peers",
    "advertise_endpoints",
    "advertise_routes",
    "exit_node",
    "services",
    "qos",
    "forwards",
    "expose",
];

fn read_config_text(directories: &NodeDirectories) -> anyhow::Result<String> {
    let config_path = directories.config_file_path();
    if !files::exists(&config_path)
        .map_err(|error| describe_io_error(error, "read", &config_path))?
    {
        return Ok(String::new());
    }
    let config_text = read_text_file(&config_path, MAX_CONFIG_BYTES)?;
    if contains_password(&config_text)
        && let Err(error) = files::make_private(&config_path)
    {
        tracing::warn!(
            "{} contains a password, but restricting it to its owner failed: {error}",
            config_path.display()
        );
    }
    Ok(config_text)
}

/// Whether `config_text` contains `USER:PASSWORD@`. The text is not parsed, so that a password is
/// also found in a comment or in an invalid file. A colon followed by whitespace counts as prose,
/// as in "Owner: ana@example.org".
fn contains_password(config_text: &str) -> bool {
    config_text.lines().any(|line| {
        line.rsplit_once('@')
            .is_some_and(|(text_before_at_sign, _)| {
                (text_before_at_sign.split(':').skip(1))
                    .any(|text_after_colon| !text_after_colon.starts_with(char::is_whitespace))
            })
    })
}

/// Locks the config, to serialize read-modify-write cycles between processes.
pub fn lock_config(directories: &NodeDirectories) -> anyhow::Result<std::fs::File> {
    directories.create_directories()?;
    let lock_path = directories.runtime_directory.join("config.lock");
    let file = files::open_or_create(&lock_path, files::PRIVATE_FILE_MODE)
        .map_err(|error| describe_io_error(error, "open", &lock_path))?;
    file.lock()
        .map_err(|error| describe_io_error(error, "lock", &lock_path))?;
    Ok(file)
}

pub fn load_config(directories: &NodeDirectories) -> anyhow::Result<NodeConfig> {
    NodeConfig::parse(&read_config_text(directories)?)
        .map_err(Into::into)
        .and_then(check_platform_support)
        .with_context(|| directories.config_file_path().display().to_string())
}

/// Loads the config for a new membership and applies the `config_changes` that were passed to
/// `init` or `join`. If there are changes, also returns the edited config text, which the caller
/// writes once the membership exists.
pub fn load_config_with_changes(
    directories: &NodeDirectories,
    config_changes: &[(&str, String)],
) -> anyhow::Result<(Option<String>, NodeConfig)> {
    let mut config = load_config(directories)?;
    let mut edited_text = read_config_text(directories)?;
    for (config_key, value_text) in config_changes {
        (edited_text, config) = edit_config_text(&edited_text, config_key, value_text)?;
    }
    Ok(((!config_changes.is_empty()).then_some(edited_text), config))
}

fn check_platform_support(config: NodeConfig) -> anyhow::Result<NodeConfig> {
    anyhow::ensure!(
        crate::os::HAS_GATEWAYS || config.advertise_routes.is_empty(),
        "`advertise_routes` works only on Linux: this system can use a gateway, but cannot be one"
    );
    anyhow::ensure!(
        crate::os::HAS_LAN_MODE || !config.lan_mode,
        "`lan_mode` works only on Linux"
    );
    anyhow::ensure!(
        crate::os::HAS_OPEN_FIREWALL || !config.open_firewall,
        "`open_firewall` works only on Linux and Windows"
    );
    Ok(config)
}

/// Returns the config file's text with `config_key` set to `value_text`, and the resulting config.
/// Nothing is written.
pub fn prepare_config_edit(
    directories: &NodeDirectories,
    config_key: &str,
    value_text: &str,
) -> anyhow::Result<(String, NodeConfig)> {
    let original_text = read_config_text(directories)?;
    crate::text::parse_toml::<toml::Table>(&original_text)
        .with_context(|| directories.config_file_path().display().to_string())?;
    edit_config_text(&original_text, config_key, value_text)
}

/// Normalizes a key as the user typed it, in any letter case and with hyphens, to its spelling in
/// the file. An interface name under `capacity` is left unchanged.
pub fn normalize_config_key(typed_key: &str) -> String {
    let normalize_spelling = |config_key_text: &str| {
        config_key_text
            .trim()
            .to_ascii_lowercase()
            .replace('-', "_")
    };
    match typed_key.split_once('.') {
        Some((table_name, interface_name)) if normalize_spelling(table_name) == "capacity" => {
            format!("capacity.{interface_name}")
        }
        _ => normalize_spelling(typed_key),
    }
}

/// Returns the value of `config_key` in `config` as JSON, or the whole config if `config_key` is
/// `None`.
pub fn get_config_value(
    config: &NodeConfig,
    config_key: Option<&str>,
) -> anyhow::Result<serde_json::Value> {
    let config_json = serde_json::to_value(config)?;
    let Some(config_key) = config_key.map(normalize_config_key) else {
        return Ok(config_json);
    };
    edit_config_text("", &config_key, CONFIG_UNSET_KEYWORD)?;
    let json_value = match config_key.split_once('.') {
        Some((table_name, leaf_key)) => &config_json[table_name][leaf_key],
        None => &config_json[&config_key],
    };
    Ok(json_value.clone())
}

pub fn edit_config_text(
    original_text: &str,
    config_key: &str,
    value_text: &str,
) -> anyhow::Result<(String, NodeConfig)> {
    anyhow::ensure!(
        !config_key.contains('@'),
        "{:?} is not a key. Put a space between the key and its value",
        redact_passwords(config_key)
    );
    let config_key = &normalize_config_key(config_key);
    anyhow::ensure!(
        !["name", "hostname"].contains(&config_key.as_str()),
        ErrorReport::new(format!("{config_key}: a node's name is not in its config")).with_remedy(
            Remedy::new(
                "change it",
                RemedyAction::Rename {
                    member: "OLD".to_owned(),
                    new_name: "NEW".to_owned()
                }
            )
            .on_admin()
        )
    );
    check_nesting_depth(original_text)?;
    let toml_document: DocumentMut = original_text.parse().context("the config is not TOML")?;
    check_nesting_depth(&format!("value = {}", value_text.trim()))
        .map_err(|_| anyhow!("{config_key}: the value is nested too deeply"))?;
    let mut parse_error = None;
    // `true` or `80` may be meant as a string, so each interpretation of `value_text` is tried
    // until the config accepts one.
    for candidate_config_value in list_toml_interpretations::<NodeConfig>(config_key, value_text) {
        let edited_text = set_document_key(
            toml_document.clone(),
            config_key,
            candidate_config_value.clone(),
        )?
        .to_string();
        // Removing a key does not validate its name, so the key is also parsed with a dummy value.
        let key_probe_toml =
            set_document_key(DocumentMut::new(), config_key, Some(false.into()))?.to_string();
        let unknown_key_error = NodeConfig::parse(&key_probe_toml)
            .err()
            .filter(|error| error.to_string().contains("unknown key"));
        match unknown_key_error.map_or_else(|| NodeConfig::parse(&edited_text), Err) {
            Ok(config) if edited_text.len() <= MAX_CONFIG_BYTES => {
                return Ok((edited_text, check_platform_support(config)?));
            }
            Ok(_) => bail!(TextError::TooLarge(MAX_CONFIG_BYTES)),
            Err(error) => {
                parse_error = parse_error
                    .filter(|previous_error: &ConfigError| {
                        !previous_error.to_string().contains("expected a string")
                    })
                    .or(Some(error))
            }
        }
    }
    match parse_error.expect("every value has at least one interpretation") {
        // The line number is reported only if the file was already invalid before the edit.
        ConfigError::InvalidText(TextError::Invalid { error_message, .. })
            if NodeConfig::parse(original_text).is_ok() =>
        {
            bail!("{config_key}: {error_message}")
        }
        parse_error => Err(parse_error.into()),
    }
}

fn set_document_key(
    mut toml_document: DocumentMut,
    config_key: &str,
    new_toml_value: Option<Value>,
) -> anyhow::Result<DocumentMut> {
    // A file with only comments stores them as trailing text, which must stay at the top.
    let leading_comments = toml_document.is_empty().then(|| {
        toml_document
            .trailing()
            .as_str()
            .unwrap_or_default()
            .to_owned()
    });
    let (parent_table, leaf_key) = match config_key.split_once('.') {
        None => (toml_document.as_item_mut(), config_key),
        Some((table_name, leaf_key)) => (
            toml_document
                .entry(table_name)
                .or_insert(Item::Table(Table::new())),
            leaf_key,
        ),
    };
    let parent_toml_table = parent_table
        .as_table_like_mut()
        .with_context(|| format!("{config_key}: the part before the dot is not a config table"))?;
    match (
        new_toml_value,
        parent_toml_table
            .get_mut(leaf_key)
            .and_then(Item::as_value_mut),
    ) {
        (Some(mut new_value), Some(old_value)) => {
            *new_value.decor_mut() = old_value.decor().clone();
            *old_value = new_value;
        }
        (Some(new_value), None) => {
            let _ = parent_toml_table.insert(leaf_key, new_value.decorated(" ", "").into());
        }
        (None, _) => {
            let preceding_comments = parent_toml_table
                .key(leaf_key)
                .and_then(|toml_key| toml_key.leaf_decor().prefix()?.as_str())
                .unwrap_or_default()
                .to_owned();
            parent_toml_table.remove(leaf_key);
            toml_document.set_trailing(format!(
                "{}{preceding_comments}",
                toml_document.trailing().as_str().unwrap_or_default()
            ));
        }
    }
    if let Some(leading_comments) = leading_comments {
        toml_document.set_trailing("");
        toml_document.decor_mut().set_prefix(leading_comments);
    }
    Ok(toml_document)
}

pub fn write_config(directories: &NodeDirectories, config_text: &str) -> anyhow::Result<()> {
    directories.create_directories()?;
    let config_path = directories.config_file_path();
    files::replace_preserving_mode(
        &config_path,
        config_text.as_bytes(),
        contains_password(config_text),
    )
    .map_err(|error| describe_io_error(error, "write", &config_path))
}

/// Returns whether the config file's text mentions `exit_node` outside a comment. This check is for
/// a file that cannot be loaded, where wrongly bypassing the exit node is worse than wrongly
/// assuming that one is set.
pub fn may_specify_exit_node(directories: &NodeDirectories) -> bool {
    let bytes = files::read(&directories.config_file_path()).unwrap_or_default();
    let config_text = String::from_utf8_lossy(&bytes);
    config_text.lines().any(|line| {
        line.split('#')
            .next()
            .is_some_and(|line_without_comment| line_without_comment.contains("exit_node"))
    })
}

/// Removes the settings specific to `network_name` from the config. If there were any, saves a copy
/// of the original file and returns the copy's path.
pub fn archive_network_settings(
    directories: &NodeDirectories,
    network_name: &str,
) -> anyhow::Result<Option<PathBuf>> {
    let parse_toml_document = |config_text: String| {
        check_nesting_depth(&config_text)
            .ok()
            .and_then(|()| config_text.parse::<DocumentMut>().ok())
    };
    // A file that cannot be parsed is archived whole, and the config becomes empty.
    let remaining_config_text = match read_config_text(directories)
        .ok()
        .and_then(parse_toml_document)
    {
        Some(toml_document)
            if !NETWORK_SPECIFIC_KEYS
                .iter()
                .any(|config_key| toml_document.contains_key(config_key)) =>
        {
            return Ok(None);
        }
        Some(toml_document) => NETWORK_SPECIFIC_KEYS
            .iter()
            .try_fold(toml_document, |toml_document, config_key| {
                set_document_key(toml_document, config_key, None)
            })?
            .to_string(),
        None => String::new(),
    };
    let config_path = directories.config_file_path();
    let numbered_names =
        (2..u32::MAX).map(|suffix_number| format!("{network_name}-{suffix_number}"));
    let archive_names = std::iter::once(network_name.to_owned()).chain(numbered_names);
    let mut settings_archive_paths = archive_names.map(|settings_archive_name| {
        config_path.with_extension(format!("{settings_archive_name}.toml"))
    });
    let archived_config_path = settings_archive_paths
        .find(|candidate_file_path| !files::exists(candidate_file_path).unwrap_or(false))
        .unwrap_or_default();
    let original_config_bytes = files::read(&config_path)
        .map_err(|error| describe_io_error(error, "read", &config_path))?;
    files::replace_preserving_mode(
        &archived_config_path,
        &original_config_bytes,
        contains_password(&String::from_utf8_lossy(&original_config_bytes)),
    )
    .map_err(|error| describe_io_error(error, "write", &archived_config_path))?;
    write_config(directories, &remaining_config_text)?;
    Ok(Some(archived_config_path))
}

/// Checks that the users in `operator` and `proxy_users` exist.
pub fn validate_configured_users(config: &NodeConfig) -> anyhow::Result<()> {
    let proxy_users = config
        .proxy_users
        .iter()
        .filter(|user_name| *user_name != ANY_PROXY_USER);
    let operator_config_entry = config
        .operator
        .iter()
        .map(|user_name| ("operator", user_name));
    let mut configured_users =
        operator_config_entry.chain(proxy_users.map(|user_name| ("proxy_users", user_name)));
    match configured_users.find(|(_, user_name)| LocalUser::from_name_or_id(user_name).is_none()) {
        Some((config_key, user_name)) => bail!(
            "{config_key}: this machine has no user {:?}. Give a user's name or number",
            redact_passwords(user_name)
        ),
        None => Ok(()),
    }
}

pub fn validate_exit_node(config: &NodeConfig, membership: &LocalMembership) -> anyhow::Result<()> {
    let Some(exit_node_name) = &config.exit_node else {
        return Ok(());
    };
    let exit_node_id = membership
        .find_member_by_name(exit_node_name)
        .context("exit_node")?
        .id;
    let mut advertised_routes = membership.roster.iter_advertised_routes();
    anyhow::ensure!(
        advertised_routes
            .any(|(member, prefix, _)| member.id == exit_node_id && prefix.prefix_len() == 0),
        ErrorReport::new(format!("exit_node: {exit_node_name} offers no exit")).with_remedy(
            Remedy::new(
                "advertise one",
                RemedyAction::set_config("advertise_routes", "0.0.0.0/0,::/0")
            )
            .on_remote_node(exit_node_name)
        )
    );
    Ok(())
}
