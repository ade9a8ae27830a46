//! Tests of pairing codes, member online status, membership changes, backups and lookup commands.

use serde_json::json;

use crate::lab::traffic::{BackgroundTransfer, can_connect_tcp};
use crate::lab::*;

const HOPVINE_WITH_PASSPHRASE: &str = "echo correct horse | hopvine";

fn get_member_json(host: &TestHost, member_name: &str) -> serde_json::Value {
    let members = host.run_hopvine_json("members")["members"]
        .as_array()
        .unwrap()
        .clone();
    let member_json = members
        .into_iter()
        .find(|member| member["name"] == member_name && member["standing"] == "active");
    member_json.unwrap_or_default()
}

/// Returns a well-formed pairing code with the same nameplate (the public number that identifies
/// the invite) as `pairing_code`, but different secret words.
fn build_wrong_pairing_code(pairing_code: &str) -> String {
    let pairing_nameplate = pairing_code[..4].parse::<u32>().unwrap() / 257;
    format!(
        "{}-acorn-acorn-acorn",
        pairing_nameplate * 257 + pairing_nameplate * 101 % 257
    )
}

#[test]
fn hosts_without_addresses_pair_with_single_use_code() {
    let [bridge_host, ana, ben, cy] = &create_hosts(["hub", "ana", "ben", "cy"]);
    create_bridge(bridge_host);
    for host in [ana, ben, cy] {
        add_unaddressed_veth_link(host, bridge_host);
        bridge_host.run_shell(&format!("ip link set to-{} master hub", host.name));
    }
    let stderr_text =
        ana.run_shell("hopvine init home --name ana 2>&1 >invite; hopvine invite 2>&1 >>invite");
    assert_eq!(stderr_text.matches("--code").count(), 2, "{stderr_text}");
    assert!(
        ana.run_shell("cat invite")
            .lines()
            .all(|line| line.starts_with("hv1"))
    );
    let pairing_code = ana
        .run_hopvine("invite --code --tag guest")
        .trim()
        .to_owned();
    assert!(
        pairing_code.len() <= 32 && pairing_code.split('-').count() == 4,
        "{pairing_code}"
    );
    ben.assert_command_fails(&format!("hopvine join {pairing_code}q"), 1, "Did you mean");
    let (code_prefix, last_word) = pairing_code.rsplit_once('-').unwrap();
    let wrong_word = if last_word == "zebra" {
        "acorn"
    } else {
        "zebra"
    };
    ben.assert_command_fails(
        &format!("hopvine join {code_prefix}-{wrong_word}"),
        1,
        "cost no try",
    );
    ben.assert_command_fails(
        &format!("hopvine join {pairing_code} --name ana"),
        1,
        "invite --replace",
    );
    let mut tcpdump_process = bridge_host.spawn_background("tcpdump -U --immediate-mode -Z root -w pairing -i hub 'ip6[48] = 0x1c or udp[8] = 0x1c' 2>&1");
    while !tcpdump_process.read_line().contains("listening") {}
    ben.run_hopvine(&format!(
        "join {} --name ben",
        pairing_code.to_uppercase().replace('-', " ")
    ));
    ben.wait_until_reachable(ana);
    // Only the frame that carries the invite is longer than 170 bytes.
    assert_ne!(
        bridge_host.run_shell("tcpdump -n -r pairing greater 170"),
        ""
    );
    let packet_capture_bytes = std::fs::read(bridge_host.get_file_path("pairing")).unwrap();
    let packet_capture_text = String::from_utf8_lossy(&packet_capture_bytes);
    assert!(
        !packet_capture_text.contains("hv1") && !packet_capture_text.contains(last_word),
        "{packet_capture_text}"
    );
    assert_eq!(get_member_json(ana, "ben")["tags"], json!(["guest"]));
    cy.assert_command_fails(
        &format!("hopvine join {pairing_code} --name cy"),
        1,
        "already been used",
    );

    let pairing_code = ana.run_hopvine("invite --code").trim().to_owned();
    for _ in 0..3 {
        cy.assert_command_fails(
            &format!(
                "hopvine join {} --name cy",
                build_wrong_pairing_code(&pairing_code)
            ),
            1,
            "not the code",
        );
        ana.run_hopvine("down && hopvine up");
    }
    cy.assert_command_fails(
        &format!("hopvine join {pairing_code} --name cy"),
        1,
        "has ended",
    );
    assert!(ana.has_warning("pairing_attempts_exhausted", None));
    assert!(!cy.command_succeeds("test -e node/identity.json"));
}

