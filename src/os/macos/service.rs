//! Starts and stops the launchd job that `packaging/` provides.

use crate::os::{clock, run_tool};
use crate::roster::name::Name;
use crate::time::{Duration, millis, seconds};

/// launchd kills a job that has not stopped in 20 s.
const STOP_TIMEOUT: Duration = seconds(25);
const DEFAULT_PLIST_PATH: &str = "/Library/LaunchDaemons/hopvine.plist";
/// Tells the user where to find the log when the job fails to start.
pub const LOG_HINT: &str = "/var/log/hopvine*.log has its log";

/// Returns the path of the job's log file if launchd has connected standard error to it. launchd
/// never rotates that file.
pub fn find_log_path() -> Option<std::path::PathBuf> {
    let mut file_path = std::path::PathBuf::new();
    nix::fcntl::fcntl(
        std::io::stderr(),
        nix::fcntl::FcntlArg::F_GETPATH(&mut file_path),
    )
    .ok()?;
    let is_launchd_job_log = file_path.to_str()?.starts_with("/private/var/log/hopvine.");
    is_launchd_job_log.then_some(file_path)
}

pub fn is_installed(_label: Option<&Name>) -> bool {
    std::path::Path::new(DEFAULT_PLIST_PATH).exists()
}

/// Unloads the launchd job `launchd_service_target` and waits until it has gone. `bootout` may
/// return earlier, and until then the job cannot be loaded again.
fn unload_launchd_job(launchd_service_target: &str) -> anyhow::Result<()> {
    // Both commands fail if the job is not loaded.
    run_tool("launchctl", &["bootout", launchd_service_target], "").ok();
    let deadline = clock::now() + STOP_TIMEOUT;
    while run_tool("launchctl", &["print", launchd_service_target], "").is_ok() {
        anyhow::ensure!(
            clock::now() < deadline,
            "timed out waiting for the launchd job {launchd_service_target} to stop"
        );
        std::thread::sleep(millis(50));
    }
    Ok(())
}

/// Starts the job now and at every boot, or stops and disables it. The job of an additional
/// network, identified by `network_label`, is a copy of the default job.
pub fn set_running(network_label: Option<&Name>, should_run: bool) -> anyhow::Result<()> {
    let job_label = network_label.map_or("hopvine".to_owned(), |network_label| {
        format!("hopvine.{network_label}")
    });
    let launchd_service_target = format!("system/{job_label}");
    let plist_path = format!("/Library/LaunchDaemons/{job_label}.plist");
    unload_launchd_job(&launchd_service_target)?;
    run_tool(
        "launchctl",
        &[
            if should_run { "enable" } else { "disable" },
            &launchd_service_target,
        ],
        "",
    )?;
    match network_label {
        Some(network_label) if should_run => {
            let plist_text = std::fs::read_to_string(DEFAULT_PLIST_PATH)?
                .replace(
                    "<string>hopvine</string>",
                    &format!("<string>{job_label}</string>"),
                )
                .replace(
                    "<string>run</string>",
                    &format!("<string>--network={network_label}</string><string>run</string>"),
                )
                .replace("/var/log/hopvine.log", &format!("/var/log/{job_label}.log"));
            std::fs::write(&plist_path, plist_text)?;
        }
        Some(_) => {
            let _ = std::fs::remove_file(&plist_path);
        }
        None => {}
    }
    if should_run {
        run_tool("launchctl", &["bootstrap", "system", &plist_path], "")?;
    }
    Ok(())
}

/// Returns false, because no behaviour on macOS depends on whether launchd started this process.
pub fn is_supervised() -> bool {
    false
}

pub fn write_hosts_file(_label: Option<&Name>) -> anyhow::Result<()> {
    anyhow::bail!("this system has no privileged helper for writing the hosts file")
}

/// Does nothing, because launchd has no readiness notification and no watchdog.
pub fn report_ready() {}

pub fn watchdog_interval() -> Option<Duration> {
    None
}

pub fn report_alive() {}
