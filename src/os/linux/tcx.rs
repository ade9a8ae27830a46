//! Attaches filter programs to an interface's tcx hooks, which Linux has had since 6.6. They need
//! no qdisc, so a traffic shaper can still add its `ingress` qdisc.
//!
//! Each attachment is a BPF link that is pinned in the BPF file system. The pin keeps the filter in
//! force after the process exits, and lets the next process find it.

use std::collections::BTreeMap;
use std::ffi::CString;
use std::io;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::{Mutex, PoisonError};

use nix::sys::statfs::{BPF_FS_MAGIC, statfs};

use super::ebpf::{EbpfInstruction, translate_classifier};
use crate::wire::NodeId;

const BPF_FILE_SYSTEM_PATH: &str = "/sys/fs/bpf";
const BPF_PIN_DIRECTORY: &str = "/sys/fs/bpf/hopvine";
/// The kernel's limit on the programs on one hook, `BPF_MPROG_MAX`.
const MAX_HOOK_PROGRAMS: usize = 64;

const BPF_PROG_LOAD: i32 = 5;
const BPF_OBJ_PIN: i32 = 6;
const BPF_OBJ_GET: i32 = 7;
const BPF_PROG_GET_FD_BY_ID: i32 = 13;
const BPF_OBJ_GET_INFO_BY_FD: i32 = 15;
const BPF_PROG_QUERY: i32 = 16;
const BPF_LINK_CREATE: i32 = 28;
const BPF_LINK_UPDATE: i32 = 29;
const BPF_LINK_GET_FD_BY_ID: i32 = 30;
const BPF_LINK_DETACH: i32 = 34;
const BPF_PROG_TYPE_SCHED_CLS: u32 = 3;
/// With no reference program, this flag puts a program first, where no other can skip it.
const BPF_F_BEFORE: u32 = 1 << 3;
/// The attach types `BPF_TCX_INGRESS` and `BPF_TCX_EGRESS`, with their names in a pin's path.
const TCX_HOOKS: [(u32, &str); 2] = [(46, "ingress"), (47, "egress")];

/// An interface's classic BPF programs, for ingress and for egress.
pub type InterfacePrograms = [Vec<libc::sock_filter>; 2];

/// Calls `bpf(2)` with the concatenation of `bpf_attribute_fields` as its attributes.
///
/// # Safety
/// Each address in `bpf_attribute_fields` must be valid for the access that `bpf_command` makes.
unsafe fn call_bpf(bpf_command: i32, bpf_attribute_fields: &[&[u8]]) -> io::Result<i32> {
    let mut bpf_attr_bytes = bpf_attribute_fields.concat();
    let (attribute_pointer, attribute_len) = (bpf_attr_bytes.as_mut_ptr(), bpf_attr_bytes.len());
    // SAFETY: the kernel accesses `attribute_len` bytes, and the caller guarantees that the
    // addresses in them are valid.
    let return_value =
        unsafe { libc::syscall(libc::SYS_bpf, bpf_command, attribute_pointer, attribute_len) };
    Ok(nix::errno::Errno::result(return_value)? as i32)
}

/// Calls [`call_bpf`] with a `bpf_command` that returns a new file descriptor.
///
/// # Safety
/// As for [`call_bpf`].
unsafe fn open_bpf_object(bpf_command: i32, bpf_attribute_fields: &[&[u8]]) -> io::Result<OwnedFd> {
    // SAFETY: the caller guarantees the addresses, and nothing else owns the new descriptor.
    unsafe {
        call_bpf(bpf_command, bpf_attribute_fields).map(|raw_fd| OwnedFd::from_raw_fd(raw_fd))
    }
}

fn encode_memory_address<T>(raw_pointer: *const T) -> [u8; 8] {
    (raw_pointer.expose_provenance() as u64).to_ne_bytes()
}

fn encode_file_descriptor(file_descriptor: &OwnedFd) -> [u8; 4] {
    file_descriptor.as_raw_fd().to_ne_bytes()
}

/// Returns the NUL-terminated name by which the kernel lists the programs of `node_id`.
fn get_bpf_program_name(node_id: NodeId) -> [u8; 16] {
    let mut bpf_program_name = [0; 16];
    bpf_program_name[..15].copy_from_slice(format!("hopvine{:08x}", node_id.0 as u32).as_bytes());
    bpf_program_name
}

/// Returns the first `N` bytes of the kernel's `bpf_prog_info` or `bpf_link_info` for `object_fd`.
fn read_bpf_object_info<const N: usize>(object_fd: &OwnedFd) -> io::Result<[u8; N]> {
    let mut bpf_object_info = [0; N];
    let bpf_attribute_fields: [&[u8]; _] = [
        &encode_file_descriptor(object_fd),
        &(N as u32).to_ne_bytes(),
        &encode_memory_address(bpf_object_info.as_mut_ptr().cast_const()),
    ];
    // SAFETY: the kernel writes at most `N` bytes to `bpf_object_info`, whose zeros request no
    // further arrays.
    unsafe { call_bpf(BPF_OBJ_GET_INFO_BY_FD, &bpf_attribute_fields) }?;
    Ok(bpf_object_info)
}

