//! A stub for `fwpuclnt.dll`, the Windows Filtering Platform's client library, which Wine lacks. It
//! validates arguments against Microsoft's documentation, and has the test enforce the filters with
//! nftables.

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, Ipv6Addr};
use std::sync::Mutex;

use windows_sys::Win32::Foundation::{
    FWP_E_ALREADY_EXISTS, FWP_E_FILTER_NOT_FOUND, FWP_E_IN_USE, FWP_E_SUBLAYER_NOT_FOUND,
};
use windows_sys::Win32::NetworkManagement::WindowsFilteringPlatform::*;
use windows_sys::core::GUID;

/// The file of committed WFP objects, which outlive each process as persistent objects do.
const OBJECTS_FILE: &str = r"C:\wfp.txt";
const RULESET_FILE: &str = r"C:\wfp.nft";
/// The group id of `wineserver`, which owns every Windows program's sockets.
const WINESERVER_GID: u32 = 4242;

/// The WFP objects by key. Each value is `sublayer DATA`, `filter SUBLAYER WEIGHT RULE` or
/// `boot_filter SUBLAYER WEIGHT RULE`.
type WfpObjects = BTreeMap<String, String>;

static OPEN_TRANSACTION: Mutex<Option<WfpObjects>> = Mutex::new(None);

fn format_key(guid: &GUID) -> String {
    let data4_bits = u64::from_be_bytes(guid.data4);
    format!(
        "{:x}_{:x}_{:x}_{data4_bits:x}",
        guid.data1, guid.data2, guid.data3
    )
}

fn load_objects() -> WfpObjects {
    let wfp_objects_text = std::fs::read_to_string(OBJECTS_FILE).unwrap_or_default();
    let wfp_object_entries = wfp_objects_text
        .lines()
        .map(|line| line.split_once(' ').unwrap());
    wfp_object_entries
        .map(|(object_key, object_text)| (object_key.to_owned(), object_text.to_owned()))
        .collect()
}

fn modify_objects(modify_callback: impl FnOnce(&mut WfpObjects) -> i32) -> i32 {
    modify_callback(
        OPEN_TRANSACTION
            .lock()
            .unwrap()
            .as_mut()
            .expect("a transaction is open"),
    )
}

fn insert_object(
    wfp_objects: &mut WfpObjects,
    wfp_object_key: &GUID,
    wfp_object_text: String,
) -> i32 {
    wfp_objects
        .insert(format_key(wfp_object_key), wfp_object_text)
        .map_or(0, |_| FWP_E_ALREADY_EXISTS)
}

/// Returns the weight and the nftables rule of each filter in the sublayer `sublayer_key`, by
/// descending weight.
fn list_filters<'a>(wfp_objects: &'a WfpObjects, sublayer_key: &str) -> Vec<(u64, &'a str)> {
    let wfp_filter_line_prefix = format!("filter {sublayer_key} ");
    let mut wfp_rules_with_weights: Vec<(u64, &str)> = (wfp_objects.values())
        .filter_map(|wfp_object_text| {
            wfp_object_text
                .strip_prefix(&wfp_filter_line_prefix)?
                .split_once(' ')
        })
        .map(|(filter_weight, nft_rule)| (filter_weight.parse().unwrap(), nft_rule))
        .collect();
    wfp_rules_with_weights.sort_by_key(|(filter_weight, _)| std::cmp::Reverse(*filter_weight));
    wfp_rules_with_weights
}

fn leak_blob(bytes: Vec<u8>) -> FWP_BYTE_BLOB {
    FWP_BYTE_BLOB {
        size: bytes.len() as u32,
        data: bytes.leak().as_mut_ptr(),
    }
}

/// # Safety
/// `wfp_byte_blob.data` must point to `wfp_byte_blob.size` bytes.
unsafe fn read_blob(wfp_byte_blob: &FWP_BYTE_BLOB) -> &[u8] {
    // SAFETY: the caller guarantees that `wfp_byte_blob.data` points to `wfp_byte_blob.size` bytes.
    unsafe { std::slice::from_raw_parts(wfp_byte_blob.data, wfp_byte_blob.size as usize) }
}

