//! A report as one self-contained page.

use super::{
    Report,
    chart::{Chart, ticks},
    summary,
    units::{bytes, compact, figure, millis, nanos},
};
use crate::{latency::Percentiles, progress::Timeline};

const STYLE: &str = include_str!("page.css");

pub fn page(report: &Report) -> String {
    let (scenario, setting) = (escape(&report.scenario), escape(&summary::setting(report)));
    let verdict = if report.passed { "passed" } else { "failed" };
    let notes: String =
        [("failed", "Failed", &report.failures), ("warning", "Warning", &report.warnings)]
            .into_iter()
            .flat_map(|(class, kind, notes)| {
                notes.iter().map(move |note| {
                    format!(r#"<p class="note {class}"><b>{kind}:</b> {}.</p>"#, escape(note))
                })
            })
            .collect();
    let headlines: String = headlines(report)
        .map(|(label, value)| format!("<div><dt>{label}</dt><dd>{value}</dd></div>"))
        .collect();
    let rows: String = summary::rows(report)
        .iter()
        .map(|(label, value)| {
            format!(r#"<tr><th scope="row">{label}</th><td>{}</td></tr>"#, escape(value))
        })
        .collect();
    let throughput = throughput(&report.timeline);
    let origin = if report.publishing.is_some() {
        "From each message’s scheduled send time"
    } else {
        "Behind the first subscriber to get each message"
    };
    let latency =
        report.latency_ms.as_ref().map_or(String::new(), |latency| percentiles(latency, origin));
    format!(
        r#"<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<link rel="icon" href="data:,">
<title>{scenario} {verdict} · wirehub-load</title>
<style>{STYLE}</style>
<main>
<header><p>wirehub-load</p><h1>{scenario} <span class="{verdict}">{verdict}</span></h1><p>{setting}</p></header>
{notes}
<dl>{headlines}</dl>
<div class="charts">{throughput}{latency}</div>
<table>{rows}</table>
</main>
</html>
"#
    )
}

fn headlines(report: &Report) -> impl Iterator<Item = (&'static str, String)> {
    let (latency, server) = (report.latency_ms.as_ref(), report.server.as_ref());
    let rate = if report.timeline.unit == "connections" {
        ("Joins a second", report.joins.per_second)
    } else {
        ("Deliveries a second", report.deliveries_per_second)
    };
    [
        (rate.0, Some(figure(rate.1))),
        ("Median latency", latency.map(|latency| millis(latency.p50))),
        ("p99 latency", latency.map(|latency| millis(latency.p99))),
        ("Server CPU a delivery", server.and_then(|server| server.cpu_ns_per_delivery).map(nanos)),
        ("Memory a connection", server.map(|server| bytes(server.bytes_per_connection))),
    ]
    .into_iter()
    .filter_map(|(label, value)| Some((label, value?)))
}

fn throughput(Timeline { unit, points }: &Timeline) -> String {
    let (Some(&(_, first)), Some(&(x_end, _))) = (points.first(), points.last()) else {
        return String::new();
    };
    // A point is the rate over the time before it, so the first holds from the start.
    let points = [&[(0.0, first)], &points[..]].concat();
    let x_labels = ticks(x_end).into_iter().filter(|x| *x <= x_end * 1.001);
    let x_labels =
        x_labels.map(|x| (x, if x == 0.0 { "0".into() } else { nanos(x * 1e9) })).collect();
    let chart = Chart { points: &points, x_end, x_labels, show_y: compact };
    figure_of("Throughput", &format!("{unit} a second, over the run"), &chart)
}

/// The axis counts nines, so that the tail gets most of the room.
fn percentiles(latency: &Percentiles, origin: &str) -> String {
    const LABELS: [&str; 7] = ["0", "90%", "99%", "99.9%", "99.99%", "99.999%", "99.9999%"];
    let points: Vec<_> =
        latency.curve.iter().map(|(quantile, ms)| (-(1.0 - quantile).log10(), *ms)).collect();
    let x_end = points.last().map_or(1.0, |(nines, _)| nines.round());
    let x_labels = (0..=x_end as u8).map(f64::from).zip(LABELS.map(String::from)).collect();
    figure_of(
        "Latency by percentile",
        origin,
        &Chart { points: &points, x_end, x_labels, show_y: millis },
    )
}

fn figure_of(title: &str, caption: &str, chart: &Chart) -> String {
    format!(
        "<figure><figcaption><h2>{title}</h2><p>{caption}</p></figcaption>{}</figure>",
        chart.html()
    )
}

fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_servers_words_stay_text() {
        let report =
            Report { failures: vec!["<script>&".into()], url: "<i>".into(), ..Report::default() };
        let page = page(&report);
        assert!(
            page.contains("&lt;script&gt;&amp;")
                && !page.contains("<script")
                && !page.contains("<i>")
        );
    }
}
