//! The console's guards, over plain HTTP. `tests/console` drives its flows in a browser.

use reqwest::{blocking::RequestBuilder, redirect::Policy};
use serde_json::json;
use tagward_testbed::{Api, Authority, PASSWORD, Postgres, Proxy, Replica, Reply, Site, Slapd, eventually};

use crate::policy;

const READ: &str = "to: 'role:Anonymous', at: uns/a, allow: [Read]";
const PAGES: [&str; 13] = [
    "?",
    "/plant?",
    "/plant/children?at=uns&",
    "/plant/node?at=uns&",
    "/why?operation=Read&scope=uns&",
    "/changes?",
    "/changes/effect?from=0&to=1&",
    "/changes/document?generation=1&",
    "/changes/rollback?to=1&",
    "/changes/edit?",
    "/changes/token?",
    "/sessions?",
    "/audit?",
];
const FORMS: [&str; 4] = ["/changes/edit", "/changes/rollback", "/sessions/close", "/sign-out"];

/// Keeps one cookie and one form's token, and follows no redirect.
#[derive(Clone)]
pub(crate) struct Browser {
    api: Api,
    cookie: String,
    token: String,
}

fn header(reply: &Reply, name: &str) -> String {
    reply.headers.get(name).map(|value| value.to_str().unwrap().to_owned()).unwrap_or_default()
}

fn field(page: &Reply, name: &str) -> String {
    let (_, rest) = page.text.split_once(&format!("name=\"{name}\" value=\"")).unwrap_or_else(|| panic!("{page:?}"));
    rest.split('"').next().unwrap().to_owned()
}

fn encoded(fields: &[(&str, &str)]) -> String {
    reqwest::Url::parse_with_params("http://localhost", fields).unwrap().query().unwrap_or_default().to_owned()
}

#[track_caller]
fn says(reply: &Reply, status: u16, text: &str) {
    assert!(reply.status == status && reply.text.contains(text), "expected {status} and {text:?}: {reply:?}");
}

impl Browser {
    fn at(replica: &Replica) -> Self {
        let api = Api::build(replica.url(), |client| client.tls_certs_only([]).redirect(Policy::none()));
        Self { api, cookie: String::new(), token: String::new() }
    }

    /// With the sign-in page open.
    fn at_the_door(replica: &Replica) -> Self {
        let browser = Self::at(replica);
        let page = browser.get("/sign-in");
        Self { token: field(&page, "token"), ..browser.keeping(&page) }
    }

    pub(crate) fn signed_in(replica: &Replica, credentials: &[(&str, &str)]) -> Self {
        let browser = Self::at_the_door(replica);
        let accepted = browser.post("/sign-in", credentials);
        assert_eq!(accepted.status, 303, "{accepted:?}");
        let browser = browser.keeping(&accepted);
        Self { token: field(&browser.get(""), "token"), ..browser }
    }

    fn keeping(self, reply: &Reply) -> Self {
        Self { cookie: header(reply, "set-cookie").split(';').next().unwrap().to_owned(), ..self }
    }

    fn moved_to(&self, replica: &Replica) -> Self {
        Self { api: Self::at(replica).api, ..self.clone() }
    }

    fn request(&self, method: &str, page: &str) -> RequestBuilder {
        self.api.request(method, &format!("/console{page}")).header("cookie", &self.cookie)
    }

    pub(crate) fn get(&self, page: &str) -> Reply {
        Reply::of(self.request("GET", page))
    }

    fn form(&self, page: &str, fields: &[(&str, &str)]) -> RequestBuilder {
        self.request("POST", page).body(encoded(&[&[("token", &*self.token)], fields].concat()))
    }

    pub(crate) fn post(&self, page: &str, fields: &[(&str, &str)]) -> Reply {
        Reply::of(self.form(page, fields))
    }

    fn is_signed_out(&self) -> bool {
        header(&self.get("/changes"), "location").starts_with("/console/sign-in")
    }

    fn check(&self, document: &str) -> Reply {
        self.post("/changes/edit", &[("cluster", "plant"), ("opened", "1"), ("document", document)])
    }

