//! The journal of the packet filter's flows, from which the next run of the daemon learns which
//! side initiated each flow.
//!
//! When a policy is enforced, each change is appended before its packet is sent. On a gateway, a
//! flow that a peer initiates is always appended in that way, because without the record a restarted
//! gateway would reject replies from its LAN. A worker thread appends the other changes shortly
//! afterwards, and also rewrites the file.
//!
//! The file has one JSON value per line: a `JournalHeader`, then `FlowRecord`s. The file is never
//! synced to disk, because no flow survives a reboot.

use std::fs::File;
use std::io::{self, BufWriter, Seek, SeekFrom, Write};
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::sync::{Arc, Mutex};
use std::thread::JoinHandle;

use serde::{Deserialize, Serialize};

use crate::daemon::warnings::lock_ignoring_poison;
use crate::ip::filter::{FlowKey, FlowKind, FlowRecord, FlowTracker};
use crate::os::{clock, files};
use crate::time::{Duration, Instant, millis, seconds};
use crate::wire::NodeId;

/// If the daemon stops cleanly and restarts within this duration, the downtime is not deducted from
/// the flows' lifetimes.
const MAX_CLEAN_STOP_DURATION: Duration = seconds(900);
/// The journal is compacted when its record count exceeds twice the number of flows by more than
/// this many records.
const COMPACTION_MARGIN_RECORDS: usize = 4096;
const JOURNAL_WRITE_RETRY_INTERVAL: Duration = seconds(5);
/// The journal's worker thread pauses for this interval after each write, which batches the flow
/// changes of a busy node.
const JOURNAL_WRITE_INTERVAL: Duration = millis(50);
/// The maximum number of flow records queued for writing. Exceeding it, as happens when the disk
/// stalls, counts as a failed write.
const MAX_QUEUED_FLOW_RECORDS: usize = 65_536;

#[derive(Serialize, Deserialize)]
struct JournalHeader {
    node: u64,
    /// The monotonic clock when the file was created. If a later reading is lower, the machine has
    /// rebooted.
    uptime: Duration,
    is_clean_stop: bool,
}

/// The flows file in the format that release 0.1.0 wrote at a clean stop.
#[derive(Deserialize)]
struct LegacyFlowSnapshot {
    node: u64,
    /// The time of the snapshot since the Unix epoch.
    #[serde(rename = "at")]
    saved_at: Duration,
    /// The flows and their remaining lifetimes, with one list for each kind in the order of
    /// `FlowKind::ALL`.
    flows: Vec<Vec<(FlowKey, Duration)>>,
}

struct FlowSnapshot {
    journal_header: JournalHeader,
    flow_records: Vec<FlowRecord>,
}

#[derive(Default)]
struct JournalWriteQueue {
    /// Changes that have yet to be appended to the current file.
    pending_records: Vec<FlowRecord>,
    /// A snapshot of all flows that the worker thread has yet to write to a new journal file.
    pending_snapshot: Option<FlowSnapshot>,
    /// The flow changes since the snapshot was taken. The value is `Some` until the snapshot's file
    /// replaces the current journal file.
    records_after_snapshot: Option<Vec<FlowRecord>>,
    has_overflowed: bool,
}

/// The journal state that is shared with the worker thread. `journal_file` is locked before
/// `write_queue`, and no I/O happens while `write_queue` is locked.
struct FlowJournalWriter {
    journal_path: PathBuf,
    /// The open journal file. `None` after a failed write, until a compaction succeeds.
    journal_file: Mutex<Option<File>>,
    write_queue: Mutex<JournalWriteQueue>,
    has_failed: AtomicBool,
}

pub struct FlowJournal {
    node_id: NodeId,
    journal_writer: Arc<FlowJournalWriter>,
    /// The worker thread, or `None` if it could not be spawned, in which case `append_changes`
    /// writes the journal synchronously.
    worker_thread: Option<JoinHandle<()>>,
    worker_wakeup_sender: SyncSender<()>,
    record_count: usize,
    write_retry_at: Instant,
}

