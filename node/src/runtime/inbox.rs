//! Chooses the inputs of each turn, so that no peer's queue delays another's, or our own inputs.
//!
//! A message holds its credit while it waits here. That bounds each queue, and stops the socket of a
//! paused peer from being read.

use std::collections::VecDeque;
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::Duration;

use mrv_config::ValidatorIndex;
use mrv_types::{Instant, ValidatorSet};

use super::driver::Clock;

/// For our own inputs, and again for the peers'. It keeps a turn short enough that timers and votes
/// are not starved by a flood.
const MAX_INPUTS_PER_TURN: usize = 256;
const IDLE_TURN: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    Connected,
    Message,
    Disconnected,
}

pub(crate) trait Sourced {
    /// `None` for an input from our own primary, workers or clients.
    fn peer(&self) -> Option<(ValidatorIndex, Kind)>;
}

pub(crate) struct Inbox<T> {
    arrivals: Receiver<T>,
    own: VecDeque<T>,
    /// By validator index.
    peers: Vec<PeerQueue<T>>,
    /// The peers for which anything is held, with the next to be served first.
    rotation: VecDeque<ValidatorIndex>,
    refused_this_turn: ValidatorSet,
    is_behind: bool,
    max_peer_inputs: usize,
}

struct PeerQueue<T> {
    waiting: VecDeque<(Kind, T)>,
    /// The messages of sessions that ended during a pause. They keep their credit until it is over,
    /// or reconnecting would get the peer's socket read.
    lost: Vec<T>,
    /// How many of the waiting inputs are disconnections.
    disconnections: usize,
    /// Whether the last session that arrived is still open.
    is_open: bool,
    /// Whether the turns have been told of a session, and not yet of its end.
    is_reported_open: bool,
    /// Whether the rest of the open session's messages are dropped as they arrive.
    is_refused: bool,
    is_in_rotation: bool,
}

impl<T: Sourced> Inbox<T> {
    pub(crate) fn new(arrivals: Receiver<T>, validators: usize) -> Self {
        Self {
            arrivals,
            own: VecDeque::new(),
            peers: (0..validators).map(|_| PeerQueue::new()).collect(),
            rotation: VecDeque::new(),
            refused_this_turn: ValidatorSet::default(),
            is_behind: false,
            max_peer_inputs: MAX_INPUTS_PER_TURN,
        }
    }

    /// Lets a turn have this many of the peers' inputs, if that is more than usual.
    pub(crate) fn with_room_for(mut self, peer_inputs: usize) -> Self {
        self.max_peer_inputs = peer_inputs.max(MAX_INPUTS_PER_TURN);
        self
    }

    /// Waits for an input that may be taken, or the deadline, and returns the inputs of the next
    /// turn. `None` once every sender has gone.
    pub(crate) fn next_turn(
        &mut self,
        clock: Clock,
        deadline: Option<Instant>,
        readable_at: impl Fn(ValidatorIndex) -> Instant,
    ) -> Option<Vec<T>> {
        let deadline = deadline.unwrap_or_else(|| clock.now() + IDLE_TURN);
        loop {
            let now = clock.now();
            let turn = self.take(now, &readable_at);
            if !turn.is_empty() || now >= deadline {
                return Some(turn);
            }
            let pauses = self.rotation.iter().map(|&peer| readable_at(peer));
            let wake_at = pauses.fold(deadline, Instant::min);
            match self.arrivals.recv_timeout(wake_at - now) {
                Ok(input) => self.add(input),
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => return None,
            }
        }
    }

    /// Whether the last turn was too full for all the inputs that could be taken.
    pub(crate) fn is_behind(&self) -> bool {
        self.is_behind
    }

    /// Drops the peer's queued messages and the rest of its session, which the caller must end.
    pub(crate) fn refuse(&mut self, peer: ValidatorIndex) {
        self.refused_this_turn.insert(peer);
        let queue = &mut self.peers[peer as usize];
        queue.waiting.retain(|&(kind, _)| kind != Kind::Message);
        queue.is_refused = queue.is_open;
    }

    /// Whether an input of the present turn must be dropped, since its peer was refused.
    pub(crate) fn is_refused(&self, input: &T) -> bool {
        matches!(input.peer(), Some((peer, Kind::Message)) if self.refused_this_turn.contains(peer))
    }

