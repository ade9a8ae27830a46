//! Tests of the Windows binary under Wine, which uses the sockets and routes of a Linux network
//! namespace.

mod adapter;
mod connectivity;
mod firewall;
mod kill_switch;
mod names;
mod no_root;
mod service;
mod wifi;

use std::net::Ipv4Addr;

use serde_json::Value;

use crate::driver::StubDriver;
use crate::get_binary_path;
use crate::lab::*;

const MULTICAST_GROUP: Ipv4Addr = Ipv4Addr::new(239, 1, 2, 3);
const INSTALL_DIRECTORY: &str = "wine/drive_c/Program Files/Hopvine";
const SERVICES_REGISTRY_KEY: &str = r"HKLM\SYSTEM\CurrentControlSet\Services";
const DNS_POLICY_REGISTRY_KEY: &str =
    r"'HKLM\SYSTEM\CurrentControlSet\Services\Dnscache\Parameters\DnsPolicyConfig'";

/// A test host that runs Wine, with the release zip's files unpacked in a user directory.
struct WineHost<'a> {
    host: &'a TestHost,
    stub_driver: StubDriver,
    _wineserver: BackgroundProcess,
}

impl<'a> WineHost<'a> {
    fn start_on_host(host: &'a TestHost) -> Self {
        host.run_shell(&format!(
            "cp -a '{}' wine && mkdir wine/drive_c/zip && cp '{}' wine/drive_c/zip && cp '{2}/wintun.dll' wine/drive_c/zip \
             && cp --remove-destination '{2}/netsh.exe' wine/drive_c/windows/system32 \
             && cp --remove-destination '{2}/powershell.exe' wine/drive_c/windows/system32/WindowsPowerShell/v1.0 \
             && cp --remove-destination '{2}/wintun.dll' wine/drive_c/windows/system32/fwpuclnt.dll",
            get_binary_path("HOPVINE_WINE_PREFIX"), get_binary_path("HOPVINE_WINDOWS"), get_binary_path("HOPVINE_WINE_STUBS"),
        ));
        let wine_host = Self {
            host,
            stub_driver: StubDriver::start_on_host(host),
            // The stub firewall filters (`stubs/wfp.rs`) identify the Windows program's sockets
            // by this group id.
            _wineserver: host.spawn_background("setpriv --regid 4242 --clear-groups env WINEPREFIX=$PWD/wine wineserver --foreground --persistent"),
        };
        // Wine's services start with the first program and would keep its output pipes open, so a
        // no-op command starts them.
        host.run_shell(&format!(
            "{} >/dev/null 2>&1",
            Self::format_wine_command("cmd /c exit")
        ));
        wine_host
    }

    fn format_wine_command(windows_command: &str) -> String {
        format!(
            "env -u HOPVINE_DIR WINEPREFIX=$PWD/wine WINEDEBUG=-all WINEDLLOVERRIDES='netsh.exe,powershell.exe,fwpuclnt=n' timeout 60 wine {windows_command}"
        )
    }

    /// Returns a shell command that runs `windows_command` under Wine and captures its output in
    /// files, because a daemon that Wine starts would keep a Unix pipe open.
    fn format_captured_command(windows_command: &str) -> String {
        format!(
            "{} >out 2>err; status=$?; cat out; cat err >&2; rm out err; exit $status",
            Self::format_wine_command(windows_command)
        )
    }

    #[track_caller]
    fn run_command(&self, windows_command: &str) -> String {
        self.host
            .run_shell(&Self::format_captured_command(windows_command))
    }

    #[track_caller]
    fn run_hopvine(&self, arguments: &str) -> String {
        self.run_command(&format!("c:/zip/hopvine.exe {arguments}"))
    }

    #[track_caller]
    fn assert_hopvine_fails(&self, arguments: &str, expected_error: &str) {
        self.host.assert_command_fails(
            &Self::format_captured_command(&format!("c:/zip/hopvine.exe {arguments}")),
            1,
            expected_error,
        );
    }

    fn get_status(&self) -> Value {
        serde_json::from_str(&self.run_hopvine("status --json")).unwrap()
    }

    fn join_network(&self, admin_host: &TestHost, join_options: &str) -> Ipv4Addr {
        self.run_hopvine(&format!(
            "join {} --name win {join_options}",
            admin_host.run_hopvine("invite").trim()
        ));
        self.run_hopvine("ip").trim().parse().unwrap()
    }

    fn query_dns_policy_rules(&self) -> String {
        self.run_command(&format!("reg query {DNS_POLICY_REGISTRY_KEY} /s"))
    }

    /// Returns the firewall rules that were added since Hopvine's rules were last deleted.
    fn list_firewall_rules(&self) -> Vec<String> {
        let netsh_log = self.host.run_shell("cat wine/drive_c/netsh.log");
        let lines_since_rule_deletion = netsh_log
            .lines()
            .rev()
            .take_while(|line| !line.starts_with("advfirewall|firewall|delete|rule|name=Hopvine-"));
        let extract_rule_conditions = |line: &str| {
            line.split_once("|dir=in|action=allow|profile=any|")
                .unwrap()
                .1
                .to_owned()
        };
        lines_since_rule_deletion
            .map(extract_rule_conditions)
            .collect()
    }
}

impl Drop for WineHost<'_> {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let diagnostic_output = self.host.capture_output(
                "find wine/drive_c -name daemon.log -exec tail -n 20 {} +; ip route",
            );
            eprintln!(
                "{}{:#?}",
                String::from_utf8_lossy(&diagnostic_output.stdout),
                self.stub_driver.take_calls()
            );
        }
        self.host
            .capture_output("WINEPREFIX=$PWD/wine wineserver --kill");
    }
}