    fn install(&self, document: &str, checked: &Reply) -> Reply {
        let (current, reviewed) = (field(checked, "current"), field(checked, "reviewed"));
        let terms = [("action", "install"), ("current", &current), ("reviewed", &reviewed), ("opened", "1")];
        self.post("/changes/edit", &[&terms[..], &[("cluster", "plant"), ("document", document)]].concat())
    }
}

fn generation(replica: &Replica) -> u64 {
    replica.admin.get("/v1/clusters").expect(200)["clusters"][0]["generation"].as_u64().unwrap()
}

#[test]
fn every_page_needs_a_sign_in_and_every_form_its_token_and_origin() {
    let site = Site::embedded("limits.request_bytes = 2000");
    let replica = site.start();
    replica.admin.install(&policy(&[]));
    replica.admin.install(&policy(&[READ]));
    let (door, admin) = (Browser::at_the_door(&replica), Browser::signed_in(&replica, &[("key", &site.admin)]));
    for page in PAGES {
        let (refused, shown) = (door.get(page), admin.get(page));
        assert!(header(&refused, "location").starts_with("/console/sign-in") && refused.text.is_empty(), "{page}");
        assert_eq!(shown.status, 200, "{page}: {shown:?}");
        for reply in [&refused, &shown, &door.get("/sign-in")] {
            let csp = header(reply, "content-security-policy");
            assert!(csp.starts_with("default-src 'none'") && csp.contains("frame-ancestors 'none'"), "{page}");
            assert!(!csp.contains("unsafe") && header(reply, "cache-control") == "no-store", "{page}");
        }
    }
    assert!(
        Browser { api: replica.admin.clone(), ..door.clone() }.get("/audit").text.contains("Sign in to the console")
    );

    let change = [("cluster", "plant"), ("to", "1"), ("current", "2"), ("key", &*site.admin)];
    let other = Browser::signed_in(&replica, &[("key", &site.admin)]);
    for (browser, page) in FORMS.map(|page| (&admin, page)).into_iter().chain([(&door, "/sign-in")]) {
        let tokens =
            ["", &other.token].map(|token| Browser { token: token.into(), ..browser.clone() }.form(page, &change));
        let origins = [("origin", "http://127.0.0.1:1"), ("origin", "null"), ("sec-fetch-site", "same-site")];
        for request in
            tokens.into_iter().chain(origins.map(|(name, value)| browser.form(page, &change).header(name, value)))
        {
            says(&Reply::of(request), 403, "did not come from this console");
        }
    }
    says(&Browser { cookie: String::new(), ..door.clone() }.post("/sign-in", &change), 403, "did not come from");
    let large = "x".repeat(17_000);
    says(&door.post("/changes/rollback", &[("message", &large)]), 403, "You are not signed in any more");
    says(&admin.post("/changes/rollback", &[("message", &large)]), 413, "(limits.request_bytes)");
    says(&door.post("/sign-in", &[("key", &large)]), 413, "over 16384 bytes");
    says(&admin.post("/changes/rollback", &change[1..]), 404, "No cluster is named.");
    assert_eq!(generation(&replica), 2);
    assert_eq!(Reply::of(admin.form("/changes/rollback", &change).header("origin", replica.url())).status, 303);
    assert_eq!(generation(&replica), 3);

    says(&door.post("/sign-in", &[("key", &site.gateway)]), 403, "the console needs an admin key");
    says(&door.post("/sign-in", &[("key", "tw_wrong")]), 403, "The key is unknown, expired or revoked.");
    says(&door.post("/sign-in", &[("user", "a"), ("password", "b")]), 403, "(console.groups)");
    for (next, led_to) in
        [("/console/why?a=b", "/console/why?a=b"), ("//localhost", "/console"), ("/console/../x", "/console")]
    {
        let accepted = door.post("/sign-in", &[("key", &site.admin), ("next", next)]);
        assert_eq!(header(&accepted, "location"), led_to);
        let cookie = header(&accepted, "set-cookie");
        assert!(cookie.ends_with("; Path=/console; HttpOnly; SameSite=Strict") && !cookie.contains(&site.admin[3..]));
    }
    assert!(Browser { cookie: format!("{}; {}", admin.cookie, other.cookie), ..admin }.is_signed_out());
}