#[test]
fn interactive_invite_reports_pairing_progress() {
    let [ana, ben] = &create_hosts(["ana", "ben"]);
    add_veth_link(ana, ben);
    ana.run_hopvine("init home --name ana");
    let mut invite_process =
        ana.spawn_background("timeout 60 script -qec 'hopvine invite --code' /dev/null");
    let mut read_output_line = || invite_process.read_line().trim().to_owned();
    assert!(read_output_line().contains("within ten minutes"));
    let pairing_code = read_output_line();
    assert!(read_output_line().contains("Waiting"));
    let wrong_join_command = format!(
        "hopvine join {} --name ben",
        build_wrong_pairing_code(&pairing_code)
    );
    ben.assert_command_fails(&wrong_join_command, 1, "not the code");
    assert!(read_output_line().contains("a wrong code (1 of 3)"));
    ben.run_hopvine(&format!("join {pairing_code} --name ben"));
    assert!(read_output_line().contains("Joined"));
    assert!(invite_process.0.wait().unwrap().success());
}

#[test]
#[ignore = "needs the release"]
fn previous_release_accepts_member_paired_by_code() {
    let [ana, ben] = &create_hosts(["ana", "ben"]);
    let legacy_host = &TestHost::with_released_binary("old");
    connect_in_chain(&[legacy_host, ana, ben]);
    enrol_hosts(&[ana, legacy_host]);
    let pairing_code = ana.run_hopvine("invite --code");
    ben.run_hopvine(&format!("join {} --name ben", pairing_code.trim()));
    legacy_host.wait_until_reachable(ben);
}

#[test]
#[ignore = "needs the release"]
fn status_reports_presence_of_members_beyond_previous_release_node() {
    let [a, b, d, e] = &create_hosts(["a", "b", "d", "e"]);
    let legacy_host = &TestHost::with_released_binary("old");
    connect_in_chain(&[e, b, a, legacy_host, d]);
    enrol_hosts(&[a, b, e, legacy_host, d]);
    let get_online_states =
        || [b, e, legacy_host, d].map(|host| a.get_peer_status(host)["online"].as_bool());
    wait_until("all are online", || get_online_states() == [Some(true); 4]);
    e.kill_daemon();
    d.kill_daemon();
    wait_until("two are offline", || {
        get_online_states() == [true, false, true, false].map(Some)
    });
    let status_output = a.run_hopvine("status");
    assert!(
        status_output.matches("offline").count() == 2 && !status_output.contains("no route"),
        "{status_output}"
    );
    a.run_hopvine("down && hopvine up");
    assert!(a.get_peer_status(e)["last_seen_seconds"].is_u64());
}

