//! Reading and changing one outstation's points and state.

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use axum::response::IntoResponse;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::error::{ApiError, Body, Outstation, Params};
use super::fleet::Window;
use super::{Host, json, updates};
use crate::actors::directory::OutstationHandle;
use crate::actors::points::{Change, Wait, change, inspect};
use crate::protocol::point::{Kind, PointId};
use crate::store::Durability;

pub async fn list(
    State(shared): Host,
    Outstation(outstation): Outstation,
    Params(window): Params<Window>,
) -> Result<impl IntoResponse, ApiError> {
    let snapshot = inspect(&outstation.points, |database| {
        (database.table().clone(), database.values().clone())
    })
    .await;
    let (table, values) = snapshot?;
    let listed = table.iter().filter(|(id, _, point)| {
        id.kind != Kind::FrozenCounter
            && (window.matches(point.name.as_deref().unwrap_or(""))
                || window.matches(&id.to_string()))
    });
    Ok(window.respond(listed.collect(), |(id, position, _)| {
        let mut object = json::point(
            &table,
            id,
            &values.reading(id.kind, position),
            shared.started,
        );
        let twin = table
            .find(PointId::new(Kind::FrozenCounter, id.index))
            .filter(|_| id.kind == Kind::Counter);
        let frozen = twin.map(|(position, _)| {
            json::value(
                id.kind,
                &values.reading(Kind::FrozenCounter, position).value,
            )
        });
        object.extend(frozen.map(|value| ("frozen".into(), value)));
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
    Outstation(outstation): Outstation,
    body: Body,
) -> Result<StatusCode, ApiError> {
    let updates = updates::parse(&body, |entry| entry.update(outstation.plan.table()))?;
    apply(
        &outstation,
        Wait::UntilStored,
        Box::new(move |database, now| database.handle_updates(now, updates)),
    )
    .await
}

pub async fn force(Outstation(outstation): Outstation, body: Body) -> Result<StatusCode, ApiError> {
    let updates = updates::parse(&body, |entry| entry.update(outstation.plan.table()))?;
    set_forced(
        &outstation,
        updates
            .into_iter()
            .map(|update| (update.id, update.value))
            .collect(),
    )
    .await
}

pub async fn release(
    Outstation(outstation): Outstation,
    body: Body,
) -> Result<StatusCode, ApiError> {
    set_forced(
        &outstation,
        updates::parse(&body, |entry| {
            Ok((entry.point(outstation.plan.table())?.0, None))
        })?,
    )
    .await
}

async fn set_forced(
    outstation: &OutstationHandle,
    points: Vec<(PointId, Option<crate::protocol::point::Value>)>,
) -> Result<StatusCode, ApiError> {
    for (id, value) in &points {
        let value = value
            .as_ref()
            .map(|value| json::value(id.kind, value).to_string());
        tracing::info!(outstation = &**outstation.plan.name(), point = %id, value, "{}", if value.is_some() { "forced" } else { "released" });
    }
    apply(
        outstation,
        Wait::UntilApplied,
        Box::new(move |database, now| {
            points
                .into_iter()
                .for_each(|(id, value)| database.handle_force(now, id, value))
        }),
    )
    .await
}

#[derive(Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub struct Switches {
    local: Option<bool>,
    trouble: Option<bool>,
}

pub async fn state(Outstation(outstation): Outstation) -> Result<Json<Switches>, ApiError> {
    let read = inspect(&outstation.points, |database| Switches {
        local: Some(database.is_local()),
        trouble: Some(database.has_trouble()),
    });
    Ok(Json(read.await?))
}

pub async fn set_state(
    Outstation(outstation): Outstation,
    body: Body,
) -> Result<StatusCode, ApiError> {
    let Switches { local, trouble } =
        body.parse("an object such as {\"local\": true, \"trouble\": false}")?;
    tracing::info!(
        outstation = &**outstation.plan.name(),
        local,
        trouble,
        "state set"
    );
    let set: Change = Box::new(move |database, _| {
        database.local_switch = local.unwrap_or(database.local_switch);
        database.trouble_switch = trouble.unwrap_or(database.trouble_switch);
    });
    apply(&outstation, Wait::UntilApplied, set).await
}

pub async fn controls(Outstation(outstation): Outstation) -> Result<Json<Vec<Value>>, ApiError> {
    let records = inspect(&outstation.points, |database| {
        database.control_log().cloned().collect::<Vec<_>>()
    })
    .await;
    Ok(Json(
        records?
            .iter()
            .map(|record| json::record(outstation.plan.table(), record))
            .collect(),
    ))
}
