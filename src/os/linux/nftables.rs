//! Writes the node's own nftables tables, and detects when other software changes them.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use nix::sys::socket::SockProtocol;
use tokio::sync::{Notify, watch};

use crate::os::run_tool;

/// The prefix of the name of every Hopvine table.
pub(super) const TABLE_NAME_PREFIX: &str = "hopvine_";

/// The nftables tables that one node has written or removed, and counters of later changes to the
/// ruleset.
#[derive(Default)]
pub struct NftablesTables {
    /// The number of kernel notifications of changes to Hopvine's tables.
    notification_count: AtomicU64,
    /// Counts changes to any nftables table.
    ruleset_change_count: watch::Sender<u64>,
    /// The tables that have been written, by their full name.
    installed_tables: Mutex<BTreeMap<String, InstalledNftTable>>,
    /// The tables that `reconcile_table` has removed.
    removed_tables: Mutex<BTreeSet<String>>,
}

fn lock_ignoring_poison<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

struct InstalledNftTable {
    chains_text: String,
    /// The output of `nft list` for the table when it was written. `notification_count` is the
    /// number of kernel change notifications at the time when the table last matched that output.
    nft_list_output: String,
    notification_count: u64,
}

impl InstalledNftTable {
    fn is_intact(
        &mut self,
        prefixed_nft_table_name: &str,
        nftables_notification_count: u64,
    ) -> bool {
        if self.notification_count != nftables_notification_count
            && list_nftables_table(prefixed_nft_table_name)
                .is_ok_and(|current_list_output| current_list_output == self.nft_list_output)
        {
            self.notification_count = nftables_notification_count;
        }
        self.notification_count == nftables_notification_count
    }
}

impl NftablesTables {
    pub fn subscribe_to_changes(&self) -> watch::Receiver<u64> {
        self.ruleset_change_count.subscribe()
    }

    /// Returns whether the table is unchanged since it was last written.
    pub fn is_table_intact(&self, table_name_suffix: &str) -> bool {
        let prefixed_nft_table_name = format!("{TABLE_NAME_PREFIX}{table_name_suffix}");
        let nftables_notification_count = self.notification_count.load(Ordering::Relaxed);
        let mut installed_nft_tables = lock_ignoring_poison(&self.installed_tables);
        let installed_nft_table = installed_nft_tables.get_mut(&prefixed_nft_table_name);
        installed_nft_table.is_some_and(|installed_nft_table| {
            installed_nft_table.is_intact(&prefixed_nft_table_name, nftables_notification_count)
        })
    }

    /// Atomically replaces the nftables table's contents with `chains_text`, unless the table
    /// already has those contents. The check is needed because reloading a firewall often flushes
    /// the table.
    pub fn ensure_table(&self, table_name_suffix: &str, chains_text: &str) -> anyhow::Result<()> {
        let prefixed_nft_table_name = format!("{TABLE_NAME_PREFIX}{table_name_suffix}");
        let nftables_notification_count = self.notification_count.load(Ordering::Relaxed);
        let mut installed_nft_tables = lock_ignoring_poison(&self.installed_tables);
        if let Some(installed_table) = installed_nft_tables
            .get_mut(&prefixed_nft_table_name)
            .filter(|installed_nft_table| installed_nft_table.chains_text == chains_text)
            && installed_table.is_intact(&prefixed_nft_table_name, nftables_notification_count)
        {
            return Ok(());
        }
        write_nftables_table(&prefixed_nft_table_name, chains_text)?;
        let nft_list_output = list_nftables_table(&prefixed_nft_table_name)?;
        installed_nft_tables.insert(
            prefixed_nft_table_name,
            InstalledNftTable {
                chains_text: chains_text.to_owned(),
                nft_list_output,
                notification_count: nftables_notification_count,
            },
        );
        Ok(())
    }

    /// Like [`Self::ensure_table`], but removes the table if `chains_text` is empty.
    pub fn reconcile_table(
        &self,
        table_name_suffix: &str,
        chains_text: &str,
    ) -> anyhow::Result<()> {
        let mut removed_tables = lock_ignoring_poison(&self.removed_tables);
        if !chains_text.is_empty() {
            removed_tables.remove(table_name_suffix);
            return self.ensure_table(table_name_suffix, chains_text);
        }
        if !removed_tables.contains(table_name_suffix) {
            self.remove_table(table_name_suffix)?;
            removed_tables.insert(table_name_suffix.to_owned());
        }
        Ok(())
    }

    pub fn remove_table(&self, table_name_suffix: &str) -> anyhow::Result<()> {
        let prefixed_nft_table_name = format!("{TABLE_NAME_PREFIX}{table_name_suffix}");
        lock_ignoring_poison(&self.installed_tables).remove(&prefixed_nft_table_name);
        // Listing fails without `nft` or kernel support for nftables, in which case there is no
        // table to remove.
        if list_nftables_table(&prefixed_nft_table_name).is_ok() {
            run_tool(
                "nft",
                &["delete", "table", "inet", &prefixed_nft_table_name],
                "",
            )?;
        }
        Ok(())
    }

