//! One connection to one server: connecting, binding, and searches that return a complete result or an error.

use std::sync::Arc;
use std::time::Duration;

use ldap3::controls::{Control, ControlType, PagedResults};
use ldap3::{LdapConnAsync, LdapConnSettings, LdapResult, Scope, SearchEntry, SearchResult, StdStream};
use secrecy::{ExposeSecret, SecretString};
use tagward_core::Dn;
use tokio::net::TcpStream;
use tokio::task::JoinHandle;
use tokio::time::Instant;

use super::endpoint::Endpoint;
use super::entry::Entry;
use super::fault::{Fault, code, malformed, without_panic};
use super::filter::{self, ANYTHING, BATCH};
use super::referrals::Referrals;
use super::user_bind;
use crate::{Error, Step, UnusableGroup};

/// ldap3 keeps a little memory for every search until the connection ends.
const MAX_SEARCHES: u32 = 10_000;
/// Active Directory closes an idle connection after 15 minutes. Reconnecting sooner also picks up DNS changes.
const MAX_AGE: Duration = Duration::from_secs(600);

/// What a connection is for. The two are kept apart, because a connection on which a user has bound could not become
/// the service account's again after that account's password has changed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Purpose {
    Search,
    UserBind,
}

pub(super) struct Connection {
    /// Never cloned, because a bind would change the identity of every clone.
    ldap: ldap3::Ldap,
    driver: JoinHandle<()>,
    pub purpose: Purpose,
    /// Lets its server count the connections for searches that are open, in use or not.
    pub counted: Option<Arc<()>>,
    referrals: Arc<Referrals>,
    page_size: i32,
    searches: u32,
    opened: Instant,
}

impl Connection {
    /// Connects, and for searches binds as the service account. `step` tells how far it got, even if it is cancelled.
    pub(super) async fn open(
        endpoint: &Endpoint,
        page_size: i32,
        purpose: Purpose,
        step: &mut Step,
    ) -> Result<Self, Fault> {
        without_panic(async {
            *step = Step::Connect;
            let stream = TcpStream::connect(&endpoint.address).await.and_then(|stream| {
                stream.set_nodelay(true)?;
                stream.into_std()
            });
            let stream = stream.map_err(|error| Fault::Server(error.to_string()))?;
            let mut settings = LdapConnSettings::new().set_std_stream(StdStream::Tcp(stream));
            if let Some(tls) = &endpoint.tls {
                *step = Step::Tls;
                settings = settings.set_config(tls.config.clone()).set_starttls(endpoint.url.scheme() == "ldap");
            }
            let (driver, ldap) = LdapConnAsync::from_url_with_settings(settings, &endpoint.url).await?;
            // If the driver fails, the current request fails too and reports the error.
            let driver = tokio::spawn(async move { drop(driver.drive().await) });
            let (referrals, opened) = (endpoint.referrals.clone(), Instant::now());
            let mut connection =
                Self { ldap, driver, purpose, counted: None, referrals, page_size, searches: 0, opened };
            *step = Step::Bind;
            let Some(account) = endpoint.account.clone().filter(|_| purpose == Purpose::Search) else {
                return connection.ping().await.map(|()| connection);
            };
            let turn = account.take_turn(endpoint.url.as_str()).await;
            // In a task of its own, so that a refusal is noted even if the caller has gone.
            let bind = tokio::spawn(async move { account.bind(turn, &mut connection.ldap).await.map(|()| connection) });
            bind.await.unwrap_or_else(|_| Err(malformed()))
        })
        .await
    }

    /// Checks with one round trip that the connection is alive. A refusal shows that as well as an entry does.
    pub(super) async fn ping(&mut self) -> Result<(), Fault> {
        let (_, result) = self.search_once("", Scope::Base, ANYTHING, &["1.1"]).await?;
        match Fault::of_result("a test of the connection", &result) {
            fault @ Fault::Server(_) => Err(fault),
            _ => Ok(()),
        }
    }

    pub(super) fn should_retire(&self) -> bool {
        self.searches >= MAX_SEARCHES || self.opened.elapsed() >= MAX_AGE
    }

    /// Sends a user's password. [`user_bind::verdict`] reads the answer.
    pub(super) async fn bind_user(&mut self, dn: &str, password: &SecretString) -> Result<LdapResult, Fault> {
        Ok(self.ldap.with_controls(user_bind::request_control()).simple_bind(dn, password.expose_secret()).await?)
    }

