//! Line plots as inline SVG.

use super::html::escape;

const WIDTH: f64 = 480.0;
const HEIGHT: f64 = 200.0;
/// Room for the axes' labels.
const LEFT: f64 = 48.0;
const RIGHT: f64 = WIDTH - 16.0;
const TOP: f64 = 10.0;
const BOTTOM: f64 = HEIGHT - 36.0;

/// Told apart with any colour vision (Okabe and Ito).
const COLOURS: [&str; 4] = ["#0072b2", "#d55e00", "#009e73", "#cc79a7"];

/// With more points than this, their dots would merge.
const MAX_DOTS: usize = 60;

pub(super) struct Series {
    pub(super) name: &'static str,
    pub(super) points: Vec<(f64, f64)>,
}

/// Round values from zero to at least `max`.
fn ticks(max: f64) -> Vec<f64> {
    let max = if max > 0.0 { max } else { 1.0 };
    let power = 10f64.powf((max / 5.0).log10().floor());
    let steps = [1.0, 2.0, 5.0].map(|factor| factor * power);
    let step = steps.into_iter().find(|step| max / step <= 5.0).unwrap_or(10.0 * power);
    (0..=(max / step).ceil() as u32).map(|count| f64::from(count) * step).collect()
}

fn label(value: f64) -> String {
    let (value, unit) = if value >= 1e4 { (value / 1e3, "k") } else { (value, "") };
    format!("{}{unit}", (value * 1e6).round() / 1e6)
}

/// A figure with a legend; nothing if no series has a point. What is left of `shaded` is grey.
pub(super) fn plot(title: &str, axis: &str, shaded: f64, series: &[Series]) -> String {
    let points = || series.iter().flat_map(|series| &series.points);
    if points().next().is_none() {
        return String::new();
    }
    let across = ticks(points().map(|point| point.0).fold(0.0, f64::max));
    let up = ticks(points().map(|point| point.1).fold(0.0, f64::max));
    let x = |value: f64| LEFT + (RIGHT - LEFT) * value / across[across.len() - 1];
    let y = |value: f64| BOTTOM - (BOTTOM - TOP) * value / up[up.len() - 1];

    let (width, height) = (x(shaded) - LEFT, BOTTOM - TOP);
    let mut svg = format!("<rect x='{LEFT}' y='{TOP}' width='{width:.1}' height='{height}'/>");
    let text = |x: f64, y: f64, anchor: &str, text: &str| {
        format!("<text x='{x:.1}' y='{y:.1}' text-anchor='{anchor}'>{}</text>", escape(text))
    };
    for tick in &up {
        svg += &format!("<path d='M{LEFT} {:.1}H{RIGHT}'/>", y(*tick));
        svg += &text(LEFT - 6.0, y(*tick) + 4.0, "end", &label(*tick));
    }
    svg.extend(across.iter().map(|tick| text(x(*tick), BOTTOM + 16.0, "middle", &label(*tick))));
    svg += &text((LEFT + RIGHT) / 2.0, HEIGHT - 4.0, "middle", axis);
    let mut legend = String::new();
    for (Series { name, points }, colour) in series.iter().zip(COLOURS) {
        let line: String = points.iter().map(|p| format!("{:.1},{:.1} ", x(p.0), y(p.1))).collect();
        svg += &format!("<polyline points='{line}' stroke='{colour}'/>");
        for &(across, up) in points.iter().filter(|_| points.len() <= MAX_DOTS) {
            let (cx, cy) = (x(across), y(up));
            svg += &format!("<circle cx='{cx:.1}' cy='{cy:.1}' r='2.5' fill='{colour}'>");
            svg += &format!("<title>{name}: {up:.3}</title></circle>");
        }
        if !points.is_empty() {
            legend += &format!("<span><i style='background:{colour}'></i>{name}</span>");
        }
    }
    format!(
        "<figure><figcaption><b>{title}</b>{legend}</figcaption>\
         <svg viewBox='0 0 {WIDTH} {HEIGHT}' role='img' aria-label='{title}'>{svg}</svg></figure>"
    )
}
