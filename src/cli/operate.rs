//! `operate`: sends one control, once.

use std::process::ExitCode;
use std::time::Duration;

use super::master_link::MasterLink;
use super::remote::Remote;
use super::{Error, Outcome, print};
use crate::clearance::Clearance;
use crate::clock;
use crate::master::{Duty, Order, Report};
use crate::protocol::app::{Command, Control, Crob, Function, Operation, Role, Status, Variation};
use crate::protocol::point::Kind;
use crate::units::{Span, choose};

/// The exit code when a control was sent and its result is not known. A refusal exits with this plus its status.
const UNKNOWN: u8 = 100;

#[derive(clap::Args)]
#[command(
    after_help = "Exit code: 0 success; 1 nothing was sent; 2 wrong usage; 100 sent, with no answer, so it may or may not \
                        have acted;\n100 + N refused with DNP3 status N (101 timeout, 102 no select, 104 not supported, 107 local, ...)."
)]
pub struct Args {
    #[command(flatten)]
    remote: Remote,
    /// The index of the output
    index: u16,
    /// latch_on, latch_off, pulse_on, pulse_off, close, trip or cancel for a binary output; a number for an analog one
    #[arg(allow_negative_numbers = true)]
    command: String,
    /// Select, then operate
    #[arg(short, long, help_heading = "Control")]
    select: bool,
    /// Direct operate with no acknowledgment, so the result is not known
    #[arg(long, conflicts_with = "select", help_heading = "Control")]
    no_ack: bool,
    /// The number of pulses
    #[arg(long, default_value_t = 1, help_heading = "Control")]
    count: u8,
    #[arg(long, default_value = "100ms", value_parser = millis, help_heading = "Control")]
    on_time: u32,
    #[arg(long, default_value = "0ms", value_parser = millis, help_heading = "Control")]
    off_time: u32,
    /// g41v1 to g41v4; by default the first that holds the value
    #[arg(long, help_heading = "Control")]
    variation: Option<Variation>,
}

fn millis(text: &str) -> Result<u32, String> {
    u32::try_from(Span::<0>::parse(text)?.as_millis())
        .map_err(|_| format!("{text} is too long; use 49 days or less"))
}

impl Args {
    fn command(&self) -> Result<Command, String> {
        let Some(value) = self
            .command
            .parse::<f64>()
            .ok()
            .filter(|value| value.is_finite())
        else {
            let operations = Operation::ALL.map(|operation| (operation, operation.name()));
            let operation = choose(&self.command.replace('-', "_"), operations)
                .map_err(|cause| format!("{cause}, or a number"))?;
            return Ok(Command::Binary(Crob {
                code: operation.code(),
                count: self.count,
                on_ms: self.on_time,
                off_ms: self.off_time,
            }));
        };
        let commands = Variation::all().filter(|row| row.role == Role::Command(Kind::AnalogOutput));
        let mut usable = commands.filter(|row| self.variation.is_none_or(|chosen| chosen == *row));
        let variation = usable.find(|row| {
            row.encoding.holds(value) && (row.encoding.is_float() || value.fract() == 0.0)
        });
        variation
            .map(|variation| Command::Analog(variation, value))
            .ok_or_else(|| format!("that variation cannot carry {value}; use g41v3 or g41v4"))
    }

    /// The status; `None` if the function has no response.
    async fn send(
        &self,
        link: &mut MasterLink,
        function: Function,
        control: Control,
    ) -> Result<Option<Status>, Error> {
        let send_by = clock::mono() + self.remote.timeout();
        let order = Order {
            id: 0,
            function,
            controls: vec![control],
            owner: 0,
            send_by,
            hold: Duration::ZERO,
            clearances: vec![Clearance::default()],
        };
        link.line.handle_order(link.station, order);
        loop {
            if let Report::Controls(_, statuses) = self.remote.next(link).await? {
                // The outstation may want its response confirmed. Failing to do so changes nothing about the control.
                let _ = link.flush().await;
                // Silence is reported as a failure straight after the status that stands for it.
                return match link.line.poll_report() {
                    Some((_, Report::Failed(failure))) => Err(failure.to_string().into()),
                    _ => Ok(statuses.first().copied()),
                };
            }
        }
    }
}

pub(super) async fn run(args: &Args) -> Outcome {
    let control = Control {
        index: args.index,
        command: args.command()?,
    };
    let mut link = args
        .remote
        .open(Duty::Operate, args.remote.timeout())
        .await?;
    while !matches!(args.remote.next(&mut link).await?, Report::Greeted) {}
    let what = format!("{}, {}", control.output(), control.command);
    let mut function = if args.no_ack {
        Function::DIRECT_OPERATE_NO_ACK
    } else {
        Function::DIRECT_OPERATE
    };
    if args.select {
        match args.send(&mut link, Function::SELECT, control).await? {
            Some(Status::SUCCESS) | None => function = Function::OPERATE,
            Some(status) => {
                return report(
                    &format!("{what}: the select was refused: {status}"),
                    UNKNOWN + status.0,
                );
            }
        }
    }
    match args.send(&mut link, function, control).await {
        Ok(None) => report(
            &format!("{what}: sent, with no acknowledgment asked for"),
            0,
        ),
        Ok(Some(Status::SUCCESS)) => report(&format!("{what}: success"), 0),
        Ok(Some(status)) => report(&format!("{what}: {status}"), UNKNOWN + status.0),
        Err(cause) => report(
            &format!("{what}: sent, but the result is not known: {cause}"),
            UNKNOWN,
        ),
    }
}

/// The exit code tells the result even if the text cannot be written.
fn report(text: &str, code: u8) -> Outcome {
    let _ = print(format!("{text}\n"));
    Ok(ExitCode::from(code))
}