impl FlowJournal {
    /// Restores the previous run's flows from `flow_journal_path` into `flow_tracker`, and starts a
    /// new journal at that path.
    pub fn restore_and_open(
        flow_journal_path: PathBuf,
        node_id: NodeId,
        flow_tracker: &mut FlowTracker,
    ) -> Self {
        let now = clock::now();
        let journal_bytes = files::read_if_owned(&flow_journal_path).unwrap_or_default();
        if !restore_flows(
            now,
            clock::get_wall_time(),
            node_id,
            &journal_bytes,
            flow_tracker,
        ) {
            for (local_address, remote_address) in crate::os::list_outbound_connections() {
                flow_tracker.adopt_connection(now, local_address, remote_address);
            }
        }
        flow_tracker.enable_journal();
        let journal_writer = Arc::new(FlowJournalWriter {
            journal_path: flow_journal_path,
            journal_file: Mutex::default(),
            write_queue: Mutex::default(),
            has_failed: AtomicBool::new(false),
        });
        journal_writer.compact_file(&FlowSnapshot::new(now, node_id, flow_tracker, false));
        let (worker_wakeup_sender, wakeup_receiver) = mpsc::sync_channel(1);
        let worker_journal_writer = journal_writer.clone();
        let worker_handle = std::thread::Builder::new()
            .name("flow-journal".to_owned())
            .spawn(move || worker_journal_writer.run_worker(&wakeup_receiver))
            .inspect_err(|error| {
                tracing::warn!("spawning the flow journal's thread failed: {error}")
            })
            .ok();
        Self {
            node_id,
            journal_writer,
            worker_thread: worker_handle,
            worker_wakeup_sender,
            record_count: flow_tracker.count_entries(),
            write_retry_at: now + JOURNAL_WRITE_RETRY_INTERVAL,
        }
    }

    /// Queues the flow changes since the last call. The changes are written before this method
    /// returns if `flow_tracker.is_policy_enforced` is set, or if a peer initiated one of the flows
    /// and `flow_tracker.is_gateway` is set.
    pub fn append_changes(&mut self, now: Instant, flow_tracker: &mut FlowTracker) {
        let mut must_write_synchronously = flow_tracker.is_policy_enforced;
        let is_gateway = flow_tracker.is_gateway;
        let mut write_queue = None;
        for flow_record in flow_tracker.drain_journal() {
            let write_queue = write_queue
                .get_or_insert_with(|| lock_ignoring_poison(&self.journal_writer.write_queue));
            must_write_synchronously |= is_gateway && flow_record.kind == FlowKind::Remote;
            write_queue.push_record(flow_record);
            self.record_count += 1;
        }
        let Some(mut write_queue) = write_queue else {
            return;
        };
        let is_compaction_due = if self.journal_writer.has_failed.load(Ordering::Relaxed) {
            self.write_retry_at
                .rearm_if_expired(now, JOURNAL_WRITE_RETRY_INTERVAL)
        } else {
            self.record_count > 2 * flow_tracker.count_entries() + COMPACTION_MARGIN_RECORDS
        };
        let starts_compaction = is_compaction_due && write_queue.records_after_snapshot.is_none();
        if starts_compaction {
            write_queue.pending_snapshot =
                Some(FlowSnapshot::new(now, self.node_id, flow_tracker, false));
            write_queue.records_after_snapshot = Some(Vec::new());
            self.record_count = flow_tracker.count_entries();
        }
        drop(write_queue);
        if must_write_synchronously {
            self.journal_writer.append_queued_records();
        }
        if self.worker_thread.is_none() {
            self.journal_writer.write_queued_records_and_snapshot();
        } else if starts_compaction || !must_write_synchronously {
            // A full channel means that the worker will run anyway.
            self.worker_wakeup_sender.try_send(()).ok();
        }
    }

