//! Routes, JSON fields, events, metrics and the client module, from a running bridge.

use std::path::Path;
use std::process::Command;

use super::Names;
use crate::support::*;

/// The values of these labels depend on the machine or the build, or are a histogram's bounds.
const OPEN_LABELS: [&str; 3] = ["worker", "version", "le"];

pub(super) fn names(program: &Path) -> Names {
    let bridge = Bridge::launch(|usual| {
        let mut command = Command::new(program);
        command.env_clear().args(usual.get_args());
        command.envs(usual.get_envs().filter_map(|(name, value)| Some((name, value?))));
        command.env("TRESTLE_ADMIN_TOKEN", TOKEN).env("TRESTLE_RTP_PORTS", port_range(2));
        *usual = command;
    });
    let document = bridge.get("/openapi.json");
    let mut names = Names::new();
    for (path, item) in members(&document["paths"]) {
        names.extend(routes(&bridge, path));
        for (method, operation) in members(item) {
            let route = format!("{} {}", method.to_uppercase(), fill(path, "{}"));
            names.extend(parameters(&route, operation));
        }
    }
    let schemas = &document["components"]["schemas"];
    for (name, schema) in members(schemas) {
        read_schema(schemas, name, schema, &mut names);
    }
    names.extend(metrics(&bridge.call("GET", "/metrics").expect(200).text));
    let module = bridge.request("http", "GET", "/assets/trestle-client.js", &[], b"");
    names.extend(exports(&module.expect(200).text));
    names
}

fn members(object: &Value) -> impl Iterator<Item = (&String, &Value)> {
    object.as_object().into_iter().flatten()
}

fn items(array: &Value) -> impl Iterator<Item = &Value> {
    array.as_array().into_iter().flatten()
}

/// A path with `value` for each parameter. No client sees what a parameter is called.
fn fill(path: &str, value: &str) -> String {
    let segments = path.split('/').map(|part| if part.starts_with('{') { value } else { part });
    segments.collect::<Vec<_>>().join("/")
}

/// Asks both routers, since they serve more than the document says: HEAD, OPTIONS, and `/healthz`
/// on either port. A path that exists refuses TRACE with a list of its methods.
fn routes(bridge: &Bridge, path: &str) -> Names {
    let bearer = format!("Bearer {TOKEN}");
    let mut names = Names::new();
    for port in ["admin", "http"] {
        let ask = |method| {
            bridge.request(port, method, &fill(path, "0"), &[("authorization", &bearer)], b"")
        };
        let refusal = ask("TRACE");
        if refusal.status == 405 {
            let preflight = (ask("OPTIONS").status < 300).then_some("OPTIONS");
            let methods = refusal.header("allow").split(',').map(str::trim).chain(preflight);
            names.extend(methods.map(|verb| format!("route {port} {verb} {}", fill(path, "{}"))));
        }
    }
    names
}

/// An operation's query parameters and headers, and its statuses with their headers.
fn parameters(route: &str, operation: &Value) -> Names {
    let mut names = Names::new();
    for parameter in items(&operation["parameters"]).filter(|found| found["in"] != "path") {
        let [place, name] = ["in", "name"].map(|key| parameter[key].as_str().unwrap());
        names.insert(format!("{place} {route} {name}"));
    }
    for (status, reply) in members(&operation["responses"]).filter(|(key, _)| *key != "default") {
        names.insert(format!("reply {route} {status}"));
        let headers = members(&reply["headers"]);
        names.extend(headers.map(|(header, _)| format!("reply {route} {status} {header}")));
    }
    names
}

/// Adds the fields and the enum values of a schema. A variant goes by its tag, as in
/// `Event[left].reason`, and has the fields of the schemas that are flattened into it.
fn read_schema(schemas: &Value, name: &str, schema: &Value, names: &mut Names) {
    let values = items(&schema["enum"]).filter_map(Value::as_str);
    names.extend(values.map(|value| format!("value {name} {value}")));
    for (field, inner) in members(&schema["properties"]) {
        names.insert(format!("field {name}.{field}"));
        read_schema(schemas, &format!("{name}.{field}"), inner, names);
    }
    if let Some(item) = schema.get("items") {
        read_schema(schemas, name, item, names);
    }
    for part in items(&schema["allOf"]) {
        let flattened = part["$ref"].as_str().and_then(|path| path.rsplit('/').next());
        read_schema(schemas, name, flattened.map_or(part, |other| &schemas[other]), names);
    }
    for variant in items(&schema["oneOf"]) {
        let mut parts = items(&variant["allOf"]).chain([variant]);
        let tag = parts.find_map(|part| part["properties"]["type"]["enum"][0].as_str());
        let name = tag.map_or(name.to_owned(), |tag| format!("{name}[{tag}]"));
        read_schema(schemas, &name, variant, names);
    }
}

/// Each metric with its type, and each series with its labels. All exist from a bridge's start.
fn metrics(text: &str) -> Names {
    let label = |pair: &str| match pair.split_once('=') {
        Some((name, _)) if OPEN_LABELS.contains(&name) => name.to_owned(),
        _ => pair.to_owned(),
    };
    let mut names = Names::new();
    for line in text.lines() {
        if let Some(name_and_type) = line.strip_prefix("# TYPE ") {
            names.insert(format!("metric {name_and_type}"));
        } else if let Some((name, rest)) = line.split_once('{').filter(|_| !line.starts_with('#')) {
            let labels: Vec<_> = rest.split_once('}').unwrap().0.split(',').map(label).collect();
            names.insert(format!("series {name}{{{}}}", labels.join(",")));
        }
    }
    names
}

/// What the module exports, and the public members of its classes, which are indented by two.
fn exports(module: &str) -> Names {
    let identifier = |text: &str| -> String {
        let keywords = ["async", "get", "set", "static", "class", "function", "const"];
        let word = text.split(' ').find(|word| !keywords.contains(word)).unwrap_or_default();
        word.chars().take_while(|&c| c.is_alphanumeric() || c == '_').collect()
    };
    let (mut names, mut class) = (Names::new(), None);
    for line in module.lines() {
        if let Some(list) = line.strip_prefix("export {") {
            let list = list.split('}').next().unwrap().split(',');
            let exported = list.filter_map(|item| item.split_whitespace().last());
            names.extend(exported.map(|name| format!("export {name}")));
        } else if let Some(declaration) = line.strip_prefix("export ") {
            names.insert(format!("export {}", identifier(declaration)));
            class = declaration.starts_with("class ").then(|| identifier(declaration));
        } else if line == "}" {
            class = None;
        } else if let (Some(class), Some(member)) = (&class, line.strip_prefix("  ")) {
            let member = Some(identifier(member)).filter(|member| !member.is_empty());
            names.extend(member.map(|member| format!("export {class}.{member}")));
        }
    }
    names
}