/// Translates the WFP `filter_condition` to an nftables expression and value.
///
/// # Safety
/// The condition's value must be of the type that it declares.
unsafe fn translate_condition(
    filter_condition: &FWPM_FILTER_CONDITION0,
    is_ipv6: bool,
    is_icmpv6: bool,
) -> (String, String) {
    let matches_field_key = |wfp_field_guid: GUID| {
        format_key(&wfp_field_guid) == format_key(&filter_condition.fieldKey)
    };
    let nft_family = if is_ipv6 { "ip6" } else { "ip" };
    let condition_value = &filter_condition.conditionValue.Anonymous;
    let address_expression = || match matches_field_key(FWPM_CONDITION_IP_LOCAL_ADDRESS) {
        true => format!("{nft_family} saddr"),
        false if matches_field_key(FWPM_CONDITION_IP_REMOTE_ADDRESS) => {
            format!("{nft_family} daddr")
        }
        false => panic!("the condition's field is not an address field"),
    };
    // SAFETY: the caller guarantees that the value is of its declared type.
    unsafe {
        match (
            filter_condition.conditionValue.r#type,
            filter_condition.matchType,
        ) {
            (FWP_UINT32, FWP_MATCH_FLAGS_ALL_SET) if matches_field_key(FWPM_CONDITION_FLAGS) => {
                assert_eq!(condition_value.uint32, FWP_CONDITION_FLAG_IS_LOOPBACK);
                ("oifname".to_owned(), "lo".to_owned())
            }
            (FWP_BYTE_BLOB_TYPE, FWP_MATCH_EQUAL)
                if matches_field_key(FWPM_CONDITION_ALE_APP_ID) =>
            {
                assert!(read_blob(&*condition_value.byteBlob).ends_with(br"\hopvine.exe"));
                ("meta skgid".to_owned(), WINESERVER_GID.to_string())
            }
            (FWP_UINT8, FWP_MATCH_EQUAL) if matches_field_key(FWPM_CONDITION_IP_PROTOCOL) => {
                ("meta l4proto".to_owned(), condition_value.uint8.to_string())
            }
            (FWP_UINT16, FWP_MATCH_EQUAL) if matches_field_key(FWPM_CONDITION_IP_LOCAL_PORT) => {
                let nft_expression = if is_icmpv6 { "icmpv6 type" } else { "th sport" };
                (
                    nft_expression.to_owned(),
                    condition_value.uint16.to_string(),
                )
            }
            (FWP_UINT16, FWP_MATCH_EQUAL) if matches_field_key(FWPM_CONDITION_IP_REMOTE_PORT) => {
                ("th dport".to_owned(), condition_value.uint16.to_string())
            }
            (FWP_V4_ADDR_MASK, FWP_MATCH_EQUAL) if !is_ipv6 => {
                let FWP_V4_ADDR_AND_MASK { addr, mask } = *condition_value.v4AddrMask;
                (
                    address_expression(),
                    format!("{}/{}", Ipv4Addr::from(addr), mask.leading_ones()),
                )
            }
            (FWP_V6_ADDR_MASK, FWP_MATCH_EQUAL) if is_ipv6 => {
                let FWP_V6_ADDR_AND_MASK { addr, prefixLength } = *condition_value.v6AddrMask;
                (
                    address_expression(),
                    format!("{}/{prefixLength}", Ipv6Addr::from(addr)),
                )
            }
            (value_type, match_type) => panic!("value type {value_type}, match type {match_type}"),
        }
    }
}

