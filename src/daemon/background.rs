//! The daemon's second thread, which runs all slow work as tokio tasks.

use std::io;
use std::thread::JoinHandle;

use tokio::sync::oneshot;

use super::host::reconciler::{HostReconciler, ShutdownReason};
use super::host::{groups, nat64, peer_lookup, port_mapping};
use super::shared::SharedDaemonState;
use super::store::last_good_config;
use super::{control, metrics, resolver};
use crate::os;
use crate::os::signals::{DaemonSignal, SignalListener};

/// Determines whether a daemon may change and observe process-wide state, such as privileges and
/// signal handlers.
pub enum DaemonEmbeddingMode {
    /// The daemon owns the process. It drops privileges, handles signals and reports to the service
    /// manager.
    Standalone,
    /// The process belongs to a program that embeds the library, so the daemon does not drop
    /// privileges, handle signals or report to the service manager.
    Embedded {
        /// The channel on which the daemon sends its `DaemonGuard` once the node is running.
        ready_sender: oneshot::Sender<DaemonGuard>,
    },
}

impl DaemonEmbeddingMode {
    pub(super) fn is_start_cancelled(&self) -> bool {
        matches!(self, Self::Embedded { ready_sender } if ready_sender.is_closed())
    }
}

/// A guard that stops its daemon when the guard is dropped.
pub struct DaemonGuard {
    pub shared_state: SharedDaemonState,
}

impl Drop for DaemonGuard {
    fn drop(&mut self) {
        self.shared_state.node_handle.stop_event_loop();
    }
}

/// A handle to the daemon's background thread. The packet thread and the background thread each
/// stop the other on exit, even after a panic.
pub struct BackgroundThread {
    shared_state: SharedDaemonState,
    join_handle: Option<JoinHandle<anyhow::Result<()>>>,
}

impl BackgroundThread {
    pub fn spawn(
        shared_daemon_state: SharedDaemonState,
        process_embedding_role: DaemonEmbeddingMode,
    ) -> io::Result<Self> {
        let daemon_guard = DaemonGuard {
            shared_state: shared_daemon_state.clone(),
        };
        let thread_body = move || {
            let daemon_guard = daemon_guard;
            let tokio_runtime = os::build_runtime()?;
            let result = tokio_runtime.block_on(run_background_tasks(
                daemon_guard.shared_state.clone(),
                process_embedding_role,
            ));
            // A DNS lookup that hangs must not delay the daemon's exit.
            tokio_runtime.shutdown_background();
            result
        };
        let thread_builder = std::thread::Builder::new().name("slow-work".to_owned());
        let join_handle = Some(thread_builder.spawn(thread_body)?);
        Ok(Self {
            shared_state: shared_daemon_state,
            join_handle,
        })
    }

    pub fn stop_and_join(mut self) -> anyhow::Result<()> {
        let join_handle = self.join_handle.take();
        drop(self);
        join_handle.map_or(Ok(()), |join_handle| {
            let result = join_handle.join();
            result.unwrap_or_else(|panic_payload| std::panic::resume_unwind(panic_payload))
        })
    }
}

impl Drop for BackgroundThread {
    fn drop(&mut self) {
        self.shared_state.packet_thread_exit_notifier.notify_one();
    }
}

