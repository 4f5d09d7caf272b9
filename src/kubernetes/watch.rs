//! Lists and watches one kind of object.

use std::fmt::Debug;
use std::time::Duration;

use futures_util::stream::{Stream, StreamExt};
use kube::runtime::watcher::{self, Event};
use kube::{Api, Resource};
use serde::de::DeserializeOwned;

const PAUSE: Duration = Duration::from_secs(1);

/// A watch's news, with each list gathered whole.
pub enum Change<T> {
    Put(T),
    Removed(T),
    Listed(Vec<T>),
}

/// Lists and watches for good. `keep` shrinks each object at once, or drops it.
pub fn changes<K, T>(
    api: Api<K>,
    config: watcher::Config,
    keep: impl Fn(K) -> Option<T>,
) -> impl Stream<Item = Change<T>>
where
    K: Resource + Clone + DeserializeOwned + Debug + Send + 'static,
{
    let (resource, mut listed) = (api.resource_url().to_owned(), Vec::new());
    let events = watcher::watcher(api, config).then(move |event| {
        let event = event
            .inspect_err(|error| tracing::warn!(resource, %error, "a watch broke; trying again"));
        async move {
            // A fixed pause, since a scheduler that backs off for long leaves pods waiting.
            if event.is_err() {
                tokio::time::sleep(PAUSE).await;
            }
            event.ok()
        }
    });
    events.filter_map(move |event| {
        std::future::ready(event.and_then(|event| match event {
            Event::Apply(object) => keep(object).map(Change::Put),
            Event::Delete(object) => keep(object).map(Change::Removed),
            Event::Init => {
                listed.clear();
                None
            }
            Event::InitApply(object) => {
                listed.extend(keep(object));
                None
            }
            Event::InitDone => Some(Change::Listed(std::mem::take(&mut listed))),
        }))
    })
}
