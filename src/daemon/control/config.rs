//! Handles the requests that read or change the daemon's settings, or restart it.

use anyhow::bail;

use super::handler::DaemonHandler;
use super::members;
use crate::api::config::NodeConfig;
use crate::api::error::{ApiError, ErrorCode};
use crate::api::error_report::ErrorReport;
use crate::api::request::{GetConfig, ListLanClashes, PreferLan, ReloadConfig, Restart, SetConfig};
use crate::api::response::{LanClashList, RestartPlan};
use crate::api::warning::DaemonSubsystem;
use crate::daemon::host::progress::DnsRegistrationMethod;
use crate::daemon::shared::SharedDaemonState;
use crate::daemon::store::{config_file, last_good_config};

impl DaemonHandler for GetConfig {
    async fn handle_request(
        self,
        shared_daemon_state: &SharedDaemonState,
    ) -> anyhow::Result<NodeConfig> {
        Ok(shared_daemon_state.config_sender.borrow().clone())
    }
}

impl DaemonHandler for SetConfig {
    async fn handle_request(self, shared_daemon_state: &SharedDaemonState) -> anyhow::Result<()> {
        let Self {
            key: config_key,
            value: mut config_value,
        } = self;
        if config_file::normalize_config_key(&config_key) == "exit_node"
            && let Ok(member_selector) = config_value.parse()
        {
            let member_name_future = shared_daemon_state
                .node_handle
                .query_node(move |node, _| members::resolve_member_name(node, &member_selector));
            config_value = member_name_future.await??.to_string();
        }
        set_config_value(shared_daemon_state, &config_key, &config_value).await
    }
}

impl DaemonHandler for ReloadConfig {
    async fn handle_request(self, shared_daemon_state: &SharedDaemonState) -> anyhow::Result<()> {
        reload_config(shared_daemon_state).await
    }
}

impl DaemonHandler for ListLanClashes {
    async fn handle_request(
        self,
        shared_daemon_state: &SharedDaemonState,
    ) -> anyhow::Result<LanClashList> {
        let lan_clashes = shared_daemon_state.reconciler_state.lan_clashes();
        Ok(LanClashList {
            clashes: lan_clashes,
        })
    }
}

impl DaemonHandler for PreferLan {
    async fn handle_request(
        self,
        shared_daemon_state: &SharedDaemonState,
    ) -> anyhow::Result<LanClashList> {
        let lan_clashes = shared_daemon_state
            .reconciler_state
            .prefer_lan(self.preference)
            .await?;
        if let Some(error) = shared_daemon_state
            .warnings
            .get_warning(DaemonSubsystem::LanPreferences)
        {
            let error_message = format!("preference applied, but not stored: {error}");
            bail!(ApiError::new(ErrorCode::StorageFailed, error_message));
        }
        Ok(LanClashList {
            clashes: lan_clashes,
        })
    }
}

impl DaemonHandler for Restart {
    async fn handle_request(
        self,
        shared_daemon_state: &SharedDaemonState,
    ) -> anyhow::Result<RestartPlan> {
        let restarts_by_exec = shared_daemon_state
            .restart_state
            .prepare_restart(self.program.as_deref())?;
        Ok(RestartPlan {
            in_place: restarts_by_exec,
        })
    }
}

async fn apply_node_config(
    shared_daemon_state: &SharedDaemonState,
    config: NodeConfig,
) -> anyhow::Result<()> {
    config_file::validate_configured_users(&config)?;
    // The exit node is validated only if the setting has changed, so that a revoked exit node does
    // not block changes to other settings.
    if config.exit_node != shared_daemon_state.config_sender.borrow().exit_node {
        let config = config.clone();
        shared_daemon_state
            .node_handle
            .query_node(move |node, _| config_file::validate_exit_node(&config, node.membership()))
            .await??;
    }
    shared_daemon_state
        .node_handle
        .apply_config(config.clone())
        .await?;
    shared_daemon_state.config_sender.send_replace(config);
    shared_daemon_state
        .warnings
        .set_warning(DaemonSubsystem::Config, None);
    // Member names are registered with the system resolver again, in case another program has
    // removed them.
    shared_daemon_state
        .reconciler_state
        .set_name_registration(DnsRegistrationMethod::None);
    shared_daemon_state
        .reconciler_state
        .wait_until_reconciled()
        .await;
    shared_daemon_state.firewall_manager.reconcile_rules().await;
    Ok(())
}

/// Reloads the config file. If it is invalid, the running config remains in effect.
pub async fn reload_config(shared_daemon_state: &SharedDaemonState) -> anyhow::Result<()> {
    let _config_guard = shared_daemon_state.control_state.config_lock.lock().await;
    let reload_result = async {
        apply_node_config(
            shared_daemon_state,
            config_file::load_config(&shared_daemon_state.directories)?,
        )
        .await
    }
    .await;
    let reload_result = reload_result.map_err(|error| {
        ErrorReport::from_error(&error).with_sentence("The earlier config stays in force")
    });
    shared_daemon_state
        .warnings
        .set_error(DaemonSubsystem::Config, reload_result.clone().err());
    save_last_good_config(shared_daemon_state);
    Ok(reload_result?)
}

async fn set_config_value(
    shared_daemon_state: &SharedDaemonState,
    config_key: &str,
    config_value: &str,
) -> anyhow::Result<()> {
    let _config_guard = shared_daemon_state.control_state.config_lock.lock().await;
    let (config_text, config) = config_file::prepare_config_edit(
        &shared_daemon_state.directories,
        config_key,
        config_value,
    )
    .map_err(|error| ApiError::from_error(&error, ErrorCode::InvalidParams))?;
    let previous_config = shared_daemon_state.config_sender.borrow().clone();
    apply_node_config(shared_daemon_state, config).await?;
    if let Err(error) = config_file::write_config(&shared_daemon_state.directories, &config_text) {
        apply_node_config(shared_daemon_state, previous_config).await?;
        bail!(ApiError {
            code: ErrorCode::StorageFailed,
            ..ApiError::from_error(&error, ErrorCode::Failed)
        });
    }
    save_last_good_config(shared_daemon_state);
    Ok(())
}

fn save_last_good_config(shared_daemon_state: &SharedDaemonState) {
    let applied_config = shared_daemon_state.config_sender.borrow().clone();
    last_good_config::save_last_good_config(&shared_daemon_state.directories, &applied_config);
}
