//! The alerts, the dashboard and the manual's table of metrics, against a real replica and a real Prometheus.

use std::{collections::BTreeSet, process::Command};

use reqwest::Certificate;
use serde_json::Value;
use tagward_testbed::{Api, Authority, Daemon, Reply, Run, eventually, lasting_port};

use crate::{
    manual,
    rig::{LEVEL, Rig, plant},
};

fn promtool(arguments: &[&str], input: &str) {
    Run::of(Command::new("promtool").args(arguments).current_dir(manual::path("deploy/prometheus")), input).ok();
}

fn metric_names(text: &str) -> BTreeSet<&str> {
    let words = text.split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
    words.filter(|word| word.starts_with("tagward_") && *word != "tagward_").collect()
}

#[test]
fn each_alert_passes_its_unit_test_and_points_at_its_section() {
    promtool(&["check", "config", "prometheus.yml"], "");
    promtool(&["test", "rules", "alerts.test.yml"], "");
    let [rules, tests] = ["alerts.yml", "alerts.test.yml"].map(|it| manual::read(&format!("deploy/prometheus/{it}")));
    let page = manual::read("docs/operations.md");
    let alerts: Vec<&str> = rules.split("- alert: ").skip(1).collect();
    assert!(alerts.len() >= 9);
    for alert in alerts {
        let name = alert.lines().next().unwrap();
        assert!(tests.contains(&format!("- alertname: {name}\n")), "no test makes {name} fire");
        let anchor = alert.split_once("runbook: docs/operations.md#").unwrap().1.lines().next().unwrap();
        let heading = |section: &str| section.lines().next().unwrap().trim_matches(['#', ' ']).replace(' ', "-");
        let section = page.split("\n##").find(|section| heading(section).eq_ignore_ascii_case(anchor));
        assert!(section.is_some_and(|text| text.contains(&format!("`{name}`"))), "#{anchor} does not name {name}");
    }
}

#[test]
fn every_metric_that_is_named_is_served_and_every_panel_has_data() {
    let authority = Authority::create();
    let (ca_file, issued) = (authority.ca_file(), authority.issue("localhost"));
    let rig = Rig::new(&format!("tls = {{ cert_file = {:?}, key_file = {:?} }}", issued.cert_file, issued.key_file));
    let replica = rig.launch("a", &[]);
    let target = format!(
        "scrape_configs: [{{job_name: tagward, scrape_interval: 250ms, scheme: https, tls_config: {{ca_file: \
         {ca_file:?}}}, static_configs: [{{targets: ['127.0.0.1:{}']}}]}}]",
        replica.port()
    );
    rig.site.write("prometheus.yml", &target);
    let address = format!("127.0.0.1:{}", lasting_port());
    let _prometheus = Daemon::start(
        Command::new("prometheus")
            .args(["--config.file=prometheus.yml", "--storage.tsdb.path=series", "--web.listen-address", &address])
            .current_dir(rig.site.path("")),
    );

    let trusted = Certificate::from_pem(&std::fs::read(ca_file).unwrap());
    let anyone = Api::build(replica.url(), |client| client.tls_certs_only(trusted));
    eventually("it is ready", || anyone.get("/readyz").status == 200);
    anyone.with_key(&rig.site.admin).install(&plant("brewing"));
    let gateway = anyone.with_key(&rig.site.gateway);
    let session = gateway.sign_in("alice");
    assert_eq!([LEVEL, "uns/yard"].map(|scope| gateway.reason(&session, "Read", scope)), ["granted", "no_grant"]);
    eventually("the denies are checked", || anyone.get("/metrics").text.contains("\ntagward_unmatched_deny_groups{"));

    let scraped = anyone.get("/metrics").text;
    promtool(&["check", "metrics"], &scraped);
    let samples: Vec<&str> = scraped.lines().filter(|line| !line.starts_with('#')).collect();
    let served: BTreeSet<&str> = samples.iter().filter_map(|line| line.split([' ', '{']).next()).collect();
    let [alerts, dashboard, page] =
        ["deploy/prometheus/alerts.yml", "deploy/grafana/dashboard.json", "docs/operations.md"].map(manual::read);
    for text in [&alerts, &dashboard] {
        assert_eq!(metric_names(text).difference(&served).next(), None);
    }
    let families = scraped.lines().filter_map(|line| line.strip_prefix("# TYPE tagward_")?.split(' ').next());
    let rows = page.split_once("\n## Metrics").unwrap().1.lines();
    let listed: BTreeSet<&str> = rows.filter_map(|row| row.strip_prefix("| `")?.split('`').next()).collect();
    assert_eq!(listed, families.collect());

    let prometheus = Api::new(&format!("http://{address}"));
    eventually("Prometheus answers", || {
        Reply::try_of(prometheus.request("GET", "/-/ready")).is_ok_and(|reply| reply.status == 200)
    });
    let dashboard: Value = serde_json::from_str(&dashboard).unwrap();
    for target in dashboard["panels"].as_array().unwrap().iter().flat_map(|it| it["targets"].as_array().unwrap()) {
        let query = target["expr"].as_str().unwrap().replace("$__rate_interval", "1m");
        let query = query.replace("$instance", ".+").replace("$cluster", "plant");
        let legend = target["legendFormat"].as_str().unwrap_or_default();
        let labels = || legend.split("{{").skip(1).filter_map(|rest| rest.split("}}").next());
        eventually(&format!("{query} has a series with the labels of {legend:?}"), || {
            let answer = Reply::of(prometheus.request("GET", "/api/v1/query").query(&[("query", &query)])).expect(200);
            let series = &answer["data"]["result"][0];
            series.is_object() && labels().all(|label| series["metric"][label].is_string())
        });
    }
}