#[test]
#[ignore = "needs the release"]
fn rename_tag_and_approval_updates_apply_with_previous_release_members() {
    let [b, c] = &create_hosts(["b", "c"]);
    let [a, legacy_host] = &["a", "old"].map(TestHost::with_released_binary);
    connect_in_chain(&[a, legacy_host, b, c]);
    enrol_hosts(&[a, legacy_host, b, c]);
    a.run_shell("echo 'allow = [{ from = [\"tag:staff\", \"a\"], to = [\"*\"] }, { from = [\"b\"], to = [\"a\"] }]' > p.toml");
    // An upgraded admin refuses to apply a policy while `old` is a member.
    a.run_hopvine("policy apply p.toml");
    a.upgrade_binary();
    a.run_hopvine("restart");
    a.wait_until_reachable(b);
    let background_transfer = BackgroundTransfer::start_continuous(a, b, b.get_mesh_ipv4());
    wait_until("every member supports member updates", || {
        a.run_hopvine_json("tag c --add other")["too_old"] == json!([])
    });
    let rename_output = a.run_shell(&format!("hopvine rename {} Ben 2>&1", b.get_mesh_ipv4()));
    assert!(
        rename_output.contains("still names b, in rule 2"),
        "{rename_output}"
    );
    wait_until("the new name has propagated", || {
        c.command_succeeds("getent hosts ben.home.internal")
    });
    let status_json = b.run_hopvine_json("status");
    assert_eq!(status_json["self"]["name"], "ben");
    let mut warnings = status_json["warnings"].as_array().unwrap().iter();
    assert!(
        warnings.all(|warning| warning.as_str().unwrap().contains("seal")),
        "{status_json}"
    );
    assert!(
        get_member_json(legacy_host, "ben").is_object()
            && get_member_json(legacy_host, "b").is_null()
    );
    background_transfer.wait_for_progress();
    background_transfer.stop_and_verify();

    for (tag_arguments, is_allowed) in [("--add staff", true), ("--remove tag:staff", false)] {
        a.run_hopvine(&format!("tag ben {tag_arguments}"));
        wait_until(tag_arguments, || can_connect_tcp(b, c, 22) == is_allowed);
    }
    b.run_hopvine("set advertise_routes 192.168.7.0/24");
    for (remove_flag, is_routed) in [("", true), ("--remove", false), ("", true)] {
        a.run_hopvine(&format!("approve {remove_flag} ben 192.168.7.0/24"));
        wait_until("the route matches the approval", || {
            c.run_shell("ip route show table all")
                .contains("192.168.7.0/24")
                == is_routed
        });
    }
    let members_before = a.run_hopvine_json("members");
    for (arguments, expected_error) in [
        ("rename ben c", "a member is called c already"),
        (
            "rename zachary x",
            "no member is called zachary. To list the members, run `",
        ),
        ("tag ben --remove staff", "ben has no tag staff"),
        (
            "tag ben --add a,b,c,d,e,f,g,h,i,j,k,l,m,n,o,p,q,r,s,t,u,v,w,x,y,z,aa,bb,cc,dd,ee,ff,gg",
            "at most 32 tags",
        ),
        ("approve --remove ben 10.9.0.0/16", "is not approved"),
        ("invite --name ben", "--replace ben"),
    ] {
        a.assert_command_fails(&format!("hopvine {arguments}"), 1, expected_error);
    }
    c.assert_command_fails("hopvine rename c cy", 1, "only an admin");
    assert_eq!(a.run_hopvine_json("members"), members_before);
}

#[test]
#[ignore = "needs the release"]
fn replacement_member_inherits_name_address_tags_and_routes() {
    let [a, b] = &create_hosts(["a", "b"]);
    let [legacy_host, replacement_host] = &["old", "wiped"].map(TestHost::with_released_binary);
    connect_in_chain(&[b, a, legacy_host, replacement_host]);
    enrol_hosts(&[a, b, legacy_host]);
    a.run_hopvine("tag b --add dev && hopvine approve b 192.168.7.0/24");
    let original_mesh_address = b.get_mesh_ipv4();
    replacement_host.run_hopvine(&format!(
        "join {} --name b",
        a.run_hopvine("invite --replace b").trim()
    ));
    assert_eq!(replacement_host.get_mesh_ipv4(), original_mesh_address);
    replacement_host.run_hopvine("set advertise_routes 192.168.7.0/24");
    for host in [a, legacy_host] {
        wait_until("the replacement has propagated", || {
            get_member_json(host, "b")["ipv6"] == *replacement_host.get_mesh_ipv6().to_string()
                && host.run_hopvine_json("status")["subnets"][0]["approved"] == true
        });
        assert_eq!(get_member_json(host, "b")["tags"], json!(["dev"]));
        host.wait_until_reachable(replacement_host);
    }
    wait_until("the old key is revoked", || {
        b.get_warnings().contains("has been revoked")
    });
}

