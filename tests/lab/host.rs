//! One test host: a network namespace, with a private `/etc/hosts`, `/etc/resolv.conf` and `/run`.

use std::fs::File;
use std::io::{BufRead, BufReader, Write};
use std::net::{Ipv4Addr, Ipv6Addr};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::process::{Child, Command, Output, Stdio};
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::Value;

use super::wait_until;

pub const HOPVINE_BINARY: &str = env!("CARGO_BIN_EXE_hopvine");
/// If this file exists in a host's working directory, it is preloaded into the host's commands.
pub const OFFLOAD_SHIM_LIBRARY_FILE: &str = "offloads.so";

pub struct TestHost {
    pub name: String,
    /// The directory that the node uses as its `--dir`.
    pub node_directory: PathBuf,
    /// Whether the previous release's binary was installed, even if it has been upgraded since.
    was_released_binary_installed: AtomicBool,
    /// The process that keeps the namespaces alive until its standard input closes.
    namespace_holder: Child,
    /// The PID of the init process of the system that is booted on this host, if any.
    init_pid: Mutex<Option<u32>>,
    host_temporary_directory: tempfile::TempDir,
}

/// A child process that is killed when this value is dropped.
pub struct BackgroundProcess(pub Child);

impl BackgroundProcess {
    pub fn send_signal(&self, signal_kind: Signal) {
        kill(Pid::from_raw(self.0.id() as i32), signal_kind).unwrap();
    }

    pub fn read_line(&mut self) -> String {
        use std::io::Read;
        let stdout = self.0.stdout.as_mut().unwrap();
        let read_byte = || {
            let mut byte = [0];
            (stdout.read_exact(&mut byte).is_ok() && byte[0] != b'\n').then_some(byte[0])
        };
        String::from_utf8(std::iter::from_fn(read_byte).collect()).unwrap()
    }
}

impl Drop for BackgroundProcess {
    fn drop(&mut self) {
        self.0.kill().ok();
        self.0.wait().ok();
    }
}

impl TestHost {
    /// Creates a host with the current build, or with the binary that `HOPVINE_PROGRAM` names.
    pub fn new(host_name: &str) -> Self {
        Self::with_binary(
            host_name,
            &std::env::var("HOPVINE_PROGRAM").unwrap_or(HOPVINE_BINARY.to_owned()),
        )
    }

    /// Creates a host with the latest release installed.
    pub fn with_released_binary(host_name: &str) -> Self {
        Self::with_binary(
            host_name,
            &std::env::var("HOPVINE_RELEASED").expect("`tests/run` has built the release"),
        )
    }

    /// Replaces the installed binary with the current build. A running daemon is not restarted.
    pub fn upgrade_binary(&self) {
        self.run_shell(&format!("mount --bind '{HOPVINE_BINARY}' bin/hopvine"));
    }

    pub fn was_released_binary_installed(&self) -> bool {
        self.was_released_binary_installed.load(Ordering::Relaxed)
    }

    /// Replaces the package's executable on a booted host with that of the previous release.
    pub fn install_previous_release(&self) {
        self.run_shell("install /released /usr/bin/hopvine");
        self.was_released_binary_installed
            .store(true, Ordering::Relaxed);
    }

    /// Hides the BPF file system, so that the daemon attaches its tc filters to a qdisc.
    pub fn disable_tcx(&self) {
        self.run_shell("mount -t tmpfs none /sys/fs/bpf");
    }

    /// Runs a command with the previous release, whichever binary is installed.
    #[track_caller]
    pub fn run_released_binary(&self, arguments: &str) -> String {
        let binary_path = match *self.init_pid.lock().unwrap() {
            Some(_) => "/released".to_owned(),
            None => std::env::var("HOPVINE_RELEASED").expect("`tests/run` has built the release"),
        };
        self.run_shell(&format!("'{binary_path}' {arguments}"))
    }