    /// Notifies `change_notifier` when one of Hopvine's tables is modified.
    pub async fn watch_tables(&self, change_notifier: Arc<Notify>) -> std::io::Result<()> {
        let mentions_hopvine_table = |notification_bytes: &[u8]| {
            notification_bytes
                .windows(TABLE_NAME_PREFIX.len())
                .any(|byte_window| byte_window == TABLE_NAME_PREFIX.as_bytes())
        };
        let group_mask = 1 << (libc::NFNLGRP_NFTABLES - 1);
        let socket = super::netlink::subscribe(SockProtocol::NetlinkNetFilter, group_mask)?;
        super::netlink::receive_notifications(socket, |notification_bytes| {
            self.ruleset_change_count
                .send_modify(|change_count| *change_count += 1);
            if notification_bytes.is_none_or(mentions_hopvine_table) {
                self.notification_count.fetch_add(1, Ordering::Relaxed);
                change_notifier.notify_one();
            }
        })
        .await
    }
}

pub fn nft_table_exists(table_name_suffix: &str) -> bool {
    list_nftables_table(&format!("{TABLE_NAME_PREFIX}{table_name_suffix}")).is_ok()
}

fn list_nftables_table(prefixed_nft_table_name: &str) -> anyhow::Result<String> {
    run_tool(
        "nft",
        &[
            "--stateless",
            "list",
            "table",
            "inet",
            prefixed_nft_table_name,
        ],
        "",
    )
}

/// Writes `chains_text` to the nftables table `prefixed_nft_table_name`. On a kernel without
/// `nft_fib`, such as WSL2's, the `accept` rules that need `nft_fib` are omitted, which only makes
/// the table stricter.
fn write_nftables_table(prefixed_nft_table_name: &str, chains_text: &str) -> anyhow::Result<()> {
    let run_nft_script = |chains_text: &str| {
        let nft_script = format!(
            "table inet {prefixed_nft_table_name}\ndelete table inet {prefixed_nft_table_name}\ntable inet {prefixed_nft_table_name} {{\n{chains_text}}}\n"
        );
        run_tool("nft", &["-f", "-"], &nft_script).map(drop)
    };
    let Err(error) = run_nft_script(chains_text) else {
        return Ok(());
    };
    let needs_fib = |nft_rule_line: &str| nft_rule_line.split(' ').any(|word| word == "fib");
    if !format!("{error:#}").lines().any(needs_fib) {
        return Err(add_nft_error_cause(error));
    }
    let rule_lines = chains_text.split_inclusive('\n');
    let chains_without_fib: String = rule_lines
        .filter(|nft_rule_line| !(needs_fib(nft_rule_line) && nft_rule_line.ends_with(" accept\n")))
        .collect();
    run_nft_script(&chains_without_fib).map_err(add_nft_error_cause)?;
    tracing::warn!(
        "the kernel lacks nft_fib (CONFIG_NFT_FIB_INET), so the table {prefixed_nft_table_name} omits the `fib` rules, and drops what only they would accept"
    );
    Ok(())
}

/// Adds the likely cause to an error from `nft`, whose message quotes the rule that the kernel
/// rejected.
fn add_nft_error_cause(error: anyhow::Error) -> anyhow::Error {
    const KERNEL_MODULES: [(&str, &str); 5] = [
        ("fib", "nft_fib_inet"),
        ("masquerade", "nft_masq"),
        ("nat", "nft_chain_nat"),
        ("ct", "nft_ct"),
        ("reject", "nft_reject_inet"),
    ];
    let error_message = format!("{error:#}");
    if error_message.starts_with("cannot run") {
        return error.context("that needs nftables (`sudo apt install nftables`)");
    }
    if !error_message.contains("No such file or directory")
        && !error_message.contains("not supported")
    {
        return error;
    }
    let keyword_and_kernel_module = KERNEL_MODULES
        .into_iter()
        .find(|(keyword, _)| {
            error_message
                .split_whitespace()
                .any(|word| word == *keyword)
        })
        .map_or("nf_tables", |(_, kernel_module)| kernel_module);
    error.context(format!(
        "the kernel lacks the module {keyword_and_kernel_module}"
    ))
}

/// Returns `interface_name` as a quoted string of the `nft` language, or `None` if the name cannot
/// be represented.
pub fn quote_interface_name(interface_name: &str) -> Option<String> {
    let is_quotable_byte = |byte: u8| byte.is_ascii_graphic() && !b"\"\\".contains(&byte);
    let is_valid_interface_name = (1..16).contains(&interface_name.len()) && interface_name != "*";
    (is_valid_interface_name && interface_name.bytes().all(is_quotable_byte))
        .then(|| format!("\"{interface_name}\""))
}
