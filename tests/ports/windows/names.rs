//! Tests of the name resolution settings in the Windows registry.

use super::{SERVICES_REGISTRY_KEY, WineHost};
use crate::lab::*;

#[test]
fn dns_setup_deletes_empty_group_policy_key_and_disables_llmnr_and_netbios() {
    let windows_test_host = &TestHost::new("win");
    let wine_host = WineHost::start_on_host(windows_test_host);
    let policy_registry_key =
        r"HKLM\SOFTWARE\Policies\Microsoft\Windows NT\DNSClient\DnsPolicyConfig";
    let has_policy_registry_key = || {
        windows_test_host.command_succeeds(&WineHost::format_captured_command(&format!(
            "reg query '{policy_registry_key}'"
        )))
    };
    // `reg add` gives a new key a default value, but none to its parents.
    let add_group_policy_rule =
        || wine_host.run_command(&format!(r"reg add '{policy_registry_key}\rule' /f"));
    add_group_policy_rule();
    wine_host.run_command(&format!(r"reg delete '{policy_registry_key}\rule' /f"));
    assert!(has_policy_registry_key());
    wine_host.run_hopvine("init home --name win");
    assert!(
        !has_policy_registry_key() && wine_host.query_dns_policy_rules().contains("home.internal")
    );
    for (service, setting) in [
        ("Tcpip", "EnableMulticast    REG_DWORD    0x0"),
        ("Tcpip6", "EnableMulticast    REG_DWORD    0x0"),
        ("NetBT", "NetbiosOptions    REG_DWORD    0x2"),
    ] {
        let registry_values = wine_host.run_command(&format!(
            r"reg query '{SERVICES_REGISTRY_KEY}\{service}\Parameters\Interfaces' /s"
        ));
        assert!(registry_values.contains(setting), "{registry_values}");
    }

    add_group_policy_rule();
    wine_host.stub_driver.notify_network_change();
    wait_until("a policy with rules is reported", || {
        wine_host
            .run_hopvine("status --json")
            .contains("group policy")
    });
    assert!(has_policy_registry_key());
}
