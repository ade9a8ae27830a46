//! File operations. A file that holds secrets is inaccessible to other users from the moment of its
//! creation.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::windows::io::FromRawHandle;
use std::path::Path;

use windows_sys::Win32::Foundation::{GENERIC_READ, GENERIC_WRITE, INVALID_HANDLE_VALUE};
use windows_sys::Win32::Storage::FileSystem::{
    CREATE_NEW, CreateDirectoryW, CreateFileW, FILE_ATTRIBUTE_NORMAL, FILE_SHARE_DELETE,
    FILE_SHARE_READ, FILE_SHARE_WRITE, OPEN_ALWAYS,
};

use super::security::{self, SecurityDescriptor};
use super::to_wide_string;

/// The mode for a file that holds secrets, which gets a restricted access control list.
pub const PRIVATE_FILE_MODE: u32 = 0o600;
/// The mode for a file that inherits the permissions of its directory.
pub const PUBLIC_FILE_MODE: u32 = 0o644;
/// The number of attempts to rename a file, as a virus scanner or the search indexer may briefly
/// hold a new file open.
const MAX_RENAME_ATTEMPTS: u32 = 20;

fn is_in_user_directory(file_path: &Path) -> bool {
    super::get_user_directories()
        .is_some_and(|[_, state_directory]| file_path.starts_with(state_directory))
}

fn open_for_writing(
    file_path: &Path,
    creation_disposition: u32,
    mode_bits: u32,
) -> io::Result<File> {
    let security_descriptor = (mode_bits == PRIVATE_FILE_MODE)
        .then(|| SecurityDescriptor::new_restricted(is_in_user_directory(file_path), ""))
        .transpose()?;
    let security_attributes = security_descriptor
        .as_ref()
        .map(SecurityDescriptor::to_security_attributes);
    // SAFETY: the path is NUL-terminated, the attributes outlive the call, and a valid returned
    // handle has no other owner.
    unsafe {
        match CreateFileW(
            to_wide_string(file_path).as_ptr(),
            GENERIC_READ | GENERIC_WRITE,
            FILE_SHARE_READ | FILE_SHARE_WRITE | FILE_SHARE_DELETE,
            security_attributes
                .as_ref()
                .map_or(std::ptr::null(), std::ptr::from_ref),
            creation_disposition,
            FILE_ATTRIBUTE_NORMAL,
            std::ptr::null_mut(),
        ) {
            INVALID_HANDLE_VALUE => Err(io::Error::last_os_error()),
            file_handle => Ok(File::from_raw_handle(file_handle)),
        }
    }
}

/// Whether a file, directory or link exists at `file_path`. Returns an error if that cannot be
/// determined.
pub fn exists(file_path: &Path) -> io::Result<bool> {
    match file_path.symlink_metadata() {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(false),
        result => result.map(|_| true),
    }
}

pub fn open(file_path: &Path) -> io::Result<File> {
    File::open(file_path)
}

pub fn read(file_path: &Path) -> io::Result<Vec<u8>> {
    fs::read(file_path)
}

/// Reads a file whose contents are acted on with privileges. Fails if another unprivileged user
/// owns the file.
pub fn read_if_owned(file_path: &Path) -> io::Result<Vec<u8>> {
    let mut file = open(file_path)?;
    security::check_owner(&file)?;
    let mut bytes = Vec::new();
    file.read_to_end(&mut bytes)?;
    Ok(bytes)
}

/// Opens or creates a file for writing, without truncating it.
pub fn open_or_create(file_path: &Path, mode_bits: u32) -> io::Result<File> {
    open_for_writing(file_path, OPEN_ALWAYS, mode_bits)
}

/// Opens a private file for appending.
pub fn open_append(file_path: &Path) -> io::Result<File> {
    open_or_create(file_path, PRIVATE_FILE_MODE)?;
    File::options().append(true).open(file_path)
}

