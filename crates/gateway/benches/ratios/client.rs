//! The client of every row: async-opcua's, which is quick enough not to hide the gateway's cost.

use std::{
    cell::Cell,
    path::Path,
    sync::Arc,
    time::{Duration, Instant},
};

use opcua::{
    client::{self, ClientBuilder, DataChangeCallback, IdentityToken, Session},
    crypto::SecurityPolicy,
    types::{
        MessageSecurityMode, MonitoredItemCreateRequest, NodeId, ReadValueId, StatusCode, TimestampsToReturn, Variant,
    },
};
use tagward_bench::Fallible;
use tokio::{sync::watch, task::JoinHandle, time::timeout};

const PATIENCE: Duration = Duration::from_secs(60);

/// The id of a variable, in both upstreams.
pub(crate) fn tag(number: u32) -> NodeId {
    NodeId::new(2, number + 1)
}

fn first_tags(count: u32) -> Vec<ReadValueId> {
    (0..count).map(|number| tag(number).into()).collect()
}

pub(crate) struct Client {
    session: Arc<Session>,
    events: JoinHandle<StatusCode>,
    varied_reads: Cell<usize>,
}

impl Client {
    /// Makes the client's certificate in `pki`, if it has none.
    pub(crate) fn application(pki: &Path) -> Fallible<client::Client> {
        let builder = ClientBuilder::new().application_name("bench").application_uri("urn:tagward:bench").pki_dir(pki);
        let builder = builder.create_sample_keypair(true).trust_server_certs(true).verify_server_certs(false);
        let builder = builder.max_array_length(100_000).max_message_size(1 << 24).max_chunk_count(0);
        Ok(builder.session_retry_limit(0).client().map_err(|faults| faults.join("; "))?)
    }

    pub(crate) async fn connect(
        mut application: client::Client,
        url: &str,
        mode: MessageSecurityMode,
        identity: IdentityToken,
    ) -> Fallible<Self> {
        let policy =
            if mode == MessageSecurityMode::None { SecurityPolicy::None } else { SecurityPolicy::Basic256Sha256 };
        let (session, events) =
            application.connect_to_matching_endpoint((url, policy.to_str(), mode), identity).await?;
        let mut events = events.spawn();
        tokio::select! {
            ended = &mut events => Err(format!("cannot connect to {url}: {}", ended?).into()),
            _ = session.wait_for_connection() => Ok(Self { session, events, varied_reads: Cell::new(0) }),
        }
    }

    async fn values(&self, nodes: &[ReadValueId]) -> Fallible<Vec<Variant>> {
        let answers = self.session.read(nodes, TimestampsToReturn::Both, 0.0).await?;
        answers.into_iter().map(|answer| answer.value.ok_or_else(|| format!("{:?}", answer.status).into())).collect()
    }

    pub(crate) async fn read(&self, count: u32) -> Fallible<Vec<Variant>> {
        self.values(&first_tags(count)).await
    }

    /// The mean time of a read of `count` nodes, one after the other for a fifth of a second.
    ///
    /// The gateway parses a list that is read again only once. With `varied`, each read has another order.
    pub(crate) async fn seconds_to_read(&self, count: u32, varied: bool) -> Fallible<f64> {
        let (mut nodes, began, mut reads) = (first_tags(count), Instant::now(), 0_u32);
        if varied {
            nodes.rotate_left(self.varied_reads.get() % count as usize);
        }
        while began.elapsed() < Duration::from_millis(200) {
            if varied {
                nodes.rotate_left(1);
                self.varied_reads.update(|reads| reads + 1);
            }
            self.values(&nodes).await?;
            reads += 1;
        }
        Ok(began.elapsed().as_secs_f64() / f64::from(reads))
    }

    /// Monitors the first `count` variables.
    pub(crate) async fn watch(&self, count: u32) -> Fallible<Watch> {
        let (sender, rounds) = watch::channel(0_u32);
        let last = tag(count - 1);
        let callback = DataChangeCallback::new(move |value, item| {
            if value.status().is_good() && item.item_to_monitor().node_id == last {
                sender.send_modify(|rounds| *rounds += 1);
            }
        });
        let id = self.session.create_subscription(Duration::from_millis(250), 1000, 20, 0, 0, true, callback).await?;
        for nodes in first_tags(count).chunks(1000) {
            let requests = nodes.iter().map(|node| {
                let mut request = MonitoredItemCreateRequest::from(node.node_id.clone());
                request.requested_parameters.sampling_interval = 250.0;
                request
            });
            let created = self.session.create_monitored_items(id, TimestampsToReturn::Both, requests.collect()).await?;
            if let Some(refused) = created.iter().find(|item| item.result.status_code.is_bad()) {
                return Err(format!("a monitored item was refused: {}", refused.result.status_code).into());
            }
        }
        Ok(Watch { session: Arc::clone(&self.session), id, rounds })
    }
}

impl Drop for Client {
    fn drop(&mut self) {
        self.events.abort();
    }
}

/// A subscription. A round is one change of every variable, and is counted when that of the last arrives.
pub(crate) struct Watch {
    session: Arc<Session>,
    id: u32,
    rounds: watch::Receiver<u32>,
}

impl Watch {
    async fn reach(&self, count: u32) -> Fallible {
        let mut rounds = self.rounds.clone();
        timeout(PATIENCE, rounds.wait_for(|rounds| *rounds >= count)).await.map_err(|_| "a client gets no data")??;
        Ok(())
    }

    pub(crate) async fn next_rounds(&self, count: u32) -> Fallible {
        let now = *self.rounds.borrow();
        self.reach(now + count).await
    }

    /// Fails unless it has had that many rounds in all.
    pub(crate) async fn end_after_rounds(self, count: u32) -> Fallible {
        self.reach(count).await?;
        self.session.delete_subscription(self.id).await?;
        Ok(())
    }
}