    pub fn with_binary(host_name: &str, binary_path: &str) -> Self {
        let host_temporary_directory = tempfile::Builder::new()
            .prefix("hopvine-test-")
            .permissions(PermissionsExt::from_mode(0o755))
            .tempdir()
            .unwrap();
        let setup_script = "printf '127.0.0.1 localhost\\n' > hosts && : > resolv.conf && mkdir bin \
            && mount --bind hosts /etc/hosts && mount --bind resolv.conf \"$(readlink -f /etc/resolv.conf)\" && mount -t tmpfs -o mode=755 none /run && mount -t bpf none /sys/fs/bpf \
            && if [ ! -e /etc/resolv.conf ]; then mkdir -p \"$(dirname \"$(readlink -m /etc/resolv.conf)\")\" && ln -s \"$PWD/resolv.conf\" \"$(readlink -m /etc/resolv.conf)\"; fi \
            && : > bin/hopvine && mount --bind \"$0\" bin/hopvine && ip link set lo up \
            && sysctl -qw net.ipv4.ip_forward=0 net.ipv6.conf.default.accept_dad=0 && echo ready && exec cat";
        let mut unshare_command = Command::new("unshare");
        unshare_command
            .args(["--net", "--mount", "sh", "-c", setup_script, binary_path])
            .current_dir(host_temporary_directory.path());
        let mut namespace_holder_process = unshare_command
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .expect("`unshare` runs");
        let mut ready_line = String::new();
        BufReader::new(namespace_holder_process.stdout.take().unwrap())
            .read_line(&mut ready_line)
            .unwrap();
        assert_eq!(
            ready_line, "ready\n",
            "cannot create the namespaces: run the tests with `tests/run`"
        );
        Self {
            name: host_name.to_owned(),
            node_directory: host_temporary_directory.path().join("node"),
            was_released_binary_installed: std::env::var("HOPVINE_RELEASED")
                .is_ok_and(|released_binary_path| released_binary_path == binary_path)
                .into(),
            namespace_holder: namespace_holder_process,
            host_temporary_directory,
            init_pid: Mutex::new(None),
        }
    }

    /// Makes later commands run in the booted system whose init process is `init_pid`. Returns the
    /// previous value.
    pub fn set_init_pid(&self, init_pid: Option<u32>) -> Option<u32> {
        std::mem::replace(&mut self.init_pid.lock().unwrap(), init_pid)
    }

    /// Dumps the host's routes, policy rules, network sysctls, firewall ruleset and resolver files.
    pub fn dump_network_settings(&self) -> String {
        self.run_shell("for v in -4 -6; do ip $v route show table all | grep -v ' fe80:\\|^fe80:' | sort; ip $v rule; done; \
            sysctl -a -r '^net\\.ipv.\\.(conf\\.|ip_forward)' 2>/dev/null; nft --stateless list ruleset 2>/dev/null; cat /etc/hosts /etc/resolv.conf")
    }

    pub fn namespace_pid(&self) -> u32 {
        self.namespace_holder.id()
    }

    /// Returns the path of the file `file_name` in the working directory of this host's commands.
    pub fn get_file_path(&self, file_name: &str) -> PathBuf {
        self.host_temporary_directory.path().join(file_name)
    }

    pub fn build_command(&self, shell_script: &str) -> Command {
        let mut nsenter_command = Command::new("nsenter");
        if let Some(init_pid) = *self.init_pid.lock().unwrap() {
            let shell_script = format!("cd /mnt && {shell_script}");
            nsenter_command.args([
                "--all",
                "--root",
                "--target",
                &init_pid.to_string(),
                "sh",
                "-c",
                &shell_script,
            ]);
            nsenter_command
                .env_clear()
                .env("PATH", "/usr/sbin:/usr/bin:/sbin:/bin")
                .stdin(Stdio::null());
            return nsenter_command;
        }
        nsenter_command.args([
            "--net",
            "--mount",
            "--target",
            &self.namespace_pid().to_string(),
            "--wd",
            "sh",
            "-c",
            shell_script,
        ]);
        nsenter_command.env(
            "PATH",
            format!(
                "{}:{}:/usr/sbin:/sbin",
                self.get_file_path("bin").display(),
                std::env::var("PATH").unwrap()
            ),
        );
        nsenter_command
            .env("HOPVINE_DIR", &self.node_directory)
            .env("LC_ALL", "C")
            .stdin(Stdio::null());
        let shim_path = self.get_file_path(OFFLOAD_SHIM_LIBRARY_FILE);
        if shim_path.exists() {
            nsenter_command.env("LD_PRELOAD", shim_path).env(
                "OFFLOAD_SHIM_DIRECTORY",
                self.host_temporary_directory.path(),
            );
        }
        nsenter_command
    }

    pub fn capture_output(&self, shell_script: &str) -> Output {
        self.build_command(shell_script).output().unwrap()
    }

