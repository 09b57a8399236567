//! Writing routes, many to a system call, on a thread that does nothing else.

use std::io;
use std::net::IpAddr;
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::sync::{Arc, Mutex};
use std::thread::{JoinHandle, Thread};

use ipnet::IpNet;
use pbgp_engine::{
    Batch, Gateway, Leftovers, ObjectAction, ObjectId, ObjectWrite, Outcome, OwnRoute,
    PreferredSources, Refusal, RouteAction, RouteWrite, Tuning,
};
use pbgp_netlink::Netlink;

use super::link::put_solicitation;
use super::nexthop::{Objects, has_resilient_groups, put_object};
use super::route::{Details, KernelRoute, Place, put_route};

use crate::throttle::{Throttle, throttled};

const BATCH_LEN: usize = Tuning::LIVE.kernel_batch;
const BATCHES_IN_FLIGHT: usize = Tuning::LIVE.kernel_batches_in_flight;

pub(super) type Found = (OwnRoute, Details);

/// The route in `body`, if it is of our protocol.
pub(super) fn found(body: &[u8], objects: &Objects) -> Option<Found> {
    let route = KernelRoute::read(body).filter(|route| route.is_ours(route.place()))?;
    let (group, discard) = (route.object(), route.discard());
    Some((
        OwnRoute {
            prefix: route.prefix,
            gateways: route.gateways(objects),
            discard,
            group,
        },
        Details {
            place: route.place(),
            group,
            discard,
            source: route.source(),
        },
    ))
}

pub(super) fn to_leftovers(routes: Vec<Found>, objects: &Objects) -> Leftovers {
    let mut sources = PreferredSources::default();
    for source in routes.iter().filter_map(|(_, details)| details.source) {
        match source {
            IpAddr::V4(source) => sources.ipv4 = Some(source),
            IpAddr::V6(source) => sources.ipv6 = Some(source),
        }
    }
    Leftovers {
        routes: routes.into_iter().map(|(route, _)| route).collect(),
        sources,
        objects: objects.ours(),
        shapes: objects.shapes(),
    }
}

pub struct Writer {
    netlink: Netlink,
    place: Place,
    requests: Vec<u8>,
    pause: Arc<Mutex<()>>,
}

impl Writer {
    /// Fails unless this process may change routes.
    pub fn open(place: Place) -> io::Result<Self> {
        let mut writer = Self {
            place,
            netlink: Netlink::open()?,
            requests: Vec::new(),
            pause: Arc::default(),
        };
        // Deleting a route that we never hold asks the question and changes nothing.
        let nothing = IpNet::from(IpAddr::from([0, 0, 0, 0]));
        writer.delete_at(&[(nothing, place)])?;
        Ok(writer)
    }

    /// Whether the kernel has what fast reroute needs.
    pub fn can_reroute(&mut self) -> bool {
        has_resilient_groups(&mut self.netlink)
    }

    pub fn port(&self) -> u32 {
        self.netlink.port
    }

    /// A lock that keeps the writer from writing.
    pub fn pause(&self) -> Arc<Mutex<()>> {
        Arc::clone(&self.pause)
    }

    /// All that an earlier run left. Its routes of another metric or table are moved to ours first,
    /// each without a gap.
    pub fn leftovers(&mut self) -> io::Result<Leftovers> {
        let ((mut routes, objects), place) = (self.list()?, self.place);
        let moving = Vec::from_iter(routes.iter().filter(|(_, details)| details.place != place));
        for batch in moving.chunks(BATCH_LEN) {
            // One that is refused is left out of the second listing.
            self.write(
                batch,
                |_| None,
                |out, sequence, (route, details)| {
                    let action = RouteAction::Add(route.gateways[..].into());
                    let details = Details { place, ..*details };
                    put_route(out, sequence, route.prefix, &action, details);
                },
            );
            self.delete_routes(batch.iter().copied())?;
        }
        if !moving.is_empty() {
            routes = self.list()?.0;
        }
        Ok(to_leftovers(routes, &objects))
    }

