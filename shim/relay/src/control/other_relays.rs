//! The other relays in this network namespace, which may have a UDP port that this one needs.
//!
//! Any relay moves its subflows off a port when asked. If one of the same user listens on the
//! port, as during a rolling restart across two containers, it serves this relay's listeners too.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use uno_control::{Client, Listen, Name, Reply, Request, sys};

/// The control thread waits no longer for another relay, which may be waiting for this one.
const TIMEOUT: Duration = Duration::from_millis(200);
/// Anyone can bind names, so no more than this many are asked.
const MAX_RELAYS: usize = 64;
/// While a port stays taken, the list of relays is read again this often.
const LIST_LIFETIME: Duration = Duration::from_secs(5);

#[derive(Default)]
pub struct OtherRelays {
    names: Option<(Instant, Vec<Name>)>,
    /// The relays that serve listeners of this one, by the listeners' cookies.
    delegates: BTreeMap<u64, Name>,
}

/// `None` also if `name` is this relay's own.
fn connect(name: Name) -> Option<Client> {
    let client = Client::unchecked(name, TIMEOUT).ok()??;
    // The keeper, or the process that it was, opened the socket of a relay started on demand.
    let is_own = sys::peer_process(&client).is_ok_and(|pid| {
        pid != 0 && [std::process::id(), std::os::unix::process::parent_id()].contains(&pid)
    });
    (!is_own).then_some(client)
}

fn is_same_user(client: &Client) -> bool {
    let own = Name::common(sys::user());
    client.name().user_namespace == own.user_namespace
        && client.user().is_ok_and(|user| user == own.uid)
}

impl OtherRelays {
    /// Has the list of relays read again before it is next used.
    pub fn forget_list(&mut self) {
        self.names = None;
    }

    /// Asks the others for `address`. True if one of them keeps it and serves `listens`.
    pub fn ask_for(&mut self, address: SocketAddr, listens: &[Listen]) -> bool {
        self.names
            .take_if(|(read, _)| read.elapsed() > LIST_LIFETIME);
        let list = || (Instant::now(), Name::all().unwrap_or_default());
        let names = self
            .names
            .get_or_insert_with(list)
            .1
            .iter()
            .take(MAX_RELAYS);
        let deadline = Instant::now() + 5 * TIMEOUT;
        let names = names.take_while(|_| Instant::now() < deadline);
        let keeps_it = |client: &Client| {
            let reply = client.ask(&Request::Vacate { address });
            matches!(reply, Ok(Reply::Released { shared: true }))
        };
        let owner = names.filter_map(|&name| connect(name)).find(keeps_it);
        let Some(owner) = owner.filter(is_same_user).filter(|_| !listens.is_empty()) else {
            return false;
        };
        listens.iter().all(|listen| {
            let is_served = self.delegates.get(&listen.cookie) == Some(&owner.name())
                || owner.ask(&Request::Listen(listen.clone())).is_ok();
            self.delegates
                .extend(is_served.then_some((listen.cookie, owner.name())));
            is_served
        })
    }

    /// Puts `request` to the relays that serve this one's listeners, until one has an answer.
    pub fn ask_delegates(&self, request: &Request) -> Option<Reply> {
        let mut names: Vec<Name> = self.delegates.values().copied().collect();
        names.sort_unstable();
        names.dedup();
        let mut clients = names.into_iter().filter_map(connect).filter(is_same_user);
        clients.find_map(|client| client.ask(request).ok())
    }

    pub fn retain_delegations(&mut self, is_open: impl Fn(u64) -> bool) {
        self.delegates.retain(|&cookie, _| is_open(cookie));
    }
}