#[test]
fn the_cookie_is_secure_under_tls_and_a_sign_in_expires_and_the_console_can_be_off() {
    let (site, authority) = (Site::embedded(""), Authority::create());
    let issued = authority.issue("server");
    let files =
        [("TLS__CERT_FILE", issued.cert_file.to_str().unwrap()), ("TLS__KEY_FILE", issued.key_file.to_str().unwrap())];
    let is_secure = |api: &Api| {
        eventually("it serves", || api.get("/console/sign-in").status == 200);
        let cookie = header(&api.get("/console/sign-in"), "set-cookie");
        cookie.starts_with("__Host-") && cookie.ends_with("; Path=/; Secure; HttpOnly; SameSite=Strict")
    };
    let ca = reqwest::Certificate::from_pem(&std::fs::read(authority.ca_file()).unwrap());
    assert!(is_secure(&Api::build(site.launch(&files).url(), |client| client.tls_certs_only(ca))));
    assert!(is_secure(&site.start_with(&[("CONSOLE__BEHIND_TLS_PROXY", "true")]).admin));
    site.start_with(&[("CONSOLE__ENABLED", "false")]).admin.get("/console/sign-in").problem(404, "not_found");
    for bound in ["CONSOLE__IDLE_EXPIRY", "CONSOLE__LIFETIME"] {
        let browser = Browser::signed_in(&site.start(), &[("key", &site.admin)]);
        let replica = site.start_with(&[(bound, "1ms")]);
        assert!(browser.moved_to(&replica).is_signed_out(), "{bound}");
    }
}

#[test]
fn a_sign_in_works_on_every_replica_until_it_ends_and_not_while_the_database_is_away() {
    let database = Postgres::empty();
    let (site, proxy) = (Site::on(&database, ""), Proxy::start(database.port()));
    let (first, url) = (site.start(), database.url_via(proxy.port()));
    let second = site.start_with(&[("DATA_DIR", "second"), ("DATABASE_URL", &url)]);
    first.admin.install(&policy(&[]));
    let key = site.key("ann", "--role admin");
    let [leaving, staying] = [0, 1].map(|_| Browser::signed_in(&first, &[("key", &key)]));
    says(&leaving.moved_to(&second).get("/sessions?cluster=plant"), 200, "No session is open");
    let stored = database.sql("SELECT * FROM console_sign_ins");
    assert!(stored.lines().count() == 2 && !stored.contains(leaving.cookie.split('=').nth(1).unwrap()), "{stored}");
    assert!(header(&leaving.moved_to(&second).post("/sign-out", &[]), "set-cookie").contains("Max-Age=0"));
    assert!(leaving.is_signed_out() && !staying.is_signed_out());

    proxy.cut();
    for page in ["", "/sign-in"] {
        eventually("it is closed", || staying.moved_to(&second).get(page).status == 503);
        let closed = staying.moved_to(&second).get(page);
        says(&closed, 503, "The database is away");
        assert!(!closed.text.contains("127.0.0.1"));
    }
    proxy.restore();
    eventually("it is open", || staying.moved_to(&second).get("").status == 200);

    site.run(&["keys", "revoke", "ann"]).ok();
    says(&staying.moved_to(&second).check(&policy(&[READ])), 403, "You are not signed in any more");
    site.key("ann", "--role admin");
    eventually("it has ended", || staying.is_signed_out());
}