#[unsafe(no_mangle)]
unsafe extern "system" fn FwpmFilterAdd0(
    _engine: usize,
    wfp_filter: &FWPM_FILTER0,
    _security: usize,
    _id: usize,
) -> i32 {
    assert!(!wfp_filter.displayData.name.is_null());
    let wfp_filter_kind = match wfp_filter.flags {
        FWPM_FILTER_FLAG_PERSISTENT => "filter",
        FWPM_FILTER_FLAG_BOOTTIME => "boot_filter",
        flags => panic!("filter flags {flags}"),
    };
    assert_eq!(wfp_filter.weight.r#type, FWP_UINT64);
    let connect_layer_keys = [
        FWPM_LAYER_ALE_AUTH_CONNECT_V4,
        FWPM_LAYER_ALE_AUTH_CONNECT_V6,
    ];
    let matches_wfp_layer =
        |wfp_layer_key: &GUID| format_key(wfp_layer_key) == format_key(&wfp_filter.layerKey);
    let is_ipv6 = connect_layer_keys
        .iter()
        .position(matches_wfp_layer)
        .unwrap()
        == 1;
    let mut nft_matches: Vec<(String, String)> = Vec::new();
    for condition_index in 0..wfp_filter.numFilterConditions as usize {
        let is_icmpv6 = nft_matches.contains(&("meta l4proto".to_owned(), "58".to_owned()));
        // SAFETY: the caller passes `numFilterConditions` conditions.
        nft_matches.push(unsafe {
            translate_condition(
                &*wfp_filter.filterCondition.add(condition_index),
                is_ipv6,
                is_icmpv6,
            )
        });
    }
    let mut nft_rule = format!("meta nfproto {}", if is_ipv6 { "ipv6" } else { "ipv4" });
    for same_field_matches in nft_matches.chunk_by(|a, b| a.0 == b.0) {
        let match_values: Vec<&str> = same_field_matches
            .iter()
            .map(|(_, value)| value.as_str())
            .collect();
        nft_rule += &format!(
            " {} {{ {} }}",
            same_field_matches[0].0,
            match_values.join(", ")
        );
    }
    nft_rule += match wfp_filter.action.r#type {
        FWP_ACTION_BLOCK => " reject",
        FWP_ACTION_PERMIT => " accept",
        action => panic!("action {action}"),
    };
    // SAFETY: the weight's type was checked to be `FWP_UINT64`.
    let wfp_filter_weight = unsafe { *wfp_filter.weight.Anonymous.uint64 };
    let sublayer_key = format_key(&wfp_filter.subLayerKey);
    modify_objects(|wfp_objects| {
        if wfp_objects.contains_key(&sublayer_key) {
            insert_object(
                wfp_objects,
                &wfp_filter.filterKey,
                format!("{wfp_filter_kind} {sublayer_key} {wfp_filter_weight} {nft_rule}"),
            )
        } else {
            FWP_E_SUBLAYER_NOT_FOUND
        }
    })
}

#[unsafe(no_mangle)]
extern "system" fn FwpmFilterDeleteByKey0(_engine: usize, filter_key: &GUID) -> i32 {
    modify_objects(|wfp_objects| {
        wfp_objects
            .remove(&format_key(filter_key))
            .map_or(FWP_E_FILTER_NOT_FOUND, |_| 0)
    })
}

#[unsafe(no_mangle)]
unsafe extern "system" fn FwpmSubLayerAdd0(
    _engine: usize,
    wfp_sublayer: &FWPM_SUBLAYER0,
    _security: usize,
) -> i32 {
    assert!(
        !wfp_sublayer.displayData.name.is_null()
            && wfp_sublayer.flags == FWPM_SUBLAYER_FLAG_PERSISTENT
    );
    // SAFETY: the caller passes a valid blob.
    let wfp_provider_data = unsafe { read_blob(&wfp_sublayer.providerData) };
    let wfp_object_text = wfp_provider_data
        .iter()
        .fold("sublayer".to_owned(), |accumulated_text, byte| {
            format!("{accumulated_text} {byte}")
        });
    modify_objects(|wfp_objects| {
        insert_object(wfp_objects, &wfp_sublayer.subLayerKey, wfp_object_text)
    })
}

