//! Persistent sublayers and outbound filters in the Windows Filtering Platform (`fwpmu.h`).

use std::io;
use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::ptr::{null, null_mut};

use ipnet::IpNet;
use windows_sys::Win32::Foundation::{FWP_E_FILTER_NOT_FOUND, FWP_E_SUBLAYER_NOT_FOUND, HANDLE};
use windows_sys::Win32::NetworkManagement::WindowsFilteringPlatform as fwp;
use windows_sys::Win32::System::Rpc::RPC_C_AUTHN_WINNT;
use windows_sys::core::{GUID, HRESULT};

use super::{check_win32_error_code, to_wide_string};

/// A match condition of a filter. Adjacent conditions on the same field are alternatives, and every
/// field must match.
#[derive(Clone, Debug)]
pub enum PacketRuleCondition {
    Loopback,
    Program(PathBuf),
    Protocol(u8),
    LocalAddress(IpAddr),
    LocalPort(u16),
    RemotePrefix(IpNet),
    RemotePort(u16),
}

/// An outbound filter. It applies to the first packet of each outbound flow, and to open flows when
/// the filters change.
#[derive(Clone, Debug)]
pub struct WfpFilter {
    /// Whether the filter applies from the start of the TCP/IP driver until the Base Filtering
    /// Engine starts. Otherwise it is persistent, and applies from then on.
    pub is_boot_time: bool,
    pub is_ipv6: bool,
    pub is_blocking: bool,
    /// In a sublayer, the matching filter with the highest weight decides.
    pub weight: u64,
    pub conditions: Vec<PacketRuleCondition>,
}

/// Owns the values that a call's arguments point to.
#[derive(Default)]
struct FfiArena(Vec<std::rc::Rc<dyn std::any::Any>>);

impl FfiArena {
    /// Stores `stored_value` and returns a pointer to it. The pointer is mutable only to match the
    /// Win32 types; the system only reads through it.
    fn store_value<T: 'static>(&mut self, stored_value: T) -> *mut T {
        let ref_counted_value = std::rc::Rc::new(stored_value);
        self.0.push(ref_counted_value.clone());
        std::rc::Rc::as_ptr(&ref_counted_value).cast_mut()
    }
}

fn borrow_as_blob(bytes: &[u8]) -> fwp::FWP_BYTE_BLOB {
    fwp::FWP_BYTE_BLOB {
        size: bytes.len() as u32,
        data: bytes.as_ptr().cast_mut(),
    }
}

/// # Safety
/// `byte_blob.data` must be null, or point to `byte_blob.size` bytes.
unsafe fn copy_wfp_byte_blob(byte_blob: &fwp::FWP_BYTE_BLOB) -> Vec<u8> {
    if byte_blob.data.is_null() {
        return Vec::new();
    }
    // SAFETY: the caller guarantees that `byte_blob.data` points to `byte_blob.size` bytes.
    unsafe { std::slice::from_raw_parts(byte_blob.data, byte_blob.size as usize) }.to_vec()
}

fn get_application_id(program_path: &Path) -> io::Result<Vec<u8>> {
    let mut app_id_blob = null_mut();
    // SAFETY: on success the call returns one blob, which the caller frees.
    unsafe {
        check_win32_error_code(fwp::FwpmGetAppIdFromFileName0(
            to_wide_string(program_path).as_ptr(),
            &raw mut app_id_blob,
        ))?;
        let application_id = copy_wfp_byte_blob(&*app_id_blob);
        fwp::FwpmFreeMemory0((&raw mut app_id_blob).cast());
        Ok(application_id)
    }
}