/// Creates or truncates an output file that the user has named.
pub fn create(file_path: &Path, mode_bits: u32) -> io::Result<File> {
    // A private file is recreated, because an existing file would keep its access control list.
    if mode_bits == PRIVATE_FILE_MODE && file_path.is_file() {
        return recreate_file(file_path, mode_bits);
    }
    let file = open_or_create(file_path, mode_bits)?;
    if file
        .metadata()
        .is_ok_and(|file_metadata| file_metadata.len() > 0)
    {
        file.set_len(0)?;
    }
    Ok(file)
}

pub fn write(file_path: &Path, bytes: &[u8]) -> io::Result<()> {
    create(file_path, PUBLIC_FILE_MODE)?.write_all(bytes)
}

/// Creates a new file at `file_path`, after removing any existing one.
pub fn recreate_file(file_path: &Path, mode_bits: u32) -> io::Result<File> {
    remove(file_path).ok();
    open_for_writing(file_path, CREATE_NEW, mode_bits)
}

/// Replaces a file atomically, so that a crash at any point leaves either the old or the new
/// contents.
pub fn replace_atomically(file_path: &Path, bytes: &[u8], mode_bits: u32) -> io::Result<()> {
    let temporary_path = file_path.with_extension("new");
    let write_and_rename = || {
        let mut file = recreate_file(&temporary_path, mode_bits)?;
        file.write_all(bytes)?;
        file.sync_all()?;
        drop(file);
        rename(&temporary_path, file_path)
    };
    write_and_rename().inspect_err(|_| {
        let _ = remove(&temporary_path);
    })
}

/// Like `replace_atomically`, for a file that the user maintains: if `file_path` is a symbolic
/// link, its target is replaced and the link remains.
pub fn replace_preserving_mode(
    file_path: &Path,
    bytes: &[u8],
    file_contains_secret: bool,
) -> io::Result<()> {
    let symlink_target = file_path
        .is_symlink()
        .then(|| file_path.canonicalize())
        .transpose()?;
    replace_atomically(
        symlink_target.as_deref().unwrap_or(file_path),
        bytes,
        if file_contains_secret {
            PRIVATE_FILE_MODE
        } else {
            PUBLIC_FILE_MODE
        },
    )
}

/// Gives an existing file the access control list of one created with [`PRIVATE_FILE_MODE`].
pub fn make_private(file_path: &Path) -> io::Result<()> {
    use windows_sys::Win32::Security::{DACL_SECURITY_INFORMATION, SetFileSecurityW};
    let security_descriptor =
        SecurityDescriptor::new_restricted(is_in_user_directory(file_path), "")?;
    let descriptor_pointer = security_descriptor
        .to_security_attributes()
        .lpSecurityDescriptor;
    // SAFETY: the path is NUL-terminated, and `security_descriptor` owns the memory at
    // `descriptor_pointer` for the whole call.
    super::check_bool_result(unsafe {
        SetFileSecurityW(
            to_wide_string(file_path).as_ptr(),
            DACL_SECURITY_INFORMATION,
            descriptor_pointer,
        )
    })
}

pub fn remove(file_path: &Path) -> io::Result<()> {
    fs::remove_file(file_path)
}

pub fn rename(rename_source_path: &Path, destination_path: &Path) -> io::Result<()> {
    for _ in 1..MAX_RENAME_ATTEMPTS {
        match fs::rename(rename_source_path, destination_path) {
            Err(error) if error.kind() != io::ErrorKind::NotFound => {
                std::thread::sleep(crate::time::millis(10))
            }
            result => return result,
        }
    }
    fs::rename(rename_source_path, destination_path)
}

/// Creates a directory and any missing parents. If an administrator creates them, other users
/// cannot modify them, even under `C:\`, where they usually can.
pub fn create_directory(directory_path: &Path) -> io::Result<()> {
    if directory_path.is_dir() || is_in_user_directory(directory_path) || !security::is_elevated() {
        return fs::create_dir_all(directory_path);
    }
    directory_path.parent().map_or(Ok(()), create_directory)?;
    let security_descriptor = SecurityDescriptor::new_read_only_for_users()?;
    // SAFETY: the path is NUL-terminated, and the attributes outlive the call.
    super::check_bool_result(unsafe {
        CreateDirectoryW(
            to_wide_string(directory_path).as_ptr(),
            &security_descriptor.to_security_attributes(),
        )
    })
}