#[test]
fn a_member_of_the_group_signs_in_and_is_out_on_leaving_it_or_going_stale() {
    let ldap = Slapd::start();
    ["ann", "otto"].into_iter().for_each(|user| ldap.add_user(user));
    ldap.add_group("wardens", &["ann", "alice"]);
    let proxy = Proxy::start(ldap.port());
    let site = Site::embedded(&format!("console.groups = ['Wardens']\n{}", ldap.settings_through(&[proxy.port()])));
    let replica = site.start();
    replica.admin.install(&policy(&[]));
    let door = Browser::at_the_door(&replica);
    let attempt = |user, password| door.post("/sign-in", &[("user", user), ("password", password)]);
    for (user, password) in [("ann", ""), ("ann", "wrong"), ("nobody", PASSWORD), ("otto", PASSWORD)] {
        says(
            &attempt(user, password),
            403,
            "The user name or password is wrong, or the account may not use the console.",
        );
    }
    // Guesses at the console lock a member out, but never someone who only works through gateways.
    for user in ["alice", "otto"] {
        eventually("it is throttled", || attempt(user, "wrong").status == 429);
        says(&attempt(user, PASSWORD), 429, "(limits.wrong_passwords)");
    }
    replica.gateway.sign_in("otto");

    let sign_in = |replica: &Replica| Browser::signed_in(replica, &[("user", "ANN"), ("password", PASSWORD)]);
    let (ann, document) = (sign_in(&replica), policy(&[READ]));
    assert_eq!(ann.install(&document, &ann.check(&document)).status, 303);
    assert_eq!(replica.admin.get("/v1/clusters/plant/generations").expect(200)["generations"][0]["author"], "user:ann");
    ldap.remove_member("wardens", "ann");
    says(&ann.check(&document), 403, "You are not signed in any more");
    ldap.add_member("wardens", "ann");
    assert!(ann.is_signed_out());
    let records = replica.admin.get("/v1/audit?user=ann").expect(200);
    let kinds: Vec<_> = records["records"].as_array().unwrap().iter().map(|it| it["kind"].clone()).collect();
    assert_eq!(json!(kinds), json!(["admin", "sign_in", "sign_in_failed", "sign_in_failed"]), "{records}");

    let ann = sign_in(&replica);
    proxy.cut();
    assert_eq!((ann.get("/changes").status, ann.check(&document).status), (200, 503));
    says(&attempt("ann", PASSWORD), 503, "<div>The directory did not answer: try again, or use a key.</div>");
    replica.stop();
    let replica = site.start_with(&[("SESSIONS__MAX_STALENESS", "2s")]);
    eventually("it has ended", || ann.moved_to(&replica).is_signed_out());
    says(&replica.admin.get("/v1/audit?user=ann"), 200, "its groups are stale");
}

#[test]
fn a_key_limited_to_a_cluster_sees_only_that_cluster() {
    let (database, hidden) = (Postgres::empty(), "vault");
    let site = Site::on(&database, "");
    let replica = site.start();
    replica.admin.install(&policy(&[]));
    let vault = policy(&[]).replace("plant", hidden);
    Reply::of(replica.admin.request("POST", "/v1/clusters/vault/generations").body(vault.clone())).expect(201);
    let session = replica.gateway.open(json!({ "cluster": hidden, "id": "s", "channel": { "zones": ["vault-zone"] } }));
    assert_eq!(replica.gateway.reason(&session, "Write", "uns/vault-door"), "no_grant");
    let status = json!({ "clusters": [{ "name": hidden, "generation": 1 }, { "name": "plant", "generation": 1 }] });
    database.sql(&format!("INSERT INTO replicas VALUES ('other', '1', '{status}', now())"));

    let overview = Browser::signed_in(&replica, &[("key", &site.admin)]).get("");
    says(&overview, 200, "uns/vault-door");
    let limited = Browser::signed_in(&replica, &[("key", &site.key("local", "--role admin --cluster plant"))]);
    says(&limited.get(""), 200, "other");
    for page in PAGES.into_iter().chain(["/why?operation=Read&scope=uns&gateway=gateway&session=s&"]) {
        let shown = limited.get(page);
        assert!(shown.status == 200 && !shown.text.contains(hidden), "{page}: {shown:?}");
        says(&limited.get(&format!("{page}cluster=VAULT")), 403, "The key is not for the cluster");
    }
    says(&limited.get("/audit?in=vault"), 403, "The key is not for the cluster");
    for form in &FORMS[..3] {
        says(&limited.post(form, &[("cluster", hidden)]), 403, "The key is not for the cluster");
    }
    says(&limited.check(&vault), 422, "but was sent to");
    says(
        &limited.post("/sessions/close", &[("cluster", "plant"), ("opener", "gateway"), ("id", "s")]),
        404,
        "no open session",
    );
    assert_eq!(replica.gateway.reason(&session, "Write", "uns"), "no_grant");
}

