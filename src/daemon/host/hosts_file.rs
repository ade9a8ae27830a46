//! Maintains a marked block of members' names in the hosts file.

use std::collections::BTreeSet;
use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use crate::api::error_report::ErrorReport;
use crate::api::remedy::RemedyAction;
use crate::daemon::store::directories::{NodeDirectories, describe_io_error};
use crate::os::{self, files, get_hosts_file_path};
use crate::roster::name::Name;

/// Names that programs expect to refer to this machine or its link, whether or not the hosts file
/// lists them.
const RESERVED_HOSTNAMES: [&str; 6] = [
    "localhost",
    "broadcasthost",
    "ip6-localhost",
    "ip6-loopback",
    "ip6-allnodes",
    "ip6-allrouters",
];

#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct HostsEntry {
    pub address: IpAddr,
    pub name: Name,
    /// Whether the name is also listed without the domain, unless another line of the file already
    /// has it.
    #[serde(rename = "bare")]
    pub has_short_alias: bool,
}

/// Sets the block for `mesh_domain` in the hosts file to `hosts_entries`, or removes the block if
/// `hosts_entries` is empty.
pub fn update_hosts_block(
    directories: &NodeDirectories,
    mesh_domain: &str,
    hosts_entries: &[HostsEntry],
) -> anyhow::Result<()> {
    let current_hosts_file_bytes = std::fs::read(get_hosts_file_path()).unwrap_or_default();
    if replace_hosts_block(&current_hosts_file_bytes, mesh_domain, hosts_entries)
        == current_hosts_file_bytes
    {
        return Ok(());
    }
    match rewrite_hosts_file(mesh_domain, hosts_entries) {
        Err(error)
            if error.kind() == io::ErrorKind::ReadOnlyFilesystem
                && directories.is_supervised()
                && !is_hosts_file_immutable() =>
        {
            files::replace_atomically(
                &directories.hosts_entries_path(),
                &serde_json::to_vec(&(mesh_domain, hosts_entries))?,
                files::PRIVATE_FILE_MODE,
            )?;
            os::service::write_hosts_file(directories.network_label.as_ref())
        }
        result => result.map_err(|error| {
            let write_error = describe_io_error(error, "write", &get_hosts_file_path());
            ErrorReport::new(format!("{write_error}, so members' names do not resolve"))
                .with_action(
                    "disable member names",
                    RemedyAction::set_config("names", false),
                )
                .into()
        }),
    }
}

/// Returns whether the hosts file is read-only for every process, as when it is a link into a
/// package store.
fn is_hosts_file_immutable() -> bool {
    std::fs::metadata(get_hosts_file_path())
        .is_ok_and(|file_metadata| file_metadata.permissions().readonly())
}

/// Writes the hosts file block that [`update_hosts_block`] saved as a request when the hosts file
/// was read-only for the daemon. The request is validated, so that the daemon can add only member
/// names under an `.internal` domain.
pub fn write_requested_hosts_block(directories: &NodeDirectories) -> anyhow::Result<()> {
    let (mesh_domain, hosts_entries): (String, Vec<HostsEntry>) =
        serde_json::from_slice(&files::read_if_owned(&directories.hosts_entries_path())?)?;
    let network_name: Name = mesh_domain.trim_end_matches(".internal").parse()?;

    rewrite_hosts_file(&format!("{network_name}.internal"), &hosts_entries)
        .map_err(|error| describe_io_error(error, "write", &get_hosts_file_path()))
}

/// Rewrites the hosts file in place, because it may be a bind mount. The block goes last and only
/// the bytes that differ are written, so a crash cannot damage the lines above it.
fn rewrite_hosts_file(mesh_domain: &str, hosts_entries: &[HostsEntry]) -> io::Result<()> {
    let mut file = File::options()
        .read(true)
        .write(true)
        .open(get_hosts_file_path())?;
    // Another node on this host may be writing too. Any user can hold the lock, so the wait for it
    // is limited.
    for _ in (0..20).take_while(|_| file.try_lock().is_err()) {
        std::thread::sleep(std::time::Duration::from_millis(25));
    }
    let mut old_contents = Vec::new();
    file.read_to_end(&mut old_contents)?;
    let new_contents = replace_hosts_block(&old_contents, mesh_domain, hosts_entries);
    let common_prefix_byte_count = old_contents
        .iter()
        .zip(&new_contents)
        .take_while(|(old_byte, new_byte)| old_byte == new_byte)
        .count();
    // The file is extended first, so that a full disk is detected before anything is overwritten.
    let file_append_result =
        file.write_all(new_contents.get(old_contents.len()..).unwrap_or_default());
    file_append_result.inspect_err(|_| {
        let _ = file.set_len(old_contents.len() as u64);
    })?;
    file.seek(SeekFrom::Start(common_prefix_byte_count as u64))?;
    file.write_all(&new_contents[common_prefix_byte_count..])?;
    file.set_len(new_contents.len() as u64)
}

/// Returns the host names on a line of the hosts file, in lower case.
fn parse_hostnames(line: &[u8]) -> Vec<String> {
    let line = String::from_utf8_lossy(line).to_lowercase();
    let line_without_comment = line.split('#').next().unwrap_or_default();
    line_without_comment
        .split_whitespace()
        .skip(1)
        .map(str::to_owned)
        .collect()
}

