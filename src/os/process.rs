//! Process utilities: this process's executable path and descriptor limit, and signals to a running
//! daemon.

use std::io;
use std::path::{Path, PathBuf};

pub use system::*;

/// Returns the path from which this process was started. An upgrade may since have replaced the
/// file at that path.
pub fn get_program_path() -> io::Result<PathBuf> {
    let executable_path = std::env::current_exe()?;
    // Linux appends " (deleted)" to the path once the file has been replaced.
    let original_path = executable_path
        .to_str()
        .and_then(|file_path_text| file_path_text.strip_suffix(" (deleted)"));
    Ok(original_path.map_or_else(|| executable_path.clone(), PathBuf::from))
}

#[cfg(unix)]
mod system {
    use std::os::unix::process::CommandExt;

    use nix::sys::resource::{Resource, getrlimit};
    use nix::sys::signal::{Signal, kill};
    use nix::sys::socket::{getsockopt, sockopt};
    use nix::unistd::{AccessFlags, Pid, access};

    use super::{Path, io};
    use crate::os::control::ControlClient;

    /// The minimum limit on open files. An idle daemon holds about 30 descriptors, and each tool
    /// that it runs needs 6 more.
    const MIN_DESCRIPTORS: libc::rlim_t = 64;

    /// Raises the soft limit on open files, and fails if the hard limit is too low for a daemon.
    pub fn check_descriptor_limit() -> anyhow::Result<()> {
        crate::os::raise_open_file_limit();
        let (open_file_limit, _) = getrlimit(Resource::RLIMIT_NOFILE)?;
        anyhow::ensure!(
            open_file_limit >= MIN_DESCRIPTORS,
            "the limit on open files (RLIMIT_NOFILE) is {open_file_limit}, and the daemon needs at least {MIN_DESCRIPTORS}. Raise it with `ulimit -n 1024`, or with `LimitNOFILE=` in a systemd unit"
        );
        Ok(())
    }

    pub fn can_exec(program_path: &Path) -> bool {
        access(program_path, AccessFlags::X_OK).is_ok()
    }

    /// Replaces this process with `program_path`, with the same arguments. Returns only on failure.
    pub fn exec(program_path: &Path) -> io::Error {
        std::process::Command::new(program_path)
            .args(std::env::args_os().skip(1))
            .env_remove(crate::os::environment::INVITE_VARIABLE)
            .exec()
    }

    /// The daemon process that listens on a control socket.
    pub struct DaemonProcess(pub(in crate::os) Pid);

    impl DaemonProcess {
        pub fn from_client(control_client: &ControlClient) -> io::Result<Self> {
            #[cfg(target_os = "linux")]
            let pid = getsockopt(control_client, sockopt::PeerCredentials)?.pid();
            #[cfg(not(target_os = "linux"))]
            let pid = getsockopt(control_client, sockopt::LocalPeerPid)?;
            // `kill` would interpret a pid of 0 as the caller's whole process group.
            if pid <= 0 {
                return Err(io::Error::other("the daemon is in another PID namespace"));
            }
            Ok(Self(Pid::from_raw(pid)))
        }

        /// Signals the daemon to exit and to leave the host's network settings in place for the
        /// daemon process that replaces it.
        pub fn signal_restart(&self) -> io::Result<()> {
            Ok(kill(self.0, Signal::SIGUSR2)?)
        }

        /// Suspends the daemon, runs `run_while_process_suspended`, and then kills the daemon.
        #[cfg(target_os = "linux")]
        pub fn suspend_run_and_kill<T>(
            &self,
            run_while_process_suspended: impl FnOnce() -> T,
        ) -> io::Result<T> {
            kill(self.0, Signal::SIGSTOP)?;
            let result = run_while_process_suspended();
            kill(self.0, Signal::SIGKILL)?;
            Ok(result)
        }
    }
}

#[cfg(windows)]
mod system {
    use super::{Path, io};
    use crate::os::control::ControlClient;

    pub fn check_descriptor_limit() -> anyhow::Result<()> {
        Ok(())
    }

    pub fn can_exec(_program: &Path) -> bool {
        false
    }

    pub fn exec(_program: &Path) -> io::Error {
        io::ErrorKind::Unsupported.into()
    }

    /// A stub for the daemon process, as Windows has no signal for a restart.
    pub struct DaemonProcess(());

    impl DaemonProcess {
        pub fn from_client(_client: &ControlClient) -> io::Result<Self> {
            Ok(Self(()))
        }

        pub fn signal_restart(&self) -> io::Result<()> {
            Err(io::ErrorKind::Unsupported.into())
        }
    }
}
