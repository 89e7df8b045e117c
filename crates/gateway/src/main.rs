//! A reference OPC UA server: it serves the demo brewery, and tagward decides who may do what.

mod alarm;
mod endpoint;
mod plant;
mod process;
mod services;
mod sign_in;
mod visit;
mod visitors;

use std::{env, io, net::SocketAddr, path::PathBuf, sync::Arc};

use anyhow::{Context, anyhow, ensure};
use clap::Parser;
use opcua::server::{
    ServerBuilder,
    diagnostics::DiagnosticsNodeManagerBuilder,
    node_manager::{
        ServerContext,
        memory::{CoreNodeManagerBuilder, InMemoryNodeManagerBuilder},
    },
};
use tagward_client::{Client, Mirror, Name};
use tokio::{
    net::TcpListener,
    signal::unix::{SignalKind, signal},
};

use crate::{
    endpoint::Site,
    plant::Plant,
    services::{Gateway, TypeMethods},
    sign_in::SignIn,
    visitors::Visitors,
};

/// Serve the demo brewery over OPC UA, with tagward deciding who may do what
#[derive(Parser)]
#[command(version, after_help = "TAGWARD_KEY holds a gateway key created with --mirror, which no other gateway uses.")]
struct Arguments {
    /// The service's replicas, separated by commas
    #[arg(long, env = "TAGWARD_URL", value_delimiter = ',', required = true)]
    url: Vec<String>,
    /// The cluster whose policy applies
    #[arg(long, default_value = "brewery")]
    cluster: Name,
    /// The address to serve on
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1:4840")]
    listen: SocketAddr,
    /// The directory of certificates. Move a client's from rejected/ to trusted/ to let it in
    #[arg(long, value_name = "DIRECTORY")]
    pki: PathBuf,
    /// A zone that every client of this gateway is in
    #[arg(long)]
    zone: Vec<Name>,
}

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let arguments = Arguments::parse();
    tracing_subscriber::fmt().with_writer(io::stderr).with_max_level(tracing::Level::WARN).init();
    let (mut interrupt, mut terminate) = (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);

    let key = env::var("TAGWARD_KEY").context("set TAGWARD_KEY to a gateway key created with --mirror")?;
    let client = Client::builder(&arguments.url, &key).build()?;
    let listener =
        TcpListener::bind(arguments.listen).await.with_context(|| format!("cannot listen on {}", arguments.listen))?;
    let mirror = Mirror::connect(client, arguments.cluster).await.context("cannot fetch the policy")?;
    mirror.close_strays().await.context("cannot close the sessions of an earlier run")?;
    let visitors = Arc::new(Visitors::new(mirror));

    let address = listener.local_addr()?;
    let site = Site { url: format!("opc.tcp://{address}"), zones: arguments.zone };
    let urls = endpoint::all().map(|one| format!("{} ({})", one.endpoint_url(&site.url), one.security_mode));
    let builder = describe(address, arguments.pki, site, &visitors)?;
    let (server, handle) = builder.build().map_err(|error| anyhow!(error))?;
    let identity = handle.info();
    ensure!(
        identity.server_certificate.is_some() && identity.server_pkey.is_some(),
        "cannot read or create own/cert.der and private/private.pem in {}",
        identity.config.pki_dir.display()
    );
    let gateway = handle.node_managers().get_of_type::<Gateway>().context("the plant has no node manager")?;

    println!("{}", urls.join("\n"));
    let ended = tokio::select! {
        ended = server.run_with(listener) => ended.map_err(|error| anyhow!(error)),
        () = gateway.run() => Ok(()),
        _ = interrupt.recv() => Ok(()),
        _ = terminate.recv() => Ok(()),
    };
    visitors.dismiss().await.context("cannot close the sessions")?;
    ended
}

fn describe(address: SocketAddr, pki: PathBuf, site: Site, visitors: &Arc<Visitors>) -> anyhow::Result<ServerBuilder> {
    let (plant, event_type, callers) = (Plant::brewery()?, alarm::EVENT_TYPE.parse()?, Arc::clone(visitors));
    let builder = ServerBuilder::new()
        .application_name("tagward reference gateway")
        .application_uri("urn:tagward:gateway")
        .product_uri("urn:tagward")
        .host(address.ip().to_string())
        .port(address.port())
        .discovery_urls(vec![site.url.clone()])
        .max_sessions(100)
        .pki_dir(pki)
        .create_sample_keypair(true)
        .with_authenticator(Arc::new(SignIn { site, visitors: Arc::clone(visitors) }))
        // The first that owns a node serves it, and the last has the last word on a browse.
        .without_node_managers()
        .with_node_manager(|server: ServerContext| TypeMethods(server.node_managers))
        .with_node_manager(InMemoryNodeManagerBuilder::new(CoreNodeManagerBuilder))
        .with_node_manager(DiagnosticsNodeManagerBuilder)
        .with_node_manager(|server| Gateway::new(plant, event_type, callers, server));
    Ok(endpoint::all().into_iter().fold(builder, |builder, one| builder.add_endpoint(one.path.clone(), one)))
}
