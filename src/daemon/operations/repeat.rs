//! Recognises an `init` or `join` that repeats the command which created a stored membership.
//!
//! A private file beside the identity records that command. It holds the invite that `init` printed,
//! or a digest of the secret that `join` used.

use super::new_node::{self, NewMembership, NodeMode, NodeOptions};
use super::progress::ProgressCallback;
use super::{up, wifi};
use crate::api::error::ErrorCode;
use crate::api::error_report::ErrorReport;
use crate::api::remedy::{Remedy, RemedyAction};
use crate::api::request::GetWifiStatus;
use crate::api::wifi::{WifiState, WifiStatus};
use crate::crypto;
use crate::daemon::control::client;
use crate::daemon::store::directories::NodeDirectories;
use crate::daemon::store::{StateStore, config_file};
use crate::os::{clock, files};
use crate::roster::MembershipStatus;
use crate::roster::membership::LocalMembership;
use crate::roster::name::Name;

/// A membership that is stored on this machine.
pub(super) struct StoredEnrolment {
    pub directories: NodeDirectories,
    /// The membership as it was at enrolment.
    pub initial_membership: LocalMembership,
    /// The content of the record file. A restored node, or one that an earlier release enrolled,
    /// has none.
    pub record_text: Option<String>,
}

/// Returns the readable memberships that an operation on `directories` may repeat.
pub(super) fn list_enrolments(directories: &NodeDirectories) -> Vec<StoredEnrolment> {
    let load_enrolment = |directories: NodeDirectories| {
        let record_bytes = files::read(&directories.enrolment_record_path()).ok();
        Some(StoredEnrolment {
            initial_membership: StateStore::new(&directories)
                .load_enrolled_membership()
                .ok()?,
            record_text: record_bytes.and_then(|bytes| String::from_utf8(bytes).ok()),
            directories,
        })
    };
    new_node::list_network_directories(directories)
        .into_iter()
        .filter_map(load_enrolment)
        .collect()
}

/// Writes the record file. A failure is ignored, because the membership is already stored.
pub(super) fn write_enrolment_record(directories: &NodeDirectories, record_text: &str) {
    let record_path = directories.enrolment_record_path();
    files::replace_atomically(
        &record_path,
        record_text.as_bytes(),
        files::PRIVATE_FILE_MODE,
    )
    .ok();
}

/// Returns the record text for a `join` with the secret of an invite or of a pairing code.
pub(super) fn hash_join_secret(join_secret: &[u8]) -> String {
    data_encoding::HEXLOWER.encode(&crypto::hash_with_label("join secret", &[join_secret]))
}

impl StoredEnrolment {
    /// Fails with `membership_exists` unless `is_match`. `difference` completes the sentence
    /// "... already holds a membership, and".
    pub fn require_match(
        &self,
        is_match: bool,
        difference: &str,
        remedy: Option<Remedy>,
    ) -> anyhow::Result<()> {
        if is_match {
            return Ok(());
        }
        let mut error_report = ErrorReport::new(format!(
            "{} already holds a membership, and {difference}",
            self.directories.state_directory.display()
        ))
        .with_code(ErrorCode::MembershipExists);
        error_report.remedies.extend(remedy);
        // A further network is not the one that the front end has selected.
        if self.directories.network_label.is_some() {
            error_report = error_report.into_rendered(&self.directories.get_command_formatter());
        }
        Err(error_report.into())
    }

    /// Returns the current membership, if it is active and agrees with `node_name` and
    /// `node_options`. A renamed node matches both its first name and its current name.
    pub fn check_token_membership(
        &self,
        node_name: Option<&Name>,
        node_options: &NodeOptions,
    ) -> anyhow::Result<NewMembership> {
        let mut membership = StateStore::new(&self.directories)
            .load_membership_read_only()
            .unwrap_or_else(|| self.initial_membership.clone());
        membership
            .roster
            .apply_clock_discontinuity(clock::get_wall_time().as_millis() as u64);
        membership.roster.update_expiries();
        let local_member = membership.get_local_member();
        self.require_match(
            local_member.status == MembershipStatus::Active,
            "it has expired or been revoked",
            Some(Remedy::new(
                "delete it",
                RemedyAction::Leave { force: false },
            )),
        )?;
        if let Some(node_name) = node_name {
            let initial_name = &self.initial_membership.get_local_member().name;
            self.require_match(
                [initial_name, &local_member.name].contains(&node_name),
                &format!("its name is {}, not {node_name}", local_member.name),
                Some(
                    Remedy::new(
                        "rename it",
                        RemedyAction::Rename {
                            member: local_member.name.to_string(),
                            new_name: node_name.to_string(),
                        },
                    )
                    .on_admin(),
                ),
            )?;
        }
        let mode_setting = match node_options.node_mode {
            NodeMode::Default => None,
            NodeMode::EmulatedLan => Some(("lan_mode", "true")),
            NodeMode::Proxy | NodeMode::Embedded => Some(("tun", "false")),
        };
        let proxy_setting = node_options
            .http_proxy_url
            .as_deref()
            .map(|url| ("proxy", url));
        let config = config_file::load_config(&self.directories)?;
        for (config_key, value_text) in mode_setting.into_iter().chain(proxy_setting) {
            let (_, requested_config) =
                config_file::prepare_config_edit(&self.directories, config_key, value_text)?;
            self.require_match(
                requested_config == config,
                &format!("its `{config_key}` setting differs from the requested one"),
                // A proxy's URL may contain a password.
                Some(Remedy::new(
                    "change it",
                    RemedyAction::set_config(
                        config_key,
                        if config_key == "proxy" {
                            "URL"
                        } else {
                            value_text
                        },
                    ),
                )),
            )?;
        }
        Ok(NewMembership {
            is_preexisting: true,
            ..NewMembership::new(self.directories.clone(), &membership, &config)
        })
    }

    /// Starts the daemon unless it is running. With `use_wifi`, also turns its Wi-Fi on unless it
    /// is on, and returns the Wi-Fi's status.
    pub fn ensure_started(
        &self,
        use_wifi: bool,
        on_progress: &mut ProgressCallback,
    ) -> anyhow::Result<Option<WifiStatus>> {
        up::start_daemon(&self.directories, on_progress)?;
        if !use_wifi {
            return Ok(None);
        }
        let wifi_status = client::send_request(&self.directories, &GetWifiStatus {})?;
        if wifi_status.state == WifiState::Off {
            return wifi::start_wifi(&self.directories, false, on_progress).map(Some);
        }
        Ok(Some(wifi_status))
    }
}
