//! One use of every command with `--json`, which the system tests check and the benchmark times.

use std::collections::BTreeSet;

use super::TestHost;

const POLICY_TEXT: &str = r#"allow = [{ from = ["*"], to = ["*"] }]"#;

pub struct CommandCase<'a> {
    pub host: &'a TestHost,
    /// The arguments that identify the case. They start with the command's name.
    pub label: String,
    /// A shell script whose stdout is the command's JSON result.
    pub shell_script: String,
    /// A top-level field of the result. It is `error` if the case is expected to fail.
    pub result_field: &'static str,
}

impl<'a> CommandCase<'a> {
    fn new(host: &'a TestHost, arguments: &str, result_field: &'static str) -> Self {
        Self {
            host,
            label: arguments.to_owned(),
            shell_script: format!("hopvine {arguments} --json"),
            result_field,
        }
    }

    /// Replaces the script with `script_template`, in which `COMMAND` stands for the current one.
    fn wrap_script(mut self, script_template: &str) -> Self {
        self.shell_script = script_template.replace("COMMAND", &self.shell_script);
        self
    }

    /// Ends a streaming command once it has printed a line that contains `marker`.
    fn stop_at_line(self, marker: &str) -> Self {
        self.wrap_script(&format!(
            "rm -f stream && mkfifo stream && {{ COMMAND > stream & }} && grep -m 1 {marker} stream && kill $!"
        ))
    }

    fn with_label_suffix(mut self, label_suffix: &str) -> Self {
        self.label += label_suffix;
        self
    }

    /// Runs the case, asserts that it prints one JSON object with `result_field`, and returns that.
    pub fn run_and_check(&self) -> serde_json::Value {
        let process_output = self.host.capture_output(&self.shell_script);
        let result_json: serde_json::Value =
            serde_json::from_slice(&process_output.stdout).unwrap_or_default();
        let has_error = result_json
            .get("error")
            .is_some_and(|error| error["code"].is_string());
        // The findings of these checks depend on the test machine.
        let is_failed_check = ["doctor", "selftest"]
            .iter()
            .any(|command_name| self.label.starts_with(command_name))
            && result_json["error"]["code"] == "check_failed";
        assert!(
            result_json.get(self.result_field).is_some()
                && has_error != process_output.status.success()
                && (has_error == (self.result_field == "error") || is_failed_check),
            "`{}` should print `{}`: {process_output:?}",
            self.label,
            self.result_field
        );
        result_json
    }
}

