//! The block rules that Windows Defender Firewall adds when its prompt for a program is cancelled.
//! A block rule overrides every allow rule.

use std::sync::LazyLock;

use tokio::sync::watch;
use windows_sys::Win32::System::Registry::{
    REG_NOTIFY_CHANGE_LAST_SET, REG_NOTIFY_CHANGE_NAME, RegNotifyChangeKeyValue,
};
use winreg::HKLM;
use winreg::types::FromRegValue;

use crate::os::run_tool;

pub const FIREWALL_POLICY_KEY: &str =
    r"SYSTEM\CurrentControlSet\Services\SharedAccess\Parameters\FirewallPolicy";
/// The id prefixes of the rules that the prompt creates. An administrator's own rules have other
/// ids, and are not touched.
const PROMPT_RULE_ID_PREFIXES: [&str; 2] = ["TCP Query User{", "UDP Query User{"];

/// Returns the display name of `rule_text` if it blocks inbound traffic to `program_path`. The
/// grammar is that of [MS-GPFAS]: a version and then `Key=Value` fields, each terminated by `|`.
fn parse_windows_block_rule<'a>(rule_text: &'a str, program_path: &str) -> Option<&'a str> {
    let get_field = |field_name: &str| {
        let mut rule_fields = rule_text
            .split('|')
            .filter_map(|field_text| field_text.split_once('='));
        Some(
            rule_fields
                .find(|(candidate_name, _)| *candidate_name == field_name)?
                .1,
        )
    };
    let is_block_rule = [
        ("Action", "Block"),
        ("Active", "TRUE"),
        ("Dir", "In"),
        ("App", program_path),
    ]
    .into_iter()
    .all(|(field_name, expected_value)| {
        get_field(field_name)
            .is_some_and(|field_value| field_value.to_lowercase() == expected_value.to_lowercase())
    });
    get_field("Name").filter(|_| is_block_rule)
}

/// Deletes the prompt's block rules for this program.
pub fn delete_prompt_block_rules() -> anyhow::Result<()> {
    let Ok(rules_registry_key) = HKLM.open_subkey(format!(r"{FIREWALL_POLICY_KEY}\FirewallRules"))
    else {
        return Ok(());
    };
    let program_path = std::env::current_exe()?.display().to_string();
    // `netsh` selects by display name, which the TCP rule and the UDP rule share.
    let rule_display_names: std::collections::BTreeSet<String> = rules_registry_key
        .enum_values()
        .flatten()
        .filter(|(rule_id, _)| {
            PROMPT_RULE_ID_PREFIXES
                .iter()
                .any(|prefix| rule_id.starts_with(prefix))
        })
        .filter_map(|(_, rule_registry_value)| {
            parse_windows_block_rule(
                &String::from_reg_value(&rule_registry_value).ok()?,
                &program_path,
            )
            .map(str::to_owned)
        })
        .collect();
    for display_name in rule_display_names {
        let netsh_rule_selectors = [
            format!("name={display_name}"),
            format!("program={program_path}"),
        ];
        let netsh_delete_arguments = ["advfirewall", "firewall", "delete", "rule"];
        let arguments = [
            &netsh_delete_arguments[..],
            &[&netsh_rule_selectors[0], "dir=in", &netsh_rule_selectors[1]],
        ]
        .concat();
        run_tool("netsh", &arguments, "")?;
    }
    Ok(())
}

/// Returns a counter of changes to the firewall's local rules and profiles. It is needed because a
/// prompt may be cancelled at any time.
pub fn subscribe_to_changes() -> watch::Receiver<u64> {
    static FIREWALL_POLICY_CHANGE_COUNT: LazyLock<watch::Receiver<u64>> = LazyLock::new(|| {
        let (change_count_sender, change_count_receiver) = watch::channel(0);
        let watch_firewall_policy = move || {
            let Ok(policy_registry_key) = HKLM.open_subkey(FIREWALL_POLICY_KEY) else {
                return;
            };
            let notify_filter_flags = REG_NOTIFY_CHANGE_NAME | REG_NOTIFY_CHANGE_LAST_SET;
            // SAFETY: the key is open, and the call blocks instead of signalling an event.
            while unsafe {
                RegNotifyChangeKeyValue(
                    policy_registry_key.raw_handle(),
                    1,
                    notify_filter_flags,
                    std::ptr::null_mut(),
                    0,
                )
            } == 0
            {
                change_count_sender.send_modify(|change_count| *change_count += 1);
            }
        };
        let thread_builder = std::thread::Builder::new().name("firewall".to_owned());
        if let Err(error) = thread_builder.spawn(watch_firewall_policy) {
            tracing::warn!("cannot watch the firewall's rules: {error}");
        }
        change_count_receiver
    });
    let mut change_count_receiver = FIREWALL_POLICY_CHANGE_COUNT.clone();
    change_count_receiver.mark_unchanged();
    change_count_receiver
}
