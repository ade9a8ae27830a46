//! Starting and stopping embedded nodes, several in one process.

use std::io::ErrorKind;
use std::time::Duration;

use hopvine::Event;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::{block_on, build_payload, create_node_builder, join_embedded_node, wait_for_event};
use crate::lab::*;

#[test]
fn nodes_in_one_process_connect_and_persist_state_on_drop() {
    let [host, other_host] = &create_hosts(["host", "other"]);
    add_veth_link(host, other_host);
    host.run_in_namespace(|| {
        let ana = block_on(create_node_builder(host, "ana").create_network("home")).unwrap();
        let invite = block_on(ana.create_invite(1, Duration::from_secs(600))).unwrap();
        let ben = block_on(create_node_builder(host, "ben").join_network(&invite)).unwrap();
        wait_for_event(&ben, |node_event| matches!(node_event, Event::LinkAdded(_)));
        let member = block_on(ben.get_local_member()).unwrap();
        assert_eq!((&*member.name, member.admin), ("ben", false));
        assert!(block_on(ben.create_invite(1, Duration::from_secs(600))).is_err());
        let error = block_on(create_node_builder(host, "ben").start()).unwrap_err();
        assert!(error.to_string().contains("already running"), "{error}");
        host.assert_command_fails("hopvine --dir ben restart", 1, "inside another program");

        // Data that was sent before `shutdown` completed is delivered even after the sending node
        // is dropped, whereas a stream that is still open is reset.
        let listener = block_on(ana.bind_tcp(80)).unwrap();
        let socket = block_on(ben.bind_udp(0)).unwrap();
        let mut event_stream = ben.subscribe_to_events();
        let payload = build_payload(300_000);
        let mut finished_client_stream = block_on(ben.connect_tcp("ana:80")).unwrap();
        let (mut finished_server, _) = block_on(listener.accept()).unwrap();
        let mut unclosed_client_stream = block_on(ben.connect_tcp("ana:80")).unwrap();
        let (mut open_server, _) = block_on(listener.accept()).unwrap();
        block_on(finished_client_stream.write_all(&payload)).unwrap();
        block_on(finished_client_stream.shutdown()).unwrap();
        drop(ben);
        let mut received_bytes = Vec::new();
        block_on(finished_server.read_to_end(&mut received_bytes)).unwrap();
        assert!(received_bytes == payload);
        for established_stream in [&mut unclosed_client_stream, &mut open_server] {
            assert_eq!(
                block_on(established_stream.read_u8()).unwrap_err().kind(),
                ErrorKind::ConnectionReset
            );
        }
        let error = block_on(socket.recv_from(&mut [0])).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::NotConnected);
        let error = block_on(socket.send_to(b"", (member.ipv4, 1))).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::NotConnected);
        block_on(async { while event_stream.next_event().await.is_some() {} });

        // The invite has already been used, so `join_network` can succeed only by loading the
        // node's stored state.
        block_on(ana.stop()).unwrap();
        let ben = block_on(create_node_builder(host, "ben").join_network(&invite)).unwrap();
        assert_eq!(block_on(ben.get_local_member()).unwrap(), member);
        let ana = block_on(create_node_builder(host, "ana").start()).unwrap();
        assert!(block_on(ana.list_members()).unwrap().contains(&member));

        // `down` stops one node, and leaves the process and its other node running.
        host.run_hopvine("--dir ben down");
        assert_eq!(
            block_on(ben.bind_tcp(80)).unwrap_err().kind(),
            ErrorKind::NotConnected
        );
        block_on(ana.bind_tcp(80)).unwrap();
    });
}

#[test]
fn builder_reports_invalid_input_and_waits_for_enrolment() {
    let [admin, host] = &create_hosts(["admin", "host"]);
    add_veth_link(admin, host);
    enrol_hosts(&[admin]);
    block_on(join_embedded_node(host, admin).stop()).unwrap();
    host.run_hopvine("--dir tunnel init work --no-up");
    host.run_in_namespace(|| {
        let node_builder = create_node_builder(host, "new");
        let error = block_on(node_builder.clone().start()).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::NotFound);
        for (result, expected_text) in [
            (
                block_on(node_builder.clone().create_network("a/b")),
                "invalid network name",
            ),
            (
                block_on(node_builder.clone().join_network("hv1x")),
                "invite",
            ),
            (
                block_on(
                    node_builder
                        .clone()
                        .setting("peerz", "a")
                        .create_network("x"),
                ),
                "peerz",
            ),
            (
                block_on(create_node_builder(host, "host").create_network("work")),
                "network home, not work",
            ),
            (
                block_on(create_node_builder(host, "tunnel").start()),
                "`tun = false`",
            ),
        ] {
            let error = result.unwrap_err().to_string();
            assert!(error.contains(expected_text), "{error}");
        }

        let node_builder = create_node_builder(host, "late");
        let node_start_thread = std::thread::spawn(|| block_on(node_builder.start_when_enrolled()));
        wait_until("the config has been written", || {
            host.command_succeeds("test -e late/config.toml && flock -n late/lock true")
        });
        let invite_text = admin.run_hopvine("invite");
        host.run_hopvine(&format!(
            "--dir late join {} --name late --no-up",
            invite_text.trim()
        ));
        let node = node_start_thread.join().unwrap().unwrap();
        wait_for_event(
            &node,
            |node_event| matches!(node_event, Event::LinkAdded(link) if link.peer == "admin"),
        );
    });
}