    /// The routes of our protocol, and our objects.
    pub(super) fn list(&mut self) -> io::Result<(Vec<Found>, Objects)> {
        let objects = Objects::dump(&mut self.netlink)?;
        let ours = |body: &[u8]| found(body, &objects);
        let routes = self
            .netlink
            .dump(libc::RTM_GETROUTE, libc::AF_UNSPEC, ours)?;
        Ok((routes, objects))
    }

    /// Removes all that is ours.
    pub fn clear(&mut self) -> io::Result<()> {
        let (routes, objects) = self.list()?;
        (routes.chunks(BATCH_LEN)).try_for_each(|batch| self.delete_routes(batch))?;
        let deletions = Vec::from_iter(objects.ours().into_iter().map(ObjectWrite::deletion));
        deletions
            .chunks(BATCH_LEN)
            .try_for_each(|batch| first_error(self.write_objects(batch)))
    }

    fn delete_routes<'a>(&mut self, routes: impl IntoIterator<Item = &'a Found>) -> io::Result<()> {
        let places = routes.into_iter().map(|(it, at)| (it.prefix, at.place));
        self.delete_at(&Vec::from_iter(places))
    }

    fn delete_at(&mut self, routes: &[(IpNet, Place)]) -> io::Result<()> {
        let put = |out: &mut _, sequence, &(prefix, place): &_| {
            let details = Details {
                place,
                ..Details::default()
            };
            put_route(out, sequence, prefix, &RouteAction::Delete, details);
        };
        first_error(self.write(routes, |_| Some(libc::ESRCH), put))
    }

    fn write_routes(&mut self, writes: &[RouteWrite], sources: PreferredSources) -> Vec<Refusal> {
        let gone = |it: &RouteWrite| (it.action == RouteAction::Delete).then_some(libc::ESRCH);
        let place = self.place;
        self.write(writes, gone, |out, sequence, write| {
            let source = match write.prefix {
                IpNet::V4(_) => sources.ipv4.map(IpAddr::V4),
                IpNet::V6(_) => sources.ipv6.map(IpAddr::V6),
            };
            let details = Details {
                place,
                group: write.group,
                discard: write.discard,
                source: source.filter(|_| write.has_source),
            };
            put_route(out, sequence, write.prefix, &write.action, details);
        })
    }

    fn write_objects(&mut self, writes: &[ObjectWrite]) -> Vec<Refusal> {
        let gone =
            |write: &ObjectWrite| (write.action == ObjectAction::Delete).then_some(libc::ENOENT);
        self.write(writes, gone, put_object)
    }

    /// The kernel checks the gateway of a nexthop object as it does that of a route, and one that is
    /// deleted at once moves no traffic. No other object gets the first of our numbers.
    fn probe(&mut self, gateways: &[Gateway]) -> Vec<Refusal> {
        let id = ObjectId(*ObjectId::OURS.start());
        self.write(
            gateways,
            |_| Some(libc::ENOENT),
            |out, sequence, gateway| {
                // It would undo a static entry, which a gateway that is only refused may have.
                if !gateway.is_onlink {
                    put_solicitation(out, sequence, gateway);
                }
                for action in [ObjectAction::AddExit(*gateway), ObjectAction::Delete] {
                    put_object(out, sequence, &ObjectWrite { id, action });
                }
            },
        )
    }

    /// `harmless` gives the error number that is no failure for a write.
    fn write<T>(
        &mut self,
        batch: &[T],
        harmless: impl Fn(&T) -> Option<i32>,
        put: impl Fn(&mut Vec<u8>, u32, &T),
    ) -> Vec<Refusal> {
        if batch.is_empty() {
            return Vec::new();
        }
        self.requests.clear();
        for (index, write) in batch.iter().enumerate() {
            put(&mut self.requests, index as u32, write);
        }
        let pause = self.pause();
        let _writing = pause.lock();
        let mut refusals = self
            .netlink
            .send(&self.requests)
            .and_then(|()| self.refusals())
            .unwrap_or_else(|error| {
                let refusal = |index| Refusal {
                    index,
                    error: io::Error::new(error.kind(), error.to_string()),
                };
                (0..batch.len()).map(refusal).collect()
            });
        refusals.retain(|refusal| {
            let harmless = batch.get(refusal.index).and_then(&harmless);
            harmless.is_none() || harmless != refusal.error.raw_os_error()
        });
        refusals
    }

    /// Drains the socket even after an overflow, so that no answer is left for the next batch.
    fn refusals(&mut self) -> io::Result<Vec<Refusal>> {
        let mut refusals = Ok(Vec::new());
        loop {
            match (self.netlink.receive(libc::MSG_DONTWAIT), &mut refusals) {
                (Ok(messages), Ok(refusals)) => refusals.extend(messages.filter_map(|message| {
                    Some(Refusal {
                        index: message.sequence as usize,
                        error: message.error()?,
                    })
                })),
                (Ok(_), Err(_)) => {}
                (Err(error), _) if error.kind() == io::ErrorKind::WouldBlock => return refusals,
                (Err(error), _) if error.raw_os_error() == Some(libc::ENOBUFS) => {
                    refusals = Err(error)
                }
                (Err(error), _) => return Err(error),
            }
        }
    }

    /// Moves to a thread of its own, which wakes `engine` after each batch.
    pub fn spawn(mut self, engine: Thread) -> io::Result<WriterHandle> {
        let (batches, to_write) = mpsc::sync_channel::<Batch>(BATCHES_IN_FLIGHT);
        let (finished, outcomes) = mpsc::sync_channel(BATCHES_IN_FLIGHT);
        let thread = crate::threads::spawn("kernel", move || {
            let mut throttle = Throttle::default();
            for batch in to_write {
                let outcome = Outcome {
                    refused_objects: self.write_objects(&batch.objects),
                    refused_routes: self.write_routes(&batch.routes, batch.sources),
                    refused_probes: self.probe(&batch.probes),
                    batch,
                };
                log_refusals(&outcome, &mut throttle);
                // The engine stops listening only when it stops sending.
                _ = finished.send(outcome);
                engine.unpark();
            }
            self
        })?;
        Ok(WriterHandle {
            batches,
            outcomes,
            thread,
        })
    }
}