    /// The entry with this DN, if this server has it and it matches.
    pub(super) async fn read(&mut self, dn: &str, filter: &str, attributes: &[&str]) -> Result<Option<Entry>, Fault> {
        let (mut entries, result) = self.search_once(dn, Scope::Base, filter, attributes).await?;
        match result.rc {
            code::SUCCESS => Ok(entries.pop()),
            code::NO_SUCH_OBJECT | code::INVALID_DN => Ok(None),
            code::REFERRAL => self.referrals.check_read(dn, &result.refs).map(|()| None),
            _ => Err(Fault::of_result(&format!("reading {dn:?}"), &result)),
        }
    }

    /// All values of a text attribute. Active Directory gives a long one only in ranges, such as `member;range=0-1499`.
    pub(super) async fn read_in_ranges(&mut self, dn: &str, attribute: &str) -> Result<Vec<String>, Fault> {
        let mut values = Vec::new();
        loop {
            let last = values.len() + self.page_size.unsigned_abs() as usize - 1;
            let range = format!("{attribute};range={}-{last}", values.len());
            self.searches = self.searches.saturating_add(1);
            let (mut entries, _) = self.ldap.search(dn, Scope::Base, ANYTHING, [range]).await?.success()?;
            let found = entries.pop().and_then(|entry| SearchEntry::construct(entry).attrs.into_iter().next());
            let (given, part) = found.unwrap_or_default();
            let is_last = part.is_empty() || given.ends_with('*') || !given.contains(";range=");
            values.extend(part);
            if is_last {
                return Ok(values);
            }
        }
    }

    /// The group with this DN, or why there is none: the entry is missing, or does not match `group_filter`.
    pub(super) async fn read_group(
        &mut self,
        dn: &Dn,
        group_filter: &str,
        attributes: &[&str],
    ) -> Result<Result<Entry, UnusableGroup>, Fault> {
        let dn = dn.as_str();
        if let Some(group) = self.read(dn, group_filter, attributes).await? {
            return Ok(Ok(group));
        }
        let exists = self.read(dn, ANYTHING, &["1.1"]).await?.is_some();
        Ok(Err(if exists { UnusableGroup::NotAGroup } else { UnusableGroup::Unknown }))
    }

    /// Every match at or below `base`. Paging is done here, because ldap3's adapter checks only the last page's result.
    pub(super) async fn search(&mut self, base: &str, filter: &str, attributes: &[&str]) -> Result<Vec<Entry>, Fault> {
        let mut found = Vec::new();
        let mut cookie = Vec::new();
        loop {
            self.ldap.with_controls(PagedResults { size: self.page_size, cookie });
            let (entries, result) = self.search_once(base, Scope::Subtree, filter, attributes).await?;
            if result.rc != code::SUCCESS {
                return Err(Fault::of_result(&format!("the search under {base:?}"), &result));
            }
            self.referrals.check_search(base, &result.refs)?;
            found.extend(entries);
            let paging = result.ctrls.iter().find(|control| matches!(control.0, Some(ControlType::PagedResults)));
            cookie = paging.map(|Control(_, raw)| raw.parse::<PagedResults>().cookie).unwrap_or_default();
            if cookie.is_empty() {
                return Ok(found);
            }
        }
    }

    /// Every entry that matches `filter` and any of `alternatives`, which are sent in batches. Entries may repeat.
    pub(super) async fn search_any(
        &mut self,
        base: &str,
        filter: &str,
        alternatives: &[String],
        attributes: &[&str],
    ) -> Result<Vec<Entry>, Fault> {
        let mut found = Vec::new();
        for batch in alternatives.chunks(BATCH) {
            found.extend(self.search(base, &filter::both(&filter::any(batch), filter), attributes).await?);
        }
        Ok(found)
    }

    /// Sends one search request.
    async fn search_once(
        &mut self,
        base: &str,
        scope: Scope,
        filter: &str,
        attributes: &[&str],
    ) -> Result<(Vec<Entry>, LdapResult), Fault> {
        self.searches = self.searches.saturating_add(1);
        let SearchResult(raw, result) = self.ldap.search(base, scope, filter, attributes).await?;
        let entries: Vec<_> = raw.into_iter().map(Entry::new).collect();
        if let Some((entry, part)) = entries.iter().find_map(|entry| Some((entry, entry.partial_attribute()?))) {
            let cause = format!("the server sent only {part:?} of {:?}: raise its MaxValRange", entry.dn);
            return Err(Error::Limit(cause).into());
        }
        Ok((entries, result))
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        // The driver could be blocked in a write to a server that does not respond.
        self.driver.abort();
    }
}