#[test]
#[ignore = "needs the release"]
fn stolen_founder_is_revoked_and_replaced_by_documented_procedure() {
    let [bridge_host, ana, ben, cy, replacement_host] =
        &create_hosts(["hub", "ana", "ben", "cy", "new"]);
    let legacy_host = &TestHost::with_released_binary("old");
    create_bridge(bridge_host);
    for (host_number, host) in (1..).zip([ana, ben, cy, replacement_host, legacy_host]) {
        attach_to_bridge(host, bridge_host, &format!("192.168.5.{host_number}/24"));
    }
    enrol_hosts(&[ana, ben, legacy_host]);
    assert!(
        ana.run_hopvine("status").contains("no backup")
            && !ben.run_hopvine("status").contains("no backup")
    );
    let backup_path = ben.get_file_path("home.age").display().to_string();
    ana.assert_command_fails(
        &format!("echo short | hopvine backup {backup_path}"),
        1,
        "too short",
    );
    ana.run_shell(&format!(
        "{HOPVINE_WITH_PASSPHRASE} backup {backup_path} --remove-root-key"
    ));
    ana.assert_command_fails(
        &format!("{HOPVINE_WITH_PASSPHRASE} backup {backup_path}"),
        1,
        "exists already",
    );
    assert!(
        !ana.run_hopvine("status").contains("no backup")
            && ana
                .run_shell("cat node/identity.json")
                .contains("\"root_key\":null")
    );
    assert!(
        ben.run_shell("echo correct horse | script -qec 'age --decrypt home.age' /dev/null")
            .contains("hopvine_backup")
    );
    ana.assert_command_fails("hopvine invite --admin", 1, "--root-key FILE");
    cy.run_hopvine(&format!(
        "join {} --name cy",
        ana.run_hopvine("invite").trim()
    ));
    wait_until("the roster has propagated", || {
        get_member_json(ben, "cy").is_object()
    });

    ben.assert_command_fails("hopvine revoke ana", 1, "only an admin");
    ben.assert_command_fails(
        "echo wrong guess | hopvine revoke ana --root-key home.age",
        1,
        "passphrase is wrong",
    );
    assert!(
        ben.run_shell(&format!(
            "{HOPVINE_WITH_PASSPHRASE} revoke ana --root-key home.age"
        ))
        .contains("signature: cy")
    );
    let invite_text = ben.run_shell(&format!(
        "{HOPVINE_WITH_PASSPHRASE} invite --admin --name ana --root-key home.age"
    ));
    replacement_host.run_hopvine(&format!("join {}", invite_text.trim()));
    wait_until("the stolen node reports its revocation", || {
        ana.get_warnings().contains("has been revoked")
    });
    for host in [ben, cy, legacy_host] {
        host.wait_until_reachable(replacement_host);
        assert!(!ana.can_ping(host.get_mesh_ipv4()));
    }
    ben.assert_command_fails("hopvine invite", 1, "only an admin");
    assert!(!ben.run_shell("cat node/*.json").contains("\"root_key\":\""));
    replacement_host.run_hopvine("revoke cy");
    wait_until("the new admin's revocation has propagated", || {
        get_member_json(legacy_host, "cy").is_null()
    });
}

#[test]
fn founder_backup_restores_on_another_machine() {
    let [ana, ben, replacement_host] = &create_hosts(["ana", "ben", "new"]);
    connect_in_chain(&[ana, ben, replacement_host]);
    enrol_hosts(&[ana, ben]);
    let original_mesh_address = ana.get_mesh_ipv4();
    ana.run_shell(&format!(
        "{HOPVINE_WITH_PASSPHRASE} backup {}",
        replacement_host.get_file_path("home.age").display()
    ));
    ana.kill_daemon();
    replacement_host.run_shell("head -c 400 home.age > cut.age");
    replacement_host.assert_command_fails(
        &format!("{HOPVINE_WITH_PASSPHRASE} restore cut.age"),
        1,
        "damaged",
    );
    replacement_host.assert_command_fails(
        &format!("{HOPVINE_WITH_PASSPHRASE} restore hosts"),
        1,
        "is not a backup",
    );
    replacement_host.run_shell(&format!("{HOPVINE_WITH_PASSPHRASE} restore home.age"));
    assert_eq!(replacement_host.get_mesh_ipv4(), original_mesh_address);
    // A single non-admin member cannot confirm that the roster restored from the backup is up to
    // date.
    replacement_host.run_hopvine("policy clear");
    ben.wait_until_reachable(replacement_host);
    replacement_host.run_hopvine("invite --admin");
    replacement_host.assert_command_fails(
        &format!("{HOPVINE_WITH_PASSPHRASE} restore home.age"),
        1,
        "already holds a membership",
    );
}