    pub fn close_at_clean_stop(self, flow_tracker: &FlowTracker) {
        drop(self.worker_wakeup_sender);
        if let Some(worker_handle) = self.worker_thread {
            worker_handle.thread().unpark();
            worker_handle.join().ok();
        }
        *lock_ignoring_poison(&self.journal_writer.write_queue) = JournalWriteQueue::default();
        let flow_snapshot = FlowSnapshot::new(clock::now(), self.node_id, flow_tracker, true);
        self.journal_writer.compact_file(&flow_snapshot);
    }
}

impl FlowSnapshot {
    fn new(now: Instant, node_id: NodeId, flow_tracker: &FlowTracker, is_clean_stop: bool) -> Self {
        Self {
            journal_header: JournalHeader {
                node: node_id.0,
                uptime: now.duration_since(Instant::ZERO),
                is_clean_stop,
            },
            flow_records: flow_tracker.take_snapshot(now).collect(),
        }
    }
}

impl JournalWriteQueue {
    fn push_record(&mut self, flow_record: FlowRecord) {
        for flow_record_list in [&mut self.pending_records]
            .into_iter()
            .chain(&mut self.records_after_snapshot)
        {
            match flow_record_list.len() {
                MAX_QUEUED_FLOW_RECORDS.. => self.has_overflowed = true,
                _ => flow_record_list.push(flow_record),
            }
        }
    }

    /// Returns an error if the queue has overflowed and discarded a flow record since the last
    /// call.
    fn check_no_overflow(&mut self) -> io::Result<()> {
        let has_overflowed = std::mem::take(&mut self.has_overflowed);
        (!has_overflowed).ok_or_else(|| {
            io::Error::other(format!(
                "over {MAX_QUEUED_FLOW_RECORDS} records were queued"
            ))
        })
    }
}

impl FlowJournalWriter {
    fn run_worker(&self, wakeup_receiver: &Receiver<()>) {
        while wakeup_receiver.recv().is_ok() {
            self.write_queued_records_and_snapshot();
            std::thread::park_timeout(JOURNAL_WRITE_INTERVAL);
        }
    }

    fn write_queued_records_and_snapshot(&self) {
        self.append_queued_records();
        let flow_snapshot = lock_ignoring_poison(&self.write_queue)
            .pending_snapshot
            .take();
        if let Some(flow_snapshot) = flow_snapshot {
            self.compact_file(&flow_snapshot);
        }
    }

    fn append_queued_records(&self) {
        let mut journal_file = lock_ignoring_poison(&self.journal_file);
        let mut write_queue = lock_ignoring_poison(&self.write_queue);
        let flow_records = std::mem::take(&mut write_queue.pending_records);
        // During a compaction the overflow flag is left set, so that the compaction detects and
        // reports the overflow.
        let overflow_check_result = match write_queue.records_after_snapshot {
            Some(_) => Ok(()),
            None => write_queue.check_no_overflow(),
        };
        drop(write_queue);
        if let Some(open_file) = &mut *journal_file
            && let Err(error) =
                overflow_check_result.and_then(|()| append_flow_records(open_file, &flow_records))
        {
            self.handle_write_error(&mut journal_file, &error);
        }
    }