    fn add(&mut self, input: T) {
        let Some((peer, kind)) = input.peer() else {
            return self.own.push_back(input);
        };
        let queue = &mut self.peers[peer as usize];
        queue.push(kind, input);
        if !std::mem::replace(&mut queue.is_in_rotation, true) {
            self.rotation.push_back(peer);
        }
    }

    /// Our own inputs first, and then one of each peer's in rotation.
    fn take(&mut self, now: Instant, readable_at: impl Fn(ValidatorIndex) -> Instant) -> Vec<T> {
        // This ends, since no credit or permit comes back meanwhile for what is kept.
        while let Ok(input) = self.arrivals.try_recv() {
            self.add(input);
        }
        self.refused_this_turn = ValidatorSet::default();
        let own = self.own.len().min(MAX_INPUTS_PER_TURN);
        let (mut turn, mut paused): (Vec<_>, _) = (self.own.drain(..own).collect(), Vec::new());
        while turn.len() < own + self.max_peer_inputs
            && let Some(peer) = self.rotation.pop_front()
        {
            let (queue, is_paused) = (&mut self.peers[peer as usize], readable_at(peer) > now);
            turn.extend(if is_paused {
                queue.skip_ended_sessions()
            } else {
                queue.lost.clear();
                queue.pop().map(|(_, input)| input)
            });
            if queue.waiting.is_empty() && queue.lost.is_empty() {
                queue.is_in_rotation = false;
            } else if is_paused {
                paused.push(peer);
            } else {
                self.rotation.push_back(peer);
            }
        }
        self.is_behind = !(self.own.is_empty() && self.rotation.is_empty());
        self.rotation.extend(paused);
        turn
    }
}

impl<T> PeerQueue<T> {
    fn new() -> Self {
        Self {
            waiting: VecDeque::new(),
            lost: Vec::new(),
            disconnections: 0,
            is_open: false,
            is_reported_open: false,
            is_refused: false,
            is_in_rotation: false,
        }
    }

    fn push(&mut self, kind: Kind, input: T) {
        match kind {
            Kind::Message if self.is_refused => return,
            Kind::Message => {}
            Kind::Connected => self.is_open = true,
            Kind::Disconnected => {
                (self.is_open, self.is_refused) = (false, false);
                self.disconnections += 1;
            }
        }
        self.waiting.push_back((kind, input));
    }

    fn pop(&mut self) -> Option<(Kind, T)> {
        let (kind, input) = self.waiting.pop_front()?;
        self.disconnections -= usize::from(kind == Kind::Disconnected);
        self.is_reported_open = kind != Kind::Disconnected;
        Some((kind, input))
    }