fn load_program(node_id: NodeId, ebpf_instructions: &[EbpfInstruction]) -> io::Result<OwnedFd> {
    let bpf_attribute_fields: [&[u8]; _] = [
        &BPF_PROG_TYPE_SCHED_CLS.to_ne_bytes(),
        &(ebpf_instructions.len() as u32).to_ne_bytes(),
        &encode_memory_address(ebpf_instructions.as_ptr()),
        &encode_memory_address(c"MIT OR Apache-2.0".as_ptr()),
        &[0; 24], // The verifier's log, the kernel version and the flags.
        &get_bpf_program_name(node_id),
    ];
    // SAFETY: the kernel only reads the instructions and the licence.
    unsafe { open_bpf_object(BPF_PROG_LOAD, &bpf_attribute_fields) }
}

struct TcxLink(OwnedFd);

impl TcxLink {
    fn create(program_fd: &OwnedFd, interface_index: u32, attach_type: u32) -> io::Result<Self> {
        let bpf_attribute_fields = [
            encode_file_descriptor(program_fd),
            interface_index.to_ne_bytes(),
            attach_type.to_ne_bytes(),
            BPF_F_BEFORE.to_ne_bytes(),
        ];
        // SAFETY: the attributes contain no address.
        unsafe { open_bpf_object(BPF_LINK_CREATE, &[bpf_attribute_fields.as_flattened()]) }
            .map(Self)
    }

    fn open_pinned(pin_path: &str) -> io::Result<Self> {
        let pin_path = CString::new(pin_path)?;
        // SAFETY: the kernel only reads the path.
        unsafe { open_bpf_object(BPF_OBJ_GET, &[&encode_memory_address(pin_path.as_ptr())]) }
            .map(Self)
    }

    fn pin(&self, pin_path: &str) -> io::Result<()> {
        let pin_path = CString::new(pin_path)?;
        let pin_path_pointer = encode_memory_address(pin_path.as_ptr());
        // SAFETY: the kernel only reads the path.
        unsafe {
            call_bpf(
                BPF_OBJ_PIN,
                &[&pin_path_pointer, &encode_file_descriptor(&self.0)],
            )
        }
        .map(drop)
    }

    /// Returns the index of the link's interface, or 0 if that interface has been deleted.
    fn get_interface_index(&self) -> io::Result<u32> {
        // `tcx.ifindex` is at offset 16.
        let [.., a, b, c, d] = read_bpf_object_info::<20>(&self.0)?;
        Ok(u32::from_ne_bytes([a, b, c, d]))
    }

    /// Replaces the link's program atomically.
    fn replace_program(&self, program_fd: &OwnedFd) -> io::Result<()> {
        let bpf_attribute_fields = [&self.0, program_fd].map(encode_file_descriptor);
        // SAFETY: the attributes contain no address.
        unsafe { call_bpf(BPF_LINK_UPDATE, &[bpf_attribute_fields.as_flattened()]) }.map(drop)
    }

    fn detach(&self) -> io::Result<()> {
        // SAFETY: the attributes contain no address.
        unsafe { call_bpf(BPF_LINK_DETACH, &[&encode_file_descriptor(&self.0)]) }.map(drop)
    }
}

fn remove_pin(pin_path: &str) -> io::Result<()> {
    // Removing the pin detaches the link too, but only after a delay.
    TcxLink::open_pinned(pin_path)
        .and_then(|tcx_link| tcx_link.detach())
        .ok();
    match std::fs::remove_file(pin_path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        result => result,
    }
}

/// Detaches the filters of `node_id` from the interface at `interface_index` without using their
/// pins, which another mount namespace may hide. Needs `CAP_SYS_ADMIN`.
pub fn detach_by_name(node_id: NodeId, interface_index: u32) -> io::Result<()> {
    for (attach_type, _) in TCX_HOOKS {
        let [mut program_ids, mut link_ids] = [[0_u32; MAX_HOOK_PROGRAMS]; 2];
        let bpf_attribute_fields: [&[u8]; _] = [
            &interface_index.to_ne_bytes(),
            &attach_type.to_ne_bytes(),
            &[0; 8], // The query and attach flags.
            &encode_memory_address(program_ids.as_mut_ptr().cast_const()),
            &(MAX_HOOK_PROGRAMS as u32).to_ne_bytes(),
            &[0; 12], // Padding, and the address of the programs' flags.
            &encode_memory_address(link_ids.as_mut_ptr().cast_const()),
            &[0; 16], // The address of the links' flags, and the revision.
        ];
        // SAFETY: the kernel writes at most the given number of ids to each array.
        unsafe { call_bpf(BPF_PROG_QUERY, &bpf_attribute_fields) }?;
        let open_bpf_object_by_id = |bpf_command, bpf_object_id: u32| {
            // SAFETY: the attributes contain no address.
            unsafe { open_bpf_object(bpf_command, &[&bpf_object_id.to_ne_bytes()]) }
        };
        let program_and_link_ids = program_ids.into_iter().zip(link_ids);
        for (program_id, link_id) in program_and_link_ids.filter(|(_, link_id)| *link_id != 0) {
            let program_fd = open_bpf_object_by_id(BPF_PROG_GET_FD_BY_ID, program_id)?;
            // The name is at offset 64.
            if read_bpf_object_info::<80>(&program_fd)?.ends_with(&get_bpf_program_name(node_id)) {
                TcxLink(open_bpf_object_by_id(BPF_LINK_GET_FD_BY_ID, link_id)?).detach()?;
            }
        }
    }
    Ok(())
}