fn replace_hosts_block(
    file_contents: &[u8],
    mesh_domain: &str,
    hosts_entries: &[HostsEntry],
) -> Vec<u8> {
    let begin_marker = format!("# BEGIN hopvine {mesh_domain}");
    let end_marker = format!("# END hopvine {mesh_domain}");
    let domain_suffix = format!(".{mesh_domain}");
    let mut other_lines: Vec<&[u8]> = Vec::new();
    let mut existing_block: Vec<u8> = Vec::new();
    let mut is_inside_managed_block = false;
    for line in file_contents.split_inclusive(|byte| *byte == b'\n') {
        let trimmed_line = line.trim_ascii();
        is_inside_managed_block |= trimmed_line == begin_marker.as_bytes();
        // A line that another program put between the markers, or that follows a missing end
        // marker, is preserved.
        let is_mesh_hosts_entry = || {
            parse_hostnames(line)
                .first()
                .is_some_and(|hostname| hostname.ends_with(&domain_suffix))
        };
        if is_inside_managed_block
            && (trimmed_line == begin_marker.as_bytes()
                || trimmed_line == end_marker.as_bytes()
                || is_mesh_hosts_entry())
        {
            existing_block.extend(line);
        } else {
            other_lines.push(line);
        }
        is_inside_managed_block &= trimmed_line != end_marker.as_bytes();
    }
    let mut new_contents = other_lines.concat();
    if hosts_entries.is_empty() {
        return new_contents;
    }
    let mut existing_hostnames: BTreeSet<String> =
        other_lines.into_iter().flat_map(parse_hostnames).collect();
    existing_hostnames.extend(RESERVED_HOSTNAMES.map(str::to_owned));
    let format_entry = |HostsEntry {
                            address,
                            name: member_name,
                            has_short_alias: is_short_alias_requested,
                        }: &HostsEntry| {
        let member_name = member_name.to_string();
        // A name that consists only of digits would be parsed as an address.
        if *is_short_alias_requested
            && !existing_hostnames.contains(&member_name)
            && member_name.parse::<u64>().is_err()
        {
            format!("{address} {member_name}{domain_suffix} {member_name}\n")
        } else {
            format!("{address} {member_name}{domain_suffix}\n")
        }
    };
    let new_hosts_block = format!(
        "{begin_marker}\n{}{end_marker}\n",
        hosts_entries.iter().map(format_entry).collect::<String>()
    );
    // An unchanged block stays where it is. If it moved to the end each time, two nodes on one host
    // would rewrite the file forever.
    if existing_block == new_hosts_block.as_bytes() {
        return file_contents.to_vec();
    }
    new_contents.extend(
        new_contents
            .last()
            .is_some_and(|last_byte| *last_byte != b'\n')
            .then_some(b'\n'),
    );
    new_contents.extend(new_hosts_block.bytes());
    new_contents
}

#[cfg(test)]
mod tests {
    use super::*;

    fn build_hosts_entries(member_name: &str) -> [HostsEntry; 1] {
        [HostsEntry {
            address: [10, 87, 0, 2].into(),
            name: member_name.parse().unwrap(),
            has_short_alias: true,
        }]
    }

    fn build_ben_hosts_entries() -> [HostsEntry; 1] {
        build_hosts_entries("ben")
    }

    #[test]
    fn lines_outside_block_are_preserved() {
        let original_contents =
            b"127.0.0.1 localhost\r\n# caf\xe9 ben\n10.0.0.1 mine.home.internal\n".to_vec();
        let updated_contents = replace_hosts_block(
            &original_contents,
            "home.internal",
            &build_ben_hosts_entries(),
        );
        assert!(
            updated_contents
                .ends_with(b"\n10.87.0.2 ben.home.internal ben\n# END hopvine home.internal\n")
        );
        assert_eq!(
            replace_hosts_block(
                &updated_contents,
                "home.internal",
                &build_ben_hosts_entries()
            ),
            updated_contents
        );
        assert_eq!(
            replace_hosts_block(&updated_contents, "work.internal", &[]),
            updated_contents
        );
        assert_eq!(
            replace_hosts_block(&updated_contents, "home.internal", &[]),
            original_contents
        );
        let hosts_without_end_marker =
            b"# BEGIN hopvine home.internal\n10.87.0.2 ben.home.internal\n192.0.2.1 printer\n";
        assert_eq!(
            replace_hosts_block(hosts_without_end_marker, "home.internal", &[]),
            b"192.0.2.1 printer\n"
        );
    }

    #[test]
    fn short_alias_yields_to_other_entries_and_two_blocks_are_stable() {
        let to_text = |file_contents: &[u8]| String::from_utf8(file_contents.to_vec()).unwrap();
        let mut file_contents =
            replace_hosts_block(b"", "home.internal", &build_ben_hosts_entries());
        let two_block_hosts_file =
            replace_hosts_block(&file_contents, "work.internal", &build_ben_hosts_entries());
        assert!(to_text(&two_block_hosts_file).contains(" ben.work.internal\n"));
        assert_eq!(
            replace_hosts_block(
                &two_block_hosts_file,
                "home.internal",
                &build_ben_hosts_entries()
            ),
            two_block_hosts_file
        );
        file_contents.extend(b"192.0.2.1\tprinter BEN\n");
        assert!(
            to_text(&replace_hosts_block(
                &file_contents,
                "home.internal",
                &build_ben_hosts_entries()
            ))
            .contains(" ben.home.internal\n")
        );
        let reserved_name_entries = build_hosts_entries("localhost");
        assert!(
            to_text(&replace_hosts_block(
                b"",
                "home.internal",
                &reserved_name_entries
            ))
            .contains(" localhost.home.internal\n")
        );
    }
}