    /// Replaces the file atomically. Appending is blocked only while the changes since
    /// `flow_snapshot` are written.
    fn compact_file(&self, flow_snapshot: &FlowSnapshot) {
        let temporary_path = self.journal_path.with_extension("new");
        let write_snapshot = || {
            let mut snapshot_writer = BufWriter::new(files::recreate_file(
                &temporary_path,
                files::PRIVATE_FILE_MODE,
            )?);
            write_json_line(&mut snapshot_writer, &flow_snapshot.journal_header)?;
            for flow_record in &flow_snapshot.flow_records {
                write_json_line(&mut snapshot_writer, flow_record)?;
            }
            snapshot_writer.into_inner().map_err(io::Error::from)
        };
        let new_journal_file = write_snapshot();
        let mut journal_file = lock_ignoring_poison(&self.journal_file);
        let mut write_queue = lock_ignoring_poison(&self.write_queue);
        write_queue.pending_records.clear();
        let flow_records = write_queue
            .records_after_snapshot
            .take()
            .unwrap_or_default();
        let overflow_check_result = write_queue.check_no_overflow();
        drop(write_queue);
        *journal_file = None;
        let replace_file = || {
            overflow_check_result?;
            append_flow_records(&mut new_journal_file?, &flow_records)?;
            files::rename(&temporary_path, &self.journal_path)?;
            let mut journal_file =
                files::open_or_create(&self.journal_path, files::PRIVATE_FILE_MODE)?;
            journal_file.seek(SeekFrom::End(0))?;
            Ok(journal_file)
        };
        match replace_file() {
            Ok(new_file) => {
                *journal_file = Some(new_file);
                self.has_failed.store(false, Ordering::Relaxed);
            }
            Err(error) => {
                files::remove(&temporary_path).ok();
                self.handle_write_error(&mut journal_file, &error);
            }
        }
    }

    fn handle_write_error(&self, journal_file: &mut Option<File>, error: &io::Error) {
        *journal_file = None;
        // The file is removed, because the next run would trust an incomplete file and not adopt
        // the kernel's connections.
        files::remove(&self.journal_path).ok();
        if !self.has_failed.swap(true, Ordering::Relaxed) {
            tracing::warn!(
                "writing {} failed, so a restart under a policy may interrupt open flows: {error}",
                self.journal_path.display()
            );
        }
    }
}

/// Writes `flow_records` with one system call.
fn append_flow_records(file: &mut File, flow_records: &[FlowRecord]) -> io::Result<()> {
    let mut buffer = Vec::new();
    for flow_record in flow_records {
        write_json_line(&mut buffer, flow_record)?;
    }
    file.write_all(&buffer)
}

fn write_json_line(writer: &mut impl Write, serializable_entry: &impl Serialize) -> io::Result<()> {
    serde_json::to_writer(&mut *writer, serializable_entry)?;
    writer.write_all(b"\n")
}

/// Restores the flows in the journal `journal_bytes` into `flow_tracker`. Returns whether the
/// journal belongs to `node_id` and is still valid.
fn restore_flows(
    now: Instant,
    wall_time: Duration,
    node_id: NodeId,
    journal_bytes: &[u8],
    flow_tracker: &mut FlowTracker,
) -> bool {
    let mut flow_journal_lines = journal_bytes.split(|byte| *byte == b'\n');
    let first_line = flow_journal_lines.next().unwrap_or_default();
    if let Ok(journal_header) = serde_json::from_slice::<JournalHeader>(first_line) {
        let journal_created_at = Instant::ZERO + journal_header.uptime;
        if journal_header.node != node_id.0 || now < journal_created_at {
            return false;
        }
        let is_short_clean_stop = journal_header.is_clean_stop
            && now.duration_since(journal_created_at) < MAX_CLEAN_STOP_DURATION;
        // A crash may have truncated the last line.
        let flow_records = flow_journal_lines.filter_map(|line| serde_json::from_slice(line).ok());
        flow_tracker.restore_records(
            now,
            if is_short_clean_stop {
                journal_created_at
            } else {
                now
            },
            flow_records,
        );
        return true;
    }
    let Ok(legacy_snapshot) = serde_json::from_slice::<LegacyFlowSnapshot>(first_line) else {
        return false;
    };
    if legacy_snapshot.node != node_id.0
        || wall_time.abs_diff(legacy_snapshot.saved_at) >= MAX_CLEAN_STOP_DURATION
    {
        return false;
    }
    let flows_by_kind = FlowKind::ALL.into_iter().zip(legacy_snapshot.flows);
    let flow_records = flows_by_kind.flat_map(|(flow_kind, flow_lifetimes)| {
        flow_lifetimes
            .into_iter()
            .map(move |(flow_key, lifetime)| FlowRecord {
                kind: flow_kind,
                key: flow_key,
                tcp: None,
                expires_at_ms: lifetime.as_millis() as u64,
            })
    });
    flow_tracker.restore_records(now, Instant::ZERO, flow_records);
    true
}

