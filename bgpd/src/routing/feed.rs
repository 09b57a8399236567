//! A session's way to the routing thread.

use std::sync::Arc;
use std::time::Instant;

use pbgp_engine::{Action, Agreement, Excess, Feed, Input, NeighborId, News, Peering};
use tokio::sync::{Semaphore, watch};

use super::{Routing, RoutingHandle};
use crate::outbox::Outbox;
use crate::record::{Echo, Ending};

/// Batches, each of one read, that a session may have waiting before TCP pushes back.
const BATCHES_PER_SESSION: usize = 4;

pub struct SessionFeed {
    pub routing: RoutingHandle,
    /// When the neighbor last gave a sign of life.
    pub last_heard: Instant,
    /// How its last session ended.
    ending: Ending,
    neighbor: NeighborId,
    feed: Feed,
    places: Arc<Semaphore>,
    /// A new one for each life of the neighbor's routes.
    over_limit: watch::Sender<Option<Excess>>,
    /// These go with what waits in `feed`.
    new_outbox: Option<Arc<Outbox>>,
    echoes: Vec<Echo>,
}

impl SessionFeed {
    pub fn new(neighbor: NeighborId, routing: RoutingHandle) -> Self {
        Self {
            routing,
            neighbor,
            last_heard: Instant::now(),
            ending: Ending::Sudden,
            feed: Feed::new(neighbor),
            places: Arc::new(Semaphore::new(BATCHES_PER_SESSION)),
            over_limit: watch::Sender::default(),
            new_outbox: None,
            echoes: Vec::new(),
        }
    }

    /// See [`Feed::follow`].
    pub fn follow(&mut self, action: Action) -> Option<Action> {
        if let Action::Close(_, _, reason) = &action {
            self.ending = Ending::of(reason, self.last_heard);
        }
        let action = self.feed.follow(action)?;
        // Traffic is being lost, so this goes before the rest of a session's end.
        if !self.feed.is_open() {
            self.flush();
        }
        Some(action)
    }

    pub fn establish(&mut self, peering: Peering, agreement: &Agreement, outbox: Arc<Outbox>) {
        self.feed.establish(peering, agreement);
        self.new_outbox = Some(outbox);
        self.flush();
    }

    /// See [`Feed::inherit`].
    pub fn inherit(&mut self) {
        self.feed.inherit();
    }

    pub fn id(&self) -> NeighborId {
        self.neighbor
    }

    pub fn readdress(&mut self, peering: Peering) {
        self.feed.push(News::Readdressed(peering.into()));
    }

    /// Has `echo` published once the speaker has all that came before it.
    pub fn echo(&mut self, echo: Echo) {
        if self.feed.is_open() {
            self.feed.push(News::Marker);
            self.echoes.push(echo);
        }
    }

    /// Whether the neighbor's routes are in use. In a graceful restart they outlast the session.
    pub fn is_open(&self) -> bool {
        self.feed.is_open()
    }

    /// Whether something waits for [room](Self::room). The socket is not read meanwhile.
    pub fn is_waiting(&self) -> bool {
        self.feed.is_waiting()
    }

    pub async fn room(&self) {
        _ = self.places.acquire().await;
    }

    /// Waits until the speaker has thrown the neighbor out for passing a limit.
    pub fn over_limit(&self) -> impl Future<Output = Option<Excess>> + use<> {
        let mut over_limit = self.over_limit.subscribe();
        async move { *over_limit.wait_for(Option::is_some).await.ok()? }
    }

    /// The neighbor's socket has room again.
    pub fn report_writable(&self) {
        let input = Input::Writable(self.neighbor, true);
        self.mail(|routing| routing.handle(input));
    }

    /// Hands over all that there is room for.
    pub fn flush(&mut self) {
        let id = self.neighbor;
        while let place = Arc::clone(&self.places).try_acquire_owned().ok()
            && let Some(input) = self.feed.poll(place.is_some())
        {
            let is_closed = matches!(input, Input::Closed(_));
            let place = place.filter(|_| matches!(input, Input::News(..)));
            let (outbox, echoes) = (self.new_outbox.take(), std::mem::take(&mut self.echoes));
            let over_limit = match is_closed {
                true => std::mem::take(&mut self.over_limit),
                false => self.over_limit.clone(),
            };
            let ending = is_closed.then_some(self.ending);
            self.mail(move |routing| {
                if let Some((ending, session)) = ending.zip(routing.speaker.session(id)) {
                    let address = routing.view().peering(session).address;
                    routing.recorder.events.note_ending(address, ending);
                }
                let line = routing.lines.entry(id).or_default();
                (line.outbox, line.over_limit) = (outbox.or(line.outbox.take()), over_limit);
                line.places.extend(place);
                line.echoes.extend(echoes);
                routing.handle(input);
                if routing.speaker.session(id).is_none() {
                    routing.lines.remove(&id);
                }
            });
        }
    }

    fn mail(&self, letter: impl FnOnce(&mut Routing) + Send + 'static) {
        _ = self.routing.mail.send(Box::new(letter));
        self.routing.thread.unpark();
    }
}
