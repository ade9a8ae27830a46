//! Console set-up, PowerShell command syntax, and running other programs on Windows.

use std::io;
use std::os::windows::process::CommandExt;
use std::process::{Command, ExitStatus};

use windows_sys::Win32::Foundation::{HANDLE_FLAG_INHERIT, SetHandleInformation};
use windows_sys::Win32::System::Console::{
    ENABLE_VIRTUAL_TERMINAL_PROCESSING, GetConsoleMode, GetStdHandle, STD_ERROR_HANDLE,
    STD_INPUT_HANDLE, STD_OUTPUT_HANDLE, SetConsoleMode,
};
use windows_sys::Win32::System::Threading::{
    CREATE_NEW_PROCESS_GROUP, CREATE_NO_WINDOW, DETACHED_PROCESS,
};

/// The path of PowerShell, relative to the system directory.
pub(super) const POWERSHELL_PROGRAM: &str = r"WindowsPowerShell\v1.0\powershell";

/// Enables the console's processing of ANSI escape sequences for colours and cursor movement.
pub fn prepare_console() {
    for std_handle_id in [STD_OUTPUT_HANDLE, STD_ERROR_HANDLE] {
        let mut console_mode = 0;
        // SAFETY: both calls fail harmlessly on a handle that is not a console.
        unsafe {
            let console_handle = GetStdHandle(std_handle_id);
            if GetConsoleMode(console_handle, &raw mut console_mode) != 0 {
                SetConsoleMode(
                    console_handle,
                    console_mode | ENABLE_VIRTUAL_TERMINAL_PROCESSING,
                );
            }
        }
    }
}

pub fn format_route_removal_command(prefix: ipnet::IpNet) -> String {
    format!("Remove-NetRoute -Confirm:$false -DestinationPrefix {prefix}")
}

/// Configures `child_command` so that the child process outlives this process's console.
pub fn detach_from_terminal(child_command: &mut Command) -> &mut Command {
    // A child inherits every inheritable handle, and a pipeline would wait until the child closed
    // the standard ones.
    for std_handle_id in [STD_INPUT_HANDLE, STD_OUTPUT_HANDLE, STD_ERROR_HANDLE] {
        // SAFETY: this fails harmlessly if there is no such handle.
        unsafe { SetHandleInformation(GetStdHandle(std_handle_id), HANDLE_FLAG_INHERIT, 0) };
    }
    child_command.creation_flags(DETACHED_PROCESS | CREATE_NEW_PROCESS_GROUP)
}

/// Creates a command for a system program by its absolute path, because the default search would
/// start in the directory that this program was run from.
pub fn build_tool_command(program_name: &str) -> Command {
    let mut tool_command = Command::new(
        super::get_system_directory()
            .join(program_name)
            .with_extension("exe"),
    );
    tool_command
        .creation_flags(CREATE_NO_WINDOW)
        .env_remove(crate::os::environment::INVITE_VARIABLE);
    tool_command
}

/// Runs a shell command that was written for the user to type, with its output on stderr.
pub fn run_shell_command(command_line: &str) -> io::Result<ExitStatus> {
    // An alias is needed because this program may not be on `PATH`.
    let powershell_script = format!("Set-Alias hopvine $env:HOPVINE_SELF; {command_line}");
    build_tool_command(POWERSHELL_PROGRAM)
        .args([
            "-NoProfile",
            "-NonInteractive",
            "-Command",
            &powershell_script,
        ])
        .env("HOPVINE_SELF", std::env::current_exe()?)
        .stdout(io::stderr())
        .status()
}
