//! Tests of rotating the mesh key, the secret that all members share, on real daemons.

use crate::lab::*;

fn connect_lan(lan_hosts: &[&TestHost], ethernet_switch_host: &TestHost) {
    create_bridge(ethernet_switch_host);
    for (host_index, host) in lan_hosts.iter().enumerate() {
        attach_to_bridge(
            host,
            ethernet_switch_host,
            &format!("192.168.7.{}/24", host_index + 1),
        );
    }
}

fn read_current_mesh_key(host: &TestHost) -> Option<String> {
    let state_json: serde_json::Value =
        serde_json::from_str(&host.run_shell("cat node/state.json")).unwrap();
    Some(
        state_json["content"]["current_mesh_key"]
            .as_str()?
            .to_owned(),
    )
}

/// Waits until all `member_hosts` have stored the same mesh key, other than `previous_mesh_key`,
/// and returns that key.
fn wait_for_mesh_key_rotation(
    member_hosts: &[&TestHost],
    previous_mesh_key: Option<&str>,
) -> String {
    wait_for_value("the members store one new mesh key", || {
        let mesh_key = read_current_mesh_key(member_hosts[0])
            .filter(|mesh_key| Some(&**mesh_key) != previous_mesh_key)?;
        let has_same_mesh_key =
            |host: &&TestHost| read_current_mesh_key(host).as_ref() == Some(&mesh_key);
        member_hosts
            .iter()
            .all(has_same_mesh_key)
            .then_some(mesh_key)
    })
}

#[test]
fn revoked_node_is_notified_and_offline_members_receive_rotated_mesh_key() {
    let [a, b, offline_host, stolen_host, late_joiner, bridge_host] =
        &create_hosts(["a", "b", "off", "stolen", "late", "hub"]);
    connect_lan(&[a, b, offline_host, stolen_host, late_joiner], bridge_host);
    enrol_hosts(&[a, b, offline_host, stolen_host]);
    let earlier_invite_token = a.run_hopvine("invite");
    offline_host.run_hopvine("down");
    stolen_host.run_hopvine("down");
    a.run_hopvine("revoke stolen");
    late_joiner.run_hopvine(&format!("join {} --name late", earlier_invite_token.trim()));
    wait_until("b has the new member", || {
        b.run_hopvine("members").contains("late")
    });

    stolen_host.run_hopvine("up");
    wait_until("the revoked machine is notified", || {
        stolen_host
            .get_warnings()
            .contains("this node has been revoked by a at 20")
    });
    let doctor_output =
        String::from_utf8(stolen_host.capture_output("hopvine doctor").stdout).unwrap();
    assert!(
        doctor_output.contains("revoked by a at 20"),
        "{doctor_output}"
    );
    assert!(!stolen_host.run_hopvine("members").contains("late"));
    wait_until("it cannot decrypt beacons", || {
        stolen_host.get_drop_count("stranger") > 0
    });
    assert_eq!(read_current_mesh_key(stolen_host), None);
    let first_rotated_mesh_key = wait_for_mesh_key_rotation(&[a, b, late_joiner], None);

    // Replacing a member revokes that member, so the mesh key is rotated again.
    let invite_text = a.run_hopvine("invite --replace late");
    stolen_host.run_hopvine("leave");
    stolen_host.run_hopvine(&format!("join {}", invite_text.trim()));
    let second_mesh_key =
        wait_for_mesh_key_rotation(&[a, b, stolen_host], Some(&first_rotated_mesh_key));
    assert_eq!(
        read_current_mesh_key(late_joiner),
        Some(first_rotated_mesh_key)
    );

    a.run_hopvine("down");
    b.run_hopvine("down && hopvine up");
    offline_host.run_hopvine("up");
    offline_host.wait_until_reachable(b);
    assert_eq!(
        wait_for_mesh_key_rotation(&[offline_host, b], None),
        second_mesh_key
    );
}

#[test]
fn mesh_key_rotation_is_deferred_while_member_runs_previous_release() {
    let [a, stolen_host, bridge_host] = &create_hosts(["a", "stolen", "hub"]);
    let legacy_host = &TestHost::with_released_binary("old");
    connect_lan(&[a, legacy_host, stolen_host], bridge_host);
    enrol_hosts(&[a, legacy_host, stolen_host]);
    legacy_host.wait_until_reachable(a);
    let revoke_output = a.run_hopvine("revoke stolen");
    assert!(revoke_output.contains("upgraded: old"), "{revoke_output}");
    let operating_mode_notes = a.run_hopvine_json("status")["modes"].to_string();
    assert!(
        operating_mode_notes.contains("mesh_key_rotation_deferred"),
        "{operating_mode_notes}"
    );
    legacy_host.run_hopvine("down && hopvine up");
    legacy_host.wait_until_reachable(a);
    assert_eq!(read_current_mesh_key(a), None);

    legacy_host.run_hopvine("down");
    legacy_host.upgrade_binary();
    legacy_host.run_hopvine("up");
    wait_for_mesh_key_rotation(&[a, legacy_host], None);
    legacy_host.wait_until_reachable(a);
    assert_eq!(read_current_mesh_key(stolen_host), None);
}