async fn run_background_tasks(
    shared_daemon_state: SharedDaemonState,
    process_embedding_role: DaemonEmbeddingMode,
) -> anyhow::Result<()> {
    let is_standalone_process = matches!(process_embedding_role, DaemonEmbeddingMode::Standalone);
    let signal_listener = is_standalone_process
        .then(SignalListener::listen)
        .transpose()?;
    let control_listener = control::server::bind_control_socket(&shared_daemon_state);
    let (router_sender, port_mapping_task) =
        port_mapping::spawn_port_mapping(shared_daemon_state.clone());
    let mut host_reconciler =
        HostReconciler::start_and_reconcile(shared_daemon_state.clone(), router_sender).await?;
    tokio::spawn(
        shared_daemon_state
            .state_saver
            .clone()
            .run_save_loop(shared_daemon_state.node_handle.clone()),
    );
    tokio::spawn(peer_lookup::run_peer_resolver(shared_daemon_state.clone()));
    tokio::spawn(log_expiry_warnings(shared_daemon_state.clone()));
    tokio::spawn(peer_lookup::run_hub_name_resolver(
        shared_daemon_state.clone(),
    ));
    tokio::spawn(resolver::forwarder::forward_client_queries(
        shared_daemon_state.clone(),
    ));
    tokio::spawn(groups::synchronize_multicast_groups(
        shared_daemon_state.clone(),
    ));
    tokio::spawn(nat64::run_nat64_prefix_discovery(
        shared_daemon_state.clone(),
    ));
    tokio::spawn(metrics::serve_metrics(shared_daemon_state.clone()));
    tokio::spawn(control::wifi::resume_wifi_session(
        shared_daemon_state.clone(),
    ));
    if is_standalone_process {
        tokio::spawn(run_watchdog_notifier(shared_daemon_state.clone()));
    }
    tokio::spawn(super::operations::doctor::remote::serve_findings(
        shared_daemon_state.clone(),
    ));
    tokio::spawn(control::events::publish_events(shared_daemon_state.clone()));
    tokio::spawn(control::server::serve_control_socket(
        shared_daemon_state.clone(),
        control_listener,
    ));
    let node_id = shared_daemon_state
        .node_handle
        .query_node(|node, _| node.id())
        .await?;
    let firewall_task_daemon_state = shared_daemon_state.clone();
    tokio::spawn(async move {
        firewall_task_daemon_state
            .firewall_manager
            .maintain_rules(node_id)
            .await
    });
    // The interface may have been created by an earlier daemon, and have multicast groups that
    // programs joined at that time.
    shared_daemon_state
        .node_handle
        .post_to_node(|node, now| node.handle_interface_reset(now));
    let applied_config = shared_daemon_state.config_sender.borrow().clone();
    last_good_config::save_last_good_config(&shared_daemon_state.directories, &applied_config);
    match process_embedding_role {
        DaemonEmbeddingMode::Standalone => os::service::report_ready(),
        DaemonEmbeddingMode::Embedded { ready_sender } => {
            // If the start has been cancelled, the guard is dropped, which stops the daemon.
            let _ = ready_sender.send(DaemonGuard {
                shared_state: shared_daemon_state.clone(),
            });
        }
    }

    let shutdown_reason = tokio::select! {
        result = host_reconciler.run_reconciliation_loop() => result.map(|()| ShutdownReason::Stop),
        shutdown_reason = handle_signals(&shared_daemon_state, signal_listener) => Ok(shutdown_reason),
        () = shared_daemon_state.down_notifier.notified() => Ok(ShutdownReason::Down),
        () = shared_daemon_state.restart_state.request_notifier.notified() => Ok(ShutdownReason::Restart),
        () = shared_daemon_state.packet_thread_exit_notifier.notified() => Ok(ShutdownReason::Stop),
    };
    host_reconciler
        .shut_down(*shutdown_reason.as_ref().unwrap_or(&ShutdownReason::Stop))
        .await;
    let is_restart = matches!(shutdown_reason, Ok(ShutdownReason::Restart));
    control::wifi::end_wifi_session(shared_daemon_state.clone(), is_restart).await;
    let result = shutdown_reason.map(drop);
    port_mapping_task.await.ok();
    result
}

/// Handles process signals until one of them stops the daemon. The future never completes if
/// `signal_listener` is `None`.
async fn handle_signals(
    shared_daemon_state: &SharedDaemonState,
    signal_listener: Option<SignalListener>,
) -> ShutdownReason {
    let Some(mut signal_listener) = signal_listener else {
        return std::future::pending().await;
    };
    loop {
        match signal_listener.wait_for_signal().await {
            DaemonSignal::Reload => {
                let _ = control::config::reload_config(shared_daemon_state).await;
            }
            DaemonSignal::Restart => return ShutdownReason::Restart,
            DaemonSignal::Interrupt => return ShutdownReason::Down,
            DaemonSignal::Stop => return ShutdownReason::Stop,
        }
    }
}

/// Notifies the service watchdog periodically, but only while the packet thread responds.
async fn run_watchdog_notifier(shared_daemon_state: SharedDaemonState) {
    let Some(watchdog_interval) = os::service::watchdog_interval() else {
        return;
    };
    while shared_daemon_state
        .node_handle
        .query_node(|_, _| ())
        .await
        .is_ok()
    {
        os::service::report_alive();
        tokio::time::sleep(watchdog_interval).await;
    }
}

/// Logs each approaching expiry once, for a machine on which nobody runs `status`.
async fn log_expiry_warnings(shared_state: SharedDaemonState) {
    const EXPIRY_CHECK_INTERVAL: std::time::Duration = std::time::Duration::from_hours(1);
    let mut logged_warnings = Vec::new();
    while let Ok(expiry_warnings) = (shared_state.node_handle)
        .query_node(|node, now| node.list_expiry_warnings(now))
        .await
    {
        for expiry_warning in &expiry_warnings {
            if !logged_warnings.contains(expiry_warning) {
                tracing::warn!("{expiry_warning}");
            }
        }
        logged_warnings = expiry_warnings;
        tokio::time::sleep(EXPIRY_CHECK_INTERVAL).await;
    }
}
