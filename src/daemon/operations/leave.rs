//! Stops the daemon and erases the membership.

use std::path::PathBuf;

use anyhow::bail;

use super::down;
use super::progress::ProgressCallback;
use crate::api::error::ErrorCode;
use crate::api::error_report::ErrorReport;
use crate::api::remedy::{Remedy, RemedyAction};
use crate::daemon::store::directories::NodeDirectories;
use crate::daemon::store::{StateStore, config_file};
use crate::roster::MembershipStatus;
use crate::roster::membership::LocalMembership;
use crate::roster::name::Name;

pub struct LeaveOptions {
    /// Whether to leave even if that may erase the root key.
    pub allow_root_key_loss: bool,
}

pub struct LeaveResult {
    /// The network's name, if the stored state was readable.
    pub network_name: Option<Name>,
    /// This node's name, if the roster keeps the name reserved until an admin revokes or replaces
    /// the member.
    pub reserved_name: Option<Name>,
    /// The file to which the network's settings were moved from the config, if there were any.
    pub settings_archive_path: Option<PathBuf>,
}

impl LeaveResult {
    /// Returns the alternative ways to free `reserved_name`.
    pub fn list_remedies(&self) -> Vec<Remedy> {
        let Some(member) = self.reserved_name.as_ref().map(Name::to_string) else {
            return Vec::new();
        };
        let revoke_action = RemedyAction::Revoke {
            member: member.clone(),
            with_members: false,
        };
        let invite_replacement_remedy_action = RemedyAction::InviteReplacement { member };
        vec![
            Remedy::new("free it", revoke_action).on_admin(),
            Remedy::new(
                "give it to another machine",
                invite_replacement_remedy_action,
            )
            .on_admin(),
        ]
    }
}

pub fn leave_network(
    directories: &NodeDirectories,
    leave_options: LeaveOptions,
    on_progress: &mut ProgressCallback,
) -> anyhow::Result<LeaveResult> {
    let state_store = StateStore::new(directories);
    state_store.require_membership()?;
    state_store.check_writable()?;
    let stored_membership = state_store.load_membership_read_only();
    let key_loss_risk = match state_store.load_enrolled_membership() {
        Ok(membership) if membership.root_key.is_none() => None,
        Ok(_) if stored_membership.as_ref().is_some_and(is_only_member) => None,
        Ok(_) => Some("this node is the founder"),
        Err(_) => Some("this node's identity cannot be read. It may be the founder's"),
    };
    if let Some(risk_description) = key_loss_risk.filter(|_| !leave_options.allow_root_key_loss) {
        bail!(
            ErrorReport::new(format!(
                "{risk_description}, and without that key no admin can ever be appointed or revoked"
            ))
            .with_code(ErrorCode::Conflict)
            .with_action("back it up first", RemedyAction::Backup)
            .with_action("leave anyway", RemedyAction::Leave { force: true })
        );
    }
    down::stop_and_clean_up(directories, on_progress)?;
    let _lock = directories.lock_state()?;
    let network_name = stored_membership
        .as_ref()
        .map(|membership| membership.roster.network_definition.name.clone());
    let settings_archive_name = network_name
        .as_ref()
        .map_or("old".to_owned(), Name::to_string);
    let settings_archive_path =
        config_file::archive_network_settings(directories, &settings_archive_name)?;
    state_store.delete_all_files()?;
    let reserved_name = stored_membership
        .as_ref()
        .filter(|membership| membership.root_key.is_none())
        .map(LocalMembership::get_local_member)
        .filter(|member| member.status != MembershipStatus::Revoked)
        .map(|member| member.name.clone());
    Ok(LeaveResult {
        network_name,
        reserved_name,
        settings_archive_path,
    })
}

/// Whether the founder that owns `founder_membership` is the network's only member. A founder that
/// has lost its state also knows no other members, but it lacks the invite that `init` created.
fn is_only_member(founder_membership: &LocalMembership) -> bool {
    founder_membership.roster.iter_active_members().count() == 1
        && !founder_membership.invites.is_empty()
}
