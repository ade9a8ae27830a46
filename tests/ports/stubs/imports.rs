//! Patches the stubs into the program's import address table.

use std::ffi::CStr;
use std::ptr::null;

use windows_sys::Win32::Foundation::HANDLE;
use windows_sys::Win32::Security::{CheckTokenMembership, PSID};
use windows_sys::Win32::System::LibraryLoader::{
    GET_MODULE_HANDLE_EX_FLAG_FROM_ADDRESS, GET_MODULE_HANDLE_EX_FLAG_PIN, GetModuleHandleExW,
    GetModuleHandleW,
};
use windows_sys::Win32::System::Memory::{PAGE_READWRITE, VirtualProtect};

use super::{ip_helper, send_request};

/// Under Wine every user is an administrator. While this file exists, a pipe's client is reported
/// as an ordinary user.
const NON_ADMIN_FLAG_FILE: &str = r"C:\ordinary";

unsafe extern "system" fn check_membership(
    access_token_handle: HANDLE,
    group_sid: PSID,
    is_sid_group_member: *mut i32,
) -> i32 {
    // SAFETY: the arguments are passed on unchanged from the caller.
    unsafe {
        let result = CheckTokenMembership(access_token_handle, group_sid, is_sid_group_member);
        if !access_token_handle.is_null() && std::path::Path::new(NON_ADMIN_FLAG_FILE).exists() {
            *is_sid_group_member = 0;
        }
        result
    }
}

extern "system" fn change_tick<const BEGIN: bool>(timer_period_ms: u32) -> u32 {
    let timer_period_action_name = if BEGIN { "begin" } else { "end" };
    send_request(&format!(
        "tick {timer_period_action_name} {timer_period_ms}"
    ))
}

fn find_stub(function_name: &[u8]) -> Option<*const ()> {
    match function_name {
        b"CheckTokenMembership" => Some(check_membership as _),
        b"timeBeginPeriod" => Some(change_tick::<true> as _),
        b"timeEndPeriod" => Some(change_tick::<false> as _),
        _ => ip_helper::find_stub(function_name),
    }
}

/// Replaces the program's imports with their stubs. The offsets are those of the PE32+ format.
pub fn install_stubs() {
    // SAFETY: the program's image is well formed, each stub has the signature of the function that
    // it replaces, and this library is pinned so that the stubs stay loaded.
    unsafe {
        let mut stub_dll_handle = std::ptr::null_mut();
        GetModuleHandleExW(
            GET_MODULE_HANDLE_EX_FLAG_FROM_ADDRESS | GET_MODULE_HANDLE_EX_FLAG_PIN,
            install_stubs as *const u16,
            &raw mut stub_dll_handle,
        );
        let image_base = GetModuleHandleW(null()).cast::<u8>();
        let read_u32_at = |pe_image_offset: usize| {
            image_base
                .add(pe_image_offset)
                .cast::<u32>()
                .read_unaligned() as usize
        };
        let import_descriptor_offsets = (read_u32_at(read_u32_at(0x3c) + 144)..).step_by(20);
        for import_descriptor_offset in import_descriptor_offsets
            .take_while(|import_descriptor_offset| read_u32_at(import_descriptor_offset + 12) != 0)
        {
            let import_entry_offsets = (read_u32_at(import_descriptor_offset)..)
                .step_by(8)
                .zip((read_u32_at(import_descriptor_offset + 16)..).step_by(8));
            for (lookup_entry_offset, address_slot_offset) in import_entry_offsets
                .take_while(|(lookup_entry_offset, _)| read_u32_at(*lookup_entry_offset) != 0)
            {
                let is_imported_by_name = read_u32_at(lookup_entry_offset + 4) == 0;
                if is_imported_by_name
                    && let Some(stub_function) = find_stub(
                        CStr::from_ptr(image_base.add(read_u32_at(lookup_entry_offset) + 2).cast())
                            .to_bytes(),
                    )
                {
                    let mut old_protection = 0;
                    VirtualProtect(
                        image_base.add(address_slot_offset).cast(),
                        8,
                        PAGE_READWRITE,
                        &raw mut old_protection,
                    );
                    image_base
                        .add(address_slot_offset)
                        .cast::<*const ()>()
                        .write_unaligned(stub_function);
                }
            }
        }
    }
}
