//! Installs and removes the Windows service, and runs the daemon as that service.

use std::ffi::OsString;
use std::io;
use std::os::windows::io::IntoRawHandle;
use std::path::{Path, PathBuf};
use std::sync::Mutex;

use anyhow::Context;
use windows_service::service::{
    Service, ServiceAccess, ServiceAction, ServiceActionType, ServiceControl, ServiceControlAccept,
    ServiceDependency, ServiceErrorControl, ServiceExitCode, ServiceFailureActions,
    ServiceFailureResetPeriod, ServiceInfo, ServiceStartType, ServiceState, ServiceStatus,
    ServiceType,
};
use windows_service::service_control_handler::{self, ServiceControlHandlerResult};
use windows_service::service_manager::{ServiceManager, ServiceManagerAccess};
use windows_service::{define_windows_service, service_dispatcher};
use windows_sys::Win32::Foundation::{
    CloseHandle, ERROR_INVALID_PARAMETER, GetLastError, WAIT_OBJECT_0,
};
use windows_sys::Win32::System::Console::{STD_ERROR_HANDLE, SetStdHandle};
use windows_sys::Win32::System::Threading::{
    OpenProcess, PROCESS_SYNCHRONIZE, WaitForSingleObject,
};

use super::{files, signals, tun};
use crate::api::error_report::ErrorReport;
use crate::api::remedy::CommandFormatter;
use crate::roster::name::Name;
use crate::time::{Duration, millis, seconds};

const SERVICE_NAME: &str = "hopvine";
const RESTART_DELAY: Duration = seconds(2);
const STOP_TIMEOUT: Duration = seconds(15);

/// Tells the user where to find the log when the service fails to start.
pub const LOG_HINT: &str = r"the service's log is daemon.log, under Program Files\Hopvine\state";

/// Returns `None`, because the service logs to the file in its state directory.
pub fn find_log_path() -> Option<std::path::PathBuf> {
    None
}

type DaemonMain = Box<dyn FnOnce() -> anyhow::Result<()> + Send>;
/// The daemon's entry point. It is a global because the service manager's callback takes no context
/// argument.
static DAEMON_MAIN_CALLBACK: Mutex<Option<DaemonMain>> = Mutex::new(None);

/// Returns true, because the service is installed on demand when it is started.
pub fn is_installed(_label: Option<&Name>) -> bool {
    true
}

/// Copies the program and Wintun to the install directory, and returns the program's new path. The
/// service runs as the system account, so its files must be where no user can replace them.
fn install_program_files() -> anyhow::Result<PathBuf> {
    let install_directory = super::get_install_directory();
    let installed_program_path = install_directory.join("hopvine.exe");
    files::create_directory(&install_directory)?;
    let wintun_source_and_destination = tun::get_wintun_library_path()
        .ok()
        .filter(|library_path| library_path.exists())
        .map(|library_path| {
            (
                library_path,
                install_directory.join(tun::WINTUN_LIBRARY_NAME),
            )
        });
    for (source_path, destination_path) in
        [(std::env::current_exe()?, installed_program_path.clone())]
            .into_iter()
            .chain(wintun_source_and_destination)
    {
        let bytes = files::read(&source_path)?;
        if files::read(&destination_path).is_ok_and(|existing_bytes| existing_bytes == bytes) {
            continue;
        }
        // Another network's service may be running the file, which can then be renamed but not
        // replaced.
        let previous_program_path = destination_path.with_added_extension("old");
        files::remove(&previous_program_path).ok();
        files::rename(&destination_path, &previous_program_path).ok();
        files::replace_atomically(&destination_path, &bytes, files::PUBLIC_FILE_MODE)
            .with_context(|| format!("cannot write {}", destination_path.display()))?;
        files::remove(&previous_program_path).ok();
    }
    Ok(installed_program_path)
}

fn has_process_exited(process_id: u32) -> bool {
    // SAFETY: the handle is used only if it is valid, and is closed once.
    unsafe {
        let process_handle = OpenProcess(PROCESS_SYNCHRONIZE, 0, process_id);
        if process_handle.is_null() {
            return GetLastError() == ERROR_INVALID_PARAMETER;
        }
        let has_exited = WaitForSingleObject(process_handle, 0) == WAIT_OBJECT_0;
        CloseHandle(process_handle);
        has_exited
    }
}

/// Wine 8's service manager reports a killed service as running indefinitely.
fn is_service_stopped(service_status: &ServiceStatus) -> bool {
    let process_id = service_status
        .process_id
        .filter(|process_id| *process_id != 0);
    service_status.current_state == ServiceState::Stopped
        || process_id.is_some_and(has_process_exited)
}

fn stop_service(service_handle: &Service) -> anyhow::Result<()> {
    let deadline = crate::os::clock::now() + STOP_TIMEOUT;
    while !is_service_stopped(&service_handle.query_status()?) {
        anyhow::ensure!(
            crate::os::clock::now() < deadline,
            "the service did not stop within {STOP_TIMEOUT:?}"
        );
        // This fails while the service is starting or stopping.
        service_handle.stop().ok();
        std::thread::sleep(millis(50));
    }
    Ok(())
}

