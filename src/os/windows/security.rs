//! Windows security: the accounts of this process and its clients, and the access control lists of
//! the objects that it creates.

use std::ffi::c_void;
use std::io;
use std::os::windows::io::{AsRawHandle, FromRawHandle, OwnedHandle};
use std::ptr::{null, null_mut};

use windows_sys::Win32::Foundation::{HANDLE, LocalFree};
use windows_sys::Win32::Security::Authorization::{
    ConvertSidToStringSidW, ConvertStringSecurityDescriptorToSecurityDescriptorW,
    ConvertStringSidToSidW, GetSecurityInfo, SDDL_REVISION_1, SE_KERNEL_OBJECT,
};
use windows_sys::Win32::Security::{
    CheckTokenMembership, GetTokenInformation, LookupAccountNameW, OWNER_SECURITY_INFORMATION,
    PSID, RevertToSelf, SECURITY_ATTRIBUTES, TOKEN_QUERY, TOKEN_USER, TokenElevation, TokenUser,
};
use windows_sys::Win32::System::Pipes::ImpersonateNamedPipeClient;
use windows_sys::Win32::System::Threading::{
    GetCurrentProcess, GetCurrentThread, OpenProcess, OpenProcessToken, OpenThreadToken,
    PROCESS_QUERY_LIMITED_INFORMATION,
};

use super::{check_bool_result, check_win32_error_code, from_wide_string, to_wide_string};

const LOCAL_SYSTEM_SID: &str = "S-1-5-18";
const ADMINISTRATORS_SID: &str = "S-1-5-32-544";

/// Owns memory that a Win32 call allocated with `LocalAlloc`, and frees it on drop.
struct LocalAllocBuffer(*mut c_void);

impl Drop for LocalAllocBuffer {
    fn drop(&mut self) {
        // SAFETY: the pointer is null, or came from `LocalAlloc`.
        unsafe { LocalFree(self.0) };
    }
}

/// The security identifier of an account or a group, in its string form.
#[derive(Clone, PartialEq, Eq)]
pub struct Sid(pub String);

impl Sid {
    /// Converts a binary SID to its string form.
    ///
    /// # Safety
    /// `raw_sid` must be null, or point to a valid SID.
    unsafe fn from_raw(raw_sid: PSID) -> io::Result<Self> {
        let mut sid_string_allocation = LocalAllocBuffer(null_mut());
        // SAFETY: the caller guarantees `raw_sid`, and on success the call returns a
        // null-terminated string.
        unsafe {
            check_bool_result(ConvertSidToStringSidW(
                raw_sid,
                (&raw mut sid_string_allocation.0).cast(),
            ))?;
            Ok(Self(
                from_wide_string(sid_string_allocation.0.cast())
                    .to_string_lossy()
                    .into_owned(),
            ))
        }
    }

    fn from_token(access_token_handle: &OwnedHandle) -> io::Result<Self> {
        let mut buffer = [0u64; 32];
        let mut buffer_len = size_of_val(&buffer) as u32;
        // SAFETY: the buffer is aligned and larger than any `TOKEN_USER` result, whose SID points
        // into the buffer.
        unsafe {
            check_bool_result(GetTokenInformation(
                access_token_handle.as_raw_handle(),
                TokenUser,
                buffer.as_mut_ptr().cast(),
                buffer_len,
                &raw mut buffer_len,
            ))?;
            Self::from_raw((*buffer.as_ptr().cast::<TOKEN_USER>()).User.Sid)
        }
    }

    /// Returns the SID of the account that this process runs as.
    pub fn from_current_process() -> io::Result<Self> {
        let mut access_token_handle = null_mut();
        // SAFETY: on success the call returns a new handle.
        unsafe {
            check_bool_result(OpenProcessToken(
                GetCurrentProcess(),
                TOKEN_QUERY,
                &raw mut access_token_handle,
            ))?;
            Self::from_token(&OwnedHandle::from_raw_handle(access_token_handle))
        }
    }

    pub fn from_account_name(account_name: &str) -> io::Result<Self> {
        let mut sid_buffer = [0u32; 32];
        let mut account_domain_buffer = [0u16; 256];
        let mut buffer_lengths = [
            size_of_val(&sid_buffer) as u32,
            account_domain_buffer.len() as u32,
        ];
        let mut account_type = 0;
        // SAFETY: each buffer is passed with its length.
        unsafe {
            check_bool_result(LookupAccountNameW(
                null(),
                to_wide_string(account_name).as_ptr(),
                sid_buffer.as_mut_ptr().cast(),
                &raw mut buffer_lengths[0],
                account_domain_buffer.as_mut_ptr(),
                &raw mut buffer_lengths[1],
                &raw mut account_type,
            ))?;
            Self::from_raw(sid_buffer.as_mut_ptr().cast())
        }
    }
}

/// Returns whether `access_token_handle` is an elevated member of the Administrators group. A null
/// `access_token_handle` refers to this process.
fn is_administrator(access_token_handle: HANDLE) -> bool {
    let mut administrators_sid = LocalAllocBuffer(null_mut());
    let mut is_sid_group_member = 0;
    // SAFETY: the first call creates the SID that the second reads.
    unsafe {
        ConvertStringSidToSidW(
            to_wide_string(ADMINISTRATORS_SID).as_ptr(),
            &raw mut administrators_sid.0,
        ) != 0
            && CheckTokenMembership(
                access_token_handle,
                administrators_sid.0,
                &raw mut is_sid_group_member,
            ) != 0
            && is_sid_group_member != 0
    }
}

pub fn is_elevated() -> bool {
    is_administrator(null_mut())
}

