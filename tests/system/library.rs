//! Tests of the public library, against real daemons and other embedded nodes.

mod chat;
mod lifecycle;
mod sockets;

use hopvine::{Event, Node, NodeBuilder};

use crate::lab::*;

/// Runs `future` on a new runtime, and panics if it takes longer than `TEST_TIMEOUT`. The
/// `Send` bound checks that the library's futures can be spawned on a multi-threaded runtime.
#[track_caller]
fn block_on<T>(future: impl Future<Output = T> + Send) -> T {
    let mut runtime_builder = tokio::runtime::Builder::new_current_thread();
    let tokio_runtime = runtime_builder.enable_time().build().unwrap();
    let result = tokio_runtime.block_on(async { tokio::time::timeout(TEST_TIMEOUT, future).await });
    result.expect("the future completes within TEST_TIMEOUT")
}

/// Returns a builder for the node `node_name`, whose directory on `host` has the same name.
fn create_node_builder(host: &TestHost, node_name: &str) -> NodeBuilder {
    NodeBuilder::new(host.get_file_path(node_name)).member_name(node_name)
}

/// Starts a node in this process and in the network namespace of `host`, and waits for its first
/// link.
fn join_embedded_node(host: &TestHost, admin_host: &TestHost) -> Node {
    let invite_text = admin_host.run_hopvine("invite");
    let node_builder = create_node_builder(host, &host.name);
    let node = host.run_in_namespace(|| block_on(node_builder.join_network(&invite_text)).unwrap());
    wait_for_event(&node, |node_event| {
        matches!(node_event, Event::LinkAdded(_))
    });
    node
}

/// Subscribes to the events of `node`, and waits for one that satisfies `is_expected_event`.
#[track_caller]
fn wait_for_event(node: &Node, is_expected_event: impl Fn(&Event) -> bool + Sync) {
    let mut event_stream = node.subscribe_to_events();
    block_on(async { while !is_expected_event(&event_stream.next_event().await.unwrap()) {} });
}

/// Returns `payload_len` bytes whose period is not a divisor of any buffer size.
fn build_payload(payload_len: usize) -> Vec<u8> {
    (0..payload_len)
        .map(|byte_index| (byte_index % 251) as u8)
        .collect()
}