/// If `should_run` is true, installs the service and starts it, now and at every boot. Otherwise
/// stops and removes it.
pub fn set_running(network_label: Option<&Name>, should_run: bool) -> anyhow::Result<()> {
    let service_name = network_label.map_or(SERVICE_NAME.to_owned(), |network_label| {
        format!("{SERVICE_NAME}-{network_label}")
    });
    let service_manager = ServiceManager::local_computer(
        None::<&str>,
        ServiceManagerAccess::CONNECT | ServiceManagerAccess::CREATE_SERVICE,
    )
    .context("cannot reach the service manager")?;
    let existing_service = service_manager
        .open_service(&service_name, ServiceAccess::ALL_ACCESS)
        .ok();
    existing_service.iter().try_for_each(stop_service)?;
    if !should_run {
        return existing_service
            .iter()
            .try_for_each(Service::delete)
            .context("cannot remove the service");
    }
    let network_argument = network_label.map(|network_label| format!("--network={network_label}"));
    let service_info = ServiceInfo {
        name: service_name.into(),
        display_name: network_label
            .map_or("Hopvine".to_owned(), |network_label| {
                format!("Hopvine ({network_label})")
            })
            .into(),
        service_type: ServiceType::OWN_PROCESS,
        start_type: ServiceStartType::AutoStart,
        error_control: ServiceErrorControl::Normal,
        executable_path: install_program_files()?,
        launch_arguments: network_argument
            .into_iter()
            .map(OsString::from)
            .chain(["service".into(), "run".into()])
            .collect(),
        dependencies: ["Nsi", "Tcpip"]
            .map(|required_service_name| ServiceDependency::Service(required_service_name.into()))
            .into(),
        account_name: None,
        account_password: None,
    };
    let service_handle = match existing_service {
        Some(service_handle) => service_handle
            .change_config(&service_info)
            .map(|()| service_handle),
        None => service_manager.create_service(&service_info, ServiceAccess::ALL_ACCESS),
    };
    let service_handle = service_handle.context("cannot install the service")?;
    let service_restart_action = ServiceAction {
        action_type: ServiceActionType::Restart,
        delay: RESTART_DELAY,
    };
    let failure_actions = ServiceFailureActions {
        reset_period: ServiceFailureResetPeriod::After(seconds(3600)),
        reboot_msg: None,
        command: None,
        actions: Some(vec![service_restart_action]),
    };
    service_handle
        .set_description("A serverless mesh VPN")
        .and_then(|()| service_handle.update_failure_actions(failure_actions))
        .context("cannot set the service up")?;
    service_handle
        .start::<&str>(&[])
        .context("cannot start the service")
}

define_windows_service!(entry_point, run_service_main);

/// Runs the daemon for the service manager, which must have started this process.
pub fn run_as_service(
    log_path: &Path,
    daemon_main: impl FnOnce() -> anyhow::Result<()> + Send + 'static,
) -> anyhow::Result<()> {
    if let Ok(file) = files::open_append(log_path) {
        // SAFETY: the handle is never closed.
        unsafe { SetStdHandle(STD_ERROR_HANDLE, file.into_raw_handle()) };
    }
    *DAEMON_MAIN_CALLBACK
        .lock()
        .expect("the mutex cannot be poisoned before the service starts") =
        Some(Box::new(daemon_main));
    service_dispatcher::start(SERVICE_NAME, entry_point)
        .context("this step is only for the service manager. Use `hopvine up` or `hopvine run`")
}

fn run_service_main(_arguments: Vec<OsString>) {
    let run_daemon = || {
        let status_handle =
            service_control_handler::register(SERVICE_NAME, |service_control_code| {
                match service_control_code {
                    ServiceControl::Stop | ServiceControl::Shutdown => {
                        signals::SERVICE_STOP_NOTIFIER.notify_one();
                        ServiceControlHandlerResult::NoError
                    }
                    ServiceControl::Interrogate => ServiceControlHandlerResult::NoError,
                    _ => ServiceControlHandlerResult::NotImplemented,
                }
            })?;
        let report_service_status = |current_service_state, controls_accepted| {
            status_handle.set_service_status(ServiceStatus {
                service_type: ServiceType::OWN_PROCESS,
                current_state: current_service_state,
                controls_accepted,
                exit_code: ServiceExitCode::NO_ERROR,
                checkpoint: 0,
                wait_hint: Duration::ZERO,
                process_id: None,
            })
        };
        report_service_status(
            ServiceState::Running,
            ServiceControlAccept::STOP | ServiceControlAccept::SHUTDOWN,
        )?;
        let daemon_main = DAEMON_MAIN_CALLBACK
            .lock()
            .ok()
            .and_then(|mut slot| slot.take());
        daemon_main.context("the service has run already")?()?;
        anyhow::Ok(report_service_status(
            ServiceState::Stopped,
            ServiceControlAccept::empty(),
        )?)
    };
    // Exiting without reporting `Stopped` makes the service manager restart the service.
    if let Err(error) = run_daemon() {
        io::Write::write_all(
            &mut io::stderr(),
            format!(
                "hopvine: {}\n",
                ErrorReport::from_error(&error).render(&CommandFormatter::default())
            )
            .as_bytes(),
        )
        .ok();
        std::process::exit(1);
    }
}

/// Returns false, because nothing on Windows depends on whether the service manager started this
/// process.
pub fn is_supervised() -> bool {
    false
}

pub fn write_hosts_file(_label: Option<&Name>) -> anyhow::Result<()> {
    anyhow::bail!("there is no other way to write the hosts file")
}

/// Does nothing: `up` queries the daemon itself for readiness, and there is no watchdog.
pub fn report_ready() {}

pub fn watchdog_interval() -> Option<Duration> {
    None
}

pub fn report_alive() {}
