//! Shows results: a record as text, and a folder of them as a page, plots and tables.

mod axis;
mod claims;
mod csv;
mod curves;
pub(crate) mod demo;
mod document;
pub(crate) mod fairness;
mod performance;
mod plot;
pub(crate) mod race;
mod summary;
mod testbed;
#[cfg(test)]
mod tests;

use std::collections::HashMap;
use std::path::Path;

use anyhow::{Result, ensure};

pub(crate) use self::claims::{BATCH_SIZES, COMMITTEE};
pub(crate) use self::curves::{Curve, is_good};
use self::document::Section;
use self::testbed::Testbed;
use crate::results::{Results, make_folder, replace_file, saved};

/// Writes the report into `folder`, and returns its main tables as text.
pub(crate) fn write(folder: &Path) -> Result<String> {
    let ((mut records, loose), study) = (saved::records(folder)?, saved::study(folder)?);
    ensure!(
        study.is_some() || records.len() + loose.len() > 0,
        "{} holds no runs; save some there with --out, or with --json in a .json file",
        folder.display()
    );
    if !loose.is_empty() {
        let mut results = Results::open(folder)?;
        loose.iter().try_for_each(|record| results.add(record))?;
        records.extend(loose);
    }
    let mut sections: Vec<Section> = Testbed::all(&records)
        .iter()
        .map(performance::section)
        .collect();
    let summary: Vec<String> = sections.iter().map(Section::text).collect();
    sections.extend(study.as_ref().map(fairness::section));

    make_folder(&folder.join("plots"))?;
    let mut uses = HashMap::<String, u32>::new();
    let page = document::page(&sections, |figure, svg| {
        let name = format!("plots/{}-{}", figure.name, figure.mode);
        let file = match *uses
            .entry(name.clone())
            .and_modify(|count| *count += 1)
            .or_insert(1)
        {
            1 => format!("{name}.svg"),
            count => format!("{name}-{count}.svg"),
        };
        replace_file(&folder.join(&file), svg).map(|()| file)
    })?;
    if !records.is_empty() {
        replace_file(&folder.join("results.csv"), &csv::table(&records))?;
    }
    let tables: Vec<String> = sections
        .iter()
        .map(|section| section.markdown(true))
        .collect();
    replace_file(&folder.join("tables.md"), &tables.join("\n"))?;
    replace_file(&folder.join("index.html"), &page)?;
    note!(
        "Wrote {}, with its plots and tables beside it",
        folder.join("index.html").display()
    );
    Ok(if summary.is_empty() {
        sections.iter().map(Section::text).collect()
    } else {
        summary.join("\n")
    })
}
