//! What the actors have in common: a mailbox that exists before its actor, one timer, and a guard
//! against panics.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Instant;

use actix::dev::channel::{AddressReceiver, channel};
use actix::{Actor, Addr, ArbiterHandle, AsyncContext, Context, SpawnHandle};

use super::directory::Shared;
use crate::clock;
use crate::protocol::named_enum;

named_enum! {
    ActorKind {
        Channel = "channel",
        Session = "session",
        Points = "points",
        Events = "events",
        Source = "source",
    }
}

/// Actors that address each other in a circle need their addresses first.
pub struct Mailbox<A: Actor> {
    pub address: Addr<A>,
    receiver: AddressReceiver<A>,
}

impl<A: Actor<Context = Context<A>>> Mailbox<A> {
    pub fn new() -> Self {
        let (sender, receiver) = channel(0);
        Self {
            address: Addr::new(sender),
            receiver,
        }
    }

    pub fn start(
        self,
        arbiter: &ArbiterHandle,
        make: impl FnOnce() -> A + Send + 'static,
    ) -> Addr<A> {
        let receiver = self.receiver;
        arbiter.spawn_fn(move || {
            Context::with_receiver(receiver).run(make());
        });
        self.address
    }
}

/// Set again only for an earlier deadline. A deadline that moves later costs one early wake, not a
/// timer each time.
#[derive(Default)]
pub struct Timer(Option<(Instant, SpawnHandle)>);

pub trait Driver: Actor<Context = Context<Self>> {
    const KIND: ActorKind;

    /// The shared state, and the name of the channel or outstation.
    fn identity(&self) -> (&Shared, &str);

    /// Puts things right after a panic.
    fn recover(&mut self, ctx: &mut Context<Self>);

    /// Runs `work`. A panic in it is logged and counted, and stays within this actor.
    fn guard(&mut self, ctx: &mut Context<Self>, work: impl FnOnce(&mut Self, &mut Context<Self>)) {
        let outcome = catch_unwind(AssertUnwindSafe(|| work(self, ctx)));
        if outcome.is_err() {
            let (shared, name) = self.identity();
            shared.note_panic(Self::KIND, name);
            // A second panic must not take down the thread, which other actors share.
            let _ = catch_unwind(AssertUnwindSafe(|| self.recover(ctx)));
        }
    }
}

pub trait Timed: Driver {
    fn timer(&mut self) -> &mut Timer;

    fn deadline(&self) -> Option<Instant>;

    /// May be called early.
    fn wake(&mut self, ctx: &mut Context<Self>);

    /// Runs `work` under guard, and then sets the timer.
    fn step(&mut self, ctx: &mut Context<Self>, work: impl FnOnce(&mut Self, &mut Context<Self>)) {
        self.guard(ctx, work);
        let Some(deadline) = self.deadline() else {
            return;
        };
        if let Some((set_for, handle)) = self.timer().0 {
            if set_for <= deadline {
                return;
            }
            ctx.cancel_future(handle);
        }
        let wait = deadline.saturating_duration_since(clock::mono());
        let handle = ctx.run_later(wait, |actor, ctx| {
            actor.timer().0 = None;
            actor.step(ctx, Self::wake);
        });
        self.timer().0 = Some((deadline, handle));
    }
}

/// A task on this thread that ends when its owner drops it.
pub struct OwnedTask(tokio::task::JoinHandle<()>);

impl OwnedTask {
    pub fn spawn(future: impl Future<Output = ()> + 'static) -> Self {
        Self(actix::spawn(future))
    }
}

impl Drop for OwnedTask {
    fn drop(&mut self) {
        self.0.abort();
    }
}
