//! Tests of the Wi-Fi commands on Windows, where the user joins a hotspot by hand.

use super::WineHost;
use crate::lab::*;

#[test]
fn wifi_commands_print_hotspot_name_and_passphrase() {
    let [ana, windows_test_host] = &create_hosts(["ana", "win"]);
    connect_in_chain(&[ana, windows_test_host]);
    let wine_host = WineHost::start_on_host(windows_test_host);
    ana.run_hopvine("init home --name ana");
    let host_status = ana.run_hopvine_json("wifi status");
    let invite_token = ana.run_hopvine("invite");
    let join_command = format!(
        "c:/zip/hopvine.exe join {} --name win --wifi",
        invite_token.trim()
    );
    let join_output = windows_test_host.run_shell(&format!(
        "({}) 2>&1",
        WineHost::format_captured_command(&join_command)
    ));
    for command_output in [
        join_output,
        wine_host.run_hopvine("wifi up"),
        wine_host.run_hopvine("wifi status"),
    ] {
        for field_name in ["ssid", "passphrase"] {
            let expected_text = host_status[field_name].as_str().unwrap();
            assert!(
                command_output.contains(expected_text),
                "expected {expected_text} in {command_output}"
            );
        }
    }
}