#[test]
fn removed_root_key_is_restored_only_with_explicit_flag() {
    let [ana, host_without_root_key, host_with_root_key] = &create_hosts(["ana", "plain", "whole"]);
    ana.run_hopvine("init home --name ana");
    let backup_path = ana.get_file_path("home.age").display().to_string();
    ana.assert_command_fails("hopvine backup usb/home.age", 1, "there is no directory");
    for directory in ["usb/", "."] {
        ana.assert_command_fails(
            &format!("hopvine backup {directory}"),
            1,
            "names a directory",
        );
    }
    ana.run_shell(&format!(
        "{HOPVINE_WITH_PASSPHRASE} backup {backup_path} --remove-root-key"
    ));
    host_without_root_key.run_shell(&format!("{HOPVINE_WITH_PASSPHRASE} restore {backup_path}"));
    host_without_root_key.assert_command_fails("hopvine invite --admin", 1, "--root-key FILE");
    // The `age` program decrypts and re-encrypts a copy of the backup, which is padded with spaces
    // so that it spans several encryption chunks.
    host_with_root_key.run_shell(&format!(
        "echo correct horse | script -qec 'age --decrypt -o text {backup_path}' /dev/null && printf %150000s >> text \
         && yes correct horse | head -n 2 | script -qec 'age --passphrase -o copy.age text' /dev/null"
    ));
    host_with_root_key.run_shell(&format!(
        "{HOPVINE_WITH_PASSPHRASE} restore copy.age --with-root-key"
    ));
    host_with_root_key.run_hopvine("invite --admin");
}

#[test]
fn cli_supports_lookup_commands_alternative_spellings_and_operator_user() {
    let [a, b] = &start_chain_mesh(["a", "b"]);
    assert_eq!(a.run_hopvine("ip"), format!("{}\n", a.get_mesh_ipv4()));
    assert_eq!(
        a.run_hopvine("ip -6 B.home.internal"),
        format!("{}\n", b.get_mesh_ipv6())
    );
    assert_eq!(
        a.run_hopvine_json(&format!("whois {}", b.get_mesh_ipv6()))["name"],
        "b"
    );
    a.assert_command_fails("hopvine revoke b.work.internal", 1, "add `--network work`");
    a.assert_command_fails("hopvine whois 192.0.2.1", 1, "no member is at 192.0.2.1");
    a.run_hopvine(&format!(
        "ping -c 1 {0} && hopvine policy check --from {0} --to a --port icmp",
        b.get_mesh_ipv4()
    ));
    a.run_hopvine("set advertise_routes 0.0.0.0/0");
    wait_until("the exit can be chosen", || {
        b.command_succeeds(&format!("hopvine set Exit-Node {}", a.get_mesh_ipv4()))
    });
    b.run_hopvine("set routing.metric HOPS && hopvine set names False");
    assert_eq!(
        b.run_hopvine("get exit-node && hopvine get routing.metric && hopvine get names"),
        "a\nhops\nfalse\n"
    );
    assert!(
        b.run_hopvine("get").contains("listen_port = 26956\n")
            && b.run_hopvine_json("get")["exit_node"] == "a"
    );
    for (boolean_spelling, expected) in [("ON", "true\n"), ("no", "false\n")] {
        assert_eq!(
            b.run_hopvine(&format!(
                "set names {boolean_spelling} && hopvine get names"
            )),
            expected
        );
    }
    b.assert_command_fails("hopvine get pears", 1, "Did you mean `peers`?");
    b.assert_command_fails("hopvine set hostname x", 1, " rename OLD NEW`");
    b.assert_command_fails("hopvine stauts", 2, "'status'");
    b.assert_command_fails("hopvine join hv1abc", 1, "cut off. Copy");
    for (arguments, unexpected_text) in [("remove", "revoke"), ("set colour red", "Did you mean")] {
        assert!(
            !b.run_shell(&format!("! hopvine {arguments} 2>&1"))
                .contains(unexpected_text),
            "{arguments}"
        );
    }
    assert!(
        a.run_hopvine("map --svg")
            .contains(&format!(">{}<", b.get_mesh_ipv4()))
    );

    a.run_hopvine("set operator nobody");
    let format_command_as_user =
        |uid| format!("setpriv --reuid {uid} --regid {uid} --clear-groups hopvine");
    for _ in 0..2 {
        a.run_shell(&format!("{} down", format_command_as_user(65534)));
        assert!(
            !a.command_succeeds("ip link show hopvine0")
                && !a.command_succeeds(&format!("{} up", format_command_as_user(1)))
        );
        a.run_shell(&format!("{} up", format_command_as_user(65534)));
        a.wait_until_reachable(b);
    }
    let daemon_pid = a.find_daemon_pid().unwrap();
    a.run_shell(&format!(
        "{} down && hopvine down",
        format_command_as_user(65534)
    ));
    wait_until("root's `down` ends the process", || {
        nix::sys::signal::kill(daemon_pid, None).is_err()
    });
}
