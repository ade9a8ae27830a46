//! Monitors the host firewall. The ruleset is read only on request, or when the config allows the
//! node to add accept rules, because on some hosts the ruleset is large and changes often.

use tokio::sync::{Mutex, watch};
use tokio::task::spawn_blocking;

use crate::api::error_report::ErrorReport;
use crate::api::warning::DaemonSubsystem;
use crate::daemon::warnings::DaemonWarnings;
use crate::os;
use crate::os::required_flow::{BlockingRule, RequiredFlow, RequiredFlowKind};
use crate::time::{Duration, millis, seconds};
use crate::wire::NodeId;

/// The delay after a firewall change before reacting, because a firewall is loaded in many steps.
const FIREWALL_DEBOUNCE_DELAY: Duration = millis(200);
/// After each update of the firewall, the task sleeps for this multiple of the time that the update
/// took.
const SLEEP_TO_WORK_RATIO: u32 = 10;
/// The interval between attempts to open the firewall after a failure, as the firewall may still be
/// starting.
const FIREWALL_RETRY_INTERVAL: Duration = seconds(10);

#[derive(Clone, Default, PartialEq, Eq)]
pub struct FirewallRequirements {
    pub required_flows: Vec<RequiredFlow>,
    /// The node's id, if its config allows it to add firewall rules.
    pub managing_node_id: Option<NodeId>,
    /// Whether the node may add firewall rules only for its UDP and WebSocket listening ports.
    pub listen_ports_only: bool,
}

pub struct FirewallManager {
    requirements_sender: watch::Sender<FirewallRequirements>,
    firewall_cache: Mutex<FirewallCache>,
    packet_filter_state: os::PacketFilterState,
    warnings: DaemonWarnings,
}

#[derive(Default)]
struct FirewallCache {
    /// The requirements and the firewall's change count when the rules were last applied.
    /// `last_read_key` holds the same pair for the last computation of `blocking_rules`.
    last_applied_cache_key: Option<(FirewallRequirements, u64)>,
    last_read_key: Option<(FirewallRequirements, u64)>,
    blocking_rules: Option<Vec<BlockingRule>>,
    /// The node whose rules may be present in the firewall.
    rule_owner_node_id: Option<NodeId>,
}

impl FirewallManager {
    pub fn new(warnings: DaemonWarnings, packet_filter_state: os::PacketFilterState) -> Self {
        Self {
            requirements_sender: watch::Sender::default(),
            firewall_cache: Mutex::default(),
            packet_filter_state,
            warnings,
        }
    }

    pub fn set_requirements(&self, firewall_requirements: FirewallRequirements) {
        self.requirements_sender
            .send_if_modified(|current_firewall_requirements| {
                std::mem::replace(current_firewall_requirements, firewall_requirements)
                    != *current_firewall_requirements
            });
    }

    pub fn get_required_flows(&self) -> Vec<RequiredFlow> {
        self.requirements_sender.borrow().required_flows.clone()
    }

    fn get_cache_key(&self) -> (FirewallRequirements, u64) {
        (
            self.requirements_sender.borrow().clone(),
            *self.packet_filter_state.subscribe_to_changes().borrow(),
        )
    }

    /// Updates the node's own firewall rules to match the config, unless they are up to date.
    pub async fn reconcile_rules(&self) {
        let mut firewall_cache = self.firewall_cache.lock().await;
        let cache_key = self.get_cache_key();
        let FirewallRequirements {
            mut required_flows,
            managing_node_id,
            listen_ports_only: is_limited_to_listen_ports,
        } = cache_key.0.clone();
        required_flows.retain(|required_firewall_flow| {
            !is_limited_to_listen_ports
                || matches!(
                    required_firewall_flow.kind,
                    RequiredFlowKind::InboundUdp(_) | RequiredFlowKind::InboundWebSocket(_)
                )
        });
        let Some(node_id) = managing_node_id
            .or(firewall_cache.rule_owner_node_id)
            .filter(|_| firewall_cache.last_applied_cache_key.as_ref() != Some(&cache_key))
        else {
            return;
        };
        let flows_to_allow = if managing_node_id.is_some() {
            required_flows
        } else {
            Vec::new()
        };
        let result =
            spawn_blocking(move || os::firewall::allow_required_flows(node_id, &flows_to_allow))
                .await;
        let result = result.map_err(anyhow::Error::from).flatten();
        let firewall_error = result.err().filter(|_| managing_node_id.is_some());
        firewall_cache.last_applied_cache_key = firewall_error.is_none().then_some(cache_key);
        firewall_cache.rule_owner_node_id = managing_node_id;
        firewall_cache.last_read_key = None;
        self.warnings.set_error(
            DaemonSubsystem::Firewall,
            firewall_error
                .map(|error| ErrorReport::from_error(&error.context("cannot open the firewall"))),
        );
    }

    /// Returns the firewall rules that block a required flow, or `None` if the firewall cannot be
    /// read.
    pub async fn find_blocking_rules(&self) -> Option<Vec<BlockingRule>> {
        self.reconcile_rules().await;
        let mut firewall_cache = self.firewall_cache.lock().await;
        let cache_key = self.get_cache_key();
        let is_firewall_monitored = self
            .packet_filter_state
            .subscribe_to_changes()
            .has_changed()
            .is_ok();
        if !is_firewall_monitored || firewall_cache.last_read_key.as_ref() != Some(&cache_key) {
            let required_flows = cache_key.0.required_flows.clone();
            firewall_cache.blocking_rules =
                spawn_blocking(move || os::firewall::find_blocking_rules(&required_flows).ok())
                    .await
                    .ok()?;
            firewall_cache.last_read_key = Some(cache_key);
        }
        firewall_cache.blocking_rules.clone()
    }

    /// Keeps the node's firewall rules up to date until the daemon stops. It first removes any
    /// rules that an earlier run left and that the config no longer allows.
    pub async fn maintain_rules(&self, node_id: NodeId) {
        self.firewall_cache.lock().await.rule_owner_node_id = Some(node_id);
        let mut requirements_receiver = self.requirements_sender.subscribe();
        let mut firewall_change_receiver = self.packet_filter_state.subscribe_to_changes();
        loop {
            let started_at = tokio::time::Instant::now();
            self.reconcile_rules().await;
            tokio::time::sleep(started_at.elapsed() * SLEEP_TO_WORK_RATIO).await;
            let is_managing_rules = requirements_receiver.borrow().managing_node_id.is_some();
            tokio::select! {
                _ = requirements_receiver.changed() => {}
                () = tokio::time::sleep(FIREWALL_RETRY_INTERVAL), if self.warnings.get_warning(DaemonSubsystem::Firewall).is_some() => {}
                Ok(()) = firewall_change_receiver.changed(), if is_managing_rules => tokio::time::sleep(FIREWALL_DEBOUNCE_DELAY).await,
            }
        }
    }

    /// Stops managing the firewall, so that the node's rules are not restored after they are
    /// removed.
    pub async fn stop_managing(&self) {
        self.set_requirements(FirewallRequirements::default());
        self.firewall_cache.lock().await.rule_owner_node_id = None;
    }
}
