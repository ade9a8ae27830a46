//! The directories and paths of a node's files, and the lock that stops a second daemon from using
//! them.

use std::fs::{File, TryLockError};
use std::io;
use std::path::{Path, PathBuf};

use anyhow::{Context, bail};

use crate::api::error::ErrorCode;
use crate::api::error_report::ErrorReport;
use crate::api::remedy::{CommandFormatter, NodeSelectionOption, ShellSyntax};
use crate::api::remedy::{Remedy, RemedyAction};
use crate::os::files;
use crate::roster::name::Name;

const ADDITIONAL_NETWORKS_DIRECTORY: &str = "networks";

#[derive(Clone, Debug)]
pub struct NodeDirectories {
    pub config_directory: PathBuf,
    pub state_directory: PathBuf,
    pub runtime_directory: PathBuf,
    /// Whether these are the system's default directories, which the service manager's node uses.
    pub is_system: bool,
    /// Whether these are one user's directories, for a node that needs no privileges.
    pub is_per_user: bool,
    /// The label of an additional network, or `None` for the machine's first network.
    pub network_label: Option<Name>,
}

/// The exclusive lock that a process must hold to modify the stored state. The operating system
/// releases it when that process exits.
pub struct StateLock(
    #[expect(dead_code, reason = "the lock lasts as long as the file is open")] File,
);

impl NodeDirectories {
    /// Uses `directory` for the config, state and runtime files.
    pub fn from_single_directory(directory: &Path) -> io::Result<Self> {
        let absolute_path = std::path::absolute(directory)?;
        Ok(Self {
            config_directory: absolute_path.clone(),
            state_directory: absolute_path.clone(),
            runtime_directory: absolute_path,
            is_system: false,
            is_per_user: false,
            network_label: None,
        })
    }

    pub fn for_current_user() -> anyhow::Result<Self> {
        let [config_directory, state_directory] = crate::os::get_user_directories()
            .context("this user has no home directory. Give a directory with `--dir`")?;
        Ok(Self {
            config_directory,
            runtime_directory: state_directory.clone(),
            state_directory,
            is_system: false,
            is_per_user: true,
            network_label: None,
        })
    }

    pub fn for_system(network_label: Option<Name>) -> Self {
        let [config_directory, state_directory, runtime_directory] =
            crate::os::get_default_directories().map(|base_directory| match &network_label {
                Some(network_label) => base_directory
                    .join(ADDITIONAL_NETWORKS_DIRECTORY)
                    .join(network_label.to_string()),
                None => base_directory,
            });
        Self {
            config_directory,
            state_directory,
            runtime_directory,
            is_system: true,
            is_per_user: false,
            network_label,
        }
    }

    /// Returns the parent of the state directories of additional networks.
    pub fn additional_networks_path() -> PathBuf {
        Self::for_system(None)
            .state_directory
            .join(ADDITIONAL_NETWORKS_DIRECTORY)
    }

    /// Whether the service manager has a unit for this node.
    pub fn has_service(&self) -> bool {
        self.is_system && crate::os::service::is_installed(self.network_label.as_ref())
    }

    /// Returns the path of the socket on which a daemon that the operator has stopped waits to be
    /// started again.
    pub fn standby_socket_path(&self) -> PathBuf {
        self.runtime_directory.join("standby.sock")
    }

    /// Returns the path of the marker file that exists once the root key has been backed up.
    pub fn backup_marker_path(&self) -> PathBuf {
        self.state_directory.join("backed-up")
    }

    /// Returns the path of the file by which a repeated `init` or `join` is recognised.
    pub fn enrolment_record_path(&self) -> PathBuf {
        self.state_directory.join("enrolment")
    }

    pub fn config_file_path(&self) -> PathBuf {
        self.config_directory.join("config.toml")
    }

    /// Returns the path of the copy of the last config that was applied successfully.
    pub fn last_good_config_path(&self) -> PathBuf {
        self.state_directory.join("last-good.toml")
    }

    pub fn control_socket_path(&self) -> PathBuf {
        self.runtime_directory.join("control.sock")
    }

    /// Returns the path of the log of a daemon that `up` started without a service manager.
    pub fn log_path(&self) -> PathBuf {
        self.state_directory.join("daemon.log")
    }

    /// Returns the path of the file that records the host's forwarding settings from before this
    /// node became a gateway.
    pub fn forwarding_journal_path(&self) -> PathBuf {
        self.runtime_directory.join("forwarding.json")
    }

    /// Returns the path of the file that exists while a Hyper-V firewall rule may block WSL 2.
    #[cfg(windows)]
    pub fn wsl_block_marker_path(&self) -> PathBuf {
        self.state_directory.join("wsl-blocked")
    }

    /// Returns the path of the file that records which LANs are treated as local although they
    /// conflict with a mesh subnet.
    pub fn local_lans_path(&self) -> PathBuf {
        self.state_directory.join("lans.json")
    }

    /// Returns the path of the file that lists the prefixes to which this gateway has had a
    /// specific route.
    pub fn routed_prefixes_file_path(&self) -> PathBuf {
        self.state_directory.join("subnets.json")
    }