    pub fn command_succeeds(&self, shell_script: &str) -> bool {
        self.capture_output(shell_script).status.success()
    }

    #[track_caller]
    pub fn run_shell(&self, shell_script: &str) -> String {
        let process_output = self.capture_output(shell_script);
        let [stdout, stderr] = [process_output.stdout, process_output.stderr]
            .map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
        assert!(
            process_output.status.success(),
            "on {}, `{shell_script}` failed:\n{stdout}{stderr}",
            self.name
        );
        stdout
    }

    /// Asserts that `shell_script` exits with `expected_exit_code`, and that its stderr contains
    /// `expected_stderr`.
    #[track_caller]
    pub fn assert_command_fails(
        &self,
        shell_script: &str,
        expected_exit_code: i32,
        expected_stderr: &str,
    ) {
        let process_output = self.capture_output(shell_script);
        let stderr = String::from_utf8_lossy(&process_output.stderr);
        assert!(
            process_output.status.code() == Some(expected_exit_code)
                && stderr.contains(expected_stderr),
            "on {}, `{shell_script}` ended with {} and this stderr:\n{stderr}",
            self.name,
            process_output.status
        );
    }

    pub fn spawn_background(&self, shell_script: &str) -> BackgroundProcess {
        let log_file = File::options()
            .append(true)
            .create(true)
            .open(self.get_file_path("background.log"))
            .unwrap();
        BackgroundProcess(
            self.build_command(&format!("exec {shell_script}"))
                .stdout(Stdio::piped())
                .stderr(log_file)
                .spawn()
                .unwrap(),
        )
    }

    /// Uses `strace` to inject `fault_spec` into the daemon's `syscall_name`, until the returned
    /// process is dropped.
    pub fn inject_syscall_fault(&self, syscall_name: &str, fault_spec: &str) -> BackgroundProcess {
        self.run_shell(": > background.log");
        let strace_process = self.spawn_background(&format!(
            "strace -o trace.log -p {} -e trace={syscall_name} -e inject={syscall_name}:{fault_spec}",
            self.find_daemon_pid().unwrap()
        ));
        wait_until("strace is attached", || {
            self.command_succeeds("grep -q attached background.log")
        });
        strace_process
    }

    /// Returns the byte and packet counters of `interface_name`. `tx_or_rx` is `tx` or `rx`.
    pub fn read_interface_counters(&self, interface_name: &str, tx_or_rx: &str) -> [u64; 2] {
        let link_stats_json: Value =
            serde_json::from_str(&self.run_shell(&format!("ip -s -j link show {interface_name}")))
                .unwrap();
        ["bytes", "packets"].map(|counter_name| {
            link_stats_json[0]["stats64"][tx_or_rx][counter_name]
                .as_u64()
                .unwrap()
        })
    }

    #[track_caller]
    pub fn apply_nft_rules(&self, nft_rules_text: &str) {
        File::create(self.get_file_path("rules.nft"))
            .and_then(|mut file| writeln!(file, "{nft_rules_text}"))
            .unwrap();
        self.run_shell("nft -f rules.nft");
    }

    /// Runs `namespace_operation` in this host's network namespace, so that the sockets that it
    /// opens belong to this host.
    pub fn run_in_namespace<T: Send>(&self, namespace_operation: impl FnOnce() -> T + Send) -> T {
        let namespace_file = File::open(format!("/proc/{}/ns/net", self.namespace_pid())).unwrap();
        let enter_and_run = || {
            nix::sched::setns(namespace_file, nix::sched::CloneFlags::CLONE_NEWNET).unwrap();
            namespace_operation()
        };
        std::thread::scope(|thread_scope| thread_scope.spawn(enter_and_run).join().unwrap())
    }

    #[track_caller]
    pub fn run_hopvine(&self, arguments: &str) -> String {
        self.run_shell(&format!("hopvine {arguments}"))
    }

    #[track_caller]
    pub fn run_hopvine_json(&self, arguments: &str) -> Value {
        serde_json::from_str(&self.run_hopvine(&format!("{arguments} --json"))).unwrap()
    }

    pub fn get_mesh_ipv4(&self) -> Ipv4Addr {
        self.run_hopvine_json("status")["self"]["ipv4"]
            .as_str()
            .unwrap()
            .parse()
            .unwrap()
    }

