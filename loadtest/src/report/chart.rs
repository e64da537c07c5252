//! Line charts that need no script.
//!
//! The line is an SVG that stretches, and the labels are HTML, so they stay legible at any width.

/// Both axes start at zero.
pub struct Chart<'a> {
    pub points: &'a [(f64, f64)],
    pub x_end: f64,
    pub x_labels: Vec<(f64, String)>,
    pub show_y: fn(f64) -> String,
}

impl Chart<'_> {
    pub fn html(&self) -> String {
        let highest = self.points.iter().map(|(_, y)| *y).fold(0.0, f64::max);
        let y_ticks = ticks(highest);
        let y_end = y_ticks[y_ticks.len() - 1];
        let across = |x: f64| x / self.x_end * 100.0;
        let down = |y: f64| 100.0 - y / y_end * 100.0;

        let class = if self.x_labels.len() > 4 { "plot crowded" } else { "plot" };
        let mut html = format!(r#"<div class="{class}">"#);
        for y in y_ticks {
            let label = if y == 0.0 { "0".into() } else { (self.show_y)(y) };
            html += &format!(
                r#"<div class="y" style="top:{:.2}%"><span>{label}</span></div>"#,
                down(y)
            );
        }
        for (x, label) in &self.x_labels {
            html += &format!(
                r#"<div class="x" style="left:{:.2}%"><span>{label}</span></div>"#,
                across(*x)
            );
        }
        let line: String = self
            .points
            .iter()
            .map(|(x, y)| format!("{:.2},{:.2} ", across(*x), down(*y)))
            .collect();
        let right = self.points.last().map_or(0.0, |(x, _)| across(*x));
        html + &format!(
            r#"<svg viewBox="0 0 100 100" preserveAspectRatio="none" aria-hidden="true"><polygon points="0,100 {line}{right:.2},100"/><polyline points="{line}"/></svg></div>"#
        )
    }
}

/// Round numbers from zero to `highest` or just beyond, in at most five steps.
pub fn ticks(highest: f64) -> Vec<f64> {
    let highest = if highest > 0.0 { highest } else { 1.0 };
    let magnitude = 10_f64.powf((highest / 5.0).log10().floor());
    let step =
        [1.0, 2.0, 5.0].map(|step| step * magnitude).into_iter().find(|step| step * 5.0 >= highest);
    let step = step.unwrap_or(10.0 * magnitude);
    (0..=(highest / step).ceil() as u32).map(|index| f64::from(index) * step).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ticks_are_round_and_cover_the_data() {
        assert_eq!(ticks(52_000.0), [0.0, 20_000.0, 40_000.0, 60_000.0]);
        assert_eq!(ticks(10.0), [0.0, 2.0, 4.0, 6.0, 8.0, 10.0]);
        assert_eq!(ticks(0.0).last(), Some(&1.0));
    }
}