    /// Returns the path of the file with the entries that the hosts-file service writes to the
    /// system's hosts file.
    pub fn hosts_entries_path(&self) -> PathBuf {
        self.runtime_directory.join("hosts.json")
    }

    /// Whether this process is the node that the service manager runs.
    pub fn is_supervised(&self) -> bool {
        self.is_system && crate::os::service::is_supervised()
    }

    /// Returns the path of the flow journal, which preserves the packet filter's flows from one run
    /// to the next.
    pub fn flow_journal_path(&self) -> PathBuf {
        self.runtime_directory.join("flows.json")
    }

    /// Returns the path of the file that preserves the counters of multicast streams between a
    /// clean stop and the next start.
    pub fn stream_counters_path(&self) -> PathBuf {
        self.runtime_directory.join("streams.json")
    }

    /// Returns the formatter for commands that select this node.
    pub fn get_command_formatter(&self) -> CommandFormatter {
        // Only the superuser's commands select the system's node in preference to the user's.
        let is_shadowed_by_system_node = || {
            crate::os::privileges::check_privileges().is_ok()
                && Self::for_system(None).state_directory.exists()
        };
        let node_selector = match &self.network_label {
            Some(network_label) => NodeSelectionOption::Network(network_label.to_string()),
            None if self.is_per_user && is_shadowed_by_system_node() => {
                NodeSelectionOption::CurrentUser
            }
            None if self.is_per_user || self.is_system => NodeSelectionOption::Default,
            None => NodeSelectionOption::Directory(self.state_directory.clone()),
        };
        CommandFormatter {
            shell_syntax: ShellSyntax::PLATFORM_DEFAULT,
            node_selector,
            needs_elevation: !self.is_per_user,
        }
    }

    /// Creates the directories. Any user may reach the control socket and read the config. Secrets
    /// are protected by the modes of their files.
    pub fn create_directories(&self) -> anyhow::Result<()> {
        for directory in [
            &self.config_directory,
            &self.state_directory,
            &self.runtime_directory,
        ] {
            files::create_directory(directory)
                .map_err(|error| describe_io_error(error, "create", directory))?;
        }
        Ok(())
    }

    pub fn lock_state(&self) -> anyhow::Result<StateLock> {
        self.create_directories()?;
        match self.try_lock_state()? {
            Some(state_lock) => Ok(state_lock),
            None => bail!(
                ErrorReport::new(format!(
                    "a daemon is already running in {}. Stop it, or give this one another `--dir`",
                    self.state_directory.display()
                ))
                .with_code(ErrorCode::Conflict)
                .with_action("stop it", RemedyAction::Down)
            ),
        }
    }

    /// Acquires the state lock, waiting up to 3 s for an exiting daemon to release it.
    pub fn wait_for_state_lock(&self) -> anyhow::Result<StateLock> {
        for _ in 0..300 {
            if let Some(state_lock) = self.try_lock_state()? {
                return Ok(state_lock);
            }
            std::thread::sleep(std::time::Duration::from_millis(10));
        }
        bail!(
            "a daemon holds the lock on {} but does not respond on its control socket. End that process, and try again",
            self.state_directory.display()
        )
    }

    fn try_lock_state(&self) -> anyhow::Result<Option<StateLock>> {
        let lock_path = self.state_directory.join("lock");
        // Opening read-only is the fallback, so that the lock also works on a read-only file
        // system.
        let open_result = files::open_or_create(&lock_path, files::PRIVATE_FILE_MODE)
            .or_else(|error| files::open(&lock_path).map_err(|_| error));
        let file = open_result.map_err(|error| describe_io_error(error, "open", &lock_path))?;
        match file.try_lock() {
            Ok(()) => Ok(Some(StateLock(file))),
            Err(TryLockError::WouldBlock) => Ok(None),
            Err(TryLockError::Error(error)) => Err(describe_io_error(error, "lock", &lock_path)),
        }
    }
}

pub fn describe_io_error(
    error: io::Error,
    operation_verb: &str,
    file_path: &Path,
) -> anyhow::Error {
    let error_report = ErrorReport::new(format!(
        "cannot {operation_verb} {}: {error}",
        file_path.display()
    ));
    match error.kind() {
        io::ErrorKind::PermissionDenied => error_report
            .with_code(ErrorCode::PermissionDenied)
            .with_remedy(Remedy::elevate_privileges()),
        io::ErrorKind::NotFound => error_report.with_code(ErrorCode::NotFound),
        _ => error_report.with_code(ErrorCode::StorageFailed),
    }
    .into()
}

/// Reads and decodes a user-written text file of at most `max_bytes`. It reads no more of the file
/// than is needed to enforce that limit.
pub fn read_text_file(file_path: &Path, max_bytes: usize) -> anyhow::Result<String> {
    let mut bytes = Vec::new();
    let read_result = files::open(file_path).and_then(|file| {
        io::Read::read_to_end(
            &mut io::Read::take(file, max_bytes as u64 * 2 + 3),
            &mut bytes,
        )
    });
    read_result.map_err(|error| describe_io_error(error, "read", file_path))?;
    crate::text::decode_unicode_text(&bytes, max_bytes)
        .with_context(|| file_path.display().to_string())
}