#[test]
fn markup_in_names_stays_text() {
    const NAME: &str = "\"'><xmp id=x>";
    let site = Site::embedded("");
    site.add_user(NAME, &[NAME]);
    let replica = site.start();
    let at = format!("{NAME}/{NAME}");
    let document = json!({
        "cluster": NAME,
        "namespaces": [{ "name": NAME, "kind": "folders" }],
        "roles": [{ "name": NAME, "members": [format!("group:{NAME}")], "zones": [NAME] }],
        "grants": [{ "to": format!("role:{NAME}"), "at": at, "allow": ["Read"] }],
        "nodes": [{ "at": at, "id": NAME, "security_group": NAME }],
    });
    let install = replica.admin.request("POST", &format!("/v1/clusters/{NAME}/generations"));
    Reply::of(install.query(&[("message", NAME)]).json(&document)).expect(201);
    let opening = json!({ "cluster": NAME, "user": NAME, "password": PASSWORD, "channel": { "endpoint": NAME } });
    assert_eq!(replica.gateway.reason(&replica.gateway.open(opening), "Write", &at), "no_grant");

    let admin = Browser::signed_in(&replica, &[("key", &site.key(NAME, "--role admin"))]);
    let query = encoded(&[("at", &at), ("scope", &at), ("operation", "Read"), ("user", NAME), ("zones", NAME)]);
    let pages = ["", "/plant", "/plant/node", "/why", "/changes", "/changes/edit", "/sessions", "/audit"];
    let mut replies = Vec::from(pages.map(|page| admin.get(&format!("{page}?{query}"))));
    replies.extend(["/plant?q=xmp", "/changes/effect?from=0&to=1", "/plant/children?"].map(|page| admin.get(page)));
    assert!(replies.iter().all(|reply| reply.status == 200), "{replies:?}");
    replies.push(admin.check(&format!("</textarea>{NAME}: 1")));
    replies.push(admin.get(&format!("/why?{}", encoded(&[("scope", NAME), ("operation", NAME)]))));
    replies.push(admin.get(&format!("/sign-in?{}", encoded(&[("next", NAME)]))));
    for reply in replies {
        assert!(reply.text.contains("&quot;'&gt;&lt;xmp") && !reply.text.contains("<xmp"), "{reply:?}");
    }
}

#[test]
fn only_what_was_checked_is_installed_and_only_over_the_generation_it_was_checked_against() {
    let site = Site::embedded("");
    let replica = site.start();
    replica.admin.install(&policy(&[]));
    let (admin, document) = (Browser::signed_in(&replica, &[("key", &site.admin)]), policy(&[READ]));
    let checked = admin.check(&document);
    says(&admin.install(&document.replace("Read", "All"), &checked), 400, "The document changed after it was checked");
    let failing = format!("{document}tests: [{{operation: Write, scope: uns/a, expect: Allow}}]");
    let refused = admin.check(&failing);
    says(&refused, 200, "1 test failed");
    assert!(!refused.text.contains("value=\"install\""));
    says(&admin.install(&document, &checked), 303, "");

    replica.admin.install(&document.replace("uns/a", "uns/b"));
    let late = admin.install(&document, &checked);
    says(&late, 412, "Someone else installed a generation meanwhile");
    says(&late, 412, "at: uns/a, allow: [Read]");
    let rollback = admin.post("/changes/rollback", &[("cluster", "plant"), ("to", "1"), ("current", "2")]);
    says(&rollback, 412, "Someone else installed a generation meanwhile");
    assert_eq!(generation(&replica), 3);
    says(&admin.get("/plant/children?shown=2"), 412, "Another generation is enforced now.");
}

#[test]
fn a_near_miss_is_shown_with_the_plan_and_is_not_taken_for_a_directory_outage() {
    let site = Site::embedded("");
    site.add_user("b", &[]);
    let replica = site.start();
    replica.admin.install(&policy(&[]));
    let admin = Browser::signed_in(&replica, &[("key", &site.admin)]);
    let document =
        policy(&["to: 'user:a', at: uns/knife, allow: [Write]", "to: 'user:b', at: uns/knfie, deny: [Write]"]);
    let checked = admin.check(&document);
    says(&checked, 200, "did you mean");
    let location = header(&admin.install(&document, &checked), "location");
    assert!(location.contains("installed=2") && !location.contains("unchecked"), "{location}");
}
