//! What the gateway costs, beside the same client connected directly. `docs/gateway.md` gives the method.
//!
//! `run.sh` starts it. The arguments name the sections to run: `reads`, `sharing` and `start`, or none for all.

mod client;
mod process;
mod rust_upstream;
mod site;

use std::{
    env,
    time::{Duration, Instant},
};

use tagward_bench::{
    Fallible,
    table::{self, Target, Unit},
};

use crate::{
    client::Client,
    site::{Security, Site, Stack},
};

const TAGS: u32 = 10_000;

fn main() -> Fallible {
    let arguments: Vec<String> = env::args().skip(1).filter(|argument| argument != "--bench").collect();
    if let [command, tags, pki] = arguments.as_slice()
        && command == rust_upstream::COMMAND
    {
        return rust_upstream::serve(tags.parse()?, pki);
    }
    if let Some(unknown) = arguments.iter().find(|name| !["reads", "sharing", "start"].contains(&name.as_str())) {
        return Err(format!("there is no section `{unknown}`: name reads, sharing or start").into());
    }
    let wanted = |section: &str| arguments.is_empty() || arguments.iter().any(|name| name == section);
    // On one thread the client answers soonest, and so hides the least of the gateway's cost.
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let mut site = Site::start()?;
    table::head();
    if wanted("reads") {
        runtime.block_on(reads(&mut site, Stack::Node, 0.8))?;
        runtime.block_on(reads(&mut site, Stack::Rust, 0.5))?;
    }
    if wanted("sharing") {
        runtime.block_on(sharing(&mut site))?;
    }
    if wanted("start") {
        start(&mut site)?;
    }
    Ok(())
}

/// Reads of 1,000 nodes and of one, through the gateway and directly by turns.
async fn reads(site: &mut Site, stack: Stack, least_rate: f64) -> Fallible {
    const ROUNDS: usize = 15;
    let upstream = site.upstream(stack, TAGS)?;
    for (security, label) in [(Security::None, ""), (Security::Encrypt, ", encrypted")] {
        let gateway = site.gateway(&upstream, security)?;
        let through = site.connect_through(&gateway, security).await?;
        let direct = site.connect_directly(&upstream, security).await?;
        if through.read(1000).await? != direct.read(1000).await? {
            return Err("the gateway gives other values than the upstream".into());
        }
        for (count, varied) in [(1000, false), (1000, true), (1, false)] {
            let (mut slow, mut quick) = (Vec::new(), Vec::new());
            // The first rounds are left out: Node.js compiles its hot code meanwhile.
            for round in 0..ROUNDS + 3 {
                let times =
                    (through.seconds_to_read(count, varied).await?, direct.seconds_to_read(count, varied).await?);
                if round >= 3 {
                    slow.push(times.0);
                    quick.push(times.1);
                }
            }
            if count == 1 {
                table::times(
                    &format!("A single read from {stack}{label} ÷ directly"),
                    &slow,
                    &quick,
                    Target::AtMost(2.5),
                );
            } else {
                let [slow, quick] = [slow, quick].map(|times| Vec::from_iter(times.iter().map(|time| 1.0 / time)));
                let list = if varied { "a new list" } else { "one list" };
                let what = format!("Reads of {list} of 1,000 nodes from {stack}{label} ÷ directly");
                table::row(&what, Unit::PerSecond, &slow, &quick, Target::AtLeast(least_rate));
            }
        }
    }
    Ok(())
}

/// What the upstream spends while ten clients watch the same items, and while one does.
async fn sharing(site: &mut Site) -> Fallible {
    const ROUNDS: usize = 3;
    // A window is as long as `upstream.recheck`, so that each holds one check of the nodes' paths.
    const CHANGES: u32 = 10;
    let upstream = site.upstream(Stack::ChangingNode, TAGS)?;
    let gateway = site.gateway(&upstream, Security::None)?;
    let mut clients: Vec<Client> = Vec::new();
    for _ in 0..10 {
        clients.push(site.connect_through(&gateway, Security::None).await?);
    }
    let (first, others) = clients.split_first().ok_or("no client")?;
    let first = first.watch(TAGS).await?;
    // A window begins and ends when the first client has had a whole round of changes, so each holds as many.
    let window = async || -> Fallible<(f64, f64)> {
        first.next_rounds(1).await?;
        let before = (upstream.processor_seconds()?, upstream.bytes_written()?);
        first.next_rounds(CHANGES).await?;
        Ok((upstream.processor_seconds()? - before.0, upstream.bytes_written()? - before.1))
    };
    first.next_rounds(3).await?;
    let (mut one, mut ten) = (Vec::new(), Vec::new());
    for _ in 0..ROUNDS {
        one.push(window().await?);
        let mut watches = Vec::new();
        for client in others {
            watches.push(client.watch(TAGS).await?);
        }
        ten.push(window().await?);
        for watch in watches {
            watch.end_after_rounds(CHANGES).await?;
        }
    }
    let [(one_time, one_bytes), (ten_time, ten_bytes)]: [(Vec<f64>, Vec<f64>); 2] =
        [one, ten].map(|windows| windows.into_iter().unzip());
    let same = Target::AtMost(1.1);
    table::times("The upstream's processor time, ten clients on 10,000 items ÷ one", &ten_time, &one_time, same);
    table::row("The bytes that it sends, ten clients ÷ one", Unit::Bytes, &ten_bytes, &one_bytes, same);
    Ok(())
}

/// The time to start and the memory kept, in front of 100,000 nodes and of 10,000 by turns.
fn start(site: &mut Site) -> Fallible {
    const ROUNDS: usize = 5;
    let (large, small) = (site.upstream(Stack::Rust, 10 * TAGS)?, site.upstream(Stack::Rust, TAGS)?);
    let mut measured: [[Vec<f64>; 3]; 2] = Default::default();
    for _ in 0..ROUNDS {
        for (upstream, [times, kept, peaks]) in [&large, &small].into_iter().zip(&mut measured) {
            let began = Instant::now();
            let gateway = site.gateway(upstream, Security::None)?;
            times.push(began.elapsed().as_secs_f64());
            std::thread::sleep(Duration::from_millis(500));
            kept.push(gateway.memory("VmRSS")?);
            peaks.push(gateway.memory("VmHWM")?);
        }
    }
    let [[large_times, large_kept, large_peaks], [small_times, small_kept, _]] = &measured;
    table::times("Starting with 100,000 nodes ÷ with 10,000", large_times, small_times, Target::AtMost(10.0));
    table::row("Its memory then ÷ with 10,000", Unit::Bytes, large_kept, small_kept, Target::AtMost(10.0));
    let for_each = |bytes: &[f64]| table::quantile(bytes.iter().copied(), 0.5) / f64::from(10 * TAGS);
    table::budget("All of that memory, for each of the 100,000 nodes ÷ its budget", for_each(large_kept), 1000.0);
    table::budget("Its peak while starting, for each node ÷ its budget", for_each(large_peaks), 1000.0);
    Ok(())
}
