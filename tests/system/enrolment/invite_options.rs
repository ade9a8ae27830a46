//! Tests of `invite --address`, of many tags, and of revoking several members at once.

use std::net::Ipv4Addr;

use super::published_invites::find_active_members_by_name;
use crate::lab::*;

#[test]
fn invite_assigns_address_and_32_tags_and_revoke_selects_by_tag() {
    let [ana, ben, cy, dee] = &create_hosts(["ana", "ben", "cy", "dee"]);
    connect_in_chain(&[ben, ana, cy, dee]);
    enrol_hosts(&[ana, ben]);
    let [first_octet, second_octet, ..] = ana.get_mesh_ipv4().octets();
    let used_addresses = [ana, ben].map(TestHost::get_mesh_ipv4);
    let address = (2..5)
        .map(|last_octet| Ipv4Addr::new(first_octet, second_octet, 0, last_octet))
        .find(|address| !used_addresses.contains(address))
        .unwrap();
    ana.assert_command_fails(
        "hopvine invite --address 192.0.2.1",
        1,
        "is not a member's address",
    );
    ana.assert_command_fails(
        &format!("hopvine invite --address {}", used_addresses[1]),
        1,
        "belongs to a member",
    );
    let address_invite = ana.run_hopvine(&format!("invite --address {address} --tag t31"));
    ana.assert_command_fails(
        &format!("hopvine invite --address {address}"),
        1,
        "or to an open invite",
    );
    let tag_cli_arguments: String = (0..32)
        .map(|tag_index| format!(" --tag t{tag_index}"))
        .collect();
    ana.assert_command_fails(
        &format!("hopvine invite {tag_cli_arguments} --tag t32"),
        1,
        "at most 32 tags",
    );
    cy.run_hopvine(&format!(
        "join {} --name cy",
        ana.run_hopvine(&format!("invite {tag_cli_arguments}"))
            .trim()
    ));
    wait_until("cy has all its tags", || {
        find_active_members_by_name(cy, "cy")[0]["tags"]
            .as_array()
            .unwrap()
            .len()
            == 32
    });
    ana.run_hopvine("down");
    dee.run_hopvine(&format!("join {} --name dee", address_invite.trim()));
    assert_eq!(dee.get_mesh_ipv4(), address);
    ana.run_hopvine("up");
    dee.wait_until_reachable(ana);

    ana.assert_command_fails("hopvine revoke ben nobody", 1, "no member is called nobody");
    ana.assert_command_fails(
        "hopvine revoke ben tag:none",
        1,
        "no member has the tag none",
    );
    ana.assert_command_fails("hopvine revoke ben ana", 1, "the founder cannot be revoked");
    assert_eq!(find_active_members_by_name(ana, "ben").len(), 1);
    let revoke_output = ana.run_hopvine_json("revoke ben tag:t31");
    let revocation_entries = revoke_output["revoked"].as_array().unwrap().iter();
    let revoked_names: Vec<_> = revocation_entries
        .map(|revocation| revocation["name"].as_str().unwrap())
        .collect();
    assert_eq!(revoked_names, ["ben", "cy", "dee"]);
    assert!(
        revoked_names
            .iter()
            .all(|member_name| find_active_members_by_name(ana, member_name).is_empty())
    );
}