fn encode_wfp_condition(
    rule_condition: &PacketRuleCondition,
    ffi_arena: &mut FfiArena,
) -> io::Result<fwp::FWPM_FILTER_CONDITION0> {
    use fwp::FWP_CONDITION_VALUE0_0 as Value;
    let mut encode_prefix = |prefix: IpNet| match prefix {
        // The address and the mask are in host byte order.
        IpNet::V4(prefix) => {
            let address_and_mask = ffi_arena.store_value(fwp::FWP_V4_ADDR_AND_MASK {
                addr: prefix.network().to_bits(),
                mask: prefix.netmask().to_bits(),
            });
            (
                fwp::FWP_V4_ADDR_MASK,
                Value {
                    v4AddrMask: address_and_mask,
                },
            )
        }
        IpNet::V6(prefix) => {
            let address_and_mask = ffi_arena.store_value(fwp::FWP_V6_ADDR_AND_MASK {
                addr: prefix.network().octets(),
                prefixLength: prefix.prefix_len(),
            });
            (
                fwp::FWP_V6_ADDR_MASK,
                Value {
                    v6AddrMask: address_and_mask,
                },
            )
        }
    };
    let encode_port_condition_value = |port| (fwp::FWP_UINT16, Value { uint16: port });
    let (field_key, (value_type, condition_value)) = match *rule_condition {
        PacketRuleCondition::Loopback => {
            let wfp_loopback_flag = fwp::FWP_CONDITION_FLAG_IS_LOOPBACK;
            (
                fwp::FWPM_CONDITION_FLAGS,
                (
                    fwp::FWP_UINT32,
                    Value {
                        uint32: wfp_loopback_flag,
                    },
                ),
            )
        }
        PacketRuleCondition::Program(ref program_path) => {
            let application_id = get_application_id(program_path)?;
            let app_id_blob = ffi_arena.store_value(borrow_as_blob(&application_id));
            ffi_arena.store_value(application_id);
            let wfp_type_and_value = (
                fwp::FWP_BYTE_BLOB_TYPE,
                Value {
                    byteBlob: app_id_blob,
                },
            );
            (fwp::FWPM_CONDITION_ALE_APP_ID, wfp_type_and_value)
        }
        PacketRuleCondition::Protocol(protocol_number) => (
            fwp::FWPM_CONDITION_IP_PROTOCOL,
            (
                fwp::FWP_UINT8,
                Value {
                    uint8: protocol_number,
                },
            ),
        ),
        PacketRuleCondition::LocalAddress(address) => (
            fwp::FWPM_CONDITION_IP_LOCAL_ADDRESS,
            encode_prefix(address.into()),
        ),
        PacketRuleCondition::RemotePrefix(prefix) => {
            (fwp::FWPM_CONDITION_IP_REMOTE_ADDRESS, encode_prefix(prefix))
        }
        PacketRuleCondition::LocalPort(port) => (
            fwp::FWPM_CONDITION_IP_LOCAL_PORT,
            encode_port_condition_value(port),
        ),
        PacketRuleCondition::RemotePort(port) => (
            fwp::FWPM_CONDITION_IP_REMOTE_PORT,
            encode_port_condition_value(port),
        ),
    };
    Ok(fwp::FWPM_FILTER_CONDITION0 {
        fieldKey: field_key,
        matchType: match rule_condition {
            PacketRuleCondition::Loopback => fwp::FWP_MATCH_FLAGS_ALL_SET,
            _ => fwp::FWP_MATCH_EQUAL,
        },
        conditionValue: fwp::FWP_CONDITION_VALUE0 {
            r#type: value_type,
            Anonymous: condition_value,
        },
    })
}

fn build_wfp_display_data(display_name: &[u16]) -> fwp::FWPM_DISPLAY_DATA0 {
    fwp::FWPM_DISPLAY_DATA0 {
        name: display_name.as_ptr().cast_mut(),
        description: null_mut(),
    }
}

/// Converts the error `error_code`, and returns whether the object existed. The code
/// `not_found_code` is not an error.
fn check_wfp_object_found(error_code: u32, not_found_code: HRESULT) -> io::Result<bool> {
    if error_code == not_found_code.cast_unsigned() {
        Ok(false)
    } else {
        check_win32_error_code(error_code).map(|()| true)
    }
}

/// A session with the filter engine. It is not a dynamic session, so the objects that it adds
/// persist after it closes.
pub struct WfpEngine(HANDLE);

impl WfpEngine {
    pub fn open() -> io::Result<Self> {
        let mut engine_handle = null_mut();
        // SAFETY: the null arguments are optional, and the call writes one handle.
        check_win32_error_code(unsafe {
            fwp::FwpmEngineOpen0(
                null(),
                RPC_C_AUTHN_WINNT,
                null(),
                null(),
                &raw mut engine_handle,
            )
        })?;
        Ok(Self(engine_handle))
    }

    /// Runs `apply_wfp_changes` in a transaction, so that packets are subject to either all of its
    /// changes or none.
    pub fn run_transaction(
        &self,
        apply_wfp_changes: impl FnOnce() -> io::Result<()>,
    ) -> io::Result<()> {
        // SAFETY: the session is open.
        check_win32_error_code(unsafe { fwp::FwpmTransactionBegin0(self.0, 0) })?;
        if let Err(error) = apply_wfp_changes() {
            // SAFETY: the session is open, and has a transaction in progress.
            unsafe { fwp::FwpmTransactionAbort0(self.0) };
            return Err(error);
        }
        // SAFETY: the session is open, and has a transaction in progress.
        check_win32_error_code(unsafe { fwp::FwpmTransactionCommit0(self.0) })
    }

