//! The sample brewery: an ordinary OPC UA server that checks no rights. The gateway governs it like any upstream.
//!
//! It runs in the gateway's process, on a port of the loopback interface, and takes only a password made at start.

mod alarm;
mod history;
mod nodes;
mod plant;
mod process;
mod type_methods;

use std::net::Ipv4Addr;

use anyhow::{Context, anyhow};
use opcua::{
    crypto::{SecurityPolicy, random},
    server::{
        ServerBuilder, ServerEndpoint, ServerUserToken,
        diagnostics::DiagnosticsNodeManagerBuilder,
        node_manager::{
            ServerContext,
            memory::{CoreNodeManagerBuilder, InMemoryNodeManagerBuilder},
        },
    },
};
use tokio::net::TcpListener;

use self::{nodes::Brewery, plant::Plant, type_methods::TypeMethods};
use crate::{
    settings::{Protection, Settings},
    space::Layout,
    upstream::{Account, Endpoint},
};

/// The one security policy that the gateway offers for the sample.
pub(crate) const POLICY: SecurityPolicy = SecurityPolicy::Basic256Sha256;
const USER: &str = "gateway";

/// Starts the server, and tells how to reach it and where its nodes are in the policy.
pub(crate) async fn start(settings: &Settings) -> anyhow::Result<(Endpoint, Layout)> {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?;
    let (address, password, plant) = (listener.local_addr()?, random::byte_string(24).as_base64(), Plant::brewery());
    let url = format!("opc.tcp://{address}/");
    let builder = ServerBuilder::new()
        .application_name("tagward sample brewery")
        .application_uri("urn:tagward:gateway")
        .product_uri("urn:tagward")
        .host(address.ip().to_string())
        .port(address.port())
        .discovery_urls(vec![url.clone()])
        .pki_dir(settings.pki()?)
        .add_user_token(USER, ServerUserToken::user_pass(USER, &password))
        .add_endpoint("plain", ServerEndpoint::new_none("/", &[USER.to_owned()]))
        .max_array_length(100_000)
        .subscription_poll_interval_ms(50)
        // The first that owns a node serves it.
        .without_node_managers()
        .with_node_manager(|server: ServerContext| TypeMethods(server.node_managers))
        .with_node_manager(InMemoryNodeManagerBuilder::new(CoreNodeManagerBuilder))
        .with_node_manager(DiagnosticsNodeManagerBuilder)
        .with_node_manager(|server| Brewery::new(plant, server));
    let (server, handle) = builder.build().map_err(|error| anyhow!(error))?;
    let brewery = handle.node_managers().get_of_type::<Brewery>().context("the plant has no node manager")?;
    tokio::spawn(server.run_with(listener));
    tokio::spawn(async move { brewery.run().await });

    let mut endpoint = Endpoint::new(&url, settings)?;
    (endpoint.protection, endpoint.account) = (Protection::None, Some(Account { user: USER.to_owned(), password }));
    Ok((endpoint, Layout::Sample { signed_write: plant::id(plant::SIGNED_WRITE) }))
}
