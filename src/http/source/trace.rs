//! A source's frames, explained, as server-sent events.

use axum::response::IntoResponse;
use futures_util::{StreamExt, stream};
use serde_json::{Value, json};
use tokio::sync::mpsc;

use crate::actors::channel::TraceDirection;
use crate::actors::line::{CutKind, Framing, LineInput, TracedCut, Tracer};
use crate::http::error::ApiError;
use crate::http::extract::NamedSource;
use crate::http::streams::{TRACE_BACKLOG, event, respond};
use crate::modbus::explain::ModbusExplainer;
use crate::protocol::explain::{Explainer, Explanation};
use crate::protocol::hex;
use crate::protocol::link::parse_frame;

enum Narrator {
    Dnp3(Explainer),
    Modbus(ModbusExplainer),
}

pub async fn stream(NamedSource(handle): NamedSource) -> Result<impl IntoResponse, ApiError> {
    super::require_wire(&handle)?;
    let mut narrator = match Framing::of(&handle.source.device) {
        Some(Framing::ModbusRtu) => Narrator::Modbus(ModbusExplainer::new(true)),
        Some(Framing::ModbusTcp) => Narrator::Modbus(ModbusExplainer::new(false)),
        Some(Framing::Dnp3) | None => Narrator::Dnp3(Explainer::default()),
    };
    let (cuts, traced) = mpsc::channel(TRACE_BACKLOG);
    let source = handle.source.clone();
    // Awaited, so that no frame after `ready` is missed.
    super::ask(&handle, LineInput::Trace(Tracer { source, cuts })).await?;
    let cuts = stream::unfold(traced, async |mut traced| {
        Some((traced.recv().await?, traced))
    });
    Ok(respond(cuts.map(move |traced| {
        vec![event("frame", &narrator.describe(&traced))]
    })))
}

impl Narrator {
    fn describe(&mut self, traced: &TracedCut) -> Value {
        let octets = &traced.cut.octets;
        let mut data = json!({
            "time": traced.time.to_string(),
            "direction": traced.direction.name(),
            "unit": traced.cut.unit,
            "hex": hex(octets, " "),
        });
        let explanation = match self {
            Self::Dnp3(explainer) => {
                if let Ok((frame, _)) = parse_frame(octets) {
                    data["source"] = frame.source.0.into();
                    data["destination"] = frame.destination.0.into();
                }
                let explanations = explainer.stream(octets);
                explanations.into_iter().next().unwrap_or_default()
            }
            Self::Modbus(explainer) => explain_modbus(explainer, traced),
        };
        data["summary"] = explanation.summary.into();
        data["lines"] = explanation.lines.into();
        data["faulty"] = explanation.faulty.into();
        data
    }
}

fn explain_modbus(explainer: &mut ModbusExplainer, traced: &TracedCut) -> Explanation {
    let octets = &traced.cut.octets;
    match (traced.cut.kind, traced.direction) {
        (CutKind::Frame, TraceDirection::Sent) => explainer.request(octets),
        (CutKind::Frame, TraceDirection::Received) => explainer.reply(octets),
        (CutKind::Stray, _) => explainer.stray(octets),
        (CutKind::Echo, _) => Explanation {
            summary: "echo of the request".into(),
            lines: vec!["A wire that returns what is sent needs `echo: true`.".into()],
            faulty: false,
        },
    }
}