fn log_refusals(outcome: &Outcome, throttle: &mut Throttle) {
    for Refusal { index, error } in &outcome.refused_objects {
        let id = outcome.batch.objects.get(*index).map(|write| write.id.0);
        throttled!(
            warn,
            throttle,
            id,
            "the kernel refused a nexthop object, so some routes lack fast reroute for now: {error}"
        );
    }
    for Refusal { index, error } in &outcome.refused_routes {
        let prefix =
            (outcome.batch.routes.get(*index)).map(|write| tracing::field::display(write.prefix));
        throttled!(
            warn,
            throttle,
            prefix,
            "the kernel refused a route, which will be tried again: {error}"
        );
    }
}

fn first_error(refusals: Vec<Refusal>) -> io::Result<()> {
    refusals
        .into_iter()
        .next()
        .map_or(Ok(()), |refusal| Err(refusal.error))
}

/// The engine's end of the writer. No call waits for the kernel, except [`Self::finish`].
pub struct WriterHandle {
    batches: SyncSender<Batch>,
    outcomes: Receiver<Outcome>,
    thread: JoinHandle<Writer>,
}

impl WriterHandle {
    /// The speaker keeps within [`BATCHES_IN_FLIGHT`], so there is room.
    pub fn submit(&self, batch: Batch) {
        _ = self.batches.send(batch);
    }

    pub fn poll(&mut self) -> Option<Outcome> {
        self.outcomes.try_recv().ok()
    }

    /// Waits for the batches in flight, and gives the writer back.
    pub fn finish(self) -> Option<Writer> {
        drop(self.batches);
        self.thread.join().ok()
    }
}