/// Returns the account of the client whose message was last read from `named_pipe`, and whether it
/// is an elevated administrator.
pub fn get_pipe_client_account(named_pipe: &impl AsRawHandle) -> io::Result<(Sid, bool)> {
    let mut access_token_handle = null_mut();
    // SAFETY: the pipe is open, the thread stops impersonating before any other code runs, and on
    // success the call returns a new handle.
    let access_token_handle = unsafe {
        check_bool_result(ImpersonateNamedPipeClient(named_pipe.as_raw_handle()))?;
        let open_token_result = check_bool_result(OpenThreadToken(
            GetCurrentThread(),
            TOKEN_QUERY,
            1,
            &raw mut access_token_handle,
        ));
        check_bool_result(RevertToSelf()).expect("a thread can always stop impersonating");
        open_token_result.map(|()| OwnedHandle::from_raw_handle(access_token_handle))?
    };
    Ok((
        Sid::from_token(&access_token_handle)?,
        is_administrator(access_token_handle.as_raw_handle()),
    ))
}

/// Returns the account that a process runs as, and whether it is elevated. A process that is not
/// elevated cannot open another account's token.
pub fn get_process_account(process_id: u32) -> io::Result<(Sid, bool)> {
    let mut access_token_handle = null_mut();
    let mut elevation_flag = 0u32;
    let mut elevation_flag_len = size_of_val(&elevation_flag) as u32;
    // SAFETY: each handle is new and valid once its call has succeeded, and `TOKEN_ELEVATION` is one `u32`.
    unsafe {
        let process_handle = OpenProcess(PROCESS_QUERY_LIMITED_INFORMATION, 0, process_id);
        check_bool_result((!process_handle.is_null()).into())?;
        let process_handle = OwnedHandle::from_raw_handle(process_handle);
        check_bool_result(OpenProcessToken(
            process_handle.as_raw_handle(),
            TOKEN_QUERY,
            &raw mut access_token_handle,
        ))?;
        let access_token_handle = OwnedHandle::from_raw_handle(access_token_handle);
        check_bool_result(GetTokenInformation(
            access_token_handle.as_raw_handle(),
            TokenElevation,
            (&raw mut elevation_flag).cast(),
            elevation_flag_len,
            &raw mut elevation_flag_len,
        ))?;
        Ok((Sid::from_token(&access_token_handle)?, elevation_flag != 0))
    }
}

/// Fails if a file or a pipe is owned by an unprivileged user other than the current one.
pub fn check_owner(windows_object_handle: &impl AsRawHandle) -> io::Result<()> {
    let mut owner_sid = null_mut();
    let mut security_descriptor_allocation = LocalAllocBuffer(null_mut());
    // SAFETY: the handle is open, and `owner_sid` points into `security_descriptor_allocation`,
    // which outlives its use.
    let owner_sid = unsafe {
        check_win32_error_code(GetSecurityInfo(
            windows_object_handle.as_raw_handle(),
            SE_KERNEL_OBJECT,
            OWNER_SECURITY_INFORMATION,
            &raw mut owner_sid,
            null_mut(),
            null_mut(),
            null_mut(),
            &raw mut security_descriptor_allocation.0,
        ))?;
        Sid::from_raw(owner_sid)?
    };
    if [LOCAL_SYSTEM_SID, ADMINISTRATORS_SID].contains(&owner_sid.0.as_str())
        || owner_sid == Sid::from_current_process()?
    {
        Ok(())
    } else {
        Err(io::Error::other("it belongs to another user"))
    }
}

/// The security descriptor of a new object: its owner and who may open it. It inherits no
/// permissions from the parent directory.
pub struct SecurityDescriptor(LocalAllocBuffer);

impl SecurityDescriptor {
    /// Creates a descriptor that grants access to the system and to administrators, and also to the
    /// current user if `is_in_user_directory` is true or the process is not elevated.
    /// `extra_sddl_entries` are further access control entries, in SDDL.
    pub fn new_restricted(
        is_in_user_directory: bool,
        extra_sddl_entries: &str,
    ) -> io::Result<Self> {
        let user_sid = Sid::from_current_process()?.0;
        if is_in_user_directory || !is_elevated() {
            Self::from_sddl(&format!(
                "O:{user_sid}D:P(A;;FA;;;SY)(A;;FA;;;BA)(A;;FA;;;{user_sid}){extra_sddl_entries}"
            ))
        } else {
            Self::from_sddl(&format!(
                "O:BAD:P(A;;FA;;;SY)(A;;FA;;;BA){extra_sddl_entries}"
            ))
        }
    }

    /// Creates a descriptor for a directory and its contents: users may read, and only the system
    /// and administrators may write.
    pub fn new_read_only_for_users() -> io::Result<Self> {
        Self::from_sddl("O:BAD:P(A;OICI;FA;;;SY)(A;OICI;FA;;;BA)(A;OICI;FRFX;;;BU)")
    }

    fn from_sddl(sddl_text: &str) -> io::Result<Self> {
        let mut security_descriptor_allocation = LocalAllocBuffer(null_mut());
        // SAFETY: the string is null-terminated, and the call allocates the descriptor.
        check_bool_result(unsafe {
            ConvertStringSecurityDescriptorToSecurityDescriptorW(
                to_wide_string(sddl_text).as_ptr(),
                SDDL_REVISION_1,
                &raw mut security_descriptor_allocation.0,
                null_mut(),
            )
        })?;
        Ok(Self(security_descriptor_allocation))
    }

    /// Returns security attributes that point to this descriptor, and so are valid only while
    /// `self` is alive.
    pub fn to_security_attributes(&self) -> SECURITY_ATTRIBUTES {
        SECURITY_ATTRIBUTES {
            nLength: size_of::<SECURITY_ATTRIBUTES>() as u32,
            lpSecurityDescriptor: self.0.0,
            bInheritHandle: 0,
        }
    }
}
