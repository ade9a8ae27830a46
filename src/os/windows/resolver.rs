//! Manages a rule in the Name Resolution Policy Table (NRPT), which directs queries for some names
//! to the daemon. Its registry values are those of [MS-GPNRPT], 2.2.2.

use anyhow::{Context, ensure};
use winreg::HKLM;
use winreg::enums::{KEY_ALL_ACCESS, REG_OPTION_VOLATILE};

pub use crate::os::unfiltered::{REDIRECTS_LINK_LOCAL, redirect_link_local_dns};
use crate::os::{SystemDnsConfig, run_tool};
use crate::wire::NodeId;

const LOCAL_NRPT_KEY: &str =
    r"SYSTEM\CurrentControlSet\Services\Dnscache\Parameters\DnsPolicyConfig";
const GROUP_POLICY_NRPT_KEY: &str =
    r"SOFTWARE\Policies\Microsoft\Windows NT\DNSClient\DnsPolicyConfig";
const NRPT_USE_GENERIC_SERVERS: u32 = 8;

/// Returns the name of the node's NRPT rule, formatted as a GUID like the names of Windows' own
/// rules.
fn format_nrpt_rule_name(node_id: NodeId) -> String {
    format_guid(crate::crypto::hash_truncated(
        "name rule",
        &[&node_id.0.to_be_bytes()],
    ))
}

/// Disables LLMNR and NetBIOS on the adapter with `adapter_guid`. Windows would otherwise send
/// every name that DNS cannot resolve to the members, and accept a response from any of them.
pub(super) fn disable_multicast_lookups(adapter_guid: [u8; 16]) -> std::io::Result<()> {
    const NETBIOS_DISABLED: u32 = 2;
    let guid_text = format_guid(adapter_guid);
    for (service_name, key_prefix, value_name, value_data) in [
        ("Tcpip", "", "EnableMulticast", 0),
        ("Tcpip6", "", "EnableMulticast", 0),
        ("NetBT", "Tcpip_", "NetbiosOptions", NETBIOS_DISABLED),
    ] {
        let (interface_registry_key, _) = HKLM.create_subkey(format!(
            r"SYSTEM\CurrentControlSet\Services\{service_name}\Parameters\Interfaces\{key_prefix}{guid_text}"
        ))?;
        interface_registry_key.set_value(value_name, &value_data)?;
    }
    Ok(())
}

fn format_guid(guid_bytes: [u8; 16]) -> String {
    let hex_digits = data_encoding::HEXUPPER.encode(&guid_bytes);
    format!(
        "{{{}-{}-{}-{}-{}}}",
        &hex_digits[..8],
        &hex_digits[8..12],
        &hex_digits[12..16],
        &hex_digits[16..20],
        &hex_digits[20..]
    )
}

fn format_rule_key_path(node_id: NodeId) -> String {
    format!(r"{LOCAL_NRPT_KEY}\{}", format_nrpt_rule_name(node_id))
}

fn flush_dns_cache() {
    run_tool("ipconfig", &["/flushdns"], "").ok();
}

/// Deletes the group policy's NRPT key if it is empty. Windows ignores local rules while that key
/// exists, even with no rule in it, and other VPNs and withdrawn policies leave it behind.
fn delete_empty_policy_key() -> anyhow::Result<()> {
    let Ok(policy_registry_key) = HKLM.open_subkey(GROUP_POLICY_NRPT_KEY) else {
        return Ok(());
    };
    ensure!(
        policy_registry_key.enum_keys().next().is_none()
            && policy_registry_key.enum_values().next().is_none(),
        "a group policy sets the name rules, so Windows ignores local ones"
    );
    HKLM.delete_subkey(GROUP_POLICY_NRPT_KEY)
        .with_context(|| format!(r"cannot delete the empty key HKLM\{GROUP_POLICY_NRPT_KEY}"))?;
    // The DNS client service rereads the policy only when it is notified.
    run_tool("sc", &["control", "Dnscache", "paramchange"], "").ok();
    Ok(())
}

pub fn register_dns_server(dns_config: &SystemDnsConfig) -> anyhow::Result<()> {
    delete_empty_policy_key()?;
    let domain_suffixes: Vec<String> = dns_config
        .zones
        .iter()
        .map(|dns_zone_name| format!(".{dns_zone_name}"))
        .chain(dns_config.handles_all_queries.then(|| ".".to_owned()))
        .collect();
    let write_nrpt_rule = || {
        let (rules_registry_key, _) = HKLM.create_subkey(LOCAL_NRPT_KEY)?;
        // The key is volatile, so that a power failure cannot leave a rule that points to a server
        // that is not running.
        let (rule_registry_key, _) = rules_registry_key.create_subkey_with_options_flags(
            format_nrpt_rule_name(dns_config.node),
            REG_OPTION_VOLATILE,
            KEY_ALL_ACCESS,
        )?;
        rule_registry_key.set_value("Version", &1u32)?;
        rule_registry_key.set_value("Comment", &"Hopvine")?;
        rule_registry_key.set_value("Name", &domain_suffixes)?;
        rule_registry_key.set_value("GenericDNSServers", &dns_config.server.to_string())?;
        rule_registry_key.set_value("ConfigOptions", &NRPT_USE_GENERIC_SERVERS)
    };
    write_nrpt_rule().context("cannot write the name rule")?;
    flush_dns_cache();
    Ok(())
}

pub fn is_dns_server_registered(dns_config: &SystemDnsConfig) -> bool {
    HKLM.open_subkey(format_rule_key_path(dns_config.node))
        .is_ok()
        && HKLM.open_subkey(GROUP_POLICY_NRPT_KEY).is_err()
}

pub fn unregister_dns_server(node_id: NodeId, _interface: Option<&str>, _domain: &str) {
    if HKLM.delete_subkey(format_rule_key_path(node_id)).is_ok() {
        flush_dns_cache();
    }
}

/// Returns true: an NRPT rule sets no search domain, so single-label names need the hosts file.
pub fn may_shadow_single_label_names(_domain: &str) -> bool {
    true
}

pub fn is_system_resolver_in_use() -> bool {
    true
}
