//! A comparison as Markdown.

use std::fs;

use super::{
    Options,
    measured::{Measured, Metric},
    servers::Server,
    targets,
    workloads::Workload,
};

const COLUMNS: [(&str, Workload, Metric); 6] = [
    ("Burst CPU", Workload::Burst, Metric::Cpu),
    ("Burst deliveries", Workload::Burst, Metric::Throughput),
    ("Spread CPU", Workload::Spread, Metric::Cpu),
    ("Paced CPU", Workload::Paced, Metric::Cpu),
    ("Paced p99", Workload::Paced, Metric::P99),
    ("Idle memory", Workload::Idle, Metric::Memory),
];
const HARNESS_MARK: char = '†';

pub fn markdown(results: &[Measured], versions: &[(Server, String)], options: &Options) -> String {
    let mut sections = vec![method(versions, options)];
    let figures = figures(results);
    let is_marked = figures.contains(HARNESS_MARK);
    sections.push(figures);
    if is_marked {
        sections.push(format!(
            "{HARNESS_MARK} The harness was the bottleneck, so the server may do better.\n"
        ));
    }
    let heading = ["Target", "Protocol", "wirehub", "Against", "Ratio", "Limit", "Verdict"];
    sections.push(table(&heading, targets::rows(results)));
    let failures = results.iter().flat_map(|result| {
        result
            .failures
            .iter()
            .map(|failure| format!("- **Failed:** {}: {failure}\n", result.title()))
    });
    sections.push(failures.collect());
    sections.retain(|section| !section.is_empty());
    sections.join("\n")
}

fn method(versions: &[(Server, String)], options: &Options) -> String {
    let versions = versions.iter().filter(|(_, version)| !version.is_empty());
    let mut facts: Vec<_> =
        versions.map(|(server, version)| format!("{} {version}", server.name())).collect();
    let kernel = fs::read_to_string("/proc/sys/kernel/osrelease");
    facts.extend(kernel.map(|release| format!("Linux {}", release.trim())));
    let cpu = fs::read_to_string("/proc/cpuinfo").unwrap_or_default();
    let model = cpu.lines().find_map(|line| line.strip_prefix("model name")?.split_once(": "));
    facts.extend(model.map(|(_, model)| model.into()));
    let Options { rounds, seconds, shrink, .. } = options;
    let shrunk = if shrink.get() > 1 {
        format!(", at 1/{shrink} of the usual sizes")
    } else {
        String::new()
    };
    format!(
        "{}.\nMedians (and ranges) of {rounds} × {seconds:?}{shrunk}. CPU is the server's, for one delivery.\n",
        facts.join("; ")
    )
}

fn figures(results: &[Measured]) -> String {
    let was_run = |workload| results.iter().any(|result| result.cell.workload == workload);
    let columns: Vec<_> =
        COLUMNS.into_iter().filter(|(_, workload, _)| was_run(*workload)).collect();
    let mut rows: Vec<Vec<String>> = Vec::new();
    for result in results.iter().filter(|result| !result.cell.workload.scales()) {
        let name = result.cell.contender();
        let index = rows.iter().position(|row| row[0] == name).unwrap_or_else(|| {
            rows.push([vec![name], vec![String::new(); columns.len()]].concat());
            rows.len() - 1
        });
        for (place, (_, workload, metric)) in rows[index][1..].iter_mut().zip(&columns) {
            if *workload == result.cell.workload {
                *place = entry(result, *metric);
            }
        }
    }
    let heading: Vec<_> =
        ["Server"].into_iter().chain(columns.iter().map(|column| column.0)).collect();
    table(&heading, rows)
}

fn entry(result: &Measured, metric: Metric) -> String {
    let Some(median) = result.median(metric) else { return "failed".into() };
    let mut text = metric.show(median);
    if let [least, .., most] = result.values(metric)[..] {
        let unit = text.find(' ').map_or("", |space| &text[space..]);
        let [least, most] = [least, most].map(|value| metric.show(value).replace(unit, ""));
        text += &format!(" ({least}–{most})");
    }
    if matches!(metric, Metric::Throughput | Metric::P99) && result.was_limited_by_harness() {
        text.extend([' ', HARNESS_MARK]);
    }
    text
}

/// Padded, so that it reads well in a terminal too. Nothing, without rows.
fn table(heading: &[&str], mut rows: Vec<Vec<String>>) -> String {
    if rows.is_empty() {
        return String::new();
    }
    rows.insert(0, heading.iter().map(ToString::to_string).collect());
    let width =
        |column: usize| rows.iter().map(|row| row[column].chars().count()).fold(3, usize::max);
    let widths: Vec<_> = (0..heading.len()).map(width).collect();
    rows.insert(1, widths.iter().map(|width| "-".repeat(*width)).collect());
    let line = |row: &Vec<String>| {
        let cells: String =
            row.iter().zip(&widths).map(|(text, width)| format!("| {text:width$} ")).collect();
        cells + "|\n"
    };
    rows.iter().map(line).collect()
}
