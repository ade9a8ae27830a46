//! The map type for roster state that has an entry for every member.
//!
//! Clones share every entry that neither has changed. A snapshot of the roster for storage
//! therefore does not copy these maps, and the nodes of a simulation hold one copy between
//! them.

pub type PersistentMap<K, V> = rpds::RedBlackTreeMapSync<K, V>;

/// Makes `rebuilt_map` share the storage of each entry that is equal in `previous_immutable_map`.
/// The content of `rebuilt_map` does not change.
pub fn share_equal_entry_storage<K: Ord + Clone, V: PartialEq + Clone>(
    rebuilt_map: &mut PersistentMap<K, V>,
    previous_immutable_map: &PersistentMap<K, V>,
) {
    let mut patched_map = previous_immutable_map.clone();
    for map_key in previous_immutable_map.keys() {
        if !rebuilt_map.contains_key(map_key) {
            patched_map.remove_mut(map_key);
        }
    }
    for (key, value) in rebuilt_map.iter() {
        if previous_immutable_map.get(key) != Some(value) {
            patched_map.insert_mut(key.clone(), value.clone());
        }
    }
    *rebuilt_map = patched_map;
}
