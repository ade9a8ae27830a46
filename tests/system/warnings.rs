//! Tests the structured JSON forms of warnings and notes, and the shell commands rendered from
//! their remedies.

use serde_json::json;

use crate::lab::*;

#[test]
fn warning_has_code_parameters_and_working_remedy_command() {
    let [a, b] = &start_chain_mesh(["a", "b"]);
    b.run_hopvine("set advertise_routes 192.168.7.0/24");
    wait_until("a warns about the subnet", || {
        a.has_warning("subnet_unapproved", Some("192.168.7.0/24"))
    });
    let warning = &a.find_status_warnings("subnet_unapproved")[0];
    assert_eq!(
        warning["parameters"],
        json!({"gateway": "b", "prefix": "192.168.7.0/24"})
    );
    assert_eq!(warning["remedies"][0]["action"]["type"], "approve_subnet");
    assert!(!warning.to_string().contains("hopvine"), "{warning}");

    let status_json = a.run_hopvine_json("status");
    let warning_text = status_json["warnings"][0].as_str().unwrap();
    let remedy_command = warning_text.split('`').nth(1).unwrap();
    let node_directory = a.node_directory.display();
    assert_eq!(
        remedy_command,
        format!("sudo hopvine --dir {node_directory} approve b 192.168.7.0/24")
    );
    a.run_shell(&format!(
        "env -u HOPVINE_DIR {}",
        remedy_command.strip_prefix("sudo ").unwrap()
    ));
    assert!(a.find_status_warnings("subnet_unapproved").is_empty());

    assert_eq!(status_json["modes"][0]["kind"], "no_backup");
    assert_eq!(status_json["mode_details"][0]["code"], "no_backup");
    assert_eq!(
        status_json["mode_details"][0]["remedies"][0]["action"]["type"],
        "backup"
    );
}

#[test]
fn error_remedy_includes_dir_option_without_rewriting_user_text() {
    let host_a = &TestHost::new("a");
    let hopvine_command = "hopvine --dir \"$PWD/sudo hopvine x\"";
    host_a.run_shell(&format!("{hopvine_command} init home --name a"));
    let node_directory = host_a.run_shell("echo \"$PWD/sudo hopvine x\"");
    let expected_command_prefix = format!("hopvine --dir '{}'", node_directory.trim());
    // The daemon produces the first error below, and the command-line client produces the second.
    host_a.assert_command_fails(
        &format!("{hopvine_command} set exit_node nobody"),
        1,
        &format!("no member is called nobody. To list the members, run `{expected_command_prefix} members`"),
    );
    host_a.run_shell(&format!("{hopvine_command} down"));
    host_a.assert_command_fails(
        &format!("{hopvine_command} status"),
        1,
        &format!("To start it, run `sudo {expected_command_prefix} up`"),
    );
}
