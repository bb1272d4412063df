//! `profile`: an outstation's device profile, implementation table and point list, from the same
//! settings and tables that serve it.

mod implementation;
mod markdown;
mod points;
mod properties;

use std::path::PathBuf;

use self::markdown::{escape, table};
use super::error::{CliError, CliResult};
use super::load::load;
use super::output::print;
use crate::config::csv::export::point_list;
use crate::config::plan::OutstationPlan;
use crate::config::suggest;

#[derive(clap::Args)]
pub struct ProfileArgs {
    config: PathBuf,
    /// The outstation
    name: String,
    /// Print only the point list, as CSV that `points:` loads
    #[arg(long)]
    csv: bool,
}

pub(super) fn run(args: &ProfileArgs) -> CliResult {
    let plan = load(&args.config)?;
    let found = plan
        .outstations
        .iter()
        .find(|outstation| **outstation.name() == args.name);
    let Some(outstation) = found else {
        let names = plan
            .outstations
            .iter()
            .map(|outstation| &**outstation.name());
        return Err(CliError::UnknownOutstation {
            name: args.name.clone(),
            hint: suggest(&args.name, names),
        });
    };
    if args.csv {
        print(point_list(outstation).map_err(CliError::other)?)
    } else {
        print(document(outstation))
    }
}

/// The whole profile, in Markdown.
pub fn document(outstation: &OutstationPlan) -> String {
    let name = escape(outstation.name());
    let properties = table(properties::HEADINGS, properties::rows(outstation));
    let implementation = table(implementation::HEADINGS, implementation::rows(outstation));
    let points = table(points::HEADINGS, points::rows(outstation));
    format!(
        "# {name}\n\n\
         ## Device profile\n\n\
         {properties}\n\
         ## Implementation table\n\n\
         Functions are decimal and qualifiers hexadecimal. \
         Variation 0 asks for each point's default.\n\n\
         {implementation}\n\
         ## Point list\n\n\
         {points}"
    )
}
