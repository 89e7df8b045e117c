//! The sessions that a replica knows of, by gateway and id, and their accounts.

use std::{
    collections::HashSet,
    sync::{
        Arc, Mutex,
        atomic::{AtomicUsize, Ordering},
    },
    time::Duration,
};

use dashmap::{DashMap, Entry};
use foldhash::fast::RandomState;
use smallvec::SmallVec;
use tagward_core::{AccountId, Group, Identity, Moment, Name};
use tagward_store::{SessionRef, Token};
use tokio::sync::Semaphore;

use super::{
    Session,
    account::{Account, Lookup},
    finding::Misses,
    news::{Change, News},
    throttle::Throttle,
    write_back::Unwritten,
};
use crate::{clock, service::lock, settings::Settings};

/// A closed session is remembered for far longer than a read of the store takes, so that no read brings it back.
const TOMBSTONE: Duration = Duration::from_secs(600);
/// Past this many, the shared groups are forgotten, so that renamed ones do not pile up.
const SHARED_GROUPS: usize = 100_000;

#[derive(Debug, Clone)]
pub(super) enum State {
    Here(Arc<Session>),
    /// Open in the store, and not in this replica's memory.
    Elsewhere,
    Closed,
}

#[derive(Debug, Clone)]
pub(super) struct Slot {
    pub(super) token: Token,
    pub(super) state: State,
    since: Moment,
}

impl Slot {
    pub(super) fn is_open(&self) -> bool {
        !matches!(self.state, State::Closed)
    }
}

/// No name holds a NUL, so no two pairs give one key.
fn key(gateway: &Name, id: &str) -> SmallVec<[u8; 128]> {
    let mut key = SmallVec::from_slice(gateway.key().as_bytes());
    key.push(0);
    key.extend_from_slice(id.as_bytes());
    key
}

pub(crate) struct Sessions {
    slots: DashMap<Box<[u8]>, Slot, RandomState>,
    /// The slots that are open, on any replica, and the sessions being opened here.
    pub(super) open: AtomicUsize,
    pub(super) accounts: DashMap<AccountId, Arc<Account>>,
    groups: Mutex<HashSet<Group>>,
    pub(super) unwritten: Unwritten,
    pub(crate) news: News,
    pub(super) misses: Misses,
    pub(super) throttle: Throttle,
    /// Background refreshes take half the directory's connections at most, so that recovery leaves room to sign in.
    pub(super) refreshes: Semaphore,
    /// When a refresh last found no directory at all, unless one has succeeded since.
    pub(super) outage: Mutex<Option<Moment>>,
    /// How long a request waits for a refresh.
    pub(super) refresh_patience: Duration,
}

impl Sessions {
    pub(crate) fn new(settings: &Settings) -> Self {
        let ldap = settings.ldap.as_ref().map(|ldap| (ldap.pool_size, ldap.timeout));
        let (connections, timeout) =
            ldap.unwrap_or((settings.database.pool_size.get() as usize, settings.database.timeout));
        Self {
            slots: DashMap::default(),
            open: AtomicUsize::new(0),
            accounts: DashMap::new(),
            groups: Mutex::default(),
            unwritten: Unwritten::default(),
            news: News::default(),
            misses: Misses::default(),
            throttle: Throttle::new(&settings.limits),
            refreshes: Semaphore::new(connections.div_ceil(2).min(Semaphore::MAX_PERMITS)),
            outage: Mutex::default(),
            refresh_patience: timeout + Duration::from_millis(100),
        }
    }

    pub(super) fn slot(&self, gateway: &Name, id: &str) -> Option<Slot> {
        self.slots.get(key(gateway, id).as_slice()).map(|slot| slot.clone())
    }

    /// Puts a new state in a slot if `may` holds for what is there, and gives what is there afterwards.
    pub(super) fn set(
        &self,
        (gateway, id): (&Name, &str),
        token: Token,
        state: State,
        may: impl FnOnce(&Slot) -> bool,
    ) -> Slot {
        let slot = Slot { token, state, since: clock::now() };
        let count = |slot: &Slot| self.open.fetch_add(slot.is_open().into(), Ordering::Relaxed);
        match self.slots.entry(key(gateway, id).as_slice().into()) {
            Entry::Occupied(entry) if !may(entry.get()) => return entry.get().clone(),
            Entry::Occupied(mut entry) => {
                count(&slot);
                self.uncount(&entry.insert(slot.clone()));
            }
            Entry::Vacant(entry) => _ = count(&entry.insert(slot.clone())),
        }
        self.news.tell(Change::Session(gateway.clone(), id.into()));
        slot
    }

