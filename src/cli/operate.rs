//! `operate`: sends one control, once.

use std::process::ExitCode;
use std::time::Duration;

use super::error::{CliError, CliResult};
use super::master_link::MasterLink;
use super::output::print;
use super::remote::Remote;
use crate::clearance::Clearance;
use crate::clock;
use crate::master::{Duty, Order, Report};
use crate::protocol::app::{Command, Control, Crob, Function, Operation, Role, Status, Variation};
use crate::protocol::point::Kind;
use crate::units::{Span, choose};

/// The exit code when a control was sent and its result is not known. A refusal exits with this
/// plus its status.
const UNKNOWN: u8 = 100;

const EXIT_CODES: &str = "Exit code: 0 success; 1 nothing was sent; 2 wrong usage; \
    100 sent, with no answer, so it may or may not have acted;\n\
    100 + N refused with DNP3 status N \
    (101 timeout, 102 no select, 104 not supported, 107 local, ...).";

#[derive(clap::Args)]
#[command(after_help = EXIT_CODES)]
pub struct OperateArgs {
    #[command(flatten)]
    remote: Remote,
    /// The index of the output
    index: u16,
    /// latch_on, latch_off, pulse_on, pulse_off, close, trip or cancel for a binary output; a
    /// number for an analog one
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

impl OperateArgs {
    fn command(&self) -> Result<Command, CliError> {
        match self.command.parse::<f64>() {
            Ok(value) if value.is_finite() => self.analog_command(value),
            _ => self.binary_command(),
        }
    }

    fn binary_command(&self) -> Result<Command, CliError> {
        let operations = Operation::ALL.map(|operation| (operation, operation.name()));
        let operation = choose(&self.command.replace('-', "_"), operations)
            .map_err(|cause| CliError::Other(format!("{cause}, or a number")))?;
        Ok(Command::Binary(Crob {
            code: operation.code(),
            count: self.count,
            on_ms: self.on_time,
            off_ms: self.off_time,
        }))
    }

    /// The value in the first variation that carries it, neither clamped nor rounded to a whole.
    fn analog_command(&self, value: f64) -> Result<Command, CliError> {
        let variation = Variation::all()
            .filter(|row| row.role == Role::Command(Kind::AnalogOutput))
            .filter(|row| self.variation.is_none_or(|chosen| chosen == *row))
            .filter(|row| row.encoding.is_float() || value.fract() == 0.0)
            .find(|row| row.encoding.holds(value))
            .ok_or(CliError::ValueDoesNotFit(value))?;
        Ok(Command::Analog(variation, value))
    }

    fn function(&self) -> Function {
        if self.select {
            Function::OPERATE
        } else if self.no_ack {
            Function::DIRECT_OPERATE_NO_ACK
        } else {
            Function::DIRECT_OPERATE
        }
    }

    /// The status; `None` if the function has no response.
    async fn send(
        &self,
        link: &mut MasterLink,
        function: Function,
        control: Control,
    ) -> Result<Option<Status>, CliError> {
        let send_by = clock::mono() + self.remote.timeout();
        let order = Order {
            id: 0,
            function,
            controls: vec![control],
            counters: Vec::new(),
            owner: 0,
            send_by,
            hold: Duration::ZERO,
            clearances: vec![Clearance::default()],
        };
        link.line.handle_order(link.station, order);
        loop {
            if let Report::Controls(_, statuses) = self.remote.next(link).await? {
                // The outstation may want its response confirmed. Failing to do so changes nothing
                // about the control.
                let _ = link.flush().await;
                // Silence is reported as a failure straight after the status that stands for it.
                return match link.line.poll_report() {
                    Some((_, Report::Failed(failure))) => Err(CliError::other(failure)),
                    _ => Ok(statuses.first().copied()),
                };
            }
        }
    }
}

pub(super) async fn run(args: &OperateArgs) -> CliResult {
    let control = Control {
        index: args.index,
        command: args.command()?,
        has_short_index: false,
    };
    let mut link = args
        .remote
        .open(Duty::Operate, args.remote.timeout())
        .await?;
    // No control is sent until the outstation has shown that it is there.
    loop {
        if let Report::Greeted = args.remote.next(&mut link).await? {
            break;
        }
    }
    let what = format!("{}, {}", control.output(), control.command);
    if args.select {
        // A select operates nothing, so its failure is a plain error, and not an unknown result.
        let selected = args.send(&mut link, Function::SELECT, control).await?;
        if let Some(status) = selected
            && status != Status::SUCCESS
        {
            let text = format!("{what}: the select was refused: {status}");
            return report(&text, UNKNOWN + status.0);
        }
    }
    let (result, code) = match args.send(&mut link, args.function(), control).await {
        Ok(None) => ("sent, with no acknowledgment asked for".into(), 0),
        Ok(Some(Status::SUCCESS)) => ("success".into(), 0),
        Ok(Some(status)) => (status.to_string(), UNKNOWN + status.0),
        Err(cause) => (
            format!("sent, but the result is not known: {cause}"),
            UNKNOWN,
        ),
    };
    report(&format!("{what}: {result}"), code)
}

/// The exit code tells the result even if the text cannot be written.
fn report(text: &str, code: u8) -> CliResult {
    let _ = print(format!("{text}\n"));
    Ok(ExitCode::from(code))
}