    pub fn get_mesh_ipv6(&self) -> Ipv6Addr {
        self.run_hopvine_json("status")["self"]["ipv6"]
            .as_str()
            .unwrap()
            .parse()
            .unwrap()
    }

    /// Returns the entry for `peer_host` in this node's `status` output, or JSON null if there is
    /// none.
    pub fn get_peer_status(&self, peer_host: &Self) -> Value {
        self.run_hopvine_json("status")["peers"]
            .as_array()
            .unwrap()
            .iter()
            .find(|peer_json| peer_json["name"] == *peer_host.name)
            .cloned()
            .unwrap_or_default()
    }

    pub fn list_neighbours(&self) -> Vec<String> {
        let is_linked = |peer_json: &&Value| peer_json["linked"] == true;
        self.run_hopvine_json("status")["peers"]
            .as_array()
            .unwrap()
            .iter()
            .filter(is_linked)
            .map(|peer_json| peer_json["name"].as_str().unwrap().to_owned())
            .collect()
    }

    pub fn get_warnings(&self) -> String {
        self.run_hopvine_json("status")["warnings"].to_string()
    }

    /// Returns the entries of `warning_details` in the `status` output whose code is
    /// `warning_code`.
    pub fn find_status_warnings(&self, warning_code: &str) -> Vec<Value> {
        let status_json = self.run_hopvine_json("status");
        let warnings = status_json["warning_details"].as_array().unwrap().iter();
        warnings
            .filter(|warning| warning["code"] == warning_code)
            .cloned()
            .collect()
    }

    pub fn has_warning(&self, warning_code: &str, warning_subject_name: Option<&str>) -> bool {
        (self.find_status_warnings(warning_code).iter())
            .any(|warning| warning["subject"]["name"].as_str() == warning_subject_name)
    }

    pub fn get_drop_count(&self, drop_reason: &str) -> u64 {
        self.run_hopvine_json("metrics")["drops"][drop_reason]
            .as_u64()
            .unwrap_or(0)
    }

    pub fn can_ping(&self, address: impl std::fmt::Display) -> bool {
        self.command_succeeds(&format!("ping -c 1 -W 2 {address}"))
    }

    #[track_caller]
    pub fn wait_until_reachable(&self, peer_host: &Self) {
        let address = peer_host.get_mesh_ipv4();
        wait_until(&format!("{} pings {}", self.name, peer_host.name), || {
            self.can_ping(address)
        });
    }

    /// Returns the daemon's PID, if one is listening on this node's control socket.
    pub fn find_daemon_pid(&self) -> Option<Pid> {
        let socket = UnixStream::connect(format!(
            "/proc/{}/root{}/control.sock",
            self.namespace_pid(),
            self.node_directory.display()
        ))
        .ok()?;
        Some(Pid::from_raw(
            nix::sys::socket::getsockopt(&socket, nix::sys::socket::sockopt::PeerCredentials)
                .ok()?
                .pid(),
        ))
    }

    pub fn kill_daemon(&self) {
        kill(
            self.find_daemon_pid().expect("the daemon is running"),
            Signal::SIGKILL,
        )
        .unwrap();
        wait_until("the daemon has exited", || {
            self.find_daemon_pid().is_none() && self.command_succeeds("flock -n node/lock true")
        });
    }
}

/// Reads a memory `proc_status_field_name` of `/proc/PID/status`, in KiB.
pub fn read_memory_kib(pid: impl std::fmt::Display, proc_status_field_name: &str) -> u64 {
    let proc_status_text = std::fs::read_to_string(format!("/proc/{pid}/status")).unwrap();
    proc_status_text
        .lines()
        .find_map(|line| {
            line.strip_prefix(proc_status_field_name)?
                .split_whitespace()
                .nth(1)?
                .parse()
                .ok()
        })
        .unwrap()
}

impl Drop for TestHost {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let diagnostic_output = self.capture_output("tail -n 15 node/daemon.log background.log; timeout 2 hopvine status; timeout 2 hopvine metrics | grep ^hopvine_drops");
            eprintln!(
                "---- {}\n{}",
                self.name,
                String::from_utf8_lossy(&diagnostic_output.stdout)
            );
        }
        self.find_daemon_pid().map(|pid| kill(pid, Signal::SIGKILL));
        let _ = self.namespace_holder.stdin.take();
        self.namespace_holder.wait().ok();
    }
}
