//! Tests that the imports between modules follow the layering in `docs/architecture.md`.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::fs;
use std::path::{Path, PathBuf};

/// The top-level modules by layer, lowest first. A module must not import from a later layer.
const MODULE_LAYERS: [&[&str]; 14] = [
    &["time", "units", "text", "drop", "panics", "picture"],
    &["wire"],
    &["crypto"],
    &["roster"],
    &["link"],
    &["aodv"],
    &["maodv"],
    &["ip"],
    &["api"],
    &["node"],
    &["os"],
    &["daemon"],
    &["sim"],
    &["cli", "library"],
];

fn get_source_directory() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("src")
}

fn get_file_stem(file_path: &Path) -> String {
    file_path
        .file_stem()
        .unwrap()
        .to_string_lossy()
        .into_owned()
}

fn list_non_test_entries(directory: &Path) -> Vec<PathBuf> {
    let entry_paths = fs::read_dir(directory)
        .unwrap()
        .map(|directory_entry| directory_entry.unwrap().path());
    entry_paths
        .filter(|entry_path| get_file_stem(entry_path) != "tests")
        .collect()
}

/// Returns each Rust file at or under `source_path` with its code, excluding comment lines and the
/// inline test module.
fn read_source_files(source_path: &Path) -> Vec<(PathBuf, String)> {
    if source_path.is_dir() {
        return list_non_test_entries(source_path)
            .iter()
            .flat_map(|entry_path| read_source_files(entry_path))
            .collect();
    }
    let Ok(source_text) = fs::read_to_string(source_path.with_extension("rs")) else {
        return Vec::new();
    };
    let source_lines = source_text
        .split("#[cfg(test)]\nmod tests {")
        .next()
        .unwrap()
        .lines();
    let source_lines = source_lines.filter(|line| !line.trim_start().starts_with("//"));
    vec![(
        source_path.with_extension("rs"),
        source_lines.collect::<Vec<_>>().join("\n"),
    )]
}

/// Returns the import paths at the start of `use_tree_text`, with each brace-delimited import list
/// expanded, and the remaining text.
fn parse_import_paths(use_tree_text: &str) -> (Vec<Vec<&str>>, &str) {
    let use_tree_text = use_tree_text.trim_start();
    if let Some(mut remaining_text) = use_tree_text.strip_prefix('{') {
        let mut import_paths = Vec::new();
        loop {
            let (item_paths, after_item) = parse_import_paths(remaining_text);
            import_paths.extend(item_paths);
            let delimiter_index = after_item.find([',', '}']).unwrap();
            remaining_text = &after_item[delimiter_index + 1..];
            if after_item[delimiter_index..].starts_with('}') {
                return (import_paths, remaining_text);
            }
        }
    }
    let identifier_length = use_tree_text
        .find(|character: char| !character.is_alphanumeric() && character != '_')
        .unwrap_or(use_tree_text.len());
    let (identifier, remaining_text) = use_tree_text.split_at(identifier_length);
    let Some(remaining_text) = remaining_text.strip_prefix("::") else {
        return (vec![vec![identifier]], remaining_text);
    };
    let (mut import_paths, remaining_text) = parse_import_paths(remaining_text);
    for rust_import_path in &mut import_paths {
        rust_import_path.insert(0, identifier);
    }
    (import_paths, remaining_text)
}

/// Returns the module that the file at `source_file_path` defines, as a path relative to `src/`
/// with no extension.
fn get_module_path(source_file_path: &Path) -> PathBuf {
    let relative_file_path = source_file_path
        .strip_prefix(get_source_directory())
        .unwrap();
    if relative_file_path.ends_with("mod.rs") {
        relative_file_path.parent().unwrap().to_owned()
    } else {
        relative_file_path.with_extension("")
    }
}

