//! Reading and changing one outstation's points and state.

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use axum::response::IntoResponse;
use serde::{Deserialize, Serialize};

use super::error::ApiError;
use super::extract::{Body, NamedOutstation, Params};
use super::listing::Window;
use super::{SharedState, json, updates};
use crate::actors::directory::OutstationHandle;
use crate::actors::points::{Change, Wait, change, inspect};
use crate::protocol::point::{Kind, PointId, Value};
use crate::store::Durability;

pub async fn list(
    State(shared): SharedState,
    NamedOutstation(outstation): NamedOutstation,
    Params(window): Params<Window>,
) -> Result<impl IntoResponse, ApiError> {
    let (table, values) = inspect(&outstation.points, |database| {
        (database.table().clone(), database.values().clone())
    })
    .await?;
    // A frozen counter is listed as a field of its counter.
    let listed = table.iter().filter(|(id, _, point)| {
        let name = point.name.as_deref().unwrap_or("");
        id.kind != Kind::FrozenCounter && (window.matches(name) || window.matches(&id.to_string()))
    });
    Ok(window.respond(listed.collect(), |(id, position, _)| {
        let reading = values.reading(id.kind, position);
        let mut object = json::point(&table, id, &reading, shared.started);
        if id.kind == Kind::Counter
            && let Some((twin, _)) = table.find(PointId::new(Kind::FrozenCounter, id.index))
        {
            let frozen = values.reading(Kind::FrozenCounter, twin);
            object.insert("frozen".into(), json::value(id.kind, &frozen.value));
        }
        object.into()
    }))
}

async fn apply(
    outstation: &OutstationHandle,
    wait: Wait,
    work: Change,
) -> Result<StatusCode, ApiError> {
    match change(&outstation.points, wait, work).await? {
        Durability::Stored => Ok(StatusCode::NO_CONTENT),
        Durability::NotStored => Err(ApiError::new(
            StatusCode::SERVICE_UNAVAILABLE,
            "the store cannot be written, so the update is not acknowledged; send it again later",
        )),
    }
}

pub async fn update(
    NamedOutstation(outstation): NamedOutstation,
    body: Body,
) -> Result<StatusCode, ApiError> {
    let updates = updates::parse(&body, |entry| entry.update(outstation.plan.table()))?;
    let work: Change = Box::new(move |database, now| database.handle_updates(now, updates));
    apply(&outstation, Wait::UntilStored, work).await
}

pub async fn force(
    NamedOutstation(outstation): NamedOutstation,
    body: Body,
) -> Result<StatusCode, ApiError> {
    let updates = updates::parse(&body, |entry| entry.reading(outstation.plan.table()))?;
    let points = updates.into_iter().map(|update| (update.id, update.value));
    set_forced(&outstation, points.collect()).await
}

pub async fn release(
    NamedOutstation(outstation): NamedOutstation,
    body: Body,
) -> Result<StatusCode, ApiError> {
    let points = updates::parse(&body, |entry| {
        let (id, _) = entry.point(outstation.plan.table())?;
        Ok((id, None))
    })?;
    set_forced(&outstation, points).await
}

/// A point without a value is released.
async fn set_forced(
    outstation: &OutstationHandle,
    points: Vec<(PointId, Option<Value>)>,
) -> Result<StatusCode, ApiError> {
    for (id, value) in &points {
        let value = value
            .as_ref()
            .map(|value| json::value(id.kind, value).to_string());
        let what = if value.is_some() {
            "forced"
        } else {
            "released"
        };
        tracing::info!(outstation = &**outstation.plan.name(), point = %id, value, "{what}");
    }
    let work: Change = Box::new(move |database, now| {
        for (id, value) in points {
            database.handle_force(now, id, value);
        }
    });
    apply(outstation, Wait::UntilApplied, work).await
}

#[derive(Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub struct Switches {
    local: Option<bool>,
    trouble: Option<bool>,
    /// Shown only while it is on.
    #[serde(skip_serializing_if = "Option::is_none")]
    corrupt: Option<bool>,
}

pub async fn state(
    NamedOutstation(outstation): NamedOutstation,
) -> Result<Json<Switches>, ApiError> {
    let read = inspect(&outstation.points, |database| Switches {
        local: Some(database.is_local()),
        trouble: Some(database.has_trouble()),
        corrupt: database.is_corrupt().then_some(true),
    });
    Ok(Json(read.await?))
}

pub async fn set_state(
    NamedOutstation(outstation): NamedOutstation,
    body: Body,
) -> Result<StatusCode, ApiError> {
    let Switches {
        local,
        trouble,
        corrupt,
    } = body.parse("an object such as {\"local\": true, \"trouble\": false}")?;
    tracing::info!(
        outstation = &**outstation.plan.name(),
        local,
        trouble,
        corrupt,
        "state set"
    );
    let set: Change = Box::new(move |database, _| {
        database.local_switch = local.unwrap_or(database.local_switch);
        database.trouble_switch = trouble.unwrap_or(database.trouble_switch);
        database.corrupt_switch = corrupt.unwrap_or(database.corrupt_switch);
    });
    apply(&outstation, Wait::UntilApplied, set).await
}

pub async fn controls(
    NamedOutstation(outstation): NamedOutstation,
) -> Result<Json<Vec<serde_json::Value>>, ApiError> {
    let records = inspect(&outstation.points, |database| {
        database.control_log().cloned().collect::<Vec<_>>()
    })
    .await?;
    let table = outstation.plan.table();
    let described = records.iter().map(|record| json::record(table, record));
    Ok(Json(described.collect()))
}