    /// Adds a persistent sublayer. A block in any sublayer overrides a permit in the others.
    pub fn add_sublayer(
        &self,
        sublayer_key: GUID,
        display_name: &str,
        wfp_provider_data: &[u8],
    ) -> io::Result<()> {
        let display_name = to_wide_string(display_name);
        let wfp_sublayer = fwp::FWPM_SUBLAYER0 {
            subLayerKey: sublayer_key,
            displayData: build_wfp_display_data(&display_name),
            flags: fwp::FWPM_SUBLAYER_FLAG_PERSISTENT,
            providerData: borrow_as_blob(wfp_provider_data),
            weight: u16::MAX,
            ..Default::default()
        };
        // SAFETY: the name and the data outlive the call, which only reads them.
        check_win32_error_code(unsafe {
            fwp::FwpmSubLayerAdd0(self.0, &raw const wfp_sublayer, null_mut())
        })
    }

    /// Returns the `wfp_provider_data` with which the sublayer was added, or `None` if there is no
    /// such sublayer.
    pub fn get_sublayer_data(&self, sublayer_key: GUID) -> io::Result<Option<Vec<u8>>> {
        let mut wfp_sublayer = null_mut();
        // SAFETY: on success the call returns one sublayer, which the caller frees.
        unsafe {
            let error_code =
                fwp::FwpmSubLayerGetByKey0(self.0, &raw const sublayer_key, &raw mut wfp_sublayer);
            if !check_wfp_object_found(error_code, FWP_E_SUBLAYER_NOT_FOUND)? {
                return Ok(None);
            }
            let wfp_provider_data = copy_wfp_byte_blob(&(*wfp_sublayer).providerData);
            fwp::FwpmFreeMemory0((&raw mut wfp_sublayer).cast());
            Ok(Some(wfp_provider_data))
        }
    }

    pub fn delete_sublayer(&self, sublayer_key: GUID) -> io::Result<()> {
        // SAFETY: the call reads one key.
        let error_code = unsafe { fwp::FwpmSubLayerDeleteByKey0(self.0, &raw const sublayer_key) };
        check_wfp_object_found(error_code, FWP_E_SUBLAYER_NOT_FOUND).map(drop)
    }

    pub fn add_filter(
        &self,
        filter_key: GUID,
        sublayer_key: GUID,
        display_name: &str,
        wfp_filter: &WfpFilter,
    ) -> io::Result<()> {
        let display_name = to_wide_string(display_name);
        let mut ffi_arena = FfiArena::default();
        let mut encoded_conditions: Vec<_> = (wfp_filter.conditions.iter())
            .map(|rule_condition| encode_wfp_condition(rule_condition, &mut ffi_arena))
            .collect::<io::Result<_>>()?;
        let encoded_wfp_filter = fwp::FWPM_FILTER0 {
            filterKey: filter_key,
            displayData: build_wfp_display_data(&display_name),
            flags: if wfp_filter.is_boot_time {
                fwp::FWPM_FILTER_FLAG_BOOTTIME
            } else {
                fwp::FWPM_FILTER_FLAG_PERSISTENT
            },
            layerKey: if wfp_filter.is_ipv6 {
                fwp::FWPM_LAYER_ALE_AUTH_CONNECT_V6
            } else {
                fwp::FWPM_LAYER_ALE_AUTH_CONNECT_V4
            },
            subLayerKey: sublayer_key,
            weight: fwp::FWP_VALUE0 {
                r#type: fwp::FWP_UINT64,
                Anonymous: fwp::FWP_VALUE0_0 {
                    uint64: ffi_arena.store_value(wfp_filter.weight),
                },
            },
            numFilterConditions: encoded_conditions.len() as u32,
            filterCondition: if encoded_conditions.is_empty() {
                null_mut()
            } else {
                encoded_conditions.as_mut_ptr()
            },
            action: fwp::FWPM_ACTION0 {
                r#type: if wfp_filter.is_blocking {
                    fwp::FWP_ACTION_BLOCK
                } else {
                    fwp::FWP_ACTION_PERMIT
                },
                ..Default::default()
            },
            ..Default::default()
        };
        // SAFETY: every pointer points into `display_name`, `encoded_conditions` or `ffi_arena`,
        // which outlive the call.
        check_win32_error_code(unsafe {
            fwp::FwpmFilterAdd0(
                self.0,
                &raw const encoded_wfp_filter,
                null_mut(),
                null_mut(),
            )
        })
    }

    /// Deletes the filter, and returns whether it existed.
    pub fn delete_filter(&self, filter_key: GUID) -> io::Result<bool> {
        // SAFETY: the call reads one key.
        let error_code = unsafe { fwp::FwpmFilterDeleteByKey0(self.0, &raw const filter_key) };
        check_wfp_object_found(error_code, FWP_E_FILTER_NOT_FOUND)
    }
}

impl Drop for WfpEngine {
    fn drop(&mut self) {
        // SAFETY: the session is open, and is not used again.
        unsafe { fwp::FwpmEngineClose0(self.0) };
    }
}