/// Returns the cases, which must run in order, and can be repeated. `admin` is the founder, `peer` is
/// a running member called `peer`, and `joiner` has a link to `admin` and no membership.
pub fn list_command_cases<'a>(
    admin: &'a TestHost,
    peer: &'a TestHost,
    joiner: &'a TestHost,
) -> Vec<CommandCase<'a>> {
    peer.run_hopvine("set services tcp/22");
    std::fs::write(admin.get_file_path("policy.toml"), POLICY_TEXT).unwrap();
    let invite_path = admin.get_file_path("invite.json").display().to_string();
    let on_admin = |arguments, result_field| CommandCase::new(admin, arguments, result_field);
    let on_joiner = |arguments, result_field| CommandCase::new(joiner, arguments, result_field);
    let build_join_case = || {
        on_joiner("join - --name joiner", "changed")
            .wrap_script(&format!("COMMAND < {invite_path}"))
    };
    let stopped_suffix = " (daemon down)";
    vec![
        on_admin("status", "peers"),
        on_admin("ping peer --count 1", "rtt_ms"),
        on_admin("wait peer", "rtt_ms"),
        on_admin("watch", "event").stop_at_line("synchronized"),
        on_admin("capture -w routing.pcap", "file").stop_at_line("file"),
        on_admin("routes", "routes"),
        on_admin("groups", "groups"),
        on_admin("members", "members"),
        on_admin("networks", "networks"),
        on_admin("history", "changes"),
        on_admin("ip peer", "ipv4"),
        on_admin("whois peer", "name"),
        on_admin("find tcp/22", "providers"),
        on_admin("get", "listen_port"),
        on_admin("set relay true", "applied"),
        on_admin("reload", "applied"),
        on_admin("metrics", "peers"),
        on_admin("map", "nodes"),
        on_admin("doctor", "findings"),
        on_admin("doctor peer", "causes"),
        on_admin("speedtest peer --duration 1s", "upload"),
        on_admin("groups 239.1.2.3", "members"),
        on_admin("lan", "clashes"),
        on_admin("lan prefer mesh", "error"),
        on_admin("wifi status", "state"),
        on_admin("wifi up", "error"),
        on_admin("wifi down", "state"),
        on_admin("invite --list", "invites"),
        on_admin("invite", "invite").wrap_script("COMMAND | tee invite.json"),
        on_joiner("init other --no-up", "invite"),
        on_joiner("leave", "network").with_label_suffix(" (own network)"),
        build_join_case(),
        build_join_case().with_label_suffix(" (repeated)"),
        on_admin("rename joiner renamed", "too_old"),
        on_admin("tag renamed --add staff", "pending_members"),
        on_admin("extend renamed 30d", "expires"),
        on_admin("promote renamed", "admin"),
        on_admin("demote renamed", "admin"),
        on_admin("approve renamed 192.168.7.0/24", "routes"),
        on_admin("seal 239.1.2.3", "sealed"),
        on_admin("require", "required_features"),
        on_admin("policy check policy.toml", "rules"),
        on_admin("policy apply policy.toml", "rules"),
        on_admin("policy show", "policy"),
        on_admin("policy revert", "gained"),
        on_admin("policy clear", "pending_members"),
        on_joiner("restart", "networks"),
        on_joiner("down", "networks"),
        on_joiner("ip peer", "ipv4").with_label_suffix(stopped_suffix),
        on_joiner("members", "members").with_label_suffix(stopped_suffix),
        on_joiner("policy show", "policy").with_label_suffix(stopped_suffix),
        on_joiner("service block", "step"),
        on_joiner("run", "running")
            .wrap_script("COMMAND & hopvine wait renamed --timeout 45s >&2; kill $! && wait $!")
            .with_label_suffix(" (start and stop)"),
        on_joiner("up", "networks"),
        on_joiner("backup node.age", "file")
            .wrap_script("rm -f node.age; echo correct horse | COMMAND"),
        on_joiner("leave", "reserved_name"),
        on_joiner("restore node.age --no-up", "name").wrap_script("echo correct horse | COMMAND"),
        on_joiner("leave", "network").with_label_suffix(stopped_suffix),
        on_admin("revoke renamed", "was_admin"),
        on_admin("readmit renamed", "error"),
        on_joiner("selftest", "checks"),
        on_joiner("demo", "passed"),
        on_joiner("sim", "scenarios"),
        on_joiner("generate --completions bash", "completions"),
    ]
}

/// Returns the name of every command in clap's help, such as `policy show`. A command that has
/// subcommands is represented by those.
pub fn list_command_names(host: &TestHost) -> BTreeSet<String> {
    let mut command_names = BTreeSet::new();
    let mut pending_names = vec![String::new()];
    while let Some(command_name) = pending_names.pop() {
        let help_text = host.run_hopvine(&format!("{command_name} --help"));
        let subcommand_names: Vec<_> = (help_text.lines())
            .skip_while(|line| *line != "Commands:")
            .skip(1)
            .map_while(|line| line.split_whitespace().next())
            .filter(|subcommand_name| *subcommand_name != "help")
            .map(|subcommand_name| {
                format!("{command_name} {subcommand_name}")
                    .trim()
                    .to_owned()
            })
            .collect();
        if subcommand_names.is_empty() {
            command_names.insert(command_name);
        }
        pending_names.extend(subcommand_names);
    }
    command_names
}