fn list_bpf_pin_paths() -> Vec<String> {
    let directory_entries = std::fs::read_dir(BPF_PIN_DIRECTORY).into_iter().flatten();
    directory_entries
        .filter_map(|directory_entry| {
            directory_entry
                .ok()?
                .path()
                .into_os_string()
                .into_string()
                .ok()
        })
        .collect()
}

/// Returns the common start of the paths of the pins of `node_id`. The network namespace is
/// included, because several namespaces can share the file system.
fn get_pin_path_prefix(node_id: NodeId) -> String {
    let network_namespace_inode = std::fs::metadata("/proc/thread-self/ns/net")
        .map_or(0, |namespace_metadata| namespace_metadata.ino());
    format!("{BPF_PIN_DIRECTORY}/{node_id}-{network_namespace_inode}-")
}

/// The programs that this process has attached, by the paths of their pins.
#[derive(Default)]
pub struct TcxFilters(Mutex<BTreeMap<String, Vec<EbpfInstruction>>>);

impl TcxFilters {
    /// Attaches or updates the filters of `node_id` on the interface at `interface_index`.
    pub fn attach_programs(
        &self,
        node_id: NodeId,
        interface_index: u32,
        interface_programs: &InterfacePrograms,
    ) -> io::Result<()> {
        if statfs(BPF_FILE_SYSTEM_PATH)?.filesystem_type() != BPF_FS_MAGIC {
            return Err(io::Error::other(format!(
                "no BPF file system is mounted at {BPF_FILE_SYSTEM_PATH}"
            )));
        }
        std::fs::create_dir_all(BPF_PIN_DIRECTORY)?;
        let bpf_pin_path_prefix = get_pin_path_prefix(node_id);
        let mut attached_programs = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        for ((attach_type, hook_name), classic_program) in
            TCX_HOOKS.into_iter().zip(interface_programs)
        {
            let pin_path = format!("{bpf_pin_path_prefix}{interface_index}-{hook_name}");
            let ebpf_instructions = translate_classifier(classic_program).ok_or_else(|| {
                io::Error::other(format!(
                    "cannot translate {} instructions",
                    classic_program.len()
                ))
            })?;
            let existing_tcx_link = TcxLink::open_pinned(&pin_path)
                .ok()
                .filter(|tcx_link| tcx_link.get_interface_index().ok() == Some(interface_index));
            match existing_tcx_link {
                Some(_) if attached_programs.get(&pin_path) == Some(&ebpf_instructions) => continue,
                Some(tcx_link) => {
                    tcx_link.replace_program(&load_program(node_id, &ebpf_instructions)?)?
                }
                None => {
                    remove_pin(&pin_path)?;
                    TcxLink::create(
                        &load_program(node_id, &ebpf_instructions)?,
                        interface_index,
                        attach_type,
                    )?
                    .pin(&pin_path)?;
                }
            }
            attached_programs.insert(pin_path, ebpf_instructions);
        }
        Ok(())
    }

    /// Removes the filters of `node_id` from all interfaces but those in
    /// `retained_interface_indices`. Also removes any node's pins whose interface no longer exists.
    pub fn detach_programs(
        &self,
        node_id: NodeId,
        retained_interface_indices: &[u32],
    ) -> io::Result<()> {
        let bpf_pin_path_prefix = get_pin_path_prefix(node_id);
        let mut attached_programs = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let mut result = Ok(());
        for pin_path in list_bpf_pin_paths() {
            match pin_path.strip_prefix(&bpf_pin_path_prefix) {
                Some(path_suffix) => {
                    let interface_index = path_suffix
                        .split('-')
                        .next()
                        .and_then(|interface_index_text| interface_index_text.parse().ok());
                    if interface_index.is_none_or(|bpf_pin_interface_index| {
                        !retained_interface_indices.contains(&bpf_pin_interface_index)
                    }) {
                        result = result.and(remove_pin(&pin_path));
                    }
                }
                None => {
                    let tcx_link = TcxLink::open_pinned(&pin_path);
                    if matches!(
                        tcx_link.and_then(|tcx_link| tcx_link.get_interface_index()),
                        Ok(0)
                    ) {
                        remove_pin(&pin_path).ok();
                    }
                }
            }
        }
        attached_programs.retain(|pin_path, _| Path::new(pin_path).exists());
        result
    }
}
