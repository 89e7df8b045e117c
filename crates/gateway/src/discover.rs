//! The `discover` command: prints a policy that lists the upstream's nodes and allows nothing.

use std::{
    io::{self, BufWriter, IsTerminal, Write},
    time::{Duration, Instant},
};

use anyhow::Context;
use opcua::types::ObjectId;
use serde_json::json;
use tagward_core::{Name, Path};

use crate::{
    access::EVENT_TYPES,
    pki::Pki,
    settings::Settings,
    space::{Layout, Paths, Tree, scan},
    upstream::Endpoint,
};

pub(crate) async fn run(settings: &Settings) -> anyhow::Result<()> {
    let url = settings.upstream.url.as_deref().context("name the server with --upstream opc.tcp://HOST:PORT")?;
    let (cluster, namespace) = settings.policy_names()?;
    let (endpoint, pki) = (Endpoint::new(url, settings)?, Pki::open(settings.pki()?, &settings.hostnames())?);
    let link = endpoint.connect(&pki).await?;
    eprintln!("Connected to {url}. Browsing its nodes");

    let (terminal, mut shown) = (io::stderr().is_terminal(), Instant::now());
    let progress = |browsed, known| {
        if shown.elapsed() >= Duration::from_millis(if terminal { 200 } else { 2000 }) {
            eprint!("Browsed {browsed} of {known} nodes so far{}", if terminal { '\r' } else { '\n' });
            shown = Instant::now();
        }
    };
    let scanned = tokio::select! {
        scanned = scan(&link, settings.limits.nodes, progress) => scanned,
        _ = tokio::signal::ctrl_c() => Err(anyhow::anyhow!("interrupted")),
    };
    link.close().await;
    let graph = scanned?;

    let (tree, layout) = (Tree::new(&graph), Layout::Namespace(namespace.clone()));
    let (mut paths, _) = Paths::new(&graph, &tree, &layout, None).own();
    let server = graph.standard(ObjectId::Server);
    let server_path = server.and_then(|server| paths[server].clone());
    let of_plant = tree.order.iter().skip(1).filter(|node| !tree.lineage(**node).any(|above| Some(above) == server));
    let placed: Vec<Option<Path>> = of_plant.map(|node| paths[*node].take()).collect();
    let (count, mut plant) = (placed.len(), placed.into_iter().flatten().collect::<Vec<Path>>());
    plant.sort_unstable_by(|a, b| a.segments().map(|it| it.as_str()).cmp(b.segments().map(|it| it.as_str())));

    let mut out = BufWriter::new(io::stdout().lock());
    write_policy(&mut out, &cluster, &namespace, server_path.as_ref(), &plant).context("cannot write the policy")?;
    eprintln!("Browsed {} nodes. The policy lists the {} below Objects and outside Server", graph.len(), plant.len());
    if count > plant.len() {
        eprintln!("warning: {} nodes lie too deep to have a path, and will be refused", count - plant.len());
    }
    Ok(())
}

/// A JSON string is a YAML string too, once the few characters that YAML does not allow are escaped.
fn quoted(text: impl ToString) -> String {
    let escape = |it: char| match it {
        '\u{2028}' | '\u{2029}' | '\u{FEFF}' | '\u{FFFE}' | '\u{FFFF}' => format!("\\u{:04X}", u32::from(it)),
        plain => plain.to_string(),
    };
    json!(text.to_string()).to_string().chars().map(escape).collect()
}

/// Ids are left out. A declared id would keep its path after a download has given it to another node.
fn write_policy(
    out: &mut impl Write,
    cluster: &Name,
    namespace: &Name,
    server: Option<&Path>,
    plant: &[Path],
) -> io::Result<()> {
    let example = quoted(plant.first().map_or_else(|| namespace.to_string(), Path::to_string));
    let (cluster, namespace) = (quoted(cluster), quoted(namespace));
    write!(
        out,
        r#"# A starter policy from `tagward-gateway discover`. It allows nothing until you add grants.
cluster: {cluster}

namespaces:
  - {{name: {namespace}, kind: folders, case_sensitive: true}}
  # An event needs ReceiveEvents on its type here, as well as on its source.
  - {{name: {EVENT_TYPES}, kind: folders}}

# For example:
#   - {{to: "group:operators", at: {example}, allow: [Operator]}}
#   - {{to: "role:AuthenticatedUser", at: {EVENT_TYPES}, allow: [ReceiveEvents]}}
grants: []

# A node inherits from those above it, and need not be listed. List it to give it a classification or a restriction.
nodes:{}
"#,
        if server.is_none() && plant.is_empty() { " []" } else { "" }
    )?;
    if let Some(server) = server {
        writeln!(out, "  # The server's diagnostics, configuration and methods. Grants further up do not reach them.")?;
        writeln!(out, "  - {{at: {}, inherit: none}}", quoted(server))?;
    }
    plant.iter().try_for_each(|path| writeln!(out, "  - {{at: {}}}", quoted(path)))?;
    out.flush()
}
