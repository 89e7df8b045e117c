//! What distance to the database costs a sign-in, alone and in a crowd.

use std::time::Duration;

use serde_json::json;
use tagward_bench::{
    Fallible,
    table::{self, Target, Unit},
    timing::{by_turns, seconds},
};
use tagward_testbed::{PASSWORD, Postgres, Proxy, Replica, Site, Slapd};

use crate::load::Load;

const DISTANCE: Duration = Duration::from_millis(10);
const CROWD: usize = 5000;
const AT_A_TIME: usize = 500;
const ROUNDS: usize = 5;
const LONE_ROUNDS: usize = 101;

/// Two replicas of one site: one with its database on loopback, and one that reaches it through the slow link.
struct Pair {
    near: Replica,
    far: Replica,
    site: Site,
    link: Proxy,
    database: Postgres,
}

impl Pair {
    fn new(settings: &str) -> Self {
        let database = Postgres::private();
        let (link, site) = (Proxy::start(database.port()), Site::on(&database, settings));
        let near = site.start_with(&[("DATA_DIR", "near")]);
        let far = site.start_with(&[("DATA_DIR", "far"), ("DATABASE_URL", &database.url_via(link.port()))]);
        link.set_delay(DISTANCE);
        Self { near, far, site, link, database }
    }

    /// The seconds that the link really takes for a round trip, timed in psql.
    fn round_trip(&self) -> Fallible<f64> {
        let script = format!("\\connect {}\n\\timing on\n", self.database.url_via(self.link.port()));
        let times = crate::rig::timings(&self.database.sql(&(script + &"SELECT;\n".repeat(LONE_ROUNDS))))?;
        Ok(table::quantile(times, 0.5))
    }

    fn lone(&self, what: &str, user: &str) -> Fallible {
        let sign_in = |replica: &Replica| {
            // The audit record and the poll that follow a sign-in are over by then.
            std::thread::sleep(DISTANCE * 25);
            seconds(|| Ok(replica.gateway.sign_in(user)))
        };
        let [far, near] = by_turns(LONE_ROUNDS, [&mut || sign_in(&self.far), &mut || sign_in(&self.near)])?;
        let waits: Vec<f64> = far.iter().zip(near).map(|(far, near)| far - near).collect();
        let what = format!("What a lone sign-in waits for a distant database ÷ a round trip, {what}");
        table::times(&what, &waits, &[self.round_trip()?; LONE_ROUNDS], Target::AtMost(3.0));
        Ok(())
    }

    fn crowd(&self) -> Fallible {
        let rate = |replica: &Replica| {
            let bodies = (0..CROWD).map(|n| json!({"cluster": "plant", "user": format!("u{n}"), "password": PASSWORD}));
            let mut load = Load::new((replica.port(), &self.site.gateway, "/v1/sessions"), AT_A_TIME, bodies)?;
            Ok(load.send_all()?.per_second)
        };
        let [far, near] = by_turns(ROUNDS, [&mut || rate(&self.far), &mut || rate(&self.near)])?;
        let stored: usize = self.database.sql("SELECT count(*) FROM sessions").parse()?;
        if stored != CROWD * ROUNDS * 2 {
            return Err(format!("{stored} sessions were stored").into());
        }
        let what = "5,000 sign-ins, 500 at a time: the database 10 ms away ÷ on loopback";
        table::row(what, Unit::PerSecond, &far, &near, Target::AtLeast(0.5));
        let round_trips = [1.0 / self.round_trip()?; ROUNDS];
        table::row(
            "Those sign-ins ÷ round trips in the same time",
            Unit::PerSecond,
            &far,
            &round_trips,
            Target::AtLeast(5.0),
        );
        Ok(())
    }
}

pub(crate) fn run() -> Fallible {
    let ldap = Slapd::start();
    ldap.add_operators(CROWD);
    let pair = Pair::new(&ldap.settings());
    pair.crowd()?;
    pair.lone("with LDAP", "alice")?;
    drop(pair);
    let pair = Pair::new("");
    pair.site.add_user("alice", &["operators"]);
    pair.lone("built in", "alice")
}