/// Maps each module to the modules that its file names in a `crate::` or `super::` path.
fn build_import_graph() -> BTreeMap<PathBuf, BTreeSet<PathBuf>> {
    let code_by_module: BTreeMap<_, _> = read_source_files(&get_source_directory())
        .into_iter()
        .map(|(source_file_path, source_code)| (get_module_path(&source_file_path), source_code))
        .collect();
    let resolve_imported_module = |importing_module: &Path, rust_import_path: Vec<&str>| {
        let mut resolved_module = importing_module.to_owned();
        for import_path_segment in rust_import_path {
            match import_path_segment {
                "crate" => resolved_module.clear(),
                "super" => resolved_module = resolved_module.parent().unwrap().to_owned(),
                _ if code_by_module.contains_key(&resolved_module.join(import_path_segment)) => {
                    resolved_module.push(import_path_segment)
                }
                _ => break,
            }
        }
        resolved_module
    };
    let find_imports = |module_path: &Path, source_code: &str| {
        let import_prefix_matches =
            ["crate::", "super::"].map(|prefix| source_code.match_indices(prefix));
        import_prefix_matches
            .into_iter()
            .flatten()
            .filter(|(offset, _)| !source_code[..*offset].ends_with("::"))
            .flat_map(|(offset, _)| parse_import_paths(&source_code[offset..]).0)
            .map(|rust_import_path| resolve_imported_module(module_path, rust_import_path))
            .collect()
    };
    code_by_module
        .iter()
        .map(|(module_path, source_code)| {
            (module_path.clone(), find_imports(module_path, source_code))
        })
        .collect()
}

#[test]
fn modules_do_not_import_from_higher_layers() {
    let find_module_layer = |module_path: &Path| {
        let is_in_module_layer = |layer_module_names: &&[&str]| {
            layer_module_names
                .iter()
                .any(|module_name| module_path.starts_with(module_name))
        };
        MODULE_LAYERS.iter().position(is_in_module_layer)
    };
    let import_graph = build_import_graph();
    for module_name in MODULE_LAYERS.into_iter().flatten() {
        assert!(
            import_graph.contains_key(Path::new(module_name)),
            "no module {module_name}"
        );
    }
    for (module_path, imported_modules) in &import_graph {
        let Some(layer_index) = find_module_layer(module_path) else {
            continue;
        };
        for imported_module in imported_modules {
            assert!(
                find_module_layer(imported_module) <= Some(layer_index),
                "{module_path:?} imports {imported_module:?}"
            );
        }
    }
}

/// Checks that no source files import each other in a cycle. A file may use the items of its
/// ancestor modules, so imports of ancestors are not followed.
#[test]
fn files_have_no_import_cycles() {
    let import_graph = build_import_graph();
    assert!(import_graph[Path::new("link/peers")].contains(Path::new("link/peer")));
    let mut import_cycles = BTreeSet::new();
    for search_start_module in import_graph.keys() {
        let mut visited_modules = BTreeSet::new();
        let mut import_chains = VecDeque::from([vec![search_start_module]]);
        while let Some(import_chain) = import_chains.pop_front() {
            let module_path = *import_chain.last().unwrap();
            for imported_module in import_graph[module_path]
                .iter()
                .filter(|imported_module| !module_path.starts_with(imported_module))
            {
                if imported_module == search_start_module {
                    import_cycles.insert(format!("{import_chain:?}"));
                } else if imported_module > search_start_module
                    && visited_modules.insert(imported_module)
                {
                    import_chains.push_back([import_chain.as_slice(), &[imported_module]].concat());
                }
            }
        }
    }
    assert!(import_cycles.is_empty(), "{import_cycles:#?}");
}

#[test]
fn daemon_and_cli_use_unix_apis_only_through_os_module() {
    let mut unix_api_uses = Vec::new();
    for (source_file_path, source_code) in ["daemon", "cli"].iter().flat_map(|top_level_module| {
        read_source_files(&get_source_directory().join(top_level_module))
    }) {
        let unix_apis = [
            "nix::",
            "libc::",
            "os::fd",
            "mio::unix",
            "UnixStream",
            "UnixListener",
        ];
        let used_unix_apis = unix_apis
            .into_iter()
            .filter(|unix_api_name| source_code.contains(unix_api_name));
        unix_api_uses
            .extend(used_unix_apis.map(|unix_api_name| (source_file_path.clone(), unix_api_name)));
    }
    assert!(unix_api_uses.is_empty(), "{unix_api_uses:#?}");
}
