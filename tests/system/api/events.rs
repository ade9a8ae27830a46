//! Tests of event subscriptions.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::os::fd::AsRawFd;

use nix::sys::socket::{MsgFlags, recv};
use serde_json::{Value, json};

use super::connection::{ApiConnection, build_api_request, call_api_method, send_api_request};
use crate::lab::*;

const MAX_SUBSCRIBERS: usize = 16;
const MAX_QUEUED_SNAPSHOTS: usize = 32;

/// A subscription, with the state that its events have described so far.
struct EventSubscriber {
    connection: ApiConnection,
    /// The JSON objects that the events have described, keyed by item kind (such as `link`) and by
    /// item key.
    items_by_kind_and_key: BTreeMap<(String, String), Value>,
    missed_update_count: u64,
}

impl EventSubscriber {
    /// Subscribes, and reads up to the end of the initial state.
    fn subscribe(host: &TestHost) -> Self {
        let mut api_connection =
            ApiConnection::open(host, br#"{"version":1,"method":"subscribe"}"#);
        assert_eq!(
            api_connection.read_message(),
            Some(json!({ "version": 1, "result": null }))
        );
        let hello_event_json =
            json!({ "api_version": 1, "daemon_version": env!("CARGO_PKG_VERSION") });
        assert_eq!(
            api_connection.read_message(),
            Some(json!({ "event": "hello", "data": hello_event_json }))
        );
        let mut event_subscriber = Self {
            connection: api_connection,
            items_by_kind_and_key: BTreeMap::new(),
            missed_update_count: 0,
        };
        while event_subscriber.apply_next_event() != "synchronized" {}
        event_subscriber
    }

    /// Reads an event, asserts that it is consistent with the earlier ones, and returns its name.
    fn apply_next_event(&mut self) -> String {
        let event_json = self.connection.read_message().unwrap();
        let (event_name, event_data) = (event_json["event"].as_str().unwrap(), &event_json["data"]);
        let item_change = match event_name {
            "group_joined" => Some(("group_membership", "added")),
            "group_left" => Some(("group_membership", "removed")),
            _ => event_name.split_once('_'),
        };
        if let Some((item_kind, change_type)) = item_change {
            let item_key_json = match item_kind {
                "member" => &event_data["ipv6"],
                "link" => &event_data["peer"],
                "route" => &event_data["destination"],
                "group" => &event_data["group"],
                _ => event_data,
            };
            let item_key = (item_kind.to_owned(), item_key_json.to_string());
            let stored_event_item = self.items_by_kind_and_key.remove(&item_key);
            match change_type {
                "added" => assert_eq!(stored_event_item, None),
                "changed" => assert_ne!(&stored_event_item.unwrap(), event_data),
                _ => assert_eq!(stored_event_item.as_ref(), Some(event_data)),
            }
            if change_type != "removed" {
                self.items_by_kind_and_key
                    .insert(item_key, event_data.clone());
            }
        } else if event_name == "lagged" {
            self.missed_update_count += event_data["missed_updates"].as_u64().unwrap();
        }
        event_name.to_owned()
    }

    fn list_items(&self, event_item_kind: &str) -> Vec<&Value> {
        let keyed_items = self.items_by_kind_and_key.iter();
        keyed_items
            .filter(|(item_key, _)| item_key.0 == event_item_kind)
            .map(|(_, item_json)| item_json)
            .collect()
    }

    /// Returns whether an item of kind `event_item_kind` has all the fields of the JSON object
    /// `expected_fields`.
    fn has_matching_state_item(&self, event_item_kind: &str, expected_fields: &Value) -> bool {
        let expected_field_map = expected_fields.as_object().unwrap();
        let has_expected_fields = |item_json: &Value| {
            expected_field_map
                .iter()
                .all(|(field_name, field_value)| item_json[field_name] == *field_value)
        };
        self.list_items(event_item_kind)
            .into_iter()
            .any(has_expected_fields)
    }

    fn read_until(&mut self, is_condition_met: impl Fn(&Self) -> bool) {
        while !is_condition_met(self) {
            self.apply_next_event();
        }
    }

    fn wait_for_matching_item(&mut self, event_item_kind: &str, expected_fields: Value) {
        self.read_until(|event_subscriber| {
            event_subscriber.has_matching_state_item(event_item_kind, &expected_fields)
        });
    }

    fn wait_for_item_removal(&mut self, event_item_kind: &str, expected_fields: Value) {
        assert!(self.has_matching_state_item(event_item_kind, &expected_fields));
        self.read_until(|event_subscriber| {
            !event_subscriber.has_matching_state_item(event_item_kind, &expected_fields)
        });
    }

    fn count_unread_bytes(&self) -> usize {
        let socket_fd = self.connection.0.get_ref().as_raw_fd();
        let recv_flags = MsgFlags::MSG_PEEK | MsgFlags::MSG_DONTWAIT;
        recv(socket_fd, &mut vec![0; 1 << 20], recv_flags).unwrap_or(0)
    }
}

#[test]
fn subscription_gives_current_state_and_then_changes() {
    let [ana, ben, cy] = &start_chain_mesh(["ana", "ben", "cy"]);
    let mut event_subscriber = EventSubscriber::subscribe(ana);
    let mut members = event_subscriber.list_items("member");
    members.sort_by_key(|member| member["name"].as_str());
    assert_eq!(json!(members), ana.run_hopvine_json("members")["members"]);
    assert_eq!(event_subscriber.list_items("link").len(), 1);
    assert!(
        event_subscriber
            .has_matching_state_item("link", &json!({ "peer": "ben", "transport": "udp" }))
    );

    ana.wait_until_reachable(cy);
    event_subscriber.wait_for_matching_item(
        "route",
        json!({ "destination": "cy", "via": "ben", "hops": 2 }),
    );

    let group = Ipv4Addr::new(239, 1, 2, 3);
    let receiver_socket = traffic::join_multicast_group(ana, group);
    event_subscriber.wait_for_matching_item("group", json!({ "group": group, "member": true }));
    drop(receiver_socket);
    event_subscriber.wait_for_item_removal("group", json!({ "group": group, "member": true }));

    let has_config_warning = |event_subscriber: &EventSubscriber| {
        json!(event_subscriber.list_items("warning"))
            .to_string()
            .contains("no_such_key")
    };
    ana.run_shell("echo 'no_such_key = 1' > node/config.toml");
    ana.assert_command_fails("hopvine reload", 1, "no_such_key");
    event_subscriber.read_until(has_config_warning);
    ana.run_shell(": > node/config.toml && hopvine reload");
    event_subscriber.read_until(|event_subscriber| !has_config_warning(event_subscriber));

    ana.run_hopvine("rename cy cyrus");
    event_subscriber.wait_for_matching_item(
        "member",
        json!({ "name": "cyrus", "ipv6": cy.get_mesh_ipv6() }),
    );
    ana.run_hopvine("revoke cyrus");
    event_subscriber
        .wait_for_matching_item("member", json!({ "name": "cyrus", "standing": "revoked" }));

    ben.run_hopvine("down");
    event_subscriber.wait_for_item_removal("link", json!({ "peer": "ben" }));
    event_subscriber.read_until(|event_subscriber| event_subscriber.list_items("route").is_empty());
    ben.run_hopvine("up");
    event_subscriber.wait_for_matching_item("link", json!({ "peer": "ben" }));
    assert_eq!(event_subscriber.missed_update_count, 0);

    ana.run_hopvine("down");
    while event_subscriber.connection.read_message().is_some() {}
}

#[test]
fn stalled_subscriber_receives_lagged_event_without_delaying_other_subscribers() {
    let ana = &TestHost::new("ana");
    ana.run_hopvine("init home --name ana");
    let [mut stalled_subscriber, mut active_subscriber] =
        [(); 2].map(|()| EventSubscriber::subscribe(ana));
    // Changes fill the socket's buffer, and then overflow the daemon's queue.
    let (mut unread_bytes, mut undelivered_count, mut change_count) = (0, 0, 0);
    while undelivered_count < MAX_QUEUED_SNAPSHOTS + 8 {
        change_count += 1;
        assert!(change_count < 2000, "the socket's buffer never filled");
        let new_name = format!("name{change_count}");
        let member_ipv4 = active_subscriber.list_items("member")[0]["ipv4"].clone();
        call_api_method(
            ana,
            "rename_member",
            json!({ "member": member_ipv4, "new_name": new_name }),
        );
        active_subscriber.wait_for_matching_item("member", json!({ "name": new_name }));
        let previous_unread_byte_count =
            std::mem::replace(&mut unread_bytes, stalled_subscriber.count_unread_bytes());
        undelivered_count = if unread_bytes == previous_unread_byte_count {
            undelivered_count + 1
        } else {
            0
        };
    }
    stalled_subscriber
        .wait_for_matching_item("member", json!({ "name": format!("name{change_count}") }));
    assert!(stalled_subscriber.missed_update_count > 0);
    assert_eq!(active_subscriber.missed_update_count, 0);
    assert_eq!(
        stalled_subscriber.list_items("member"),
        active_subscriber.list_items("member")
    );
}

#[test]
fn subscribers_are_limited_and_do_not_block_requests() {
    let ana = &TestHost::new("ana");
    ana.run_hopvine("init home --name ana");
    let mut event_subscribers: Vec<_> = (0..MAX_SUBSCRIBERS)
        .map(|_| EventSubscriber::subscribe(ana))
        .collect();
    let api_request = build_api_request("subscribe", json!({}));
    assert_eq!(send_api_request(ana, &api_request)["error"]["code"], "busy");
    ana.run_hopvine("status");
    event_subscribers.pop();
    wait_until("a closed subscription frees its slot", || {
        send_api_request(ana, &api_request).get("result").is_some()
    });
}