#[cfg(test)]
mod tests {
    use super::*;

    const TEST_NODE_ID: NodeId = NodeId(1);

    fn build_flow_key(port: u16) -> FlowKey {
        FlowKey {
            local: ([10, 0, 0, 1].into(), port),
            remote: ([10, 0, 0, 2].into(), 53),
            protocol: crate::ip::packet::PROTOCOL_UDP,
            has_zero_echo_id: false,
        }
    }

    fn wait_until(is_done: impl Fn() -> bool) {
        let deadline = clock::now() + seconds(60);
        while !is_done() {
            assert!(clock::now() < deadline, "timed out after 60 s");
            std::thread::sleep(millis(1));
        }
    }

    fn list_journaled_ports(flow_journal_path: &std::path::Path) -> Vec<u16> {
        let (now, mut flow_tracker) = (clock::now(), FlowTracker::default());
        let journal_bytes = std::fs::read(flow_journal_path).unwrap();
        restore_flows(
            now,
            Duration::ZERO,
            TEST_NODE_ID,
            &journal_bytes,
            &mut flow_tracker,
        );
        let ports = (0..10_000)
            .filter(|port| flow_tracker.is_locally_initiated(now, build_flow_key(*port)));
        ports.collect()
    }

    #[test]
    fn append_without_policy_does_no_disk_io_on_calling_thread() {
        let directory = tempfile::tempdir().unwrap();
        let flow_journal_path = directory.path().join("flows.json");
        let mut flow_tracker = FlowTracker::default();
        let mut flow_journal = FlowJournal::restore_and_open(
            flow_journal_path.clone(),
            TEST_NODE_ID,
            &mut flow_tracker,
        );
        let initial_journal_contents = std::fs::read(&flow_journal_path).unwrap();
        // Every write needs this lock, so holding it simulates a stalled disk.
        let journal_writer = flow_journal.journal_writer.clone();
        let journal_lock_guard = lock_ignoring_poison(&journal_writer.journal_file);
        let now = clock::now();
        for port in 1..10_000 {
            flow_tracker.start_local_flow(now, build_flow_key(port));
            flow_tracker.remove_local_flow(build_flow_key(port - 1));
            flow_journal.append_changes(now, &mut flow_tracker);
        }
        flow_tracker.track_remote_flow(now, build_flow_key(10_000));
        flow_journal.append_changes(now, &mut flow_tracker);
        assert_eq!(
            std::fs::read(&flow_journal_path).unwrap(),
            initial_journal_contents
        );
        drop(journal_lock_guard);
        wait_until(|| list_journaled_ports(&flow_journal_path) == [9999]);
    }

    #[test]
    fn gateway_appends_peer_initiated_flow_synchronously() {
        let directory = tempfile::tempdir().unwrap();
        let flow_journal_path = directory.path().join("flows.json");
        let mut flow_tracker = FlowTracker::default();
        let mut flow_journal = FlowJournal::restore_and_open(
            flow_journal_path.clone(),
            TEST_NODE_ID,
            &mut flow_tracker,
        );
        flow_tracker.is_gateway = true;
        for port in 1..100 {
            flow_tracker.track_remote_flow(clock::now(), build_flow_key(port));
            flow_journal.append_changes(clock::now(), &mut flow_tracker);
            let line_count = std::fs::read_to_string(&flow_journal_path)
                .unwrap()
                .lines()
                .count();
            assert_eq!(line_count, 1 + usize::from(port));
        }
    }

