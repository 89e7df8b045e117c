//! The Rust upstream: async-opcua's server with variables in memory. The benchmark runs it as a process of its own.

use opcua::{
    server::{
        ANONYMOUS_USER_TOKEN_ID, ServerBuilder, ServerEndpoint,
        address_space::Variable,
        diagnostics::NamespaceMetadata,
        node_manager::memory::{SimpleNodeManager, simple_node_manager},
    },
    types::NodeId,
};
use tagward_bench::Fallible;
use tokio::net::TcpListener;

use crate::client::tag;

/// The argument that makes the benchmark's program this server.
pub(crate) const COMMAND: &str = "rust-upstream";

#[tokio::main]
pub(crate) async fn serve(tags: u32, pki: &str) -> Fallible {
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let (address, anonymous) = (listener.local_addr()?, [ANONYMOUS_USER_TOKEN_ID.to_owned()]);
    let namespace = NamespaceMetadata { namespace_uri: "urn:example:tags".to_owned(), ..Default::default() };
    let (server, handle) = ServerBuilder::new()
        .application_name("Rust upstream")
        .application_uri("urn:example:plc")
        .host("127.0.0.1")
        .port(address.port())
        .discovery_urls(vec![format!("opc.tcp://{address}/")])
        .pki_dir(pki)
        .create_sample_keypair(true)
        .trust_client_certs(true)
        .max_array_length(100_000)
        .max_message_size(1 << 24)
        .max_chunk_count(0)
        .add_endpoint("none", ServerEndpoint::new_none("/", &anonymous))
        .add_endpoint("encrypted", ServerEndpoint::new_basic256sha256_sign_encrypt("/", &anonymous))
        .with_node_manager(simple_node_manager(namespace, "tags"))
        .build()?;
    let manager = handle.node_managers().get_of_type::<SimpleNodeManager>().ok_or("no node manager")?;
    {
        let (mut space, plant) = (manager.address_space().write(), NodeId::new(2, "Plant"));
        space.add_folder(&plant, "Plant", "Plant", &NodeId::objects_folder_id());
        for first in (0..tags).step_by(100) {
            let name = format!("Folder{}", first / 100);
            let folder = NodeId::new(2, name.clone());
            space.add_folder(&folder, name.as_str(), name.as_str(), &plant);
            let variables = (first..first + 100).map(|number| {
                let name = format!("Tag{number}");
                Variable::new(&tag(number), name.as_str(), name.as_str(), f64::from(number))
            });
            space.add_variables(variables.collect(), &folder);
        }
    }
    println!("opc.tcp://{address}/");
    Ok(server.run_with(listener).await?)
}