    fn uncount(&self, slot: &Slot) {
        self.open.fetch_sub(slot.is_open().into(), Ordering::Relaxed);
    }

    /// Ends one opening of a session. A later one with the same id is left alone.
    pub(super) fn mark_closed(&self, gateway: &Name, id: &str, token: Token) {
        self.set((gateway, id), token, State::Closed, |slot| slot.token == token || !slot.is_open());
    }

    /// Takes up the store's changes. With `whole`, the start of that poll, `opened` is every session that is open.
    pub(crate) fn follow(&self, opened: &[SessionRef], closed: &[SessionRef], whole: Option<Moment>) {
        if let Some(began) = whole {
            let mut kept: HashSet<Token> = opened.iter().map(|session| session.token).collect();
            kept.extend(self.unwritten.opened_tokens());
            for mut slot in self.slots.iter_mut().filter(|slot| slot.since < began && !kept.contains(&slot.token)) {
                self.uncount(&slot);
                slot.state = State::Closed;
            }
            self.news.tell(Change::AnySession);
        }
        closed.iter().for_each(|session| self.mark_closed(&session.key_name, &session.id, session.token));
        for session @ SessionRef { key_name, id, token } in opened {
            let slot = self.set((key_name, id), *token, State::Elsewhere, |it| !it.is_open() && it.token != *token);
            // A restore has opened it again, and replicas that never saw it closed would serve it.
            if whole.is_some() && !slot.is_open() {
                self.unwritten.closed(session.clone());
            }
        }
    }

    /// The sessions that this replica holds in memory.
    pub(crate) fn in_memory(&self) -> Vec<Arc<Session>> {
        let here = |slot: &Slot| if let State::Here(session) = &slot.state { Some(Arc::clone(session)) } else { None };
        self.slots.iter().filter_map(|slot| here(&slot)).collect()
    }

    /// The ids of a gateway's open sessions, on any replica.
    pub(crate) fn open_ids(&self, gateway: &Name) -> Vec<Arc<str>> {
        let prefix = key(gateway, "");
        let id = |key: &[u8]| Some(str::from_utf8(key.strip_prefix(prefix.as_slice())?).ok()?.into());
        self.slots.iter().filter(|slot| slot.is_open()).filter_map(|slot| id(slot.key())).collect()
    }

    /// The account that `lookup` is about: a new one, or the one in use, to which `update` is applied.
    pub(super) fn account(&self, lookup: Lookup, update: impl FnOnce(&Arc<Account>, Lookup)) -> Arc<Account> {
        let account = match self.accounts.entry(lookup.identity.account.clone()) {
            Entry::Vacant(entry) => return Arc::clone(&entry.insert(Arc::new(Account::new(lookup)))),
            Entry::Occupied(entry) => Arc::clone(entry.get()),
        };
        update(&account, lookup);
        self.news.tell(Change::Other);
        account
    }

    /// Many users are in the same groups, so each group's names are kept once.
    pub(super) fn share_groups(&self, mut identity: Identity) -> Arc<Identity> {
        let mut shared = lock(&self.groups);
        if shared.len() > SHARED_GROUPS {
            shared.clear();
        }
        for group in &mut identity.groups {
            match shared.get(group) {
                Some(known) => *group = known.clone(),
                None => _ = shared.insert(group.clone()),
            }
        }
        Arc::new(identity)
    }

    /// Frees what is no longer needed. A session that is idle here may be in use on another replica.
    pub(super) fn sweep(&self, now: Moment, idle: Duration) {
        let unwritten: HashSet<Token> = self.unwritten.closed_tokens().into_iter().collect();
        self.slots.retain(|_, slot| {
            if matches!(&slot.state, State::Here(session) if now.since(session.last_used()) > idle) {
                slot.state = State::Elsewhere;
            }
            slot.is_open() || now.since(slot.since) < TOMBSTONE || unwritten.contains(&slot.token)
        });
        self.accounts.retain(|_, account| Arc::strong_count(account) > 1);
        self.throttle.sweep(now);
    }
}