    /// A message may be lost with its connection, so a pause need not hold up the news of its end.
    /// Returns that news, if the turns know of the session.
    fn skip_ended_sessions(&mut self) -> Option<T> {
        let (was_reported_open, mut end) = (self.is_reported_open, None);
        while self.disconnections > 0 {
            match self.pop()? {
                (Kind::Connected, _) => {}
                (Kind::Message, message) => self.lost.push(message),
                (Kind::Disconnected, input) => end = Some(input),
            }
        }
        end.filter(|_| was_reported_open)
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc::{Sender, channel};

    use super::Kind::{Connected, Disconnected, Message};
    use super::*;

    type Input = Option<(ValidatorIndex, Kind)>;

    const OWN: Input = None;
    const PAUSE_END: Instant = Instant(50_000);

    impl Sourced for Input {
        fn peer(&self) -> Input {
            *self
        }
    }

    fn inbox() -> (Sender<Input>, Inbox<Input>) {
        let (sender, arrivals) = channel();
        (sender, Inbox::new(arrivals, 3))
    }

    fn of(peer: ValidatorIndex, kinds: &[Kind]) -> Vec<Input> {
        kinds.iter().map(|&kind| Some((peer, kind))).collect()
    }

    fn send(sender: &Sender<Input>, inputs: &[Input]) {
        inputs.iter().for_each(|&input| sender.send(input).unwrap());
    }

    fn never_paused(_: ValidatorIndex) -> Instant {
        Instant(0)
    }

    fn one_is_paused(peer: ValidatorIndex) -> Instant {
        if peer == 1 { PAUSE_END } else { Instant(0) }
    }

    #[test]
    fn a_flood_delays_neither_another_peer_nor_our_own_inputs() {
        let (sender, mut inbox) = inbox();
        send(&sender, &of(1, &[Message; 1000]));
        send(&sender, &of(2, &[Connected, Message, Disconnected]));
        send(&sender, &[OWN]);
        let turn = inbox.take(Instant(0), never_paused);
        assert_eq!((turn[0], turn.len()), (OWN, 1 + MAX_INPUTS_PER_TURN));
        assert_eq!(
            [turn[2], turn[4], turn[6]][..],
            of(2, &[Connected, Message, Disconnected])
        );
        let later = (0..5).map(|_| inbox.take(Instant(0), never_paused).len());
        assert_eq!(turn.len() + later.sum::<usize>(), 1004);
    }

    #[test]
    fn a_turn_can_be_made_longer_but_not_shorter() {
        for (room, taken) in [(64, MAX_INPUTS_PER_TURN), (800, 800)] {
            let (sender, inbox) = inbox();
            send(&sender, &of(1, &[Message; 1000]));
            let turn = inbox.with_room_for(room).take(Instant(0), never_paused);
            assert_eq!(turn.len(), taken);
        }
    }

    #[test]
    fn our_own_flood_leaves_room_for_the_peers() {
        let (sender, mut inbox) = inbox();
        send(&sender, &[OWN; 1000]);
        send(&sender, &of(1, &[Connected]));
        let turn = inbox.take(Instant(0), never_paused);
        assert_eq!(turn[MAX_INPUTS_PER_TURN..], of(1, &[Connected]));
    }

    #[test]
    fn a_paused_peer_waits_and_the_end_of_its_pause_starts_a_turn() {
        let ((sender, mut inbox), clock) = (inbox(), Clock::start());
        send(&sender, &of(1, &[Connected, Message]));
        send(&sender, &of(2, &[Connected]));
        assert_eq!(inbox.take(Instant(0), one_is_paused), of(2, &[Connected]));
        let deadline = Instant(120_000_000);
        let turn = inbox.next_turn(clock, Some(deadline), one_is_paused);
        assert_eq!(turn.unwrap(), of(1, &[Connected, Message]));
        assert!((PAUSE_END..deadline).contains(&clock.now()));
    }

    #[test]
    fn a_pause_hides_no_disconnection_and_reconnecting_gains_nothing() {
        let (sender, mut inbox) = inbox();
        send(&sender, &of(1, &[Connected]));
        assert_eq!(inbox.take(Instant(0), never_paused).len(), 1);
        send(&sender, &of(1, &[Message, Disconnected, Connected]));
        assert_eq!(
            inbox.take(Instant(0), one_is_paused),
            of(1, &[Disconnected])
        );
        for _ in 0..100 {
            send(&sender, &of(1, &[Disconnected, Connected]));
            assert_eq!(inbox.take(Instant(0), one_is_paused), []);
        }
        let held = |queue: &PeerQueue<Input>| (queue.waiting.len(), queue.lost.len());
        assert_eq!(held(&inbox.peers[1]), (1, 1));
        send(&sender, &of(1, &[Message]));
        assert_eq!(
            inbox.take(PAUSE_END, one_is_paused),
            of(1, &[Connected, Message])
        );
        assert_eq!(held(&inbox.peers[1]), (0, 0));
    }

    #[test]
    fn a_refusal_drops_the_turns_messages_the_queue_and_the_rest_of_the_session() {
        let (sender, mut inbox) = inbox();
        send(&sender, &of(1, &[Connected]));
        send(&sender, &of(1, &[Message; 1000]));
        inbox.take(Instant(0), never_paused);
        inbox.refuse(1);
        let inputs = [(1, Message), (1, Disconnected), (2, Message)];
        assert_eq!(
            inputs.map(|input| inbox.is_refused(&Some(input))),
            [true, false, false]
        );
        send(
            &sender,
            &of(1, &[Message, Disconnected, Connected, Message]),
        );
        let turn = inbox.take(Instant(0), never_paused);
        assert_eq!(turn, of(1, &[Disconnected, Connected, Message]));
        assert!(!inbox.is_refused(&turn[2]));
    }

    #[test]
    fn a_refusal_after_the_sessions_end_spares_the_next_session() {
        let (sender, mut inbox) = inbox();
        let session = of(1, &[Connected, Message, Disconnected]);
        for _ in 0..2 {
            send(&sender, &session);
            assert_eq!(inbox.take(Instant(0), never_paused), session);
            inbox.refuse(1);
        }
    }
}
