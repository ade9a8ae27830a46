//! Tests of Windows Defender Firewall rules.

use std::collections::BTreeSet;

use super::{SERVICES_REGISTRY_KEY, WineHost};
use crate::lab::*;

#[test]
fn daemon_deletes_block_rule_of_cancelled_firewall_prompt() {
    let [router, windows_test_host] = &create_hosts(["router", "win"]);
    add_veth_link(router, windows_test_host);
    let wine_host = WineHost::start_on_host(windows_test_host);
    let add_firewall_rule = |rule_id: &str,
                             rule_action: &str,
                             program_path: &str,
                             rule_name: &str| {
        wine_host.run_command(&format!(
            r"reg add '{SERVICES_REGISTRY_KEY}\SharedAccess\Parameters\FirewallPolicy\FirewallRules' /f /v '{rule_id}' /d 'v2.10|Action={rule_action}|Active=TRUE|Dir=In|Protocol=17|Profile=Public|App={program_path}|Name={rule_name}|'"
        ));
    };
    let get_deleted_rule_selectors = || {
        let netsh_log = windows_test_host.run_shell("cat wine/drive_c/netsh.log");
        let netsh_rule_selectors = netsh_log
            .lines()
            .filter_map(|line| line.strip_prefix("advfirewall|firewall|delete|rule|name="));
        let foreign_firewall_rule_selectors = netsh_rule_selectors
            .filter(|netsh_rule_selector| !netsh_rule_selector.starts_with("Hopvine-"));
        BTreeSet::from_iter(foreign_firewall_rule_selectors.map(str::to_owned))
    };
    let format_netsh_rule_selector =
        |rule_name| format!(r"{rule_name}|dir=in|program=C:\Program Files\Hopvine\hopvine.exe");
    let program_path = r"C:\program files\hopvine\hopvine.exe";
    add_firewall_rule("UDP Query User{1}", "Block", program_path, "cancelled");
    add_firewall_rule("UDP Query User{2}", "Allow", program_path, "accepted");
    add_firewall_rule(
        "UDP Query User{3}",
        "Block",
        r"C:\other.exe",
        "other program",
    );
    add_firewall_rule("{4}", "Block", program_path, "added by an administrator");
    wine_host.run_hopvine("init home --name win");
    wait_until("the rule is deleted", || {
        !get_deleted_rule_selectors().is_empty()
    });
    assert_eq!(
        get_deleted_rule_selectors(),
        [format_netsh_rule_selector("cancelled")].into()
    );

    add_firewall_rule(
        "TCP Query User{5}",
        "Block",
        program_path,
        "cancelled later",
    );
    wait_until("a later rule is deleted too", || {
        get_deleted_rule_selectors().contains(&format_netsh_rule_selector("cancelled later"))
    });
}
