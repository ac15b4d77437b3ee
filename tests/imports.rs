//! Holds the direction of imports: down the layers, and in no circle among the modules of a folder.
//!
//! A `mod.rs` may both define what its files share and put them together, so it is left out of the
//! circles. Tests are left out too.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

/// A module may import those of later lines. Within a line, only circles are ruled out.
const LAYERS: &[&[&str]] = &[
    &["cli", "fuzzing", "parts", "testing"],
    &["bench", "admin", "redis", "typed"],
    &["node", "client", "store", "baseline", "status"],
    &["net", "storage", "protocol"],
    &["machine", "cluster"],
    &["logs", "util"],
];

type Module = Vec<String>;

/// Each module's source without comments and tests.
fn read_modules(folder: &Path, parent: &Module, modules: &mut BTreeMap<Module, String>) {
    for path in fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()) {
        let name = path.file_stem().unwrap().to_str().unwrap();
        let own = match name {
            "tests" | "conformance" | "simulator" | "main" => continue,
            "mod" | "lib" => parent.clone(),
            _ => [&parent[..], &[name.to_owned()]].concat(),
        };
        if path.is_dir() {
            read_modules(&path, &own, modules);
            continue;
        }
        let text =
            fs::read_to_string(&path).unwrap().replace("#[cfg(test)]\nmod tests {", "#[test]");
        let lines = text.lines().take_while(|line| *line != "#[test]");
        let code: Vec<&str> = lines.map(|line| line.split("//").next().unwrap()).collect();
        modules.insert(own, code.join("\n"));
    }
}

/// The paths of the tree at the start of `text`, such as `a::{b, c::D}`, each after `prefix`.
fn read_tree(text: &mut &str, mut prefix: Module, paths: &mut Vec<Module>) {
    loop {
        *text = text.trim_start();
        if let Some(rest) = text.strip_prefix('{') {
            *text = rest;
            while !text.starts_with('}') {
                read_tree(text, prefix.clone(), paths);
                *text = text[text.find([',', '}']).unwrap()..].trim_start_matches(',').trim_start();
            }
            return *text = &text[1..];
        }
        let length = text.find(|c: char| !c.is_alphanumeric() && c != '_').unwrap_or(text.len());
        prefix.push(text[..length].to_owned());
        let Some(rest) = text[length..].strip_prefix("::") else {
            *text = &text[length..];
            return paths.push(prefix);
        };
        *text = rest;
    }
}

/// The full paths of what `module` names in this crate.
fn imports(module: &Module, modules: &BTreeMap<Module, String>) -> Vec<Module> {
    let (code, mut paths) = (&modules[module], Vec::new());
    let uses = code.match_indices("use ").map(|(at, _)| at + 4);
    let inline = ["crate::", "super::"].into_iter().flat_map(|word| code.match_indices(word));
    for at in uses.chain(inline.map(|(at, _)| at).filter(|&at| !code[..at].ends_with("::"))) {
        read_tree(&mut &code[at..], Vec::new(), &mut paths);
    }
    let absolute = |path: Module| {
        let ups = path.iter().take_while(|part| *part == "super").count();
        match path[0].as_str() {
            "crate" => Some(path[1..].to_vec()),
            "super" => Some([&module[..module.len() - ups], &path[ups..]].concat()),
            _ => Some([&module[..], &path].concat())
                .filter(|full| modules.contains_key(&full[..module.len() + 1])),
        }
    };
    paths.into_iter().filter_map(absolute).collect()
}

/// The module that defines `path`, behind any exports.
fn defining_module(path: &[String], modules: &BTreeMap<Module, String>) -> Module {
    let depth = (0..=path.len()).rev().find(|&depth| modules.contains_key(&path[..depth])).unwrap();
    let (module, item) = (path[..depth].to_vec(), path.get(depth));
    if module.is_empty() && item.is_some_and(|item| item == "kv") {
        return vec!["store".to_owned()];
    }
    let is_export = |other: &Module| {
        other.last() == item && other.len() > depth + 1 && other.starts_with(&module)
    };
    imports(&module, modules)
        .into_iter()
        .find(is_export)
        .map_or(module, |export| defining_module(&export, modules))
}

/// Pairs of modules with one parent, of which the first imports from the second.
fn edges() -> BTreeSet<(Module, Module)> {
    let (mut modules, mut edges) = (BTreeMap::new(), BTreeSet::new());
    read_modules(&Path::new(env!("CARGO_MANIFEST_DIR")).join("src"), &Vec::new(), &mut modules);
    for from in modules.keys() {
        for to in imports(from, &modules).iter().map(|path| defining_module(path, &modules)) {
            let shared = from.iter().zip(&to).take_while(|(one, other)| one == other).count();
            if shared < from.len().min(to.len()) {
                edges.insert((from[..=shared].to_vec(), to[..=shared].to_vec()));
            }
        }
    }
    edges
}

fn module(path: &str) -> Module {
    path.split("::").map(str::to_owned).collect()
}

#[test]
fn imports_run_down_the_layers() {
    let layer = |module: &Module| {
        let layer = LAYERS.iter().position(|names| names.contains(&module[0].as_str()));
        layer.unwrap_or_else(|| panic!("{module:?} needs a place among the layers"))
    };
    let edges = edges();
    assert!(edges.contains(&(module("cli"), module("node"))), "the imports were not read");
    let upward: Vec<_> = edges.iter().filter(|(from, to)| layer(from) > layer(to)).collect();
    assert!(upward.is_empty(), "{upward:?}");
}

#[test]
fn no_role_imports_another() {
    let roles = ["leader", "dependency", "proposer", "acceptor", "replica"];
    let is_role = |module: &Module| {
        module[0] == "protocol" && module.len() == 2 && roles.contains(&module[1].as_str())
    };
    let crossings: Vec<_> =
        edges().into_iter().filter(|(from, to)| is_role(from) && is_role(to)).collect();
    assert!(crossings.is_empty(), "{crossings:?}");
}

#[test]
fn no_modules_of_a_folder_import_each_other_in_a_circle() {
    let mut edges = edges();
    assert!(
        edges.contains(&(module("node::epochs"), module("node::shard"))),
        "the imports were not read"
    );
    // An import that leads nowhere further, or that nothing leads to, is in no circle.
    loop {
        let before = edges.clone();
        edges.retain(|(from, to)| {
            before.iter().any(|(next, _)| next == to) && before.iter().any(|(_, last)| last == from)
        });
        if edges == before {
            break;
        }
    }
    let circles: Vec<String> = edges
        .iter()
        .map(|(from, to)| format!("{} -> {}", from.join("::"), to.join("::")))
        .collect();
    assert!(circles.is_empty(), "{circles:#?}");
}