#[unsafe(no_mangle)]
extern "system" fn FwpmSubLayerGetByKey0(
    _engine: usize,
    sublayer_key: &GUID,
    sublayer_out: &mut *mut FWPM_SUBLAYER0,
) -> i32 {
    let Some(object_text) = load_objects().remove(&format_key(sublayer_key)) else {
        return FWP_E_SUBLAYER_NOT_FOUND;
    };
    let wfp_provider_data = object_text
        .split(' ')
        .skip(1)
        .map(|byte| byte.parse().unwrap());
    *sublayer_out = Box::into_raw(Box::new(FWPM_SUBLAYER0 {
        subLayerKey: *sublayer_key,
        providerData: leak_blob(wfp_provider_data.collect()),
        ..Default::default()
    }));
    0
}

#[unsafe(no_mangle)]
extern "system" fn FwpmSubLayerDeleteByKey0(_engine: usize, sublayer_key: &GUID) -> i32 {
    let sublayer_key = format_key(sublayer_key);
    modify_objects(|wfp_objects| {
        if list_filters(wfp_objects, &sublayer_key).is_empty() {
            wfp_objects
                .remove(&sublayer_key)
                .map_or(FWP_E_SUBLAYER_NOT_FOUND, |_| 0)
        } else {
            FWP_E_IN_USE
        }
    })
}

#[unsafe(no_mangle)]
extern "system" fn FwpmTransactionBegin0(_engine: usize, _flags: u32) -> i32 {
    assert!(
        OPEN_TRANSACTION
            .lock()
            .unwrap()
            .replace(load_objects())
            .is_none()
    );
    0
}

#[unsafe(no_mangle)]
extern "system" fn FwpmTransactionAbort0(_engine: usize) -> i32 {
    OPEN_TRANSACTION.lock().unwrap().take().unwrap();
    0
}

#[unsafe(no_mangle)]
extern "system" fn FwpmTransactionCommit0(_engine: usize) -> u32 {
    let wfp_objects = OPEN_TRANSACTION.lock().unwrap().take().unwrap();
    let mut wfp_objects_text = String::new();
    let mut nft_ruleset = "table inet wfp\ndelete table inet wfp\n".to_owned();
    for (object_key, object_text) in &wfp_objects {
        wfp_objects_text += &format!("{object_key} {object_text}\n");
        if object_text.starts_with("sublayer") {
            // The connect layers see only flows that this host initiates, so replies are accepted.
            nft_ruleset += &format!(
                "table inet wfp {{ chain sublayer_{object_key} {{\ntype filter hook output priority 0\nct direction reply accept\n"
            );
            for (_, nft_rule) in list_filters(&wfp_objects, object_key) {
                nft_ruleset += &format!("{nft_rule}\n");
            }
            nft_ruleset += "}\n}\n";
        }
    }
    std::fs::write(OBJECTS_FILE, wfp_objects_text).unwrap();
    std::fs::write(RULESET_FILE, nft_ruleset).unwrap();
    super::send_request("filters commit")
}

#[unsafe(no_mangle)]
unsafe extern "system" fn FwpmGetAppIdFromFileName0(
    program_path: *const u16,
    app_id_out: &mut *mut FWP_BYTE_BLOB,
) -> i32 {
    // SAFETY: the path is NUL-terminated.
    let program_path = unsafe { super::read_wide_string(program_path) };
    *app_id_out = Box::into_raw(Box::new(leak_blob(
        program_path.to_lowercase().into_bytes(),
    )));
    0
}

#[unsafe(no_mangle)]
extern "system" fn FwpmEngineOpen0(
    server_name_pointer: usize,
    _authentication: u32,
    _identity: usize,
    wfp_session_pointer: usize,
    engine_handle_out: &mut usize,
) -> i32 {
    // A dynamic session could not add persistent objects.
    assert_eq!((server_name_pointer, wfp_session_pointer), (0, 0));
    *engine_handle_out = 1;
    0
}

#[unsafe(no_mangle)]
extern "system" fn FwpmEngineClose0(_engine: usize) -> i32 {
    0
}

#[unsafe(no_mangle)]
extern "system" fn FwpmFreeMemory0(allocation_pointer: &mut usize) {
    assert_ne!(std::mem::take(allocation_pointer), 0);
}