    #[test]
    fn append_with_policy_writes_synchronously_during_compaction() {
        let directory = tempfile::tempdir().unwrap();
        let flow_journal_path = directory.path().join("flows.json");
        let mut flow_tracker = FlowTracker::default();
        let mut flow_journal = FlowJournal::restore_and_open(
            flow_journal_path.clone(),
            TEST_NODE_ID,
            &mut flow_tracker,
        );
        flow_tracker.is_policy_enforced = true;
        let now = clock::now();
        for port in 1..6000 {
            flow_tracker.start_local_flow(now, build_flow_key(port));
            flow_tracker.remove_local_flow(build_flow_key(port - 1));
            flow_journal.append_changes(now, &mut flow_tracker);
            if flow_journal.record_count < 8 + flow_tracker.count_entries() || port == 5999 {
                assert_eq!(list_journaled_ports(&flow_journal_path), [port]);
            }
        }
    }

    #[test]
    fn failed_write_removes_stale_journal() {
        let directory = tempfile::tempdir().unwrap();
        let flow_journal_path = directory.path().join("flows.json");
        let mut flow_tracker = FlowTracker::default();
        let flow_journal = FlowJournal::restore_and_open(
            flow_journal_path.clone(),
            TEST_NODE_ID,
            &mut flow_tracker,
        );
        assert!(flow_journal_path.exists());
        // A non-empty directory at the temporary file's path makes the write fail.
        std::fs::create_dir_all(flow_journal_path.with_extension("new").join("entry")).unwrap();
        flow_journal.close_at_clean_stop(&flow_tracker);
        assert!(!flow_journal_path.exists());
    }

    #[test]
    fn journal_stays_bounded_and_restores_after_truncated_write() {
        let directory = tempfile::tempdir().unwrap();
        let flow_journal_path = directory.path().join("flows.json");
        let mut flow_tracker = FlowTracker::default();
        let mut flow_journal = FlowJournal::restore_and_open(
            flow_journal_path.clone(),
            TEST_NODE_ID,
            &mut flow_tracker,
        );
        flow_tracker.is_policy_enforced = true;
        let now = clock::now();
        let mut peak_line_count = 0;
        for port in 1..10_000 {
            flow_tracker.start_local_flow(now, build_flow_key(port));
            flow_tracker.remove_local_flow(build_flow_key(port - 1));
            flow_journal.append_changes(now, &mut flow_tracker);
            peak_line_count = peak_line_count
                .max(2 * flow_tracker.count_entries() + COMPACTION_MARGIN_RECORDS + 1);
            wait_until(|| {
                lock_ignoring_poison(&flow_journal.journal_writer.write_queue)
                    .records_after_snapshot
                    .is_none()
            });
        }
        drop(lock_ignoring_poison(
            &flow_journal.journal_writer.journal_file,
        ));
        let flow_journal_text =
            std::fs::read_to_string(&flow_journal_path).unwrap() + "{\"kind\":\"lo";
        assert!(flow_journal_text.lines().count() <= peak_line_count + 1);

        let list_ports = |now, node_id| {
            let mut flow_tracker = FlowTracker::default();
            restore_flows(
                now,
                Duration::ZERO,
                node_id,
                flow_journal_text.as_bytes(),
                &mut flow_tracker,
            );
            let ports = (0..10_000)
                .filter(|port| flow_tracker.is_locally_initiated(now, build_flow_key(*port)));
            ports.collect::<Vec<_>>()
        };
        assert_eq!(list_ports(now + seconds(100), TEST_NODE_ID), [9999]);
        assert!(
            list_ports(now + seconds(200), TEST_NODE_ID).is_empty(),
            "expired"
        );
        assert!(list_ports(now, NodeId(2)).is_empty(), "another node's file");
        assert!(
            list_ports(Instant::ZERO, TEST_NODE_ID).is_empty(),
            "after a reboot"
        );
    }
}
